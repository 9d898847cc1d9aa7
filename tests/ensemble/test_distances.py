"""`pawn` and `delta`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from SALib.analyze import pawn as salib_pawn
from scipy import stats

import xsobol as xs
from tests.benchmarks.ensemble_accuracy import ishigami, linear
from tests.support import assert_close
from xsobol.ensemble.distances import _distance_by_chance

both = pytest.mark.parametrize("method", [xs.pawn, xs.delta])


def along_members(values):
    return xr.DataArray(np.asarray(values), dims=("member", "cell")[: np.ndim(values)])


@pytest.mark.parametrize(
    ("statistic", "in_salib"), [("median", "median"), ("mean", "mean"), ("max", "maximum")]
)
def test_pawn_agrees_with_salib(statistic, in_salib):
    table, outputs = ishigami(np.random.default_rng(0), 1000)
    problem = {"num_vars": 3, "names": list(table), "bounds": [[-np.pi, np.pi]] * 3}
    expected = salib_pawn.analyze(problem, table.to_numpy(), outputs.values)[in_salib]
    found = xs.pawn(table, outputs, dim="member", statistic=statistic)
    # SALib leaves each input's largest member out of its last bin, of 100 members.
    np.testing.assert_allclose(found.pawn, expected, atol=0.001 if statistic == "mean" else 0.01)


def test_pawn_equals_scipys_distances_with_ties_choices_and_failed_members():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "number": generator.random(250),
            "count": generator.integers(3, size=250),
            "soil": generator.choice(list("abcdefg"), 250),
        }
    )
    rain = (4 * table.number + table["count"] + generator.normal(size=250) - 4).clip(0).round()
    rain[:50] = np.nan
    kept = table.assign(number=pd.qcut(table.number[50:], 4))[50:]
    expected = [
        np.median([stats.ks_2samp(part, rain[50:]).statistic for _, part in rain.groupby(bins)])
        for bins in (kept[name].astype(str) for name in kept)
    ]
    found = xs.pawn(table, along_members(rain), dim="member", bins=4)
    np.testing.assert_allclose(found.pawn, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "exact"), [(ishigami, [0.263, 0.425, 0.210]), (linear, [0.0890, 0.2016, 0.3874, 0])]
)
def test_delta_meets_known_values_within_narrow_intervals(model, exact):
    found = xs.delta(*model(np.random.default_rng(0), 10_000), dim="member")
    low, high = found.delta_ci.T.values
    assert ((low <= exact) & (exact <= high)).all()
    assert (high - low).max() < 0.07
    np.testing.assert_allclose(found.delta, exact, atol=0.03)


def test_the_distance_by_chance_is_the_hypergeometric_mean():
    sizes, counts, hits = np.array([3, 7, 20]), np.array([0, 1, 11, 18]), np.arange(31)
    expected = sum(
        stats.hypergeom.pmf(hits, 30, size, count) @ abs(hits - size * count / 30)
        for size in sizes
        for count in counts
    )
    assert _distance_by_chance(sizes, counts[None]) == pytest.approx(expected / 60)


@both
@pytest.mark.parametrize("kind", ["skewed", "mostly zero", "failing"])
def test_an_inert_input_clears_the_floor_in_a_twentieth_of_the_cells(method, kind):
    generator = np.random.default_rng(0)
    acts = generator.random(200)
    soil = generator.choice(["clay", "sand", "peat"], 200, p=[0.8, 0.15, 0.05])
    table = pd.DataFrame({"acts": acts, "inert": generator.random(200), "soil": soil})
    # Cells that were much alike would clear the floor, or not, all together.
    values = along_members(acts[:, None] + generator.normal(size=(200, 2000)))
    outputs = {
        "skewed": np.exp(values),
        "mostly zero": (values - 1).clip(0),
        "failing": values.where(along_members(acts < 0.7)),
    }
    share = method(table, outputs[kind], dim="member", interval=None).above_noise.mean("cell")
    assert share[0] > 0.1
    assert ((share[1:] > 0.025) & (share[1:] <= 0.07)).all()


@both
@pytest.mark.parametrize("interval", ["jackknife", "bootstrap"])
def test_standard_errors_match_the_scatter_between_cells(method, interval):
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"x": generator.normal(size=400)})
    outputs = along_members(table.to_numpy() + generator.normal(size=(400, 200)))
    found = method(table, outputs, dim="member", interval=interval)
    name = method.__name__
    assert 0.9 < found[f"{name}_se"].mean() / found[name].std() < 1.7


@both
def test_only_ranks_matter(method):
    table, outputs = linear(np.random.default_rng(0), 200)
    found = method(table, np.exp(3 * outputs), dim="member")
    assert_close(
        found, method(table, outputs, dim="member").drop_vars(["output_mean", "output_variance"])
    )


@both
def test_pooling_finds_an_effect_too_weak_for_one_cell(method):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((200, 2)), columns=["weak", "inert"])
    outputs = along_members(table[["weak"]].to_numpy() / 2 + generator.normal(size=(200, 500)))
    assert method(table, outputs, dim="member").above_noise[0].mean() < 0.3
    pooled = method(table, outputs, dim="member", aggregate="cell")
    assert pooled.above_noise.values.tolist() == [True, False]
    assert pooled[f"{method.__name__}_ci"].sel(factor="inert", bound="low") == 0


@both
def test_a_constant_input_gets_zero(method):
    table, outputs = linear(np.random.default_rng(0), 100)
    found = method(table.assign(inert=1.0), outputs, dim="member").sel(factor="inert")
    assert found[method.__name__] == 0
    assert not found.above_noise


@both
def test_too_few_members_are_refused_or_give_nan(method):
    table, outputs = linear(np.random.default_rng(0), 100)
    with pytest.raises(ValueError, match="at least 20 members, and there are 19"):
        method(table[:19], outputs[:19], dim="member")
    found = method(table, outputs.where(outputs.member < 19), dim="member")
    assert found[method.__name__].isnull().all()
    assert not found.above_noise.any()


def test_the_floor_of_cells_without_ties_is_the_known_critical_value():
    table = pd.DataFrame({"half": [0, 1] * 200})
    outputs = along_members(np.random.default_rng(0).normal(size=(400, 3)))
    # Either half is half as far from the whole as from the other half.
    expected = stats.kstwobign.ppf(0.95) * (2 / 200) ** 0.5 / 2
    found = xs.pawn(table, outputs, dim="member")
    np.testing.assert_allclose(found.noise_floor, expected, rtol=0.05)
