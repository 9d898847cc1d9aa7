"""Made-up ensembles with a file for each member, named as those of well-known projects are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

MEMBERS = pd.DataFrame(
    np.random.default_rng(0).random((24, 2)),
    pd.RangeIndex(1, 25, name="member"),
    ["weak", "strong"],
)


def climate(member, first=0):
    value = MEMBERS.strong[member] + 0.01 * MEMBERS.weak[member]
    days = {"units": "days since 1850-01-01", "calendar": "360_day"}
    coords = {
        "time": ("time", [first + 15.0, first + 45.0], days),
        "height": ((), 2.0, {"units": "m"}),
    }
    return xr.Dataset({"tas": (("time", "lat"), np.full((2, 3), value))}, coords)


def with_member_dim(member):
    name = ("ensemble_member", [f"Model-r001i1p{member:05}".encode()], {"units": "1"})
    return (
        climate(member).expand_dims(ensemble_member=[member]).assign_coords(ensemble_member_id=name)
    )


LAYOUTS = {
    "UKCP18": (
        "*.nc",
        {"tas_rcp85_land-gcm_global_60km_{:02}_mon_189912-209911.nc": with_member_dim},
    ),
    "MPI-GE": ("*.nc", {"ts_Amon_MPI-ESM_historical_r{:03}i1850p3_185001-200512.nc": climate}),
    "CESM-LE": ("*.nc", {"b.e11.B20TRC5CNBDRD.f09_g16.{:03}.cam.h0.TS.192001-200512.nc": climate}),
    "ELM": ("UQ", {"UQ/site_ppe6_I1850/g{:05}/site_ppe6.elm.h0.0201-01-01-00000.nc": climate}),
    "CanESM5": (
        "r{run_id}i1p1f1/*/*.nc",
        {
            "r{0}i1p1f1/v20190429/tas_CanESM5_r{0}i1p1f1_185001-186012.nc": climate,
            "r{0}i1p1f1/v20190429/tas_CanESM5_r{0}i1p1f1_186101-187012.nc": lambda i: climate(
                i, 60
            ),
        },
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xsobol.cautions.ResultWarning")
@pytest.mark.parametrize("project", LAYOUTS)
def test_one_command_ranks_the_inputs(xsobol, project):
    pattern, files = LAYOUTS[project]
    MEMBERS[::-1].to_csv("members.csv")
    for name, result in files.items():
        for member in MEMBERS.index:
            (path := Path(name.format(member))).parent.mkdir(parents=True, exist_ok=True)
            result(member).to_netcdf(path)
    printed = xsobol(f"emulate members.csv '{pattern}' -o ranks.nc")
    assert "xarray.open_datatree('ranks.nc')" in printed
    with xr.open_datatree("ranks.nc") as tree:
        ranks = tree["tas"].to_dataset().load()
    assert set(ranks.factor.values) == {"weak", "strong"}
    np.testing.assert_allclose(ranks.total_order.sel(factor="strong"), 1, atol=0.02)
