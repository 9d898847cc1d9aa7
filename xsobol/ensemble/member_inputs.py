"""The inputs of a plain table, as checked columns."""

import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.design.labels import ITERATION, RUN, element_name
from xsobol.refusals import listing, on_command_line, setting

Table: TypeAlias = pd.DataFrame | xr.Dataset

_Small = TypeVar("_Small", xr.Dataset, xr.Variable)
_STATUSES = ("pending", "done", "failed", "skipped")


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """One number or category for each member."""

    name: str
    factor: str
    """Its own name, unless a design has put it in a group."""
    values: np.ndarray
    """Finite float64 numbers, or the text of categories."""
    quantiles: np.ndarray | None = None
    """Where each value lies in its distribution, if a design has recorded that."""
    units: str | None = None
    long_name: str | None = None

    @property
    def is_category(self) -> bool:
        return self.values.dtype.kind != "f"


def as_frame(table: Table, dim: Hashable) -> pd.DataFrame:
    """The table with a column for each input, and any labels of its members as the index."""
    frame = whole_frame(table, dim)
    frame = frame.drop(columns=[name for name in describing_runs(frame) if name != dim])
    return frame.set_index(dim) if dim in frame.columns else frame


def whole_frame(table: Table, dim: Hashable) -> pd.DataFrame:
    """All columns of the table. Its attributes `units` and `long_name` describe them by name."""
    if isinstance(table, xr.Dataset) and table.data_vars:
        table = _dataset_as_frame(table, dim)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise ValueError(
            "The inputs must be a Dataset or DataFrame with a variable for each input, and a "
            "value for each member."
        )
    names = table.columns.map(str)
    if names.has_duplicates:
        doubled = dict.fromkeys(names[names.duplicated()])
        raise ValueError(f"The table has the inputs {listing(doubled)} twice. Keep one of each.")
    if describing_runs(table):
        return table.rename(columns=_as_in_results)
    return table


def _as_in_results(column: Hashable) -> Hashable:
    """`run_table` writes an element's place without spaces, as in `k[0,1]`."""
    if match := re.fullmatch(r"(.+)\[([0-9]+(?:,[0-9]+)+)\]", str(column)):
        return element_name(match[1], list(map(int, match[2].split(","))))
    return column


def describing_runs(table: pd.DataFrame) -> list[Hashable]:
    """The columns that `run_table` adds to the inputs, if this is such a table."""
    if not {ITERATION, RUN} <= set(table.columns):
        return []
    has_status = table.iloc[:, -1].isin(_STATUSES).all()
    return [ITERATION, RUN, table.columns[-1]] if has_status else [ITERATION, RUN]


def _dataset_as_frame(table: xr.Dataset, dim: Hashable) -> pd.DataFrame:
    dims = list(dict.fromkeys(d for values in table.data_vars.values() for d in values.dims))
    own_dim = dims[0] if len(dims) == 1 else dim
    for name, values in table.data_vars.items():
        if values.dims != (own_dim,):
            raise ValueError(f"Input {name!r} must have the one dim {dim!r}, not {values.dims}.")
    loaded = read_now(table.reset_coords(drop=True))
    columns = {name: values.values for name, values in loaded.data_vars.items()}
    frame = pd.DataFrame(columns, index=table.indexes.get(own_dim))
    for key in ("units", "long_name"):
        frame.attrs[key] = {k: str(v.attrs[key]) for k, v in table.items() if key in v.attrs}
    return frame


def read_now(small: _Small) -> _Small:
    """Inputs and labels are read here and now, unless a cluster may be holding them."""
    on_cluster = dask.config.get("scheduler", None) == "dask.distributed"
    return small.compute(scheduler=None if on_cluster else dask.get)


def columns_of(frame: pd.DataFrame) -> tuple[Column, ...]:
    """The checked inputs of a table that `as_frame` gave."""

    def stated(key: str, name: Hashable) -> str | None:
        by_name = frame.attrs.get(key)
        return by_name.get(name) if isinstance(by_name, dict) else None

    return tuple(
        Column(
            name=str(name),
            factor=str(name),
            values=checked_values(str(name), values),
            units=stated("units", name),
            long_name=stated("long_name", name),
        )
        for name, values in frame.items()
    )


def checked_values(name: str, values: pd.Series) -> np.ndarray:
    values = values.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
        values = values.astype(np.float64)
    is_number = values.dtype.kind in "biuf"
    lacking = values.isna() | (is_number and values.isin([np.inf, -np.inf]))
    if lacking.any():
        raise ValueError(
            f"Input {name!r} has missing or infinite values, in the members "
            f"{listing(values.index[lacking], 3)}. Drop those members{_or_ignore(name)}."
        )
    if is_number:
        return values.to_numpy(np.float64)
    if values.dtype.kind == "c":
        raise ValueError(f"Input {name!r} is complex. Give its two parts as two inputs.")
    text = np.array([v.decode() if isinstance(v, bytes) else str(v) for v in values])
    if len(text) > 2 and len(np.unique(text)) == len(text):
        as_labels = setting("id", name) if on_command_line.get() else f"table.set_index({name!r})"
        raise ValueError(
            f"Input {name!r} is no number, and has another value in each member, such as "
            f"{listing(text[:2])}. If it labels the members, use {as_labels}. Otherwise convert "
            f"it to numbers{_or_ignore(name) or ', or drop it'}."
        )
    return _spelt_alike(name, text)


def _spelt_alike(name: str, text: np.ndarray) -> np.ndarray:
    """Spellings that look the same are one category. Case or a full stop may be meant."""
    commonest: dict[str, str] = {}
    merged = {}
    for spelling in pd.Series(text).value_counts().index:
        look = " ".join(unicodedata.normalize("NFKC", spelling).split())
        merged[spelling] = commonest.setdefault(look, spelling)
    loosely = pd.Index(commonest).str.casefold().str.rstrip(".")
    if loosely.has_duplicates:
        alike = sorted(pd.Index(commonest)[loosely.duplicated(keep=False)], key=str.casefold)
        warn(
            f"Input {name!r} has {listing(alike)} as separate categories. If some mean the same, "
            "spell them alike.",
            DataWarning,
        )
    return np.array([merged[spelling] for spelling in text])


def _or_ignore(name: str) -> str:
    return f", or leave it out with {setting('ignore', name)}" if on_command_line.get() else ""
