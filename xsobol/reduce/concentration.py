"""How many of the pooled cells really count, from sums that merge across tiles.

If the cells have the shares p of the pooled variance, they count for exp(-sum(p log p)) equal ones.
That is their number if they are alike, and 1 if one holds all. Unlike 1 / sum(p p), it stays large
where one cell of many holds a twentieth.
"""

import numpy as np
import xarray as xr
from scipy import special

from xsobol.array_types import Array, NamedArrays

POOLED, EFFECTIVE = "cells_pooled", "cells_effective"
_FEW = 0.1


def terms(weights: Array) -> Array:
    """What to add over the cells, along a new first axis. `weights` include their variances."""
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0)
    return np.stack([weights > 0, weights, special.entr(weights)])


@np.errstate(all="ignore")
def counts(sums: Array) -> NamedArrays:
    cells, total, entropy = sums
    effective = np.exp(entropy / total + np.log(total))
    return {POOLED: cells.astype(np.int64), EFFECTIVE: effective}


def rests_on_few_cells(result: xr.Dataset) -> xr.DataArray:
    """Where the pooled cells count for under a tenth of their number, so that a few decide."""
    if EFFECTIVE not in result or POOLED not in result:
        return xr.DataArray(False)
    return result[EFFECTIVE] < _FEW * result[POOLED]
