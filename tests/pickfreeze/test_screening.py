import numpy as np
import pytest
import xarray as xr
from SALib.analyze import morris as morris_analysis
from SALib.sample import morris as morris_sampling
from scipy import stats

import xsobol as xs
from tests.support import UNIT, assert_close, gridded


@pytest.mark.parametrize("scheme", ["radial", "saltelli", "symmetric", "trajectories"])
def test_effects_are_in_unit_cube_steps(scheme):
    design = xs.sample({"a": (0, 1), "b": (0, 1000)}, 16, scheme=scheme, rng=0)
    found = xs.screen(xs.evaluate(lambda a, b: b - a, design))
    np.testing.assert_allclose(found.mu_star, [1, 1000])
    np.testing.assert_allclose(found.mu, [-1, 1000])
    np.testing.assert_allclose(found.sigma, 0, atol=1e-6)


def test_summaries_of_the_effects():
    design = xs.sample(UNIT, 32, scheme="radial", rng=0).compute()
    outputs = np.sin(6 * design.a) * design.b
    step = design.a.sel(run="AB:a") - design.a.sel(run="A")
    effects = ((outputs.sel(run="AB:a") - outputs.sel(run="A")) / step).values
    found = xs.screen(outputs).sel(factor="a")
    expected = effects.mean(), abs(effects).mean(), effects.std(ddof=1)
    np.testing.assert_allclose([found.mu, found.mu_star, found.sigma], expected)
    assert found.mu_star_se == pytest.approx(stats.sem(abs(effects).reshape(16, 2).mean(axis=1)))


def test_the_interaction_measure_is_equation_4():
    design = xs.sample(UNIT, 32, scheme="symmetric", rng=0).compute()
    outputs = design.a * design.b + design.c
    a, b, c, d = outputs.sel(run=["A", "B", "AB:a", "BA:a"]).values.T
    expected = abs(a - c + b - d).mean() / 2
    np.testing.assert_allclose(
        xs.screen(outputs).interaction_effect[[0, 2]], [expected, 0], atol=1e-12
    )


def test_a_factor_without_a_signed_step_gives_its_mean_change_over_the_mean_step():
    inputs = {**UNIT, "soil": xs.Choice([1, 5]), "seed": xs.Seed()}
    design = xs.sample(inputs, 32, scheme="radial", groups={"ab": ["a", "b"]}, rng=0).compute()
    outputs = design.a + design.b + design.c + design.soil
    found = xs.screen(outputs)
    assert found.signed.values.tolist() == [False, True, False, False]
    assert found.mu.isnull().equals(~found.signed) and found.sigma.isnull().equals(~found.signed)
    assert found.mu_star.loc["ab"] == pytest.approx(
        3 * abs(outputs.sel(run="AB:ab") - outputs.sel(run="A")).mean()
    )


@pytest.mark.parametrize("groups", [["g", "g", "t"], ["g", "g", "t", "t"]])
@pytest.mark.parametrize("levels", [4, 6])
def test_grouped_trajectories_give_salibs_mu_star(groups, levels):
    count = len(groups)
    problem = {"num_vars": count, "names": list("pqtu")[:count], "bounds": [[0, 1]] * count}
    problem["groups"] = groups
    X = morris_sampling.sample(problem, 8, num_levels=levels, seed=0)
    theirs = morris_analysis.analyze(problem, X, 3 * X[:, 0] + 2.5 * X[:, 2], num_levels=levels)
    design = xs.sample(problem, 8, scheme=xs.Trajectories(levels), rng=0)
    np.testing.assert_allclose(xs.screen(3 * design.p + 2.5 * design.t).mu_star, theirs["mu_star"])


def test_a_group_ranks_fairly_on_radial_runs():
    design = xs.sample(UNIT, 256, scheme="radial", groups={"ab": ["a", "b"]}, rng=0)
    np.testing.assert_allclose(
        xs.screen(3 * design.a + 2.5 * design.c).mu_star, [3, 2.5], rtol=0.03
    )


def test_symmetric_runs_pool_the_effects_of_both_sides():
    design = xs.sample(UNIT, 16, scheme="symmetric", rng=0).compute()
    outputs = np.sin(6 * design.a) * design.b
    ends, starts = ["AB:a", "BA:a"], ["A", "B"]
    change, step = (x.sel(run=ends).values - x.sel(run=starts).values for x in (outputs, design.a))
    effects = (change / step).ravel()
    found = xs.screen(outputs).sel(factor="a")
    expected = effects.mean(), abs(effects).mean(), effects.std(ddof=1), 32
    np.testing.assert_allclose([found.mu, found.mu_star, found.sigma, found.n_valid], expected)


@pytest.mark.parametrize("scheme", ["radial", "trajectories"])
def test_sizes_give_the_measures_of_each_prefix(scheme):
    outputs = gridded(16, scheme=scheme)
    found = xs.screen(outputs.chunk(iteration=5), sizes=[12, 2, 4]).compute()
    assert found.n.values.tolist() == [2, 4, 12]
    for n in found.n.values:
        assert_close(found.sel(n=n), xs.screen(outputs[:n]))
    with pytest.raises(ValueError, match="up to n = 16"):
        xs.screen(outputs, sizes=[32])


def test_aggregate_is_the_weighted_mean_of_the_cells_that_have_data():
    outputs, area = gridded(16, scheme="symmetric"), xr.DataArray([1.0, 2.0, 5.0], dims="y")
    outputs.values[:, :, 0, 0] = np.nan
    found = xs.screen(outputs.chunk(y=2), aggregate="y", weights=area)
    measures = ["mu", "mu_star", "sigma", "interaction_effect"]
    assert_close(found, xs.screen(outputs)[measures].weighted(area).mean("y"))
    assert (found.n_valid == 32).all() and found.mu_star_ci.notnull().all()


def test_steps_of_zero_are_left_out():
    model = xs.models.K()
    design = xs.sample(model.inputs, 1024, scheme="radial", sampler="sobol-shifted")
    found = xs.screen(model(**design.compute()))
    assert 20 * 1024 - found.n_valid.sum() == 82
    assert found.mu_star.notnull().all()


@pytest.mark.parametrize("scheme", ["symmetric", "trajectories"])
def test_chunks_and_the_order_of_runs_do_not_matter(scheme):
    outputs = gridded(32, scheme=scheme)
    outputs[3, 2, 0, 0] = np.nan
    turned = outputs.isel(run=slice(None, None, -1)).T.chunk(iteration=7, run=1, x=3)
    assert_close(xs.screen(turned), xs.screen(outputs))


def test_refusals():
    with pytest.raises(ValueError, match="unit_step"):
        xs.screen(gridded(8).drop_vars("unit_step"))
    with pytest.raises(ValueError, match="Pass them to screen"):
        xs.analyze(gridded(8, scheme="trajectories"))
    with pytest.raises(ValueError, match="needs the runs of 'x2'"):
        xs.screen(gridded(8, scheme="trajectories").drop_sel(run="step:x2"))
