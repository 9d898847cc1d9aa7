"""How an analysis is computed, as Dask's configuration sets it. None of it changes a result.

For example `dask.config.set({"xsobol.engine": "numpy"})`, or `DASK_XSOBOL__ENGINE=numpy`.
"""

import logging

import dask.config
from dask.utils import parse_bytes

from xsobol.refusals import require_known

_SMALLEST_COMPILED_JOB = 2**22
"""With fewer values than this, NumPy finishes before Numba has loaded."""

_log = logging.getLogger(__name__)


def should_compile(values: int) -> bool:
    """Whether so many values go to the compiled kernels, by `xsobol.engine`."""
    engine = dask.config.get("xsobol.engine", "auto")
    require_known("xsobol.engine", engine, ("auto", "numpy", "compiled"))
    if engine == "auto":
        engine = "compiled" if values >= _SMALLEST_COMPILED_JOB else "numpy"
    _log.info("Engine: %s, for %d values.", engine, values)
    return bool(engine == "compiled")


def piece_bytes() -> int:
    """Small chunks are gathered up to this size, and a tile of all iterations has twice as much."""
    return _size("xsobol.piece-size", 2**25)


def most_bytes_held() -> int:
    """Half of this is the largest column kept in memory, and a quarter the largest single read."""
    return _size("xsobol.held-size", 2**29)


def _size(key: str, default: int) -> int:
    given = dask.config.get(key, default)
    try:
        size = parse_bytes(given)
    except (ValueError, AttributeError):
        size = 0
    if size < 1:
        raise ValueError(f"{key} must be a positive size, such as '64MiB', not {given!r}.")
    return size
