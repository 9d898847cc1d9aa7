import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.plot.scenes import texts, words_in

NAMES = pd.Index([f"r{i}" for i in range(48)], name="member")


@pytest.fixture(scope="module")
def emulator():
    """Member r7 went wrong. The cells lie far apart, and one is constant and one empty."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((48, 2)), NAMES, ["a", "b"])
    flow = xr.DataArray(table.a + table.b + 0.05 * rng.normal(size=48) + (NAMES == "r7"))
    site = xr.DataArray([1, 2, 0, np.nan], {"site": [1, 2, 3, 4]})
    return xs.emulate(table, (site * (flow + 1000)).rename("flow").chunk(site=2))


def test_one_cell_shows_the_held_out_predictions_with_their_intervals(emulator):
    (ax,) = xs.plot.validation(emulator, at={"site": 2}).axes
    checked = emulator.validate().sel(site=2).compute()
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(
        np.array(points.get_data(), float), [checked.actual, checked.predicted]
    )
    lengths = [np.ptp(bar[:, 1]) for bar in bars.get_segments()]
    np.testing.assert_allclose(lengths, 2 * 1.96 * checked.predicted_sd)
    assert texts(ax.get_legend().get_texts())[0] == "member r7"


def test_pooled_cells_are_scaled_so_that_their_differences_do_not_flatter_the_fit(emulator):
    figure = xs.plot.validation(emulator)
    (ax,) = figure.axes
    runs = np.array(ax.containers[0][0].get_xdata(), float)
    assert (len(runs), runs.mean(), runs.std()) == pytest.approx((2 * 48, 0, 1), abs=1e-9)
    assert texts(ax.get_legend().get_texts())[0] == "member r7"
    assert "pooled over site" in words_in(figure)


@pytest.mark.parametrize("site", [3, 4, [3, 4]])
def test_cells_without_a_fit_say_so(emulator, site):
    assert "no estimate" in words_in(xs.plot.validation(emulator, at={"site": site}))


def test_the_band_of_an_effect_is_its_95_percent_interval(emulator):
    ax = xs.plot.effects(emulator, at={"site": 1}, top=1).axes[0]
    curve = emulator.effects().sel(site=1, factor=ax.get_xlabel()).compute()
    heights = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx((curve.main_effect + 1.96 * curve.main_effect_se).max())
