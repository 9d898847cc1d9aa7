"""Pictures of one cell, or of an aggregate."""

from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.plot import style
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR, FACTOR_2
from xsobol.refusals import require_known
from xsobol.summary import kinds
from xsobol.summary.selection import chosen_measure, one_output, select, subject


def bars(
    result: Result, *, index: str | None = None, top: int = 25, ax: Axes | None = None
) -> Figure:
    """The leading factors as ranked bars, with their intervals.

    Crosses mark doubtful intervals, poor fits, and values that are within the noise.

    Args:
        result: With its cells selected or pooled.
        index: The one variable to draw. By default Sobol' indices show totals and first order,
            and other results what `table` ranks by.
        top: The most factors to draw.
        ax: Where to draw; by default a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: If the result has cell dims, or lacks `index`.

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
    data, _ = select(dataset, [each.name for each in measures], cell_dims=0)
    shown = data.isel({FACTOR: style.leading(main.size(data), top)})
    places, height = np.arange(shown.sizes[FACTOR]), 0.76 / len(measures)
    figure, ax = style.canvas(ax, (6.4, 1.8 + len(places) * (0.14 + 0.1 * len(measures))))
    for i, measure in enumerate(measures):
        rows = places + (i + 0.5) * height - 0.38
        ax.barh(rows, shown[measure.name], height, color=style.COLOURS[i], label=measure.heading)
        if bounds := measure.bounds(shown):
            ax.hlines(rows, bounds[0].values, bounds[1].values, "black", linewidth=1.2)
    if kinds.NOISE_FLOOR in shown and main == kinds.kind_of(dataset).main:
        floor = shown[kinds.NOISE_FLOOR].values
        ax.vlines(floor, places - 0.45, places + 0.45, style.COLOURS[5], label="noise floor")
    if (flagged := kinds.any_flag(shown, main).values).any():
        right_edge = np.full(flagged.sum(), 1.02)
        ax.plot(
            right_edge, places[flagged], "kx", transform=ax.get_yaxis_transform(), clip_on=False
        )
    for place in places[shown[main.name].isnull().values]:
        ax.text(0, place, f" {style.NO_ESTIMATE}", va="center", **style.NOTE)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, map(style.text, shown[FACTOR].values))
    label = "Sobol' index" if len(measures) > 1 else style.axis_label(shown[main.name])
    ax.set(ylim=(len(places) - 0.4, -0.6), xlabel=style.with_intervals(label, shown))
    if shown[main.name].isnull().all():
        ax.set_xlim(0, 1)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(loc="lower right", frameon=False)
    aside = style.omitted(len(places), data.sizes[FACTOR])
    style.describe(ax, subject(data), aside=aside, notes=style.flag_notes(shown, main))
    return figure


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
    side = 3 + 0.24 * len(shown)
    figure, ax = style.canvas(ax, (side + 1.4, side))
    limit = float(abs(matrix).fillna(0).max()) or 1
    colours = mpl.colormaps["RdBu"].with_extremes(bad=style.MASKED)
    image = ax.imshow(matrix, colours, vmin=-limit, vmax=limit, aspect="auto")
    figure.colorbar(image, ax=ax, label=style.axis_label(matrix), shrink=0.85)
    names = [style.text(name) for name in matrix[FACTOR].values]
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), names)
    digits = "z.2f" if limit >= 0.1 else "z.2g"
    for (row, column), value in np.ndenumerate(matrix.values):
        if len(names) <= 8 and np.isfinite(value):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(
                column,
                row,
                format(value, digits),
                ha="center",
                va="center",
                color=colour,
                size="small",
            )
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
    return figure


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
    figure, ax = style.canvas(ax, (6, 4.8))
    mean, spread = data[index].values, data[kinds.SIGMA.name]
    sigma, unsigned = spread.fillna(0).values, spread.isnull().values & np.isfinite(mean)
    named = [i for i in style.leading(measure.size(data), top) if np.isfinite(mean[i])]
    if bounds := measure.bounds(data):
        ax.hlines(sigma[named], bounds[0].values[named], bounds[1].values[named], "0.75")
    ax.plot(mean[~unsigned], sigma[~unsigned], "o", color=style.COLOURS[0], clip_on=False)
    if unsigned.any():
        label, colour = "no signed step, so no \N{GREEK SMALL LETTER SIGMA}", style.COLOURS[1]
        ax.plot(mean[unsigned], sigma[unsigned], "^", color=colour, label=label, clip_on=False)
    ax.set(xlim=(None if measure.signed else 0, None), ylim=(0, None))
    symbol = "μ" if measure.signed else "μ*"
    dotted: dict[str, Any] = {"color": "0.6", "linestyle": ":"}
    ax.axline((0, 0), slope=1, label=f"\N{GREEK SMALL LETTER SIGMA} = {symbol}", **dotted)
    if measure.signed:
        ax.axline((0, 0), slope=-1, **dotted)
    _name_points(ax, np.column_stack([mean, sigma])[named], data[FACTOR].values[named])
    ax.set(xlabel=f"{symbol}, {style.axis_label(data[index])}", ylabel=style.axis_label(spread))
    ax.legend(loc="lower right", frameon=False, fontsize="small")
    style.describe(ax, subject(data))
    return figure


def _name_points(ax: Axes, points: np.ndarray, names: np.ndarray) -> None:
    """Move each name up until it is clear of those before it."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    taken: list[np.ndarray] = []
    for point, name in zip((points - low) / (high - low), names):
        place = point + 0.015
        while any((abs(place - other) < [0.16, 0.045]).all() for other in taken):
            place = place + np.array([0, 0.045])
        taken.append(place)
        is_far = place[1] > point[1] + 0.03
        line = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.5} if is_far else None
        ax.annotate(
            style.text(name),
            tuple(point),
            tuple(place),
            "axes fraction",
            size="small",
            arrowprops=line,
        )
