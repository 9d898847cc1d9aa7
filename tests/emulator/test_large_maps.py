"""The shortcuts that large maps take, each against the exact way."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.emulator.ensembles import by_member, table_of
from tests.support import INDICES, assert_close
from xsobol.emulator.answers import IndexRequest
from xsobol.emulator.indices.compressed import Compressed
from xsobol.emulator.indices.independent import Independent
from xsobol.emulator.process.cell_fits import Asked

ALL = ("first_order", "total_order", "second_order", "pair_total_order", "shapley")


def drifting(table, cells, noise=0.0):
    """The input that leads moves smoothly from a to d along x. The input e is inert."""
    x = xr.DataArray(np.linspace(0, 3, cells), dims="x")
    a, b, c, d = (by_member(table[name]) for name in "abcd")
    terms = [a + a * b, np.sin(7 * b), abs(c - 0.4) * 4, np.exp(2 * d * a) / 3]
    outputs = sum(np.exp(-2 * (x - k) ** 2) * term for k, term in enumerate(terms))
    return outputs.transpose("member", "x") + noise * by_member(np.sin(1e4 * a))


def unlike_cells(table):
    """Rough, noisy, or led by the input that the kernels take for inert."""
    noise = np.random.default_rng(0).normal(size=(3, len(table)))
    return np.array(
        [
            *noise[:2],
            table.e + noise[2] / 10,
            table.a + table.b > 1,
            np.sin(20 * table.a * table.c),
            np.exp(6 * table.a * table.b * table.c),
            table.a * table.b * table.d + table.e**2,
        ]
    ).T


@pytest.fixture(scope="module", params=["lone members", "families"])
def large(request):
    table = table_of(96, "abcde")
    if request.param == "families":
        table = xs.run_table(xs.sample(dict.fromkeys("abcde", (0, 1)), 16, rng=0))[list("abcde")]
        table = table.reset_index(drop=True)
    return table, xs.emulate(table, drifting(table, 1024, noise=0.03))


@pytest.mark.slow
@pytest.mark.parametrize("lost", [[], [3, 4, 50]])
def test_compressed_parts_are_the_exact_ones_or_say_how_far_off_they_are(large, lost):
    table, emulator = large
    (process,) = emulator._trained.processes.values()
    block = np.hstack([emulator.outputs.values[:, ::100], unlike_cells(table)])
    block[lost] = np.nan
    exact = Independent(factors=[[k] for k in range(5)], indices=ALL)
    compressed, cells, compared = Compressed(exact=exact), process.standardise(block), set()
    for slow, quick in zip(process.fits(cells), process.fits(cells, in_float32=True)):
        expected, found = exact.parts(slow), compressed.parts(quick)
        whole = expected.variances[0] + slow.misfit
        assert found.error.any()
        with_output = [
            each.variances + each.with_residuals.sum(axis=1) / slow.count
            for each in (expected, found)
        ]
        assert (abs(with_output[0] - with_output[1]) <= 0.002 * whole + 2 * found.error).all()
        assert (abs(expected.variances - found.variances) <= 0.002 * whole + 2 * found.error).all()
        np.testing.assert_allclose(found.share_of_misfit, expected.share_of_misfit, atol=1e-3)
        compared.update(slow.cells)
    assert len(compared) == block.shape[1]


@pytest.mark.slow
def test_a_large_map_has_the_results_of_its_cells_alone(large):
    _, emulator = large
    found = emulator.indices()
    assert [type(each) for each in emulator._answers._decompositions.values()] == [Compressed]

    alone = emulator._answers.indices(
        IndexRequest(names=tuple(INDICES), confidence=0.95, aggregate=None, weights=None),
        emulator.outputs[:, ::64],
    )
    same = found.isel(x=slice(None, None, 64))
    assert_close(same, alone, ["q2", *INDICES], atol=0.002)
    assert_close(same, alone, [f"{name}_ci" for name in INDICES], atol=0.005)
    assert found.total_order.sel(factor="e").max() < 0.005


@pytest.mark.slow
def test_indices_do_not_jump_where_the_kernel_changes(large):
    _, emulator = large
    assert len(emulator._trained.processes[None].candidates) > 2
    bends = abs(emulator.indices().total_order.diff("x").diff("x"))
    assert bends.max() < 0.002


def test_what_goes_to_a_worker_holds_no_matrix_of_the_members(large):
    _, emulator = large
    emulator.indices(), emulator.validate()
    (process,), (decomposition, *_) = (
        emulator._trained.processes.values(),
        emulator._answers._decompositions.values(),
    )
    bases = len(pickle.dumps(process.training.points.bases))
    one_matrix = 8 * process.members.centres**2
    assert len(pickle.dumps(Asked(process, decomposition))) < bases + one_matrix


@pytest.mark.slow
def test_the_few_cells_that_hold_the_variance_are_found_in_any_chunks():
    """Of sin(6 c) (0.3 + d) + e / 2, where the rest of the map follows a and b."""
    table = table_of(80, "abcde")
    values = np.outer(table.a + table.b**2, np.linspace(1, 2, 1600)).reshape(80, 40, 40)
    hot = np.sin(6 * table.c) * (0.3 + table.d) + table.e / 2
    values[:, 21:23, 5] = 1e3 * hot.to_numpy()[:, None]
    outputs = xr.DataArray(values, dims=("member", "y", "x"))
    whole, chunked = (
        xs.emulate(table, each, distributions=dict.fromkeys(table, (0, 1))).indices(aggregate=...)
        for each in (outputs, outputs.chunk(member=30, y=7, x=11))
    )
    assert_close(chunked, whole, ["q2", *INDICES, "total_order_ci"], atol=1e-5)
    assert whole.total_order.sel(factor="c") == pytest.approx(0.948, abs=0.01)


@pytest.mark.slow
def test_outputs_that_are_alike_share_their_kernels_and_others_do_not():
    table = table_of(96, "abcde")
    a, b, e = (by_member(table[name]) for name in "abe")
    outputs = xr.Dataset({f"y{k}": abs(a - b * (1 + k / 50)) for k in range(8)})
    emulator = xs.emulate(table, outputs.assign(odd=np.sin(9 * e)))
    kernels = {name: p.candidates[0] for name, p in emulator._trained.processes.items()}
    assert len(set(kernels.values())) <= 3 and kernels["odd"] is not kernels["y0"]
    together = emulator.indices()
    assert together["odd"].q2 > 0.999
    assert together["y7"].q2 > xs.emulate(table, outputs.y7).indices().q2 - 0.005
