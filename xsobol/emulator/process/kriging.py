"""Fits cells with one kernel, and leaves members out of those fits without fitting again.

With P the precision matrix, a cell's weights are a = P y, and the residuals of the members B,
left out together, are inv(P[B, B]) a[B] (Dubrule 1983). A cell that lacks the members M has the
precision P - P[:, M] inv(P[M, M]) P[M, :], so it needs no factorisation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from xsobol.array_types import Array
from xsobol.reduce.cells import cells_with_same_gaps

_MOST_GAP_VALUES = 2**22
_MANY_CELLS = 64


class Blocks(NamedTuple):
    """A run of members that are left out `size` neighbours at a time."""

    members: slice
    size: int

    def split(self, values: Array) -> Array:
        """(..., member) as (..., block, member in it), for these members only."""
        return values[..., self.members].reshape(*values.shape[:-1], -1, self.size)

    def rows(self, matrix: Array) -> Array:
        return matrix[self.members].reshape(-1, self.size, matrix.shape[1])

    def diagonal(self, matrix: Array) -> Array:
        places = self.split(np.arange(len(matrix)))
        return matrix[places[:, :, None], places[:, None, :]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Precision:
    """The inverse covariance of the members, with their unknown mean integrated out."""

    matrix: Array
    mean_weights: Array
    log_determinant: float
    """Of the covariance, as the restricted likelihood has it."""
    mean_variance: float
    """Of the fitted mean, as an estimate of the kernel's constant."""

    @classmethod
    def of(cls, covariance: Array, nugget: float) -> "Precision":
        """Only the upper triangle of `covariance` is read, and it is overwritten."""
        covariance.flat[:: len(covariance) + 1] += nugget
        root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        log_determinant = 2 * np.log(root.diagonal()).sum()
        triangle = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        inverse = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(inverse, triangle.diagonal())
        sums = inverse.sum(axis=0)
        inverse -= np.outer(sums, sums / sums.sum())
        return cls(
            matrix=inverse,
            mean_weights=sums / sums.sum(),
            log_determinant=log_determinant + np.log(sums.sum()),
            mean_variance=1 / sums.sum(),
        )

    def astype(self, dtype: np.dtype) -> "Precision":
        return replace(
            self, matrix=self.matrix.astype(dtype), mean_weights=self.mean_weights.astype(dtype)
        )


def whitening(covariance: Array, nugget: float) -> Array:
    """The upper triangle W with P = W' W. Sums of squares keep digits that forms in P lose."""
    root = np.linalg.cholesky(covariance + nugget * np.eye(len(covariance)))
    inverse = lapack.dtrtri(root, lower=True)[0]
    constant = inverse.sum(axis=1)
    constant /= np.linalg.norm(constant)
    centred = inverse - np.outer(constant, constant @ inverse)
    return np.asarray(np.linalg.qr(centred, mode="r"))


class Gap(NamedTuple):
    """The cells that lack the same members."""

    cells: Array
    members: Array


def gaps_of(missing: Array) -> list[Gap]:
    """The patterns of a (cell, member) mask, from the fewest missing members to the most."""
    alike = cells_with_same_gaps(missing, among=missing.any(axis=1))
    gaps = [Gap(cells, np.flatnonzero(missing[cells[0]])) for cells in alike]
    return sorted(gaps, key=lambda gap: len(gap.members))


def like_cells(missing: Array) -> Iterator[Array]:
    """The complete cells, each large set with one gap, and the rest in sets that fit in memory."""
    if len(complete := np.flatnonzero(~missing.any(axis=1))):
        yield complete
    waiting: list[Array] = []
    for gap in gaps_of(missing):
        if len(gap.cells) >= _MANY_CELLS:
            yield gap.cells
            continue
        if waiting and (len(waiting) + 1) * len(gap.members) * missing.shape[1] > _MOST_GAP_VALUES:
            yield np.concatenate(waiting)
            waiting = []
        waiting.append(gap.cells)
    if waiting:
        yield np.concatenate(waiting)


def gap_root(precision: Precision, gap: Gap) -> Array:
    """The lower Cholesky factor of P[M, M]."""
    return lapack.dpotrf(precision.matrix[gap.members[:, None], gap.members], lower=True)[0]


def deviance(precision: Precision, values: Array, gaps: list[Gap]) -> Array:
    """Minus twice each cell's log likelihood at its best variance. Missing values must be 0."""
    weights = values @ precision.matrix
    squares = np.einsum("cm,cm->c", weights, values)
    freedom = np.full(len(values), values.shape[1] - 1)
    log_determinant = np.full(len(values), precision.log_determinant)
    for gap in gaps:
        root = gap_root(precision, gap)
        excess = lapack.dtrtrs(root, weights[gap.cells[:, None], gap.members].T, lower=True)[0]
        squares[gap.cells] -= (excess * excess).sum(axis=0)
        freedom[gap.cells] -= len(gap.members)
        log_determinant[gap.cells] += 2 * np.log(root.diagonal()).sum()
    return freedom * np.log(np.maximum(squares, 1e-300)) + log_determinant


class Kriging:
    """The fits of some cells. Arrays are (cell, member), and values are NaN where missing."""

    def __init__(self, precision: Precision, values: Array) -> None:
        self._precision = precision.matrix
        self.missing = np.isnan(values)
        self.filled = np.where(self.missing, 0, values) if self.missing.any() else values
        """The values, with the fit's own prediction for each missing one."""
        self.weights = self.filled @ precision.matrix
        self._gaps = gaps_of(self.missing)
        if self._gaps:
            self._close_gaps(precision)
        self.mean = self.filled @ precision.mean_weights

    def _close_gaps(self, precision: Precision) -> None:
        """Also keeps inv(P[M, M]) P[M, :] for each gap, padded alike, and zeros for no gap."""
        shape = (len(self._gaps) + 1, len(self._gaps[-1].members))
        self._gap_of = np.full(len(self.filled), len(self._gaps))
        self._lost = np.zeros(shape, int)
        self._spread = np.zeros((*shape, len(precision.matrix)))
        for index, gap in enumerate(self._gaps):
            root, count = gap_root(precision, gap), len(gap.members)
            spread = lapack.dpotrs(root, precision.matrix[gap.members], lower=True)[0]
            self._gap_of[gap.cells] = index
            self._lost[index, :count], self._spread[index, :count] = gap.members, spread
            self.filled[gap.cells[:, None], gap.members] = -self.filled[gap.cells] @ spread.T
        self.weights = np.where(self.missing, 0, self.filled @ precision.matrix)

    def _less_gaps(self, whole: Array, at_lost: Array, blocks: Blocks) -> Array:
        """The diagonal blocks of some A P for each gap's P, given (A P)[:, M] transposed."""
        spread = blocks.split(self._spread)
        return whole - np.einsum("gmba,gmbk->gbak", at_lost.reshape(spread.shape), spread)

    def _times(self, matrices: Array, vectors: Array) -> Array:
        """Each block's matrix times each cell's vector there, as (cell, member)."""
        of_cells = self._gap_of if self._gaps else ...
        terms = (
            matrices[of_cells, :, :, k] * vectors[..., k, None] for k in range(vectors.shape[-1])
        )
        return reduce(iadd, terms).reshape(len(vectors), -1)

    def _left_out_covariance(self, blocks: Blocks) -> Array:
        """Of each block's residuals, as ([gap], block, member, member)."""
        own = blocks.diagonal(self._precision)
        if self._gaps:
            own = self._less_gaps(own, self._precision[:, blocks.members][self._lost], blocks)
            # A missing member's row is empty. Any diagonal there leaves its residual at 0.
            lacking = blocks.split(self.missing[[gap.cells[0] for gap in self._gaps]])
            own[:-1] += lacking[..., None] * np.eye(blocks.size) * self._precision.max()
        return 1 / own if blocks.size == 1 else np.linalg.inv(own)

    def residuals(self, blocks: Blocks) -> Array:
        """Of each member, from the fit without its block. They are 0 where it is missing."""
        residuals = self._times(self._left_out_covariance(blocks), blocks.split(self.weights))
        return np.where(self.missing[:, blocks.members], 0, residuals) if self._gaps else residuals

    def residual_variances(self, blocks: Blocks) -> Array:
        """The variance that the kernel expects of each of `residuals`, as (cell or 1, member)."""
        diagonal = np.diagonal(self._left_out_covariance(blocks), axis1=-2, axis2=-1)
        by_gap = diagonal.reshape(len(self._gaps) + 1, -1)
        return by_gap[self._gap_of] if self._gaps else by_gap

    def variance_from_gaps(self, member_weights: Array) -> Array:
        """What missing members add to the variance of predictions, as (cell, point).

        `member_weights` gives the predictions from all members, as (member, point).
        """
        added = np.zeros((len(self.filled), member_weights.shape[1]))
        for gap in self._gaps:
            root = np.linalg.cholesky(self._precision[gap.members[:, None], gap.members])
            lost = linalg.solve_triangular(root, member_weights[gap.members], lower=True)
            added[gap.cells] = (lost * lost).sum(axis=0)
        return added

    def own_part(self, matrix: Array, blocks: Blocks, residuals: Array) -> Array:
        """What each row of `matrix @ weights` loses when its own block is left out of the fit."""
        rows = matrix.reshape(-1, blocks.size, matrix.shape[1])
        own = np.einsum("bam,bkm->bak", rows, blocks.rows(self._precision))
        if self._gaps:
            lost, places = np.unique(self._lost, return_inverse=True)
            own = self._less_gaps(own, (self._precision[lost] @ matrix.T)[places], blocks)
        return self._times(own, residuals.reshape(len(residuals), -1, blocks.size))
