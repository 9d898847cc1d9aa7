"""The commands and their options."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from xsobol import __version__

_FILE = click.Path(path_type=Path)


_AS_OPTIONS = {
    "rng=": "--seed ",
    "model_id=": "--model-id ",
    "retry=True": "--retry",
    "open_study(store).errors": "'xsobol status'",
}


def _reworded(message: object) -> str:
    """Advice that names a Python argument, in the command line's terms."""
    text = str(message)
    for argument, option in _AS_OPTIONS.items():
        text = text.replace(argument, option)
    return text


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Show warnings and errors as plain messages."""
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {_reworded(message)}", err=True
            )
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
                raise
            except Exception as error:
                if ctx.params["traceback"]:
                    raise
                notes = getattr(error, "__notes__", [])
                kind = (
                    ""
                    if isinstance(error, ValueError) and not notes
                    else f"{type(error).__name__}: "
                )
                raise click.ClickException(
                    _reworded("\n".join([f"{kind}{error}", *notes]))
                ) from error


def _pairs(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    if not all("=" in pair for pair in given):
        raise click.BadParameter("expected KEY=VALUE")
    pairs = (pair.split("=", 1) for pair in given)
    return {key: {"true": True, "false": False}.get(value.lower(), value) for key, value in pairs}


def _options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


_storage = click.option(
    "--storage-option", "storage_options", multiple=True, metavar="KEY=VALUE", callback=_pairs,
    help="An option of the store's file system, such as endpoint_url.",
)  # fmt: skip
_overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
_variables = click.option(
    "--variable", "variables", multiple=True, help="An output to keep; by default all."
)
_cluster = _options(
    click.option("--workers", type=click.IntRange(1), help="Work on so many local cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
)
_analysis = _options(
    click.argument("store"),
    click.option(
        "-o", "--output", type=_FILE, help="Write every cell's results: .zarr, .nc or .csv."
    ),
    click.option(
        "--interval",
        default="jackknife",
        show_default=True,
        help="jackknife, bootstrap, none and more.",
    ),
    click.option("--confidence", default=0.95, show_default=True),
    click.option("--resamples", default=200, show_default=True, help="Of the bootstrap."),
    click.option("--seed", "rng", type=int, help="Of the bootstrap."),
    _variables,
    _overwrite,
    _cluster,
    _storage,
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xsobol")
@click.option("--traceback", is_flag=True, help="Show where an error arose.")
def main(traceback: bool) -> None:
    """Sobol' sensitivity indices for every cell and timestep of a model's output."""


@main.command()
@click.argument("inputs", type=_FILE)
@click.option("-n", type=int, required=True, help="The number of iterations; best a power of two.")
@click.option("--store", required=True, help="The study to make or grow: a folder or a URL.")
@click.option("--seed", type=int, help="By default one is drawn, or taken from the store.")
@click.option(
    "--scheme",
    default="saltelli",
    show_default=True,
    help="Or radial, symmetric, owen, multi, full, trajectories.",
)
@click.option(
    "--sampler", default="sobol", show_default=True, help="Or sobol-shifted, lhs, random."
)
@click.option(
    "--scheme-option",
    "scheme_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_pairs,
    help="Such as order=3 or levels=6.",
)
@click.option(
    "--table", type=_FILE, help="Write the id and inputs of each run still to do, as CSV."
)
@_overwrite
@_storage
def sample(**options: Any) -> None:
    """Make or grow a study from a file of INPUTS: TOML, CSV or SALib's."""
    from xsobol.cli import studies

    studies.sample(**options)


@main.command()
@click.argument("store")
@click.option("--model", metavar="MODULE:FUNCTION", help="A Python model.")
@click.option("--vectorized", is_flag=True, help="It takes many runs at once.")
@click.option("--command", metavar="TEMPLATE", help="An external program, as in './model {depth}'.")
@click.option(
    "--input-file",
    "input_files",
    multiple=True,
    metavar="[NAME=]TEMPLATE",
    help="A file to fill in for each run.",
)
@click.option(
    "--output-file", help="The file that it writes; by default its standard output is read."
)
@_variables
@click.option("--timeout", type=float, help="The seconds that one run of it may take.")
@click.option(
    "--workdir", type=_FILE, help="Where its runs' folders go. Those of failed runs stay."
)
@click.option("--retry", is_flag=True, help="Run again what failed.")
@click.option("--model-id", help="Vouch that a changed model is the one whose runs are stored.")
@_cluster
@_storage
def run(**options: Any) -> None:
    """Make the runs that STORE lacks."""
    from xsobol.cli import studies

    studies.run(**options)


@main.command()
@click.argument("store")
@click.argument("results", nargs=-1, required=True)
@_variables
@_storage
def collect(**options: Any) -> None:
    """Add RESULTS made elsewhere: tables, NetCDF files of one run each, or folders of those."""
    from xsobol.cli import studies

    studies.collect(**options)


@main.command()
@click.argument("store")
@_storage
def status(**options: Any) -> None:
    """Show which runs are done, which failed and why, and which are missing."""
    from xsobol.cli import studies

    studies.status(**options)


@main.command()
@_analysis
@click.option(
    "--report", type=_FILE, help="Write one HTML page of pictures, settings and warnings."
)
@click.option("--estimator", help="By default it follows the scheme.")
@click.option("--order", default=1, help="2 adds the indices of pairs.")
@click.option("--aggregate", multiple=True, metavar="DIM", help="A dim to pool.")
@click.option("--rank", is_flag=True, help="Analyse ranks in place of values.")
def analyze(**options: Any) -> None:
    """Print the factors ranked by their Sobol' indices, pooled over all cells."""
    from xsobol.cli import analyses

    analyses.analyze(**options)


@main.command()
@_analysis
def screen(**options: Any) -> None:
    """Print the factors ranked by their elementary effects, averaged over all cells."""
    from xsobol.cli import analyses

    analyses.screen(**options)


@main.command()
@click.option(
    "--folder",
    type=_FILE,
    default="xsobol-demo",
    show_default=True,
    help="For the study and its pictures.",
)
@click.option("-n", default=256, show_default=True, help="The number of iterations.")
@click.option(
    "--coarsen",
    type=click.IntRange(2, 64),
    default=8,
    show_default=True,
    help="The terrain's cells per side of ours.",
)
def demo(**options: Any) -> None:
    """Study a snow model on real terrain, from sampling to maps."""
    from xsobol.cli import demonstration

    demonstration.demo(**options)
