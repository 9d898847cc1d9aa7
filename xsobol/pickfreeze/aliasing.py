"""How far a design's columns repeat each other, which no resampling of its rows can show.

Over the first n Sobol' points, two columns may correlate at 0.75 or more, and so may one column and
the product of two others. Every batch of the jackknife then shares the error that follows. It is
judged here on two shapes of effect, a slope and a bowl, by how each changes from A to B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xsobol.array_types import Array

# Each bias is derived for a slope or a bowl, and from estimated totals, so its coefficient has room
# to spare. `tests/papers/sweep.py` shows whether that is enough.
OWN, PAIR_ON_FIRST_ORDER, PAIR_ON_VARIANCE = 1.2, 3.0, 2.25
TRIPLE_ON_FIRST_ORDER, TRIPLE_ON_TOTAL = 9.0, 3.5
SKEW_PER_VARIANCE_ERROR = 6
MOST_RELATIVE_BIAS = 0.95
LEADERS = 3
"""Only the interactions among so many leading factors are large enough to pass on a bias."""
_MOST_FACTORS_FOR_TRIPLES = 100


def slope_changes(steps: Array) -> Array:
    """The changes of an effect that is linear in the quantile, scaled to a variance of 1."""
    return np.sqrt(6) * steps


def bowl_changes(before: Array, after: Array) -> Array:
    """The same for an effect that is symmetric about the median."""
    return np.cos(2 * np.pi * after) - np.cos(2 * np.pi * before)


@dataclass(frozen=True)
class Aliasing:
    """Correlations that independent columns would not have, for the worse shape of effect."""

    own: Array
    """How far a factor's columns in A and B correlate, as (size, 1, factor, 1)."""
    pairs: Array
    """The squared mean product of two factors' changes, as (size, 1, factor, factor)."""
    triples: Array | None
    """The same for three, as (size, factor, factor, factor)."""

    @classmethod
    def of_changes(cls, by_size: Sequence[Array]) -> "Aliasing":
        """From each size's changes, as (iteration, shape, factor), with NaN for those unknown."""
        own, pairs = map(np.stack, zip(*map(_own_and_pairs, by_size)))
        is_affordable = own.shape[1] <= _MOST_FACTORS_FOR_TRIPLES
        triples = np.stack([_triples(changes) for changes in by_size]) if is_affordable else None
        return cls(own=own[:, None, :, None], pairs=pairs[:, None], triples=triples)

    def biases(self, total: Array) -> tuple[Array, Array]:
        """The share by which both indices may be off, and what the first order may be off besides.

        `total` is (size, estimator, factor, cell). A correlation r between a factor's own columns
        multiplies its indices by 1 - r. One between the changes of j and k adds about
        2 r sqrt(T_j T_k) to the first-order index of j, or that share to the output's variance.
        """
        total = np.fmax(total, 0)
        interacting = _interacting(total)
        shares = total * (1 - interacting)
        from_pairs = self.pairs @ shares
        of_variance = np.sqrt((shares * from_pairs).sum(axis=2, keepdims=True))
        relative = np.maximum(OWN * self.own, PAIR_ON_VARIANCE * of_variance)
        besides = PAIR_ON_FIRST_ORDER**2 * from_pairs
        if self.triples is not None:
            on_total, on_first_order = _from_triples(self.triples, shares)
            relative = np.maximum(relative, TRIPLE_ON_TOTAL * np.sqrt(interacting * on_total))
            besides = np.maximum(besides, TRIPLE_ON_FIRST_ORDER**2 * interacting * on_first_order)
        return np.minimum(relative, MOST_RELATIVE_BIAS), np.sqrt(total * besides)


def allowance_for_interactions(total: Array, variance_error: Array) -> Array:
    """A factor from 1 to 2 on a total's error, since products of four or more columns alias too.

    Those are too many to look at. They matter as far as the model interacts, and more if it is
    skewed.
    """
    interacting = _interacting(np.fmax(total, 0))
    return 1 + interacting * np.fmin(interacting + SKEW_PER_VARIANCE_ERROR * variance_error, 1)


def _interacting(total: Array) -> Array:
    """The share of the summed totals that is counted more than once."""
    return 1 - 1 / np.maximum(total.sum(axis=2, keepdims=True), 1)


def _from_triples(triples: Array, shares: Array) -> tuple[Array, Array]:
    """For each factor j, the weight of the interactions that alias with it.

    Its total takes up its own interaction with k, if its squared change aliases with the change of
    k. Its first-order index takes up that of k and l, if its change aliases with their product.
    """
    on_total = np.einsum("sjjk->sjk", triples)[:, None] @ shares
    size = np.arange(len(shares))[:, None, None]
    rest, leaders = shares.swapaxes(2, 3).copy(), []
    for _ in range(LEADERS):
        leader = rest.argmax(axis=-1, keepdims=True)
        leaders.append((leader[..., 0], np.take_along_axis(rest, leader, axis=-1)))
        np.put_along_axis(rest, leader, 0, axis=-1)
    on_first_order = np.zeros_like(rest)
    for (one, its_share), (other, other_share) in combinations(leaders, 2):
        on_first_order += triples[size, one, other] * (its_share * other_share)
    return on_total, on_first_order.swapaxes(2, 3)


def _own_and_pairs(changes: Array) -> tuple[Array, Array]:
    n, shapes, factors = changes.shape
    columns = changes.reshape(n, shapes * factors)
    known, columns = np.isfinite(columns).astype(np.float64), np.nan_to_num(columns)
    counts = known.T @ known
    products = columns.T @ columns / np.maximum(counts, 1)
    own = np.where(counts.diagonal() > 0, np.abs(1 - products.diagonal()), 0)
    pairs = np.square(products).reshape(shapes, factors, shapes, factors).max(axis=(0, 2))
    np.fill_diagonal(pairs, 0)
    return own.reshape(shapes, factors).max(axis=0), pairs


def _triples(changes: Array) -> Array:
    """Of changes of one shape, each over as many iterations as its scarcest factor has."""
    factors = np.arange(changes.shape[-1])
    counts = np.maximum(np.isfinite(changes[:, 0]).sum(axis=0), 1)
    fewest = np.minimum.outer(counts, np.minimum.outer(counts, counts))
    by_shape = np.nan_to_num(changes).swapaxes(0, 1)
    sums = [[each.T @ (each * each[:, [j]]) for j in factors] for each in by_shape]
    triples = np.square(sums / fewest).max(axis=0)
    triples[factors, factors, factors] = 0
    return triples
