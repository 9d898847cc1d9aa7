"""Inputs from a table with a header."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xsobol.design.catalogue import scipy_parameters
from xsobol.parsing import named_distributions
from xsobol.parsing.fields import SEPARATORS, is_rule, records, split
from xsobol.parsing.input_columns import DEFAULT, NAME, REMARK, meaning_of, with_words_joined
from xsobol.parsing.numbers import Numbers, is_number
from xsobol.parsing.tables import key_of, unguarded
from xsobol.parsing.text import HEAD_LINES, without_comment
from xsobol.parsing.units import is_units
from xsobol.refusals import listing, require_known

_PROSE = ("units", "description", REMARK)
"""In the last column, these may hold blanks without quotes."""

Entries = Iterator[tuple[str, Any]]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where in the file a refusal arose."""
    try:
        yield
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{place}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Header:
    """The line that names the columns."""

    line: int
    separator: str
    headings: list[str]

    @property
    def keys(self) -> list[str]:
        """What each column means. It is blank for one without a heading."""
        keys = [meaning_of(heading) or key_of(heading) for heading in self.headings]
        if NAME not in keys and keys[0] not in named_distributions.parameter_names():
            keys[0] = NAME
        return keys


def find_header(lines: Sequence[str]) -> Header | None:
    """The first line that names the columns. Failing that, a comment that does."""
    comments = []
    for number, line in enumerate(lines[:HEAD_LINES], 1):
        is_comment = not without_comment(line).strip()
        shown = line.replace("#", "", 1) if is_comment else without_comment(line)
        for separator in SEPARATORS:
            headings = _headings(shown, separator, lines[number:])
            if headings and is_comment:
                comments.append(Header(line=number, separator=separator, headings=headings))
            elif headings:
                return Header(line=number, separator=separator, headings=headings)
    # A SALib file may describe its columns in a comment, where its bounds mean other things too.
    known = {NAME, DEFAULT, REMARK, "", *named_distributions.parameter_names()} - {"distribution"}
    for header in reversed(comments):
        is_salibs = header.keys == [NAME, "low", "high", "group"][: len(header.keys)]
        if known.issuperset(header.keys) and not is_salibs:
            return header
    return None


def _headings(line: str, separator: str, below: Sequence[str]) -> list[str] | None:
    headings = split(line, separator)
    keys = {meaning_of(heading) for heading in headings}
    if sum(map(bool, headings)) < 2 or any(map(is_number, headings)):
        return None
    if separator != " ":
        has_bounds = {"low", "high"} <= keys or "distribution" in keys
        return headings if NAME in keys or has_bounds else None
    # Blanks would also split a title, so the row below must have as many fields.
    rows = (without_comment(each) for each in below if not is_rule(each))
    row = next((split(each, " ") for each in rows if each.strip()), headings)
    for reading in (headings, with_words_joined(headings)):
        keys = {meaning_of(heading) for heading in reading}
        is_header = NAME in keys or {"low", "high"} <= keys
        is_row = row is headings or any(map(is_number, row)) or None not in keys
        ends_in_prose = meaning_of(reading[-1]) in _PROSE
        fits = len(row) == len(reading) or (ends_in_prose and None not in keys)
        if is_header and is_row and fits:
            return reading
    return None


def from_table(source: str, lines: Sequence[str], header: Header) -> Entries:
    _refuse_inputs_above(source, lines, header)
    keys = header.keys
    rows = list(_rows(source, lines, header))
    with located(source):
        meaningful = [key for key in keys if key not in ("", DEFAULT, REMARK)]
        if doubled := [h for h, key in zip(header.headings, keys) if meaningful.count(key) > 1]:
            raise ValueError(f"the columns {listing(doubled)} mean the same. Keep one.")
        families = {key_of(row.get("distribution", "")) for _, row in rows}
        shapes = [key for name in families for key in scipy_parameters(name) or []]
        valid = [NAME, *named_distributions.parameter_names(), *shapes, DEFAULT, REMARK]
        try:
            for key in meaningful:
                require_known("column", key, valid)
        except ValueError as error:
            raise ValueError(f"{error} Any column headed {REMARK!r} is passed over.") from None
    numbers = Numbers(source, commas_are_usual=header.separator == ";")
    entries = [(line, _entry(row, numbers, line)) for line, row in rows]
    numbers.finish()
    for line, entry in entries:
        if NAME not in entry:
            raise ValueError(f"{source}, line {line}: the input has no name.")
        name = entry.pop(NAME)
        with located(f"{source}, line {line}, input {name!r}"):
            built = named_distributions.build_input(entry)
        yield name, built


def _refuse_inputs_above(source: str, lines: Sequence[str], header: Header) -> None:
    for number, line in enumerate(lines[: header.line - 1], 1):
        if sum(map(is_number, split(without_comment(line), header.separator)[1:])) > 1:
            raise ValueError(
                f"{source}, line {number} looks like an input, but stands above the header. Move "
                "it below, or put # before it."
            )


def _rows(
    source: str, lines: Sequence[str], header: Header
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its filled fields by their keys."""
    keys = header.keys
    # A description may hold a #, unless blanks separate the columns.
    has_prose = header.separator != " " and not {"description", REMARK}.isdisjoint(keys)
    below = [
        line if has_prose and without_comment(line).strip() else without_comment(line)
        for line in lines[header.line :]
    ]
    for number, fields in records(below, header.separator, source):
        line = header.line + number
        is_units_row = number == 1 and not fields[0] and all(map(is_units, filter(None, fields)))
        if fields == header.headings or is_rule("".join(fields)) or is_units_row:
            continue
        if header.separator == " " and keys[-1] in _PROSE:
            fields[len(keys) - 1 :] = [" ".join(fields[len(keys) - 1 :])]
        # A first column without a name is the index that pandas and R write.
        if any(field for i, field in enumerate(fields) if i and not any(keys[i : i + 1])):
            raise ValueError(
                f"{source}, line {line} has a value under no column name. If commas separate "
                "the columns, numbers need decimal points."
            )
        yield line, {key: unguarded(field) for key, field in zip(keys, fields) if key and field}


def _entry(row: dict[str, str], numbers: Numbers, line: int) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for key, text in row.items():
        if key in (DEFAULT, REMARK):
            continue
        if key == NAME or key in named_distributions.TEXT_KEYS:
            is_blank = text.upper() in ("NA", "N/A") or (key == "group" and not text.strip("-"))
            if key == NAME or not is_blank:
                entry[key] = text
        elif key in ("options", "p"):
            parts = [part.strip() for part in text.split("|")]
            are_numbers = all(map(is_number, parts))
            entry[key] = [_number(numbers, part, line) for part in parts] if are_numbers else parts
        elif key == "value" and not re.match(r"[-+.,]?\d", text):
            entry[key] = text
        elif text != "-" and not math.isnan(value := _number(numbers, text, line)):
            entry[key] = value
    # Beside bounds or a distribution, a value is the default, and does not fix the input.
    varies = {"low", "high"} <= entry.keys() or entry.get(
        "distribution", "fixed"
    ).lower() != "fixed"
    if varies:
        entry.pop("value", None)
    return entry


def _number(numbers: Numbers, text: str, line: int) -> float:
    return int(text) if re.fullmatch(r"-?[0-9]{1,15}", text) else numbers.read(text, line)
