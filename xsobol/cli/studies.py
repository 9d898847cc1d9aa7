"""The commands that make a study and fill it."""

from __future__ import annotations

import dataclasses
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import xsobol as xs
from xsobol.cli.importing import imported
from xsobol.cli.options import (
    FILE,
    cluster_options,
    key_value_pairs,
    overwrite_option,
    reading_options,
    storage_option,
    variables_option,
)
from xsobol.refusals import require_known

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from xsobol.store.study import Study


_CAUSES_SHOWN = 5


@click.command()
@click.argument("inputs", type=FILE)
@click.option("-n", type=int, required=True, help="The number of iterations; best a power of two.")
@click.option("--store", required=True, help="The study to make or grow: a folder or a URL.")
@click.option("--seed", type=int, help="By default one is drawn, or taken from the store.")
@click.option(
    "--scheme",
    default="saltelli",
    show_default=True,
    help="Or ensemble (one run for each iteration, for the emulator), radial, "
    "symmetric, owen, multi, full, trajectories.",
)
@click.option(
    "--sampler",
    default="sobol",
    show_default=True,
    help="Or sobol-consecutive, sobol-shifted, lhs, random.",
)
@click.option(
    "--scheme-option",
    "scheme_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=key_value_pairs,
    help="Such as order=3 or levels=6.",
)
@click.option(
    "--correlation",
    type=FILE,
    help="For an ensemble: a table of correlations, with the inputs' names in its first row and "
    "column.",
)
@click.option("--table", type=FILE, help="Write the id and inputs of each run still to do, as CSV.")
@overwrite_option
@storage_option
def sample(
    *,
    correlation: Path | None,
    inputs: Path,
    n: int,
    store: str,
    seed: int | None,
    scheme: str,
    sampler: Any,
    scheme_options: dict[str, str],
    table: Path | None,
    overwrite: bool,
    storage_options: dict[str, Any],
) -> None:
    """Make or grow a study from a file of INPUTS: TOML, CSV, Excel or SALib's."""
    from xsobol.design.extraction import blueprint_of
    from xsobol.design.overview import describe_factors
    from xsobol.external.run_table import check_width, write_run_table
    from xsobol.reporting.saving import check_target, replacing

    design = xs.sample(
        xs.read_inputs(inputs),
        n,
        scheme=_scheme(scheme, scheme_options),
        sampler=sampler,
        rng=seed,
        correlation=_read_correlation(correlation) if correlation else None,
    )
    if table:
        check_target(table, overwrite)
        check_width(blueprint_of(design))
    study = xs.create_study(design, store, storage_options=storage_options)
    runs = design.sizes["run"]
    click.echo(
        f"{n * runs} runs: {n} iterations of {runs}, with seed {study.design.run.attrs['seed']}."
    )
    click.echo(describe_factors(study.design))
    click.echo(_summary(study))
    if table:
        with replacing(table) as draft:
            count = write_run_table(study._stored, draft)
        click.echo(f"Wrote the {count} runs still to do to {table}.")


def _read_correlation(path: Path) -> pd.DataFrame:
    from xsobol.parsing.member_tables import read_frame

    table = read_frame(path)
    return table.set_index(table.columns[0])


def _scheme(name: str, options: dict[str, str]) -> Any:
    from xsobol.design.schemes import resolve_scheme

    scheme: Any = resolve_scheme(name)
    for key, value in options.items():
        require_known(
            f"option of {name}", key, [] if isinstance(scheme, str) else dataclasses.asdict(scheme)
        )
        scheme = dataclasses.replace(
            scheme, **{key: int(value) if str(value).isdecimal() else value}
        )
    return scheme


@click.command()
@click.argument("store")
@click.option("--model", metavar="MODULE:FUNCTION", help="A Python model.")
@click.option("--vectorized", is_flag=True, help="It takes many runs at once.")
@click.option(
    "--threadsafe", is_flag=True, default=None, help="Its calls may overlap in one process."
)
@click.option("--command", metavar="TEMPLATE", help="An external program, as in './model {depth}'.")
@click.option(
    "--input-file",
    "input_files",
    multiple=True,
    metavar="[NAME=]TEMPLATE",
    help="A file to fill in for each run.",
)
@click.option(
    "--output-file",
    "output_files",
    multiple=True,
    help="A file that it writes, or a pattern; by default its standard output is read.",
)
@variables_option
@reading_options
@click.option("--timeout", type=float, help="The seconds that one run of it may take.")
@click.option(
    "--workdir",
    type=FILE,
    help="Give each run a folder of its own in this one. Those of failed runs stay.",
)
@click.option("--project", type=FILE, help="The model's folder. Each run is made in a copy of it.")
@click.option(
    "--verify", default=0, metavar="K", help="At the end, repeat K stored runs alone, and compare."
)
@click.option("--retry", is_flag=True, help="Run again what failed.")
@click.option("--model-id", help="Vouch that a changed model is the one whose runs are stored.")
@cluster_options
@storage_option
def run(
    *,
    store: str,
    model: str | None,
    command: str | None,
    input_files: tuple[str, ...],
    output_files: tuple[str, ...],
    index: tuple[str, ...],
    missing: tuple[str, ...],
    header: tuple[int, ...],
    reader: Any,
    variables: tuple[str, ...],
    timeout: float | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Make the runs that STORE lacks."""
    from xsobol.cli.engine import engine
    from xsobol.external.run_files import ReadOptions

    if (model is None) == (command is None):
        raise ValueError("Give either --model module:function or --command.")
    if workers and scheduler:
        raise ValueError("Give either --workers or --scheduler.")
    # Numbers go to the study, which can mask them in the runs that it holds already.
    marks = ReadOptions.of(missing=missing)
    codes, words = marks.codes, marks.words
    if command is None:
        if (
            input_files
            or output_files
            or variables
            or timeout
            or index
            or header
            or reader
            or words
        ):
            raise ValueError(
                "--input-file, --output-file, --variable, --timeout, --index, --header, --reader "
                "and words for --missing go with --command."
            )
        function = imported("--model", str(model))
    elif options["vectorized"]:
        raise ValueError("--vectorized goes with --model.")
    else:
        function = xs.Command(
            command,
            input_files=dict(map(_named_template, input_files)),
            output=output_files,
            index=index,
            missing=words,
            header=header,
            reader=reader,
            variables=variables,
            timeout=timeout,
        )
    design = xs.open_study(store, storage_options=options["storage_options"]).design
    with engine(None, scheduler), _telling():
        xs.evaluate(function, design, store=store, workers=workers, missing=codes, **options)
    _show(xs.open_study(store, storage_options=options["storage_options"]))


@contextmanager
def _telling() -> Iterator[None]:
    """Print the forecast and what `--verify` found, in a batch job's log too."""
    from xsobol.run import forecast

    logger = forecast.logger
    handler, level = logging.StreamHandler(sys.stdout), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _named_template(given: str) -> tuple[str, str]:
    """`params.txt.in` is written as `params.txt`."""
    name, equals, path = given.partition("=")
    if equals:
        return name, path
    template = Path(given)
    is_marked = template.suffix in (".in", ".tpl", ".template")
    return (template.stem if is_marked else template.name), given


@click.command()
@click.argument("store")
@click.argument("results", nargs=-1, required=True)
@variables_option
@reading_options
@click.option(
    "--on-error",
    type=click.Choice(["raise", "record"]),
    default="raise",
    help="With record, take the sound runs and count those with bad files as failed.",
)
@click.option("--like", type=int, metavar="RUN_ID", help="A sound run, which others must resemble.")
@storage_option
def collect(
    *, store: str, results: tuple[str, ...], storage_options: dict[str, Any], **reading: Any
) -> None:
    """Add RESULTS made elsewhere: tables of many runs, files of one run each, or folders."""
    before = xs.open_study(store, storage_options=storage_options).counts["done"]
    study = xs.collect(store, results, storage_options=storage_options, **reading)
    click.echo(f"Collected {study.counts['done'] - before} new runs.")
    _show(study)


@click.command()
@click.argument("store")
@click.option(
    "--unfinished",
    is_flag=True,
    help="Print only the ids of the failed and missing runs, as sbatch --array takes them.",
)
@storage_option
def status(store: str, unfinished: bool, storage_options: dict[str, Any]) -> None:
    """Show which runs are done, which failed and why, and which are missing."""
    from xsobol.design.overview import describe_factors

    study = xs.open_study(store, storage_options=storage_options)
    if unfinished:
        ids = study.run_id.values[study.status.isin(["failed", "pending"]).values]
        if not len(ids):
            raise ValueError("No run is unfinished.")
        return click.echo(_ranges(ids, most=len(ids)))
    _show(study)
    click.echo(describe_factors(study.design))
    if study.model:
        click.echo(f"Model: {study.model}")


def _summary(study: Study) -> str:
    counts = study.counts
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    states = f"{counts['done']} done, {counts['failed']} failed, {counts['pending']} missing"
    return f"{sum(counts.values())} runs in the study: {states}{skipped}."


def _show(study: Study) -> None:
    click.echo(_summary(study))
    if study.counts["pending"]:
        click.echo(
            f"Missing run ids: {_ranges(study.run_id.values[study.status.values == 'pending'])}"
        )
    errors = study.errors
    # Messages of one kind differ in their numbers and folders.
    kinds = errors.error.astype(str).str.replace(
        r"run-\w+|(?<!code )(?<!signal )\b[0-9][0-9.e+-]*", "", regex=True
    )
    causes = Counter(kinds).most_common()
    for kind, count in causes[:_CAUSES_SHOWN]:
        alike = errors[kinds == kind]
        click.echo(
            f"{count} failed (run ids {_ranges(alike.run_id.to_numpy())}), such as: "
            f"{alike.error.iloc[0]}"
        )
    if causes[_CAUSES_SHOWN:]:
        click.echo(
            f"{sum(count for _, count in causes[_CAUSES_SHOWN:])} failed otherwise. "
            "In Python, open_study(store).errors lists all."
        )


def _ranges(ids: np.ndarray, most: int = 12) -> str:
    """As a job array takes them: 0-3,7."""
    import numpy as np

    ids = np.sort(ids)
    stretches = np.split(ids, 1 + np.flatnonzero(np.diff(ids) > 1)[:most])
    parts = [str(s[0]) if len(s) == 1 else f"{s[0]}-{s[-1]}" for s in stretches[:most]]
    return ",".join(parts) + (",..." if stretches[most:] else "")


COMMANDS = (sample, run, collect, status)
