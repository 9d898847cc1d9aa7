"""A file for each run, as other people's models and tools leave them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xsobol as xs

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def write(folder, results, name="run_{}.nc", **options):
    for i, result in enumerate(results):
        (path := folder / name.format(i)).parent.mkdir(parents=True, exist_ok=True)
        result.to_netcdf(path, **options)


def flows(count=3, **coords):
    return [xr.Dataset({"q": ("x", [i, 1.0])}, coords) for i in range(count)]


@pytest.fixture
def study(store):
    xs.create_study(xs.sample({"a": (0, 1)}, 3, scheme="ensemble", rng=0), store)
    return store


@pytest.mark.parametrize(
    "name",
    [
        "speed_900m_id_{}_0_50.nc",
        "b.e21.f09_g16.{:03}.cam.h0.2001-01.nc",
        "set_250.{0:03}/hist/set_250.{0:03}.h0.nc",
        "v2/case{}/out_2001.nc",
        "tas_2001_m{}.nc",
        "run01_member_{}.nc",
    ],
)
def test_the_id_is_the_one_number_that_varies(tmp_path, name):
    write(tmp_path, flows(), name, engine="scipy")
    found = xs.open_runs(tmp_path)
    assert found.run_id.values.tolist() == found.q[:, 0].values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "names", ["k_0.1.nc k_0.2.nc", "a_1_5.nc a_2_7.nc", "a_1_5.nc a_2_5.nc base_5.nc"]
)
def test_other_numbers_are_no_ids(tmp_path, names):
    for name in names.split():
        write(tmp_path, flows(1), name, engine="scipy")
    with pytest.raises(ValueError, match=f"{names.split()[-1]}.*{{run_id}}"):
        xs.open_runs(tmp_path)


def test_the_pieces_of_one_run_are_not_taken_for_runs(tmp_path):
    write(tmp_path, [flows(1, x=[2 * i, 2 * i + 1])[0] for i in range(2)], "out_17_d0{}.nc")
    assert xs.open_runs(tmp_path).q.sel(run_id=17).size == 4


@pytest.mark.parametrize("label", ["realization", "seed"])
@pytest.mark.parametrize("values", [[7, 8, 9], ["r1", "r2", "r3"]])
def test_a_coordinate_may_name_the_member(study, tmp_path, label, values):
    results = [run.assign_coords({label: value}) for run, value in zip(flows(), values)]
    write(tmp_path, results, engine="scipy")
    assert xs.open_runs(tmp_path / "*.nc")[label].values.tolist() == values
    xs.collect(study, tmp_path / "run_[01].nc")
    assert xs.collect(study, tmp_path / "run_2.nc").outputs[:, 0, 0].values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "heights", [[((), h, {"units": "m"}) for h in (2, 10, 50)], [850, 850, 500]]
)
def test_a_coordinate_that_says_where_the_cells_are_must_agree(tmp_path, heights):
    write(tmp_path, [run.assign_coords(z=z) for run, z in zip(flows(), heights)], engine="scipy")
    with pytest.raises(ValueError, match="run_2.nc.*'z' differs"):
        xs.open_runs(tmp_path)


@pytest.mark.parametrize(
    ("grid", "other", "difference"),
    [
        ([0.0, 0.3], [1e-17, 0.1 + 0.2], None),
        ([179.91, 179.92], np.float32([179.91, 179.92]), None),
        ([10.0, 20.0], [10.0, 20.01], "0.01"),
        ([5e6, 5e6 + 1], [5e6 + 1, 5e6 + 2], "1"),
        ([1e-4, 1e3], [2e-4, 1e3], "0.0001"),
    ],
)
def test_grids_may_differ_by_rounding_only(tmp_path, grid, other, difference):
    write(tmp_path, [*flows(2, x=grid), *flows(1, x=other)], engine="scipy")
    if difference is None:
        assert xs.open_runs(tmp_path).x.values.tolist() == grid
    else:
        with pytest.raises(ValueError, match=f"run_2.nc.*by up to {difference}\\."):
            xs.open_runs(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_stores(study, tmp_path, version):
    days = pd.date_range("2020", periods=2)
    results = [
        run.assign(wet=run.q > 0, packed=run.q.where(run.q > 0)).assign_coords(x=days)
        for run in flows()
    ]
    packing = {"packed": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    for i, run in enumerate(results):
        run.to_zarr(tmp_path / f"runs/run_{i}.zarr", zarr_format=version, encoding=packing)
        zarr.save_array(tmp_path / f"bare_{i}.zarr", run.q.values, zarr_format=version)
    expected = xr.concat(results, pd.Index([0, 1, 2], name="run_id")).astype(float)
    xr.testing.assert_equal(xs.open_runs(tmp_path / "runs"), expected)
    np.testing.assert_array_equal(xs.open_runs(tmp_path / "bare_*").output, expected.q)
    np.testing.assert_array_equal(
        xs.collect(study, tmp_path / "runs/*").outputs.q[:, 0], expected.q
    )


def test_numpy_files(tmp_path):
    for i in range(2):
        np.save(tmp_path / f"run_{i}.npy", [i, 1.0])
        np.savez(tmp_path / f"run_{i}.npz", q=[i, 2.0], peak=3)
    assert xs.open_runs(tmp_path / "*.npy").output.values.tolist() == [[0, 1], [1, 1]]
    assert xs.open_runs(tmp_path / "*.npz").q.values.tolist() == [[0, 2], [1, 2]]
    np.save(tmp_path / "run_2.npy", {"q": 1})
    (tmp_path / "run_3.npy").write_bytes((tmp_path / "run_1.npy").read_bytes()[:-4])
    with pytest.raises(ValueError, match="run_2.npy.*reader=.*\n.*run_3.npy is cut short"):
        xs.open_runs(tmp_path / "*.npy")


def test_durations_in_any_units_and_with_gaps_are_seconds(study, tmp_path):
    hours = np.array([[24, 48], [6, np.nan], [0.5, 1]])
    write(tmp_path, [xr.Dataset({"wait": ("x", pd.to_timedelta(row, "h"))}) for row in hours])
    for found in (
        xs.open_runs(tmp_path / "*.nc").wait,
        xs.collect(study, tmp_path / "*.nc").outputs,
    ):
        np.testing.assert_array_equal(found.squeeze(), 3600 * hours)
        assert found.units == "s"


def test_plain_numbers_of_time_take_the_first_runs_units(tmp_path):
    runs = [(2.0, "days"), (36.0, "hours"), (43200.0, "s")]
    write(tmp_path, [xr.Dataset({"wait": ((), n, {"units": units})}) for n, units in runs])
    assert xs.open_runs(tmp_path).wait.values.tolist() == [2, 1.5, 0.5]


def test_dates_count_from_one_day_and_may_be_missing(tmp_path):
    peaks = [["2020-01-01", "2020-01-03"], ["2020-01-05T12", "2020-01-06"], ["2020-02-01", "NaT"]]
    write(tmp_path, [xr.Dataset({"peak": ("x", np.array(row, "M8[ns]"))}) for row in peaks])
    found = xs.open_runs(tmp_path, variables="peak").peak
    assert found.units.startswith("days since 2020-01-01")
    np.testing.assert_array_equal(found, [[0, 2], [4.5, 5], [31, np.nan]])


@pytest.mark.parametrize("order", [("land", "river"), ("river", "land")])
@pytest.mark.parametrize("own", [{}, {"lat": ("station", [7.0, 8.0])}])
def test_a_group_has_only_its_own_labels(tmp_path, order, own):
    groups = {
        "land": xr.Dataset({"snow": ("station", [1.0, 2])}, {"lat": ("station", [50.0, 51.0])}),
        "river": xr.Dataset({"q": ("station", [3.0, 4])}, own),
    }
    write(tmp_path, [xr.DataTree.from_dict({name: groups[name] for name in order})])
    found = xs.open_runs(tmp_path).isel(run_id=0, drop=True)
    assert [c.values.tolist() for c in found.land_snow.coords.values()] == [[50, 51]]
    assert [c.values.tolist() for c in found.river_q.coords.values()] == [[7, 8]] * len(own)


def test_a_study_in_which_groups_share_a_dim_goes_on(study, tmp_path):
    land = xr.Dataset({"snow": ("station", [1.0, 2])}, {"station": [5, 6]})
    river = xr.Dataset({"q": ("station", [3.0, 4])})
    xs.collect(study, {0: xr.Dataset({"land_snow": land.snow, "river_q": river.q})})
    write(tmp_path, [xr.DataTree.from_dict({"land": land, "river": river})], "run_1.nc")
    assert xs.collect(study, tmp_path / "run_1.nc").counts["done"] == 2


def test_a_whole_copy_of_a_run_counts_over_a_half_written_one(tmp_path):
    (whole,) = flows(1)
    write(tmp_path, [whole.where(whole.q < 1), whole], "attempt{}/run_4.nc")
    write(tmp_path, [whole], "attempt0/run_5.nc")
    assert xs.open_runs(tmp_path).q.values.tolist() == [[0, 1], [0, 1]]
