"""Checks the options that several analyses share."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xsobol.analysis.outputs import cell_dims
from xsobol.design.sampling import seed_from
from xsobol.numerics.pooling import check_weights
from xsobol.numerics.resampling import Resampling
from xsobol.refusals import listing, require_count, require_known

RESAMPLED = ("jackknife", "bootstrap")


def resampling_for(
    sizes: Sequence[int], interval: str | None, confidence: float, resamples: int, rng: Any
) -> Resampling:
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    if interval == "bootstrap":
        resamples = require_count("resamples", resamples, 2)
        return Resampling(tuple(sizes), interval, resamples, seed_from(rng))
    return Resampling(tuple(sizes), interval if interval in RESAMPLED else None)


def interval_attrs(
    interval: str | None, confidence: float, resampling: Resampling
) -> dict[str, Any]:
    attrs: dict[str, Any] = {"interval": interval or "none", "confidence": interval and confidence}
    if interval == "bootstrap":
        attrs |= {"resamples": resampling.resamples, "bootstrap_seed": str(resampling.seed)}
    return attrs


def dims_to_pool(
    outputs: xr.DataArray | xr.Dataset, aggregate: Any, weights: xr.DataArray | None
) -> list[Hashable]:
    if aggregate is None:
        if weights is not None:
            raise ValueError(
                "weights apply to aggregate. Name the dims to pool, or drop the weights."
            )
        return []
    available = cell_dims(outputs)  # type: ignore[arg-type]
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


def weights_by_axis(output: xr.DataArray, weights: xr.DataArray | None) -> Any:
    """The weights with an axis for each cell dim, of length 1 where they do not vary."""
    cells = cell_dims(output)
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
