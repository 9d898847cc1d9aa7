"""Warns where a run that has no result carries a number, as it does after a sum that skips NaN."""

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.utils import meta_from_array

from xsobol.cautions import DataWarning, warn
from xsobol.design.labels import ITERATION, RUN
from xsobol.design.unfinished import unfinished_runs
from xsobol.reduce.dask_insides import step_names

_KEEP_NAN = ("original-read-", "read-", "getitem-", "transpose-")
"""The tasks of a store's own array and of selections from it."""


def watched(output: xr.DataArray) -> xr.DataArray:
    """The same output. If it is lazy, it warns when it is computed."""
    has_runs = {ITERATION, RUN} <= set(output.dims) and RUN in output.coords
    if (
        not has_runs
        or output.dtype.kind == "b"
        or not (unfinished := unfinished_runs(output)).any()
    ):
        return output
    alarm = _Alarm(str(output.name or "The output"), int(unfinished.sum()))
    mask = xr.Variable((ITERATION, RUN), unfinished).set_dims(output.dims).values
    values = output.data if output.chunks else output.values
    if not isinstance(values, da.Array):
        alarm.check(values, mask)
        return output
    if all(name.startswith(_KEEP_NAN) for name in step_names(values)):
        return output
    chunks = [sizes if length > 1 else 1 for sizes, length in zip(values.chunks, mask.shape)]
    checked = da.map_blocks(
        alarm.check, values, da.from_array(mask, chunks), meta=meta_from_array(values)
    )
    return output.copy(deep=False, data=checked)


class _Alarm:
    """Goes off once in each process."""

    def __init__(self, name: str, runs: int) -> None:
        self.name, self.runs, self.has_rung = name, runs, False

    def check(self, values: np.ndarray, unfinished: np.ndarray) -> np.ndarray:
        if not self.has_rung and unfinished.any() and np.isfinite(values).any(where=unfinished):
            self.has_rung = True
            warn(
                f"{self.name} has finite values for runs that failed or are pending ({self.runs} "
                "in all), and the analysis takes them as real. xarray's sum turns NaN into 0: pass "
                "min_count=1 to it, or mask the result with .where(study.status == 'done').",
                DataWarning,
            )
        return values
