"""One pass over an output, which finds the cells to tune to, and the members that have values.

A cell is chosen by its place and its own values alone, so any chunks give the same sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.emulator.process.standardising import FEWEST_MEMBERS
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job

_CELLS_AT_RANDOM = 256
_CELLS_BY_VARIANCE = 24
"""These find the few cells that may hold most of a pooled result."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CellSample:
    """Some cells that vary, in the order of their lots, and what all cells showed."""

    values: Array
    """(cell, member)"""
    lots: Array
    """Between 0 and 1, as if at random."""
    spreads: Array
    usable: Array
    """Whether each member has a value in some cell that varies."""
    extremes: Array
    """The least and the greatest value."""

    @classmethod
    @np.errstate(all="ignore")
    def of_block(cls, block: Array, places: Array, resolution: float) -> "CellSample":
        """From values over (member, cell), and each cell's place in the whole output."""
        finite = np.isfinite(block)
        known = block if finite.all() else np.where(finite, block, np.nan)
        low, high = (each.reduce(known, axis=0).astype(float) for each in (np.fmin, np.fmax))
        varies = high - low > resolution * np.maximum(abs(low), abs(high))
        cells = np.flatnonzero(varies & (finite.sum(axis=0) >= FEWEST_MEMBERS))
        lots, spreads = _lots(places[cells]), (high - low)[cells]
        kept = _chosen(lots, spreads)
        return cls(
            values=block[:, cells[kept]].T,
            lots=lots[kept],
            spreads=spreads[kept],
            usable=np.asarray(finite.any(axis=1, where=varies)),
            extremes=np.array([np.fmin.reduce(low), np.fmax.reduce(high)]),
        )

    @classmethod
    def joining(cls, samples: Sequence["CellSample"]) -> "CellSample":
        lots = np.concatenate([each.lots for each in samples])
        spreads = np.concatenate([each.spreads for each in samples])
        low, high = np.array([each.extremes for each in samples]).T
        kept = _chosen(lots, spreads)
        return cls(
            values=np.concatenate([each.values for each in samples])[kept],
            lots=lots[kept],
            spreads=spreads[kept],
            usable=np.any([each.usable for each in samples], axis=0),
            extremes=np.array([np.fmin.reduce(low), np.fmax.reduce(high)]),
        )


def _lots(places: Array) -> Array:
    """The finaliser of the generator SplitMix64, which scatters neighbouring numbers."""
    bits = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(multiplier)
    return ((bits >> np.uint64(11)) + 0.5) / 2**53


def _chosen(lots: Array, spreads: Array) -> Array:
    by_variance = np.argsort(np.log(lots) - 2 * np.log(spreads))[:_CELLS_BY_VARIANCE]
    chosen = np.union1d(np.argsort(lots)[:_CELLS_AT_RANDOM], by_variance)
    return chosen[np.argsort(lots[chosen])]


def sample_cells(values: Array | da.Array, resolution: float) -> Any:
    """For (member, *cells), an array that holds one `CellSample`. It is lazy if the values are."""
    if values.ndim == 1:
        values = values[:, None]
    shape = values.shape[1:]
    if isinstance(values, da.Array):
        axes = [da.arange(size, chunks=(c,)) for size, c in zip(shape, values.chunks[1:])]
    else:
        axes = [np.arange(size) for size in shape]
    places = sum(
        prod(shape[axis + 1 :]) * numbers[(..., *[None] * (len(shape) - axis - 1))]
        for axis, numbers in enumerate(axes)
    )
    pooling = _Sampling(axes=tuple(range(len(shape))), resolution=resolution)
    job = Job(_WholeCells(), all_iterations=True, pooling=pooling)
    # What a pool takes as each cell's weight is here its place.
    return reduce_iterations(values[:, None], job, weights=places)["sample"]


class _WholeCells:
    """The reduction whose state is the values themselves."""

    state_bytes_per_cell = 64

    def blank(self) -> Array:
        return np.full((1, 1), np.nan)

    def accumulate(self, block: Array, start: int, design_data: None) -> Array:
        return block[:, 0]

    def merge(self, states: Sequence[Array]) -> Array:
        (only,) = states  # Each task has all the members of its cells.
        return only

    def finish(self, state: Array) -> NamedArrays:
        return {"values": state}


@dataclass(frozen=True, kw_only=True)
class _Sampling:
    """Pools all cells into one `CellSample`."""

    axes: tuple[int, ...]
    resolution: float

    def pool(self, state: Array, weights: Array) -> NamedArrays:
        return {"sample": np.array([CellSample.of_block(state, weights.ravel(), self.resolution)])}

    def merge(self, tiles: Sequence[NamedArrays]) -> NamedArrays:
        return {"sample": np.array([CellSample.joining([tile["sample"].item() for tile in tiles])])}

    def finish(self, parts: NamedArrays) -> NamedArrays:
        return parts
