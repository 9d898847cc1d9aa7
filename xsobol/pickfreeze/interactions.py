"""Terms of second and higher order, from closed indices by inclusion and exclusion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.estimators import Estimator
from xsobol.pickfreeze.moments.run_moments import Moments
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils, Sums, Term

Subset = tuple[int, ...]


def subsets(factors: int, order: int) -> list[Subset]:
    """Every set of up to `order` factors, the smallest first."""
    return [u for size in range(1, order + 1) for u in combinations(range(factors), size)]


def _complete_iterations(block: Array, _: object) -> Array:
    finite = np.isfinite(block).all(axis=1, keepdims=True)
    return block if finite.all() else np.where(finite, block, np.nan)


def on_complete_iterations(stencils: Stencils) -> Stencils:
    """Make all stencils count the same iterations, so that their errors cancel in differences."""
    return replace(stencils, transform=_complete_iterations)


def all_pairs(a: int, b: int, ab: Array, ba: Array) -> Stencils:
    """One stencil of all the symmetric scheme's runs."""
    runs = np.array([[a, b, *ab, *ba]])
    names = ("A", "B", *(f"hybrid {i}" for i in range(2 * len(ab))))
    return Stencils(names, runs, (SHIFT, SHIFT, *[0] * len(ab), *[1] * len(ba)), shared=2)


@dataclass(frozen=True)
class Interactions:
    """The terms up to some order, as (replicate, subset, cell)."""

    terms: Array | None
    pair_totals: Array
    count: Array


def from_subset_runs(m: Moments, estimator: Estimator, factors: int, order: int) -> Interactions:
    """From one stencil for each subset, as in the full scheme."""
    closed, total = estimator.formula(m)
    terms = None if closed is None else _exclude_lower(m.masked(closed), subsets(factors, order))
    pair_totals = m.masked(total)[:, factors : len(subsets(factors, 2))]
    return Interactions(terms, pair_totals, m.count[:, :1])


def from_all_pairs(
    sums: Sums, estimator: Estimator, pair_order: Sequence[int], order: int, resolution: float
) -> Interactions:
    """From the symmetric scheme, by Glen and Isaacs (2012), sections 2.5 and 5.6.

    AB:j and BA:j share no input, and AB:k differs from AB:j in j and k alone. So these runs
    stand to the pair as A, B and AB:j stand to j, and any estimator applies to them.
    `pair_order` says which factor of each pair plays j, since most estimators are not symmetric.
    """
    factors = len(pair_order)
    packed = np.stack([sums.term(i)[:, 0] for i in range(len(sums.shared) + len(sums.own))], 1)
    a, b, c_j, d_j, c_k, d_k = np.eye(6, dtype=int)

    def moments(j: Array, k: Array, runs: dict[str, Array]) -> Moments:
        variables: list[Any] = [[0], [1], [2], 3 + j, 3 + factors + j, 3 + k, 3 + factors + k]

        def term(chosen: Term) -> Array:
            first, second = (variables[i] for i in (0, 0, *chosen)[-2:])
            low, high = np.minimum(first, second), np.maximum(first, second)
            return packed[:, high * (high + 1) // 2 + low]

        return Moments(term, runs, sums.shift, np.arange(6) < 2, resolution)

    each = np.arange(factors)
    singles = moments(each, each, {"A": a, "B": b, "AB": a + c_j, "BA": b + d_j})
    oriented = [
        sorted(pair, key=pair_order.__getitem__) for pair in combinations(range(factors), 2)
    ]
    j, k = np.array(oriented, dtype=int).reshape(-1, 2).T
    pair_runs = {"A": a + c_j, "B": b + d_j, "AB": a + c_k, "BA": b + d_k}
    pairs = moments(j, k, {**pair_runs, "original A": a, "original B": b})

    first, total = estimator.formula(singles)
    pair_closed, pair_total = (estimator.pair_formula or estimator.formula)(pairs)
    pair_totals = singles.masked(pair_total)
    if first is None or pair_closed is None:
        return Interactions(None, pair_totals, singles.count)

    closed = [first, pair_closed]
    small = {u: i for i, u in enumerate(subsets(factors, 2))}
    totals = np.concatenate([total, pair_total], axis=1)
    for subset in subsets(factors, order)[len(small) :]:
        # With at most five factors, a larger subset is the complement of a small one.
        rest = tuple(i for i in range(factors) if i not in subset)
        closed.append(1 - totals[:, [small[rest]]] if rest else np.ones_like(first[:, :1]))
    terms = _exclude_lower(np.concatenate(closed, axis=1), subsets(factors, order))
    return Interactions(singles.masked(terms), pair_totals, singles.count)


def bounds_on(terms: Sequence[Subset], interacting: Array, second: Array) -> Array:
    """The most that each term can be, as (replicate, term, cell).

    `interacting` is each factor's total less its first-order index, and `second` the pairs'
    indices. A term fits within what its own pairs leave of that, for each of its factors.
    """
    place = {pair: i for i, pair in enumerate(combinations(range(interacting.shape[1]), 2))}

    def room(term: Subset, factor: int) -> Array:
        own_pairs = [place[pair] for pair in combinations(term, 2) if factor in pair]
        return interacting[:, factor] - second[:, own_pairs].sum(axis=1)

    return np.stack([np.min([room(term, j) for j in term], axis=0) for term in terms], axis=1)


def _exclude_lower(closed: Array, members: list[Subset]) -> Array:
    """Homma and Saltelli (1996), eq 31, by differencing along one factor at a time."""
    position = {subset: i for i, subset in enumerate(members)}
    by_factor: dict[int, list[tuple[int, int]]] = {}
    for subset, i in position.items():
        for factor in subset if len(subset) > 1 else ():
            without = position[tuple(other for other in subset if other != factor)]
            by_factor.setdefault(factor, []).append((i, without))
    terms = closed.copy()
    for _, steps in sorted(by_factor.items()):
        with_factor, without_factor = np.array(steps).T
        terms[:, with_factor] -= terms[:, without_factor]
    return terms
