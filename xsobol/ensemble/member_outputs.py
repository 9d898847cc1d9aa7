"""The outputs of an ensemble in whatever form they come, and the dim of their members."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.given_table import MEMBER
from xsobol.ensemble.member_inputs import Table
from xsobol.refusals import listing, setting

OneOutput: TypeAlias = xr.DataArray | pd.Series | np.ndarray | da.Array
SeveralOutputs: TypeAlias = xr.Dataset | pd.DataFrame
MemberOutputs: TypeAlias = OneOutput | SeveralOutputs


def has_labels(index: pd.Index) -> bool:
    """An unnamed index that counts from 0 is what pandas gives to rows without labels."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def as_labelled(outputs: Any, dim: Hashable | None) -> Any:
    """A DataArray or Dataset. In a Series, a DataFrame or an array, each row is a member."""
    if isinstance(outputs, xr.DataArray | xr.Dataset):
        return outputs
    if isinstance(outputs, pd.Series | pd.DataFrame):
        return _from_pandas(outputs, dim or outputs.index.name or MEMBER)
    values = np.asarray(outputs) if isinstance(outputs, list | tuple) else outputs
    if not isinstance(values, np.ndarray | da.Array) or not values.ndim:
        raise ValueError(
            "The outputs must be a DataArray, a Dataset, a Series, a DataFrame or an array with a "
            f"row for each member, not {type(outputs).__name__}. A store's are "
            "open_study(store).outputs."
        )
    return xr.DataArray(values, dims=[dim or MEMBER, *(f"dim_{i}" for i in range(1, values.ndim))])


def _from_pandas(outputs: pd.Series | pd.DataFrame, dim: Hashable) -> xr.DataArray | xr.Dataset:
    if isinstance(outputs.index, pd.MultiIndex):
        raise ValueError(
            "The outputs' index has several levels. Give each member one row, or convert them "
            "with to_xarray()."
        )

    def values(column: pd.Series) -> np.ndarray:
        is_nullable = column.dtype.kind in "biuf" and column.hasnans
        return column.to_numpy(float, na_value=np.nan) if is_nullable else column.to_numpy()

    labels = {dim: outputs.index.to_numpy()} if has_labels(outputs.index) else {}
    if isinstance(outputs, pd.Series):
        return xr.DataArray(values(outputs), labels, [dim], name=outputs.name)
    names = outputs.columns.map(str)
    if names.has_duplicates:
        raise ValueError(f"The outputs have {listing(names[names.duplicated()])} twice. Keep one.")
    columns = {str(name): (dim, values(column)) for name, column in outputs.items()}
    return xr.Dataset(columns, {} if dim in columns else labels)


def member_dim(
    outputs: xr.DataArray | xr.Dataset, dim: Hashable | None, table: Table | None = None
) -> Hashable:
    """The given dim, or else `member`, the one that the table names, or the outputs' only one."""
    if dim is not None:
        return dim
    named: list[Hashable] = [MEMBER]
    if isinstance(table, xr.Dataset):
        named += table.dims
    elif isinstance(table, pd.DataFrame):
        named += [table.index.name, *(k for k in table if k in outputs.dims and table[k].is_unique)]
    if len(outputs.dims) == 1:
        named += outputs.dims
    for name in named:
        if name in outputs.dims:
            return name
    raise ValueError(
        f"Name the dim along which the members lie, with {setting('dim')}. The outputs have "
        f"{listing(outputs.dims) or 'none'}."
    )
