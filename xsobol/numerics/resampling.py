"""Replicates of the sums, from which intervals and convergence curves are read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from xsobol.numerics.sums import Array, Stencils, Sums, join, merge, on_one_shift

BATCHES = 16
_POISSON_CDF = special.pdtr(np.arange(20), 1.0)


@dataclass(frozen=True)
class Resampling:
    """How iterations are grouped and weighted. It goes by their position, never by chunk.

    Replicate 0 is the sample itself. The jackknife adds one replicate for each batch left out,
    and the bootstrap one for each set of Poisson weights.
    """

    sizes: tuple[int, ...]
    """The sample sizes to report on. Each is a prefix of the iterations."""
    method: str | None = None
    resamples: int = 0
    seed: int = 0

    @cached_property
    def edges(self) -> Array:
        """The bounds of the segments, which are the finest groups that any replicate needs."""
        return np.unique(np.concatenate([self._batch_edges(size) for size in self.sizes]))

    @property
    def replicates(self) -> int:
        return 1 + {"jackknife": BATCHES, "bootstrap": self.resamples}.get(self.method or "", 0)

    @property
    def copies_kept(self) -> int:
        """How many sets of sums the finished state holds."""
        return (len(self.edges) - 1) * (self.replicates if self.method == "bootstrap" else 1)

    def _batch_edges(self, size: int) -> Array:
        batches = min(BATCHES, size) if self.method == "jackknife" else 1
        return np.arange(batches + 1) * size // batches

    def segments(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Each segment's first iteration, and the part of it from `start` up to `stop`."""
        for low, high in pairwise(self.edges.tolist()):
            if low < stop and high > start:
                yield low, max(low, start), min(high, stop)

    def weights(self, start: int, stop: int) -> Array | None:
        """The bootstrap's weights, as (replicate, iteration)."""
        if self.method != "bootstrap":
            return None
        stream = np.random.Generator(np.random.PCG64(self.seed).advance(start * self.resamples))
        counts = np.searchsorted(_POISSON_CDF, stream.random((stop - start, self.resamples)))
        return np.vstack([np.ones(stop - start), counts.T])

    def replicate(self, segments: Mapping[int, Sums], stencils: Stencils, size: int) -> Sums:
        """The sums of every replicate of the first `size` iterations."""
        batches = [
            merge([sums for first, sums in segments.items() if low <= first < high], stencils)
            for low, high in pairwise(self._batch_edges(size))
        ]
        if self.method != "jackknife":
            return batches[0]
        batches = on_one_shift(batches, stencils)
        shared = _leave_one_out(join([batch.shared for batch in batches], 1))
        own = _leave_one_out(join([batch.own for batch in batches], 1))
        return Sums(batches[0].shift, shared, own)


def _leave_one_out(batches: Array) -> Array:
    """Add up the batches on either side. Subtracting from the total could cancel an outlier."""
    terms, count, *rest = batches.shape
    replicates = np.empty((terms, count + 1, *rest))
    running = np.zeros((terms, *rest))
    for i in range(count):
        replicates[:, i + 1] = running
        running += batches[:, i]
    replicates[:, 0] = running
    running[...] = 0
    for i in range(count - 1, 0, -1):
        running += batches[:, i]
        replicates[:, i] += running
    return replicates
