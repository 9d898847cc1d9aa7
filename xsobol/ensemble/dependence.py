"""Finds inputs that depend on each other among the members, beyond what chance explains."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special, stats

from xsobol.array_types import Array

_FALSE_ALARMS = 1e-3
"""Over all pairs together."""
_LEAST_STRENGTH = 0.1
"""Weaker dependence is let pass, however many members show it."""
_DEGREE = 2
_BY_ALIASING = 0.73
"""Two columns of Sobol' points can reach this through a parabola, and still fill the square."""
_SLACK = 2.0


def normal_scores(values: Array) -> Array:
    """For (member, column), the normal quantile of each rank, with mean 0 and variance 1 or 0."""
    scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
    scores -= scores.mean(axis=0)
    return scores / np.maximum(scores.std(axis=0), 1e-9)


def dependent_pairs(
    table: pd.DataFrame, independent: int, *, least_curved: float = _BY_ALIASING
) -> dict[tuple[Hashable, Hashable], float]:
    """Pairs of columns with the strength of their dependence, from 0 to 1, the strongest first.

    `independent` is the number of families among the members. The strength is the largest
    correlation between a line or a parabola in the ranks of each, or between any functions of
    categories. A parabola counts only where that clearly exceeds `least_curved`.
    """
    functions = {
        name: functions_of(values) for name, values in table.items() if values.nunique() > 1
    }
    pairs = list(combinations(functions, 2))
    if not pairs or independent < 5:
        return {}
    straight = {name: slice(1 if table[name].dtype.kind in "biuf" else None) for name in functions}
    crossed = []
    for a, b in pairs:
        whole = functions[a].T @ functions[b]
        is_strong = np.linalg.norm(whole, 2) > least_curved * (1 + 1 / np.sqrt(independent))
        crossed.append(whole if is_strong else whole[straight[a], straight[b]])
    strengths = np.array([np.linalg.norm(each, 2) for each in crossed])
    chances = stats.chi2.sf(
        [(independent - 1) * (each**2).sum() for each in crossed], [each.size for each in crossed]
    )
    found = np.flatnonzero((chances < _FALSE_ALARMS / len(pairs)) & (strengths > _LEAST_STRENGTH))
    strongest_first = found[np.argsort(-strengths[found], kind="stable")]
    return {pairs[i]: float(strengths[i]) for i in strongest_first}


def constrained_together(table: pd.DataFrame, independent: int) -> list[Hashable]:
    """Columns of which some weighted sum hardly varies, though no pair of them need show it.

    Keeping the members that match an observation does that. The weightiest column comes first.
    """
    numbers = table.select_dtypes("number")
    numbers = numbers.loc[:, numbers.nunique() > 1]
    count = numbers.shape[1]
    if count < 3 or independent < count + 5:
        return []
    variances, directions = np.linalg.eigh(np.corrcoef(stats.rankdata(numbers, axis=0).T))
    # For unrelated columns its root lies near 1 - sqrt(columns / members), and seldom far below.
    slack = np.sqrt(count) + _SLACK
    by_chance = max(1 - slack / np.sqrt(independent), 0) ** 2
    if variances[0] >= min(by_chance, 1 - 2 * _LEAST_STRENGTH):
        return []
    weights = abs(directions[:, 0])
    return [numbers.columns[i] for i in np.argsort(-weights) if weights[i] > weights.max() / 3]


def functions_of(values: pd.Series, degree: int = _DEGREE) -> Array:
    """Orthonormal functions of a column with mean 0, as (member, function)."""
    codes = np.unique(values, return_inverse=True)[1]
    if values.dtype.kind in "biuf":
        ranks = stats.rankdata(values) / len(values)
        raw = np.vander(ranks, 1 + min(degree, codes.max()), increasing=True)
    else:
        raw = np.column_stack([np.ones(len(codes)), np.eye(codes.max() + 1)[codes, 1:]])
    return np.linalg.qr(raw)[0][:, 1:]
