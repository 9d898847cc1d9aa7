"""Matches observations, and their errors, to an emulator's outputs and cells by label."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.array_types import Array
from xsobol.cautions import DataWarning, warn
from xsobol.decoding.values import decoded_variable
from xsobol.reduce.outputs import cell_dims, values_of
from xsobol.refusals import listing, require_known, setting

Labelled: TypeAlias = (
    ArrayLike | xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Mapping[str, Any]
)
_ROUNDING = 1e-3
"""Of the least step between labels. Labels in float32 match their float64 originals."""
_OBSERVATION = "|observation"


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """Those of one output, in a row, without the NaNs."""

    output: xr.DataArray
    places: dict[Hashable, Array]
    """Each one's position along each dim of the cells."""
    values: Array
    errors: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, some: slice | Array) -> "Observations":
        return Observations(
            output=self.output,
            places={dim: places[some] for dim, places in self.places.items()},
            values=self.values[some],
            errors=self.errors[some],
        )

    def members(self, dim: Hashable) -> Array:
        """The members' values in these cells, as (member, observation). Only they are read."""
        values = xr.Variable([dim, *self.places], values_of(self.output, [dim]))
        if not self.places:
            return np.repeat(values.values[:, None], len(self), axis=1)
        points = {name: xr.Variable(_OBSERVATION, each) for name, each in self.places.items()}
        return values.isel(points).transpose(dim, ...).values

    def name_of(self, index: int) -> str:
        """What messages call one of them."""
        where = [
            f"{dim}={_text(self.output[dim].values[p[index]])}" for dim, p in self.places.items()
        ]
        name = "the output" if self.output.name is None else str(self.output.name)
        return f"{name} at {', '.join(where)}" if where else name


def _text(label: object) -> str:
    if isinstance(label, np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def match_observations(
    observed: Labelled, error: Labelled, outputs: list[xr.DataArray], dim: Hashable
) -> list[Observations]:
    """`outputs` are the emulator's, with their members along `dim`."""
    by_name = {output.name: output for output in outputs}
    values = _by_output(observed, by_name, "observed")
    if _is_for_any_output(error, by_name):
        errors = dict.fromkeys(values, error)
    else:
        errors = _by_output(error, by_name, "error")
    if absent := [name for name in values if name not in errors]:
        raise ValueError(f"{setting('error')} has no value for {listing(absent)}. Add one.")
    found = [_matched(values[name], errors[name], by_name[name], dim) for name in values]
    if not any(map(len, found)):
        raise ValueError("There is no observation: all are NaN.")
    return [each for each in found if len(each)]


def _is_for_any_output(given: Labelled, outputs: Mapping[Hashable, xr.DataArray]) -> bool:
    if isinstance(given, pd.Series):  # Its index has either the cells' labels or the outputs'.
        known = {name for each in outputs.values() for name in (*each.dims, *each.coords)}
        return bool(known.intersection(given.index.names))
    return not isinstance(given, Mapping | pd.DataFrame)


def _by_output(
    given: Any, outputs: Mapping[Hashable, xr.DataArray], option: str
) -> dict[Hashable, Any]:
    if _is_for_any_output(given, outputs):
        name = getattr(given, "name", None)
        if len(outputs) > 1 and name not in outputs:
            raise ValueError(
                f"The emulator has several outputs, so {option} must name them, as a dict or a "
                f"Dataset does. Choose from {listing(outputs, 40)}."
            )
        return {name if name in outputs else next(iter(outputs)): given}
    if isinstance(given, pd.DataFrame):
        known = {name for each in outputs.values() for name in (*each.dims, *each.coords)}
        labels = [name for name in given if name in known]
        given = given.set_index(labels) if labels else given
    found = dict(given.items())
    if len(found) == 1 and list(outputs) == [None] and not isinstance(given, pd.Series):
        return {None: found.popitem()[1]}
    for name in found:
        if isinstance(given, pd.Series) and name not in outputs:
            raise ValueError(
                f"{name!r}, in the index of {option}, is no output. If it labels a cell, give the "
                "index the name of the cells' dim, with rename_axis."
            )
        require_known(f"output in {option},", name, list(outputs))
    return found


def _as_array(given: Any, what: str) -> xr.DataArray:
    """Rows of pandas stay rows, so that several observations may lie in one cell."""
    if isinstance(given, pd.Series):
        index = given.index
        labels = {k: (_OBSERVATION, index.get_level_values(k)) for k in index.names if k}
        numbers = given.infer_objects()
        values = numbers.to_numpy(na_value=np.nan) if numbers.hasnans else numbers.to_numpy()
        given = xr.DataArray(values, labels, [_OBSERVATION])
    elif not isinstance(given, xr.DataArray):
        if np.ndim(given):
            raise ValueError(
                f"{what} is matched by label, so it must be a number, or come from xarray or "
                "pandas with the labels of its cells."
            )
        given = xr.DataArray(np.nan if given is None else given)
    if given.dtype.kind not in "biufm":
        raise ValueError(f"{what} must be numbers, not {given.dtype}. Use NaN where there is none.")
    return xr.DataArray(decoded_variable(given.variable), given.coords).astype(float).compute()


def _matched(values: Any, errors: Any, output: xr.DataArray, dim: Hashable) -> Observations:
    of_output = "" if output.name is None else f" of {output.name!r}"
    observed = _as_array(values, f"An observation{of_output}")
    is_given = observed.notnull()
    error = _error_beside(_as_array(errors, "The error"), observed)

    def in_a_row(array: xr.DataArray | xr.Variable) -> Array:
        variable = array.variable if isinstance(array, xr.DataArray) else array
        spread = variable.set_dims(dict(observed.sizes)).transpose(*observed.dims)
        return spread.values[is_given.values]

    if np.isinf(in_a_row(observed)).any():
        raise ValueError(f"Some observations{of_output} are infinite. Use NaN where there is none.")
    if not (np.isfinite(in_a_row(error)) & (in_a_row(error) >= 0)).all():
        raise ValueError(
            f"{setting('error')} must give a standard deviation of 0 or more for every "
            f"observation{of_output}. Some have none, or a negative one."
        )
    _check_alike(observed, output)
    places = {}
    used: set[Hashable] = set()
    for name in cell_dims(output, [dim]):
        labels = _labels_along(name, observed, output)
        used.update(*(each.dims for each in labels.values()))
        places[name] = _places(name, {k: in_a_row(v) for k, v in labels.items()}, output)
        if not labels:
            places[name] = np.zeros(int(is_given.sum()), int)
    if spare := [name for name, size in observed.sizes.items() if name not in used and size > 1]:
        along = "several rows" if spare == [_OBSERVATION] else f"the dims {listing(spare)}"
        raise ValueError(
            f"The observations{of_output} have {along}, and no labels that tell the output's cells "
            "apart along them. Select one, or take their mean."
        )
    return Observations(
        output=output, places=places, values=in_a_row(observed), errors=in_a_row(error)
    )


def _error_beside(error: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    """The error for each observation. It may lack dims, along which it is then the same."""
    if _OBSERVATION in error.dims and _has_the_rows_of(error, observed):
        return error
    places = {}
    for dim in error.dims:
        labels = _labels_along(dim, observed, error, of="error")
        shaped = dict(zip(labels, xr.broadcast(*map(xr.DataArray, labels.values()))))
        like = next(iter(shaped.values()), xr.DataArray(0))
        flat = {name: each.values.ravel() for name, each in shaped.items()}
        found = _positions(dim, flat, error) if flat else np.zeros(1, int)
        places[dim] = xr.Variable(like.dims, found.reshape(like.shape))
    beside = error.variable.isel(places)
    for found_along in places.values():
        beside = beside.where(found_along >= 0)
    return xr.DataArray(beside)


def _has_the_rows_of(error: xr.DataArray, observed: xr.DataArray) -> bool:
    return error.sizes == observed.sizes and error.coords.equals(observed.coords)


def _check_alike(observed: xr.DataArray, output: xr.DataArray) -> None:
    """The output may have been selected for another day, or be in other units."""
    for name, label in output.coords.items():
        if not label.ndim and name in observed.coords:
            theirs = observed[name].values.ravel()
            if (_nearest(pd.Index(np.atleast_1d(label.values)), theirs) < 0).any():
                raise ValueError(
                    f"The output is for {name}={_text(label.values[()])}, and the observations "
                    f"are for {listing(map(_text, pd.unique(theirs)), 3)}."
                )
    units = [each.attrs.get("units") for each in (observed, output)]
    if all(units) and units[0] != units[1]:
        warn(
            f"The observations are in {units[0]!r}, and the output is in {units[1]!r}. They are "
            "compared as they stand.",
            DataWarning,
        )


def _labels_along(
    dim: Hashable, observed: xr.DataArray, target: xr.DataArray, of: str = "the output"
) -> dict[Hashable, xr.Variable]:
    """What the observations have of the target's labels along one dim.

    That is the dim's own, or else its other coordinates, or else positions, keyed by None.
    """
    along = [name for name, each in target.coords.items() if each.dims == (dim,)]
    shared = [name for name in along if name in observed.coords]
    if dim in shared and not isinstance(target.indexes.get(dim), pd.MultiIndex):
        return {dim: observed[dim].variable}
    if shared := [name for name in shared if name != dim]:
        return {name: observed[name].variable for name in shared}
    if dim in observed.coords:  # The target has no labels, so these are positions.
        return {None: observed[dim].variable}
    if observed.sizes.get(dim) == target.sizes[dim]:
        return {None: xr.Variable([dim], np.arange(target.sizes[dim]))}
    if target.sizes[dim] == 1 and dim not in observed.dims:
        return {}
    wanted = listing(along or [dim])
    raise ValueError(
        f"The observations do not say where they lie along {wanted} of {of}. Give them those "
        "labels. For a mean or a sum over cells, emulate that mean or sum."
    )


def _places(dim: Hashable, labels: Mapping[Hashable, Array], output: xr.DataArray) -> Array:
    if not labels:
        return np.zeros(0, int)
    places = _positions(dim, labels, output)
    if (places < 0).any():
        raise ValueError(
            f"The output has no cell at {listing(_unmatched(dim, labels, places), 3)}. Give each "
            "observation the labels of its cell, which sel(..., method='nearest') finds."
        )
    return places


def _unmatched(dim: Hashable, labels: Mapping[Hashable, Array], places: Array) -> Iterator[str]:
    rows = pd.DataFrame({name or dim: each[places < 0] for name, each in labels.items()})
    for row in rows.drop_duplicates().to_numpy():
        yield ", ".join(f"{name}={_text(label)}" for name, label in zip(rows, row))


def _positions(dim: Hashable, labels: Mapping[Hashable, Array], target: xr.DataArray) -> Array:
    """Where the target has these labels, or -1."""
    theirs, ours = [], []
    for name, wanted in labels.items():
        own = np.arange(target.sizes[dim]) if name is None else target[name].values
        codes, distinct = pd.factorize(own, use_na_sentinel=False)
        ours.append(codes)
        theirs.append(_nearest(pd.Index(distinct), wanted))
    cells = pd.MultiIndex.from_arrays(ours)
    if cells.has_duplicates:
        raise ValueError(
            f"The labels {listing(labels)} repeat, so they cannot tell where an observation lies."
        )
    return cells.get_indexer(pd.MultiIndex.from_arrays(theirs))


def _nearest(own: pd.Index, wanted: Array) -> Array:
    """Numbers may differ by rounding, and dates may be text or of another calendar."""
    if own.dtype.kind in "iuf" and wanted.dtype.kind in "iuf":
        order = np.argsort(own)
        ordered = own[order].astype(float)
        step = np.diff(ordered).min() if len(own) > 1 else 1e-3 * abs(ordered[0])
        found = ordered.get_indexer(wanted, method="nearest", tolerance=_ROUNDING * step)
        return np.where(found < 0, -1, order[found])
    codes, distinct = pd.factorize(wanted, use_na_sentinel=False)
    return _as_text(own).get_indexer(_as_text(pd.Index(distinct)))[codes]


def _as_text(labels: pd.Index) -> pd.Index:
    text = (each.decode() if isinstance(each, bytes) else str(each) for each in labels)
    return pd.Index([each.removesuffix(" 00:00:00") for each in text])
