from functools import partial

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from xsobol.summary.averaging import averaged

DESIGN = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0).compute()
SLOPE = xr.DataArray([[-3, 0.5, np.nan], [0, 2, 9]], dims=["time", "x"])
OUTPUTS = SLOPE * DESIGN.a + (SLOPE != 0) * DESIGN.b**2


@pytest.mark.parametrize("dims", [["x"], ["time", "x"]])
@pytest.mark.parametrize(
    ("analyse", "name"),
    [
        (xs.analyze, "total_order"),
        (xs.analyze, "cells_effective"),
        (xs.screen, "mu_star"),
        (partial(xs.regress, DESIGN), "src_magnitude"),
        (partial(xs.correlation_ratio, DESIGN), "first_order"),
        (partial(xs.pawn, DESIGN), "pawn"),
    ],
)
def test_the_means_are_the_pooled_estimates(analyse, name, dims):
    found = averaged(analyse(OUTPUTS), aggregate=dims)
    expected = analyse(OUTPUTS, aggregate=dims)[name]
    xr.testing.assert_allclose(found[name].transpose(*expected.dims), expected)
    assert not [each for each in found if each.endswith("_ci")]
