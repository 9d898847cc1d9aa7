"""Which run a result belongs to. An id is never guessed where two readings differ."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ID_NAMES = ("run_id", "runid", "id")
"""In order of trust."""
PLACEHOLDER = "{run_id}"

_SILENT = "does not say which run it is"
_LABELLED = re.compile(r"(?<![a-z])run[ _.=-]?(?:id[ _.=-]?)?([0-9]+)", re.IGNORECASE)
_NUMBER = re.compile(r"[0-9]+")
_TAG = re.compile(r"(?<![a-z])[a-z][0-9]+", re.IGNORECASE)
"""A number after a lone letter, as in d01, h0 or v2, more often names a domain or a version."""


def whole_ids(source: str, values: Any) -> np.ndarray:
    given = (
        values if isinstance(values, np.ndarray | pd.Series) else pd.Series(values, dtype=object)
    )
    numbers = np.asarray(pd.to_numeric(pd.Series(given), errors="coerce").astype(float))
    if (bad := ~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))).any():
        raise ValueError(
            f"{source} has the run id {list(values)[bad.argmax()]}, which is no whole number."
        )
    return numbers.astype(np.int64)


def name_stem(path: Path) -> str:
    """A file's name without its ending, unless that is a number, as in `out.017`."""
    return path.name if path.suffix[1:].isdigit() else path.stem


@dataclass(frozen=True, kw_only=True)
class FoundFile:
    """A result file, and what the way in which it was named says about its run."""

    path: Path
    given_id: int | None = None
    """From a pattern's placeholder or a mapping's key. It settles the matter."""
    folders: tuple[str, ...] = ()
    """The folders above it that a search went through, or that differ between the files."""

    @property
    def has_id(self) -> bool:
        """Whether it is named as one run's. A bare number, as in `part_2.csv`, is not enough."""
        in_folder = any(map(_LABELLED.fullmatch, (*self.folders, self.path.parent.name)))
        return self.given_id is not None or in_folder or bool(_LABELLED.search(self.path.name))

    @property
    def numbers_in_name(self) -> list[str]:
        """Those that could be its id. One after a lone letter counts only if it has no other."""
        stem = name_stem(self.path)
        return _NUMBER.findall(_TAG.sub("", stem)) or _NUMBER.findall(stem)

    def run_id(self, stated: Mapping[str, Any], folder_ids_below: float) -> int:
        """The id on which all readings agree.

        Args:
            stated: What the file itself says, by the name of its variable or attribute.
            folder_ids_below: A folder's number is no rival to the name's unless it is below this,
                or follows the word "run".
        """
        if self.given_id is not None:
            return self.given_id
        inside = {
            f"its {name}": int(whole_ids(str(self.path), [value])[0])
            for name, value in stated.items()
        }
        readings = [*inside.items(), *self._named(stated, folder_ids_below)]
        ids = {run_id for _, run_id in readings}
        if len(ids) == 1:
            return ids.pop()
        said = " or ".join(f"{run_id} (by {origin})" for origin, run_id in dict.fromkeys(readings))
        raise ValueError(_in_doubt(self.path, f"could be run {said}" if ids else _SILENT))

    def _named(self, stated: Mapping[str, Any], folder_ids_below: float) -> list[tuple[str, int]]:
        stem, parent = name_stem(self.path), self.path.absolute().parent.name
        in_name = _LABELLED.findall(stem)
        in_folder = [match[1] for name in self.folders if (match := _LABELLED.fullmatch(name))]
        # A variable `id` could be a station's, so it does not outrank the file's name.
        if not (in_name or stated.keys() - {"id"}):
            # Without the word "run", every number could be the id.
            in_name = _NUMBER.findall(_TAG.sub("", stem))
            if match := _LABELLED.fullmatch(parent):
                in_folder.append(match[1])
            if not in_folder:
                folders = list(self.folders)
                if parent.isdigit() or not (in_name or stated):
                    folders.append(parent)
                in_folder = [number for name in folders for number in _NUMBER.findall(name)]
                if in_name := self.numbers_in_name:
                    in_folder = [number for number in in_folder if int(number) < folder_ids_below]
        return [
            *(("its name", int(number)) for number in in_name),
            *(("its folder", int(number)) for number in in_folder),
        ]


def ids_of(
    files: Sequence[FoundFile],
    stated: Mapping[FoundFile, Mapping[str, Any]],
    *,
    run_count: float,
    are_pieces: bool,
) -> dict[FoundFile, int | str]:
    """Each file's id, or the reason why it is in doubt.

    A file's own path and content come first. Where they leave a doubt, or give all files one id,
    it is the one number that varies between the paths.

    Args:
        files: All that were found.
        stated: What each says of its id.
        run_count: The study's, or infinite if there is none.
        are_pieces: Whether the files look like the parts of a single run.
    """
    in_doubt = [file for file in files if not file.has_id]
    folder_ids_below = 0 if _are_numbered_by_name(in_doubt) else run_count
    ids: dict[FoundFile, int | str] = {}
    for file in files:
        try:
            ids[file] = file.run_id(stated.get(file, {}), folder_ids_below)
        except ValueError as error:
            ids[file] = str(error)
    found = set(ids.values())
    are_settled = all(isinstance(each, int) for each in found)
    # A study is collected as its runs arrive, so the files may well be those of one run.
    may_be_one_run = isfinite(run_count) and (
        len(in_doubt) < len(files) or (are_settled and all(int(k) < run_count for k in found))
    )
    are_told = any(stated.values()) or any(file.given_id is not None for file in files)
    if (are_settled and len(found) > 1) or may_be_one_run or are_told or are_pieces:
        return ids
    return _by_varying_number(files) or ids


def _by_varying_number(files: Sequence[FoundFile]) -> dict[FoundFile, int | str]:
    """Empty unless exactly one varies among the paths that are alike but for their numbers."""
    alike: dict[str, list[FoundFile]] = defaultdict(list)
    for file in files:
        alike[_NUMBER.sub("0", str(file.path.absolute()))].append(file)
    ids: dict[FoundFile, int | str] = {}
    for some in (each for each in alike.values() if len(each) > 1):
        paths = [str(file.path.absolute()) for file in some]
        columns = list(zip(*(_NUMBER.finditer(path) for path in paths)))
        varying = [each for each in columns if len({int(match[0]) for match in each}) > 1]
        readings = {tuple(int(match[0]) for match in each) for each in varying}
        if len(readings) != 1 or _could_be_decimals(varying[0]):
            return {}
        ids.update(zip(some, readings.pop()))
    return ids and {file: ids.get(file, _in_doubt(file.path, _SILENT)) for file in files}


def _could_be_decimals(numbers: Sequence[re.Match[str]]) -> bool:
    """As in `k_0.25`, which is a value. Members are padded and counted, as in `g16.001`."""
    first, values = numbers[0], [int(number[0]) for number in numbers]
    follows_point = re.search(r"[0-9]\.$", first.string[: first.start()])
    are_counted = len(first[0]) > 2 and max(values) - min(values) < 2 * len(values)
    return bool(follows_point) and not are_counted


def _in_doubt(path: Path, doubt: str) -> str:
    return (
        f"{path} {doubt}. Mark the id's place in a pattern, as in 'runs/case_{PLACEHOLDER}/*.nc'."
    )


def _are_numbered_by_name(files: Sequence[FoundFile]) -> bool:
    """Whether the numbers in the names give several runs the same files, and no folder's could.

    Folders that stand for runs hold files of the same names, so here no name may come twice.
    """
    names_of_run: dict[int, set[str]] = defaultdict(set)
    for file in files:
        if len(numbers := file.numbers_in_name) != 1:
            return False
        names_of_run[int(numbers[0])].add(_NUMBER.sub("", file.path.name))
    are_alike = len(set(map(frozenset, names_of_run.values()))) == 1
    are_distinct = len({file.path.name for file in files}) == len(files)
    return len(names_of_run) > 1 and are_alike and are_distinct
