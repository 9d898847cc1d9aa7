"""Which members an emulator learns from, and which are left out together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.kriging import Blocks

BATCHES = 32
"""Standard errors come from the spread between so many batches of members."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MemberOrder:
    """The usable members in working order: the centres by their family's size, then the others.

    The centres are the members that the emulator is fitted to. The others test and correct it.
    A family's members share input values, so none may vouch for another.
    """

    order: Array
    """Each member's position in the outputs."""
    families: Array
    """Each member's family, numbered in order of preference."""
    centres: int
    weights: Array
    """What each member's residual counts for. A family counts once, or not at all."""

    @classmethod
    def of(
        cls, families: Array, *, usable: Array, testing: Array, most_centres: int
    ) -> "MemberOrder":
        """The centres are the usable members of the first families, as many as fit.

        `testing` marks the members whose residuals judge the fit.
        """
        sizes = np.bincount(families, weights=usable).astype(int)
        is_centre = usable & (np.cumsum(sizes) <= max(most_centres, sizes[:2].sum()))[families]
        order = np.lexsort((families, np.where(is_centre, sizes[families], len(families) + 1)))
        order = order[usable[order]]
        return cls(
            order=order,
            families=families[order],
            centres=int(is_centre.sum()),
            weights=testing[order] / sizes[families[order]],
        )

    def blocks(self, most_rows: int) -> list[Blocks]:
        """The centres, in runs of whole families of one size."""
        families = self.families[: self.centres]
        sizes, starts, counts = np.unique(
            np.bincount(families)[families], return_index=True, return_counts=True
        )
        blocks = []
        for size, start, stop in zip(sizes.tolist(), starts.tolist(), (starts + counts).tolist()):
            step = size * max(1, most_rows // size)
            blocks += [
                Blocks(slice(i, min(i + step, stop)), size) for i in range(start, stop, step)
            ]
        return blocks

    def others(self, most_rows: int) -> list[slice]:
        stop = len(self.order)
        return [slice(i, min(i + most_rows, stop)) for i in range(self.centres, stop, most_rows)]

    @cached_property
    def _lots(self) -> Array:
        # At random, since every fourth Sobol' point lies in the same quarter of the first input.
        present, families = np.unique(self.families, return_inverse=True)
        draws = np.random.default_rng(0).random(len(present))
        # The families that count come first, so that every set gets its share of them.
        draws += np.bincount(families, self.weights) == 0
        return draws.argsort().argsort()[families]

    def dealt(self, hands: int) -> Array:
        """For each member, which of so many even sets of whole families it is in."""
        return self._lots % hands

    @cached_property
    def batch_of(self) -> Array:
        return self.dealt(min(BATCHES, len(np.unique(self.families[self.weights > 0]))))

    @cached_property
    def batches(self) -> Array:
        """As (member, batch): the member's weight where it is in the batch."""
        return np.eye(self.batch_of.max() + 1)[self.batch_of] * self.weights[:, None]

    def family_sums(self, values: Array) -> Array:
        """For (cell, member), the sum over each member's family."""
        is_first = np.diff(self.families, prepend=-1) != 0
        return np.add.reduceat(values, np.flatnonzero(is_first), axis=1)[:, is_first.cumsum() - 1]
