"""The same outputs through SciPy, SALib and OpenTURNS."""

import numpy as np
import openturns as ot
import pytest
from SALib.analyze import morris, sobol
from scipy import stats

import xsobol as xs
from tests import hymod
from tests.support import ishigami

PROBLEM = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}


def test_hymod_through_a_store_equals_scipy(store):
    outputs = xs.evaluate(hymod.discharge, xs.sample(hymod.INPUTS, 64, rng=0), store=store)
    found = xs.analyze(outputs).compute()
    a, b, *hybrids = outputs.transpose("run", "time", "iteration").values
    theirs = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(hybrids)}, n=64)
    assert found.total_order.sizes == {"factor": 5, "time": 365}
    np.testing.assert_allclose(found.first_order.T, theirs.first_order, rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.total_order.T, theirs.total_order, rtol=0, atol=1e-9)


def test_salib():
    outputs = ishigami(1024, scheme="symmetric", sampler="random")
    rows = outputs.isel(run=[0, *range(2, 8), 1]).values.ravel()
    theirs = sobol.analyze(PROBLEM, rows, seed=1)
    found = xs.analyze(outputs, estimator="saltelli", order=2)
    np.testing.assert_allclose(found.total_order, theirs["ST"], rtol=1e-12)
    # SALib centres on the mean of all rows, which moves these by O(1/n).
    np.testing.assert_allclose(found.first_order, theirs["S1"], atol=2e-3)
    upper = np.triu_indices(3, 1)
    np.testing.assert_allclose(found.second_order.values[upper], theirs["S2"][upper], atol=2e-3)


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("martinez", ot.MartinezSensitivityAlgorithm),
        ("jansen", ot.JansenSensitivityAlgorithm),
        ("mauntz", ot.MauntzKucherenkoSensitivityAlgorithm),
        ("sobol", ot.SaltelliSensitivityAlgorithm),
    ],
)
def test_openturns(name, algorithm):
    outputs = ishigami(1024, sampler="random")
    outputs = outputs - outputs.mean()  # As OpenTURNS does, before its raw estimators.
    theirs = algorithm(ot.Sample(outputs.size, 3), outputs.values.T.reshape(-1, 1), 1024)
    found, (a, b) = xs.analyze(outputs, estimator=name), outputs.values.T[:2]
    # For the squared mean, its Saltelli takes <a><b> where Baudin et al. take <ab>.
    offset = np.cov(a, b, ddof=0)[0, 1] / a.var(ddof=1) * (name == "sobol")
    np.testing.assert_allclose(found.first_order + offset, theirs.getFirstOrderIndices())
    np.testing.assert_allclose(found.total_order, theirs.getTotalOrderIndices())


@pytest.mark.parametrize("scheme", [xs.Trajectories(4), xs.Trajectories(6, candidates=60)])
def test_screen_equals_salibs_morris(scheme):
    model = xs.models.Ishigami()
    design = xs.sample(model.inputs, 20, scheme=scheme, rng=0).compute()
    outputs = model(**design)
    walked = np.arange(20)[:, None], design.trajectory_position.values.argsort(axis=1)
    X = np.stack([values.values[walked].ravel() for values in design.values()], axis=1)
    theirs = morris.analyze(
        PROBLEM, X, outputs.values[walked].ravel(), num_levels=scheme.levels, seed=1
    )
    found = xs.screen(outputs)
    for name in ("mu", "mu_star", "sigma"):
        np.testing.assert_allclose(found[name], theirs[name], rtol=0, atol=1e-9)
