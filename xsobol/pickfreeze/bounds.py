"""The intervals of first-order and total indices, and the flag `doubtful`.

A standard error only knows the iterations that were run. These bounds also allow for effects too
rare to have shown yet, for aliased columns, and for the coarseness of ranks. The script
`tests/papers/sweep.py` measures how often they hold the truth.
"""

from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.pickfreeze.aliasing import Aliasing, allowance_for_interactions
from xsobol.pickfreeze.estimators import Estimator
from xsobol.pickfreeze.moments.moment_reduction import BATCHES_USED, VARIANCE_ERROR
from xsobol.pickfreeze.published_intervals import FORMULAS
from xsobol.reduce import intervals

FIRST, TOTAL = "first_order", "total_order"
Bounds = tuple[Array, Array]

NEGLIGIBLE_INDEX = 0.01
DOUBTFUL_TOTAL_ERROR = 0.5
"""The relative error of a total that rests on four informative iterations."""
DOUBTFUL_VARIANCE_ERROR = 0.3
"""The relative error of a variance that rests on about ten informative runs."""
DOUBTFUL_CORRELATION = 0.4
_RANK_GRAIN = 0.5
"""Over n, how much ranks may overstate the root of a total."""


@dataclass(frozen=True, kw_only=True)
class IndexBounds:
    """Turns estimates and their errors into intervals and flags.

    The arrays are (size, estimator, factor, cell), and the intervals gain an axis of bounds.
    """

    method: str
    confidence: float
    estimators: tuple[Estimator, ...]
    ranked: bool
    may_alias: bool
    """Whether the points may be quasi-random, be their aliasing known or not."""

    @np.errstate(all="ignore")
    def __call__(self, found: NamedArrays, aliasing: Aliasing | None) -> NamedArrays:
        total, error = found[TOTAL], found[f"{TOTAL}_se"]
        results = {k: v for k, v in found.items() if k not in (BATCHES_USED, VARIANCE_ERROR)}
        if self.method in FORMULAS:
            # These intervals stay as published, so a total of 0 gets no width from them.
            doubtful = total == 0
        else:
            results |= self._intervals(found, aliasing)
            doubtful = ~(found[VARIANCE_ERROR][:, :, None] <= DOUBTFUL_VARIANCE_ERROR)
        rests_on_few = ~(error <= DOUBTFUL_TOTAL_ERROR * np.abs(total))
        is_negligible = results[f"{TOTAL}_ci"][:, :, 1] <= NEGLIGIBLE_INDEX
        doubtful = doubtful | (rests_on_few & ~is_negligible)
        if aliasing is not None:
            doubtful |= aliasing.own > DOUBTFUL_CORRELATION
        return results | {"doubtful": doubtful & ~np.isnan(total)}

    def _intervals(self, found: NamedArrays, aliasing: Aliasing | None) -> NamedArrays:
        total, error = found[TOTAL], found[f"{TOTAL}_se"]
        quantile = intervals.quantile_for(self.method, found[BATCHES_USED], self.confidence)
        low, high = self._of_total(found, quantile)
        # The total has (total/error)^2 informative iterations, each of which adds this much. The
        # first-order index rests on fewer still, and may have missed several of twice that size.
        grain = error * np.fmin(error / np.abs(total), 1)
        unseen = 2 * quantile**2 * grain
        if (unmoved := (total == 0) & (error == 0)).any():
            high = np.where(unmoved, self._rule_of_three(found), high)
            unseen = np.where(unmoved, high, unseen)
        bias: Array | float = 0.0
        if aliasing is not None:
            relative, besides = self._biases(total, aliasing)
            of_total = (np.abs(total) + error) * relative / (1 - relative)
            low = np.minimum(low, np.maximum(total - error, total / 2) / (1 + relative))
            high = np.maximum(high, np.minimum(total + of_total, 1))
            bias = np.minimum(np.sqrt(of_total**2 + besides**2), 1)

        bounds = {TOTAL: (low, high)}
        if FIRST in found:
            first, half_width = found[FIRST], np.maximum(quantile * found[f"{FIRST}_se"], bias)
            reached = np.minimum(first + unseen, 1)
            bounds[FIRST] = first - half_width, np.maximum(first + half_width, reached)
        if (unbounded := _hangs_on_one_batch(found)).any():
            bounds = {name: _opened(bounds[name], found[name], unbounded) for name in bounds}
        return {f"{name}_ci": np.stack(pair, axis=2) for name, pair in bounds.items()}

    def _of_total(self, found: NamedArrays, quantile: Array) -> Bounds:
        total, error = found[TOTAL], found[f"{TOTAL}_se"]
        if self.may_alias:
            error = error * allowance_for_interactions(total, found[VARIANCE_ERROR][:, :, None])
        low, high = intervals.skewed_bounds(total, error, quantile)
        if not (skewed := _by_estimator([e.positive_total for e in self.estimators])).all():
            low = np.where(skewed, low, total - quantile * error)
            high = np.where(skewed, high, total + quantile * error)
        if self.ranked:
            # Ranks overstate a change that is too small to pass many other values.
            root = np.sqrt(np.maximum(low, 0)) - _RANK_GRAIN / found["n_valid"]
            low = np.minimum(low, np.maximum(root, 0) ** 2)
        return low, high

    def _biases(self, total: Array, aliasing: Aliasing) -> tuple[Array, Array]:
        """The biases that aliasing can cause, less those that an estimator cancels.

        A surrogate is integrated exactly wherever its points lie. The mirrored runs BA cancel what
        other factors add to a first-order index.
        """
        relative, besides = aliasing.biases(total)
        relative *= _by_estimator([not each.fits_surrogate for each in self.estimators])
        besides *= _by_estimator(["symmetric" not in each.schemes for each in self.estimators])
        return relative, besides

    def _rule_of_three(self, found: NamedArrays) -> Array:
        """The largest total of a factor that never moved the output.

        At 95%, three changes could have been missed. For an output of 0 or 1, `one_change` is
        just what each would have added.
        """
        one_change = found[VARIANCE_ERROR][:, :, None] ** 2 + 2 / found["n_valid"]
        return np.fmin(-np.log1p(-self.confidence) * one_change, 1)


def _by_estimator(values: list[bool]) -> Array:
    return np.array(values)[:, None, None]


def _hangs_on_one_batch(found: NamedArrays) -> Array:
    """Where iterations are enough but the error is NaN: without one batch, nothing varies."""
    enough = np.minimum(found[BATCHES_USED], found["n_valid"]) >= intervals.FEWEST_ITERATIONS
    return enough & np.isnan(found[f"{TOTAL}_se"]) & ~np.isnan(found[TOTAL])


def _opened(bounds: Bounds, estimate: Array, unbounded: Array) -> Bounds:
    """The bounds, with all of 0 to 1 where nothing is known."""
    low, high = bounds
    return (
        np.where(unbounded, np.minimum(estimate, 0), low),
        np.where(unbounded, np.maximum(estimate, 1), high),
    )
