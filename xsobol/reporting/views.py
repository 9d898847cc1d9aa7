"""The few views of one output's result that the printed table and the pictures show."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsobol.design.labels import RUN, START
from xsobol.ensemble.uncertainty import uncertainty
from xsobol.reduce.results import FACTOR, with_flags_recorded
from xsobol.summary import kinds, layout, ranking
from xsobol.summary.selection import with_qualifiers

if TYPE_CHECKING:
    from xsobol.emulator.fitted import Emulator

Views = Mapping[str, xr.Dataset]

MOST_FRAMES = 24
_MOST_CELLS_IN_A_MAP = 300**2  # A panel has no more pixels than this.
_MOST_VALUES_IN_A_VIEW = 2**22
THINNED = "thinned"
"""The attribute that says, in words, which cells or times a view leaves out."""
ALONG = "along"
"""The attribute that names the dim of the frames."""


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """How to analyse one output. Each function takes `aggregate=`, and gives a lazy Dataset."""

    result: Callable[..., xr.Dataset]
    pooled: Callable[..., xr.Dataset] | None = None
    """For the table, if `result` has options that cannot be pooled."""
    pictured: Callable[..., xr.Dataset] | None = None
    """For maps and series, if they can do with less than the table."""
    extras: Mapping[str, Callable[[], xr.Dataset]] = field(default_factory=dict)
    """What makes further views for the report, with no arguments, such as `"convergence"`."""
    emulator: "Emulator[Any, Any] | None" = None
    """The one behind the results, for the pictures that only it can give."""


@dataclass(frozen=True, kw_only=True)
class Section:
    """What the page shows of one output. Its views are in memory."""

    views: Views
    emulator: "Emulator[Any, Any] | None" = None
    result: xr.Dataset | None = None
    """The finished result, if the views are averages of it rather than analyses of the runs."""

    @property
    def described(self) -> xr.Dataset:
        """The result whose attributes give the methods."""
        overall = self.views.get("overall")
        if self.result is None or (overall is not None and not self.is_averaged):
            return with_flags_recorded(self.views["overall"])
        return self.result

    @property
    def is_averaged(self) -> bool:
        pooled = self.views["overall"].attrs.get("aggregate")
        return self.result is not None and pooled != self.result.attrs.get("aggregate")

    def warnings(self) -> list[str]:
        if "overall" not in self.views:
            return list(filter(None, [self.described.attrs.get(kinds.DOUBT)]))
        found = ranking.warnings_by_scenario(*ranking.by_scenario(self.views["overall"]))
        if "scenarios" in self.views:
            found += ranking.warnings_by_scenario(*ranking.by_scenario(self.views["scenarios"]))
        return list(dict.fromkeys(found))


def views_of(
    output: xr.DataArray, analysis: Analysis, cells: Sequence[Hashable], *, pictures: bool
) -> dict[str, xr.Dataset]:
    """Lazily: all cells pooled, and for pictures by time, by place, and by both.

    A few scenarios are kept apart, in a view of their own and in the series. An output with one
    other dim also gets its own spread, if it has members.
    """
    pooled = analysis.pooled or analysis.result
    views = {"overall": pooled(aggregate=list(cells) or None)}
    if not pictures:
        return views

    def keeping(*kept: Hashable) -> xr.Dataset:
        others = [dim for dim in cells if dim not in kept]
        return (analysis.pictured or pooled)(aggregate=others or None)

    dims = [dim for dim in cells if output.sizes[dim] > 1]
    scenario = layout.scenario_dim(output, dims)
    apart = []
    if scenario is not None:
        views["scenarios"] = pooled(aggregate=[dim for dim in cells if dim != scenario] or None)
        if len(dims) > 1:
            dims, apart = [dim for dim in dims if dim != scenario], [scenario]
    space = layout.map_dims(output, dims)
    others = [dim for dim in dims if dim not in space]
    along = next((dim for dim in others if layout.is_time(output, dim)), next(iter(others), None))
    if along is not None:
        views["series"] = keeping(along, *apart)
    if space:
        views["map"] = _for_maps(keeping(*space), space)
        if along is not None:
            views["frames"] = _for_maps(keeping(along, *space), space, along)
    elif len(dims) > 1:  # Such as time and depth, or time and named gauges.
        section = (along, next(dim for dim in dims if dim != along))
        views["map"] = _for_maps(keeping(*section), section)
    members = [dim for dim in output.dims if dim not in cells]
    # Trajectories are no fair sample of the output.
    is_sample = members and not (RUN in output.dims and START in output[RUN].values.tolist())
    if len(dims) == 1 and not space and is_sample:
        views["spread"] = uncertainty(output, dim=members[0] if len(members) == 1 else None)
    return views | {name: make() for name, make in analysis.extras.items()}


def _for_maps(
    result: xr.Dataset, space: Sequence[Hashable], along: Hashable | None = None
) -> xr.Dataset:
    """No more than the maps show, so that any output's views fit in memory."""
    view, notes = with_qualifiers(result, [kinds.kind_of(result).main.name]), []
    frames = 1
    if along is not None:
        steps = view.sizes[along]
        frames = min(steps, MOST_FRAMES)
        view = view.isel({along: np.linspace(0, steps - 1, frames).round().astype(int)})
        view = view.assign_attrs({ALONG: along})
        notes += [f"{frames} of {steps:,} steps along {along}"] * (frames < steps)
    most = min(_MOST_CELLS_IN_A_MAP, _MOST_VALUES_IN_A_VIEW // (frames * view.sizes[FACTOR]))
    strides = layout.strides_within({dim: view.sizes[dim] for dim in space}, most)
    notes += [f"one cell in {step} along {dim}" for dim, step in strides.items() if step > 1]
    view = view.isel({dim: slice(None, None, step) for dim, step in strides.items()})
    return view.assign_attrs({THINNED: ", ".join(notes)})
