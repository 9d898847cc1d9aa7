"""Indices over two cell dims."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from xsobol.analysis.results import FACTOR
from xsobol.plot import style

_EASTWARD = ("x", "lon", "longitude", "rlon", "easting")
_DEGREES = {"degrees_east": "°E", "degrees_north": "°N"}


def maps(
    result: xr.Dataset,
    *,
    index: str | None = None,
    top: int = 12,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """A map for each of the `top` factors, on one colour scale. `ax` holds an Axes for each."""
    index = index or style.main_index(result)
    data, dims = style.select(result, [index], 2)
    axes = None if ax is None else list(np.ravel(np.asarray(ax, object)))
    values = data[index].isel({FACTOR: style.leading(data[index], len(axes) if axes else top)})
    count = values.sizes[FACTOR]
    if axes is None:
        columns = count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
        rows = -(-count // columns)
        size = (2.7 * columns + 1.3, 2.5 * rows + 0.5)
        axes = list(
            plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].flat
        )
        labelled = [(i + columns >= count, i % columns == 0) for i in range(count)]
    else:
        labelled = [(True, True)] * count

    # Neither a negative estimate nor one wild cell should set the scale.
    finite = values.values[np.isfinite(values.values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    is_share = index.endswith("_order")
    scale = {
        "vmin": 0 if is_share else min(low, 0),
        "vmax": (min(high, 1) if is_share else high) or 1,
    }
    for panel, factor, (bottom, left) in zip(axes, values.transpose(FACTOR, ...), labelled):
        mesh = _draw(panel, factor, dims, cmap="viridis", **scale)
        panel.set_title(style.text(factor[FACTOR].item()), fontsize="medium")
        panel.tick_params(labelbottom=bottom, labelleft=left, labelsize="small")
        panel.set(xlabel=panel.get_xlabel() * bottom, ylabel=panel.get_ylabel() * left)
    for unused in axes[count:]:
        unused.set_axis_off()
    figure: Any = axes[0].figure
    extend = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}[
        int(low < scale["vmin"]), int(high > scale["vmax"])
    ]
    figure.colorbar(mesh, ax=axes, label=style.axis_label(values), extend=extend, shrink=0.9)
    if count < data.sizes[FACTOR]:
        figure.suptitle(
            f"the leading {count} of {data.sizes[FACTOR]} factors", fontsize="small", color="0.35"
        )
    return figure.figure


def dominant(
    result: xr.Dataset, *, index: str | None = None, top: int = 7, ax: Axes | None = None
) -> Figure:
    """The factor with the largest index in each cell. Only the `top` have their own colours."""
    index = index or style.main_index(result)
    data, dims = style.select(result, [index], 2)
    values = data[index]
    winner = values.fillna(-np.inf).argmax(FACTOR).where(values.notnull().any(FACTOR))  # type: ignore[union-attr]
    wins = (winner == xr.DataArray(np.arange(values.sizes[FACTOR]), dims=FACTOR)).sum(dims)
    shown = [i for i in style.leading(wins, min(top, len(style.COLOURS))) if wins[i]]
    codes = xr.full_like(winner, len(shown)).where(winner.notnull())
    for code, i in enumerate(shown):
        codes = codes.where(winner != i, code)
    colours = [*style.colours_for(shown, values.sizes[FACTOR]), style.OTHERS]

    figure, ax = style.canvas(ax, (6.8, 4.4))
    _draw(ax, codes, dims, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)
    names = [*values[FACTOR].values[shown], *["others"] * bool((codes == len(shown)).any())]
    handles = [Patch(color=colour) for colour in colours[: len(names)]]
    if winner.isnull().any():
        names, handles = [*names, "no estimate"], [*handles, Patch(**_MASK)]
    style.legend_beside(ax, handles, names)
    ax.set_title(f"largest {values.attrs.get('long_name', index)}", fontsize="medium")
    return figure


_MASK: dict[str, Any] = {
    "facecolor": style.MASKED,
    "edgecolor": "0.68",
    "hatch": "////",
    "linewidth": 0,
}


def _draw(ax: Axes, values: xr.DataArray, dims: Sequence[Hashable], **look: Any) -> Any:
    """Cells without a value let a hatched ground show through."""
    vertical, horizontal = dims[::-1] if str(dims[0]).lower() in _EASTWARD else dims
    values = values.transpose(vertical, horizontal)
    x, y = (_coordinate(values, dim, units) for dim, units in zip((horizontal, vertical), _DEGREES))
    if x.ndim != y.ndim:
        x, y = (each.broadcast_like(values).transpose(*values.dims) for each in (x, y))
    ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0, **_MASK))
    mesh = ax.pcolormesh(
        x.values, y.values, values.values, shading="nearest", rasterized=True, **look
    )
    for axis, labels in ((ax.xaxis, x), (ax.yaxis, y)):
        units = labels.attrs.get("units")
        axis.set_label_text(
            f"{labels.name} [{_DEGREES[units]}]" if units in _DEGREES else style.axis_label(labels)
        )
        if labels.dtype.kind in "iuf":
            axis.set_major_locator(MaxNLocator(4, integer=labels.dtype.kind != "f"))
    if y.attrs.get("units") == "degrees_north" and x.attrs.get("units") == "degrees_east":
        ax.set_aspect(1 / max(0.2, np.cos(np.radians(float(y.mean())))))
    return mesh


def _coordinate(values: xr.DataArray, dim: Hashable, units: str) -> xr.DataArray:
    """The dim's own labels, or else a two-dimensional longitude or latitude, or else positions."""
    if dim in values.coords and values[dim].dtype.kind in "iufM":
        index = values.get_index(dim)
        if index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            return values[dim]
    for labels in values.coords.values():
        if labels.ndim == 2 and labels.attrs.get("units") == units and np.isfinite(labels).all():
            return labels
    return xr.DataArray(np.arange(values.sizes[dim]), dims=[dim], name=dim)
