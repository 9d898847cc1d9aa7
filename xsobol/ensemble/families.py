"""Finds the members that repeat each other."""

from math import prod

import numpy as np
import pandas as pd

from xsobol.array_types import Array


def families_of(table: pd.DataFrame) -> Array:
    """Numbers the members so that those which share input values have the same number.

    A table's numbers follow its values, so its order changes nothing.
    """
    table = table.loc[:, table.nunique() > 1].sort_index(axis=1)
    if table.empty:
        return np.arange(len(table))
    distinct, families = np.unique(table.groupby(list(table)).ngroup(), return_inverse=True)
    # Where a few levels fill their whole grid, a new member would be a repeat too.
    if prod(table.nunique().tolist()) <= min(2 * len(distinct), len(table) // 3):
        families = np.argsort(np.argsort(families, kind="stable"))
    return np.random.default_rng(0).permutation(families.max() + 1)[families]
