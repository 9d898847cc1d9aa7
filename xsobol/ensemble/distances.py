"""PAWN and delta: how far the output's distribution moves when an input is held in a bin.

Both are above 0 by chance. So each input has dummies, whose bins are as large as its own but
filled at random, and it clears the noise where it beats nearly all. They serve all cells alike.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from xsobol.array_types import Array, NamedArrays
from xsobol.ensemble import distance_kernels as kernels
from xsobol.ensemble.bins import Levels
from xsobol.ensemble.dependence import normal_scores
from xsobol.ensemble.even_spread import Terms
from xsobol.ensemble.replicates import EnsembleMeasure, by_pattern

PawnStatistic = Literal["median", "mean", "max"]

FLOOR_RANK = 3
"""The floor is the third largest of the dummies, which is steadier than the largest of fewer."""

_DUMMIES, _UNDER = "dummies", "underestimate"
_FEW_TIES = 0.02
"""Up to this share of tied members, which rounding can give, a cell counts as having none."""
_MOST_TRIALS, _MOST_VALUES_TRIED = 4000, 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class SortedCells:
    """Some cells that have the same members."""

    values: Array
    order: Array
    """Both are (cell, member)."""
    shifts: Array
    """How far each replicate moves each member's weight from 1, as (member, replicate)."""

    @classmethod
    def of(cls, values: Array, weights: Array) -> "SortedCells":
        """From values as (member, cell), and the replicates' weights as (replicate, member)."""
        by_cell = np.ascontiguousarray(values.T)
        shifts = np.ascontiguousarray(weights.T / weights.mean(axis=1) - 1)
        return cls(values=by_cell, order=np.argsort(by_cell, axis=1).view(np.uintp), shifts=shifts)

    def have_ties(self) -> Array:
        ordered = np.take_along_axis(self.values, self.order.view(np.intp), axis=1)
        return (ordered[:, 1:] == ordered[:, :-1]).mean(axis=1) > _FEW_TIES

    def in_order_of(self, other: Array) -> "SortedCells":
        """Each cell's values, ties and all, handed out by the ranks of (member, cell)."""
        order, values = np.argsort(other.T, axis=1), np.empty_like(self.values)
        ordered = np.take_along_axis(self.values, self.order.view(np.intp), axis=1)
        np.put_along_axis(values, order, ordered, axis=1)
        order = np.ascontiguousarray(order).view(np.uintp)
        return replace(self.without_replicates(), values=values, order=order)

    def without_replicates(self, cells: Array | slice = slice(None)) -> "SortedCells":
        none = np.empty((len(self.shifts), 0))
        return replace(self, values=self.values[cells], order=self.order[cells], shifts=none)


@dataclass(frozen=True, eq=False, kw_only=True)
class Distance(EnsembleMeasure):
    """What the two measures share: the bins, the dummies, and bounds that allow for bias."""

    levels: list[Levels]
    shuffles: Array
    """An order of the members for each dummy."""
    _ideal: dict[bytes, Array] = field(default_factory=dict, init=False)

    pooled_by_variance = False

    @property
    def of_ranks(self) -> bool:
        return True

    @property
    def inputs(self) -> int:
        return len(self.levels)

    @property
    @abstractmethod
    def fewest_members(self) -> int: ...

    @abstractmethod
    def _bins_for(self, members: int) -> int: ...

    @abstractmethod
    def _distances(self, cells: SortedCells, bins: Array, sizes: Array) -> Array:
        """The measure as (replicate, row, cell), for `bins` of these `sizes` as (row, member)."""

    def _of_inputs(self, cells: SortedCells, present: Array) -> Array:
        """The measure of the real inputs, as (replicate, input, cell)."""
        found = np.empty((1 + cells.shifts.shape[1], self.inputs, len(cells.values)))
        for inputs, bins, sizes in self._alike(self._bins_for(present.sum()), present):
            found[:, inputs] = self._distances(cells, bins, sizes)
        return found

    def _underestimate(self, cells: SortedCells, present: Array, estimate: Array) -> Array:
        """How far the truth may lie above the estimate, besides by chance."""
        return np.zeros_like(estimate)

    def estimate(self, values: Array, weights: Array, *, pooled: bool) -> NamedArrays:
        shapes: dict[str, tuple[int, ...]] = {
            self.statistics[0]: (len(weights), self.inputs),
            _DUMMIES: (len(self.shuffles), self.inputs),
            _UNDER: (self.inputs,),
        }
        estimate = partial(self._sort_and_measure, weights=weights, pooled=pooled)
        return by_pattern(values, estimate, shapes=shapes, fewest_members=self.fewest_members)

    def _sort_and_measure(
        self, values: Array, present: Array, *, weights: Array, pooled: bool
    ) -> NamedArrays:
        members, size = values.shape
        cells = SortedCells.of(values, weights[1:, present])
        found = self._of_inputs(cells, present)
        dummies = np.empty((len(self.shuffles), self.inputs, size))
        # The noise of pooled cells depends on how alike they are, which only real dummies show.
        is_plain = np.zeros(size, bool) if pooled else ~cells.have_ties()
        for inputs, _, sizes in self._alike(self._bins_for(members), present):
            dummies[:, inputs] = self._dummies(cells, present, sizes, is_plain)[:, None]
        under = self._underestimate(cells, present, found[0])
        return {self.statistics[0]: found, _DUMMIES: dummies, _UNDER: under}

    def _alike(self, bins: int, present: Array) -> Iterator[tuple[list[int], Array, Array]]:
        """Inputs whose bins have the same sizes, with their members' bins, and those sizes."""
        binned = [levels.binned(bins, present) for levels in self.levels]
        inputs_of: dict[bytes, list[int]] = {}
        for i, (_, sizes) in enumerate(binned):
            inputs_of.setdefault(sizes.tobytes(), []).append(i)
        for inputs in inputs_of.values():
            yield inputs, np.array([binned[i][0] for i in inputs], np.uint32), binned[inputs[0]][1]

    def _dummies(self, cells: SortedCells, present: Array, sizes: Array, is_plain: Array) -> Array:
        """The measure of each dummy with bins of these sizes, as (dummy, cell)."""
        found = np.empty((len(self.shuffles), len(is_plain)))
        is_ideal = is_plain & (np.ptp(sizes) <= 1)
        if is_ideal.any():
            found[:, is_ideal] = self._ideal_dummies(sizes)[:, None]
        if not is_ideal.all():
            among_present = (np.cumsum(present) - 1)[self.shuffles[present[self.shuffles]]]
            bins = np.empty((len(self.shuffles), present.sum()), np.uint32)
            np.put_along_axis(bins, among_present.reshape(bins.shape), _in_turn(sizes), axis=1)
            shuffled = cells.without_replicates(~is_ideal)
            found[:, ~is_ideal] = self._distances(shuffled, bins, sizes)[0]
        return found

    def _ideal_dummies(self, sizes: Array) -> Array:
        """Evenly spaced quantiles of the measure by chance, which stand in for dummies.

        All cells without ties have the same ones, so many trials can be afforded, and the floor
        does not depend on the luck of a few.
        """
        if (key := sizes.tobytes()) not in self._ideal:
            members, gaps = sizes.sum(), len(self.shuffles) + 1
            step = max(1, min(_MOST_TRIALS, _MOST_VALUES_TRIED // members) // gaps)
            in_turn = np.tile(_in_turn(sizes), (gaps * step - 1, 1))
            bins = np.random.default_rng(0).permuted(in_turn, axis=1)
            cell = SortedCells.of(np.arange(members, dtype=float)[:, None], np.ones((0, members)))
            trials = np.sort(self._distances(cell, bins, sizes), axis=None)
            self._ideal[key] = trials[step - 1 :: step]
        return self._ideal[key]

    def conclude(self, results: NamedArrays) -> NamedArrays:
        name = self.statistics[0]
        dummies, under = results.pop(_DUMMIES), results.pop(_UNDER)
        floor = np.sort(dummies, axis=0)[-FLOOR_RANK]
        above = results[name] > floor + 1e-12
        if f"{name}_ci" in results:
            low, high = results[f"{name}_ci"]
            # Chance adds no more to a distance than it gives to an input with no effect.
            low = np.where(above | np.isnan(low), low - dummies.mean(axis=0), 0)
            results[f"{name}_ci"] = np.clip([low, high + under], 0, 1)
        return results | {"noise_floor": floor, "above_noise": above}


def _in_turn(sizes: Array) -> Array:
    """The members' bins, if each is filled before the next."""
    return np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pawn(Distance):
    """Pianosi and Wagener (2018): a statistic of the bins' Kolmogorov-Smirnov distances."""

    bins: int
    statistic: PawnStatistic

    statistics = ("pawn",)

    @property
    def fewest_members(self) -> int:
        return 2 * self.bins

    def _bins_for(self, members: int) -> int:
        return self.bins

    def _distances(self, cells: SortedCells, bins: Array, sizes: Array) -> Array:
        gaps = np.empty((len(cells.values), len(bins), len(sizes)))
        moves = np.empty((*gaps.shape, cells.shifts.shape[1]))
        arguments = cells.values, cells.order, bins, sizes, cells.shifts
        kernels.run(kernels.largest_gaps, *arguments, gaps, moves)
        index = self._over_bins(gaps).T
        if not moves.size:
            return index[None]
        # A median or maximum responds to small moves as one bin would. So the jackknife's are
        # magnified to those of a new sample, in which the weights' variance is 1, and shrunk after.
        scale = cells.shifts.std()
        moved = self._over_bins(gaps[:, :, None] + moves.swapaxes(2, 3) / scale).T
        return np.vstack([index[None], index + (moved - index) * scale])

    def _over_bins(self, gaps: Array) -> Array:
        if self.statistic != "median":
            return getattr(gaps, self.statistic)(axis=-1)
        # On rows this short, sorting is vectorised and np.median's partition is not.
        ordered, bins = np.sort(gaps, axis=-1), gaps.shape[-1]
        return (ordered[..., (bins - 1) // 2] + ordered[..., bins // 2]) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Delta(Distance):
    """Borgonovo's (2007) delta, from a table of the input's bins against the output's classes.

    Delta depends on ranks alone, so classes of equal count need no bandwidth, and take any skew.
    """

    bins: int | None
    terms: Terms | None
    """For evenly spread members, to show how much the other inputs add to each input's table."""

    statistics = ("delta",)

    @staticmethod
    def fewest_for(bins: int | None) -> int:
        return 2 * (bins or 10)

    @property
    def fewest_members(self) -> int:
        return self.fewest_for(self.bins)

    def _bins_for(self, members: int) -> int:
        return self.bins or round(1.5 * members ** (1 / 3))

    def _of_inputs(self, cells: SortedCells, present: Array) -> Array:
        if self.terms is None:
            return super()._of_inputs(cells, present)
        scores = np.zeros((len(present), len(cells.values)))
        scores[present] = normal_scores(cells.values.T)
        fit = self.terms.fitted_to(scores, present[:, None])
        # Shuffled, the residuals no longer depend on any input.
        shuffle = self.shuffles[0][present[self.shuffles[0]]]
        noise = (scores - fit.whole)[np.roll(shuffle, 1)][np.argsort(shuffle)]
        found = np.empty((1 + cells.shifts.shape[1], self.inputs, len(cells.values)))
        for position, levels in enumerate(self.levels):
            bins, sizes = levels.binned(self._bins_for(present.sum()), present)
            others = fit.without(position)[present]
            unaffected = cells.in_order_of(others + noise)
            known = 1 - (noise.var(axis=0) / (others + noise).var(axis=0)).clip(max=1) ** 2
            found[:, position] = self._distances(
                cells, bins[None].astype(np.uint32), sizes, null=(unaffected, np.nan_to_num(known))
            )[:, 0]
        return found

    def _raw(
        self, cells: SortedCells, bins: Array, sizes: Array, coarser: int
    ) -> tuple[Array, Array, Array]:
        """The tables' distances as (row, cell), the members' influence and the classes' counts."""
        (size, members), replicates = cells.values.shape, cells.shifts.shape[1]
        classes = np.empty((size, members), np.uint32)
        counts = np.empty((size, max(2, round(members ** (1 / 3)) // coarser)), np.int64)
        kernels.run(kernels.output_classes, cells.values, cells.order, classes, counts)
        raw = np.empty((size, len(bins)))
        influence = np.empty((*raw.shape, members if replicates else 0), np.float32)
        kernels.run(kernels.table_distances, classes, counts, bins, sizes, raw, influence)
        return raw.T, influence, counts

    def _distances(
        self,
        cells: SortedCells,
        bins: Array,
        sizes: Array,
        coarser: int = 1,
        null: tuple[SortedCells, Array] | None = None,
    ) -> Array:
        """`null` is the cells as they would be without this input, and how far that is known."""
        (size, members), replicates = cells.values.shape, cells.shifts.shape[1]
        raw, influence, counts = self._raw(cells, bins, sizes, coarser)
        chance = _distance_by_chance(sizes, counts)
        if null:
            unaffected, known = null
            by_others = self._raw(unaffected, bins, sizes, coarser)[0]
            chance = np.sqrt(known * by_others**2 + (1 - known) * chance**2)
        # Noise adds to the distance about as the sides of a right angle do.
        index = np.sqrt(np.maximum(raw**2 - chance**2, 0) / (1 - chance**2))
        if not replicates:
            return index[None]
        moves = influence.reshape(-1, members) @ cells.shifts.astype(np.float32)
        # That correction's slope is infinite at 0, where it about doubles the scatter.
        slope = np.fmin(raw / index, 2)
        return np.vstack([index[None], index + slope * moves.reshape(size, len(bins), -1).T])

    def _underestimate(self, cells: SortedCells, present: Array, estimate: Array) -> Array:
        """What the table is too coarse to see, taken as what it sees over one half as fine."""
        coarse = estimate.copy()
        if cells.shifts.size:
            plain, half = cells.without_replicates(), max(2, self._bins_for(present.sum()) // 2)
            for inputs, bins, sizes in self._alike(half, present):
                coarse[inputs] = self._distances(plain, bins, sizes, coarser=2)[0]
        return np.maximum(estimate - coarse, 0)


def _distance_by_chance(sizes: Array, counts: Array) -> Array:
    """The mean distance of a table with these margins that is filled at random, for each cell.

    Each entry is hypergeometric, and its mean absolute deviation has a closed form.
    """

    def log_choose(n: Array, k: Array) -> Array:
        return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

    total, rows = sizes.sum(), sizes[:, None]
    columns, column_of = np.unique(counts, return_inverse=True)
    above = rows * columns // total + 1
    ways = log_choose(columns, above) + log_choose(total - columns, rows - above)
    probability = np.exp(ways - log_choose(total, rows))
    deviation = 2 * above * (total - rows - columns + above) / total * probability
    return deviation.sum(axis=0)[column_of.reshape(counts.shape)].sum(axis=1) / (2 * total)
