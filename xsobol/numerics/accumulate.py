"""From a block of outputs, as (iteration, run, cell), to its sums."""

from functools import reduce

import numpy as np

from xsobol.numerics.sums import (
    SHIFT,
    Array,
    Stencils,
    Sums,
    join_cells,
    merge,
    middle_value,
)

VALUES_PER_STEP = 2**19
"""NumPy works through a block in steps whose temporaries stay near the cache."""


def choose_shift(block: Array, stencils: Stencils) -> Array:
    """A typical value of each cell, as (stencil or 1, cell)."""
    anchors = stencils.runs[:1, 0] if stencils.shared else stencils.runs[:, 0]
    return np.stack([typical_value(block[:, run]) for run in anchors])


def typical_value(values: Array) -> Array:
    """One of the first finite values along the first axis, in float64; NaN if there are none."""
    head = values[:3].astype(np.float64)
    shift = middle_value(list(np.where(np.isfinite(head), head, np.nan)))
    if np.isnan(shift).any():
        # Masked cells are common, so rule them out without gathering their values.
        late = np.isnan(shift) & ~np.isnan(np.fmax.reduce(values, axis=0))
        rest = values[:, late]
        first = rest[np.isfinite(rest).argmax(axis=0), np.arange(rest.shape[1])]
        shift[late] = np.where(np.isfinite(first), first, np.nan)
    return shift


def accumulate(
    block: Array,
    stencils: Stencils,
    shift: Array,
    *,
    weights: Array | None = None,
    compiled: bool = False,
) -> Sums:
    """Sum every term over the block; with `weights` (replicate, iteration), once per replicate."""
    if compiled and weights is None and _suits_kernel(stencils):
        from xsobol.numerics.kernels import accumulate_compiled

        return accumulate_compiled(block, stencils, shift)

    iterations, _, cells = block.shape
    per_value = len(stencils.runs) * (1 if weights is not None else len(stencils.names))
    width = min(cells, max(16, VALUES_PER_STEP // (per_value * iterations)))
    length = max(16, VALUES_PER_STEP // (per_value * width))
    tiles = []
    for first in range(0, cells, width):
        tile = slice(first, first + width)
        steps = (
            _sum_step(
                block[start : start + length, :, tile],
                stencils,
                shift[:, tile],
                None if weights is None else weights[:, start : start + length],
            )
            for start in range(0, iterations, length)
        )
        tiles.append(reduce(lambda total, step: merge([total, step], stencils), steps))
    return join_cells(tiles)


def _suits_kernel(stencils: Stencils) -> bool:
    pick_freeze = stencils.parents in [(SHIFT, SHIFT, 0), (SHIFT, SHIFT, 0, 1)]
    return pick_freeze and stencils.shared == 2 and stencils.degree == 2


def _sum_step(block: Array, stencils: Stencils, shift: Array, weights: Array | None) -> Sums:
    variables = _variables(block, stencils, shift)
    split = stencils.shared_terms
    if weights is None and stencils.degree == 2 and len(variables) > 5:
        sums = _gram(variables)
        return Sums(shift, sums[:split], sums[split:])
    totals = [_sum_product([variables[i] for i in term], weights) for term in stencils.terms]
    return Sums(shift, np.stack(totals[:split]), np.stack(totals[split:]))


def _variables(block: Array, stencils: Stencils, shift: Array) -> list[Array]:
    """The constant and each variable, as (iteration, stencil or 1, cell), zero where left out."""
    runs = [
        block[:, positions[:1] if i < stencils.shared else positions].astype(np.float64, copy=False)
        for i, positions in enumerate(stencils.runs.T)
    ]
    variables = [
        run - (shift if parent == SHIFT else runs[parent])
        for run, parent in zip(runs, stencils.parents)
    ]
    valid = reduce(np.logical_and, map(np.isfinite, variables))
    if stencils.shared and (valid == valid[:, :1]).all():
        valid = valid[:, :1]
    if not valid.all():
        variables = [np.where(valid, variable, 0.0) for variable in variables]
    return [valid.astype(np.float64), *variables]


def _sum_product(factors: list[Array], weights: Array | None) -> Array:
    if weights is None:
        return np.einsum(",".join(["i..."] * len(factors)) + "->...", *factors)[None]
    return np.tensordot(weights, reduce(np.multiply, factors), axes=1)


def _gram(variables: list[Array]) -> Array:
    """All pairs of many variables, as one small matrix product per stencil and cell."""
    stacked = np.stack(np.broadcast_arrays(*variables))
    by_cell = np.ascontiguousarray(stacked.transpose(2, 3, 0, 1))
    rows, columns = np.tril_indices(len(variables))
    return np.moveaxis((by_cell @ by_cell.swapaxes(-1, -2))[..., rows, columns], -1, 0)[:, None]
