"""`xsobol demo`: a whole study of the snow model."""

from importlib import import_module
from pathlib import Path

import click

import xsobol as xs
from xsobol.cli.analyses import sobol_analysis
from xsobol.cli.engine import compute
from xsobol.cli.presenting import echo_table
from xsobol.reduce.outputs import cell_dims
from xsobol.reporting.pictures import pictures
from xsobol.reporting.views import views_of

_MAKER = "xsobol demo"
"""Marks the pictures that another demo may replace."""


def demo(folder: Path, n: int, coarsen: int, overwrite: bool) -> None:
    model = xs.models.Snow(coarsen)
    design = xs.sample(model.inputs, n, rng=0)
    rows, columns = model.terrain.shape
    click.echo(
        f"Running a snow model {n * design.sizes['run']} times, on {rows} by {columns} cells of "
        "real terrain."
    )
    outputs = xs.evaluate(model, design, store=folder / "study.zarr", vectorized=True)

    lazy = views_of(outputs, sobol_analysis(outputs, design), cell_dims(outputs), pictures=True)
    views = compute({name: lazy[name] for name in ("overall", "series", "map")})
    echo_table("Snow water equivalent, pooled over all cells and weeks", views["overall"])
    import_module("matplotlib.pyplot").switch_backend("agg")
    for name, _, figure in pictures(views):
        path = folder / f"{name}.png"
        if path.exists() and not (overwrite or _is_ours(path)):
            click.echo(f"Left {path} as it is. Pass --overwrite to replace it.")
        else:
            figure.savefig(path, dpi=130, metadata={"Software": _MAKER})
            click.echo(f"Wrote {path}")


def _is_ours(picture: Path) -> bool:
    return picture.is_file() and _MAKER.encode() in picture.read_bytes()[:1024]
