"""Compiled loops over strips of cells, which finish one factor while its sums are in the cache.

With few iterations, the jackknife's sums of all factors outweigh the data. Here they never exist
together.
"""

from collections.abc import Callable

import numba
import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.compiled.group_kernels import GROUP, add_bases, add_x, add_xy
from xsobol.pickfreeze.compiled.index_kernels import (
    AX,
    AY,
    BASE_ROWS,
    BASE_TERMS,
    BX,
    BY,
    PITCH,
    STRIP,
    WORK_ROWS,
    XX,
    XY,
    YY,
    X,
    Y,
    add_counts,
    base_moments,
    finish_factor,
    report_cells,
)
from xsobol.reduce.compiling import subroutine

ANY_SUMS = numba.types.Array(numba.float64, 4, "A")
"""The type of an array of `Sums`, whatever its strides."""
_OWN_TERMS = np.argsort([X, AX, BX, XX, Y, AY, BY, XY, YY])
"""Where each of a factor's rows lies among the terms of `Sums.own`."""


@subroutine
def _sum_bases(
    values: Array, rows: Array, stride: int, edges: Array, shift: Array, sums: Array
) -> int:
    kept = 0
    for batch in range(len(sums)):
        sums[batch, : BASE_TERMS * PITCH] = 0.0
        for start in range(edges[batch], edges[batch + 1], GROUP):
            span = edges[batch + 1] - start
            kept += add_bases(values[start * stride :], rows, stride, span, shift, sums[batch])
    return kept


@subroutine
def _scratch(batches: int, replicates: int, terms: int) -> tuple[Array, ...]:
    """Sums by batch, then four arrays by replicate, and the working array.

    The four hold a factor's sums, the bases' moments, those for one factor, and counts.
    """
    return (
        np.empty((batches, max(terms, BASE_TERMS) * PITCH)),
        np.empty((replicates, terms * PITCH)),
        np.empty((replicates, BASE_ROWS * PITCH)),
        np.empty((replicates, BASE_ROWS * PITCH)),
        np.empty((replicates, PITCH)),
        np.empty(WORK_ROWS * PITCH),
    )


def from_values(with_d: bool) -> Callable[..., None]:
    """The kernel for all iterations of a block. Its last stencil is of the base runs alone."""
    terms = 9 if with_d else 3

    def indices_from_values(
        values: Array,
        rows: Array,
        stride: int,
        edges: Array,
        shifts: Array,
        resolution: float,
        replicates: int,
        found: Array,
        counts: Array,
        by_cell: Array,
    ) -> None:
        sums, own, common, separate, counted, work = _scratch(len(edges) - 1, replicates, terms)
        base_sums = np.empty((len(sums), BASE_TERMS * PITCH))
        for first in range(0, len(shifts), STRIP):
            cells = slice(first, min(first + STRIP, len(shifts)))
            strip, shift, is_counted = values[first:], shifts[cells], False
            counted[:] = 0.0
            all_kept = _sum_bases(strip, rows[-1], stride, edges, shift, base_sums)
            base_moments(base_sums, common, work, shift, resolution)
            for factor in range(len(rows) - 1):
                kept = 0
                for batch in range(len(sums)):
                    out = sums[batch, : terms * PITCH]
                    out[:] = 0.0
                    for start in range(edges[batch], edges[batch + 1], GROUP):
                        group, span = strip[start * stride :], edges[batch + 1] - start
                        if with_d:
                            kept += add_xy(group, rows[factor], stride, span, shift, out)
                        else:
                            kept += add_x(group, rows[factor], stride, span, shift, out)
                bases = common
                if kept < all_kept:  # A hybrid is missing, so this factor has fewer iterations.
                    bases = separate
                    _sum_bases(strip, rows[factor], stride, edges, shift, base_sums)
                    base_moments(base_sums, bases, work, shift, resolution)
                if not is_counted:
                    add_counts(bases, counted, len(shift))
                    is_counted = kept == all_kept
                finish_factor(sums, own, bases, work, found, counts, factor, cells, with_d)
            report_cells(common, counted, shift, work, by_cell, cells)

    return indices_from_values


@subroutine
def _load(source: Array, terms: Array, stencil: int, cells: slice, sums: Array) -> None:
    for batch in range(len(sums)):
        for i, term in enumerate(terms):
            row, out = source[term, batch, stencil, cells], sums[batch, i * PITCH :]
            for cell in range(index(len(row))):
                out[cell] = row[cell]


def from_sums(with_d: bool) -> Callable[..., None]:
    """The kernel for merged sums, as (term, batch, stencil, cell)."""

    def indices_from_sums(
        shared: Array,
        own_sums: Array,
        shifts: Array,
        resolution: float,
        replicates: int,
        found: Array,
        counts: Array,
        by_cell: Array,
    ) -> None:
        base_terms, own_terms = np.arange(BASE_TERMS), _OWN_TERMS[: 9 if with_d else 3]
        scratch = _scratch(shared.shape[1], replicates, len(own_terms))
        sums, own, common, separate, counted, work = scratch
        is_common = shared.shape[2] == 1
        for first in range(0, len(shifts), STRIP):
            cells = slice(first, min(first + STRIP, len(shifts)))
            shift, bases = shifts[cells], common if is_common else separate
            counted[:] = 0.0
            _load(shared, base_terms, shared.shape[2] - 1, cells, sums)
            base_moments(sums, common, work, shift, resolution)
            for factor in range(found.shape[1]):
                if not is_common:
                    _load(shared, base_terms, factor, cells, sums)
                    base_moments(sums, separate, work, shift, resolution)
                if not is_common or factor == 0:
                    add_counts(bases, counted, len(shift))
                _load(own_sums, own_terms, factor, cells, sums)
                finish_factor(sums, own, bases, work, found, counts, factor, cells, with_d)
            report_cells(common, counted, shift, work, by_cell, cells)

    return indices_from_sums
