"""The marks of a run that died on its way: a shorter axis, or values that it never wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xsobol.decoding.cell_labels import same_labels
from xsobol.decoding.form import Form
from xsobol.decoding.run_result import Output
from xsobol.external.netcdf.reading import FileVariable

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


@dataclass(kw_only=True)
class Ending:
    """How far a run's outputs got."""

    reached: set[str] = field(default_factory=set)
    """Those over time that have a value at the last step."""
    stopped: set[str] = field(default_factory=set)
    """Those with values at earlier steps only."""
    unwritten: set[str] = field(default_factory=set)
    """Those whose file shows that the last step, or all if they have no time, was not written."""
    written: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, outputs: Mapping[str, Output], coords: Mapping[str, xr.Variable]) -> "Ending":
        ending = cls()
        for name, output in outputs.items():
            values, axis = output.values, _time_axis(output, coords)
            if axis is None:
                if isinstance(values, np.ndarray):
                    is_written = not np.isnan(values).all()
                else:
                    is_written = not _ends_unwritten(output) or _has_any_value(output)
            elif is_written := _has_value(output, axis, values.shape[axis] - 1, values.shape[axis]):
                ending.reached.add(name)
            elif _has_value(output, axis, 0, values.shape[axis] - 1):
                ending.stopped.add(name)
            if is_written:
                ending.written.add(name)
            elif _ends_unwritten(output):
                ending.unwritten.add(name)
        return ending

    @classmethod
    def furthest(cls, endings: Sequence["Ending"]) -> "Ending":
        return cls(
            reached={name for each in endings for name in each.reached},
            written={name for each in endings for name in each.written},
        )

    def falls_short_of(self, whole: "Ending") -> bool:
        """One output may well end in a gap, as the depth of melted snow does, but not all.

        A run with no value at all is a plain failure, and not half written.
        """
        have_all_stopped = self.stopped & whole.reached and not self.reached & whole.reached
        lacks_one = self.unwritten & whole.written and (self.written or self.stopped)
        return bool(have_all_stopped or lacks_one)


def _ends_unwritten(output: Output) -> bool:
    return isinstance(output.values, FileVariable) and output.values.is_last_cell_unwritten()


def _has_any_value(output: Output) -> bool:
    return bool(output.values.shape) and _has_value(output, 0, 0, output.values.shape[0])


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
