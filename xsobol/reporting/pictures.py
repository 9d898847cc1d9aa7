"""The pictures that suit an output's views, with their captions."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from xsobol import plot
from xsobol.reduce.results import FACTOR
from xsobol.reporting.views import THINNED, Views
from xsobol.summary import kinds

Picture = tuple[str, str, Figure]
"""Its name, its caption, and the figure."""


def has_estimates(view: xr.Dataset) -> bool:
    return bool(view[kinds.kind_of(view).main.name].notnull().any())


def pictures(views: Views) -> Iterator[Picture]:
    """The ranking first, then the maps and series. An output with no estimate has none."""
    plt.switch_backend("agg")
    overall = views["overall"]
    if not has_estimates(overall):
        return
    kind = kinds.kind_of(overall)
    yield "ranking", kind.reading, plot.bars(overall)
    if kinds.SIGMA.name in overall:
        caption = "A factor above the dotted line acts mostly through interactions or a bend."
        yield "screening", caption, plot.screening(overall)
    if "spread" in views:
        yield "spread", "The output's own uncertainty.", plot.band(views["spread"])
    if "map" in views:
        yield from _maps(views["map"])
    if "series" in views:
        yield from _series(views["series"])
    if kinds.SECOND.name in overall and overall.sizes[FACTOR] > 1:
        caption = "The share of the variance that each pair causes only together."
        yield "pairs", caption, plot.pairs(overall)
    if "convergence" in views:
        caption = "The indices as n grows. They should level off, and their intervals narrow."
        yield "convergence", caption, plot.convergence(views["convergence"])


def thinning(view: xr.Dataset) -> str:
    """A sentence for a caption on what the view leaves out, if it leaves out anything."""
    return f" Shown: {view.attrs[THINNED]}." if view.attrs.get(THINNED) else ""


def _maps(view: xr.Dataset) -> Iterator[Picture]:
    yield "maps", f"Where each factor matters.{thinning(view)}", plot.maps(view)
    yield "dominant", f"The leading factor in each cell.{thinning(view)}", plot.dominant(view)
    if fit := kinds.fit_of(view):
        caption = f"The share of each cell's variance that the fit explains.{thinning(view)}"
        yield "fit", caption, plot.maps(view, index=fit.name)


def _series(view: xr.Dataset) -> Iterator[Picture]:
    yield "time", "How much each factor matters along the output's axis.", plot.series(view)
    if kinds.FIRST.name in view and not kinds.has_correlated_inputs(view):
        caption = "The share of the variance that each factor causes alone."
        yield "shares", caption, plot.series(view, stacked=True, index=kinds.FIRST.name)
