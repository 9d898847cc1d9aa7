"""Pairs the rows of a table with the members of the outputs, by label where both have labels."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.ensemble.member_inputs import read_now
from xsobol.ensemble.member_labels import alike, as_written
from xsobol.ensemble.member_outputs import has_labels
from xsobol.refusals import listing, on_command_line

_ROUNDING = 1e-3
"""Of an input's range. Files keep a copy of it in single precision, or to a few digits."""


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """The positions of the shared members on each side, in the outputs' order."""

    rows: np.ndarray
    members: np.ndarray
    words: str
    """How they were paired, to follow the word "paired"."""

    @classmethod
    def in_order(cls, size: int) -> "Pairs":
        return cls(rows=np.arange(size), members=np.arange(size), words="in the order given")


def pair_members(
    rows: pd.Index, members: pd.Index | None, size: int, dim: Hashable, *, renumbered: bool
) -> Pairs:
    """`rows` is the table's labels, and `members` those of the `size` outputs, if they have any.

    With `renumbered`, the row numbers that a filter left may be paired in order with outputs that
    count from 0, as version 0.1 did.
    """
    if members is None or not has_labels(rows):
        return _by_position(rows, members, size, dim)
    words = f"by the table's {_name(rows)} and the outputs' {_name(members)}"
    if rows.equals(members):
        return Pairs(rows=np.arange(size), members=np.arange(size), words=words)
    in_table, in_outputs = alike(rows, members)
    _require_distinct(rows, in_table, "table")
    _require_distinct(members, in_outputs, "outputs")
    row_of_member = in_table.get_indexer(in_outputs)
    without_inputs, without_outputs = members[row_of_member < 0], rows[~in_table.isin(in_outputs)]

    if len(without_inputs) and len(without_outputs):
        mismatch = (
            f"The inputs and outputs have different members along {dim!r}: only the table has "
            f"{_listed(without_outputs, 3)}, and only the outputs have "
            f"{_listed(without_inputs, 3)}."
        )
        if renumbered and _were_renumbered(rows, members):
            warn(f"{mismatch} They are paired in the order given.", DataWarning)
            return Pairs.in_order(size)
        raise ValueError(f"{mismatch} {_mismatch_remedy(rows)}")
    for lonely, lack in ((without_inputs, "row in the table"), (without_outputs, "outputs")):
        if len(lonely):
            warn(f"Members with no {lack} are left out: {_listed(lonely)}.", DataWarning)
    shared = np.flatnonzero(row_of_member >= 0)
    return Pairs(rows=row_of_member[shared], members=shared, words=words)


def _name(labels: pd.Index) -> str:
    return "labels" if labels.name is None else listing([labels.name])


def _listed(labels: pd.Index, limit: int = 8) -> str:
    return listing(map(as_written, labels), limit)


def _mismatch_remedy(rows: pd.Index) -> str:
    if on_command_line.get():
        return (
            f"The table's labels are its {_name(rows)}. Name another column with --id, number the "
            "results anew with --first-id, or pair the two sides as they stand with --in-order."
        )
    return (
        "Label both alike, or select the members that they share. To pair them in the order "
        "given, drop the labels of either."
    )


def _require_distinct(labels: pd.Index, as_text: pd.Index, side: str) -> None:
    if as_text.has_duplicates:
        raise ValueError(
            f"The labels {_listed(labels[as_text.duplicated()].unique())} stand more than once in "
            f"the {side}. Give each member a label of its own."
        )


def _were_renumbered(rows: pd.Index, members: pd.Index) -> bool:
    """Whether the rows keep the numbers that a filter left, and the outputs merely count them."""
    are_row_numbers = rows.name is None and rows.dtype.kind in "iu" and rows.is_monotonic_increasing
    return are_row_numbers and members.equals(pd.RangeIndex(len(rows)))


def _by_position(rows: pd.Index, members: pd.Index | None, size: int, dim: Hashable) -> Pairs:
    if members is None:
        remedy = f"Label the outputs with assign_coords({dim}=...)"
        in_shell = "If the results are numbered in order, give the first one's id with --first-id"
    else:
        remedy = (
            f"Label the table with table.set_index(column), or table.rename_axis({dim!r}) for its "
            "row numbers"
        )
        in_shell = "Name the table's column of labels with --id"
    remedy = in_shell if on_command_line.get() else remedy
    if len(rows) != size:
        raise ValueError(
            f"The inputs and outputs have different members along {dim!r}: the table has "
            f"{len(rows)} and the outputs have {size}. {remedy}, or select the same members."
        )
    if members is not None and members.dtype.kind in "iu" and not members.is_monotonic_increasing:
        warn(
            f"The outputs are not in the order of their labels along {dim!r}, and the table has no "
            f"labels, so they are paired in the order given. {remedy}.",
            DataWarning,
        )
    if rows.name is not None and rows.dtype.kind in "iu" and not rows.is_monotonic_increasing:
        warn(
            f"The table is not in the order of its {_name(rows)}, and the outputs have no labels, "
            f"so they are paired in the order given. {remedy}.",
            DataWarning,
        )
    return Pairs.in_order(size)


def outputs_among(
    inputs: pd.DataFrame, outputs: xr.DataArray | xr.Dataset, dim: Hashable
) -> list[Hashable]:
    """The paired table's columns that are outputs. A copy of an input must agree with it."""
    variables = (
        dict(outputs.items()) if isinstance(outputs, xr.Dataset) else {outputs.name: outputs}
    )
    shared = [
        name
        for name, values in {**outputs.coords, **variables}.items()
        if name in inputs and values.dims == (dim,) and _is_copy(inputs[name], values)
    ]
    among = [name for name in shared if name in variables]
    if len(among) == inputs.shape[1]:
        return []  # The outputs' file holds the inputs too.
    if among and len(among) < sum(dim in each.dims for each in variables.values()):
        remedy = "Drop them from the side to which they do not belong"
        if on_command_line.get():
            remedy = "Choose the outputs with --variable, and the inputs with --ignore or --factor"
        raise ValueError(f"{listing(among)} stand among the inputs and the outputs. {remedy}.")
    return among


def _is_copy(column: pd.Series, values: xr.DataArray) -> bool:
    if column.dtype.kind not in "iuf" or values.dtype.kind not in "iuf":
        return False
    ours = column.to_numpy(float, na_value=np.nan)
    theirs = read_now(values.variable).values.astype(float)
    tolerance = _ROUNDING * np.nan_to_num(np.fmax.reduce(ours) - np.fmin.reduce(ours))
    if not (abs(ours - theirs) > tolerance).any():
        return bool(np.isfinite(theirs).any())
    if np.allclose(np.sort(ours), np.sort(theirs), rtol=0, atol=tolerance):
        raise ValueError(
            f"The table and the outputs both have {column.name!r}, but list its values in another "
            "order, so their members are out of step. Give both sides the members' labels."
        )
    return False
