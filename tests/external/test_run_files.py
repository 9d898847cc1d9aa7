"""The files of one run, and which run they belong to."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT, contents
from xsobol.external.run_files import ReadOptions, read_result

TIME = pd.date_range("2000", periods=4, name="time")
FLOW = xr.DataArray([1.0, 2.0, 3.0, 4.0], [TIME], name="flow", attrs={"units": "mm"})
GRID = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 100\ncellsize 30\nNODATA_value -1\n1 2 -1\n4 5 6\n"


def read(*paths, **options):
    return read_result(paths, ReadOptions.of(**options))


def save(result, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    result.to_netcdf(path, **options)
    return path


@pytest.fixture
def study(store):
    xs.create_study(xs.sample(UNIT, 2, rng=0), store)
    return store


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_every_type_and_attribute_decodes_as_netcdf4_does(tmp_path, form):
    types = ["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8", "u8"] * (form[-1] != "C")
    attrs = [
        lambda kind: {},
        lambda kind: {"scale_factor": 0.5, "add_offset": 10.0},
        lambda kind: {"missing_value": np.array([2, 3], kind)},
        lambda kind: {"valid_range": np.array([2, 3], kind), "scale_factor": np.float32(2)},
        lambda kind: {"valid_min": np.array(2, kind)},
        lambda kind: {"valid_max": np.array(2, kind)},
    ]
    with netCDF4.Dataset(path := tmp_path / "model_output", "w", format=form) as file:
        file.createDimension("x", 5)
        file.createDimension("time", None)
        for kind in types:
            for i, given in enumerate(attrs):
                variable = file.createVariable(f"{kind}_{i}", kind, ["time", "x"])
                variable[:2, :4] = [[1, 2, 3, 4], [4, 3, 2, 1]]
                variable.setncatts(given(kind))
        unsigned = file.createVariable("unsigned", "i1", ["x"], fill_value=-1)
        unsigned[:4] = [1, -56, -127, -1]
        unsigned._Unsigned = "true"
    found = read(path)
    with netCDF4.Dataset(path) as file:
        for name, variable in file.variables.items():
            expected = variable[:].astype(float).filled(np.nan)
            expected[..., 4] = np.nan  # Never written. For bytes, only some versions mask it.
            np.testing.assert_array_equal(found[name], expected, err_msg=name)
            assert not found[name].attrs


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_cut_anywhere_is_refused(tmp_path, form):
    path = save(FLOW, tmp_path / "a.nc", format=form, engine="netcdf4", unlimited_dims=["time"])
    whole = path.read_bytes()
    for length in np.linspace(5, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            read(path)


def test_what_describes_the_cells_is_no_output_and_reaches_the_store(study, tmp_path):
    months = {"units": "months since 2000-01-01", "bounds": "edges"}
    dataset = xr.Dataset(
        {
            "level": (("time", "face"), [[1.0, 2.0]], {"mesh": "mesh", "grid_mapping": "crs"}),
            "edges": (("time", "side"), [[0.0, 1.0]]),
            "mesh": ((), 0, {"cf_role": "mesh_topology", "node_coordinates": "node_x"}),
            "node_x": ("node", [0.0, 1.0, 2.0]),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
            "gauge": ("face", np.array([b"upper", b"low"])),
        },
        {"time": ("time", [0.5], months)},
    )
    save(dataset, tmp_path / "runs/run_0.nc", format="NETCDF3_CLASSIC")
    outputs = xs.collect(study, tmp_path / "runs").outputs
    assert (outputs.name, outputs.gauge.values.tolist()) == ("level", ["upper", "low"])
    assert (outputs.time.values.tolist(), outputs.time.attrs) == ([0.5], months)
    stored = xr.open_zarr(study, group="outputs", consolidated=False, decode_times=False)
    assert (stored.edges.values.tolist(), stored.node_x.size) == ([[0, 1]], 3)
    assert {"edges", "node_x", "crs"} <= set(xs.open_runs(tmp_path / "runs").coords)

    save(dataset.assign(gauge=("face", ["a", "b"])), tmp_path / "runs/run_1.nc")
    with pytest.warns(UserWarning, match="'gauge' differs between runs"):
        assert xs.collect(study, tmp_path / "runs").counts["done"] == 2
    save(dataset.assign(node_x=dataset.node_x + 1), tmp_path / "run_2.nc")
    with pytest.raises(ValueError, match="'node_x' differs"):
        xs.collect(study, tmp_path / "run_2.nc")


def test_a_date_is_an_output_when_it_is_asked_for(tmp_path):
    peak = xr.Variable((), 31.0, {"units": "days since 2000-01-01"})
    path = save(FLOW.to_dataset().assign(peak=peak), tmp_path / "a.nc")
    assert read(path).peak == pd.Timestamp("2000-02-01")
    assert read(path, variables="peak") == 31


def test_groups(tmp_path):
    groups = {"land": FLOW.to_dataset(), "sea": FLOW[:2].to_dataset(), "/": xr.Dataset({"n": 1})}
    groups["sea/ice"] = xr.Dataset({"thick": ("time", [7.0, 8.0])})
    path = save(xr.DataTree.from_dict(groups), tmp_path / "a.nc")
    found = read(path)
    assert list(found) == ["n", "land_flow", "sea_flow", "sea_ice_thick"]
    assert found.land_flow.time.size == 4
    assert found.sea_ice_thick.sel(sea_time=TIME[1]) == 8
    assert read(path, variables="sea/flow").values.tolist() == [1, 2]
    assert read(path, variables="thick").name == "sea_ice_thick"
    with pytest.raises(ValueError, match="Unknown variable 'flow'.*land_flow"):
        read(path, variables="flow")


def test_a_run_in_several_files_by_variable_and_by_time(study, tmp_path):
    for i in range(2):
        save((FLOW + i)[2:], tmp_path / f"runs/run_{i}/a_late.nc")
        save((FLOW + i)[:2], tmp_path / f"runs/run_{i}/b_early.nc", format="NETCDF3_CLASSIC")
        save(-FLOW.rename("snow"), tmp_path / f"runs/run_{i}/snow.nc")
    runs = xs.open_runs(tmp_path / "runs")
    xr.testing.assert_equal(runs.flow.sel(run_id=1, drop=True), FLOW + 1)
    assert runs.flow[1, 1:3].values.tolist() == [3, 4]
    assert list(xs.open_runs(tmp_path / "runs", variables="snow")) == ["snow"]
    outputs = xs.collect(study, tmp_path / "runs").outputs
    xr.testing.assert_equal(outputs.snow[0, 1].reset_coords(drop=True), -FLOW)

    before = contents(study)
    for extra, message in [(FLOW[1:3], "overlap"), (FLOW.rename("snow"), "conflicts")]:
        save(extra, tmp_path / "runs/run_1/extra.nc")
        with pytest.raises(ValueError, match=message):
            xs.collect(study, tmp_path / "runs")
    assert contents(study) == before


@pytest.mark.parametrize(
    ("name", "inside", "pattern", "expected"),
    [
        ("out_017.nc", {}, "", 17),
        ("out.017", {}, "", 17),
        ("r17.nc", {}, "", 17),
        ("run_5.clm2.h0.2001-01.nc", {}, "", 5),
        ("run_5/model_d01.nc", {}, "", 5),
        ("case5/model.nc", {}, "", 5),
        ("job_88123.nc", {"run_id": 7}, "", 7),
        ("model.nc", {"id": 7}, "", 7),
        ("results_2024/out_17.nc", {}, "results_2024", 17),
        ("case5/out_2001.nc", {}, "case{run_id}", 5),
        ("run_2.nc", {"id": 7}, "run_{run_id}.nc", 2),
        ("v1_12_b.nc", {}, "*_{run_id}_*.nc", 12),
        ("run_2.nc", {"id": 7}, "", "7 .* or 2"),
        ("out_2.nc", {"id": 7}, "", "7 .* or 2"),
        ("run_2.nc", {"run_id": 7}, "", "7 .* or 2"),
        ("case5/model_d01.nc", {}, "case5/model_d01.nc", "1 .* or 5"),
        ("case5/out_2001.nc", {}, "*/*.nc", "2001 .* or 5"),
        ("run_5/out_3.nc", {}, "run_5", "3 .* or 5"),
        ("out_3_4.nc", {}, "", "3 .* or 4"),
        ("out_3_4.nc", {}, "*{run_id}*", "as run 3 and as run 4"),
        ("model.nc", {}, "", "does not say"),
    ],
)
def test_an_id_is_never_guessed(tmp_path, name, inside, pattern, expected):
    save(FLOW.to_dataset().assign(inside), tmp_path / "runs" / name, engine="scipy")
    if isinstance(expected, int):
        assert xs.open_runs(tmp_path / "runs" / pattern).run_id.values.tolist() == [expected]
    else:
        with pytest.raises(ValueError, match=f"{expected}.*{{run_id}}"):
            xs.open_runs(tmp_path / "runs" / pattern)


def test_a_mapping_gives_the_ids(study, tmp_path):
    assert xs.collect(study, {3: save(FLOW, tmp_path / "x_1_2.nc")}).status[0, 3] == "done"


def test_a_column_id_in_one_runs_file_is_not_taken_for_run_ids(study, tmp_path):
    (path := tmp_path / "run_3.csv").write_text("id,head\n1,5.5\n2,6.5\n")
    with pytest.raises(ValueError, match="column 'id'"):
        xs.collect(study, path)
    outputs = xs.collect(study, tmp_path / "run_{run_id}.csv", index="id").outputs
    assert outputs["head"][0, 3].sel(id=2) == 6.5


@pytest.mark.parametrize(
    "saved",
    [
        GRID.encode(),
        GRID.upper().replace("\n", "\r\n").encode("utf-16"),
        GRID.replace("xllcorner 0", "xllcenter 15,0").replace("5 6", "5,0\n6,0").encode(),
        GRID.replace("value -1", "value -3.40282e38").replace("-1", "-3.4028235e+38").encode(),
    ],
)
def test_an_ascii_grid(tmp_path, saved):
    (path := tmp_path / "depth.txt").write_bytes(saved)
    expected = xr.DataArray([[1, 2, np.nan], [4, 5, 6]], {"y": [145, 115], "x": [15, 45, 75]})
    xr.testing.assert_equal(read(path), expected)
    path.write_text(GRID[:-3])
    with pytest.raises(ValueError, match="5 values.*cut short"):
        read(path)
    path.write_text(GRID.replace("nrows 2", "nrows 16666667"))
    with pytest.raises(ValueError, match="limit"):
        read(path)


def test_grids_take_the_names_of_their_files(tmp_path):
    for name in ("depth_run1", "speed_run1", "depth_run2", "speed_run2"):
        (tmp_path / f"{name}.asc").write_text(GRID)
    assert list(xs.open_runs(tmp_path)) == ["depth", "speed"]


def test_a_geotiff(tmp_path):
    import rasterio

    def write(name, crs):
        transform = rasterio.Affine(30, 0, 0, 0, -30, 160)
        layout = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -1}
        with rasterio.open(tmp_path / name, "w", crs=crs, transform=transform, **layout) as file:
            file.write(np.array([[[2, 4, -1], [8, 10, 12]]], "i2"))
            file.scales = [0.5]

    write("run_0.tif", "EPSG:32633")
    found = xs.open_runs(tmp_path).output[0]
    np.testing.assert_array_equal(found, [[1, 2, np.nan], [4, 5, 6]])
    assert (found.y.values.tolist(), found.rio.crs) == ([145, 115], "EPSG:32633")
    write("run_1.tif", "EPSG:32634")
    with pytest.raises(ValueError, match="run_1.tif.*'spatial_ref' differs"):
        xs.open_runs(tmp_path)


def test_pieces_are_joined_by_a_variable_of_times_that_is_no_dim(tmp_path):
    flow = FLOW.drop_vars("time").assign_coords(XTIME=("time", TIME))
    paths = save(flow[2:], tmp_path / "a.nc"), save(flow[:2], tmp_path / "b.nc")
    xr.testing.assert_identical(read(*paths), flow)


def test_results_that_other_variables_point_to_can_be_outputs(tmp_path):
    terms = {"formula_terms": "eta: surface depth: bed"}
    ocean = xr.Dataset(
        {
            "surface": FLOW.assign_attrs(spatial_ref="EPSG:4326"),
            "bed": ((), 5.0),
            "salt": FLOW.assign_coords(drift=-FLOW),
        },
        {"sigma": ((), 0.5, terms)},
    )
    path = save(ocean, tmp_path / "a.nc")
    assert list(read(path)) == ["surface", "salt"]
    assert list(read(path, variables=["drift", "bed"])) == ["drift", "bed"]


def test_columns_are_chosen_from_a_readers_table(tmp_path):
    (path := tmp_path / "out.json").write_text('{"day": [1, 2], "p": [3, 4], "q": [5, 6]}')
    assert read(path, reader=pd.read_json, index="day", variables="q")["q"].sel(day=2) == 6


@pytest.mark.parametrize(
    ("names", "ids"),
    [
        ("batch1/out_6.nc batch2/out_7.nc", [6, 7]),
        ("batch1/out_5.nc batch1/out_06.nc batch2/out_7.nc", [5, 6, 7]),
        ("2024/sim_0.nc 2024/sim_1.nc", [0, 1]),
        ("exp1/s3.nc exp1/s4.nc", [3, 4]),
        ("2024/sim_3.nc", [3]),  # The study has no run 2024.
        ("2/sim_3.nc", None),
        ("run_5/out_1.nc run_5/out_2.nc", None),
        ("case1/out_3.nc case1/out_4.nc case2/out_3.nc case2/out_4.nc", None),
        ("case1/out_3.nc case1/out_4.nc case2/out_3.nc", None),
        ("case1/flow_3.nc case2/snow_4.nc", None),
    ],
)
def test_a_folders_number_yields_where_only_the_names_give_runs_alike(study, tmp_path, names, ids):
    for name in names.split():
        save(FLOW, tmp_path / "runs" / name)
    if ids is None:
        with pytest.raises(ValueError, match="could be run"):
            xs.collect(study, tmp_path / "runs")
        return
    assert (
        xs.open_runs(tmp_path / "runs", study=study).count().to_dataarray() == len(ids) * FLOW.size
    )
    collected = xs.collect(study, tmp_path / "runs")
    assert collected.run_id.values[collected.status == "done"].tolist() == ids
