import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsobol as xs
from tests.support import assert_close, configured, gridded
from xsobol.pickfreeze.interactions import all_pairs
from xsobol.pickfreeze.moments.accumulate import accumulate
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils, merge


def stencils_for(factors, with_d):
    hybrids = 2 + np.arange(2 * factors).reshape(2, factors).T
    runs = np.array([[0, 1, *pair] for pair in hybrids] + [[0, 1, 0, 1]])[:, : 3 + with_d]
    return Stencils(
        ("A", "B", "AB", "BA")[: 3 + with_d], runs, (SHIFT, SHIFT, 0, 1)[: 3 + with_d], 2
    )


@st.composite
def blocks(draw):
    factors, with_d = draw(st.integers(1, 4)), draw(st.booleans())
    shape = draw(st.integers(1, 70)), 2 + 2 * factors, draw(st.sampled_from([1, 3, 64, 131, 1100]))
    generator = np.random.default_rng(draw(st.integers(0, 99)))
    block = generator.normal(5, 2, shape).astype(draw(st.sampled_from(["f4", "f8", ">f4"])))
    for bad in (np.nan, np.inf, -np.inf):
        block[generator.random(shape) < draw(st.sampled_from([0, 0, 0.001, 0.1]))] = bad
    block[..., generator.random(shape[-1]) < draw(st.sampled_from([0, 0.3]))] = np.nan
    block[generator.random(shape[:2]) < draw(st.sampled_from([0, 0.05]))] = np.nan
    order = draw(st.permutations(range(3)))
    block = np.ascontiguousarray(block.transpose(order)).transpose(np.argsort(order))
    lone = all_pairs(0, 1, range(2, 2 + factors), range(2 + factors, shape[1]))
    return block, draw(st.sampled_from([stencils_for(factors, with_d), lone]))


def assert_same_sums(found, expected):
    for name in ("shared", "own"):
        pair = np.broadcast_arrays(getattr(found, name), getattr(expected, name))
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-9)


@settings(max_examples=150)
@given(blocks(), st.sets(st.integers(1, 70), max_size=3))
@np.errstate(all="ignore")
def test_compiled_kernel_equals_numpy(case, cuts):
    block, stencils = case
    edges = np.unique([0, *cuts, len(block)]).clip(max=len(block))
    found = accumulate(block, stencils, np.unique(edges), compiled=True)
    assert_same_sums(found, accumulate(block, stencils, np.unique(edges)))


@pytest.mark.parametrize("gaps", ["none", "masked cells", "failed runs"])
@pytest.mark.parametrize(
    "options", [{"estimator": ["saltelli", "saltenis"]}, {"estimator": "D3", "order": 2}]
)
def test_compiled_bootstrap_equals_numpy(gaps, options):
    outputs = gridded(shape=(7, 11), scheme="symmetric").transpose("x", ...).copy(deep=True)
    if gaps == "masked cells":
        outputs[3] = outputs[5, :2] = np.nan
    if gaps == "failed runs":
        outputs[:, 40, 3] = np.inf
    options = {**options, "interval": "bootstrap", "resamples": 30, "rng": 0}
    expected = xs.convergence(outputs, **options)
    with configured(engine="compiled", piece_size=1):
        assert_close(xs.convergence(outputs.chunk(iteration=25), **options), expected)


def test_sums_about_different_shifts_merge_into_those_of_the_whole():
    block, stencils = np.random.default_rng(0).normal(5, 2, (40, 6, 3)), stencils_for(2, True)
    parts = [accumulate(part, stencils, np.array([0, 10])) for part in np.split(block, 4)]
    merged = merge(parts, stencils)
    a, b = (block[:, :2] - merged.shift).swapaxes(0, 1)
    expected = [a**0, a, a * a, b, a * b, b * b]
    np.testing.assert_allclose(merged.shared[:, 0, 0], np.sum(expected, axis=1))
    np.testing.assert_allclose(merged.own[2, 0, 0], (b * (block[:, 2] - block[:, 0])).sum(axis=0))
