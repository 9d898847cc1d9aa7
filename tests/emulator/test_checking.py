"""`validate`, `predict_sd`, and predictions that stay within limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.emulator import cases
from tests.emulator.ensembles import UNIFORM, by_member, sloped, table_of
from tests.support import no_computing
from xsobol.emulator.process.candidates import features_at
from xsobol.emulator.result_layout import Points


def kinked(table, noise=0.0, seed=0):
    values = abs(table.a - table.b) + np.sin(4 * table.c)
    return by_member(values + np.random.default_rng(seed).normal(0, noise, len(table)))


def plain_kriging(kernel, features, values, new):
    """The mean and variance at new features, from the bordered system with an unknown mean."""
    count = features.shape[1]
    system = np.pad(kernel.covariance(features, features) + kernel.nugget * np.eye(count), (0, 1))
    system[-1, :-1] = system[:-1, -1] = 1
    right = np.vstack([kernel.covariance(features, new), np.ones(new.shape[1])])
    weights = np.linalg.solve(system, right)
    return values @ weights[:-1], kernel.variance(new) + kernel.nugget - (weights * right).sum(0)


@pytest.mark.parametrize("lost", [[], [2, 30]])
def test_each_prediction_is_from_a_fit_and_a_tuning_without_its_family(lost):
    table = pd.concat([table_of(24)] * 2, ignore_index=True)
    outputs = xr.concat([kinked(table, 0.1)] * 2, "x")
    outputs[1, lost] = np.nan
    emulator = xs.emulate(table, outputs)
    (process,) = emulator._trained.processes.values()
    object.__setattr__(process, "candidates", process.candidates[:1])
    (candidate,), members, features = process.candidates, process.members, process.training.features
    values = outputs.values[1, members.order]
    checked = emulator.validate().isel(x=1)
    for place in np.flatnonzero(np.isfinite(values)):
        others = np.isfinite(values) & (members.families != members.families[place])
        kernel = candidate.without_fold[process.training.folds[place]]
        mean, _ = plain_kriging(kernel, features[:, others], values[others], features[:, [place]])
        assert checked.predicted[members.order[place]] == pytest.approx(mean.item())
    assert checked.predicted[lost].isnull().all() and checked.predicted_sd[lost].isnull().all()

    new, known = table_of(5, seed=1), np.isfinite(values)
    at_new = features_at(
        emulator._trained.inputs.at(Points.of(new, emulator._trained.members).columns)
    )
    _, variance = plain_kriging(candidate.kernel, features[:, known], values[known], at_new)
    ratios = emulator.predict_sd(new)[1] ** 2 / variance
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-6)


def test_a_validation_is_labelled_lazy_and_agrees_with_q2():
    table = table_of(32).set_axis(pd.Index([f"m{k}" for k in range(32)], name="member"))
    outputs = (sloped(table, 3) ** 0.5).assign_coords(member=table.index.to_numpy())
    outputs = outputs.assign_attrs(units="m").transpose("x", ...)
    emulator = xs.emulate(table, outputs.chunk(x=2))
    with no_computing():
        checked = emulator.validate()
    assert checked.predicted.dims == checked.actual.dims == ("member", "x")
    assert checked.predicted_sd.units == "m" and list(checked.member) == list(table.index)
    misfit = ((checked.actual - checked.predicted) ** 2).mean("member") / outputs.var("member")
    np.testing.assert_allclose(checked.q2, emulator.indices().q2)
    # A blend of kernels predicts at least as well as they do on average.
    assert (1 - misfit >= checked.q2 - 1e-9).all()
    np.testing.assert_allclose(1 - misfit, checked.q2, atol=2e-3)
    held = abs(checked.actual - checked.predicted) <= 1.96 * checked.predicted_sd
    np.testing.assert_allclose(checked.coverage, held.mean("member"))


@pytest.mark.parametrize("noise", [0, 0.3])
def test_intervals_hold_most_new_runs(noise):
    table, new = table_of(128), table_of(2000, seed=1)
    emulator = xs.emulate(table, kinked(table, noise), distributions=UNIFORM)
    errors = emulator.predict(new) - kinked(new, noise, seed=1)
    assert 0.9 <= (abs(errors) <= 1.96 * emulator.predict_sd(new)).mean() <= 0.99
    assert 0.9 <= emulator.validate().coverage <= 0.99
    if noise:
        assert emulator.predict_sd(new).median() == pytest.approx(noise, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HYMOD", "Snow"])
def test_intervals_hold_most_new_runs_of_real_models(name):
    case = cases.SEEN_IN_TUNING[name]
    seen, new = (
        xs.sample(case.inputs, 128, scheme="ensemble", sampler="lhs", rng=k) for k in (0, 1)
    )
    emulator = xs.emulate(seen, case.outputs(seen))
    errors, sd = emulator.predict(new) - case.outputs(new), emulator.predict_sd(new)
    assert 0.9 <= (abs(errors) <= 1.96 * sd).where(sd > 0).mean() <= 0.99


def test_the_error_grows_away_from_the_members():
    table = table_of(48)
    emulator = xs.emulate(table, kinked(table))
    at_members, between = emulator.predict_sd(table), emulator.predict_sd(table_of(200, seed=1))
    beyond = emulator.predict_sd({"a": [1, 1.1, 1.2], "b": 0.5, "c": 0.5})
    assert at_members.mean() < between.mean() < beyond[-1]
    assert (beyond.diff("member") > 0).all()


def test_the_band_of_a_main_effect_holds_the_true_curve():
    table = table_of(96)
    curve = xs.emulate(table, kinked(table, 0.2), distributions=UNIFORM).effects().sel(factor="c")
    errors = curve.main_effect - (1 / 3 + np.sin(4 * curve.input_value))
    assert (abs(errors) <= 2 * curve.main_effect_se).mean() >= 0.85
    assert curve.main_effect_se.median() < 0.2 / 3


def test_predictions_stay_within_the_limits_at_which_members_pile_up():
    table, new = table_of(64), table_of(2000, seed=1)

    def fractions(table):
        """The last cell never reaches 0 in 64 members, though the others show that limit."""
        level = by_member(table.a + table.b * table.c)
        return xr.concat([(3 * level - 1.5).clip(0, 1), (level - 0.7).clip(0), level**3], "x")

    predicted = xs.emulate(table, fractions(table)).predict(new)
    assert predicted.min() == 0 and predicted[0].max() == 1
    assert predicted[1].max() > fractions(table)[1].max()


def test_levels_of_an_input_are_no_limit():
    table = pd.DataFrame({"k": np.repeat([1.0, 2, 3], 10)})
    assert xs.emulate(table, by_member(2 * table.k)).predict({"k": 3.4}) == pytest.approx(6.8, 1e-3)


def test_validation_keeps_stacked_cells():
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, scheme="ensemble", rng=0)
    scale = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [10, 20], "x": [1, 2]})
    outputs = ((design.a + design.b) * scale).stack(cell=["y", "x"])
    found = xs.emulate(design, outputs).validate().sel(y=20, x=1)
    np.testing.assert_allclose(found.predicted, 3 * (design.a + design.b).squeeze(), atol=1e-3)
