"""Indices along one dim: time, or the sample size."""

from collections.abc import Hashable
from typing import Any

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xsobol.analysis.results import BOUND, FACTOR, SIZE
from xsobol.plot import style


def series(
    result: xr.Dataset,
    *,
    index: str | None = None,
    stacked: bool = False,
    top: int = 7,
    ax: Axes | None = None,
) -> Figure:
    """The `top` factors' indices along the result's one cell dim, with their intervals as bands.

    With `stacked`, their first-order indices are stacked, and the rest is the interactions'
    share. Negative estimates are then drawn as 0.
    """
    index = "first_order" if stacked else index or style.main_index(result)
    data, (dim,) = style.select(result, [index], 1)
    figure, ax = style.canvas(ax, (8, 3.8))
    if stacked:
        _stack(ax, _positions(ax, data[dim]), data[index].transpose(FACTOR, dim), top)
    else:
        _lines(ax, _positions(ax, data[dim]), data, index, dim, top)
    ax.margins(x=0)
    return figure


def convergence(
    result: xr.Dataset, *, index: str = "total_order", top: int = 7, ax: Axes | None = None
) -> Figure:
    """The `top` factors' indices and intervals against n, from `xsobol.convergence`."""
    data, _ = style.select(result, [index], 0, (FACTOR, SIZE))
    figure, ax = style.canvas(ax, (7, 3.8))
    _lines(ax, data[SIZE].values, data, index, SIZE, top, marker="o", markersize=3)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set_xlabel("iterations, n")
    return figure


def _positions(ax: Axes, labels: xr.DataArray) -> np.ndarray:
    """Where to draw along the axis. Text and other calendars go by position."""
    values = labels.values
    ax.set_xlabel(style.axis_label(labels))
    if values.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set(
            major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator)
        )
    elif values.dtype.kind == "m":
        ax.set_xlabel(f"{labels.name} [days]")
        return values / np.timedelta64(1, "D")
    elif values.dtype.kind not in "iuf":
        names = [style.text(str(value).removesuffix(" 00:00:00")) for value in values]
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda x, _: names[int(x)] if 0 <= x < len(names) else "")
        )
        return np.arange(len(values))
    elif values.min() > 0 and len(values) > 2 and np.median(values) < values.max() / 8:
        ax.set_xscale("log")
    return values


def _lines(
    ax: Axes, x: np.ndarray, data: xr.Dataset, index: str, dim: Hashable, top: int, **look: Any
) -> None:
    shown, handles = style.leading(data[index], top), []
    for i, colour in zip(shown, style.colours_for(shown, data.sizes[FACTOR])):
        factor = data.isel({FACTOR: i})
        handles += ax.plot(x, factor[index], color=colour, **look)
        if f"{index}_ci" in factor:
            ax.fill_between(
                x,
                *factor[f"{index}_ci"].transpose(BOUND, dim).values,
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
    if data[index].attrs.get("units") == "1" and index != "src":
        low, high = ax.get_ylim()  # One wild interval should not flatten the rest.
        ax.set_ylim(max(low, -0.2), min(high, 1.25))
    ax.set_ylabel(style.axis_label(data[index]))
    style.legend_beside(ax, handles, list(data[FACTOR].values[shown]))
    style.note_omitted(ax, len(shown), data.sizes[FACTOR])


def _stack(ax: Axes, x: np.ndarray, first: xr.DataArray, top: int) -> None:
    shown, values = style.leading(first, top), first.values
    layers, names = list(values[shown].clip(0)), list(first[FACTOR].values[shown])
    colours = style.colours_for(shown, len(values))
    if len(shown) < len(values):
        layers.append(np.delete(values, shown, axis=0).sum(axis=0).clip(0))
        names, colours = [*names, f"{len(values) - len(shown)} others"], [*colours, style.OTHERS]
    layers.append((1 - np.sum(layers, axis=0)).clip(0))
    areas = ax.stackplot(x, layers, colors=[*colours, "white"], linewidth=0)
    areas[-1].set(hatch="///", edgecolor="0.6")
    top_edge = np.nan_to_num(np.sum(layers, axis=0)).max(initial=1)  # Noise can pass 1.
    ax.set(ylim=(0, top_edge), ylabel="share of the variance", facecolor=style.MASKED)
    style.legend_beside(ax, areas[::-1], [*names, "interactions"][::-1])
