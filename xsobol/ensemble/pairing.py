"""Pairs the rows of a table with the members of the outputs, by label where both have labels."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from xsobol.cautions import DataWarning, warn
from xsobol.ensemble.member_outputs import has_labels
from xsobol.refusals import listing

Positions = np.ndarray | slice


def pair_members(
    rows: pd.Index, members: pd.Index | None, size: int, dim: Hashable, *, renumbered: bool
) -> tuple[Positions, Positions]:
    """The positions of the shared members in the table and in the outputs, in the outputs' order.

    `rows` is the table's index, which is no label if it is unnamed and counts from 0. `members`
    holds the labels of the `size` outputs, if they have any. With `renumbered`, the row numbers
    that a filter left may be paired in order with outputs that count from 0, as version 0.1 did.
    """
    if members is None or not has_labels(rows):
        return _by_position(rows, members, size, dim)
    if rows.equals(members):
        return slice(None), slice(None)
    in_table, in_outputs = _comparable(rows, "table"), _comparable(members, "outputs")
    row_of_member = in_table.get_indexer(in_outputs)
    without_inputs, without_outputs = members[row_of_member < 0], rows[~in_table.isin(in_outputs)]

    if len(without_inputs) and len(without_outputs):
        mismatch = (
            f"The inputs and outputs have different members along {dim!r}: only the table has "
            f"{listing(without_outputs, 3)}, and only the outputs have "
            f"{listing(without_inputs, 3)}."
        )
        if renumbered and _were_renumbered(rows, members):
            warn(f"{mismatch} They are paired in the order given.", DataWarning)
            return slice(None), slice(None)
        raise ValueError(
            f"{mismatch} Label both alike, or select the members that they share. To pair them in "
            "the order given, drop the labels of either."
        )
    for lonely, lack in ((without_inputs, "row in the table"), (without_outputs, "outputs")):
        if len(lonely):
            message = f"Members with no {lack} are left out: {listing(lonely)}."
            warn(message, DataWarning)
    shared = np.flatnonzero(row_of_member >= 0)
    return row_of_member[shared], shared if len(without_inputs) else slice(None)


def _were_renumbered(rows: pd.Index, members: pd.Index) -> bool:
    """Whether the rows keep the numbers that a filter left, and the outputs merely count them."""
    are_row_numbers = rows.name is None and rows.dtype.kind in "iu" and rows.is_monotonic_increasing
    return are_row_numbers and members.equals(pd.RangeIndex(len(rows)))


def _by_position(
    rows: pd.Index, members: pd.Index | None, size: int, dim: Hashable
) -> tuple[slice, slice]:
    name_the_rows = f"table.set_index(column), or table.rename_axis({dim!r}) for its row numbers"
    if len(rows) != size:
        remedy = (
            f"Label the outputs with assign_coords({dim}=...)"
            if members is None
            else f"Label the table with {name_the_rows}"
        )
        raise ValueError(
            f"The inputs and outputs have different members along {dim!r}: the table has "
            f"{len(rows)} and the outputs have {size}. {remedy}, or select the same members."
        )
    if members is not None and members.dtype.kind in "iu" and not members.is_monotonic_increasing:
        warn(
            f"The outputs are not in the order of their labels along {dim!r}, and the table has no "
            f"labels, so they are paired in the order given. For labels, use {name_the_rows}.",
            DataWarning,
        )
    return slice(None), slice(None)


def _comparable(labels: pd.Index, side: str) -> pd.Index:
    """The labels as text, in which 7, 7.0, "7" and "007" are the same member."""

    def text(label: object) -> str:
        if isinstance(label, Real) and float(label).is_integer():
            return str(int(label))  # type: ignore[call-overload]
        word = (label.decode() if isinstance(label, bytes) else str(label)).strip()
        return str(int(word)) if word.isdecimal() else word

    comparable = pd.Index([text(label) for label in labels])
    if comparable.has_duplicates:
        doubled = dict.fromkeys(labels[comparable.duplicated()])
        raise ValueError(
            f"The labels {listing(doubled)} stand more than once in the {side}. Give each member "
            "a label of its own."
        )
    return comparable
