"""Which members may count as separate draws, and the doubt that is left if they cannot."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from xsobol.array_types import Array
from xsobol.ensemble.families import families_of
from xsobol.refusals import listing

_FALSE_ALARMS = 1e-3
_LEAST_SHARE = 0.1
"""Of the members. Fewer of a kind change the measures little."""
_SHUFFLES = 12
_LARGEST_FAMILY_SEARCHED = 256
_SAMPLE_ANEW = (
    "Run an ensemble in which all inputs vary at once, as sample(scheme='ensemble') gives"
)


@dataclass(frozen=True)
class Doubt:
    """Why the results of some inputs are not to be trusted, and the remedy."""

    words: str
    inputs: tuple[str, ...] | None = None
    """None stands for all."""


def repeat_by_chance(table: pd.DataFrame, families: Array) -> bool:
    """Whether the families are just the copies that separate draws of a few levels would give."""
    codes, count = _codes(table), families.max() + 1
    if count == len(table) or count < len(np.unique(codes, axis=0)):
        return False
    by_chance = len(np.unique(np.random.default_rng(0).permuted(codes, axis=0), axis=0))
    return bool(count > 0.8 * by_chance and len(table) - count < 2 * (len(table) - by_chance))


def unrelated_members(table: pd.DataFrame, families: Array, keys: Array) -> Array:
    """The positions of one member of each family, or of two that share no value, as A and B do.

    The `keys` choose among the members, so the choice depends on no output and on no order.
    """
    by_family = np.lexsort((keys, families))
    starts = np.unique(families[by_family], return_index=True)[1]
    codes = _codes(table)
    if not (continuous := codes.max(axis=0) >= len(starts) / 2).any():
        return np.sort(by_family[starts])
    chosen = [
        family[_apart(codes[family[:_LARGEST_FAMILY_SEARCHED]][:, continuous])]
        for family in np.split(by_family, starts[1:])
    ]
    members = np.sort(np.concatenate(chosen))
    if len(members) > len(starts) and families_of(table.iloc[members]).max() + 1 == len(members):
        return members
    return np.sort(by_family[starts])


def _apart(codes: Array) -> list[int]:
    """Two rows that share no value, in a family that shared values tie together. Else the first."""
    if len(codes) < 3:
        return [0]
    shared = (codes[:, None] == codes).mean(axis=2)
    pairs = np.argwhere(shared == 0)
    return list(pairs[0]) if len(pairs) and (shared % 1).any() else [0]


def _codes(table: pd.DataFrame) -> Array:
    return np.column_stack([pd.factorize(values, sort=True)[0] for _, values in table.items()])


def doubt_about(table: pd.DataFrame, unrelated: Array) -> Doubt | None:
    """What is amiss with a table's members, if the `unrelated` ones are no fair sample either."""
    table = table.loc[:, table.nunique() > 1]
    if table.shape[1] < 2 or (table.nunique() == len(table)).all():
        return None
    codes = _codes(table)
    if count := _one_at_a_time(codes):
        return Doubt(
            f"{count} of the {len(table)} members change one input at a time from the same "
            "values, so they show what each input does near that point alone. "
            + (_SAMPLE_ANEW if 2 * count > len(table) else "Leave them out")
            + "."
        )
    if together := _always_together(codes):
        names = tuple(table.columns[together])
        if len(unrelated) > codes[:, together].max(axis=0).min() + 1:
            return Doubt(
                f"The inputs {listing(names)} take a few values that always go together, as in "
                "scenarios, so each gets the effect of the others. Replace those of a scenario by "
                "one column with its name.",
                names,
            )
    if _has_close_neighbours(codes[unrelated]):
        return Doubt(
            "Many members differ from another in one input alone, as on Morris's trajectories, so "
            f"they are no separate draws. {_SAMPLE_ANEW}."
        )
    return None


def _one_at_a_time(codes: Array) -> int:
    """How many members leave the commonest values in just one input, if chance cannot give that."""
    is_off = codes != [np.bincount(column).argmax() for column in codes.T]
    count, off = int((is_off.sum(axis=1) == 1).sum()), is_off.mean(axis=0)
    by_chance = np.prod(1 - off) * (off / (1 - off)).sum()
    # Correlated choices can do so too, but then some members leave them in two inputs.
    has_levels = np.median(codes.max(axis=0)) > 1 or is_off.sum(axis=1).max() == 1
    is_unlikely = stats.binom.sf(count - 1, len(codes), by_chance) < _FALSE_ALARMS
    are_many = count > (by_chance + _LEAST_SHARE) * len(codes)
    return count if has_levels and is_unlikely and are_many else 0


def _always_together(codes: Array) -> list[int]:
    """The columns with repeated values that sort the members just as another column does."""
    levels = codes.max(axis=0) + 1
    repeated = np.flatnonzero(2 * levels <= len(codes))
    first_seen = {i: pd.factorize(codes[:, i])[0].tobytes() for i in repeated}
    pairs = [pair for pair in combinations(repeated, 2) if len({first_seen[i] for i in pair}) == 1]
    return sorted({int(i) for pair in pairs for i in pair})


def _has_close_neighbours(codes: Array) -> bool:
    """Whether many more pairs of members differ in one input alone than with shuffled columns."""
    generator = np.random.default_rng(0)
    hashes = generator.integers(2**40, size=(codes.max() + 1, codes.shape[1]))
    values = np.take_along_axis(hashes, codes, axis=0)

    def equal_pairs(keys: Array) -> int:
        counts = np.unique(keys, return_counts=True)[1]
        return int(counts @ (counts - 1)) // 2

    def neighbours(values: Array) -> int:
        whole = values.sum(axis=1)
        return sum(equal_pairs(whole - each) - equal_pairs(whole) for each in values.T)

    if (found := neighbours(values)) < len(codes) / 4:
        return False
    by_chance = [neighbours(generator.permuted(values, axis=0)) for _ in range(_SHUFFLES)]
    return bool(found > 1.5 * np.mean(by_chance) + 4 * np.std(by_chance) + len(codes) / 4)
