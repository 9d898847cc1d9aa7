"""The same parts as `Independent` gives, for large maps: each through a few functions.

A part's variance is a sum of squares, |B' z|^2, of the whitened values z. Most directions of B
hold next to nothing, so only the leading ones are kept. A few random combinations of the others
estimate what was dropped in each cell. That is added to the variance, and its error to the
interval. Sums of squares lose no digits, so the cells go through in float32.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xsobol.array_types import Array
from xsobol.emulator.indices.independent import Independent
from xsobol.emulator.indices.parts import Parts
from xsobol.emulator.process.candidates import Candidate
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.emulator.process.sharing import LocalCache, in_threads

_SHARE_DROPPED = 1e-4
"""Of the variance of a fit, as the kernel expects it, in any one part."""
_PROBES = 4
_CELLS_IN_CACHE = 256
_MOST_BYTES_KEPT = 2**26
"""The factors' matrices are made again for each use, if they would take more."""


@dataclass(frozen=True, kw_only=True)
class Compressed:
    """Decomposes fits whose cells all lack the same members. Any others go to `exact`."""

    exact: Independent
    takes_float32 = True
    _operators: LocalCache = field(default_factory=LocalCache, repr=False)

    def parts(self, fit: Fit) -> Parts:
        if (fit.present != fit.present[0]).any():
            return self.exact.parts(fit)
        operators = self._operators.get(
            fit.candidate, lambda: _Operators(self.exact, fit.candidate)
        )
        return operators.parts(fit)


class _Seating(NamedTuple):
    """Some items in batches of one length, as (batch, seat). Empty seats have no weight."""

    items: Array
    weights: Array

    @classmethod
    def of(cls, members: MemberOrder, owners: Array) -> "_Seating":
        """Each item goes into the batch of the member that owns it, with that member's weight."""
        batch_of, weights = members.batch_of[owners], members.weights[owners]
        by_batch = [np.flatnonzero((batch_of == b) & (weights > 0)) for b in np.unique(batch_of)]
        items = np.full((len(by_batch), max(map(len, by_batch))), -1)
        for row, batch in zip(items, by_batch):
            row[: len(batch)] = batch
        return cls(items, np.where(items < 0, 0, weights[items]).astype(np.float32))


class _Compression(NamedTuple):
    """One part, as a few functions."""

    to_functions: Array
    """From a cell's values to the functions' weights, as (function, member)."""
    to_probes: Array
    at_members: Array
    """(member, function)"""
    explained: float
    """The variance that the kernel expects of the part."""
    dropped: float

    @classmethod
    def of(
        cls, m: Array, a: Array, whitening: Array, *, most_dropped: float, seed: int
    ) -> "_Compression":
        """`m` and `a` are the part's matrices in `Independent`."""
        root = whitening @ _root_of(m)
        kept = _leading_directions(root, most_dropped)
        mixtures = np.random.default_rng(seed).normal(size=(len(kept), _PROBES)) / np.sqrt(_PROBES)
        leading, probes = root @ kept, root @ (mixtures - kept @ (kept.T @ mixtures))
        to_functions, sizes = leading.T @ whitening, (leading * leading).sum(axis=0)
        return cls(
            to_functions=to_functions.astype(np.float32),
            to_probes=(probes.T @ whitening).astype(np.float32),
            at_members=(a @ to_functions.T / sizes).astype(np.float32),
            explained=np.vdot(root, root),
            dropped=max(np.vdot(root, root) - sizes.sum(), 0),
        )


def _compressions(exact: Independent, candidate: Candidate) -> list[_Compression]:
    centres, whitening = candidate.training.centres, candidate.whitening()
    keep = 8 * len(exact.factors) * whitening.size <= _MOST_BYTES_KEPT
    pairs = zip(
        *(
            exact.matrices(candidate.kernel, centres, centres, power=power, keep=keep)
            for power in (2, 1)
        )
    )
    m, a = next(pairs)
    most_dropped = _SHARE_DROPPED * np.vdot(whitening @ m, whitening)
    # An error in the whole fit would be one in every index, so it keeps more.
    whole = _Compression.of(m, a, whitening, most_dropped=most_dropped / 30, seed=0)

    def compressed(item: tuple[int, tuple[Array, Array]]) -> _Compression:
        return _Compression.of(*item[1], whitening, most_dropped=most_dropped, seed=item[0])

    return [whole, *in_threads(compressed, enumerate(pairs, 1))]


class _Operators:
    """One kernel's maps from a cell's values to each part's functions, and back to the members."""

    def __init__(self, exact: Independent, candidate: Candidate) -> None:
        members = candidate.training.members
        self._precision = candidate.precision().matrix
        self._seats = _Seating.of(members, np.arange(members.centres))
        self._kin = np.nonzero(members.families[:, None] == members.families)
        self._kin_seats = _Seating.of(members, self._kin[0])

        to_functions, to_probes, self._at_members, explained, dropped = zip(
            *_compressions(exact, candidate)
        )
        self._to_functions = np.vstack([*to_functions, *to_probes])
        edges = np.cumsum([0, *map(len, to_functions)])
        self._rows = list(map(slice, edges[:-1], edges[1:]))
        self._at_seats = [each[self._seats.items.ravel()] for each in self._at_members]
        self._own_if_complete = self._own(self._to_functions)
        self._share_of_dropped = np.array(dropped)[:, None] / max(sum(dropped), 1e-300)
        self._share_of_misfit = exact.share_of_misfit(candidate.kernel, np.array(explained))

    def _own(self, to_functions: Array) -> Array:
        """How each part at a member moves with each value in its family: (batch, part, seat)."""
        member, kin = (each[self._kin_seats.items] for each in self._kin)
        own = [
            np.einsum("bsf,fbs->bs", at_members[member], to_functions[rows][:, kin])
            for at_members, rows in zip(self._at_members, self._rows)
        ]
        return np.stack(own, axis=1) * self._kin_seats.weights[:, None]

    def _own_without(self, lost: Array) -> Array:
        if not len(lost):
            return self._own_if_complete
        # A lost member's value is the fit's own prediction, and so moves with the others.
        spread = np.linalg.solve(self._precision[np.ix_(lost, lost)], self._precision[lost])
        return self._own(
            self._to_functions - self._to_functions[:, lost] @ spread.astype(np.float32)
        )

    def parts(self, fit: Fit) -> Parts:
        values = fit.kriging.filled.astype(np.float32, copy=False)
        own = self._own_without(np.flatnonzero(~fit.present[0]))
        shape = (len(self._rows), len(values))
        variances, dropped = np.empty(shape), np.empty(shape)
        with_residuals = np.empty((shape[0], len(self._seats.items), shape[1]), np.float32)
        for start in range(0, len(values), _CELLS_IN_CACHE):
            cells = slice(start, start + _CELLS_IN_CACHE)
            functions = self._to_functions @ values[cells].T
            probed = functions[self._rows[-1].stop :].reshape(shape[0], _PROBES, -1)
            dropped[:, cells] = np.einsum("pkc,pkc->pc", probed, probed)
            for part, rows in enumerate(self._rows):
                variances[part, cells] = np.einsum("fc,fc->c", functions[rows], functions[rows])
            residuals = fit.residuals[cells].T.astype(np.float32, order="C")
            with_residuals[..., cells] = self._with_residuals(functions, residuals, own)
        # One part's few probes can miss by chance what those of all the parts show.
        at_stake = np.maximum(dropped, self._share_of_dropped * dropped.sum(axis=0))
        # It also lacks its product with the residuals, which each member enters twice.
        squared_error = at_stake * (at_stake + 8 * fit.misfit / fit.count)
        return Parts(
            variances=variances + dropped,
            with_residuals=with_residuals,
            share_of_misfit=self._share_of_misfit,
            error=np.sqrt(squared_error),
            mean=fit.kriging.mean,
        )

    def _with_residuals(self, functions: Array, residuals: Array, own: Array) -> Array:
        """Leaving a family out moves the fit as taking its residuals off its values would."""
        seated = residuals[self._seats.items] * self._seats.weights[..., None]
        found = np.empty((len(self._rows), len(seated), seated.shape[-1]), np.float32)
        for of_part, at_seats, rows in zip(found, self._at_seats, self._rows):
            part = (at_seats @ functions[rows]).reshape(seated.shape)
            np.einsum("bsc,bsc->bc", part, seated, out=of_part)
        member, kin = (each[self._kin_seats.items] for each in self._kin)
        found -= (own @ (residuals[member] * residuals[kin])).transpose(1, 0, 2)
        return found


def _root_of(matrix: Array, tolerance: float = -1) -> Array:
    """G with few columns, for which G G' is the matrix: to rounding, or to this on the diagonal."""
    triangle, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=True)
    return np.tril(triangle[:, :rank])[np.argsort(pivots)]


def _leading_directions(root: Array, dropped: float) -> Array:
    """Orthonormal mixtures of the columns, which leave out squares of at most `dropped`."""
    products = root.T @ root
    if products.trace() <= dropped:
        return np.empty((len(products), 0))
    # A factorisation that stops early is far cheaper than all the eigenvectors.
    rough = _root_of(products, dropped / len(products))
    sizes, mixtures = np.linalg.eigh(rough.T @ rough)
    sizes, mixtures = sizes[::-1], mixtures[:, ::-1]
    count = 1 + np.count_nonzero(products.trace() - sizes.cumsum()[:-1] > dropped)
    return rough @ mixtures[:, :count] / np.sqrt(sizes[:count])
