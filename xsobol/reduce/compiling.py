"""How kernels are compiled, and handed their data. Importing this imports Numba.

Their loops run along cells, so they vectorise without reordering any sum. Indices are unsigned
to spare Numba's test for negative ones, and scratch rows lie a constant distance apart so that
LLVM can tell that they do not overlap.
"""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Any
from zlib import crc32

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_features
from numpy.lib.stride_tricks import as_strided

from xsobol.array_types import Array
from xsobol.tiles import even_slices

# Fused multiply-add only: NaN must survive, and c - a must stay exactly 0 for an inert factor.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_VALUES_PER_COPY = 2**17
_kernels: dict[str, Any] = {}
_compiling = Lock()
_log = logging.getLogger(__name__)

inline: Any = numba.njit(inline="always", **_OPTIONS)
formula: Any = numba.njit(forceinline=True, **_OPTIONS)
"""For a step on single values. LLVM inlines it, which compiles faster than `inline` does."""
subroutine: Any = numba.njit(**_OPTIONS)
"""For a step with its own loop along cells, which compiles once however often it is called."""
ANY_SUMS = numba.types.Array(numba.float64, 4, "A")
"""The type of an array of `Sums`, whatever its strides."""


def kernel_for(function: Callable[..., Any], name: str, example: Sequence[Any]) -> Any:
    """The function, compiled for arguments like these. `name` tells its closures apart.

    An example may also be a Numba type, such as that of an array of any layout.
    """
    name = f"{name}_{example[0].dtype}"
    with _compiling:
        if name not in _kernels:
            types = (x if isinstance(x, numba.types.Type) else numba.typeof(x) for x in example)
            _kernels[name] = _compile(function, name, tuple(types))
        return _kernels[name]


def _compile(function: Callable[..., Any], name: str, signature: tuple[Any, ...]) -> Any:
    # Numba numbers a function's cached variants as they arrive, and two processes can take the
    # same number. With a name of its own for each variant and processor, there is only one.
    function.__qualname__ = f"{name}_{crc32(get_host_cpu_features().flatten().encode()):x}"
    try:
        return _compile_cached(function, signature)
    except Exception as error:  # Such as nowhere to write. A fault of the kernel's own recurs.
        _log.info("Compiling %s without a cache: %r", name, error)
        return numba.njit(signature, **_OPTIONS)(function)


def _compile_cached(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Numba neither syncs nor checks its files, and damaged machine code can crash or mislead.

    So a checksum lies beside them, and files that do not match it are made again.
    """
    folder = Path(str(numba.njit(cache=True)(function).stats.cache_path))
    stem = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    seal = folder / f"{stem}.{python}.crc"

    def files() -> list[Path]:
        return sorted(folder.glob(f"{stem}-*.{python}*.nb[ic]"))

    # Numba notices edits to a kernel's own file, but not to what it uses from the others.
    sources = _checksum(sorted(Path(__file__).parents[1].rglob("*.py")))
    if not seal.exists() or seal.read_bytes() != sources + _checksum(files()):
        for path in files():
            path.unlink(missing_ok=True)
    kernel = numba.njit(signature, cache=True, **_OPTIONS)(function)
    if kernel.stats.cache_misses:
        with suppress(OSError):  # Another process is making them again, and will seal them.
            seal.write_bytes(sources + _checksum(files()))
    return kernel


def _checksum(paths: Sequence[Path]) -> bytes:
    return b"%08x" % crc32(b"".join(path.read_bytes() for path in paths))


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
