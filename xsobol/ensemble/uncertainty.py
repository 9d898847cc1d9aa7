"""`uncertainty`: how much the output itself varies, in every cell."""

from collections.abc import Hashable, Sequence
from functools import partial
from numbers import Real
from typing import overload

import numpy as np
import xarray as xr

from xsobol.design.labels import ITERATION, RUN
from xsobol.ensemble.measuring import MEMBERS_USED
from xsobol.ensemble.members import base_runs, lazily, stack_runs
from xsobol.ensemble.output_spread import Spread
from xsobol.reduce import results
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import (
    Outputs,
    Result,
    cell_dims,
    for_each_output,
    require_outputs,
    values_of,
)
from xsobol.reduce.results import Field

QUANTILE = "quantile"
_FIELDS = {
    "output_sd": Field((), "standard deviation of the output", "{}"),
    "output_quantiles": Field((QUANTILE,), "quantile of the output", "{}"),
    **MEMBERS_USED,
}


@overload
def uncertainty(
    outputs: xr.DataArray, quantiles: float | Sequence[float] = ..., *, dim: Hashable | None = ...
) -> xr.Dataset: ...
@overload
def uncertainty(
    outputs: xr.Dataset, quantiles: float | Sequence[float] = ..., *, dim: Hashable | None = ...
) -> xr.DataTree: ...
def uncertainty(
    outputs: Outputs,
    quantiles: float | Sequence[float] = (0.05, 0.5, 0.95),
    *,
    dim: Hashable | None = None,
) -> Result:
    """The output's mean, spread and quantiles in every cell. Lazy outputs give a lazy result.

    Of a design's runs it uses the base runs, such as `A` and `B`, which are independent draws.
    Failed runs are left out, so the figures describe the runs that worked.

    Args:
        outputs: Values over `iteration` and `run`, or over `dim`, and any other dims.
        quantiles: Probabilities from 0 to 1.
        dim: The dim along which an ensemble's members lie. A design's outputs need none.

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
    if dim is None:
        outputs, dim = _fair_sample(outputs), ITERATION
    return for_each_output(outputs, partial(_spread, tuple(map(float, levels)), dim), [dim])


def _fair_sample(outputs: Outputs) -> Outputs:
    if isinstance(outputs, Outputs) and not {ITERATION, RUN} <= set(outputs.dims):
        raise ValueError(
            "Name the dim along which the members lie, such as dim='member'. Only a design's "
            "outputs, over 'iteration' and 'run', need none."
        )
    require_outputs(outputs, [ITERATION, RUN])
    return stack_runs(lazily(outputs).isel({RUN: base_runs(outputs)}))  # type: ignore[type-var]


def _spread(quantiles: tuple[float, ...], dim: Hashable, output: xr.DataArray) -> xr.Dataset:
    results.check_names(output, [QUANTILE, *_FIELDS])
    job = Job(Spread(quantiles), all_iterations=True)
    arrays = reduce_iterations(values_of(output, [dim])[:, None], job)
    attrs = {"method": "uncertainty", "n": output.sizes[dim]}
    result = results.label(arrays, output, cell_dims(output, [dim]), {}, attrs, _FIELDS)
    return result.assign_coords({QUANTILE: list(quantiles)})
