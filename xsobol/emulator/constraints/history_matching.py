"""Judges input sets by their implausibility (Williamson et al. 2013, Clim. Dyn. 41, 1703-1729).

For an observation z with the error e, and a prediction m with the standard deviation s, that is
|z - m| / sqrt(s² + e²). An observation fails a set where this is above the threshold.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import ceil
from numbers import Real
from typing import Any

import numpy as np

from xsobol.array_types import Array
from xsobol.cautions import DataWarning, ResultWarning, warn
from xsobol.emulator.constraints.observations import Observations
from xsobol.emulator.inputs.splines import InputPoints
from xsobol.emulator.process.cell_fits import Asked, Process
from xsobol.emulator.process.prediction import AtPoints, Prediction, Validation
from xsobol.emulator.process.sharing import in_threads
from xsobol.emulator.training import Trained
from xsobol.progress import progress_bar
from xsobol.reduce.threads import serial_blas
from xsobol.refusals import setting
from xsobol.tiles import even_slices

_VALUES_READ_AT_ONCE, _VALUES_AT_ONCE = 2**25, 2**20
_OBSERVATIONS_AT_ONCE = 512
_TRIALS = 2000
_MOST_CHANCE, _ADVISED_CHANCE = 0.1, 0.05
"""Of ruling out the true inputs."""
_NEXT_TO_ALL = 0.95
_SAMPLED_SETS, _NEAREST_SETS, _MOST_NAMED = 2048, 256, 5
_SECONDS_WITHOUT_PROGRESS = 3


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """The implausibility at which an observation fails a set, and the share that may fail it."""

    threshold: float
    tolerance: float

    def __post_init__(self) -> None:
        if not (isinstance(self.threshold, Real) and 0 < self.threshold < np.inf):
            raise ValueError(f"threshold must be a number above 0, not {self.threshold!r}.")
        if not (isinstance(self.tolerance, Real) and 0 <= self.tolerance < 1):
            raise ValueError(
                "tolerance is the share of the observations that may fail, from 0 to under 1. "
                f"It cannot be {self.tolerance!r}."
            )

    def allowed(self, observations: int) -> int:
        return int(self.tolerance * observations + 1e-9)


@dataclass(frozen=True, kw_only=True)
class _Block:
    """A few observations, with their cells' members in memory as (member, observation)."""

    observations: Observations
    members: Array
    process: Process

    def predicted(self, points: InputPoints) -> tuple[Array, Array]:
        """The mean and standard deviation, as (point, observation)."""
        asked = Asked(self.process, AtPoints(points))
        reduction = Prediction(points=len(points), with_sd=True)
        found = reduction.accumulate(self.members[:, None], 0, asked)  # type: ignore[arg-type]
        return found["predicted"], found["predicted_sd"]

    def held_out(self) -> tuple[Array, Array]:
        """The same for each member, from a fit without it."""
        reduction = Validation(points=len(self.members))
        found = reduction.accumulate(self.members[:, None], 0, Asked(self.process, None))
        return found["predicted"], found["predicted_sd"]

    @np.errstate(divide="ignore", invalid="ignore")
    def implausibility(self, misfit: Array, sd: Array) -> Array:
        """It is 0 where there is no value, or neither a misfit nor any error."""
        return np.fmax(abs(misfit) / np.hypot(sd, self.observations.errors), 0)


class HistoryMatch:
    """Takes the observations a block at a time, and drops each set once too many have failed it.

    Beside the sets, each member takes its turn as the truth: it is observed with random errors,
    and judged by a fit without it. That shows how often the criterion rules out the true inputs.
    """

    def __init__(
        self, trained: Trained, observed: list[Observations], criterion: Criterion
    ) -> None:
        self._trained, self._observed, self._criterion = trained, observed, criterion
        self._given = sum(map(len, observed))
        self._repeats = ceil(_TRIALS / trained.members.size)
        self._generator = np.random.default_rng(0)
        shape = (self._repeats, trained.members.size)
        self._trial_failures, self._trial_worst = np.zeros(shape, int), np.zeros(shape)
        self._has_values = np.zeros(trained.members.size, bool)
        self._unfit: list[Observations] = []
        self._mostly_emulator = 0
        self.used = 0
        """The number of observations in cells that have a fit."""

    def keep(self, points: InputPoints, *, are_drawn: bool) -> Array:
        """The positions of the sets that are not ruled out. It warns of what may mislead.

        Unless they `are_drawn` from the inputs' distributions, it is no surprise if all fit.
        """
        failures = np.zeros(len(points), int)
        # Some sets meet every observation, whatever they fail, to show why none is left.
        sample = best = np.arange(min(len(points), _SAMPLED_SETS))
        # Cells without a fit can only lower the number that may fail.
        allowed = self._criterion.allowed(self._given)
        options = {"desc": "Matching", "unit": "observation", "delay": _SECONDS_WITHOUT_PROGRESS}
        with progress_bar(self._given, None, **options) as bar, serial_blas():
            for block in self._blocks():
                self._try_members(block)
                left = np.unique(np.r_[sample, best, np.flatnonzero(failures <= allowed)])
                failures[left] += self._failures(block, points[left])
                nearest = left[failures[left] == failures[left].min()]
                best = nearest[:_NEAREST_SETS]
                bar.update(len(block.observations))
            self._warn_of_unfit()
            kept = np.flatnonzero(failures <= self._criterion.allowed(self.used))
            remarks = [] if len(kept) else [self._why_none(points[best])]
        if are_drawn and len(kept) > _NEXT_TO_ALL * len(points):
            remarks.append(self._why_all(len(kept) / len(points)))
        if self.chance > _MOST_CHANCE:
            remarks.append(self._why_too_strict())
        if remarks:
            warn(" ".join(remarks), ResultWarning)
        return kept

    @property
    def chance(self) -> float:
        """Of ruling out the true inputs, if the model and the errors are right."""
        failures = self._trial_failures[:, self._has_values]
        return float(np.mean(failures > self._criterion.allowed(self.used)))

    @property
    def attrs(self) -> dict[str, Any]:
        """What the table of kept sets records."""
        doubts = (self._trained.attrs[each.output.name].get("doubt") for each in self._observed)
        doubt = " ".join(dict.fromkeys(filter(None, doubts)))
        found = {"observations": self.used, **asdict(self._criterion), "chance": self.chance}
        return found | ({"doubt": doubt} if doubt else {})

    def _blocks(self) -> Iterator[_Block]:
        members = self._trained.members
        for observations in self._observed:
            process = self._trained.processes[observations.output.name]
            for slab in even_slices(len(observations), _VALUES_READ_AT_ONCE // members.size):
                read = observations[slab]
                values = read.members(members.dim)
                for some in even_slices(len(read), _OBSERVATIONS_AT_ONCE):
                    yield _Block(observations=read[some], members=values[:, some], process=process)

    def _failures(self, block: _Block, points: InputPoints) -> Array:
        def count(some: slice) -> Array:
            mean, sd = block.predicted(points[some])
            found = block.implausibility(block.observations.values - mean, sd)
            return (found > self._criterion.threshold).sum(axis=1)

        at_once = _VALUES_AT_ONCE // max(len(block.observations), block.process.members.centres)
        return np.concatenate(in_threads(count, even_slices(len(points), at_once)))

    def _try_members(self, block: _Block) -> None:
        mean, sd = block.held_out()
        is_known, errors = np.isfinite(mean), block.observations.errors
        has_fit = is_known.any(axis=0)
        self.used += int(has_fit.sum())
        if not has_fit.all():
            self._unfit.append(block.observations[np.flatnonzero(~has_fit)])
        self._has_values |= is_known.any(axis=1)
        self._mostly_emulator += int(((sd > errors).sum(axis=0) > is_known.sum(axis=0) / 2).sum())
        for failures, worst in zip(self._trial_failures, self._trial_worst):
            observed = block.members + errors * self._generator.normal(size=mean.shape)
            found = block.implausibility(observed - mean, sd)
            failures += (found > self._criterion.threshold).sum(axis=1)
            np.maximum(worst, found.max(axis=1), out=worst)

    def _warn_of_unfit(self) -> None:
        if not self._unfit:
            return
        example = self._unfit[0].name_of(0)
        if not self.used:
            raise ValueError(
                f"Every observation lies in a cell where too few members have a value, such as "
                f"{example}."
            )
        warn(
            f"{self._given - self.used:,} of {self._given:,} observations are left out, since too "
            f"few members have a value in their cells. One is {example}.",
            DataWarning,
        )

    def _why_none(self, nearest: InputPoints) -> str:
        """Names the observations that fail most of the sets that came nearest."""
        failing = []
        for block in self._blocks():
            observations, (mean, sd) = block.observations, block.predicted(nearest)
            found = block.implausibility(observations.values - mean, sd)
            shares = (found > self._criterion.threshold).mean(axis=0)
            for i in np.flatnonzero(shares):
                emulated = np.median(mean[found[:, i] > self._criterion.threshold, i])
                figures = f"observed {observations.values[i]:.4g}, emulated {emulated:.4g}"
                words = f"{observations.name_of(int(i))} ({figures})"
                failing.append((shares[i], found[:, i].max(), words))
        named = [words for *_, words in sorted(failing, reverse=True)]
        rest = f", and {len(named) - _MOST_NAMED:,} more" * (len(named) > _MOST_NAMED)
        return (
            f"No input set is left. Those that come nearest are ruled out by "
            f"{'; '.join(named[:_MOST_NAMED])}{rest}. Check these observations and their units, "
            f"and that {setting('error')} includes what the model itself gets wrong. If they are "
            f"sound, widen the inputs' ranges or raise {setting('n', flag='-n')}."
        )

    def _why_all(self, share: float) -> str:
        if self._mostly_emulator > self.used / 2:
            return (
                f"The emulator is too poor to rule much out, so {share:.1%} of the sets are kept: "
                "its own error is larger than the observations'. Check validate(), and add members."
            )
        return (
            f"The observations rule out next to nothing, so {share:.1%} of the sets are kept: the "
            f"inputs move the output there by less than {setting('error')} allows."
        )

    def _why_too_strict(self) -> str:
        failures, worst = (
            np.quantile(each[:, self._has_values], 1 - _ADVISED_CHANCE, method="higher")
            for each in (self._trial_failures, self._trial_worst)
        )
        advice = []
        if failures < self.used:
            advice.append(setting("tolerance", _rounded_up(failures / self.used)))
        if not self._criterion.tolerance and np.isfinite(worst):
            advice.append(setting("threshold", _rounded_up(worst)))
        remedy = " or ".join(advice) or f"a larger {setting('error')}"
        return (
            f"The true inputs are ruled out by chance {self.chance:.0%} of the time, since each "
            f"observation may fail them. Pass {remedy} to bring that to {_ADVISED_CHANCE:.0%}."
        )


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / step - 1e-9) * step:.2g}")
