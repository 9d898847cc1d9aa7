"""Chooses the few kernels that serve all cells, from a sample of the cells."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from xsobol.array_types import Array
from xsobol.emulator.process.kernel import Features, Kernel
from xsobol.emulator.process.kriging import Kriging, Precision, gaps_of, like_cells
from xsobol.emulator.process.likelihood import tune
from xsobol.emulator.process.member_order import Roster
from xsobol.emulator.process.standardising import Standardised

_MOST_MEMBERS_TUNED = 640
_MOST_CELLS_TUNED = 128
_MOST_MISSING_TUNED = 1024
_FOLDS = 4
_MOST_CLUSTERS = 4
_CLUSTER_RADIUS = 0.2
"""Cells whose profiles lie nearer than this to their centre share a kernel."""
_PROBES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """A kernel that a cell may choose, ready for the centres."""

    kernel: Kernel
    precision: Precision
    unseen_residuals: Array | None
    """Maps values to residuals, each from a fit and a tuning that never saw its member."""
    probes: Array
    """The weights of a few cells that are typical of this kernel, as (cell, centre)."""


@dataclass(frozen=True, kw_only=True)
class _Tunings:
    """A kernel tuned to all members, and one tuned without each fold of them."""

    whole: Kernel
    without_fold: list[Kernel]


class Fitter:
    """Fits kernels to standardised values over (cell, centre), which are NaN where missing."""

    def __init__(self, orders: list[Array], features: Features, roster: Roster) -> None:
        self._orders, self._roster = orders, roster
        self._features = features[: roster.centres]
        self._folds = roster.dealt(_FOLDS)[: roster.centres]

    def candidates(self, values: Array, most: int) -> list[Candidate]:
        """One kernel for all cells, one for each cluster, and one for cells unlike the sample."""
        general = _Tunings(whole=self._untuned(0.3), without_fold=[])
        if not len(values):
            return [self._candidate(general, values)]
        start = self._untuned(0.05)
        shared = self._tuned(_Tunings(whole=start, without_fold=[start] * _FOLDS), values)
        candidates = [self._candidate(shared, values)]
        if most == 1:
            return candidates
        profiles = self._profiles(candidates[0], values)
        for cells in _clusters(profiles, min(most - 2, _MOST_CLUSTERS)):
            candidates.append(self._candidate(self._tuned(shared, values[cells]), values[cells]))
        return [*candidates, self._candidate(general, values)]

    def _untuned(self, nugget: float) -> Kernel:
        return Kernel.untuned(self._orders, nugget)

    def _tuned(self, start: _Tunings, values: Array) -> _Tunings:
        members = self._members_to_tune(values)

        def tuned(kernel: Kernel, members: Array) -> Kernel:
            cells = _cells_to_tune(values[:, members])
            return tune(kernel, self._features[members], cells) if len(cells) else kernel

        return _Tunings(
            whole=tuned(start.whole, members),
            without_fold=[
                tuned(kernel, members[self._folds[members] != fold])
                for fold, kernel in enumerate(start.without_fold)
            ],
        )

    def _members_to_tune(self, values: Array) -> Array:
        """Those of the first families. A copy of a member would make noise look repeatable."""
        families = self._roster.families[: self._roster.centres]
        described = np.column_stack([families, np.nan_to_num(values[:_PROBES]).T])
        distinct = np.unique(described, axis=0, return_index=True)[1]
        return distinct[np.isfinite(values[:, distinct]).any(axis=0)][:_MOST_MEMBERS_TUNED]

    def _precision(self, kernel: Kernel) -> Precision:
        return Precision.of(kernel.covariance(self._features, self._features), kernel.nugget)

    def _candidate(self, tunings: _Tunings, values: Array) -> Candidate:
        precision, unseen = self._precision(tunings.whole), None
        if tunings.without_fold:
            unseen = np.empty_like(precision.matrix)
            for fold, kernel in enumerate(tunings.without_fold):
                rows = self._folds == fold
                unseen[rows] = self._residual_map(self._precision(kernel).matrix)[rows]
        return Candidate(
            kernel=tunings.whole,
            precision=precision,
            unseen_residuals=unseen,
            probes=Kriging(precision, evenly(values, _PROBES)).weights,
        )

    def _residual_map(self, precision: Array) -> Array:
        parts = [
            np.linalg.inv(blocks.diagonal(precision)) @ blocks.rows(precision)
            for blocks in self._roster.blocks(len(precision))
        ]
        return np.vstack([part.reshape(-1, len(precision)) for part in parts])

    def _profiles(self, shared: Candidate, values: Array) -> Array:
        """For each cell, how much each input moves its fit, and how much the fit misses."""
        kernel, features = shared.kernel, self._features
        weights = np.empty_like(values)
        for cells in like_cells(np.isnan(values)):
            weights[cells] = Kriging(shared.precision, values[cells]).weights
        product = kernel.covariance(features, features) + 1
        terms = (kernel.term(index, features, features) for index in range(len(self._orders)))
        moved = [(weights @ (term * product / (1 + term))).std(axis=1) for term in terms]
        missed = (weights / shared.precision.matrix.diagonal()).std(axis=1)
        return np.minimum(np.column_stack([*moved, missed]), 1)


def evenly(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _cells_to_tune(values: Array) -> Array:
    """Some cells that vary, standardised again, since a fold may have held their one outlier.

    Each pattern of missing members costs time, so these are limited.
    """
    cells = Standardised.of(values, resolution=1e-12)
    values = evenly(cells.values[(cells.scale > 0) & (cells.count > 3)], _MOST_CELLS_TUNED)
    kept, missing = np.ones(len(values), bool), 0
    for gap in gaps_of(np.isnan(values)):
        missing += len(gap.members)
        kept[gap.cells] = missing <= _MOST_MISSING_TUNED
    return values[kept]


def _clusters(profiles: Array, most: int) -> list[Array]:
    """The cells of each cluster, or none if all cells are alike.

    This is k-means, started from the farthest cells so that a small odd region gets its own.
    """
    centres = profiles.mean(axis=0, keepdims=True)
    nearest = np.zeros(len(profiles), int)
    for _ in range(most - 1):
        distances = cdist(profiles, centres).min(axis=1)
        if distances.max() < _CLUSTER_RADIUS:
            break
        centres = np.vstack([centres, profiles[distances.argmax()]])
        for _ in range(10):
            nearest = cdist(profiles, centres).argmin(axis=1)
            centres = np.array([profiles[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    clusters = [np.flatnonzero(nearest == k) for k in np.unique(nearest)]
    return clusters if len(clusters) > 1 else []
