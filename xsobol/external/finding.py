"""Finds result files by paths, folders and patterns, and groups them by run."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from math import inf
from pathlib import Path
from typing import Any

import xarray as xr

from xsobol.decoding.cell_labels import same_labels
from xsobol.decoding.datasets import NOTE, could_label_member
from xsobol.decoding.run_result import RunResult
from xsobol.external.bad_results import BadResults
from xsobol.external.netcdf.reading import open_netcdf
from xsobol.external.run_files import (
    NETCDF_SUFFIXES,
    WITH_HEADERS,
    ReadOptions,
    format_of,
    open_result,
)
from xsobol.external.run_ids import PLACEHOLDER, FoundFile, ids_of, whole_ids
from xsobol.external.run_labels import RunLabels
from xsobol.external.zarr_runs import is_zarr
from xsobol.refusals import setting

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike] | Mapping[int, PathLike | Sequence[PathLike]]

_WILDCARD = re.compile(rf"({re.escape(PLACEHOLDER)}|\*\*/|\*|\?|\[[^\]]+\])")
_SEARCHED = (["netcdf"], ["geotiff", "ascii grid"], ["zarr"], ["numpy"])
_AS_REGEX = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}


def are_paths(given: Any) -> bool:
    if isinstance(given, Mapping):
        return bool(given) and all(
            each and are_paths(each) for each in map(_if_paths, given.values())
        )
    return _if_paths(given) is not None


def _if_paths(given: Any) -> Sequence[PathLike] | None:
    listed = [given] if isinstance(given, str | os.PathLike) else given
    is_list = isinstance(listed, Sequence) and all(isinstance(p, str | os.PathLike) for p in listed)
    return listed if is_list else None


def find_files(given: Paths, reading: ReadOptions) -> list[FoundFile]:
    """Each file once, in order."""
    if isinstance(given, Mapping):
        return [
            replace(file, given_id=int(run_id))
            for run_id, paths in zip(whole_ids("The mapping", list(given)), given.values())
            for file in find_files(paths, reading)
        ]
    listed = [Path(each).expanduser() for each in _if_paths(given) or ()]
    found: dict[Path, FoundFile] = {}
    for pattern in listed:
        for match in _matches(pattern):
            # A reader of the user's own may take a run's whole folder.
            is_searched = reading.reader is None or [match.path] == listed
            is_folder = match.path.is_dir() and not is_zarr(match.path)
            for file in _search(match, reading) if is_folder and is_searched else [match]:
                found.setdefault(file.path.absolute(), file)
    levels = zip(*(path.parent.parts for path in found))
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [
        replace(file, folders=max(file.folders, path.parent.parts[shared:], key=len))
        for path, file in found.items()
    ]


def _matches(pattern: Path) -> list[FoundFile]:
    if pattern.exists():
        return [FoundFile(path=pattern)]
    text = pattern.as_posix()
    paths = sorted(map(Path, glob.glob(text.replace(PLACEHOLDER, "[0-9]*"), recursive=True)))
    spelt = next((i for i, part in enumerate(pattern.parts) if _WILDCARD.search(part)), 0)
    found = [FoundFile(path=path, folders=path.parent.parts[spelt:]) for path in paths]
    if PLACEHOLDER in text:
        found = list(_with_ids(text, found))
    if not found:
        raise ValueError(f"{pattern} matches no file.")
    return found


def _with_ids(pattern: str, files: list[FoundFile]) -> Iterator[FoundFile]:
    """The files that have a whole number in the placeholder's place."""
    regexes = [re.compile(_as_regex(pattern, greedy)) for greedy in (True, False)]
    for file in files:
        ids = {int(m["id"]) for regex in regexes if (m := regex.fullmatch(file.path.as_posix()))}
        if len(ids) > 1:
            raise ValueError(
                f"{file.path} fits {pattern} as run {min(ids)} and as run {max(ids)}. Spell out "
                f"what stands beside {PLACEHOLDER}."
            )
        if ids:
            yield replace(file, given_id=ids.pop())


def _as_regex(pattern: str, greedy: bool) -> str:
    regex = ""
    for i, piece in enumerate(_WILDCARD.split(pattern)):
        if piece == PLACEHOLDER:
            digits = "(?P=id)" if "(?P<id>" in regex else "(?P<id>[0-9]+)"
            regex += f"(?<![0-9]){digits}(?![0-9])"
        elif piece in _AS_REGEX:
            regex += _AS_REGEX[piece] + ("?" if piece != "?" and not greedy else "")
        else:
            regex += piece.replace("[!", "[^") if i % 2 else re.escape(piece)
    return regex


def _search(folder: FoundFile, reading: ReadOptions) -> list[FoundFile]:
    """A folder's files of the first format that it has, at any depth. For a reader, all files."""
    files = sorted(_files_below(folder.path))
    if reading.reader is None:
        by_name = [path for path in files if path.suffix.lower() in NETCDF_SUFFIXES]
        formats = {} if by_name else {path: format_of(path) for path in files}
        choices = ([k for k, kind in formats.items() if kind in kinds] for kinds in _SEARCHED)
        files = by_name or next(filter(None, choices), [])
    if not files:
        raise ValueError(
            f"{folder.path} holds no NetCDF files, grids, Zarr stores or NumPy files. For text "
            f"give a pattern, such as '{folder.path}/*.csv', and for others {setting('reader')}."
        )
    above = (*folder.folders, folder.path.name) if folder.folders else ()
    return [
        replace(folder, path=path, folders=(*above, *path.relative_to(folder.path).parts[:-1]))
        for path in files
    ]


def _files_below(folder: Path) -> Iterator[Path]:
    """A Zarr store counts as one file."""
    for path in folder.glob("[!.]*"):
        if path.is_file() or is_zarr(path):
            yield path
        elif not path.is_symlink():
            yield from _files_below(path)


@dataclass(frozen=True, kw_only=True)
class RunFiles:
    """The files of one run."""

    run_id: int
    paths: list[Path]
    reading: ReadOptions
    headers: dict[Path, RunResult]
    """Those of its NetCDF files, which were opened to find the id."""
    member_labels: RunLabels

    @property
    def source(self) -> str:
        others = len(self.paths) - 1
        return str(self.paths[0]) + (
            f" (with {others} more of run {self.run_id})" if others else ""
        )

    @property
    def is_lazy(self) -> bool:
        """Whether opening it leaves its values in the files."""
        return len(self.headers) == len(self.paths)

    def open(self) -> RunResult:
        result = open_result(self.paths, self.reading, headers=self.headers, run_id=self.run_id)
        return self.member_labels.set_apart(result)


def group_by_run(
    files: Sequence[FoundFile],
    reading: ReadOptions,
    bar: Any,
    bad: BadResults,
    *,
    run_count: float = inf,
) -> list[RunFiles]:
    """The runs whose files all open, in order of id. The other files go to `bad`.

    `bar` counts the files, and `run_count` is the study's if there is one.
    """
    headers: dict[FoundFile, RunResult] = {}
    stated: dict[FoundFile, dict[str, Any]] = {}
    errors: dict[FoundFile, ValueError] = {}
    seen: dict[str, xr.Variable] = {}
    for file in files:
        try:
            if reading.reader is None and format_of(file.path) in WITH_HEADERS:
                headers[file], stated[file] = open_netcdf(file.path, reading.variables or ())
                _share_coords(headers[file], seen)
        except ValueError as error:
            errors[file] = error
        bar.update()

    ids = ids_of(files, stated, run_count=run_count, are_pieces=_are_pieces(headers.values()))
    are_ids_inside = any(stated.values())
    files_of: dict[int, list[FoundFile]] = defaultdict(list)
    for file, run_id in ids.items():
        if file in errors:
            # Where files state their ids, a name may hold a job's number.
            is_known = isinstance(run_id, int) and (file.has_id or not are_ids_inside)
            bad.add_failure(file.path, errors[file], int(run_id) if is_known else None)
        elif isinstance(run_id, int):
            files_of[run_id].append(file)
        else:
            bad.add_mistake(file.path, run_id)
    firsts = [headers[own[0]] for own in files_of.values() if own[0] in headers]
    member_labels = RunLabels.among(firsts)
    return [
        RunFiles(
            run_id=run_id,
            paths=[file.path.absolute() for file in files_of[run_id]],
            reading=reading,
            headers={f.path.absolute(): headers[f] for f in files_of[run_id] if f in headers},
            member_labels=member_labels,
        )
        for run_id in sorted(files_of.keys() - bad.by_run.keys())
    ]


def _are_pieces(headers: Collection[RunResult]) -> bool:
    """Whether no two files have the same variables on the same cells, as two runs would."""
    forms = {
        (*header.outputs, *(id(each) for each in header.coords.values() if _labels_cells(each)))
        for header in headers
    }
    return len(forms) == len(headers) > 1


def _labels_cells(variable: xr.Variable) -> bool:
    return not (could_label_member(variable) or variable.encoding.get(NOTE))


def _share_coords(header: RunResult, seen: dict[str, xr.Variable]) -> None:
    """Thousands of headers must not each hold a copy of a large grid."""
    for label, variable in header.coords.items():
        known = seen.get(label)
        if known is None or not (known is variable or same_labels(variable, known)):
            seen[label] = variable
        header.coords[label] = seen[label]
