"""Durations and dates as numbers, and their conversion between units.

xarray picks the units of each file by its values, so the runs of one study differ in them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.run_result import Box, LazyValues, Output

_SECONDS = {
    name: Fraction(length)
    for length, names in [
        ("86400", "d day days"),
        ("3600", "h hr hour hours"),
        ("60", "min minute minutes"),
        ("1", "s sec second seconds"),
        ("1e-3", "millisecond milliseconds"),
        ("1e-6", "microsecond microseconds"),
        ("1e-9", "nanosecond nanoseconds"),
    ]
    for name in names.split()
}


@dataclass(frozen=True, kw_only=True)
class _Conversion:
    """From one unit of time to another, and for dates from one origin to another."""

    factor: Fraction
    shift: float

    def apply(self, values: np.ndarray) -> np.ndarray:
        # Dividing last keeps whole numbers whole.
        scaled = values.astype(float) * self.factor.numerator / self.factor.denominator
        return np.asarray(scaled + self.shift)


@dataclass(frozen=True, kw_only=True)
class _Converted:
    """Values that are converted as they are read."""

    stored: LazyValues
    conversion: _Conversion
    dtype: np.dtype = np.dtype(float)  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.stored.chunks

    @property
    def least_read_bytes(self) -> int:
        return self.stored.least_read_bytes

    def read_into(self, target: np.ndarray, box: Box) -> None:
        self.stored.read_into(target, box)
        target[...] = self.conversion.apply(target)


def in_units_of(output: Output, wanted: Mapping[Any, Any]) -> Output:
    """The output in the units of these attributes, if both are of time. Otherwise as it is."""
    if (conversion := _conversion(output.attrs, wanted)) is None:
        return output
    values: np.ndarray | LazyValues
    if isinstance(output.values, np.ndarray):
        values = conversion.apply(output.values)
    else:
        values = _Converted(stored=output.values, conversion=conversion)
    return replace(output, values=values, attrs={**output.attrs, "units": wanted["units"]})


def as_a_model_gives(output: Output) -> Output:
    """What xarray has saved as a duration is in seconds, as it was before it was saved."""
    if not str(output.attrs.get("dtype")).startswith("timedelta64"):
        return output
    attrs = {key: value for key, value in output.attrs.items() if key != "dtype"}
    return in_units_of(replace(output, attrs=attrs), {"units": "s"})


def _conversion(given: Mapping[Any, Any], wanted: Mapping[Any, Any]) -> _Conversion | None:
    ours, theirs = str(given.get("units")), str(wanted.get("units"))
    if ours == theirs:
        return None
    step, wanted_step = (_SECONDS.get(each.partition(" since ")[0]) for each in (ours, theirs))
    if not (step and wanted_step) or (" since " in ours) != (" since " in theirs):
        return None
    try:
        seconds = _seconds_between(wanted, given) if " since " in ours else 0.0
    except (ValueError, TypeError, OverflowError, ImportError):  # As for different calendars.
        return None
    return _Conversion(factor=step / wanted_step, shift=seconds / wanted_step)


def _seconds_between(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> float:
    """From the origin of one variable's dates to that of another's."""
    coder = xr.coders.CFDatetimeCoder(time_unit="s")
    start, end = (coder.decode(xr.Variable("_", [0], dict(a))).values[0] for a in (first, second))
    return pd.Timedelta(end - start).total_seconds()
