"""What a result's attributes say of an ensemble's inputs, for its methods paragraph."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from xsobol.design.given_table import AS_GIVEN
from xsobol.ensemble.member_inputs import Column
from xsobol.refusals import listing


def inputs_record(columns: Sequence[Column], distributions: Mapping[str, str]) -> dict[str, str]:
    """The inputs' units, and the ranges of those whose distributions are not known."""
    known = {name for name, words in distributions.items() if words != AS_GIVEN}
    unknown = [each for each in columns if known.isdisjoint([each.name, each.name.split("[")[0]])]
    record = {
        "input_ranges": {each.name: range_in_words(each) for each in unknown},
        "input_units": {each.name: each.units for each in columns if each.units},
    }
    return {key: json.dumps(values) for key, values in record.items() if values}


def range_in_words(column: Column) -> str:
    if column.is_category:
        return f"one of {listing(np.unique(column.values))}"
    return f"{column.values.min():.4g} to {column.values.max():.4g} over the members"


def correlation_record(matrix: pd.DataFrame) -> dict[str, Any]:
    pairs = ((one, other, matrix.loc[one, other]) for one, other in combinations(matrix.index, 2))
    words = "; ".join(f"{one} and {other}, {value:.3g}" for one, other, value in pairs if value)
    return {"correlated": 1, "correlations": words or None}
