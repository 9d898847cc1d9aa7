"""An emulator's main-effect curves, over the members that it was fitted to."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.emulator.answers import COVERED
from xsobol.emulator.fitted import Emulator
from xsobol.ensemble.uncertainty import QUANTILE
from xsobol.plot import lettering, style
from xsobol.plot.colours import colours_of
from xsobol.plot.emulated_cells import chosen_members, fit_note, require_emulator
from xsobol.reduce.outputs import by_output
from xsobol.reduce.results import FACTOR
from xsobol.refusals import listing
from xsobol.summary.selection import label_text, select

_EFFECT, _VALUE, _LABEL = "main_effect", "input_value", "input_label"
_ERROR = "main_effect_se"
_PANELS = 6


def effects(
    emulator: "Emulator[Any, Any]",
    *,
    at: Mapping[Hashable, Any] | None = None,
    output: str | None = None,
    top: int | None = None,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """The mean output given each leading input, as a curve over the members' own values.

    The members scatter about a curve through the other inputs. The band is the emulator's
    uncertainty of the curve itself. The note gives the cell's q2.

    Args:
        emulator: From `emulate`.
        at: The cell to draw, by a label for each of the output's dims, as `sel` takes them.
        output: Which output to draw, if the emulator has several.
        top: The most inputs to draw, by the spread of their curves. By default it is 6, or as
            many as `ax` holds.
        ax: An Axes for each input.

    Returns:
        The figure.

    Raises:
        ValueError: If `at` or `output` does not pick out one cell of one output.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> figure = xs.plot.effects(xs.emulate(design, design.a + design.b**2))
        >>> [ax.get_xlabel() for ax in figure.axes]
        ['b', 'a']
    """
    require_emulator(emulator, "effects")
    curves, members = _one_cell(emulator, at or {}, output)
    axes = style.given_panels(ax)
    shown = style.leading_for_panels(curves[_EFFECT].var(QUANTILE), top, axes, _PANELS)
    whole, columns = style.fill_their_figure(axes), 1
    if axes is None:
        options = lettering.texts(np.ravel(curves.isel({FACTOR: shown}).get(_LABEL, [])))
        turned = max(0, lettering.inches_for(options) - 0.5)
        axes, columns = style.panels(len(shown), margins=(0, turned), sharey=True)
    for i, (panel, factor) in enumerate(zip(axes, shown)):
        curve = curves.isel({FACTOR: factor})
        name = curve[FACTOR].item()
        _draw(panel, curve, emulator.table[name], members.values, *colours_of(curves, [name]))
        panel.set_xlabel(style.input_label(emulator.table, name))
        if i % columns == 0:
            panel.set_ylabel(style.output_label(curves, members))
    for unused in axes[len(shown) :]:
        unused.set_axis_off()
    notes = [
        "points: the members",
        "line: the emulator's mean, with its 95% band",
        fit_note(curves.q2),
    ]
    aside = style.omitted(len(shown), curves.sizes[FACTOR])
    style.describe_panels(axes, curves, aside=aside, notes=notes, whole=whole)
    return style.figure_of(axes[0])


def _one_cell(
    emulator: "Emulator[Any, Any]", at: Mapping[Hashable, Any], output: str | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """The cell's curves and its members' values, in memory."""
    name, members = chosen_members(emulator, at, output)
    if cells := [dim for dim, size in members.sizes.items() if dim != emulator.dim and size > 1]:
        raise ValueError(
            f"This picture shows one cell. Give at= a label for each of {listing(cells)}, or fit "
            "the emulator to a mean over them."
        )
    curves = by_output(emulator.effects(at=at))[name]
    curves, _ = select(curves, [_EFFECT, _ERROR], cell_dims=0, own=(FACTOR, QUANTILE))
    return curves, members.squeeze().compute()


def _draw(ax: Axes, curve: xr.Dataset, inputs: pd.Series, outputs: np.ndarray, colour: str) -> None:
    x, y, given = curve[_VALUE].values, curve[_EFFECT].values, inputs.to_numpy()
    look: dict[str, Any] = {"linewidth": 2}
    margin, of_options = COVERED * curve[_ERROR].values, None
    if _LABEL in curve.coords and any(label != "" for label in curve[_LABEL].values):
        # A choice's options lie side by side, and no line joins them.
        labels = [label_text(label) for label in curve[_LABEL].values]
        members = [label_text(label) for label in given]
        options = pd.Index(list(dict.fromkeys([*labels, *members])))
        x = options.get_indexer(labels)
        given = options.get_indexer(members) + np.linspace(-0.2, 0.2, len(members))
        look = {"linestyle": "none", "marker": "_", "markersize": 24, "markeredgewidth": 2.5}
        of_options = np.unique(x, return_index=True)[1]
        lettering.name_each(ax.xaxis, lettering.texts(options))
    ax.scatter(given, outputs, 8, "0.6", alpha=0.6, linewidths=0, rasterized=len(given) > 2000)
    shade: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 0}
    if of_options is None:
        ax.fill_between(x, y - margin, y + margin, **shade)
    else:
        bars = ax.bar(x[of_options], 2 * margin[of_options], 0.5, (y - margin)[of_options], **shade)
        for bar in bars:
            bar.sticky_edges.y.clear()
    ax.plot(x, y, color=colour, **look)
    ax.spines[["top", "right"]].set_visible(False)
