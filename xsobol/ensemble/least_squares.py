"""Shares of the variance from any ensemble: linear regression, and fits within bins."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from xsobol.array_types import Array, NamedArrays
from xsobol.ensemble.even_spread import Terms
from xsobol.ensemble.replicates import EnsembleMeasure, by_pattern, deviations

_TAKEN_OFF = "taken off for chance"
_FEWEST_FOR_A_SLOPE = 4
_HEAVY_KURTOSIS = 6
"""Twice a normal output's. `tests/benchmarks/ensemble_accuracy.py` shows what that flags."""


def _standardised(values: Array) -> Array:
    """Each column about its mean, in units of its range, so that squares cannot overflow."""
    extent = np.ptp(values, axis=0)
    return np.where(extent > 0, (values - values.mean(axis=0)) / extent, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(EnsembleMeasure):
    """Standardised regression coefficients, and the share of the variance that the fit explains."""

    table: Array
    """The inputs, as (member, input)."""
    rank: bool
    families: Array

    statistics = ("src", "src_magnitude", "r2", "r2_adjusted")
    pooled_by_variance = True

    @property
    def of_ranks(self) -> bool:
        return self.rank

    @property
    def inputs(self) -> int:
        return self.table.shape[1]

    def estimate(self, values: Array, weights: Array, *, pooled: bool) -> NamedArrays:
        rows = {"src": self.inputs, "r2": 1, "r2_adjusted": 1}
        shapes = {name: (len(weights), size) for name, size in rows.items()}
        found = by_pattern(values, partial(self._fit, weights), shapes=shapes, fewest_members=3)
        if pooled:
            # The sign is the estimate's, so that replicates about 0 keep their full spread.
            found["src_magnitude"] = found["src"] * np.sign(found["src"][0])
        return found

    def _fit(self, weights: Array, values: Array, present: Array) -> NamedArrays:
        table, weights = self.table[present], weights[:, present]
        if self.rank:
            table, values = stats.rankdata(table, axis=0), stats.rankdata(values, axis=0)
        among_inputs, with_output, varies = _correlations(table, values, weights)

        count = weights.sum(axis=1)[:, None, None]
        freedom = count - 1 - varies.sum(axis=1, keepdims=True)
        solvable = (np.linalg.eigvalsh(among_inputs)[:, :1, None] > 1e-10) & (freedom > 0)
        inverse = np.linalg.inv(np.where(solvable, among_inputs, np.eye(self.inputs)))
        src = np.where(solvable, inverse @ with_output, np.nan)
        r2 = (src * with_output).sum(axis=1, keepdims=True)
        # A fit follows a family's members together, so each family counts once in its luck.
        families = self.families[present]
        draws = (weights @ (1 / np.bincount(families)[families]))[:, None, None]
        left = freedom - count + draws
        return {
            "src": np.where(varies, src, np.nan),
            "r2": r2,
            "r2_adjusted": np.where(left > 0.5, 1 - (1 - r2) * (draws - 1) / left, np.nan),
        }

    def conclude(self, results: NamedArrays) -> NamedArrays:
        """The shares of the variance have no axis of inputs."""
        return {k: v[..., 0, :] if k.startswith("r2") else v for k, v in results.items()}


def _correlations(table: Array, values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each replicate: the inputs' correlations, those with each cell, and which inputs vary.

    A constant input is uncorrelated, which leaves the others as they would be without it.
    """
    x, y = _standardised(table), _standardised(values)
    count = weights.sum(axis=1, keepdims=True)
    y_spread = weights @ y**2 - (weights @ y) ** 2 / count
    y_spread[y_spread <= 1e-12] = np.nan
    xx, xy = [], []
    for member_weights, mean in zip(weights, np.nan_to_num(weights @ x / count)):
        weighted = (x - mean).T * member_weights
        xx.append(weighted @ (x - mean))
        xy.append(weighted @ y)

    x_spread = np.diagonal(xx, axis1=1, axis2=2)[..., None]
    varies = x_spread > 1e-12
    scale = np.where(varies, x_spread**-0.5, 0)
    among_inputs = np.where(np.eye(x.shape[1], dtype=bool), 1, xx * scale * scale.swapaxes(1, 2))
    return among_inputs, xy * scale / np.sqrt(y_spread)[:, None], varies


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelationRatio(EnsembleMeasure):
    """First-order indices from a straight line in each bin of an input.

    A bin's mean alone would miss what a skewed input does within its last, long bin.
    """

    bins: list[list[tuple[Array, Array]]]
    """For each input and bin: its members, and their places across it from -1/2 to 1/2."""
    terms: Terms | None
    """For evenly spread members, to take the other inputs' effects out of each input's bins."""

    statistics = ("first_order",)
    pooled_by_variance = True

    @classmethod
    def of(
        cls, columns: list[Array], bin_numbers: list[Array], terms: Terms | None
    ) -> "CorrelationRatio":
        def across(values: Array) -> Array:
            has_slope = len(values) >= _FEWEST_FOR_A_SLOPE and np.any(values != values[0])
            return _standardised(values) if has_slope else np.zeros(len(values))

        bins = []
        for column, numbers in zip(columns, bin_numbers):
            members = np.split(np.argsort(numbers), np.cumsum(np.bincount(numbers))[:-1])
            bins.append([(inside, across(column[inside])) for inside in members])
        return cls(bins=bins, terms=terms)

    @property
    def inputs(self) -> int:
        return len(self.bins)

    def estimate(self, values: Array, weights: Array, *, pooled: bool) -> NamedArrays:
        valid, y = deviations(values)
        y = y / np.abs(y).max(axis=0)
        count = weights @ valid
        spread = weights @ y**2 - (weights @ y) ** 2 / count
        spread[spread <= 1e-12] = np.nan
        fit = self.terms.fitted_to(np.nan_to_num(y), valid > 0) if self.terms else None

        indices, taken_off = [], []
        own, own_spread, of_the_mean = y, spread, (weights @ y) ** 2 / count
        for position, bins in enumerate(self.bins):
            if fit:
                own = (y - fit.whole + fit.seen_from(position)) * valid
                of_the_mean = (weights @ own) ** 2 / count
                own_spread = weights @ own**2 - of_the_mean
            explained, terms = -of_the_mean, np.zeros_like(count)
            for members, x in bins:
                squares, used = _line_fit(x, own[members], valid[members], weights[:, members])
                explained += squares
                terms += used
            # Noise alone would explain some: this is Kelley's (1935) epsilon squared.
            by_chance = (own_spread - explained) * (terms - 1) / (count - terms)
            indices.append(np.where(count > terms, (explained - by_chance) / spread, np.nan))
            taken_off.append(by_chance[0] / spread[0])
        found = {"first_order": np.stack(indices, axis=1)}
        if fit and len(weights) > 1:
            found[_TAKEN_OFF] = np.stack(taken_off)
        if len(weights) > 1:
            # A sample that lacks the tail's largest values shows neither them nor their error.
            kurtosis = count[0] * np.square(y**2).sum(axis=0) / spread[0] ** 2
            found["heavy_tailed"] = kurtosis > _HEAVY_KURTOSIS
        return found

    def conclude(self, results: NamedArrays) -> NamedArrays:
        """On evenly spread members the residuals may cancel too, and then add nothing by chance."""
        if (taken_off := results.pop(_TAKEN_OFF, None)) is not None:
            low, high = results["first_order_ci"]
            results["first_order_ci"] = np.stack([low, high + taken_off])
        return results


def _line_fit(x: Array, y: Array, valid: Array, weights: Array) -> tuple[Array, Array]:
    """The sum of squares of a fitted line, and its number of terms, as (replicate, cell)."""
    count, sum_x, sum_xx = (weights * x**power @ valid for power in range(3))
    sum_y, sum_xy = weights @ y, weights * x @ y
    per_member = np.where(count > 0, 1 / count, 0)
    x_spread = sum_xx - sum_x**2 * per_member
    per_spread = np.where(x_spread > 1e-10 * sum_xx, 1 / x_spread, 0)
    squares = sum_y**2 * per_member + (sum_xy - sum_x * per_member * sum_y) ** 2 * per_spread
    return squares, np.sign(per_member) + np.sign(per_spread)
