"""The rank transformation of Homma and Saltelli (1996), section 2.6."""

import numpy as np
from scipy import stats

from xsobol.numerics.moments import resolution_of
from xsobol.numerics.sums import Array


@np.errstate(all="ignore")
def ranks(block: Array) -> Array:
    """Rank along the first axis. Ties share their mean rank, and missing values stay NaN.

    Where values are missing the ranks are stretched, so that all runs keep the same range.
    """
    values = np.moveaxis(block, 0, -1).astype(np.float64, order="C")
    finite = np.isfinite(values)
    values[~finite] = np.nan
    low, high = (f.reduce(values, axis=-1, keepdims=True) for f in (np.fmin, np.fmax))
    # Ranking would turn differences in the last bit into a full spread.
    constant = high - low <= resolution_of(block.dtype) * np.abs(high)
    ranked = stats.rankdata(np.where(finite, np.where(constant, 0, values), np.inf), axis=-1)
    ranked = ranked * ((len(block) + 1) / (finite.sum(axis=-1, keepdims=True) + 1))
    return np.ascontiguousarray(np.moveaxis(np.where(finite, ranked, np.nan), -1, 0))
