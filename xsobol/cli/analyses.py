"""The commands that analyse a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import xsobol as xs
from xsobol.cli.options import reading_options, result_options, storage_option, together
from xsobol.refusals import listing

if TYPE_CHECKING:
    import xarray as xr

    from xsobol.reduce.outputs import Outputs
    from xsobol.reduce.settings import Aggregate
    from xsobol.reporting.views import Analysis
    from xsobol.reporting.wording import Source
    from xsobol.store.study import Study

study_options = together(
    click.argument("store"),
    click.argument("files", nargs=-1),
    click.option(
        "--interval",
        default="jackknife",
        show_default=True,
        help="jackknife, bootstrap, none and more.",
    ),
    click.option("--confidence", default=0.95, show_default=True),
    click.option("--resamples", default=200, show_default=True, help="Of the bootstrap."),
    click.option("--seed", "rng", type=int, help="Of the bootstrap."),
    reading_options,
    result_options,
    storage_option,
)


@click.command()
@study_options
@click.option("--estimator", help="By default it follows the scheme.")
@click.option("--order", default=1, help="2 adds the indices of pairs.")
@click.option("--rank", is_flag=True, help="Analyse ranks in place of values.")
def analyze(**options: Any) -> None:
    """Print the factors ranked by their Sobol' indices, pooled over all cells.

    FILES are the runs' results, to read where they lie. Without them, STORE holds the results.
    """
    analyse_study(partial(one_by_one, sobol_analysis), **options)


@click.command()
@study_options
def screen(**options: Any) -> None:
    """Print the factors ranked by their elementary effects, averaged over all cells.

    FILES are the runs' results, to read where they lie. Without them, STORE holds the results.
    """
    analyse_study(partial(one_by_one, screening_analysis), **options)


COMMANDS = (analyze, screen)


def one_by_one(
    analysis_of: Callable[..., Analysis], outputs: Outputs, **options: Any
) -> dict[str, Analysis]:
    """For an analysis in which the outputs share nothing."""
    from xsobol.cli.presenting import by_name

    return {name: analysis_of(output, **options) for name, output in by_name(outputs).items()}


def sobol_analysis(output: xr.DataArray, design: xr.Dataset, **options: Any) -> Analysis:
    """Sobol' indices by the estimator that `options` name, or that suits the design."""
    from xsobol.design.labels import RUN, is_ensemble
    from xsobol.pickfreeze.control_variate.correction import NAME as CONTROL_VARIATE
    from xsobol.pickfreeze.published_intervals import FORMULAS
    from xsobol.pickfreeze.request import EMULATOR
    from xsobol.reduce.outputs import cell_dims
    from xsobol.reporting.views import Analysis

    default = EMULATOR if is_ensemble(output[RUN].values) else None
    if (options.get("estimator") or default) == EMULATOR:
        return _emulated(output, design, **options)

    cells, extras = cell_dims(output), {}
    pooled = result = partial(xs.analyze, output, design=design, **options)
    if cells and options.get("interval") in FORMULAS:  # These cannot be pooled.
        pooled = partial(result, interval="jackknife")
    if not options.get("rank") and options.get("estimator") != CONTROL_VARIATE:
        shared = {key: options[key] for key in ("estimator", "confidence") if key in options}
        extras["convergence"] = partial(xs.convergence, output, aggregate=cells or None, **shared)
    return Analysis(result=result, pooled=pooled, pictured=partial(pooled, order=1), extras=extras)


def _emulated(output: xr.DataArray, design: xr.Dataset, **options: Any) -> Analysis:
    """One fit serves all views of the output, where `analyze` would fit again for each."""
    from xsobol.reduce.results import without_intervals
    from xsobol.reporting.views import Analysis

    if (
        options["rank"]
        or options["interval"] not in ("jackknife", None)
        or options["rng"] is not None
    ):
        raise ValueError(
            "The emulator analyses values, and has intervals of its own. Leave out --rank, "
            "--interval and --seed."
        )
    emulator = xs.emulate(design, output)

    def indices(*, aggregate: Aggregate, order: int = options["order"]) -> xr.Dataset:
        found = emulator.indices(order=order, confidence=options["confidence"], aggregate=aggregate)
        return found if options["interval"] else without_intervals(found)

    return Analysis(result=indices, pictured=partial(indices, order=1), emulator=emulator)


def screening_analysis(output: xr.DataArray, design: xr.Dataset, **options: Any) -> Analysis:
    """Elementary effects. The outputs carry all of the design that these need."""
    from xsobol.design.labels import ITERATION
    from xsobol.reduce.outputs import cell_dims
    from xsobol.reporting.views import Analysis

    result, n = partial(xs.screen, output, **options), output.sizes[ITERATION]
    sizes = [*(2**k for k in range(2, (n - 1).bit_length())), n]
    by_size = partial(result, sizes=sizes, aggregate=cell_dims(output) or None)
    return Analysis(result=result, extras={"convergence": by_size})


def analyse_study(
    analyses_of: Callable[..., Mapping[str, Analysis]],
    *,
    store: str,
    files: Sequence[str],
    output: Path | None,
    report: Path | None,
    overwrite: bool,
    aggregate: Sequence[str],
    variables: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    storage_options: dict[str, Any],
    index: Sequence[str] = (),
    missing: Sequence[str] = (),
    header: Sequence[int] = (),
    reader: Callable[[Path], Any] | None = None,
    **options: Any,
) -> None:
    """Present an analysis of the store's outputs, or of the runs' files if there are any."""
    from xsobol.cli.presenting import Destinations, chosen_outputs, echo_understanding, present
    from xsobol.design.overview import input_table

    destinations = Destinations(output=output, report=report, overwrite=overwrite)
    if options.get("interval", "").lower() == "none":
        options["interval"] = None
    study = xs.open_study(store, storage_options=storage_options)
    outputs: Outputs
    if files:
        outputs = xs.open_runs(
            files,
            study=study,
            variables=variables,
            index=index,
            missing=missing,
            header=header,
            reader=reader,
        )
    elif index or missing or header or reader:
        raise ValueError("--index, --missing, --header and --reader are for FILES. None are named.")
    else:
        outputs = chosen_outputs(study.outputs, variables)
    source, inputs = _source(store, study, files), input_table(study.design)
    echo_understanding(
        str(source.runs),
        pairing="with their inputs by run id",
        inputs=inputs.index[inputs.factor != ""],
        outputs=outputs,
    )
    present(
        outputs,
        partial(analyses_of, design=study.design, **options),
        destinations=destinations,
        source=source,
        aggregate=aggregate,
        workers=workers,
        scheduler=scheduler,
    )


def _source(store: str, study: Study, files: Sequence[str]) -> Source:
    from xsobol.reporting import wording
    from xsobol.reporting.wording import Source

    source = Source(
        name=store.rstrip("/").rpartition("/")[2], inputs=_inputs_in_words(study.design)
    )
    done, total = study.counts["done"], sum(study.counts.values())
    if files:  # What the store says of its own runs and model does not describe these.
        return replace(
            source, runs=f"The results of {total:,} runs were sought in {listing(files, 3)}."
        )
    return replace(
        source,
        runs=f"{done:,} of {total:,} model runs are done.",
        model=study.model,
        warnings=wording.run_warnings(study.counts),
    )


def _inputs_in_words(design: xr.Dataset) -> dict[str, str]:
    from xsobol.design.correlation import correlation_of
    from xsobol.design.overview import input_table

    words = {}
    for name, row in input_table(design).iterrows():
        units = f" {row['units']}" if row["units"] not in ("", "1") else ""
        group = f"in the factor {row['factor']}" if row["factor"] not in ("", name) else ""
        words[name] = "; ".join(
            filter(None, [row["long_name"], row["distribution"] + units, group])
        )
    if (correlation := correlation_of(design)) is not None:
        for one, other in combinations(correlation.index, 2):
            if value := correlation.loc[one, other]:
                words[f"{one} and {other}"] = f"correlation of normal scores {value:g}"
    return words
