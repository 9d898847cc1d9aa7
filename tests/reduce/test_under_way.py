"""Analysing a store whose runs are not all done."""

import numpy as np
import pytest

import xsobol as xs
from tests.support import INDICES, UNIT, assert_close, no_computing


def model(a, b, c):
    return a * b + c


def grown(store, *steps):
    """The outputs of a store that was run to each (scheme, n) in turn."""
    for scheme, n in steps:
        xs.evaluate(model, xs.sample(UNIT, n, scheme=scheme, rng=0), store=store, vectorized=True)
    return xs.open_study(store).outputs


@pytest.mark.parametrize(
    ("steps", "name", "n_valid"),
    [
        ([("saltelli", 64), ("symmetric", 8)], "saltelli", 64),
        ([("saltelli", 64), ("symmetric", 32)], "D3", 32),
        ([("radial", 64), ("symmetric", 8)], "saltenis", 64),
    ],
)
def test_the_default_follows_the_runs_that_are_done(store, steps, name, n_valid):
    found = xs.analyze(grown(store, *steps))
    assert found.attrs["estimator"] == name and (found.n_valid == n_valid).all()


def test_a_pilot_serves_the_pairs_and_leaves_the_rest_to_the_larger_study(store):
    outputs = grown(store, ("saltelli", 64), ("symmetric", 8))
    with_pairs = xs.analyze(outputs, order=2)
    assert with_pairs.n_complete == 8 and (with_pairs.n_valid == 64).all()
    design = xs.open_study(store).design
    assert (xs.analyze(outputs, estimator="control-variate", design=design).n_valid == 64).all()
    with pytest.warns(UserWarning, match="at most 8 of the 64 iterations"):
        assert (xs.analyze(outputs, estimator="D3").n_valid == 8).all()


def test_a_study_just_begun_has_the_intervals_of_its_finished_part(store):
    xs.create_study(xs.sample(UNIT, 256, rng=0), store)
    outputs = grown(store, ("saltelli", 16))
    assert outputs.sizes["iteration"] == 256
    assert_close(xs.analyze(outputs), xs.analyze(outputs[:16]))
    assert_close(xs.screen(outputs), xs.screen(outputs[:16]))
    assert np.isfinite(xs.analyze(outputs).total_order_ci).all()
    assert xs.analyze(outputs, skipna=False)[INDICES].to_dataarray().isnull().all()


def test_a_handful_of_finished_iterations_warns_before_anything_is_computed(store):
    xs.create_study(xs.sample(UNIT, 64, rng=0), store)
    outputs = grown(store, ("saltelli", 4))
    with no_computing(), pytest.warns(UserWarning, match="at most 4 of the 64 iterations"):
        xs.analyze(outputs)
    assert (xs.analyze(outputs[:4]).n_valid == 4).all()  # Whoever selects them knows.


@pytest.mark.parametrize("method", [xs.pawn, xs.regress, lambda _, y: xs.uncertainty(y)])
def test_measures_of_an_ensemble_warn_of_pending_runs_that_a_sum_made_zero(store, method):
    design = xs.sample(UNIT, 32, rng=0)
    xs.create_study(design, store)
    summed = grown(store, ("saltelli", 16)).expand_dims(time=2).sum("time")
    with pytest.warns(UserWarning, match="min_count=1"):
        method(design, summed).compute()


def test_a_larger_ensemble_in_the_store_does_not_count_as_iterations(store):
    outputs = grown(store, ("ensemble", 128), ("saltelli", 64))
    found = xs.analyze(outputs)
    assert outputs.sizes["iteration"] == 128
    assert found.attrs["n"] == xs.screen(outputs).attrs["n"] == 64
    assert_close(found, xs.analyze(outputs[:64]))
    assert xs.convergence(outputs).n.values.tolist() == [16, 32, 64]


@pytest.mark.filterwarnings("ignore::xsobol.RunWarning")
@pytest.mark.parametrize("in_memory", [False, True])
def test_the_failures_themselves_can_be_analysed(store, in_memory):
    def model(a, b, c):
        return [a + b, c] if a > 0.25 else np.nan

    outputs = xs.evaluate(model, xs.sample(UNIT, 64, rng=0), store=store)
    outputs = outputs.compute() if in_memory else outputs
    for failed in (outputs.isnull(), outputs.isnull().all("dim_0")):
        totals = xs.analyze(failed, aggregate=... if failed.ndim > 2 else None).total_order
        np.testing.assert_allclose(totals, [1, 0, 0], atol=0.1)
    assert xs.analyze(outputs != 0).total_order.isnull().all()  # NaN != 0 is no result.


@pytest.mark.filterwarnings("ignore::xsobol.RunWarning")
def test_a_failed_run_does_not_count_as_having_any_flow(store):
    def model(a, b, c):
        return [0.0, float(b > 0.5)] if a > 0.25 else np.nan

    outputs = xs.evaluate(model, xs.sample(UNIT, 64, rng=0), store=store)
    assert xs.analyze(outputs.any("dim_0")).total_order.sel(factor="a") == 0
