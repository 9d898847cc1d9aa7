"""What only an emulator can show: its validation, its main effects and its members' band."""

from collections.abc import Hashable, Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from xsobol import plot
from xsobol.emulator.fitted import Emulator, has_main_effects, narrowed
from xsobol.ensemble.uncertainty import uncertainty
from xsobol.reduce.outputs import cell_dims
from xsobol.reporting.pictures import Picture
from xsobol.summary import layout

_MOST_VALUES_VALIDATED = 2**24
_MOST_CELLS_COMPARED = 2**14


def emulator_pictures(emulator: "Emulator[Any, Any]", *, has_band: bool) -> Iterator[Picture]:
    """For an emulator of one output. With many cells, most show one of those that vary most."""
    outputs = emulator.outputs
    places = _most_varied(outputs, emulator.dim)
    of_cell = narrowed(emulator, outputs.isel(places))
    where = " This cell is among those that vary most." * (outputs.size > of_cell.outputs.size)
    caption = "Each run against its prediction from a fit that did not see it."
    if outputs.size <= _MOST_VALUES_VALIDATED:
        yield "validation", caption, plot.validation(emulator)
    else:
        yield "validation", caption + where, plot.validation(of_cell)
    if has_main_effects(emulator):
        yield "effects", f"The output's mean as each input moves.{where}", plot.effects(of_cell)
    times = [dim for dim in places if layout.is_time(outputs, dim) and outputs.sizes[dim] > 1]
    if times and not has_band:
        series = outputs.isel({dim: i for dim, i in places.items() if dim != times[0]})
        caption = "The output's spread over the runs, at the place of that cell."
        yield "spread", caption, plot.band(uncertainty(series, dim=emulator.dim))


def _most_varied(outputs: xr.DataArray, dim: Hashable) -> dict[Hashable, int]:
    """Its place among evenly spaced cells. One that lacks many members is no fair example."""
    cells = cell_dims(outputs, [dim])
    strides = layout.strides_within({d: outputs.sizes[d] for d in cells}, _MOST_CELLS_COMPARED)
    outputs = outputs.isel({d: slice(None, None, step) for d, step in strides.items()})
    finite = outputs.variable.where(np.isfinite(outputs.variable)).astype(float)
    count = finite.count(dim)
    squares = ((finite - finite.sum(dim) / count.clip(min=1)) ** 2).sum(dim)
    count, squares = (each.transpose(*cells).values for each in dask.compute(count, squares))
    is_fair = count >= 0.9 * count[squares > 0].max(initial=0)
    best = np.unravel_index(np.argmax(squares * is_fair), squares.shape)
    return {d: int(i) * strides[d] for d, i in zip(cells, best)}
