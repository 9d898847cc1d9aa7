"""Puts every cell on one scale, so that cells can share a kernel."""

from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array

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

    def fittable(self, centres: int) -> Array:
        """The cells that vary, and that have enough of the first `centres` members."""
        enough = np.isfinite(self.values[:, :centres]).sum(axis=1) >= FEWEST_MEMBERS
        return np.flatnonzero(enough & (self.scale > 0))
