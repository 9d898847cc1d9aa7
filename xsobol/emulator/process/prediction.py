"""The reductions from all members of some cells to their fits' values, elsewhere or held out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.emulator.inputs.splines import InputPoints
from xsobol.emulator.process.candidates import Candidate, TrainingSet, features_at
from xsobol.emulator.process.cell_fits import Asked, Fit, Process
from xsobol.emulator.process.kernel import Kernel
from xsobol.emulator.process.limits import limits_of
from xsobol.emulator.process.sharing import LocalCache
from xsobol.emulator.process.standardising import Standardised

_POINTS_AT_ONCE = 2048
_MOST_VALUES_KEPT = 2**21
_EXACT = 1e-6
"""No kernel fits an output that is cut off at a limit with less misfit than this."""


class Readings(NamedTuple):
    """What a kernel says of some values of a fit, at points or as means over points."""

    covariance: Array
    """With the members, as (reading, centre)."""
    variance: Array
    """Before any member is seen."""
    for_variance: Array | None = None
    """The covariance that goes with `variance`, if that is of fewer points."""


class Question(Protocol):
    """Gives the values that are asked of a fit, a run of them at a time."""

    def __len__(self) -> int: ...

    def readings(self, candidate: Candidate) -> Iterator[Readings]: ...


@dataclass(frozen=True)
class AtPoints:
    """New runs of the model, with whatever noise it has."""

    points: InputPoints
    _cache: LocalCache = field(default_factory=LocalCache, repr=False)

    def __len__(self) -> int:
        return len(self.points)

    def readings(self, candidate: Candidate) -> Iterator[Readings]:
        if len(self) * candidate.training.members.centres > _MOST_VALUES_KEPT:
            return self._readings(candidate)
        return iter(self._cache.get(candidate, lambda: list(self._readings(candidate))))

    def _readings(self, candidate: Candidate) -> Iterator[Readings]:
        kernel = candidate.kernel
        for start in range(0, len(self), _POINTS_AT_ONCE):
            features = features_at(self.points[start : start + _POINTS_AT_ONCE])
            covariance = kernel.covariance(features, candidate.training.centres)
            yield Readings(covariance, kernel.variance(features) + kernel.nugget)


@dataclass(frozen=True)
class OfKernel:
    """Readings that a function makes from the kernel, such as main effects."""

    make: Callable[[Kernel], Readings]
    count: int
    _cache: LocalCache = field(default_factory=LocalCache, repr=False)

    def __len__(self) -> int:
        return self.count

    def readings(self, candidate: Candidate) -> Iterator[Readings]:
        yield self._cache.get(candidate, lambda: self.make(candidate.kernel))


def main_effects(
    inputs: Sequence[int], grid: Array, training: TrainingSet, kernel: Kernel
) -> Readings:
    """For independent inputs, the fit's mean given each one at each point of its grid."""
    covariance = kernel.terms(grid, training.centres, inputs=inputs)
    variance = np.einsum("ipf,ipf,if->ip", grid, grid, kernel.spectra)[inputs]
    return Readings(covariance.reshape(-1, covariance.shape[-1]), variance.ravel())


def _kernel_variance(fit: Fit, readings: Readings) -> Array:
    """What is left of the readings' variance after the members, as (cell or 1, reading)."""
    candidate, precision = fit.candidate, fit.candidate.precision()
    covariance = readings.covariance if readings.for_variance is None else readings.for_variance
    white = candidate.whitening() @ covariance.T
    of_mean = precision.mean_variance - 2 * covariance @ precision.mean_weights
    left = readings.variance - np.einsum("mp,mp->p", white, white) + of_mean
    if not fit.kriging.missing.any():
        return abs(left[None])  # Rounding can leave it just below 0.
    member_weights = candidate.whitening().T @ white + precision.mean_weights[:, None]
    return abs(left) + fit.kriging.variance_from_gaps(member_weights)


def _residual_variances(fit: Fit) -> Array:
    """What the kernel expects of each member's residual, as (cell, member)."""
    members, training = fit.members, fit.candidate.training
    parts = [fit.kriging.residual_variances(each) for each in members.blocks(members.centres)]
    others = AtPoints(training.points[members.centres :])
    parts += [_kernel_variance(fit, each) for each in others.readings(fit.candidate)]
    return np.hstack([np.broadcast_to(part, (len(fit.values), part.shape[1])) for part in parts])


class _Blend:
    """The mean and variance of the kernels' answers together, each by its say: (cell, point)."""

    def __init__(self, cells: Standardised, points: int) -> None:
        self._cells = cells
        self._mean, self._square = np.zeros((2, len(cells.values), points))
        self._say, self._misfit, self._variance = np.zeros((3, len(cells.values)))

    def add(self, fit: Fit, points: slice, mean: Array, variance: Array | None) -> None:
        self._mean[fit.cells, points] += fit.say[:, None] * mean
        if variance is not None:
            self._square[fit.cells, points] += fit.say[:, None] * (variance + mean * mean)

    def count(self, fit: Fit) -> None:
        self._say[fit.cells] += fit.say
        self._misfit[fit.cells] += fit.say * fit.held_out_misfit
        self._variance[fit.cells] += fit.say * fit.members_variance

    @np.errstate(all="ignore")
    def finish(self, block: Array, process: Process, *, with_sd: bool) -> NamedArrays:
        """In the output's units, over (point, cell)."""
        cells = self._cells
        scale = np.where((self._say > 0) | (cells.scale == 0), cells.scale, np.nan)
        low, high = np.where(
            self._misfit > _EXACT, limits_of(block, process.limits), [[-np.inf], [np.inf]]
        )
        found = {
            "predicted": np.clip(cells.mean + scale * self._mean.T, low, high),
            "q2": 1 - self._misfit / self._variance,
        }
        if with_sd:
            found["predicted_sd"] = scale * np.sqrt(abs(self._square - self._mean**2)).T
        return found


@dataclass(frozen=True, kw_only=True)
class OfWholeCells:
    """A reduction whose tasks have all the members of their cells, and so nothing to merge."""

    points: int

    @property
    def state_bytes_per_cell(self) -> int:
        return 6 * 8 * (self.points + 1)

    def merge(self, states: Sequence[NamedArrays]) -> NamedArrays:
        (only,) = states
        return only

    def finish(self, state: NamedArrays) -> NamedArrays:
        return state


@dataclass(frozen=True, kw_only=True)
class Prediction(OfWholeCells):
    """Gives `predicted` and perhaps `predicted_sd` over (point, cell), and `q2`.

    The kernel says how the error grows away from the members, and the held-out residuals say how
    large it is.
    """

    with_sd: bool = False

    def blank(self) -> NamedArrays:
        names = ["predicted", "predicted_sd"] if self.with_sd else ["predicted"]
        return {name: np.zeros((self.points, 1)) for name in names} | {"q2": np.zeros(1)}

    def accumulate(self, block: Array, start: int, design_data: Asked[Question]) -> NamedArrays:
        process, question = design_data.process, design_data.question
        cells = process.standardise(block[:, 0])
        blend = _Blend(cells, self.points)
        for fit in process.fits(cells):
            blend.count(fit)
            size, first = None, 0
            if self.with_sd:
                size = fit.mean(fit.held_out_residuals**2 / _residual_variances(fit))[:, None]
            for readings in question.readings(fit.candidate):
                mean = fit.kriging.weights @ readings.covariance.T + fit.kriging.mean[:, None]
                variance = None if size is None else size * _kernel_variance(fit, readings)
                blend.add(fit, slice(first, first + mean.shape[1]), mean, variance)
                first += mean.shape[1]
        return blend.finish(block[:, 0], process, with_sd=self.with_sd)


@dataclass(frozen=True, kw_only=True)
class Validation(OfWholeCells):
    """Gives each member's `predicted` and `predicted_sd` without its family, and `q2`."""

    def blank(self) -> NamedArrays:
        return Prediction(points=self.points, with_sd=True).blank()

    def accumulate(self, block: Array, start: int, design_data: Asked[None]) -> NamedArrays:
        process, members = design_data.process, design_data.process.members
        cells = process.standardise(block[:, 0])
        blend = _Blend(cells, len(members.order))
        for fit in process.fits(cells):
            blend.count(fit)
            expected = _residual_variances(fit)
            ratios = members.weights * fit.held_out_residuals**2 / expected
            of_others = ratios.sum(axis=1, keepdims=True) - members.family_sums(ratios)
            others = fit.count[:, None] - members.family_sums(members.weights * fit.present)
            held_out = fit.values - fit.held_out_residuals
            blend.add(fit, slice(None), held_out, expected * of_others / others)
        found = blend.finish(block[:, 0], process, with_sd=True)
        for name in ("predicted", "predicted_sd"):
            in_given_order = np.full(block[:, 0].shape, np.nan)
            in_given_order[members.order] = found[name]
            found[name] = np.where(np.isfinite(block[:, 0]), in_given_order, np.nan)
        return found
