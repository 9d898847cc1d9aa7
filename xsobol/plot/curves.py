"""Indices along one dim: time, depth, a list of stations, or the sample size."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xsobol.plot import style
from xsobol.plot.colours import OTHERS, colours_of
from xsobol.plot.panel_sets import PanelSet
from xsobol.plot.rulers import Ruler, Track
from xsobol.plot.variance_split import Shares
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR, SIZE
from xsobol.summary import kinds
from xsobol.summary.kinds import Measure
from xsobol.summary.selection import chosen_measure, one_output, select, select_by_scenario


def series(
    result: Result,
    *,
    index: str | None = None,
    stacked: bool = False,
    top: int = 7,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """The leading factors' indices along the result's one cell dim, with their intervals.

    Unrelated labels, such as stations, get points in place of lines, and depth runs down. Crosses
    mark doubtful intervals, heavy tails, poor fits, and values that are within the noise.

    Args:
        result: With one cell dim. A further short one, such as a scenario, gives a panel for each
            label.
        index: The variable to draw; by default the one that `table` ranks by.
        stacked: Stack the shares of the variance, `first_order` or `shapley`, from 0 to 1. Of the
            rest, only what exceeds their error is drawn as interactions. Negative estimates are
            drawn as 0, and estimates that add up to more than 1 are scaled down.
        top: The most factors to draw.
        ax: Where to draw, with an Axes for each panel; by default a new figure.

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
    data, (dim,), across = select_by_scenario(dataset, names, cell_dims=1, own=own)
    curves = _Curves(data, measure, dim=dim, across=across, top=top, ax=ax)
    return curves.describe(curves.stack() if stacked else curves.lines())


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
    curves = _Curves(data, measure, dim=SIZE, across=None, top=top, ax=ax)
    notes = curves.lines(marker="o", markersize=3)
    (panel,) = curves.panels.axes
    panel.set_xscale("log", base=2)
    panel.set_xmargin(0.03)
    panel.set_xlabel("iterations, n")
    return curves.describe(notes)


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


class _Layer(NamedTuple):
    """One band of a stack."""

    name: object
    share: np.ndarray
    look: dict[str, Any]


class _Curves:
    """The same leading factors in each panel. `lines` and `stack` draw them, and give the notes."""

    def __init__(
        self,
        data: xr.Dataset,
        measure: Measure,
        *,
        dim: Hashable,
        across: Hashable | None,
        top: int,
        ax: Sequence[Axes] | Axes | None,
    ) -> None:
        has_factors = FACTOR in data[measure.name].dims
        if not has_factors:  # Such as q2, which is drawn as a lone factor.
            data = data.drop_dims(FACTOR, errors="ignore").expand_dims({FACTOR: [measure.heading]})
        self._data, self._measure, self._dim = data, measure, dim
        self._shown = style.leading(measure.size(data), top)
        self._names = list(data[FACTOR].values[self._shown])
        self._colours = colours_of(data, self._names) if has_factors else ["black"]
        self._aside = style.omitted(len(self._shown), data.sizes[FACTOR])
        ruler = Ruler.along(data, dim)
        wider, taller = (ruler.inches, 0) if ruler.downward else (0, ruler.inches)
        beside = wider + style.legend_inches([*self._names, "interactions"])
        self.panels = PanelSet(data, across, ax, size=(6.4, 4.2 + taller), beside=beside)

    def describe(self, notes: list[str]) -> Figure:
        return self.panels.describe(aside=self._aside, notes=notes)

    def lines(self, **look: Any) -> list[str]:
        for ax, part in self.panels:
            handles = self._draw_lines(ax, part, look)
        self.panels.legend(handles, self._names)
        data, measure = self._data, self._measure
        notes = [style.with_intervals("estimates", data)] if measure.bounds(data) else []
        return notes + style.flag_notes(data.isel({FACTOR: self._shown}), measure)

    def _draw_lines(self, ax: Axes, data: xr.Dataset, look: dict[str, Any]) -> list[Any]:
        measure = self._measure
        values, flagged = data[measure.name], kinds.any_flag(data, measure)
        track, handles = Track(ax, data, self._dim, lanes=len(self._shown)), []
        for lane, (i, colour) in enumerate(zip(self._shown, self._colours)):
            one: dict[Hashable, int] = {FACTOR: i}
            pen: dict[str, Any] = {"lane": lane, "color": colour}
            handles.append(track.line(values[one], **pen, **look))
            if bounds := measure.bounds(data):
                track.interval(bounds[0][one], bounds[1][one], **pen)
            if flagged[one].any():
                track.crosses(values[one].where(flagged[one]), **pen)
        if values.isnull().all():
            track.show_empty()
        elif measure.bounded:  # One wild interval should not flatten the rest.
            track.limit_values(-1.25 if measure.signed else -0.2, 1.25)
        track.value_axis.set_label_text(style.axis_label(values))
        return handles

    def stack(self) -> list[str]:
        excess, has_gaps = 0.0, False
        for ax, part in self.panels:
            shares = Shares.of(part, self._measure, self._dim)
            layers = self._layers(shares)
            self._draw_stack(ax, part, layers)
            excess = max(excess, shares.excess)
            has_gaps |= bool(np.isnan(shares.unresolved).any())
        handles = [Patch(**{"edgecolor": "0.45", **each.look}, linewidth=0.4) for each in layers]
        self.panels.legend(handles[::-1], [each.name for each in layers][::-1])
        notes = ["unresolved: sampling error, misfit or interactions"]
        if has_gaps:
            notes.append("grey: too uncertain, or no variance")
        if excess > 0.005:
            notes.append(f"scaled down where the estimates add up to as much as {1 + excess:.2f}")
        return notes + style.flag_notes(self._data, self._measure)

    def _layers(self, shares: Shares) -> list[_Layer]:
        layers = [
            _Layer(name, shares.factors[i], {"facecolor": colour})
            for i, name, colour in zip(self._shown, self._names, self._colours)
        ]
        if len(others := np.delete(shares.factors, self._shown, axis=0)):
            layers.append(_Layer(f"{len(others)} more", others.sum(axis=0), {"facecolor": OTHERS}))
        layers.append(_Layer("unresolved", shares.unresolved, {"facecolor": "white"}))
        if self._measure is kinds.FIRST:
            hatched = {"facecolor": "white", "hatch": "xxx", "edgecolor": "0.45"}
            layers.append(_Layer("interactions", shares.interactions, hatched))
        return layers

    def _draw_stack(self, ax: Axes, data: xr.Dataset, layers: list[_Layer]) -> None:
        track, floor = Track(ax, data, self._dim), np.zeros(data.sizes[self._dim])
        track.area(floor, floor + 1, color=style.MASKED, zorder=0)
        for layer in layers:
            track.area(floor, floor + layer.share, **layer.look)
            floor = floor + layer.share
        track.limit_values(0, 1, exactly=True)
        track.value_axis.set_label_text("share of the variance")
        if np.isnan(floor).all():
            style.say_no_estimate(ax)
        if (flagged := kinds.any_flag(data, self._measure).any(FACTOR)).any():
            track.crosses(np.where(flagged, 1, np.nan), color="black", clip_on=False)
