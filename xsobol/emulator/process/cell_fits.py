"""The fitted Gaussian process, and its fit to any block of cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.kernel import Features
from xsobol.emulator.process.kernel_choice import Candidate
from xsobol.emulator.process.kriging import Kriging, deviance, gaps_of, like_cells
from xsobol.emulator.process.member_order import Roster
from xsobol.emulator.process.standardising import Standardised

ReaderT = TypeVar("ReaderT")

_CELLS_AT_ONCE = 2048
_OTHERS_AT_ONCE = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    """What all cells share. Members are in the roster's order."""

    roster: Roster
    features: Features
    candidates: list[Candidate]
    resolution: float

    @property
    def centres(self) -> Features:
        return self.features[: self.roster.centres]

    def standardise(self, block: Array) -> Standardised:
        """From the outputs' (member, cell)."""
        return Standardised.of(block[self.roster.order].T, self.resolution)

    def fits(self, cells: Standardised) -> Iterator["Fit"]:
        """Each cell that can be fitted, with the kernel under which it is most likely."""
        usable = cells.fittable(self.roster.centres)
        at_centres = cells.values[usable, : self.roster.centres]
        missing, zeroed = np.isnan(at_centres), np.nan_to_num(at_centres, copy=False)
        gaps = gaps_of(missing)
        chosen = np.argmin([deviance(c.precision, zeroed, gaps) for c in self.candidates], axis=0)
        for choice in np.unique(chosen).tolist():
            members = np.flatnonzero(chosen == choice)
            for alike in like_cells(missing[members]):
                for some in np.array_split(alike, -(-len(alike) // _CELLS_AT_ONCE)):
                    places = usable[members[some]]
                    yield Fit(self, choice, places, cells.values[places])


class Reading(Generic[ReaderT]):
    """A process, and what is to be read from its fits. Dask sends it to each worker once."""

    def __init__(self, process: Process, reader: ReaderT) -> None:
        self.process, self.reader = process, reader


class Fit:
    """Some standardised cells, fitted with one kernel. Arrays are (cell, member) or (cell,)."""

    def __init__(self, process: Process, choice: int, cells: Array, values: Array) -> None:
        self.process, self.choice, self.cells, self.values = process, choice, cells, values
        self.candidate = process.candidates[choice]
        self.present = np.isfinite(values)
        self.count = self.present.sum(axis=1)
        self.kriging = Kriging(self.candidate.precision, values[:, : process.roster.centres])

    def _left_out_residuals(self, kriging: Kriging) -> Array:
        roster = self.process.roster
        return np.hstack([kriging.residuals(blocks) for blocks in roster.blocks(roster.centres)])

    @cached_property
    def residuals(self) -> Array:
        """Of each member, from a fit without its family. They are 0 where it is missing."""
        process, kriging = self.process, self.kriging
        residuals = [self._left_out_residuals(kriging)]
        for rows in process.roster.others(_OTHERS_AT_ONCE):
            covariance = self.candidate.kernel.covariance(process.features[rows], process.centres)
            predicted = kriging.weights @ covariance.T + kriging.mean[:, None]
            residuals.append(np.nan_to_num(self.values[:, rows] - predicted))
        return np.hstack(residuals)

    @cached_property
    def misfit(self) -> Array:
        """The mean square of `residuals`. Tuning saw the members, which flatters it a little."""
        return _squares(self.residuals) / self.count

    @cached_property
    def unseen_misfit(self) -> Array:
        """The same, from kernels that were tuned without each member. It is 1 - q2."""
        if self.candidate.unseen_residuals is None:
            return self.misfit
        filled, present = self.kriging.filled, ~self.kriging.missing
        seen = _squares(self.residuals[:, : self.process.roster.centres])
        unseen = _squares(present * (filled @ self.candidate.unseen_residuals.T))
        if not present.all():
            # Filling a gap leaks each member into its own prediction, under both kernels alike.
            as_if_complete = self._left_out_residuals(Kriging(self.candidate.precision, filled))
            unseen *= seen / _squares(present * as_if_complete)
        return self.misfit + (unseen - seen) / self.count


def _squares(values: Array) -> Array:
    return np.einsum("cm,cm->c", values, values)
