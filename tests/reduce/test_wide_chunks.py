"""Outputs whose chunks are too wide for memory, with the limits lowered so that small ones are."""

import gc
import logging
import os
import pickle
from collections import Counter
from contextlib import ExitStack
from functools import cache
from weakref import WeakValueDictionary

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import xsobol as xs
from tests.support import UNIT, assert_close, configured, gridded
from xsobol.reduce import read_plan, scratch

SHAPE = (6, 10)
OPERATIONS = {
    "slice": lambda y: y.isel(y=slice(1, None)),
    "stride": lambda y: y.isel(x=slice(None, None, -2)),
    "pick cells": lambda y: y.isel(x=[0, -1, 0]),
    "first iterations": lambda y: y.isel(iteration=slice(12)),
    "reorder runs": lambda y: y.isel(run=[4, 2, 0, 1, 3]),
    "arithmetic": lambda y: np.sqrt(abs(2 * y + 1)) - y,
    "mask": lambda y: y.where(xr.DataArray(np.arange(y.sizes["x"]) != 1, dims="x")),
    "anomaly": lambda y: y - y.mean("iteration"),
    "cumulative": lambda y: y.cumsum("y"),
    "rolling": lambda y: y.rolling(y=2, min_periods=1).mean(),
    "transpose": lambda y: y.transpose("x", "run", ...),
    "concatenate": lambda y: xr.concat([y, y**2], "x"),
    "astype": lambda y: y.astype("float64"),
}
REQUESTS = [{}, {"rank": True}, {"aggregate": "x"}, {"aggregate": ...}, {"interval": None}]


@cache
def outputs():
    return gridded(16, SHAPE).reset_coords(drop=True).rename("v")


@pytest.fixture
def lower_limits():
    with ExitStack() as stack:
        yield lambda held, piece: stack.enter_context(configured(held_size=held, piece_size=piece))


@pytest.fixture
def plans(caplog, lower_limits):
    """Lowers the limits, and gives the plans for lazy arrays that have been logged."""
    lower_limits(held=2**13, piece=2**11)
    caplog.set_level(logging.INFO, read_plan.__name__)
    return lambda: [each.args[0] for each in caplog.records if "Chunks" in each.msg]


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(OPERATIONS)), max_size=3),
    st.sampled_from(REQUESTS),
    st.sampled_from([{"iteration": 4, "run": 1}, {"iteration": 7, "y": 4}, {}]),
    st.sampled_from([2**13, 2**17]),
)
def test_any_selection_or_arithmetic_comes_first(names, options, chunks, held):
    eager, lazy = outputs(), outputs().chunk(chunks)
    for name in names:
        eager, lazy = OPERATIONS[name](eager), OPERATIONS[name](lazy)
    expected = xs.analyze(eager, **options)
    with configured(held_size=held, piece_size=held // 4):
        # The mean of an anomaly is rounding error.
        assert_close(xs.analyze(lazy, **options), expected, rtol=1e-7, atol=1e-9)


def one_file_per_run(folder, values, **encoding):
    for i, j in np.ndindex(values.shape[:2]):
        run = values[i, j].drop_vars(["iteration", "run"])
        run.to_netcdf(folder / f"{i:02}-{j}.nc", encoding={"v": encoding})
    files = xr.open_mfdataset(sorted(folder.glob("*.nc")), combine="nested", concat_dim="member")
    members = pd.MultiIndex.from_product(
        [values.iteration.values, values.run.values], names=["iteration", "run"]
    )
    return files.v.assign_coords(xr.Coordinates.from_pandas_multiindex(members, "member")).unstack()


@pytest.fixture
def reads(monkeypatch):
    """The bytes of each read from a NetCDF file."""
    sizes, read = [], NetCDF4ArrayWrapper._getitem

    def counting(self, key):
        values = read(self, key)
        sizes.append(values.nbytes)
        return values

    monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counting)
    return sizes


def test_compressed_files_of_one_run_each_are_read_once(tmp_path, plans, reads):
    values = outputs()[:6]
    opened = one_file_per_run(tmp_path, values, zlib=True)
    for options in ({}, {"rank": True}):
        reads.clear()
        assert_close(xs.analyze(opened, **options), xs.analyze(values, **options))
        assert sum(reads) == values.nbytes
    assert plans() == ["park", "park"]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_huge_run_is_read_in_parts_unless_it_is_one_compressed_chunk(
    compressed, tmp_path, lower_limits, reads
):
    values = gridded(4, (12, 20)).reset_coords(drop=True).rename("v")
    opened = one_file_per_run(tmp_path, values, zlib=compressed)
    lower_limits(held=7600, piece=2**12)
    for name in ["reorder runs", "arithmetic", "mask", "astype", "transpose", "slice"]:
        opened, values = OPERATIONS[name](opened), OPERATIONS[name](values)
    reads.clear()
    assert_close(xs.analyze(opened), xs.analyze(values))
    assert sum(reads) <= 20 * 12 * 20 * 8
    assert max(reads) == (12 * 20 * 8 if compressed else 10 * 8)


@pytest.mark.parametrize("options", [{}, {"rank": True}, {"estimator": "control-variate"}])
def test_a_lazy_model_never_runs_twice(options, plans):
    calls, design = Counter(), xs.sample(UNIT, 32, rng=0)

    def model(a, b, c):
        calls[a, b, c] += 1
        return a + b * np.arange(20.0) + a * c

    lazy = xs.evaluate(model, design, chunks={"iteration": 4})
    expected = xs.analyze(lazy[..., 2:].compute(), design=design, **options)
    calls.clear()
    assert_close(xs.analyze(1 * lazy[..., 2:], design=design, **options), expected)
    assert len(calls) == 160 and set(calls.values()) == {1}
    assert plans() == ["park"]


class Reader:
    least_read_bytes = 1

    def __init__(self, values, grain):
        self.values, self.grain, self.boxes = values, grain, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, box):
        self.boxes.append(self.values[box].shape)
        return self.values[box]

    def lazy(self, chunks):
        return da.from_array(self, chunks, name=False, meta=np.empty((0,) * self.ndim))


def test_a_reader_of_boxes_is_read_once_in_whole_grains(plans):
    reader = Reader(outputs().values, (1, 1, 2, 3))
    lazy = outputs().copy(data=reader.lazy((1, 1, *SHAPE)))
    assert_close(xs.analyze(lazy), xs.analyze(outputs()))
    assert Counter(reader.boxes) == {(16, 5, 2, 3): 9, (16, 5, 2, 1): 3}
    # A selection of the same shape must not be taken for the reader's own values.
    assert_close(xs.analyze(lazy[:, :, ::-1]), xs.analyze(outputs()[:, :, ::-1]))
    # A study under way is analysed up to its last iteration.
    assert_close(xs.analyze(lazy.isel(iteration=slice(12))), xs.analyze(outputs()[:12]))
    assert plans() == ["gather", "park", "gather"]


def test_so_is_a_reader_of_members(plans):
    members = outputs().sel(run="A", drop=True)
    table = pd.DataFrame(np.random.default_rng(0).random((16, 3)), columns=list(UNIT))
    reader = Reader(members.values, (1, 1, 1))
    lazy = members.copy(data=reader.lazy((1, *SHAPE)))
    for rows in (slice(None), slice(None, None, -1)):
        found, expected = (
            xs.regress(table, y.copy(data=y.data[rows]), dim="iteration", rank=True)
            for y in (lazy, members)
        )
        assert_close(found, expected)
    assert plans() == ["gather", "park"]


@pytest.mark.parametrize("dtype", [bool, ">f4", "int16"])
def test_any_type_and_empty_chunks(dtype, plans, lower_limits):
    lower_limits(held=2**12, piece=2**10)
    values = (3 * outputs()).round().astype(dtype)
    lazy = values.copy(data=da.from_array(values.values, ((8, 0, 8), (2, 3), (0, 6), 10)))
    assert_close(xs.analyze(lazy), xs.analyze(values))
    assert plans() == ["park"]


def test_contiguous_files_need_no_scratch_space(tmp_path, plans):
    values = outputs()[:4]
    opened = one_file_per_run(tmp_path, values)
    no_scratch = dask.config.set({"temporary-directory": f"{os.devnull}/absent"})
    with no_scratch, xr.set_options(file_cache_maxsize=1):
        assert_close(xs.analyze(opened), xs.analyze(values))
    assert plans() == ["gather"]


def test_masked_chunks_count_as_missing(plans):
    masked = np.ma.masked_greater(outputs().values, 2.5)
    lazy = outputs().copy(data=da.from_array(masked, (4, 1, *SHAPE), asarray=False))
    assert masked.mask.any()
    assert_close(xs.analyze(lazy), xs.analyze(outputs().where(~masked.mask)))


def test_scratch_files_go_when_the_analysis_ends(plans):
    xs.analyze(outputs().chunk(iteration=4)).compute()
    gc.collect()
    assert plans() == ["park"] and not scratch._files


def test_a_parked_chunk_can_move_to_another_process():
    cuts = [[slice(0, 4), slice(4, 6)], [slice(0, 10)]]
    moved = pickle.loads(pickle.dumps(scratch.Parked(outputs().values, cuts, "column")))
    moved.read_into(tile := np.empty((16, 5, 2, 10)), (1, 0))
    np.testing.assert_array_equal(tile, outputs()[:, :, 4:])


def test_a_scratch_folder_is_made(plans, tmp_path):
    with dask.config.set({"temporary-directory": tmp_path / "not" / "yet"}):
        assert_close(xs.analyze(outputs().chunk(iteration=4)), xs.analyze(outputs()))
    assert plans() == ["park"]


def test_too_little_scratch_space_is_named_early(plans):
    with dask.config.set({"temporary-directory": f"{os.devnull}/absent"}):
        with pytest.warns(UserWarning, match="scratch space.*It will fail.*temporary-directory"):
            found = xs.analyze(outputs().chunk(iteration=4))
        with pytest.raises(OSError, match="too wide for memory.*absent"):
            found.compute()
        with pytest.warns(UserWarning, match="keeps its sums in memory"):
            found = xs.analyze(outputs().chunk(iteration=4), interval=None)
        assert_close(found, xs.analyze(outputs(), interval=None))


def test_a_cluster_exchanges_tiles_itself(plans, tmp_path):
    from distributed import Client

    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with Client(
        n_workers=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        local_directory=tmp_path,
        **loopback,
    ):
        found = xs.analyze(outputs().chunk(iteration=4, run=2)[:, :, 1:]).compute()
    assert_close(found, xs.analyze(outputs()[:, :, 1:]))
    assert plans() == ["shuffle"]


@pytest.mark.parametrize(("cells_per_chunk", "plan"), [(2000, "park"), (100, "gather")])
def test_few_chunks_are_alive_at_once(cells_per_chunk, plan, plans, lower_limits):
    lower_limits(held=2**17, piece=2**16)
    alive, counts = WeakValueDictionary(), []

    def read(block_id, block_info):
        alive[block_id] = chunk = np.random.default_rng(block_id).random((1, 5, cells_per_chunk))
        counts.append(len(alive))
        return chunk

    chunks = (1,) * 16, (5,), (cells_per_chunk,) * (2000 // cells_per_chunk)
    values = da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0, 0)))
    lazy = xr.DataArray(values, {"run": outputs().run}, ("iteration", "run", "cell"))
    xs.analyze(lazy).compute(num_workers=2)
    assert plans() == [plan] and len(counts) == values.npartitions
    assert max(counts) <= values.npartitions / 4
