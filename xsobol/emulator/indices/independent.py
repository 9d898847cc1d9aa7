"""The parts of a fit and their variances, exactly, for independent factors.

Each factor has a matrix C, and the kernel is the product of all 1 + C. Multiplied out, each product
of Cs is one term of the fit's Sobol' decomposition. So the part behind any index is `A @ weights`,
where A is a simple function of the Cs. Its variance is `weights @ M @ weights`, where M is the same
function of the Cs with their spectra squared.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from math import prod

import numpy as np
from scipy import special

from xsobol.array_types import Array
from xsobol.emulator.indices.parts import Index, Parts
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.kernel import Kernel, factors_of, joined

_MOST_VALUES_HELD = 2**21


@dataclass(frozen=True, kw_only=True)
class Independent:
    """Decomposes fits. `factors` holds the positions of each factor's inputs in the kernel."""

    factors: Sequence[Sequence[int]]
    indices: tuple[Index, ...]
    takes_float32 = False

    def of_terms(self, term: Callable[[int], Array]) -> Iterator[Array]:
        """From each factor's C, the matrix of the whole fit, and then those of each index."""
        places = range(len(self.factors))
        yield reduce(_both, map(term, places))
        product = prod(factors_of(term(k)) for k in places)
        for index in self.indices:
            if index == "first_order":
                yield from map(term, places)
            elif index == "total_order":
                yield from (c * product / factors_of(c) for c in map(term, places))
            elif index == "second_order":
                yield from (term(j) * term(k) for j, k in combinations(places, 2))
            elif index == "pair_total_order":
                for a, b in (map(term, pair) for pair in combinations(places, 2)):
                    yield _both(a, b) * product / (factors_of(a) * factors_of(b))
            else:
                yield from _shapley_terms(term, places)

    def matrices(
        self, kernel: Kernel, rows: Array, columns: Array, *, power: int, keep: bool = True
    ) -> Iterator[Array]:
        """Each part's A, or its M for `power` 2. Without `keep`, no C waits in memory."""

        def term(factor: int) -> Array:
            return joined(kernel.terms(rows, columns, power, inputs=self.factors[factor]))

        return self.of_terms(cache(term) if keep else term)

    def share_of_misfit(self, kernel: Kernel, explained: Array) -> Array:
        """From how much of each part's prior variance a fit explains, as (part, 1)."""
        of_inputs = kernel.spectra.sum(axis=1)[:, None]
        priors = list(self.of_terms(lambda factor: joined(of_inputs[self.factors[factor]])))
        uncertain = np.maximum(np.array(priors) - explained[:, None], 0)
        return uncertain / (uncertain[0] + kernel.nugget)

    def parts(self, fit: Fit) -> Parts:
        variances, explained = self._variances(fit)
        return Parts(
            variances=variances,
            with_residuals=self._with_residuals(fit),
            share_of_misfit=self.share_of_misfit(fit.candidate.kernel, explained),
            error=np.zeros((len(variances), 1)),
            mean=fit.kriging.mean,
        )

    def _rows_at_once(self, fit: Fit) -> int:
        return max(32, _MOST_VALUES_HELD // (len(self.factors) * fit.members.centres))

    def _variances(self, fit: Fit) -> tuple[Array, Array]:
        """Of each part in each cell, and how much of each part's prior variance a fit explains."""
        candidate, weights, count = fit.candidate, fit.kriging.weights, fit.members.centres
        centres, step = candidate.training.centres, min(self._rows_at_once(fit), 128)
        variances, explained = [], []
        for start in range(0, count, step):
            # The matrices are symmetric, so what lies right of the diagonal counts twice.
            rows, later = slice(start, start + step), slice(start, None)
            twice = np.where(np.arange(count - start) < step, 1, 2)
            doubled = weights[:, later] * twice
            precision = candidate.precision().matrix[rows, later] * twice
            in_strip, of_prior = [], []
            for m in self.matrices(candidate.kernel, centres[:, rows], centres[:, later], power=2):
                in_strip.append(np.einsum("cm,cm->c", doubled @ m.T, weights[:, rows]))
                of_prior.append(np.vdot(m, precision))
            variances.append(in_strip)
            explained.append(of_prior)
        return np.sum(variances, axis=0), np.sum(explained, axis=0)

    def _with_residuals(self, fit: Fit) -> Array:
        members, kernel, step = fit.members, fit.candidate.kernel, self._rows_at_once(fit)
        features, centres = fit.candidate.training.features, fit.candidate.training.centres
        totals: dict[int, Array] = {}
        runs = [(blocks.members, blocks) for blocks in members.blocks(step)]
        for rows, blocks in [*runs, *((rows, None) for rows in members.others(step))]:
            residuals = np.ascontiguousarray(fit.residuals[:, rows])
            for place, a in enumerate(self.matrices(kernel, features[:, rows], centres, power=1)):
                part = fit.kriging.weights @ a.T
                if blocks:
                    part -= fit.kriging.own_part(a, blocks, residuals)
                part *= residuals
                totals[place] = totals.get(place, 0) + members.batches[rows].T @ part.T
        return np.array(list(totals.values()))


def _both(a: Array, b: Array) -> Array:
    """The C of two factors as one."""
    return a + b + a * b


def _shapley_terms(term: Callable[[int], Array], places: range) -> Iterator[Array]:
    """Each term of the decomposition is split evenly among its factors (Owen 2014).

    A factor's sum over all its terms is C times the integral over t, from 0 to 1, of the product
    of 1 + t C over the other factors. That is a polynomial, for which Gauss's rule is exact.
    """
    nodes, weights = special.roots_sh_legendre((len(places) + 1) // 2)
    nodes = nodes.reshape(-1, *[1] * term(0).ndim)
    products = prod(factors_of(nodes * term(k)) for k in places)
    for c in map(term, places):
        yield c * np.tensordot(weights, products / factors_of(nodes * c), 1)
