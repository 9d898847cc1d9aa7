"""What must leave the indices alone."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xsobol as xs
from tests.support import INDICES, assert_close, configured, gridded, no_computing

REQUESTS = [
    ("saltelli", {}),
    ("radial", {}),
    ("symmetric", {"order": 2, "diagnostics": True}),
    ("symmetric", {"order": 3, "estimator": "saltelli"}),
    ("full", {"order": 3}),
    ("multi", {}),
    ("owen", {}),
    ("saltelli", {"interval": "bootstrap", "resamples": 20, "rng": 0}),
    ("saltelli", {"aggregate": "x"}),
    ("saltelli", {"rank": True}),
]


@cache
def with_gaps(scheme):
    outputs = gridded(64, scheme=scheme)
    return outputs.where(np.random.default_rng(1).random(outputs.shape) > 0.01)


@st.composite
def ragged(draw, length):
    cuts = sorted(draw(st.sets(st.integers(1, length - 1), max_size=4)))
    return tuple(np.diff([0, *cuts, length]).tolist())


@given(st.sampled_from(REQUESTS), st.data())
def test_chunking(request, data):
    outputs, options = with_gaps(request[0]), request[1]
    chunks = {
        dim: data.draw(ragged(size) | st.just(1 + size // 9)) for dim, size in outputs.sizes.items()
    }
    # Without small pieces such small chunks would be gathered, and no sums merged.
    with configured(piece_size=data.draw(st.sampled_from([1, "32MiB"]))):
        found = xs.analyze(outputs.chunk(chunks), **options)
    assert_close(found, xs.analyze(outputs, **options), rtol=1e-7, atol=1e-10)


@given(st.sampled_from(REQUESTS), st.data())
def test_order_of_runs_and_dims(request, data):
    outputs, options = with_gaps(request[0]), request[1]
    runs = data.draw(st.permutations(range(outputs.sizes["run"])))
    turned = outputs.isel(run=runs).transpose(*data.draw(st.permutations(outputs.dims)))
    assert_close(xs.analyze(turned, **options), xs.analyze(outputs, **options))


@given(
    st.sampled_from([request for request in REQUESTS if request[0] != "owen"]),
    st.floats(1e-6, 1e6) | st.floats(-1e6, -1e-6),
    st.floats(-1e4, 1e4),
)
def test_affine_changes(request, scale, offset):
    outputs, options = with_gaps(request[0]), request[1]
    expected = xs.analyze(outputs, **options)
    names = [name for name in expected if not name.startswith("output")]
    found = xs.analyze(scale * (outputs + offset), **options)
    assert_close(found, expected, names, rtol=1e-5, atol=1e-8)


def test_runs_labelled_by_anyone_in_any_order():
    outputs = gridded()
    labels = np.array(outputs.run.values[::-1], "U")
    bare = xr.DataArray(outputs.values[:, ::-1], {"run": labels}, outputs.dims)
    # Bare outputs do not say which columns alias, so their intervals may differ.
    expected = xs.analyze(outputs).drop_vars(["first_order_ci", "total_order_ci", "doubtful"])
    assert_close(xs.analyze(bare), expected)


@pytest.mark.parametrize(("scheme", "options"), REQUESTS)
def test_analyze_is_lazy(scheme, options):
    outputs = with_gaps(scheme).chunk(iteration=16)
    with no_computing():
        found = xs.analyze(outputs, **options)
    assert all(variable.chunks is not None for variable in found.values())


def test_the_whole_chain_is_lazy():
    with no_computing():
        design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
        outputs = xs.evaluate(lambda a, b: {"y": [a, a * b]}, design)
        members = design.sel(run="A", drop=True)
        found = [
            xs.analyze(outputs)["y"],
            xs.analyze(outputs.y, estimator="control-variate", design=design),
            xs.convergence(outputs.y),
            xs.correlation_ratio(members, outputs.y.sel(run="A"), dim="iteration"),
        ]
        others = xs.screen(outputs.y), xs.regress(members, outputs.y.sel(run="A"), dim="iteration")
    assert all(each[INDICES[0]].chunks for each in found)
    assert others[0].mu_star.chunks and others[1].src.chunks


def test_a_list_of_estimators_reads_the_data_once():
    outputs, reads = gridded(scheme="symmetric").chunk(iteration=16), []

    def read(block):
        reads.append(len(block))
        return block

    watched = outputs.copy(data=outputs.data.map_blocks(read, meta=outputs.data._meta))
    names = ["D3", "saltenis", "janon", "A1"]
    found = xs.analyze(watched, estimator=names).compute()
    assert sum(reads) == 64
    assert found.first_order.sel(estimator="saltenis").isnull().all()
    for name in names:
        assert_close(found.sel(estimator=name), xs.analyze(outputs, estimator=name))
