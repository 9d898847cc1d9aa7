"""The rank transformation, after Homma and Saltelli (1996), section 2.6."""

import numpy as np
from scipy import stats

from xsobol.array_types import Array
from xsobol.reduce.cells import is_constant


@np.errstate(all="ignore")
def common_ranks(block: Array) -> Array:
    """Rank (iteration, run, cell) among all the runs of each cell, on a scale of 0 to n + 1.

    Ties share their mean rank, so a factor that changes nothing still changes nothing. Ranking
    each run by itself, as the paper does, adds changes of its own, which swamp a small total.
    Missing values stay NaN.
    """
    values = block.reshape(-1, block.shape[-1]).T.astype(np.float64, order="C")
    finite = np.isfinite(values)
    values[~finite] = np.nan
    # Ranking would turn differences in the last bit into a full spread.
    constant = is_constant(values, block.dtype, axis=1)[:, None]
    ranked = stats.rankdata(np.where(finite, np.where(constant, 0, values), np.inf), axis=-1)
    ranked = ranked * ((len(block) + 1) / (finite.sum(axis=-1, keepdims=True) + 1))
    return np.ascontiguousarray(np.where(finite, ranked, np.nan).T).reshape(block.shape)
