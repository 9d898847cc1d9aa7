"""The options that all analyses share: intervals, `aggregate` and `weights`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from types import EllipsisType
from typing import Any, Literal, NamedTuple, TypedDict, get_args

import numpy as np
import xarray as xr

from xsobol.cautions import UsageWarning, warn
from xsobol.design.labels import ITERATION, RUN
from xsobol.design.sampling import Rng, seed_from
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import Outputs, cell_dims
from xsobol.reduce.pooling import Pooling, check_weights
from xsobol.reduce.resampling import Resampling
from xsobol.refusals import listing, require_count, require_known

Resampled = Literal["jackknife", "bootstrap"]
Aggregate = Hashable | Sequence[Hashable] | EllipsisType | None

RESAMPLED = get_args(Resampled)
DEFAULT_CONFIDENCE = 0.95
DEFAULT_RESAMPLES = 200


class SharedKeywords(TypedDict, total=False):
    """The keywords that every measure takes alike, for the overloads of the public functions."""

    confidence: float
    aggregate: Aggregate
    weights: xr.DataArray | None
    rng: Rng
    resamples: int


class Reduced(NamedTuple):
    """What `results.label` needs: the arrays, the cell dims that they keep, and the options."""

    arrays: dict[str, Any]
    cells: list[Hashable]
    attrs: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The shared options of one call, and the way to run a reduction under them."""

    interval: str | None
    confidence: float
    rng: Rng
    resamples: int
    aggregate: Aggregate
    weights: xr.DataArray | None
    skipna: bool = True

    def resampling(self, sizes: Sequence[int]) -> Resampling:
        return resampling_for(sizes, self.interval, self.confidence, self.resamples, self.rng)

    def unused(self, *, has_noise_floor: bool = False) -> list[str]:
        """A sentence for each option that was set, but that this interval does not use."""
        found = []
        if self.interval != "bootstrap" and self.resamples != DEFAULT_RESAMPLES:
            found.append("resamples applies to interval='bootstrap'. Choose that, or drop it.")
        if not (self.interval or has_noise_floor) and self.confidence != DEFAULT_CONFIDENCE:
            found.append("confidence applies to an interval. Choose one, or drop it.")
        return found

    def warn_of_unused(self) -> None:
        """For the functions that took such options in version 0.1, and so cannot refuse them."""
        for sentence in self.unused():
            warn(sentence, UsageWarning)

    def reduce(
        self,
        job: Job,
        values: Any,
        *,
        output: xr.DataArray,
        among: Outputs,
        design_data: Any = None,
        shared: Any = None,
        dims: Sequence[Hashable] = (ITERATION, RUN),
    ) -> Reduced:
        """Run a job on the `values` of one `output`, and pool the cells that `aggregate` names.

        `among` is all the outputs of the call, since only some may have a dim to aggregate.
        `dims` are the output's dims that are not cells.
        """
        reduction: Any = job.reduction
        cells = cell_dims(output, dims)
        pooled = [d for d in dims_to_pool(among, self.aggregate, self.weights, dims) if d in cells]
        if pooled:
            axes = tuple(sorted(map(cells.index, pooled)))
            job = replace(job, pooling=Pooling(reduction, axes, self.skipna))
        weights = weights_by_axis(output, self.weights if pooled else None, dims)
        arrays = reduce_iterations(
            values, job, design_data=design_data, weights=weights, shared=shared
        )
        attrs = {
            "aggregate": ", ".join(map(str, pooled)) or None,
            "weighted": int(self.weights is not None) if pooled else None,
            **_interval_attrs(self.interval, self.confidence, reduction.resampling),
        }
        return Reduced(arrays, [dim for dim in cells if dim not in pooled], attrs)


def check_confidence(confidence: float) -> None:
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")


def resampling_for(
    sizes: Sequence[int], interval: str | None, confidence: float, resamples: int, rng: Any
) -> Resampling:
    check_confidence(confidence)
    seed = 0 if rng is None else seed_from(rng)
    if interval == "bootstrap":
        resamples = require_count("resamples", resamples, 2)
        return Resampling(tuple(sizes), interval, resamples, seed)
    return Resampling(tuple(sizes), interval if interval in RESAMPLED else None, seed=seed)


def _interval_attrs(
    interval: str | None, confidence: float, resampling: Resampling
) -> dict[str, Any]:
    attrs: dict[str, Any] = {"interval": interval or "none", "confidence": interval and confidence}
    if interval == "bootstrap":
        attrs |= {"resamples": resampling.resamples, "bootstrap_seed": str(resampling.seed)}
    return attrs


def dims_to_pool(
    outputs: Outputs,
    aggregate: Any,
    weights: xr.DataArray | None,
    member_dims: Sequence[Hashable] = (ITERATION, RUN),
) -> list[Hashable]:
    if aggregate is None:
        if weights is not None:
            raise ValueError(
                "weights apply to aggregate. Name the dims to pool, or drop the weights."
            )
        return []
    available = cell_dims(outputs, member_dims)
    is_several = isinstance(aggregate, Iterable) and not isinstance(aggregate, str)
    dims = available if aggregate is ... else list(aggregate) if is_several else [aggregate]
    for dim in dims:
        require_known("dim to aggregate", dim, available)
    if weights is not None:
        if not isinstance(weights, xr.DataArray):
            raise ValueError("weights must be a DataArray, so that its dims say what it weights.")
        for dim in weights.dims:
            require_known("dim of the weights", dim, available)
    return list(dict.fromkeys(dims))


def weights_by_axis(
    output: xr.DataArray,
    weights: xr.DataArray | None,
    member_dims: Sequence[Hashable] = (ITERATION, RUN),
) -> Any:
    """The weights with an axis for each cell dim, of length 1 where they do not vary."""
    cells = cell_dims(output, member_dims)
    if weights is None or not set(weights.dims) & set(cells):
        return 1.0
    if extra := set(weights.dims) - set(cells):
        raise ValueError(
            f"The weights have the dims {listing(extra)}, which {output.name!r} lacks."
        )
    try:
        xr.align(output, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"The weights are not on the output's grid: {error}") from error
    if weights.chunks is None:
        check_weights(weights.values)
        if not weights.values.any():
            raise ValueError("The weights are all zero, which leaves nothing to aggregate.")
    return weights.variable.set_dims(cells).transpose(*cells).data.astype(np.float64)
