"""Results for each pair of factors."""

import numpy as np

from xsobol.array_types import Array


def pair_matrix(values: Array, factors: int, diagonal: float = np.nan) -> Array:
    """Spread (..., pair, cell) into the symmetric (..., factor, factor, cell)."""
    matrix = np.full((*values.shape[:-2], factors, factors, values.shape[-1]), diagonal, float)
    rows, columns = np.triu_indices(factors, 1)
    matrix[..., rows, columns, :] = matrix[..., columns, rows, :] = values
    return matrix
