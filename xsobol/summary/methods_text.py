"""`describe`: the methods paragraph of a result, from its attributes."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import xarray as xr

from xsobol.design.given_table import AS_GIVEN
from xsobol.reduce.outputs import Result, by_output
from xsobol.reduce.resampling import BATCHES
from xsobol.summary import citations as cite
from xsobol.summary.kinds import DOUBT, POOR_FIT

Attrs = Mapping[str, Any]

_SAMPLERS = {
    "sobol": "scrambled Sobol' points",
    "sobol-shifted": f"shifted Sobol' points ({cite.CAMPOLONGO})",
    "lhs": "a Latin hypercube",
    "random": "random points",
}
_FORMULAS = {
    "fisher": f"Fisher's transformation, which assumes a Gaussian output ({cite.BAUDIN})",
    "touati": f"the delta method for a correlation ({cite.TOUATI})",
    "probable": f"the estimator's own error terms ({cite.HOMMA})",
}
_FLAGS = {
    "doubtful": "Intervals were flagged as doubtful for {} of the estimates.",
    "heavy_tailed": "A few runs held much of the variance for {} of the estimates, whose "
    "intervals may be too narrow.",
    "few_cells": "A few cells held most of the variance for {} of the pooled estimates.",
}


def describe(result: Result) -> str:
    """A methods paragraph for a paper, followed by its references.

    It gives the design, the runs used and missing, the distributions, the estimator or the emulator
    and its fit, how the intervals were set, any flags, and the version. It reads only attributes,
    so it computes nothing, and a result that was saved gives the same text.

    A lazy result cannot record what shows only once it is computed: a heavy tail, the doubts of
    `analyze`, or a few cells that rule a pooled result. `table` and `report` give those.

    Args:
        result: Of any analysis, or of an emulator's method. It describes the whole analysis, also
            after cells were selected.

    Returns:
        Plain text. What differs between several outputs follows in a paragraph for each.

    Raises:
        ValueError: If the attributes are lost, or this is no result.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 64, rng=0)
        >>> print(xs.describe(xs.analyze(design.a + design.b)))  # doctest: +ELLIPSIS
        The design had 64 iterations of the scheme 'saltelli', drawn from scrambled Sobol' ...
        <BLANKLINE>
        References
        Saltelli, Annoni, Azzini, Campolongo, Ratto and Tarantola (2010), Computer Physics ...
    """
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise ValueError(
            f"describe takes a whole result, such as emulator.indices(), not a "
            f"{type(result).__name__}."
        )
    attrs = {name: each.attrs for name, each in by_output(result).items()} or {"": result.attrs}
    words = _merged(
        {name: _sentences(attrs[name]) for name in sorted(attrs)}
    )  # Zarr keeps no order.
    references = cite.references_in(words)
    return "\n".join([words, *(["", "References", *references] if references else [])])


def require_provenance(attrs: Attrs) -> None:
    if "xsobol_version" not in attrs or not {"method", "estimator"} & set(attrs):
        raise ValueError(
            "These attributes name no method of xsobol. Pass the result as the analysis gave it, "
            "or as it was saved: arithmetic on a Dataset can drop its attributes."
        )


def _merged(by_name: Mapping[str, list[str]]) -> str:
    """A paragraph of what holds for all outputs, and then one for what holds only for some."""
    first = next(iter(by_name.values()))
    shared = [each for each in first if all(each in others for others in by_name.values())]
    outputs_of: dict[str, list[str]] = {}
    for name, sentences in by_name.items():
        if own := " ".join(each for each in sentences if each not in shared):
            outputs_of.setdefault(own, []).append(name)
    apart = [f"For {_and(names)}: {own}" for own, names in outputs_of.items()]
    return "\n\n".join([" ".join(shared), *apart])


def _sentences(attrs: Attrs) -> list[str]:
    require_provenance(attrs)
    # Version 0.2.0 named the estimator alone.
    older = "emulator" if attrs.get("estimator") == "emulator" else "pick-freeze"
    attrs = {"method": older, **attrs}
    parts = (_design, _runs, _inputs, _method, _pooling, _intervals, _flags)
    sentences = [sentence for part in parts for sentence in part(attrs)]
    return [*sentences, f"The analysis was made with xsobol {attrs['xsobol_version']}."]


def _and(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _mapping(attrs: Attrs, name: str) -> dict[str, Any]:
    return json.loads(attrs.get(name, "{}"))


def _counts_iterations(attrs: Attrs) -> bool:
    return attrs["method"] in ("pick-freeze", "elementary effects")


def _design(attrs: Attrs) -> Iterator[str]:
    scheme, sampler = attrs.get("scheme"), attrs.get("sampler")
    drawn = f", drawn from {_SAMPLERS.get(sampler, sampler)}" if sampler else ""
    drawn += f" with the seed {attrs['seed']}" if sampler and "seed" in attrs else ""
    if _counts_iterations(attrs):
        named = f" of the scheme {scheme!r}" if scheme else ""
        yield f"The design had {attrs['n']:,} iterations{named}{drawn}."
    elif scheme not in (None, "ensemble"):
        yield f"The runs came from a design of the scheme {scheme!r}{drawn}."
    else:
        yield f"The runs were an ensemble{drawn or ' whose design was not recorded'}."


def _runs(attrs: Attrs) -> Iterator[str]:
    if "runs_used" not in attrs:
        return
    used, missing = attrs["runs_used"], attrs.get("runs_missing", 0)
    if not missing:
        yield f"The analysis used {used:,} runs, of which none was recorded as failed."
        return
    yield (
        f"The analysis used {used:,} of {used + missing:,} runs: {missing:,} failed or had no "
        "result."
    )
    if attrs.get("skipna", 1) == 0:
        yield "Estimates that needed a missing value were left blank."
    elif attrs["method"] == "emulator":
        yield "The emulator predicts where those runs lay, and its fit is not checked there."


def inputs_in_words(attrs: Attrs) -> dict[str, str]:
    """Each input's distribution, or else its range over the members, with its units."""
    stated = {k: v for k, v in _mapping(attrs, "distributions").items() if v != AS_GIVEN}
    found = _mapping(attrs, "input_ranges") | stated
    for name, words in _mapping(attrs, "declared_distributions").items():
        is_changed = stated.get(name, words) != words
        found[name] = words + (f" (the runs were drawn from {stated[name]})" if is_changed else "")
    units = _mapping(attrs, "input_units")
    return {
        name: words + (f" [{units[name]}]" if units.get(name, "1") != "1" else "")
        for name, words in found.items()
    }


def _inputs(attrs: Attrs) -> Iterator[str]:
    if inputs := inputs_in_words(attrs):
        listed = "; ".join(f"{name}, {words}" for name, words in inputs.items())
        yield f"The inputs were: {listed}."
        factors = json.loads(attrs.get("factors", "[]"))
        # An element of a vector, such as k[0], is no group.
        if groups := [
            name for name in factors if inputs.keys().isdisjoint([name, name.split("[")[0]])
        ]:
            noun = "factors" if len(groups) > 1 else "factor"
            yield f"Some inputs were grouped into the {noun} {_and(groups)}."
    else:
        yield "The inputs' distributions were not recorded."
    if attrs.get("correlated"):
        values = f": {attrs['correlations']}" if "correlations" in attrs else ""
        yield f"The inputs' normal scores were correlated (a Gaussian copula){values}."


def _method(attrs: Attrs) -> Iterator[str]:
    method, bins = attrs["method"], attrs.get("bins")
    if method == "emulator":
        yield from _emulator(attrs)
    elif method == "pick-freeze":
        yield from _pick_freeze(attrs)
    elif method == "elementary effects":
        yield (
            f"The factors were screened by their elementary effects ({cite.MORRIS}; "
            f"{cite.CAMPOLONGO}), with each step measured in the input's quantiles."
        )
    elif method == "regression":
        fitted = "the ranks of the inputs and output" if attrs.get("rank") else "all the inputs"
        yield f"Standardised coefficients came from a linear regression on {fitted} ({cite.HOMMA})."
    elif method == "correlation ratio":
        yield (
            f"First-order indices came from a straight line in each of {bins} bins of each input, "
            f"less what noise alone would explain ({cite.KELLEY})."
        )
    elif method == "PAWN":
        yield (
            f"PAWN indices ({cite.PIANOSI}) were taken as the {attrs['statistic']} of the "
            f"Kolmogorov-Smirnov distances over {bins} bins of each input."
        )
    elif method == "delta":
        count = (
            f"{bins} bins" if bins else "bins, 1.5 times the cube root of the members in number,"
        )
        yield f"Delta indices ({cite.BORGONOVO}) were estimated from {count} of each input."
    elif method == "uncertainty":
        yield "The output's mean, standard deviation and quantiles were taken over these runs."
    if method in ("PAWN", "delta"):
        yield "Shuffling the members gave the noise floor that an input with no effect may reach."


def _orders(attrs: Attrs) -> str:
    order = attrs.get("order", 1)
    higher = "pairs" if order == 2 else f"sets of up to {order}"
    return "Sobol' indices" + f" of single factors and of {higher}" * bool(order > 1)


def _pick_freeze(attrs: Attrs) -> Iterator[str]:
    names = attrs["estimator"].split(", ")
    cited = (
        f"{name!r} ({cite.OF_ESTIMATORS[name]})"
        if name in cite.OF_ESTIMATORS
        else f"{name!r}, which samples only the residual of a cross-fitted surrogate"
        for name in names
    )
    noun = "estimators" if len(names) > 1 else "estimator"
    yield f"{_orders(attrs)} were computed with the {noun} {_and(cited)}."
    if attrs.get("rank"):
        yield f"They describe the output's ranks, not its values ({cite.HOMMA})."


def _emulator(attrs: Attrs) -> Iterator[str]:
    yield (
        f"The output was emulated by a Gaussian process in each cell ({cite.OAKLEY}), with a "
        f"kernel that separates the inputs' effects ({cite.DURRANDE})."
    )
    if "q2_median" in attrs:
        median, cells = attrs["q2_median"], attrs["q2_cells"]
        value = f"was {median:z.2f}"
        if cells > 1:
            value = f"had a median of {median:z.2f} and a least value of {attrs['q2_least']:z.2f}"
            value += f" over a sample of {cells} cells"
        yield f"The emulator's q2, the share of the variance predicted in held-out runs, {value}."
        if attrs["q2_least"] < POOR_FIT:
            yield f"A fit with a q2 under {POOR_FIT} is flagged as poor."
    if "interval" not in attrs:  # Main effects and validations have no indices.
        return
    if "order" in attrs:
        what = _orders(attrs) + f" ({cite.KUCHERENKO})" * bool(attrs.get("correlated"))
    else:
        what = f"Shapley effects ({cite.OWEN}{f'; {cite.GODA}' * bool(attrs.get('correlated'))})"
    yield (
        f"{what} were computed from the emulator, corrected with its leave-one-out residuals, and "
        "given as shares of the output's own variance. They shrink towards 0 where held-out runs "
        "confirm under a quarter of the fit."
    )
    if "holes" in attrs:
        yield "Cells that had no value in one part of the input space were flagged as doubtful."
    if "unseen" in attrs:
        yield f"The emulator could not see {attrs['unseen']}, whose effect counts as unexplained."


def _pooling(attrs: Attrs) -> Iterator[str]:
    if "aggregate" not in attrs:
        return
    by_variance = attrs["method"] not in ("PAWN", "delta", "elementary effects")
    weights = ["its variance"] * by_variance + ["a given weight"] * bool(attrs.get("weighted"))
    how = f"by {' times '.join(weights)}" if weights else "equally"
    dims = _and(attrs["aggregate"].split(", "))
    yield f"The cells were pooled over {dims}, with each weighted {how}."


def _intervals(attrs: Attrs) -> Iterator[str]:
    interval = attrs.get("interval")
    if interval in (None, "none"):
        yield from ["No intervals were set."] * (interval == "none")
        return
    subject = f"The {100 * attrs['confidence']:g}% intervals"
    if attrs["method"] == "emulator":
        yield (
            f"{subject} run from the share that held-out runs confirm to that share plus the "
            "unexplained variance that could belong to the factor, with a Student's t margin from "
            "batches of runs."
        )
        if "allowance" in attrs:
            yield (
                f"Each upper bound also allows for {100 * attrs['allowance']:.2g}% of the variance "
                "lying where no run fell."
            )
        return
    things = "iterations" if _counts_iterations(attrs) else "members"
    if interval == "jackknife":
        source = f"a jackknife over up to {BATCHES} batches of {things}, with Student's t"
    elif interval == "bootstrap":
        source = f"a Poisson bootstrap of the {things}, with {attrs['resamples']} resamples"
    else:
        source = _FORMULAS.get(interval, str(interval))
    yield f"{subject} came from {source}."
    if attrs["method"] == "pick-freeze" and interval not in _FORMULAS:
        yield "They were widened for rare effects and for correlation among the sample's points."


def _flags(attrs: Attrs) -> Iterator[str]:
    shares = _mapping(attrs, "flagged")
    if doubt := attrs.get(DOUBT):
        shares.pop("doubtful", None)
        yield f"The results were flagged as doubtful. {doubt}"
    for name, share in shares.items():
        portion = "all" if share == 1 else "under 1%" if share < 0.01 else f"{min(share, 0.99):.0%}"
        yield _FLAGS[name].format(portion)
