"""Finds the points behind some outputs, from which the aliasing of their columns is judged."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.stats import qmc

from xsobol.design.labels import ITERATION, RUN, UNIT_STEP
from xsobol.design.samplers import INDEPENDENT_SAMPLERS, Cube
from xsobol.pickfreeze.aliasing import Aliasing, bowl_changes, slope_changes
from xsobol.pickfreeze.run_lookup import Runs

_SCRAMBLINGS = 3
_MOST_ITERATIONS = 2**14
"""Beyond this, hardly any two columns alias, and drawing their points would cost time."""


def may_alias(output: xr.DataArray) -> bool:
    """True unless the points are known to be independent."""
    return output[RUN].attrs.get("sampler") not in INDEPENDENT_SAMPLERS


def find_aliasing(output: xr.DataArray, runs: Runs, sizes: Sequence[int]) -> Any:
    """An `Aliasing`, which is delayed if the steps are lazy, or None where there is none to see."""
    origin = output[RUN].attrs
    if not may_alias(output) or sizes[0] > _MOST_ITERATIONS:
        return None
    n = max(size for size in sizes if size <= _MOST_ITERATIONS)
    hybrids = runs.positions("BA" if runs.missing("radial") else "AB")
    if UNIT_STEP not in output.coords or set(output[UNIT_STEP].dims) != {ITERATION, RUN}:
        if "salib_columns" not in origin:
            return None
        changes = _salib_changes(json.loads(origin["salib_columns"]), runs.factors, n)
        return _by_size(changes, sizes)
    steps = output[UNIT_STEP].variable.transpose(ITERATION, RUN).data[:n]
    judge = _Judge(
        origin=origin,
        runs=runs,
        hybrids=hybrids,
        iterations=output[ITERATION].values[:n],
        sizes=sizes,
    )
    return dask.delayed(judge, traverse=False)(steps) if hasattr(steps, "dask") else judge(steps)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Judge:
    """Turns the steps of all runs into an `Aliasing`, once they have been computed."""

    origin: Mapping[str, str]
    runs: Runs
    hybrids: np.ndarray
    iterations: np.ndarray
    sizes: Sequence[int]

    def __call__(self, steps: np.ndarray) -> Aliasing:
        steps = steps[:, self.hybrids]
        shapes = [slope_changes(steps)]
        if (points := self._redrawn(steps)) is not None:
            before, after = points
            shapes = [slope_changes(after - before), bowl_changes(before, after)]
        changes = np.stack(shapes, axis=1)
        if self.runs.done is not None:
            changes = np.where(self.runs.done[: len(steps), None, self.hybrids], changes, np.nan)
        return _by_size(changes, self.sizes)

    def _redrawn(self, steps: np.ndarray) -> np.ndarray | None:
        """A and B as (base, iteration, factor), if the seed gives points with just these steps.

        It does where each factor is one scalar input. Steps alone show only slopes.
        """
        declared, rows = self.runs.declared, self.iterations
        is_drawable = "seed" in self.origin and set(self.runs.factors) <= set(declared)
        if not is_drawable or rows.dtype.kind not in "iu" or rows.min() < 0:
            return None
        if (stop := int(rows.max()) + 1) > _MOST_ITERATIONS:
            return None
        cube = Cube(
            sampler=self.origin["sampler"],
            seed=int(self.origin["seed"]),
            n=stop,
            bases=self.runs.bases,
            columns=len(declared),
            matched="pairing" in self.origin,
        )
        columns = [declared.index(factor) for factor in self.runs.factors]
        points = cube.points(0, stop)[rows, :2][..., columns].swapaxes(0, 1)
        known = np.isfinite(steps)
        same = np.allclose(abs(points[1] - points[0])[known], abs(steps[known]), atol=1e-6)
        return points if same and known.any() else None


def _by_size(changes: np.ndarray, sizes: Sequence[int]) -> Aliasing:
    """A size beyond the changes that were drawn counts as free of aliasing."""
    return Aliasing.of_changes([changes[: n if n <= len(changes) else 0] for n in sizes])


def _salib_changes(factor_of: list[str], factors: list[str], n: int) -> np.ndarray:
    """Slopes that alias as SALib's do: its A and B are the two halves of SciPy's Sobol' points.

    The scrambling is unknown. It sets how strongly columns alias, but hardly which, so a few
    scramblings stand in for it. A group has no single slope.
    """
    width = len(factor_of)
    lone = [i for i, factor in enumerate(factors) if factor_of.count(factor) == 1]
    columns = np.array([factor_of.index(factors[i]) for i in lone], int)
    changes = np.full((n, _SCRAMBLINGS, len(factors)), np.nan)
    for seed in range(_SCRAMBLINGS):
        points = qmc.Sobol(2 * width, rng=seed).random_base2((n - 1).bit_length())[:n]
        changes[:, seed, lone] = slope_changes(points[:, width + columns] - points[:, columns])
    return changes
