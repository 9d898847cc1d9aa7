"""Members that repeat each other, and inputs that depend on each other, from the table alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special
from scipy.stats import qmc

from xsobol.ensemble.dependence import constrained_together, dependent_pairs
from xsobol.ensemble.families import families_of


def frame(values):
    return pd.DataFrame(values).add_prefix("x")


def same_partition(found, expected):
    pairs = len(set(zip(found, expected)))
    return pairs == len(set(found)) == len(set(expected))


def pick_freeze(generator, n, inputs):
    a, b = generator.random((2, n, 1, inputs))
    from_b = np.vstack([np.zeros(inputs), np.eye(inputs), np.ones(inputs)]) == 1
    return np.where(from_b, b, a).reshape(-1, inputs), np.repeat(np.arange(n), inputs + 2)


@pytest.mark.parametrize("inputs", [2, 3, 10])
@pytest.mark.parametrize("n", [8, 64])
def test_the_rows_of_a_pick_freeze_iteration_are_a_family_in_any_order(n, inputs):
    generator = np.random.default_rng(0)
    values, iterations = pick_freeze(generator, n, inputs)
    order = generator.permutation(len(values))
    found = families_of(frame(values))
    assert same_partition(found, iterations)
    np.testing.assert_array_equal(families_of(frame(values[order])), found[order])


def test_a_discrete_input_does_not_join_the_iterations():
    values, iterations = pick_freeze(np.random.default_rng(0), 32, 5)
    table = frame(values).assign(x0=lambda t: (10 * t.x0).astype(int), x1=lambda t: t.x1 > 0.5)
    assert same_partition(families_of(table), iterations)


@pytest.mark.parametrize("seeds", ["none", "own", "crossed"])
@pytest.mark.parametrize(("sets", "repeats"), [(60, 5), (12, 30)])
def test_replicates_are_a_family(sets, repeats, seeds):
    of_set = np.repeat(np.arange(sets), repeats)
    table = frame(np.random.default_rng(0).random((sets, 3))[of_set])
    if seeds != "none":
        table["seed"] = np.arange(len(table)) % (repeats if seeds == "crossed" else len(table))
    assert same_partition(families_of(table), of_set)


@pytest.mark.parametrize("order", [np.sort, np.asarray])
@pytest.mark.parametrize("inputs", [2, 6, 30])
def test_near_duplicates_are_a_family(inputs, order):
    generator = np.random.default_rng(0)
    of_set = order(generator.permutation(np.repeat(np.arange(50), 4)))
    values = generator.random((50, inputs))[of_set] + generator.normal(0, 1e-3, (200, inputs))
    found = families_of(frame(values))
    assert len(set(zip(found, of_set))) == 50 and found.max() > 40


def test_stretches_of_a_chain_are_families():
    steps = np.random.default_rng(0).normal(size=(1000, 4))
    found = families_of(frame(signal.lfilter([1], [1, -0.9], steps, axis=0)))
    # The autocorrelation time is 19 steps.
    assert 15 <= found.max() + 1 <= 1000 / 19
    assert np.count_nonzero(np.diff(found)) == found.max()


def ordinary_tables():
    generator = np.random.default_rng(1)
    for members, inputs in [(20, 3), (32, 45), (128, 2), (256, 8), (512, 32)]:
        random = generator.random((members, inputs))
        yield random
        yield random[np.argsort(random.sum(axis=1))]
        yield np.exp(2 * special.ndtri(random))
        yield qmc.Sobol(inputs, rng=members).random(2 ** int(np.log2(members)))
        yield qmc.Halton(inputs, scramble=False).random(members)
        yield generator.normal(size=(members, 1)) + generator.normal(size=(members, inputs)) / 3
        if inputs > 2:
            yield random.round(2)


def test_the_members_of_an_ordinary_sample_stand_alone():
    for values in ordinary_tables():
        assert families_of(frame(values)).max() + 1 == len(values), values.shape


@pytest.mark.parametrize(
    "tied",
    [
        lambda a, noise: a + noise,
        lambda a, noise: abs(a - 0.5) + noise / 3,
        lambda a, noise: np.array(["low", "high", "middle"])[np.digitize(a, [0.3, 0.7])],
    ],
)
def test_dependence_of_any_shape_is_found(tied):
    a, noise, c = np.random.default_rng(0).random((3, 100))
    table = pd.DataFrame({"a": a, "b": tied(a, noise), "c": c})
    assert list(dependent_pairs(table, 100)) == [("a", "b")]


def test_a_constraint_on_many_inputs_is_found():
    values = np.random.default_rng(0).random((1000, 12))
    kept = frame(values[abs(values[:, :8].sum(axis=1) - 4) < 0.15])
    assert set(constrained_together(kept, len(kept))) == {f"x{i}" for i in range(8)}


@pytest.mark.parametrize(("members", "inputs"), [(12, 3), (30, 10), (100, 3), (60, 20)])
def test_chance_is_not_taken_for_dependence(members, inputs):
    tables = map(frame, np.random.default_rng(0).random((25, members, inputs)))
    assert not any(dependent_pairs(t, members) or constrained_together(t, members) for t in tables)
