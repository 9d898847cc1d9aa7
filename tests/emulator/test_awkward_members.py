"""Failed members, gaps, masks, odd tables and large ensembles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.emulator.ensembles import UNIFORM, by_member, holds, share_of_b, sloped, table_of
from tests.support import INDICES, assert_close


def test_every_kind_of_hole_gives_the_answer_from_the_rest():
    table = table_of(64)
    outputs = sloped(table, 40)
    values = outputs.values
    values[np.random.default_rng(0).random(values.shape) < 0.15] = np.nan
    values[5], values[:40, 10], values[7, 11] = np.nan, np.nan, np.inf
    values[:, 0], values[:, 1], values[4:, 2] = np.nan, 7, np.nan
    emulator = xs.emulate(table, outputs, distributions=UNIFORM)
    found = emulator.indices()
    np.testing.assert_allclose(found.total_order[1, 3:], share_of_b(outputs)[3:], atol=2e-3)
    np.testing.assert_array_equal(found.n_valid[0], np.isfinite(values).sum(axis=0))
    assert found.first_order[:, :3].isnull().all() and found.q2[:3].isnull().all()
    assert (found.output_mean[1], found.output_variance[1]) == (7, 0)
    np.testing.assert_array_equal(emulator.predict(table[:1])[0, :3], [np.nan, 7, np.nan])
    assert np.isfinite(emulator.indices(aggregate=...).first_order_ci).all()


def test_a_cell_with_gaps_is_as_honest_as_a_complete_one():
    table = table_of(160)
    values = by_member(12**0.5 * table.a + np.random.default_rng(0).normal(size=160))
    half = np.arange(160) % 2 == 0
    found = xs.emulate(table, xr.concat([values, values.where(half)], "x")).indices().isel(x=1)
    alone = xs.emulate(table[half].reset_index(drop=True), values[half]).indices()
    assert_close(found, alone, ["q2", *INDICES], atol=0.05)


def test_outputs_with_nothing_to_fit():
    table = table_of(20)
    found = xs.emulate(table, by_member(np.full(20, np.nan)).expand_dims(x=2)).indices(order=2)
    assert found.second_order.isnull().all() and found.q2.isnull().all()


def test_constant_inputs_get_0_and_change_nothing():
    table = table_of(24, "ab")
    outputs = by_member(table.a * table.b)
    plain = xs.emulate(table, outputs).indices(order=2)
    found = xs.emulate(table.assign(k=2.0, name="x")[["k", "a", "name", "b"]], outputs).indices(
        order=2
    )
    assert_close(found, plain)
    assert (found.total_order.sel(factor=["k", "name"]) == 0).all()
    assert found.pair_total_order.sel(factor="k", factor_2="a") == plain.total_order[0]


def test_neither_the_order_of_members_nor_the_units_matter():
    table = table_of(32).rename_axis("member")
    outputs = by_member(np.exp(3 * table.a * table.b)).assign_coords(member=table.index)
    plain = xs.emulate(table, outputs).indices()
    shuffled = xs.emulate(1e-9 * table.sample(frac=1, random_state=0), 1e-200 * outputs[::-1])
    assert_close(shuffled.indices(), plain, ["q2", *INDICES, "total_order_ci"], atol=1e-4)


def test_a_full_grid_of_a_few_levels_with_repeats():
    grid = pd.MultiIndex.from_product(
        [["wet", "dry"], [1, 2, 3], range(5)], names=["a", "b", "run"]
    )
    table = grid.to_frame(index=False)[["a", "b"]]
    found = xs.emulate(table, by_member((table.a == "wet") * table.b)).indices()
    np.testing.assert_allclose(found.first_order, [0.75, 0.125], atol=0.005)
    declared = {"a": xs.Choice(["wet", "dry"], [0.9, 0.1])}
    found = xs.emulate(table, by_member((table.a == "wet") * table.b), distributions=declared)
    np.testing.assert_allclose(found.indices().first_order, [0.36 / 0.96, 0.54 / 0.96], atol=0.005)


@pytest.mark.parametrize("scheme", ["radial", "symmetric"])
def test_the_runs_of_any_scheme_will_do(scheme):
    design = xs.sample(UNIFORM, 16, scheme=scheme, rng=0).compute()
    found = xs.emulate(design, design.a + 2 * design.b).indices()
    np.testing.assert_allclose(found.total_order, [0.2, 0.8, 0], atol=0.003)


@pytest.mark.slow
def test_members_past_the_limit_test_and_correct_the_fit():
    table = table_of(20_000).sort_values("a", ignore_index=True)
    outputs = by_member(12**0.5 * table.a + np.random.default_rng(0).normal(size=20_000))
    found = xs.emulate(table, outputs).indices()
    assert holds(found, "first_order", np.array([0.5, 0, 0]))
    assert found.first_order_se.max() < 0.01 and found.n_valid[0] == 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"g": ["a", "d"]}}, "Unknown input in groups 'd'"),
        ({"groups": {"g": ["a"], "h": ["a"]}}, "in two groups"),
        ({"groups": {"a": ["b", "c"]}}, "name of an input outside it"),
        ({"distributions": {"d": (0, 1)}}, "Unknown input in distributions 'd'"),
        ({"distributions": {"a": 0.5, "b": (0, 1)}}, "'a' is fixed, but the members vary it"),
        ({"dim": "ensemble"}, "needs the dims 'ensemble'"),
        ({"correlation": "member"}, "Did you mean 'members'"),
        ({"correlation": np.full((3, 3), 2.0)}, "diagonal must be 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    table = table_of(20)
    with pytest.raises(ValueError, match=message):
        xs.emulate(table, by_member(table.a), **options)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::xsobol.ResultWarning")
@pytest.mark.parametrize("mean", [6, 8])
def test_skewed_members_serve_a_distribution_whose_tail_passes_zero(mean):
    """The members alone would be fitted on a log scale."""
    quantiles = table_of(128)
    table = pd.DataFrame({"a": stats.lognorm(0.6, scale=7).ppf(quantiles.a), "b": quantiles.b})
    asked = {"a": stats.norm(mean, 2), "b": (0, 1)}
    found = xs.emulate(table, table.a + 48**0.5 * table.b, distributions=asked).indices()
    np.testing.assert_allclose(found.total_order, [0.5, 0.5], atol=0.02)
