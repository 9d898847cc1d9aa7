"""`analyze` and `convergence`: Sobol' indices for every cell."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, Unpack, overload

import xarray as xr

from xsobol.array_types import NamedArrays
from xsobol.cautions import ResultWarning, warn
from xsobol.design.labels import ITERATION, RUN, is_ensemble
from xsobol.design.sampling import Rng
from xsobol.pickfreeze.bounds import FIRST, TOTAL, IndexBounds
from xsobol.pickfreeze.compiled.fast_path import bounds_for, fastest
from xsobol.pickfreeze.control_variate.correction import NAME as CONTROL_VARIATE
from xsobol.pickfreeze.design_points import find_aliasing, may_alias
from xsobol.pickfreeze.estimators import Estimator, EstimatorName
from xsobol.pickfreeze.moments.moment_reduction import MomentReduction
from xsobol.pickfreeze.ranks import common_ranks
from xsobol.pickfreeze.request import EMULATOR, SobolRequest
from xsobol.pickfreeze.run_lookup import Runs
from xsobol.reduce import results, settings
from xsobol.reduce.configuration import should_compile
from xsobol.reduce.intervals import FEW_ITERATIONS
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import Outputs, Result, for_each_output, values_of
from xsobol.reduce.pairs import pair_matrix
from xsobol.reduce.provenance import design_attrs
from xsobol.reduce.results import FACTOR_2
from xsobol.reduce.settings import DEFAULT_CONFIDENCE, DEFAULT_RESAMPLES, Aggregate
from xsobol.refusals import listing

IntervalName = Literal["jackknife", "bootstrap", "fisher", "touati", "probable"]


class _ConvergenceOptions(settings.SharedKeywords, total=False):
    """What `analyze` and `convergence` share, for their overloads."""

    estimator: EstimatorName | Sequence[EstimatorName] | None
    order: int
    interval: IntervalName | None
    skipna: bool


class _AnalyzeOptions(_ConvergenceOptions, total=False):
    """The options of `analyze`, for its overloads."""

    rank: bool
    design: xr.Dataset | None
    diagnostics: bool
    terms: Sequence[Sequence[str]] | None


@overload
def analyze(outputs: xr.DataArray, **options: Unpack[_AnalyzeOptions]) -> xr.Dataset: ...
@overload
def analyze(outputs: xr.Dataset, **options: Unpack[_AnalyzeOptions]) -> xr.DataTree: ...
def analyze(
    outputs: Outputs,
    *,
    estimator: EstimatorName | Sequence[EstimatorName] | None = None,
    order: int = 1,
    interval: IntervalName | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    rank: bool = False,
    skipna: bool = True,
    design: xr.Dataset | None = None,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
    diagnostics: bool = False,
    terms: Sequence[Sequence[str]] | None = None,
) -> Result:
    """Estimate Sobol' indices in every cell. Lazy outputs give a lazy result.

    A factor's first-order index is the share of the output's variance that it causes alone, and
    its total adds its interactions. The default estimator is that of Saltelli et al. (2010),
    *Variance based sensitivity analysis of model output*. The manual's page on methods gives
    the formula and source of each.

    Args:
        outputs: Values over `iteration`, `run` and any other dims, with runs labelled as
            `sample` labels them.
        estimator: A name, or a list of names, which adds the dim `estimator`. The default
            follows the runs that are done: `"saltelli"`, `"D3"` if they are symmetric,
            `"saltenis"` if radial, and `"emulator"` for the scheme `"ensemble"`.
        order: 2 adds the indices of pairs, and more adds `interaction`. These use only the
            iterations in which all runs are finite.
        interval: `"jackknife"`, `"bootstrap"`, None, `"fisher"` or `"touati"` (for `martinez`),
            or `"probable"` (for `homma`). The emulator has intervals of its own, or None.
        confidence: The level of the intervals.
        aggregate: Dims to pool into variance-weighted indices, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rank: Analyse each value's rank among all the runs of its cell.
        skipna: Leave out an iteration where a run that the factor needs is not finite. If
            false, the index there is NaN.
        design: The design of these outputs, which `"control-variate"` and `"emulator"` need.
        rng: The bootstrap's seed or generator. By default the seed is 0.
        resamples: The bootstrap's number of resamples.
        diagnostics: Add `spurious_correlation`, and with pairs `higher_order_bound`.
        terms: Lists of three or more factors. With `order=2`, `term_bound` gives the most that
            each such interaction can be: Glen and Isaacs (2012), section 5.6.

    Returns:
        A Dataset of `first_order`, `total_order` and more, over `(factor, *cells)`. Each index
        has a standard error `_se` and an interval `_ci`, and `doubtful` is true where a
        factor's intervals are not to be trusted. A Dataset of outputs gives a DataTree, with
        such a node for each.

    Raises:
        ValueError: If the outputs lack runs that the estimator or the order needs, or an option
            is unknown or does not apply to the estimator.

    Warns:
        UserWarning: If most of a store's runs are not done and the rest are too few, or if
            `confidence` or `resamples` is set for an interval that does not use it. `table` warns
            of what only the computed result shows, such as wide intervals.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 1024, rng=0)
        >>> xs.analyze(design.a + design.b).total_order.values.round(2)
        array([0.2, 0.8])
    """
    options = settings.Options(
        interval=interval,
        confidence=confidence,
        rng=rng,
        resamples=resamples,
        aggregate=aggregate,
        weights=weights,
        skipna=skipna,
    )
    request = SobolRequest(
        options=options,
        estimator=estimator,
        order=order,
        rank=rank,
        design=design,
        diagnostics=diagnostics,
        terms=terms,
    )
    if _holds_ensemble(outputs) if estimator is None else _names_emulator(estimator):
        return _by_emulator(request, outputs)
    options.warn_of_unused()
    return for_each_output(outputs, partial(_by_pick_freeze, request, outputs))


@overload
def convergence(
    outputs: xr.DataArray,
    *,
    sizes: Sequence[int] | None = None,
    **options: Unpack[_ConvergenceOptions],
) -> xr.Dataset: ...
@overload
def convergence(
    outputs: xr.Dataset,
    *,
    sizes: Sequence[int] | None = None,
    **options: Unpack[_ConvergenceOptions],
) -> xr.DataTree: ...
def convergence(
    outputs: Outputs,
    *,
    sizes: Sequence[int] | None = None,
    estimator: EstimatorName | Sequence[EstimatorName] | None = None,
    order: int = 1,
    interval: IntervalName | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    skipna: bool = True,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
) -> Result:
    """The indices of the first n iterations along a dim `n`, from one pass over the outputs.

    For the screening measures, give `screen` the sizes.

    Args:
        outputs: As for `analyze`. So are all the options but `sizes`.
        sizes: The values of n. By default they double from 16, and end with all iterations.

    Returns:
        What `analyze` returns, with the dim `n` first.

    Raises:
        ValueError: As `analyze` does, if a size exceeds the number of iterations, and for the
            estimators `"control-variate"` and `"emulator"`, which are fitted to all the runs.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 128, rng=0)
        >>> xs.convergence(design.a * design.b).n.values
        array([ 16,  32,  64, 128])
    """
    options = settings.Options(
        interval=interval,
        confidence=confidence,
        rng=rng,
        resamples=resamples,
        aggregate=aggregate,
        weights=weights,
        skipna=skipna,
    )
    request = SobolRequest(
        options=options, estimator=estimator, order=order, by_size=True, sizes=sizes
    )
    options.warn_of_unused()
    return for_each_output(outputs, partial(_by_pick_freeze, request, outputs))


def _holds_ensemble(outputs: Outputs) -> bool:
    return RUN in getattr(outputs, "dims", ()) and is_ensemble(outputs[RUN].values)


def _names_emulator(estimator: str | Sequence[str]) -> bool:
    return isinstance(estimator, str) and estimator == EMULATOR


def _by_emulator(request: SobolRequest, outputs: Outputs) -> Result:
    # Importing the emulator takes longer than a small analysis does.
    from xsobol.emulator.emulation import emulate

    options = request.options
    given = {
        "interval": options.interval not in ("jackknife", None),
        "confidence": options.interval is None and options.confidence != DEFAULT_CONFIDENCE,
        "rank": request.rank,
        "skipna": not options.skipna,
        "rng": options.rng is not None,
        "resamples": options.resamples != DEFAULT_RESAMPLES,
        "diagnostics": request.diagnostics,
        "terms": request.terms is not None,
    }
    if refused := [name for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"The estimator {EMULATOR!r} does not take the options {listing(refused)}. Leave them "
            "out, or use another estimator on the scheme 'saltelli'."
        )
    if request.design is None:
        raise ValueError(
            f"The estimator {EMULATOR!r}, which is the default for an ensemble, needs the inputs' "
            "values as design=. Pass the design that the outputs were made from; "
            "open_study(store).design is that of a store."
        )
    found = emulate(request.design, outputs).indices(
        order=request.order,
        confidence=options.confidence,
        aggregate=options.aggregate,
        weights=options.weights,
    )
    if options.interval is not None:
        return found
    if isinstance(found, xr.DataTree):
        return found.map_over_datasets(lambda node: results.without_intervals(node.copy()))
    return results.without_intervals(found)


def _by_pick_freeze(request: SobolRequest, outputs: Outputs, output: xr.DataArray) -> xr.Dataset:
    options, runs, n = request.options, Runs(output), output.sizes[ITERATION]
    names = request.estimator_names(runs)
    # Iterations that have not begun would leave the jackknife few batches with anything in them.
    begun = runs.iterations_begun(n) if options.skipna and request.sizes is None else n
    sizes = request.sample_sizes(begun)
    output = output.isel({ITERATION: slice(sizes[-1])}) if sizes[-1] < n else output
    method, design_data = request.method(output, runs, names)
    if not request.by_size:
        _warn_of_few_done(runs, [plan.estimator for plan in method.plans])
    coords = request.coords(runs, names, sizes)
    results.check_names(output, list(coords))

    reduction = MomentReduction(
        method=method,
        resampling=options.resampling(sizes),
        confidence=options.confidence,
        compiled=should_compile(output.size),
        bounded_later=(FIRST, TOTAL),
    )
    reduction = fastest(reduction)
    bounds = aliasing = None
    if options.interval:
        bounds = IndexBounds(
            method=options.interval,
            confidence=options.confidence,
            estimators=tuple(plan.estimator for plan in method.plans),
            ranked=request.rank,
            may_alias=may_alias(output),
        )
        bounds = bounds_for(reduction, bounds)
        aliasing = find_aliasing(output, runs, sizes)
    job = Job(
        reduction,
        prepare=common_ranks if request.rank else None,
        all_iterations=request.rank or CONTROL_VARIATE in names,
        conclude=bounds,
        arrange=partial(_arrange, len(runs.factors), request.by_size, request.is_list),
    )
    arrays, cells, shared_attrs = options.reduce(
        job,
        values_of(output),
        output=output,
        among=outputs,
        design_data=design_data,
        shared=aliasing,
    )
    attrs = {
        **design_attrs("pick-freeze", output),
        "estimator": ", ".join(names),
        "n": sizes[-1],
        "order": request.order,
        "rank": int(request.rank),
        "skipna": int(options.skipna),
        **shared_attrs,
    }
    labelled = output.assign_attrs(units="1") if request.rank else output
    return results.label(arrays, labelled, cells, coords, attrs)


def _warn_of_few_done(runs: Runs, estimators: Sequence[Estimator]) -> None:
    """A study that looks large may rest on a handful of iterations. A small one is no surprise."""
    if runs.done is None:
        return
    schemes = {runs.best_scheme(each.schemes, each.name) for each in estimators}
    fewest, n = min(int(runs.iterations_done(s).min()) for s in schemes), len(runs.done)
    if fewest < FEW_ITERATIONS and 2 * fewest < n:
        warn(
            f"Some indices rest on at most {fewest} of the {n} iterations, too few to trust: the "
            "others have runs that are pending or failed. Finish those runs, or retry them.",
            ResultWarning,
        )


def _arrange(factors: int, by_size: bool, by_estimator: bool, found: NamedArrays) -> NamedArrays:
    """Spread pairs into matrices, and drop the axes that were not asked for."""
    arranged = {}
    for name, values in found.items():
        field = results.field_of(name)
        values = values if by_estimator and field.by_estimator else values[:, 0]
        values = values if by_size else values[0]
        arranged[name] = pair_matrix(values, factors) if FACTOR_2 in field.dims else values
    return arranged
