"""The parts of a fit and their variances, exactly, for independent factors.

Each factor has a matrix F = 1 + C, and the kernel is their product. Multiplied out, each product
of Cs is one term of the fit's Sobol' decomposition. So the part behind any index is `A @ weights`,
where A is a simple function of the Cs. Its variance is `weights @ M @ weights`, where M is the same
function of the Cs with their spectra squared.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import special

from xsobol.array_types import Array
from xsobol.emulator.indices.estimates import Index, Parts
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.kernel import Features, Kernel, joined

_MOST_VALUES_HELD = 2**22


class _Operator(NamedTuple):
    """A matrix over (point, centre), and the cheapest chain of matrices that is its transpose."""

    matrix: Array
    chain: tuple[Array, ...]

    def of(self, weights: Array) -> Array:
        return reduce(np.matmul, self.chain, weights)


@dataclass(frozen=True, kw_only=True)
class Independent:
    """Decomposes fits. `factors` holds the positions of each factor's inputs in the kernel."""

    factors: Sequence[Sequence[int]]
    indices: tuple[Index, ...]

    def terms(self, matrices: list[Array]) -> Iterator[Array]:
        """From each factor's C, the matrix of the whole fit, and then those of each index."""
        yield joined(matrices)
        product = prod(1 + matrix for matrix in matrices)
        for index in self.indices:
            if index == "first_order":
                yield from matrices
            elif index == "total_order":
                yield from (matrix * product / (1 + matrix) for matrix in matrices)
            elif index == "second_order":
                yield from (a * b for a, b in combinations(matrices, 2))
            elif index == "pair_total_order":
                for a, b in combinations(matrices, 2):
                    yield joined([a, b]) * product / ((1 + a) * (1 + b))
            else:
                yield from _shapley_terms(matrices)

    def _operators(
        self, kernel: Kernel, rows: Features, centres: Features, power: int
    ) -> Iterator[_Operator]:
        matrices = [kernel.joint_term(each, rows, centres, power) for each in self.factors]
        lone = {}
        if self.indices[0] == "first_order":
            lone = {1 + k: inputs[0] for k, inputs in enumerate(self.factors) if len(inputs) == 1}
        for position, matrix in enumerate(self.terms(matrices)):
            if (index := lone.get(position)) is None:
                yield _Operator(matrix, (matrix.T,))
            else:
                # One input's main effect has the low rank of its basis, which halves the work.
                left = rows.by_input[index] * kernel.spectra[index] ** power
                yield _Operator(matrix, (centres.by_input[index], left.T))

    def parts(self, fit: Fit) -> Parts:
        variances, explained = self._variances(fit)
        kernel = fit.candidate.kernel
        priors = [joined(kernel.spectra[i].sum() for i in inputs) for inputs in self.factors]
        uncertain = np.maximum(np.array(list(self.terms(priors))) - explained, 0)
        return Parts(
            variances=variances,
            with_residuals=self._with_residuals(fit),
            share_of_misfit=(uncertain / (uncertain[0] + kernel.nugget))[:, None],
            error=np.zeros((len(variances), 1)),
            mean=fit.kriging.mean,
        )

    def _rows_at_once(self, fit: Fit) -> int:
        return max(32, _MOST_VALUES_HELD // (len(self.factors) * fit.process.roster.centres))

    def _variances(self, fit: Fit) -> tuple[Array, Array]:
        """Of each part in each cell, and how much of each part's prior variance a fit explains."""
        kernel, centres, weights = fit.candidate.kernel, fit.process.centres, fit.kriging.weights
        step = min(self._rows_at_once(fit), 128)
        variances, explained = [], []
        for start in range(0, len(centres), step):
            # The matrices are symmetric, so what lies right of the diagonal counts twice.
            rows, later = slice(start, start + step), slice(start, None)
            twice = np.where(np.arange(len(centres) - start) < step, 1, 2)
            doubled = weights[:, later] * twice
            precision = fit.candidate.precision.matrix[rows, later] * twice
            in_strip, of_prior = [], []
            for term in self._operators(kernel, centres[rows], centres[later], power=2):
                in_strip.append(np.einsum("cm,cm->c", term.of(doubled), weights[:, rows]))
                of_prior.append(np.vdot(term.matrix, precision))
            variances.append(in_strip)
            explained.append(of_prior)
        return np.sum(variances, axis=0), np.sum(explained, axis=0)

    def _with_residuals(self, fit: Fit) -> Array:
        """Each part times the residuals, summed in batches of members, as (part, cell, batch)."""
        process, kernel, step = fit.process, fit.candidate.kernel, self._rows_at_once(fit)
        roster = process.roster
        totals: dict[int, Array] = {}
        runs = [(blocks.members, blocks) for blocks in roster.blocks(step)]
        for rows, blocks in [*runs, *((rows, None) for rows in roster.others(step))]:
            residuals = np.ascontiguousarray(fit.residuals[:, rows])
            terms = self._operators(kernel, process.features[rows], process.centres, power=1)
            for position, term in enumerate(terms):
                part = term.of(fit.kriging.weights)
                if blocks:
                    part -= fit.kriging.own_part(term.matrix, blocks, residuals)
                part *= residuals
                totals[position] = totals.get(position, 0) + part @ roster.batches[rows]
        return np.array(list(totals.values()))


def _shapley_terms(matrices: list[Array]) -> list[Array]:
    """Each term of the decomposition is split evenly among its factors (Owen 2014).

    A factor's sum over all its terms is C times the integral over t, from 0 to 1, of the product
    of 1 + t C over the other factors. That is a polynomial, for which Gauss's rule is exact.
    """
    nodes, weights = special.roots_sh_legendre((len(matrices) + 1) // 2)
    integrals = [np.zeros_like(matrix) for matrix in matrices]
    for node, weight in zip(nodes, weights):
        factors = [1 / node + each for each in matrices]
        product = weight * node ** (len(factors) - 1) * prod(factors)
        for integral, factor in zip(integrals, factors):
            integral += product / factor
    return [each * integral for each, integral in zip(matrices, integrals)]
