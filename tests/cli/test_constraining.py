"""`xsobol emulate --save`, and `xsobol constrain`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs

DAYS = pd.date_range("2021-03-01", periods=4)


@pytest.fixture
def saved(xsobol):
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["rate", "depth"])
    rate, depth = (xr.DataArray(table[name].to_numpy(), dims="member") for name in table)
    flow = (rate * xr.DataArray([1, 2, 3, 4], {"time": DAYS})).assign_attrs(units="m3/s")
    xr.Dataset({"flow": flow, "peak": depth + rate}).to_netcdf("results.nc")
    table.to_csv("members.csv", index=False)
    assert "Wrote fit.zarr" in xsobol("emulate members.csv results.nc --save fit.zarr -o s.nc")
    return xs.open_emulator("fit.zarr")


def test_the_saved_emulator_gave_the_results(xsobol, saved):
    written = xr.load_datatree("s.nc")
    for name in ("flow", "peak"):
        np.testing.assert_allclose(written[name].total_order, saved.indices()[name].total_order)
    command = "emulate members.csv results.nc --save"
    refusal = xsobol(f"{command} fit.zarr", fails=True)
    assert "--overwrite" in refusal and "Inputs" not in refusal
    assert "cannot hold both" in xsobol(f"{command} a.zarr -o a.zarr", fails=True)
    xsobol(f"{command} fit.zarr --variable peak --overwrite")
    assert list(xs.open_emulator("fit.zarr").outputs) == ["peak"]


@pytest.mark.parametrize(
    "arguments",
    [
        "gauge.csv --error 0.1 --missing -99",
        "gauge.nc --error flow=0.1",
        "gauge.nc --error errors.csv",
    ],
)
def test_observations_keep_the_rates_that_fit(xsobol, saved, arguments):
    """A flow of 2 on the last day, within 3 errors of 0.1, leaves rates of 0.5 ± 0.075."""
    Path("gauge.csv").write_text("note,time,flow\nwet,2021-03-04,2\ndry,2021-03-01,-99\n")
    Path("errors.csv").write_text("time,flow\n2021-03-01,5\n2021-03-04,0.1\n")
    xr.Dataset({"flow": ("time", [np.nan, 2])}, {"time": DAYS[[0, 3]]}).to_netcdf("gauge.nc")
    printed = xsobol(f"constrain fit.zarr {arguments} -n 5000 -o kept.csv --plot kept.png")
    kept = pd.read_csv("kept.csv")
    assert f"keep {len(kept)} of 5,000" in printed and Path("kept.png").stat().st_size > 5000
    assert list(kept) == ["rate", "depth"]
    np.testing.assert_allclose([kept.rate.min(), kept.rate.max()], [0.425, 0.575], atol=0.002)

    Path("peak.csv").write_text("peak\n1.0\n")
    xsobol("constrain fit.zarr peak.csv --error 0.05 --among kept.csv -o both.csv")
    expected = kept[abs(kept.rate + kept.depth - 1) < 0.15]
    assert len(pd.read_csv("both.csv")) == pytest.approx(len(expected), abs=2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("peak\n50\n", "--error 0.1", "ruled out by peak (observed 50,"),
        ("Peek\n1\n", "--error 0.1", "has 'Peek', and not 'flow', 'peak'"),
        ("peak\n1\n2\n", "--error 0.1", "no labels that tell the output's cells apart"),
        ("day,flow\n2021-03-04,2\n", "--error 0.1", "where they lie along 'time'"),
        ("time,flow\n-,l/s\n2021-03-04,2000\n", "--error 0.1", "are in 'l/s'"),
        ("peak\n1\n", "--error flow=0.1", "--error has no value for 'peak'"),
        ("peak\n1\n", "--error absent.csv", "--error takes one number"),
        ("peak\n1\n", "--error 0.1 --plot a.txt", "Unknown file ending"),
    ],
)
def test_nothing_is_written_from_bad_observations(xsobol, saved, text, options, message):
    Path("observed.csv").write_text(text)
    command = f"constrain fit.zarr observed.csv {options} -n 2000 -o kept.csv"
    assert message in xsobol(command, fails=True)
    assert not Path("kept.csv").exists()
