"""What aliased columns do to the indices, on columns that are built to alias."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import hadamard

from xsobol.pickfreeze.aliasing import (
    Aliasing,
    allowance_for_interactions,
    biases,
    bowl_changes,
    slope_changes,
    without_aliasing,
)

WALSH = hadamard(16).astype(float)
"""Columns of +1 and -1. The product of columns i and j is column i ^ j."""


def aliasing_of(*columns):
    return Aliasing.of_changes([np.stack(columns, axis=-1)[:, None]])


def cell(*totals):
    return np.array(totals, float)[None, None, :, None]


def biases_of(aliasing, total):
    relative, squared = biases(total, aliasing.shares(total))
    return relative, np.sqrt(squared)


def test_changes_between_independent_quantiles_have_a_variance_of_one():
    before, after = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)
    for changes in (slope_changes(after - before), bowl_changes(before, after)):
        np.testing.assert_allclose([changes.mean(), changes.var()], [0, 1], atol=1e-3)


def test_independent_columns_bias_nothing():
    found = biases_of(aliasing_of(*WALSH[[1, 2, 4, 8]]), cell(0.6, 0.5, 0.3, 0.1))
    np.testing.assert_allclose(found, 0, atol=1e-12)


def test_a_factors_own_correlation_comes_from_the_runs_that_are_done():
    short = np.where(np.arange(16) < 8, np.sqrt(1 - 0.5) * WALSH[2], np.nan)
    found = aliasing_of(WALSH[1], short, WALSH[4] * np.nan)
    np.testing.assert_allclose(found.own.ravel(), [0, 0.5, 0], atol=1e-12)
    relative, _ = biases_of(found, cell(0.5, 0.3, 0.2))
    assert 0.5 < relative.ravel()[1] < 0.7


def test_a_pair_biases_the_first_order_of_both_and_the_variance():
    r = 0.3
    found = aliasing_of(WALSH[1], r * WALSH[1] + np.sqrt(1 - r**2) * WALSH[2], WALSH[4])
    relative, besides = biases_of(found, cell(0.5, 0.2, 0.3))
    derived = 2 * r * np.sqrt(0.5 * 0.2)
    assert ((derived < relative) & (relative < 2 * derived)).all()
    assert ((derived < besides[0, 0, :2]) & (besides[0, 0, :2] < 2 * derived)).all()
    assert besides.ravel()[2] == pytest.approx(0, abs=1e-12)


def test_a_triple_matters_only_where_its_factors_lead_and_interact():
    found = aliasing_of(*WALSH[[1, 2, 3, 4, 8]])
    totals = [cell(0.6, 0.6, 0.1, 0.2, 0), cell(0.4, 0.4, 0.1, 0.1, 0), cell(0.6, 0, 0, 0.6, 0.3)]
    _, besides = biases_of(found, np.concatenate(totals, axis=-1))
    assert np.argwhere(besides[0, 0] > 1e-6).tolist() == [[2, 0]]


def test_a_squared_change_that_follows_another_factor_biases_its_total():
    found = aliasing_of(WALSH[1] * np.sqrt(1 + 0.2 * WALSH[2]), WALSH[2], WALSH[4])
    relative, _ = biases_of(found, cell(0.5, 0.5, 0.5))
    assert (relative.ravel() > 0.1).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("totals", "variance_error", "least", "most"),
    [((0.5, 0.5), 0.5, 1, 1), ((0.6, 0.6), 0.02, 1.02, 1.1), ((1, 1, 1, 1), 0.5, 1.7, 2)],
)
def test_only_a_model_that_interacts_gets_an_allowance(totals, variance_error, least, most):
    interacting = without_aliasing(cell(*totals)).interacting
    assert least <= allowance_for_interactions(interacting, variance_error).item() <= most


@pytest.mark.parametrize("factors", [1, 2, 7])
def test_the_leaders_weights_are_those_of_a_plain_loop(factors):
    generator = np.random.default_rng(0)
    aliasing = Aliasing.of_changes([generator.normal(size=(n, 1, factors)) for n in (8, 16)])
    total = 2 * generator.random((2, 3, factors, 5))
    found = aliasing.shares(total).on_first_order
    for size, estimator, cell in np.ndindex(2, 3, 5):
        totals = total[size, estimator, :, cell]
        shares = totals / max(totals.sum(), 1)
        expected = np.zeros(factors)
        for j, k in combinations(np.argsort(-shares)[:3], 2):
            expected += aliasing.triples[size, j, k] * shares[j] * shares[k]
        np.testing.assert_allclose(found[size, estimator, :, cell], expected)
