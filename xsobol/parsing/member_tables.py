"""Tables with a row, or several, for each run or member."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.design.labels import SAMPLE
from xsobol.parsing.arranging import Grid, first_repeat, with_dates_joined
from xsobol.parsing.columns import (
    MOST_TABLE_BYTES,
    ROW,
    Columns,
    find_names,
    read_columns,
    variables_setting,
    with_remedy,
    words_of,
)
from xsobol.parsing.given_header import layout_under
from xsobol.parsing.sheets import open_table
from xsobol.parsing.table_layout import Hints, find_layout
from xsobol.parsing.tables import key_of
from xsobol.parsing.text import Text
from xsobol.refusals import listing, setting


class NoIdColumn(ValueError):
    """The file is no table of runs. It may be the result of one."""


class NoHeader(ValueError):
    """The table's columns have no names."""


def read_frame(path: Path) -> pd.DataFrame:
    """A table from text or Excel. `attrs["units"]` has the units of its columns."""
    frame = _read_named_columns(path, (), frozenset(), None)
    for fault in frame.attrs["faults"].values():
        raise ValueError(fault)
    return frame


def read_members(
    path: Path,
    *,
    index: Sequence[str] = (),
    missing: Sequence[float | str] | None = None,
    header: Sequence[int] | None = None,
) -> pd.DataFrame:
    """The same with whole numbers as integers, and `attrs["faults"]` for the unsound columns.

    So a column that nobody asks for cannot stop the table from being read.
    """
    frame = _read_named_columns(path, index, words_of(missing), header)
    numbers = frame.select_dtypes("float")
    are_whole = ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
    return frame.astype(dict.fromkeys(numbers.columns[are_whole], np.int64))


def _read_named_columns(
    path: Path, index: Sequence[str], words: frozenset[str], header: Sequence[int] | None
) -> pd.DataFrame:
    text = open_table(path, MOST_TABLE_BYTES, titles=max(header or [0]))
    if header:
        layout = layout_under(text, header, words)
    else:
        layout = find_layout(text, Hints(needs_header=True, missing=words))
    if not layout.header:
        raise NoHeader(f"{text.source} has no header. Name its columns in its first line.")
    return _frame(read_columns(text, layout, index=index, missing=words, may_be_joined=True))


def read_runs(
    path: Path,
    id_names: Collection[str],
    *,
    index: Sequence[str] | None = None,
    missing: Sequence[float | str] | None = None,
) -> pd.DataFrame:
    """A table with a column of run ids, for `stack_runs`.

    Args:
        path: A text file, or an Excel workbook.
        id_names: The names that the column of ids may have.
        index: The columns that label a run's rows.
        missing: Codes for no data. Only the words among them are replaced here.
    """
    hints = Hints(names=id_names, missing=words_of(missing))

    def has_ids(text: Text) -> bool:
        try:
            header = find_layout(text, hints).header or ()
        except ValueError:
            return False
        return any(key_of(name) in id_names for name in header)

    text = open_table(path, MOST_TABLE_BYTES, fits=has_ids)
    if not has_ids(text):
        raise NoIdColumn(f"{path} has no header with a column 'run_id' and a column of results.")
    columns = read_columns(
        text,
        find_layout(text, hints),
        index=index or (),
        missing=hints.missing,
        may_be_joined=True,
    )
    frame = _frame(columns)
    # pandas and R label the rows in a column without a name.
    is_numbered = ROW in columns.labels and ROW not in (index or ())
    return frame.drop(columns=ROW) if is_numbered else frame


def _frame(columns: Columns) -> pd.DataFrame:
    series = {name: pd.Series(v, dtype=v.dtype, copy=False) for name, v in columns.values.items()}
    frame = pd.DataFrame(series, copy=False)
    frame.attrs.update(units=columns.units, faults=columns.faults)
    return frame


def stack_runs(
    frame: pd.DataFrame,
    id_column: str,
    outputs: Sequence[str],
    *,
    index: Sequence[str] | None = None,
    source: str,
) -> tuple[np.ndarray, dict[str, xr.DataArray], np.ndarray]:
    """Each output over (sample, *cells), from a table with one row for each run or a long one.

    Args:
        frame: As `read_runs` gives it, or a user's own.
        id_column: The column of run ids.
        outputs: The columns of results. Those of text or dates among them label a run's rows.
        index: The columns that label a run's rows, in place of those.
        source: What messages call the table.

    Returns:
        The ids, the outputs, and the position in the frame of a row of each run.
    """
    faults, units = (frame.attrs.get(key) for key in ("faults", "units"))
    faults, units = (each if isinstance(each, dict) else {} for each in (faults, units))
    index = find_names(index or (), list(frame.columns), f"column of {source},")
    for name in (id_column, *outputs):
        if name in faults and name not in index:
            raise ValueError(with_remedy(faults[name]))
    found = {name: _numbers(frame[name], source) for name in outputs if name not in index}
    numbers = {name: values for name, values in found.items() if values is not None}
    labels = [name for name in found if name not in numbers]
    if not numbers:
        raise ValueError(f"{source} has results that are not numbers, in {listing(outputs)}.")

    ids = frame[id_column].to_numpy()
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and not (ids % 1).any():
        ids = ids.astype(np.int64)
    if not index and labels and _is_long(frame, id_column, labels):
        index = [name for name in labels if frame[name].nunique() > 1]
        labels = [name for name in labels if name not in index]
    if labels:
        warn(
            f"The columns {listing(labels)} of {source} hold no numbers, and are left out. Name "
            f"the columns to keep with {variables_setting()}, or those that label a run's rows "
            f"with {setting('index')}.",
            DataWarning,
        )
    rows, coords = np.arange(len(frame)), {}
    if index:
        dims = with_dates_joined({name: _labels(frame[name]) for name in index})
        grid = _grid_of_runs(ids, dims, numbers, source)
        coords = dict(grid.coords)
        ids = coords.pop(SAMPLE)
        rows = np.unique(grid.places // max(1, np.prod(grid.shape[1:])), return_index=True)[1]
        numbers = {name: grid.spread(values) for name, values in numbers.items()}
    else:
        _refuse_long_table(ids, numbers, source)
    arrays = {
        name: xr.DataArray(
            values,
            coords,
            (SAMPLE, *coords),
            name=name,
            attrs={"units": units[name]} if name in units else {},
        )
        for name, values in numbers.items()
    }
    return ids, arrays, rows


def _numbers(column: pd.Series, source: str) -> np.ndarray | None:
    """None for a column of labels."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return None
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        if pd.to_numeric(column.drop_duplicates().astype(str), errors="coerce").isna().all():
            return None
        raise ValueError(
            f"{source} has results that are not numbers, in {column.name!r}: {error}."
        ) from error


def _labels(column: pd.Series) -> np.ndarray:
    """pandas' own arrays keep their time zones and periods."""
    is_special = isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype)
    return column.array if is_special else column.to_numpy()


def _is_long(frame: pd.DataFrame, id_column: str, labels: Sequence[str]) -> bool:
    """Whether every run has the same several labels. A run that was repeated has not."""
    distinct = frame[[id_column, *labels]].drop_duplicates()
    return bool(len(distinct) >= 1.5 * distinct[id_column].nunique() > 0)


def _refuse_long_table(ids: np.ndarray, numbers: dict[str, np.ndarray], source: str) -> None:
    """A few ids that repeat are runs that were made twice, which the study deals with."""
    if 2 * len(pd.unique(ids)) > len(ids) or len(numbers) < 2:
        return
    for name, values in numbers.items():
        distinct = len(pd.unique(values))
        if 1 < distinct == len(ids) / len(pd.unique(ids)) and not first_repeat(
            {"": ids, name: values}
        ):
            raise ValueError(
                f"{source} has several rows for each run. Name the columns that tell them apart "
                f"with {setting('index')}, such as {name!r}."
            )


def _grid_of_runs(
    ids: np.ndarray, dims: dict[str, np.ndarray], numbers: dict[str, np.ndarray], source: str
) -> Grid:
    try:
        grid = Grid.of({SAMPLE: ids, **dims})
    except TypeError as error:
        raise ValueError(f"{source} has labels of mixed types in {listing(dims)}.") from error
    if grid is None:
        raise ValueError(
            f"The runs in {source} share few of their labels in {listing(dims)}. Give all runs the "
            f"same rows, and name with {setting('index')} only the columns that tell a run's rows "
            "apart."
        )
    filled = grid.filled()
    if filled.sum() < len(ids):
        for values in numbers.values():
            kept = grid.spread(values).ravel()[grid.places]
            if (differs := (kept != values) & ~(np.isnan(kept) & np.isnan(values))).any():
                row = differs.argmax()
                place = " and ".join(f"{name} = {labels[row]}" for name, labels in dims.items())
                raise ValueError(
                    f"{source} has two results for the run id {ids[row]} at {place}. Remove one, "
                    f"or add to {setting('index')} a column that tells them apart."
                )
    # A run that is still being written would be stored as done, and could never be completed.
    is_short = (filled != filled.any(axis=0)).any(axis=tuple(range(1, filled.ndim)))
    if is_short.any():
        short = grid.coords[SAMPLE][is_short]
        raise ValueError(
            f"In {source}, the run ids {listing(short)} lack rows that other runs have. Remove the "
            "runs that are not finished, or give their missing rows the value NaN."
        )
    return grid
