"""Draws one value for each cell of a grid or section, or for each scattered point."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from xsobol.plot import style
from xsobol.plot.rulers import Ruler
from xsobol.refusals import listing
from xsobol.summary import layout
from xsobol.summary.layout import Places

_MOST_ELONGATED = 6
"""A map that is longer than this, for its width, is stretched to fill its panel."""


class Surface:
    """The positions of a result's cells, on a plain Axes or one of cartopy's."""

    def __init__(self, data: xr.Dataset, dims: Sequence[Hashable], ax: Axes | None) -> None:
        candidates = [each for each in layout.all_places(data, dims) if _covers(each, dims)]
        self._placing: dict[str, Any] = {}
        if ax is not None and hasattr(ax, "projection"):
            places: Places | None
            places, self._placing["transform"] = _on_the_globe(data, dims, candidates, ax)
        else:
            places = next(iter(candidates), None)
        self._dims = list(places.dims) if places else layout.down_and_across(data, dims)
        self._rulers = _rulers(data, self._dims, places)
        x, y = (_as_numbers(ruler.positions) for ruler in self._rulers)
        self._order: dict[Hashable, np.ndarray] = {}
        self.is_grid = len(dims) == 2
        if self.is_grid and x.ndim == 1:
            self._order = dict(zip(self._dims, (_sorting(y), _sorting(x))))
            x, y = np.meshgrid(x[_sorting(x)], y[_sorting(y)])
        self._x, self._y = x, y
        self._aspect = self._true_aspect(places) if places else None

    def _true_aspect(self, places: Places) -> float | None:
        """The length of a unit northward over one eastward, if that leaves a usable panel."""
        if places.system == "geographic":
            aspect = 1 / max(0.2, np.cos(np.radians(np.nanmean(self._y))))
        elif places.x.attrs.get("units") == places.y.attrs.get("units"):
            aspect = 1.0
        else:
            return None
        width, height = _span(self._x), aspect * _span(self._y)
        return aspect if 0 < max(width, height) < _MOST_ELONGATED * min(width, height) else None

    @property
    def shape(self) -> float:
        """The height that suits a panel, for a width of 1."""
        if self._aspect is None:
            return 0.8
        return float(np.clip(self._aspect * _span(self._y) / _span(self._x), 0.4, 1.4))

    @property
    def inches_for_names(self) -> tuple[float, float]:
        """The further width and height that a figure needs for long labels."""
        across, up = self._rulers
        return up.inches, across.inches

    @property
    def empty_look(self) -> tuple[str, dict[str, Any]]:
        """How cells without a value appear. A grid on cartopy's Axes lets its map show through."""
        if self._placing and self.is_grid:
            return "blank", {"facecolor": "none", "edgecolor": "0.68"}
        return "hatched", style.HATCHED

    def _arranged(self, values: xr.DataArray) -> np.ndarray:
        return values.variable.isel(self._order).transpose(*self._dims).values

    def frame(self, ax: Axes, *, bottom: bool = True, left: bool = True) -> None:
        """Label the axes, once something is drawn. Cartopy's are left to their owner."""
        if self._placing:
            return
        for axis, ruler, is_outer in zip((ax.xaxis, ax.yaxis), self._rulers, (bottom, left)):
            ruler.mark(axis, ticks=4 if axis is ax.xaxis else 5)
            if not is_outer:
                axis.set_label_text("")
                axis.set_tick_params(label1On=False)
        ax.tick_params(labelsize="small")
        if self._aspect:
            ax.set_aspect(self._aspect)

    def draw(self, ax: Axes, values: xr.DataArray, **look: Any) -> list[Any]:
        """Colour the cells, and hatch those without a value. The coloured artist comes first."""
        cells = self._arranged(values).astype(float)
        if not self.is_grid:
            x, y, empty = self._x, self._y, np.isnan(cells)
            common = {"s": self._spacing(ax) ** 2, "rasterized": x.size > 2000, **self._placing}
            edge: dict[str, Any] = {
                "edgecolors": "0.25",
                "linewidths": 0.3 * (x.size <= 1000),
                "zorder": 1.5,
            }
            return [
                ax.scatter(x, y, c=cells, **edge, **common, **look),
                ax.scatter(x[empty], y[empty], **{**style.HATCHED, "linewidth": 0.5}, **common),
            ]
        x, y = _corners(self._x, runs_along=1), _corners(self._y, runs_along=0)
        mesh = ax.pcolormesh(x, y, cells, shading="flat", rasterized=True, **self._placing, **look)
        if self._placing:
            return [mesh]
        corners = np.stack([x, y], axis=-1)
        outline = np.vstack([corners[0], corners[:, -1], corners[-1, ::-1], corners[::-1, 0]])
        return [mesh, ax.add_artist(Polygon(outline, zorder=0, **style.HATCHED))]

    def mark(self, ax: Axes, where: xr.DataArray, coloured: Any, marker: str) -> list[Artist]:
        """Put a marker on these cells, in black or white to stand out from what `draw` gave."""
        chosen = self._arranged(where)
        if not chosen.any():
            return []
        colours = coloured.to_rgba(np.ma.ravel(coloured.get_array()))[:, :3]
        is_dark = (colours @ [0.3, 0.59, 0.11] < 0.5).reshape(chosen.shape)
        size = min(self._spacing(ax) * (0.35 if marker == "o" else 0.6), 3 if marker == "o" else 5)
        look = {
            "linestyle": "none",
            "marker": marker,
            "markersize": size,
            "markeredgewidth": 0 if marker == "o" else size / 6,
            "rasterized": chosen.sum() > 2000,
            "scalex": False,
            "scaley": False,
            **self._placing,
        }
        return [
            ax.plot(self._x[cells], self._y[cells], color=colour, **look)[0]
            for cells, colour in ((chosen & is_dark, "white"), (chosen & ~is_dark, "black"))
        ]

    def _spacing(self, ax: Axes) -> float:
        """Roughly the size of a cell on the page, in points."""
        width, height = np.array(ax.bbox.size) * 72 / style.figure_of(ax).dpi
        if self._aspect:
            width = min(width, height / self.shape)
            height = width * self.shape
        spacing = np.sqrt(width * height / self._x.size)
        return float(spacing if self.is_grid else np.clip(0.7 * spacing, 1, 9))


def _covers(places: Places, dims: Sequence[Hashable]) -> bool:
    """Points without a position are left out, but a grid needs all of its positions."""
    known = np.isfinite(places.x.variable) & np.isfinite(places.y.variable)
    return set(places.dims) == set(dims) and bool(known.any() if len(dims) == 1 else known.all())


def _rulers(data: xr.Dataset, dims: Sequence[Hashable], places: Places | None) -> list[Ruler]:
    """Across and up."""
    if places is None:
        if len(dims) == 1:
            raise ValueError(f"No point along {dims[0]!r} has a position. series needs none.")
        return [Ruler.along(data, dim) for dim in dims[::-1]]
    x, y = (each.transpose(*dims, missing_dims="ignore").values for each in (places.x, places.y))
    if places.system == "geographic":
        x = _without_a_seam(x)
    return [
        Ruler(positions=positions, title=style.axis_label(labels))
        for positions, labels in ((x, places.x), (y, places.y))
    ]


def _without_a_seam(longitudes: np.ndarray) -> np.ndarray:
    """Keep a region in one piece where it crosses the 180th or the prime meridian."""
    if longitudes.ndim == 2:
        return np.unwrap(np.unwrap(longitudes, period=360, axis=1), period=360, axis=0)
    narrowest = min((longitudes % 360, (longitudes + 180) % 360 - 180), key=_span)
    return narrowest if _span(narrowest) < min(180, _span(longitudes) - 1) else longitudes


def _on_the_globe(
    data: xr.Dataset, dims: Sequence[Hashable], candidates: list[Places], ax: Any
) -> tuple[Places, Any]:
    """The coordinates to give to cartopy, and the system that they are in."""
    from cartopy import crs
    from pyproj import CRS

    for places in candidates:
        if places.system == "geographic":
            return places, crs.PlateCarree()
    mapping = next(filter(layout.is_grid_mapping, data.coords.values()), None)
    attrs = {} if mapping is None else mapping.attrs
    if candidates and "grid_north_pole_longitude" in attrs:
        pole = attrs["grid_north_pole_longitude"], attrs["grid_north_pole_latitude"]
        return candidates[0], crs.RotatedPole(*pole, attrs.get("north_pole_grid_longitude", 0))
    if candidates and candidates[0].system == "plane":
        places = candidates[0]
        if places.x.attrs.get("units") == "km":
            places = Places(x=1000 * places.x, y=1000 * places.y, system=places.system)
        if {"crs_wkt", "grid_mapping_name"} & set(attrs):
            system = CRS.from_cf(attrs)
            if system.is_geographic:
                return places, crs.PlateCarree()
            return places, _projection(system, places)
        # Cartopy's own rule: without a system, coordinates are in that of the Axes.
        (west, east), (south, north) = ax.projection.x_limits, ax.projection.y_limits
        if west <= places.x.mean() <= east and south <= places.y.mean() <= north:
            return places, ax.projection
    raise ValueError(
        f"A cartopy Axes needs to know where on Earth {listing(dims)} lie. Give the output "
        "coordinates lon and lat, or x and y with a grid mapping; or use a plain Axes."
    )


def _projection(system: Any, places: Places) -> Any:
    """Cartopy needs a projection's limits, which a grid mapping lacks. The data's will do."""
    from cartopy import crs

    projection, margin = crs.Projection(system), max(_span(places.x.values), _span(places.y.values))
    projection.bounds = tuple(
        float(end)
        for each in (places.x, places.y)
        for end in (each.min() - margin, each.max() + margin)
    )
    return projection


def _as_numbers(positions: np.ndarray) -> np.ndarray:
    is_dated = positions.dtype.kind == "M"
    return matplotlib.dates.date2num(positions) if is_dated else positions.astype(float)


def _sorting(positions: np.ndarray) -> np.ndarray:
    """The order in which to draw, which is the given one if that runs either way."""
    is_falling = (np.diff(positions) < 0).all()
    return np.arange(len(positions)) if is_falling else np.argsort(positions, kind="stable")


def _span(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _corners(centres: np.ndarray, *, runs_along: int) -> np.ndarray:
    """One coordinate of the cells' corners. A lone cell is 1 wide along its own axis."""
    extended = np.pad(centres, 1, "reflect", reflect_type="odd")
    if centres.shape[runs_along] == 1:
        extended = extended + np.expand_dims([-1, 0, 1], 1 - runs_along)
    between_rows = (extended[1:] + extended[:-1]) / 2
    return (between_rows[:, 1:] + between_rows[:, :-1]) / 2
