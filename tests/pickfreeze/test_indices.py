from itertools import combinations, product
from math import prod
from typing import get_args

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import INDICES, UNIT, assert_close, configured, gridded, ishigami, outputs_of
from xsobol.pickfreeze.estimators import ESTIMATORS, EstimatorName


def test_a_gridded_g_function_has_its_exact_indices_within_the_intervals():
    generator = np.random.default_rng(0)
    model = xs.models.G(
        [xr.DataArray(generator.gamma(1, 3, (8, 10)), dims=("y", "x")) for _ in range(4)]
    )
    outputs = xs.evaluate(model, xs.sample(model.inputs, 4096, rng=0), vectorized=True)
    found = xs.analyze(outputs).compute()
    for name in INDICES:
        low, high = found[f"{name}_ci"].transpose("bound", ...)
        assert ((low <= model.exact[name]) & (model.exact[name] <= high)).mean() >= 0.95
        assert (high - low).median() < 0.03
    assert_close(found, model.exact, INDICES, atol=0.015)


@pytest.mark.parametrize(
    ("scheme", "name"), [("radial", "saltenis"), ("saltelli", "saltelli"), ("symmetric", "D3")]
)
def test_the_default_follows_the_runs_and_is_recorded(scheme, name):
    attrs = xs.analyze(ishigami(16, scheme=scheme)).attrs
    expected = {"estimator": name, "scheme": scheme, "n": 16, "interval": "jackknife", "seed": "0"}
    assert expected.items() <= attrs.items()


def test_a_dataset_gives_a_tree():
    outputs = xr.Dataset({"map": gridded(), "number": ishigami(64).drop_vars("unit_step")})
    tree = xs.analyze(outputs)
    assert list(tree.children) == ["map", "number"]
    assert_close(tree["map"].to_dataset(), xs.analyze(outputs["map"]))
    assert tree["number"].total_order.dims == ("factor",)


def test_estimates_are_not_clipped():
    assert xs.analyze(ishigami(16, sampler="random", rng=1)).first_order.min() < 0


def test_aggregate_weights_cells_by_variance_and_area():
    outputs = gridded()
    outputs.values[:, :, 0, 0], outputs.values[:, :, 1, 1] = np.nan, 7
    area = xr.DataArray([1.0, 2.0, 5.0], dims="y")
    each = xs.analyze(outputs)
    for dims in (["y"], ["y", "x"]):
        expected = each[INDICES].weighted((each.output_variance * area).fillna(0)).mean(dims)
        assert_close(
            xs.analyze(outputs.chunk(y=2, x=3), aggregate=dims, weights=area.chunk()), expected
        )


@pytest.mark.parametrize("skipna", [True, False])
def test_aggregate_averages_the_outputs_mean_and_variance(skipna):
    outputs, area = gridded(), xr.DataArray([1.0, 0.0, 5.0], dims="y")
    outputs.values[3, :, 1] = np.nan
    expected = xs.analyze(outputs)[["output_mean", "output_variance"]].weighted(area).mean("y")
    found = xs.analyze(outputs, aggregate="y", weights=area, skipna=skipna)
    assert_close(found, expected)
    assert (found.n_valid == 64).all()


def test_aggregate_pools_each_size_and_estimator_apart():
    outputs, names = gridded(), ["saltelli", "janon"]
    found = xs.convergence(outputs, sizes=[16, 64], estimator=names, aggregate="x")
    for n, name in product([16, 64], names):
        expected = xs.analyze(outputs[:n], estimator=name, aggregate="x")
        assert_close(found.sel(n=n, estimator=name), expected)


def test_pairs_merge_across_chunks():
    outputs = ishigami(64, scheme="symmetric")
    with configured(piece_size=1):
        merged = xs.analyze(outputs.chunk(iteration=20), order=2)
    assert_close(merged, xs.analyze(outputs, order=2))


def test_pooling_copies_of_one_cell_does_not_narrow_the_interval():
    outputs = ishigami()
    pooled = xs.analyze(outputs.expand_dims(copy=50), aggregate="copy")
    assert_close(pooled, xs.analyze(outputs))


@pytest.mark.parametrize("scheme", ["symmetric", "full"])
def test_pairs(scheme):
    model = xs.models.Ishigami()
    found = xs.analyze(outputs_of(model, 2**13, scheme=scheme), order=2)
    assert_close(found, model.exact, ["second_order", "pair_total_order"], atol=0.01)
    np.testing.assert_array_equal(found.second_order, found.second_order.T)
    assert found.second_order_ci.dims == ("factor", "factor_2", "bound")


@pytest.mark.parametrize(("scheme", "factors"), [("symmetric", 3), ("symmetric", 5), ("full", 5)])
def test_terms_of_every_order(scheme, factors):
    model = xs.models.G([0, 0.2, 0.4, 0.6, 0.8][:factors])
    found = xs.analyze(outputs_of(model, 2**15, scheme=scheme), order=factors)
    parts = {name: 1 / (3 * (1 + a) ** 2) for name, a in zip(model.inputs, model.a)}
    terms = [u for size in range(2, factors + 1) for u in combinations(parts, size)]
    assert found.term.values.tolist() == ["|".join(u) for u in terms]
    exact = [prod(map(parts.get, u)) / float(model.exact.output_variance) for u in terms]
    np.testing.assert_allclose(found.interaction, exact, atol=0.008)


def test_higher_orders_use_complete_iterations_and_say_so():
    clean = ishigami(scheme="symmetric")
    outputs = clean.copy(deep=True)
    outputs.loc[{"iteration": 5, "run": "BA:x2"}] = np.nan
    found = xs.analyze(outputs, order=2)
    assert found.n_complete == 255 and found.n_valid.values.tolist() == [256, 255, 256]
    assert_close(found, xs.analyze(clean.drop_sel(iteration=5), order=2), ["second_order"])


def test_the_bound_on_higher_terms_is_what_pairs_leave_of_the_total():
    model = xs.models.G([0, 0, 0])
    found = xs.analyze(outputs_of(model, 2**14, scheme="symmetric"), order=2, diagnostics=True)
    np.testing.assert_allclose(found.higher_order_bound, 1 / 37, atol=0.005)


def test_ranks_are_taken_among_all_the_runs_of_a_cell():
    outputs = gridded().round(1)
    outputs[::3, 2, 0, 0] = np.nan
    ranks = stats.rankdata(outputs.values.reshape(-1, 3, 4), axis=0, nan_policy="omit")
    ranked = outputs.copy(data=ranks.reshape(outputs.shape))
    found = xs.analyze(outputs.chunk(iteration=10), rank=True)
    assert_close(found, xs.analyze(ranked), INDICES)
    np.testing.assert_allclose(found.output_mean, 65 / 2, rtol=0.05)


def test_ranks_leave_an_ignored_input_at_zero_when_runs_are_lost():
    design = xs.sample(UNIT, 128, sampler="random", rng=0).compute()
    outputs = (design.a + design.b).where(np.random.default_rng(0).random(design.a.shape) > 0.1)
    found = xs.analyze(outputs, rank=True).sel(factor="c")
    assert found.total_order == 0 and found.total_order_ci[0] == 0


def test_a_named_term_is_bounded_by_the_least_room_among_its_factors():
    model = xs.models.G([0, 0, 0.5, 0.2])
    outputs = outputs_of(model, 2**14, scheme="symmetric")
    found = xs.analyze(outputs, order=2, terms=[["x3", "x1", "x2"], ("x1", "x2", "x3", "x4")])
    assert found.term.values.tolist() == ["x1|x2|x3", "x1|x2|x3|x4"]
    exact = model.exact
    for term in found.term.values:
        members = term.split("|")
        in_pairs = exact.second_order.sel(factor_2=members).sum("factor_2")
        room = (exact.total_order - exact.first_order - in_pairs).sel(factor=members).min()
        assert found.term_bound.loc[term] == pytest.approx(float(room), abs=0.005)
    assert (found.term_bound_se < 0.01).all()


@pytest.mark.parametrize("name", ["homma", "homma-uncorrected"])
def test_homma_and_saltellis_totals_come_from_radial_runs(name):
    outputs = ishigami(scheme="radial")
    a, *hybrids = outputs.values.T
    equation_47 = (np.mean(a * hybrids, axis=1) - a.mean() ** 2) / a.var()
    found = xs.analyze(outputs, estimator=name, interval="probable")
    np.testing.assert_allclose(found.total_order, 1 - equation_47)
    assert "first_order" not in found
    with_b = xs.analyze(ishigami(), estimator=name, interval="probable")
    assert_close(found, with_b, ["total_order_ci"])


def test_an_ensemble_goes_to_the_emulator():
    design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0).compute()
    outputs = design.a + design.b
    found = xs.analyze(outputs, design=design, confidence=0.8)
    assert found.attrs["estimator"] == "emulator" and found.attrs["confidence"] == 0.8
    np.testing.assert_allclose(found.total_order, [0.2, 0.8], atol=0.01)
    tree = xs.analyze(outputs.to_dataset(name="y"), design=design, interval=None)
    assert "total_order" in tree["y"] and "total_order_ci" not in tree["y"]
    with pytest.raises(ValueError, match="design="):
        xs.analyze(outputs)
    with pytest.raises(ValueError, match="options 'interval', 'rank'"):
        xs.analyze(outputs, design=design, rank=True, interval="bootstrap")
    with pytest.raises(ValueError, match="'emulator'"):
        xs.convergence(outputs)


def test_convergence_equals_analysing_each_prefix():
    outputs = gridded(100, sampler="random")
    found = xs.convergence(outputs.chunk(iteration=30)).compute()
    assert found.n.values.tolist() == [16, 32, 64, 100]
    for n in found.n.values:
        assert_close(found.sel(n=n), xs.analyze(outputs[:n]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y.drop_sel(run="A"), {}, "runs 'A'.*scheme 'saltelli'"),
        (lambda y: y.isel(run=[0, 1, 2, 2]), {}, "'AB:x1' are doubled"),
        (lambda y: y, {"estimator": "D3"}, "'BA:x1'.*scheme 'symmetric'"),
        (lambda y: y, {"estimator": "owen"}, "scheme 'owen'"),
        (lambda y: y, {"order": 2}, "scheme 'symmetric'"),
        (lambda y: y, {"estimator": "satelli"}, "Did you mean 'saltelli'"),
        (lambda y: y, {"estimator": 3}, "Unknown estimator"),
        (lambda y: y, {"estimator": ["saltelli", "emulator"]}, "cannot be listed"),
        (lambda y: y, {"terms": [["x1", "x2", "x3"]]}, "order=2"),
        (lambda y: y, {"aggregate": 0}, "Unknown dim"),
        (lambda y: y, {"confidence": None}, "confidence"),
        (lambda y: y, {"aggregate": "xx"}, "Did you mean 'x'"),
        (
            lambda y: y,
            {"aggregate": "y", "weights": xr.DataArray([1, -1, 1], dims="y")},
            "negative",
        ),
        (lambda y: y, {"weights": xr.DataArray([1, 1, 1], dims="y")}, "aggregate"),
        (lambda y: y.rename(x="factor"), {}, "'factor' would clash"),
        (lambda y: y.rename(x="bound"), {}, "'bound' would clash"),
        (lambda y: y.isel(iteration=0), {}, "needs the dims 'iteration'"),
        (lambda y: y.assign_coords(run=range(5)), {}, "does not say what the run is"),
        (lambda y: y.values, {}, "from_salib"),
        (lambda y: y.astype(complex), {}, "real numbers"),
        (lambda y: y.to_dataset(name="a/b"), {}, "slash"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        xs.analyze(change(gridded(8)), **options)


def test_symmetric_runs_of_six_factors_give_no_third_order():
    with pytest.raises(ValueError, match="scheme 'full'"):
        xs.analyze(outputs_of(xs.models.G(), 8, scheme="symmetric"), order=3)


def test_a_factor_that_lacks_a_cell_shows_in_the_pooled_count():
    outputs = gridded()
    outputs.values[:, :, 0, 0] = outputs.values[:, 2, 1, 1] = np.nan
    assert xs.analyze(outputs, aggregate=...).n_valid.values.tolist() == [0, 64, 64]


def test_weights_pass_over_an_output_that_lacks_their_dims():
    outputs = xr.Dataset({"map": gridded(), "line": gridded().isel(y=0)})
    tree = xs.analyze(outputs, aggregate=..., weights=xr.DataArray([1, 2, 3], dims="y"))
    assert_close(tree["line"].to_dataset(), xs.analyze(outputs.line, aggregate="x"))


def test_the_type_of_estimator_names_every_estimator():
    assert set(get_args(EstimatorName)) == {*ESTIMATORS, "control-variate", "emulator"}


@pytest.mark.parametrize("method", [xs.analyze, xs.convergence, xs.screen])
@pytest.mark.parametrize("options", [{"resamples": 50}, {"confidence": 0.9, "interval": None}])
def test_an_option_that_the_interval_does_not_use_warns(method, options):
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 16, rng=0)
    with pytest.warns(UserWarning, match=f"{next(iter(options))} applies to"):
        method(design.a + design.b, **options)
