"""`uncertainty`: how much the output itself varies, in every cell."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from numbers import Real
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.labels import ITERATION, RUN
from xsobol.design.unfinished import unfinished_along, unfinished_runs
from xsobol.ensemble.design_runs import base_runs, lazily, stack_runs
from xsobol.ensemble.measuring import MEMBERS_USED
from xsobol.ensemble.member_labels import with_label_coords
from xsobol.ensemble.member_outputs import OneOutput, SeveralOutputs, as_labelled, member_dim
from xsobol.ensemble.members import Members, Table, match_members
from xsobol.ensemble.output_spread import Spread
from xsobol.ensemble.wild_members import WildAlarm
from xsobol.reduce import results
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import (
    Result,
    cell_dims,
    for_each_output,
    require_outputs,
    values_of,
)
from xsobol.reduce.provenance import origin_of
from xsobol.reduce.results import Field

QUANTILE = "quantile"
_FIELDS = {
    "output_sd": Field((), "standard deviation of the output", "{}"),
    "output_quantiles": Field((QUANTILE,), "quantile of the output", "{}"),
    **MEMBERS_USED,
}


_MOST_QUANTILES_LISTED = 9
"""A longer array with a row for each member is taken for outputs."""
Quantiles: TypeAlias = float | Sequence[float]


def _table_may_come_first(measure: Callable[..., Result]) -> Callable[..., Any]:
    @wraps(measure)
    def in_either_order(*arguments: Any, **options: Any) -> Result:
        if arguments and ("outputs" in options or _begin_with_a_table(arguments)):
            return measure(*arguments[1:], table=arguments[0], **options)
        return measure(*arguments, **options)

    return in_either_order


def _begin_with_a_table(arguments: Sequence[Any]) -> bool:
    """Whether the second argument is outputs, and not quantiles."""
    if len(arguments) < 2 or not isinstance(arguments[0], Table):
        return False
    first, second = arguments[:2]
    if isinstance(second, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        return True
    sizes = first.shape[:1] if isinstance(first, pd.DataFrame) else first.sizes.values()
    rows = np.shape(second)[0] if np.ndim(second) else 0
    return rows > _MOST_QUANTILES_LISTED and rows in sizes


@overload
def uncertainty(
    outputs: OneOutput, quantiles: Quantiles = ..., *, dim: Hashable | None = ...
) -> xr.Dataset: ...
@overload
def uncertainty(
    outputs: SeveralOutputs, quantiles: Quantiles = ..., *, dim: Hashable | None = ...
) -> xr.DataTree: ...
@overload
def uncertainty(
    table: Table, outputs: OneOutput, quantiles: Quantiles = ..., *, dim: Hashable | None = ...
) -> xr.Dataset: ...
@overload
def uncertainty(
    table: Table, outputs: SeveralOutputs, quantiles: Quantiles = ..., *, dim: Hashable | None = ...
) -> xr.DataTree: ...
@_table_may_come_first
def uncertainty(
    outputs: Any,
    quantiles: Quantiles = (0.05, 0.5, 0.95),
    *,
    dim: Hashable | None = None,
    table: Table | None = None,
) -> Result:
    """The output's mean, spread and quantiles in every cell. Lazy outputs give a lazy result.

    Of a design's runs it uses the base runs, such as `A` and `B`, which are independent draws.
    Failed runs are left out, so the figures describe the runs that worked.

    Args:
        outputs: Values over `iteration` and `run`, or over `dim`, and any other dims.
        quantiles: Probabilities from 0 to 1.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        table: A table or design, to describe just its members. It may come first, as in the
            other measures: `uncertainty(table, outputs)`.

    Returns:
        A Dataset of `output_mean`, `output_sd` and `n_valid` over the cells, and of
        `output_quantiles` over `(quantile, *cells)`. A Dataset of outputs gives a DataTree.

    Raises:
        ValueError: If a quantile is not from 0 to 1, the members' dim is not named, or the runs
            are trajectories, which are no fair sample.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 10), "b": (0, 1)}, 1024, rng=0)
        >>> xs.uncertainty(design.a).output_quantiles.values.round(1)
        array([0.5, 5. , 9.5])
    """
    levels = np.atleast_1d(np.array(quantiles, object)).tolist()
    are_valid = all(isinstance(level, Real) and 0 <= float(level) <= 1 for level in levels)
    if not levels or not are_valid or len(set(levels)) < len(levels):
        raise ValueError(
            f"quantiles must be distinct numbers from 0 to 1, such as 0.95, not {quantiles!r}."
        )
    members = _members(table, outputs, dim)
    spread = partial(_spread, tuple(map(float, levels)), members)
    return for_each_output(members.outputs, spread, [members.dim])


def _members(table: Table | None, outputs: Any, dim: Hashable | None) -> Members[Any]:
    if table is not None:
        return match_members(table, outputs, dim, hybrids=False)
    outputs = as_labelled(outputs, dim)
    origin = origin_of(outputs)
    if dim is not None or not {ITERATION, RUN} <= set(outputs.dims):
        dim = member_dim(outputs, dim)
        outputs, unfinished = with_label_coords(outputs, dim), unfinished_along(outputs, dim)
        return Members(columns=(), outputs=outputs, dim=dim, origin=origin, unfinished=unfinished)
    require_outputs(outputs, [ITERATION, RUN])
    outputs = lazily(outputs).isel({RUN: base_runs(outputs)})
    return Members(
        columns=(),
        outputs=stack_runs(outputs),
        dim=ITERATION,
        iterations=np.repeat(outputs[ITERATION].values, outputs.sizes[RUN]),
        origin=origin,
        unfinished=unfinished_runs(outputs).ravel(),
    )


def _spread(
    quantiles: tuple[float, ...], members: Members[Any], output: xr.DataArray
) -> xr.Dataset:
    dim = members.dim
    results.check_names(output, [QUANTILE, *_FIELDS])
    alarm = WildAlarm(members.labels)
    job = Job(Spread(quantiles, alarm), all_iterations=True)
    arrays = reduce_iterations(values_of(output, [dim])[:, None], job)
    attrs = members.attrs("uncertainty", members.missing(output)) | {"doubt": alarm.words}
    result = results.label(arrays, output, cell_dims(output, [dim]), {}, attrs, _FIELDS)
    return result.assign_coords({QUANTILE: list(quantiles)})
