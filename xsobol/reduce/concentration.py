"""How many of the pooled cells really count, from sums that merge across tiles.

If the cells have the shares p of the pooled variance, they count for exp(-sum(p log p)) equal ones.
That is their number if they are alike, and 1 if one holds all. Unlike 1 / sum(p p), it stays large
where one cell of many holds a twentieth.
"""

import numpy as np
from scipy import special

from xsobol.array_types import Array, NamedArrays

POOLED, EFFECTIVE = "cells_pooled", "cells_effective"


def terms(weights: Array) -> Array:
    """What to add over the cells, along a new first axis. `weights` include their variances."""
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0)
    return np.stack([weights > 0, weights, special.entr(weights)])


@np.errstate(all="ignore")
def counts(sums: Array) -> NamedArrays:
    cells, total, entropy = sums
    effective = np.exp(entropy / total + np.log(total))
    return {POOLED: cells.astype(np.int64), EFFECTIVE: effective}
