"""What every result records of the runs behind it, as text and numbers that NetCDF can hold."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from xsobol.design.labels import ITERATION, RUN, parse_runs, recorded_on
from xsobol.design.schemes import scheme_of
from xsobol.design.unfinished import unfinished_runs

_CELLS_TRIED_FIRST = 64


def origin_of(data: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """The scheme, sampler, seed and distributions, as far as the labels of the runs tell them."""
    record = recorded_on(data, ITERATION) | recorded_on(data, RUN)
    origin = {k: v for k, v in record.items() if k in ("sampler", "seed", "distributions")}
    if RUN in data.dims and RUN in data.coords:
        with suppress(ValueError):  # An ensemble's members may lie along a dim of that name.
            origin["scheme"] = scheme_of(parse_runs(data[RUN].values))
    return origin


def design_attrs(method: str, output: xr.DataArray) -> dict[str, str | int]:
    """For a method that reads outputs over (iteration, run)."""
    return {"method": method, **origin_of(output), **run_counts(missing_runs(output))}


def run_counts(missing: np.ndarray) -> dict[str, int]:
    """`missing` marks the runs that failed or are not yet made."""
    return {"runs_used": int((~missing).sum()), "runs_missing": int(missing.sum())}


def missing_runs(output: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Over (iteration, run): the runs that are known to have no result."""
    return unfinished_runs(output) | empty_members(output, [ITERATION, RUN])


def empty_members(outputs: xr.DataArray | xr.Dataset, dims: Sequence[Hashable]) -> np.ndarray:
    """Over `dims`: the members with no finite value. Lazy outputs are not read, and have none."""
    empty = np.ones([outputs.sizes[dim] for dim in dims], bool)
    for output in outputs.values() if isinstance(outputs, xr.Dataset) else [outputs]:
        if not set(dims) <= set(output.dims):
            continue
        if output.dtype.kind != "f" or output.chunks or not output.variable._in_memory:
            return np.zeros_like(empty)
        values = output.variable.transpose(*dims, ...).values
        cells = values.shape[len(dims) :] or (1,)
        values = values.reshape(*empty.shape, *cells)
        # A few cells clear nearly all members, which spares a pass over the whole output.
        tried = np.random.default_rng(0).integers(cells, size=(_CELLS_TRIED_FIRST, len(cells)))
        empty &= ~np.isfinite(values[..., *tried.T]).any(axis=-1)
        for member in zip(*np.nonzero(empty)):
            empty[member] = not np.isfinite(values[member]).any()
    return empty
