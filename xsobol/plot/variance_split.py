"""Splits the variance into the factors' shares, interactions, and what the sample leaves open."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsobol.reduce.intervals import FEWEST_ITERATIONS
from xsobol.reduce.results import FACTOR
from xsobol.summary import kinds
from xsobol.summary.kinds import Measure


@dataclass(frozen=True, kw_only=True)
class Shares:
    """Parts that add up to 1 at each step, or are all NaN where the estimates say nothing."""

    factors: np.ndarray
    """As (factor, step)."""
    interactions: np.ndarray
    unresolved: np.ndarray
    excess: float
    """The most by which estimates added up to more than 1, before they were scaled down."""

    @classmethod
    def of(cls, data: xr.Dataset, measure: Measure, dim: Hashable) -> "Shares":
        data = data.transpose(FACTOR, dim, ...)
        # A factor with no estimate anywhere, such as an emulator's seed, is part of the rest.
        is_seen = data[measure.name].notnull().any([dim]).values
        if is_seen.any() and not is_seen.all():
            shares = cls.of(data.isel({FACTOR: is_seen}), measure, dim)
            factors = np.zeros(data[measure.name].shape)
            factors[is_seen] = shares.factors
            return replace(shares, factors=factors)
        estimates, bounds = data[measure.name].values, measure.bounds(data)
        # How much more the factors might cause alone, if their errors are independent.
        margin = np.sqrt(((bounds[1].values - estimates) ** 2).sum(axis=0)) if bounds else None
        usable = np.isfinite(estimates).all(axis=0)
        if margin is not None:
            usable &= margin < 1
        if kinds.N_VALID in data:
            enough = data[kinds.N_VALID] >= FEWEST_ITERATIONS
            usable &= enough.all([d for d in enough.dims if d != dim]).values

        claimed = np.where(usable, estimates.clip(0), np.nan)
        total = claimed.sum(axis=0)
        rest = (1 - total).clip(0)
        interactions = np.zeros_like(rest) * rest
        if margin is not None and measure is kinds.FIRST:
            interactions = _surely_interactions(data, rest - margin).clip(0, rest)
        return cls(
            factors=claimed / np.maximum(total, 1),
            interactions=interactions,
            unresolved=rest - interactions,
            excess=float(np.nanmax(total, initial=1)) - 1,
        )


def _surely_interactions(data: xr.Dataset, beyond_error: np.ndarray) -> np.ndarray:
    """Neither an emulator's misfit nor a factor that was left out of the result is interaction."""
    if kinds.Q2.name in data:
        beyond_error = beyond_error - (1 - data[kinds.Q2.name].values).clip(0, 1)
    if kinds.TOTAL.name in data:
        # Each interaction counts in at least two totals.
        gaps = (data[kinds.TOTAL.name] - data[kinds.FIRST.name]).clip(0).values
        return np.minimum(beyond_error, gaps.sum(axis=0) / 2)
    return beyond_error
