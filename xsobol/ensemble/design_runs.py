"""The runs of a design as members: their inputs, and their outputs along one dim."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.given_table import AS_GIVEN
from xsobol.design.labels import BASES, ITERATION, RUN, UNIT_CUBE, element_name, parse_runs
from xsobol.ensemble.member_inputs import Column, checked_values
from xsobol.reduce.failed_runs import watched
from xsobol.reduce.outputs import unloaded
from xsobol.refusals import listing

OutputsT = TypeVar("OutputsT", xr.DataArray, xr.Dataset)
Hybrids: TypeAlias = bool | Callable[[int, int], bool]
"""Whether hybrid runs are members, or a rule on the numbers of base runs and of all runs."""

_LONGEST_VECTOR = 32
"""A longer vector input has too many elements to be learnt from an ensemble."""


def is_design(table: object) -> bool:
    return isinstance(table, xr.Dataset) and {ITERATION, RUN} <= set(table.dims)


def is_base(runs: Sequence[object] | np.ndarray) -> np.ndarray:
    """Which run labels are those of independent draws from the inputs' distributions."""
    return np.isin(np.array(runs, str), list(BASES))


def keeps_hybrids(hybrids: Hybrids, runs: np.ndarray) -> bool:
    """`runs` has the run label of every member."""
    return hybrids(int(is_base(runs).sum()), len(runs)) if callable(hybrids) else hybrids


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


def labelled_as(design: xr.Dataset, outputs: OutputsT, dim: str) -> OutputsT:
    if outputs.sizes[dim] != design.sizes[dim]:
        raise ValueError(
            f"The outputs have {outputs.sizes[dim]} {dim}s without labels, and the design has "
            f"{design.sizes[dim]}. Label them as the design does, with assign_coords({dim}=...)."
        )
    return outputs.assign_coords({dim: design[dim].variable})


def places_in(design: xr.Dataset, outputs: xr.DataArray | xr.Dataset, dim: str) -> np.ndarray:
    places = pd.Index(design[dim].values).get_indexer(outputs[dim].values)
    if (places < 0).any():
        raise ValueError(
            f"The outputs have the {dim}s {listing(outputs[dim].values[places < 0])}, which the "
            "design lacks. Pass the design that they were made from."
        )
    return places


def design_inputs(
    blueprint: Blueprint, names: Sequence[str], rows: np.ndarray, runs: np.ndarray
) -> dict[str, Any]:
    """What `Members` holds of the named inputs, for each pair of a row and a run."""
    columns, unseen = [], []
    factors = {k: v.factor for k, v in blueprint.variables.items() if v.factor and k in names}
    for name in factors:
        found = list(_design_columns(blueprint, name, rows, runs))
        columns += found
        unseen += [] if found else [name]
    if not columns:
        raise ValueError(
            f"The design varies only seeds and long vectors ({listing(unseen)}), whose effect "
            "cannot be read from their values. Use analyze on the scheme 'saltelli'."
        )
    return {"columns": tuple(columns), "unseen": tuple(unseen), "design_factors": factors}


def fixed_inputs(blueprint: Blueprint) -> dict[str, Any]:
    """Those that a cell of a table can hold."""
    found = {
        name: np.asarray(variable.options[0]).tolist()
        for name, variable in blueprint.variables.items()
        if variable.factor is None and variable.options is not None and not variable.template.ndim
    }
    return {name: value for name, value in found.items() if isinstance(value, int | float | str)}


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
    stated = {k: str(v) for k, v in variable.template.attrs.items() if k in ("units", "long_name")}
    column = partial(Column, factor=factor, **stated)  # type: ignore[arg-type]

    if variable.drawn_shape:
        for element in np.ndindex(variable.drawn_shape):
            label = element_name(name, element)
            yield column(name=label, values=drawn[:, *element].astype(np.float64))
        return
    if variable.options is None:
        is_seed = drawn.dtype.kind in "iu" and not is_scalar
        if is_seed and variable.distribution != AS_GIVEN:
            return
        values = checked_values(name, pd.Series(drawn))
    elif variable.options.ndim > 1:
        values = drawn.astype(str)  # A choice among arrays is known by its position.
    else:
        values = variable.decode(drawn)
        values = values.astype(np.float64 if values.dtype.kind in "biuf" else str)
    quantiles = draws[UNIT_CUBE][rows, bases, blueprint.scalars.index(name)] if is_scalar else None
    yield column(name=name, values=values, quantiles=quantiles)
