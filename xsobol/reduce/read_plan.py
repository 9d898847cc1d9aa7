"""Plans how an array of (iteration, run, *cells) is cut into the pieces that tasks read.

A column is all iterations and runs of one chunk's cells. Every plan computes each chunk once:

    stream    Sum spans of iterations as they come, and merge the sums.
    gather    Hold a column in memory, and finish it a tile at a time.
    park      The same, with the column in a scratch file.
    shuffle   The same on a cluster, whose workers exchange the tiles through their disks.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, Literal
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from xsobol.active import active_client
from xsobol.cautions import UsageWarning, warn
from xsobol.memory import recycled_empty
from xsobol.reduce import configuration, scratch
from xsobol.reduce.narrowing import Boxes, in_smaller_reads, largest_read
from xsobol.reduce.scratch import Cells, Parked
from xsobol.tiles import slices_of, split, tile_shape

_MOST_CHUNKS_GATHERED = 256
_CELLS_IN_MEMORY = 1024
_CELLS_IN_ONE_PASS = 4096
_SUMS_WAITING = 8
"""About how many spans' sums wait to be merged at any time."""
_MOST_READS = 2**17
"""Each takes several tasks, so many more would overwhelm the scheduler."""

Tile = tuple[int, ...]
Plan = Literal["stream", "gather", "park", "shuffle"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a job asks of the pieces."""

    state_bytes_per_cell: int
    all_iterations: bool
    """Whether a task must see all the iterations of its cells at once, as ranking does."""
    segments: int = 1
    """The state has so many parts along the iterations, of which a span holds only its own."""
    one_pass: bool = False
    """Whether all iterations of a tile can be finished with no state."""
    piece_bytes: int = field(default_factory=configuration.piece_bytes)
    most_bytes_held: int = field(default_factory=configuration.most_bytes_held)

    @property
    def largest_column(self) -> int:
        """The most bytes of a column that are kept in memory."""
        return min(self.most_bytes_held // 2, 8 * self.piece_bytes)

    def cells_per_strip(self, members: int) -> int:
        """How many cells to finish at a time, given all their iterations and runs."""
        if self.one_pass and not self.all_iterations:
            return _CELLS_IN_ONE_PASS
        most = 2 * self.piece_bytes // self.state_bytes_per_cell
        if self.all_iterations:
            return max(1, min(most, self.piece_bytes // (8 * members)))
        return max(1, min(most, max(_CELLS_IN_MEMORY, most // 8)))


class ArrayPieces:
    """Views of an array in memory, enough of them to keep all cores busy."""

    def __init__(self, array: np.ndarray, needs: Needs) -> None:
        self.array = array
        self.dependencies: list[da.Array] = []
        n, runs, *shape = array.shape
        most_cells = min(_CELLS_IN_MEMORY, needs.cells_per_strip(n * runs))
        if needs.one_pass and prod(shape) >= 8 * CPU_COUNT * _CELLS_IN_ONE_PASS:
            most_cells = needs.cells_per_strip(n * runs)
        if needs.state_bytes_per_cell > n * runs * array.itemsize and not needs.one_pass:
            # Sums that outweigh their data are too dear to merge, so split the cells instead.
            most_cells = min(most_cells, max(16, prod(shape) // (8 * CPU_COUNT)))
        self.cell_chunks = tuple(map(split, shape, tile_shape(shape, most_cells)))
        tiles = prod(map(len, self.cell_chunks))
        pieces = max(
            array.nbytes // (4 * needs.piece_bytes), min(4 * CPU_COUNT, array.size // 2**20), 1
        )
        spans = 1 if needs.all_iterations else -(-pieces // tiles)
        self.spans = slices_of(split(n, -(-n // spans)))
        self._cells = [slices_of(chunks) for chunks in self.cell_chunks]
        _log.info("Plan: in memory, %d tiles by %d spans of iterations.", tiles, len(self.spans))

    def source(self, span: int, tile: Tile, graph: dict[Any, Any]) -> np.ndarray:
        """The values of a span and a tile."""
        cells = (slices[i] for slices, i in zip(self._cells, tile))
        return self.array[(self.spans[span], slice(None), *cells)]


class DaskPieces:
    """The chunks of a lazy array, gathered across runs, and cut where they are too wide."""

    def __init__(self, array: da.Array, needs: Needs, result_bytes_per_cell: int) -> None:
        self.needs, self._name = needs, uuid4().hex
        self._cell_bytes = prod(array.shape[:2]) * array.itemsize
        self._most_results = max(1, 2 * self.needs.piece_bytes // result_bytes_per_cell)
        self.array = self._narrowed_at_source(array)
        self.plan = self._choose_plan()
        tile = self._choose_tile()
        if self.plan == "shuffle":
            self.array = self._shuffled(tile)
        self.dependencies = [self.array]
        # Along each axis: each chunk's cuts, and for each tile its chunk and its place there.
        self._cuts = [
            [slices_of(split(size, step)) for size in chunks]
            for chunks, step in zip(self.array.chunks[2:], tile)
        ]
        self._places = [
            [(chunk, place) for chunk, cuts in enumerate(axis) for place in range(len(cuts))]
            for axis in self._cuts
        ]
        self.cell_chunks = tuple(
            tuple(cut.stop - cut.start for cuts in axis for cut in cuts) for axis in self._cuts
        )
        self._groups = self._group_iterations(prod(tile))
        self.spans = slices_of([sum(self.array.chunks[0][i] for i in g) for g in self._groups])
        _log.info(
            "Plan: %s. Chunks of %s are read as %s, into %d tiles of %s by %d spans of iterations.",
            self.plan,
            array.chunksize,
            self.array.chunksize,
            prod(map(len, self.cell_chunks)),
            tile,
            len(self.spans),
        )

    def _column_bytes(self, array: da.Array) -> int:
        return self._cell_bytes * _width(array)

    def _can_stream(self, array: da.Array) -> bool:
        sums = self.needs.state_bytes_per_cell * _width(array)
        held = sums * (1 + _SUMS_WAITING / self.needs.segments)
        return not self.needs.all_iterations and held <= 2 * self.needs.most_bytes_held

    @property
    def _sums_are_light(self) -> bool:
        return self.needs.state_bytes_per_cell < self._cell_bytes

    def _narrowed_at_source(self, array: da.Array) -> da.Array:
        """Read other boxes than the array's chunks, where the source allows it and it helps."""
        is_huge = largest_read(array) > self.needs.most_bytes_held // 4
        if self._can_stream(array) and self._sums_are_light and not is_huge:
            return array
        if boxes := Boxes.behind(array):
            most = self.needs.largest_column // self._cell_bytes
            if prod(boxes.grain) > most:
                return array
            worthwhile = boxes.reader.least_read_bytes // array.itemsize
            wanted = max(2 * self.needs.piece_bytes // self._cell_bytes, worthwhile)
            return boxes.in_tiles(min(wanted, most, self._most_results))
        if is_huge or self._lacks_scratch(array):
            finer = in_smaller_reads(array, self._bytes_per_read(array))
            return array if finer is None else finer
        return array

    def _bytes_per_read(self, array: da.Array) -> int:
        """So few that a column fits in memory, unless parking it spares opening files again."""
        runs = prod(array.shape[:2])
        in_memory = max(1, min(self.needs.largest_column // (2 * runs), self.needs.piece_bytes))
        must_fit = self._lacks_scratch(array) and array.nbytes <= _MOST_READS * in_memory
        stay_open = runs <= xr.get_options()["file_cache_maxsize"]
        return in_memory if stay_open or must_fit else self.needs.piece_bytes // 2

    def _lacks_scratch(self, array: da.Array) -> bool:
        column = self._column_bytes(array)
        return column > self.needs.largest_column and column > scratch.free_bytes()

    def _choose_plan(self) -> Plan:
        array = self.array
        fits = self._column_bytes(array) <= self.needs.largest_column
        is_one_chunk = array.numblocks[:2] == (1, 1)
        if self._can_stream(array) and not is_one_chunk and (self._sums_are_light or not fits):
            return "stream"
        if fits or is_one_chunk:
            return "gather"
        if active_client():
            return "shuffle"
        if not self._lacks_scratch(array):
            return "park"
        needed = f"{self._column_bytes(array) / 1e9:.3g} GB"
        streams = self._sums_are_light and not self.needs.all_iterations
        outcome = "It keeps its sums in memory instead." if streams else "It will fail."
        warn(
            f"The outputs' chunks are so wide that this analysis needs {needed} of scratch space, "
            f"which {scratch.folder()} lacks. {outcome} {scratch.REMEDY}",
            UsageWarning,
        )
        return "stream" if streams else "park"

    def _choose_tile(self) -> Tile:
        if self.plan == "stream":
            most = min(
                2 * self.needs.most_bytes_held // self.needs.state_bytes_per_cell,
                self._most_results,
            )
        elif self.array.numblocks[:2] == (1, 1) and self.array.npartitions >= 2 * CPU_COUNT:
            most = self._most_results  # Nothing needs copying, and there is work for all cores.
        else:
            most = min(2 * self.needs.piece_bytes // self._cell_bytes, self._most_results)
        return tile_shape([int(size) for size in self.array.chunksize[2:]], most)

    def _shuffled(self, tile: Tile) -> da.Array:
        cuts = [
            tuple(part for size in chunks for part in split(size, step))
            for chunks, step in zip(self.array.chunks[2:], tile)
        ]
        plain = self.array
        if np.ma.isMaskedArray(meta_from_array(plain)):
            plain = plain.map_blocks(_unmasked, dtype=np.result_type(plain.dtype, np.nan))
        plain = plain.map_blocks(_only_on_a_worker, meta=plain._meta)
        return plain.rechunk((-1, -1, *cuts), method="p2p")

    def _group_iterations(self, cells: int) -> list[list[int]]:
        """The chunks along the iterations that make up each span."""
        chunks = self.array.chunks[0]
        if self.plan != "stream":
            return [list(range(len(chunks)))]
        least = self.needs.piece_bytes / (self.array.shape[1] * self.array.itemsize * cells)
        return list(_gather(chunks, least))

    def source(self, span: int, tile: Tile, graph: dict[Any, Any]) -> Any:
        """What gives the values of a span and a tile. Tasks that it needs go into the graph."""
        column = tuple(axis[i][0] for axis, i in zip(self._places, tile))
        place = tuple(axis[i][1] for axis, i in zip(self._places, tile))
        cuts = [axis[chunk] for axis, chunk in zip(self._cuts, column)]
        cells = tuple(axis[i] for axis, i in zip(cuts, place))
        if self.plan == "park":
            return Task(None, _unpark, self._parked(column, cuts, graph), place, cells)
        rows = [List(*map(TaskRef, row)) for row in self._keys(span, column)]
        return Task(None, _assemble, List(*rows), cells)

    def _keys(self, span: int, column: Tile) -> list[list[Any]]:
        runs = range(self.array.numblocks[1])
        return [[(self.array.name, i, j, *column) for j in runs] for i in self._groups[span]]

    def _parked(self, column: Tile, cuts: list[list[slice]], graph: dict[Any, Any]) -> TaskRef:
        """One key for a whole column, which spares an edge from each chunk to each tile."""
        whole: Any = (f"column-{self._name}", 0, *column)

        def park(chunk: Any) -> TaskRef:
            key = (f"park-{self._name}", *chunk[1:])
            graph[key] = Task(key, _park, TaskRef(chunk), cuts, f"{self._name}{column}")
            return TaskRef(key)

        if whole not in graph:
            rows = [List(*map(park, row)) for row in self._keys(0, column)]
            graph[whole] = Task(whole, list, List(*rows))
        return TaskRef(whole)


def _width(array: da.Array) -> int:
    return int(prod(array.chunksize[2:]))


def _only_on_a_worker(chunk: np.ndarray) -> np.ndarray:
    """Dask's shuffle needs a cluster, and its own error does not say so."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        raise RuntimeError(
            "This result was planned for a Dask client that is no longer active. Compute it while "
            "the client is open, or call analyze (or whichever function gave it) again."
        ) from None
    return chunk


def _gather(chunks: Sequence[int], least: float) -> Iterator[list[int]]:
    group, size = [], 0
    for i, length in enumerate(chunks):
        group.append(i)
        size += length
        if size >= least or len(group) == _MOST_CHUNKS_GATHERED or i == len(chunks) - 1:
            yield group
            group, size = [], 0


def _unmasked(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.where(values.mask, np.nan, values.data)
    return np.asarray(values)


def _room_for(rows: list[list[Any]], cells: Cells) -> tuple[np.ndarray, list[tuple[Any, Any]]]:
    """An empty tile for these rows of chunks, and each chunk with its part of the tile."""
    iterations = slices_of([row[0].shape[0] for row in rows])
    runs = slices_of([chunk.shape[1] for chunk in rows[0]])
    shape = iterations[-1].stop, runs[-1].stop, *(part.stop - part.start for part in cells)
    tile = recycled_empty(shape, np.result_type(*{chunk.dtype for row in rows for chunk in row}))
    parts = [(chunk, tile[i, j]) for i, row in zip(iterations, rows) for j, chunk in zip(runs, row)]
    return tile, parts


def _assemble(rows: list[list[Any]], cells: Cells) -> np.ndarray:
    rows = [[_unmasked(chunk[:, :, *cells]) for chunk in row] for row in rows]
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    tile, parts = _room_for(rows, cells)
    for chunk, target in parts:
        target[...] = chunk
    return tile


def _park(chunk: Any, cuts: list[list[slice]], column: str) -> Parked:
    return Parked(_unmasked(chunk), cuts, column)


def _unpark(rows: list[list[Parked]], place: Tile, cells: Cells) -> np.ndarray:
    tile, parts = _room_for(rows, cells)
    for chunk, target in parts:
        chunk.read_into(target, place)
    return tile


def as_block(values: Any) -> np.ndarray:
    """Values of (iteration, run, *cells) as (iteration, run, cell), with NaN where masked."""
    return _unmasked(values).reshape(*values.shape[:2], -1)
