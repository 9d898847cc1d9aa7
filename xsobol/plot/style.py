"""What the pictures share: titles and notes, and the choice of factors to show."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.plot import lettering
from xsobol.plot.colours import COLOURS as COLOURS
from xsobol.plot.colours import MASKED as MASKED
from xsobol.plot.lettering import literal
from xsobol.plot.lettering import text as text
from xsobol.reduce.concentration import rests_on_few_cells
from xsobol.reduce.results import FACTOR
from xsobol.refusals import require_count
from xsobol.summary.kinds import Measure, raised_flags
from xsobol.summary.selection import DEGREES, subject

HATCHED: dict[str, Any] = {
    "facecolor": MASKED,
    "edgecolor": "0.68",
    "hatch": "////",
    "linewidth": 0,
}
NOTE: dict[str, Any] = {"fontsize": "small", "color": "0.35"}
NO_ESTIMATE = "no estimate"
_NAMES_IN_A_COLUMN = 12
_NARROWEST_NOTE = 144
"""In points. A note under a narrower panel would grow very tall."""


def with_units(name: object, units: object) -> str:
    return literal(
        str(name) if units in (None, "", "1") else f"{name} [{DEGREES.get(str(units), units)}]"
    )


def axis_label(values: xr.DataArray) -> str:
    return with_units(values.attrs.get("long_name", values.name), values.attrs.get("units"))


def input_label(table: pd.DataFrame, name: str) -> str:
    """For an axis of an input's values. `table` is an emulator's."""
    long_names, units = (table.attrs.get(key, {}) for key in ("long_name", "units"))
    return with_units(long_names.get(name, name), units.get(name))


def output_label(data: xr.Dataset, values: xr.DataArray) -> str:
    """For an axis of values that are in the output's own units."""
    return axis_label(values.assign_attrs(long_name=data.attrs.get("output", "output")))


def canvas(ax: Sequence[Axes] | Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"This picture has one panel, so ax must be one Axes, not {ax!r:.60}.")
    ax.spines[["top", "right"]].set_visible(False)
    return figure_of(ax), ax


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also where the Axes lies in a subfigure."""
    parent: Any = ax.figure
    return parent.figure


def columns_for(count: int) -> int:
    return count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4


def panels(
    count: int, shape: float = 0.85, *, margins: tuple[float, float] = (0, 0), **options: Any
) -> tuple[list[Axes], int]:
    """A new figure's Axes, whose heights are `shape` times their widths, and its columns.

    `margins` are the further inches of width and height that long labels need.
    """
    columns = columns_for(count)
    rows, width = -(-count // columns), 4.2 if count == 1 else 2.5
    size = (width * columns + 1.7 + margins[0], (width * shape + 0.5) * rows + 1 + margins[1])
    _, grid = plt.subplots(
        rows, columns, figsize=size, layout="compressed", squeeze=False, **options
    )
    return list(grid.flat), columns


def given_panels(ax: Sequence[Axes] | Axes | None) -> list[Axes] | None:
    if ax is None:
        return None
    axes = list(np.ravel(np.asarray(ax, object)))
    if not axes or not all(isinstance(each, Axes) for each in axes):
        raise ValueError("ax must be an Axes, or a list of them with one for each panel.")
    return axes


def fill_their_figure(axes: Sequence[Axes] | None) -> bool:
    """Whether a picture may title the figure: it is new, or holds nothing but these Axes."""
    return axes is None or set(axes) == set(figure_of(axes[0]).axes)


def omitted(shown: int, factors: int) -> str:
    return f"the leading {shown} of {factors} factors" if shown < factors else ""


def describe(ax: Axes, title: str, *, aside: str = "", notes: Sequence[str] = ()) -> None:
    """Write a title above the Axes, a small aside under that, and notes below the Axes.

    Every picture ends with this or `describe_panels`, which also fit its other text to its size.
    """
    ax.set_title(literal(title), fontsize="medium")
    lettering.settle([ax])
    if aside:
        under_title = ax.set_title(aside, loc="right", **NOTE)
        lettering.wrap(under_title, lettering.size_of(ax)[0])
        lines = 1 + under_title.get_text().count("\n")
        ax.title.set_text(ax.get_title() + "\n" * lines * bool(title))
    _footnote(ax, notes)


def _footnote(ax: Axes, notes: Sequence[str]) -> None:
    if notes:
        # Cartopy hides the axis, and may write its own labels in that place.
        under, gap = (ax.xaxis.label, 5) if ax.xaxis.get_visible() else (ax, 20)
        words = literal("; ".join(notes))
        note = ax.annotate(
            words, (0, 0), (0, -gap), (ax.transAxes, under), "offset points", va="top", **NOTE
        )
        lettering.wrap(note, max(lettering.size_of(ax)[0], _NARROWEST_NOTE))


def describe_panels(
    axes: Sequence[Axes], data: xr.Dataset, *, aside: str, notes: Sequence[str], whole: bool
) -> None:
    """Write the title and notes on the figure if the panels are the `whole` of it."""
    figure, title = figure_of(axes[0]), literal("; ".join(filter(None, [subject(data), aside])))
    if whole:
        width = 72 * figure.get_figwidth() - 20
        lettering.wrap(figure.suptitle(title, fontsize="medium"), width)
        lettering.wrap(figure.supxlabel(literal("; ".join(notes)), **NOTE), width)
    lettering.settle(axes)
    if not whole:
        first = axes[0]
        above = (first.transAxes, first.title)
        heading = first.annotate(
            title, (0.5, 1), (0, 3), above, "offset points", ha="center", va="bottom", **NOTE
        )
        lettering.wrap(heading, lettering.size_of(first)[0])
        _footnote(first, notes)


def flag_notes(data: xr.Dataset, measure: Measure) -> list[str]:
    """What the crosses in a picture of this measure mean, and if a few cells rule it."""
    words = " or ".join(flag.words for flag in raised_flags(data, measure))
    notes = [f"crosses: {words}"] if words else []
    if (is_narrow := rests_on_few_cells(data)).any():
        share = "" if is_narrow.all() else f"in {float(is_narrow.mean()):.0%} of these, "
        notes.append(f"{share}a few of the pooled cells hold most of the variance")
    return notes


def say_no_estimate(ax: Axes) -> None:
    words = f"{NO_ESTIMATE}:\nthe output is constant,\nor the runs are too few"
    ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center", **NOTE)


def leading(values: xr.DataArray, top: int) -> np.ndarray:
    """Positions of the factors with the largest mean, the largest first."""
    flat = values.transpose(FACTOR, ...).values.reshape(values.sizes[FACTOR], -1)
    counts = np.isfinite(flat).sum(axis=1)
    means = np.where(counts, np.nansum(flat, axis=1) / np.maximum(counts, 1), -np.inf)
    return np.argsort(-means, kind="stable")[: require_count("top", top)]


def leading_for_panels(
    values: xr.DataArray, top: int | None, axes: Sequence[Axes] | None, default: int
) -> np.ndarray:
    """As `leading`, but no more than there are given Axes."""
    if top is None:
        top = len(axes) if axes else default
    return leading(values, top)[: len(axes) if axes else None]


def with_intervals(label: str, data: xr.Dataset) -> str:
    has_intervals = "confidence" in data.attrs and any(str(n).endswith("_ci") for n in data)
    return (
        f"{label}, with {100 * data.attrs['confidence']:g}% intervals" if has_intervals else label
    )


def _legend_columns(names: Sequence[object]) -> int:
    return max(1, -(-len(names) // _NAMES_IN_A_COLUMN))


def legend_inches(names: Sequence[object]) -> float:
    return _legend_columns(names) * (0.7 + lettering.inches_for(lettering.texts(names)))


def legend_beside(ax: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    ax.legend(
        handles,
        lettering.texts(names),
        ncols=_legend_columns(names),
        loc="upper left",
        bbox_to_anchor=(1.03, 1),
        frameon=False,
    )
