"""What the pictures share: colours, titles and notes, and the choice of factors to show."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.reduce.results import FACTOR
from xsobol.refusals import require_count
from xsobol.summary.kinds import Measure, raised_flags
from xsobol.summary.selection import DEGREES, label_text, subject

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
_MORE_COLOURS = (*COLOURS, *plt.colormaps["tab20b"](np.r_[0:20:4, 2:20:4, 3:20:4]).tolist())
OTHERS = "#8C8C8C"
MASKED = "#E4E4E4"
HATCHED: dict[str, Any] = {
    "facecolor": MASKED,
    "edgecolor": "0.68",
    "hatch": "////",
    "linewidth": 0,
}
NOTE: dict[str, Any] = {"fontsize": "small", "color": "0.35"}
NO_ESTIMATE = "no estimate"
_LONGEST_NAME = 32
_LETTERS_PER_INCH = 12


def _literal(words: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return words.replace("$", r"\$")


def text(label: object) -> str:
    """A name or label, short enough for an axis."""
    name = label_text(label)
    return _literal(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def axis_label(values: xr.DataArray) -> str:
    name, units = str(values.attrs.get("long_name", values.name)), values.attrs.get("units", "1")
    return _literal(name if units == "1" else f"{name} [{DEGREES.get(units, units)}]")


def output_label(data: xr.Dataset, values: xr.DataArray) -> str:
    """For an axis of values that are in the output's own units."""
    return axis_label(values.assign_attrs(long_name=data.attrs.get("output", "output")))


def wrapped(words: str, inches: float) -> str:
    return _literal(textwrap.fill(words, max(24, int(inches * _LETTERS_PER_INCH))))


def canvas(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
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


def panels(count: int, shape: float = 0.85, **options: Any) -> tuple[list[Axes], int]:
    """A new figure's Axes, whose heights are `shape` times their widths, and its columns."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    rows, width = -(-count // columns), 4.2 if count == 1 else 2.5
    size = (width * columns + 1.7, (width * shape + 0.35) * rows + 1)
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


def _inches(ax: Axes) -> float:
    return ax.get_position(original=True).width * figure_of(ax).get_figwidth()


def describe(ax: Axes, title: str, *, aside: str = "", notes: Sequence[str] = ()) -> None:
    """Write a title above the Axes, a small aside under that, and notes below the Axes."""
    ax.set_title(wrapped(title, _inches(ax)) + "\n" * bool(title and aside), fontsize="medium")
    ax.set_title(aside, loc="right", **NOTE)
    _footnote(ax, notes)


def _footnote(ax: Axes, notes: Sequence[str]) -> None:
    if notes:
        words = wrapped("; ".join(notes), 1.2 * _inches(ax))
        # Cartopy hides the axis, and may write its own labels in that place.
        under, gap = (ax.xaxis.label, 5) if ax.xaxis.get_visible() else (ax, 20)
        ax.annotate(
            words, (0, 0), (0, -gap), (ax.transAxes, under), "offset points", va="top", **NOTE
        )


def describe_panels(
    axes: Sequence[Axes], data: xr.Dataset, *, aside: str, notes: Sequence[str], whole: bool
) -> None:
    """Write the title and notes on the figure if the panels are the `whole` of it."""
    figure, title = figure_of(axes[0]), "; ".join(filter(None, [subject(data), aside]))
    if whole:
        figure.suptitle(wrapped(title, figure.get_figwidth() - 1), fontsize="medium")
        figure.supxlabel(wrapped("; ".join(notes), figure.get_figwidth()), **NOTE)
        return
    first = axes[0]
    above = (first.transAxes, first.title)
    words = wrapped(title, 1.2 * _inches(first))
    first.annotate(
        words, (0.5, 1), (0, 3), above, "offset points", ha="center", va="bottom", **NOTE
    )
    _footnote(first, notes)


def flag_notes(data: xr.Dataset, measure: Measure) -> list[str]:
    """What the crosses in a picture of this measure mean, if it has any."""
    words = " or ".join(flag.words for flag in raised_flags(data, measure))
    return [f"crosses: {words}"] if words else []


def say_no_estimate(ax: Axes) -> None:
    words = f"{NO_ESTIMATE}: the output is constant, or the runs are too few"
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


def colours_for(shown: Sequence[int] | np.ndarray, factors: int) -> list[Any]:
    """A factor keeps its colour from picture to picture, as long as there are enough for all."""
    if factors <= len(COLOURS):
        return [COLOURS[i] for i in shown]
    return [_MORE_COLOURS[rank % len(_MORE_COLOURS)] for rank in range(len(shown))]


def with_intervals(label: str, data: xr.Dataset) -> str:
    has_intervals = "confidence" in data.attrs and any(str(n).endswith("_ci") for n in data)
    return (
        f"{label}, with {100 * data.attrs['confidence']:g}% intervals" if has_intervals else label
    )


def legend_beside(ax: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    ax.legend(
        handles,
        [text(name) for name in names],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
    )
