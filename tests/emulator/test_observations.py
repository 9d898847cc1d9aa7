"""However observations are laid out, each one meets its own cell, or is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from xsobol.emulator.constraints.observations import match_observations

DAYS = pd.date_range("2021-01-01", periods=3)
LAT = np.array([46.3, 46.2, 46.1, 46.0])
GRID = xr.DataArray(np.arange(12.0).reshape(3, 4), {"time": DAYS, "lat": LAT}, name="swe")
"""Each cell's value is its own number, so an observation of it shows where it was put."""
OUTPUT = GRID.expand_dims(member=2).transpose("time", "member", "lat")
ROWS = GRID.to_series().iloc[[7, 0, 10, 7]]
GAUGES = GRID.isel(lat=xr.DataArray([3, 1], {"gauge": ["Arosa", "Davos"]}))


def matched(observed, error=1.0, outputs=(OUTPUT,)):
    return match_observations(observed, error, list(outputs), "member")


@pytest.mark.parametrize("chunks", [None, {"lat": 3, "member": 1}])
@pytest.mark.parametrize(
    ("observed", "count"),
    [
        (GRID, 12),
        (GRID.T[::-1, ::-1], 12),
        (GRID.where(GRID > 8), 3),
        (GRID.isel(time=1), 4),
        (GRID[2, 2], 1),
        (GRID.assign_coords(lat=LAT.astype(np.float32)), 12),
        (GRID.convert_calendar("noleap"), 12),
        (GRID.assign_coords(time=["2021-01-01", "2021-01-02", "2021-01-03"]), 12),
        (GRID.reindex(lat=[46.1, 50.0]), 3),
        (GRID.drop_vars("lat"), 12),
        (GRID.stack(cell=["time", "lat"]), 12),
        (GRID.chunk(lat=2).to_dataset(), 12),
        (GAUGES, 6),
        ({"swe": GAUGES.rename("other")}, 6),
        (ROWS, 4),
        (ROWS.to_frame(), 4),
        (ROWS.reset_index(), 4),
    ],
)
def test_each_observation_meets_its_cell(observed, count, chunks):
    (found,) = matched(observed, outputs=[OUTPUT.chunk(chunks) if chunks else OUTPUT])
    assert len(found) == count
    np.testing.assert_array_equal(found.members("member"), [found.values] * 2)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda each: each.stack(cell=["time", "lat"]),
        lambda each: each.rename(lat="station").assign_coords(
            lat=("station", LAT), station=range(4)
        ),
        lambda each: each.convert_calendar("noleap"),
    ],
)
def test_any_labels_of_the_cells_serve(relabel):
    (found,) = matched(ROWS, outputs=[relabel(OUTPUT)])
    np.testing.assert_array_equal(found.members("member")[0], ROWS)


@pytest.mark.parametrize("observed", [GRID[::-1], GAUGES, ROWS, ROWS.reset_index()])
@pytest.mark.parametrize("error", [GRID.T / 10, {"swe": GRID / 10}, (GRID / 10).to_series()[::-1]])
def test_errors_are_matched_by_label_too(observed, error):
    (found,) = matched(observed, error)
    np.testing.assert_array_equal(found.errors, found.values / 10)


@pytest.mark.parametrize("observed", [GRID, GAUGES, ROWS, ROWS.to_frame(), GRID.to_dataset()])
def test_errors_may_be_a_share_of_the_observations(observed):
    (found,) = matched(observed, observed / 10)
    np.testing.assert_array_equal(found.errors, found.values / 10)


def test_an_error_may_lack_a_dim():
    (found,) = matched(
        GAUGES, pd.Series({"Davos": 1.0, "Arosa": 3.0}).rename_axis("gauge").to_xarray()
    )
    np.testing.assert_array_equal(found.errors, found.values % 4)


@pytest.mark.parametrize("layout", [dict, pd.Series, xr.Dataset, lambda each: pd.DataFrame([each])])
def test_outputs_are_matched_by_name(layout):
    outputs = [OUTPUT[0, :, k].drop_vars(["time", "lat"]).rename(f"y{k}") for k in range(4)]
    found = matched(
        layout({"y3": 3, "y0": np.nan, "y1": 1}), layout({"y1": 0.1, "y3": 0.3, "y0": 0}), outputs
    )
    assert [(each.output.name, *each.values, *each.errors) for each in found] == [
        ("y3", 3, 0.3),
        ("y1", 1, 0.1),
    ]


@pytest.mark.parametrize(
    ("observed", "error", "message"),
    [
        (GRID.assign_coords(lat=LAT + 0.01), 1, "no cell at 'lat=46.31'"),
        (GRID.assign_coords(time=DAYS + pd.Timedelta("12h")), 1, "no cell at 'time=2021-01-01 12"),
        (GRID.mean("time"), 1, "do not say where they lie along 'time'"),
        (GRID.drop_vars("lat")[:, :2], 1, "do not say where they lie along 'lat'"),
        (GRID.expand_dims(depth=2), 1, "the dims 'depth'"),
        (GRID.values, 1, "matched by label"),
        (3.0, 1, "do not say where"),
        (GRID * np.nan, 1, "all are NaN"),
        (GRID.where(GRID > 0, np.inf), 1, "infinite"),
        (GRID.astype(str), 1, "must be numbers"),
        ({"sew": GRID}, 1, "Did you mean 'swe'"),
        (pd.Series([1.0, 2.0]), 1, "rename_axis"),
        (GRID, -1, "0 or more"),
        (GRID, GRID[:2], "Some have none"),
        (GRID, None, "Some have none"),
        (GRID, {}, "no value for 'swe'"),
    ],
)
def test_what_cannot_be_matched_is_refused(observed, error, message):
    with pytest.raises(ValueError, match=message):
        matched(observed, error)


def test_an_output_of_another_day_is_refused():
    with pytest.raises(ValueError, match="is for time=2021-01-01, and .* for '2021-01-02'"):
        matched(GRID[1], outputs=[OUTPUT[0]])


def test_several_outputs_need_names():
    with pytest.raises(ValueError, match="several outputs"):
        matched(GRID.rename(None), outputs=[OUTPUT, OUTPUT.rename("depth")])


def test_other_units_get_a_warning():
    with pytest.warns(xs.DataWarning, match="in 'cm', and the output is in 'mm'"):
        matched(GRID.assign_attrs(units="cm"), outputs=[OUTPUT.assign_attrs(units="mm")])


def test_cells_without_a_fit_are_left_out_and_constant_ones_count():
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, scheme="ensemble", rng=0)
    scale = xr.DataArray([1, np.nan, 0], {"site": ["wet", "sea", "dry"]})
    emulator = xs.emulate(design, (design.a + design.b) * scale)
    with pytest.warns(xs.DataWarning, match="1 of 3 observations are left out.*site=sea"):
        kept = emulator.constrain(scale.copy(data=[1, 5, 0]), error=0.05, n=2000)
    assert kept.attrs["observations"] == 2 and 0.2 < kept.attrs["share"] < 0.35
    with pytest.warns(xs.ResultWarning, match=r"site=dry \(observed 1, emulated 0\)"):
        emulator.constrain(scale.copy(data=[1, np.nan, 1]), error=0.05, n=2000)
    with pytest.raises(ValueError, match="too few members have a value"):
        emulator.constrain(scale.copy(data=[np.nan, 5, np.nan]), error=0.05, n=2000)
