"""Sums of products of runs: the mergeable state behind every estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from xsobol.array_types import Array

Term = tuple[int, ...]

SHIFT = -1
"""The parent of a variable that is taken about the cell's shift, and not about another run."""
COPIES, CELLS = 1, 3
"""Axes of the sums."""


@dataclass(frozen=True, eq=False)
class Stencils:
    """Sets of runs of one shape, such as (A, B, AB:j) for each factor j.

    A stencil counts an iteration in a cell only where all of its runs are finite. Each run
    enters as a variable: its value less its parent's. That keeps the digits of small effects.
    Variables are numbered from 1, and variable 0 is the constant 1.
    """

    names: tuple[str, ...]
    runs: Array
    """Positions along the block's run axis, as (stencil, variable)."""
    parents: tuple[int, ...]
    shared: int
    """How many leading runs are the same in all stencils."""
    degree: int = 2
    transform: Callable[[Array, Any], Array] | None = None
    """Derives the block that `runs` refers to from the outputs and their design data."""

    @property
    def terms(self) -> dict[Term, int]:
        return _terms(len(self.names), self.degree)

    @property
    def shared_terms(self) -> int:
        return comb(self.shared + self.degree, self.degree)

    @property
    def sums_per_cell(self) -> int:
        return len(self.runs) * comb(len(self.names) + self.degree, self.degree)


@cache
def _terms(variables: int, degree: int) -> dict[Term, int]:
    """Number the products so that those of the leading variables come first."""
    products = combinations_with_replacement(range(variables + 1), degree)
    return {term: i for i, term in enumerate(sorted(products, key=lambda term: term[::-1]))}


@dataclass(frozen=True, eq=False)
class Sums:
    """Float64 sums of every term, as (term, copy, stencil, cell).

    Each copy sums a segment of the iterations, or a replicate of the sample.

    `shared` holds the terms of the shared runs. Its stencil axis has length 1 for as long as all
    stencils count the same iterations, which halves the memory and the arithmetic.
    """

    shift: Array
    shared: Array
    own: Array

    def term(self, position: int) -> Array:
        split = len(self.shared)
        return self.shared[position] if position < split else self.own[position - split]

    def cells(self, tile: slice) -> "Sums":
        return Sums(self.shift[..., tile], self.shared[..., tile], self.own[..., tile])

    def __sizeof__(self) -> int:
        # Dask's workers budget their memory by this.
        return self.shift.nbytes + self.shared.nbytes + self.own.nbytes


def middle_value(candidates: Sequence[Array]) -> Array:
    """The median of the first three, so that one wild value cannot be it; failing that, any."""
    first, second, third = (candidates[min(i, len(candidates) - 1)] for i in range(3))
    middle = np.fmax(np.fmin(first, second), np.fmin(np.fmax(first, second), third))
    for candidate in candidates[3:]:
        middle = np.where(np.isnan(middle), candidate, middle)
    return middle


def merge(parts: Sequence[Sums], stencils: Stencils, offsets: Sequence[int] = ()) -> Sums:
    """Add up the parts. `offsets` says where along the axis of copies each one starts."""
    offsets = offsets or [0] * len(parts)
    copies = max(offset + part.own.shape[COPIES] for offset, part in zip(offsets, parts))

    places = [slice(first, first + part.own.shape[COPIES]) for first, part in zip(offsets, parts)]

    def added(arrays: list[Array]) -> Array:
        if [place.start for place in places] == [0, *(place.stop for place in places[:-1])]:
            return _joined(arrays, COPIES)
        terms, _, widest, cells = np.max([array.shape for array in arrays], axis=0)
        total = np.zeros((terms, copies, widest, cells))
        for place, array in zip(places, arrays):
            total[:, place] += array
        return total

    shift = middle_value([part.shift for part in parts])
    total = Sums(shift, added([p.shared for p in parts]), added([p.own for p in parts]))
    for place, part in zip(places, parts):
        _allow_for_shift(part, Sums(shift, total.shared[:, place], total.own[:, place]), stencils)
    return total


def _allow_for_shift(part: Sums, total: Sums, stencils: Stencils) -> None:
    """Expand the products of x + step. At degree 2 this is Chan, Golub and LeVeque's update."""
    step = np.nan_to_num(part.shift - total.shift)
    if not step.any():
        return
    for term, position in stencils.terms.items():
        target = total.term(position)
        shifted = [k for k, i in enumerate(term) if i and stencils.parents[i - 1] == SHIFT]
        for power in range(1, len(shifted) + 1):
            for replaced in combinations(shifted, power):
                lower = sorted(0 if k in replaced else i for k, i in enumerate(term))
                target += step**power * part.term(stencils.terms[tuple(lower)])


def join(parts: Sequence[Sums], axis: int) -> Sums:
    """Concatenate along the axis of copies or of cells."""
    if len(parts) == 1:
        return parts[0]
    shift = np.hstack([part.shift for part in parts]) if axis == CELLS else parts[0].shift
    shared, own = [part.shared for part in parts], [part.own for part in parts]
    return Sums(shift, _joined(shared, axis), _joined(own, axis))


def _joined(arrays: list[Array], axis: int) -> Array:
    if len(widths := {array.shape[2] for array in arrays}) > 1:
        arrays = [np.broadcast_to(a, (*a.shape[:2], max(widths), a.shape[3])) for a in arrays]
    return np.concatenate(arrays, axis)
