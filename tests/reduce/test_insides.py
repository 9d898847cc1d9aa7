"""What we rely on inside Dask and xarray. If one of these fails, an upgrade has moved it."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT
from xsobol.design.labels import MODEL_TASK
from xsobol.reduce import dask_insides, xarray_insides
from xsobol.reduce.narrowing import in_smaller_reads

VALUES = xr.DataArray(np.arange(60.0).reshape(6, 10), dims=("y", "x"), name="v")


@pytest.fixture
def opened(tmp_path):
    VALUES.to_netcdf(tmp_path / "plain.nc")
    with xr.open_dataarray(tmp_path / "plain.nc", chunks={}) as array:
        yield array.data


@pytest.mark.parametrize("name", dask_insides.PROBES)
def test_dask_does_each_operation_by_a_task_that_we_can_replay(name):
    assert dask_insides.probe(name) is True


def test_dask_keeps_a_source_and_its_chunks(opened):
    ((name, source),) = dask_insides.sources(opened[1:] + 1)
    assert source.shape == dask_insides.chunk_shape(opened[1:] + 1, name) == (6, 10)


def test_a_task_whose_meaning_has_changed_is_not_replayed(opened, monkeypatch, request):
    finer = in_smaller_reads(opened[[2, 0, 1]], most_bytes=40)
    assert finer.chunksize[1] == 5 and (finer.compute() == VALUES[[2, 0, 1]]).all()
    request.addfinalizer(dask_insides.probe.cache_clear)
    dask_insides.probe.cache_clear()
    step = "dask.array._shuffle", "_getitem"
    monkeypatch.setitem(dask_insides._STEPS, step, lambda values, index: values[np.sort(index[1])])
    assert in_smaller_reads(opened[[2, 0, 1]], most_bytes=40) is None


def test_an_unknown_task_is_not_replayed(opened):
    assert in_smaller_reads(da.cumsum(opened, axis=0), most_bytes=40) is None


def test_steps_keep_their_names():
    lazy = xs.evaluate(lambda a, b, c: a + b * np.arange(3), xs.sample(UNIT, 4, rng=0))
    assert any(name.startswith(MODEL_TASK) for name in dask_insides.step_names(2 * lazy))
    added = dask_insides.step_names(lazy.data[1:].T) - dask_insides.step_names(lazy.data)
    assert {name.partition("-")[0] for name in added} == {"getitem", "transpose"}
    assert not dask_insides.step_names(VALUES)


def test_xarray_tells_a_file_from_memory(tmp_path):
    VALUES.to_netcdf(tmp_path / "plain.nc")
    with xr.open_dataarray(tmp_path / "plain.nc") as array:
        assert not xarray_insides.is_in_memory(array.variable)
        assert xarray_insides.is_in_memory(array.load().variable)


@pytest.mark.parametrize("compressed", [False, True])
def test_xarray_shows_whether_a_file_has_chunks(compressed, tmp_path):
    VALUES.to_netcdf(tmp_path / "v.nc", encoding={"v": {"zlib": compressed}})
    with xr.open_dataarray(tmp_path / "v.nc", chunks={}) as array:
        ((_, source),) = dask_insides.sources(array.data)
        assert xarray_insides.is_contiguous(source) is not compressed
