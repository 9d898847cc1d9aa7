"""Indices of many cells together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.indices.estimates import Estimates, Sums
from xsobol.reduce import concentration
from xsobol.reduce.pooling import check_weights

_NO_CELL = np.iinfo(np.int64).max


@dataclass(frozen=True, kw_only=True)
class PooledEstimates:
    """Pools the cells along some axes, each weighted by its variance.

    Every cell has the same batches, so the intervals allow for the correlation between cells.
    """

    estimates: Estimates
    axes: tuple[int, ...]

    def pool(self, sums: Sums, weights: Array) -> dict[Any, Array]:
        """Pool one tile, whose shape is that of its weights."""
        check_weights(weights)
        shape, weights = weights.shape, weights.reshape(-1)

        def over_axes(values: Array, combine: np.ufunc = np.add) -> Array:
            lead = values.shape[:-1]
            axes = tuple(len(lead) + axis for axis in self.axes)
            return combine.reduce(values.reshape(*lead, *shape), axis=axes).reshape(*lead, -1)

        has_result = (sums["members_variance"] > 0) | (sums["scale"] == 0)
        weights = np.where(has_result, weights, 0)
        by_variance = weights * np.nan_to_num(sums["scale"]) ** 2
        pooled = {
            (name, "sum"): over_axes(values * by_variance)
            for name, values in sums.items()
            if name not in ("scale", "n_valid", "mean")
        }
        counts = np.where(by_variance > 0, sums["n_valid"], _NO_CELL)
        return pooled | {
            ("cells", "sum"): over_axes(concentration.terms(by_variance * sums["variance"])),
            ("weight", "sum"): over_axes(weights),
            ("mean", "sum"): over_axes(weights * np.nan_to_num(sums["mean"])),
            ("n_valid", "least"): over_axes(counts, np.minimum),
        }

    @staticmethod
    def merge(tiles: Sequence[dict[Any, Array]]) -> dict[Any, Array]:
        return {
            key: (np.min if key[-1] == "least" else np.sum)([tile[key] for tile in tiles], axis=0)
            for key in tiles[0]
        }

    @np.errstate(all="ignore")
    def finish(self, pooled: dict[Any, Array]) -> dict[str, Array]:
        sums = {name: values for (name, _), values in pooled.items()}
        cells = concentration.counts(sums.pop("cells"))
        counts, weight, total = sums.pop("n_valid"), sums.pop("weight"), sums["members_variance"]
        standardised = {name: np.nan_to_num(values / total) for name, values in sums.items()}
        return cells | self.estimates.finish(
            standardised
            | {
                "scale": np.sqrt(total / weight),
                "mean": sums["mean"] / weight,
                "n_valid": np.where(counts == _NO_CELL, 0, counts),
            }
        )
