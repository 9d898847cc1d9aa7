import numpy as np
import pytest
import xarray as xr
from scipy import integrate

import xsobol as xs
from tests.support import INDICES, assert_close, outputs_of

models = xs.models
DECOMPOSED = [
    models.Ishigami(5, 0.2),
    models.GStar([0, 1, 3], [2, 0.5, 1], [0.3, 0.6, 0.9]),
    models.K(4),
    models.B([0, 1, 2, 3], [1, 2, 1, 0.5]),
    models.LinearProduct(3, 1),
    *map(models.lo_piano, ["A1", "A2", "A3", "B1", "B2", "B3", "C1", "C2"]),
]


@pytest.mark.parametrize("model", DECOMPOSED, ids=repr)
def test_exact_indices_are_what_sampling_finds(model):
    found = xs.analyze(outputs_of(model, 2**15, scheme="symmetric"), order=2, interval=None)
    assert_close(found, model.exact, [*INDICES, "second_order", "pair_total_order"], atol=0.02)
    assert_close(found, model.exact, ["output_variance"], rtol=0.02)


def test_ishigami_has_its_published_indices():
    exact = models.Ishigami().exact
    np.testing.assert_allclose(exact.first_order, [0.3139, 0.4424, 0], atol=5e-5)
    assert exact.second_order[0, 2] == pytest.approx(0.2437, abs=5e-5)


@pytest.mark.parametrize(("v", "k"), [(0.1, 1e-3), (0.02, 1e-2), (0.005, 2e-3)])
def test_level_e_is_the_release_convolved_with_the_travel_time(v, k):
    R, length, T, d = 2, 300, 500, 10
    times = T + R * length / v * np.array([0.7, 1, 1.4])

    def flux(time):
        def arriving(s):
            travel = length * np.sqrt(R / (4 * np.pi * d * v * s**3))
            travel *= np.exp(-((R * length - v * s) ** 2) / (4 * d * v * R * s))
            return travel * k * np.exp(-k * (time - T - s))

        recent = max(1e-9, time - T - 40 / k)
        return 0.5 ** (time / 1.57e7) * integrate.quad(arriving, recent, time - T, epsabs=0)[0]

    ratios = models.LevelE(times)(v, 1e6, R, length, T, k).values / list(map(flux, times))
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-7)


def test_level_e_is_finite_everywhere():
    dose = outputs_of(models.LevelE(np.logspace(1, 8, 30)), 256)
    assert np.isfinite(dose).all() and dose.min() >= 0


@pytest.mark.parametrize(
    "model", [models.Snow(32), models.Exposure(), models.LevelE(), models.Morris()], ids=repr
)
def test_plain_and_vectorized_calls_agree(model):
    design = xs.sample(model.inputs, 1, scheme="radial", rng=0)
    plain, vectorized = (xs.evaluate(model, design, vectorized=v).compute() for v in (False, True))
    xr.testing.assert_allclose(plain, vectorized)


def test_snow_lies_deeper_on_higher_ground():
    model = models.Snow(16)
    depth = model(3, 6, 0.5, 1, 0, 0, 1).mean("time")
    assert np.corrcoef(depth.values.ravel(), model.terrain.values.ravel())[0, 1] > 0.9


def test_exposure_has_the_size_that_glen_and_isaacs_describe():
    design = xs.sample(models.Exposure().inputs, 1, rng=0)
    assert design.sizes["run"] == 12 + 2
    assert len(design) == pytest.approx(100, rel=0.1)
    assert sum(values[0, 0].size for values in design.values()) == pytest.approx(45_000, rel=0.1)
