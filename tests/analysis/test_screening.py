import numpy as np
import pytest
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


def test_a_factor_without_a_signed_step_gives_its_mean_absolute_change():
    inputs = {**UNIT, "soil": xs.Choice([1, 5]), "seed": xs.Seed()}
    design = xs.sample(inputs, 32, scheme="radial", groups={"ab": ["a", "b"]}, rng=0).compute()
    outputs = design.a + design.b + design.c + design.soil
    found = xs.screen(outputs)
    assert found.signed.values.tolist() == [False, True, False, False]
    assert found.mu.isnull().equals(~found.signed) and found.sigma.isnull().equals(~found.signed)
    assert found.mu_star.loc["ab"] == pytest.approx(
        abs(outputs.sel(run="AB:ab") - outputs.sel(run="A")).mean()
    )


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
