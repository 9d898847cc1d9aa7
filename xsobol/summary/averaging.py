"""Pools a finished result's cells, for a report that has no runs to go back to."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xsobol.reduce import concentration
from xsobol.reduce.results import FACTOR, without_intervals
from xsobol.summary import kinds

_VARIANCE = "output_variance"
_PLAIN_MEANS = (_VARIANCE, "output_mean")


def averaged(result: xr.Dataset, *, aggregate: Sequence[Hashable] | None) -> xr.Dataset:
    """The estimates that `aggregate=` gives, but no intervals, as those need the runs.

    A flag is up where the cells that raise it hold most of the weight.
    """
    if not aggregate:
        return result
    dims, kind, cells = list(aggregate), kinds.kind_of(result), without_intervals(result)
    if kind.main is kinds.SRC:  # Signs would cancel.
        size = abs(cells[kinds.SRC.name]).assign_attrs(long_name="mean size of the coefficient")
        cells[kinds.SRC_SIZE.name] = size
    estimates = cells[kind.main.name]
    has_index = estimates.notnull().any(FACTOR)
    by_variance = kinds.kind_of(cells).pools_by_variance and _VARIANCE in cells
    weights = (cells[_VARIANCE].fillna(0) if by_variance else 1.0) * has_index

    def pooled(values: xr.DataArray) -> xr.DataArray:
        if not set(dims) <= set(values.dims):
            return values
        if values.name == kinds.N_VALID:
            return values.where(has_index).min(dims).fillna(0).astype(np.int64)
        counted = (1.0 if values.name in _PLAIN_MEANS else weights) * values.notnull()
        total = counted.sum(dims)
        mean = (values * counted).sum(dims) / total.where(total > 0)
        return (mean > 0.5 if values.dtype == bool else mean).assign_attrs(values.attrs)

    found = xr.Dataset({name: pooled(values) for name, values in cells.data_vars.items()})
    if kinds.NOISE_FLOOR in found:  # That of a mean is lower than the mean of the cells' own.
        found = found.drop_vars([kinds.NOISE_FLOOR, kinds.WITHIN_NOISE.variable])
    found = found.assign(_cell_counts(weights, dims))
    names = [*filter(None, [cells.attrs.get("aggregate")]), *map(str, dims)]
    return found.assign_attrs(cells.attrs, aggregate=", ".join(names))


def _cell_counts(weights: xr.DataArray, dims: list[Hashable]) -> dict[str, xr.DataArray]:
    kept = weights.sum(dims)
    terms = concentration.terms(weights.transpose(*kept.dims, *dims).data)
    sums = terms.sum(axis=tuple(range(-len(dims), 0)))
    return {name: kept.copy(data=values) for name, values in concentration.counts(sums).items()}
