"""A NetCDF file or a Zarr store as a run's result, whose values stay there until they are read."""

import os
import pickle
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.decoding import datasets
from xsobol.decoding.cell_labels import as_text
from xsobol.decoding.names import path_name
from xsobol.decoding.run_result import Box, RunResult, decode
from xsobol.decoding.time_units import as_a_model_gives
from xsobol.decoding.values import Coding, decoded_attrs, unwritten_mark
from xsobol.external.netcdf.boxes import Placement, hdf5_layouts
from xsobol.external.netcdf.contents import RawVariable, open_header
from xsobol.external.run_ids import ID_NAMES
from xsobol.external.zarr_runs import zarr_header

_IN_A_FILE = {"source": "file"}


@dataclass(frozen=True, kw_only=True)
class FileVariable:
    """One output of one file. It holds no open file, so it can go to any worker."""

    path: Path
    stamp: tuple[int, int]
    """The file's size and time when its header was read."""
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    stored_dtype: np.dtype
    layout: Placement
    coding: Coding
    unwritten: Any
    """The number that marks what was never written, if one does."""

    @property
    def dtype(self) -> np.dtype:
        return self.coding.dtype

    @property
    def least_read_bytes(self) -> int:
        return self.layout.least_read_bytes

    def read_into(self, target: np.ndarray, box: Box) -> None:
        read_together([self], target[None], box)

    def is_last_cell_unwritten(self) -> bool:
        if self.unwritten is None:
            return False
        cell = np.empty((1,) * len(self.shape), self.stored_dtype)
        with _refusing(self.path):
            self.layout.read_into(self.path, cell, tuple(slice(n - 1, n) for n in self.shape))
        return bool(cell == self.unwritten)


def are_alike(sources: Sequence[object]) -> TypeGuard[Sequence[FileVariable]]:
    """Whether they are variables whose numbers decode in the same way."""
    first = sources[0]
    return isinstance(first, FileVariable) and all(
        isinstance(each, FileVariable)
        and each.stored_dtype == first.stored_dtype
        and each.coding == first.coding
        for each in sources
    )


def read_together(variables: Sequence[FileVariable], target: np.ndarray, box: Box) -> None:
    """Fill a target of (file, *cells) with one box of variables that are alike.

    Little is done between two files, since threads that hold the GIL there stall each other.
    """
    first = variables[0]
    in_place = target.dtype == first.stored_dtype == first.dtype
    numbers = target if in_place else np.empty(target.shape, first.stored_dtype)
    for i, variable in enumerate(variables):
        try:
            if _stamp(variable.path) != variable.stamp:
                raise ValueError("it has changed since it was opened. Open the runs again")
            variable.layout.read_into(variable.path, numbers[i, ...], box)
        except Exception:
            with _refusing(variable.path):
                raise
    values = first.coding.decode(numbers, overwrite=True)
    if values is not target:
        target[...] = values


def _stamp(path: Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    kind = "Zarr" if path.is_dir() else "NetCDF"
    try:
        yield
    except FileNotFoundError as error:
        raise ValueError(
            f"{path} is missing. On a cluster, every worker must see it at that path."
        ) from error
    except (OSError, RuntimeError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        hint = "" if isinstance(error, PermissionError) else " Is it cut short, or being written?"
        raise ValueError(f"{path} cannot be read as {kind}: {cause}.{hint}") from error
    except (ValueError, TypeError, IndexError, KeyError, OverflowError) as error:
        raise ValueError(f"{path} cannot be read as {kind}: {str(error).rstrip('.')}.") from error


def open_netcdf(path: Path, variables: Collection[str] = ()) -> tuple[RunResult, dict[str, Any]]:
    """All of a file's outputs, unread; and what it says its run's id is, by the name it uses.

    Dates, and what other variables name as their coordinates, are outputs only if in `variables`.
    """
    with _refusing(path):
        stamp = _stamp(path)
        is_zarr = path.is_dir()
        with nullcontext(zarr_header(path)) if is_zarr else open_header(path) as (attrs, raws):
            ids = [r for r in raws if r.path in ID_NAMES and prod(r.shape) == 1]
            stated = {raw.name: raw.load().item() for raw in ids}
            if ID_NAMES[0] in attrs:
                stated[f"attribute {ID_NAMES[0]}"] = attrs[ID_NAMES[0]]
            raws = [raw for raw in raws if raw.path not in stated and _is_readable(raw)]
            header = _Header.of(raws, variables)
        outline, paths = _outline(header)
        by_path = {raw.path: raw for raw in raws}
        outputs = {name: by_path[paths[name]] for name in outline.outputs}
        unplaced = {raw.path: raw.shape for raw in outputs.values() if raw.layout is None}
        layouts = hdf5_layouts(path, unplaced) if unplaced else {}
        sources = {
            name: FileVariable(
                path=path.absolute(),
                stamp=stamp,
                shape=raw.shape,
                chunks=tuple(map(min, raw.chunks or (1,) * len(raw.shape), raw.shape)),
                stored_dtype=(dtype := raw.dtype.newbyteorder("=")),
                layout=raw.layout or layouts[raw.path],
                coding=Coding.of(dtype, raw.attrs, {} if is_zarr else _IN_A_FILE),
                unwritten=None if is_zarr else unwritten_mark(dtype, raw.attrs),
            )
            for name, raw in outputs.items()
        }
    filled = {
        name: as_a_model_gives(replace(outline.outputs[name], values=sources[name], alias=raw.path))
        for name, raw in outputs.items()
    }
    return replace(outline, outputs=filled, coords=dict(outline.coords)), stated


def _is_readable(raw: RawVariable) -> bool:
    if raw.dtype.kind == "V":
        warn(
            f"The variable {raw.path!r} of the NetCDF files is of a compound or ragged type, and "
            "is left out. Read it with a reader of your own.",
            DataWarning,
        )
    return raw.dtype.kind != "V"


@dataclass(frozen=True, kw_only=True)
class _Entry:
    """A variable, without what may differ between the files of one study."""

    group: str
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    labels: np.ndarray | None
    """Its numbers, if it describes the cells. None for an output."""
    is_note: bool


@dataclass(frozen=True)
class _Header:
    """Equal for most files of a study, so xarray decodes the coordinates of only the first."""

    key: bytes
    entries: list[_Entry] = field(compare=False)

    @classmethod
    def of(cls, raws: list[RawVariable], wanted: Collection[str]) -> "_Header":
        if wanted:
            raws = [replace(r, attrs=datasets.without_pointers(r.attrs, wanted)) for r in raws]
        by_name = {raw.name: raw for raw in raws}
        described = set().union(
            *(
                datasets.describing(by_name | {r.name: r for r in raws if r.group == group})
                for group in {raw.group for raw in raws}
            )
        )
        entries = []
        for raw in raws:
            is_label = raw.name in described or raw.name in raw.dims
            is_wanted = any(name in wanted for name in (raw.name, raw.path, path_name(raw.path)))
            is_date = " since " in str(raw.attrs.get("units")) and not is_wanted
            is_note = not is_label and (is_date or raw.dtype.kind not in "iuf")
            is_output = not (is_label or is_note)
            entries.append(
                _Entry(
                    group=raw.group,
                    name=raw.name,
                    dims=raw.dims,
                    shape=raw.shape,
                    attrs=decoded_attrs(raw.attrs) if is_output else raw.attrs,
                    labels=None if is_output else raw.load(),
                    is_note=is_note,
                )
            )
        return cls(pickle.dumps(entries), entries)


@lru_cache(maxsize=2)
def _outline(header: _Header) -> tuple[RunResult, dict[str, str]]:
    """The result with stand-ins for its values, and the path in the file of each output."""
    groups: dict[str, list[_Entry]] = defaultdict(list, {"": []})
    for entry in header.entries:
        groups[entry.group].append(entry)
    dataset = datasets.flattened({group: _group(entries) for group, entries in groups.items()})
    result = decode(dataset)
    for attrs in [o.attrs for o in result.outputs.values()] + [
        v.attrs for v in result.coords.values()
    ]:
        attrs.pop("coordinates", None)  # xarray writes its own.
    return result, dict(zip(result.outputs, map(str, dataset.data_vars), strict=True))


def _group(entries: list[_Entry]) -> xr.Dataset:
    stored = {
        each.name: xr.Variable(each.dims, each.labels, each.attrs)
        for each in entries
        if each.labels is not None
    }
    coords = _decoded_labels(stored)
    coords |= {each.name: datasets.as_note(coords[each.name]) for each in entries if each.is_note}
    stand_ins = {
        each.name: xr.Variable(each.dims, np.broadcast_to(False, each.shape), each.attrs)
        for each in entries
        if each.labels is None
    }
    return xr.Dataset(stand_ins, xr.Coordinates(coords, indexes={}))


def _decoded_labels(stored: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    numbers = {name: v for name, v in stored.items() if v.dtype.kind in "iuf"}
    unpacked = xr.decode_cf(
        xr.Dataset(coords=xr.Coordinates(numbers, indexes={})),
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    ).variables
    parents = {
        variable.attrs.get(key): variable.attrs
        for variable in numbers.values()
        for key in ("bounds", "climatology")
    }
    return {
        name: _as_times(unpacked[name], parents.get(name, {})) if name in numbers else _as_text(v)
        for name, v in stored.items()
    }


def _as_times(variable: xr.Variable, parent: Mapping[str, Any]) -> xr.Variable:
    """Bounds have their parent's units. Those of no calendar, such as months, stay numbers."""
    numbers = xr.Variable(variable.dims, variable.values, variable.attrs, variable.encoding)
    inherited = {key: parent[key] for key in ("units", "calendar") if key in parent}
    timed = xr.Variable(numbers.dims, numbers.values, {**inherited, **numbers.attrs})
    if " since " in str(timed.attrs.get("units")):
        with suppress(ValueError, OverflowError, ImportError):
            return xr.coders.CFDatetimeCoder().decode(timed).load()
    return numbers


def _as_text(variable: xr.Variable) -> xr.Variable:
    dims, values = variable.dims, variable.values
    if values.dtype == "S1" and values.ndim:  # The last dim counts the letters.
        joined = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
        dims, values = dims[:-1], joined.reshape(values.shape[:-1])
    texts = [as_text(value).strip() for value in values.ravel().tolist()]
    attrs = {k: v for k, v in variable.attrs.items() if k not in ("_FillValue", "_Encoding")}
    return xr.Variable(dims, np.array(texts, object).reshape(values.shape), attrs)
