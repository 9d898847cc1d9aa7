"""The two marks of a run that died on its way: a shorter axis, or empty last time steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsobol.decoding.cell_labels import same_labels
from xsobol.decoding.form import Form
from xsobol.decoding.run_result import Output

_TIME_NAMES = ("t", "date", "step", "hour", "day", "month", "year")


def is_start_of(short: Form, whole: Form) -> bool:
    """Whether the forms differ only in that one of them stops earlier along one dim."""
    if short.outputs.keys() != whole.outputs.keys() or short.sizes.keys() != whole.sizes.keys():
        return False
    differing = [dim for dim, size in short.sizes.items() if size != whole.sizes[dim]]
    if len(differing) != 1 or short.sizes[differing[0]] > whole.sizes[differing[0]]:
        return False
    start = {differing[0]: slice(short.sizes[differing[0]])}
    return all(
        same_labels(short.coords[label], whole.coords[label].isel(start, missing_dims="ignore"))
        for label in short.coords.keys() & whole.coords.keys() & short.sizes.keys()
    )


@dataclass(frozen=True, kw_only=True)
class Ending:
    """Which of a run's outputs over time have a value at their last step."""

    reached: frozenset[str]
    stopped: frozenset[str]
    """Those with values at earlier steps only."""

    @classmethod
    def of(cls, outputs: Mapping[str, Output], coords: Mapping[str, xr.Variable]) -> "Ending":
        reached, stopped = set(), set()
        for name, output in outputs.items():
            if (axis := _time_axis(output, coords)) is None:
                continue
            last = output.values.shape[axis] - 1
            if _has_value(output, axis, last, last + 1):
                reached.add(name)
            elif _has_value(output, axis, 0, last):
                stopped.add(name)
        return cls(reached=frozenset(reached), stopped=frozenset(stopped))

    def falls_short_of(self, reached: frozenset[str]) -> bool:
        """One output may well end in a gap, as the depth of melted snow does, but not all."""
        return not self.reached & reached and bool(self.stopped & reached)


def _time_axis(output: Output, coords: Mapping[str, xr.Variable]) -> int | None:
    for axis, dim in enumerate(output.dims or ()):
        labels, name = coords.get(dim), dim.lower()
        is_dated = labels is not None and (
            labels.dtype.kind in "Mm" or " since " in str(labels.attrs.get("units"))
        )
        if is_dated or "time" in name or name.removesuffix("s") in _TIME_NAMES:
            return axis
    return None


def _has_value(output: Output, axis: int, start: int, stop: int) -> bool:
    """Whether any of these steps has one. Files are read no further than it takes to find it."""
    values = output.values
    if isinstance(values, np.ndarray):
        return not np.isnan(values[*[slice(None)] * axis, start:stop]).all()
    everywhere = [slice(0, size) for size in values.shape]
    middle = [slice(size // 2, size // 2 + 1) for size in values.shape]
    for first in range(start, stop, values.chunks[axis]):
        steps = slice(first, min(first + values.chunks[axis], stop))
        for cells in (middle, everywhere):
            box = (*cells[:axis], steps, *cells[axis + 1 :])
            part = np.empty([each.stop - each.start for each in box], values.dtype)
            values.read_into(part, box)
            if not np.isnan(part).all():
                return True
    return False
