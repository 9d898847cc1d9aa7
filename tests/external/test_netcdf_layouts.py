"""Our reader gives what the NetCDF and HDF5 libraries give, for any box of a generated file."""

import pickle
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsobol as xs
from xsobol.external.netcdf.boxes import Hdf5
from xsobol.external.netcdf.reading import open_netcdf

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", *["NETCDF4"] * 4]
FILL = 99


def draw_variable(draw, group, name, sizes, unlimited):
    """Write some of a variable, and give all its values."""
    is_hdf5 = group.data_model == "NETCDF4"
    dims = draw(st.permutations(list(sizes)))[: draw(st.integers(0, len(sizes)))]
    if not is_hdf5:
        dims = sorted(dims, key=lambda dim: dim not in unlimited)
    if name in dims:
        name += "_"
    dtype, options = np.dtype(draw(st.sampled_from(["i1", "i2", "i4", "f4", "f8"]))), {}
    if is_hdf5 and dtype.itemsize > 1 and draw(st.booleans()):
        dtype, options = dtype.newbyteorder(">"), {"endian": "big"}
    if is_hdf5 and dims and draw(st.booleans()):
        options |= {key: draw(st.booleans()) for key in ("zlib", "shuffle", "fletcher32")}
        options["chunksizes"] = [draw(st.integers(1, sizes[dim])) for dim in dims]
    variable = group.createVariable(name, dtype, dims, fill_value=FILL, **options)
    shape = [sizes[dim] for dim in dims]
    values = np.full(shape, np.nan)
    extent = draw(st.sampled_from(["all", "all", "part", "part", "none"]))
    if extent != "none":
        part = tuple(slice(0, n if extent == "all" else draw(st.integers(1, n))) for n in shape)
        start = draw(st.integers(-9, 9))
        values[part] = (start + np.arange(values.size).reshape(shape))[part]
        variable[part or ...] = values[part]
    return name, values


def draw_file(draw, path):
    form = draw(st.sampled_from(FORMATS))
    sizes = {dim: draw(st.integers(1, 4)) for dim in ("x", "y", "z")}
    unlimited = draw(st.sets(st.sampled_from(list(sizes)), max_size=3 if form == "NETCDF4" else 1))
    written = {}
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in sizes.items():
            file.createDimension(dim, None if dim in unlimited else size)
        for dim in sorted(unlimited):
            file.createVariable(f"count_{dim}", "i2", [dim])[: sizes[dim]] = 1
        group = file.createGroup("land") if form == "NETCDF4" and draw(st.booleans()) else file
        for name in ["a", "b", "c"][: draw(st.integers(1, 3))]:
            name, values = draw_variable(draw, group, name, sizes, unlimited)
            written[f"{group.path}/{name}".lstrip("/")] = values
    return written


def cell_by_cell(path, name):
    """The library itself scrambles larger boxes of a variable that is short."""
    with netCDF4.Dataset(path) as file:
        variable = file[name]
        cells = [
            np.ma.filled(variable[at or ...].astype(float), np.nan)
            for at in np.ndindex(variable.shape)
        ]
        return np.reshape(cells, variable.shape)


def box_of(source, box):
    values = np.empty([part.stop - part.start for part in box], source.dtype)
    pickle.loads(pickle.dumps(source)).read_into(values, box)
    return values


@pytest.mark.slow
@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.data())
def test_any_box_of_a_generated_file(data):
    with tempfile.TemporaryDirectory() as folder:
        written = draw_file(data.draw, path := Path(folder, "run.nc"))
        outputs = {output.alias: output.values for output in open_netcdf(path)[0].outputs.values()}
        for name, values in written.items():
            np.testing.assert_array_equal(cell_by_cell(path, name), values)
            starts = [data.draw(st.integers(0, size - 1)) for size in values.shape]
            box = tuple(
                slice(i, data.draw(st.integers(i + 1, n))) for i, n in zip(starts, values.shape)
            )
            sources = [outputs[name]]
            if isinstance(layout := outputs[name].layout, Hdf5) and layout.filters in [
                (1,),
                (2, 1),
            ]:
                sources.append(replace(outputs[name], layout=replace(layout, inflates=True)))
            for source in sources:
                for each in (box, tuple(slice(0, size) for size in values.shape)):
                    np.testing.assert_array_equal(box_of(source, each), values[each])


@pytest.mark.parametrize("options", [{}, {"zlib": True, "chunksizes": (2, 2, 5000)}])
def test_small_boxes_of_a_large_variable(tmp_path, options):
    values = np.arange(3 * 4 * 9000.0).reshape(3, 4, 9000)
    with netCDF4.Dataset(tmp_path / "run.nc", "w") as file:
        dims = [file.createDimension(dim, size) for dim, size in zip("zyx", values.shape)]
        file.createVariable("q", "f8", dims, **options)[:] = values
    source = open_netcdf(tmp_path / "run.nc")[0].outputs["q"].values
    for box in (np.s_[0:3, 1:4, 4990:5010], np.s_[1:2, 0:4, 7:8], np.s_[0:3, 2:3, 0:9000]):
        np.testing.assert_array_equal(box_of(source, box), values[box])


@pytest.mark.parametrize("has_h5py", [True, False])
def test_a_short_variable_keeps_each_stations_values(tmp_path, monkeypatch, has_h5py):
    with netCDF4.Dataset(tmp_path / "run_0.nc", "w") as file:
        file.createDimension("station", 2), file.createDimension("time", None)
        file.createVariable("rain", "f8", ["time"])[:3] = 1
        for name in ("q", "stage"):
            file.createVariable(name, "f8", ["station", "time"], fill_value=FILL)[:, :2] = [
                [1, 2],
                [3, 4],
            ]
        file["q"].coordinates = "stage"
    if not has_h5py:
        monkeypatch.setitem(sys.modules, "h5py", None)
    found = xs.open_runs(tmp_path).isel(run_id=0)
    for name in ("q", "stage"):
        np.testing.assert_array_equal(found[name], [[1, 2, np.nan], [3, 4, np.nan]])


def test_a_variable_that_has_the_name_of_another_dim(tmp_path):
    with netCDF4.Dataset(tmp_path / "run.nc", "w") as file:
        file.createDimension("depth", 2), file.createDimension("well", 2)
        file.createVariable("depth", "f4", ["well"])[:] = [5, 6]
    assert open_netcdf(tmp_path / "run.nc")[0].outputs["depth"].read().tolist() == [5, 6]


def linked_dataset(file, other):
    file["land/q"] = h5py.ExternalLink(other, "land/q")


def linked_group(file, other):
    file["land"] = h5py.ExternalLink(other, "land")


def soft_link(file, other):
    file["true_q"], file["land/q"] = [1.0, 2.0, 3.0], h5py.SoftLink("/true_q")


def unwritten(file, other):
    file.create_dataset("land/q", (3,), "f8", fillvalue=np.nan)


def stored_apart(file, other):
    file.create_dataset("land/q", data=[1.0, 2.0, 3.0], external=[(f"{other}.raw", 0, 24)])


def virtual(file, other):
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource(other, "land/q", (3,))
    file.create_virtual_dataset("land/q", layout)


def odd_bits(file, other):
    kind = h5py.h5t.STD_I32LE.copy()
    kind.set_precision(12), kind.set_offset(4)
    h5py.h5d.create(file.create_group("land").id, b"q", kind, h5py.h5s.create_simple((3,)))
    file["land/q"][:] = [1, -2, 3]


@pytest.mark.parametrize("user_block", [0, 512])
@pytest.mark.parametrize(
    "write", [linked_dataset, linked_group, soft_link, unwritten, stored_apart, virtual, odd_bits]
)
def test_the_rarer_layouts_of_hdf5(tmp_path, write, user_block):
    with h5py.File(other := str(tmp_path / "other"), "w") as file:
        file["land/q"] = [1.0, 2.0, 3.0]
    with h5py.File(path := tmp_path / "run_0.h5", "w", userblock_size=user_block) as file:
        file["rain"] = [100.0, 200.0, 300.0]
        write(file, other)
    with h5py.File(path) as file:
        expected = file["land/q"][:]
    np.testing.assert_array_equal(xs.open_runs(path).land_q[0], expected)
