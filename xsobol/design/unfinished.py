"""Which runs had no result when outputs were read from a store.

The list is recorded on the `run` coordinate. There it outlasts selections and arithmetic, which can
turn the NaN of such a run into a number.
"""

import json
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xsobol.design.labels import ITERATION, RUN, record_on, recorded_on

_ATTRIBUTE = "unfinished"
_EVERY_RUN = "*"


def mark_unfinished(coords: Mapping[str, xr.Variable], unfinished: np.ndarray) -> None:
    """Record which of a design's runs, as (iteration, run), have no result."""
    iterations = coords[ITERATION].values
    by_run = dict(zip(map(str, coords[RUN].values), unfinished.T))
    # Selecting one run can drop the runs' coordinate, so the iterations keep what they can.
    for dim, marks in ((RUN, by_run), (ITERATION, {_EVERY_RUN: unfinished.all(axis=1)})):
        stretches = {k: _stretches(iterations[each]) for k, each in marks.items() if each.any()}
        if stretches:
            record_on(coords[dim], {_ATTRIBUTE: json.dumps(stretches, separators=(",", ":"))})


def _stretches(iterations: np.ndarray) -> list[list[int]]:
    """The first and last of each stretch."""
    labels = np.sort(iterations)
    breaks = np.flatnonzero(np.diff(labels) != 1)
    return np.c_[labels[np.r_[0, breaks + 1]], labels[np.r_[breaks, -1]]].tolist()


def unfinished_marks(output: xr.DataArray | xr.Dataset) -> xr.Variable:
    """Whether each run was pending, failed or skipped, over whatever dims now hold the runs."""
    has_runs = RUN in output.coords
    stretches = json.loads(
        recorded_on(output, RUN if has_runs else ITERATION).get(_ATTRIBUTE, "{}")
    )
    if not stretches or ITERATION not in output.coords or output[ITERATION].dtype.kind not in "iu":
        return xr.Variable((), False)
    iterations = output[ITERATION].variable.to_base_variable()
    runs = output[RUN].variable.to_base_variable() if has_runs else xr.Variable((), _EVERY_RUN)
    marks = (iterations < 0) & (runs.astype(str) == "")
    for run, ends in stretches.items():
        firsts, lasts = np.array(ends).T
        stretch = np.searchsorted(firsts, iterations.values, side="right") - 1
        inside = (stretch >= 0) & (iterations.values <= lasts[stretch])
        marks = marks | (xr.Variable(iterations.dims, inside) & (runs.astype(str) == run))
    return marks


def unfinished_runs(output: xr.DataArray | xr.Dataset) -> np.ndarray:
    """The same over (iteration, run)."""
    sizes = {dim: output.sizes[dim] for dim in (ITERATION, RUN)}
    return np.array(unfinished_marks(output).set_dims(sizes).values)


def unfinished_along(output: xr.DataArray | xr.Dataset, dim: Hashable) -> np.ndarray | bool:
    """The same for runs that all lie along one dim."""
    marks = unfinished_marks(output)
    return marks.values if marks.dims == (dim,) else False
