"""The pictures that suit an output's views, with their captions."""

from collections.abc import Hashable, Iterator
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from xsobol import plot
from xsobol.reduce.results import FACTOR
from xsobol.reporting.views import THINNED, Views
from xsobol.summary import kinds, layout

Picture = tuple[str, str, Figure]
"""Its name, its caption, and the figure."""


def has_estimates(view: xr.Dataset) -> bool:
    return bool(view[kinds.kind_of(view).main.name].notnull().any())


def pictures(views: Views) -> Iterator[Picture]:
    """The ranking first, then the maps and series. An output with no estimate has none."""
    overall = views["overall"]
    if not has_estimates(overall):
        return
    kind = kinds.kind_of(overall)
    yield "ranking", kind.reading, plot.bars(overall)
    if "scenarios" in views:
        yield "scenarios", "The ranking in each case, on one scale.", plot.bars(views["scenarios"])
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


def spread_pictures(spread: xr.Dataset) -> Iterator[Picture]:
    """For a result of `uncertainty`: its band along one dim, and maps of its mean and spread."""
    mean = spread["output_mean"]
    dims = [dim for dim in mean.dims if mean.sizes[dim] > 1]
    scenario = layout.scenario_dim(mean, dims) if len(dims) > 1 else None
    space = layout.map_dims(mean, [dim for dim in dims if dim != scenario])
    others = [dim for dim in dims if dim not in space and dim != scenario]
    if others:
        along = next((dim for dim in others if layout.is_time(mean, dim)), others[0])
        cell = _widest(spread, [dim for dim in dims if dim not in (along, scenario)])
        yield "spread", "The output's own uncertainty.", plot.band(cell)
    if space:
        step = _widest(spread, [dim for dim in dims if dim not in space])
        yield "mean", "The output's mean.", plot.maps(step, index="output_mean")
        yield "sd", "Its standard deviation.", plot.maps(step, index="output_sd")


def _widest(spread: xr.Dataset, dims: list[Hashable]) -> xr.Dataset:
    """The place along these dims of the cell that varies most."""
    places: Any = spread["output_sd"].fillna(0).argmax(...) if dims else {}
    return spread.isel({dim: int(places[dim]) for dim in dims})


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
