"""Runs a measure on the members of an ensemble, with the replicates that intervals need.

A measure only estimates. Masks, intervals and the pooling of cells are done here, for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.ensemble.wild_members import WildAlarm
from xsobol.reduce import intervals
from xsobol.reduce.cells import cells_with_same_gaps, is_constant
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.reduction import Findings, join_cells, named_interval
from xsobol.reduce.resampling import Resampling
from xsobol.tiles import even_slices

_VALUES_PER_PART = 2**19


class EnsembleMeasure(ABC):
    """A measure of sensitivity. It holds the members' inputs, in whatever form it needs."""

    statistics: ClassVar[tuple[str, ...]]
    """The estimates that have replicates, and so get intervals. The main one is first."""
    pooled_by_variance: ClassVar[bool]
    """Whether a cell counts in proportion to its variance, as it should for a share of it."""

    @property
    def of_ranks(self) -> bool:
        """If so, a wild member does no harm."""
        return False

    @property
    @abstractmethod
    def inputs(self) -> int:
        """The number of inputs."""

    @abstractmethod
    def estimate(self, values: Array, weights: Array, *, pooled: bool) -> NamedArrays:
        """Statistics as (replicate, row, cell), and anything else with the cell last.

        `values` is (member, cell), with NaN for a failed member and throughout a constant cell.
        `weights` is (replicate, member), and its first row is all 1. `pooled` says whether the
        cells will be averaged.
        """

    def conclude(self, results: NamedArrays) -> NamedArrays:
        """The last step, after the cells are pooled and the intervals are set."""
        return results


def by_pattern(
    values: Array,
    estimate: Callable[[Array, Array], NamedArrays],
    *,
    shapes: Mapping[str, tuple[int, ...]],
    fewest_members: int,
) -> NamedArrays:
    """Call `estimate(values, present)` once for all the cells that lack the same members.

    It sees the values of the `present` members only. Cells with too few of them get NaN.
    """
    valid = ~np.isnan(values)
    if valid.all() and len(values) >= fewest_members:
        return estimate(values, valid[:, 0])
    results = {name: np.full((*shape, values.shape[1]), np.nan) for name, shape in shapes.items()}
    for cells in cells_with_same_gaps(valid.T):
        present = valid[:, cells[0]]
        if present.sum() >= fewest_members:
            for name, found in estimate(values[:, cells][present], present).items():
                results[name][..., cells] = found
    return results


def deviations(values: Array) -> tuple[Array, Array]:
    """Where there are values, and the values less their cell's mean, with 0 for the missing.

    If none is missing, one column of the first array serves all cells.
    """
    valid = ~np.isnan(values)
    if valid.all():
        return np.ones((len(values), 1)), values - values.mean(axis=0)
    mean = np.nansum(values, axis=0) / valid.sum(axis=0)
    return valid.astype(np.float64), np.where(valid, values - mean, 0)


def finite_values(block: Array) -> Array:
    """A block of (member, 1, cell) as float64 over (member, cell), with NaN for the infinite."""
    values = block[:, 0].astype(np.float64, order="C")
    values[np.isinf(values)] = np.nan
    return values


class WholeCells:
    """The first half of a reduction whose tasks see all members, and so have nothing to merge."""

    def accumulate(self, block: Array, start: int, design_data: Any) -> Array:
        return block

    def merge(self, states: Sequence[Array]) -> Array:
        return np.concatenate(states)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasureReduction(WholeCells):
    """A measure as a reduction, which `Pooling` can pool. Its state is the block itself."""

    measure: EnsembleMeasure
    resampling: Resampling
    confidence: float
    weights: Array
    """Each member's weight in each replicate, as (replicate, member)."""
    doubted: Array
    """The inputs that are in doubt in every cell."""
    alarm: WildAlarm | None

    @property
    def state_bytes_per_cell(self) -> int:
        return 64 * self.measure.inputs * max(len(self.weights), 32)

    def blank(self) -> Array:
        return np.full((self.weights.shape[1], 1, 1), np.nan)

    def finish(self, state: Array) -> NamedArrays:
        return join_cells([self.summarise(each) for each in self.findings(state, pooled=False)])

    def findings(self, state: Array, *, pooled: bool = True) -> Iterator[list[list[Findings]]]:
        """The findings of a few cells at a time, at one size and by one estimator."""
        per_cell = max(len(state), len(self.weights) * self.measure.inputs)
        for cells in even_slices(state.shape[-1], max(8, _VALUES_PER_PART // per_cell)):
            yield [[self._findings(state[..., cells], pooled)]]

    @np.errstate(all="ignore")
    def _findings(self, block: Array, pooled: bool) -> Findings:
        values = finite_values(block)
        valid, centred = deviations(values)
        count = np.broadcast_to(self.weights @ valid, (len(self.weights), values.shape[1]))
        summary = {
            "n_valid": count[0].astype(np.int64),
            "output_mean": np.nansum(values, axis=0) / count[0],
            "output_variance": np.square(centred).sum(axis=0) / count[0],
        }
        constant = is_constant(values, block.dtype, axis=0)
        summary["output_variance"][constant & (count[0] > 0)] = 0
        values[:, constant] = np.nan

        is_wild = self.alarm.check(values) if self.alarm else np.zeros(values.shape[1], bool)
        summary["doubtful"] = self.doubted[:, None] | is_wild

        found = self.measure.estimate(values, self.weights, pooled=pooled)
        names = [name for name in self.measure.statistics if name in found]
        statistics = {name: Statistic(found.pop(name), count[:, None]) for name in names}
        importance = np.ones_like(count)
        if pooled and self.measure.pooled_by_variance:
            importance = self.weights @ centred**2 / count - (self.weights @ centred / count) ** 2
        importance[:, np.isnan(statistics[names[0]].values[0]).all(0)] = np.nan
        return Findings(statistics, found | summary, importance[:, None])

    @np.errstate(all="ignore")
    def summarise(self, findings: list[list[Findings]]) -> NamedArrays:
        found, results = findings[0][0], {}
        for name, statistic in found.statistics.items():
            estimate = results[name] = statistic.values[0]
            if method := self.resampling.method:
                interval = intervals.from_replicates(statistic, method, self.confidence)
                results |= named_interval(name, estimate, interval)
        # Pooled cells are in doubt where the doubtful ones hold most of the weight.
        doubtful = {"doubtful": found.extras["doubtful"] > 0.5}
        return self.measure.conclude(results | found.extras | doubtful)
