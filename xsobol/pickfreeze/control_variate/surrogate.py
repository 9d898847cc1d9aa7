"""The control variate's surrogate: orthonormal terms, fitted to each factor's changes by fold."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.control_variate import unit_cube

_FOLDS = 8
_AMPLE_ITERATIONS = 1024
"""From here on half the folds fit about as well, and cost less."""
_ROWS_PER_SLAB = 2048
_MOST_VALUES_KEPT = 2**24
_RIDGE = 1e-4
_HALVING_SCORE = 4.0
"""A coefficient is halved when its square is so many times its variance, and dropped well below."""


@dataclass(frozen=True)
class Slab:
    """The basis at some iterations of one fold, as (term, point)."""

    fold: int
    rows: slice
    bases: Array
    """At the points of A, then of B."""
    changes: list[Array]
    """For each factor, the change of its terms from A to AB:j, then from B to BA:j if run."""


class Surrogate:
    """What all cells share: the basis at the design's points, and each fold's normal equations."""

    def __init__(self, unit: Array, factor_of: Array, available: Array) -> None:
        """`unit` is (iteration, base, input), and `factor_of` gives each input's factor.

        `available` says which changes there are to fit, as (factor, side, iteration).
        """
        self.unit, self.factor_of, self.available = unit, factor_of, available
        factors, self.sides, n = available.shape
        folds = _FOLDS // (1 + (n >= _AMPLE_ITERATIONS))
        self.edges = np.unique(np.arange(folds + 1) * n // folds)
        differences = int(np.median(available.sum(axis=(1, 2))))
        self.terms = unit_cube.choose_terms(factor_of, factors, differences * (n >= _FOLDS))
        involved = unit_cube.factors_in(self.terms, factor_of, factors)
        alone = involved & (involved.sum(axis=0) == 1)
        # Each factor's terms, with those of its main effect first.
        self.of_factor = [
            np.r_[np.flatnonzero(a), np.flatnonzero(i & ~a)] for i, a in zip(involved, alone)
        ]
        self.main_counts = alone.sum(axis=1)

        self._kept: list[Slab] = []
        if n * (2 * len(self.terms) + self.sides * involved.sum()) <= _MOST_VALUES_KEPT:
            self._kept = list(self.slabs())
        self.inverses = [
            np.linalg.inv(gram.sum(axis=0) - gram + _RIDGE * n * np.eye(gram.shape[1]))
            for gram in self._grams()
        ]
        # The precision of each factor's estimate of each term, for a residual variance of 1.
        self.sharpness = np.zeros((self.folds, len(self.terms), factors))
        for j, (own, inverse) in enumerate(zip(self.of_factor, self.inverses)):
            self.sharpness[:, own, j] = 1 / np.einsum("ftt->ft", inverse)

    @property
    def folds(self) -> int:
        return len(self.edges) - 1

    def _grams(self) -> list[Array]:
        """For each factor, the products of its terms' changes, as (fold, term, term)."""
        grams = [np.zeros((self.folds, len(own), len(own))) for own in self.of_factor]
        for slab in self.slabs():
            for gram, change, available in zip(grams, slab.changes, self.available):
                used = change if available.all() else change[:, available[:, slab.rows].ravel()]
                gram[slab.fold] += used @ used.T
        return grams

    def slabs(self) -> Iterator[Slab]:
        if self._kept:
            yield from self._kept
            return
        for fold, (start, stop) in enumerate(pairwise(self.edges)):
            for first in range(start, stop, _ROWS_PER_SLAB):
                yield self._slab(fold, slice(first, min(first + _ROWS_PER_SLAB, stop)))

    def _slab(self, fold: int, rows: slice) -> Slab:
        count = rows.stop - rows.start
        table = unit_cube.tabulate(np.concatenate([self.unit[rows, 0], self.unit[rows, 1]]))
        at_bases, used = unit_cube.evaluate(table, self.terms), slice(self.sides * count)
        swapped, changes = np.roll(table, count, axis=1), []
        for factor, own in enumerate(self.of_factor):
            moved = np.repeat(self.factor_of == factor, unit_cube.FUNCTIONS)[:, None]
            hybrid = np.where(moved, swapped[:, used], table[:, used])
            changes.append(unit_cube.evaluate(hybrid, self.terms[own]) - at_bases[own, used])
        return Slab(fold, rows, at_bases, changes)

    def fit(self, changes: Array) -> Array:
        """Coefficients as (fold, term, cell), from the changes (factor, side, iteration, cell).

        Each factor's changes are regressed on its own terms. A term of several factors takes the
        mean of their estimates, weighted by precision, so a minor factor rules out its
        interactions with little noise.
        """
        present = np.isfinite(changes)
        complete = present.all()
        filled = changes if complete else np.where(present, changes, 0)
        weighted = np.zeros((len(self.terms), self.folds, changes.shape[-1]))
        certainties = np.empty((self.folds, len(changes), changes.shape[-1]))
        for j, projection in enumerate(self._projections(filled)):
            estimate = self.inverses[j] @ projection
            explained = np.einsum("ftc,ftc->fc", estimate, projection)
            certainty, share = self._certainty(j, filled[j], explained, complete or present[j])
            certainties[:, j] = share * certainty
            estimate *= certainty[:, None]
            estimate *= self.sharpness[:, self.of_factor[j], j, None]
            weighted[self.of_factor[j]] += estimate.swapaxes(0, 1)
        return _shrunk_means(weighted.swapaxes(0, 1), self.sharpness @ certainties)

    def _projections(self, changes: Array) -> list[Array]:
        """Each factor's changes times its terms' outside each fold, as (fold, term, cell)."""
        cells = changes.shape[-1]
        projections = [np.zeros((self.folds, len(own), cells)) for own in self.of_factor]
        for slab in self.slabs():
            for projection, terms, values in zip(projections, slab.changes, changes):
                projection[slab.fold] += terms @ values[:, slab.rows].reshape(-1, cells)
        return [np.subtract(each.sum(axis=0), each, out=each) for each in projections]

    def _certainty(
        self, factor: int, changes: Array, explained: Array, present: Any
    ) -> tuple[Array, Any]:
        """One over the fit's residual variance, and the share of its changes that a cell has.

        Zeros stand for the changes that a cell lacks, and shrink its fit by that share.
        """
        training = self._outside_each_fold(self.available[factor].sum(axis=0))[:, None]
        share: Any = 1.0
        if np.ndim(present):
            share = self._outside_each_fold(present.sum(axis=0)) / np.maximum(training, 1)
        squares = self._outside_each_fold(np.einsum("sic,sic->ic", changes, changes))
        residual = np.maximum(squares - explained, 1e-14 * squares) + 1e-200
        return share * np.maximum(training - len(self.of_factor[factor]), 0) / residual, share

    def _outside_each_fold(self, values: Array) -> Array:
        inside = np.array([values[start:stop].sum(axis=0) for start, stop in pairwise(self.edges)])
        return inside.sum(axis=0) - inside


def _shrunk_means(weighted: Array, precision: Array) -> Array:
    """The precision-weighted means, shrunk toward 0 unless they stand out from their noise."""
    coefficients = weighted / (precision + 1e-300)
    score = np.square(coefficients * weighted / _HALVING_SCORE)
    score += 1
    coefficients -= coefficients / score
    return coefficients
