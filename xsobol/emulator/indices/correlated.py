"""The parts of a fit and their variances, for inputs joined by a Gaussian copula.

The indices are those of Kucherenko et al. (2012), and the Shapley effects follow Goda (2021). They
are means over simulated points. A fit is linear in its weights, so each mean is taken once, as a
matrix M over the centres, and a cell's variance is `weights @ M @ weights`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from xsobol.array_types import Array
from xsobol.emulator.indices.parts import Parts
from xsobol.emulator.inputs.marginals import Marginal
from xsobol.emulator.process.candidates import Candidate, TrainingSet
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.kernel import Kernel, padded
from xsobol.emulator.process.prediction import Readings
from xsobol.emulator.process.sharing import LocalCache
from xsobol.tiles import power_of_two

_SCORE_LIMIT, _SCORE_STEPS = 5.0, 8192
_BATCHES = 8
_FEWEST_POINTS, _MOST_POINTS = 2**12, 2**14
_WORK = 3e9
"""Between those limits, points x centres x inputs x factors is kept below this."""
_POINTS_FOR_EFFECTS, _POINTS_FOR_BANDS = 512, 128
_PROBES = 16


class Simulation:
    """Points of the copula, as normal scores over (point, input), and the kernel at them."""

    def __init__(
        self, correlation: Array, marginals: Sequence[Marginal], training: TrainingSet
    ) -> None:
        self.correlation, self.training, self._marginals = correlation, training, marginals
        self._root, self._cache = np.linalg.cholesky(correlation), LocalCache()

    def _table(self) -> Array:
        grid = special.ndtr(np.linspace(-_SCORE_LIMIT, _SCORE_LIMIT, _SCORE_STEPS + 1))
        pairs = zip(self._marginals, self.training.points.bases)
        return padded([basis(marginal.values_at(grid)) for marginal, basis in pairs], 0)

    def scores(self, unit: Array) -> Array:
        return special.ndtri(np.clip(unit, 1e-12, 1 - 1e-12)) @ self._root.T

    def features(self, scores: Array) -> Array:
        place = np.clip(scores / (2 * _SCORE_LIMIT) + 0.5, 0, 1)
        steps = (place * _SCORE_STEPS).round().astype(int).T
        return self._cache.get("table", self._table)[np.arange(len(steps))[:, None], steps]

    def covariance(self, kernel: Kernel, scores: Array) -> Array:
        return kernel.covariance(self.features(scores), self.training.centres)

    def given(self, inputs: Sequence[int], values: Array, fresh: Array) -> Array:
        """Move fresh points so that they are draws given these inputs' values."""
        inputs = list(inputs)
        slopes = np.linalg.solve(self.correlation[np.ix_(inputs, inputs)], self.correlation[inputs])
        return fresh + (values - fresh[:, inputs]) @ slopes

    def main_effects(self, inputs: Sequence[int], quantiles: Array, kernel: Kernel) -> Readings:
        """The fit's mean given each input at each quantile."""
        fresh = self.scores(qmc.Sobol(len(self._root), rng=0).random(_POINTS_FOR_EFFECTS))
        covariances, variances, few = [], [], slice(_POINTS_FOR_BANDS)
        for index in inputs:
            for score in special.ndtri(quantiles):
                points = self.features(self.given([index], score, fresh))
                covariance = kernel.covariance(points, self.training.centres)
                covariances.append([covariance.mean(axis=0), covariance[few].mean(axis=0)])
                variances.append(kernel.covariance(points[:, few], points[:, few]).mean())
        of_all, of_few = np.array(covariances).transpose(1, 0, 2)
        return Readings(covariance=of_all, variance=np.array(variances), for_variance=of_few)


@dataclass(frozen=True, kw_only=True)
class _Means:
    """One kernel's simulated means. The whole fit comes first, and then each index's part."""

    matrices: Array
    """(part, centre, centre)"""
    errors: Array
    """The simulation's standard error of each part's share, in the worst of a few cells."""
    mean: Array
    """The kernel's mean over the points, for each centre."""


class Correlated:
    """Decomposes fits. `factors` holds the positions of each factor's inputs in the kernel."""

    takes_float32 = False

    def __init__(
        self, simulation: Simulation, *, factors: Sequence[Sequence[int]], shapley: bool
    ) -> None:
        self._integrator = partial(_Integrator, simulation, factors, shapley=shapley)
        self._cache = LocalCache()

    def parts(self, fit: Fit) -> Parts:
        candidate, weights = fit.candidate, fit.kriging.weights
        means = self._cache.get(candidate, lambda: self._integrator().means(candidate))
        variances = np.array([((weights @ each) * weights).sum(axis=1) for each in means.matrices])
        shares = variances / np.maximum(variances[0], 1e-300)
        mean = fit.kriging.mean + weights @ means.mean
        fitted = np.nan_to_num(fit.values - fit.residuals - mean[:, None])
        whole = (fitted * fit.residuals) @ fit.members.batches
        # The parts are not evaluated at the members. Each gets its share of the whole's product
        # with the residuals, and the variance of what that share leaves out.
        left_out = 4 * np.abs(variances * (1 - shares)) * fit.held_out_misfit / fit.count
        noise = candidate.kernel.nugget / np.mean(1 / candidate.precision().matrix.diagonal())
        return Parts(
            variances=variances,
            with_residuals=shares[:, None] * whole.T,
            share_of_misfit=shares * max(0, 1 - noise),
            error=np.sqrt(left_out + (means.errors[:, None] * variances[0]) ** 2),
            mean=mean,
        )


class _Integrator:
    """Each variance is the mean of a product of two differences of the fit."""

    def __init__(
        self, simulation: Simulation, factors: Sequence[Sequence[int]], *, shapley: bool
    ) -> None:
        self._simulation, self._factors, self._shapley = simulation, factors, shapley
        inputs = len(simulation.correlation)
        affordable = power_of_two(
            _WORK / (simulation.training.members.centres * inputs * len(factors))
        )
        points = int(np.clip(affordable, _FEWEST_POINTS, _MOST_POINTS))
        # Batches of one scrambling would share their error, which their spread could not show.
        samplers = (qmc.Sobol(2 * inputs + len(factors), rng=seed) for seed in range(_BATCHES))
        unit = np.concatenate([sampler.random(points // _BATCHES) for sampler in samplers])
        self._first = simulation.scores(unit[:, :inputs])
        self._second = simulation.scores(unit[:, inputs : 2 * inputs])
        self._turns = unit[:, 2 * inputs :].argsort(axis=1).argsort(axis=1)

    def means(self, candidate: Candidate) -> _Means:
        parts = 1 + len(self._factors) * (1 if self._shapley else 2)
        centres = candidate.training.members.centres
        # The weights of a few cells drawn from the kernel itself.
        probes = candidate.whitening().T @ np.random.default_rng(0).normal(size=(centres, _PROBES))
        matrices = np.zeros((parts, centres, centres))
        probed = np.zeros((_BATCHES, parts, probes.shape[1]))
        mean = self._simulation.covariance(candidate.kernel, self._first).mean(axis=0)
        for batch, points in enumerate(np.split(np.arange(len(self._first)), _BATCHES)):
            for part, left, right in self._products(candidate.kernel, points, mean):
                matrices[part] += left.T @ right
                probed[batch, part] += ((left @ probes) * (right @ probes)).sum(axis=0)
        spread = (probed / np.maximum(probed[:, :1], 1e-300)).std(axis=0, ddof=1)
        return _Means(
            matrices=matrices / len(self._first),
            errors=spread.max(axis=1, initial=0) / np.sqrt(_BATCHES),
            mean=mean,
        )

    def _products(
        self, kernel: Kernel, points: Array, mean: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        simulation, first, second = self._simulation, self._first[points], self._second[points]
        at_first, at_second = (simulation.covariance(kernel, each) for each in (first, second))
        if self._shapley:
            yield 0, (at_first - at_second) / 2, at_first - at_second
            before, turns = at_second, self._turns[points]
            for turn, scores in enumerate(self._walk(first, second, turns)):
                after = simulation.covariance(kernel, scores)
                left, right = at_first - (before + after) / 2, after - before
                for factor, moves in enumerate((turns == turn).T):
                    yield 1 + factor, left[moves], right[moves]
                before = after
            return
        yield 0, at_first - mean, at_first - mean
        for factor, inputs in enumerate(self._factors):
            others = [i for i in range(first.shape[1]) if i not in inputs]
            kept, redrawn = (
                simulation.covariance(kernel, simulation.given(known, first[:, known], second))
                for known in (list(inputs), others)
            )
            yield 1 + factor, at_first - mean, kept - at_second
            yield 1 + len(self._factors) + factor, (at_first - redrawn) / 2, at_first - redrawn

    def _walk(self, first: Array, second: Array, turns: Array) -> Iterator[Array]:
        """From the second points to the first, fixing one more factor at each turn."""
        turn_of_input = np.empty(first.shape, int)
        for factor, inputs in enumerate(self._factors):
            turn_of_input[:, list(inputs)] = turns[:, [factor]]
        order = turn_of_input.argsort(axis=1, kind="stable")
        rows = np.arange(len(first))[:, None]
        root = np.linalg.cholesky(self._simulation.correlation[order[..., None], order[:, None]])
        steps = np.linalg.solve(root, (first - second)[rows, order, None])[..., 0]
        for turn in range(len(self._factors)):
            taken = steps * (turn_of_input[rows, order] <= turn)
            scores = second.copy()
            scores[rows, order] += np.einsum("pik,pk->pi", root, taken)
            yield scores
