"""The task graph of a reduction: a tree over iterations for each tile of cells."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from operator import getitem
from typing import Any
from uuid import uuid4

import dask.array as da
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from xsobol.array_types import NamedArrays
from xsobol.progress import is_watched
from xsobol.reduce.job import Job, Mosaic, by_kept_tile
from xsobol.reduce.read_plan import ArrayPieces, DaskPieces, Tile
from xsobol.reduce.tally import Tally
from xsobol.refusals import on_command_line
from xsobol.tiles import tile_shape

_FAN_IN = 6


def reduce_iterations(
    array: np.ndarray | da.Array,
    job: Job,
    *,
    design_data: Any = None,
    weights: Any = 1.0,
    shared: Any = None,
) -> dict[str, Any]:
    """Reduce (iteration, run, *cells) to arrays of (..., *cells), lazily if the array is lazy.

    `design_data` is an array along iterations, or one delayed object for all of them. `weights`
    has an axis for each cell axis, of its length or of length 1. `shared` goes to the job's
    `conclude`, and may be delayed.
    """
    if isinstance(array, da.Array):
        example = job.example(array.ndim - 2)
        pieces = DaskPieces(array, job.needs, _bytes_of(example))
        return _Graph(job, pieces, design_data, weights, shared).lazy_results(example)
    design_data, weights, shared = dask.compute(design_data, weights, shared)
    graph = _Graph(job, ArrayPieces(array, job.needs), design_data, weights, shared)
    return graph.computed_results()


def _bytes_of(arrays: NamedArrays) -> int:
    return max(1, sum(values.nbytes for values in arrays.values()))


class _Graph:
    """The tasks of one job over some pieces."""

    def __init__(
        self,
        job: Job,
        pieces: ArrayPieces | DaskPieces,
        design_data: Any,
        weights: Any,
        shared: Any,
    ) -> None:
        self.job, self.pieces = job, pieces
        self.name = uuid4().hex
        # In a terminal, a command draws a bar of its own.
        self.tally = None if is_watched() and on_command_line.get() else Tally()
        self.tasks: dict[Any, Any] = {}
        self.dependencies: list[Any] = list(pieces.dependencies)
        self.design_data = self._by_span(design_data)
        self.weights = self._by_tile(weights)
        self.shared = shared
        if isinstance(shared, Delayed):
            self.dependencies.append(shared)
            self.shared = TaskRef(shared.key)
        pooled = job.pooling.axes if job.pooling else ()
        self.kept_chunks = [c for axis, c in enumerate(pieces.cell_chunks) if axis not in pooled]
        self.kept_tiles = {
            kept: (shape, tiles) for kept, shape, tiles in by_kept_tile(pieces.cell_chunks, pooled)
        }

    def _by_span(self, design_data: Any) -> list[Any]:
        spans = self.pieces.spans
        if isinstance(design_data, da.Array):
            chunks = (tuple(span.stop - span.start for span in spans), *design_data.shape[1:])
            design_data = design_data.rechunk(chunks)
            self.dependencies.append(design_data)
            whole = (0,) * (design_data.ndim - 1)
            return [TaskRef((design_data.name, i, *whole)) for i in range(len(spans))]
        if isinstance(design_data, Delayed):
            self.dependencies.append(design_data)
            return [TaskRef(design_data.key)] * len(spans)
        return [
            design_data[span] if isinstance(design_data, np.ndarray) else design_data
            for span in spans
        ]

    def _by_tile(self, weights: Any) -> Callable[[Tile], Any]:
        if not np.ndim(weights):
            return lambda tile: weights
        chunks = [
            c if size > 1 else (1,) for c, size in zip(self.pieces.cell_chunks, weights.shape)
        ]
        tiled = da.asarray(weights).rechunk(tuple(chunks))

        def of_tile(tile: Tile) -> Any:
            block = tuple(i % len(sizes) for i, sizes in zip(tile, chunks))
            if isinstance(self.pieces, DaskPieces):
                return TaskRef((tiled.name, *block))
            return weights[tuple(slice(sum(c[:i]), sum(c[: i + 1])) for c, i in zip(chunks, block))]

        self.dependencies.append(tiled)
        return of_tile

    def _add(self, step: str, task: Task) -> TaskRef:
        if self.tally:
            self.tally.total += 1
            task = Task(None, self.tally, task)
        key = task.key = (f"{step}-{self.name}", len(self.tasks))
        self.tasks[key] = task
        return TaskRef(key)

    def _tree(self, step: str, leaves: list[Task], merge: Callable[[Sequence[Any]], Any]) -> Task:
        """The root is returned unnamed, so that its consumer can run it without another task."""
        while len(leaves) > 1:
            keys = [self._add(step, leaf) for leaf in leaves]
            groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            leaves, step = [Task(None, merge, List(*group)) for group in groups], "merge"
        return leaves[0]

    def _tile(self, tile: Tile) -> Task:
        job, pieces = self.job, self.pieces
        sources = [pieces.source(i, tile, self.tasks) for i in range(len(pieces.spans))]
        if len(sources) == 1:
            return Task(
                None,
                job.reduce_tile,
                sources[0],
                self.design_data[0],
                self.weights(tile),
                self.shared,
            )
        leaves = [
            Task(None, job.accumulate, source, span.start, extra)
            for source, span, extra in zip(sources, pieces.spans, self.design_data)
        ]
        state = self._tree("accumulate", leaves, job.reduction.merge)
        shape = tuple(chunks[i] for chunks, i in zip(pieces.cell_chunks, tile))
        return Task(None, job.finish_tile, state, shape, self.weights(tile), self.shared)

    def _kept_tile(self, kept: Tile) -> Task:
        if not self.job.pooling:
            return self._tile(kept)
        shape, tiles = self.kept_tiles[kept]
        parts = self._tree("pool", [self._tile(tile) for tile in tiles], self.job.pooling.merge)
        return Task(None, self.job.finish_pool, parts, shape, self.shared)

    def _joined(self, ranges: Sequence[range]) -> TaskRef:
        tiles = [self._add("finish", self._kept_tile(kept)) for kept in product(*ranges)]
        if len(tiles) == 1:
            return tiles[0]
        chunks = [[sizes[i] for i in group] for sizes, group in zip(self.kept_chunks, ranges)]
        return self._add("join", Task(None, _join, chunks, List(*tiles)))

    def computed_results(self) -> NamedArrays:
        mosaic = Mosaic(self.kept_chunks)
        placed = [
            self._add("finish", Task(None, mosaic.place, kept, self._kept_tile(kept))).key
            for kept in self.kept_tiles
        ]
        # Threads, whatever scheduler is active: the data is here, and the kernels release the GIL.
        dask.threaded.get(self.tasks, placed)
        return mosaic.arrays

    def lazy_results(self, example: NamedArrays) -> dict[str, da.Array]:
        # Joining small tiles spares a task for each variable of each tile.
        tile_bytes = _bytes_of(example) * prod(map(max, self.kept_chunks))
        counts = [len(chunks) for chunks in self.kept_chunks]
        tiles_per_block = self.job.needs.piece_bytes // tile_bytes
        groups = [
            [range(first, min(first + step, count)) for first in range(0, count, step)]
            for count, step in zip(counts, tile_shape(counts, tiles_per_block))
        ]
        blocks = {
            block: self._joined([axis[i] for axis, i in zip(groups, block)])
            for block in np.ndindex(*map(len, groups))
        }
        chunks = [
            tuple(sum(sizes[i] for i in group) for group in axis)
            for axis, sizes in zip(groups, self.kept_chunks)
        ]
        common = f"reduce-{self.name}"
        graph = HighLevelGraph.from_collections(common, self.tasks, self.dependencies)

        def variable(name: str, values: np.ndarray) -> da.Array:
            layer, lead = f"{name}-{self.name}", (0,) * values.ndim
            keys = {(layer, *lead, *block): result for block, result in blocks.items()}
            tasks = {key: Task(key, getitem, result, name) for key, result in keys.items()}
            layers: dict[str, Any] = {**graph.layers, layer: tasks}
            whole = HighLevelGraph(layers, {**graph.dependencies, layer: {common}})
            all_chunks = (*((size,) for size in values.shape), *chunks)
            array = da.Array(whole, layer, all_chunks, dtype=values.dtype)
            return array.rechunk(array.chunksize)  # Zarr takes no ragged chunks.

        return {name: variable(name, values) for name, values in example.items()}


def _join(chunks: Sequence[Sequence[int]], tiles: list[NamedArrays]) -> NamedArrays:
    mosaic = Mosaic(chunks)
    for tile, results in zip(np.ndindex(*map(len, chunks)), tiles):
        mosaic.place(tile, results)
    return mosaic.arrays
