"""Points in the unit cube. Any block of iterations can be drawn alone, with the same values."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from scipy.stats import qmc

from xsobol.cautions import ResultWarning, warn
from xsobol.design.sobol_columns import matched_columns

Sampler = Literal["sobol", "sobol-consecutive", "sobol-shifted", "lhs", "random"]
SAMPLERS = get_args(Sampler)
INDEPENDENT_SAMPLERS = ("random", "lhs")
MOST_ITERATIONS = 2**24
MOST_DIMENSIONS = 21201
"""SciPy has direction numbers for so many."""
_SHIFT_ROWS = 4
"""Campolongo et al. (2011), section 3: each base matrix starts so many rows after the last."""


def random_points(
    seed: int, stream: tuple[int, ...], width: int, start: int, stop: int
) -> np.ndarray:
    """Rows of one stream, strictly inside (0, 1). The generator jumps straight to `start`."""
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=stream)).advance(start * width)
    return ((bits.random_raw((stop - start, width)) >> 12) + 0.5) / 2**52


@dataclass(frozen=True, kw_only=True)
class Cube:
    """The well-spread points that the scalar and short inputs share."""

    sampler: str
    seed: int
    n: int
    bases: int
    columns: int
    matched: bool
    """Whether the Sobol' columns are paired anew, since consecutive ones alias."""

    def points(self, start: int, stop: int) -> np.ndarray:
        """The points as (iteration, base, column)."""
        return _points(self, start, stop)


@lru_cache(maxsize=2)  # Each input asks for the same block in turn.
def _points(cube: Cube, start: int, stop: int) -> np.ndarray:
    shape = (stop - start, cube.bases, cube.columns)
    width = cube.bases * cube.columns
    if not width:
        return np.empty(shape)
    if cube.sampler == "sobol":
        # Half a grid step keeps the points off 0, where a quantile may be infinite.
        rows = _sobol(width, cube.seed, start, stop) + 2.0**-31
        if cube.matched:
            return rows[:, matched_columns(cube.bases, cube.columns)]
        return rows.reshape(shape)
    if cube.sampler == "sobol-shifted":
        rows = _sobol(width, None, start + 1, stop + 1 + _SHIFT_ROWS * (cube.bases - 1))
        rows = rows.reshape(-1, *shape[1:])
        return np.stack([rows[_SHIFT_ROWS * i :, i][: shape[0]] for i in range(cube.bases)], axis=1)
    points = np.stack(
        [random_points(cube.seed, (0, i), cube.columns, start, stop) for i in range(cube.bases)], 1
    )
    if cube.sampler == "lhs":
        strata = _strata(cube)[start:stop].reshape(shape)
        return np.minimum((strata + points) / cube.n, 1 - 2.0**-53)
    return points


@lru_cache(maxsize=1)
def _strata(cube: Cube) -> np.ndarray:
    keys = random_points(cube.seed, (1,), cube.bases * cube.columns, 0, cube.n)
    return keys.argsort(axis=0).astype(np.int32)


def _sobol(dimensions: int, seed: int | None, start: int, stop: int) -> np.ndarray:
    engine = qmc.Sobol(dimensions, scramble=seed is not None, rng=seed)
    if start:
        return engine.fast_forward(start).random(stop - start)
    # SciPy warns about a first block whose size is no power of two, but this is only a block.
    head = engine.random(1)
    return np.vstack([head, engine.random(stop - 1)]) if stop > 1 else head


def warn_if_unbalanced(n: int) -> None:
    if n & (n - 1):
        below = 1 << (n.bit_length() - 1)
        warn(
            f"n = {n} is not a power of two, so the Sobol' points are not balanced. "
            f"{below} or {2 * below} makes better use of each run.",
            ResultWarning,
        )
