"""Inputs from a SALib parameter file: lines of `name lower upper [group [dist]]`."""

import re
from collections.abc import Sequence

from xsobol.cautions import DataWarning, warn
from xsobol.design.salib_problem import salib_input
from xsobol.parsing.fields import SEPARATORS, records
from xsobol.parsing.input_columns import meaning_of
from xsobol.parsing.input_tables import Entries, located
from xsobol.parsing.numbers import Numbers, is_number
from xsobol.parsing.tables import unguarded
from xsobol.parsing.text import without_comment

_FIELDS = range(3, 6)
_COULD_BE_A_BOUND = re.compile(r"[-+\[(]*\.?\d|[-+]\w")

Row = tuple[int, list[str]]


def from_salib_file(source: str, lines: Sequence[str]) -> Entries:
    bare = [without_comment(line) for line in lines]
    readings = {separator: list(records(bare, separator, source)) for separator in SEPARATORS}
    separator = max(readings, key=lambda each: sum(_fits(fields) for _, fields in readings[each]))
    rows = _below_titles(source, readings[separator])
    for line, fields in rows:
        if not _fits(fields):
            has_inputs = any(_fits(each) for _, each in rows)
            place = f"{source}," if has_inputs else f"{source} holds no inputs. See"
            raise ValueError(
                f"{place} line {line}: {lines[line - 1].strip()[:60]!r} is not understood. A "
                "file of inputs is TOML named *.toml, a table (text or Excel) with a header such "
                "as 'name,low,high', or SALib's lines of 'name lower upper [group [dist]]'. Put # "
                "before a title."
            )
    numbers = Numbers(source, commas_are_usual=separator == ";")
    bounds = [[numbers.read(text, line) for text in fields[1:3]] for line, fields in rows]
    numbers.finish()
    _check_groups(source, rows)
    for (line, fields), pair in zip(rows, bounds):
        name, _, _, group, distribution = [*map(unguarded, fields), "", ""][:5]
        with located(f"{source}, line {line}"):
            built = salib_input(name, pair, group or None, distribution.lower() or "unif")
        yield name, built


def _fits(fields: Sequence[str]) -> bool:
    return len(fields) >= 3 and not any(fields[5:]) and all(map(is_number, fields[1:3]))


def _below_titles(source: str, rows: list[Row]) -> list[Row]:
    """Only what can be neither a header nor a mistyped input is a title."""
    widths = {sum(map(bool, fields)) for _, fields in rows if _fits(fields)}
    for i, (line, fields) in enumerate(rows):
        width, words = sum(map(bool, fields)), re.split(r"[\s,;|]+", " ".join(fields).strip())
        has_bounds = any(map(_COULD_BE_A_BOUND.match, words[1:]))
        has_headings = {"low", "high", "sd"}.intersection(map(meaning_of, words))
        if not widths or width in widths or has_bounds or has_headings:
            return rows[i:]
        if width in _FIELDS:
            warn(
                f"{source}, line {line} is taken for a title. If it is one, put # before it.",
                DataWarning,
            )
    return []


def _check_groups(source: str, rows: Sequence[Row]) -> None:
    """In `depth 100 250 500`, the maximum would pass for a group."""
    for line, fields in rows:
        group = "".join(fields[3:4])
        if is_number(group) and not (group.isdigit() and float(group) <= len(rows)):
            warn(
                f"{source}, line {line}: {group} is read as the name of a group, and the two "
                "numbers before it as the bounds. If they mean otherwise, add a header, such as "
                "'name min default max'.",
                DataWarning,
            )
            return
