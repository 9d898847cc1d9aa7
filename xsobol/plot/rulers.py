"""Lays a dim's labels along an axis: numbers, dates, durations or names."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator

from xsobol.plot import lettering, style
from xsobol.summary import layout

_LETTERS_PER_INCH = 8
_MOST_NAMES = 60
"""Of these, an axis shows as many as have room."""


@dataclass(frozen=True, kw_only=True)
class Ruler:
    """Where each label of a dim lies along an axis, and how the axis reads."""

    positions: np.ndarray
    title: str
    names: list[str] | None = None
    """For labels that have no scale, and so lie at 0, 1, 2 and on."""
    continuous: bool = True
    downward: bool = False

    @classmethod
    def along(cls, data: layout.Labelled, dim: Hashable) -> "Ruler":
        index, title = data.get_index(dim), style.axis_label(data[dim])
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.DatetimeIndex):
            zone = f" [{index.tz}]" if index.tz else ""
            return cls(positions=index.tz_localize(None).to_numpy(), title=title + zone)
        if isinstance(index, pd.TimedeltaIndex):
            unit, length = layout.duration_unit(index.to_numpy())
            return cls(positions=index.to_numpy() / length, title=f"{dim} [{unit}]")
        continuous, downward = layout.is_continuous(data, dim), layout.runs_down(data[dim])
        if continuous and index.dtype.kind in "iuf" and index.is_unique and not index.hasnans:
            return cls(positions=index.to_numpy(), title=title, downward=downward)
        return cls(
            positions=np.arange(len(index)),
            title=title,
            names=lettering.texts(index),
            continuous=continuous,
            downward=downward,
        )

    @property
    def inches(self) -> float:
        """The room that its names need, if they are turned."""
        return max(0, lettering.inches_for(self.names or ()) - 0.5)

    def mark(self, axis: Axis, ticks: int) -> None:
        """Title the axis and give it about so many ticks."""
        axis.set_label_text(self.title)
        if self.names is not None:
            self._mark_names(axis, self.names, ticks)
        elif self.positions.dtype.kind == "M":
            locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=ticks + 3)
            axis.set_major_locator(locator)
            axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
            axis.labelpad = 14  # The year and month may stand between the ticks and the title.
        else:
            is_whole = self.positions.dtype.kind != "f"
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=is_whole))
        if self.downward and axis is axis.axes.yaxis:  # type: ignore[union-attr]
            axis.set_inverted(True)

    def _mark_names(self, axis: Axis, names: list[str], ticks: int) -> None:
        ax: Any = axis.axes
        most = ticks if self.continuous else _MOST_NAMES
        step = -(-len(names) // most)
        shown = names[::step]
        letters = _LETTERS_PER_INCH * lettering.size_of(ax)[0] / 72
        is_crowded = len(shown) * (1 + max(map(len, shown))) > letters
        axis.set_ticks(self.positions[::step], shown)
        if is_crowded and axis is ax.xaxis:
            axis.set_tick_params(labelrotation=90)


class Track:
    """Draws values along one dim: across, or down for depths; and joined only if they are related.

    Values may come in several `lanes`, which lie side by side where they are not joined.
    """

    def __init__(self, ax: Axes, data: layout.Labelled, dim: Hashable, *, lanes: int = 1) -> None:
        self.ax, self._ruler, self._lanes = ax, Ruler.along(data, dim), lanes
        self._order = np.argsort(self._ruler.positions, kind="stable")
        self._positions = positions = self._ruler.positions[self._order]
        self._down = self._ruler.downward
        self._joined = self._ruler.continuous and len(positions) > 1
        along = ax.yaxis if self._down else ax.xaxis
        self.value_axis: Axis = ax.xaxis if self._down else ax.yaxis
        self._ruler.mark(along, ticks=8 if self._ruler.continuous else 12)
        is_numeric = positions.dtype.kind in "iuf" and len(positions) > 2
        if is_numeric and positions[0] > 0 and np.median(positions) < positions[-1] / 8:
            (ax.set_yscale if self._down else ax.set_xscale)("log")
            is_short = positions[-1] < 300 * positions[0]
            along.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short else (1,)))
        if self._joined:
            (ax.set_ymargin if self._down else ax.set_xmargin)(0)

    def _lane(self, lane: int) -> np.ndarray:
        if self._ruler.continuous:
            return self._positions
        return self._positions + 0.6 * ((lane + 0.5) / self._lanes - 0.5)

    def _points(self, values: Any, lane: int) -> tuple[np.ndarray, np.ndarray]:
        along, values = self._lane(lane), np.asarray(values, float)[self._order]
        return (values, along) if self._down else (along, values)

    def line(self, values: Any, *, lane: int = 0, **look: Any) -> Any:
        if not self._joined:
            size = 5 if len(self._positions) <= 40 else 2
            look = {"marker": "o", "markersize": size, **look, "linestyle": "none"}
        elif "marker" not in look:
            # A value between two gaps has no line to show it.
            has = np.pad(np.isfinite(np.asarray(values, float)[self._order]), 1)
            alone = has[1:-1] & ~has[:-2] & ~has[2:]
            look |= {"marker": ".", "markevery": alone} if alone.any() else {}
        return self.ax.plot(*self._points(values, lane), **look)[0]

    def crosses(self, values: Any, *, lane: int = 0, **look: Any) -> None:
        size = 30 if len(self._positions) <= 60 else 10
        self.ax.scatter(*self._points(values, lane), size, marker="x", lw=0.9, zorder=3, **look)

    def interval(
        self, low: Any, high: Any, *, lane: int = 0, color: Any, alpha: float = 0.2
    ) -> Any:
        if self._joined:
            return self.area(low, high, color=color, alpha=alpha)
        low, high = (np.asarray(end, float)[self._order] for end in (low, high))
        draw = self.ax.hlines if self._down else self.ax.vlines
        return draw(
            self._lane(lane), low, high, colors=color, alpha=min(1, 2 * alpha), linewidth=2.5
        )

    def area(self, low: Any, high: Any, **look: Any) -> Any:
        low, high = (np.asarray(end, float)[self._order] for end in (low, high))
        if self._joined:
            fill = self.ax.fill_betweenx if self._down else self.ax.fill_between
            return fill(self._positions, low, high, linewidth=0, **look)
        bars = self.ax.barh if self._down else self.ax.bar
        return bars(self._positions, high - low, 0.8, low, linewidth=0, **look)

    def show_empty(self) -> None:
        """Grey out the dim's whole extent, and say why."""
        floor = np.zeros(len(self._positions))
        self.area(floor, floor + 1, color=style.MASKED)
        self.limit_values(0, 1, exactly=True)
        style.say_no_estimate(self.ax)

    def limit_values(self, least: float, most: float, *, exactly: bool = False) -> None:
        """Keep the value axis within these limits."""
        low, high = self.ax.get_xlim() if self._down else self.ax.get_ylim()
        limits = (least, most) if exactly else (max(low, least), min(high, most))
        if limits[0] < limits[1]:
            (self.ax.set_xlim if self._down else self.ax.set_ylim)(*limits)
