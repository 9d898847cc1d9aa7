"""The mean, standard deviation and quantiles of each cell's members."""

from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.ensemble.replicates import WholeCells, deviations, finite_values
from xsobol.ensemble.wild_members import WildAlarm


@dataclass(frozen=True)
class Spread(WholeCells):
    """A reduction over the finite members. Quantiles interpolate as NumPy's do."""

    quantiles: tuple[float, ...]
    alarm: WildAlarm

    @property
    def state_bytes_per_cell(self) -> int:
        return 8 * (3 + len(self.quantiles))

    def blank(self) -> Array:
        return np.full((1, 1, 1), np.nan)

    @np.errstate(all="ignore")
    def finish(self, state: Array) -> NamedArrays:
        values = finite_values(state)
        self.alarm.check(values)
        count = (~np.isnan(values)).sum(axis=0)
        squares = (deviations(values)[1] ** 2).sum(axis=0)
        return {
            "output_mean": np.nansum(values, axis=0) / count,
            "output_sd": np.where(count > 1, np.sqrt(squares / (count - 1)), np.nan),
            "output_quantiles": self._quantiles(values, count),
            "n_valid": count,
        }

    def _quantiles(self, values: Array, count: Array) -> Array:
        """One sort for all cells, since np.nanquantile goes through them one by one."""
        ordered = np.sort(values, axis=0)
        place = np.outer(self.quantiles, np.maximum(count - 1, 0))
        below, above = (
            np.take_along_axis(ordered, nearest(place).astype(int), axis=0)
            for nearest in (np.floor, np.ceil)
        )
        return below + (above - below) * (place % 1)
