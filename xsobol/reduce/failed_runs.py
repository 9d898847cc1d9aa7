"""Leaves out runs that have no result but carry a number, as after a sum that skips NaN."""

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xsobol.cautions import DataWarning, warn
from xsobol.design.unfinished import unfinished_marks
from xsobol.reduce.dask_insides import step_names

_KEEP_NAN = ("original-read-", "read-", "getitem-", "transpose-")
"""The tasks of a store's own array and of selections from it."""
_IS_NAN = "isnan-"
_TELL_OF_NAN = (_IS_NAN, "invert-", "all-", "any-")
"""Those of `isnull().all(...)` and the like, whose subject is the failures themselves."""


def watched(output: xr.DataArray) -> xr.DataArray:
    """The output with NaN for those runs. If it is lazy, it warns of them when it is computed."""
    marks = unfinished_marks(output)
    if not marks.values.any() or not marks.dims or output.dtype.kind not in "biuf":
        return output
    alarm = _Alarm(str(output.name or "The output"), int(marks.values.sum()))
    mask = marks.set_dims(output.dims).values
    values = output.data if output.chunks else output.values
    if not isinstance(values, da.Array):
        if values.dtype.kind == "b" and (values == mask).all():
            return output
        return output.copy(deep=False, data=alarm.masked(values, mask))
    steps = step_names(values)
    asks_for_nan = values.dtype.kind == "b" and any(name.startswith(_IS_NAN) for name in steps)
    harmless = _KEEP_NAN + _TELL_OF_NAN if asks_for_nan else _KEEP_NAN
    if all(name.startswith(harmless) for name in steps):
        return output
    chunks = [sizes if length > 1 else 1 for sizes, length in zip(values.chunks, mask.shape)]
    meta = meta_from_array(values, dtype=_with_nan(values.dtype))
    masked = da.map_blocks(alarm.masked, values, da.from_array(mask, chunks), meta=meta)
    return output.copy(deep=False, data=masked)


def _with_nan(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


class _Alarm:
    """Goes off once in each process."""

    def __init__(self, name: str, runs: int) -> None:
        self.name, self.runs, self.has_rung = name, runs, False

    def masked(self, values: np.ndarray, unfinished: np.ndarray) -> np.ndarray:
        numbers = values.astype(_with_nan(values.dtype), copy=False)
        if not unfinished.any() or not np.isfinite(values).any(where=unfinished):
            return numbers
        # A comparison has no way to keep NaN, so it needs no advice.
        if not self.has_rung and values.dtype.kind != "b":
            self.has_rung = True
            warn(
                f"{self.name} has finite values for runs that failed or are pending ({self.runs} "
                "in all), which are left out. A sum without min_count=1 turns NaN into a number, "
                "and so does xr.where. If you filled those runs on purpose, set "
                "outputs.run.attrs['unfinished'] = '{}' to keep them.",
                DataWarning,
            )
        return np.where(unfinished, np.nan, numbers)
