from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import xsobol as xs
from tests.support import assert_close, gridded, ishigami, outputs_of
from xsobol.reduce.intervals import Statistic, standard_error


def test_jackknife_equals_leaving_out_each_of_sixteen_batches():
    outputs = ishigami(200, sampler="random")
    edges = np.arange(17) * 200 // 16
    replicates = np.array(
        [
            xs.analyze(outputs.drop_isel(iteration=range(low, high)), interval=None).first_order
            for low, high in pairwise(edges)
        ]
    )
    error = np.sqrt(15 * replicates.var(axis=0))
    found = xs.analyze(outputs, confidence=0.9)
    np.testing.assert_allclose(found.first_order_se, error)
    np.testing.assert_allclose(
        found.first_order_ci.sel(bound="high") - found.first_order, stats.t.ppf(0.95, 15) * error
    )


def test_empty_batches_do_not_narrow_the_jackknife():
    outputs = ishigami(256)
    half = outputs.where(outputs.iteration < 128)
    replicates = [
        xs.analyze(half.drop_isel(iteration=range(i, i + 16)), interval=None).first_order
        for i in range(0, 128, 16)
    ]
    found = xs.analyze(half)
    np.testing.assert_allclose(found.first_order_se, np.sqrt(7 * np.var(replicates, axis=0)))
    half_width = found.first_order_ci.sel(bound="high") - found.first_order
    np.testing.assert_allclose(half_width, stats.t.ppf(0.975, 7) * found.first_order_se)


def test_bootstrap_agrees_with_scipy_and_ignores_chunks():
    outputs = ishigami(1024, sampler="random")
    a, b, *hybrids = outputs.values.T[:, None]
    theirs = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(hybrids)}, n=1024)

    def first_order(rows):
        runs = {"f_A": a[:, rows], "f_B": b[:, rows], "f_AB": np.array(hybrids)[..., rows]}
        return stats.sobol_indices(func=runs, n=1024).first_order

    error = stats.bootstrap([np.arange(1024)], first_order, n_resamples=999, method="basic", rng=0)
    options = {"interval": "bootstrap", "resamples": 999, "rng": 1}
    found = xs.analyze(outputs, **options)
    np.testing.assert_allclose(found.first_order, theirs.first_order)
    np.testing.assert_allclose(found.first_order_se, error.standard_error, rtol=0.1)
    assert_close(xs.analyze(outputs.chunk(iteration=77), **options), found)


def test_fisher_is_that_of_pearsons_correlation():
    outputs = ishigami(256)
    a, b, c = outputs.sel(run=["A", "B", "AB:x1"]).values.T
    found = xs.analyze(outputs, estimator="martinez", interval="fisher").sel(factor="x1")
    np.testing.assert_allclose(found.first_order_ci, stats.pearsonr(b, c).confidence_interval())
    np.testing.assert_allclose(
        1 - found.total_order_ci[::-1], stats.pearsonr(a, c).confidence_interval()
    )


def test_touati_is_the_delta_method():
    outputs = ishigami(256) + 1e6
    u, v = stats.zscore(outputs.sel(run=["B", "AB:x1"]).values).T
    expected = np.sqrt(np.var(u * v - np.mean(u * v) / 2 * (u**2 + v**2)) / 256)
    found = xs.analyze(outputs.chunk(iteration=50), estimator="martinez", interval="touati")
    np.testing.assert_allclose(found.first_order_se[0], expected, rtol=1e-6)


def test_probable_errors_are_equations_34_to_37():
    outputs = ishigami(256)
    u, v = (outputs.sel(run=run).values for run in ("B", "AB:x1"))
    u, v = (u - u.mean()) / u.std(), (v - v.mean()) / u.std()
    found = xs.analyze(outputs, estimator="homma", interval="probable").sel(factor="x1")
    expected = (np.std(u * v) + found.first_order * np.std(u**2)) / 16
    np.testing.assert_allclose(found.first_order_se, expected)


def test_the_bootstraps_error_is_the_standard_deviation_of_its_replicates():
    values = np.random.default_rng(0).normal(size=(6, 1, 1))
    error, _ = standard_error(Statistic(values, np.full((6, 1, 1), 10)), "bootstrap")
    assert error.item() == pytest.approx(values[1:].std(ddof=1))


def test_only_the_totals_of_pairs_are_on_a_log_scale():
    found = xs.analyze(ishigami(128, scheme="symmetric"), order=2).sel(factor="x1", factor_2="x3")
    assert found.second_order_ci.mean() == pytest.approx(found.second_order)
    assert stats.gmean(found.pair_total_order_ci) == pytest.approx(found.pair_total_order)


def test_too_few_iterations_give_an_estimate_without_an_interval():
    for interval in ("jackknife", "bootstrap"):
        found = xs.analyze(ishigami(2), interval=interval, rng=0)
        assert found.total_order.notnull().all()
        assert found.total_order_ci.isnull().all() and found.total_order_se.isnull().all()


@pytest.mark.parametrize("iteration", [0, 63])
def test_one_wild_run_in_any_batch_is_a_heavy_tail(iteration):
    outputs = ishigami(64)
    outputs[iteration, 0] = 100
    assert xs.analyze(outputs).heavy_tailed


def test_heavy_tails_are_flagged():
    assert xs.analyze(outputs_of(xs.models.LevelE(), 64)).heavy_tailed.any()
    assert not xs.analyze(gridded(256)).heavy_tailed.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "jacknife"}, "Did you mean 'jackknife'"),
        ({"interval": "fisher"}, "martinez"),
        ({"interval": "probable"}, "homma"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"interval": "bootstrap", "resamples": 1}, "resamples"),
    ],
)
def test_unsuitable_intervals_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.analyze(ishigami(8), **options)
