"""Finds a value that is far out of line with the other members, such as a code for a failed run."""

from collections.abc import Sequence

import numpy as np

from xsobol.array_types import Array
from xsobol.cautions import ResultWarning, warn
from xsobol.refusals import listing

_LEAST_SCORE = 4
"""In standard deviations of all members, so about a twentieth of them at most can hold it."""
_LEAST_SHARE = 0.9
"""Of the variance."""
_TAIL = 10
_FALSE_ALARMS = 1e-6


def wild_values(values: Array) -> Array:
    """For (member, cell) with NaN for gaps: each cell's wild value, or NaN if it has none.

    It holds nearly all the variance, and lies beyond what the tail of the others could give.
    """
    wild = np.full(values.shape[1], np.nan)
    with np.errstate(all="ignore"):
        valid = ~np.isnan(values)
        count = valid.sum(axis=0)
        squares = np.where(valid, values - np.nansum(values, axis=0) / count, 0) ** 2
        cells = np.flatnonzero(squares.max(axis=0) * count > _LEAST_SCORE**2 * squares.sum(axis=0))
        if not len(cells):
            return wild
        values, squares = values[:, cells], squares[:, cells]
        extreme = values[squares.argmax(axis=0), np.arange(len(cells))]
        others = np.where(values == extreme, np.nan, values)
        spread = np.nanvar(others, axis=0) * count[cells]
        dominates = spread < (1 - _LEAST_SHARE) * squares.sum(axis=0)
        cells, extreme, others = cells[dominates], extreme[dominates], others[:, dominates]
        if len(cells):
            is_wild = _chance_of(extreme, others) < _FALSE_ALARMS
            wild[cells[is_wild]] = extreme[is_wild]
    return wild


def _chance_of(extreme: Array, others: Array) -> Array:
    """That of so long a last step, in a power-law tail fitted to the next few (Hill 1975)."""
    middle = np.nanmedian(others, axis=0)
    distances = np.nan_to_num((others - middle) * np.sign(extreme - middle))
    # Where few members lie on that side, as below an output that is mostly 0, both sides count.
    has_tail = (distances > 0).sum(axis=0) > _TAIL
    tail = np.log(np.sort(np.where(has_tail, distances, abs(distances)), axis=0)[-_TAIL - 1 :])
    steps = (tail[1:] - tail[0]).sum(axis=0)
    return (1 + (np.log(abs(extreme - middle)) - tail[-1]) / np.maximum(steps, 1)) ** -_TAIL


def wild_member_doubt(
    values: Array, labels: Sequence[object] | Array, wild: Array | None = None
) -> str | None:
    """Names the members that are wild in most of the varying cells of (member, cell), if any.

    One member alone may well reach a few cells, as the largest flood does.
    """
    wild = wild_values(values) if wild is None else wild
    if np.isnan(wild).all():
        return None
    holds = values == wild
    varying = (np.fmax.reduce(values) > np.fmin.reduce(values)).sum()
    if not len(members := np.flatnonzero(2 * holds.sum(axis=1) > varying)):
        return None
    cell = holds[members[0]].argmax()
    others = values[~holds[:, cell], cell]
    return (
        f"The {'members' if len(members) > 1 else 'member'} {listing(np.asarray(labels)[members])} "
        f"{'hold' if len(members) > 1 else 'holds'} nearly all the variance, with a value of "
        f"{wild[cell]:.6g} where the others lie from {np.nanmin(others):.3g} to "
        f"{np.nanmax(others):.3g}. If that marks a failed run, set it to NaN."
    )


class WildAlarm:
    """Looks at the cells as they are computed, and warns once in each process."""

    def __init__(self, labels: Array) -> None:
        self._labels = labels
        self.words: str | None = None

    def check(self, values: Array) -> Array:
        """Which cells of (member, cell) have a wild value."""
        wild = wild_values(values)
        if self.words is None and (words := wild_member_doubt(values, self._labels, wild)):
            self.words = words
            warn(words, ResultWarning)
        return ~np.isnan(wild)
