"""The control-variate estimator. `docs/reference/control-variate.md` gives the formulas.

The output is split as f = g + r. The surrogate g is a sum of orthonormal terms, so its partial
variances are sums of squared coefficients, and only what involves the residual r is sampled.
Each fold of iterations is judged by a g that was fitted without it, so a poor g biases nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from threading import Lock

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.control_variate.surrogate import Surrogate
from xsobol.pickfreeze.estimators import Estimate, Estimator
from xsobol.pickfreeze.moments.run_moments import Moments
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils
from xsobol.reduce.cells import cells_with_same_gaps

NAME = "control-variate"
_FEW_GAPS = 1 / 32
"""A cell that lacks no more than this share of its changes is fitted as if it had them all."""
_MOST_PATTERNS = 4
"""Each pattern of gaps needs normal equations of its own, so only the commonest get them."""


class Surrogates:
    """The surrogates of one design, by the changes available. Tiles of cells share them."""

    def __init__(self, unit: Array, factor_of: Array) -> None:
        """`unit` is (iteration, base, input), and `factor_of` gives each input's factor."""
        self.unit, self.factor_of = unit, factor_of
        self._recent: dict[bytes, Surrogate] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        # A worker builds surrogates faster than they can be sent, and a lock cannot be sent.
        return Surrogates, (self.unit, self.factor_of)

    def of(self, available: Array) -> Surrogate:
        """The surrogate of the iterations that have any of these (factor, side, iteration)."""
        key, rows = available.tobytes(), available.any(axis=(0, 1))
        with self._lock:
            found = self._recent.pop(key, None)
            found = found or Surrogate(self.unit[rows], self.factor_of, available[..., rows])
            self._recent = dict([*self._recent.items(), (key, found)][-_MOST_PATTERNS:])
        return found


@dataclass(frozen=True, eq=False)
class Summands:
    """Turns a block of all iterations into terms whose means estimate the variances."""

    bases: tuple[int, int]
    hybrids: Array
    """Positions of the runs, as (factor, side)."""

    @property
    def stencils(self) -> Stencils:
        factors = len(self.hybrids)
        rows = np.array([[0, 1, 2 + j, 2 + factors + j] for j in range(factors)] + [[0, 1, 0, 0]])
        # Row 0 is zero, and so is the shift: a tiny index would drown in any other.
        return Stencils(("zero", "variance", "first", "total"), rows, (SHIFT,) * 4, 2, 1, self)

    def __call__(self, block: Array, surrogates: Surrogates) -> Array:
        by_run = block.swapaxes(0, 1)
        bases = by_run[list(self.bases)].astype(np.float64)
        changes = by_run[self.hybrids] - bases[: self.hybrids.shape[1]]
        groups = list(_by_pattern(np.isfinite(changes)))
        if len(groups) == 1 and groups[0][0].all():  # The usual case needs no copies.
            return _summands(bases, changes, surrogates.of(groups[0][0])).swapaxes(0, 1)
        summands = np.full((2 + 2 * len(changes), *bases.shape[1:]), np.nan)
        for available, cells in groups:
            rows = np.flatnonzero(available.any(axis=(0, 1)))[:, None]
            summands[:, rows, cells] = _summands(
                bases[:, rows, cells], changes[:, :, rows, cells], surrogates.of(available)
            )
        return summands.swapaxes(0, 1)


def _by_pattern(present: Array) -> Iterator[tuple[Array, Array]]:
    """Group cells by the changes that they have, as (factor, side, iteration).

    Runs that are pending or have failed leave the same gaps in every cell.
    """
    share = present.mean(axis=(0, 1, 2))
    is_gappy = (share > 0) & (share < 1 - _FEW_GAPS)
    alike = cells_with_same_gaps(np.moveaxis(present, -1, 0), among=is_gappy)
    commonest = sorted(alike, key=len, reverse=True)[:_MOST_PATTERNS]
    rest = share > 0 if commonest else np.ones(len(share), bool)
    for cells in commonest:
        rest[cells] = False
        yield present[..., cells[0]], cells
    if rest.any():
        yield np.ones(present.shape[:-1], bool), np.flatnonzero(rest)


def _summands(bases: Array, changes: Array, surrogate: Surrogate) -> Array:
    """Zero, then the terms of V, each V_j and each T_j, as (row, iteration, cell).

    `bases` is (base, iteration, cell) and `changes` (factor, side, iteration, cell). Both are
    standardised in place.
    """
    both = np.isfinite(bases[0]) & np.isfinite(bases[1])
    bases -= _mean(bases, both)
    scale = np.sqrt(_mean(bases**2, both))
    bases /= scale
    changes *= 1 / scale
    coefficients = surrogate.fit(changes)

    fitted = np.empty_like(bases)
    for slab in surrogate.slabs():
        fitted[:, slab.rows] = (slab.bases.T @ coefficients[slab.fold]).reshape(2, -1, len(scale))
    residuals = bases - fitted
    residuals -= _mean(residuals, both)

    factors = len(changes)
    summands = np.zeros((2 + 2 * factors, *bases.shape[1:]))
    variance, first, total = summands[1], summands[2 : 2 + factors], summands[2 + factors :]
    variance += (residuals * (2 * fitted + residuals)).mean(axis=0)
    for slab in surrogate.slabs():
        rows, of_fold = slab.rows, coefficients[slab.fold]
        variance[rows] += np.square(of_fold).sum(axis=0)
        # From A the partner is B, and from B it is A.
        partners = residuals[::-1][: surrogate.sides, rows]
        for j, own in enumerate(surrogate.of_factor):
            first[j, rows], total[j, rows] = _partial_variances(
                changes[j, :, rows],
                partners,
                terms=slab.changes[j],
                weights=of_fold[own],
                main=surrogate.main_counts[j],
            )
    return summands


def _partial_variances(
    changes: Array, partners: Array, *, terms: Array, weights: Array, main: int
) -> tuple[Array, Array]:
    """One factor's terms of V_j and T_j in one slab: what g gives exactly, plus what it missed.

    The first `main` of the factor's `terms` and `weights` are those of its main effect.
    """
    of_main = (terms[:main].T @ weights[:main]).reshape(changes.shape)
    of_all = (terms[main:].T @ weights[main:]).reshape(changes.shape)
    of_all += of_main
    missed = changes - of_all
    missed /= len(changes)  # The mean over the sides.
    of_main += partners
    of_all += changes
    exact = weights**2
    first = exact[:main].sum(axis=0) + np.einsum("sic,sic->ic", of_main, missed)
    return first, exact.sum(axis=0) + np.einsum("sic,sic->ic", of_all, missed) / 2


def _mean(bases: Array, valid: Array) -> Array:
    return np.sum(bases, axis=(0, 1), where=valid) / (2 * valid.sum(axis=0))


def _ratios(m: Moments) -> Estimate:
    variance, first, total = map(m.mean, m.runs("variance", "first", "total"))
    return first / variance, total / variance


ESTIMATOR = Estimator(
    NAME, _ratios, ("symmetric", "saltelli"), positive_total=True, fits_surrogate=True
)
