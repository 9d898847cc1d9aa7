"""Members that repeat each other, that lie on Sobol' points, or that cannot give a measure."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import xsobol as xs
from tests.ensemble import kinds_of_ensemble as kinds
from tests.ensemble.kinds_of_ensemble import table_of

MEASURES = [xs.pawn, xs.delta, xs.regress, xs.correlation_ratio]


def rough_cells(table, cells=300):
    """Cells that are unrelated to each other, and each a rough function of a, b and c alone."""
    frequencies = np.random.default_rng(0).normal(0, 12, (3, cells))
    return np.sin(table[["a", "b", "c"]].to_numpy() @ frequencies + np.arange(cells))


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds.REPEATING)
def test_members_that_repeat_each_other_do_not_vouch_for_each_other(kind):
    table = table_of(kind, 0)
    outputs, inert = rough_cells(table), {"factor": list("defg")}
    for measure in (xs.pawn, xs.delta):
        assert measure(table, outputs, interval=None).above_noise.sel(inert).mean() < 0.08
    assert abs(xs.correlation_ratio(table, outputs).first_order.sel(inert).mean()) < 0.01
    fit = xs.regress(table, outputs)
    low, high = fit.src_ci.sel(inert).transpose("bound", ...)
    assert ((low < 0) & (high > 0)).mean() > 0.9
    assert fit.r2_adjusted.mean() < 0.02


def test_of_plain_pick_freeze_rows_two_in_each_iteration_are_used():
    table = table_of(kinds.pick_freeze, 0)
    assert xs.pawn(table, kinds.linear(table), interval=None).n == 2 * 64


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (kinds.one_at_a_time, "one input at a time"),
        (kinds.trajectories, "differ from another in one input alone"),
        (kinds.scenarios_by_policies, "always go together"),
        (lambda rng: np.tile(rng.random((12, 8)), (5, 1)), "worth only 12 separate draws"),
    ],
)
def test_members_that_cannot_give_a_measure_are_doubtful(measure, kind, cause):
    table = table_of(kind, 0)
    with pytest.warns(xs.ResultWarning, match=cause) as caught:
        found = measure(table, kinds.linear(table))
    assert [str(each.message) for each in caught] == [found.attrs["doubt"]]
    assert found.doubtful.sel(factor="a")
    with pytest.warns(xs.ResultWarning) as caught:
        assert xs.table(found).doubtful["a"]
    assert any(cause in str(each.message) for each in caught)


def test_ordinary_tables_with_ties_are_in_no_doubt():
    generator = np.random.default_rng(0)
    grid = pd.MultiIndex.from_product([range(3)] * 4, names=list("abcd")).to_frame(index=False)
    mostly_zero = table_of(kinds.random, 0) * (generator.random((256, 8)) < 0.3)
    for table in (grid, mostly_zero, table_of(kinds.random, 0).round(1), mostly_zero > 0):
        found = xs.regress(table, kinds.linear(table))
        assert not found.doubtful.any()
        assert "doubt" not in found.attrs
    assert xs.correlation_ratio(table, kinds.linear(table)).n == 256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shares"),
    [(kinds.linear, kinds.LINEAR_SHARES), (kinds.product, kinds.PRODUCT_SHARES)],
)
def test_the_correlation_ratio_is_right_on_sobol_points(model, shares):
    for seed in range(4):
        table = table_of(kinds.sobol_points, seed)
        found = xs.correlation_ratio(table, model(table))
        np.testing.assert_allclose(found.first_order, shares, atol=0.02)
        low, high = found.first_order_ci.T.values
        assert ((low < shares + 1e-5) & (shares <= high)).all()


def test_on_correlated_sobol_points_an_input_keeps_what_it_carries():
    matrix = [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]
    inputs = dict.fromkeys("abc", norm())
    design = xs.sample(inputs, 256, scheme="ensemble", correlation=matrix, rng=0)
    found = xs.correlation_ratio(design, design.a + design.c)
    np.testing.assert_allclose(found.first_order, [0.5, 0.18, 0.5], atol=0.03)


@pytest.mark.slow
def test_delta_is_right_on_sobol_points():
    """For a sum of normals, delta follows from each input's share."""
    found = []
    for seed in range(6):
        design = xs.sample(dict.fromkeys("abcdefgh", norm()), 512, scheme="ensemble", rng=seed)
        table = xs.run_table(design)[kinds.NAMES]
        table.attrs = {}
        found.append(xs.delta(table, table.a + 2 * table.b + 3 * table.c, interval=None))
    found = xr.concat(found, "design")
    np.testing.assert_allclose(found.delta.mean("design")[:3], [0.0890, 0.2016, 0.3874], atol=0.03)
    assert found.above_noise[:, 3:].mean() <= 0.1
