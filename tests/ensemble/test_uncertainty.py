import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT, gridded, no_computing


def test_an_ensemble_agrees_with_numpy_on_its_finite_members():
    values = 1e6 + np.random.default_rng(0).lognormal(size=(101, 5))
    values[:30, 1], values[:, 4] = np.nan, np.nan
    outputs = xr.DataArray(values, dims=("member", "x"), attrs={"units": "m"}).fillna(np.inf)
    with no_computing():
        lazy = xs.uncertainty(outputs.chunk(member=7, x=2), (0, 0.33, 1), dim="member")
    found, values = lazy.isel(x=slice(4)).compute(), values[:, :4]
    np.testing.assert_allclose(found.output_mean, np.nanmean(values, 0), rtol=1e-14)
    np.testing.assert_allclose(found.output_sd, np.nanstd(values, 0, ddof=1))
    expected = np.nanquantile(values, found["quantile"], axis=0)
    np.testing.assert_allclose(found.output_quantiles, expected, rtol=1e-14)
    assert lazy.n_valid.values.tolist() == [101, 71, 101, 101, 0]
    assert lazy.drop_vars("n_valid").isel(x=4).isnull().all().to_dataarray().all()
    assert found.output_sd.units == "m"


@pytest.mark.parametrize(("scheme", "fair"), [("saltelli", ["A", "B"]), ("radial", ["A"])])
def test_a_design_gives_its_base_runs_only(scheme, fair):
    outputs = gridded(scheme=scheme)
    found = xs.uncertainty(outputs.to_dataset(name="g"))["g"]
    expected = outputs.sel(run=fair).quantile([0.05, 0.5, 0.95], ["iteration", "run"])
    xr.testing.assert_allclose(found.output_quantiles, expected)


def test_refusals():
    design = xs.sample(UNIT, 8, scheme="trajectories", rng=0)
    with pytest.raises(ValueError, match="no fair sample"):
        xs.uncertainty(design.a)
    with pytest.raises(ValueError, match="Name the dim"):
        xs.uncertainty(design.a.isel(run=0).expand_dims(day=2))
    with pytest.raises(ValueError, match="from 0 to 1"):
        xs.uncertainty(design.a, quantiles=(5, 95))
