"""The rows of a `run_table` as members, so that it gives what its design gives."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xsobol.design.blueprint import Blueprint
from xsobol.design.correlation import correlation_of
from xsobol.design.labels import ITERATION, RUN, RunLabel, element_name
from xsobol.design.schemes import scheme_of
from xsobol.design.table_note import noted_blueprint
from xsobol.ensemble.design_runs import design_inputs, is_base
from xsobol.ensemble.member_inputs import Column

_OF_SAMPLE = ("sampler", "seed")


def has_run_labels(frame: pd.DataFrame) -> bool:
    """Whether the columns `iteration` and `run` are those of `run_table`."""
    if not {ITERATION, RUN} <= set(frame.columns) or frame.duplicated([ITERATION, RUN]).any():
        return False
    try:
        _run_labels(frame)
    except ValueError:
        return False
    return True


def _run_labels(frame: pd.DataFrame) -> list[RunLabel]:
    return [RunLabel.parse(label) for label in frame[RUN].unique()]


def run_inputs(
    whole: pd.DataFrame, rows: np.ndarray, columns: tuple[Column, ...]
) -> dict[str, Any]:
    """What `Members` holds of these `rows` of the `whole` table, whose inputs are `columns`."""
    blueprint, frame = noted_blueprint(whole), whole.iloc[rows]
    found: dict[str, Any] = {"origin": {"scheme": scheme_of(_run_labels(whole))}}
    is_given = blueprint is None or blueprint.origin.sampler is None
    # An ensemble that was not drawn here may be a table of the user's own, with any repeats.
    if found["origin"]["scheme"] != "ensemble" or not is_given:
        found["stated_families"] = frame[ITERATION].to_numpy()
        found["are_draws"] = bool(is_base(frame[RUN].to_numpy()).all())
    factors = _factors_by_label(whole.rename(columns=str), [column.name for column in columns])
    if blueprint is not None and not is_given:
        found["origin"] |= {k: v for k, v in blueprint.origin.attrs.items() if k in _OF_SAMPLE}
        factors |= {k: v.factor for k, v in blueprint.variables.items() if v.factor}
        with suppress(OSError, ValueError):  # The store that the design came from may be gone.
            if as_designed := _as_designed(blueprint, whole, frame, columns):
                found["origin"]["distributions"] = blueprint.distributions
                return found | as_designed
    return found | {"columns": tuple(_in_factor(column, factors) for column in columns)}


def _variable_of(column: str) -> str:
    return re.sub(r"\[[0-9, ]+\]$", "", column)


def _in_factor(column: Column, factors: dict[str, str]) -> Column:
    variable = _variable_of(column.name)
    return replace(column, factor=factors.get(column.name, factors.get(variable, variable)))


def _factors_by_label(frame: pd.DataFrame, names: list[str]) -> dict[str, str]:
    """The inputs of a group are those that its run `AB:<group>` moves from the run `A`."""
    by_run = {str(run): rows.set_index(ITERATION)[names] for run, rows in frame.groupby(RUN)}
    moved_by: dict[str, list[str]] = {name: [] for name in names}
    for run in _run_labels(frame) if "A" in by_run else ():
        if run.prefix == "AB" and len(run.factors) == 1:
            hybrid, base = by_run[str(run)].align(by_run["A"], join="inner", axis=0)
            for name in hybrid.columns[(hybrid != base).any()]:
                moved_by[name] += run.factors
    # A column that the user derived from several factors belongs to none of them.
    return {name: factors[0] for name, factors in moved_by.items() if len(factors) == 1}


def _as_designed(
    blueprint: Blueprint, whole: pd.DataFrame, frame: pd.DataFrame, columns: tuple[Column, ...]
) -> dict[str, Any] | None:
    """The design's own account of the inputs, unless the table's values or iterations differ."""
    if set(whole[ITERATION]) != set(blueprint.iterations):
        return None  # A selection need not follow the design's distributions.
    rows = pd.Index(blueprint.iterations).get_indexer(frame[ITERATION])
    runs = pd.Index(map(str, blueprint.runs)).get_indexer(frame[RUN])
    if (runs < 0).any():
        return None
    given = {column.name: column.values for column in columns}
    names = list(dict.fromkeys(k if k in blueprint.variables else _variable_of(k) for k in given))
    if not set(names) <= set(blueprint.variables):
        return None
    draws = blueprint.draws(0, blueprint.n, names)
    for name in names:
        values = blueprint.values(name, draws, rows, runs)
        for place in np.ndindex(values.shape[1:]):
            ours = given.get(element_name(name, place))
            if ours is None or (ours != values[:, *place].astype(ours.dtype)).any():
                return None
    return design_inputs(blueprint, names, rows, runs) | {
        "correlation": correlation_of(blueprint.dataset())
    }
