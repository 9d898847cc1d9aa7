"""An orthonormal basis on the unit cube, sized to what the runs can support."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, combinations_with_replacement, permutations
from math import comb

import numpy as np
from numpy.polynomial import legendre

from xsobol.array_types import Array

_DEGREE = 10
FUNCTIONS = _DEGREE + 2
"""Of one input: the constant, Legendre polynomials, and after the quadratic a linear spline."""
_COSTS = {1: 1.0, 2: 1.35, 3: 1.8, 4: 2.2, 5: 2.6, 6: 3.0, 7: 3.3}
"""How unlikely each function is to matter in an interaction. A term costs the sum of its own."""
_MOST_INTERACTING = 6
_TERMS_PER_DIFFERENCE = 0.35
_MOST_PER_FACTOR = 160
_MOST_TERMS = 2000


def _raw(unit: Array) -> Array:
    centred = 2 * unit - 1
    return np.insert(legendre.legvander(centred, _DEGREE), 3, np.abs(centred), axis=-1)


@cache
def _orthonormaliser() -> Array:
    # Gauss's rule on each side of the spline's knot is exact for these functions' products.
    nodes, weights = legendre.leggauss(_DEGREE + 1)
    unit, weights = np.concatenate([nodes + 1, nodes + 3]) / 4, np.tile(weights, 2) / 4
    triangle = np.linalg.qr(_raw(unit) * np.sqrt(weights)[:, None], mode="r")
    return np.linalg.inv(triangle) * np.sign(np.diag(triangle))


def tabulate(unit: Array) -> Array:
    """Every function of every input, from (point, input) to (input * function, point)."""
    return (_raw(unit.T) @ _orthonormaliser()).swapaxes(1, 2).reshape(-1, len(unit))


def evaluate(table: Array, terms: Array) -> Array:
    """The terms, as (term, point). Each is a row of positions in the table, to be multiplied."""
    values = table[terms[:, 0]]
    for column in terms.T[1:]:
        rows = np.flatnonzero(column)
        values[rows] *= table[column[rows]]
    return values


def factors_in(terms: Array, factor_of: Array, factors: int) -> Array:
    """Which factors each term involves, as (factor, term)."""
    owners = np.where(terms > 0, factor_of[terms // FUNCTIONS], -1)
    return np.stack([(owners == factor).any(axis=1) for factor in range(factors)])


def choose_terms(factor_of: Array, factors: int, differences: int) -> Array:
    """Main effects first, then ever costlier interactions, while each factor can afford them.

    `factor_of` gives each input's factor, and `differences` the data that each factor has.
    """
    limit = min(_TERMS_PER_DIFFERENCE * differences, _MOST_PER_FACTOR)
    inputs, chosen = len(factor_of), _padded([])
    if not inputs:
        return chosen
    # A fit of degree m on scattered points swings wildly at the ends unless there are about m^2.
    for function in range(1, min(FUNCTIONS, 1 + int(0.7 * differences**0.5))):
        # Inputs in a large group get fewer functions than those that stand alone.
        room = limit if function == 1 else limit / 2
        affordable = np.flatnonzero(function * np.bincount(factor_of)[factor_of] <= room)
        chosen = np.vstack(
            [chosen, _padded([[i * FUNCTIONS + function] for i in affordable.tolist()])]
        )
    for functions in _interaction_kinds():
        orders = sorted(set(permutations(functions)))
        if len(chosen) + comb(inputs, len(functions)) * len(orders) > _MOST_TERMS:
            break
        members = combinations(range(inputs), len(functions))
        kind = [[i * FUNCTIONS + f for i, f in zip(u, order)] for u in members for order in orders]
        extended = np.vstack([chosen, _padded(kind)])
        if factors_in(extended, factor_of, factors).sum(axis=1).max() > limit:
            break
        chosen = extended
    return chosen


def _interaction_kinds() -> Iterator[tuple[int, ...]]:
    sizes = range(2, _MOST_INTERACTING + 1)
    kinds = [kind for size in sizes for kind in combinations_with_replacement(_COSTS, size)]
    yield from sorted(kinds, key=lambda kind: sum(_COSTS[function] for function in kind))


def _padded(terms: list[list[int]]) -> Array:
    """Position 0 is a constant function, and so fills the rows of short terms."""
    rows = [term + [0] * (_MOST_INTERACTING - len(term)) for term in terms]
    return np.array(rows, int).reshape(-1, _MOST_INTERACTING)
