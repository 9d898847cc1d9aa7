"""A result and a study in words: the ranked table as text, settings, and the state of the runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.reduce.results import FACTOR
from xsobol.refusals import listing
from xsobol.summary import kinds, ranking
from xsobol.summary.selection import label_text


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where the outputs came from, in the words that the report gives."""

    name: str
    runs: str | None = None
    """A sentence on how many there are."""
    model: str | None = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    """Each input's distribution."""
    warnings: Sequence[str] = ()


def heading(overall: xr.Dataset) -> str:
    """Such as "saltelli indices from n = 64, pooled over time"."""
    attrs = overall.attrs
    what = f"{attrs['estimator']} indices" if "estimator" in attrs else kinds.kind_of(overall).title
    size = f" from n = {attrs['n']}" if "n" in attrs else ""
    pooled = f", pooled over {attrs['aggregate']}" if "aggregate" in attrs else ""
    fit = kinds.fit_of(overall)
    explained = ""
    if fit and overall[fit.name].notnull():
        explained = f"; {fit.heading} = {float(overall[fit.name]):z.2f}"
    return what + size + pooled + explained


def ranked_table(overall: xr.Dataset) -> pd.DataFrame:
    """The factors in order of importance, with their figures as text."""
    overall = ranking.without_cells(overall)
    kind, ranked = kinds.kind_of(overall), ranking.ranked(overall)
    form = "z.3f" if kind.main.bounded else "z.4g"

    def as_text(column: str) -> list[str]:
        return ["-" if np.isnan(value) else format(value, form) for value in ranked[column]]

    columns = {FACTOR: list(map(str, ranked.index))}
    for measure in ranking.measures_in(overall):
        columns[measure.heading] = as_text(measure.name)
        if measure in kind.measures and measure.bounds(overall):
            bounds = zip(as_text(f"{measure.name}_low"), as_text(f"{measure.name}_high"))
            columns[f"{measure.heading}, {100 * overall.attrs['confidence']:g}%"] = [
                "-" if low == high == "-" else f"[{low}, {high}]" for low, high in bounds
            ]
    if kinds.NOISE_FLOOR in ranked:
        columns["noise floor"] = as_text(kinds.NOISE_FLOOR)
    if "best_rank" in ranked:
        columns["rank"] = [
            "-" if pd.isna(best) else str(best) if best == worst else f"{best} to {worst}"
            for best, worst in zip(ranked["best_rank"], ranked["worst_rank"])
        ]
    if any(notes := _notes(overall, ranked)):
        columns["note"] = notes
    return pd.DataFrame(columns)


def table_by_scenario(view: xr.Dataset) -> pd.DataFrame:
    """The rows of `ranked_table` for each label of the view's one dim."""
    parts, across = ranking.by_scenario(view)
    tables = [ranked_table(part) for part in parts]
    for table, label in zip(tables, view.get_index(across)):
        table.insert(0, str(across), label_text(label), allow_duplicates=True)
    return pd.concat(tables).fillna("")


def _notes(overall: xr.Dataset, ranked: pd.DataFrame) -> list[str]:
    raised = kinds.raised_flags(overall, kinds.kind_of(overall).main)
    marks = {flag.words: where.to_series() for flag, where in raised.items()}
    if kinds.TOTAL.name in ranked:  # Its effect may only be rare, as the interval says.
        marks["no effect seen"] = ranked[kinds.TOTAL.name] == 0
    if "fixable" in ranked:
        marks["can be fixed"] = ranked["fixable"]
    if ranking.TOO_FEW in ranked:
        marks["too few members to fix it"] = ranked[ranking.TOO_FEW]
    if kinds.SIGNED in ranked:
        marks["no signed step"] = ~ranked[kinds.SIGNED]
    return [", ".join(words for words in marks if marks[words][name]) for name in ranked.index]


def what_can_be_fixed(overall: xr.Dataset) -> str:
    """Which factors can be fixed, and which only more members could show to be so."""
    ranked = ranking.ranked(ranking.without_cells(overall))
    return " ".join(filter(None, [_fixable_ones(overall, ranked), _not_yet(overall, ranked)]))


def _not_yet(overall: xr.Dataset, ranked: pd.DataFrame) -> str:
    if ranking.TOO_FEW not in ranked or not ranked[ranking.TOO_FEW].any():
        return ""
    names = listing(ranked.index[ranked[ranking.TOO_FEW]], limit=20)
    return (
        f"Near 0, but not shown to be fixable: {names}. "
        f"Each upper bound allows {overall.attrs[ranking.ALLOWANCE]:.2g}, which is 1.5 / n, for "
        "effects that no member saw, plus the variance that the emulator leaves unexplained. Add "
        "members, or make these inputs one group and test it on the scheme 'radial'."
    )


def _fixable_ones(overall: xr.Dataset, ranked: pd.DataFrame) -> str:
    if "fixable" not in ranked or not ranked["fixable"].any():
        return ""
    fixable = ranked[ranked["fixable"]]
    together = fixable[f"{kinds.TOTAL.name}_high"].clip(lower=0).sum()
    locally = " A factor may still matter in single cells." if "aggregate" in overall.attrs else ""
    return (
        f"Can be fixed: {listing(fixable.index, limit=20)}. Each total's upper bound is under "
        f"{ranking.THRESHOLD}, and the bounds add up to {together:.3f}.{locally}"
    )


_INTERVALS = {
    "fisher": "Fisher's transformation",
    "touati": "Touati's formula",
    "probable": "Homma and Saltelli's error terms",
}
_NAMES = {
    "unseen": "Inputs that the emulator cannot see",
    "n": "Sample size, n",
    "xsobol_version": "Version of xsobol",
    "seed": "Sampler's seed",
}
_SHOWN_ELSEWHERE = {
    "output",
    "factors",
    "distributions",
    "declared_distributions",
    "input_ranges",
    "input_units",
    "doubt",
    "flagged",
    "allowance",
    "q2_median",
    "q2_least",
    "q2_cells",
    "holes",
}
_SWITCHES = {
    # The row's name, and its words for 0 and for 1.
    "rank": ("Analysed", "the output's values", "the output's ranks"),
    "skipna": ("Missing values", "give no index", "are left out"),
    "weighted": ("Weights of the cells", "none given", "given"),
    "correlated": ("Inputs", "independent", "correlated"),
}


def settings_in_words(overall: xr.Dataset) -> dict[str, str]:
    """The result's attributes, as the rows of a methods table."""
    attrs = {key: value for key, value in overall.attrs.items() if key not in _SHOWN_ELSEWHERE}
    confidence, rows = attrs.pop("confidence", None), {}
    for key, value in attrs.items():
        if key in _SWITCHES:
            name, *words = _SWITCHES[key]
            rows[name] = words[bool(value)]
        elif key == "interval":
            level = f"{100 * confidence:g}%, " if confidence else ""
            rows["Intervals"] = level + _INTERVALS.get(value, value)
        elif key == "order":
            higher = "pairs" if value == 2 else f"sets of up to {value}"
            rows["Indices of"] = "single factors" + f" and {higher}" * (value > 1)
        elif key == "aggregate":
            rows["Pooled over"] = value
        else:
            rows[_NAMES.get(key, key.replace("_", " ").capitalize())] = str(value)
    return rows


def spread_in_words(spread: xr.Dataset) -> dict[str, str]:
    """For a result of `uncertainty` with one cell."""
    levels, quantiles = spread["quantile"].values, spread["output_quantiles"].values.ravel()
    rows = {"Mean": spread["output_mean"].item(), "Standard deviation": spread["output_sd"].item()}
    rows |= {f"{100 * level:g}% quantile": value for level, value in zip(levels, quantiles)}
    units = spread["output_mean"].attrs.get("units", "1")
    return {name: f"{value:z.5g}" + f" {units}" * (units != "1") for name, value in rows.items()}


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
