"""Nearly additive outputs, for which the kernel's terms are tiny and the weights huge."""

import numpy as np
import pytest
from scipy import stats

import xsobol as xs

TERMS = {
    "a": lambda x: np.tanh(3 * x - 2),
    "b": lambda x: 2 * abs(x - 0.4),
    "c": lambda x: abs(x - 0.3),
    "d": lambda x: x,
    "inert": lambda x: 0 * x,
}


@pytest.fixture(scope="module")
def kinked():
    design = xs.sample(dict.fromkeys(TERMS, (0, 1)), 512, scheme="ensemble", rng=1)
    parts = np.array([term((np.arange(10**5) + 0.5) / 10**5).var() for term in TERMS.values()])
    output = sum(term(design[name]) for name, term in TERMS.items())
    return xs.emulate(design, output), parts / parts.sum()


def test_many_members_give_the_shares_of_a_sum_with_kinks(kinked):
    emulator, shares = kinked
    found = emulator.indices(order=2)
    np.testing.assert_allclose(found.first_order, shares, atol=1e-3)
    np.testing.assert_allclose(found.total_order, shares, atol=1e-3)
    np.testing.assert_allclose(emulator.shapley().shapley, shares, atol=1e-3)
    pairs = ~np.eye(len(shares), dtype=bool)
    np.testing.assert_allclose(found.second_order.values[pairs], 0, atol=1e-3)
    both = shares + shares[:, None]
    np.testing.assert_allclose(found.pair_total_order.values[pairs], both[pairs], atol=1e-3)


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 6])
def test_an_inert_input_gets_nothing_beside_a_lognormal_one(seed):
    inputs = {"a": (0, 10), "b": (0, 5), "k": stats.lognorm(1), "inert": (0, 1)}
    parts = np.array([100 / 12, 25 / 12, stats.lognorm(1).var(), 0])
    design = xs.sample(inputs, 100, scheme="ensemble", rng=seed)
    found = xs.emulate(design, design.a + design.b + design.k).indices()
    np.testing.assert_allclose(found.total_order, parts / parts.sum(), atol=0.06)
    assert found.total_order.sel(factor="inert") < 1e-3
