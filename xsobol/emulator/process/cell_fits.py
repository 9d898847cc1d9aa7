"""The fitted Gaussian process, and its fit to any block of cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.candidates import Candidate, TrainingSet
from xsobol.emulator.process.kriging import Kriging, deviance, gaps_of, like_cells
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.emulator.process.standardising import Standardised

QuestionT = TypeVar("QuestionT")

_CELLS_AT_ONCE = 2048
_OTHERS_AT_ONCE = 512
_ROWS_OF_A_TRIANGLE = 128
_BLEND = 0.05
"""A kernel has a say in a cell if its deviance, for each member, is within this of the best."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    """What all cells of one output share."""

    training: TrainingSet
    candidates: Sequence[Candidate]
    resolution: float
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The output's least and greatest value, if members pile up there."""

    @property
    def members(self) -> MemberOrder:
        return self.training.members

    def standardise(self, block: Array) -> Standardised:
        """From the outputs' (member, cell)."""
        cells = Standardised.of(block[self.members.order].T, self.resolution)
        # A member that is of no use to any fit can still have a value in a constant cell.
        unusable = np.delete(block, self.members.order, axis=0)
        return replace(cells, count=cells.count + np.isfinite(unusable).sum(axis=0))

    def fits(self, cells: Standardised, *, in_float32: bool = False) -> Iterator["Fit"]:
        """Each cell that can be fitted, once for each kernel that has a say in it.

        `in_float32` applies to the cells that lack no member, if all members are centres.
        """
        usable = cells.fittable(self.members)
        missing = np.isnan(cells.values[usable, : self.members.centres])
        is_whole = self.members.centres == len(self.members.order)
        for alike in like_cells(missing):
            is_rough = in_float32 and is_whole and not missing[alike[0]].any()
            values = cells.values[usable[alike]].astype(np.float32 if is_rough else float)
            for candidate, says in zip(self.candidates, self._says(values)):
                heard = np.flatnonzero(says)
                for start in range(0, len(heard), _CELLS_AT_ONCE):
                    some = heard[start : start + _CELLS_AT_ONCE]
                    yield Fit(candidate, values[some], cells=usable[alike[some]], say=says[some])

    def _says(self, values: Array) -> Array:
        """As (kernel, cell), summing to 1. Choosing one would make results jump between cells."""
        if len(self.candidates) == 1:
            return np.ones((1, len(values)))
        at_centres = values[:, : self.members.centres]
        deviances = np.array([deviance_under(each, at_centres) for each in self.candidates])
        behind = (deviances - deviances.min(axis=0)) / np.isfinite(at_centres).sum(axis=1)
        says = np.maximum(1 - behind / _BLEND, 0)
        return says / says.sum(axis=0)


def deviance_under(candidate: Candidate, values: Array) -> Array:
    """Minus twice the log likelihood of each cell of (cell, centre), at its best variance."""
    if (missing := np.isnan(values)).any():
        return deviance(candidate.precision(), np.nan_to_num(values), gaps_of(missing))
    triangle, squares = candidate.whitening(values.dtype), np.zeros(len(values))
    for start in range(0, len(triangle), _ROWS_OF_A_TRIANGLE):
        white = values[:, start:] @ triangle[start : start + _ROWS_OF_A_TRIANGLE, start:].T
        squares += np.einsum("cm,cm->c", white, white)
    return (values.shape[1] - 1) * np.log(squares) + candidate.precision().log_determinant


class Asked(Generic[QuestionT]):
    """A process, and what is asked of its fits. Dask sends it to each worker once."""

    def __init__(self, process: Process, question: QuestionT) -> None:
        self.process, self.question = process, question


class Fit:
    """Some standardised cells, fitted with one kernel. Arrays are (cell, member) or (cell,).

    `cells` are their places in a block, and `say` is this kernel's share in the result of each.
    """

    def __init__(
        self,
        candidate: Candidate,
        values: Array,
        *,
        cells: Array | None = None,
        say: Array | None = None,
    ) -> None:
        self.candidate, self.values = candidate, values
        self.cells = np.arange(len(values)) if cells is None else cells
        self.say = np.ones(len(values)) if say is None else say
        self.members = candidate.training.members
        self.present = np.isfinite(values)
        self._weights = self.members.weights.astype(values.dtype)
        self.count = self.present @ self._weights
        """Of the families that test the fit."""
        self.kriging = Kriging(candidate.precision(values.dtype), values[:, : self.members.centres])

    def mean(self, values: Array) -> Array:
        """Over the families that test the fit, of values that are 0 where a member is missing."""
        return values @ self._weights / self.count

    @cached_property
    def members_variance(self) -> Array:
        values = self.values if self.present.all() else np.nan_to_num(self.values)
        return self.mean(values * values) - self.mean(values) ** 2

    def _left_out(self, kriging: Kriging) -> Array:
        blocks = self.members.blocks(self.members.centres)
        return np.hstack([kriging.residuals(each) for each in blocks])

    @cached_property
    def residuals(self) -> Array:
        """Of each member, from a fit without its family. They are 0 where it is missing."""
        training, kriging = self.candidate.training, self.kriging
        residuals = [self._left_out(kriging)]
        for rows in self.members.others(_OTHERS_AT_ONCE):
            covariance = self.candidate.kernel.covariance(
                training.features[:, rows], training.centres
            )
            predicted = kriging.weights @ covariance.T + kriging.mean[:, None]
            residuals.append(np.nan_to_num(self.values[:, rows] - predicted))
        return np.hstack(residuals)

    @cached_property
    def held_out_residuals(self) -> Array:
        """The same, from kernels that were also tuned without the member."""
        candidate, centres = self.candidate, self.members.centres
        held_out = self.residuals.copy()
        if not candidate.without_fold:
            return held_out
        at_centres = self.values[:, :centres]
        if self.present[:, :centres].all():
            held_out[:, :centres] = at_centres @ candidate.held_out_map(self.values.dtype).T
            return held_out
        for fold, precision in enumerate(candidate.fold_precisions()):
            in_fold = np.flatnonzero(candidate.training.folds == fold)
            held_out[:, in_fold] = self._left_out(Kriging(precision, at_centres))[:, in_fold]
        return held_out

    @cached_property
    def misfit(self) -> Array:
        """The mean square of `residuals`. Tuning saw the members, which flatters it a little."""
        return self.mean(self.residuals**2)

    @cached_property
    def held_out_misfit(self) -> Array:
        """The mean square of `held_out_residuals`, from which q2 comes."""
        return self.mean(self.held_out_residuals**2)
