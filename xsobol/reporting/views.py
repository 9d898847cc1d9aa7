"""The few views of one output's result that the printed table and the pictures show."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np
import xarray as xr

from xsobol.design.labels import RUN, START
from xsobol.ensemble.uncertainty import uncertainty
from xsobol.reduce.results import FACTOR
from xsobol.summary import kinds, layout
from xsobol.summary.selection import with_qualifiers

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


def views_of(
    output: xr.DataArray, analysis: Analysis, cells: Sequence[Hashable], *, pictures: bool
) -> dict[str, xr.Dataset]:
    """Lazily: all cells pooled, and for pictures by time, by place, and by both.

    An output with one dim also gets its own spread.
    """
    pooled = analysis.pooled or analysis.result
    views = {"overall": pooled(aggregate=list(cells) or None)}
    if not pictures:
        return views

    def keeping(*kept: Hashable) -> xr.Dataset:
        others = [dim for dim in cells if dim not in kept]
        return (analysis.pictured or pooled)(aggregate=others or None)

    dims = [dim for dim in cells if output.sizes[dim] > 1]
    space = layout.map_dims(output, dims)
    others = [dim for dim in dims if dim not in space]
    along = next((dim for dim in others if layout.is_time(output, dim)), next(iter(others), None))
    if along is not None:
        views["series"] = keeping(along)
    if space:
        views["map"] = _for_maps(keeping(*space), space)
        if along is not None:
            views["frames"] = _for_maps(keeping(along, *space), space, along)
    elif len(dims) > 1:  # Such as time and depth, or time and named gauges.
        section = (along, next(dim for dim in dims if dim != along))
        views["map"] = _for_maps(keeping(*section), section)
    if len(dims) == 1 and not space and not (RUN in output.dims and START in output[RUN].values):
        # Trajectories are left out, as they are no fair sample of the output.
        members = [dim for dim in output.dims if dim not in cells]
        views["spread"] = uncertainty(output, dim=None if RUN in members else members[0])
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
    strides = dict.fromkeys(space, 1)

    def shown(dim: Hashable) -> int:
        return -(-view.sizes[dim] // strides[dim])

    while prod(map(shown, space)) > max(most, 1):
        strides[max(space, key=shown)] += 1
    notes += [f"one cell in {step} along {dim}" for dim, step in strides.items() if step > 1]
    view = view.isel({dim: slice(None, None, step) for dim, step in strides.items()})
    return view.assign_attrs({THINNED: ", ".join(notes)})
