"""What a result's cell dims stand for: time, depth, places on a map, or unrelated things."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

Labelled = xr.DataArray | xr.Dataset

_TIME_NAMES = {"time", "t", "date", "day", "week", "month", "year", "hour", "step"}
_DOWNWARD_NAMES = {"depth", "plev", "pressure", "layer", "levgrnd", "levsoi"}
_VERTICAL_NAMES = {"z", "height", "altitude", "elevation", "level", "lev"}
_THING_NAMES = {"station", "site", "gauge", "node", "well", "basin", "link", "id", "column"}
_SCENARIO_NAMES = {"scenario", "region", "experiment", "policy", "ssp", "rcp", "case"}
MOST_SCENARIOS = 12
_MOST_SCENARIOS_ON_A_SCALE = 4
_LENGTH_UNITS = {"m", "km", "metre", "metres", "meter", "meters", "ft"}
_DURATION_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}

_SIGNS = {
    # By system: the names, standard names and units of its eastward and northward coordinates.
    "geographic": (
        {"lon", "long", "longitude", "xlong", "degrees_east", "degree_east", "degrees_e"},
        {"lat", "latitude", "xlat", "degrees_north", "degree_north", "degrees_n"},
    ),
    "rotated": ({"rlon", "grid_longitude"}, {"rlat", "grid_latitude"}),
    "plane": (
        {"x", "easting", "projection_x_coordinate"},
        {"y", "northing", "projection_y_coordinate"},
    ),
}


@dataclass(frozen=True, kw_only=True)
class Places:
    """The eastward and northward coordinates of a grid or of scattered points."""

    x: xr.DataArray
    y: xr.DataArray
    system: str
    """`"geographic"`, `"rotated"` or `"plane"`."""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """One for points, and two for a grid."""
        return tuple(dict.fromkeys((*self.y.dims, *self.x.dims)))

    @property
    def is_projected(self) -> bool:
        return self.system == "plane" and self.x.attrs.get("units") in _LENGTH_UNITS


def _words(name: Hashable) -> list[str]:
    return str(name).lower().split("_")


def _bearing(labels: xr.DataArray) -> tuple[str, int] | None:
    """A coordinate's system, and 0 if it runs east or 1 if north. Attributes outrank its name."""
    clues = (labels.attrs.get("standard_name"), labels.attrs.get("units"), _words(labels.name)[-1])
    for clue in (*clues, labels.attrs.get("axis")):
        for system, directions in _SIGNS.items():
            for direction, signs in enumerate(directions):
                if str(clue).lower() in signs:
                    return system, direction
    return None


def is_position(labels: xr.DataArray) -> bool:
    return _bearing(labels) is not None


def down_and_across(data: Labelled, dims: Sequence[Hashable]) -> list[Hashable]:
    """Two dims as a picture's rows and columns. Time and east go across, and depth does not."""

    def claim_to_go_across(dim: Hashable) -> int:
        if is_time(data, dim):
            return 2
        if runs_down(data[dim]) or {*_words(dim)} & (_DOWNWARD_NAMES | _VERTICAL_NAMES):
            return -2
        bearing = _bearing(data[dim])
        return 0 if bearing is None else (1, -1)[bearing[1]]

    return sorted(dims, key=claim_to_go_across)


def all_places(data: Labelled, dims: Sequence[Hashable]) -> list[Places]:
    """Each pair of coordinates that puts these dims on a map, the best for a plain axis first.

    That is a projection, which keeps shapes true, and then longitude and latitude.
    """
    bearings = [
        (labels, bearing)
        for labels in data.coords.values()
        if labels.dims and set(labels.dims) <= set(dims) and labels.dtype.kind in "iuf"
        if (bearing := _bearing(labels))
    ]
    found = [
        Places(x=x, y=y, system=system)
        for x, (system, direction) in bearings
        for y, bearing in bearings
        if direction == 0 and bearing == (system, 1)
        if set(x.dims) == set(y.dims) or x.ndim == y.ndim == 1
    ]
    return sorted(found, key=lambda each: (not each.is_projected, each.system != "geographic"))


def are_points(data: Labelled, dim: Hashable) -> bool:
    """Whether the dim holds stations, nodes or mesh points, each with its own position."""
    return bool(all_places(data, [dim]))


def is_time(data: Labelled, dim: Hashable) -> bool:
    index = data.get_index(dim)
    dated = pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex | xr.CFTimeIndex
    return isinstance(index, dated) or str(dim).lower() in _TIME_NAMES


def runs_down(labels: xr.DataArray) -> bool:
    """Whether larger values lie deeper. Depths that are written as negative numbers do not."""
    if "positive" in labels.attrs:
        return str(labels.attrs["positive"]).lower() == "down"
    names = {*_words(labels.name), labels.attrs.get("standard_name")}
    is_negative = labels.dtype.kind in "if" and bool((labels <= 0).all())
    return bool(names & _DOWNWARD_NAMES) and not is_negative


def is_continuous(data: Labelled, dim: Hashable) -> bool:
    """Whether neighbours along the dim are related, so that a line may join them."""
    if is_time(data, dim):
        return True
    index = data.get_index(dim)
    names = {word.removesuffix("s") for word in _words(dim)}
    if (
        names & (_THING_NAMES | _SCENARIO_NAMES)
        or "cf_role" in data[dim].attrs
        or are_points(data, dim)
    ):
        return False
    if isinstance(index, pd.IntervalIndex):
        return True
    is_sorted = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.dtype.kind == "f" or (index.dtype.kind in "iu" and is_sorted)


def map_dims(data: Labelled, dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Those of the dims that make a map: the ones with positions, or else the last two."""
    timeless = [dim for dim in dims if not is_time(data, dim)]
    if places := all_places(data, timeless):
        return places[0].dims
    return tuple(timeless[-2:]) if len(timeless) >= 2 else ()


def scenario_dim(data: Labelled, dims: Sequence[Hashable]) -> Hashable | None:
    """The shortest of the dims that holds a few unrelated cases, such as scenarios or regions.

    Beside time alone, a very short dim is one whatever its labels, as a map would be a few stripes.
    """
    timeless = [dim for dim in dims if not is_time(data, dim)]
    on_map = {dim for places in all_places(data, timeless) for dim in places.dims}
    is_beside_time = len(timeless) == 1 < len(dims)
    found = [
        dim
        for dim in timeless
        if dim not in on_map and data.sizes[dim] <= MOST_SCENARIOS
        if not is_continuous(data, dim)
        or (is_beside_time and data.sizes[dim] <= _MOST_SCENARIOS_ON_A_SCALE)
    ]
    return min(found, key=lambda dim: data.sizes[dim], default=None)


def strides_within(sizes: Mapping[Hashable, int], most: int) -> dict[Hashable, int]:
    """Steps along each dim that leave no more than so many cells."""
    strides = dict.fromkeys(sizes, 1)

    def left(dim: Hashable) -> int:
        return -(-sizes[dim] // strides[dim])

    while prod(map(left, sizes)) > max(most, 1):
        strides[max(sizes, key=left)] += 1
    return strides


def is_grid_mapping(label: xr.DataArray) -> bool:
    """Whether a scalar coordinate describes the grid, rather than a selection from it."""
    return bool(
        {"grid_mapping_name", "crs_wkt", "spatial_ref", "topology_dimension"} & {*label.attrs}
    )


def duration_unit(durations: np.ndarray) -> tuple[str, np.timedelta64]:
    """The name and length of the largest unit of which the longest duration holds three."""
    longest = np.nanmax(abs(durations))
    units = [(name, np.timedelta64(1, code)) for name, code in _DURATION_UNITS.items()]  # type: ignore[call-overload]
    return next((unit for unit in units if longest >= 3 * unit[1]), units[-1 if longest else 0])
