"""What every measure asks of a cell's values: whether they vary, and which are missing."""

import numpy as np
from numpy.typing import ArrayLike

from xsobol.array_types import Array


def resolution_of(dtype: np.dtype) -> float:
    """The relative spread below which a cell of this type counts as constant."""
    return 2 * float(np.finfo(dtype if dtype.kind == "f" else np.float64).eps)


def is_constant(values: Array, dtype: np.dtype, axis: int) -> Array:
    """Whether values that were stored as `dtype` differ only by rounding. NaN is left out."""
    low, high = np.fmin.reduce(values, axis=axis), np.fmax.reduce(values, axis=axis)
    return high - low <= resolution_of(dtype) * np.abs(high)


def cells_with_same_gaps(mask: Array, among: ArrayLike | None = None) -> list[Array]:
    """Sets of cells whose rows of a (cell, ...) mask are equal, in the order of their first cells.

    Work that depends only on which members are missing is then done once for each set. `among`
    marks the cells to look at; by default all.
    """
    cells = np.arange(len(mask)) if among is None else np.flatnonzero(among)
    if not len(cells):
        return []
    patterns = np.packbits(mask[cells].reshape(len(cells), -1), axis=1)
    by_pattern: dict[bytes, list[int]] = {}
    for cell, pattern in zip(cells.tolist(), patterns):
        by_pattern.setdefault(pattern.tobytes(), []).append(cell)
    return [np.array(alike) for alike in by_pattern.values()]
