"""Keeps text clear of other text, by measuring it: wrapped labels, and ticks that leave room."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, Locator, NullFormatter, ScalarFormatter

from xsobol.summary.selection import label_text

_LONGEST_NAME = 32
_FEWEST_LETTERS = 8
_SPARE = 1.08
"""Letters come out a little wider once they are fitted to pixels."""
LINE = 1.3
"""The height of a line, in font sizes."""


def literal(words: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return words.replace("$", r"\$")


def text(label: object) -> str:
    """A name or label, short enough for an axis. Long names tend to differ at their ends."""
    name, half = label_text(label), _LONGEST_NAME // 2
    return literal(name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}")


def texts(labels: Iterable[object]) -> list[str]:
    """As `text`, but labels that would then look alike stay whole."""
    whole = [label_text(label) for label in labels]
    short = [text(label) for label in whole]
    return short if len(set(short)) == len(set(whole)) else [literal(label) for label in whole]


def width_of(words: str, font: FontProperties | None = None) -> float:
    """In points."""
    measure, font = text_to_path.get_text_width_height_descent, font or FontProperties()
    return _SPARE * max(measure(line, font, False)[0] if line else 0 for line in words.split("\n"))


def inches_for(names: Iterable[str]) -> float:
    """The width of the longest."""
    return max(map(width_of, names), default=0) / 72


def size_of(ax: Axes) -> np.ndarray:
    """Its width and height in points."""
    ax.apply_aspect()
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def wrap(label: Text, points: float) -> None:
    """Break a label into lines of at most this length."""
    words, font = label.get_text().replace(r"\$", "$"), label.get_fontproperties()
    letters, lines = len(words), words
    while (width := width_of(lines, font)) > points and letters > _FEWEST_LETTERS:
        letters = max(_FEWEST_LETTERS, min(letters - 1, int(letters * points / width)))
        lines = textwrap.fill(words, letters)
    if lines != words:
        label.set_text(literal(lines))


def settle(axes: Sequence[Axes]) -> None:
    """Give the Axes ticks that do not touch, and wrap their titles and labels to their sizes."""
    for ax in axes:
        space_ticks(ax.xaxis)
        space_ticks(ax.yaxis)
    figure: Any = axes[0].figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    for ax in axes:
        width, height = size_of(ax)
        wrap(ax.title, width)
        wrap(ax.xaxis.label, width)
        wrap(ax.yaxis.label, 0.8 * height)  # Titles and notes have yet to take their share.


def space_ticks(axis: Axis) -> None:
    if not axis.get_visible() or isinstance(axis.get_major_locator(), SpacedTicks):
        return
    if isinstance(axis.get_major_formatter(), ScalarFormatter) or axis.get_scale() == "log":
        axis.set_major_formatter(WholeNumbers())
    axis.set_minor_formatter(NullFormatter())
    axis.set_major_locator(SpacedTicks(axis.get_major_locator()))


class WholeNumbers(Formatter):
    """Writes each number whole, with no offset or factor at the axis's end to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{x:z.12g}")

    def format_ticks(self, values: Any) -> list[str]:
        ticks = np.asarray(values, float)
        if len(ticks) < 2 or not (step := abs(np.diff(ticks)).min()):
            return [self(tick) for tick in ticks]
        # The fewest decimals that leave each tick where it is.
        coarsest = -int(np.floor(np.log10(step))) - 1
        decimals = next(
            (
                places
                for places in range(coarsest, coarsest + 4)
                if all(abs(round(tick, places) - tick) < step / 1000 for tick in ticks.tolist())
            ),
            coarsest + 4,
        )
        rounded = [round(tick, decimals) for tick in ticks.tolist()]
        if not 1e-4 <= abs(ticks).max() < 1e9:
            written = [
                np.format_float_scientific(tick, trim="-", exp_digits=1) if tick else "0"
                for tick in rounded
            ]
        elif isinstance(self.axis, Axis) and self.axis.get_scale() == "log":
            written = [f"{tick:.9g}" for tick in rounded]
        else:
            written = [f"{tick:z.{max(decimals, 0)}f}" for tick in rounded]
        return [self.fix_minus(each.replace("e+", "e")) for each in written]


class SpacedTicks(Locator):
    """Every so many of another locator's ticks, as the axis has room for when it is drawn."""

    axis: Any

    def __init__(self, locator: Locator) -> None:
        self._locator = locator

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._locator.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self._locator.view_limits(vmin, vmax)

    def __call__(self) -> Any:
        axis, ticks = self.axis, np.asarray(self._locator(), float)
        ends = axis.get_transform().transform(np.array(axis.get_view_interval()))
        shares = (axis.get_transform().transform(ticks) - ends[0]) / (ends[1] - ends[0])
        inside = abs(shares - 0.5) < 0.5 + 1e-9
        is_across = axis is axis.axes.xaxis
        length = axis.axes.bbox.size[0 if is_across else 1] * 72 / axis.figure.dpi
        ticks, places = ticks[inside], shares[inside] * length
        for stride in range(1, len(ticks)):
            sizes = self._sizes(ticks[::stride], is_across)
            if (abs(np.diff(places[::stride])) >= (sizes[1:] + sizes[:-1]) / 2).all():
                return ticks[::stride]
        return ticks[:1]

    def _sizes(self, ticks: np.ndarray, is_across: bool) -> np.ndarray:
        """The room that each tick's label needs along the axis, in points."""
        model = self.axis.majorTicks[0].label1
        font, size = model.get_fontproperties(), model.get_fontsize()
        if not is_across or model.get_rotation():
            return np.full(len(ticks), LINE * size)
        labels = self.axis.get_major_formatter().format_ticks(ticks)
        return np.array([width_of(label, font) + size / 2 for label in labels])


def name_each(axis: Any, names: Sequence[str]) -> None:
    """Put every name at 0, 1, 2 and on. They are turned, and then shrunk, until all have room."""
    is_across = axis is axis.axes.xaxis
    room = size_of(axis.axes)[0 if is_across else 1] / (len(names) + 0.2)
    axis.set_ticks(range(len(names)), names)
    size = axis.majorTicks[0].label1.get_fontsize()
    if is_across and 72 * inches_for(names) + size > room:
        axis.set_tick_params(labelrotation=90)
    axis.set_tick_params(labelsize=min(size, room / LINE))
