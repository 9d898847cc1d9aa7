"""The reduction behind `analyze` and `screen`: sum, merge, resample, and read the estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.pickfreeze.moments.accumulate import accumulate, accumulate_resampled
from xsobol.pickfreeze.moments.sums import Stencils, Sums, merge
from xsobol.reduce import intervals
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.reduction import Findings, join_cells, named_interval
from xsobol.reduce.resampling import Resampling
from xsobol.tiles import even_slices

_SUMS_PER_TILE = 2**20
BATCHES_USED, VARIANCE_ERROR = "batches", "variance_error"
"""What a later step needs to set intervals, besides the standard errors."""


class Method(Protocol):
    """Says which sums to keep, and reads its estimates from them."""

    @property
    def families(self) -> Sequence[Stencils]: ...

    def read(self, sums: Sequence[Sums], size: int) -> list[Findings]:
        """One set of findings for each estimator, from the first `size` iterations."""


class State(NamedTuple):
    """For each family of stencils, the sums of a stretch of segments."""

    first_copy: int
    sums: list[Sums]


@dataclass(frozen=True, eq=False)
class _Watched(Sums):
    """Sums that note which of their terms are read."""

    asked: set[int] = field(default_factory=set)

    def term(self, position: int) -> Array:
        self.asked.add(position)
        return super().term(position)


@dataclass(frozen=True)
class MomentReduction:
    """Runs a method on resampled moments. Results lead with the axes (size, estimator)."""

    method: Method
    resampling: Resampling
    confidence: float
    compiled: bool
    bounded_later: tuple[str, ...] = ()
    """Statistics of one count that get only a standard error, since a later step bounds them."""

    @property
    def state_bytes_per_cell(self) -> int:
        sums = sum(family.sums_per_cell for family in self.method.families)
        return 8 * sums * self.resampling.copies_kept

    @property
    def segments(self) -> int:
        return len(self.resampling.edges) - 1

    def blank(self) -> State:
        sums = []
        for family in self.method.families:
            zeros = np.zeros((len(family.terms), self.resampling.copies_kept, len(family.runs), 1))
            sums.append(Sums(np.zeros((1, 1)), *np.split(zeros, [family.shared_terms])))
        return State(0, sums)

    @cached_property
    def _terms_read(self) -> list[set[int]]:
        """For each family, the terms that the method asks for, as a dry run shows."""
        size = self.resampling.sizes[0]
        watched = [_Watched(**vars(self._replicated(s, size))) for s in self.blank().sums]
        self.method.read(watched, size)
        return [sums.asked for sums in watched]

    @np.errstate(all="ignore")
    def accumulate(self, block: Array, start: int, design_data: Any) -> State:
        first_copy, edges = self.resampling.segments(start, start + len(block))
        weights, sums = self.resampling.weights(start, start + len(block)), []
        for i, family in enumerate(self.method.families):
            values = family.transform(block, design_data) if family.transform else block
            sums.append(
                accumulate(values, family, edges, compiled=self.compiled)
                if weights is None
                else accumulate_resampled(
                    values, family, edges, weights, self._terms_read[i], compiled=self.compiled
                )
            )
        return State(first_copy, sums)

    @np.errstate(all="ignore")
    def merge(self, states: Sequence[State]) -> State:
        first = min(state.first_copy for state in states)
        offsets = [state.first_copy - first for state in states]
        by_family = zip(self.method.families, zip(*(state.sums for state in states)))
        return State(first, [merge(parts, family, offsets) for family, parts in by_family])

    @np.errstate(all="ignore")
    def finish(self, state: State) -> NamedArrays:
        return join_cells([self.summarise(findings) for findings in self.findings(state)])

    def findings(self, state: State) -> Iterator[list[list[Findings]]]:
        """The findings by size and estimator, for a few cells at a time to stay in the cache."""
        cells = state.sums[0].shift.shape[-1]
        largest = max(family.sums_per_cell for family in self.method.families)
        most = max(8, _SUMS_PER_TILE // (largest * self.resampling.replicates))
        for tile in even_slices(cells, most):
            parts = [sums.cells(tile) for sums in state.sums]
            yield [
                self.method.read([self._replicated(part, size) for part in parts], size)
                for size in self.resampling.sizes
            ]

    def _replicated(self, sums: Sums, size: int) -> Sums:
        shared, own = (self.resampling.replicate(part, size) for part in (sums.shared, sums.own))
        return Sums(sums.shift, shared, own)

    def summarise(self, findings: list[list[Findings]]) -> NamedArrays:
        return _stack([_stack([self._summary(each) for each in row]) for row in findings])

    def _summary(self, findings: Findings) -> NamedArrays:
        results, method = {}, self.resampling.method
        for name, statistic in findings.statistics.items():
            results[name] = statistic.values[0]
            if method and name in self.bounded_later:
                results |= _errors_alone(name, statistic, findings, method)
                continue
            interval = statistic.interval
            if method:
                interval = intervals.from_replicates(statistic, method, self.confidence)
            if interval:
                results |= named_interval(name, results[name], interval)
        return results | findings.extras


def _errors_alone(name: str, statistic: Statistic, findings: Findings, method: str) -> NamedArrays:
    assert findings.variance is not None
    error, batches = intervals.standard_error(statistic, method)
    variance = Statistic(findings.variance, statistic.count.sum(axis=1, keepdims=True))
    variance_error, _ = intervals.standard_error(variance, method)
    return {
        f"{name}_se": error,
        BATCHES_USED: np.broadcast_to(batches, error.shape),
        VARIANCE_ERROR: (variance_error / findings.variance[0])[0],
    }


def _stack(results: Sequence[Mapping[str, Array]]) -> NamedArrays:
    """Stack along a new first axis, with NaN for what only some of the results have."""
    examples = {name: values for each in results for name, values in each.items()}
    return {
        name: np.stack([r[name] if name in r else np.full_like(example, np.nan) for r in results])
        for name, example in examples.items()
    }
