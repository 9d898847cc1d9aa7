import pickle
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xsobol as xs
from tests.cluster import cluster
from tests.support import UNIT, assert_close, no_computing
from xsobol.design.unfinished import unfinished_runs

DESIGN = xs.sample(UNIT, 4, rng=0)
RUNS = xs.run_table(DESIGN)
SLOPE = xr.DataArray(
    np.linspace(1, 2, 60).reshape(4, 3, 5),
    {"time": pd.date_range("2000", periods=4), "y": [3.0, 2.0, 1.0], "x": np.arange(5)},
)


def depth(a, b, c):
    return (a + SLOPE * b + a * c).rename("depth").assign_attrs(units="m")


def of_run(i):
    return depth(*RUNS.loc[i, list(UNIT)])


def write(folder, ids=RUNS.index, change=lambda result: result, **options):
    for i in ids:
        change(of_run(i)).to_netcdf(folder / f"run_{i}.nc", **options)


def test_files_give_the_indices_that_the_model_gives(store, tmp_path):
    xs.create_study(DESIGN, store)
    (folder := tmp_path / "runs").mkdir()
    write(folder)
    with no_computing():
        outputs = xs.open_runs(folder, study=store)
    expected = xs.evaluate(depth, DESIGN).compute()
    xr.testing.assert_identical(outputs.depth.variable.compute(), expected.variable)
    assert_close(xs.analyze(outputs.depth), xs.analyze(expected).compute())

    (folder / "run_7.nc").unlink()
    study = xs.open_study(store)
    gappy = xs.open_runs(folder, study=study).depth
    np.testing.assert_array_equal(gappy, expected.where(study.run_id != 7))
    np.testing.assert_array_equal(unfinished_runs(gappy), study.run_id == 7)
    write(folder, [0], lambda result: result.assign_coords(run_id=99))
    (folder / "run_0.nc").rename(folder / "run_99.nc")
    with pytest.raises(ValueError, match="from 0 to 19.*'99'"):
        xs.open_runs(folder, study=study)


LAYOUTS = {
    "records": {"format": "NETCDF3_64BIT", "unlimited_dims": ["time"]},
    "shuffled": {"encoding": {"depth": {"chunksizes": (3, 2, 2), "zlib": True, "shuffle": True}}},
    "packed": {"encoding": {"depth": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}},
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["records", "shuffled", "packed", "without h5py"])
def test_any_box_of_any_layout_is_what_xarray_reads(tmp_path, monkeypatch, layout):
    write(tmp_path, range(3), lambda result: result.where(result.x != 1), **LAYOUTS.get(layout, {}))
    expected = np.stack([xr.load_dataarray(tmp_path / f"run_{i}.nc") for i in range(3)])
    if layout == "without h5py":
        monkeypatch.setitem(sys.modules, "h5py", None)
    lazy = xs.open_runs(tmp_path).depth.data
    (reader,) = (each for each in dict(lazy.dask).values() if hasattr(each, "grain"))
    reader = pickle.loads(pickle.dumps(reader))
    chunks = LAYOUTS.get(layout, {}).get("encoding", {}).get("depth", {}).get("chunksizes")
    assert not chunks or reader.grain == (1, *chunks)
    np.testing.assert_array_equal(lazy, expected)

    @given(st.tuples(*(st.slices(size) | st.integers(0, size - 1) for size in expected.shape)))
    def check(box):
        np.testing.assert_array_equal(reader[box], expected[box], strict=True)

    check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.assign_attrs(units="mm"), "units of 'depth' are 'mm', but were 'm'"),
        (lambda r: r.assign_coords(x=r.x + 1), "coordinate 'x'"),
        (lambda r: r.assign_coords(time=r.time + pd.Timedelta("1D")), "coordinate 'time'"),
        (lambda r: r[:3], "shape"),
        (lambda r: r.to_dataset().assign(other=1.0), "outputs are .depth., .other."),
        (lambda r: r.rename("head"), "'head'"),
    ],
)
def test_a_file_unlike_the_first_is_refused_at_once(tmp_path, change, message):
    write(tmp_path, range(2))
    write(tmp_path, [2], change)
    with pytest.raises(ValueError, match=f"run_2.nc.*{message}"):
        xs.open_runs(tmp_path)


def test_each_file_has_its_own_type_packing_and_order_of_dims(tmp_path):
    write(tmp_path, [0], lambda result: result.astype("f4"))
    write(tmp_path, [1], lambda result: result.transpose("x", "time", "y"))
    write(tmp_path, [2], **LAYOUTS["packed"])
    found = xs.open_runs(tmp_path).depth
    np.testing.assert_array_equal(found[1], of_run(1))
    np.testing.assert_allclose(found, [of_run(i) for i in range(3)], atol=5e-4)


def test_a_file_that_changes_or_goes_after_opening_is_an_error(tmp_path):
    write(tmp_path, range(2))
    runs = xs.open_runs(tmp_path)
    write(tmp_path, [1], format="NETCDF3_CLASSIC")
    with pytest.raises(ValueError, match="run_1.nc.*has changed"):
        runs.compute()
    (tmp_path / "run_1.nc").unlink()
    with pytest.raises(ValueError, match="run_1.nc is missing"):
        runs.compute()


def test_a_code_in_a_later_file_is_warned_of_or_masked(tmp_path):
    write(tmp_path, range(2))
    write(tmp_path, [2], lambda result: result.where(result.x > 0, -9999))
    with pytest.warns(UserWarning, match="-9999.*missing="):
        xs.open_runs(tmp_path).compute()
    found = xs.open_runs(tmp_path, missing=-9999).depth.sel(run_id=2)
    np.testing.assert_array_equal(found, of_run(2).where(SLOPE.x > 0))


def test_records_that_were_never_written_are_nan(tmp_path):
    with netCDF4.Dataset(tmp_path / "run_0.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", ["time"])[:] = [1, 2, 3]
        file.createVariable("short", "f4", ["time"])[:2] = [5, 6]
        file.createVariable("gappy", ">i2", ["time"], zlib=True, chunksizes=[1], endian="big")[
            2
        ] = 7
    found = xs.open_runs(tmp_path)
    np.testing.assert_array_equal(found.short, [[5, 6, np.nan]])
    np.testing.assert_array_equal(found.gappy, [[np.nan, np.nan, 7]])


def test_files_are_read_on_a_cluster(tmp_path, monkeypatch):
    write(tmp_path, range(3))
    monkeypatch.chdir(tmp_path)
    runs = xs.open_runs("run_*.nc")
    monkeypatch.chdir(tmp_path.parent)
    with cluster(tmp_path, workers=1) as client:
        found = runs.depth.compute(scheduler=client)
    np.testing.assert_array_equal(found, [of_run(i) for i in range(3)])


def test_text_files_and_a_reader_of_ones_own(tmp_path):
    for i in range(3):
        (tmp_path / f"out_{i}.csv").write_text(f"date,flow\n2020-01-01,{i}\n2020-01-02,0.5\n")
        np.save(tmp_path / f"out_{i}.npy", [i, -1.0])
    flow = xs.open_runs(tmp_path / "*.csv").flow
    assert flow.sel(date="2020-01-01").values.tolist() == [0, 1, 2]
    found = xs.open_runs(tmp_path / "*.npy", reader=np.load, missing=-1).output
    np.testing.assert_array_equal(found, [[i, np.nan] for i in range(3)])
    with pytest.raises(ValueError, match="reader failed on .*out_0.csv"):
        xs.open_runs(tmp_path / "*.csv", reader=np.load)


def test_unnamed_arrays_that_hold_their_id_as_a_dim(tmp_path):
    for i in (3, 5):
        of_run(i).rename(None).expand_dims(run_id=[i]).to_netcdf(tmp_path / f"job_9{i}.nc")
    np.testing.assert_array_equal(
        xs.open_runs(tmp_path).output.sel(run_id=5), of_run(5), strict=True
    )


def test_h5netcdf_serves_where_netcdf4_is_absent(tmp_path, monkeypatch):
    pytest.importorskip("h5netcdf")
    write(tmp_path, [0], lambda result: result.assign_coords(site="Bonn"), **LAYOUTS["packed"])
    expected = xr.load_dataarray(tmp_path / "run_0.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    xr.testing.assert_identical(xs.open_runs(tmp_path).depth.sel(run_id=0, drop=True), expected)


def test_files_are_read_where_the_system_has_no_preadv(tmp_path, monkeypatch):
    monkeypatch.delattr("os.preadv", raising=False)
    values = np.arange(24.0).reshape(2, 3, 4)
    for i, run in enumerate(values):
        xr.Dataset({"flow": (("y", "x"), run)}).to_netcdf(tmp_path / f"run_{i}.nc")
    np.testing.assert_array_equal(xs.open_runs(tmp_path).flow[:, 1:], values[:, 1:])
