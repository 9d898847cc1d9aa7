"""Cases in which the emulator could look surer than it is."""

import numpy as np
import pytest
from scipy import stats

import xsobol as xs


@pytest.mark.parametrize("rho", [0.5, 0.7, 0.9])
def test_shapley_intervals_allow_for_the_simulations_own_error(rho):
    correlation = [[1, rho, 0], [rho, 1, 0], [0, 0, 1]]
    inputs = dict.fromkeys("abc", stats.norm())
    design = xs.sample(inputs, 64, scheme="ensemble", correlation=correlation, rng=0)
    found = xs.emulate(design, design.a + 2 * design.b + design.c).shapley()
    # Each of a correlated pair gets the mean of what it explains first and what it explains last.
    shares = [((1 + 2 * rho) ** 2 + 1 - rho**2) / 2, ((2 + rho) ** 2 + 4 * (1 - rho**2)) / 2, 1]
    low, high = found.shapley_ci.transpose("bound", ...).values
    assert (np.abs(np.divide(shares, 6 + 4 * rho) - (low + high) / 2) <= (high - low) / 2).all()
