"""Variance-weighted indices over many cells.

Each replicate is pooled before the interval is taken, so the interval allows for the
correlation between cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.reduce import concentration
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.reduction import Findings, Poolable

Parts = dict[tuple[int, int, str, str], Array]
"""Mergeable totals, by the position of the size and estimator, the result's name and the role."""

_COUNTS = ("n_valid", "n_complete")
_PLAIN_MEANS = ("output_mean", "output_variance")
_CONCENTRATION = "concentration"
_NO_CELL = np.iinfo(np.int64).max


def check_weights(weights: Array) -> None:
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative. Use weights.fillna(0) for gaps.")


@dataclass(frozen=True)
class Pooling:
    """Pools the cells along some axes into indices that are weighted by their variance."""

    reduction: Poolable
    axes: tuple[int, ...]
    """The cell axes to pool, counted from the first cell axis."""
    skipna: bool

    @np.errstate(all="ignore")
    def pool(self, state: Any, weights: Array) -> Parts:
        """Pool one tile, whose shape is that of its weights."""
        check_weights(weights)
        cells = np.arange(weights.size).reshape(weights.shape)
        kept = [size for axis, size in enumerate(weights.shape) if axis not in self.axes]
        pooled_first = np.moveaxis(cells, self.axes, range(len(self.axes)))
        by_target = pooled_first.reshape(-1, int(np.prod(kept)))

        pieces: list[Parts] = []
        done = 0
        for findings in self.reduction.findings(state):
            width = findings[0][0].extras["n_valid"].shape[-1]
            tile_weights = weights.reshape(-1)[done : done + width]
            done += width
            pieces.append(
                {
                    (i, j, *key): part
                    for i, (size, row) in enumerate(zip(self.reduction.resampling.sizes, findings))
                    for j, each in enumerate(row)
                    for key, part in self._parts(each, tile_weights, size).items()
                }
            )
        pooled = {}
        for key in list(pieces[0]):
            values = np.concatenate([piece.pop(key) for piece in pieces], axis=-1)
            pooled[key] = _combiner(key).reduce(values[..., by_target], axis=-2)
        return pooled

    def _parts(self, found: Findings, weights: Array, size: int) -> dict[tuple[str, str], Array]:
        assert found.variance is not None
        variance, parts = found.variance, {}

        def add_mean(name: str, values: Array, weight: Array) -> None:
            counted = np.isfinite(values * weight) & (weight > 0)
            parts[name, "sum"] = np.where(counted, values * weight, 0)
            parts[name, "weight"] = np.where(counted, weight, 0)

        for name, statistic in found.statistics.items():
            add_mean(name, statistic.values, weights * variance)
            role = "positive count" if statistic.positive else "count"
            parts[name, role] = np.where(parts[name, "weight"][0] > 0, statistic.count, 0)
            if not self.skipna:
                parts[name, "sum"] += np.where(
                    (statistic.count[0] < size) & (weights > 0), np.nan, 0
                )
        for name, values in found.extras.items():
            if name in _COUNTS:
                has_data = np.isfinite(variance[0, 0]) & (weights > 0)
                parts[name, "least"] = np.where(has_data, values, _NO_CELL)
            elif name in _PLAIN_MEANS:
                add_mean(name, values, weights)
                if not self.skipna:
                    parts[name, "sum"] += np.where(np.isnan(values) & (weights > 0), np.nan, 0)
            else:
                add_mean(name, values, weights * variance[0, 0])
        has_index = np.isfinite(next(iter(found.statistics.values())).values[0]).any(axis=0)
        parts[_CONCENTRATION, "terms"] = concentration.terms(weights * variance[0, 0] * has_index)
        return parts

    @staticmethod
    def merge(tiles: Sequence[Parts]) -> Parts:
        return {key: reduce(_combiner(key), [tile[key] for tile in tiles]) for key in tiles[0]}

    @np.errstate(all="ignore")
    def finish(self, parts: Parts) -> NamedArrays:
        sizes, estimators = 1 + np.max([key[:2] for key in parts], axis=0)
        findings = [[Findings({}, {}) for _ in range(estimators)] for _ in range(sizes)]
        for (i, j, name, role), part in parts.items():
            statistics, extras = findings[i][j].statistics, findings[i][j].extras
            if role == "least":
                extras[name] = np.where(part == _NO_CELL, 0, part)
            elif role == "terms":
                extras |= concentration.counts(part)
            elif role == "sum":
                mean = part / parts[i, j, name, "weight"]
                extras[name] = mean > 0.5 if name == "heavy_tailed" else mean
            elif role.endswith("count"):
                statistics[name] = Statistic(extras.pop(name), part, role == "positive count")
                if name == "total_order":
                    variance = parts[i, j, name, "weight"].sum(axis=1, keepdims=True)
                    findings[i][j] = replace(findings[i][j], variance=variance)
        return self.reduction.summarise(findings)


def _combiner(key: tuple[int, int, str, str]) -> np.ufunc:
    return np.minimum if key[-1] == "least" else np.add
