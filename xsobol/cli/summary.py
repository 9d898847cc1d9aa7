"""The few views of an output's indices that tables and pictures show, and what to warn of."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xsobol as xs
from xsobol.analysis.outputs import cell_dims
from xsobol.analysis.results import BOUND, FACTOR
from xsobol.numerics.intervals import FORMULAS

Views = Mapping[str, xr.Dataset]
_TIME_NAMES = ("time", "t", "date", "day", "week", "month", "year", "hour", "step")
_WIDE = 0.1
_HEADINGS = {
    "total_order": "total",
    "first_order": "first order",
    "mu_star": "mu*",
    "interaction_effect": "interaction",
}


def _time_dim(output: xr.DataArray, dims: list[Hashable]) -> Hashable | None:
    def is_time(dim: Hashable) -> bool:
        first = output[dim].values[0]
        return (
            str(dim).lower() in _TIME_NAMES
            or output[dim].dtype.kind in "mM"
            or hasattr(first, "calendar")
        )

    return next(filter(is_time, dims), dims[0] if len(dims) == 1 else None)


def views_of(
    output: xr.DataArray, options: Mapping[str, Any], *, pictures: bool
) -> dict[str, xr.Dataset]:
    """Lazily: the indices of all cells pooled, and for pictures, by time, by place and by n."""
    cells = cell_dims(output)
    dims = [dim for dim in cells if output.sizes[dim] > 1]
    if cells and options.get("interval") in FORMULAS:  # These cannot be pooled.
        options = {**options, "interval": "jackknife"}

    def keeping(*kept: Hashable, **changes: Any) -> xr.Dataset:
        return xs.analyze(
            output, **{**options, **changes}, aggregate=[d for d in cells if d not in kept] or None
        )

    views = {"overall": keeping()}
    if pictures:
        time = _time_dim(output, dims)
        space = [dim for dim in dims if dim != time]
        if time is not None:
            views["series"] = keeping(time, order=1)
        if len(space) >= 2:
            views["map"] = keeping(*space[-2:], order=1, interval=None)
        if not options.get("rank") and options.get("estimator") != "control-variate":
            views["convergence"] = xs.convergence(
                output,
                estimator=options.get("estimator"),
                interval=None if dims else "jackknife",
                aggregate=cells or None,
            )
    return views


def ranked_table(result: xr.Dataset) -> pd.DataFrame:
    """The factors in order of importance, with their figures as text."""
    names = [
        name
        for name in ("total_order", "first_order", "mu_star", "mu", "sigma", "interaction_effect")
        if name in result
    ]
    ranked = result.isel(
        {FACTOR: np.argsort(-result[names[0]].fillna(-np.inf).values, kind="stable")}
    )
    form = "z.3f" if names[0] == "total_order" else "z.4g"
    table = {FACTOR: list(ranked[FACTOR].values)}
    for name in names:
        heading = _HEADINGS.get(name, name)
        table[heading] = [format(value, form) for value in ranked[name].values]
        if f"{name}_ci" in ranked and name not in ("mu", "sigma", "interaction_effect"):
            bounds = ranked[f"{name}_ci"].transpose(FACTOR, BOUND).values
            table[f"{heading}, {result.attrs['confidence']:.0%}"] = [
                f"[{low:{form}}, {high:{form}}]" for low, high in bounds
            ]
    return pd.DataFrame(table)


def run_warnings(counts: Mapping[str, int]) -> list[str]:
    total, found = sum(counts.values()), []
    if counts["failed"]:
        found.append(
            f"{counts['failed']} of {total} runs failed. If they fail in one part of the input "
            "space, the indices describe only the rest. 'xsobol status' shows why, and 'xsobol "
            "run --retry' runs them again."
        )
    if counts["pending"]:
        found.append(
            f"{counts['pending']} of {total} runs are missing. 'xsobol run' or 'xsobol collect' "
            "adds them."
        )
    if counts["skipped"]:
        found.append(
            f"{counts['skipped']} of {total} runs were skipped, as their scheme was sampled at a "
            "smaller n. 'xsobol run' makes them; or name an --estimator that does without them."
        )
    return found


def index_warnings(overall: xr.Dataset) -> list[str]:
    n, fewest, found = overall.attrs["n"], int(overall.n_valid.min()), []
    if overall.total_order.isnull().all():
        return ["There are no indices: the output is constant, or too few of its runs are finite."]
    if fewest < n:
        found.append(
            f"Up to {n - fewest} of {n} iterations were left out of a factor's indices, for want "
            "of a finite value."
        )
    intervals = [overall[name] for name in ("first_order_ci", "total_order_ci") if name in overall]
    widest = max(
        (float(each.diff(BOUND).fillna(np.inf).max()) / 2 for each in intervals), default=0
    )
    if np.isinf(widest):
        found.append("Some factors have too few iterations for an interval. Make more runs.")
    elif widest > _WIDE:
        wanted = n * 2 ** int(np.ceil(2 * np.log2(widest / _WIDE)))
        found.append(
            f"The intervals are wide: up to ±{widest:.2f}. Sample again with n = {wanted} or more "
            f"for about ±{_WIDE}; the runs made so far are kept. The estimator control-variate may "
            "also help."
        )
    if overall.get("heavy_tailed", False):
        found.append(
            "A few runs hold most of the variance, so the intervals may be too narrow. Raise n, "
            "or analyse the output's logarithm."
        )
    return found
