"""`screen`: elementary effects for every cell."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr

from xsobol.array_types import NamedArrays
from xsobol.design.labels import ITERATION, POSITION, RUN, UNIT_STEP, declared_factors
from xsobol.design.sampling import Rng
from xsobol.design.schemes import Trajectories
from xsobol.pickfreeze.elementary_effects import ScreeningMethod
from xsobol.pickfreeze.moments.moment_reduction import MomentReduction
from xsobol.pickfreeze.request import checked_sizes
from xsobol.pickfreeze.run_lookup import Runs
from xsobol.reduce import results, settings
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import Outputs, Result, for_each_output, values_of
from xsobol.reduce.provenance import design_attrs
from xsobol.reduce.results import FACTOR, SIZE, Field
from xsobol.reduce.settings import (
    DEFAULT_CONFIDENCE,
    DEFAULT_RESAMPLES,
    Aggregate,
    Resampled,
)
from xsobol.refusals import listing, require_known

_FIELDS = {"n_valid": Field((FACTOR,), "elementary effects used")}
_SIGNED = "the factor has a signed step; if not, mu_star is its mean change over the usual step"


class _ScreenOptions(settings.SharedKeywords, total=False):
    """The options of `screen`, for its overloads."""

    sizes: Sequence[int] | None
    interval: Resampled | None


@overload
def screen(outputs: xr.DataArray, **options: Unpack[_ScreenOptions]) -> xr.Dataset: ...
@overload
def screen(outputs: xr.Dataset, **options: Unpack[_ScreenOptions]) -> xr.DataTree: ...
def screen(
    outputs: Outputs,
    *,
    sizes: Sequence[int] | None = None,
    interval: Resampled | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
) -> Result:
    """Rank factors from a few iterations by their elementary effects, in unit-cube steps.

    The method is that of Morris (1991), *Factorial sampling plans for preliminary computational
    experiments*, with the radial runs and the interaction measure of Campolongo, Saltelli and
    Cariboni (2011), *From screening to quantitative sensitivity analysis*.

    A group, vector, choice or seed has no signed step. Its `mu_star` is its mean absolute change
    over the usual step, which is the grid's on trajectories and 1/3 otherwise. Its `mu` and
    `sigma` are NaN, and `signed` is false for it.

    Args:
        outputs: Outputs of radial, saltelli, symmetric or trajectory runs, with the design's
            coordinate `unit_step`, which `evaluate` keeps.
        sizes: Numbers of iterations. They add a dim `n`, with the measures of the first n
            iterations, which show whether the ranking has settled.
        interval: `"jackknife"`, `"bootstrap"` or None.
        confidence: The level of the intervals.
        aggregate: Dims over which to average each measure, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rng: The bootstrap's seed or generator. By default the seed is 0.
        resamples: The bootstrap's number of resamples.

    Returns:
        A Dataset of `mu`, `mu_star` and `sigma` over `(factor, *cells)`, and for symmetric runs
        `interaction_effect`. A Dataset of outputs gives a DataTree.

    Raises:
        ValueError: If the outputs lack `unit_step` or runs that a step needs, a size exceeds the
            number of iterations, or an option is unknown.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1000)}, 8, scheme="radial", rng=0)
        >>> xs.screen(design.a + design.b).mu_star.values.round(6)
        array([   1., 1000.])
    """
    require_known("interval", interval, (*settings.RESAMPLED, None))
    options = settings.Options(
        interval=interval,
        confidence=confidence,
        rng=rng,
        resamples=resamples,
        aggregate=aggregate,
        weights=weights,
    )
    options.warn_of_unused()
    return for_each_output(outputs, partial(_screen, options, sizes, outputs))


def _screen(
    options: settings.Options, sizes: Sequence[int] | None, outputs: Outputs, output: xr.DataArray
) -> xr.Dataset:
    runs, n = Runs(output), output.sizes[ITERATION]
    by_size = sizes is not None
    sizes = [runs.iterations_begun(n)] if sizes is None else checked_sizes(sizes, n)
    coords: dict[str, Any] = {FACTOR: runs.factors, **({SIZE: sizes} if by_size else {})}
    results.check_names(output, ["signed", *coords])
    output = output.isel({ITERATION: slice(sizes[-1])}) if sizes[-1] < n else output
    method, steps = _method(output, runs), _steps(output, runs)

    reduction = MomentReduction(
        method, options.resampling(sizes), options.confidence, compiled=False
    )
    job = Job(reduction, arrange=partial(_arrange, by_size))
    arrays, cells, shared_attrs = options.reduce(
        job, values_of(output), output=output, among=outputs, design_data=np.stack(steps, axis=-1)
    )
    attrs = {**design_attrs("elementary effects", output), "n": sizes[-1], **shared_attrs}
    result = results.label(arrays, output, cells, coords, attrs, _FIELDS)
    signed = ~np.isnan(steps[0][:, method.after[0]]).all(axis=0)
    result["signed"] = (
        FACTOR,
        signed if output.chunks else np.asarray(signed),
        {"long_name": _SIGNED},
    )
    return result


def _steps(output: xr.DataArray, runs: Runs) -> list[Any]:
    """Each run's step, and its place on its trajectory. Radial runs repeat the step for that."""
    needed = [UNIT_STEP, POSITION if runs.scheme == "trajectories" else UNIT_STEP]
    if absent := {name for name in needed if name not in output.coords}:
        raise ValueError(
            f"Screening needs the coordinate {listing(absent)}, which evaluate keeps. Copy it from "
            "the design with assign_coords."
        )
    return [output[name].variable.transpose(ITERATION, RUN).data for name in needed]


def _method(output: xr.DataArray, runs: Runs) -> ScreeningMethod:
    if runs.scheme == "trajectories":
        runs.first_complete(["trajectories"], "Screening")
        if dropped := [f for f in declared_factors(output) if f not in runs.factors]:
            raise ValueError(
                f"Each step of a trajectory starts from the last, so screening needs the runs of "
                f"{listing(dropped)} too. Select factors from the result."
            )
        levels = int(output[RUN].attrs.get("levels", Trajectories.levels))
        return ScreeningMethod(runs.positions("step")[None], None, levels / (2 * (levels - 1)))
    both_sides = runs.scheme in ("symmetric", "multi")
    runs.first_complete(["symmetric" if both_sides else "radial"], "Screening")
    prefixes = ["AB", "BA"] if both_sides else ["AB"]
    after = np.stack([runs.positions(prefix) for prefix in prefixes])
    return ScreeningMethod(after, np.array([runs.positions(prefix[0])[0] for prefix in prefixes]))


def _arrange(by_size: bool, found: NamedArrays) -> NamedArrays:
    """Drop the axis of estimators, and that of sizes unless it was asked for."""
    return {name: values[:, 0] if by_size else values[0, 0] for name, values in found.items()}
