"""Indices along one dim: time, depth, a list of stations, or the sample size."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xsobol.plot import style
from xsobol.plot.rulers import Track
from xsobol.plot.variance_split import Shares
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR, SIZE
from xsobol.summary import kinds
from xsobol.summary.kinds import Measure
from xsobol.summary.selection import chosen_measure, one_output, select, subject


def series(
    result: Result,
    *,
    index: str | None = None,
    stacked: bool = False,
    top: int = 7,
    ax: Axes | None = None,
) -> Figure:
    """The leading factors' indices along the result's one cell dim, with their intervals.

    Unrelated labels, such as stations, get points in place of lines, and depth runs down. Crosses
    mark doubtful intervals, poor fits, and values that are within the noise.

    Args:
        result: With one cell dim.
        index: The variable to draw; by default the one that `table` ranks by.
        stacked: Stack the shares of the variance, `first_order` or `shapley`, from 0 to 1. Of the
            rest, only what exceeds their error is drawn as interactions. Negative estimates are
            drawn as 0, and estimates that add up to more than 1 are scaled down.
        top: The most factors to draw.
        ax: Where to draw; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has other dims or lacks `index`, or that cannot be stacked.

    Examples:
        >>> import xarray as xr, xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
        >>> level = design.a + design.b * xr.DataArray([0, 1, 2], dims="time")
        >>> xs.plot.series(xs.analyze(level.rename("level"))).axes[0].get_title()
        'level'
    """
    dataset = one_output(result)
    measure = _stackable(dataset, index) if stacked else chosen_measure(dataset, index)
    names = [measure.name]
    if stacked and kinds.TOTAL.name in dataset:
        names.append(kinds.TOTAL.name)
    own = [FACTOR] if FACTOR in dataset[measure.name].coords else []
    data, (dim,) = select(dataset, names, cell_dims=1, own=own)
    figure, ax = style.canvas(ax, (8, 4))
    if stacked:
        _stack(ax, data, measure, dim, top)
    else:
        _lines(ax, data, measure, dim, top)
    return figure


def convergence(
    result: Result, *, index: str | None = None, top: int = 7, ax: Axes | None = None
) -> Figure:
    """The leading factors' indices against n, with their intervals as bands.

    Args:
        result: Of `xsobol.convergence`, with its cells selected or pooled.
        index: The variable to draw; by default the one that `table` ranks by.
        top: The most factors to draw.
        ax: Where to draw; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has cell dims, or lacks `index` or the dim `n`.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 128, rng=0)
        >>> xs.plot.convergence(xs.convergence(design.a * design.b)).axes[0].get_xlabel()
        'iterations, n'
    """
    dataset = one_output(result)
    measure = chosen_measure(dataset, index)
    data, _ = select(dataset, [measure.name], cell_dims=0, own=(FACTOR, SIZE))
    figure, ax = style.canvas(ax, (7, 4))
    _lines(ax, data, measure, SIZE, top, marker="o", markersize=3)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set_xmargin(0.03)
    ax.set_xlabel("iterations, n")
    return figure


def _lines(
    ax: Axes, data: xr.Dataset, measure: Measure, dim: Hashable, top: int, **look: Any
) -> None:
    if FACTOR not in data[measure.name].dims:  # Such as q2, which is drawn as a lone factor.
        data = data.drop_dims(FACTOR, errors="ignore").expand_dims({FACTOR: [measure.heading]})
    values, flagged = data[measure.name], kinds.any_flag(data, measure)
    bounds, factors = measure.bounds(data), data.sizes[FACTOR]
    shown = style.leading(measure.size(data), top)
    track, handles = Track(ax, data, dim, lanes=len(shown)), []
    for lane, (i, colour) in enumerate(zip(shown, style.colours_for(shown, factors))):
        one, pen = {FACTOR: i}, {"lane": lane, "color": colour}
        handles.append(track.line(values[one], **pen, **look))
        if bounds:
            track.interval(bounds[0][one], bounds[1][one], **pen)
        if flagged[one].any():
            track.crosses(values[one].where(flagged[one]), **pen)
    if values.isnull().all():
        track.show_empty()
    elif measure.bounded:  # One wild interval should not flatten the rest.
        track.limit_values(-1.25 if measure.signed else -0.2, 1.25)
    track.value_axis.set_label_text(style.axis_label(values))
    style.legend_beside(ax, handles, list(data[FACTOR].values[shown]))
    notes = [style.with_intervals("estimates", data)] if bounds else []
    notes += style.flag_notes(data.isel({FACTOR: shown}), measure)
    style.describe(ax, subject(data), aside=style.omitted(len(shown), factors), notes=notes)


def _stackable(result: xr.Dataset, index: str | None) -> Measure:
    default = kinds.SHAPLEY if kinds.SHAPLEY.name in result else kinds.FIRST
    measure = chosen_measure(result, index or (default.name if default.name in result else None))
    if not measure.additive:
        raise ValueError(
            f"{measure.name!r} cannot be stacked, as the factors' values are no separate shares of "
            "the variance. Stack first_order or shapley, or leave out stacked=True."
        )
    if measure is kinds.FIRST and kinds.has_correlated_inputs(result):
        raise ValueError(
            "The first-order indices of correlated inputs overlap, so they cannot be stacked. "
            "Stack an emulator's shapley()."
        )
    return measure


def _stack(ax: Axes, data: xr.Dataset, measure: Measure, dim: Hashable, top: int) -> None:
    shares, factors = Shares.of(data, measure, dim), data.sizes[FACTOR]
    shown = style.leading(data[measure.name], top)
    layers: list[tuple[object, np.ndarray, dict[str, Any]]] = [
        (data[FACTOR].values[i], shares.factors[i], {"facecolor": colour})
        for i, colour in zip(shown, style.colours_for(shown, factors))
    ]
    if len(shown) < factors:
        others = np.delete(shares.factors, shown, axis=0).sum(axis=0)
        layers.append((f"{factors - len(shown)} others", others, {"facecolor": style.OTHERS}))
    layers.append(("unresolved", shares.unresolved, {"facecolor": "white"}))
    if measure is kinds.FIRST:
        hatched = {"facecolor": "white", "hatch": "xxx", "edgecolor": "0.45"}
        layers.append(("interactions", shares.interactions, hatched))

    track, floor = Track(ax, data, dim), np.zeros(data.sizes[dim])
    track.area(floor, floor + 1, color=style.MASKED, zorder=0)
    for _, share, look in layers:
        track.area(floor, floor + share, **look)
        floor = floor + share
    track.limit_values(0, 1, exactly=True)
    track.value_axis.set_label_text("share of the variance")
    handles = [Patch(**{"edgecolor": "0.45", **look}, linewidth=0.4) for _, _, look in layers]
    style.legend_beside(ax, handles[::-1], [name for name, _, _ in layers][::-1])

    notes = ["unresolved: sampling error, misfit or interactions"]
    if np.isnan(floor).any():
        notes.append("grey: too uncertain, or no variance")
    if np.isnan(floor).all():
        style.say_no_estimate(ax)
    if shares.excess > 0.005:
        notes.append(
            f"scaled down where the estimates add up to as much as {1 + shares.excess:.2f}"
        )
    if (flagged := kinds.any_flag(data, measure).any(FACTOR)).any():
        track.crosses(np.where(flagged, 1, np.nan), color="black", clip_on=False)
    style.describe(ax, subject(data), notes=[*notes, *style.flag_notes(data, measure)])
