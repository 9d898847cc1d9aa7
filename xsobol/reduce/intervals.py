"""Standard errors and confidence intervals, from the replicates of an estimate."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from xsobol.array_types import Array
from xsobol.reduce.elementwise import Values, anywhere, elementwise, where
from xsobol.reduce.resampling import BATCHES

FEWEST_ITERATIONS = 4
"""Below this, an interval is NaN."""
FEW_ITERATIONS = 16
"""Below this, users are warned."""
HEAVY_TAIL_SHARE = 0.5
"""A cell is flagged when one batch in sixteen holds more than this share of its variance."""

Interval = tuple[Array, Array, Array]
"""The standard error, and the low and high bounds."""


@dataclass(frozen=True)
class Statistic:
    """An estimate and its replicates, as (replicate, row, cell)."""

    values: Array
    count: Array
    """The iterations behind each value. Its row axis may have length 1."""
    positive: bool = False
    interval: Interval | None = None
    """Set where a formula gives the interval, in place of the replicates."""


def standard_error(statistic: Statistic, method: str) -> tuple[Array, Array]:
    """The estimate's standard error, and the number of replicates that it rests on."""
    estimate, replicates = statistic.values[0], statistic.values[1:]
    if method == "jackknife":
        used = statistic.count[1:] < statistic.count[0]
        size = used.sum(axis=0)
        enough, inflation = size >= FEWEST_ITERATIONS, (size - 1) / size
    else:
        used = np.isfinite(replicates)
        size = used.sum(axis=0)
        enough = (size >= 0.95 * len(replicates)) & (statistic.count[0] >= FEWEST_ITERATIONS)
        inflation = 1 / (size - 1)
    deviations = replicates - estimate
    if not used.all():
        deviations = np.where(used, deviations, 0)
    squares = np.einsum("i...,i...->...", deviations, deviations)
    spread = np.maximum(squares - deviations.sum(axis=0) ** 2 / size, 0)
    return np.where(enough, np.sqrt(inflation * spread), np.nan), size


def quantile_for(method: str, replicates: Array, confidence: float) -> Array:
    """How many standard errors an interval reaches to each side."""
    level = (1 + confidence) / 2
    if method == "jackknife":
        return special.stdtrit(np.arange(BATCHES + 1) - 1, level)[replicates]
    return special.ndtri(level)


@elementwise
def skewed_bounds(estimate: Values, error: Values, quantile: Values) -> tuple[Values, Values]:
    """Bounds on a log scale, for a mean of squares: when it comes out low, so does its error.

    A mean that rests on one iteration has a relative error of 1. Nothing is more skewed than
    that, so a larger error widens the interval in proportion, and no longer exponentially.
    """
    low, high = estimate - quantile * error, estimate + quantile * error
    on_log_scale = (estimate > 0) & (error > 0)
    if not anywhere(on_log_scale):
        return low, high
    relative = error / estimate
    factor = np.exp(quantile * np.minimum(relative, 1.0))
    shrunk = estimate / factor
    if anywhere(relative > 1):
        shrunk = where(relative > 1, estimate * np.exp(-quantile * relative), shrunk)
    # No total exceeds 1, so the log scale need not stretch the interval past it.
    stretched = estimate + np.maximum(estimate, error) * (factor - 1)
    stretched = np.maximum(high, np.minimum(stretched, 1.0))
    return where(on_log_scale, shrunk, low), where(on_log_scale, stretched, high)


def from_replicates(statistic: Statistic, method: str, confidence: float) -> Interval:
    estimate = statistic.values[0]
    error, replicates = standard_error(statistic, method)
    quantile = quantile_for(method, replicates, confidence)
    if statistic.positive:
        return error, *skewed_bounds(estimate, error, quantile)
    return error, estimate - quantile * error, estimate + quantile * error


def heavy_tailed(variance: Array, count: Array) -> Array:
    """Where one jackknife batch supplies most of the variance, given both for each replicate."""
    squares = variance * count
    share = 1 - np.nan_to_num(squares[1:]).min(axis=0) / squares[0]
    return (share > HEAVY_TAIL_SHARE) & (count[0] >= BATCHES)
