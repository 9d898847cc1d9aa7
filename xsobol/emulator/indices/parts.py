"""What a decomposition says of a fit: the whole first, and then the part behind each index."""

from itertools import combinations
from typing import Literal, NamedTuple, Protocol

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.cell_fits import Fit

Index = Literal["first_order", "total_order", "second_order", "pair_total_order", "shapley"]


class Parts(NamedTuple):
    """For the part g_u of a fit, and the residuals r."""

    variances: Array
    """V(g_u), as (part, cell)."""
    with_residuals: Array
    """g_u r at the members, each left out of the fit, summed in batches: (part, batch, cell)."""
    share_of_misfit: Array
    """The share of the misfit that the kernel expects in this part: (part, cell or 1)."""
    error: Array
    """The standard error of anything that was approximated: (part, cell or 1)."""
    mean: Array
    """The mean of the fit: (cell,)."""


class Decomposition(Protocol):
    """Splits fits into their parts."""

    @property
    def takes_float32(self) -> bool: ...

    def parts(self, fit: Fit) -> Parts: ...


def main_effects_in(index: Index, factors: int) -> Array:
    """As (value of the index, factor): 1 where the value includes that factor's main effect."""
    if index not in ("second_order", "pair_total_order"):
        return np.eye(factors)
    pairs = np.array(list(combinations(range(factors), 2)), int).reshape(-1, 2)
    return np.eye(factors)[pairs].sum(axis=1) * (index == "pair_total_order")
