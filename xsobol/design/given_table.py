"""A table of the user's own input sets, as the design of an ensemble with a member for each row."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint, Origin, Variable
from xsobol.design.extraction import blueprint_of
from xsobol.design.labels import ITERATION, RESERVED, RunLabel
from xsobol.refusals import listing

AS_GIVEN = "as given in a table"
"""Such an input's distribution, in words."""
MEMBER = "member"
_BASES = 2


def blueprint_to_run(design: xr.Dataset | pd.DataFrame) -> Blueprint:
    """That of a design, or of a table."""
    if not isinstance(design, pd.DataFrame):
        return blueprint_of(design)
    _check_labels(design)
    variables, matrices = {}, {}
    for name, column in design.items():
        values, options = _encoded(column)
        variables[name] = Variable(xr.DataArray(0.0), values.dtype, options, name, AS_GIVEN)
        matrices[name] = np.repeat(values[:, None], _BASES, axis=1)
    return Blueprint(
        variables=variables,
        factors=tuple(variables),
        runs=(RunLabel("A"),),
        iterations=np.array(design.index if _is_numbered(design) else range(len(design)), np.int64),
        bases=_BASES,
        scalars=(),
        signed=(),
        origin=Origin(),
        draw=partial(_rows_of, matrices),
        incomplete=True,  # B only repeats A.
    )


def with_row_labels(
    outputs: xr.DataArray | xr.Dataset, design: xr.Dataset | pd.DataFrame
) -> xr.DataArray | xr.Dataset:
    """Iterations are whole numbers, so any other labels of a table's rows go beside them."""
    if not isinstance(design, pd.DataFrame) or _is_numbered(design):
        return outputs
    return outputs.assign_coords({MEMBER: (ITERATION, design.index.to_numpy())})


def _is_numbered(table: pd.DataFrame) -> bool:
    return table.index.dtype.kind in "iu"


def _rows_of(matrices: dict[str, np.ndarray], name: str, start: int, stop: int) -> np.ndarray:
    return matrices[name][start:stop]


def _check_labels(table: pd.DataFrame) -> None:
    if table.empty:
        raise ValueError(
            "The table is empty. It needs a column for each input, and a row for each run."
        )
    names = table.columns
    if unfit := [name for name in names if not isinstance(name, str) or name in RESERVED]:
        raise ValueError(
            f"The table's columns {listing(unfit)} cannot name inputs. Rename or drop them."
        )
    if names.has_duplicates:
        doubled = listing(names[names.duplicated()].unique())
        raise ValueError(f"The table has the inputs {doubled} twice. Keep one of each.")
    if table.index.has_duplicates:
        doubled = listing(table.index[table.index.duplicated()].unique(), 3)
        raise ValueError(
            f"The labels {doubled} stand on several rows of the table. Give each row a label of "
            "its own, as reset_index(drop=True) does."
        )


def _encoded(column: pd.Series) -> tuple[np.ndarray, np.ndarray | None]:
    """Numbers as they are, or else positions in the options that come with them."""
    column = column.infer_objects()
    if (lacking := column.isna() | column.isin([np.inf, -np.inf])).any():
        raise ValueError(
            f"Input {column.name!r} has missing or infinite values, in the rows "
            f"{listing(column.index[lacking], 3)}. Drop those rows."
        )
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64 if column.dtype.kind == "f" else np.int64, True), None
    if column.dtype.kind == "b":
        return column.to_numpy(np.int64), np.array([False, True])
    choices = pd.Categorical(column)
    if choices.categories.dtype.kind in "biuf":
        return _encoded(column.astype(choices.categories.dtype))
    if not all(isinstance(option, str) for option in choices.categories):
        raise ValueError(
            f"Input {column.name!r} must be all numbers or all text. For other objects, give their "
            "names, and look them up in the model."
        )
    return choices.codes.astype(np.int64), choices.categories.to_numpy(object)
