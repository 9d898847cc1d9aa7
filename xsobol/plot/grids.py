"""Maps: indices over a grid, a section, or scattered points."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xsobol.plot import lettering, style
from xsobol.plot.colours import OTHERS, colours_of
from xsobol.plot.surfaces import Surface
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR
from xsobol.summary import kinds, layout
from xsobol.summary.kinds import Measure
from xsobol.summary.selection import chosen_measure, one_output, select, subject

_PANELS = 12
_TIED = 1e-9
"""Indices that differ by less than this share of their size differ by rounding alone."""


def maps(
    result: Result,
    *,
    index: str | None = None,
    top: int | None = None,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """A map for each leading factor, on one colour scale.

    Hatched cells have no estimate. Crosses mark doubtful intervals, poor fits, and values that
    are within the noise.

    Args:
        result: With two cell dims, or with one whose points have the coordinates x and y, or
            longitude and latitude. Time is drawn across, and depth down.
        index: The variable to draw; by default the one that `table` ranks by. One that has no
            factors, such as `q2` or `output_variance`, gives a single map.
        top: The most factors to draw; by default 12, or as many as `ax` holds.
        ax: An Axes for each map, plain or cartopy's.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has other dims, or lacks `index`.

    Examples:
        >>> import xarray as xr, xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
        >>> wells = {"x": ("well", [0, 40, 90]), "y": ("well", [10, 70, 30])}
        >>> head = design.a + design.b * xr.DataArray([0.1, 0.2, 0.9], wells, "well")
        >>> xs.plot.maps(xs.analyze(head)).axes[0].get_title()
        'a'
    """
    dataset = one_output(result)
    measure = chosen_measure(dataset, index)
    data, dims = _on_a_surface(dataset, measure)
    return _Panels(data, measure, dims, top, style.given_panels(ax)).show(data)


def frames(result: xr.Dataset, along: Hashable, *, top: int) -> Iterator[Figure]:
    """One figure, redrawn for each step along a dim, with the same factors and colour scale."""
    measure = chosen_measure(result, None)
    dims = _on_a_surface(result.isel({along: 0}), measure)[1]
    panels = _Panels(result, measure, dims, top, None)
    for step in range(result.sizes[along]):
        figure = panels.show(_on_a_surface(result.isel({along: step}), measure)[0])
        yield figure
        figure.set_layout_engine("none")  # The panels stay where they were first drawn.


def _on_a_surface(result: xr.Dataset, measure: Measure) -> tuple[xr.Dataset, list[Hashable]]:
    values = result[measure.name]
    own = [FACTOR] if FACTOR in values.coords or FACTOR in values.dims else []
    cells = [dim for dim in values.dims if dim != FACTOR]
    longer = [dim for dim in cells if values.sizes[dim] > 1] or cells
    if len(longer) == 1 and layout.are_points(values, longer[0]):
        return select(result, [measure.name], cell_dims=1, own=own)
    if len(cells) == 1:
        raise ValueError(
            f"A map takes 2 dims, or 1 whose points have the coordinates x and y, or lon and lat. "
            f"Give {cells[0]!r} those with assign_coords, or draw it with series."
        )
    return select(result, [measure.name], cell_dims=2, own=own)


class _Panels:
    """The maps of the leading factors. The data that they are set up with fix their scale."""

    def __init__(
        self,
        data: xr.Dataset,
        measure: Measure,
        dims: Sequence[Hashable],
        top: int | None,
        axes: list[Axes] | None,
    ) -> None:
        values = data[measure.name]
        self._selections: list[dict[Hashable, int]] = [{}]
        if FACTOR in values.dims:
            shown = style.leading_for_panels(measure.size(data), top, axes, _PANELS)
            self._selections, values = [{FACTOR: i} for i in shown], values.isel({FACTOR: shown})
        elif top is not None:
            raise ValueError(f"top counts factors, and {measure.name!r} has none. Leave it out.")
        count = len(self._selections)
        self._measure, self._drawn = measure, list[Any]()
        self._aside = style.omitted(count, data[measure.name].sizes.get(FACTOR, 1))
        self._notes = style.flag_notes(data, measure)
        self._look, self._extend = _colour_scale(values.values.astype(float), measure)
        self._surface = Surface(data, dims, axes[0] if axes else None)
        if values.isnull().any():
            self._notes.append(f"{self._surface.empty_look[0]}: {style.NO_ESTIMATE}")
        self._whole = style.fill_their_figure(axes)
        self._axes, self._columns = (
            (axes, 0)
            if axes
            else style.panels(count, self._surface.shape, margins=self._surface.inches_for_names)
        )
        for unused in self._axes[count:]:
            unused.set_axis_off()

    def show(self, data: xr.Dataset) -> Figure:
        is_first = not self._drawn
        while self._drawn:
            self._drawn.pop().remove()
        values, flagged = data[self._measure.name], kinds.any_flag(data, self._measure)
        for ax, selection in zip(self._axes, self._selections):
            coloured, *rest = self._surface.draw(ax, values.isel(selection), **self._look)
            marks = self._surface.mark(ax, flagged.isel(selection), coloured, "x")
            self._drawn += [coloured, *rest, *marks]
        figure = style.figure_of(self._axes[0])
        if is_first:
            self._label(values)
            bar = figure.colorbar(coloured, ax=self._axes, extend=self._extend, shrink=0.9)
            bar.set_label(style.axis_label(values))
            lettering.space_ticks(bar.ax.yaxis)
        style.describe_panels(
            self._axes, data, aside=self._aside, notes=self._notes, whole=self._whole
        )
        if is_first:
            lettering.wrap(bar.ax.yaxis.label, lettering.size_of(bar.ax)[1])
        return figure

    def _label(self, values: xr.DataArray) -> None:
        """In a figure of our own, only the outer panels label their axes."""
        count, columns = len(self._selections), self._columns
        for i, (ax, selection) in enumerate(zip(self._axes, self._selections)):
            if selection:
                ax.set_title(
                    lettering.texts(values[FACTOR].values)[selection[FACTOR]], size="medium"
                )
            bottom, left = (i + columns >= count, i % columns == 0) if columns else (True, True)
            self._surface.frame(ax, bottom=bottom, left=left)


def _colour_scale(values: np.ndarray, measure: Measure) -> tuple[dict[str, Any], str]:
    """The scale, and the ends that values pass. One wild estimate of a share should not set it."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    most = max(abs(low), high) if measure.signed else high
    most = (min(most, 1) if measure.bounded else most) if most > 0 else 0
    least = -most if measure.signed else 0 if measure.bounded else min(low, 0)
    most = most if most > least else least + 1
    passed = ["neither", "min", "max", "both"][int(low < least) + 2 * int(high > most)]
    return {"cmap": "RdBu_r" if measure.signed else "viridis", "vmin": least, "vmax": most}, passed


def dominant(
    result: Result, *, index: str | None = None, top: int = 7, ax: Axes | None = None
) -> Figure:
    """A map of the factor with the largest index in each cell.

    A cell has none if its largest indices tie, or none is above 0, and is then white.
    Dots mark the cells where the leader's interval overlaps another factor's. Crosses mark those
    where its interval is doubtful, the fit is poor, or its value is within the noise.

    Args:
        result: With cell dims as for `maps`.
        index: The variable to compare; by default the one that `table` ranks by.
        top: The most factors to give their own colours. The rest are grey.
        ax: Where to draw, plain or cartopy's; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has other dims, or lacks `index`.

    Examples:
        >>> import xarray as xr, xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
        >>> slope = xr.DataArray([[0.1, 0.2], [0.3, 5]], dims=["y", "x"])
        >>> figure = xs.plot.dominant(xs.analyze(design.a + design.b * slope))
        >>> [name.get_text() for name in figure.axes[0].get_legend().texts]
        ['a', 'b']
    """
    dataset = one_output(result)
    measure = chosen_measure(dataset, index)
    data, dims = _on_a_surface(dataset, measure)
    size = measure.size(data)
    if FACTOR not in size.dims:
        raise ValueError(f"{measure.name!r} has no factors to compare. Draw it with maps.")
    factors = xr.DataArray(np.arange(size.sizes[FACTOR]), dims=FACTOR)
    has_estimate = size.notnull().any(FACTOR)
    leader = size.fillna(-np.inf).reduce(np.argmax, FACTOR)
    largest = size.max(FACTOR)
    has_leader = (largest > 0) & ((size >= largest * (1 - _TIED)).sum(FACTOR) == 1)
    leads = (leader == factors) & has_leader
    wins = leads.sum(dims)
    shown = [i for i in style.leading(wins, top) if wins[i]]
    code_of = np.full(len(factors), len(shown))
    code_of[shown] = range(len(shown))
    codes = leader.copy(data=code_of[leader.values])
    codes = codes.where(has_leader, len(shown) + 1).where(has_estimate)
    names = list(size[FACTOR].values[shown])
    colours = [*colours_of(data, names), OTHERS, "white"]
    names += ["others", "no leader"]

    surface = Surface(data, dims, ax)
    wider, taller = surface.inches_for_names
    height = 1.8 + max(2.2, 4 * min(surface.shape, 1)) + taller
    figure, ax = style.canvas(ax, (5.6 + wider + style.legend_inches(names), height))
    scale = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    coloured = surface.draw(ax, codes, **scale)[0]
    flagged = (leads & kinds.any_flag(data, measure)).any(FACTOR)
    surface.mark(ax, flagged, coloured, "x")
    of_leaders = data.assign({measure.name: data[measure.name].where(leads)})
    notes = style.flag_notes(of_leaders, measure)
    if bounds := kinds.trusted_bounds(data, measure):
        rivals = ~leads & size.notnull().any(dims)  # An emulator has no estimate for a seed.
        low, high = bounds
        is_clear = low.where(leads, -np.inf).max(FACTOR) > high.where(rivals, -np.inf).max(FACTOR)
        unclear = has_leader & ~flagged & ~is_clear
        if surface.mark(ax, unclear, coloured, "o"):
            notes.insert(0, "dots: the leader is not clear of the runner-up")
    else:
        notes.append("without intervals, near ties are not marked")
    surface.frame(ax)

    used = [code for code in range(len(colours)) if (codes == code).any()]
    names = [names[code] for code in used]
    handles = [Patch(facecolor=colours[code], edgecolor="0.45", linewidth=0.4) for code in used]
    if (has_estimate & ~has_leader).any():
        notes.append("no leader: the largest indices tie, or none is above 0")
    if not has_estimate.all():
        names, handles = [*names, style.NO_ESTIMATE], [*handles, Patch(**surface.empty_look[1])]
    style.legend_beside(ax, handles, names)
    what = f"largest {data[measure.name].attrs.get('long_name', measure.name)}"
    style.describe(ax, ": ".join(filter(None, [subject(data), what])), notes=notes)
    return figure
