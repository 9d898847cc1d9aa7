"""Elementary effects and their summaries: Morris (1991), Campolongo et al. (2011)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsobol.array_types import Array
from xsobol.pickfreeze.moments.run_moments import Moments
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils, Sums
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.reduction import Findings

_MEAN_RADIAL_STEP = 1 / 3
"""The mean distance between two independent uniform values."""


@dataclass(frozen=True, eq=False)
class ScreeningMethod:
    """The design data holds each run's step and place on its trajectory, as (iteration, run, 2)."""

    after: Array
    """The runs that end a step, as (side, factor). The symmetric scheme has two sides."""
    before: Array | None
    """The runs that start one, by side; on trajectories they differ by iteration."""
    grid_step: float = 1.0
    """The step of a trajectory, for when no factor's own shows it."""

    @cached_property
    def families(self) -> tuple[Stencils]:
        sides, factors = self.after.shape
        rows = np.arange((2 * sides + (sides == 2)) * factors)[:, None]
        return (Stencils(("effect",), rows, (SHIFT,), shared=0, transform=self._effects),)

    def _effects(self, block: Array, design_data: Array) -> Array:
        """Signed effects, absolute effects and interactions, along the run axis."""
        iterations, after = np.arange(len(block))[:, None], self.after.ravel()
        if self.before is None:
            positions = design_data[..., 1].astype(int)
            before = positions.argsort(axis=1)[iterations, positions[:, after] - 1]
        else:
            before = np.repeat(self.before, self.after.shape[1])[None]
        change = block[:, after].astype(np.float64) - block[iterations, before]
        step = design_data[:, after, :1]
        # A step of zero gives NaN, which leaves it out.
        rows = [change / step, np.abs(change / np.where(np.isnan(step), self._usual(step), step))]
        if len(self.after) == 2:
            rows.append(np.abs(np.add(*np.split(change, 2, axis=1))) / 2)  # Eq 4.
        return np.concatenate(rows, axis=1)

    def _usual(self, step: Array) -> Array | float:
        """The step of a factor that has none of its own, so that it ranks fairly among the rest."""
        if self.before is not None:
            return _MEAN_RADIAL_STEP
        largest = np.fmax.reduce(np.abs(step), axis=1, keepdims=True)
        return np.where(np.isnan(largest), self.grid_step, largest)

    def read(self, sums: Sequence[Sums], size: int) -> list[Findings]:
        m = Moments.of(sums[0], self.families[0], resolution=0)
        (effect,) = m.runs("effect")
        sides, factors = self.after.shape
        parts = np.stack([m.count, m.mean(effect), m.var(effect)])
        parts = np.where(m.count > 0, parts, 0).reshape(
            3, len(m.count), -1, factors, parts.shape[-1]
        )

        def over_sides(first: int, last: int) -> tuple[Array, Array, Array]:
            counts, means, variances = parts[:, :, first:last]
            count = counts.sum(axis=1)
            mean = (counts * means).sum(axis=1) / count
            squares = (counts * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)
            return count, mean, np.sqrt(np.maximum(squares, 0) / (count - 1))

        signed_count, mu, sigma = over_sides(0, sides)
        count, mu_star, _ = over_sides(sides, 2 * sides)
        statistics = {
            "mu": Statistic(mu, signed_count),
            "mu_star": Statistic(mu_star, count),
            "sigma": Statistic(np.where(signed_count > 1, sigma, np.nan), signed_count),
        }
        if sides == 2:
            squares, interaction, _ = over_sides(4, 5)
            statistics["interaction_effect"] = Statistic(interaction, squares)
        # The measures are in the output's units already, so all cells with data pool alike.
        alike = np.where(count.any(axis=1, keepdims=True), 1.0, np.nan)
        return [Findings(statistics, {"n_valid": count[0].astype(np.int64)}, alike)]
