"""Compiled products of many variables: all pairs for `order=2`, and the bootstrap's."""

from collections.abc import Collection

import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.compiled.flat_blocks import flat_parts
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils, Sums
from xsobol.reduce.compiling import inline, kernel_for
from xsobol.tiles import even_slices

LANES = 64
"""Cells staged at a time, so that all their variables stay near the first cache."""
DEPTH = 8
"""Iterations per load and store of the running sums."""
_PRODUCTS_PER_STEP = 2**20


@inline
def _stage(
    iteration: Array, rows: Array, parents: Array, about: Array, staged: Array, g: int
) -> int:
    """Put the constant and the variables in the rows of `staged`, and zeros where any is missing.

    Count the cells that lack a hybrid alone.
    """
    width, start, lost = index(len(about)), index(g * LANES), 0
    staged[0, g * LANES : (g + 1) * LANES] = 0.0
    for i in range(len(rows)):
        run, parent = iteration[rows[i] :], iteration[rows[parents[i]] :]
        is_base, variable, probe = parents[i] == SHIFT, staged[i + 1, start:], staged[0, start:]
        for cell in range(width):
            origin = about[cell] if is_base else np.float64(parent[cell])
            variable[cell] = np.float64(run[cell]) - origin
            probe[cell] += variable[cell]
    for cell in range(start, start + width):
        if abs(staged[0, cell]) < np.inf:
            staged[0, cell] = 1.0
        else:
            bases = 0.0
            for i in range(len(rows)):
                bases += staged[i + 1, cell] if parents[i] == SHIFT else 0.0
            lost += abs(bases) < np.inf
            staged[:, cell] = 0.0
    return lost


def _sum_pairs(
    values: Array, rows: Array, stride: int, edges: Array, parents: Array, shift: Array, sums: Array
) -> None:
    """The sums are (segment, term, cell)."""
    staged = np.empty((len(rows) + 1, DEPTH * LANES))
    for segment in range(len(sums)):
        for start in range(edges[segment], edges[segment + 1], DEPTH):
            depth = min(DEPTH, edges[segment + 1] - start)
            staged[:, depth * LANES :] = 0.0
            for first in range(0, len(shift), LANES):
                about = shift[first : first + LANES]
                for g in range(depth):
                    _stage(values[(start + g) * stride + first :], rows, parents, about, staged, g)
                for i in range(len(staged)):
                    for j in range(i + 1):
                        total = sums[segment, i * (i + 1) // 2 + j, first:]
                        for cell in range(index(len(about))):
                            part = 0.0
                            for g in range(DEPTH):
                                at = index(g * LANES) + cell
                                part += staged[i, at] * staged[j, at]
                            total[cell] += part


def accumulate_pairs(block: Array, stencils: Stencils, shift: Array, edges: Array) -> Sums:
    """Every term of a lone stencil."""
    sums = np.zeros((len(edges) - 1, len(stencils.terms), block.shape[2]))
    for part in flat_parts(block, stencils.runs[0], edges):
        arguments = *part, np.array(stencils.parents, np.int64), shift[0].copy(), sums
        kernel_for(_sum_pairs, "sum_pairs", arguments)(*arguments)
    return Sums(shift, *np.split(sums.swapaxes(0, 1)[:, :, None], [stencils.shared_terms]))


def _write_products(
    values: Array,
    rows: Array,
    stride: int,
    edges: Array,
    parents: Array,
    shift: Array,
    pairs: Array,
    products: Array,
) -> int:
    """The products are (iteration, pair, cell)."""
    staged, lost = np.empty((len(rows) + 1, LANES)), 0
    for g in range(edges[-1]):
        for first in range(0, len(shift), LANES):
            about = shift[first : first + LANES]
            lost += _stage(values[g * stride + first :], rows, parents, about, staged, 0)
            for k in range(len(pairs)):
                u, v, product = staged[pairs[k, 0]], staged[pairs[k, 1]], products[g, k, first:]
                for cell in range(index(len(about))):
                    product[cell] = u[cell] * v[cell]
    return lost


def _as_one_stencil(stencils: Stencils) -> tuple[Array, Array, Array]:
    """The runs and parents of all variables, and which of those each stencil has."""
    shared = stencils.shared
    runs = np.r_[stencils.runs[0, :shared], stencils.runs[:, shared:].ravel()]
    parents = np.array(stencils.parents[:shared] + stencils.parents[shared:] * len(stencils.runs))
    own = np.arange(shared, len(runs)).reshape(len(stencils.runs), -1)
    numbers = np.c_[np.tile(np.arange(shared + 1), (len(own), 1)), own + 1]
    return runs, parents.astype(np.int64), numbers


def accumulate_weighted(
    block: Array, stencils: Stencils, shift: Array, weights: Array, wanted: Collection[int]
) -> Sums | None:
    """The weighted sums as one matrix product, or None if the stencils' iterations differ.

    That product is nearly all of the time, so it skips what is zero or unwanted, and leaves zeros.
    """
    runs, parents, numbers = _as_one_stencil(stencils)
    is_zero = np.r_[False, (parents != SHIFT) & (runs == runs[parents])]
    split, cells = stencils.shared_terms, block.shape[2]
    pairs = np.concatenate(
        [numbers[: 1 if k < split else None, term] for term, k in stencils.terms.items()]
    )
    terms = np.r_[np.arange(split), np.arange(split, len(stencils.terms)).repeat(len(numbers))]
    # Moving sums to another shift takes the shared and the linear terms.
    needed = (terms < split) | (pairs[:, 0] == 0) | np.isin(terms, list(wanted))
    needed = np.flatnonzero(needed & ~is_zero[pairs].any(axis=1))

    sums, chosen = np.zeros((len(weights), len(pairs), cells)), pairs[needed].astype(np.int64)
    for tile in even_slices(cells, LANES):
        about, total = shift[0, tile].copy(), np.zeros(())
        for rows in even_slices(len(block), _PRODUCTS_PER_STEP // (len(chosen) * len(about))):
            step, done = block[rows, :, tile], 0
            products = np.empty((len(step), len(chosen), len(about)))
            for part in flat_parts(step, runs, np.array([len(step)])):
                arguments = *part, parents, about, chosen, products[done:]
                if kernel_for(_write_products, "write_products", arguments)(*arguments):
                    return None
                done += part[-1][-1]
            total = total + weights[:, rows] @ products.reshape(len(step), -1)
        sums[:, needed, tile] = np.reshape(total, (len(weights), len(chosen), -1))
    own = sums[:, split:].reshape(len(weights), -1, len(numbers), cells)
    return Sums(shift, sums[:, :split, None].swapaxes(0, 1), own.swapaxes(0, 1))
