"""Replicates of the sums, from which intervals and convergence curves are read."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from xsobol.array_types import Array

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
    def copies_per_segment(self) -> int:
        return self.replicates if self.method == "bootstrap" else 1

    @property
    def copies_kept(self) -> int:
        """How many sets of sums the finished state holds."""
        return (len(self.edges) - 1) * self.copies_per_segment

    def _batch_edges(self, size: int) -> Array:
        batches = min(BATCHES, size) if self.method == "jackknife" else 1
        return np.arange(batches + 1) * size // batches

    def segments(self, start: int, stop: int) -> tuple[int, Array]:
        """The position of a block's first copy, and the edges of its segments within it."""
        inside = self.edges[(start < self.edges) & (self.edges < stop)]
        first = int(np.searchsorted(self.edges, start, side="right")) - 1
        return first * self.copies_per_segment, np.r_[start, inside, stop] - start

    def weights(self, start: int, stop: int) -> Array | None:
        """The bootstrap's weights, as (replicate, iteration)."""
        if self.method != "bootstrap":
            return None
        is_small = (stop - start) * self.resamples <= 2**20
        return (_recent_weights if is_small else _weights)(self.seed, self.resamples, start, stop)

    def replicate(self, sums: Array, size: int) -> Array:
        """From sums by segment to those of every replicate of the first `size` iterations.

        Both are (term, copy, row, cell).
        """
        if len(self.edges) == 2 and self.method != "jackknife":
            return sums
        starts = self.edges[self.edges < size]
        sums = sums[:, : len(starts) * self.copies_per_segment]
        if self.method != "jackknife":
            return sums.reshape(len(sums), len(starts), -1, *sums.shape[2:]).sum(axis=1)
        # Add up the other batches. Subtracting from the total could cancel an outlier.
        batch_of = np.searchsorted(self._batch_edges(size), starts, side="right")
        members = (np.arange(batch_of[-1] + 1)[:, None] != batch_of).astype(float)
        replicates = np.empty((len(sums), len(members), *sums.shape[2:]))
        np.matmul(members, sums.swapaxes(1, 2), out=replicates.swapaxes(1, 2))
        return replicates


def poisson_counts(uniform: Array) -> Array:
    """How often a resample holds each row, from independent numbers between 0 and 1."""
    return np.searchsorted(_POISSON_CDF, uniform)


def _weights(seed: int, resamples: int, start: int, stop: int) -> Array:
    stream = np.random.Generator(np.random.PCG64(seed).advance(start * resamples))
    counts = poisson_counts(stream.random((stop - start, resamples)))
    return np.vstack([np.ones(stop - start), counts.T])


_recent_weights = lru_cache(maxsize=2)(_weights)  # Each tile of cells asks for the same ones.
