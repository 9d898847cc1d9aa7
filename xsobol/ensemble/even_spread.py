"""Members that are spread more evenly than by chance, as Sobol' points are.

Among random members, the other inputs blur an input's bins by a known amount, which `delta` and
`correlation_ratio` take off. Among Sobol' points they mostly cancel, but now and then they line up
with the bins. So there each cell gets a short polynomial, which shows what the other inputs do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from xsobol.array_types import Array
from xsobol.ensemble.dependence import functions_of

_DEGREE = 6
_DEGREE_IN_PAIRS = {2: 22, 1: 60}
"""With the most inputs for which it is afforded."""
_MOST_TERM_VALUES = 2**23
_MOST_STEPS = 40
_MOST_MISSING = 0.25
"""A cell that lacks more of the members has about a random sample of them."""
_MOST_COLUMNS_TESTED = 12
_FALSE_ALARMS = 1e-3
_BALANCED = 0.25
"""In standard errors of a correlation between random columns."""


def is_even(table: pd.DataFrame) -> bool:
    """Whether far more correlations between the columns are near 0 than chance would leave."""
    tested = table.loc[:, table.nunique() > 1].iloc[:, :_MOST_COLUMNS_TESTED]
    functions = [functions_of(values, degree=3) for _, values in tested.items()]
    crossed = [first.T @ second for first, second in combinations(functions, 2)]
    if not crossed:
        return False
    scores = abs(np.concatenate(crossed, axis=None)) * np.sqrt(len(table))
    by_chance = 2 * stats.norm.cdf(_BALANCED) - 1
    balanced = (scores < _BALANCED).sum()
    is_unlikely = stats.binom.sf(balanced - 1, len(scores), by_chance) < _FALSE_ALARMS
    return bool(is_unlikely and balanced > 1.5 * by_chance * len(scores))


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """Polynomials in the ranks of single inputs, and their products for pairs of inputs."""

    values: Array
    """As (member, term), each with mean 0 and length 1."""
    involves: Array
    """As (input, term)."""
    is_tied: Array
    """As (input, input): whether they are two inputs that depend on each other."""

    @classmethod
    def of(cls, table: pd.DataFrame, dependent: Sequence[tuple[object, object]]) -> "Terms":
        members, inputs = table.shape
        functions = [functions_of(values, _DEGREE)[:, :_DEGREE] for _, values in table.items()]
        blocks = {(i, i): each for i, each in enumerate(functions)}
        degree = max((d for d, most in _DEGREE_IN_PAIRS.items() if inputs <= most), default=0)
        while members * (degree * inputs) ** 2 / 2 > _MOST_TERM_VALUES:
            degree -= 1
        for i, j in combinations(range(inputs), 2) if degree else ():
            products = functions[i][:, :degree, None] * functions[j][:, None, :degree]
            blocks[i, j] = products.reshape(members, -1)
        values = np.hstack(list(blocks.values()))
        values -= values.mean(axis=0)
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-9)
        owners = np.repeat(list(blocks), [each.shape[1] for each in blocks.values()], axis=0)
        is_tied = np.zeros((inputs, inputs), bool)
        for pair in dependent:
            i, j = table.columns.get_indexer(pair)
            is_tied[i, j] = is_tied[j, i] = True
        involves = (owners == np.arange(inputs)[:, None, None]).any(axis=2)
        return cls(values=values, involves=involves, is_tied=is_tied)

    @cached_property
    def _overlaps(self) -> Array:
        return (self.values.T @ self.values).astype(np.float32)

    def fitted_to(self, deviations: Array, valid: Array) -> "TermFit":
        """`deviations` is (member, cell), about each cell's mean, and 0 where not `valid`."""
        coefficients = self._pursued(deviations)
        if not valid.all():
            completed = np.where(valid, deviations, self.values @ coefficients)
            coefficients = self._pursued(completed) * (valid.mean(axis=0) >= 1 - _MOST_MISSING)
        return TermFit(terms=self, coefficients=coefficients)

    def _pursued(self, deviations: Array) -> Array:
        """Matching pursuit (Mallat and Zhang 1993), until no term stands out from the noise."""
        members, terms = self.values.shape
        left = np.nan_to_num(deviations.T @ self.values).astype(np.float32)
        squares = np.nan_to_num((deviations**2).sum(axis=0))
        coefficients, cells = np.zeros(left.shape), np.arange(len(left))
        for _ in range(min(_MOST_STEPS, members // 4)):
            best = abs(left).argmax(axis=1)
            step = left[np.arange(len(left)), best]
            if not (goes_on := step**2 > 2 * np.log(terms) * abs(squares) / members).all():
                left, squares, cells, best, step = (
                    each[goes_on] for each in (left, squares, cells, best, step)
                )
            coefficients[cells, best] += step
            left -= step[:, None] * self._overlaps[best]
            squares -= step**2
        return coefficients.T


@dataclass(frozen=True, eq=False, kw_only=True)
class TermFit:
    """The coefficients of some cells, as (term, cell). Its parts are (member, cell)."""

    terms: Terms
    coefficients: Array

    @cached_property
    def whole(self) -> Array:
        return self.terms.values @ self.coefficients

    def seen_from(self, position: int) -> Array:
        """All but the terms whose mean is 0 whatever the value of this input."""
        involves = self.terms.involves
        alone = involves[position] & (involves.sum(axis=0) == 1)
        return self._part(alone | involves[self.terms.is_tied[position]].any(axis=0))

    def without(self, position: int) -> Array:
        """The terms that are independent of this input."""
        involves = self.terms.involves
        tied = involves[self.terms.is_tied[position]].any(axis=0)
        return self.whole - self._part(involves[position] | tied)

    def _part(self, chosen: Array) -> Array:
        return self.terms.values[:, chosen] @ self.coefficients[chosen]
