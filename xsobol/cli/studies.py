"""The commands that make a study and fill it."""

import dataclasses
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import xsobol as xs
from xsobol.cli.engine import engine
from xsobol.cli.importing import imported
from xsobol.design.extraction import blueprint_of
from xsobol.design.overview import describe_factors
from xsobol.design.schemes import resolve_scheme
from xsobol.external.run_files import Reading
from xsobol.external.run_table import check_width, write_run_table
from xsobol.parsing.member_tables import read_frame
from xsobol.refusals import require_known
from xsobol.report.saving import check_target, replacing
from xsobol.run import forecast
from xsobol.store.study import Study

_CAUSES_SHOWN = 5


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
    table = read_frame(path)
    return table.set_index(table.columns[0])


def _scheme(name: str, options: dict[str, str]) -> Any:
    scheme: Any = resolve_scheme(name)
    for key, value in options.items():
        require_known(
            f"option of {name}", key, [] if isinstance(scheme, str) else dataclasses.asdict(scheme)
        )
        scheme = dataclasses.replace(
            scheme, **{key: int(value) if str(value).isdecimal() else value}
        )
    return scheme


def run(
    *,
    store: str,
    model: str | None,
    command: str | None,
    input_files: tuple[str, ...],
    output_files: tuple[str, ...],
    index: tuple[str, ...],
    missing: tuple[str, ...],
    reader: Any,
    variables: tuple[str, ...],
    timeout: float | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    if (model is None) == (command is None):
        raise ValueError("Give either --model module:function or --command.")
    if workers and scheduler:
        raise ValueError("Give either --workers or --scheduler.")
    # Numbers go to the study, which can mask them in the runs that it holds already.
    marks = Reading.of(missing=missing)
    codes, words = marks.codes, marks.words
    if command is None:
        if input_files or output_files or variables or timeout or index or reader or words:
            raise ValueError(
                "--input-file, --output-file, --variable, --timeout, --index, --reader and words "
                "for --missing go with --command."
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


def collect(
    *, store: str, results: tuple[str, ...], storage_options: dict[str, Any], **reading: Any
) -> None:
    before = xs.open_study(store, storage_options=storage_options).counts["done"]
    study = xs.collect(store, results, storage_options=storage_options, **reading)
    click.echo(f"Collected {study.counts['done'] - before} new runs.")
    _show(study)


def status(store: str, storage_options: dict[str, Any]) -> None:
    study = xs.open_study(store, storage_options=storage_options)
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
    ids = np.sort(ids)
    stretches = np.split(ids, 1 + np.flatnonzero(np.diff(ids) > 1)[:most])
    parts = [str(s[0]) if len(s) == 1 else f"{s[0]}-{s[-1]}" for s in stretches[:most]]
    return ",".join(parts) + (",..." if stretches[most:] else "")
