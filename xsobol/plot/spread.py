"""The output's own uncertainty along one dim."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.ensemble.uncertainty import QUANTILE
from xsobol.plot import style
from xsobol.plot.panel_sets import PanelSet
from xsobol.plot.rulers import Ruler, Track
from xsobol.reduce.outputs import Result
from xsobol.summary.selection import one_output, select_by_scenario

_QUANTILES, _MEAN = "output_quantiles", "output_mean"
_SLATE = "#46596B"
"""No factor has this colour."""


def band(spread: Result, *, ax: Sequence[Axes] | Axes | None = None) -> Figure:
    """The output's mean, and bands between its quantiles, along its one cell dim.

    The quantiles are paired from the outside in, and a middle one is drawn as a line.

    Args:
        spread: Of `uncertainty`, with one cell dim, such as time. A further short one, such as
            a scenario, gives a panel for each label.
        ax: Where to draw, with an Axes for each panel; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If `spread` has other dims, or is not of `uncertainty`.

    Examples:
        >>> import xarray as xr, xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
        >>> level = design.a + design.b * xr.DataArray([0, 1, 2], dims="time")
        >>> figure = xs.plot.band(xs.uncertainty(level))
        >>> [name.get_text() for name in figure.axes[0].get_legend().texts]
        ['5% to 95%', 'median', 'mean']
    """
    dataset = one_output(spread)
    if _QUANTILES not in dataset:
        raise ValueError("band draws the output's own spread. Pass it uncertainty(outputs).")
    names = [_QUANTILES, _MEAN]
    data, (dim,), across = select_by_scenario(dataset, names, cell_dims=1, own=[QUANTILE])
    turned = Ruler.along(data, dim).inches
    panels = PanelSet(data, across, ax, size=(6.4, 4 + turned), beside=1.6)
    for panel, part in panels:
        drawn = _draw(panel, part, dim)
    panels.legend(list(drawn.values()), list(drawn))
    return panels.describe(aside="", notes=[])


def _draw(ax: Axes, data: xr.Dataset, dim: Hashable) -> dict[str, Any]:
    """Gives what is drawn, by its name in the legend."""
    quantiles = data[_QUANTILES].sortby(QUANTILE).transpose(QUANTILE, dim)
    percents = [f"{100 * level:g}%" for level in quantiles[QUANTILE].values]
    track, colour, drawn = Track(ax, data, dim), _SLATE, {}
    pairs = len(percents) // 2
    for i, alpha in zip(range(pairs), np.linspace(0.2, 0.45, pairs)):
        area = track.interval(quantiles[i], quantiles[-1 - i], color=colour, alpha=alpha)
        drawn[f"{percents[i]} to {percents[-1 - i]}"] = area
    if len(percents) % 2:
        name = "median" if percents[pairs] == "50%" else percents[pairs]
        drawn[name] = track.line(quantiles[pairs], color=colour)
    drawn["mean"] = track.line(data[_MEAN], color="black", linestyle="--", linewidth=1)
    if data[_MEAN].isnull().all():
        track.show_empty()
    track.value_axis.set_label_text(style.output_label(data, data[_MEAN]))
    return drawn
