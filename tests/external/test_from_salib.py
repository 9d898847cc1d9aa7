import dask.array as da
import numpy as np
import pytest
import xarray as xr
from SALib.analyze import sobol as salib_analysis
from SALib.sample import latin, sobol

import xsobol as xs
from tests.support import assert_close, no_computing

PLAIN = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}


def study(problem=PLAIN, second=True, n=1024):
    X = sobol.sample(dict(problem), n, calc_second_order=second, seed=1)
    return X, xs.models.Ishigami()(**dict(zip(problem["names"], X.T)))


@pytest.mark.parametrize("second", [False, True])
@pytest.mark.parametrize("groups", [None, ["b", "a", "b"]])
def test_the_layout_is_recognised_and_the_indices_are_salibs(second, groups):
    problem = {**PLAIN, "groups": groups}
    X, Y = study(problem, second)
    theirs = salib_analysis.analyze(problem, Y, second, seed=1)
    found = xs.analyze(xs.from_salib(problem, Y, X=X), estimator="saltelli")
    assert found.factor.values.tolist() == (["b", "a"] if groups else PLAIN["names"])
    np.testing.assert_allclose(found.total_order, theirs["ST"], rtol=1e-12)
    np.testing.assert_allclose(found.first_order, theirs["S1"], atol=2e-3)


def test_y_may_be_lazy_and_have_cells():
    Y = study()[1]
    lazy = xr.DataArray(da.from_array(np.outer(Y, [1, 2]), (1001, 1)), {"x": [5, 6]}, ("row", "x"))
    with no_computing():
        found = xs.analyze(xs.from_salib(PLAIN, lazy))
    assert_close(found.sel(x=6), xs.analyze(xs.from_salib(PLAIN, 2 * Y)))


def test_refusals():
    X, Y = study(second=False, n=8)
    with pytest.raises(ValueError, match="fit both"):
        xs.from_salib(PLAIN, Y)
    assert xs.from_salib(PLAIN, Y, calc_second_order=False).shape == (8, 5)
    with pytest.raises(ValueError, match="not sampled with"):
        xs.from_salib(PLAIN, Y, X=X, calc_second_order=True)
    with pytest.raises(ValueError, match="correlation_ratio"):
        xs.from_salib(PLAIN, Y, X=latin.sample(dict(PLAIN), 40, seed=1))
    with pytest.raises(ValueError, match="no multiple"):
        xs.from_salib(PLAIN, Y[1:])
