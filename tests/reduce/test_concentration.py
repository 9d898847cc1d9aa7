"""Pooled results count the cells that hold their variance."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs

DESIGN = xs.sample({"slip": (0, 1), "creep": (0, 1)}, 64, rng=0).compute()
ANALYSES = {
    "analyze": xs.analyze,
    "regress": lambda outputs, **options: xs.regress(DESIGN, outputs, **options),
    "ratio": lambda outputs, **options: xs.correlation_ratio(DESIGN, outputs, **options),
    "emulator": lambda outputs, **options: xs.emulate(
        DESIGN.sel(run=["A"]), outputs.sel(run=["A"])
    ).indices(**options),
}


def ice_sheet():
    """Creep drives 97 cells, and slip 2 of far more variance. One is constant."""
    slip, creep = xr.DataArray(np.zeros((2, 100)), dims=["factor", "cell"])
    slip[:2], creep[2:-1] = 50, 1
    return slip * DESIGN.slip + creep * DESIGN.creep


def said_of(result):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        leader = xs.table(result).index[0]
    return leader, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_few_cells_are_named_and_the_remedy_works(name):
    analyse, outputs = ANALYSES[name], ice_sheet()
    pooled = analyse(outputs.chunk(cell=30), aggregate="cell").compute()
    v = analyse(outputs).output_variance
    assert pooled.cells_pooled == 99
    np.testing.assert_allclose(pooled.cells_effective, np.exp(stats.entropy(v)), rtol=1e-4)
    leader, said = said_of(pooled)
    assert leader == "slip" and "A few cells" in said and "weights=(1 / v).where(v > 0, 0)" in said

    equal = analyse(outputs, aggregate="cell", weights=(1 / v).where(v > 0, 0))
    np.testing.assert_allclose(equal.cells_effective, 99, rtol=1e-4)
    leader, said = said_of(equal)
    assert leader == "creep" and "cells" not in said


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    "spread", [np.linspace(0, 1, 500), np.geomspace(1, 100, 500), np.r_[8, np.ones(999)]]
)
def test_ordinary_maps_get_no_warning(spread, scale):
    result = xs.analyze(scale * xr.DataArray(spread, dims="cell") * DESIGN.slip, aggregate=...)
    np.testing.assert_allclose(result.cells_effective, np.exp(stats.entropy(spread**2)))
    assert "cells" not in said_of(result)[1]


def test_each_step_that_is_kept_has_its_own_count():
    level = xr.DataArray([np.ones(40), np.r_[1e3, np.ones(39)]], dims=["time", "cell"])
    result = xs.analyze(level * DESIGN.slip, aggregate="cell")
    np.testing.assert_allclose(result.cells_effective, [40, 1], rtol=1e-3)
    assert "A few cells held most of the variance for 50%" in xs.describe(result)
