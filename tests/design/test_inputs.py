import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import UNIT


def drawn(declared, n=1024):
    return xs.sample({"x": declared}, n, rng=0).sel(run="A", drop=True).compute()


@pytest.mark.parametrize(
    ("declared", "quantile"),
    [
        ((2, 5), stats.uniform(2, 3).ppf),
        (stats.loguniform(1e-3, 1), stats.loguniform(1e-3, 1).ppf),
        (stats.Normal(mu=3, sigma=2), stats.norm(3, 2).ppf),
        (stats.poisson(4), stats.poisson(4).ppf),
    ],
)
def test_values_are_the_quantiles_of_the_unit_cube(declared, quantile):
    design = drawn(declared)
    np.testing.assert_allclose(design.x, quantile(design.unit_cube[:, 0]))


def test_discrete_inputs_are_whole_numbers():
    assert drawn(stats.randint(1, 4)).x.dtype == drawn(xs.Seed()).x.dtype == np.int64


def test_choices_follow_their_probabilities():
    soils = drawn(xs.Choice(["clay", "loam", "sand"], p=[0.25, 0, 0.75])).x
    assert soils.to_series().value_counts().to_dict() == {"clay": 256, "sand": 768}


def test_a_choice_among_maps():
    maps = xr.DataArray(np.arange(12.0).reshape(3, 4), {"lon": [1, 2, 3], "member": list("abcd")})
    for choice in (xs.Choice(maps, dim="member"), xs.Choice(list(maps.T))):
        values = drawn(choice, 8).x
        assert values.dims == ("iteration", "lon") and values.lon.values.tolist() == [1, 2, 3]
        np.testing.assert_array_equal(np.unique(values, axis=0), maps.T)


def test_a_field_draws_each_element_with_its_own_parameters():
    means = np.arange(6.0).reshape(2, 3)
    values = drawn(xs.Input(stats.norm(means, 1), coords={"y": [0, 1], "z": [5, 6, 7]})).x
    np.testing.assert_allclose(values.mean("iteration"), means, atol=0.01)
    np.testing.assert_allclose(np.corrcoef(values.values.reshape(-1, 6).T), np.eye(6), atol=0.05)


def test_inputs_that_depend_on_each_other():
    shares = drawn(xs.Joint(stats.dirichlet([1, 3, 4]), names=["p", "q", "r"])).to_dataarray()
    np.testing.assert_allclose(shares.sum("variable"), 1)
    np.testing.assert_allclose(shares.var("iteration"), stats.dirichlet([1, 3, 4]).var(), rtol=0.02)
    normal = stats.multivariate_normal([1, 2], [[2, 1], [1, 1]])
    np.testing.assert_allclose(
        np.cov(drawn(xs.Joint(normal, coords={"i": [0, 1]})).x.T), normal.cov, atol=0.02
    )
    ordered = drawn(xs.Joint(np.sort, names=["low", "high"]))
    assert (ordered.low <= ordered.high).all()


def test_a_fixed_value_is_no_factor_and_equal_bounds_are_an_inert_one():
    design = xs.sample({"a": (0, 1), "g": 9.81, "flat": (2, 2)}, 64, rng=0)
    assert (design.g == 9.81).all()
    found = xs.analyze(design.a * design.g * design.flat).compute()
    assert found.factor.values.tolist() == ["a", "flat"]
    assert found.total_order[1] == found.first_order[1] == 0


def test_groups():
    def factors(inputs, groups=None):
        return [run[3:] for run in xs.sample(inputs, 8, groups=groups).run.values[2:]]

    assert factors({k: xs.Input((0, 1), group=g) for k, g in zip("xyz", "bab")}) == ["b", "a"]
    assert factors(UNIT, {"late": ["c"], "early": ["b", "a"]}) == ["early", "late"]
    assert factors(UNIT, {"all": list(UNIT)}) == ["all"]
    design = xs.sample(UNIT, 1024, groups={"ac": ["a", "c"]}, rng=0)
    np.testing.assert_allclose(
        xs.analyze(design.a + design.b + design.c).first_order, [2 / 3, 1 / 3], atol=0.01
    )


@pytest.mark.parametrize(
    "declared",
    [
        (1, 0),
        (0, np.inf),
        (np.nan, 1),
        (0, 1, 2),
        None,
        stats.loguniform(-1, 1),
        stats.norm(0, -1),
        stats.norm([0, 1], 1),
        stats.gamma,
        xs.Choice([]),
        xs.Choice([1, 2], p=[0.5, 0.6]),
        xs.Choice([1, "a"]),
        xs.Joint(stats.dirichlet([1, 1]), names=["p", "q", "r"]),
        xs.Input((0, 1), coords={"run": [1, 2]}),
    ],
)
def test_a_bad_input_is_refused_by_name(declared):
    with pytest.raises(ValueError, match="'depth'"):
        xs.sample({"a": (0, 1), "depth": declared}, 8)


@pytest.mark.parametrize("name", ["a|b", "iteration", "run", "", 3])
def test_a_bad_name_is_refused(name):
    with pytest.raises(ValueError, match="cannot name an input"):
        xs.sample({name: (0, 1)}, 8)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["a", "b"], "h": ["b"]}, "'b' is in two groups"),
        ({"g": ["aa"]}, "Did you mean 'a'"),
        ({"a": ["b"]}, "name of an input"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        xs.sample(UNIT, 8, groups=groups)
