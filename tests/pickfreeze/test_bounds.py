"""Intervals and flags where the standard error alone would mislead."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from SALib.sample import sobol
from scipy import stats

import xsobol as xs
from tests.papers.repeats import on_random_points
from tests.support import UNIT, assert_close, ishigami, outputs_of
from xsobol.pickfreeze.aliasing import Aliasing
from xsobol.pickfreeze.bounds import IndexBounds
from xsobol.pickfreeze.compiled.fast_path import CompiledBounds
from xsobol.pickfreeze.estimators import ESTIMATORS
from xsobol.pickfreeze.moments.moment_reduction import BATCHES_USED, VARIANCE_ERROR

FIFTEEN = {f"x{j + 1}": (0, 1) for j in range(15)}


def holds(interval, truth):
    return (interval.sel(bound="low") <= truth) & (truth <= interval.sel(bound="high"))


def test_a_total_is_bounded_on_a_log_scale():
    found = xs.analyze(ishigami(64, sampler="random"))
    ratio = np.exp(stats.t.ppf(0.975, 15) * found.total_order_se / found.total_order)
    np.testing.assert_allclose(found.total_order_ci[:, 0], found.total_order / ratio)
    np.testing.assert_allclose(found.total_order_ci[1:, 1], (found.total_order * ratio)[1:])


def test_a_total_that_can_be_negative_is_bounded_evenly():
    found = xs.analyze(ishigami(64, sampler="random"), estimator=["mauntz", "saltelli"])
    half_widths = abs(found.total_order_ci - found.total_order) / found.total_order_se
    np.testing.assert_allclose(half_widths.sel(estimator="mauntz"), stats.t.ppf(0.975, 15))
    assert (half_widths.sel(estimator="saltelli", bound="low") < 2.1).all()


def test_a_tiny_total_from_one_iteration_stays_tiny():
    outputs = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, rng=0).a.compute()
    outputs.loc[{"run": "AB:b"}] += 1e-5
    outputs.loc[{"run": "AB:b", "iteration": 5}] += 0.03
    found = xs.analyze(outputs).sel(factor="b")
    # One event seen puts Poisson's 95% bound at 5.6 of them.
    assert 5.6 < found.total_order_ci[1] / found.total_order < 12
    assert not found.doubtful


@pytest.mark.parametrize("interval", ["jackknife", "bootstrap"])
def test_a_factor_that_never_moved_the_output_is_bounded_by_the_rule_of_three(interval):
    outputs = xs.sample(UNIT, 256, sampler="random", rng=0).a.compute() < 0.2
    found = xs.analyze(outputs, interval=interval, rng=0).sel(factor="b")
    one_change = 1 / (2 * 256 * found.output_variance)
    assert found.total_order == 0 and not found.doubtful
    for name in ("first_order_ci", "total_order_ci"):
        np.testing.assert_allclose(found[name], [0, 3 * one_change], rtol=0.2)


def test_an_output_with_one_event_is_unbounded_and_doubtful():
    outputs = 0 * xs.sample(UNIT, 64, rng=0).a.compute()
    outputs.loc[{"iteration": 7, "run": ["A", "AB:b", "AB:c"]}] = 1
    found = xs.analyze(outputs)
    assert found.doubtful.all()
    for name in ("first_order_ci", "total_order_ci"):
        assert (holds(found[name], 0) & holds(found[name], 1)).all()


def test_a_total_from_two_changes_is_doubtful_and_its_neighbours_are_not():
    outputs = xs.sample(UNIT, 64, rng=0).a.compute()
    outputs.loc[{"iteration": [7, 40], "run": "AB:b"}] += 0.5
    assert xs.analyze(outputs).doubtful.values.tolist() == [False, True, False]


def test_a_first_order_index_allows_for_the_events_that_it_has_not_seen():
    outputs = xs.sample(UNIT, 256, sampler="random", rng=0).a.compute() < 0.1
    quiet = outputs.iteration[~outputs.any("run")]
    outputs.loc[{"iteration": quiet[[0, 50, 100]], "run": "AB:b"}] = True
    found = xs.analyze(outputs).sel(factor="b")
    # None of these changes fell where B has an event. Each that did would have added this much.
    one_event = 1 / (256 * found.output_variance)
    assert 3 * one_event < found.first_order_ci[1] - found.first_order < 6 * one_event


def test_sobol_points_that_hardly_alias_keep_the_bounds_of_a_sum_tight():
    design = xs.sample({"a": (0, 1), "b": (0, 2)}, 1024, rng=0).compute()
    found = xs.analyze(design.a + design.b)
    # Random points would give errors of 0.008 and 0.03.
    np.testing.assert_allclose(found.total_order_ci, [[0.2, 0.2], [0.8, 0.8]], atol=0.008)


def test_ranks_widen_the_smallest_totals_until_they_cover():
    model = xs.models.G()
    truth = xs.analyze(outputs_of(model, 2**15), rank=True).total_order
    found = xs.analyze(on_random_points(model, 256, 100).compute(), rank=True)
    assert holds(found.total_order_ci, truth).mean("repeat").min() >= 0.85
    assert (found.total_order_ci.sel(bound="low", factor="x4") > truth.loc["x4"] / 4).all()


def test_cells_without_an_estimate_are_not_doubtful_and_no_interval_means_no_flag():
    outputs = xr.concat([ishigami(8) * np.nan, ishigami(8) * 0], "x")
    assert not xs.analyze(outputs).doubtful.any()
    assert "doubtful" not in xs.analyze(outputs, interval=None)
    assert xs.analyze(ishigami(2)).doubtful.all()


def test_rare_events_are_doubtful_cell_by_cell_but_not_pooled():
    rain = xs.Input((0, 1), coords={"x": range(300)})
    design = xs.sample({"rain": rain, "b": (0, 1)}, 128, sampler="random", rng=0).compute()
    floods = design.rain > 0.985
    each = xs.analyze(floods).sel(factor="rain")
    assert each.doubtful.where(each.total_order.notnull()).mean() > 0.95
    assert not xs.analyze(floods, aggregate="x").doubtful.any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("source", ["consecutive", "steps alone", "SALib"])
def test_a_factor_whose_columns_alias_is_flagged_and_covered(source, seed):
    if source == "SALib":
        problem = {"num_vars": 15, "names": list(FIFTEEN), "bounds": [[0, 1]] * 15}
        X = sobol.sample(problem, 64, calc_second_order=False, seed=seed)
        outputs = xs.from_salib(problem, X.sum(axis=1), calc_second_order=False)
    else:
        design = xs.sample(FIFTEEN, 64, sampler="sobol-consecutive", rng=seed).compute()
        outputs = sum(design.values())
    if source == "steps alone":
        del outputs.run.attrs["seed"]
    found = xs.analyze(outputs).sel(factor="x15")
    assert abs(15 * found.total_order - 1) > 0.6
    assert found.doubtful and holds(found.total_order_ci, 1 / 15)
    assert holds(found.first_order_ci, 1 / 15)


def test_aliasing_is_judged_lazily_and_for_each_size():
    design = xs.sample(FIFTEEN, 1024, sampler="sobol-consecutive", rng=0)
    outputs = sum(design.compute().values())
    found = xs.convergence(outputs.chunk(iteration=100), sizes=[64, 1024]).compute()
    assert found.doubtful.sel(factor="x15").values.tolist() == [True, False]
    assert_close(found.sel(n=64), xs.analyze(outputs[:64]))


def test_intervals_of_formulas_are_flagged_where_they_have_no_width():
    outputs = xs.sample(UNIT, 256, rng=0).a.compute()
    found = xs.analyze(outputs, estimator="martinez", interval="touati")
    assert found.doubtful.values.tolist() == [False, True, True]


@pytest.mark.parametrize("model", [xs.models.G(), xs.models.Ishigami()])
def test_a_sound_study_is_not_flagged(model):
    assert not xs.analyze(outputs_of(model, 1024)).doubtful.any()


@pytest.mark.parametrize("ranked", [False, True])
def test_numba_and_numpy_read_the_one_formula_alike(ranked):
    generator, shape = np.random.default_rng(0), (1, 1, 4, 2000)

    def drawn(shape=shape):
        extremes = generator.choice([0, np.nan, 1e-300, 1e-9, 1, 50], shape)
        return np.where(generator.random(shape) < 0.4, extremes, generator.random(shape))

    found = {
        "first_order": drawn() - 0.1,
        "first_order_se": drawn(),
        "total_order": drawn() * generator.choice([1, 1, 1, -1], shape),
        "total_order_se": drawn(),
        "n_valid": generator.integers(0, 40, shape),
        BATCHES_USED: generator.integers(0, 17, shape),
        VARIANCE_ERROR: drawn((1, 1, 2000)),
    }
    aliasing = Aliasing.of_changes([generator.normal(size=(32, 1, 4))])
    for name, known in product(["saltelli", "mauntz", "D3"], [aliasing, None]):
        options = {"confidence": 0.9, "ranked": ranked, "may_alias": known is not None}
        plain = IndexBounds(method="jackknife", estimators=(ESTIMATORS[name],), **options)
        compiled = CompiledBounds(**vars(plain))(found, known)
        for key, expected in plain(found, known).items():
            np.testing.assert_allclose(compiled[key], expected, 1e-9, 1e-12, strict=True)
