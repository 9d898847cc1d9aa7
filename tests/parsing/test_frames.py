import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_equal

from xsobol.parsing.member_tables import NoIdColumn, read_frame, read_runs, stack_runs

LONG = "run_id,day,flow\n1,2,2.7\n0,1,1.5\n0,2,2.5\n1,1,1.6\n"


@pytest.fixture
def runs(saved):
    def read(text, index=None):
        frame = read_runs(saved(text), ["run_id"], index=index)
        return stack_runs(frame, "run_id", list(frame.columns[1:]), index=index, source="It")

    return read


def test_a_table_of_members(saved):
    text = "Members of May\nmember depth rate\n- mm 1/d\nm01 100 NA\nm02 200 0.5\n"
    frame = read_frame(saved(text))
    assert_equal(
        frame.to_dict("list"),
        {"member": ["m01", "m02"], "depth": [100, 200], "rate": [np.nan, 0.5]},
    )
    assert frame.attrs["units"] == {"depth": "mm", "rate": "1/d"}


def test_members_under_the_header_that_numpy_writes(tmp_path):
    np.savetxt(tmp_path / "members", [[1, 2], [3, 4]], header="a b")
    assert read_frame(tmp_path / "members").to_dict("list") == {"a": [1, 3], "b": [2, 4]}


@pytest.mark.parametrize(("text", "message"), [("1 2\n", "no header"), ("a\n1\nx\n", "line 3")])
def test_what_is_no_table_of_members(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_frame(saved(text))


def test_the_sheet_with_the_ids_is_read(workbook):
    path = workbook(notes=[["Made in May"]], runs=[["run_id", "flow"], [0, 1.5]])
    assert read_runs(path, ["run_id"]).to_dict("list") == {"run_id": [0], "flow": [1.5]}


def test_joined_files_stars_and_units(runs):
    part = "Run_id table\nrun_id,flow\n-,m3/s\n"
    ids, outputs, _ = runs(f"{part}0,1.5\n{part}1,******\n")
    assert_equal([ids, outputs["flow"].values], [[0, 1], [1.5, np.nan]])
    assert outputs["flow"].attrs == {"units": "m3/s"}


def test_a_long_table(runs):
    ids, outputs, rows = runs(LONG + "0,1,1.5\n", index=["day"])
    expected = xr.DataArray([[1.5, 2.5], [1.6, 2.7]], {"day": [1, 2]}, ("sample", "day"))
    xr.testing.assert_equal(outputs["flow"], expected)
    assert (ids.tolist(), rows.tolist()) == ([0, 1], [1, 0])


def test_dates_make_a_table_long_without_an_index(runs):
    _, outputs, _ = runs("run_id,date,q\n0,2020-01-01,1\n0,2020-01-02,2\n")
    assert_equal(outputs["q"].date.values, pd.date_range("2020-01-01", periods=2).values)


def test_text_beside_one_row_for_each_run_is_left_out_with_a_warning(runs):
    with pytest.warns(UserWarning, match="'host'"):
        assert list(runs("run_id,host,q\n0,north,1\n1,south,2\n")[1]) == ["q"]


def test_a_last_line_that_was_cut_gets_a_warning(runs):
    with pytest.warns(UserWarning, match="cut short"):
        runs("run_id,flow\n0,1234.5\n1,12")
    assert runs("run_id,flow\n0,1234.5\n1,12\n")[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "index", "message"),
    [
        (LONG, None, "index=, such as 'day'"),
        (LONG + "2,1,1.7\n", ["day"], "run ids '2' lack rows"),
        (LONG + "0,1,9\n", ["day"], "two results for the run id 0 at day = 1"),
        (LONG, ["dya"], "Did you mean 'day'"),
        ("run_id,flow\n0,1,5\n1,2,5\n", None, "decimal points"),
        ("run_id,flow\n0,1.5\n1,#DIV/0!\n", None, "line 3.*not a number"),
    ],
)
def test_refusals_name_the_cause(runs, text, index, message):
    with pytest.raises(ValueError, match=message):
        runs(text, index)


def test_a_table_without_ids_is_told_apart(runs):
    with pytest.raises(NoIdColumn):
        runs("day,flow\n1,1.5\n")
