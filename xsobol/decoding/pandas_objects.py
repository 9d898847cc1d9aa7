"""pandas' objects as labelled arrays."""

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.errors import OutputError
from xsobol.decoding.values import float_type, is_numeric, numbers_of


def labelled(table: pd.Series | pd.DataFrame, dims: tuple[str, str]) -> xr.DataArray:
    """One array, whose axes take these dims if they have no names of their own."""
    if isinstance(table, pd.Series):
        return _array(numbers_of(table), [table.index], dims, table)
    numeric = np.array([is_numeric(column) for _, column in table.items()], bool)
    if not numeric.any():
        raise OutputError("its table has no column of numbers")
    labels, numbers = table.loc[:, ~numeric], table.loc[:, numeric]
    rows = table.index
    has_own_labels = rows.name is not None or not rows.equals(pd.RangeIndex(len(rows)))
    if labels.shape[1] == 1 and not has_own_labels:
        rows, labels = pd.Index(labels.iloc[:, 0]), labels.iloc[:, :0]
    array = _array(_matrix(numbers), [rows, numbers.columns], dims, table)
    return array.assign_coords(
        {name: (array.dims[0], pd.Index(column)) for name, column in labels.items()}
    )


def _matrix(numbers: pd.DataFrame) -> np.ndarray:
    dtypes = set(numbers.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        return numbers.to_numpy()
    columns = [numbers_of(column) for _, column in numbers.items()]
    dtype = np.result_type(*{float_type(column.dtype) for column in columns})
    return np.stack(columns, axis=1, dtype=dtype)


def _array(
    values: np.ndarray, axes: list[pd.Index], dims: tuple[str, str], table: pd.Series | pd.DataFrame
) -> xr.DataArray:
    names = [dim if axis.name is None else axis.name for axis, dim in zip(axes, dims)]
    if len(set(names)) < len(names):
        raise OutputError(f"its rows and its columns are both named {names[0]!r}. Rename one")
    array = xr.DataArray(values, dims=names, attrs=table.attrs)
    for dim, axis in zip(names, axes):
        is_stacked = isinstance(axis, pd.MultiIndex)
        array = array.assign_coords(
            xr.Coordinates.from_pandas_multiindex(axis, dim) if is_stacked else {dim: axis}
        )
    return array
