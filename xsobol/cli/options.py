"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from xsobol.cli.importing import imported

FILE = click.Path(path_type=Path)


def key_value_pairs(
    _: click.Context, __: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any]:
    if not all("=" in pair for pair in given):
        raise click.BadParameter("expected KEY=VALUE")
    pairs = (pair.split("=", 1) for pair in given)
    return {key: {"true": True, "false": False}.get(value.lower(), value) for key, value in pairs}


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=key_value_pairs,
    help="An option of the store's file system, such as endpoint_url.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
variables_option = click.option(
    "--variable", "variables", multiple=True, help="An output to keep; by default all."
)
cluster_options = together(
    click.option("--workers", type=click.IntRange(1), help="Work on so many local cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
)


def _reader(_: click.Context, __: click.Parameter, address: str | None) -> Any:
    return None if address is None else imported("--reader", address)


reading_options = together(
    click.option(
        "--index", multiple=True, metavar="COLUMN", help="A column that labels a table's rows."
    ),
    click.option(
        "--missing", multiple=True, metavar="VALUE", help="A value that means no data, as -9999."
    ),
    click.option(
        "--header", multiple=True, type=int, metavar="LINE", help="A line that names the columns."
    ),
    click.option(
        "--reader",
        metavar="MODULE:FUNCTION",
        callback=_reader,
        help="Your own function that reads a result file, given its path.",
    ),
)

result_options = together(
    click.option(
        "-o", "--output", type=FILE, help="Write every cell's results: .zarr, .nc or .csv."
    ),
    click.option(
        "--report", type=FILE, help="Write one HTML page of pictures, settings and warnings."
    ),
    click.option("--aggregate", multiple=True, metavar="DIM", help="A dim to pool in the output."),
    variables_option,
    overwrite_option,
    cluster_options,
)
