"""Reads the rows of a table, a block at a time.

Plain blocks go to pandas' parser. A block with anything else in it, such as a comment, a decimal
comma or a fault, is read line by line, which is slower but can name the line.
"""

import io
import re
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.fields import TRUTH, FieldKind, is_rule, split, taken_apart
from xsobol.parsing.numbers import Numbers
from xsobol.parsing.table_layout import Layout
from xsobol.parsing.tables import unguarded
from xsobol.parsing.text import Text, lines_in, without_comment
from xsobol.parsing.text_errors import TextError

_MOST_COLUMNS_FOR_PANDAS = 2000
"""It works column by column, which is slow for wider tables."""
_ROUNDS_LOOSELY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT = {"float_precision": "round_trip"} if _ROUNDS_LOOSELY else {}
_COMMON_GAPS = ("NA", "NaN", "nan")
_PLAIN_DIGITS = re.compile(r"[-+.0-9eE]*")
_LINES_COMPARED = 6
_LAST_NUMBER = re.compile(r"\d+(?:\.(\d*))?([eEdD][+-]?\d*)?$")


class RaggedError(TextError):
    """A line has more or fewer values than the table has columns."""


@dataclass(frozen=True, kw_only=True)
class Body:
    """The rows of a table. Its columns are known by their places."""

    numbers: np.ndarray
    """Over (row, column of numbers)."""
    number_columns: list[int]
    labels: dict[int, np.ndarray]
    """The text of each other column."""
    faults: dict[int, str]
    """The first complaint about each column of numbers. It matters only if the column is used."""


class Cells:
    """Turns the fields of one file into numbers."""

    def __init__(self, source: str, separator: str, missing: Collection[str]) -> None:
        self.numbers = Numbers(source, commas_are_usual=separator == ";")
        self.missing = missing

    def read(self, field: str, line: int) -> float:
        if field in self.missing:
            return np.nan
        return TRUTH[word] if (word := field.lower()) in TRUTH else self.numbers.read(field, line)

    def is_settled(self, text: str) -> bool:
        """Whether the text can tell nothing new about the decimal mark."""
        return self.numbers.has_decimal_points or "." not in text

    def read_plain(self, fields: Sequence[str]) -> list[float] | None:
        """All the values at once, if they are as Python writes them."""
        joined = "".join(fields)
        if _PLAIN_DIGITS.fullmatch(joined) and self.is_settled(joined):
            try:
                return list(map(float, fields))
            except ValueError:
                pass
        return None


def read_body(
    text: Text,
    layout: Layout,
    *,
    as_labels: Collection[int] = (),
    missing: Collection[str] = (),
    may_be_joined: bool = False,
) -> Body:
    """The columns `as_labels` stay text. Files that were joined repeat their header."""
    reader = _Reader(text.source, layout, as_labels, missing)
    if may_be_joined and layout.start:
        reader.repeated = {line.strip() for line in text.head[: layout.start]}
    reader.read_lines(text.head[layout.start :], layout.start + 1)
    line = len(text.head) + 1
    last_lines, ends_line = text.head[layout.start :][-_LINES_COMPARED:], text.ends_line
    for block in text.rest:
        if not reader.read_with_pandas(block):
            reader.read_lines(lines_in(block), line)
        line += block.count("\n")
        last_lines += block.rsplit("\n", _LINES_COMPARED)[-_LINES_COMPARED:]
        last_lines, ends_line = last_lines[-_LINES_COMPARED:], block.endswith("\n")
    reader.cells.numbers.finish()
    if not ends_line and _looks_cut(last_lines):
        warn(
            f"{text.source} may be cut short: its last line, {last_lines[-1][-40:]!r}, has no "
            "line end, and fewer digits than those above it.",
            DataWarning,
        )
    return reader.body()


def _looks_cut(lines: Sequence[str]) -> bool:
    matches = [_LAST_NUMBER.search(line[-40:]) for line in lines if line.strip()]
    if len(matches) < 2 or not all(matches):
        return False
    *above, last = [match for match in matches if match]
    formats = [(len(match[1] or ""), len(match[2] or "")) for match in (*above, last)]
    if len(above) > 1 and len(set(formats[:-1])) == 1:
        return formats[-1] < formats[0]
    # Without a fixed format, only a number that has lost most of its digits stands out.
    is_shorter = all(len(match[0]) > 2 * max(2, len(last[0])) + 1 for match in above)
    return is_shorter and formats[-1] < min(formats[:-1])


class _Reader:
    """Gathers the rows of one table."""

    def __init__(
        self, source: str, layout: Layout, as_labels: Collection[int], missing: Collection[str]
    ) -> None:
        self.source, self.separator, self.width = source, layout.separator, len(layout.kinds)
        self.cells = Cells(source, layout.separator, missing)
        self.labels: dict[int, list[str]] = {
            i: []
            for i, kind in enumerate(layout.kinds)
            if kind in (FieldKind.WORD, FieldKind.DATE) or i in as_labels
        }
        self.number_columns = [i for i in range(self.width) if i not in self.labels]
        self.values, self.rows = array("d"), 0
        self.faults: dict[int, str] = {}
        self.repeated: Collection[str] = ()

    def read_lines(self, lines: Sequence[str], first_number: int) -> None:
        for number, whole in enumerate(lines, first_number):
            line = without_comment(whole)
            fields = split(line, self.separator)
            is_empty = not (any(fields) and line.strip(",;| \t")) and not (
                line == '""' and self.width == 1
            )
            if is_empty or is_rule(line) or whole.strip() in self.repeated:
                continue
            if len(fields) < self.width and self.separator == " ":
                fields = taken_apart(fields, [self.width])
            if len(fields) < self.width or any(fields[self.width :]):
                raise self._ragged(number, len(fields))
            for i, labels in self.labels.items():
                labels.append(unguarded(fields[i]))
            self.values.extend(self._numbers(fields, number))
            self.rows += 1

    def _ragged(self, line: int, count: int) -> RaggedError:
        if count < self.width:
            remedy = "If it is no row of the table, put # before it."
        elif self.separator == ",":
            remedy = "If commas separate the columns, numbers need decimal points."
        else:
            remedy = "Put quotes around text that holds the separator."
        return RaggedError(
            f"{self.source}, line {line} has {count} values, but the table has {self.width} "
            f"columns.{' Was it cut short?' if count < self.width else ''}",
            remedy,
        )

    def _numbers(self, fields: Sequence[str], line: int) -> list[float]:
        chosen = [fields[i] for i in self.number_columns]
        if (values := self.cells.read_plain(chosen)) is not None:
            return values
        values = []
        for i, field in zip(self.number_columns, chosen):
            try:
                values.append(self.cells.read(unguarded(field), line))
            except ValueError as error:
                self.faults.setdefault(i, str(error))
                values.append(np.nan)
        return values

    def read_with_pandas(self, block: str) -> bool:
        """False, with nothing read, if pandas might not read it as `read_lines` does."""
        is_special = any(mark in block for mark in "\"'#\0") or not self.cells.is_settled(block)
        if is_special or not self.number_columns or self.width > _MOST_COLUMNS_FOR_PANDAS:
            return False
        has_blanks = self.separator == " "
        gaps = [*_COMMON_GAPS, *self.cells.missing, *([] if has_blanks else [""])]
        try:
            frame = pd.read_csv(
                io.StringIO(block),
                sep=r"\s+" if has_blanks else self.separator,
                header=None,
                dtype={i: object if i in self.labels else float for i in range(self.width)},
                na_values=dict.fromkeys(self.number_columns, gaps),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                **_EVERY_DIGIT,
            )
        except (ValueError, TypeError):
            return False
        if frame.shape[1] != self.width:
            return False
        # pandas pads a short line, and makes a row of a line of separators.
        values = frame[self.number_columns].to_numpy()
        if has_blanks:
            is_whole = self.width - 1 not in self.labels or not (frame.iloc[:, -1] == "").any()
        else:
            is_whole = block.count(self.separator) == len(frame) * (self.width - 1)
        if not is_whole or np.isnan(values).all(axis=1).any():
            return False
        for i, labels in self.labels.items():
            labels.extend(map(str.strip, frame[i].tolist()))
        self.values.frombytes(values.tobytes())
        self.rows += len(frame)
        return True

    def body(self) -> Body:
        return Body(
            numbers=np.frombuffer(self.values).reshape(self.rows, len(self.number_columns)),
            number_columns=self.number_columns,
            labels={i: np.array(labels, dtype=object) for i, labels in self.labels.items()},
            faults=self.faults,
        )
