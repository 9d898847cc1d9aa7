"""The compiled sums over stencils (a, b, c) and (a, b, c, d)."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.compiled.flat_blocks import flat_parts, is_readable
from xsobol.pickfreeze.moments.sums import COPIES, Stencils, Sums, join, merge
from xsobol.reduce.compiling import inline, kernel_for
from xsobol.tiles import even_slices

TILE = 1024
"""Cells per call. Shorter rows starve the hardware prefetcher, and longer ones outgrow L2."""
PITCH = TILE + 8
"""Rows a power of two apart would all compete for the same cache sets."""
GROUP = 4
"""Iterations per load and store of the running sums."""
BASE_TERMS = 6
_STRIP = 128
"""Cells per call where the block must be copied, which is fastest in narrow strips."""


@inline
def _at(row: int, cell: int) -> np.uint64:
    return index(row * PITCH) + cell


@inline
def _read(values: Array, start: int, step: int, g: int, cell: int) -> float:
    return np.float64(values[index(start + g * step) + cell])


@inline
def _stage_bases(values: Array, rows: Array, step: int, shift: Array, staged: Array) -> int:
    """Stage a and b about the shift, with a NaN wherever either is missing. Count the rest."""
    kept = 0
    for g in range(GROUP):
        row_a, row_b = rows[0], rows[1]
        for cell in range(index(shift.size)):
            a = _read(values, row_a, step, g, cell) - shift[cell]
            b = _read(values, row_b, step, g, cell) - shift[cell]
            valid = abs(a + b) < np.inf
            staged[_at(g, cell)] = a if valid else np.nan
            staged[_at(GROUP + g, cell)] = b
            kept += valid
    return kept


@inline
def _add_bases(
    values: Array,
    row_c: int,
    row_d: int,
    step: int,
    weight: float,
    staged: Array,
    width: int,
    out: Array,
    gated: bool,
) -> None:
    """Add the terms of a and b; if `gated`, only where c and d are finite too."""
    for cell in range(index(width)):
        count = sum_a = sum_b = aa = ab = bb = 0.0
        for g in range(GROUP):
            a, b = staged[_at(g, cell)], staged[_at(GROUP + g, cell)]
            probe = a
            if gated:
                probe += _read(values, row_c, step, g, cell) + _read(values, row_d, step, g, cell)
            valid = abs(probe) < np.inf
            a, b = (a if valid else 0.0), (b if valid else 0.0)
            count += 1.0 if valid else 0.0
            sum_a += a
            aa += a * a
            sum_b += b
            ab += a * b
            bb += b * b
        out[_at(0, cell)] += weight * count
        out[_at(1, cell)] += weight * sum_a
        out[_at(2, cell)] += weight * aa
        out[_at(3, cell)] += weight * sum_b
        out[_at(4, cell)] += weight * ab
        out[_at(5, cell)] += weight * bb


@inline
def _add_hybrids(
    values: Array,
    row_c: int,
    row_d: int,
    step: int,
    weight: float,
    staged: Array,
    shift: Array,
    out: Array,
    with_d: bool,
) -> int:
    """Add the terms of c - a, and of d - b if `with_d`. Count the values that were kept."""
    kept = 0
    for cell in range(index(shift.size)):
        sum_c = ac = bc = cc = sum_d = ad = bd = cd = dd = 0.0
        for g in range(GROUP):
            a, b = staged[_at(g, cell)], staged[_at(GROUP + g, cell)]
            c = (_read(values, row_c, step, g, cell) - shift[cell]) - a
            d = (_read(values, row_d, step, g, cell) - shift[cell]) - b if with_d else 0.0
            valid = abs(c + d if with_d else c) < np.inf
            kept += valid
            a, b = (a if valid else 0.0), (b if valid else 0.0)
            c, d = (c if valid else 0.0), (d if valid else 0.0)
            sum_c += c
            ac += a * c
            bc += b * c
            cc += c * c
            sum_d += d
            ad += a * d
            bd += b * d
            cd += c * d
            dd += d * d
        out[_at(0, cell)] += weight * sum_c
        out[_at(1, cell)] += weight * ac
        out[_at(2, cell)] += weight * bc
        out[_at(3, cell)] += weight * cc
        if with_d:
            out[_at(4, cell)] += weight * sum_d
            out[_at(5, cell)] += weight * ad
            out[_at(6, cell)] += weight * bd
            out[_at(7, cell)] += weight * cd
            out[_at(8, cell)] += weight * dd
    return kept


def build_kernel(with_d: bool) -> Callable[..., None]:
    def sum_tile(
        values: Array,
        rows: Array,
        stride: int,
        edges: Array,
        shift: Array,
        common: Array,
        own: Array,
        separate: Array,
        is_separate: Array,
    ) -> None:
        """Base terms go to `common`, or to `separate` for groups where some hybrid is missing.

        The sums are (segment, stencil, term and cell). `separate` is cleared only when needed.
        """
        staged = np.empty(2 * GROUP * PITCH)
        group_sums = np.empty(BASE_TERMS * PITCH)
        whole = np.ones(len(rows), np.bool_)
        done = segment = 0
        while done < edges[-1]:
            while done == edges[segment + 1]:
                segment += 1
            # A leftover iteration is read GROUP times over, at 1/GROUP of the weight.
            span = GROUP if edges[segment + 1] - done >= GROUP else 1
            step, weight = (stride if span == GROUP else 0), span / GROUP
            group = values[done * stride :]
            kept = _stage_bases(group, rows[0], step, shift, staged)
            for s in range(len(rows)):
                row_c, row_d = rows[s, 2], rows[s, -1]
                if row_c != rows[s, 0] or (with_d and row_d != rows[s, 1]):
                    whole[s] = kept == _add_hybrids(
                        group, row_c, row_d, step, weight, staged, shift, own[segment, s], with_d
                    )
            all_whole = whole.all()
            if not all_whole:
                group_sums[:] = 0.0
                if not is_separate[segment]:
                    separate[segment], is_separate[segment] = 0.0, True
            out = common[segment, 0] if all_whole else group_sums
            _add_bases(group, 0, 0, step, weight, staged, shift.size, out, False)
            for s in range(0 if all_whole else len(rows)):
                out = separate[segment, s]
                if whole[s]:
                    for i in range(out.size):
                        out[i] += group_sums[i]
                else:
                    row_c, row_d = rows[s, 2], rows[s, -1]
                    _add_bases(group, row_c, row_d, step, weight, staged, shift.size, out, True)
            done += span

    return sum_tile


def accumulate_compiled(block: Array, stencils: Stencils, shift: Array, edges: Array) -> Sums:
    cells = block.shape[2]
    if cells < 64 and np.diff(edges).min() >= 8 * GROUP:
        segments = [block[start:stop] for start, stop in pairwise(edges)]
        return join([_sum_in_lanes(each, stencils, shift) for each in segments], COPIES)
    tiles = even_slices(cells, TILE if is_readable(block) else _STRIP)
    if len(tiles) == 1:
        return _sum_tile(block, stencils, shift, edges)
    shared = np.empty((BASE_TERMS, len(edges) - 1, 1, cells))
    own = np.empty((len(stencils.terms) - BASE_TERMS, len(edges) - 1, len(stencils.runs), cells))
    # Each tile is copied at once, so that the next reuses its memory while that is in the cache.
    for tile in tiles:
        part = _sum_tile(block[..., tile], stencils, shift[:, tile], edges)
        if part.shared.shape[2] > shared.shape[2]:
            shared = shared.repeat(len(stencils.runs), axis=2)
        shared[..., tile], own[..., tile] = part.shared, part.own
        del part
    return Sums(shift, shared, own)


def _sum_in_lanes(block: Array, stencils: Stencils, shift: Array) -> Sums:
    """With too few cells to fill the vector lanes, let neighbouring iterations act as cells."""
    iterations, runs, cells = block.shape
    lanes = min(_STRIP // cells, iterations // GROUP)
    folded = iterations - iterations % lanes
    by_lane = block[:folded].reshape(-1, lanes, runs, cells).swapaxes(1, 2)
    sums = _sum_tile(by_lane, stencils, np.tile(shift, lanes), np.array([0, len(by_lane)]))
    shared, own = (
        part.reshape(*part.shape[:-1], lanes, cells).sum(axis=-2)
        for part in (sums.shared, sums.own)
    )
    parts = [Sums(shift, shared, own)]
    if folded < iterations:
        parts.append(_sum_tile(block[folded:], stencils, shift, np.array([0, iterations - folded])))
    return merge(parts, stencils)


def _sum_tile(block: Array, stencils: Stencils, shift: Array, edges: Array) -> Sums:
    count, with_d = len(stencils.runs), len(stencils.names) == 4
    segments, width = len(edges) - 1, shift.shape[-1]
    common = np.zeros((segments, 1, BASE_TERMS * PITCH))
    own = np.zeros((segments, count, (9 if with_d else 4) * PITCH))
    separate = np.empty((segments, count, BASE_TERMS * PITCH))
    is_separate = np.zeros(segments, np.bool_)
    for part in flat_parts(block, stencils.runs, edges):
        arguments = *part, shift[0].copy(), common, own, separate, is_separate
        kernel_for(build_kernel(with_d), f"sum_tile_{3 + with_d}", arguments)(*arguments)

    if is_separate.any():
        separate[~is_separate] = 0
        common = np.add(separate, common, out=separate)
    by_term = [x.reshape(*x.shape[:2], -1, PITCH).transpose(2, 0, 1, 3) for x in (common, own)]
    # A narrow view would keep its padding alive.
    return Sums(shift, *(np.array(x[..., :width], copy=width < TILE / 2) for x in by_term))
