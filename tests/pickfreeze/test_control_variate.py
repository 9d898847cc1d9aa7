"""The control-variate estimator."""

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import INDICES, UNIT, assert_close
from xsobol.pickfreeze.control_variate import unit_cube


def analyse(outputs, design, **options):
    return xs.analyze(outputs, estimator="control-variate", design=design, **options)


@pytest.mark.parametrize("scheme", ["saltelli", "symmetric"])
def test_a_smooth_model_is_far_more_accurate_than_by_saltelli(scheme):
    model = xs.models.Ishigami()
    design = xs.sample(model.inputs, 256, scheme=scheme, rng=0)
    found = xs.analyze(model(**design), estimator=["control-variate", "saltelli"], design=design)
    ours, plain = (
        abs(found[INDICES] - model.exact).to_dataarray().mean(["variable", "factor"]).values
    )
    assert ours < 0.004 and ours < plain / 3


def test_groups_vectors_and_seeds_get_right_indices():
    inputs = {**UNIT, "rain": xs.Input((0, 1), coords={"day": range(100)}), "seed": xs.Seed()}
    design = xs.sample(inputs, 4096, groups={"ab": ["a", "b"]}, rng=0)
    outputs = design.a + design.b + 2 * design.c + design.rain.sum("day") / 10 + design.seed / 2**31
    found = analyse(outputs, design)
    for name in INDICES:
        np.testing.assert_allclose(found[name], np.array([2, 4, 1, 1]) / 8, atol=0.02)


def test_pure_noise_biases_nothing():
    means = []
    for seed in range(40):
        design = xs.sample(UNIT, 64, sampler="random", rng=seed).compute()
        noise = np.random.default_rng(seed).normal(size=(2, 64, 50))
        a, b = xr.DataArray(noise, dims=("_", "iteration", "x"))
        # The output follows the factor c, but not its value.
        outputs = xr.where(design.c == design.c.sel(run="A", drop=True), a, b)
        means.append(analyse(outputs, design)[INDICES].mean("x").to_dataarray())
    np.testing.assert_allclose(np.mean(means, axis=0), [[0, 0, 1]] * 2, atol=0.025)


def test_awkward_cells_and_chunks():
    design = xs.sample(UNIT, 256, rng=0)
    clean = (design.a + 2 * design.b).compute()
    gappy = clean.copy(deep=True)
    gappy.loc[{"iteration": [0, 7], "run": "AB:a"}] = np.nan
    outputs = xr.concat([clean, clean + 1e9, gappy, clean * np.nan, 0 * clean + 192.53], "x")
    found = analyse(outputs, design)
    np.testing.assert_allclose(found.total_order[:, :3].T, [[0.2, 0.8, 0]] * 3, atol=2e-3)
    assert (found.total_order[2, :3] == 0).all() and (found.first_order[2, :3] == 0).all()
    assert found.total_order[:, 3:].isnull().all()
    assert found.n_valid[0].values.tolist() == [256, 256, 254, 0, 256]
    assert_close(analyse(outputs.chunk(iteration=50, run=2, x=2), design), found, atol=1e-9)


@pytest.mark.parametrize("done", [slice(128), slice(None, None, 2)])
def test_a_study_under_way_is_as_good_as_its_finished_part(done):
    model = xs.models.Ishigami()
    design = xs.sample(model.inputs, 256, rng=0).compute()
    outputs = model(**design)
    under_way = outputs.where(outputs.iteration.isin(outputs.iteration[done]))
    cells = xr.concat(
        [under_way, outputs, under_way * np.nan, under_way],
        "x",
        coords="minimal",
        compat="override",
    )
    found = analyse(cells, design)
    assert_close(found.isel(x=0), analyse(outputs[done], design), INDICES)
    assert_close(found.isel(x=1), analyse(outputs, design), INDICES)
    assert found.total_order.isel(x=2).isnull().all()


def test_scattered_failures_and_a_stopped_factor_keep_most_of_the_gain():
    model, errors = xs.models.Ishigami(), []
    for seed in range(4):
        design = xs.sample(model.inputs, 256, rng=seed).compute()
        outputs = model(**design).where(np.random.default_rng(seed).random((256, 5)) > 0.15)
        outputs.loc[{"iteration": slice(128, None), "run": "AB:x2"}] = np.nan
        found = xs.analyze(outputs, estimator=["control-variate", "saltelli"], design=design)
        errors.append(abs(found.total_order - model.exact.total_order).mean("factor"))
    ours, plain = np.mean(errors, axis=0)
    assert ours < plain / 3


def test_both_sides_of_symmetric_runs_count_once():
    # The surrogate cannot see a seed, so its share is all sampled.
    design = xs.sample({"a": (0, 1), "seed": xs.Seed()}, 1024, scheme="symmetric", rng=0)
    found = analyse(design.a + design.seed / 2**31, design)
    np.testing.assert_allclose(found[INDICES].to_dataarray(), 0.5, atol=0.04)


def test_a_large_group_gets_a_slope_for_each_input_and_no_more():
    # 64 differences afford 22 terms, and only half of those may go to a second function.
    terms = unit_cube.choose_terms(np.zeros(16, int), factors=1, differences=64)
    assert terms[:, 0].tolist() == [i * unit_cube.FUNCTIONS + 1 for i in range(16)]


def test_a_stored_design_serves(store):
    design = xs.sample(UNIT, 64, rng=0)
    outputs = xs.evaluate(lambda a, b, c: a * b + c, design, store=store)
    assert_close(analyse(outputs, xs.open_study(store).design), analyse(outputs, design))


def test_it_needs_the_design_of_these_outputs():
    design = xs.sample(UNIT, 16, rng=0)
    outputs = design.a.compute()
    with pytest.raises(ValueError, match="design="):
        analyse(outputs, None)
    with pytest.raises(ValueError, match="seed is 1"):
        analyse(outputs, xs.sample(UNIT, 16, rng=1))
    with pytest.raises(ValueError, match="lacks some iterations"):
        analyse(outputs, xs.sample(UNIT, 8, rng=0))
    with pytest.raises(ValueError, match="the inputs in the order"):
        analyse(outputs, xs.sample(dict.fromkeys("cba", (0, 1)), 16, rng=0))
