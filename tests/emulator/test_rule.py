"""The rule for an estimate and its interval: each term as it is stated, and why it is there."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xsobol as xs
from tests.emulator import sweep
from tests.emulator.ensembles import UNIFORM, by_member, holds, table_of
from xsobol.emulator.indices.estimates import Estimates
from xsobol.emulator.indices.parts import Parts, main_effects_in

N, BATCHES = 200, 10


def by_the_rule(*, held_out, confidence=0.95, shift=0.0):
    """Two factors' parts at 200 members, and what the package makes of them."""
    generator = np.random.default_rng(0)
    residuals = 0.3 * generator.normal(size=N)
    a, b, both = generator.normal(size=(3, N)) * [[0.7], [0.5], [0.3]] - shift * residuals
    at_members = np.array([a + b + both, a, b, a + both, b + both])
    variances = np.array([0.83, 0.49, 0.25, 0.58, 0.34])
    expected_shares, tails = np.array([0.6, 0.3, 0.02, 0.55, 0.25]), np.array([0.01, 0.004])
    batches = np.eye(BATCHES)[np.arange(N) % BATCHES]
    fit = SimpleNamespace(
        values=np.zeros((1, N)),
        residuals=residuals[None],
        present=np.ones((1, N), bool),
        members=SimpleNamespace(batches=batches),
        count=np.array([N]),
        mean=lambda values: values.mean(axis=1),
        misfit=np.array([np.mean(residuals**2)]),
        held_out_misfit=np.array([held_out]),
        members_variance=np.ones(1),
    )
    parts = Parts(
        variances=variances[:, None],
        with_residuals=((at_members * residuals) @ batches)[..., None],
        share_of_misfit=expected_shares[:, None],
        error=np.zeros((5, 1)),
        mean=np.zeros(1),
    )
    estimates = Estimates(
        main_effects={name: main_effects_in(name, 2) for name in ("first_order", "total_order")},
        batches=BATCHES,
        confidence=confidence,
        sees_all=True,
        keeps_batches=False,
    )
    sums = estimates.blank() | estimates._sums(fit, parts, tails[:, None]) | {"scale": np.ones(1)}
    return SimpleNamespace(**locals()), estimates.finish(sums)


@pytest.mark.parametrize("confidence", [0.8, 0.95])
@pytest.mark.parametrize("held_out", [0.11, 0.8])
def test_the_results_follow_the_stated_rule(held_out, confidence):
    given, found = by_the_rule(held_out=held_out, confidence=confidence)
    g, r, h = given.at_members, given.residuals, held_out
    m, with_y = np.mean(r**2), given.variances + (g * r).mean(axis=1)
    of_fit = given.variances[0] + 2 * np.mean(g[0] * r)
    variance, of_parts = of_fit + m, of_fit * with_y[1:] / with_y[0]
    q, p = 1 - h / variance, given.expected_shares[1:]
    c = q * variance / of_fit
    estimate = min(4 * c, 1) * (of_parts + q * p * m) / variance

    on_share = (2 * g[1:] * r - estimate[:, None] * (2 * g[0] * r + r**2)) / variance
    error = stats.sem(on_share @ given.batches / (N / BATCHES), axis=1)
    own, others = np.tile(given.tails, 2), np.tile(given.tails[::-1], 2)
    margin = stats.t.interval(confidence, BATCHES - 1)[1] * error
    margin += (own * (1 - estimate) + others * estimate) / variance
    spread_over = np.sum(r**2) ** 2 / np.sum(r**4)
    could_hide = np.append(np.maximum(p[:2], spread_over**-0.5), [1, 1])
    low = np.maximum(c * of_parts / variance - margin, 0)
    high = np.minimum((of_parts + could_hide * h) / variance + margin, 1)
    bounds = [low * (1 - 1.5 / N), high + (1 - high) * 1.5 / N]

    for suffix, expected in (("", estimate), ("_se", error), ("_ci", bounds)):
        both = np.concatenate([found[f"{n}_order{suffix}"] for n in ("first", "total")], axis=-2)
        np.testing.assert_allclose(both[..., 0], expected)


def test_a_fit_that_the_residuals_cancel_gives_no_index_and_counts_as_poor():
    _, found = by_the_rule(held_out=0.11, shift=5)
    assert not found["total_order"].any() and found["q2"] <= 0


@pytest.mark.filterwarnings("ignore::xsobol.ResultWarning")
def test_pure_noise_gets_no_index_though_tuning_fits_some_of_it():
    names = [f"x{j}" for j in range(12)]
    for seed in range(4):
        noise = by_member(np.random.default_rng(seed).normal(size=64))
        found = xs.emulate(table_of(64, names, seed), noise).indices()
        assert found.total_order.max() < 0.05 and holds(found, "total_order", 0)


def test_an_interaction_too_rough_to_learn_lies_within_the_totals():
    """The rough term has half of the variance."""
    table = table_of(128)
    rough = 2 * np.sin(60 * np.pi * table.b) * np.sin(60 * np.pi * table.c)
    found = xs.emulate(table, by_member(12**0.5 * table.a + rough), distributions=UNIFORM).indices()
    assert holds(found, "total_order", 0.5)
    assert holds(found, "first_order", np.array([0.5, 0, 0]))


@pytest.mark.slow
def test_a_quick_part_of_the_sweep():
    sizes = {"members": {30: 0.3, 64: 0.4, 128: 0.3}, "inputs": {2: 0.2, 3: 0.3, 5: 0.3, 8: 0.2}}
    results = pd.DataFrame(map(sweep.run, sweep.cases(3, first_seed=500, **sizes)))
    trusted = results[~results.flagged]
    assert trusted.covered.mean() >= 0.95
    assert trusted.groupby("input_kind").covered.mean().min() >= 0.9
    assert trusted.outside.max() <= 0.05
    is_ordinary = results.ensemble.isin(sweep.ORDINARY)
    assert not results.flagged[is_ordinary & (results.input_kind != "discrete")].any()
    assert trusted.ensemble.nunique() >= 8


@pytest.mark.slow
def test_the_error_falls_as_members_are_added():
    errors = sweep.errors_by_members(2, sizes=(32, 96, 256)).mean()
    assert errors[256] < errors[96] < errors[32]
