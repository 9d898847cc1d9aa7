import pytest
from scipy.stats import qmc

import xsobol as xs

K = 6


@pytest.mark.parametrize(
    ("scheme", "runs", "effects", "explorativity"),
    [
        ("radial", K + 1, K, 2 / (K + 1)),
        ("trajectories", K + 1, K, 2 / (K + 1)),
        ("symmetric", 2 * K + 2, 2 * K, 1 / (K + 1)),
        ("owen", 2 * K + 2, K, 3 / (2 * K + 2)),
        (xs.Multi(4), 4 * (1 + 3 * K), K * 4**2 * 3 // 2, 1 / (1 + 3 * K)),
    ],
)
def test_lo_pianos_equations_11_to_21(scheme, runs, effects, explorativity):
    found = xs.assess(xs.sample(xs.models.G().inputs, 8, scheme=scheme, rng=0))
    assert (found.runs, found.effects) == (8 * runs, 8 * effects)
    assert (found.economy, found.explorativity) == pytest.approx((effects / runs, explorativity))


def test_discrepancy_is_that_of_all_the_runs():
    design = xs.sample(xs.models.G().inputs, 16, rng=0)
    points = design.to_dataarray().values.reshape(K, -1).T
    assert xs.assess(design).discrepancy == pytest.approx(qmc.discrepancy(points, method="L2-star"))
