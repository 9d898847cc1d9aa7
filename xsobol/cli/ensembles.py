"""The commands that analyse a table of members and their results, or a store's runs as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import xsobol as xs
from xsobol.cli.analyses import analyse_study, one_by_one
from xsobol.cli.options import (
    FILE,
    key_value_pairs,
    reading_options,
    result_options,
    storage_option,
    together,
)
from xsobol.refusals import listing

if TYPE_CHECKING:
    import xarray as xr

    from xsobol.emulator.fitted import Emulator
    from xsobol.ensemble.members import Column, Table
    from xsobol.external.run_files import FileReader
    from xsobol.reduce.outputs import Outputs
    from xsobol.reporting.views import Analysis

    Analyses = Callable[..., Mapping[str, Analysis]]
    Saver = Callable[[Emulator[Any, Any]], None]

_ARGUMENTS = """
    MEMBERS is a table with a row for each member and a column for each input, or a store. FILES
    are the members' results: a file for each, with its number in its path, or one file that holds
    them all. A store needs none, and nor does a table whose results --variable names.
    """

member_options = together(
    click.argument("members"),
    click.argument("files", nargs=-1),
    click.option("--dim", help="The dim or column along which one file holds all members."),
    click.option("--id", "id_column", metavar="COLUMN", help="The column that labels the members."),
    click.option("--ignore", multiple=True, metavar="COLUMN", help="A column that is no input."),
    click.option(
        "--factor", "factors", multiple=True, metavar="COLUMN", help="An input; by default all."
    ),
    click.option("--first-id", type=int, help="Number the results from this id, in their order."),
    click.option("--in-order", is_flag=True, help="Pair rows and results whatever their labels."),
    reading_options,
    click.option("--confidence", default=0.95, show_default=True),
    result_options,
    storage_option,
)
interval_options = together(
    click.option(
        "--interval",
        type=click.Choice(["jackknife", "bootstrap", "none"], case_sensitive=False),
        default="jackknife",
        show_default=True,
    ),
    click.option("--resamples", default=200, show_default=True, help="Of the bootstrap."),
    click.option("--seed", "rng", type=int, help="Of the noise floor and the intervals."),
)


def _groups(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    pairs = key_value_pairs(context, option, given)
    return {name: [each.strip() for each in str(names).split(",")] for name, names in pairs.items()}


@click.command(epilog=_ARGUMENTS)
@member_options
@click.option("--order", default=1, help="2 adds the indices of pairs.")
@click.option("--shapley", is_flag=True, help="Give Shapley effects in place of Sobol' indices.")
@click.option("--inputs", type=FILE, help="The inputs' distributions, in a file as for sample.")
@click.option(
    "--correlation",
    type=click.Choice(["members"]),
    help="Allow for correlated inputs, as the members show them.",
)
@click.option(
    "--group",
    "groups",
    multiple=True,
    metavar="NAME=A,B",
    callback=_groups,
    help="Inputs that count as one factor.",
)
@click.option("--save", metavar="STORE", help="Keep the emulator in this Zarr store.")
def emulate(**options: Any) -> None:
    """Print an ensemble's inputs ranked by Sobol' indices from an emulator."""
    if options["shapley"] and options["order"] != 1:
        raise click.UsageError("--order does not apply to --shapley. Leave out one of them.")
    save = _saver(options.pop("save"), options)
    analyse_ensemble(partial(emulation, save=save), **options)


@click.command(epilog=_ARGUMENTS)
@member_options
@interval_options
@click.option("--bins", default=10, show_default=True, help="The bins of each input.")
@click.option(
    "--statistic",
    type=click.Choice(["median", "mean", "max"]),
    default="median",
    show_default=True,
    help="Of the bins' distances.",
)
def pawn(**options: Any) -> None:
    """Print an ensemble's inputs ranked by PAWN, which suits skewed outputs."""
    analyse_ensemble(partial(one_by_one, partial(_distance, "pawn")), **options)


@click.command(epilog=_ARGUMENTS)
@member_options
@interval_options
@click.option("--bins", type=int, help="The bins of each input; by default it follows the members.")
def delta(**options: Any) -> None:
    """Print an ensemble's inputs ranked by Borgonovo's delta."""
    analyse_ensemble(partial(one_by_one, partial(_distance, "delta")), **options)


COMMANDS = (emulate, pawn, delta)


def _saver(where: str | None, options: Mapping[str, Any]) -> Saver | None:
    """A place that is taken is refused here, before any work."""
    from xsobol.emulator.saved.editions import place_for

    if where is None:
        return None
    if options["output"] and options["output"].resolve() == Path(where).resolve():
        raise ValueError(f"{where} cannot hold both the emulator and the results.")
    access = {
        "storage_options": options["storage_options"] if "://" in where else None,
        "overwrite": options["overwrite"],
    }
    place_for(where, **access)

    def save(emulator: Emulator[Any, Any]) -> None:
        emulator.save(where, **access)
        click.echo(f"Wrote {where}.")

    return save


def emulation(
    outputs: Outputs,
    design: Table,
    *,
    save: Saver | None,
    order: int,
    shapley: bool,
    confidence: float,
    inputs: Path | None,
    correlation: Any,
    groups: Mapping[str, Sequence[str]],
) -> dict[str, Analysis]:
    """One fit serves all outputs, and all views of each."""
    from xsobol.cli.presenting import by_name
    from xsobol.emulator.fitted import each_output
    from xsobol.reporting.views import Analysis

    distributions = xs.read_inputs(inputs) if inputs else None
    emulator = xs.emulate(
        design, outputs, distributions=distributions, groups=groups or None, correlation=correlation
    )
    if save:
        save(emulator)

    def analysis_of(one: Emulator[Any, Any]) -> Analysis:
        pictured = partial(one.shapley if shapley else one.indices, confidence=confidence)
        result = pictured if shapley else partial(pictured, order=order)
        return Analysis(result=result, pictured=pictured, emulator=one)

    return dict(zip(by_name(outputs), map(analysis_of, each_output(emulator).values())))


def _distance(name: str, output: xr.DataArray, design: Table, **options: Any) -> Analysis:
    from xsobol.reporting.views import Analysis

    if options["interval"] == "none":
        options["interval"] = None
    result = partial(getattr(xs, name), design, output, **options)
    return Analysis(result=result)


def analyse_ensemble(analyses_of: Analyses, *, members: str, **options: Any) -> None:
    """Present an analysis of a store or of a table, whichever `members` names."""
    is_store = "://" in members or Path(members).is_dir()
    for_tables = {
        "dim": "--dim",
        "id_column": "--id",
        "ignore": "--ignore",
        "factors": "--factor",
        "first_id": "--first-id",
        "in_order": "--in-order",
    }
    others = for_tables if is_store else {"storage_options": "--storage-option"}
    values = {flag: options.pop(name) for name, flag in others.items()}
    if given := [flag for flag, value in values.items() if value or type(value) is int]:
        kind = "store" if is_store else "table"
        raise ValueError(f"{members} is a {kind}, which takes no {listing(given)}. Leave it out.")
    if is_store:
        analyse_study(analyses_of, store=members, **options)
    else:
        _analyse_table(analyses_of, path=Path(members), **options)


def _analyse_table(
    analyses_of: Analyses,
    *,
    path: Path,
    files: Sequence[str],
    dim: str | None,
    id_column: str | None,
    ignore: Sequence[str],
    factors: Sequence[str],
    first_id: int | None,
    in_order: bool,
    index: Sequence[str],
    missing: Sequence[str],
    header: Sequence[int],
    reader: FileReader | None,
    output: Path | None,
    report: Path | None,
    overwrite: bool,
    aggregate: Sequence[str],
    variables: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    from xsobol.cli.member_files import Choices, open_members
    from xsobol.cli.presenting import Destinations, echo_understanding, present
    from xsobol.external.run_files import ReadOptions
    from xsobol.reporting.wording import Source

    destinations = Destinations(output=output, report=report, overwrite=overwrite)
    choices = Choices(
        dim=dim,
        id_column=id_column,
        ignore=ignore,
        factors=factors,
        first_id=first_id,
        in_order=in_order,
        expects_dependence=any(options.get(key) for key in ("correlation", "groups", "inputs")),
    )
    reading = ReadOptions.of(variables, index, missing, reader, header)
    members, count = open_members(path, files, choices, reading)
    echo_understanding(
        count, pairing=members.pairing, inputs=members.names, outputs=members.outputs
    )
    source = Source(
        name=path.name,
        runs=count,
        inputs={column.name: _in_words(column) for column in members.columns},
    )
    present(
        members.outputs,
        partial(analyses_of, design=members, **options),
        destinations=destinations,
        source=source,
        dims=(members.dim,),
        aggregate=aggregate,
        workers=workers,
        scheduler=scheduler,
    )


def _in_words(column: Column) -> str:
    import numpy as np

    if column.is_category:
        return f"one of {listing(np.unique(column.values))}"
    return f"{column.values.min():.4g} to {column.values.max():.4g} over the members"
