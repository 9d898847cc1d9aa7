"""The shortcuts, each against the long way round."""

from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import stats

from xsobol.emulator.indices.independent import Independent
from xsobol.emulator.inputs.marginals import Continuous, Discrete
from xsobol.emulator.inputs.splines import Basis
from xsobol.emulator.process.kernel import Kernel, padded
from xsobol.emulator.process.kriging import Blocks, Kriging, Precision, deviance, gaps_of
from xsobol.emulator.process.likelihood import _LEAST_NUGGET_IN_FLOAT32, Posterior

MEMBERS = 24


@pytest.fixture
def problem():
    generator = np.random.default_rng(0)
    columns = generator.random((3, MEMBERS))
    bases = [Basis(Continuous.of_members(column)) for column in columns]
    features = padded([basis(column[:, None]) for basis, column in zip(bases, columns)], 0)
    values = generator.normal(size=(5, MEMBERS))
    values[1, [3, 4, 10]] = values[2, [3, 4, 10]] = values[3, 7] = np.nan
    return Kernel.untuned(padded([basis.order for basis in bases], np.inf), 0.05), features, values


def fitted(kernel, features, values, kept):
    """The weights and the mean of a plain fit to some members."""
    matrix = kernel.covariance(features[:, kept], features[:, kept]) + kernel.nugget * np.eye(
        len(kept)
    )
    ones = np.linalg.solve(matrix, np.ones(len(kept)))
    mean = ones @ values[kept] / ones.sum()
    return np.linalg.solve(matrix, values[kept] - mean), mean


@pytest.mark.parametrize(
    "marginal",
    [
        Continuous.of_members(stats.lognorm(2).rvs(50, 0)),
        Continuous.of_members(stats.cauchy().rvs(50, 0)),
        Discrete(np.array([1.0, 2, 10, 11]), np.array([1, 2, 3, 40]), ordered=True),
        Discrete(np.arange(3.0), np.array([1, 5, 2]), ordered=False),
    ],
)
def test_a_basis_is_orthonormal_with_mean_0(marginal):
    values, probabilities = marginal.nodes()
    functions = np.hstack([np.ones((len(values), 1)), Basis(marginal)(values)])
    assert functions.shape[1] == min(33, len(values))
    gram = functions.T @ (probabilities[:, None] * functions)
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-6)


@pytest.mark.parametrize("exact", [stats.uniform(2, 3), stats.norm(1, 2), stats.loguniform(1, 1e4)])
def test_a_few_quantiles_give_a_common_distribution_whole(exact):
    known, asked = np.random.default_rng(0).random(20), np.array([1e-4, 0.3, 0.999])
    found = Continuous(known, exact.ppf(known)).values_at(asked)[:, 0]
    np.testing.assert_allclose(found, exact.ppf(asked))


@pytest.mark.parametrize("size", [1, 3])
def test_leaving_out_equals_fitting_again_whatever_is_missing(problem, size):
    kernel, features, values = problem
    kriging = Kriging(Precision.of(kernel.covariance(features, features), kernel.nugget), values)
    blocks, part = Blocks(slice(0, MEMBERS), size), kernel.terms(features, features)[1]
    residuals = kriging.residuals(blocks)
    parts = kriging.weights @ part.T - kriging.own_part(part, blocks, residuals)
    for cell, member in np.argwhere(np.isfinite(values)):
        others = np.arange(MEMBERS) // size != member // size
        kept = np.flatnonzero(np.isfinite(values[cell]) & others)
        weights, mean = fitted(kernel, features, values[cell], kept)
        predicted = mean + kernel.covariance(features[:, [member]], features[:, kept])[0] @ weights
        assert residuals[cell, member] == pytest.approx(values[cell, member] - predicted)
        assert parts[cell, member] == pytest.approx(part[member, kept] @ weights)


def test_the_likelihood_of_a_cell_with_gaps_is_that_of_its_members(problem):
    kernel, features, values = problem
    precision = Precision.of(kernel.covariance(features, features), kernel.nugget)
    found = deviance(precision, np.nan_to_num(values), gaps_of(np.isnan(values)))
    for cell, each in zip(values, found):
        kept = np.flatnonzero(np.isfinite(cell))
        own = Precision.of(kernel.covariance(features[:, kept], features[:, kept]), kernel.nugget)
        assert each == pytest.approx(deviance(own, cell[None, kept], [])[0])


def test_the_gradient_of_the_posterior(problem):
    kernel, features, values = problem
    posterior, start = Posterior(kernel, features, values), Kernel.untuned(kernel.orders, 1e-3)
    start, steps = start.parameters, 1e-5 * np.eye(len(start.parameters))
    differences = [(posterior(start + s)[0] - posterior(start - s)[0]) / 2e-5 for s in steps]
    np.testing.assert_allclose(posterior(start)[1], differences, rtol=1e-5, atol=1e-7)


def test_the_posterior_does_not_jump_where_it_turns_to_float32(problem):
    kernel, features, values = problem
    posterior = Posterior(kernel, features, values)
    exact, rough = (
        posterior(Kernel.untuned(kernel.orders, _LEAST_NUGGET_IN_FLOAT32 * side).parameters)
        for side in (1 - 1e-9, 1 + 1e-9)
    )
    assert exact[0] != rough[0] == pytest.approx(exact[0], abs=1e-3)
    np.testing.assert_allclose(rough[1], exact[1], atol=1e-3)


@pytest.mark.parametrize("factors", [1, 2, 5, 6])
def test_shapley_terms_equal_the_sum_over_all_coalitions(factors):
    values = 1 + np.random.default_rng(0).random(factors)
    decomposition = Independent(factors=[[k] for k in range(factors)], indices=("shapley",))
    _, *found = decomposition.of_terms(lambda k: values[[k]] - 1)
    for k, each in enumerate(found):
        gains = [
            np.prod(coalition) * (values[k] - 1) / comb(factors - 1, size)
            for size in range(factors)
            for coalition in combinations(np.delete(values, k), size)
        ]
        assert each.item() == pytest.approx(sum(gains) / factors)
