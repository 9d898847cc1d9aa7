"""What to warn of in a result, and what to do about it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xsobol.reduce.concentration import EFFECTIVE, POOLED, rests_on_few_cells
from xsobol.reduce.intervals import FEW_ITERATIONS
from xsobol.reduce.results import FACTOR
from xsobol.refusals import listing
from xsobol.summary import kinds

WIDE = 0.1
"""An interval of a share is wide if it reaches farther than this each way."""
_USELESS = 0.5
"""Past this an interval is longer than a share's whole range, and predicts no sample size."""


def warnings_about(overall: xr.Dataset) -> list[str]:
    """The warnings for a result that is in memory and has no cell dims."""
    main = kinds.kind_of(overall).main
    if overall[main.name].isnull().all():
        return ["There are no indices: the output is constant, or too few of its runs are finite."]
    return [
        *_sample_size(overall),
        *_precision(overall),
        *_flags(overall, main),
        *_few_cells(overall),
    ]


def _is_pick_freeze(overall: xr.Dataset) -> bool:
    """Whether n counts iterations of a scheme, rather than members."""
    if "method" in overall.attrs:
        return overall.attrs["method"] in ("pick-freeze", "elementary effects")
    return "scheme" in overall.attrs  # A result saved by version 0.2.0.


def _sample_size(overall: xr.Dataset) -> Iterator[str]:
    if kinds.N_VALID not in overall or "n" not in overall.attrs:
        return
    possible, fewest = int(overall.attrs["n"]), int(overall[kinds.N_VALID].min())
    if kinds.MU_STAR.name in overall:
        possible *= 2 if kinds.INTERACTION.name in overall else 1  # Symmetric runs step twice.
        if fewest < possible:
            yield (
                f"Up to {possible - fewest} of a factor's {possible} effects were left out, for "
                "want of a finite value or a step."
            )
        return
    things = "iterations" if _is_pick_freeze(overall) else "members"
    if things == "members":
        possible += int(overall.attrs.get("runs_missing", 0))
    if fewest < possible:
        outcome = "the indices describe only the rest"
        if kinds.Q2.name in overall:
            outcome = "the indices include the emulator's guess there, which q2 does not check"
        yield (
            f"Up to {possible - fewest} of {possible} {things} were left out of a factor's "
            "indices, for want of a finite value. If they share a part of the input space, "
            f"{outcome}."
        )
    if fewest < FEW_ITERATIONS:
        yield f"Some indices rest on only {fewest} {things}, too few to trust. Make more runs."


def _precision(overall: xr.Dataset) -> Iterator[str]:
    measures = [each for each in kinds.kind_of(overall).measures if each.name in overall]
    intervals = [(each, bounds) for each in measures if (bounds := each.bounds(overall))]
    if any(
        ((high - low).isnull() & overall[m.name].notnull()).any() for m, (low, high) in intervals
    ):
        yield "Some factors have too few runs for an interval. Make more runs."
        return
    widths = [float((high - low).max()) for each, (low, high) in intervals if each.bounded]
    reach = max(widths, default=0) / 2
    if reach <= WIDE:
        return
    extent = f"up to ±{reach:.2f}" if reach <= _USELESS else "some are longer than from 0 to 1"
    yield f"The intervals are wide: {extent}. {_how_to_narrow(overall, reach)}"


def _how_to_narrow(overall: xr.Dataset, reach: float) -> str:
    if not _is_pick_freeze(overall) or "n" not in overall.attrs:
        return "More members would narrow them."
    n = int(overall.attrs["n"])
    if reach > _USELESS:
        step = f"n = {_power_of_two(max(4 * n, 64))}, and look again"
    else:  # Errors shrink at least as fast as the square root of n.
        step = f"n = {_power_of_two(n * (reach / WIDE) ** 2)} for about ±{WIDE}"
    return (
        f"Sample again with {step}; the runs made so far are kept. The estimator 'emulator' may "
        "narrow them with no more runs."
    )


def _power_of_two(at_least: float) -> int:
    return 2 ** int(np.ceil(np.log2(at_least)))


def _few_cells(overall: xr.Dataset) -> Iterator[str]:
    if kinds.kind_of(overall).pools_by_variance and rests_on_few_cells(overall).any():
        yield (
            f"A few cells hold most of the variance: the {int(overall[POOLED].max()):,} pooled "
            f"cells count for as much as {float(overall[EFFECTIVE].min()):,.0f} equal ones. "
            "Another factor may lead in most cells. To weight the cells equally, take v, the "
            "output_variance of the result without aggregate, and pass "
            "weights=(1 / v).where(v > 0, 0)."
        )


def _in_doubt(overall: xr.Dataset) -> str:
    return "intervals" if _is_pick_freeze(overall) else "results"


def _cause_of_doubt(overall: xr.Dataset) -> str:
    if doubt := overall.attrs.get(kinds.DOUBT):
        return f"{doubt[0].lower()}{doubt[1:]}"
    if _is_pick_freeze(overall):
        return "too few iterations inform them, or their sample is unbalanced. Raise n."
    # Lazy outputs show these only when they are computed, after the attributes are set.
    if kinds.Q2.name in overall:
        return (
            "some cells have no value in one part of the input space, where the emulator guesses. "
            "Fill those gaps, or leave those cells out."
        )
    return "a wild value holds nearly all the variance. If it marks a failed run, set it to NaN."


def _flags(overall: xr.Dataset, main: kinds.Measure) -> Iterator[str]:
    raised = kinds.raised_flags(overall, main)
    if absent := listing(overall[FACTOR][overall[main.name].isnull()].values):
        is_unseen = "unseen" in overall.attrs
        cause = "the emulator cannot see them" if is_unseen else "too few runs serve them"
        yield f"These factors have no estimate, as {cause}: {absent}."
    if kinds.DOUBTFUL in raised:
        doubted = listing(overall[FACTOR][raised[kinds.DOUBTFUL]].values)
        yield f"Do not trust the {_in_doubt(overall)} of {doubted}: {_cause_of_doubt(overall)}"
    if kinds.POOR_EMULATOR in raised:
        yield (
            f"The emulator fits poorly: q2 is {float(overall.q2.min()):z.2f}, so most of the "
            "variance is unexplained. Add members, or analyse a smoother output, such as a mean "
            "or a logarithm."
        )
    if kinds.POOR_REGRESSION in raised:
        yield (
            f"The regression fits poorly: r2 is {float(overall.r2.min()):z.2f}, so its ranking "
            "may be wrong. Use emulate, which needs no straight line."
        )
    if kinds.WITHIN_NOISE in raised and raised[kinds.WITHIN_NOISE].all():
        yield (
            "No factor is above the noise. Check that the inputs and outputs list the members in "
            "the same order, or add members."
        )
    if kinds.HEAVY_TAIL in raised:
        remedy = "Raise n" if _is_pick_freeze(overall) else "Rank the inputs with pawn"
        yield (
            f"A few runs hold much of the variance, so the intervals may be too narrow. {remedy}, "
            "or analyse the output's logarithm."
        )
