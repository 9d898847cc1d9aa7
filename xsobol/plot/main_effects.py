"""An emulator's main-effect curves, over the members that it was fitted to."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.emulator.fitted import Emulator
from xsobol.ensemble.uncertainty import QUANTILE
from xsobol.plot import style
from xsobol.reduce.outputs import by_output
from xsobol.reduce.results import FACTOR
from xsobol.refusals import listing, require_known
from xsobol.summary import kinds
from xsobol.summary.selection import select

_EFFECT, _VALUE, _LABEL = "main_effect", "input_value", "input_label"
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

    The members scatter about a curve through the other inputs. The note gives the cell's q2.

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
    if not isinstance(emulator, Emulator):
        raise ValueError("effects draws the members too, so pass it the emulator itself.")
    curves, members = _one_cell(emulator, at or {}, output)
    axes = style.given_panels(ax)
    shown = style.leading_for_panels(curves[_EFFECT].var(QUANTILE), top, axes, _PANELS)
    whole, columns = style.fill_their_figure(axes), 1
    if axes is None:
        axes, columns = style.panels(len(shown), sharey=True)
    for i, (panel, factor) in enumerate(zip(axes, shown)):
        curve = curves.isel({FACTOR: factor})
        _draw(panel, curve, emulator.table[curve[FACTOR].item()], members.values)
        if i % columns == 0:
            panel.set_ylabel(style.output_label(curves, members))
    for unused in axes[len(shown) :]:
        unused.set_axis_off()
    notes = [f"points: the members; line: the emulator's mean; {_fit(curves)}"]
    aside = style.omitted(len(shown), curves.sizes[FACTOR])
    style.describe_panels(axes, curves, aside=aside, notes=notes, whole=whole)
    return style.figure_of(axes[0])


def _one_cell(
    emulator: "Emulator[Any, Any]", at: Mapping[Hashable, Any], output: str | None
) -> tuple[xr.Dataset, xr.DataArray]:
    """The cell's curves and its members' values, in memory."""
    members = emulator.outputs
    is_lone = isinstance(members, xr.DataArray)
    names = [members.name] if is_lone else [k for k in members if emulator.dim in members[k].dims]
    if output is not None:
        require_known("output", output, names)
    elif len(names) > 1:
        raise ValueError(f"The emulator has several outputs. Pass output=, from {listing(names)}.")
    name = "" if is_lone else output or names[0]
    members = members if is_lone else members[name]
    try:
        members = members.sel(at)
    except (KeyError, ValueError) as error:
        labelled = listing(name for name in members.indexes if name != emulator.dim)
        raise ValueError(
            f"at={dict(at)!r} names no cell of the output. Give labels exactly as they stand in "
            f"its coordinates: {labelled or 'it has none'}."
        ) from error
    if cells := [dim for dim, size in members.sizes.items() if dim != emulator.dim and size > 1]:
        raise ValueError(
            f"This picture shows one cell. Give at= a label for each of {listing(cells)}, or fit "
            "the emulator to a mean over them."
        )
    curves = by_output(emulator.effects(at=at))[name]
    curves, _ = select(curves, [_EFFECT], cell_dims=0, own=(FACTOR, QUANTILE))
    return curves, members.squeeze().compute()


def _draw(ax: Axes, curve: xr.Dataset, inputs: pd.Series, outputs: np.ndarray) -> None:
    x, y, given = curve[_VALUE].values, curve[_EFFECT].values, inputs.to_numpy()
    look: dict[str, Any] = {"linewidth": 2}
    if _LABEL in curve.coords and any(label != "" for label in curve[_LABEL].values):
        # A choice's options lie side by side, and no line joins them.
        labels = [style.text(label) for label in curve[_LABEL].values]
        members = [style.text(label) for label in given]
        options = pd.Index(list(dict.fromkeys([*labels, *members])))
        x = options.get_indexer(labels)
        given = options.get_indexer(members) + np.linspace(-0.2, 0.2, len(members))
        look = {"linestyle": "none", "marker": "_", "markersize": 24, "markeredgewidth": 2.5}
        ax.set_xticks(range(len(options)), options)
    ax.scatter(given, outputs, 8, "0.6", alpha=0.6, linewidths=0, rasterized=len(given) > 2000)
    ax.plot(x, y, color=style.COLOURS[0], **look)
    ax.set_xlabel(style.text(inputs.name))
    ax.spines[["top", "right"]].set_visible(False)


def _fit(curves: xr.Dataset) -> str:
    q2 = curves[kinds.Q2.name]
    if q2.isnull():
        return "no fit, as the output is constant or has too few values"
    return f"q2 = {float(q2):z.2f}" + ", a poor fit" * bool(kinds.POOR_EMULATOR.test(q2))
