"""`table`: the factors in order of importance, for any kind of result."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import ResultWarning, warn
from xsobol.reduce.outputs import by_output
from xsobol.reduce.results import FACTOR
from xsobol.summary import kinds
from xsobol.summary.advice import warnings_about
from xsobol.summary.kinds import TOTAL, Measure
from xsobol.summary.selection import (
    chosen_measure,
    one_output,
    select,
    select_by_scenario,
    selection_text,
)

THRESHOLD = 0.01
ALLOWANCE = "allowance"
"""The attribute with the share that an emulator's upper bounds add for what no member saw."""
TOO_FEW = "too_few_to_fix"
_MOST_SCENARIOS = 50


def table(
    result: xr.Dataset | xr.DataTree, *, index: str | None = None, threshold: float | None = None
) -> pd.DataFrame:
    """Rank the factors, and say how settled each rank is and which factors can be fixed.

    A factor is surely ahead of another if their intervals do not overlap. `best_rank` and
    `worst_rank` are the places that this leaves open to it, so its rank is settled where the
    two are equal. A factor is `fixable` if the upper bound of its total index is under the
    threshold and nothing casts doubt on that bound. Fixing it at a random value then makes a
    mean squared error of under twice that share of the variance (Sobol' et al. 2007).

    Args:
        result: Of `analyze`, `screen`, `regress`, `correlation_ratio`, `pawn`, `delta` or an
            emulator, with its cells selected or pooled by `aggregate`. One short dim may be left,
            such as a scenario or a region, and is ranked label by label. A lazy result is computed.
        index: The variable to rank by. The default follows the result: `total_order`,
            `mu_star`, the size of `src`, and so on.
        threshold: The share of the variance under which a factor can be fixed; by default 0.01.

    Returns:
        A DataFrame indexed by factor, after the output of a DataTree and the label of a short dim.
        It has each measure with its interval (`total_order`, `total_order_low`,
        `total_order_high`), `rank`, and the result's flags, such as `doubtful`, `poor_fit` or
        `above_noise`. Intervals add `best_rank` and `worst_rank`. Those of totals add `fixable`,
        unless the inputs are correlated. An emulator's bounds allow 1.5 / n for effects that no
        member saw, and `too_few_to_fix` marks the small totals that this keeps from being fixable.

    Raises:
        ValueError: If the result has other dims, or `threshold` cannot apply to it.

    Warns:
        ResultWarning: Of lost runs, wide or doubtful intervals, poor fits, and a few cells that
            rule a pooled result, each with a remedy.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2), "c": (0, 0.1)}, 1024, rng=0)
        >>> ranked = xs.table(xs.analyze(design.a + design.b + design.c))
        >>> ranked[["total_order", "best_rank", "worst_rank", "fixable"]].round(2)
                total_order  best_rank  worst_rank  fixable
        factor...
        b               0.8          1           1    False
        a               0.2          2           2    False
        c               0.0          3           3     True
    """
    is_tree = isinstance(result, xr.DataTree) and bool(result.children)
    tables = {}
    for name, each in (by_output(result) if is_tree else {"": one_output(result)}).items():
        parts, across = by_scenario(each, index)
        found = [ranked(part, index=index, threshold=threshold) for part in parts]
        tables[name] = found[0]
        if across is not None:
            labels = each.get_index(across).to_flat_index()
            tables[name] = pd.concat(found, keys=labels, names=_level_names(each, across))
        for text in warnings_by_scenario(parts, across):
            warn(f"{name}: {text}" if name else text, ResultWarning)
    return _joined(tables) if is_tree else tables[""]


def _level_names(result: xr.Dataset, dim: Hashable) -> list[Hashable]:
    index = result.get_index(dim)
    return list(index.names) if isinstance(index, pd.MultiIndex) else [dim]


def _joined(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """An output without the short dim of another has no label in that level."""
    levels = dict.fromkeys(name for each in tables.values() for name in each.index.names[:-1])
    rows = pd.concat({name: each.reset_index() for name, each in tables.items()}, names=["output"])
    return rows.droplevel(1).set_index([*levels, FACTOR], append=True)


def by_scenario(
    result: xr.Dataset, index: str | None = None
) -> tuple[list[xr.Dataset], Hashable | None]:
    """What `without_cells` gives, for each label of a short dim; and that dim, if there is one."""
    names = [measure.name for measure in measures_in(result, index)]
    data, _, across = select_by_scenario(
        result, names, cell_dims=0, purpose="A table", most=_MOST_SCENARIOS
    )
    if across is None:
        return [data], None
    data = data.assign_coords({} if across in data.coords else {across: data[across]})
    return [data.isel({across: i}) for i in range(data.sizes[across])], across


def warnings_by_scenario(parts: list[xr.Dataset], across: Hashable | None) -> list[str]:
    """Each warning once, after the labels that it concerns unless that is all of them."""
    concerns: dict[str, list[xr.Dataset]] = {}
    for part in parts:
        for text in warnings_about(part):
            concerns.setdefault(text, []).append(part)
    return [
        text
        if len(some) == len(parts)
        else f"{', '.join(selection_text(part[across]) for part in some)}: {text}"
        for text, some in concerns.items()
    ]


def measures_in(result: xr.Dataset, index: str | None = None) -> list[Measure]:
    """The measures that a table shows, with the one that ranks the factors first."""
    kind = kinds.kind_of(result)
    shown = dict.fromkeys([chosen_measure(result, index), *kind.measures, *kind.details])
    return [measure for measure in shown if measure.name in result]


def without_cells(result: xr.Dataset, index: str | None = None) -> xr.Dataset:
    """What a table needs, in memory and over the factors alone."""
    names = [measure.name for measure in measures_in(result, index)]
    return select(result, names, cell_dims=0, purpose="A table")[0]


def ranked(
    overall: xr.Dataset, *, index: str | None = None, threshold: float | None = None
) -> pd.DataFrame:
    """The table of one output, from what `without_cells` gives."""
    measures = measures_in(overall, index)
    columns: dict[str, object] = {}
    for measure in measures:
        columns[measure.name] = overall[measure.name].values
        for end, bound in zip(("low", "high"), measure.bounds(overall) or ()):
            columns[f"{measure.name}_{end}"] = bound.values
    columns |= _ranks(overall, measures[0])
    if (fixable := _fixable(overall, threshold)) is not None:
        columns["fixable"] = fixable
        if ALLOWANCE in overall.attrs:
            columns[TOO_FEW] = ~fixable & _held_up_by_allowance(overall, threshold or THRESHOLD)
    for name in kinds.QUALIFIERS:
        if name in overall:
            columns[name] = overall[name].values[()]
    for flag in kinds.FLAGS:
        if flag.column and flag.variable in overall:
            columns[flag.column] = flag.test(overall[flag.variable]).values[()]
    factors = pd.Index(overall[FACTOR].values.tolist(), name=FACTOR)
    return pd.DataFrame(columns, factors).sort_values("rank", kind="stable")


def _ranks(overall: xr.Dataset, measure: Measure) -> dict[str, object]:
    """Equal estimates share a rank, and a factor without an estimate has none."""
    size = measure.size(overall).values
    ranks = {"rank": pd.Series(size).rank(method="min", ascending=False).values}
    if bounds := kinds.trusted_bounds(overall, measure):
        low, high = (end.values for end in bounds)
        is_ahead = low[:, None] > high
        ranks["best_rank"] = 1 + is_ahead.sum(axis=0)
        ranks["worst_rank"] = len(size) - is_ahead.sum(axis=1)
    return {
        name: pd.array(np.where(np.isnan(size), np.nan, values), dtype="Int64")
        for name, values in ranks.items()
    }


def _held_up_by_allowance(overall: xr.Dataset, threshold: float) -> np.ndarray:
    """Small totals whose bound would be under the threshold without it, or cannot be with it."""
    allowance, bounds = overall.attrs[ALLOWANCE], TOTAL.bounds(overall)
    assert bounds
    high = bounds[1]
    is_decisive = (allowance >= threshold) | (high - allowance < threshold * (1 - allowance))
    return ((overall[TOTAL.name] < threshold) & (high >= threshold) & is_decisive).values


def _fixable(overall: xr.Dataset, threshold: float | None) -> np.ndarray | None:
    bounds = TOTAL.bounds(overall)
    if bounds is None or kinds.has_correlated_inputs(overall):
        if threshold is not None:
            raise ValueError(
                "threshold applies to total indices with intervals, of independent inputs. This "
                "result has none, so leave it out."
            )
        return None
    threshold = THRESHOLD if threshold is None else threshold
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise ValueError(f"threshold must lie between 0 and 1, such as 0.01, not {threshold!r}.")
    return ((bounds[1] < threshold) & ~kinds.any_flag(overall, TOTAL)).values
