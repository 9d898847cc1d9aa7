"""`xsobol demo`: a whole study of the snow model."""

from pathlib import Path

import click

import xsobol as xs
from xsobol.cli import summary
from xsobol.cli.analyses import echo_table
from xsobol.cli.engine import compute
from xsobol.cli.report import pictures


def demo(folder: Path, n: int, coarsen: int) -> None:
    model = xs.models.Snow(coarsen)
    design = xs.sample(model.inputs, n, rng=0)
    rows, columns = model.terrain.shape
    click.echo(
        f"Running a snow model {n * design.sizes['run']} times, on {rows} by {columns} cells of "
        "real terrain."
    )
    outputs = xs.evaluate(model, design, store=folder / "study.zarr", vectorized=True)

    lazy = summary.views_of(outputs, {}, pictures=True)
    views = compute({name: lazy[name] for name in ("overall", "series", "map")})
    echo_table(
        "Snow water equivalent, pooled over all cells and weeks",
        summary.ranked_table(views["overall"]),
    )
    for name, _, figure in pictures(views):
        figure.savefig(folder / f"{name}.png", dpi=130)
        click.echo(f"Wrote {folder / name}.png")
