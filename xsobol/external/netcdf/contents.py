"""What a NetCDF file holds, as it is stored."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from xsobol.decoding.cell_labels import as_text
from xsobol.external.netcdf.boxes import (
    Placement,
    Strided,
    dense_strides,
    open_library,
    read_by_library,
)

CLASSIC_MARKS = (b"CDF\1", b"CDF\2", b"CDF\5")
HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_CLASSIC_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1)
)


@dataclass(kw_only=True)
class RawVariable:
    """A variable before any decoding."""

    group: str
    """Its path, as in `land/`. That of the root is empty."""
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    load: Callable[[], np.ndarray]
    """Works while the file is open."""
    chunks: tuple[int, ...] | None = None
    layout: Placement | None = None
    """Known at once, except in a NetCDF-4 file."""
    encoding: dict[str, Any] = field(default_factory=dict)

    @property
    def path(self) -> str:
        return self.group + self.name


@contextmanager
def open_header(path: Path) -> Iterator[tuple[dict[str, Any], list[RawVariable]]]:
    """The global attributes, and the variables of all groups, parents first."""
    with path.open("rb") as file:
        if file.read(4) in CLASSIC_MARKS:
            yield _ClassicHeader(path, file).read()
            return
    with open_library(path) as root:
        yield _attrs(root), list(_variables(root, ""))


def _attrs(item: Any) -> dict[str, Any]:
    attrs = {key: item.getncattr(key) for key in item.ncattrs()}
    # h5netcdf gives short text as bytes.
    return {k: as_text(value) if isinstance(value, bytes) else value for k, value in attrs.items()}


def _variables(group: Any, prefix: str) -> Iterator[RawVariable]:
    for name, variable in group.variables.items():
        chunks = variable.chunking()
        is_ragged = type(variable.datatype).__name__ == "VLType" and variable.dtype is not str
        yield RawVariable(
            group=prefix,
            name=name,
            dims=variable.dimensions,
            shape=variable.shape,
            dtype=np.dtype("V" if is_ragged else "O" if variable.dtype is str else variable.dtype),
            attrs=_attrs(variable),
            load=partial(_load_whole, variable),
            chunks=None if chunks in (None, "contiguous") else tuple(chunks),
        )
    for name, child in group.groups.items():
        yield from _variables(child, f"{prefix}{name}/")


def _load_whole(variable: Any) -> np.ndarray:
    values = np.empty(variable.shape, object if variable.dtype is str else variable.dtype)
    if values.size:
        read_by_library(variable, values, tuple(slice(0, size) for size in values.shape))
    return values


class _ClassicHeader:
    """Reads the header of a CDF-1, CDF-2 or CDF-5 file, by Unidata's File Format Specification.

    No library will do. netCDF4 reads zeros past the end of a file that is cut short, SciPy lacks
    CDF-5, and neither tells where the numbers lie.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self.file, self.size = path, file, path.stat().st_size
        file.seek(3)
        version = file.read(1)[0]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def read(self) -> tuple[dict[str, Any], list[RawVariable]]:
        records = self._count()
        if records == 256**self.count_bytes - 1:
            raise ValueError("it was written as a stream, and does not say how long it is")
        dims = [(self._name(), self._count()) for _ in self._list()]
        attrs = self._attrs()
        entries = [self._entry(dims) for _ in self._list()]
        # A dim of length 0 is the unlimited one. Its variables take turns, record by record.
        slabs = [prod(e.shape[1:]) * e.dtype.itemsize for e, _ in entries if e.shape[:1] == (0,)]
        record_bytes = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
        for variable, offset in entries:
            strides = dense_strides(variable.shape, variable.dtype.itemsize)
            if variable.shape[:1] == (0,):
                variable.shape = (records, *variable.shape[1:])
                strides = (record_bytes, *strides[1:])
            last = offset + sum((size - 1) * step for size, step in zip(variable.shape, strides))
            if prod(variable.shape) and last + variable.dtype.itemsize > self.size:
                raise ValueError(
                    f"it is cut short: it ends after {self.size:,} bytes, before the last value of "
                    f"{variable.name!r}"
                )
            variable.layout = Strided(offset=offset, strides=strides, dtype=variable.dtype)
            variable.load = partial(self._load, variable.layout, variable.shape)
        return attrs, [variable for variable, _ in entries]

    def _entry(self, dims: list[tuple[str, int]]) -> tuple[RawVariable, int]:
        name = self._name()
        own = [dims[self._count()] for _ in range(self._count())]
        attrs, dtype = self._attrs(), self._type()
        self._count()  # The variable's size, which overflows for large ones.
        variable = RawVariable(
            group="",
            name=name,
            dims=tuple(dim for dim, _ in own),
            shape=tuple(size for _, size in own),
            dtype=dtype,
            attrs=attrs,
            load=partial(np.empty, 0),
        )
        return variable, int.from_bytes(self._bytes(self.offset_bytes))

    def _load(self, layout: Strided, shape: tuple[int, ...]) -> np.ndarray:
        values = np.empty(shape, layout.dtype.newbyteorder("="))
        if values.size:
            layout.read_into(self.path, values, tuple(slice(0, size) for size in shape))
        return values

    def _attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self._list():
            name, dtype = self._name(), self._type()
            content = self._bytes(self._count() * dtype.itemsize)
            if dtype.kind == "S":
                attrs[name] = content.rstrip(b"\0").decode(errors="replace")
            else:
                numbers = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = numbers[0] if len(numbers) == 1 else numbers
        return attrs

    def _list(self) -> range:
        self._bytes(4)  # A tag, which the order of the lists implies.
        return range(self._count())

    def _type(self) -> np.dtype:
        if (code := int.from_bytes(self._bytes(4))) not in _CLASSIC_TYPES:
            raise ValueError("its header is damaged")
        return np.dtype(_CLASSIC_TYPES[code])

    def _name(self) -> str:
        if not (length := self._count()):
            raise ValueError("its header is damaged")
        return self._bytes(length).decode(errors="replace")

    def _count(self) -> int:
        return int.from_bytes(self._bytes(self.count_bytes))

    def _bytes(self, count: int) -> bytes:
        """So many bytes, and then past the padding to a multiple of four."""
        if self.file.tell() + count > self.size:
            raise ValueError("it is cut short or damaged, within its header")
        return self.file.read(count + -count % 4)[:count]
