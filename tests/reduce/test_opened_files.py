"""Outputs that users open themselves."""

import pytest
import xarray as xr

import xsobol as xs
from tests.support import assert_close, configured, gridded, no_computing

OUTPUTS = gridded().reset_coords(drop=True).to_dataset(name="y_out")


def netcdf_files(folder):
    for start in range(0, 64, 20):
        OUTPUTS.isel(iteration=slice(start, start + 20)).to_netcdf(folder / f"{start}.nc")
    return xr.open_mfdataset(str(folder / "*.nc"))


def one_netcdf_file_without_chunks(folder):
    OUTPUTS.to_netcdf(folder / "all.nc")
    return xr.open_dataset(folder / "all.nc")


def zarr_2(folder):
    OUTPUTS.chunk(run=1).to_zarr(folder, zarr_format=2)
    return xr.open_zarr(folder)


def sharded_zarr_3(folder):
    encoding = {"y_out": {"chunks": (8, 1, 3, 2), "shards": (32, 5, 3, 4)}}
    OUTPUTS.to_zarr(folder, zarr_format=3, encoding=encoding, consolidated=False)
    return xr.open_zarr(folder, consolidated=False)


def test_a_result_from_ragged_chunks_can_be_written_to_zarr(tmp_path):
    with configured(piece_size=1):
        xs.analyze(OUTPUTS.y_out.chunk(x=(1, 2, 1))).to_zarr(tmp_path, consolidated=False)
    assert_close(xr.open_zarr(tmp_path, consolidated=False), xs.analyze(OUTPUTS.y_out))


@pytest.mark.parametrize(
    "opened", [netcdf_files, one_netcdf_file_without_chunks, zarr_2, sharded_zarr_3]
)
def test_they_are_analysed_as_they_are(opened, tmp_path):
    with opened(tmp_path) as outputs:
        with no_computing():
            found = xs.analyze(outputs.y_out)
        assert found.total_order.chunks
        assert_close(found, xs.analyze(OUTPUTS.y_out))
