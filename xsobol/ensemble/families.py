"""Finds the members that repeat each other, from their input values alone.

Such members form a family. They must be left out and resampled together, since none is a fair
test of what was learnt from another. Each step below joins some of the families found so far.
"""

from collections.abc import Callable
from math import ceil, prod

import numpy as np
import pandas as pd
from scipy import sparse, spatial, stats

from xsobol.array_types import Array
from xsobol.ensemble.dependence import normal_scores

FEWEST_FAMILIES = 8
_LEAST_COINCIDENCE = 0.2
"""The share of ties that other ties imply. It is near 0 by chance, and 1/4 or more by design."""
_MOST_COLUMNS_COMPARED = 8
"""Near-duplicates are near in every column, so a few columns show them."""
_CROWDING, _FALSE_ALARMS = 10, 1e-4
_UNRELATED_MEMBERS, _NEAREST_FEW = 2000, 8
_LEAST_AUTOCORRELATION = 0.15


def families_of(table: pd.DataFrame) -> Array:
    """Numbers the members so that those which repeat each other have the same number.

    The numbers follow the values, so the order of the rows matters only in a Markov chain.
    """
    codes = _codes(table)
    families = _copies(codes)
    if codes.shape[1] and not _fills_its_grid(codes):
        families = _joined_by_ties(families, codes)
        nearby = _joined(families, table, _near_duplicates)
        # Each step of a chain lies near the last, so nearness can link all of it.
        are_small = np.bincount(nearby).max() <= len(table) / 4
        start = nearby if are_small else families
        in_chain = _joined(start, table, _stretches_of_a_chain)
        families = nearby if in_chain is start else in_chain
    return _renumbered(families, codes)


def copies_of(table: pd.DataFrame) -> Array:
    """The same, where only members with equal values in every column are of one family."""
    codes = _codes(table)
    return _renumbered(_copies(codes), codes)


def _codes(table: pd.DataFrame) -> Array:
    """Each value's rank among the distinct values of its column, for the columns that vary."""
    varying = table.loc[:, table.nunique() > 1].sort_index(axis=1)
    codes = [np.unique(values, return_inverse=True)[1] for _, values in varying.items()]
    return np.array(codes, int).reshape(len(codes), len(table)).T


def _fills_its_grid(codes: Array) -> bool:
    """Where a few levels fill their whole grid many times, a new member would be a repeat too."""
    grid = prod((codes.max(axis=0) + 1).tolist())
    return grid <= len(codes) // 3 and grid <= 2 * len(np.unique(codes, axis=0))


def _copies(codes: Array) -> Array:
    if not codes.shape[1] or _fills_its_grid(codes):
        return np.arange(len(codes))
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _renumbered(families: Array, codes: Array) -> Array:
    """In an order that looks random, so that the first few families are a fair sample."""
    by_value = np.lexsort(codes.T[::-1]) if codes.shape[1] else np.arange(len(codes))
    numbers = np.empty_like(families)
    numbers[by_value] = pd.factorize(families[by_value])[0]
    return np.random.default_rng(0).permutation(numbers.max() + 1)[numbers]


def _components(size: int, first: Array, second: Array) -> Array:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def _joined_by_ties(families: Array, codes: Array) -> Array:
    """Joins members that share values by design: pick-freeze rows, and replicates with a seed.

    Ties by chance, in rounded or discrete columns, link other members in each column. Ties by
    design link the same members again and again.
    """
    rows = np.unique(families, return_index=True)[1]
    distinct = codes[rows]
    levels = distinct.max(axis=0) + 1
    with_ties = (levels >= FEWEST_FAMILIES) & (levels < len(rows)) & ~_have_a_heap(distinct)
    columns = [column for column in np.argsort(-levels, kind="stable") if with_ties[column]]
    while len(columns) > 1:
        joined, used = distinct[:, columns[0]], columns[:1]
        most = max(len(rows) // FEWEST_FAMILIES, 2 * np.bincount(joined).max())
        for column in columns[1:]:
            values = len(rows) + distinct[:, column]
            wider = np.unique(
                _components(2 * len(rows), joined, values)[joined], return_inverse=True
            )[1]
            # A column that links most members, such as a choice, tells nothing of families.
            if np.bincount(wider).max() <= most:
                joined, used = wider, [*used, column]
        ties, merges = (len(rows) - levels[used]).sum(), len(rows) - joined.max() - 1
        if ties - merges >= max(_LEAST_COINCIDENCE * ties, FEWEST_FAMILIES):
            return joined[families]
        columns = [column for column in columns if column not in used]
    return families


def _joined(families: Array, table: pd.DataFrame, find: Callable[[Array], Array | None]) -> Array:
    """`find` may put families in groups, from the first row of each, in the table's order."""
    first_rows = np.sort(np.unique(families, return_index=True)[1])
    continuous = _continuous_columns(table.iloc[first_rows])
    if continuous.shape[1] < 2 or len(first_rows) < 2 * FEWEST_FAMILIES:
        return families
    groups = find(continuous)
    return families if groups is None else groups[np.argsort(families[first_rows])][families]


def _continuous_columns(table: pd.DataFrame) -> Array:
    numbers = table.select_dtypes("number").sort_index(axis=1)
    has_many = numbers.nunique() > max(len(table) / 4, FEWEST_FAMILIES)
    values = numbers.loc[:, has_many].to_numpy(float)
    return values[:, ~_have_a_heap(values)]


def _have_a_heap(values: Array) -> Array:
    """Members that share a column's usual value, such as 0, are still separate draws."""
    largest = [np.unique(column, return_counts=True)[1].max() for column in values.T]
    return 4 * np.array(largest) > len(values)


def _stretches_of_a_chain(values: Array) -> Array | None:
    """If each row lies near the one before, runs of rows over which the chain forgets its start."""
    scores = normal_scores(values)
    by_column = (scores[1:] * scores[:-1]).mean(axis=0)
    # Sorting a table makes neighbours alike too, but only in one direction.
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    directions = directions[:, sizes > 1e-6 * sizes[0]]
    lagged = directions[1:].T @ directions[:-1]
    but_strongest = np.linalg.eigvalsh(lagged + lagged.T)[:-1] / 2
    least = max(_LEAST_AUTOCORRELATION, 2.5 / np.sqrt(len(values)))
    if by_column.min() < least or but_strongest.sum() <= least * len(but_strongest):
        return None
    autocorrelation = np.quantile(by_column, 0.75)
    length = ceil(2 * (1 + autocorrelation) / (1 - autocorrelation))
    return np.arange(len(values)) * max(1, len(values) // length) // len(values)


def _near_duplicates(values: Array) -> Array | None:
    """Links members within the largest distance at which few would be neighbours by chance."""
    # Few knots even out a skewed column, and still leave near values near.
    knots = np.linspace(0, 1, 9)
    columns = values.T[:_MOST_COLUMNS_COMPARED]
    points = np.column_stack([np.interp(x, np.quantile(x, knots), knots) for x in columns])
    nearest = np.sort(_nearest_distances(points))
    generator = np.random.default_rng(0)
    copies = ceil(_UNRELATED_MEMBERS / len(points))
    unrelated = np.sort(
        [_nearest_distances(_shuffled_alike(points, generator)) for _ in range(copies)], axis=None
    )
    found = np.arange(1, len(points) + 1)
    # Below the few nearest of the unrelated members, their count falls with the volume.
    with np.errstate(divide="ignore", invalid="ignore"):
        volume = np.minimum(nearest / unrelated[_NEAREST_FEW], 1) ** points.shape[1]
    by_chance = (
        np.maximum(np.searchsorted(unrelated, nearest, "right"), _NEAREST_FEW * volume) / copies
    )
    is_unlikely = stats.poisson.sf(found // 2 - 1, by_chance / 2) < _FALSE_ALARMS
    crowded = np.flatnonzero(is_unlikely & (found >= _CROWDING * by_chance))
    if not len(crowded):
        return None
    reach = unrelated[copies * found[crowded[-1]] // _CROWDING]
    # A few links from each member join a family as all would, and bound the memory.
    _, neighbours = spatial.KDTree(points).query(points, k=32, distance_upper_bound=reach)
    members, ranks = np.nonzero(neighbours < len(points))
    return _components(len(points), members, neighbours[members, ranks])


def _nearest_distances(points: Array) -> Array:
    return spatial.KDTree(points).query(points, k=2)[0][:, 1]


def _shuffled_alike(points: Array, generator: np.random.Generator) -> Array:
    """Unrelated members with the same values in each column, and about the same correlation."""
    correlation = np.corrcoef(normal_scores(points).T)
    draws = generator.multivariate_normal(
        np.zeros(len(correlation)), correlation, len(points), method="eigh"
    )
    return np.take_along_axis(np.sort(points, axis=0), draws.argsort(axis=0).argsort(axis=0), 0)
