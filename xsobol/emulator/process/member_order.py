"""Which members an emulator learns from, and which are left out together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.process.kriging import Blocks

BATCHES = 32
"""Standard errors come from the spread between so many batches of members."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Roster:
    """The members in working order: the centres by the size of their family, then the others.

    The centres are the members that the emulator is fitted to. The others test and correct it.
    A family's members share input values, so none may vouch for another.
    """

    order: Array
    """Each member's position in the outputs."""
    families: Array
    """Each member's family, numbered in order of preference."""
    centres: int

    @classmethod
    def of(cls, families: Array, usable: Array, most_centres: int) -> "Roster":
        """The centres are the usable members of the first families, as many as fit."""
        sizes = np.bincount(families, weights=usable).astype(int)
        is_centre = usable & (np.cumsum(sizes) <= max(most_centres, sizes[:2].sum()))[families]
        order = np.lexsort((families, np.where(is_centre, sizes[families], len(families) + 1)))
        return cls(order=order, families=families[order], centres=int(is_centre.sum()))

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
        return np.random.default_rng(0).permutation(len(present))[families]

    def dealt(self, hands: int) -> Array:
        """For each member, which of so many even sets of whole families it is in."""
        return self._lots % hands

    @cached_property
    def batches(self) -> Array:
        """As (member, batch): 1 where the member is in the batch."""
        dealt = self.dealt(BATCHES)
        return np.eye(dealt.max() + 1)[dealt]
