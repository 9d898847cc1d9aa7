"""Means and covariances of any linear combination of runs, read off their sums."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import product

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils, Sums, Term

Run = Array
"""A run, or a sum or difference of runs, as its whole-number coefficient on each variable.

So `c - a` is formed exactly, before any rounding.
"""

LEAST_SHARE_RESOLVED = 1e-11
SMALLEST_VARIANCE = np.finfo(np.float64).tiny / np.finfo(np.float64).eps
FEWEST_FOR_A_CORRELATION = 3
"""Any two points correlate at 1 or -1, whatever the model."""


class Moments:
    """What an estimator sees. Every result is an array over (replicate, stencil, cell).

    Variances divide by the number of iterations, not by one less.
    """

    def __init__(
        self,
        term: Callable[[Term], Array],
        runs: Mapping[str, Run],
        shift: Array,
        shifted: Array,
        resolution: float,
    ) -> None:
        self.term, self.by_name, self.resolution = term, runs, resolution
        self.shift, self.shifted = shift, shifted
        self.count = term(())
        self._scale = 1 / self.count
        self._pooled: dict[bytes, Array] = {}
        self._means: dict[int, Array] = {}
        self._covariances: dict[tuple[int, int], Array] = {}

    @classmethod
    def of(cls, sums: Sums, stencils: Stencils, resolution: float) -> "Moments":
        def term(variables: Term) -> Array:
            constants = (0,) * (stencils.degree - len(variables))
            return sums.term(stencils.terms[tuple(sorted(constants + variables))])

        units = np.eye(len(stencils.names), dtype=int)
        runs: dict[str, Run] = {}
        for unit, name, parent in zip(units, stencils.names, stencils.parents):
            runs.setdefault(name, unit if parent == SHIFT else unit + units[parent])
        return cls(term, runs, sums.shift, np.array(stencils.parents) == SHIFT, resolution)

    def runs(self, *names: str) -> list[Run]:
        return [self.by_name[name] for name in names]

    @property
    def bases(self) -> list[Run]:
        return [run for name, run in self.by_name.items() if len(name) == 1]

    def mean(self, u: Run) -> Array:
        about_shift = self._mean_about_shift(u)
        shifts = u[self.shifted].sum()
        return about_shift + shifts * self.shift if shifts else about_shift

    def cov(self, u: Run, v: Run) -> Array:
        return self._bilinear(u, v, self._covariance)

    def var(self, u: Run) -> Array:
        return self.cov(u, u)

    def product(self, u: Run, v: Run) -> Array:
        """The mean of u times v."""
        if u[self.shifted].any() or v[self.shifted].any():
            return self.cov(u, v) + self.mean(u) * self.mean(v)
        return self._bilinear(u, v, self._raw_product)

    def square(self, u: Run) -> Array:
        """The mean of u squared."""
        return self.product(u, u)

    def resolved(self, spread: Array, *runs: Run) -> Array:
        """A spread of these runs to divide by, or NaN where it has no digits left.

        A hybrid is its base plus a difference, and after one wild base value those two cancel.
        """
        variables = np.flatnonzero(np.any(runs, axis=0))
        if self.shifted[variables].all():
            return spread
        parts = sum(self._covariance(int(i), int(i)) for i in variables)
        return np.where(abs(spread) > LEAST_SHARE_RESOLVED * parts, spread, np.nan)

    def sd(self, u: Run) -> Array:
        """The scale of u in a correlation, or NaN where there can be none."""
        sd = np.sqrt(self.resolved(self.var(u), u))
        too_few = self.count < FEWEST_FOR_A_CORRELATION
        return np.where(too_few, np.nan, sd) if too_few.any() else sd

    def corr(self, u: Run, v: Run) -> Array:
        return self.cov(u, v) / (self.sd(u) * self.sd(v))

    def decorr(self, u: Run, v: Run) -> Array:
        """1 - corr(u, v), in a form that keeps its digits when u is close to v."""
        sd_u, sd_v = self.sd(u), self.sd(v)
        sd_gap = self.cov(u - v, u + v) / (sd_u + sd_v)
        return (self.var(u - v) - sd_gap**2) / (2 * (sd_u * sd_v))

    def pooled_mean(self, *runs: Run) -> Array:
        return self.mean(np.sum(runs, axis=0)) / len(runs)

    def pooled_var(self, *runs: Run) -> Array:
        """The variance of the runs' values taken as one sample."""
        if (key := np.array(runs).tobytes()) not in self._pooled:
            size, total = len(runs), np.sum(runs, axis=0)
            spreads = [self.var(u) + (self.mean(size * u - total) / size) ** 2 for u in runs]
            self._pooled[key] = self.resolved(sum(spreads[1:], spreads[0]) / size, *runs)
        return self._pooled[key]

    def masked(self, values: Array) -> Array:
        """The values, with NaN where they are infinite or the cell is constant."""
        finite = np.isfinite(values)
        if self.varies.all() and finite.all():
            return values
        return np.where(self.varies & finite, values, np.nan)

    @cached_property
    def varies(self) -> Array:
        """Where the base runs differ by more than rounding, the output's or our own."""
        bases = self.bases
        noise = (self.resolution * self.pooled_mean(*bases)) ** 2
        cancellation = 1e-12 * self._mean_about_shift(bases[0]) ** 2
        variance = self.pooled_var(*bases)
        return (variance > noise + cancellation + SMALLEST_VARIANCE) & (variance < np.inf)

    def _bilinear(self, u: Run, v: Run, of_pair: Callable[[int, int], Array]) -> Array:
        weights: Counter[tuple[int, int]] = Counter()
        for i, j in product(u.nonzero()[0].tolist(), v.nonzero()[0].tolist()):
            weights[min(i, j), max(i, j)] += u[i] * v[j]
        return self._combine([(w, of_pair(*ij)) for ij, w in sorted(weights.items()) if w])

    def _mean_about_shift(self, u: Run) -> Array:
        return self._combine([(u[i], self._mean(int(i))) for i in np.flatnonzero(u)])

    def _combine(self, parts: list[tuple[int, Array]]) -> Array:
        scaled = [values if weight == 1 else weight * values for weight, values in parts]
        return sum(scaled[1:], scaled[0]) if scaled else 0 * self._scale

    def _mean(self, i: int) -> Array:
        if i not in self._means:
            self._means[i] = self.term((i + 1,)) * self._scale
        return self._means[i]

    def _raw_product(self, i: int, j: int) -> Array:
        return self.term((i + 1, j + 1)) * self._scale

    def _covariance(self, i: int, j: int) -> Array:
        if (i, j) not in self._covariances:
            self._covariances[i, j] = self._raw_product(i, j) - self._mean(i) * self._mean(j)
        return self._covariances[i, j]
