"""The loops of PAWN and delta. Each walks a cell's members once for each row of bins.

`values` and `order`, which sorts them, are (cell, member). `bins` is (row, member), and all its
rows have bins of the same `sizes`. Gaps are counted in whole numbers, so that equal ones are equal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xsobol.array_types import Array
from xsobol.reduce.compiling import inline, kernel_for


def run(kernel: Callable[..., None], *arguments: Any) -> None:
    """Call one of these kernels, which fills its last arguments."""
    kernel_for(kernel, kernel.__name__, arguments)(*arguments)


@inline
def _find_ties(values: Array, order: Array, starts: Array, stops: Array) -> None:
    """For each place in the order, where its run of equal values starts and stops."""
    size, start = len(order), 0
    for place in range(1, size + 1):
        if place == size or values[order[place]] != values[order[start]]:
            for tied in range(start, place):
                starts[tied], stops[tied] = start, place
            start = place


def largest_gaps(
    values: Array, order: Array, bins: Array, sizes: Array, shifts: Array, gaps: Array, moves: Array
) -> None:
    """The Kolmogorov-Smirnov distance of each bin from all members, and its replicates.

    `gaps` is (cell, row, bin). `shifts` is (member, replicate), the change in each member's weight,
    and `moves` is (cell, row, bin, replicate): the change in the gap, where it is largest.
    """
    size, replicates = shifts.shape
    starts, stops = np.empty(size, np.int64), np.empty(size, np.int64)
    seen, largest = np.empty_like(sizes), np.empty_like(sizes)
    side = np.empty_like(sizes)
    all_below = np.zeros((size + 1, replicates))
    below = np.empty((len(sizes), replicates))
    in_bin = np.zeros((len(bins), len(sizes), replicates))
    for row in range(len(bins) if replicates else 0):
        for member in range(size):
            for r in range(replicates):
                in_bin[row, bins[row, member], r] += shifts[member, r]

    for cell in range(len(values)):
        members = order[cell]
        _find_ties(values[cell], members, starts, stops)
        for place in range(size if replicates else 0):
            for r in range(replicates):
                all_below[place + 1, r] = all_below[place, r] + shifts[members[place], r]

        for row in range(len(bins)):
            # A bin's distribution is farthest from the whole just before or after its own members.
            seen[:], largest[:] = 0, 0
            for place in range(size):
                b = bins[row, members[place]]
                behind = starts[place] * sizes[b] - seen[b]
                seen[b] += size
                largest[b] = max(largest[b], behind, seen[b] - stops[place] * sizes[b])
            for b in range(len(sizes)):
                gaps[cell, row, b] = largest[b] / (size * sizes[b])
            if not replicates:
                continue

            # Walk again, and add up each bin's shifts as far as its largest gap.
            seen[:], side[:], below[:] = 0, 0, 0
            for place in range(size):
                b = bins[row, members[place]]
                if side[b]:
                    continue
                if starts[place] * sizes[b] - seen[b] == largest[b]:
                    side[b], cut = -1, starts[place]
                else:
                    seen[b] += size
                    for r in range(replicates):
                        below[b, r] += shifts[members[place], r]
                    if seen[b] - stops[place] * sizes[b] < largest[b]:
                        continue
                    side[b], cut = 1, stops[place]
                share = seen[b] / (size * sizes[b])
                for r in range(replicates):
                    own = (below[b, r] - share * in_bin[row, b, r]) / sizes[b]
                    moves[cell, row, b, r] = side[b] * (own - all_below[cut, r] / size)


def output_classes(values: Array, order: Array, classes: Array, counts: Array) -> None:
    """Each member's class of the output, and the classes' `counts` as (cell, class).

    Classes are as equal as they can be while equal values stay together.
    """
    size, number = values.shape[1], counts.shape[1]
    starts, stops = np.empty(size, np.int64), np.empty(size, np.int64)
    class_of_middle = np.arange(2 * size) * number // (2 * size)
    counts[:] = 0
    for cell in range(len(values)):
        _find_ties(values[cell], order[cell], starts, stops)
        for place in range(size):
            found = class_of_middle[starts[place] + stops[place]]
            classes[cell, order[cell, place]] = found
            counts[cell, found] += 1


def table_distances(
    classes: Array, counts: Array, bins: Array, sizes: Array, distances: Array, influence: Array
) -> None:
    """How far the table of bins against classes is from independence, as (cell, row).

    `influence` is empty, or (cell, row, member): how much that grows with each member's weight.
    """
    size, number = classes.shape[1], counts.shape[1]
    table = np.empty((len(sizes), number), np.int64)
    of_bin, of_class = np.empty(len(sizes)), np.empty(number)
    per_member = 1 / size
    for cell in range(len(classes)):
        for row in range(len(bins)):
            table[:] = 0
            for member in range(size):
                table[bins[row, member], classes[cell, member]] += size
            total = 0
            for b in range(len(sizes)):
                for c in range(number):
                    table[b, c] -= sizes[b] * counts[cell, c]
                    total += abs(table[b, c])
            distances[cell, row] = total / (2 * size * size)
            if not influence.size:
                continue

            of_bin[:], of_class[:] = 0, 0
            for b in range(len(sizes)):
                for c in range(number):
                    table[b, c] = np.sign(table[b, c])
                    of_bin[b] += table[b, c] * counts[cell, c] * per_member
                    of_class[c] += table[b, c] * sizes[b] * per_member
            for member in range(size):
                b, c = bins[row, member], classes[cell, member]
                influence[cell, row, member] = (
                    (table[b, c] - of_bin[b] - of_class[c]) * per_member / 2
                )
