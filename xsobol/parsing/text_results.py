"""`read_text`: the result of one run, from the text that a program wrote."""

import re
from array import array
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.arranging import Grid, first_repeat, natural_index, with_dates_joined
from xsobol.parsing.body import Body, Cells, RaggedError, read_body
from xsobol.parsing.columns import (
    MOST_TABLE_BYTES,
    ROW,
    Columns,
    find_names,
    names_like,
    read_columns,
    typed_labels,
    variables_setting,
    with_clocks_joined,
    words_of,
)
from xsobol.parsing.fields import FieldKind, is_complaint, kind_of, split
from xsobol.parsing.given_header import layout_under
from xsobol.parsing.named_values import holds_pairs, read_pairs, require_few_outputs, with_units
from xsobol.parsing.sheets import open_table
from xsobol.parsing.table_layout import Hints, Layout, find_layout
from xsobol.parsing.text import Text, without_comment
from xsobol.parsing.text_errors import naming_options
from xsobol.parsing.units import bare_units, is_units
from xsobol.refusals import setting

_TWO_WHOLE_NUMBERS = re.compile(r"\s*[+-]?\d+,(\d+)\s*")

Result = np.ndarray | xr.DataArray | dict[str, Any]


@naming_options()
def read_text(
    path: Path,
    source: str | None = None,
    *,
    index: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    missing: Sequence[float | str] | None = None,
    header: Sequence[int] | None = None,
) -> Result:
    """Bare numbers give an array. Named columns, or lines of `name = value`, give a dict.

    Args:
        path: A text file, or an Excel workbook.
        source: What messages call it; by default its path.
        index: The columns that label the rows; by default those of dates and text.
        variables: The columns or names to keep; by default all.
        missing: Codes for no data. Only the words among them are replaced here.
        header: The numbers of the lines that name the columns; by default they are looked for.

    Raises:
        ValueError: If the text has no reading, or more than one.
    """
    index, variables, words = list(index or ()), list(variables or ()), words_of(missing)
    opened = partial(open_table, path, MOST_TABLE_BYTES, source=source, may_garble=True)
    with naming_options(has_header=False):
        text = opened(titles=max(header or [0]))
    if header:
        layout = layout_under(text, header, words)
    elif not index and holds_pairs(text, variables):
        return read_pairs(text, variables, words)
    else:
        layout = find_layout(text, Hints(names=[*index, *variables], missing=words))
    if layout.header:
        if not (index or variables):
            _check_titles(layout, text.source)
        require_few_outputs(len(variables or layout.header), text.source)
        columns = read_columns(text, layout, index=index, missing=words)
        return _from_columns(columns, index, variables)

    try:
        body = read_body(text, layout, missing=words)
    except RaggedError as error:
        is_bare = layout.separator == " " and set(layout.kinds) <= {FieldKind.NUMBER, FieldKind.GAP}
        if index or variables or not is_bare:
            raise
        return _wrapped_list(opened(), words, error)
    for fault in body.faults.values():
        raise ValueError(f"{fault} Declare a word for no data with {setting('missing')}.")
    if layout.kinds[0] is FieldKind.WORD and not index:
        return _named_rows(body, text, variables)
    if index or variables:
        raise ValueError(
            f"{text.source} has no header that names {(index or variables)[0]!r}"
            f"{text.head_limit}. Check {setting('index')} and {variables_setting()}."
        )
    return _dated_rows(body, text.source) if body.labels else _bare_numbers(body, text, layout)


def _check_titles(layout: Layout, source: str) -> None:
    """Results above the header must not pass for a title."""
    if layout.titles and all(map(is_complaint, layout.header or ())):
        raise ValueError(f"{source}, line {layout.start} holds a message in place of a number.")
    for line in layout.titles:
        is_page_feed = line.fields == ["1"]  # As Fortran's printers took it.
        if FieldKind.NUMBER in line.kinds and FieldKind.WORD not in line.kinds and not is_page_feed:
            raise ValueError(
                f"{source}, line {line.number} has numbers, above the header of a table. To read "
                f"only that table, name its columns with {variables_setting()}."
            )
        could_be_header = (
            line.looks_like_header
            and len(line.fields) == len(layout.kinds)
            and (layout.separator != " " or FieldKind.WORD in layout.kinds)
        )
        if could_be_header or re.search(r"=\s*[-+]?\.?\d", line.text):
            warn(
                f"{source}, line {line.number} is taken for a title, and only the table below it "
                f"is read. To confirm that, name its columns with {variables_setting()}.",
                DataWarning,
            )


def _from_columns(columns: Columns, index: Sequence[str], variables: Sequence[str]) -> Result:
    source, values = columns.source, columns.values
    labels = {name: values[name] for name in columns.labels}
    columns.require_sound(
        k for k, heading in columns.repeated.items() if names_like(heading, variables)
    )
    outputs = find_names(variables, values, f"variable of {source},")
    outputs = outputs or [name for name in values if name not in labels]
    columns.require_sound(
        [k for k in outputs if k not in columns.repeated] if variables else values
    )
    if worded := [name for name in outputs if name in labels]:
        raise ValueError(f"The column {worded[0]!r} of {source} holds labels, and no results.")
    if not outputs or not (rows := len(values[outputs[0]])):
        raise ValueError(f"{source} has no numbers under its header.")

    if index:
        index = find_names(index, values, f"column of {source},")
        dims = with_dates_joined({name: labels[name] for name in index})
        if repeat := first_repeat(dims):
            raise ValueError(
                f"{source} has two rows with {repeat}. Add to {setting('index')} a column "
                "that tells them apart."
            )
    else:
        is_series = rows > 1 or any(each.dtype.kind == "M" for each in labels.values())
        dims = {name: labels[name] for name in natural_index(labels) if is_series}
    others = {} if variables else {k: v for k, v in labels.items() if k not in (*index, *dims)}
    row_dim = "line" if ROW in (*outputs, *others) else ROW
    blank, grid = _blank_result(dims, others, rows=rows, row_dim=row_dim)
    for label in blank.coords.keys() & columns.units.keys():
        blank[label].attrs["units"] = columns.units[str(label)]

    result = {}
    for name in outputs:
        cells = grid.spread(values[name]) if grid else values[name].reshape(blank.shape)
        attrs = {"units": columns.units[name]} if name in columns.units else {}
        is_labelled = blank.ndim or blank.coords or attrs
        result[name] = blank.copy(False, cells).assign_attrs(attrs) if is_labelled else cells[()]
    return result


def _blank_result(
    dims: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray], *, rows: int, row_dim: str
) -> tuple[xr.DataArray, Grid | None]:
    """An array with the outputs' coordinates, and the grid if they have several dims."""
    grid = Grid.of(dims) if len(dims) > 1 else None
    if grid:
        further = {name: (tuple(dims), grid.spread(labels)) for name, labels in others.items()}
        coords = {**grid.coords, **further}
        return xr.DataArray(np.broadcast_to(0.0, grid.shape), coords, tuple(dims)), grid
    dim = next(iter(dims)) if len(dims) == 1 else row_dim
    coords = {name: (dim, labels) for name, labels in {**dims, **others}.items()}
    blank = xr.DataArray(np.broadcast_to(0.0, rows), coords, (dim,))
    return blank if dims or rows > 1 else blank[0], None


def _named_rows(body: Body, text: Text, variables: Sequence[str]) -> Result:
    """Lines of `name value`, perhaps with units."""
    source, first = text.source, next(filter(str.strip, map(without_comment, text.head))).strip()
    names, *others = body.labels.values()
    has_units = list(body.labels) == [0, 2] and all(map(is_units, others[0]))
    if body.number_columns[:1] != [1] or (others and not has_units) or _has_more_columns(body):
        raise ValueError(
            f"{source} has words and numbers, but no header. If {first[:60]!r} is one, name its "
            f"first column with {setting('index')}."
        )
    if len(names) == 1 and is_complaint(names[0]):
        raise ValueError(f"{source} holds a message and no result: {first!r}.")
    require_few_outputs(len(names), source)
    if repeat := first_repeat({"the name": names}):
        raise ValueError(f"{source} has two lines with {repeat}.")
    units = map(bare_units, others[0]) if others else [""] * len(names)
    result = dict(zip(names, map(with_units, body.numbers[:, 0].tolist(), units)))
    return {k: result[k] for k in find_names(variables, result, f"variable of {source},") or result}


def _has_more_columns(body: Body) -> bool:
    return not np.isnan(body.numbers[:, 1:]).all()


def _dated_rows(body: Body, source: str) -> xr.DataArray:
    labels = list(with_clocks_joined(body.labels).values())
    if len(labels) > 1 or kind_of(labels[0][0]) is not FieldKind.DATE or not body.number_columns:
        raise ValueError(f"{source} has words among its numbers, but no header.")
    times = typed_labels(labels[0])
    dim = ROW if first_repeat({"time": times}) else "time"
    table = xr.DataArray(body.numbers, {"time": (dim, times)}, (dim, "column"))
    return table.squeeze("column") if table.shape[1] == 1 else table


def _bare_numbers(body: Body, text: Text, layout: Layout) -> np.ndarray:
    values = body.numbers
    lines = [line for line in map(without_comment, text.head) if line.strip()]
    if np.isnan(values).all() and any("**" in line for line in lines):
        raise ValueError(f"{text.source} holds only stars: a number was too wide for its field.")
    ends_in_separator = layout.separator != " " and not any(
        split(line, layout.separator)[-1] for line in lines
    )
    if ends_in_separator and np.isnan(values[:, -1]).all():
        values = values[:, :-1]
    if layout.separator == "," and all(pairs := list(map(_TWO_WHOLE_NUMBERS.fullmatch, lines))):
        doubt = f"{text.source}: the comma of {lines[0].strip()!r} could be part of one number"
        if any(len(pair[1]) > 1 and pair[1][0] == "0" for pair in pairs if pair):
            raise ValueError(f"{doubt}.")
        warn(
            f"{doubt}, but is read as between two. If that is wrong, use {setting('reader')}.",
            DataWarning,
        )
    return values.squeeze()


def _wrapped_list(text: Text, missing: Collection[str], refusal: RaggedError) -> np.ndarray:
    """Fortran goes on to a new line when one is full, and begins each with a blank.

    A short line ends a list. Several lists of one length are the rows of an array.
    """
    cells, values = Cells(text.source, " ", missing), array("d")
    full, ends = 0, [0]
    for number, line in enumerate(map(without_comment, text.lines()), 1):
        if not (fields := split(line, " ")):
            continue
        full = full or len(fields)
        # The stars of neighbouring fields run together, so their values cannot be counted.
        hides_values = "*" * (len(line) // len(fields) + 1) in line and len(fields) < full
        if len(fields) > full or line[0] not in " *-" or hides_values:
            raise refusal
        values.extend(cells.read_plain(fields) or [cells.read(field, number) for field in fields])
        if len(fields) < full:
            ends.append(len(values))
    cells.numbers.finish()
    if ends[-1] != len(values) or len(set(np.diff(ends))) != 1:
        raise refusal
    return np.frombuffer(values).reshape(len(ends) - 1, -1).squeeze()
