"""The compiled estimators, against the general path."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsobol as xs
from tests.support import assert_close, configured, gridded
from xsobol.pickfreeze.bounds import IndexBounds
from xsobol.pickfreeze.compiled.fast_path import CompiledBounds, CompiledReduction

SCHEMES = ["saltelli", "radial", "symmetric"]


@cache
def smooth(scheme):
    """Wider than one strip. One type of value, since each costs a compilation."""
    return gridded(128, (2, 270), scheme=scheme).reset_coords(drop=True).astype("float32")


@st.composite
def awkward(draw):
    outputs = smooth(draw(st.sampled_from(SCHEMES)))
    outputs = outputs[: draw(st.sampled_from([3, 7, 16, 37, 64, 100]))].copy(deep=True)
    values, generator = outputs.values, np.random.default_rng(draw(st.integers(0, 99)))
    values[..., 0] = 7.0
    values[..., 1] = np.nan
    values[..., 2] += 1e4
    values[:, 2, :, 3] = values[:, 0, :, 3]  # A factor with no effect.
    values[..., 4] = values[..., 4] > 2  # A rare event.
    values[len(values) // 2, :, :, 5] *= 1e3  # One wild iteration.
    values[: len(values) // 2, :, :, 6] = np.nan
    values[:, 2:, :, 7] = np.where(np.arange(len(values)) % 16 < 8, np.nan, 1)[:, None, None]
    if draw(st.booleans()):
        values[..., 7] = 0
    for bad in (np.nan, np.inf):
        values[generator.random(values.shape) < draw(st.sampled_from([0, 0, 0.01]))] = bad
    values[generator.random(values.shape[:2]) < draw(st.sampled_from([0, 0, 0.1]))] = np.nan
    return outputs


def compiled(outputs, **options):
    """The results, and the compiled kernels' share in them."""
    calls, named = [], CompiledReduction._named

    def counting(self, found):
        calls.append(found.by_cell.shape[1])
        return named(self, found)

    with configured(engine="compiled"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(CompiledReduction, "_named", counting)
        return xs.analyze(outputs, **options).compute(), sum(calls) / outputs[0, 0].size


@settings(max_examples=40)
@given(awkward(), st.sampled_from(["jackknife", None]), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_equals_the_general_path(outputs, interval, skipna, merged):
    options = {"interval": interval, "skipna": skipna}
    expected = xs.analyze(outputs, **options)
    # The sums are either merged from three spans of iterations, or never made.
    with configured(piece_size=outputs.nbytes // 12 if merged else "32MiB"):
        found, share = compiled(outputs, **options)
    assert share == 1
    assert {k: v.dtype for k, v in found.items()} == {k: v.dtype for k, v in expected.items()}
    assert list(found) == list(expected)
    assert_close(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", [">f4", "float16"])
def test_any_layout_or_type_in_memory(dtype):
    outputs = smooth("saltelli").astype(dtype).transpose("x", "run", ...)
    outputs = outputs.copy(data=np.ascontiguousarray(outputs.values)).transpose(
        "iteration", "run", ...
    )
    found, share = compiled(outputs)
    assert share == 1
    assert_close(found, xs.analyze(outputs))


@pytest.mark.parametrize(
    "options", [{"estimator": "jansen"}, {"diagnostics": True}, {"aggregate": "y"}]
)
def test_other_requests_take_the_general_path(options):
    found, share = compiled(smooth("saltelli"), **options)
    assert share == 0
    assert_close(found, xs.analyze(smooth("saltelli"), **options))


def test_two_iterations_give_no_correlation():
    outputs = smooth("symmetric")[:16].copy(deep=True)
    outputs.values[2:, :, 0], outputs.values[3:, :, 1] = np.nan, np.nan
    fast, share = compiled(outputs.chunk(iteration=8))
    assert share == 1
    for found in (fast, xs.analyze(outputs, estimator=["D3", "D1", "B3", "martinez"])):
        assert found.total_order.isel(y=0).isnull().all()
        assert found.first_order.isel(y=0).isnull().all()
        assert found.total_order.isel(y=1).notnull().all()


@pytest.mark.parametrize("name", ["add_bases", "add_x", "add_xy"])
def test_the_sums_are_vectorised_as_first_compiled(name):
    """Numba optimises them again on the way to its cache, which can hide a loop that is not."""
    from xsobol.pickfreeze.compiled import group_kernels, index_kernels

    kernel = getattr(group_kernels, name)
    sums = np.zeros(9 * index_kernels.PITCH)
    assert kernel(np.ones(64, "float32"), np.arange(4) * 4, 16, 4, np.zeros(4), sums) == 16
    assert "x double>" in kernel.inspect_llvm(kernel.signatures[-1])


def varied_cells(**x):
    """From sums to strong interactions, with rare events, ignored inputs and a constant."""
    values = np.stack([each.values for each in x.values()], axis=1)
    weights = np.random.default_rng(0).random((300, len(x))) ** np.linspace(1, 9, 300)[:, None]
    weights[::3, -1] = 0
    leading = weights[:, :6] * (values[:, None, :6] - 0.5)
    cells = values @ weights.T + np.linspace(0, 2, 300) * np.prod(1 + 6 * leading, axis=-1)
    cells[:, :40] = cells[:, :40] > np.linspace(0.5, 0.9, 40) * weights[:40].sum(axis=1)
    cells[:, 40:60] = values[:, :1] > np.linspace(0.9, 1, 20)
    return cells.astype("float32")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("factors", "n", "sampler"),
    [
        (1, 16, "sobol"),
        (2, 8, "sobol"),
        (6, 256, "sobol"),
        (15, 64, "sobol-consecutive"),
        (15, 64, "random"),
        (101, 16, "sobol"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compiled_bounds_equal_the_general_ones(monkeypatch, scheme, factors, n, sampler):
    inputs = {f"x{i}": (0, 1) for i in range(factors)}
    design = xs.sample(inputs, n, scheme=scheme, sampler=sampler, rng=0)
    outputs = xs.evaluate(varied_cells, design, vectorized=True).compute()
    outputs.values[1::7, -1] = np.nan
    checked, apply = [], CompiledBounds.apply

    def comparing(*arguments):
        ours = apply(*arguments)
        for found, expected in zip(ours, IndexBounds.apply(*arguments), strict=True):
            np.testing.assert_allclose(found, expected, 1e-9, 1e-12, strict=True)
        checked.append(ours[0].shape[-1])
        return ours

    monkeypatch.setattr(CompiledBounds, "apply", comparing)
    compiled(outputs, confidence=0.9)
    compiled(outputs, rank=True)
    assert checked == [300, 300]
