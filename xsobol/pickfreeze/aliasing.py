"""How far a design's columns repeat each other, which no resampling of its rows can show.

Over the first n Sobol' points, two columns may correlate at 0.75 or more, and so may one column and
the product of two others. Every batch of the jackknife then shares the error that follows. It is
judged here on two shapes of effect, a slope and a bowl, by how each changes from A to B.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsobol.array_types import Array
from xsobol.reduce.elementwise import Values, elementwise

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


class AliasedShares(NamedTuple):
    """The shares of the variance that a factor's changes alias with, by squared correlation."""

    interacting: Values
    """The share of a cell's summed totals that is counted more than once."""
    of_variance: Values
    """The root of the weight of all pairs, which biases a cell's variance."""
    own: Values
    """As in `Aliasing`."""
    pairs: Values
    """Of the other factors."""
    on_total: Values
    """Of each factor whose change aliases with this one's squared change."""
    on_first_order: Values
    """Of each two leading factors whose product aliases with this one's change."""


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

    def shares(self, total: Array) -> AliasedShares:
        """What each factor is aliased with, given totals of (size, estimator, factor, cell)."""
        shares, interacting = _shares(total)
        pairs = self.pairs @ shares
        of_variance = np.sqrt(np.einsum("...jc,...jc->...c", shares, pairs))[:, :, None]
        on_total = on_first_order = np.zeros(shares.shape)
        if self.triples is not None and interacting.any():
            on_total = np.einsum("sjjk->sjk", self.triples)[:, None] @ shares
            on_first_order = _from_leaders(self.triples, shares)
        return AliasedShares(interacting, of_variance, self.own, pairs, on_total, on_first_order)


def without_aliasing(total: Array) -> AliasedShares:
    """For columns of which none is known to alias."""
    shares, interacting = _shares(total)
    none = np.zeros(shares.shape)
    return AliasedShares(interacting, none[:, :, :1], none[..., :1], none, none, none)


@elementwise
def biases(total: Values, aliased: AliasedShares) -> tuple[Values, Values]:
    """The share by which both indices may be off, and the square of a further first-order bias.

    A correlation r between a factor's own columns multiplies its indices by 1 - r. One between
    the changes of j and k adds about 2 r sqrt(T_j T_k) to the first-order index of j, or that
    share to the output's variance.
    """
    from_triples = TRIPLE_ON_TOTAL * np.sqrt(aliased.interacting * aliased.on_total)
    relative = np.fmax(OWN * aliased.own, PAIR_ON_VARIANCE * aliased.of_variance)
    relative = np.fmin(np.fmax(relative, from_triples), MOST_RELATIVE_BIAS)
    besides = np.fmax(
        PAIR_ON_FIRST_ORDER**2 * aliased.pairs,
        TRIPLE_ON_FIRST_ORDER**2 * aliased.interacting * aliased.on_first_order,
    )
    return relative, np.fmax(total, 0.0) * besides


@elementwise
def allowance_for_interactions(interacting: Values, variance_error: Values) -> Values:
    """A factor from 1 to 2 on a total's error, since products of four or more columns alias too.

    Those are too many to look at. They matter as far as the model interacts, and more if it is
    skewed.
    """
    return 1 + interacting * np.fmin(interacting + SKEW_PER_VARIANCE_ERROR * variance_error, 1.0)


def _shares(total: Array) -> tuple[Array, Array]:
    """Each factor's share of the variance, and the share of the totals that is counted again."""
    shares = np.fmax(total, 0)
    interacting = 1 - 1 / np.maximum(shares.sum(axis=2, keepdims=True), 1)
    shares *= 1 - interacting
    return shares, interacting


def _from_leaders(triples: Array, shares: Array) -> Array:
    """For each factor, the weight of the leading factors' interactions that alias with it."""
    sizes, _, factors, _ = shares.shape
    rest = shares.swapaxes(2, 3).copy()
    flat, starts = rest.reshape(-1), np.arange(0, rest.size, factors).reshape(rest.shape[:3])
    leaders, leading = (
        np.empty((LEADERS, *starts.shape), np.intp),
        np.empty((LEADERS, *starts.shape)),
    )
    for rank in range(LEADERS):
        places = starts + rest.argmax(axis=-1, out=leaders[rank])
        leading[rank], flat[places] = flat[places], 0
    one, other = np.triu_indices(LEADERS, 1)
    size = np.arange(sizes)[:, None, None]
    rows = (size * factors + leaders[one]) * factors + leaders[other]
    aliased = triples.reshape(-1, factors).take(rows, axis=0)
    return np.einsum("psecj,psec->secj", aliased, leading[one] * leading[other]).swapaxes(2, 3)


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
