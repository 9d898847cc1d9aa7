"""What each kind of result is. Tables, plots and the report read this, and name no variable."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import inf

import xarray as xr

from xsobol.reduce.concentration import EFFECTIVE, POOLED
from xsobol.reduce.results import BOUND
from xsobol.refusals import listing

POOR_FIT = 0.5
"""A fit is poor where it explains less than this share of the variance."""


@dataclass(frozen=True, kw_only=True)
class Measure:
    """A result variable that says how much a factor matters."""

    name: str
    heading: str
    """In tables and legends."""
    bounded: bool = False
    """Its true size is at most 1, whatever the output's units."""
    signed: bool = False
    """It has a direction, so factors are ranked by its absolute value."""
    additive: bool = False
    """The factors' values are separate shares of the variance, and so can be stacked."""

    def size(self, result: xr.Dataset) -> xr.DataArray:
        """What the factors are ranked by."""
        return abs(result[self.name]) if self.signed else result[self.name]

    def bounds(self, result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
        """The low and high ends of the interval, if the result has one."""
        if f"{self.name}_ci" not in result:
            return None
        interval = result[f"{self.name}_ci"]
        return interval.isel({BOUND: 0}, drop=True), interval.isel({BOUND: 1}, drop=True)

    def size_bounds(self, result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
        """The interval of `size`."""
        bounds = self.bounds(result)
        if bounds is None or not self.signed:
            return bounds
        low, high = bounds
        return abs(low.clip(min=0) + high.clip(max=0)), abs(low).where(abs(low) > high, high)


TOTAL = Measure(name="total_order", heading="total", bounded=True)
FIRST = Measure(name="first_order", heading="first order", bounded=True, additive=True)
SECOND = Measure(name="second_order", heading="second order", bounded=True)
PAIR_TOTAL = Measure(name="pair_total_order", heading="total of the pair", bounded=True)
SHAPLEY = Measure(name="shapley", heading="Shapley", bounded=True, additive=True)
MU_STAR = Measure(name="mu_star", heading="mu*")
MU = Measure(name="mu", heading="mu", signed=True)
SIGMA = Measure(name="sigma", heading="sigma")
INTERACTION = Measure(name="interaction_effect", heading="interaction")
SRC = Measure(name="src", heading="SRC", bounded=True, signed=True)
SRC_SIZE = Measure(name="src_magnitude", heading="mean |SRC|", bounded=True)
PAWN = Measure(name="pawn", heading="PAWN", bounded=True)
DELTA = Measure(name="delta", heading="delta", bounded=True)
Q2 = Measure(name="q2", heading="q2", bounded=True)
R2 = Measure(name="r2", heading="r2", bounded=True)


@dataclass(frozen=True, kw_only=True)
class Kind:
    """A family of results, known by the first of its measures, which ranks the factors."""

    title: str
    measures: tuple[Measure, ...]
    """Those that stand side by side, with their intervals."""
    details: tuple[Measure, ...] = ()
    """Those that only tables add."""
    reading: str
    """One sentence on how to read the ranking."""
    pools_by_variance: bool = False
    """Otherwise pooled cells count alike."""

    @property
    def main(self) -> Measure:
        return self.measures[0]


KINDS = (
    Kind(
        title="Shapley effects",
        measures=(SHAPLEY,),
        pools_by_variance=True,
        reading="A Shapley effect is a factor's share of the variance, with each interaction "
        "split evenly between its factors.",
    ),
    Kind(
        title="Sobol' indices",
        measures=(TOTAL, FIRST),
        pools_by_variance=True,
        reading="A total well above its first-order index means that the factor acts through "
        "interactions.",
    ),
    Kind(
        title="elementary effects",
        measures=(MU_STAR,),
        details=(MU, SIGMA, INTERACTION),
        reading="mu* is the mean size of a factor's effect across its range.",
    ),
    Kind(
        title="regression coefficients",
        measures=(SRC_SIZE,),
        pools_by_variance=True,
        details=(SRC,),
        reading="Factors are ranked by their coefficients' mean size, as signs cancel over cells.",
    ),
    Kind(
        title="regression coefficients",
        measures=(SRC,),
        reading="The sign says which way the output moves as the factor rises.",
    ),
    Kind(
        title="PAWN indices",
        measures=(PAWN,),
        reading="PAWN is how far the output's cumulative distribution moves when the factor is "
        "known.",
    ),
    Kind(
        title="delta indices",
        measures=(DELTA,),
        reading="Delta is the share of the output's density that moves when the factor is known.",
    ),
    Kind(
        title="first-order indices",
        measures=(FIRST,),
        pools_by_variance=True,
        reading="A first-order index is the share of the variance that the factor causes alone.",
    ),
)
_MEASURES = {
    measure.name: measure
    for kind in KINDS
    for measure in (*kind.measures, *kind.details, SECOND, PAIR_TOTAL, Q2, R2)
}


def kind_of(result: xr.Dataset) -> Kind:
    for kind in KINDS:
        if kind.main.name in result.data_vars:
            return kind
    raise ValueError(
        f"This is no result of a sensitivity analysis: it has {listing(result) or 'nothing'}, and "
        f"none of {listing(kind.main.name for kind in KINDS)}. Pass what analyze gives, or "
        "another analysis."
    )


def measure_named(name: Hashable) -> Measure:
    """Any other variable of a result is read as a plain number."""
    return _MEASURES.get(str(name), Measure(name=str(name), heading=str(name)))


def has_correlated_inputs(result: xr.Dataset) -> bool:
    """If so, first-order indices overlap, and a small total does not make a factor fixable."""
    return bool(result.attrs.get("correlated", False))


@dataclass(frozen=True, kw_only=True)
class Flag:
    """A reason not to take an estimate at its face value."""

    variable: str
    test: Callable[[xr.DataArray], xr.DataArray]
    """Where the variable raises the flag."""
    words: str
    column: str | None = None
    """The table's column for the test's outcome, unless the variable is boolean itself."""
    voids_interval: bool = False


def _is_true(values: xr.DataArray) -> xr.DataArray:
    return values == 1


def _is_false(values: xr.DataArray) -> xr.DataArray:
    return values == 0


def _is_poor(explained: xr.DataArray) -> xr.DataArray:
    return explained < POOR_FIT


DOUBT = "doubt"
"""The attribute that gives the cause of `doubtful` and its remedy, where a result knows them."""
DOUBTFUL = Flag(variable="doubtful", test=_is_true, words="interval in doubt", voids_interval=True)
POOR_EMULATOR = Flag(
    variable=Q2.name, test=_is_poor, words=f"poor fit (q2 < {POOR_FIT})", column="poor_fit"
)
POOR_REGRESSION = Flag(
    variable=R2.name, test=_is_poor, words=f"poor fit (r2 < {POOR_FIT})", column="poor_fit"
)
WITHIN_NOISE = Flag(variable="above_noise", test=_is_false, words="within the noise")
HEAVY_TAIL = Flag(variable="heavy_tailed", test=_is_true, words="heavy tail")
FLAGS = (DOUBTFUL, POOR_EMULATOR, POOR_REGRESSION, WITHIN_NOISE, HEAVY_TAIL)

NOISE_FLOOR, SIGNED, N_VALID = "noise_floor", "signed", "n_valid"
QUALIFIERS = (NOISE_FLOOR, *(flag.variable for flag in FLAGS), SIGNED, N_VALID, POOLED, EFFECTIVE)
"""The variables that say how far to trust the measures, and so stay with them."""


def raised_flags(result: xr.Dataset, measure: Measure) -> dict[Flag, xr.DataArray]:
    """Each flag that is up beside some estimate of the measure, and where."""
    estimates, raised = result[measure.name], {}
    for flag in FLAGS:
        if flag.variable in result and set(result[flag.variable].dims) <= set(estimates.dims):
            where = estimates.notnull() & flag.test(result[flag.variable])
            if where.any():
                raised[flag] = where
    return raised


def any_flag(result: xr.Dataset, measure: Measure) -> xr.DataArray:
    """Where some flag is up, over the measure's dims."""
    flagged = xr.zeros_like(result[measure.name], dtype=bool)
    for where in raised_flags(result, measure).values():
        flagged = flagged | where
    return flagged


def trusted_bounds(
    result: xr.Dataset, measure: Measure
) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The interval by which to compare factors. A missing or doubtful one might lie anywhere."""
    if (bounds := measure.size_bounds(result)) is None:
        return None
    low, high = bounds
    is_known = low.notnull() & high.notnull()
    for flag, where in raised_flags(result, measure).items():
        if flag.voids_interval:
            is_known = is_known & ~where
    return low.where(is_known, -inf), high.where(is_known, inf)


def fit_of(result: xr.Dataset) -> Measure | None:
    """The share of the variance that a fitted model explains, if the result comes from one."""
    return next((measure for measure in (Q2, R2) if measure.name in result), None)
