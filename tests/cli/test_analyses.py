from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT

DAY = xr.DataArray([1.0, 2, 3], {"day": [1, 2, 3]})


def flow(a, b, c):
    """Its shares are 0.2, 0.8 and 0 on every day."""
    return ((a + 2 * b) * DAY).rename("flow")


def totals(printed):
    rows = (line.split() for line in printed.splitlines())
    return {row[0]: float(row[1]) for row in rows if row and row[0] in UNIT}


def test_an_ensemble_goes_through_to_the_report(xsobol):
    design = xs.sample(UNIT, 32, scheme="ensemble", rng=0)
    xs.evaluate(flow, design, store="study.zarr", vectorized=True)
    printed = xsobol("analyze study.zarr --report page.html -o indices.csv")
    assert totals(printed) == pytest.approx({"b": 0.8, "a": 0.2, "c": 0}, abs=0.01)
    assert "q2 = 1.00" in printed and "not shown to be fixable: 'c'." in printed
    assert (
        "q2" in pd.read_csv("indices.csv") and "<td>emulator</td>" in Path("page.html").read_text()
    )
    assert "Leave out --rank" in xsobol("analyze study.zarr --rank", fails=True)


def test_run_files_are_analysed_where_they_lie(xsobol):
    study = xs.create_study(xs.sample(UNIT, 4, scheme="radial", rng=0), "study.zarr")
    Path("runs").mkdir()
    for run in xs.run_table(study).reset_index().itertuples():
        flow(run.a, run.b, run.c).to_netcdf(f"runs/run_{run.run_id}.nc")
    printed = xsobol("screen study.zarr runs")
    assert totals(printed) == pytest.approx({"b": 4, "a": 2, "c": 0}) and "missing" not in printed

    Path("runs/run_0.nc").unlink()
    printed = xsobol("analyze study.zarr 'runs/*.nc' -o indices.csv")
    assert "1 of 4 iterations were left out" in printed
    expected = xs.analyze(flow(**study.design).where(study.run_id != 0))
    np.testing.assert_allclose(
        pd.read_csv("indices.csv").total_order, expected.total_order.values.ravel()
    )
    assert xs.open_study("study.zarr").counts["done"] == 0


def test_screening_has_a_report_and_aggregates(xsobol):
    xs.evaluate(flow, xs.sample(UNIT, 8, scheme="radial", rng=0), store="study.zarr")
    xsobol("screen study.zarr --aggregate day -o effects.csv --report page.html")
    np.testing.assert_allclose(pd.read_csv("effects.csv").mu_star, [2, 4, 0], atol=1e-9)
    assert Path("page.html").read_text().count("<img") == 5
    assert "Did you mean 'day'" in xsobol("screen study.zarr --aggregate days", fails=True)
    assert "both" in xsobol("screen study.zarr -o same.csv --report same.csv", fails=True)


def test_files_of_another_format_take_a_reader(xsobol):
    study = xs.create_study(xs.sample(UNIT, 4, scheme="radial", rng=0), "study.zarr")
    Path("own_format.py").write_text("def read(path):\n    return float.fromhex(path.read_text())")
    for run in xs.run_table(study).reset_index().itertuples():
        Path(f"run_{run.run_id}.hex").write_text(float(run.a + 2 * run.b).hex())
    printed = xsobol("screen study.zarr 'run_*.hex' --reader own_format:read")
    assert totals(printed) == pytest.approx({"b": 2, "a": 1, "c": 0})
    assert "are for FILES" in xsobol("screen study.zarr --missing -99", fails=True)


@pytest.mark.parametrize("name", ["Q [m3/s]", "Q", "q"])
def test_a_variable_is_chosen_by_the_name_that_the_model_gave_it(xsobol, name):
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 16, rng=0)
    xs.evaluate(lambda a, b: {"Q [m3/s]": a + b, "loss": a}, design, store="s.zarr")
    printed = xsobol(f"analyze s.zarr --variable '{name}'")
    assert "Q: " in printed
    assert "loss" not in printed
