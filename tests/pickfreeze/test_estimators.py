"""Each estimator against its formula as printed, worked directly on the runs' values."""

from itertools import combinations

import numpy as np
import pytest

import xsobol as xs
from tests.support import assert_close, ishigami, outputs_of
from xsobol.pickfreeze.estimators import ESTIMATORS

mean = np.mean


def corr(u, v):
    return np.corrcoef(u, v)[0, 1]


def saltelli(a, b, c, d):
    pooled = np.r_[a, b]
    return mean((b - pooled.mean()) * (c - a)) / pooled.var(), mean((a - c) ** 2) / 2 / pooled.var()


def janon(a, b, c, d):
    def r(u, v):
        m = mean((u + v) / 2)
        return (mean(u * v) - m**2) / (mean((u**2 + v**2) / 2) - m**2)

    return r(b, c), 1 - r(a, c)


def azzini(a, b, c, d):
    q = mean((a - b) ** 2 + (c - d) ** 2)
    return 2 * mean((d - b) * (a - c)) / q, mean((a - c) ** 2 + (b - d) ** 2) / q


def uncorrected(a, b, c, d):
    return (mean(b * c) - mean(b) ** 2) / b.var(), 1 - (mean(a * c) - mean(a) ** 2) / a.var()


def homma(a, b, c, d):
    return (mean(b * c) - mean(a * b)) / b.var(), uncorrected(a, b, c, d)[1]


def sobol(a, b, c, d):
    n, variance = len(a), a.var(ddof=1)
    return (b @ c / (n - 1) - mean(a * b)) / variance, 1 - (
        a @ c / (n - 1) - mean(a) ** 2
    ) / variance


def mauntz(a, b, c, d):
    scale = (len(a) - 1) * a.var(ddof=1)
    return b @ (c - a) / scale, a @ (a - c) / scale


def jansen(a, b, c, d):
    scale = (2 * len(a) - 1) * a.var(ddof=1)
    return 1 - ((b - c) ** 2).sum() / scale, ((a - c) ** 2).sum() / scale


def martinez(a, b, c, d):
    return corr(b, c), 1 - corr(a, c)


def c3(a, b, c, d):
    ab, cd = mean(a * b), mean(c * d)
    bases = [(ab, a), (ab, b), (cd, c), (cd, d)]
    first = [(u - m) / (mean(v**2) - m) for u in (mean(b * c), mean(a * d)) for m, v in bases]
    rest = [(mean(u) - m) / (mean(v**2) - m) for u, (m, v) in zip([a * c, b * d] * 2, bases)]
    return mean(first), 1 - mean(rest)


def d3(a, b, c, d):
    same, rest = (corr(b, c) + corr(a, d)) / 2, (corr(a, c) + corr(b, d)) / 2
    p = (corr(a, b) + corr(c, d)) / 2
    own, other = (same - p * rest) / (1 - p**2), (rest - p * same) / (1 - p**2)
    return same - p * other / (1 - own * other), 1 - rest + p * own / (1 - own * other)


def a2(a, b, c, d):
    first = (mean(b * c) - mean(a * b)) / (mean(b**2) - mean(a * b))
    return first, 1 - 2 * (mean(a * c) - mean(a) ** 2) / (a.var() + c.var())


def a3(a, b, c, d):
    first = 2 * (mean(b * c) - mean(a * b)) / (mean(b**2) + mean(c**2) - 2 * mean(a * b))
    return first, mean((a - c) ** 2) / (a.var() + c.var())


def b3(a, b, c, d):
    same, rest, p = corr(b, c), corr(a, c), corr(a, b)
    return (same - p * rest) / (1 - p**2), 1 - (rest - p * same) / (1 - p**2)


def step(x):
    return float(x > 0.5)


def ramp(x):
    return np.interp(x, [1 / 6, 5 / 6], [0, 1])


def switched(switch, double):
    def formula(a, b, c, d):
        one_way = corr(b, c), corr(a, c), corr(a, b)
        mirrored = corr(a, d), corr(b, d), corr(c, d)
        same, rest, p = np.add(one_way, mirrored) / 2 if double else one_way
        return same - p * switch(rest), 1 - rest + p * switch(same)

    return formula


PRINTED = {
    **{f.__name__: f for f in (saltelli, janon, azzini, homma, sobol, mauntz, jansen, martinez)},
    "homma-uncorrected": uncorrected,
    "A1": uncorrected,
    "C1": lambda a, b, c, d: np.add(uncorrected(a, b, c, d), uncorrected(b, a, d, c)) / 2,
    "A2": a2,
    "A3": a3,
    "B1": switched(step, double=False),
    "B2": switched(ramp, double=False),
    "B3": b3,
    "C2": lambda a, b, c, d: np.add(a3(a, b, c, d), a3(b, a, d, c)) / 2,
    "C3": c3,
    "D1": switched(step, double=True),
    "D2": switched(ramp, double=True),
    "D3": d3,
}


def runs(outputs, *labels):
    return [outputs.sel(run=label).values for label in labels]


@pytest.mark.parametrize("name", PRINTED)
def test_estimator_is_the_printed_formula(name, either_engine):
    outputs = ishigami(200, scheme="symmetric", sampler="random")
    found = xs.analyze(outputs, estimator=name)
    for j in found.factor.values:
        expected = PRINTED[name](*runs(outputs, "A", "B", f"AB:{j}", f"BA:{j}"))
        np.testing.assert_allclose([found.first_order.loc[j], found.total_order.loc[j]], expected)


def test_saltenis_takes_every_pair_one_step_apart():
    for scheme, stars in {
        "radial": [["A", "AB:x1"]],
        "symmetric": [["A", "AB:x1"], ["B", "BA:x1"]],
        "multi": [["A", "AB:x1", "AC:x1"], ["B", "BA:x1", "BC:x1"], ["C", "CA:x1", "CB:x1"]],
    }.items():
        outputs = ishigami(64, scheme=scheme)
        squares = [(u - v) ** 2 for star in stars for u, v in combinations(runs(outputs, *star), 2)]
        found = xs.analyze(outputs, estimator="saltenis")
        assert "first_order" not in found
        assert found.total_order[0] == pytest.approx(
            mean(squares) / 2 / runs(outputs, "A")[0].var()
        )


def test_owen_is_equation_9():
    outputs = ishigami(64, scheme="owen")
    a, b, ba, cb = runs(outputs, "A", "B", "BA:x1", "CB:x1")
    expected = 1 - mean((b - cb) * (ba - a)) / a.var()
    assert xs.analyze(outputs).total_order[0] == pytest.approx(expected)


def test_lamboni_is_equation_10():
    outputs = ishigami(64, scheme="multi")
    steps = [
        mean([np.subtract(*runs(outputs, p, f"{p}{q}:x1")) for q in "ABC" if q != p], axis=0)
        for p in "ABC"
    ]
    expected = 2 / 9 * np.square(steps).sum(axis=0).mean() / np.var(runs(outputs, *"ABC"))
    assert xs.analyze(outputs).total_order[0] == pytest.approx(expected)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_converges_to_the_exact_indices(name):
    model = xs.models.Ishigami()
    outputs = outputs_of(model, 2**16, scheme=ESTIMATORS[name].schemes[0])
    found = xs.analyze(outputs, estimator=name)
    names = ["total_order"] + ["first_order"] * (not ESTIMATORS[name].totals_only)
    assert ("first_order" in found) == ("first_order" in names)
    assert_close(found, model.exact, names, atol=0.01)
