"""Reads what one run of an external model wrote, whatever its format."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import psutil

from xsobol.decoding.datasets import NOTE
from xsobol.decoding.errors import OutputError
from xsobol.decoding.missing import check_missing
from xsobol.decoding.names import UNNAMED
from xsobol.decoding.run_result import RunResult, decode
from xsobol.external import gis_grids
from xsobol.external.merging import merged
from xsobol.external.netcdf.contents import CLASSIC_MARKS, HDF5_MARK
from xsobol.external.netcdf.reading import open_netcdf
from xsobol.external.run_ids import name_stem
from xsobol.external.zarr_runs import is_zarr
from xsobol.parsing.columns import find_names
from xsobol.parsing.numbers import is_number
from xsobol.parsing.tables import key_of
from xsobol.parsing.text_results import read_text
from xsobol.refusals import require_count, require_known, setting

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
WITH_HEADERS = ("netcdf", "zarr")
"""The formats whose values stay unread when a file is opened."""
Names = str | Sequence[str] | None
MissingMarks = float | str | Sequence[float | str] | None
HeaderLines = int | Sequence[int] | None
FileReader = Callable[[Path], Any]

_COPIES_HELD = 3
"""Of a run, on its way from its files into a store."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The user's choices on how results are read."""

    variables: tuple[str, ...] | None = None
    index: tuple[str, ...] | None = None
    missing: tuple[float | str, ...] | None = None
    reader: FileReader | None = None
    header: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls,
        variables: Names = None,
        index: Names = None,
        missing: MissingMarks = None,
        reader: FileReader | None = None,
        header: HeaderLines = None,
    ) -> "ReadOptions":
        if reader is not None and not callable(reader):
            raise ValueError(f"reader must be a function of a file's path, not {reader!r}.")
        marks = _listed(missing)
        words = [mark for mark in marks if isinstance(mark, str) and not is_number(mark)]
        numbers = [_number(mark) for mark in marks if mark not in words]
        return cls(
            variables=tuple(map(str, _listed(variables))) or None,
            index=tuple(map(str, _listed(index))) or None,
            missing=(*check_missing(numbers), *words) or None,
            reader=reader,
            header=tuple(sorted({require_count("header", n) for n in _listed(header)})) or None,
        )

    @property
    def codes(self) -> tuple[float, ...]:
        return tuple(mark for mark in self.missing or () if not isinstance(mark, str))

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(mark for mark in self.missing or () if isinstance(mark, str))


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _number(mark: Any) -> Any:
    return (
        float(mark.lower().replace("d", "e").replace(",", ".")) if isinstance(mark, str) else mark
    )


def format_of(path: Path) -> Literal["netcdf", "zarr", "numpy", "geotiff", "ascii grid", "text"]:
    """By its first bytes. One that is named as NetCDF or Zarr is read as such, or refused."""
    if path.is_dir() and (is_zarr(path) or path.suffix == ".zarr"):
        return "zarr"
    if path.suffix.lower() in NETCDF_SUFFIXES:
        return "netcdf"
    try:
        with path.open("rb") as file:
            head = file.read(1024)
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from error
    if head.startswith((*CLASSIC_MARKS, HDF5_MARK)) or head[512:].startswith(HDF5_MARK):
        return "netcdf"
    if head.startswith(np.lib.format.MAGIC_PREFIX) or path.suffix in (".npy", ".npz"):
        return "numpy"
    if head.startswith(gis_grids.TIFF_MARKS):
        return "geotiff"
    return "ascii grid" if gis_grids.is_ascii_grid(head) else "text"


def read_result(paths: Sequence[Path], reading: ReadOptions, *, source: str | None = None) -> Any:
    """One run's files, decoded and in memory, as a model would return them.

    Raises:
        ValueError: If a file cannot be read, or the files contradict each other.
    """
    result = open_result(paths, reading, source=source)
    check_size(result, source or str(paths[0]))
    return result.as_returned(reading.codes)


def open_result(
    paths: Sequence[Path],
    reading: ReadOptions,
    *,
    source: str | None = None,
    headers: Mapping[Path, RunResult] = {},
    run_id: int | None = None,
) -> RunResult:
    """One run's files. NetCDF's values stay unread, and those in `headers` are open already."""
    subject = source or str(paths[0])
    try:
        if len(paths) == 1:
            result = headers.get(paths[0]) or _open_file(paths[0], reading, subject)
            has_header = reading.reader is None and format_of(paths[0]) in WITH_HEADERS
            is_text = reading.reader is None and format_of(paths[0]) == "text"
            result = result if is_text else select(result, reading.variables, subject)
            return _alone_if_one(result) if has_header else result
        whole = replace(reading, variables=None)  # A file need not hold every variable.
        parts = [headers.get(path) or _open_file(path, whole, str(path)) for path in paths]
        parts = [_named(part, path, run_id) for part, path in zip(parts, paths)]
        subject = source or f"{paths[0]} with {', '.join(map(str, paths[1:3]))}"
        if reading.variables:
            everything = {k: v for part in parts for k, v in part.outputs.items()}
            chosen = _chosen(replace(parts[0], outputs=everything), reading.variables, subject)
            parts = [_only(part, chosen) for part in parts if part.outputs.keys() & chosen]
        result = _alone_if_one(merged(parts))
        return replace(result, name=None) if result.name == UNNAMED else result
    except OutputError as error:
        raise ValueError(f"{subject} cannot be used: {error}.") from None


def _open_file(path: Path, reading: ReadOptions, source: str) -> RunResult:
    if reading.reader is not None:
        try:
            result = reading.reader(path)
        except Exception as error:
            raise ValueError(
                f"The reader failed on {source}: {type(error).__name__}: {error}"
            ) from error
        return decode(
            _by_column(result, reading, source) if isinstance(result, pd.DataFrame) else result
        )
    match format_of(path):
        case "netcdf" | "zarr":
            return open_netcdf(path, reading.variables or ())[0]
        case "numpy":
            return decode(_load_numpy(path, source))
        case "geotiff":
            return decode(gis_grids.read_geotiff(path, source))
        case "ascii grid":
            return decode(gis_grids.read_ascii_grid(path, source))
    return decode(
        read_text(
            path,
            source,
            index=reading.index,
            variables=reading.variables,
            missing=reading.words,
            header=reading.header,
        )
    )


def _load_numpy(path: Path, source: str) -> np.ndarray | dict[str, np.ndarray]:
    """An array, or the named arrays of an archive or of a table."""
    try:
        with path.open("rb") as file:
            saved = np.load(file, allow_pickle=False)
            if not isinstance(saved, np.ndarray):
                return dict(saved)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{source} is cut short, or is no NumPy file of plain numbers. Read Python objects "
            f"with {setting('reader')}."
        ) from error
    return {name: saved[name] for name in saved.dtype.names} if saved.dtype.names else saved


def _by_column(frame: pd.DataFrame, reading: ReadOptions, source: str) -> Any:
    """A reader's table is one array, as a model's is, unless columns are chosen from it."""
    if reading.index:
        frame = frame.set_index(find_names(reading.index, list(frame), f"column of {source},"))
    return dict(frame.select_dtypes(["number", "bool"]).items()) if reading.variables else frame


def _named(result: RunResult, path: Path, run_id: int | None) -> RunResult:
    """An array without a name takes that of its file, less the run's id."""
    if result.container != "array" or result.name:
        return result
    name = name_stem(path)
    if run_id is not None:
        name = re.sub(
            rf"(?i)[ _.-]?(run[ _.-]?(id[ _.-]?)?)?(?<![0-9])0*{run_id}(?![0-9])", "", name
        )
    return replace(result, outputs={name.strip(" _.-") or UNNAMED: result.outputs[UNNAMED]})


def _alone_if_one(result: RunResult) -> RunResult:
    if len(result.outputs) != 1:
        return result
    return replace(result, container="array", name=next(iter(result.outputs)))


def select(result: RunResult, variables: Sequence[str] | None, source: str) -> RunResult:
    """These outputs and what describes their cells, or all of it."""
    return _only(result, _chosen(result, variables, source)) if variables else result


def _chosen(result: RunResult, variables: Sequence[str], source: str) -> list[str]:
    chosen = []
    for wanted in variables:
        # A group's variable is also known by its last name.
        fitting = [
            name
            for name, output in result.outputs.items()
            if key_of(wanted) in map(key_of, (name, output.alias, output.alias.rpartition("/")[2]))
        ]
        if wanted in result.outputs or len(fitting) != 1:
            try:
                require_known("variable", wanted, result.outputs)
            except ValueError as error:
                raise ValueError(f"{source}: {error}") from None
        chosen.append(wanted if wanted in result.outputs else fitting[0])
    return chosen


def _only(result: RunResult, names: Sequence[str]) -> RunResult:
    outputs = {name: result.outputs[name] for name in names if name in result.outputs}
    dims = {dim for output in outputs.values() for dim in output.dims or ()}
    has_mesh = any("mesh" in output.attrs for output in outputs.values())
    coords = {
        label: variable
        for label, variable in result.coords.items()
        if not variable.encoding.get(NOTE)
        and (has_mesh or not variable.dims or variable.dims[0] in dims)
    }
    for name, output in outputs.items():
        outputs[name] = replace(output, coords=tuple(k for k in output.coords if k in coords))
    stacked = {dim: levels for dim, levels in result.stacked.items() if dim in dims}
    return replace(result, outputs=outputs, coords=coords, stacked=stacked)


def check_size(result: RunResult, source: str) -> None:
    """Refuse a run that cannot be held whole, before any of it is read."""
    size = sum(prod(o.values.shape) * o.values.dtype.itemsize for o in result.outputs.values())
    if size > 2**28 and size > (limit := psutil.virtual_memory().total // _COPIES_HELD):
        raise ValueError(
            f"{source} holds {size:,} bytes of numbers, and this machine's memory serves for runs "
            f"of {limit:,}. Name fewer variables, or analyse the files with open_runs."
        )
