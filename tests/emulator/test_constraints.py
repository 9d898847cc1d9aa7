"""`constrain`: the sets that it keeps, what it says, and what follows from them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.emulator.confronting import twin_trials

UNIT = dict.fromkeys("abc", (0, 1))
X = xr.DataArray(np.linspace(0, 1, 9), dims="x")


def emulator_of(model, inputs=UNIT, members=48, **options):
    design = xs.sample(inputs, members, scheme="ensemble", rng=0, **options)
    return xs.emulate(design, model(design).compute())


def profile(sets):
    return (abs(sets.a - X) + X * sets.b**2).assign_coords(x=X.values).rename("level")


@pytest.fixture(scope="module")
def of_sum():
    return emulator_of(lambda design: design.a + design.b + 0 * design.c)


@pytest.fixture(scope="module")
def of_profile():
    return emulator_of(profile, members=96)


@pytest.mark.filterwarnings("ignore:The true inputs are ruled out by chance")
@pytest.mark.parametrize("threshold", [1, 3])
def test_an_exact_fit_keeps_the_band_that_theory_gives(of_sum, threshold):
    kept = of_sum.constrain(1.0, error=0.05, threshold=threshold, n=40_000)
    half_width = 0.05 * threshold
    assert kept.attrs["share"] == len(kept) / 40_000
    assert kept.attrs["share"] == pytest.approx(1 - (1 - half_width) ** 2, abs=0.007)
    assert abs(kept.a + kept.b - 1).max() == pytest.approx(half_width, abs=1e-3)
    assert stats.kstest(kept.c, "uniform").pvalue > 0.01
    assert kept.attrs["chance"] == pytest.approx(2 * stats.norm.sf(threshold), abs=0.025)


@pytest.mark.filterwarnings("ignore:The true inputs are ruled out by chance")
@pytest.mark.parametrize("tolerance", [0, 0.25])
@pytest.mark.parametrize("as_outputs", [False, True])
def test_it_equals_the_definition_on_predictions(of_profile, tolerance, as_outputs):
    observed = profile(xr.Dataset({"a": 0.4, "b": 0.7})).where(X != 0.5)
    error = 0.02 + 0.03 * X.assign_coords(x=X.values)
    sets = pd.DataFrame(np.random.default_rng(1).random((6000, 3)), columns=list("abc"))
    spread = np.hypot(of_profile.predict_sd(sets), error)
    failures = (abs(of_profile.predict(sets) - observed) / spread > 2.5).sum("x")
    expected = np.flatnonzero(failures <= tolerance * 8)
    if as_outputs:  # Sets are then dropped from one observation to the next.
        outputs = of_profile.outputs.assign_coords(x=list("ABCDEFGHI")).to_dataset("x")
        of_profile = xs.emulate(of_profile.table, outputs)
        observed, error = (dict(zip(outputs, each.values)) for each in (observed, error))
        spread = {k: np.hypot(v, error[k]) for k, v in of_profile.predict_sd(sets).items()}
        misfits = {k: abs(v - observed[k]) for k, v in of_profile.predict(sets).items()}
        failures = sum(misfits[k] / spread[k] > 2.5 for k in outputs)
        expected = np.flatnonzero(failures <= tolerance * 8)
    kept = of_profile.constrain(observed, error, threshold=2.5, tolerance=tolerance, among=sets)
    assert 10 < len(expected) < 3000 and kept.attrs["observations"] == 8
    np.testing.assert_array_equal(kept.index, expected)


def test_the_seed_decides_the_sets(of_sum):
    one, again, other = (of_sum.constrain(1.0, 0.1, n=500, rng=seed) for seed in (4, 4, 5))
    pd.testing.assert_frame_equal(one, again)
    assert not set(one.a) & set(other.a)


@pytest.mark.filterwarnings("ignore:The observations rule out next to nothing")
def test_sets_follow_the_inputs_and_a_model_can_run_them(tmp_path):
    def model(rate, depth, layers, soil, gravel, silt, gravity, scheme):
        assert scheme == "implicit"
        cover = {"sand": 0.0, "clay": 1.0}[soil]
        return np.log(rate) + depth + len(range(layers)) + cover + gravity * gravel

    inputs = {
        "rate": stats.loguniform(0.01, 10),
        "depth": stats.norm(5, 2),
        "layers": stats.randint(1, 5),
        "soil": xs.Choice(["sand", "clay"]),
        "shares": xs.Joint(stats.dirichlet([2, 2]), names=["gravel", "silt"]),
        "gravity": 9.8,
        "scheme": "implicit",
    }
    tied = pd.DataFrame([[1, 0.6], [0.6, 1]], ["rate", "depth"], ["rate", "depth"])
    design = xs.sample(inputs, 128, scheme="ensemble", correlation=tied, rng=0)
    emulator = xs.emulate(design, xs.evaluate(model, design).compute())
    sets = emulator.constrain(0, error=1e6, n=5000)
    for name in ("rate", "depth"):
        assert stats.kstest(sets[name], inputs[name].cdf).pvalue > 0.001
    scores = stats.norm.ppf(inputs["rate"].cdf(sets.rate))
    assert np.corrcoef(scores, sets.depth)[0, 1] == pytest.approx(0.6, abs=0.04)
    np.testing.assert_allclose(sets.gravel + sets.silt, 1)
    np.testing.assert_allclose(sets.layers.value_counts(normalize=True), 0.25, atol=0.04)
    wave = xs.evaluate(model, sets.head(20), store=tmp_path / "wave.zarr")
    np.testing.assert_allclose(wave.squeeze("run"), emulator.predict(sets.head(20)), atol=0.3)


def test_sets_stay_within_a_tables_range():
    table = pd.DataFrame(np.random.default_rng(0).beta(0.7, 2, (60, 2)), columns=["a", "b"])
    kept = xs.emulate(table, table.a + table.b).constrain(0.3, error=0.1, n=20_000)
    assert (kept.min() >= table.min()).all() and (kept.max() <= table.max()).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unbounded", [stats.norm(), stats.lognorm(1)], ids=["normal", "lognormal"])
def test_the_tails_of_the_kept_sets_are_no_cause_for_a_warning(unbounded):
    emulator = emulator_of(lambda sets: sets.a + 0.01 * sets.b, {"a": (0, 1), "b": unbounded})
    kept = emulator.constrain(0.5, error=0.05)
    assert kept.b.max() > 1.5 * emulator.table.b.max()
    assert abs(emulator.predict(kept) - 0.5).max() < 1
    for wrong in (kept.assign(b=kept.b.max()), kept.assign(b=kept.b.where(kept.index > 0, 1e4))):
        with pytest.warns(xs.ResultWarning, match="'b' reaches far outside"):
            emulator.predict(wrong)


def test_twin_experiments_on_snow_keep_the_truth_and_what_the_model_accepts():
    trials = twin_trials(members=256, seed=0, error=10, trials=100, sets=1000)
    assert trials["truth kept"].mean() >= 0.9 and trials["accepted kept"].mean() >= 0.9
    assert trials["share kept"].mean() < 2 * trials["share accepted"].mean()


def test_the_forecast_and_what_still_matters():
    """Once a + b is known, c holds 0.03 of the forecast's variance of about 0.0375."""

    def model(design):
        gauge = design.a + design.b + 0 * design.c
        return xr.Dataset({"gauge": gauge, "forecast": gauge + 0.6 * design.c})

    emulator = emulator_of(model)
    kept = emulator.constrain({"gauge": 1.0}, error=0.05, n=20_000)
    forecast = emulator.predict(kept).forecast
    assert xs.uncertainty(forecast).output_mean == pytest.approx(1.3, abs=0.01)
    shares = xs.correlation_ratio(kept, forecast).first_order
    assert shares.sel(factor="c") == pytest.approx(0.03 / 0.0372, abs=0.03)
    assert xs.table(xs.delta(kept.head(1000), forecast[:1000])).index[0] == "c"


def test_a_second_wave_narrows_the_first(tmp_path):
    def model(a, b, c):
        return np.sin(5 * a * b) + c * abs(a - b)

    first = emulator_of(lambda design: model(design.a, design.b, design.c), members=24)
    truth = pd.DataFrame({"a": [0.7], "b": [0.5], "c": [0.3]})
    observed = float(model(**truth.iloc[0]))
    kept = first.constrain(observed, error=0.02, n=5000)
    wave = kept.head(100)
    outputs = xs.evaluate(model, wave, store=tmp_path / "wave.zarr")
    both = pd.concat([first.table, wave], ignore_index=True)
    with pytest.warns(xs.ResultWarning, match="correlated"):  # The wave lies along a ridge.
        second = xs.emulate(both, np.append(first.outputs, outputs), distributions=UNIT)
    narrower = second.constrain(observed, error=0.02, among=kept)
    accepted = kept.index[abs(model(kept.a, kept.b, kept.c) - observed) < 0.06]
    assert len(narrower) < 0.5 * len(kept) and accepted.isin(narrower.index).mean() > 0.95
    assert len(second.constrain(observed, error=0.02, among=truth)) == 1


def test_an_observation_that_no_set_fits_is_named(of_profile):
    observed = profile(xr.Dataset({"a": 0.4, "b": 0.7}))
    observed[2] = 25.0
    with pytest.warns(xs.ResultWarning, match="No input set is left") as caught:
        kept = of_profile.constrain(observed, error=0.05, n=5000)
    assert kept.empty and kept.attrs["share"] == 0 and list(kept) == list("abc")
    message = str(caught[0].message)
    assert "level at x=0.25 (observed 25," in message and message.count("level at") == 1
    assert len(of_profile.constrain(observed, error=0.05, tolerance=0.12, n=5000)) > 50


def test_observations_that_contradict_each_other_are_both_named():
    def model(design):
        return xr.Dataset({"up": design.a, "sound": design.b, "down": -design.a}) + 0 * design.c

    with pytest.warns(xs.ResultWarning, match="No input set is left") as caught:
        emulator_of(model).constrain({"up": 0.2, "sound": 0.5, "down": -0.8}, error=0.03)
    message = str(caught[0].message)
    assert "up (" in message and "down (" in message and "sound (" not in message


def test_it_says_why_nothing_is_ruled_out(of_sum):
    noise = np.random.default_rng(0).normal(size=48)
    with pytest.warns(xs.ResultWarning, match="no skill"):
        poor = xs.emulate(of_sum.table, noise)
    with pytest.warns(xs.ResultWarning, match="emulator is too poor"):
        poor.constrain(0.5, error=0.01, n=2000)
    with pytest.warns(xs.ResultWarning, match="observations rule out next to nothing"):
        of_sum.constrain(1.0, error=2.0, n=2000)


def test_many_observations_do_not_rule_out_the_truth_in_silence():
    gauges = xr.DataArray(np.linspace(0, 1, 300), dims="gauge")
    emulator = emulator_of(lambda design: design.a + gauges * design.b + 0 * design.c)
    observed, options = 0.5 + gauges * 0.5, {"error": 0.1, "n": 2000}
    with pytest.warns(xs.ResultWarning, match="ruled out by chance") as caught:
        chance = emulator.constrain(observed, **options).attrs["chance"]
    one_fails = 2 * stats.norm.sf(3)
    assert chance == pytest.approx(1 - (1 - one_fails) ** 300, abs=0.04)
    advice = dict(re.findall(r"(tolerance|threshold)=([0-9.]*[0-9])", str(caught[0].message)))
    assert float(advice["tolerance"]) * 300 // 1 == stats.binom.isf(0.05, 300, one_fails)
    assert float(advice["threshold"]) == pytest.approx(stats.norm.isf(0.025 / 300), abs=0.15)
    for name, value in advice.items():
        kept = emulator.constrain(observed, **options, **{name: float(value)})
        assert kept.attrs["chance"] <= 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "threshold must be a number above 0"),
        ({"tolerance": 1}, "from 0 to under 1"),
        ({"n": 0}, "n must be a whole number"),
        ({"rng": "x"}, "rng must be"),
        ({"among": pd.DataFrame()}, "among must be"),
        ({"among": pd.DataFrame({"a": [0.5]})}, "lacks the inputs 'b', 'c'"),
    ],
)
def test_bad_options_are_refused(of_sum, options, message):
    with pytest.raises(ValueError, match=message):
        of_sum.constrain(1.0, error=0.1, **options)
