"""Pictures of one cell, or of an aggregate."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.analysis.results import BOUND, FACTOR, FACTOR_2
from xsobol.plot import style


def bars(result: xr.Dataset, *, top: int = 25, ax: Axes | None = None) -> Figure:
    """The `top` factors as ranked bars, with their intervals."""
    present = getattr(result, "data_vars", ())
    names = [name for name in style.INDEX_NAMES if name in present] or ["total_order"]
    data, _ = style.select(result, names, 0)
    shown = data.isel({FACTOR: style.leading(abs(data[names[0]]), top)})
    places, height = np.arange(shown.sizes[FACTOR]), 0.76 / len(names)
    figure, ax = style.canvas(ax, (6.4, 1.3 + len(places) * (0.14 + 0.1 * len(names))))
    for i, name in enumerate(names):
        rows = places + (i + 0.5) * height - 0.38
        ax.barh(rows, shown[name], height, color=style.COLOURS[i], label=style.INDEX_NAMES[name])
        if f"{name}_ci" in shown:
            low, high = shown[f"{name}_ci"].transpose(BOUND, FACTOR).values
            ax.hlines(rows, low, high, "black", linewidth=1.2)
    for place in places[shown[names[0]].isnull().values]:
        ax.annotate(
            "no estimate", (0, place), (4, 0), textcoords="offset points", va="center", color="0.4"
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, map(style.text, shown[FACTOR].values))
    label = "Sobol' index" if len(names) > 1 else style.axis_label(shown[names[0]])
    level = f", with {data.attrs['confidence']:.0%} intervals" if "confidence" in data.attrs else ""
    ax.set(ylim=(len(places) - 0.4, -0.6), xlabel=label + level)
    if len(names) > 1:
        ax.legend(loc="lower right", frameon=False)
    style.note_omitted(ax, len(places), data.sizes[FACTOR])
    return figure


def pairs(
    result: xr.Dataset, *, index: str = "second_order", top: int = 20, ax: Axes | None = None
) -> Figure:
    """The matrix of second-order indices, for the `top` factors that interact most."""
    data, _ = style.select(result, [index], 0, (FACTOR, FACTOR_2))
    shown = np.sort(style.leading(abs(data[index]), top))
    matrix = data[index].isel({FACTOR: shown, FACTOR_2: shown}).transpose(FACTOR, FACTOR_2)
    side = 2.8 + 0.24 * len(shown)
    figure, ax = style.canvas(ax, (side + 1.4, side))
    limit = float(abs(matrix).fillna(0).max()) or 1
    # Estimates can be negative, and seeing those shows the size of the noise.
    image = ax.imshow(
        matrix,
        mpl.colormaps["RdBu"].with_extremes(bad=style.OTHERS),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
    )
    figure.colorbar(image, ax=ax, label=style.axis_label(matrix), shrink=0.85)
    names = [style.text(name) for name in matrix[FACTOR].values]
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), names)
    for (row, column), value in np.ndenumerate(matrix.values):
        if len(names) <= 8 and np.isfinite(value):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(
                column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size="small"
            )
    style.note_omitted(ax, len(shown), data.sizes[FACTOR])
    return figure


def screening(result: xr.Dataset, *, top: int = 10, ax: Axes | None = None) -> Figure:
    """mu* against sigma, with the `top` factors named. Those without a sigma lie on the axis."""
    data, _ = style.select(result, ["mu_star", "sigma"], 0)
    figure, ax = style.canvas(ax, (6, 4.6))
    mu_star, sigma, unsigned = (
        data.mu_star.values,
        data.sigma.fillna(0).values,
        data.sigma.isnull().values,
    )
    named = [i for i in style.leading(data.mu_star, top) if np.isfinite(mu_star[i])]
    if "mu_star_ci" in data:
        low, high = data.mu_star_ci.transpose(BOUND, FACTOR).values[:, named]
        ax.hlines(sigma[named], low, high, "0.75")
    ax.plot(mu_star[~unsigned], sigma[~unsigned], "o", color=style.COLOURS[0], clip_on=False)
    if unsigned.any():
        label = "no signed step: mean absolute change"
        ax.plot(
            mu_star[unsigned],
            sigma[unsigned],
            "^",
            color=style.COLOURS[1],
            clip_on=False,
            label=label,
        )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.axline(
        (0, 0), slope=1, color="0.6", linestyle=":", label="\N{GREEK SMALL LETTER SIGMA} = μ*"
    )
    taken: list[np.ndarray] = []
    for i in named:
        point = np.array([mu_star[i] / ax.get_xlim()[1], sigma[i] / ax.get_ylim()[1]])
        place = point + 0.015
        while any((abs(place - other) < [0.16, 0.045]).all() for other in taken):
            place = place + np.array([0, 0.045])
        taken.append(place)
        line = (
            {"arrowstyle": "-", "color": "0.7", "linewidth": 0.5}
            if place[1] > point[1] + 0.03
            else None
        )
        name = style.text(data[FACTOR].values[i])
        ax.annotate(
            name, tuple(point), tuple(place), "axes fraction", size="small", arrowprops=line
        )
    ax.set(xlabel=f"μ*, {style.axis_label(data.mu_star)}", ylabel=style.axis_label(data.sigma))
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    return figure
