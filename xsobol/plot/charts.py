"""Pictures of one cell, or of an aggregate."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from xsobol.plot import lettering, style
from xsobol.plot.colours import colours_of
from xsobol.plot.panel_sets import PanelSet
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR, FACTOR_2
from xsobol.refusals import require_known
from xsobol.summary import kinds
from xsobol.summary.kinds import Measure
from xsobol.summary.selection import chosen_measure, one_output, select, select_by_scenario, subject

_OPACITIES = (1, 0.4)
"""Of the bars of a factor's first and second measure."""
_NOISE: dict[str, Any] = {"color": "0.2", "linestyle": ":"}


def bars(
    result: Result,
    *,
    index: str | None = None,
    top: int = 25,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """The leading factors as ranked bars, with their intervals.

    Crosses mark doubtful intervals, heavy tails, poor fits, and values that are within the noise.

    Args:
        result: With its cells selected or pooled. One short dim may be left, such as a scenario,
            and gives a panel for each label.
        index: The one variable to draw. By default Sobol' indices show totals and first order,
            and other results what `table` ranks by.
        top: The most factors to draw.
        ax: Where to draw, with an Axes for each panel; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has other dims, or lacks `index`.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 64, rng=0)
        >>> figure = xs.plot.bars(xs.analyze(design.a + design.b))
        >>> [name.get_text() for name in figure.axes[0].get_yticklabels()]
        ['b', 'a']
    """
    dataset = one_output(result)
    measures = [chosen_measure(dataset, index)]
    if index is None:
        measures = [each for each in kinds.kind_of(dataset).measures if each.name in dataset]
    main = measures[0]
    data, _, across = select_by_scenario(dataset, [each.name for each in measures], cell_dims=0)
    shown = data.isel({FACTOR: style.leading(main.size(data), top)})
    names = lettering.texts(shown[FACTOR].values)
    keys: dict[str, Any] = {
        measure.heading: Patch(color="0.35", alpha=opacity, linewidth=0)
        for measure, opacity in zip(measures, _OPACITIES)
    }
    has_floor = kinds.NOISE_FLOOR in shown and main == kinds.kind_of(dataset).main
    if has_floor:
        keys["noise floor"] = Line2D([], [], **_NOISE)
    panels = PanelSet(
        shown,
        across,
        ax,
        size=(5, 2.2 + len(names) * (0.14 + 0.1 * len(measures))),
        beside=lettering.inches_for(names) + style.legend_inches(list(keys)),
    )
    for panel, part in panels:
        _draw_bars(panel, part, measures, has_floor=has_floor)
        panel.set_yticks(range(len(names)), names)
    if len(keys) > 1:
        panels.legend(list(keys.values()), list(keys))
    aside = style.omitted(len(names), data.sizes[FACTOR])
    figure = panels.describe(aside=aside, notes=style.flag_notes(shown, main))
    for panel in panels.axes:
        lettering.name_each(panel.yaxis, names)
    return figure


def _draw_bars(ax: Axes, data: xr.Dataset, measures: list[Measure], *, has_floor: bool) -> None:
    main, colours = measures[0], colours_of(data, data[FACTOR].values)
    places, height = np.arange(data.sizes[FACTOR]), 0.76 / len(measures)
    for i, (measure, opacity) in enumerate(zip(measures, _OPACITIES)):
        rows = places + (i + 0.5) * height - 0.38
        ax.barh(rows, data[measure.name], height, color=colours, alpha=opacity)
        if bounds := measure.bounds(data):
            ax.hlines(rows, bounds[0].values, bounds[1].values, "black", linewidth=1.2)
    if has_floor:
        ax.vlines(data[kinds.NOISE_FLOOR].values, places - 0.45, places + 0.45, **_NOISE)
    if (flagged := kinds.any_flag(data, main).values).any():
        right_edge = np.full(flagged.sum(), 1.02)
        ax.plot(
            right_edge, places[flagged], "kx", transform=ax.get_yaxis_transform(), clip_on=False
        )
    for place in places[data[main.name].isnull().values]:
        where = ax.get_yaxis_transform()
        ax.text(
            0.5, place, style.NO_ESTIMATE, transform=where, ha="center", va="center", **style.NOTE
        )
    ax.axvline(0, color="black", linewidth=0.8)
    label = "Sobol' index" if len(measures) > 1 else style.axis_label(data[main.name])
    ax.set(ylim=(len(places) - 0.4, -0.6), xlabel=style.with_intervals(label, data))
    if data[main.name].isnull().all():
        ax.set_xlim(0, 1)


def pairs(
    result: Result, *, index: str = "second_order", top: int = 20, ax: Axes | None = None
) -> Figure:
    """The matrix of second-order indices, for the factors that interact most.

    Estimates can be negative, and those show the size of the noise.

    Args:
        result: Of an analysis with `order=2`, with its cells selected or pooled.
        index: `"second_order"` or `"pair_total_order"`.
        top: The most factors to draw.
        ax: Where to draw; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has cell dims, or no pairs.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 64, scheme="symmetric", rng=0)
        >>> figure = xs.plot.pairs(xs.analyze(design.a * design.b, order=2))
        >>> figure.axes[0].images[0].get_array().shape
        (2, 2)
    """
    data, _ = select(one_output(result), [index], cell_dims=0, own=(FACTOR, FACTOR_2))
    shown = np.sort(style.leading(abs(data[index]), top))
    matrix = data[index].isel({FACTOR: shown, FACTOR_2: shown}).transpose(FACTOR, FACTOR_2)
    names = lettering.texts(matrix[FACTOR].values)
    side = 3.2 + 0.24 * len(shown) + lettering.inches_for(names)
    figure, ax = style.canvas(ax, (side + 1.4, side))
    limit = float(abs(matrix).fillna(0).max()) or 1
    colours = mpl.colormaps["RdBu"].with_extremes(bad=style.MASKED)
    image = ax.imshow(matrix, colours, vmin=-limit, vmax=limit, aspect="auto")
    bar = figure.colorbar(image, ax=ax, label=style.axis_label(matrix), shrink=0.85)
    lettering.space_ticks(bar.ax.yaxis)
    for axis in (ax.xaxis, ax.yaxis):
        lettering.name_each(axis, names)
    if matrix.isnull().all():
        style.say_no_estimate(ax)
    notes = [
        f"{flag.words}: {', '.join(map(str, data[FACTOR].values[where.any(FACTOR_2).values]))}"
        if FACTOR in data[flag.variable].dims
        else flag.words
        for flag, where in kinds.raised_flags(data, kinds.measure_named(index)).items()
    ]
    aside = style.omitted(len(shown), data.sizes[FACTOR])
    style.describe(ax, subject(data), aside=aside, notes=notes)
    for axis in (ax.xaxis, ax.yaxis):
        lettering.name_each(axis, names)
    lettering.wrap(bar.ax.yaxis.label, lettering.size_of(bar.ax)[1])
    _write_values(ax, matrix.values, limit)
    return figure


def _write_values(ax: Axes, matrix: np.ndarray, limit: float) -> None:
    """Each cell's number, if all have room."""
    digits, font = "z.2f" if limit >= 0.1 else "z.2g", FontProperties(size="small")
    written = {at: format(value, digits) for at, value in np.ndenumerate(matrix) if value == value}
    room = lettering.size_of(ax).min() / len(matrix)
    if any(lettering.width_of(words, font) > 0.9 * room for words in written.values()):
        return
    for (row, column), words in written.items():
        colour = "white" if abs(matrix[row, column]) > 0.6 * limit else "black"
        ax.text(column, row, words, ha="center", va="center", color=colour, font=font)


def screening(
    result: Result,
    *,
    index: Literal["mu_star", "mu"] = "mu_star",
    top: int = 10,
    ax: Axes | None = None,
) -> Figure:
    """The elementary effects' spread against their mean (Morris 1991, Campolongo et al. 2007).

    A factor above the dotted line acts mostly through interactions or a bend. Factors with no
    signed step have no sigma, and lie on the axis.

    Args:
        result: Of `screen`, with its cells selected or pooled.
        index: The mean to draw across: `"mu_star"`, or `"mu"` with its sign.
        top: The most factors to name.
        ax: Where to draw; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has cell dims, or is not of `screen`.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 8, scheme="radial", rng=0)
        >>> xs.plot.screening(xs.screen(design.a * design.b)).axes[0].get_xlabel()
        'μ*, mean absolute elementary effect'
    """
    require_known("index", index, (kinds.MU_STAR.name, kinds.MU.name))
    measure = kinds.measure_named(index)
    data, _ = select(one_output(result), [index, kinds.SIGMA.name], cell_dims=0)
    figure, ax = style.canvas(ax, (7.4, 4.8))
    mean, spread = data[index].values, data[kinds.SIGMA.name]
    sigma, unsigned = spread.fillna(0).values, spread.isnull().values & np.isfinite(mean)
    named = [i for i in style.leading(measure.size(data), top) if np.isfinite(mean[i])]
    if bounds := measure.bounds(data):
        ax.hlines(sigma[named], bounds[0].values[named], bounds[1].values[named], "0.75")
    ax.plot(mean[~unsigned], sigma[~unsigned], "o", color="0.6", clip_on=False)
    if unsigned.any():
        label = "no signed step,\nso no \N{GREEK SMALL LETTER SIGMA}"
        ax.plot(mean[unsigned], sigma[unsigned], "^", color="0.6", label=label, clip_on=False)
    for i, colour in zip(named, colours_of(data, data[FACTOR].values[named])):
        marker = "^" if unsigned[i] else "o"
        ax.scatter(mean[i], sigma[i], 50, colour, marker=marker, zorder=3, clip_on=False)
    ax.set(xlim=(None if measure.signed else 0, None), ylim=(0, None))
    symbol = "μ" if measure.signed else "μ*"
    dotted: dict[str, Any] = {"color": "0.6", "linestyle": ":"}
    ax.axline((0, 0), slope=1, label=f"\N{GREEK SMALL LETTER SIGMA} = {symbol}", **dotted)
    if measure.signed:
        ax.axline((0, 0), slope=-1, **dotted)
    ax.set(xlabel=f"{symbol}, {style.axis_label(data[index])}", ylabel=style.axis_label(spread))
    style.legend_beside(ax, *ax.get_legend_handles_labels())
    style.describe(ax, subject(data))
    _name_points(ax, np.column_stack([mean, sigma])[named], data[FACTOR].values[named])
    return figure


def _name_points(ax: Axes, points: np.ndarray, names: np.ndarray) -> None:
    """Put each name on the nearest line where it is clear of those before it, if there is one."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    font, (across, up) = FontProperties(size="small"), lettering.size_of(ax)
    height = 1.2 * lettering.LINE * font.get_size_in_points() / up
    taken: list[Bbox] = []
    for (x, y), name in zip((points - low) / (high - low), lettering.texts(names)):
        width = 1.1 * lettering.width_of(name, font) / across
        left = x + 0.015 if x + 0.015 + width < 1 else max(0.005, x - 0.015 - width)
        lines = sorted(np.arange(0.015, 1 - height, height), key=lambda line: abs(line - y - 0.01))
        boxes = (Bbox.from_bounds(left, line, width, 0.9 * height) for line in lines)
        if (box := next((box for box in boxes if not box.count_overlaps(taken)), None)) is None:
            continue
        taken.append(box)
        ax.text(box.x0, box.y0, name, transform=ax.transAxes, va="bottom", font=font)
        if abs(box.y0 - y) > height:
            end = (box.x0 if left > x else box.x1, box.y0 + height / 2)
            ax.add_artist(Line2D(*zip((x, y), end), transform=ax.transAxes, color="0.7", lw=0.5))
