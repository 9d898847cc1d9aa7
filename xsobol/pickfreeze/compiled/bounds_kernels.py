"""The default intervals, compiled. `bounds.py` and `aliasing.py` define and explain them.

NumPy takes over a hundred short steps for each strip of cells, and threads then spend much of
their time in waiting for the GIL. Arrays are (factor, cell).
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.aliasing import (
    LEADERS,
    MOST_RELATIVE_BIAS,
    OWN,
    PAIR_ON_FIRST_ORDER,
    PAIR_ON_VARIANCE,
    SKEW_PER_VARIANCE_ERROR,
    TRIPLE_ON_FIRST_ORDER,
    TRIPLE_ON_TOTAL,
)
from xsobol.pickfreeze.bounds import (
    DOUBTFUL_CORRELATION,
    DOUBTFUL_TOTAL_ERROR,
    DOUBTFUL_VARIANCE_ERROR,
    NEGLIGIBLE_INDEX,
)
from xsobol.reduce.compiling import formula, subroutine
from xsobol.reduce.intervals import FEWEST_ITERATIONS

_STRIP = 256


class Estimates(NamedTuple):
    """An estimator of totals alone gives them as its first-order indices too."""

    first: Array
    first_error: Array
    total: Array
    total_error: Array
    n_valid: Array
    batches: Array
    variance_error: Array
    """By cell alone."""


class Rules(NamedTuple):
    """What `IndexBounds` and `Aliasing` hold. Their arrays are empty where they have none."""

    changes_missed: float
    may_alias: bool
    is_skewed: bool
    is_mirrored: bool
    own: Array
    pairs: Array
    triples: Array


@subroutine
def _shares(total: Array, cells: slice) -> tuple[Array, Array]:
    """Each factor's share of the variance, and by cell the share that is counted more than once."""
    shares = np.empty((len(total), cells.stop - cells.start))
    summed, interacting = np.zeros(shares.shape[1]), np.zeros(shares.shape[1])
    for j in range(len(total)):
        row, share = total[j, cells], shares[j]
        for cell in range(index(len(row))):
            share[cell] = np.fmax(row[cell], 0.0)
            summed[cell] += share[cell]
    for cell in range(index(len(summed))):
        interacting[cell] = 1 - 1 / max(summed[cell], 1.0)
    for j in range(len(total)):
        for cell in range(index(len(summed))):
            shares[j, cell] *= 1 - interacting[cell]
    return shares, interacting


@subroutine
def _product(matrix: Array, shares: Array) -> Array:
    product = np.zeros(shares.shape)
    for j in range(len(shares)):
        for k in range(len(shares)):
            row, weight, share = product[j], matrix[j, k], shares[k]
            for cell in range(index(len(row))):
                row[cell] += weight * share[cell]
    return product


@subroutine
def _from_leaders(triples: Array, shares: Array) -> Array:
    """The weight of the leading factors' interactions that alias with each factor."""
    factors, cells = shares.shape
    found, rest = np.zeros(shares.shape), np.empty(factors)
    leaders, leading = np.empty(LEADERS, np.int64), np.empty(LEADERS)
    for cell in range(cells):
        for j in range(factors):
            rest[j] = shares[j, cell]
        for rank in range(LEADERS):
            leader = 0
            for j in range(1, factors):
                leader = j if rest[j] > rest[leader] else leader
            leaders[rank], leading[rank], rest[leader] = leader, rest[leader], 0.0
            for above in range(rank):
                weight = leading[above] * leading[rank]
                for j in range(factors):
                    found[j, cell] += triples[leaders[above], leader, j] * weight
    return found


@subroutine
def _biases(rules: Rules, shares: Array, interacting: Array) -> tuple[Array, Array]:
    """As `Aliasing.biases` gives them, but the second is squared and not yet times the total."""
    factors, cells = shares.shape
    besides, relative = _product(rules.pairs, shares), np.empty(shares.shape)
    of_variance = np.zeros(cells)
    for j in range(factors):
        for cell in range(index(len(interacting))):
            of_variance[cell] += shares[j, cell] * besides[j, cell]
    for cell in range(index(len(interacting))):
        of_variance[cell] = PAIR_ON_VARIANCE * np.sqrt(of_variance[cell])

    on_total = on_first_order = np.zeros(shares.shape)
    if rules.triples.size:
        with_own_square = np.empty((factors, factors))
        for j in range(factors):
            for k in range(factors):
                with_own_square[j, k] = rules.triples[j, j, k]
        on_total = _product(with_own_square, shares)
        on_first_order = _from_leaders(rules.triples, shares)
    for j in range(factors):
        own = OWN * rules.own[j]
        for cell in range(index(len(interacting))):
            from_triples = TRIPLE_ON_TOTAL * np.sqrt(interacting[cell] * on_total[j, cell])
            relative[j, cell] = min(max(own, of_variance[cell], from_triples), MOST_RELATIVE_BIAS)
            besides[j, cell] = max(
                PAIR_ON_FIRST_ORDER**2 * besides[j, cell],
                TRIPLE_ON_FIRST_ORDER**2 * interacting[cell] * on_first_order[j, cell],
            )
    return relative, besides


@formula
def _of_total(total: float, error: float, quantile: float, is_skewed: bool) -> tuple[float, float]:
    low, high = total - quantile * error, total + quantile * error
    if is_skewed and total > 0 and error > 0:
        relative = error / total
        skew = min(relative, 1.0)
        growth = np.expm1(quantile * skew)
        low = total / (1 + growth) if relative <= 1 else total * np.exp(-quantile * relative)
        high = np.maximum(high, np.minimum(total + error * growth / skew, 1.0))
    return low, high


def bound_indices(
    quantiles: Array,
    found: Estimates,
    rules: Rules,
    first_ci: Array,
    total_ci: Array,
    doubtful: Array,
) -> None:
    """Fill in the intervals, as (bound, factor, cell), and the flags.

    `quantiles` has one for each number of batches.
    """
    factors, count = found.total.shape
    has_aliasing = rules.own.size > 0
    for start in range(0, count, _STRIP):
        shares, interacting = _shares(found.total, slice(start, min(start + _STRIP, count)))
        relative = besides = shares
        if has_aliasing:
            relative, besides = _biases(rules, shares, interacting)
        for j in range(factors):
            is_aliased = has_aliasing and rules.own[j] > DOUBTFUL_CORRELATION
            for i in range(index(len(interacting))):
                cell = index(start) + i
                total, error = found.total[j, cell], found.total_error[j, cell]
                n, batches = found.n_valid[j, cell], found.batches[j, cell]
                quantile, variance_error = quantiles[batches], found.variance_error[cell]

                skew = np.fmin(interacting[i] + SKEW_PER_VARIANCE_ERROR * variance_error, 1.0)
                allowance = 1 + interacting[i] * skew if rules.may_alias else 1.0
                low, high = _of_total(total, error * allowance, quantile, rules.is_skewed)
                unseen = 2 * quantile**2 * error * np.fmin(error / abs(total), 1.0)
                if total == 0 and error == 0:
                    unseen = high = np.fmin(rules.changes_missed * (variance_error**2 + 2 / n), 1.0)

                bias = 0.0
                if has_aliasing:
                    share = relative[j, i]
                    of_total = (abs(total) + error) * share / (1 - share)
                    low = np.minimum(low, np.maximum(total - error, total / 2) / (1 + share))
                    high = np.maximum(high, np.minimum(total + of_total, 1.0))
                    others = 0.0 if rules.is_mirrored else np.fmax(total, 0.0) * besides[j, i]
                    bias = np.minimum(np.sqrt(of_total**2 + others), 1.0)

                first = found.first[j, cell]
                half_width = np.maximum(quantile * found.first_error[j, cell], bias)
                first_low = first - half_width
                first_high = np.maximum(first + half_width, np.minimum(first + unseen, 1.0))
                if np.isnan(error) and not np.isnan(total) and min(batches, n) >= FEWEST_ITERATIONS:
                    low, high = min(total, 0.0), max(total, 1.0)
                    first_low, first_high = np.minimum(first, 0.0), np.maximum(first, 1.0)

                first_ci[0, j, cell], first_ci[1, j, cell] = first_low, first_high
                total_ci[0, j, cell], total_ci[1, j, cell] = low, high
                is_sound = variance_error <= DOUBTFUL_VARIANCE_ERROR and (
                    error <= DOUBTFUL_TOTAL_ERROR * abs(total) or high <= NEGLIGIBLE_INDEX
                )
                doubtful[j, cell] = (is_aliased or not is_sound) and not np.isnan(total)
