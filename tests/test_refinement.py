import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import INDICES, UNIT, assert_close, counted

G = xs.models.G((0, 1, 9, 99))


def refine(model=G, inputs=G.inputs, **options):
    return xs.refine(model, inputs, **{"max_runs": 10**6, "rng": 0, "vectorized": True, **options})


def widest(result):
    return max(abs(result[f"{name}_ci"] - result[name]).max() for name in INDICES)


def test_it_stops_at_the_first_n_that_meets_the_tolerance(store):
    found = refine(store=store, tolerance=0.05)
    outputs = xs.open_study(store).outputs
    assert (found.stopped, found.runs) == ("tolerance", outputs.size)
    assert widest(found) < 0.05 <= widest(xs.analyze(outputs[: len(outputs) // 2]))
    assert_close(found, xs.analyze(outputs))
    assert_close(found, G.exact, INDICES, atol=0.05)


def test_a_budget_is_never_passed_and_a_larger_one_carries_on(store):
    model, calls = counted(G)
    for budget, spent in [(1000, 768), (2000, 1536)]:
        with pytest.warns(UserWarning, match="max_runs"):
            found = refine(
                model, store=store, tolerance=0.001, max_runs=budget, rng=None, vectorized=False
            )
        assert (found.stopped, found.runs, len(calls)) == ("max_runs", spent, spent)


def test_runs_already_stored_count_towards_the_budget(store):
    model, calls = counted(G)
    xs.evaluate(model, xs.sample(G.inputs, 8, scheme="radial", rng=0), store=store)
    assert refine(model, store=store, max_runs=400, vectorized=False).runs == len(calls) == 384


def test_the_choice_of_cells(tmp_path):
    def model(a, b, c):
        smooth = [a + b + c] * 8
        cells = [*smooth, 0.01 * np.exp(3 * a * b * c), 0 * a + 5, a * np.nan]
        return xr.concat(cells, "x")

    runs = {
        cells: refine(
            model, UNIT, store=tmp_path / f"{cells}.zarr", tolerance=0.08, cells=cells
        ).runs
        for cells in ("worst", 0.8, "aggregate")
    }
    assert runs["worst"] > runs[0.8] == runs["aggregate"]


def test_adaptive_factors_stop_once_they_meet_the_tolerance(store, tmp_path):
    found = refine(store=store, tolerance=0.03, adaptive=True)
    assert found.stopped == "tolerance" and widest(found) < 0.03
    assert found.n_valid[0] > found.n_valid[2] >= found.n_valid[3] == 64
    assert (
        found.runs
        == xs.open_study(store).counts["done"]
        < refine(store=tmp_path / "all", tolerance=0.03).runs
    )
    assert_close(found, xs.analyze(xs.open_study(store).outputs), ["n_valid", *INDICES])


def test_lo_pianos_rule_spends_a_budget_on_the_leading_factors(store):
    found = refine(store=store, max_runs=5 * 512, adaptive=True, scheme="radial")
    assert found.runs == xs.open_study(store).counts["done"] <= 5 * 512
    assert found.n_valid[0] >= 512 > found.n_valid[3]
    assert_close(found, G.exact, ["total_order"], atol=0.02)


def test_several_outputs_and_the_control_variate(store):
    def model(a, b, c):
        return {"sum": a + 2 * b, "product": a * b * c}

    tree = refine(model, UNIT, store=store, tolerance=0.02, estimator="control-variate")
    assert tree.attrs["stopped"] == "tolerance"
    np.testing.assert_allclose(tree["product"].first_order, 9 / 37, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 0.1}, "tolerence"),
        ({"tolerance": 0}, "positive"),
        ({"sampler": "lhs"}, "cannot grow"),
        ({"max_runs": 5}, "too few"),
        ({"estimator": "D3"}, "symmetric"),
        ({"cells": "best"}, "cells"),
    ],
)
def test_bad_options_are_refused_before_any_run(store, options, message):
    with pytest.raises(ValueError, match=message):
        refine(store=store, **options)
    assert not store.exists()


def test_stored_runs_of_another_scheme_count_too(store):
    xs.evaluate(G, xs.sample(G.inputs, 256, rng=0), store=store, vectorized=True)
    found = refine(store=store, max_runs=1900, scheme="symmetric")
    assert found.runs == xs.open_study(store).counts["done"] == 6 * 256 + 4 * 64
