"""The intervals that papers give in closed form, for some estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.run_moments import Moments, Run
from xsobol.reduce.intervals import FEWEST_ITERATIONS, Interval


def _normal(estimate: Array, error: Array, count: Array, confidence: float) -> Interval:
    error = np.where(count >= FEWEST_ITERATIONS, error, np.nan)
    half_width = special.ndtri((1 + confidence) / 2) * error
    return error, estimate - half_width, estimate + half_width


def fisher(m: Moments, first: Array, total: Array, confidence: float) -> list[Interval]:
    """Baudin et al. (2016), eqs 7 and 8. They hold for a Gaussian output."""
    spread = np.where(m.count >= FEWEST_ITERATIONS, 1 / np.sqrt(m.count - 3), np.nan)
    step = special.ndtri((1 + confidence) / 2) * spread

    def about(gap: Array) -> Interval:
        # The interval of gap = 1 - r. With odds = exp(-2 artanh r), gap = 2 odds/(1 + odds).
        odds = gap / (2 - gap)
        low, high = (2 * o / (1 + o) for o in (odds * np.exp(-2 * step), odds * np.exp(2 * step)))
        return gap * (2 - gap) * spread, low, high

    error, low, high = about(1 - first)
    return [(error, 1 - high, 1 - low), about(total)]


LinearCombination = dict[int, Array]
"""A linear function of the variables, with a coefficient for each stencil and cell."""


def _centred(m: Moments, parts: Sequence[tuple[Array | float, Run]]) -> LinearCombination:
    """A weighted sum of runs, less its mean."""
    form: LinearCombination = {}
    for weight, run in parts:
        for i in np.flatnonzero(run).tolist():
            form[i + 1] = form.get(i + 1, 0) + np.asarray(weight) * run[i]
    mean = sum(weight * m.term((i,)) for i, weight in form.items()) / m.count
    return {0: -mean, **form}


def _expectation(m: Moments, *forms: LinearCombination) -> Array:
    total = np.zeros(())
    for choice in product(*(form.items() for form in forms)):
        term = m.term(tuple(i for i, _ in choice if i))
        for _, weight in choice:
            term = term * weight
        total = total + term
    return total / m.count


def touati(m: Moments, first: Array, total: Array, confidence: float) -> list[Interval]:
    """Touati (2016): for standardised u and v, Var(r) = Var[uv - (r/2)(u^2 + v^2)]/n."""

    def error(u: Run, v: Run) -> Array:
        # With p = u + v and q = u - v, the bracket is ((1 - r) p^2 - (1 + r) q^2)/4, of mean 0.
        scale_u, scale_v, gap = m.var(u) ** -0.5, m.var(v) ** -0.5, m.decorr(u, v)
        p = _centred(m, [(scale_u, u), (scale_v, v)])
        q = _centred(m, [(scale_u, u), (-scale_v, v)])
        variance = (
            gap**2 * _expectation(m, p, p, p, p)
            - 2 * gap * (2 - gap) * _expectation(m, p, p, q, q)
            + (2 - gap) ** 2 * _expectation(m, q, q, q, q)
        )
        return np.sqrt(np.maximum(variance, 0) / (16 * m.count))

    a, b, c = m.runs("A", "B", "AB")
    return [
        _normal(first, error(b, c), m.count, confidence),
        _normal(total, error(a, c), m.count, confidence),
    ]


def probable(m: Moments, first: Array | None, total: Array, confidence: float) -> list[Interval]:
    """Homma and Saltelli (1996), eqs 34-37, on centred outputs as they assume."""

    def error(base: Run, hybrid: Run, share: Array) -> Array:
        u, v = (_centred(m, [(m.var(base) ** -0.5, run)]) for run in (base, hybrid))
        of_product = np.sqrt(_expectation(m, u, v, u, v) - _expectation(m, u, v) ** 2)
        of_square = np.sqrt(_expectation(m, u, u, u, u) - 1)
        return (of_product + abs(share) * of_square) / np.sqrt(m.count)

    a, c = m.runs("A", "AB")
    of_total = _normal(total, error(a, c, 1 - total), m.count, confidence)
    if first is None:
        return [of_total]
    return [_normal(first, error(m.by_name["B"], c, first), m.count, confidence), of_total]


@dataclass(frozen=True)
class IntervalFormula:
    """An interval that a paper gives in closed form, for some estimators."""

    apply: Callable[[Moments, Any, Array, float], list[Interval]]
    """Gives the first-order index's interval, if there is such an index, and the total's."""
    estimators: tuple[str, ...]
    degree: int
    """The highest moments that it reads."""


FORMULAS = {
    "fisher": IntervalFormula(fisher, ("martinez",), 2),
    "touati": IntervalFormula(touati, ("martinez",), 4),
    "probable": IntervalFormula(probable, ("homma", "homma-uncorrected"), 4),
}
