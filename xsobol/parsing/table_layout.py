"""Finds a table's separator, header, units and first row in the first lines of its file."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from xsobol.parsing.fields import SEPARATORS, FieldKind, is_rule, split, taken_apart
from xsobol.parsing.headers import (
    Line,
    could_name,
    fitted_names,
    gives_units,
    is_indented_under,
    is_pandas_header,
    stacked_names,
    units_by_column,
    with_units_joined,
)
from xsobol.parsing.tables import key_of, unguarded
from xsobol.parsing.text import Text, without_comment
from xsobol.parsing.units import split_units

_BLANKS = "".join(SEPARATORS)


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the caller knows of a table."""

    names: Collection[str] = ()
    """The header is the first line that has any of these, if one has."""
    needs_header: bool = False
    """Whether a comment may be the header. Otherwise only `names` make it one."""
    missing: Collection[str] = ()
    """Words that mean no data."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How a table is written."""

    separator: str
    start: int
    """How many lines stand above the first row."""
    kinds: list[FieldKind]
    """Of each column: NUMBER, DATE, WORD, or GAP if it has shown no value."""
    header: list[str] | None = None
    units: list[str] = field(default_factory=list)
    titles: list[Line] = field(default_factory=list)
    """The lines above the header."""
    oddities: int = 0
    """How many fields suggest another separator."""


def find_layout(text: Text, hints: Hints) -> Layout:
    """Raises ValueError if no separator makes a table of the text."""
    bare = [without_comment(line) for line in text.head]
    used = [each for each in SEPARATORS[:-1] if any(each in line for line in bare)]
    if not any(line.strip().strip(_BLANKS) for line in bare):
        state = "holds no table" if text.head_limit else "is empty"
        raise ValueError(f"{text.source} {state}{text.head_limit}.")
    searches = [_Search(text, bare, separator, hints) for separator in (*used, " ")]
    for search in searches if hints.names else ():
        if layout := search.by_names():
            return layout
    doubtful, errors = [], []
    for search in searches:
        try:
            layout = search.by_values()
        except ValueError as error:
            errors.append(error)
            continue
        if layout and not layout.oddities:
            return layout
        doubtful += [layout] if layout else []
    if not doubtful:
        raise errors[0]
    return min(doubtful, key=lambda layout: layout.oddities)


class _Search:
    """Looks for the table that one separator gives."""

    def __init__(self, text: Text, bare: Sequence[str], separator: str, hints: Hints) -> None:
        self.text, self.separator, self.hints = text, separator, hints
        self.lines: list[Line] = []
        self.comments: list[Line] = []
        widths: set[int] = set()
        for number, (whole, plain) in enumerate(zip(text.head, bare), 1):
            is_comment = not plain.strip()
            shown = whole.replace("#", " ", 1) if is_comment else plain
            fields = split(shown, separator)
            if shown.strip(_BLANKS) and (any(fields) or shown == '""') and not is_rule(shown):
                line = Line(
                    number=number,
                    text=shown,
                    separator=separator,
                    fields=fields,
                    missing=hints.missing,
                    is_first_of_its_width=len(fields) not in widths,
                )
                (self.comments if is_comment else self.lines).append(line)
                widths |= set() if is_comment else {len(fields)}
        if separator == " " and len(widths) > 1:
            self.lines = [replace(x, fields=taken_apart(x.fields, widths)) for x in self.lines]

    def by_names(self) -> Layout | None:
        """The table under the line that has a name which the caller expects."""
        keys = {key_of(name) for name in self.hints.names}
        for line in (*self.lines, *reversed(self.comments)):
            names = with_units_joined(line.fields) if self.separator == " " else line.fields
            known = (form for name in names for form in (name, split_units(name)[0]))
            if keys.isdisjoint(map(key_of, known)):
                continue
            below = [each for each in self.lines if each.number > line.number]
            units = below.pop(0) if below and _are_units(below[0], line) else None
            if not below:
                if len(names) > 1 and not line.values:
                    return self._layout(names, line, units, below)
                continue
            # A title, or a row's label, may hold the name too.
            first = below[0]
            is_row = line.values and line.kinds == first.kinds and FieldKind.WORD in first.kinds
            is_title = (
                first.is_all_names
                and FieldKind.GAP not in first.kinds
                and not self._is_row(below, 0, line)
            )
            has_years = len(line.fields) > 2 and all(map(str.isdigit, line.fields[1:]))
            if is_title or (is_row and not has_years):  # As in `site,2001,2002`.
                continue
            if header := fitted_names(line, below):
                return self._layout(header, line, units, below)
            if self.separator != " " and len(names) > 1 and len(first.fields) > 1:
                return self._layout(names, line, units, below)  # The rows are at fault.
        return None

    def by_values(self) -> Layout | None:
        """The table that holds most of the values. None if its rows lack this separator."""
        width = self._width()
        if width == 1 and self.separator != " ":
            return None
        first = self._first_row(width)
        rows, above = self.lines[first:], self.lines[:first]
        if not above:
            return self._without_titles(rows)

        at = self._above_faulty_rows(first, width)
        units = None
        if at and _are_units(above[at], above[at - 1]) and could_name(above[at - 1], rows):
            units, at = above[at], at - 1
        elif at and self._is_row(self.lines, at, above[at - 1]):
            at -= 1
        line = above[at]
        if not could_name(line, rows):
            raise ValueError(
                f"{self.text.source}, line {line.number}: {line.text.strip()[:60]!r} is neither a "
                f"header nor a row of the table of {width} columns below it."
            )
        below = self.lines[at + 1 + bool(units) :]
        return self._layout(fitted_names(line, rows), line, units, below)

    def _above_faulty_rows(self, first: int, width: int) -> int:
        """Rows with a word in place of a number may stand between the header and the clean rows."""
        at = first - 1
        while at and len((line := self.lines[at]).fields) == width and line.values:
            if gives_units(line):
                return at
            at -= 1
        line = self.lines[at]
        is_header = line.is_all_names and fitted_names(line, self.lines[first:])
        # Under a title, the topmost of those rows is a header with numbers among its names.
        is_title = not is_header and len(line.fields) != width
        return at + 1 if is_title and at + 1 < first else at

    def _is_row(self, lines: Sequence[Line], at: int, header: Line) -> bool:
        """Whether a line of words is a row, as `W1,dry` is between `well,head` and `W2,1.5`."""
        line, *below = lines[at : at + 2]
        if not (below and header.looks_like_header and len(header.fields) == len(line.fields)):
            return False
        labels = [f for f, kind in zip(line.fields, below[0].kinds) if kind is FieldKind.WORD]
        return any(self.separator != " " or label[-1:].isdigit() for label in labels)

    def _width(self) -> int:
        votes: Counter[int] = Counter()
        for line in reversed(self.lines):  # A tie goes to the later lines.
            gaps = sum(
                kind is FieldKind.GAP and bool(f) for kind, f in zip(line.kinds, line.fields)
            )
            values = line.values + gaps
            # Prose has a number here and there, and a row has little else.
            is_prose = line.kinds.count(FieldKind.WORD) > values
            votes[len(line.fields)] += min(1, values) if is_prose else 10 * values
        if not votes.total():
            shown = self.lines[0].text.strip()[:60] if self.lines else ""
            where = self.text.head_limit
            raise ValueError(f"{self.text.source} holds no numbers{where}. It begins {shown!r}.")
        return votes.most_common(1)[0][0]

    def _first_row(self, width: int) -> int:
        """The place of the first line that has values, and no name above another line's value."""
        fitting = [line for line in self.lines if len(line.fields) == width]
        filled = [line for line in fitting if line.values]
        kinds = column_kinds(filled[1:] or filled, width)

        def is_clean(line: Line) -> bool:
            return len(line.fields) == width and not any(
                kind in (FieldKind.WORD, FieldKind.DATE)
                and column not in (kind, FieldKind.WORD, FieldKind.GAP)
                for kind, column in zip(line.kinds, kinds)
            )

        gappy = [line for line in fitting if FieldKind.GAP in line.kinds] or fitting
        first = next(filter(is_clean, filled), (filled or gappy)[0])
        at = next(i for i, line in enumerate(self.lines) if line is first)
        if len(filled) > 1 and is_pandas_header(first, filled[1:], kinds):
            return at + 1
        while at and is_clean(line := self.lines[at - 1]) and FieldKind.GAP in line.kinds:
            is_header = line.is_all_names and (at == 1 or not line.fields[0])
            if is_header or (line.is_all_names and gives_units(line)):
                break
            at -= 1
        return at

    def _without_titles(self, rows: Sequence[Line]) -> Layout:
        comments = [line for line in self.comments if line.number < rows[0].number]
        if self.hints.needs_header and comments and (header := fitted_names(comments[-1], rows)):
            return self._layout(header, comments[-1], None, rows)
        return self._layout(None, None, None, rows)

    def _layout(
        self,
        header: list[str] | None,
        line: Line | None,
        units: Line | None,
        rows: Sequence[Line],
    ) -> Layout:
        width = len(header or rows[0].fields)
        above = units or line
        rows = [row for row in rows if not line or row.fields != line.fields]
        titles = [each for each in self.lines if line and each.number < line.number]
        if header and line and titles and _tells_apart(titles[-1], line, header):
            header = stacked_names(titles.pop(), line, header)
        oddities = sum(row.kinds.count(FieldKind.BOTCHED) for row in rows)
        if header is None:  # `peak 12,5` is hardly the value 5 of `peak 12`.
            oddities += sum(bool(re.search(r"\s\d+$", row.fields[0])) for row in rows)
        elif width > 1 and self.separator != " ":
            oddities = 0
        return Layout(
            separator=self.separator,
            start=above.number if above else 0,
            kinds=column_kinds(rows, width),
            header=header and [unguarded(name) for name in header],
            units=units_by_column(units, line, header) if units and line and header else [],
            titles=titles,
            oddities=oddities,
        )


def _are_units(line: Line, header: Line) -> bool:
    return gives_units(line) or is_indented_under(line, header)


def _tells_apart(upper: Line, line: Line, names: Sequence[str]) -> bool:
    """Whether the line above a header is part of it: names repeat without it, and not with it."""

    def repeat(names: Sequence[str]) -> bool:
        return len(set(filter(None, names))) < sum(map(bool, names))

    is_aligned = line.separator != " " and len(upper.fields) == len(line.fields)
    return is_aligned and repeat(names) and not repeat(stacked_names(upper, line, names))


def column_kinds(rows: Sequence[Line], width: int) -> list[FieldKind]:
    """One number makes a column one of numbers, so that a word in it is a fault."""
    kinds = []
    for column in zip(*(row.kinds[:width] for row in rows if len(row.fields) >= width)):
        if FieldKind.NUMBER in column or FieldKind.BOTCHED in column:
            kinds.append(FieldKind.NUMBER)
        else:
            kinds.append(
                next((k for k in (FieldKind.DATE, FieldKind.WORD) if k in column), FieldKind.GAP)
            )
    return kinds or [FieldKind.GAP] * width
