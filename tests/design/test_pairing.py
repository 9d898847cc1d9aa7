import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import counted
from xsobol.design.extraction import design_behind
from xsobol.design.labels import require_one_sample
from xsobol.design.sampling import draw_blueprint
from xsobol.design.sobol_columns import matched_columns


def inputs(count):
    return {f"x{i + 1}": (0, 1) for i in range(count)}


def total(**x):
    return sum(x.values())


def cube(count, n, rng=0, **options):
    """The quantiles as (iteration, base, input)."""
    return draw_blueprint(inputs(count), n, rng=rng, **options).draw("unit_cube", 0, n)


def worst_correlation(a, b):
    return abs(12 * ((a - 0.5) * (b - 0.5)).mean(axis=0)).max()


def scipys_points(count, n):
    return stats.qmc.Sobol(2 * count, rng=0).random(n).reshape(n, 2, count) + 2.0**-31


@pytest.mark.parametrize("count", [*range(2, 61), 150])
def test_no_input_aliases(count):
    points = cube(count, 256, rng=count)
    changes_half = (points[:32, 0] < 0.5) != (points[:32, 1] < 0.5)
    assert (changes_half.mean(axis=0) == 0.5).all()
    for n, limit in [(64, 0.6), (128, 0.3), (256, 0.3)]:
        assert worst_correlation(points[:n, 0], points[:n, 1]) < limit


def test_no_two_of_three_base_matrices_alias():
    points = cube(15, 64, scheme="multi")
    assert max(worst_correlation(points[:, i], points[:, i - 1]) for i in range(3)) < 0.6


def test_the_totals_of_a_sum_of_fifteen():
    def error(sampler):
        design = xs.sample(inputs(15), 64, sampler=sampler, rng=0).compute()
        return abs(15 * xs.analyze(total(**design), interval=None).total_order - 1).max()

    assert error("sobol") < 0.35 < 0.6 < error("sobol-consecutive")


@pytest.mark.parametrize("count", [*range(1, 10), 17, 19, 20])
def test_columns_that_do_not_alias_keep_scipys_order(count):
    np.testing.assert_array_equal(cube(count, 16), scipys_points(count, 16))


def test_only_the_order_of_the_columns_of_b_changes():
    old, new = scipys_points(15, 16), cube(15, 16)
    np.testing.assert_array_equal(cube(15, 16, sampler="sobol-consecutive"), old)
    np.testing.assert_array_equal(new[:, 0], old[:, 0])
    np.testing.assert_array_equal(np.sort(new[:, 1]), np.sort(old[:, 1]))


def test_the_pairing_that_stores_rely_on_stays_as_it_is():
    assert matched_columns(2, 15)[1].tolist() == [
        24,
        23,
        26,
        22,
        18,
        27,
        15,
        21,
        25,
        28,
        29,
        16,
        19,
        20,
        17,
    ]


def test_a_choice_moves_along_trajectories():
    declared = {**inputs(14), "x15": xs.Choice([0, 1])}
    x15 = xs.sample(declared, 64, scheme="trajectories", rng=0).x15.values
    assert np.ptp(x15, axis=1).mean() == 0.5


def test_a_store_with_the_old_pairing_resumes_and_grows_with_one_warning(store):
    model, calls = counted(total)

    def design(n, **options):
        return xs.sample(inputs(10), n, **{"rng": 0, **options})

    xs.evaluate(model, design(2, scheme="radial", sampler="sobol-consecutive"), store=store)
    for given in (design(2).compute(), design(4, rng=None), design(8).isel(iteration=slice(6))):
        with warnings.catch_warnings(record=True, action="always") as caught:
            outputs = xs.evaluate(model, given, store=store)
        assert ["aliases" in str(warning.message) for warning in caught] == [True]
        assert len(calls) == outputs.size
    old = design(8, sampler="sobol-consecutive").isel(iteration=slice(6))
    np.testing.assert_array_equal(outputs, total(**old))
    xr.testing.assert_identical(xs.open_study(store).design, old)

    xr.testing.assert_identical(design_behind(given, outputs), old)
    with pytest.raises(ValueError, match="another pairing"):
        require_one_sample(given, outputs, "run")
    with pytest.raises(ValueError, match="sampler='sobol-consecutive'"):
        xs.create_study(given.assign(x1=2 * given.x1), store)


def test_a_store_with_the_new_pairing_grows_without_a_warning(store):
    xs.create_study(xs.sample(inputs(10), 2, scheme="ensemble", rng=0), store)
    with warnings.catch_warnings(action="error"):
        study = xs.create_study(xs.sample(inputs(10), 4), store)
    xr.testing.assert_identical(study.design, xs.sample(inputs(10), 4, rng=0))
