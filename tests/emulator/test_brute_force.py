"""Where the fit is near exact, every closed form equals brute force on `predict`."""

from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import xsobol as xs
from tests.emulator.ensembles import by_member

_UNIT, _SHARES = special.roots_sh_legendre(16)
_SCORES, _CHANCES = special.roots_hermitenorm(12)
MARGINALS = {
    "uniform": ((2, 5), 2 + 3 * _UNIT, _SHARES, lambda x: (x - 3.5) / 1.5),
    "log": (stats.loguniform(1, 100), 100**_UNIT, _SHARES, lambda x: np.log10(x) - 1),
    "normal": (stats.norm(), _SCORES, _CHANCES / _CHANCES.sum(), lambda x: x / 3),
    "levels": (stats.randint(0, 3), np.arange(3.0), np.ones(3) / 3, lambda x: x - 1),
}
"""The distribution, a rule of quadrature for it, and a map to about (-1, 1)."""
NAMES = ("a", "b", "c")


def closed_variances(values, weights):
    """The variance of the mean given each set of axes, on a full grid."""
    chance = np.einsum("i,j,k->ijk", *weights)
    centred, closed = values - (chance * values).sum(), {}
    for known in (each for size in range(4) for each in combinations(range(3), size)):
        others = tuple(set(range(3)) - set(known))
        closed[frozenset(known)] = ((chance * centred).sum(others) ** 2 / chance.sum(others)).sum()
    return lambda *axes: closed[frozenset(axes)] / closed[frozenset(range(3))]


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(
    kinds=st.lists(st.sampled_from(list(MARGINALS)), min_size=2, max_size=2),
    interaction=st.sampled_from([0, 1e-6, 1e-3, 1]),
    members=st.sampled_from([128, 256]),
    seed=st.integers(0, 99),
)
def test_every_closed_form_equals_brute_force(kinds, interaction, members, seed):
    distributions, nodes, weights, scaled = zip(*(MARGINALS[k] for k in ["uniform", *kinds]))
    inputs = dict(zip(NAMES, distributions))
    design = xs.sample(inputs, members, scheme="ensemble", rng=seed)
    a, b, c = (scale(design[name].compute()) for name, scale in zip(NAMES, scaled))
    sizes = np.random.default_rng(seed).normal(size=5)
    terms = [np.sin(2 * a), b, c, interaction * a * b, interaction * a * a * b * c]
    emulator = xs.emulate(
        design, sum(size * term for size, term in zip(sizes, terms)), distributions=inputs
    )
    found, fair = emulator.indices(order=2), emulator.shapley()
    assert found.q2 > 0.9999

    grid = pd.DataFrame(product(*nodes), columns=NAMES)
    with pytest.warns(xs.ResultWarning) if "normal" in kinds else np.errstate():
        values = emulator.predict(grid).values.reshape(*map(len, nodes))
    closed, close = closed_variances(values, weights), {"atol": 3e-4}
    np.testing.assert_allclose(found.first_order, [closed(j) for j in range(3)], **close)
    totals = [1 - closed(*{0, 1, 2} - {j}) for j in range(3)]
    np.testing.assert_allclose(found.total_order, totals, **close)
    for j, k, other in permutations(range(3)):
        second = closed(j, k) - closed(j) - closed(k)
        np.testing.assert_allclose(found.second_order[j, k], second, **close)
        np.testing.assert_allclose(found.pair_total_order[j, k], 1 - closed(other), **close)
    gains = np.zeros(3)
    for order in permutations(range(3)):
        gains[list(order)] += np.diff([closed(*order[:known]) for known in range(4)]) / 6
    np.testing.assert_allclose(fair.shapley, gains, **close)
    mean = np.einsum("ijk,i,j,k", values, *weights)
    np.testing.assert_allclose(found.output_mean, mean, atol=1e-3 * values.std())

    curve = emulator.effects().sel(factor="a")
    grid = pd.DataFrame(product(curve.input_value.values, *nodes[1:]), columns=NAMES)
    with pytest.warns(xs.ResultWarning) if "normal" in kinds else np.errstate():
        given_a = emulator.predict(grid).values.reshape(-1, *map(len, nodes[1:]))
    expected = np.einsum("qjk,j,k", given_a, *weights[1:])
    np.testing.assert_allclose(curve.main_effect, expected, atol=1e-3 * values.std())


@pytest.mark.slow
def test_a_nearly_additive_output_of_correlated_inputs():
    """a + 2 b + |c|, where a and b correlate by 0.6."""
    correlation = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, 400)
    table = pd.DataFrame(scores, columns=NAMES).assign(c=lambda t: 4 * special.ndtr(t.c) - 2)
    distributions = {"a": stats.norm(), "b": stats.norm(), "c": (-2, 2)}
    outputs = by_member(table.a + 2 * table.b + abs(table.c))
    found = xs.emulate(
        table, outputs, distributions=distributions, correlation=correlation
    ).indices()
    variance = 7.4 + 1 / 3
    np.testing.assert_allclose(
        found.first_order, np.array([4.84, 6.76, 1 / 3]) / variance, atol=3e-3
    )
    np.testing.assert_allclose(
        found.total_order, np.array([0.64, 2.56, 1 / 3]) / variance, atol=3e-3
    )
