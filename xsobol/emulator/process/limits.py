"""Finds the limits at which members pile up, such as no snow or a closed canopy.

A smooth fit overshoots such a limit. Members lie so densely there that a new one could hardly pass
the outermost, so predictions are kept within it.
"""

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.cell_sample import CellSample

_NEAR = 0.03
"""Of the members' range."""
_LEAST_SHARE, _FEWEST = 0.1, 5


@np.errstate(all="ignore")
def _piled_ends(values: Array) -> Array:
    """For (member, cell), the least and greatest value as (end, cell), if many lie near it."""
    values = np.where(np.isfinite(values), values, np.nan)
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)], float)
    enough = np.maximum(_LEAST_SHARE * np.isfinite(values).sum(axis=0), _FEWEST)
    near = [(abs(values - end) <= _NEAR * (ends[1] - ends[0])).sum(axis=0) for end in ends]
    # Members that equal the end exactly show a limit too, however few the others near it.
    equal = [(values == end).sum(axis=0) for end in ends]
    return np.where(
        (near >= enough) | (np.array(equal) >= np.maximum(enough / 2, _FEWEST)), ends, np.nan
    )


def limits_of_output(sample: CellSample) -> tuple[float, float]:
    """The ends of the whole output's range, where some cell piles up there."""
    ends = _piled_ends(sample.values.T)
    is_limit = (abs(ends - sample.extremes[:, None]) <= _NEAR * np.ptp(sample.extremes)).any(axis=1)
    low, high = np.where(is_limit, sample.extremes, [-np.inf, np.inf])
    return float(low), float(high)


def limits_of(values: Array, of_output: tuple[float, float]) -> Array:
    """For (member, cell), each cell's own limits or else the output's, as (end, cell)."""
    ends = _piled_ends(values)
    return np.where(np.isnan(ends), np.array(of_output)[:, None], ends)
