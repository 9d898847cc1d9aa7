"""The control-variate estimator. `docs/control-variate.md` gives the formulas.

The output is split as f = g + r. The surrogate g is a sum of orthonormal terms, so its partial
variances are sums of squared coefficients, and only what involves the residual r is sampled.
Each fold of iterations is judged by a g that was fitted without it, so a poor g biases nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xsobol.numerics import basis
from xsobol.numerics.estimators import Estimate, Estimator
from xsobol.numerics.moments import Moments
from xsobol.numerics.sums import SHIFT, Array, Stencils

NAME = "control-variate"
_FOLDS = 8
_AMPLE_ITERATIONS = 1024
"""From here on half the folds fit about as well, and cost less."""
_ROWS_PER_SLAB = 2048
_MOST_VALUES_KEPT = 2**24
_RIDGE = 1e-4
_HALVING_SCORE = 4.0
"""A coefficient is halved when its square is so many times its variance, and dropped well below."""


@dataclass(frozen=True)
class _Slab:
    """The basis at some iterations of one fold, as (term, point)."""

    fold: int
    rows: slice
    bases: Array
    """At the points of A, then of B."""
    changes: list[Array]
    """For each factor, the change of its terms from A to AB:j, then from B to BA:j if run."""


class Surrogate:
    """What all cells share: the basis at the design's points, and each fold's normal equations."""

    def __init__(self, unit: Array, factor_of: Array, factors: int, sides: int) -> None:
        """`unit` is (iteration, base, input), and `factor_of` gives each input's factor."""
        self.unit, self.factor_of, self.sides = unit, factor_of, sides
        n = len(unit)
        folds = _FOLDS // (1 + (n >= _AMPLE_ITERATIONS))
        self.edges = np.unique(np.arange(folds + 1) * n // folds)
        self.terms = basis.choose_terms(factor_of, factors, sides * n * (n >= _FOLDS))
        involved = basis.factors_in(self.terms, factor_of, factors)
        alone = involved & (involved.sum(axis=0) == 1)
        # Each factor's terms, with those of its main effect first.
        self.of_factor = [
            np.r_[np.flatnonzero(a), np.flatnonzero(i & ~a)] for i, a in zip(involved, alone)
        ]
        self.main_counts = alone.sum(axis=1)

        self._kept: list[_Slab] = []
        if n * (2 * len(self.terms) + sides * involved.sum()) <= _MOST_VALUES_KEPT:
            self._kept = list(self.slabs())
        grams = [np.zeros((len(self.edges) - 1, len(own), len(own))) for own in self.of_factor]
        for slab in self.slabs():
            for gram, change in zip(grams, slab.changes):
                gram[slab.fold] += change @ change.T
        self.inverses = [
            np.linalg.inv(g.sum(axis=0) - g + _RIDGE * n * np.eye(g.shape[1])) for g in grams
        ]
        # The precision of each factor's estimate of each term, for a residual variance of 1.
        self.sharpness = np.zeros((len(self.edges) - 1, len(self.terms), factors))
        for j, (own, inverse) in enumerate(zip(self.of_factor, self.inverses)):
            self.sharpness[:, own, j] = 1 / np.einsum("ftt->ft", inverse)

    def slabs(self) -> Iterator[_Slab]:
        if self._kept:
            yield from self._kept
            return
        for fold, (start, stop) in enumerate(pairwise(self.edges)):
            for first in range(start, stop, _ROWS_PER_SLAB):
                yield self._slab(fold, slice(first, min(first + _ROWS_PER_SLAB, stop)))

    def _slab(self, fold: int, rows: slice) -> _Slab:
        count = rows.stop - rows.start
        table = basis.tabulate(np.concatenate([self.unit[rows, 0], self.unit[rows, 1]]))
        at_bases, used = basis.evaluate(table, self.terms), slice(self.sides * count)
        swapped, changes = np.roll(table, count, axis=1), []
        for factor, own in enumerate(self.of_factor):
            moved = np.repeat(self.factor_of == factor, basis.FUNCTIONS)[:, None]
            hybrid = np.where(moved, swapped[:, used], table[:, used])
            changes.append(basis.evaluate(hybrid, self.terms[own]) - at_bases[own, used])
        return _Slab(fold, rows, at_bases, changes)

    def fit(self, changes: Array) -> Array:
        """Coefficients as (fold, term, cell), from the changes (factor, side, iteration, cell).

        Each factor's changes are regressed on its own terms. A term of several factors takes the
        mean of their estimates, weighted by precision, so a minor factor rules out its
        interactions with little noise.
        """
        factors, folds, cells = len(changes), len(self.edges) - 1, changes.shape[-1]
        training = self.sides * (self.edges[-1] - np.diff(self.edges))[:, None]
        present = np.isfinite(changes)
        complete = present.all()
        filled = changes if complete else np.where(present, changes, 0)
        projections = [np.zeros((folds, len(own), cells)) for own in self.of_factor]
        for slab in self.slabs():
            for projection, terms, values in zip(projections, slab.changes, filled):
                projection[slab.fold] += terms @ values[:, slab.rows].reshape(-1, cells)

        def outside_each_fold(values: Array) -> Array:
            inside = np.array([values[a:b].sum(axis=0) for a, b in pairwise(self.edges)])
            return inside.sum(axis=0) - inside

        weighted = np.zeros((len(self.terms), folds, cells))
        certainties = np.empty((folds, factors, cells))
        for j, (own, projection) in enumerate(zip(self.of_factor, projections)):
            np.subtract(projection.sum(axis=0), projection, out=projection)
            estimate = self.inverses[j] @ projection
            squares = outside_each_fold(np.einsum("sic,sic->ic", filled[j], filled[j]))
            residual = squares - np.einsum("ftc,ftc->fc", estimate, projection)
            # Zeros stand for missing changes, and shrink the fit by the share that is present.
            share = 1.0 if complete else outside_each_fold(present[j].sum(axis=0)) / training
            certainty = (
                share * (training - len(own)) / (np.maximum(residual, 1e-14 * squares) + 1e-200)
            )
            certainties[:, j] = share * certainty
            estimate *= certainty[:, None]
            estimate *= self.sharpness[:, own, j, None]
            weighted[own] += estimate.swapaxes(0, 1)
        weighted = weighted.swapaxes(0, 1)
        coefficients = weighted / (self.sharpness @ certainties + 1e-300)
        score = np.square(coefficients * weighted / _HALVING_SCORE)
        score += 1
        coefficients -= coefficients / score
        return coefficients


@dataclass(frozen=True, eq=False)
class Summands:
    """Turns a block of all iterations into terms whose means estimate the variances."""

    bases: tuple[int, int]
    hybrids: Array
    """Positions of the runs, as (factor, side)."""

    @property
    def stencils(self) -> Stencils:
        factors = len(self.hybrids)
        rows = np.array([[0, 1, 2 + j, 2 + factors + j] for j in range(factors)] + [[0, 1, 0, 0]])
        # Row 0 is zero, and so is the shift: a tiny index would drown in any other.
        return Stencils(("zero", "variance", "first", "total"), rows, (SHIFT,) * 4, 2, 1, self)

    def __call__(self, block: Array, surrogate: Surrogate) -> Array:
        (factors, sides), (n, _, cells) = self.hybrids.shape, block.shape
        by_run = block.swapaxes(0, 1)
        bases = by_run[list(self.bases)].astype(np.float64)
        changes = by_run[self.hybrids] - bases[:sides]
        both = np.isfinite(bases[0]) & np.isfinite(bases[1])
        bases -= _mean(bases, both)
        scale = np.sqrt(_mean(bases**2, both))
        bases /= scale
        changes *= 1 / scale
        coefficients = surrogate.fit(changes)

        fitted = np.empty_like(bases)
        for slab in surrogate.slabs():
            fitted[:, slab.rows] = (slab.bases.T @ coefficients[slab.fold]).reshape(2, -1, cells)
        residuals = bases - fitted
        residuals -= _mean(residuals, both)

        out = np.zeros((2 + 2 * factors, n, cells))
        variance, first, total = out[1], out[2 : 2 + factors], out[2 + factors :]
        variance += (residuals * (2 * fitted + residuals)).mean(axis=0)
        for slab in surrogate.slabs():
            rows, fold = slab.rows, slab.fold
            variance[rows] += np.square(coefficients[fold]).sum(axis=0)
            for j, (own, terms) in enumerate(zip(surrogate.of_factor, slab.changes)):
                main, weights = surrogate.main_counts[j], coefficients[fold, own]
                of_main = (terms[:main].T @ weights[:main]).reshape(sides, -1, cells)
                of_all = (terms[main:].T @ weights[main:]).reshape(sides, -1, cells)
                of_all += of_main
                left = changes[j, :, rows] - of_all
                of_main += residuals[::-1][:sides, rows]
                of_all += changes[j, :, rows]
                of_all /= 2
                left /= sides
                exact = weights**2
                for target, partner, known in (
                    (first, of_main, exact[:main]),
                    (total, of_all, exact),
                ):
                    np.einsum("sic,sic->ic", partner, left, out=target[j, rows])
                    target[j, rows] += known.sum(axis=0)
        return out.swapaxes(0, 1)


def _mean(bases: Array, valid: Array) -> Array:
    return np.sum(bases, axis=(0, 1), where=valid) / (2 * valid.sum(axis=0))


def _ratios(m: Moments) -> Estimate:
    variance, first, total = map(m.mean, m.runs("variance", "first", "total"))
    return first / variance, total / variance


ESTIMATOR = Estimator(NAME, _ratios, ("symmetric", "saltelli"), positive_total=True)
