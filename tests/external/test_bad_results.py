import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xsobol as xs
from tests.support import contents
from xsobol.cautions import RunWarning
from xsobol.cli import main

COUNT, STEPS = 8, 6
WHOLE = np.arange(COUNT)[:, None] + np.arange(STEPS) / 10


@pytest.fixture
def runs(store, tmp_path):
    xs.create_study(xs.sample({"a": (0, 1)}, COUNT, scheme="ensemble", rng=0), store)
    (folder := tmp_path / "results").mkdir()
    return folder


def write(folder, ids, *, steps=STEPS, length=None, units="m"):
    """As a model writes: step by step, along a dim that is fixed or grows."""
    for i in ids:
        with netCDF4.Dataset(folder / f"run_{i}.nc", "w", format="NETCDF3_CLASSIC") as file:
            file.createDimension("time", length)
            level = file.createVariable("level", "f8", ["time"])
            level.units = units
            level[:steps] = i + np.arange(steps) / 10


def named(error):
    return [i for i in range(COUNT) if f"run_{i}." in str(error.value)]


def without(ids):
    return np.where(np.isin(range(COUNT), ids)[:, None], np.nan, WHOLE)


def stored(study):
    outputs = study.outputs
    return np.reshape(
        (outputs.q if isinstance(outputs, xr.Dataset) else outputs).values, (COUNT, -1)
    )


SPOILERS = {
    "short": lambda folder, ids: write(folder, ids, steps=2),
    "unwritten": lambda folder, ids: write(folder, ids, steps=2, length=STEPS),
    "units": lambda folder, ids: write(folder, ids, units="mm"),
    "empty": lambda folder, ids: [(folder / f"run_{i}.nc").write_bytes(b"") for i in ids],
}


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        *((kind, [0, 5]) for kind in SPOILERS),
        *((k, [0, 1, 2, 4, 5]) for k in ("short", "unwritten")),
    ],
)
def test_bad_files_are_all_named_or_recorded_and_then_replaced(store, runs, kind, bad):
    write(runs, range(COUNT))
    SPOILERS[kind](runs, bad)
    before = contents(store)
    for call in (lambda: xs.collect(store, runs), lambda: xs.open_runs(runs)):
        with pytest.raises(ValueError, match="on_error='record'") as error:
            call()
        assert named(error) == bad
    assert contents(store) == before

    with pytest.warns(RunWarning, match="run_5.nc"):
        opened = xs.open_runs(runs, on_error="record")
    np.testing.assert_array_equal(opened.level, without(bad))
    with pytest.warns(RunWarning, match="run_5.nc"):
        study = xs.collect(store, runs, on_error="record")
    assert study.errors.run_id.tolist() == bad
    np.testing.assert_array_equal(stored(study), without(bad))
    write(runs, bad)
    np.testing.assert_array_equal(stored(xs.collect(store, runs)), WHOLE)


def test_files_that_are_bad_in_different_ways_are_named_together(store, runs):
    write(runs, range(COUNT))
    for i, spoil in enumerate(SPOILERS.values()):
        spoil(runs, [i])
    with pytest.raises(ValueError) as error:
        xs.collect(store, runs)
    assert named(error) == [0, 1, 2, 3]
    with pytest.warns(RunWarning):
        done = CliRunner().invoke(main, ["collect", str(store), str(runs), "--on-error", "record"])
        xs.open_runs(runs, study=store, on_error="record")
    assert "4 done, 4 failed" in done.output


@pytest.mark.parametrize("length", [None, STEPS])
def test_stumps_that_were_stored_before_any_whole_run_give_way(store, runs, length):
    write(runs, [0, 1], steps=2, length=length)
    assert xs.collect(store, runs).counts["done"] == 2
    write(runs, range(1, COUNT))
    with pytest.warns(RunWarning, match="run_0.nc"):
        study = xs.collect(store, runs, on_error="record")
    np.testing.assert_array_equal(stored(study), without([0]))
    assert study.errors.run_id.tolist() == [0]


def test_stored_runs_whose_files_are_gone_are_discarded_only_on_request(store, runs):
    write(runs, [0], steps=2)
    xs.collect(store, runs)
    (runs / "run_0.nc").unlink()
    write(runs, range(1, COUNT))
    with pytest.raises(ValueError, match="like=1"):
        xs.collect(store, runs)
    np.testing.assert_array_equal(stored(xs.collect(store, runs, like=1)), without([0]))


def test_a_file_that_goes_bad_costs_no_stored_run(store, runs):
    write(runs, range(COUNT))
    xs.collect(store, runs)
    for i, spoil in enumerate(SPOILERS.values()):
        spoil(runs, [i])
    with pytest.warns(RunWarning):
        np.testing.assert_array_equal(stored(xs.collect(store, runs, on_error="record")), WHOLE)


def test_one_run_that_is_too_long_is_the_odd_one(runs):
    write(runs, range(COUNT))
    write(runs, [0], steps=9)
    with pytest.raises(ValueError, match="like=0") as error:
        xs.open_runs(runs)
    assert named(error) == [0]


def test_gaps_at_the_end_may_be_real(runs):
    write(runs, range(COUNT))
    write(runs, [3], steps=4, length=STEPS)
    assert xs.open_runs(runs, like=3).level.isnull().sum() == 2
    for i in range(COUNT):
        melted = {"snow": ("time", [1, np.nan if i else 1]), "flow": ("time", [1.0, 2.0])}
        xr.Dataset(melted).to_netcdf(runs / f"run_{i}.nc")
    assert xs.open_runs(runs).snow.isnull().sum() == COUNT - 1


def test_text_files_that_are_empty_or_short(store, runs):
    for i in range(COUNT):
        rows = [f"{day},{i + day / 10}\n" for day in range(3 if i == 0 else STEPS)]
        (runs / f"run_{i}.csv").write_text("" if i == 4 else "".join(["day,q\n", *rows]))
    with pytest.warns(RunWarning):
        study = xs.collect(store, runs / "*.csv", index="day", on_error="record")
    assert study.errors.run_id.tolist() == [0, 4]
    np.testing.assert_array_equal(stored(study), without([0, 4]))


def test_a_broken_file_does_not_fail_the_run_that_its_job_number_names(store, runs):
    for i in range(4):
        xr.Dataset({"q": 1.0}, attrs={"run_id": i}).to_netcdf(runs / f"job_{7 - i}.nc")
    (runs / "job_6.nc").write_bytes(b"")
    with pytest.warns(RunWarning, match="job_6.nc"):
        counts = xs.collect(store, runs, on_error="record").counts
    assert (counts["done"], counts["failed"]) == (3, 0)


@pytest.mark.parametrize("dims", [["time"], ["x"], []])
def test_a_run_that_died_between_two_variables(runs, dims):
    write(runs, range(COUNT))
    for i in range(COUNT):
        with netCDF4.Dataset(runs / f"run_{i}.nc", "a") as file:
            file.createDimension("x", 3)
            file.createVariable("never_filled", "f4", ["x"])
            peak = file.createVariable("peak", "f4", dims)
            if i not in (0, 6):
                peak[...] = np.ones(peak.shape)
            if i == 2 and dims == ["x"]:
                peak[-1] = np.ma.masked
    with pytest.raises(ValueError, match="half written") as error:
        xs.open_runs(runs)
    assert named(error) == [0, 6]
