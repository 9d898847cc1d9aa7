"""Chooses the few kernels that serve all cells, from a sample of the cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xsobol.array_types import Array
from xsobol.emulator.process.candidates import FOLDS, Candidate, TrainingSet
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.kernel import Kernel, factors_of, strips
from xsobol.emulator.process.kriging import gaps_of, like_cells
from xsobol.emulator.process.likelihood import independent_cells, tune
from xsobol.emulator.process.sharing import in_threads
from xsobol.emulator.process.standardising import Standardised

_MOST_MEMBERS_TUNED = 640
_MOST_CELLS_TUNED = 64
_MOST_MISSING_TUNED = 1024
_LEAST_GAIN, _LEAST_GAIN_OF_A_FOLD = 0.3, 1.0
"""A fold's kernel only checks the fit, and stopping it sooner errs towards a lower q2."""
_MOST_CLUSTERS = 4
_CLUSTER_RADIUS = 0.2
"""Cells whose profiles lie nearer than this to their centre share a kernel."""
_CELLS_COMPARED = 16
_NEGLIGIBLE_MISFIT = 1e-4
_LEAST_LINE = np.log(1e-3)
"""Beside the strongest. Tuning cannot wake an input whose term starts far smaller."""


class _Tuning(NamedTuple):
    """One kernel to be tuned."""

    values: Array
    start: Candidate | None
    """None starts from an untuned kernel."""
    left_out: int | None = None
    """The fold."""

    def without_each_fold(self) -> list["_Tuning"]:
        return [self._replace(left_out=fold) for fold in range(FOLDS)]


class KernelChooser:
    """Finds kernels for one output after another, and uses again those that serve well enough.

    Values are standardised, over (cell, member), and NaN where missing. `on_tuning` is called
    after each tuning.
    """

    def __init__(self, training: TrainingSet, on_tuning: Callable[[], object]) -> None:
        self.training, self._on_tuning = training, on_tuning
        self._untuned = Candidate(training=training, kernel=Kernel.untuned(training.orders, 0.3))
        self._known: list[Candidate] = []
        self._may_tune = training.members.weights > 0

    def candidates(self, values: Array, most: int) -> list[Candidate]:
        """One kernel for all cells, one for each cluster, and one for cells unlike the sample."""
        if not len(values):
            return [self._untuned]
        shared = self._serving([values])[0] if self._known else self._first(values)
        if most == 1:
            return [shared]
        clusters = _clusters(_profiles(shared, values), min(most - 2, _MOST_CLUSTERS))
        of_clusters = self._serving([values[cells] for cells in clusters])
        return list(dict.fromkeys([shared, *of_clusters, self._untuned]))

    def _first(self, values: Array) -> Candidate:
        """It also settles which members tune. Crowded ones can teach a kernel, or mislead it."""
        fair = self.training.members.weights > 0
        tuning, tried = _Tuning(values, start=None), []
        for members in [fair] if fair.all() else [fair, np.ones_like(fair)]:
            self._may_tune = members
            whole, *folds = in_threads(self._tuned, [tuning, *tuning.without_each_fold()])
            tried.append((self._candidate(whole, folds), members))
        if len(tried) > 1:
            tried.sort(key=lambda each: _misfit(each[0], values, held_out=True))
        best, self._may_tune = tried[0]
        self._known.append(best)
        return best

    def _serving(self, samples: Sequence[Array]) -> list[Candidate]:
        """A kernel for each sample of cells. The folds are tuned only where a new one is better."""
        tunings = [_Tuning(values, self._best_known(values)) for values in samples]
        serving = []
        for tuning, kernel in zip(tunings, in_threads(self._tuned, tunings)):
            trial = self._candidate(kernel)
            if tuning.start and not _is_better(trial, tuning.start, tuning.values):
                serving.append(tuning.start)
            else:
                folds = in_threads(self._tuned, tuning.without_each_fold())
                serving.append(self._candidate(kernel, folds))
                self._known.append(serving[-1])
        return serving

    def _candidate(self, kernel: Kernel, without_fold: Sequence[Kernel] = ()) -> Candidate:
        return Candidate(training=self.training, kernel=kernel, without_fold=tuple(without_fold))

    def _best_known(self, values: Array) -> Candidate | None:
        """None if an untuned kernel does better than any."""
        best = min([*self._known, self._untuned], key=lambda each: _misfit(each, values))
        return None if best is self._untuned else best

    def _tuned(self, tuning: _Tuning) -> Kernel:
        values, start, fold = tuning
        members = self._members_to_tune(values)
        if fold is not None:
            members = members[self.training.folds[members] != fold]
        kernel = Kernel.untuned(self.training.orders, 0.05)
        if start is not None:
            kernel = _woken(start.kernel if fold is None else start.without_fold[fold])
        if len(cells := _cells_to_tune(values[:, members])):
            least_gain = _LEAST_GAIN if fold is None else _LEAST_GAIN_OF_A_FOLD
            kernel = tune(kernel, self.training.features[:, members], cells, least_gain=least_gain)
        self._on_tuning()
        return kernel

    def _members_to_tune(self, values: Array) -> Array:
        """Centres of the first families. A copy of a member would make noise look repeatable."""
        members = self.training.members
        families, values = members.families[: members.centres], values[:, : members.centres]
        described = np.column_stack([families, np.nan_to_num(values[:_CELLS_COMPARED]).T])
        distinct = np.unique(described, axis=0, return_index=True)[1]
        usable = np.isfinite(values).any(axis=0) & self._may_tune[: members.centres]
        return distinct[usable[distinct]][:_MOST_MEMBERS_TUNED]


def _woken(kernel: Kernel) -> Kernel:
    by_input = kernel.by_input.copy()
    by_input[:, 0] = np.maximum(by_input[:, 0], by_input[:, :2].max() + _LEAST_LINE)
    return Kernel(kernel.orders, np.append(by_input, kernel.parameters[-1]))


def _fits(candidate: Candidate, values: Array) -> list[Fit]:
    missing = np.isnan(values[:, : candidate.training.members.centres])
    return [Fit(candidate, values[cells], cells=cells) for cells in like_cells(missing)]


def _misfit(candidate: Candidate, values: Array, *, held_out: bool = False) -> float:
    """The geometric mean over the cells, so that a cell of pure noise does not drown the rest."""
    fits = _fits(candidate, values)
    misfits = np.concatenate([fit.held_out_misfit if held_out else fit.misfit for fit in fits])
    return float(np.exp(np.log(misfits + _NEGLIGIBLE_MISFIT).mean()))


def _is_better(trial: Candidate, known: Candidate, values: Array) -> bool:
    """Whether tuning gained more than it would by chance, which is about 1/n for each input."""
    observations = known.training.members.centres * independent_cells(np.nan_to_num(values))
    by_chance = np.clip(2 * len(known.kernel.orders) / observations, 0.03, 0.1)
    return _misfit(known, values) > (1 + by_chance) * _misfit(trial, values)


def _profiles(shared: Candidate, values: Array) -> Array:
    """For each cell, how much each input moves its fit, and how much the fit misses."""
    centres = shared.training.centres
    weights, missed = np.empty((len(values), centres.shape[1])), np.empty(len(values))
    for fit in _fits(shared, values):
        weights[fit.cells], missed[fit.cells] = fit.kriging.weights, np.sqrt(fit.misfit)
    moved = np.zeros((len(centres), len(values)))
    for strip in strips(centres, centres):
        terms = shared.kernel.terms(centres[:, strip], centres)
        factors = factors_of(terms)
        moved += np.square((terms * factors.prod(axis=0) / factors) @ weights.T).sum(axis=1)
    return np.minimum(np.column_stack([*np.sqrt(moved / centres.shape[1]), missed]), 1)


def _evenly(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]


def _cells_to_tune(values: Array) -> Array:
    """Some cells that vary, standardised again, since a fold may have held their one outlier.

    Each pattern of missing members costs time, so these are limited.
    """
    cells = Standardised.of(values, resolution=1e-12)
    values = _evenly(cells.values[(cells.scale > 0) & (cells.count > 3)], _MOST_CELLS_TUNED)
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
