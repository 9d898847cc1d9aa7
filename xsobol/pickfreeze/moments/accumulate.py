"""From a block of outputs, as (iteration, run, cell), to its sums."""

from collections.abc import Collection
from functools import reduce
from itertools import pairwise

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.sums import (
    CELLS,
    COPIES,
    SHIFT,
    Stencils,
    Sums,
    join,
    merge,
    middle_value,
)
from xsobol.tiles import even_slices

_VALUES_PER_STEP = 2**20
"""NumPy works through a block in steps whose temporaries stay near the cache."""
_FEWEST_CELLS = 16
"""With fewer, a loop along cells leaves the vector registers idle."""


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


def accumulate(block: Array, stencils: Stencils, edges: Array, *, compiled: bool = False) -> Sums:
    """Sum every term between each two edges."""
    shift = _choose_shift(block, stencils)
    if compiled and _is_pick_freeze(stencils):
        from xsobol.pickfreeze.compiled.stencil_kernels import accumulate_compiled

        return accumulate_compiled(block, stencils, shift, edges)
    if compiled and _is_lone(stencils) and block.shape[2] >= _FEWEST_CELLS:
        from xsobol.pickfreeze.compiled.product_kernels import accumulate_pairs

        return accumulate_pairs(block, stencils, shift, edges)
    segments = [block[start:stop] for start, stop in pairwise(edges)]
    return join([_sum_segment(segment, stencils, shift) for segment in segments], COPIES)


def accumulate_resampled(
    block: Array,
    stencils: Stencils,
    edges: Array,
    weights: Array,
    wanted: Collection[int],
    *,
    compiled: bool = False,
) -> Sums:
    """The same once for each row of weights. Terms that are not `wanted` may be left out."""
    shift, segments = _choose_shift(block, stencils), []
    has_kernel = _is_pick_freeze(stencils) or _is_lone(stencils)
    compiled = compiled and has_kernel and block.shape[2] >= _FEWEST_CELLS
    for start, stop in pairwise(edges):
        arguments, sums = (block[start:stop], stencils, shift, weights[:, start:stop]), None
        if compiled:
            from xsobol.pickfreeze.compiled.product_kernels import accumulate_weighted

            sums = accumulate_weighted(*arguments, wanted)
        segments.append(sums or _sum_segment(*arguments))
    return join(segments, COPIES)


def _choose_shift(block: Array, stencils: Stencils) -> Array:
    anchors = stencils.runs[:1, 0] if stencils.shared else stencils.runs[:, 0]
    return np.stack([typical_value(block[:, run]) for run in anchors])


def _is_pick_freeze(stencils: Stencils) -> bool:
    pick_freeze = stencils.parents in [(SHIFT, SHIFT, 0), (SHIFT, SHIFT, 0, 1)]
    return pick_freeze and stencils.shared == 2 and stencils.degree == 2


def _is_lone(stencils: Stencils) -> bool:
    return len(stencils.runs) == 1 and stencils.shared == 2 and stencils.degree == 2


def _sum_segment(
    block: Array, stencils: Stencils, shift: Array, weights: Array | None = None
) -> Sums:
    room = _VALUES_PER_STEP // (len(stencils.runs) * len(stencils.names))
    tiles = even_slices(block.shape[2], max(16, room // len(block)))
    steps = even_slices(len(block), max(16, room // tiles[0].stop))

    def over(rows: slice, tile: slice) -> Sums:
        part, about = block[rows, :, tile], shift[:, tile]
        totals: Array | list[Array]
        if weights is not None:
            totals = _weighted(part, stencils, about, weights[:, rows])
        elif _is_lone(stencils):
            totals = _all_pairs(part, stencils, about)
        else:
            totals = _plain(part, stencils, about)
        shared, own = totals[: stencils.shared_terms], totals[stencils.shared_terms :]
        return Sums(about, np.asarray(shared), np.asarray(own))

    def add(total: Sums, step: Sums) -> Sums:
        return merge([total, step], stencils)

    return join([reduce(add, (over(rows, tile) for rows in steps)) for tile in tiles], CELLS)


def _variables(by_run: Array, stencils: Stencils, shift: Array) -> list[Array]:
    """The constant and each variable, led by an axis of stencils or 1, and zero where left out."""
    runs = [
        by_run[positions[:1] if i < stencils.shared else positions].astype(np.float64, copy=False)
        for i, positions in enumerate(stencils.runs.T)
    ]
    variables = [
        run - (shift if parent == SHIFT else runs[parent])
        for run, parent in zip(runs, stencils.parents)
    ]
    valid = reduce(np.logical_and, map(np.isfinite, variables))
    if stencils.shared and (valid == valid[:1]).all():
        valid = valid[:1]
    if not valid.all():
        variables = [np.where(valid, variable, 0.0) for variable in variables]
    return [valid.astype(np.float64), *variables]


def _plain(block: Array, stencils: Stencils, shift: Array) -> list[Array]:
    variables = _variables(block.swapaxes(0, 1), stencils, shift[:, None])
    subscripts = ",".join(["...ic"] * stencils.degree) + "->...c"
    return [np.einsum(subscripts, *(variables[i] for i in term))[None] for term in stencils.terms]


def _iterations_last(block: Array) -> Array:
    # Transposing is several times faster from a compact copy, which stays in the cache.
    return block.copy("K").transpose(1, 2, 0).astype(np.float64, "C")


def _weighted(block: Array, stencils: Stencils, shift: Array, weights: Array) -> list[Array]:
    variables = _variables(_iterations_last(block), stencils, shift[..., None])
    totals = []
    for term in stencils.terms:
        # The variables are zero where the constant is, so it adds nothing to their products.
        product = reduce(np.multiply, [variables[i] for i in term if i] or variables[:1])
        sums = product.reshape(-1, len(block)) @ weights.T
        totals.append(sums.T.reshape(len(weights), *product.shape[:2]))
    return totals


def _all_pairs(block: Array, stencils: Stencils, shift: Array) -> Array:
    """The products of a lone stencil's many variables, as one matrix product for each cell."""
    variables = _iterations_last(block[:, np.r_[0, stencils.runs[0]]])
    for i, parent in reversed(list(enumerate(stencils.parents, 1))):
        variables[i] -= shift.T if parent == SHIFT else variables[1 + parent]
    variables[0] = 1
    if not (finite := np.isfinite(variables)).all():
        np.copyto(variables, 0, where=~finite.all(axis=0))
    by_cell = variables.swapaxes(0, 1)
    rows, columns = np.tril_indices(len(variables))
    return (by_cell @ by_cell.swapaxes(1, 2))[:, rows, columns].T[:, None, None]
