"""Hands a block of (iteration, run, cell) to a kernel, without a copy where its layout allows."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xsobol.array_types import Array
from xsobol.tiles import even_slices

_VALUES_PER_COPY = 2**17


def is_readable(block: Array) -> bool:
    """Whether a kernel can read the block where it lies."""
    native = block.dtype in (np.dtype("float32"), np.dtype("float64")) and block.flags.aligned
    forward = all(stride >= 0 for stride in block.strides)
    return native and forward and block.ndim == 3 and block.strides[2] == block.itemsize


def readable(block: Array) -> Array:
    """The block itself if a kernel can read it, and otherwise a copy that it can."""
    if is_readable(block):
        return block
    copy = np.empty(block.shape, _kernel_dtype(block))
    for cells in even_slices(block.shape[2], max(16, _VALUES_PER_COPY // block[..., 0].size)):
        copy[..., cells] = _compact(block[..., cells])
    return copy


def _kernel_dtype(block: Array) -> np.dtype:
    return np.dtype("float32" if block.dtype.str[1:] in ("f2", "f4") else "float64")


def _compact(part: Array) -> Array:
    """Transposing is several times faster from values that lie together, and stay in the cache."""
    is_compact = part.transpose(np.argsort(part.strides)).flags.f_contiguous
    return part if is_compact else part.copy("K")


def flat_parts(
    block: Array, runs: Array, edges: Array
) -> Iterator[tuple[Array, Array, int, Array]]:
    """A kernel's leading arguments, for the block in place or for copies of its parts in turn.

    They are the values, where each of `runs` starts in them, the distance between iterations,
    and the edges of the segments.
    """
    dtype, in_place = _kernel_dtype(block), is_readable(block)
    length = len(block) if in_place else 8 * max(1, _VALUES_PER_COPY // (8 * block[0].size))
    for start in range(0, len(block), length):
        part = block[start : start + length]
        if not in_place:
            part = np.array(_compact(part), dtype, order="C").reshape(*part.shape[:2], -1)
        strides = [stride // dtype.itemsize for stride in part.strides[:2]]
        extent = np.dot(np.subtract(part.shape[:2], 1), strides) + part.shape[2]
        yield (
            as_strided(part, (extent,), (dtype.itemsize,), writeable=False),
            np.ascontiguousarray(runs * strides[1], np.int64),
            strides[0],
            np.clip(edges - start, 0, len(part)).astype(np.int64),
        )
