"""Adds four iterations at a time to the sums of a strip of cells.

A group is one cell's values in those iterations. It is a tuple, since LLVM vectorises a loop
along cells only if no loop is left inside it, and does not always unroll one in time.

These sum one factor at a time, so that it can be finished at once. `stencil_kernels.py` sums all
factors from one copy of the base runs, which is faster where the sums must be kept for merging.
"""

import numpy as np
from numba import uint64 as index

from xsobol.array_types import Array
from xsobol.pickfreeze.compiled.index_kernels import (
    AA,
    AB,
    AX,
    AY,
    BB,
    BX,
    BY,
    COUNT,
    XX,
    XY,
    YY,
    A,
    B,
    X,
    Y,
    at,
)
from xsobol.reduce.compiling import formula, subroutine

GROUP = 4
"""Iterations per load and store of the running sums."""
Group = tuple[float, float, float, float]
Flags = tuple[bool, bool, bool, bool]


@formula
def _read(values: Array, row: int, stride: int, span: int, cell: int) -> Group:
    """A short group reads its last iteration again, to leave it out."""
    return (
        np.float64(values[index(row) + cell]),
        np.float64(values[index(row + min(1, span - 1) * stride) + cell]),
        np.float64(values[index(row + min(2, span - 1) * stride) + cell]),
        np.float64(values[index(row + min(3, span - 1) * stride) + cell]),
    )


@formula
def _plus(u: Group, v: Group) -> Group:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2], u[3] + v[3]


@formula
def _minus(u: Group, v: Group) -> Group:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2], u[3] - v[3]


@formula
def _about(u: Group, shift: float) -> Group:
    return u[0] - shift, u[1] - shift, u[2] - shift, u[3] - shift


@formula
def _finite(u: Group, span: int) -> Flags:
    return (
        abs(u[0]) < np.inf,
        (abs(u[1]) < np.inf) & (span > 1),
        (abs(u[2]) < np.inf) & (span > 2),
        (abs(u[3]) < np.inf) & (span > 3),
    )


@formula
def _only(valid: Flags, u: Group) -> Group:
    return (
        u[0] if valid[0] else 0.0,
        u[1] if valid[1] else 0.0,
        u[2] if valid[2] else 0.0,
        u[3] if valid[3] else 0.0,
    )


@formula
def _count(valid: Flags) -> int:
    return int(valid[0]) + int(valid[1]) + int(valid[2]) + int(valid[3])


@formula
def _sum(u: Group) -> float:
    return u[0] + u[1] + u[2] + u[3]


@formula
def _dot(u: Group, v: Group) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@subroutine
def add_bases(values: Array, rows: Array, stride: int, span: int, shift: Array, out: Array) -> int:
    """Add the terms of a and b where the stencil's runs are all finite, and count those."""
    row_a, row_b, row_c, row_d, kept = rows[0], rows[1], rows[2], rows[-1], 0
    for cell in range(index(len(shift))):
        a = _about(_read(values, row_a, stride, span, cell), shift[cell])
        b = _about(_read(values, row_b, stride, span, cell), shift[cell])
        c = _read(values, row_c, stride, span, cell)
        d = _read(values, row_d, stride, span, cell)
        valid = _finite(_plus(_plus(a, b), _plus(c, d)), span)
        a, b = _only(valid, a), _only(valid, b)
        kept += _count(valid)
        out[at(COUNT, cell)] += _sum(_only(valid, (1.0, 1.0, 1.0, 1.0)))
        out[at(A, cell)] += _sum(a)
        out[at(AA, cell)] += _dot(a, a)
        out[at(B, cell)] += _sum(b)
        out[at(AB, cell)] += _dot(a, b)
        out[at(BB, cell)] += _dot(b, b)
    return kept


@subroutine
def add_x(values: Array, rows: Array, stride: int, span: int, shift: Array, out: Array) -> int:
    """Add the terms of x that `saltelli` reads. Count the iterations that were kept."""
    row_a, row_b, row_c, kept = rows[0], rows[1], rows[2], 0
    for cell in range(index(len(shift))):
        a = _read(values, row_a, stride, span, cell)
        b = _about(_read(values, row_b, stride, span, cell), shift[cell])
        x = _minus(_read(values, row_c, stride, span, cell), a)
        valid = _finite(_plus(x, b), span)
        b, x = _only(valid, b), _only(valid, x)
        kept += _count(valid)
        out[at(X, cell)] += _sum(x)
        out[at(BX, cell)] += _dot(b, x)
        out[at(XX, cell)] += _dot(x, x)
    return kept


@subroutine
def add_xy(values: Array, rows: Array, stride: int, span: int, shift: Array, out: Array) -> int:
    """Add all terms of x and y. Count the iterations that were kept."""
    row_a, row_b, row_c, row_d, kept = rows[0], rows[1], rows[2], rows[3], 0
    for cell in range(index(len(shift))):
        a = _read(values, row_a, stride, span, cell)
        b = _read(values, row_b, stride, span, cell)
        x = _minus(_read(values, row_c, stride, span, cell), a)
        y = _minus(_read(values, row_d, stride, span, cell), b)
        valid = _finite(_plus(x, y), span)
        a, b = _only(valid, _about(a, shift[cell])), _only(valid, _about(b, shift[cell]))
        x, y = _only(valid, x), _only(valid, y)
        kept += _count(valid)
        out[at(X, cell)] += _sum(x)
        out[at(BX, cell)] += _dot(b, x)
        out[at(XX, cell)] += _dot(x, x)
        out[at(AX, cell)] += _dot(a, x)
        out[at(Y, cell)] += _sum(y)
        out[at(AY, cell)] += _dot(a, y)
        out[at(BY, cell)] += _dot(b, y)
        out[at(XY, cell)] += _dot(x, y)
        out[at(YY, cell)] += _dot(y, y)
    return kept
