"""The members of an ensemble: each one's inputs, matched with its outputs."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.extraction import blueprint_of
from xsobol.design.given_table import AS_GIVEN, MEMBER
from xsobol.design.labels import BASES, ITERATION, RUN, UNIT_CUBE, parse_runs, require_one_sample
from xsobol.design.samplers import INDEPENDENT_SAMPLERS
from xsobol.ensemble.families import families_of
from xsobol.ensemble.pairing import pair_members
from xsobol.reduce.failed_runs import watched
from xsobol.reduce.outputs import require_outputs, unloaded
from xsobol.refusals import listing

Table: TypeAlias = pd.DataFrame | xr.Dataset
OutputsT = TypeVar("OutputsT", xr.DataArray, xr.Dataset)

_STATUSES = ("pending", "done", "failed", "skipped")
_LONGEST_VECTOR = 32
"""A longer vector input has too many elements to be learnt from an ensemble."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """One number or category for each member."""

    name: str
    factor: str
    """Its own name, unless a design has put it in a group."""
    values: np.ndarray
    """Finite float64 numbers, or the text of categories."""
    quantiles: np.ndarray | None = None
    """Where each value lies in its distribution, if a design has recorded that."""

    @property
    def is_category(self) -> bool:
        return self.values.dtype.kind != "f"


@dataclass(frozen=True, eq=False, kw_only=True)
class Members(Generic[OutputsT]):
    """Inputs in memory, and outputs that are as lazy as they came, in one order along `dim`."""

    columns: tuple[Column, ...]
    outputs: OutputsT
    dim: Hashable
    unseen: tuple[str, ...] = ()
    """A design's seeds and long vectors, which vary but have no column."""
    iterations: np.ndarray | None = None
    """For a design, each member's iteration. The runs of one iteration share input values."""

    @property
    def size(self) -> int:
        return self.outputs.sizes[self.dim]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def families(self) -> np.ndarray:
        """Each member's family, numbered from 0. Members of one must not vouch for each other."""
        if self.iterations is not None:
            return np.unique(self.iterations, return_inverse=True)[1]
        return families_of(pd.DataFrame({column.name: column.values for column in self.columns}))


def match_members(
    table: Table,
    outputs: OutputsT,
    dim: Hashable | None = None,
    *,
    hybrids: bool = True,
    lenient: bool = False,
) -> Members[OutputsT]:
    """Match a table with outputs along `dim`, or without `dim` a design with its outputs.

    A design's runs come to lie along one dim. Without `hybrids`, only its base runs are kept,
    which are independent of each other. `lenient` is as for `pair_members`.
    """
    if isinstance(table, pd.DataFrame) and _has_a_run_for_each_row(outputs, dim):
        labels = outputs.coords.get(MEMBER, outputs[ITERATION]).values
        outputs, dim = stack_runs(outputs).assign_coords({ITERATION: labels}), ITERATION
    if dim is None:
        if not isinstance(table, xr.Dataset) or not {ITERATION, RUN} <= set(table.dims):
            raise ValueError(
                "Name the dim along which the members lie, such as dim='member'. Only a design "
                "from sample needs none."
            )
        return _from_design(table, outputs, hybrids)
    require_outputs(outputs, [dim])
    frame = as_frame(table, dim)
    if isinstance(table, xr.Dataset) and dim in table.dims:
        require_one_sample(table, outputs, dim)  # type: ignore[arg-type]
    rows, kept = pair_members(
        frame.index, outputs.indexes.get(dim), outputs.sizes[dim], dim, lenient=lenient
    )
    if not isinstance(kept, slice):
        outputs = lazily(outputs).isel({dim: kept})
    return Members(columns=columns_of(frame.iloc[rows]), outputs=outputs, dim=dim)


def _has_a_run_for_each_row(outputs: object, dim: Hashable | None) -> bool:
    """Whether these are an ensemble's outputs as `evaluate` gives them, and `dim` says no other."""
    sizes = getattr(outputs, "sizes", {})
    return ITERATION in sizes and sizes.get(RUN) == 1 and dim in (None, MEMBER) and dim not in sizes


def is_quasi_random(table: Table) -> bool:
    """Whether the table is a design, or a selection from one, that records such a sampler."""
    coords = table.coords.values() if isinstance(table, xr.Dataset) else ()
    samplers = {labels.attrs["sampler"] for labels in coords if "sampler" in labels.attrs}
    return not samplers <= set(INDEPENDENT_SAMPLERS)


def as_frame(table: Table, dim: Hashable) -> pd.DataFrame:
    """The table with a column for each input, and any labels of its members as the index."""
    if isinstance(table, xr.Dataset) and table.data_vars:
        table = _dataset_as_frame(table, dim)
    if isinstance(table, pd.DataFrame):
        table = table.drop(columns=[name for name in _describing_runs(table) if name != dim])
        table = table.set_index(dim) if dim in table.columns else table
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise ValueError(
            "The inputs must be a Dataset or DataFrame with a variable for each input, and a "
            "value for each member."
        )
    names = table.columns.map(str)
    if names.has_duplicates:
        doubled = dict.fromkeys(names[names.duplicated()])
        raise ValueError(f"The table has the inputs {listing(doubled)} twice. Keep one of each.")
    return table


def _describing_runs(table: pd.DataFrame) -> list[Hashable]:
    """The columns that `run_table` adds to the inputs, if this is such a table."""
    if not {ITERATION, RUN} <= set(table.columns):
        return []
    has_status = table.iloc[:, -1].isin(_STATUSES).all()
    return [ITERATION, RUN, table.columns[-1]] if has_status else [ITERATION, RUN]


def _dataset_as_frame(table: xr.Dataset, dim: Hashable) -> pd.DataFrame:
    dims = list(dict.fromkeys(d for values in table.data_vars.values() for d in values.dims))
    own_dim = dims[0] if len(dims) == 1 else dim
    for name, values in table.data_vars.items():
        if values.dims != (own_dim,):
            hint = " For a design, give no dim." if RUN in values.dims else ""
            raise ValueError(
                f"Input {name!r} must have the one dim {dim!r}, not {values.dims}.{hint}"
            )
    # A table is small, so it is read here and now, unless a cluster may be holding it.
    on_cluster = dask.config.get("scheduler", None) == "dask.distributed"
    loaded = table.reset_coords(drop=True).compute(scheduler=None if on_cluster else dask.get)
    columns = {name: values.values for name, values in loaded.data_vars.items()}
    return pd.DataFrame(columns, index=table.indexes.get(own_dim))


def columns_of(frame: pd.DataFrame) -> tuple[Column, ...]:
    """The checked inputs of a table that `as_frame` gave."""
    return tuple(
        Column(name=str(name), factor=str(name), values=_checked(str(name), values))
        for name, values in frame.items()
    )


def _checked(name: str, values: pd.Series) -> np.ndarray:
    values = values.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
        values = values.astype(np.float64)
    is_number = values.dtype.kind in "biuf"
    lacking = values.isna() | (is_number and values.isin([np.inf, -np.inf]))
    if lacking.any():
        raise ValueError(
            f"Input {name!r} has missing or infinite values, in the members "
            f"{listing(values.index[lacking], 3)}. Drop those members."
        )
    if is_number:
        return values.to_numpy(np.float64)
    if values.dtype.kind == "c":
        raise ValueError(f"Input {name!r} is complex. Give its two parts as two inputs.")
    text = np.array([v.decode() if isinstance(v, bytes) else str(v) for v in values])
    if len(text) > 2 and len(np.unique(text)) == len(text):
        raise ValueError(
            f"Input {name!r} is no number, and has another value in each member, such as "
            f"{listing(text[:2])}. If it labels the members, use table.set_index({name!r}). "
            "Otherwise convert it to numbers, or drop it."
        )
    return text


def lazily(outputs: OutputsT) -> OutputsT:
    """Selecting from a file that was opened without chunks must not load it."""
    if isinstance(outputs, xr.Dataset):
        return outputs.assign({name: unloaded(outputs[name].variable) for name in outputs})
    return outputs.copy(deep=False, data=unloaded(outputs.variable).data)


def base_runs(outputs: xr.DataArray | xr.Dataset) -> list[int]:
    """The positions of the runs that are independent draws from the inputs' distributions."""
    runs = parse_runs(outputs[RUN].values)
    if any(run.on_trajectory for run in runs):
        raise ValueError(
            "Trajectories lie on a grid, so they are no fair sample of the inputs. Pass them to "
            "screen, or sample with the scheme 'ensemble'."
        )
    if not (found := [i for i, run in enumerate(runs) if run.prefix in tuple(BASES)]):
        raise ValueError(f"The runs {listing(runs)} have no base run, such as 'A'. Keep that run.")
    return found


def stack_runs(outputs: OutputsT) -> OutputsT:
    """Outputs over (iteration, run, *cells) as (iteration, *cells), with a member for each run."""

    def stacked(output: xr.DataArray) -> xr.Variable:
        if not {ITERATION, RUN} <= set(output.dims):
            return output.variable
        # Only the labels that are dropped here say which runs have no result.
        variable = watched(lazily(output)).variable
        ordered: xr.Variable = variable.transpose(ITERATION, RUN, ...)
        values = ordered.data.reshape(-1, *ordered.shape[2:])
        return xr.Variable((ITERATION, *ordered.dims[2:]), values, ordered.attrs, ordered.encoding)

    coords = outputs.coords.to_dataset().drop_dims([ITERATION, RUN], errors="ignore").coords
    if isinstance(outputs, xr.DataArray):
        variable = stacked(outputs)
        output = xr.DataArray(variable, coords, name=outputs.name, attrs=outputs.attrs)
        output.encoding = variable.encoding
        return output
    return xr.Dataset({k: stacked(outputs[k]) for k in outputs}, coords, outputs.attrs)


def _from_design(design: xr.Dataset, outputs: OutputsT, hybrids: bool) -> Members[OutputsT]:
    require_outputs(outputs, [ITERATION, RUN])
    for dim in (RUN, ITERATION):
        if dim not in outputs.coords:
            outputs = _labelled_as(design, outputs, dim)
        require_one_sample(design, outputs, dim)  # type: ignore[arg-type]
    if not hybrids:
        outputs = lazily(outputs).isel({RUN: base_runs(outputs)})
    blueprint = blueprint_of(design)
    rows, runs = (_places_in(design, outputs, dim) for dim in (ITERATION, RUN))
    rows, runs = np.repeat(rows, len(runs)), np.tile(runs, len(rows))
    columns, unseen = [], []
    for name, variable in blueprint.variables.items():
        if variable.factor is not None:
            found = list(_design_columns(blueprint, name, rows, runs))
            columns += found
            unseen += [] if found else [name]
    if not columns:
        raise ValueError(
            f"The design varies only seeds and long vectors ({listing(unseen)}), whose effect "
            "cannot be read from their values. Use analyze on the scheme 'saltelli'."
        )
    return Members(
        columns=tuple(columns),
        outputs=stack_runs(outputs),
        dim=ITERATION,
        unseen=tuple(unseen),
        iterations=blueprint.iterations[rows],
    )


def _labelled_as(design: xr.Dataset, outputs: OutputsT, dim: str) -> OutputsT:
    if outputs.sizes[dim] != design.sizes[dim]:
        raise ValueError(
            f"The outputs have {outputs.sizes[dim]} {dim}s without labels, and the design has "
            f"{design.sizes[dim]}. Label them as the design does, with assign_coords({dim}=...)."
        )
    return outputs.assign_coords({dim: design[dim].variable})


def _places_in(design: xr.Dataset, outputs: xr.DataArray | xr.Dataset, dim: str) -> np.ndarray:
    places = pd.Index(design[dim].values).get_indexer(outputs[dim].values)
    if (places < 0).any():
        raise ValueError(
            f"The outputs have the {dim}s {listing(outputs[dim].values[places < 0])}, which the "
            "design lacks. Pass the design that they were made from."
        )
    return places


def _design_columns(
    blueprint: Blueprint, name: str, rows: np.ndarray, runs: np.ndarray
) -> Iterator[Column]:
    """A column for a scalar or a choice, one for each element of a short vector, or none."""
    variable = blueprint.variables[name]
    factor = str(variable.factor)
    if np.prod(variable.drawn_shape) > _LONGEST_VECTOR:
        return
    is_scalar = name in blueprint.scalars
    draws = blueprint.draws(0, int(rows.max()) + 1, [name, UNIT_CUBE] if is_scalar else [name])
    bases = blueprint.base_of(factor, draws, rows, runs)
    drawn = draws[name][rows, bases]

    if variable.drawn_shape:
        for element in np.ndindex(variable.drawn_shape):
            label = f"{name}[{', '.join(map(str, element))}]"
            yield Column(name=label, factor=factor, values=drawn[:, *element].astype(np.float64))
        return
    if variable.options is None:
        is_seed = drawn.dtype.kind in "iu" and not is_scalar
        if is_seed and variable.distribution != AS_GIVEN:
            return
        values = _checked(name, pd.Series(drawn))
    elif variable.options.ndim > 1:
        values = drawn.astype(str)  # A choice among arrays is known by its position.
    else:
        values = variable.decode(drawn)
        values = values.astype(np.float64 if values.dtype.kind in "biuf" else str)
    quantiles = draws[UNIT_CUBE][rows, bases, blueprint.scalars.index(name)] if is_scalar else None
    yield Column(name=name, factor=factor, values=values, quantiles=quantiles)
