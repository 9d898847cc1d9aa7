"""Splits a line into fields, and tells what kind of thing each is."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from enum import Enum, auto

from xsobol.parsing.dates import is_clock, is_date
from xsobol.parsing.numbers import is_gap, is_number

SEPARATORS = (";", "\t", ",", "|", " ")
"""In order of trust. The last stands for any run of blanks."""
TRUTH = {"true": 1.0, "false": 0.0}

# In Fortran's fixed widths, stars and long negative numbers touch their neighbours.
_STARS = re.compile(r"(?<![A-Za-z*])(\*{3,})")
_AFTER_EXPONENT = re.compile(r"(?<=\d[ED][+-]\d\d)(?=-\d?\.\d)", re.IGNORECASE)
_TOUCHING = re.compile(r"-?[\d.]+(?:-[\d.]+)+")
_RULE = re.compile(r"[-=_+|:\s]*")
_BOTCHED_NUMBER = re.compile(
    r"""
    \W*\d*[.,]\d.* | [-+]\d.* | \d+[.,*].* | \d[-\d]*\s.*  # 1.5mm, -20%, 1.#INF, 1 000
    | \d[-\w]*\.\d.* | (?!\d+(?:[-_/]\d+)+$)\W*\d[\W\d]*  # 56-0.048 and [1, but not 0-10
    | \#[A-Z/0]+[!?] | \#{3,}  # A spreadsheet's errors
    """,
    re.VERBOSE,
)
_COMPLAINT = re.compile(
    r"(abort|err|error|exit|fail|fatal|stop|warning)(ed|ure)?[:!]?", re.IGNORECASE
)


class FieldKind(Enum):
    """What a field holds."""

    NUMBER = auto()
    BOTCHED = auto()
    """Meant as a number, such as `1.5mm` or `#DIV/0!`, and so never a name or a label."""
    GAP = auto()
    DATE = auto()
    WORD = auto()


def kind_of(field: str, missing: Collection[str] = ()) -> FieldKind:
    if field in missing or (is_gap(field) and field != "Na"):  # That is sodium.
        return FieldKind.GAP
    if is_number(field) or field.lower() in TRUTH:
        return FieldKind.NUMBER
    if is_date(field) or is_clock(field):
        return FieldKind.DATE
    return FieldKind.BOTCHED if _BOTCHED_NUMBER.fullmatch(field) else FieldKind.WORD


def is_complaint(word: str) -> bool:
    """Whether a program that writes it in place of a number has failed."""
    return bool(_COMPLAINT.fullmatch(word))


def is_total(label: str) -> bool:
    """Whether it labels a row that a spreadsheet has added below the others."""
    return label.lower().strip(" :") in ("total", "totals", "sum", "grand total", "average")


def split(line: str, separator: str) -> list[str]:
    """The trimmed fields, without their quotes."""
    if '"' in line:
        return _split_quoted(line, separator)
    if separator != " ":
        return [field.strip() for field in line.split(separator)]
    if "***" in line:
        line = _STARS.sub(r" \1 ", line)
    return (_AFTER_EXPONENT.sub(" ", line) if "-" in line else line).split()


def taken_apart(fields: list[str], widths: Collection[int]) -> list[str]:
    """Split numbers that touch, as in `56-0.048`, if that gives the row one of these widths."""
    parts: list[str] = []
    for field in fields:
        touches = "-" in field[1:] and _TOUCHING.fullmatch(field) and not is_number(field)
        parts += re.findall(r"-?[\d.]+", field) if touches and not is_date(field) else [field]
    return parts if len(parts) in widths else fields


def _split_quoted(line: str, separator: str) -> list[str]:
    plain = line.replace("\t", " ").strip() if separator == " " else line
    try:
        fields = next(csv.reader([plain], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # Past its limit on a field's length, so this is not the separator.
        return [line]
    return [field.strip() for field in fields]


def records(lines: Iterable[str], separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The line and the fields of each row that has any. Quoted text may go on over lines."""
    if separator == " ":
        lines = (re.sub(r"\s", " ", line).strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(fields := [field.strip() for field in row]):
                yield reader.line_num, fields
    except csv.Error as error:
        raise ValueError(f"{source}, line {reader.line_num}: {error}. Check its quotes.") from error


def is_rule(line: str) -> bool:
    """Whether the line is only drawn, as under a header."""
    return ("---" in line or "===" in line or "___" in line) and bool(_RULE.fullmatch(line))
