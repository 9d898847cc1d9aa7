"""One panel, or one for each label of a further short dim, such as a scenario."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.plot import lettering, style
from xsobol.summary.selection import selection_text, subject

_SHRUNK = 0.62
"""A panel's width among several, for that of a lone one."""


class PanelSet:
    """Panels on one scale, with one title, legend and note for all."""

    def __init__(
        self,
        data: xr.Dataset,
        across: Hashable | None,
        ax: Sequence[Axes] | Axes | None,
        *,
        size: tuple[float, float],
        beside: float,
    ) -> None:
        """`size` is a lone panel's, and `beside` the inches that names need to its sides."""
        self._data, self._across, self._is_new = data, across, ax is None
        self._whole, self._columns = True, 1
        width, height = size
        if across is None:
            self.axes = [style.canvas(ax, (width + beside, height))[1]]
            return
        count, axes = data.sizes[across], style.given_panels(ax)
        self._whole, self._columns = style.fill_their_figure(axes), count
        if axes is None:
            self._columns = style.columns_for(count)
            rows = -(-count // self._columns)
            figsize = (_SHRUNK * width * self._columns + beside + 0.6, (height - 0.8) * rows + 1)
            grid = plt.subplots(rows, self._columns, figsize=figsize, layout="constrained")[1]
            axes = list(grid.flat)
        elif len(axes) < count:
            raise ValueError(
                f"The result has {count} labels along {across!r}, so ax must have {count} Axes. "
                "To draw one, select it with sel."
            )
        for unused in axes[count:]:
            unused.set_axis_off()
        self.axes = [style.canvas(each, size)[1] for each in axes[:count]]

    def __iter__(self) -> Iterator[tuple[Axes, xr.Dataset]]:
        for i, ax in enumerate(self.axes):
            yield ax, self._data if self._across is None else self._data.isel({self._across: i})

    def is_inner(self, ax: Axes) -> bool:
        """Whether the panel to its left labels the vertical axis for both."""
        return self._is_new and self.axes.index(ax) % self._columns > 0

    def legend(self, handles: Sequence[Any], names: Sequence[object]) -> None:
        style.legend_beside(self.axes[self._columns - 1], handles, names)

    def describe(self, *, aside: str, notes: Sequence[str]) -> Figure:
        if self._across is None:
            style.describe(self.axes[0], subject(self._data), aside=aside, notes=notes)
            return style.figure_of(self.axes[0])
        labels = self._data[self._across]
        for i, ax in enumerate(self.axes):
            ax.set_title(lettering.literal(selection_text(labels[i])), fontsize="medium")
            if self.is_inner(ax):
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
        self._share_limits()
        style.describe_panels(self.axes, self._data, aside=aside, notes=notes, whole=self._whole)
        return style.figure_of(self.axes[0])

    def _share_limits(self) -> None:
        for axes in zip(*((ax.xaxis, ax.yaxis) for ax in self.axes)):
            ends = [end for axis in axes for end in axis.get_view_interval()]
            limits = sorted([min(ends), max(ends)], reverse=bool(axes[0].get_inverted()))
            for ax in self.axes:
                (ax.set_xlim if axes[0] is self.axes[0].xaxis else ax.set_ylim)(*limits)
