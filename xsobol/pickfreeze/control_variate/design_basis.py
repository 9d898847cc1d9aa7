"""Prepares the control variate's basis from the design of the outputs."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from xsobol.design.extraction import design_behind
from xsobol.design.labels import (
    ITERATION,
    RUN,
    SCALAR_INPUT,
    UNIT_CUBE,
    UNIT_STEP,
    require_one_sample,
)
from xsobol.pickfreeze.control_variate.correction import NAME, Summands, Surrogates
from xsobol.pickfreeze.moments.sums import Stencils
from xsobol.pickfreeze.run_lookup import Runs

_ITERATIONS_COMPARED = 16
"""So many show which inputs each run moves."""
_REMEDY = (
    "Pass the design that the outputs were made from; open_study(store).design is that of a store."
)


def plan_control_variate(
    output: xr.DataArray, runs: Runs, scheme: str, design: xr.Dataset | None
) -> tuple[Stencils, Any]:
    """The stencils of the summands, and the delayed surrogates that they need."""
    design = _matching(design, output)
    hybrids = np.stack(
        [runs.positions(p) for p in ("AB", "BA")[: 1 + (scheme == "symmetric")]], axis=1
    )
    bases = int(runs.positions("A")[0]), int(runs.positions("B")[0])
    if UNIT_CUBE in design.coords:
        cube = design[UNIT_CUBE].variable.transpose(ITERATION, RUN, SCALAR_INPUT).data
    else:
        cube = np.empty((output.sizes[ITERATION], output.sizes[RUN], 0))
    steps = [
        data[UNIT_STEP].variable.transpose(ITERATION, RUN).data[:, hybrids[:, 0]]
        for data in (design, output)
        if UNIT_STEP in design.coords and UNIT_STEP in output.coords
    ]
    moved = cube[:_ITERATIONS_COMPARED, hybrids[:, 0]] != cube[:_ITERATIONS_COMPARED, [bases[0]]]
    surrogates = dask.delayed(_surrogates)(cube[:, list(bases)], moved.any(axis=0), steps)
    return Summands(bases, hybrids).stencils, surrogates


def _matching(design: xr.Dataset | None, output: xr.DataArray) -> xr.Dataset:
    """The design at the output's iterations and runs."""
    if not isinstance(design, xr.Dataset) or not {ITERATION, RUN} <= set(design.dims):
        raise ValueError(f"The estimator {NAME!r} needs the inputs' values, as design=. {_REMEDY}")
    design = design_behind(design, output)
    require_one_sample(design, output, RUN)
    for dim in (ITERATION, RUN):
        if not output.get_index(dim).isin(design.get_index(dim)).all():
            raise ValueError(f"The design lacks some {dim}s of these outputs. {_REMEDY}")
    if UNIT_CUBE not in design.coords and UNIT_STEP not in design.coords:
        raise ValueError(f"The design has lost its coordinate {UNIT_CUBE!r}. {_REMEDY}")
    return design.sel({dim: output[dim].values for dim in (ITERATION, RUN)})


def _surrogates(unit: np.ndarray, moved: np.ndarray, steps: list[np.ndarray]) -> Surrogates:
    """`moved` says which inputs belong to each factor. Those of no factor here are left out."""
    if steps and not np.allclose(steps[0], steps[1], rtol=0, atol=1e-6, equal_nan=True):
        raise ValueError(f"The design's points are not those behind these outputs. {_REMEDY}")
    used = moved.any(axis=0)
    return Surrogates(unit[:, :, used], moved[:, used].argmax(axis=0))
