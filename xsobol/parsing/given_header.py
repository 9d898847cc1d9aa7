"""A table whose header the user has pointed to, so that nothing about it is guessed."""

from collections.abc import Collection, Sequence

from xsobol.parsing.fields import SEPARATORS, is_rule, split
from xsobol.parsing.headers import Line, fitted_names, stacked_names, units_by_column
from xsobol.parsing.table_layout import Layout, column_kinds
from xsobol.parsing.text import Text, without_comment
from xsobol.parsing.units import are_units
from xsobol.refusals import setting


def layout_under(text: Text, header: Sequence[int], missing: Collection[str]) -> Layout:
    """The rows begin at the first line below the header that has a value.

    Args:
        text: Its head must reach past the header.
        header: The numbers of the lines that name the columns, from 1 and in order.
        missing: Words that mean no data.
    """
    last = header[-1]
    if last >= len(text.head):
        raise ValueError(f"{text.source} has no rows below line {last}, its {setting('header')}.")
    headings = {number: text.head[number - 1].removeprefix("#") for number in header}
    separator = next((mark for mark in SEPARATORS if mark in headings[last]), " ")

    def as_line(number: int, line: str) -> Line:
        fields = split(line, separator)
        return Line(number=number, text=line, separator=separator, fields=fields, missing=missing)

    bare = enumerate(map(without_comment, text.head[last:]), last + 1)
    below = [as_line(number, line) for number, line in bare if line.strip() and not is_rule(line)]
    first = next((i for i, line in enumerate(below) if not _is_between(line, below)), len(below))
    *uppers, lowest = (as_line(*each) for each in headings.items())
    if not (rows := below[first:]) or not (names := fitted_names(lowest, rows)):
        raise ValueError(
            f"{text.source}, line {last} does not name the columns of a table below it. Check "
            f"{setting('header')}, or read the file with {setting('reader')}."
        )
    units = units_by_column(below[first - 1], lowest, names) if first else []
    for upper in reversed(uppers):
        names = stacked_names(upper, lowest, names)
    return Layout(
        separator=separator,
        start=rows[0].number - 1,
        kinds=column_kinds(rows, len(names)),
        header=names,
        units=units,
    )


def _is_between(line: Line, below: Sequence[Line]) -> bool:
    """Units and the like. A line of words with a label where the rows have one is a row."""
    if not line.is_all_names:
        return False
    row = next((each for each in below if each.values), line)
    is_like_a_row = len(line.fields) == len(row.fields) and row.kinds[0] is line.kinds[0]
    return are_units(line.fields) or not is_like_a_row
