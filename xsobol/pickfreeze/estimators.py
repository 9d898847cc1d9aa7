"""Every estimator of Sobol' indices, as a function of the moments between runs.

Throughout, a = f(A), b = f(B), c = f(AB:j) and d = f(BA:j). To add an estimator, write its
function here, decorate it with the schemes whose runs it reads, and add it to `EstimatorName`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.run_moments import Moments, Run

Estimate = tuple[Array | None, Array]
"""The first-order index, if the estimator has one, and the total."""
Formula = Callable[[Moments], Estimate]
EstimatorName = Literal[
    "saltelli",
    "control-variate",
    "emulator",
    "janon",
    "azzini",
    "homma",
    "homma-uncorrected",
    "sobol",
    "mauntz",
    "jansen",
    "martinez",
    "saltenis",
    "owen",
    "lamboni",
    "A1",
    "A2",
    "A3",
    "B1",
    "B2",
    "B3",
    "C1",
    "C2",
    "C3",
    "D1",
    "D2",
    "D3",
]
"""The formulas here, and the two estimators that fit a model to the inputs."""


@dataclass(frozen=True)
class Estimator:
    """A formula for the indices, and what it needs."""

    name: str
    formula: Formula
    schemes: tuple[str, ...]
    """Of these, it reads the first whose runs the outputs have, and have mostly done."""
    totals_only: bool = False
    positive_total: bool = False
    """Whether the total's error scales with its size, so that its interval suits a log scale."""
    pair_formula: Formula | None = None
    """Replaces `formula` for pairs of factors under the symmetric scheme."""
    fits_surrogate: bool = False


ESTIMATORS: dict[str, Estimator] = {}


def estimator(
    name: str,
    *schemes: str,
    totals_only: bool = False,
    positive_total: bool = False,
    pair_formula: Formula | None = None,
) -> Callable[[Formula], Formula]:
    def register(formula: Formula) -> Formula:
        ESTIMATORS[name] = Estimator(
            name, formula, schemes, totals_only, positive_total, pair_formula
        )
        return formula

    return register


def _saltelli_pairs(m: Moments) -> Estimate:
    """Saltelli (2002) as SALib has it: (<d_j c_k> - <ab>)/V, on centred outputs."""
    a, b, c_j, d_j, c_k = m.runs("original A", "original B", "A", "B", "AB")

    def centred_product(u: Run, v: Run) -> Array:
        return m.cov(u, v) + m.mean(2 * u - a - b) * m.mean(2 * v - a - b) / 4

    variance = m.pooled_var(a, b)
    closed = centred_product(d_j, c_k) - centred_product(a, b)
    return closed / variance, m.square(c_j - c_k) / (2 * variance)


@estimator("saltelli", "saltelli", positive_total=True, pair_formula=_saltelli_pairs)
def saltelli(m: Moments) -> Estimate:
    """Saltelli et al. (2010), Table 2 (b) and (f), with the mean and variance of a and b."""
    a, b, c = m.runs("A", "B", "AB")
    variance = m.pooled_var(a, b)
    partial_variance = m.cov(b, c - a) + m.mean(b - a) / 2 * m.mean(c - a)
    return partial_variance / variance, m.square(c - a) / (2 * variance)


@estimator("janon", "saltelli", positive_total=True)
def janon(m: Moments) -> Estimate:
    """Janon et al. (2014): a correlation with the mean and variance pooled over the pair."""
    a, b, c = m.runs("A", "B", "AB")
    first = 1 - m.square(b - c) / (2 * m.pooled_var(b, c))
    return first, m.square(a - c) / (2 * m.pooled_var(a, c))


@estimator("azzini", "symmetric", positive_total=True)
def azzini(m: Moments) -> Estimate:
    """Azzini, Mara and Rosati (2021): differences only, so no mean is ever estimated."""
    a, b, c, d = m.runs("A", "B", "AB", "BA")
    spread = m.square(a - b) + m.square(c - d)
    return 2 * m.product(d - b, a - c) / spread, (m.square(a - c) + m.square(b - d)) / spread


# Homma and Saltelli (1996). Their "sample" is b for the partial variances and a for the totals.


def _less_squared_mean(m: Moments, base: Run, hybrid: Run) -> Array:
    """<base hybrid> - <base>^2."""
    return m.cov(base, hybrid) + m.mean(base) * m.mean(hybrid - base)


def _raw_total(m: Moments, a: Run, c: Run) -> Array:
    """1 - (<ac> - <a>^2)/var(a)."""
    return m.product(a, a - c) / m.var(a)


def _total_alone(m: Moments) -> Estimate:
    """Eq 47 needs no run B, so radial runs serve it."""
    return None, _raw_total(m, *m.runs("A", "AB"))


@estimator("homma", "saltelli", "radial")
def homma(m: Moments) -> Estimate:
    """Eqs 23 and 47, with the correction of eq 40."""
    if "B" not in m.by_name:
        return _total_alone(m)
    a, b, c = m.runs("A", "B", "AB")
    return m.product(b, c - a) / m.var(b), _raw_total(m, a, c)


@estimator("homma-uncorrected", "saltelli", "radial")
def homma_uncorrected(m: Moments) -> Estimate:
    """Eqs 23 and 47."""
    return _a1(m, *m.runs("A", "B", "AB")) if "B" in m.by_name else _total_alone(m)


# Baudin et al. (2016). V is the unbiased variance of a (eq 3).


@estimator("sobol", "saltelli")
def sobol(m: Moments) -> Estimate:
    """Eqs 2 and 3."""
    a, b, c = m.runs("A", "B", "AB")
    n, variance = m.count, m.var(a)
    first = (m.product(b, c - a) + m.product(a, b) / n) / variance
    return first, 1 - (_less_squared_mean(m, a, c) + m.mean(a) ** 2 / n) / variance


@estimator("mauntz", "saltelli")
def mauntz(m: Moments) -> Estimate:
    """Eq 4."""
    a, b, c = m.runs("A", "B", "AB")
    return m.product(b, c - a) / m.var(a), _raw_total(m, a, c)


@estimator("jansen", "saltelli", positive_total=True)
def jansen(m: Moments) -> Estimate:
    """Eq 5."""
    a, b, c = m.runs("A", "B", "AB")
    scale = (m.count - 1) / (2 * m.count - 1) / m.var(a)
    return 1 - m.square(b - c) * scale, m.square(a - c) * scale


@estimator("martinez", "saltelli", positive_total=True)
def martinez(m: Moments) -> Estimate:
    """Eq 6."""
    a, b, c = m.runs("A", "B", "AB")
    return m.corr(b, c), m.decorr(a, c)


# Lo Piano et al. (2021).


def _stars(m: Moments) -> list[list[Run]]:
    """Each base run, followed by its hybrids: runs that differ in factor j alone."""
    return [
        [run for name, run in m.by_name.items() if len(name) <= 2 and name[0] == base]
        for base in m.by_name
        if len(base) == 1
    ]


@estimator("saltenis", "multi", "symmetric", "radial", totals_only=True, positive_total=True)
def saltenis(m: Moments) -> Estimate:
    """Eq 6, over every pair of runs that lie one step apart."""
    squares = [m.square(u - v) for star in _stars(m) for u, v in combinations(star, 2)]
    return None, sum(squares) / (2 * len(squares) * m.var(*m.runs("A")))


@estimator("owen", "owen", totals_only=True)
def owen(m: Moments) -> Estimate:
    """Eq 9."""
    a, b, ba, cb = m.runs("A", "B", "BA", "CB")
    return None, 1 - m.product(b - cb, ba - a) / m.var(a)


@estimator("lamboni", "multi", "symmetric", totals_only=True, positive_total=True)
def lamboni(m: Moments) -> Estimate:
    """Eq 10, with the variance pooled over the base matrices."""
    size = len(m.bases)
    squares = [m.square(np.sum([base - u for u in hybrids], 0)) for base, *hybrids in _stars(m)]
    return None, sum(squares) / (size**2 * (size - 1) * m.pooled_var(*m.bases))


# Glen and Isaacs (2012), Table 1. Their f_0, f'_0, f_j and f'_j are a, b, c and d.


def _a1(m: Moments, a: Run, b: Run, c: Run) -> tuple[Array, Array]:
    return _less_squared_mean(m, b, c) / m.var(b), _raw_total(m, a, c)


def _a2(m: Moments, a: Run, b: Run, c: Run) -> tuple[Array, Array]:
    first = m.product(b, c - a) / m.product(b, b - a)
    return first, 1 - 2 * _less_squared_mean(m, a, c) / (m.var(a) + m.var(c))


def _a3(m: Moments, a: Run, b: Run, c: Run) -> tuple[Array, Array]:
    # <b^2> + <c^2> - 2<ab>, regrouped into differences.
    twice_variance = m.square(b - a) + m.product(c + a, c - a)
    return 2 * m.product(b, c - a) / twice_variance, m.square(a - c) / (m.var(a) + m.var(c))


def _single(formula: Callable[[Moments, Run, Run, Run], tuple[Array, Array]]) -> Formula:
    return lambda m: formula(m, *m.runs("A", "B", "AB"))


def _double(formula: Callable[[Moments, Run, Run, Run], tuple[Array, Array]]) -> Formula:
    """The mean of a formula and its mirror image, in which A and B change places."""

    def averaged(m: Moments) -> Estimate:
        a, b, c, d = m.runs("A", "B", "AB", "BA")
        (first, total), (mirror_first, mirror_total) = formula(m, a, b, c), formula(m, b, a, d)
        return (first + mirror_first) / 2, (total + mirror_total) / 2

    return averaged


def _c3(m: Moments) -> Estimate:
    """Lilburne and Tarantola (2009). The squared mean is <ab> or <cd>."""
    a, b, c, d = m.runs("A", "B", "AB", "BA")
    firsts, totals = [], []
    # Each row: a run, the run independent of it, and the runs that share j or all but j with it.
    rows = [(a, b, d, c), (b, a, c, d), (c, d, b, a), (d, c, a, b)]
    for run, independent, same_j, same_rest in rows:
        variance = m.resolved(m.product(run, run - independent), run)
        partial = m.product(run, same_j - independent) + m.product(independent, same_rest - run)
        firsts.append(partial / variance)
        totals.append(m.product(run, run - same_rest) / variance)
    return np.sum(firsts, axis=0) / 8, np.sum(totals, axis=0) / 4


def spurious_correlation(m: Moments) -> Array:
    """p_j of eq 30, or p_0 of eq 29 where there are no runs BA."""
    a, b = m.runs("A", "B")
    if not {"AB", "BA"} <= m.by_name.keys():
        return m.corr(a, b)
    return (m.corr(a, b) + m.corr(*m.runs("AB", "BA"))) / 2


def _correlations(m: Moments, double: bool) -> tuple[Array, Array, Array]:
    """c_j, 1 - c_-j and p of eqs 25-30."""
    a, b, c = m.runs("A", "B", "AB")
    if not double:
        return m.corr(b, c), m.decorr(a, c), m.corr(a, b)
    d = m.by_name["BA"]
    shared, unshared = m.corr(b, c) + m.corr(a, d), m.decorr(a, c) + m.decorr(b, d)
    return shared / 2, unshared / 2, spurious_correlation(m)


def _step(c: Array) -> Array:
    return np.heaviside(c - 0.5, 0.5)


def _ramp(c: Array) -> Array:
    """Eq 34. Table 1 prints its argument as c - 1/2, but only c gives the errors of Table 2."""
    return np.clip(1.5 * c - 0.25, 0, 1)


def _switched(switch: Callable[[Array], Array], double: bool) -> Formula:
    def corrected(m: Moments) -> Estimate:
        c, t, p = _correlations(m, double)
        return c - p * switch(1 - t), t + p * switch(c)

    return corrected


def _b3(m: Moments) -> Estimate:
    c, t, p = _correlations(m, double=False)
    return (c - p + p * t) / (1 - p**2), (t + p * (c - p)) / (1 - p**2)


def _d3(m: Moments) -> Estimate:
    c, t, p = _correlations(m, double=True)
    adjusted = (c - p + p * t) / (1 - p**2)
    adjusted_rest = (1 - t - p * c) / (1 - p**2)
    correction = p / (1 - adjusted * adjusted_rest)
    return c - correction * adjusted_rest, t + correction * adjusted


estimator("A1", "saltelli")(_single(_a1))
estimator("A2", "saltelli")(_single(_a2))
estimator("A3", "saltelli", positive_total=True)(_single(_a3))
estimator("B1", "saltelli", positive_total=True)(_switched(_step, double=False))
estimator("B2", "saltelli", positive_total=True)(_switched(_ramp, double=False))
estimator("B3", "saltelli", positive_total=True)(_b3)
estimator("C1", "symmetric")(_double(_a1))
estimator("C2", "symmetric", positive_total=True)(_double(_a3))
estimator("C3", "symmetric")(_c3)
estimator("D1", "symmetric", positive_total=True)(_switched(_step, double=True))
estimator("D2", "symmetric", positive_total=True)(_switched(_ramp, double=True))
estimator("D3", "symmetric", positive_total=True)(_d3)
