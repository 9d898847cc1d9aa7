"""How kernels are compiled and cached. Importing this imports Numba.

Their loops run along cells, so they vectorise without reordering any sum. Indices are unsigned
to spare Numba's test for negative ones, and scratch rows lie a constant distance apart so that
LLVM can tell that they do not overlap.
"""

import ast
import logging
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any
from zlib import crc32

import numba
from llvmlite.binding import get_host_cpu_features
from numba.extending import overload, register_jitable

from xsobol.reduce import elementwise

# Fused multiply-add only: NaN must survive, and c - a must stay exactly 0 for an inert factor.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_PACKAGE = Path(__file__).parents[1]
_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}"
_IMPORT = re.compile(r"^(?:from|import) xsobol[^(\n]*(?:\([^)]*\))?", re.MULTILINE)
_kernels: dict[str, Any] = {}
_compiling = Lock()
_log = logging.getLogger(__name__)

inline: Any = numba.njit(inline="always", **_OPTIONS)
formula: Any = numba.njit(forceinline=True, **_OPTIONS)
"""For a step on single values. LLVM inlines it, which compiles faster than `inline` does."""
subroutine: Any = numba.njit(**_OPTIONS)
"""For a step with its own loop along cells, which compiles once however often it is called."""


@overload(elementwise.where, jit_options={"forceinline": True})
def _where(condition, chosen, otherwise):  # type: ignore[no-untyped-def]
    return lambda condition, chosen, otherwise: chosen if condition else otherwise


@overload(elementwise.anywhere, jit_options={"forceinline": True})
def _anywhere(condition):  # type: ignore[no-untyped-def]
    return lambda condition: condition


def kernel_for(function: Callable[..., Any], name: str, example: Sequence[Any]) -> Any:
    """The function, compiled for arguments like these. `name` tells its closures apart.

    An example may also be a Numba type, such as that of an array of any layout.
    """
    name = f"{name}_{example[0].dtype}"
    with _compiling:
        if name not in _kernels:
            while elementwise.FORMULAS:
                register_jitable(forceinline=True, **_OPTIONS)(elementwise.FORMULAS.pop())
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

    Nor does it notice edits to what a kernel imports. So a checksum of its files and of those
    sources lies beside them, and files that do not match it are made again.
    """
    folder = Path(str(numba.njit(cache=True)(function).stats.cache_path))
    seal = folder / f"{function.__qualname__}.{_PYTHON}.crc"
    sources = _checksum(sources_of(Path(function.__code__.co_filename)))

    files = _cache_files(folder, function)
    is_sealed = files and seal.exists() and seal.read_bytes() == sources + _checksum(files)
    if not is_sealed:
        for path in files:
            path.unlink(missing_ok=True)
    kernel = numba.njit(signature, cache=True, **_OPTIONS)(function)
    if kernel.stats.cache_hits and not is_sealed:
        raise OSError("Numba loaded the kernel from files that were not checked.")
    if kernel.stats.cache_misses:
        with suppress(OSError):  # Another process is making them again, and will seal them.
            seal.write_bytes(sources + _checksum(_cache_files(folder, function)))
    return kernel


def _cache_files(folder: Path, function: Callable[..., Any]) -> list[Path]:
    """Numba does not promise these names. Should they change, kernels go without a cache."""
    return sorted(folder.glob(f"*.{function.__qualname__}-*.{_PYTHON}*.nb[ic]"))


def sources_of(file: Path) -> list[Path]:
    """A file, and all files of the package that it imports at its top, directly or not."""
    found, waiting = set(), [file]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported_files(path)
    return sorted(found)


@cache
def _imported_files(file: Path) -> list[Path]:
    modules = []
    # Parsing whole files would take longer than loading the kernel does.
    for statement in _IMPORT.findall(file.read_text("utf-8")):
        (node,) = ast.parse(statement).body
        if isinstance(node, ast.ImportFrom):
            modules += [str(node.module), *(f"{node.module}.{each.name}" for each in node.names)]
        elif isinstance(node, ast.Import):
            modules += [each.name for each in node.names]
    stems = [_PACKAGE.parent.joinpath(*module.split(".")) for module in modules]
    paths = [path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py")]
    return [path for path in paths if path.is_file()]


def _checksum(paths: Sequence[Path]) -> bytes:
    return b"%08x" % crc32(b"".join(path.read_bytes() for path in paths))
