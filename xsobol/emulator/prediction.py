"""The reduction from all members of some cells to their fits' values elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.cell_fits import Fit, Reading
from xsobol.emulator.process.kernel import Features, Kernel

Evaluate = Callable[[Fit], Array]
"""A fit's values less its constant, as (cell, point)."""

_POINTS_AT_ONCE = 2048


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """Gives `values` over (point, cell), in the output's units, and `q2`."""

    points: int

    @property
    def state_bytes_per_cell(self) -> int:
        return 3 * 8 * (self.points + 1)

    def blank(self, cells: int = 1) -> dict[str, Array]:
        return {"values": np.full((self.points, cells), np.nan), "q2": np.full(cells, np.nan)}

    def accumulate(
        self, block: Array, start: int, design_data: Reading[Evaluate]
    ) -> dict[str, Array]:
        process, evaluate = design_data.process, design_data.reader
        cells, found = process.standardise(block[:, 0]), self.blank(block.shape[-1])
        found["values"][:, cells.scale == 0] = 0
        for fit in process.fits(cells):
            found["values"][:, fit.cells] = evaluate(fit).T + fit.kriging.mean
            found["q2"][fit.cells] = 1 - fit.unseen_misfit
        return found | {"values": cells.mean + cells.scale * found["values"]}

    def merge(self, states: Sequence[dict[str, Array]]) -> dict[str, Array]:
        (only,) = states  # Each task has all the members of its cells.
        return only

    def finish(self, state: dict[str, Array]) -> dict[str, Array]:
        return state


def at_points(points: Features, fit: Fit) -> Array:
    kernel, centres = fit.candidate.kernel, fit.process.centres
    parts = [
        fit.kriging.weights @ kernel.covariance(points[i : i + _POINTS_AT_ONCE], centres).T
        for i in range(0, len(points), _POINTS_AT_ONCE)
    ]
    return np.hstack(parts)


def through(matrices: Sequence[Array], fit: Fit) -> Array:
    """`matrices` has one of (point, centre) for each kernel."""
    return fit.kriging.weights @ matrices[fit.choice].T


def main_effects(kernel: Kernel, inputs: Sequence[int], grid: Features, centres: Features) -> Array:
    """For independent inputs, the kernel's mean given each one at each point of its grid."""
    return np.vstack([kernel.term(index, grid, centres) for index in inputs])
