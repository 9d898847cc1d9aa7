"""Whether the members speak for the distribution that is asked about, from their inputs alone.

q2 and the intervals take the members that are left out for a fair sample of new points. Where some
members crowd together, as later waves of a calibration do, only some of those test the fit. Then
the rest must leave no stretch of an input empty, be as independent as they are taken to be, and be
as hard to predict as new points.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.stats import qmc

from xsobol.array_types import Array
from xsobol.emulator.inputs.kernel_inputs import Inputs
from xsobol.emulator.inputs.marginals import Continuous
from xsobol.ensemble.dependence import constrained_together, dependent_pairs, normal_scores
from xsobol.ensemble.families import FEWEST_FAMILIES
from xsobol.refusals import listing, setting

_GRID = (np.arange(2048) + 0.5) / 2048
_NEW_POINTS = 512
_MOST_MEMBERS_COMPARED = 640
_MOST_FAMILIES_THINNED = 2048
_FEWEST_TESTING = 12
_MEMBERS_FOR_CURVES = 10
_UNEVEN, _ONE_UNEVEN = 2.5, 7
"""Cramér-von Mises distances from the distributions, over a random sample's: mean and largest."""
_FALSE_ALARMS = 2e-3
"""For each test of empty stretches, over all inputs together."""
_SHORTEST_STRETCH, _BETWEEN_LEVELS = 0.03, 0.08
_MOST_HARDER = 1.4
"""For random, Latin hypercube and Sobol' samples the ratio is about 1."""
_EASY_ANYWAY = 0.01
"""Of the kernel's variance. Where so little is left, the ratio does not matter."""
_ADD_MEMBERS = "Add members from sample(..., scheme='ensemble')"
_TOO_FEW = "Only {} members that do not repeat each other have outputs. Run more."


@dataclass(frozen=True, kw_only=True)
class Filling:
    """Which members test the fit, and why its results are doubtful, if they are."""

    testing: Array
    doubts: list[str]


def filling_of(inputs: Inputs, families: Array, usable: Array, *, is_as_drawn: bool) -> Filling:
    """`usable` marks the members that have outputs, and `is_as_drawn` that they are a design."""
    # One member stands for each family, in the families' order.
    leaders = np.flatnonzero(usable)[np.unique(families[usable], return_index=True)[1]]
    if len(leaders) < FEWEST_FAMILIES:
        return Filling(testing=usable, doubts=[_TOO_FEW.format(len(leaders))])
    space = _Space(inputs)
    doubts = list(space.thin_levels(leaders))
    leaders = space.fair_sample(leaders)
    testing = usable & np.isin(families, families[leaders])
    doubts = list(space.empty_stretches(usable, len(leaders))) or doubts
    if not is_as_drawn:
        doubts += _dependence(inputs, leaders)
    if not doubts and (ratio := space.hardness(families, usable, testing)) > _MOST_HARDER:
        doubts.append(
            f"The members do not fill the inputs' space: a new point is at least "
            f"{min(ratio, 100):.1f} times as hard to predict as a member that is left out. "
            f"{_ADD_MEMBERS}."
        )
    return Filling(testing=testing, doubts=doubts)


class _Space:
    """The members, and new points from the distribution, as each column's quantiles."""

    def __init__(self, inputs: Inputs) -> None:
        self._names = [column.name for each in inputs.seen for column in each.columns]
        self._is_continuous = [
            isinstance(each.marginal, Continuous) for each in inputs.seen for _ in each.columns
        ]
        self._values = np.hstack(inputs.at_members.values)
        self._grid = np.sort(np.hstack([i.marginal.values_at(_GRID) for i in inputs.seen]), axis=0)
        self._within = np.all([each.within for each in inputs.seen], axis=0)
        unit = qmc.Sobol(len(inputs.seen), rng=0).random(_NEW_POINTS)
        if inputs.correlation is not None:
            unit = special.ndtr(special.ndtri(unit) @ np.linalg.cholesky(inputs.correlation).T)
        new = np.hstack([each.marginal.values_at(u) for each, u in zip(inputs.seen, unit.T)])
        self._members, self._new = self._quantiles(self._values), self._quantiles(new)

    def _quantiles(self, values: Array) -> Array:
        """Beyond the distribution they go on in a straight line."""
        columns = []
        for grid, x in zip(self._grid.T, values.T):
            middle = (np.searchsorted(grid, x) + np.searchsorted(grid, x, "right")) / (
                2 * len(grid)
            )
            columns.append(middle + (x - np.clip(x, grid[0], grid[-1])) / (np.ptp(grid) or 1))
        return np.column_stack(columns)

    def fair_sample(self, members: Array) -> Array:
        """Drops the most crowded members, until the rest are as even as a random sample."""
        if self._within[members].sum() < 2 * _FEWEST_TESTING:
            return members  # A narrow range is judged by the fit all around it.
        members = members[self._within[members]]
        if not self._is_uneven(members):
            return members
        members = members[:_MOST_FAMILIES_THINNED]
        likeness = _likeness(self._members[members], self._members[members])
        to_new = _likeness(self._members[members], self._new).mean(axis=1)
        among_new = _likeness(self._new, self._new).mean()
        kept, crowding = np.ones(len(members), bool), likeness.sum(axis=1)
        least, best = np.inf, kept.copy()
        for count in range(len(members), _FEWEST_TESTING - 1, -1):
            # The squared maximum mean discrepancy (Gretton et al. 2012).
            discrepancy = crowding[kept].sum() / count**2 - 2 * to_new[kept].mean() + among_new
            if discrepancy < least:
                least, best = discrepancy, kept.copy()
            if discrepancy <= (1 - among_new) / count:
                break
            worst = np.where(kept, crowding / count - to_new, -np.inf).argmax()
            kept[worst] = False
            crowding -= likeness[worst]
        return members[best]

    def _is_uneven(self, members: Array) -> bool:
        distances = [
            np.mean((_share_up_to(np.sort(x), grid) - _share_up_to(grid, grid)) ** 2)
            for grid, x in zip(self._grid.T, self._values[members].T)
        ]
        relative = 6 * len(members) * np.array(distances)
        return bool(relative.mean() > _UNEVEN or relative.max() > _ONE_UNEVEN)

    def empty_stretches(self, usable: Array, draws: int) -> Iterator[str]:
        """Those that a random sample of so many draws would hardly leave."""
        beyond, between = {}, {}
        rare = _FALSE_ALARMS / len(self._names)
        for k, name in enumerate(self._names):
            grid, seen = self._grid[:, k], np.unique(self._values[usable, k])
            starts = np.append(0, np.searchsorted(grid, seen, "right"))
            gaps = (np.append(np.searchsorted(grid, seen), len(grid)) - starts) / len(grid)
            outer, inner = gaps[[0, -1]].max(), gaps[1:-1].max(initial=0)
            chance = 2 * (1 - outer) ** draws
            if self._is_continuous[k]:
                # Evenly spread members, as in a Latin hypercube, show a shorter overhang too.
                others = np.arange(1, len(seen))
                chance = min(chance, 2 * np.prod(others / (others + outer / (inner + _GRID[1]))))
            has_levels = self._is_continuous[k] and 2 * len(seen) <= draws
            if chance < rare and outer > inner:
                beyond[name] = gaps[[0, -1]].sum()
            elif (inner > _BETWEEN_LEVELS and has_levels) or (
                inner > _SHORTEST_STRETCH and draws * (1 - inner) ** draws < rare
            ):
                between[name] = inner
        if beyond:
            yield (
                f"The distribution lies partly outside the range of the members that have outputs, "
                f"for {_with_shares(beyond)}. The emulator can only guess there. {_remedy()}"
            )
        if between:
            yield (
                f"No member with outputs lies in a long stretch of {_with_shares(between)}, as on "
                f"a grid. The emulator can only guess there. {_remedy()}"
            )

    def thin_levels(self, members: Array) -> Iterator[str]:
        """Levels with a few members, where a random sample would have many more."""
        thin = {}
        for k in np.flatnonzero(np.logical_not(self._is_continuous)):
            levels, counts = np.unique(self._values[members, k], return_counts=True)
            shares = (self._grid[:, k] == levels[:, None]).mean(axis=1)
            chances = special.bdtr(counts, len(members), shares)
            is_rare = chances < _FALSE_ALARMS / len(self._names) / len(levels)
            if share := shares[is_rare & (counts < FEWEST_FAMILIES)].sum():
                thin[self._names[k]] = share
        if thin:
            yield (
                f"Too few members have some likely values of {_with_shares(thin)}. The emulator "
                f"can only guess there. {_remedy()}"
            )

    def hardness(self, families: Array, usable: Array, testing: Array) -> float:
        """A fixed kernel's variance at new points, over that at members that are left out."""
        by_preference = np.lexsort((families, ~testing))
        members = by_preference[usable[by_preference]][:_MOST_MEMBERS_COMPARED]
        points, families = self._members[members], families[members]
        precision = linalg.inv(_likeness(points, points) + 1e-6 * np.eye(len(points)))
        to_new = _likeness(points, self._new)
        at_new = 1 - np.einsum("mn,mn->n", precision @ to_new, to_new)
        blocks = (
            np.flatnonzero(families == each) for each in np.unique(families[testing[members]])
        )
        left_out = [np.linalg.inv(precision[np.ix_(b, b)]).diagonal().mean() for b in blocks]
        # With few inputs, a few lonely members hold most of that variance, so its mean is rough.
        slack = 2 * np.std(left_out) / np.sqrt(len(left_out))
        return float(at_new.mean() / (np.mean(left_out) + slack + _EASY_ANYWAY))


def _remedy() -> str:
    return f"{_ADD_MEMBERS}, or give {setting('distributions', flag='--inputs')} that they follow."


def _share_up_to(ordered: Array, values: Array) -> Array:
    return np.searchsorted(ordered, values, "right") / len(ordered)


def _with_shares(shares: dict[str, float], most: int = 4) -> str:
    largest = sorted(shares, key=shares.__getitem__, reverse=True)
    named = ", ".join(f"{name!r} ({shares[name]:.0%})" for name in largest[:most])
    return named + (f" and {listing(largest[most:], 50)}" if largest[most:] else "")


def _likeness(rows: Array, columns: Array) -> Array:
    """A rough kernel on quantiles, in which about two inputs interact."""
    weight = min(0.5, 2 / rows.shape[1])
    likeness = np.ones((len(rows), len(columns)))
    for x, y in zip(rows.T / 0.15, columns.T / 0.15):
        distance = abs(x[:, None] - y)
        likeness *= 1 - weight + weight * (1 + distance) * np.exp(-distance)
    return likeness


def _dependence(inputs: Inputs, members: Array) -> Iterator[str]:
    """Among these members, whatever neither a joint distribution nor the copula stands for."""
    place_of: dict[Hashable, int] = {
        c.name: k for k, each in enumerate(inputs.seen) for c in each.columns
    }
    table = pd.DataFrame({c.name: c.values[members] for i in inputs.seen for c in i.columns})
    in_copula = np.eye(len(inputs.seen)) if inputs.correlation is None else inputs.correlation
    # With few members for each input, even Sobol' points repeat a curve of one column in another.
    curves = {} if len(members) >= _MEMBERS_FOR_CURVES * table.shape[1] else {"least_curved": 1}
    pairs = dependent_pairs(table, len(members), **curves)
    apart = {(a, b): v for (a, b), v in pairs.items() if not in_copula[place_of[a], place_of[b]]}
    grouping = f"Put such inputs in one group, with {setting('groups', flag='--group')}"
    if apart:
        named = ", ".join(f"{a!r} and {b!r} ({v:.2f})" for (a, b), v in list(apart.items())[:3])
        are_numbers = all(table[name].dtype.kind == "f" for pair in apart for name in pair)
        if are_numbers and inputs.correlation is None:
            grouping += f", or pass {setting('correlation', 'members')}"
        yield (
            f"The members' inputs are correlated: {named}. The indices treat them as "
            f"independent. {grouping}."
        )
    elif inputs.correlation is None:
        together = constrained_together(table, len(members))
        if len({place_of[name] for name in together}) > 1:
            yield (
                f"The members keep a sum of {listing(together)} nearly constant, as members do "
                "that match an observation. The indices treat those inputs as independent. "
                f"Emulate all the members. {grouping} to ask about these alone."
            )
    elif inputs.correlation_is_estimated and (curved := _left_by_copula(table)):
        yield (
            f"The members' inputs depend on each other in a way that no correlation describes: "
            f"{listing(curved)}. {grouping}, or use delta."
        )


def _left_by_copula(table: pd.DataFrame) -> list[str]:
    """The continuous columns that still depend on each other once their correlation is removed."""
    table = table.loc[:, table.nunique() > len(table) / 2].select_dtypes("number")
    if not 1 < table.shape[1] < len(table):
        return []
    # The nearest uncorrelated columns, so that each keeps its name.
    left, _, right = np.linalg.svd(normal_scores(table.to_numpy()), full_matrices=False)
    uncorrelated = pd.DataFrame(left @ right, columns=table.columns)
    pairs = dependent_pairs(uncorrelated, len(table), least_curved=0)
    return list(dict.fromkeys(str(name) for pair in pairs for name in pair))
