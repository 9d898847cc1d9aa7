"""The intervals of first-order and total indices, and the flag `doubtful`.

A standard error only knows the iterations that were run. These bounds also allow for effects too
rare to have shown yet, for aliased columns, and for the coarseness of ranks. The script
`tests/papers/sweep.py` measures how often they hold the truth.

`default_bounds` is their one definition. NumPy runs it here, and `bounds_kernels.py` compiles it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.pickfreeze.aliasing import (
    AliasedShares,
    Aliasing,
    allowance_for_interactions,
    biases,
    without_aliasing,
)
from xsobol.pickfreeze.estimators import Estimator
from xsobol.pickfreeze.moments.moment_reduction import BATCHES_USED, VARIANCE_ERROR
from xsobol.pickfreeze.published_intervals import FORMULAS
from xsobol.reduce.elementwise import Values, anywhere, elementwise, where
from xsobol.reduce.intervals import FEWEST_ITERATIONS, quantile_for, skewed_bounds

FIRST, TOTAL = "first_order", "total_order"
Bounds = tuple[Values, Values]

NEGLIGIBLE_INDEX = 0.01
DOUBTFUL_TOTAL_ERROR = 0.5
"""The relative error of a total that rests on four informative iterations."""
DOUBTFUL_VARIANCE_ERROR = 0.3
"""The relative error of a variance that rests on about ten informative runs."""
DOUBTFUL_CORRELATION = 0.4
_RANK_GRAIN = 0.5
"""Over n, how much ranks may overstate the root of a total."""


class BoundInputs(NamedTuple):
    """What the bounds are made from. An estimator of totals alone gives them as `first` too."""

    first: Values
    first_error: Values
    total: Values
    total_error: Values
    n_valid: Values
    batches: Values
    variance_error: Values
    """The relative error of the cell's variance."""


class Rules(NamedTuple):
    """Which allowances apply. The last three may differ by estimator."""

    changes_missed: float
    """How many changes of the output a sample may miss, at this confidence: 3 at 95%."""
    may_alias: bool
    knows_aliasing: bool
    ranked: bool
    is_skewed: Values
    fits_surrogate: Values
    is_mirrored: Values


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
            high, own = found[f"{TOTAL}_ci"][:, :, 1], aliasing.own if aliasing else 0.0
            return results | {"doubtful": _is_doubtful(total, error, high, own, total != 0)}

        first = FIRST if FIRST in found else TOTAL
        estimates = BoundInputs(
            first=found[first],
            first_error=found[f"{first}_se"],
            total=total,
            total_error=error,
            n_valid=found["n_valid"],
            batches=found[BATCHES_USED],
            variance_error=found[VARIANCE_ERROR][:, :, None],
        )
        aliased = aliasing.shares(total) if aliasing else without_aliasing(total)
        first_ci, total_ci, doubtful = self.apply(estimates, aliased, self._rules(aliasing))
        results[f"{TOTAL}_ci"] = total_ci
        if FIRST in found:
            results[f"{FIRST}_ci"] = first_ci
        return results | {"doubtful": doubtful}

    def apply(self, found: BoundInputs, aliased: AliasedShares, rules: Rules) -> tuple[Array, ...]:
        """The two intervals and the flag, from `default_bounds` on whole arrays."""
        quantile = quantile_for(self.method, found.batches, self.confidence)
        first, total, doubtful = default_bounds(found, aliased, quantile, rules)
        return np.stack(first, axis=2), np.stack(total, axis=2), doubtful

    def _rules(self, aliasing: Aliasing | None) -> Rules:
        def by_estimator(values: list[bool]) -> Values:
            return values[0] if len(set(values)) == 1 else np.array(values)[:, None, None]

        return Rules(
            changes_missed=float(-np.log1p(-self.confidence)),
            may_alias=self.may_alias,
            knows_aliasing=aliasing is not None,
            ranked=bool(self.ranked),
            is_skewed=by_estimator([each.positive_total for each in self.estimators]),
            fits_surrogate=by_estimator([each.fits_surrogate for each in self.estimators]),
            is_mirrored=by_estimator(["symmetric" in each.schemes for each in self.estimators]),
        )


@elementwise
def default_bounds(
    found: BoundInputs, aliased: AliasedShares, quantile: Values, rules: Rules
) -> tuple[Bounds, Bounds, Values]:
    """The bounds of the first-order index, those of the total, and the flag."""
    first, total, error = found.first, found.total, found.total_error
    low, high = _of_total(found, aliased, quantile, rules)

    # The total has (total/error)^2 informative iterations, each of which adds this much. The
    # first-order index rests on fewer still, and may have missed several of twice that size.
    grain = error * np.fmin(error / np.abs(total), 1.0)
    unseen = 2 * quantile**2 * grain
    unmoved = (total == 0) & (error == 0)
    if anywhere(unmoved):
        high = where(unmoved, _rule_of_three(found, rules), high)
        unseen = where(unmoved, high, unseen)

    half_width = quantile * found.first_error
    if rules.knows_aliasing:
        relative, besides = _biases_left(total, aliased, rules)
        of_total = (np.abs(total) + error) * relative / (1 - relative)
        low = np.minimum(low, np.maximum(total - error, total / 2) / (1 + relative))
        high = np.maximum(high, np.minimum(total + of_total, 1.0))
        half_width = np.maximum(half_width, np.minimum(np.sqrt(of_total**2 + besides), 1.0))
    of_first = first - half_width, np.maximum(first + half_width, np.minimum(first + unseen, 1.0))

    unbounded = _hangs_on_one_batch(found)
    if anywhere(unbounded):
        of_first = _opened(of_first, first, unbounded)
        low, high = _opened((low, high), total, unbounded)
    has_sound_scale = found.variance_error <= DOUBTFUL_VARIANCE_ERROR
    return of_first, (low, high), _is_doubtful(total, error, high, aliased.own, has_sound_scale)


@elementwise
def _of_total(found: BoundInputs, aliased: AliasedShares, quantile: Values, rules: Rules) -> Bounds:
    total, error = found.total, found.total_error
    if rules.may_alias:
        error = error * allowance_for_interactions(aliased.interacting, found.variance_error)
    low, high = skewed_bounds(total, error, quantile)
    if anywhere(np.logical_not(rules.is_skewed)):
        low = where(rules.is_skewed, low, total - quantile * error)
        high = where(rules.is_skewed, high, total + quantile * error)
    if rules.ranked:
        # Ranks overstate a change that is too small to pass many other values.
        root = np.sqrt(np.maximum(low, 0.0)) - _RANK_GRAIN / found.n_valid
        low = np.minimum(low, np.maximum(root, 0.0) ** 2)
    return low, high


@elementwise
def _biases_left(total: Values, aliased: AliasedShares, rules: Rules) -> tuple[Values, Values]:
    """The biases that aliasing can cause, less those that an estimator cancels.

    A surrogate is integrated exactly wherever its points lie. The mirrored runs BA cancel what
    other factors add to a first-order index.
    """
    relative, besides = biases(total, aliased)
    return relative * (1 - rules.fits_surrogate), besides * (1 - rules.is_mirrored)


@elementwise
def _rule_of_three(found: BoundInputs, rules: Rules) -> Values:
    """The largest total of a factor that never moved the output.

    For an output of 0 or 1, `one_change` is just what each missed change would have added.
    """
    one_change = found.variance_error**2 + 2 / found.n_valid
    return np.fmin(rules.changes_missed * one_change, 1.0)


@elementwise
def _hangs_on_one_batch(found: BoundInputs) -> Values:
    """Where iterations are enough but the error is NaN: without one batch, nothing varies."""
    enough = np.minimum(found.batches, found.n_valid) >= FEWEST_ITERATIONS
    return enough & np.isnan(found.total_error) & np.logical_not(np.isnan(found.total))


@elementwise
def _opened(bounds: Bounds, estimate: Values, unbounded: Values) -> Bounds:
    """The bounds, with all of 0 to 1 where nothing is known."""
    return (
        where(unbounded, np.minimum(estimate, 0.0), bounds[0]),
        where(unbounded, np.maximum(estimate, 1.0), bounds[1]),
    )


@elementwise
def _is_doubtful(
    total: Values, error: Values, high: Values, own_correlation: Values, has_sound_scale: Values
) -> Values:
    is_settled = (error <= DOUBTFUL_TOTAL_ERROR * np.abs(total)) | (high <= NEGLIGIBLE_INDEX)
    is_aliased = own_correlation > DOUBTFUL_CORRELATION
    doubtful = np.logical_not(has_sound_scale & is_settled) | is_aliased
    return doubtful & np.logical_not(np.isnan(total))
