"""Fitting reads the outputs once, and the rest waits."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.emulator.ensembles import UNIFORM, share_of_b, sloped, table_of
from tests.support import assert_close, counted, no_computing


def test_each_chunk_is_read_once_for_the_fit_and_once_for_a_result():
    table, read = table_of(24), []
    outputs = sloped(table, 6000)

    def reading(block):
        read.append(block.shape)
        return block

    chunks = da.from_array(outputs.values, (-1, 150)).map_blocks(reading, meta=np.empty((0, 0)))
    emulator = xs.emulate(table, outputs.copy(data=chunks), distributions=UNIFORM)
    assert len(read) == 40
    with no_computing():
        found = emulator.indices(order=2)
        others = [emulator.shapley(aggregate=...), emulator.effects(), emulator.predict(table)]
    assert all(each.__dask_graph__() for each in [found, *others])
    np.testing.assert_allclose(found.first_order[1], share_of_b(outputs), atol=1e-3)
    assert len(read) == 40 + 40


@pytest.mark.parametrize("aggregate", [None, "y"])
def test_chunks_change_nothing(aggregate):
    table = table_of(24)
    outputs = np.sin(sloped(table, 4) * xr.DataArray([1.0, 2, 3], dims="y")).transpose("x", ...)
    expected = xs.emulate(table, outputs).indices(aggregate=aggregate)
    lazy = xs.emulate(table, outputs.chunk(member=5, x=3, y=2))
    assert_close(lazy.indices(aggregate=aggregate), expected, atol=1e-7)


def test_the_few_cells_of_a_masked_map_are_found():
    table = table_of(32)
    values = np.full((32, 100_000), np.nan, np.float32)
    values[:, 77_777] = np.sin(8 * table.c)
    outputs = xr.DataArray(values, dims=("member", "x")).chunk(x=5000)
    assert xs.emulate(table, outputs).indices().q2[77_777] > 0.99


def test_lazy_calls_of_a_model_are_not_repeated():
    model, calls = counted(lambda a, b, c: a + b)
    design = xs.sample(UNIFORM, 16, scheme="ensemble", rng=0)
    outputs = xs.evaluate(model, design)
    before = len(calls)
    emulator = xs.emulate(design, outputs)
    emulator.indices().compute(), emulator.shapley().compute()
    assert len(calls) - before <= 16
