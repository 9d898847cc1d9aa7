"""The default estimators and their jackknife, compiled: from one factor's sums to its indices.

`run_moments.py`, `estimators.py` and `intervals.py` define what these compute, and the tests hold
the two together. Scratch arrays are (batch or replicate, term and cell), for one strip of cells.
As in the sums, a and b are taken about the shift, x is c - a, and y is d - b.
"""

import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.run_moments import (
    FEWEST_FOR_A_CORRELATION,
    LEAST_SHARE_RESOLVED,
    SMALLEST_VARIANCE,
)
from xsobol.reduce.compiling import formula, inline, subroutine
from xsobol.reduce.intervals import FEWEST_ITERATIONS, HEAVY_TAIL_SHARE
from xsobol.reduce.resampling import BATCHES

STRIP = 512
"""Cells at a time: the longest rows whose scratch arrays all stay in L2."""
PITCH = STRIP + 8
"""Rows a power of two apart would all compete for the same cache sets."""

# The rows of the base runs' sums. Replicates turn them into moments, and add three more.
COUNT, A, AA, B, AB, BB, SCALE, VARIANCE, INVERSE = range(9)
BASE_TERMS, BASE_ROWS = 6, 9
# The rows of a factor's own sums. `saltelli` reads the first three.
X, BX, XX, AX, Y, AY, BY, XY, YY = range(9)
# What is found for each factor, and for each cell.
FIRST, TOTAL, FIRST_ERROR, TOTAL_ERROR = range(4)
CELL_MEAN, CELL_VARIANCE, CELL_COUNT, CELL_VARIANCE_ERROR, CELL_IS_HEAVY = range(5)
# The working array: the sample's two indices, the sums of the replicates' deviations from them and
# of their squares, the batches used, and a factor's sums over the batches after the one left out.
_SUM, _SQUARES, _BATCHES_USED, _AFTER, WORK_ROWS = 2, 4, 6, 7, 16
_LEAST_SQUARES = _AFTER
"""After the last factor: the least sum of squares that any replicate keeps."""

Indices = tuple[float, float]


@formula
def at(row: int, cell: int) -> np.uint64:
    return index(row * PITCH) + cell


@subroutine
def _add_rows(one: Array, other: Array, out: Array, terms: int, width: int) -> None:
    for term in range(terms):
        for cell in range(index(width)):
            out[at(term, cell)] = one[at(term, cell)] + other[at(term, cell)]


@subroutine
def _running_sums(sums: Array, replicates: Array, terms: int, width: int) -> None:
    """Replicate 0 gets the sum of all batches, and replicate r + 1 that of those before batch r."""
    if len(replicates) == 1:  # Without intervals there is one batch.
        for i in range(index(terms * PITCH)):
            replicates[0, i] = sums[0, i]
        return
    replicates[1, : terms * PITCH] = 0.0
    for r in range(1, len(sums)):
        _add_rows(replicates[r], sums[r - 1], replicates[r + 1], terms, width)
    _add_rows(replicates[-1], sums[-1], replicates[0], terms, width)


@formula
def _others(part: Array, before: Array, work: Array, term: int, cell: int) -> float:
    """A term's sum over all batches but one, which then joins those after the next to be left out.

    The others are added up, since subtracting from the total could cancel an outlier.
    """
    after = work[at(_AFTER + term, cell)]
    work[at(_AFTER + term, cell)] = after + part[at(term, cell)]
    return before[at(term, cell)] + after


@subroutine
def _leave_out(part: Array, replicate: Array, work: Array, terms: int, width: int) -> None:
    """Complete a replicate that holds the batches before this part."""
    for term in range(terms):
        for cell in range(index(width)):
            replicate[at(term, cell)] = _others(part, replicate, work, term, cell)


@subroutine
def base_moments(sums: Array, bases: Array, work: Array, shift: Array, resolution: float) -> None:
    """Each replicate's moments of a and b. INVERSE is 1/VARIANCE, or NaN for a constant cell."""
    _running_sums(sums, bases, BASE_TERMS, len(shift))
    work[:] = 0.0
    for r in range(len(bases) - 1, -1, -1):
        m = bases[r]
        if r:
            _leave_out(sums[r - 1], m, work, BASE_TERMS, len(shift))
        for cell in range(index(len(shift))):
            scale = 1 / m[at(COUNT, cell)]
            a, b = m[at(A, cell)] * scale, m[at(B, cell)] * scale
            aa, bb = m[at(AA, cell)] * scale - a * a, m[at(BB, cell)] * scale - b * b
            variance = (aa + bb) / 2 + (a - b) * (a - b) / 4
            noise = resolution * ((a + b) / 2 + shift[cell])
            least = noise * noise + 1e-12 * a * a + SMALLEST_VARIANCE
            varies = (variance > least) & (variance < np.inf)
            m[at(AB, cell)] = m[at(AB, cell)] * scale - a * b
            m[at(A, cell)], m[at(B, cell)], m[at(AA, cell)], m[at(BB, cell)] = a, b, aa, bb
            m[at(SCALE, cell)], m[at(VARIANCE, cell)] = scale, variance
            m[at(INVERSE, cell)] = 1 / (variance if varies else np.nan)


@formula
def _finite(value: float) -> float:
    return value if abs(value) < np.inf else np.nan


@formula
def _not_negative(value: float) -> float:
    return 0.0 if value < 0 else value


@formula
def _add_deviations(found: Indices, used: bool, work: Array, cell: int) -> None:
    """A replicate is used where its batch held an iteration."""
    first, total = found[0] - work[at(FIRST, cell)], found[1] - work[at(TOTAL, cell)]
    first, total = (first if used else 0.0), (total if used else 0.0)
    work[at(_BATCHES_USED, cell)] += 1.0 if used else 0.0
    work[at(_SUM + FIRST, cell)] += first
    work[at(_SUM + TOTAL, cell)] += total
    work[at(_SQUARES + FIRST, cell)] += first * first
    work[at(_SQUARES + TOTAL, cell)] += total * total


@formula
def _standard_error(work: Array, which: int, cell: int) -> float:
    size, total = work[at(_BATCHES_USED, cell)], work[at(_SUM + which, cell)]
    spread = work[at(_SQUARES + which, cell)] - total * total / size
    error = np.sqrt((size - 1) / size * _not_negative(spread))
    return error if size >= FEWEST_ITERATIONS else np.nan


@formula
def _saltelli(m: Array, x: float, bx: float, xx: float, cell: int) -> Indices:
    """With b = a, as radial runs are summed, the total is that of `saltenis`."""
    weight = m[at(SCALE, cell)] * m[at(INVERSE, cell)]
    mean = (m[at(A, cell)] + m[at(B, cell)]) / 2
    return _finite((bx - mean * x) * weight), _finite(xx * weight / 2)


@subroutine
def _saltelli_of_sample(m: Array, own: Array, work: Array, width: int) -> None:
    for cell in range(index(width)):
        found = _saltelli(m, own[at(X, cell)], own[at(BX, cell)], own[at(XX, cell)], cell)
        work[at(FIRST, cell)], work[at(TOTAL, cell)] = found


@subroutine
def _saltelli_without(
    part: Array, before: Array, m: Array, sample: Array, work: Array, width: int
) -> None:
    for cell in range(index(width)):
        x = _others(part, before, work, X, cell)
        bx = _others(part, before, work, BX, cell)
        xx = _others(part, before, work, XX, cell)
        used = m[at(COUNT, cell)] < sample[at(COUNT, cell)]
        _add_deviations(_saltelli(m, x, bx, xx, cell), used, work, cell)


@formula
def _hybrid(base: float, sd: float, cross: float, step: float) -> tuple[float, float]:
    """A hybrid's sd, and 1 less its correlation with its base, from the moments of its step."""
    variance = base + 2 * cross + step
    resolved = abs(variance) > LEAST_SHARE_RESOLVED * (base + step)
    own_sd = np.sqrt(variance if resolved else np.nan)
    gap = (2 * cross + step) / (sd + own_sd)
    return own_sd, (step - gap * gap) / (2 * sd * own_sd)


@subroutine
def _d3(m: Array, own: Array, out: Array, width: int) -> None:
    for cell in range(index(width)):
        scale, a, b = m[at(SCALE, cell)], m[at(A, cell)], m[at(B, cell)]
        aa, ab, bb = m[at(AA, cell)], m[at(AB, cell)], m[at(BB, cell)]
        x, y = own[at(X, cell)] * scale, own[at(Y, cell)] * scale
        ax, bx = own[at(AX, cell)] * scale - a * x, own[at(BX, cell)] * scale - b * x
        ay, by = own[at(AY, cell)] * scale - a * y, own[at(BY, cell)] * scale - b * y
        xx, yy = own[at(XX, cell)] * scale - x * x, own[at(YY, cell)] * scale - y * y
        xy = own[at(XY, cell)] * scale - x * y
        sd_a, sd_b = np.sqrt(aa), np.sqrt(bb)
        sd_c, apart_c = _hybrid(aa, sd_a, ax, xx)
        sd_d, apart_d = _hybrid(bb, sd_b, by, yy)
        c = ((ab + bx) / (sd_b * sd_c) + (ab + ay) / (sd_a * sd_d)) / 2
        t = (apart_c + apart_d) / 2
        p = (ab / (sd_a * sd_b) + (ab + ay + bx + xy) / (sd_c * sd_d)) / 2
        adjusted, adjusted_rest = (c - p + p * t) / (1 - p * p), (1 - t - p * c) / (1 - p * p)
        correction = p / (1 - adjusted * adjusted_rest)
        is_defined = (m[at(INVERSE, cell)] > 0) & (m[at(COUNT, cell)] >= FEWEST_FOR_A_CORRELATION)
        correction = correction if is_defined else np.nan
        out[at(FIRST, cell)] = _finite(c - correction * adjusted_rest)
        out[at(TOTAL, cell)] = _finite(t + correction * adjusted)


@subroutine
def _d3_without(part: Array, own: Array, m: Array, sample: Array, work: Array, width: int) -> None:
    """The part's rows, once it has been left out, hold the replicate's indices."""
    _leave_out(part, own, work, 9, width)
    _d3(m, own, part, width)
    for cell in range(index(width)):
        used = m[at(COUNT, cell)] < sample[at(COUNT, cell)]
        _add_deviations((part[at(FIRST, cell)], part[at(TOTAL, cell)]), used, work, cell)


@subroutine
def _report(
    work: Array, sample: Array, found: Array, counts: Array, factor: int, cells: slice
) -> None:
    n_valid, batches = counts[0, factor, cells], counts[1, factor, cells]
    for cell in range(index(len(n_valid))):
        n_valid[cell], batches[cell] = sample[at(COUNT, cell)], work[at(_BATCHES_USED, cell)]
    for i in range(2):
        estimates = found[i, factor, cells]
        for cell in range(index(len(estimates))):
            estimates[cell] = work[at(i, cell)]
        if len(found) > FIRST_ERROR:
            errors = found[FIRST_ERROR + i, factor, cells]
            for cell in range(index(len(errors))):
                errors[cell] = _standard_error(work, i, cell)


@inline
def finish_factor(
    sums: Array,
    own: Array,
    bases: Array,
    work: Array,
    found: Array,
    counts: Array,
    factor: int,
    cells: slice,
    with_d: bool,
) -> None:
    """Write a factor's indices and their errors into `found`, and its iterations into `counts`."""
    width = cells.stop - cells.start
    _running_sums(sums, own, 9 if with_d else 3, width)
    work[: (_AFTER + (9 if with_d else 3)) * PITCH] = 0.0
    if with_d:
        _d3(bases[0], own[0], work, width)
    else:
        _saltelli_of_sample(bases[0], own[0], work, width)
    for r in range(len(own) - 1, 0, -1):
        if with_d:
            _d3_without(sums[r - 1], own[r], bases[r], bases[0], work, width)
        else:
            _saltelli_without(sums[r - 1], own[r], bases[r], bases[0], work, width)
    _report(work, bases[0], found, counts, factor, cells)


@subroutine
def add_counts(bases: Array, counted: Array, width: int) -> None:
    """Add a factor's iterations in each replicate, which show the batches that any factor uses."""
    for r in range(len(bases)):
        m, counts = bases[r], counted[r]
        for cell in range(index(width)):
            counts[cell] += m[at(COUNT, cell)]


@subroutine
def _variance_without(m: Array, counts: Array, of_sample: Array, work: Array, width: int) -> None:
    """The variance takes the place of the first-order index in `work`."""
    for cell in range(index(width)):
        variance = _not_negative(m[at(VARIANCE, cell)])
        _add_deviations((variance, 0.0), counts[cell] < of_sample[cell], work, cell)
        squares, least = variance * m[at(COUNT, cell)], work[at(_LEAST_SQUARES, cell)]
        squares = squares if squares > 0 else 0.0
        work[at(_LEAST_SQUARES, cell)] = squares if squares < least else least


@subroutine
def report_cells(
    bases: Array, counted: Array, shift: Array, work: Array, by_cell: Array, cells: slice
) -> None:
    """What the base runs say of each cell, once every factor has been `counted`."""
    sample, width = bases[0], len(shift)
    work[: _AFTER * PITCH] = 0.0
    for cell in range(index(width)):
        work[at(FIRST, cell)] = _not_negative(sample[at(VARIANCE, cell)])
        work[at(_LEAST_SQUARES, cell)] = np.inf
    for r in range(1, len(bases)):
        _variance_without(bases[r], counted[r], counted[0], work, width)
    out = by_cell[:, cells]
    for cell in range(index(width)):
        variance, count = work[at(FIRST, cell)], sample[at(COUNT, cell)]
        largest_share = 1 - work[at(_LEAST_SQUARES, cell)] / (variance * count)
        varies = sample[at(INVERSE, cell)] > 0
        out[CELL_MEAN, cell] = (sample[at(A, cell)] + sample[at(B, cell)]) / 2 + shift[cell]
        out[CELL_VARIANCE, cell], out[CELL_COUNT, cell] = variance, count
        out[CELL_VARIANCE_ERROR, cell] = _standard_error(work, FIRST, cell) / variance
        out[CELL_IS_HEAVY, cell] = (largest_share > HEAVY_TAIL_SHARE) & (count >= BATCHES) & varies
