"""The program's entry point, and how it reports errors."""

import warnings
from functools import cache, partial
from typing import Any

import click

from xsobol import __version__
from xsobol.cli import analyses, constraining, ensembles, studies
from xsobol.cli.options import FILE, overwrite_option
from xsobol.refusals import on_command_line


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Show warnings and errors as plain messages. A warning that every run gives comes once."""
        echo_once = cache(partial(click.echo, err=True))
        on_command_line.set(True)
        ctx.call_on_close(partial(on_command_line.set, False))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: echo_once(f"Warning: {message}")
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
                raise click.ClickException("\n".join([f"{kind}{error}", *notes])) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xsobol")
@click.option("--traceback", is_flag=True, help="Show where an error arose.")
def main(traceback: bool) -> None:
    """Sobol' sensitivity indices for every cell and timestep of a model's output."""


for _command in (
    *studies.COMMANDS,
    *analyses.COMMANDS,
    *ensembles.COMMANDS,
    constraining.constrain,
):
    main.add_command(_command)


@main.command()
@click.option(
    "--folder",
    type=FILE,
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
@overwrite_option
def demo(**options: Any) -> None:
    """Study a snow model on real terrain, from sampling to maps."""
    from xsobol.cli import demonstration

    demonstration.demo(**options)
