"""Sorts the members into bins of each input."""

from dataclasses import dataclass

import numpy as np

from xsobol.array_types import Array


@dataclass(frozen=True, eq=False)
class Levels:
    """An input's distinct values, numbered in rising order."""

    of_member: Array
    is_category: bool

    @classmethod
    def of(cls, values: Array) -> "Levels":
        return cls(np.unique(values, return_inverse=True)[1], values.dtype.kind != "f")

    def binned(self, bins: int, present: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The bin of each present member, and the size of each bin. None is empty.

        Bins are as equal as they can be while equal values stay together. Categories, and values
        that are no more than the bins, get a bin each.
        """
        levels = self.of_member[present]
        counts = np.bincount(levels)
        if self.is_category or np.count_nonzero(counts) <= bins:
            bin_of_level = np.arange(len(counts))
        else:
            twice_the_middle = 2 * np.cumsum(counts) - counts
            bin_of_level = twice_the_middle * bins // (2 * len(levels))
        of_member = bin_of_level[levels]
        sizes = np.bincount(of_member)
        return (np.cumsum(sizes > 0) - 1)[of_member], sizes[sizes > 0]
