"""Reads the bounded sample of cells to which the kernels are tuned."""

from math import prod

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from xsobol.array_types import Array
from xsobol.emulator.process.kernel_choice import evenly
from xsobol.emulator.process.standardising import Standardised

_CELLS_KEPT = 256
_MOST_CELLS_READ, _MOST_VALUES_READ = 2048, 2**22
_FEWEST_CHUNKS, _MOST_CHUNKS = 4, 8
_FEWEST_USABLE = 16
_MEMBERS_SCANNED = 12


def sample_cells(values: Array | da.Array, resolution: float) -> Array:
    """Some cells of (member, *cells) that vary, standardised, as (cell, member)."""
    if isinstance(values, da.Array) and np.ma.isMaskedArray(meta_from_array(values)):
        values = da.ma.filled(values.astype(np.float64), np.nan)
    if values.ndim == 1:
        values = values[:, None]
    places = _spread_places(values)
    usable = _read_usable(values, places, resolution)
    if len(usable) < _FEWEST_USABLE and len(places) < prod(values.shape[1:]):
        # Most of the map is masked or constant. A few members show where the rest is.
        few = values[evenly(np.arange(len(values)), _MEMBERS_SCANNED)]
        finite = np.isfinite(few)
        varies = np.where(finite, few, -np.inf).max(0) > np.where(finite, few, np.inf).min(0)
        if len(places := evenly(np.argwhere(np.asarray(varies)), _CELLS_KEPT // 4)):
            usable = np.vstack([usable, _read_usable(values, places, resolution)])
    return evenly(usable, _CELLS_KEPT)


def _read_usable(values: Array | da.Array, places: Array, resolution: float) -> Array:
    if isinstance(values, da.Array):
        read = values.vindex[:, *places.T].compute()
    else:
        read = values[:, *places.T].T
    cells = Standardised.of(read, resolution)
    return cells.values[cells.fittable(len(values))]


def _spread_places(values: Array | da.Array) -> Array:
    """Cells from a few chunks that lie well apart, as (cell, axis)."""
    wanted = int(np.clip(_MOST_VALUES_READ // len(values), _CELLS_KEPT, _MOST_CELLS_READ))
    if not isinstance(values, da.Array) or prod(values.shape[1:]) <= _CELLS_KEPT:
        return _some_of(values.shape[1:], wanted)
    sizes, counts = values.chunks[1:], values.numblocks[1:]
    enough = _CELLS_KEPT // prod(map(max, sizes))
    chunks = _some_of(counts, max(enough, np.clip(prod(counts) // 4, _FEWEST_CHUNKS, _MOST_CHUNKS)))
    return np.vstack(
        [
            _some_of(tuple(axis[i] for axis, i in zip(sizes, chunk)), wanted // len(chunks))
            + [sum(axis[:i]) for axis, i in zip(sizes, chunk)]
            for chunk in chunks
        ]
    )


def _some_of(shape: tuple[int, ...], most: int) -> Array:
    """One place at random from each of so many equal runs, since even steps could miss an axis."""
    edges = np.linspace(0, prod(shape), min(most, prod(shape)) + 1).round().astype(np.int64)
    flat = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return np.column_stack(np.unravel_index(flat, shape))
