"""Puts every cell on one scale, so that cells can share a kernel."""

from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.member_order import MemberOrder

FEWEST_MEMBERS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardised:
    """Cells with mean 0 and variance 1, as (cell, member), and NaN for what is not finite."""

    values: Array
    mean: Array
    scale: Array
    """The standard deviation: 0 in a constant cell, and NaN in an empty one."""
    count: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, values: Array, resolution: float) -> "Standardised":
        """`resolution` is the relative spread below which a cell counts as constant."""
        values = np.array(values, np.float64, order="C")
        missing = ~np.isfinite(values)
        count = values.shape[1] - missing.sum(axis=1)
        values[missing] = 0
        # Dividing by the largest first keeps the squares from overflowing or vanishing.
        largest = np.maximum(abs(values).max(axis=1), np.finfo(float).tiny)
        values /= largest[:, None]
        mean = values.sum(axis=1) / count
        values -= mean[:, None]
        values[missing] = 0
        spread = np.sqrt(np.einsum("cm,cm->c", values, values) / count)
        spread[spread <= resolution] = 0
        values /= spread[:, None]
        values[missing] = np.nan
        return cls(values=values, mean=mean * largest, scale=spread * largest, count=count)

    def fittable(self, members: MemberOrder) -> Array:
        """The cells that vary, and that have enough members both to fit and to test the fit."""
        present = np.isfinite(self.values)
        to_fit = present[:, : members.centres].sum(axis=1) >= FEWEST_MEMBERS
        to_test = present @ members.weights >= FEWEST_MEMBERS / 2
        return np.flatnonzero(to_fit & to_test & (self.scale > 0))
