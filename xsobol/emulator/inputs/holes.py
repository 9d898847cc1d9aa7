"""Finds the cells that lack the members of one part of the input space, as dry cells may.

The checks of the members hold for the whole output. A cell with such a hole gets a fit that is
good where it has members, and indices that rest on a guess where it has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from xsobol.array_types import Array
from xsobol.emulator.inputs.kernel_inputs import Inputs
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.ensemble.members import Column

_BINS = 8
_FALSE_ALARMS = 1e-7
"""For each input and cell, where values are missing at random."""
_LEAST_MISSING = 0.03
"""A smaller share of the members is within what the intervals allow for."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Holes:
    """A chi-squared test of whether a cell's gaps depend on the bins of any one input."""

    leaders: Array
    """One member of each family, by its place in the working order."""
    bins: Sequence[Array]
    """For each input, which bin each leader is in, as (leader, bin)."""

    @classmethod
    def of(cls, inputs: Inputs, members: MemberOrder) -> "Holes":
        leaders = np.unique(members.families, return_index=True)[1]
        columns = [column for each in inputs.seen for column in each.columns]
        return cls(leaders=leaders, bins=[_bins(each, members.order[leaders]) for each in columns])

    def found_in(self, values: Array) -> Array:
        """For (cell, member) in the working order, whether each cell has a hole."""
        gaps = np.isnan(values)[:, self.leaders]
        share = gaps.mean(axis=1)
        tested = np.flatnonzero((share >= _LEAST_MISSING) & (share < 1))
        surplus = gaps[tested] - share[tested, None]
        found = np.zeros(len(values), bool)
        for bins in self.bins:
            between = (np.square(surplus @ bins) / bins.sum(axis=0)).sum(axis=1)
            by_chance = special.chdtri(max(bins.shape[1] - 1, 1), _FALSE_ALARMS)
            found[tested] |= between > by_chance * share[tested] * (1 - share[tested])
        return found


def _bins(column: Column, members: Array) -> Array:
    """Equal values share a bin, and each category has its own."""
    values = pd.Series(column.values[members])
    if not column.is_category:
        values = np.ceil(values.rank(pct=True) * _BINS)
    return pd.get_dummies(values).to_numpy(float)
