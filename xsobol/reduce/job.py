"""What the tasks of a reduction do with their pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from threading import Lock
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from xsobol.array_types import NamedArrays
from xsobol.reduce.read_plan import Needs, Tile, as_block
from xsobol.reduce.reduction import Reduction
from xsobol.reduce.threads import serial_blas
from xsobol.tiles import slices_of, split, tile_shape


@runtime_checkable
class OnePass(Protocol):
    """A reduction that can go from all iterations of some cells straight to their results."""

    @property
    def takes_one_pass(self) -> bool:
        """Whether it then makes no state on the way."""

    def reduce_block(self, block: np.ndarray, design_data: Any) -> NamedArrays: ...


class Pool(Protocol):
    """Pools the states of cells along some axes. Parts are arrays whose last axis is the cell."""

    @property
    def axes(self) -> tuple[int, ...]: ...

    def pool(self, state: Any, weights: np.ndarray) -> Any: ...

    def merge(self, tiles: Sequence[Any]) -> Any: ...

    def finish(self, parts: Any) -> NamedArrays: ...


class Mosaic:
    """Arrays of (..., *cells) that are filled in a tile at a time, by any thread."""

    def __init__(self, chunks: Sequence[Sequence[int]]) -> None:
        self.arrays: dict[Any, np.ndarray] = {}
        self._slices = [slices_of(sizes) for sizes in chunks]
        self._shape = tuple(map(sum, chunks))
        self._lock = Lock()

    def place(self, tile: Tile, results: dict[Any, np.ndarray]) -> None:
        cells: Any = [axis[i] for axis, i in zip(self._slices, tile)]
        for name, values in results.items():
            with self._lock:
                if name not in self.arrays:
                    leading = values.shape[: values.ndim - len(cells)]
                    self.arrays[name] = np.empty((*leading, *self._shape), values.dtype)
            self.arrays[name][..., *cells] = values


@dataclass(frozen=True)
class Job:
    """Everything that the tasks of one reduction share."""

    reduction: Reduction
    prepare: Callable[[np.ndarray], np.ndarray] | None = None
    """Applied to each block first."""
    all_iterations: bool = False
    pooling: Pool | None = None
    conclude: Callable[[NamedArrays, Any], NamedArrays] | None = None
    """Applied to the finished results and the value that all tiles share, which may be None."""
    arrange: Callable[[NamedArrays], NamedArrays] = dict
    """Applied to the results last."""

    @cached_property
    def _takes_blocks(self) -> bool:
        return isinstance(self.reduction, OnePass) and not self.pooling

    @cached_property
    def needs(self) -> Needs:
        reduction: Any = self.reduction
        return Needs(
            state_bytes_per_cell=max(1, reduction.state_bytes_per_cell),
            all_iterations=self.all_iterations,
            segments=getattr(reduction, "segments", 1),
            one_pass=self._takes_blocks and reduction.takes_one_pass,
        )

    def _block(self, values: Any) -> np.ndarray:
        block = as_block(values)
        return self.prepare(block) if self.prepare else block

    @serial_blas()
    def accumulate(self, source: Any, start: int, design_data: Any) -> Any:
        return self.reduction.accumulate(self._block(source), start, design_data)

    @serial_blas()
    def reduce_tile(self, values: np.ndarray, design_data: Any, weights: Any, shared: Any) -> Any:
        """Finish all iterations of a tile, in strips whose sums stay small and in the cache."""
        shape = values.shape[2:]
        strip = tile_shape(shape, self.needs.cells_per_strip(prod(values.shape[:2])))
        if strip == shape:
            return self._reduce_strip(values, design_data, weights, shared)
        chunks = list(map(split, shape, strip))
        slices, weights = list(map(slices_of, chunks)), np.broadcast_to(weights, shape)
        pooled = self.pooling.axes if self.pooling else ()
        mosaic = Mosaic([sizes for axis, sizes in enumerate(chunks) if axis not in pooled])
        for kept, kept_shape, strips in by_kept_tile(chunks, pooled):
            boxes = (tuple(axis[i] for axis, i in zip(slices, each)) for each in strips)
            found = (
                self._reduce_strip(values[:, :, *b], design_data, weights[b], shared) for b in boxes
            )
            if pooling := self.pooling:
                parts = next(found)
                for more in found:
                    parts = pooling.merge([parts, more])
                mosaic.place(kept, _with_cells(parts, kept_shape))
            else:
                mosaic.place(kept, next(found))
        if not self.pooling:
            return mosaic.arrays
        flat = len(shape) - len(pooled)
        return {k: v.reshape(*v.shape[: v.ndim - flat], -1) for k, v in mosaic.arrays.items()}

    def _reduce_strip(self, values: np.ndarray, design_data: Any, weights: Any, shared: Any) -> Any:
        block, shape = self._block(values), values.shape[2:]
        if self._takes_blocks:
            results = cast(OnePass, self.reduction).reduce_block(block, design_data)
            return self._shaped(results, shape, shared)
        state = self.reduction.accumulate(block, 0, design_data)
        return self.finish_tile(state, shape, weights, shared)

    @serial_blas()
    def finish_tile(
        self, state: Any, shape: tuple[int, ...], weights: Any, shared: Any = None
    ) -> Any:
        if self.pooling:
            return self.pooling.pool(state, np.broadcast_to(weights, shape))
        return self._shaped(self.reduction.finish(state), shape, shared)

    def finish_pool(self, parts: Any, shape: tuple[int, ...], shared: Any = None) -> NamedArrays:
        assert self.pooling
        return self._shaped(self.pooling.finish(parts), shape, shared)

    def _shaped(self, results: NamedArrays, shape: tuple[int, ...], shared: Any) -> NamedArrays:
        results = self.conclude(results, shared) if self.conclude else results
        return _with_cells(self.arrange(results), shape)

    def example(self, cell_axes: int) -> NamedArrays:
        """Results with the right leading axes and types, and no cell axes."""
        if not self.pooling:
            return self.finish_tile(self.reduction.blank(), (), None)
        return self.finish_pool(self.finish_tile(self.reduction.blank(), (1,) * cell_axes, 1.0), ())


def _with_cells(arrays: dict[Any, np.ndarray], shape: tuple[int, ...]) -> dict[Any, np.ndarray]:
    return {name: values.reshape((*values.shape[:-1], *shape)) for name, values in arrays.items()}


def by_kept_tile(
    chunks: Sequence[Sequence[int]], pooled: Sequence[int]
) -> Iterator[tuple[Tile, tuple[int, ...], list[Tile]]]:
    """Each tile of the axes that are not pooled, its shape, and the tiles that pool into it."""
    kept_axes = [axis for axis in range(len(chunks)) if axis not in pooled]
    for kept in product(*(range(len(chunks[axis])) for axis in kept_axes)):
        ranges: list[Sequence[int]] = [range(len(sizes)) for sizes in chunks]
        for axis, i in zip(kept_axes, kept):
            ranges[axis] = [i]
        shape = tuple(chunks[axis][i] for axis, i in zip(kept_axes, kept))
        yield kept, shape, list(product(*ranges))
