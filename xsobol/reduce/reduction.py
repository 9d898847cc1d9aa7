"""A reduction over iterations: accumulate each block, merge, then finish each cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.reduce import intervals
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.resampling import Resampling


class Reduction(Protocol):
    """Blocks are (iteration, run, cell). Design data is what else their iterations carry.

    If its state is in parts along the iterations, it may give their number as `segments`.
    """

    @property
    def state_bytes_per_cell(self) -> int: ...

    def blank(self) -> Any:
        """The state of one cell without data. Finishing it shows the shapes of the results."""

    def accumulate(self, block: Array, start: int, design_data: Any) -> Any: ...

    def merge(self, states: Sequence[Any]) -> Any: ...

    def finish(self, state: Any) -> NamedArrays: ...


@dataclass(frozen=True)
class Findings:
    """A measure's estimates for some cells, each with its replicates."""

    statistics: dict[str, Statistic]
    """These get intervals."""
    extras: NamedArrays
    variance: Array | None = None
    """Each cell's variance, as (replicate, 1, cell), by which cells are pooled."""


class Poolable(Reduction, Protocol):
    """A reduction whose cells can be pooled, since it shows its replicates before it sums them up.

    Findings are listed by sample size and then by estimator.
    """

    @property
    def resampling(self) -> Resampling: ...

    def findings(self, state: Any) -> Iterator[list[list[Findings]]]:
        """For a few cells at a time."""

    def summarise(self, findings: list[list[Findings]]) -> NamedArrays: ...


def join_cells(tiles: Sequence[NamedArrays]) -> NamedArrays:
    return {name: np.concatenate([tile[name] for tile in tiles], -1) for name in tiles[0]}


def named_interval(name: str, estimate: Array, interval: intervals.Interval) -> NamedArrays:
    """An estimate's `_se` and `_ci`, which are NaN wherever it is."""
    error, low, high = (np.where(np.isnan(estimate), np.nan, part) for part in interval)
    return {f"{name}_se": error, f"{name}_ci": np.stack([low, high])}
