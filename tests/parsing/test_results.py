import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_equal

from xsobol.parsing.text_results import read_text

DAYS = np.array(["2020-01-13", "2020-01-14"], "datetime64[s]")
FLOW = {"day": [1, 2], "flow": [1.5, 2.5]}


@pytest.fixture
def read(saved):
    return lambda content, **options: read_text(saved(content), **options)


def values(result):
    if isinstance(result, dict):
        return {name: np.asarray(each).tolist() for name, each in result.items()}
    return np.asarray(result).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5D-3", 1.5e-3),
        ("0.1-100", 1e-101),
        ("2.5, # mm", 2.5),
        ("1,2.5,\n3,4,\n", [[1, 2.5], [3, 4]]),
        ("1,5;2\n3;4\n", [[1.5, 2], [3, 4]]),
        ("# day flow\n1 1.5\n2 2.5\n", [[1, 1.5], [2, 2.5]]),
        ("NA\n1.5\n2.5\n", [nan, 1.5, 2.5]),
        ("NA,1\n2,3\n", [[nan, 1], [2, 3]]),
        ("******\n  1.50\n  2.50\n", [nan, 1.5, 2.5]),
        ("  1.50******  2.50\n  1.00  2.00  3.00\n", [[1.5, nan, 2.5], [1, 2, 3]]),
        (" 0.15E+01-0.25E+01\n", [1.5, -2.5]),
        ("   1.0   2.0   3.0\n   4.0\n", [1, 2, 3, 4]),
        (" 1 2\n 3\n 4 5\n 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("2020-01-01 00:00,5\n2020-01-01 01:00,7\n", [5, 7]),
        ("flow = 2\npeak: 3", {"flow": 2, "peak": 3}),
        ("Results\n-------\nflow=2, peak=3\n", {"flow": 2, "peak": 3}),
        ("peak 12.5\nvolume 3.5\n", {"peak": 12.5, "volume": 3.5}),
        ("peak 12,5\nvolume 3,5\n", {"peak": 12.5, "volume": 3.5}),
        ("reach,flow\nA:1,5\nB:2,7\n", {"flow": [5, 7]}),
        ("x1:25\nx2:1.5\n", {"x1": 25, "x2": 1.5}),
        ("flow\n1,5\n2,25\n", {"flow": [1.5, 2.25]}),
        ("Model 2.1 daily output\nday flow\n1 1.5\n2 2.5\n", FLOW),
        ("Model 2.1\nday flow\n1 1.5\n2 2.5\n", FLOW),
        ("*********\nDaily output\nday flow\n--- ----\n1 1.5\n2 2.5\n", FLOW),
        ("Daily output,\n,\nday,flow\n1,1.5\n2,2.5\n,\n", FLOW),
        ("day flow\n1 1,5\n2 2,5\n", FLOW),
        ("| day | flow |\n|---|---|\n| 1 | 1.5 |\n| 2 | 2.5 |\n", FLOW),
        ("day,flow\n1,---\n2,\n", {"day": [1, 2], "flow": [nan, nan]}),
        ("a b\nNA NA\n1 2\n", {"a": [nan, 1], "b": [nan, 2]}),
        ("day,1001,1002\n1,1.5,2.5\n", {"day": 1, "1001": 1.5, "1002": 2.5}),
        ("well#1,Well #2\n1.5,2.5\n", {"well#1": 1.5, "Well #2": 2.5}),
        ("2.5%,0.5m\n1,2\n", {"2.5%": 1, "0.5m": 2}),
        ("day,0.1,0.5\n1,2,3\n", {"day": 1, "0.1": 2, "0.5": 3}),
        ("\x1b[32mflow\x1b[0m = 2\n", {"flow": 2}),
        ("Na,inf,dry\n1,2,True\n", {"Na": 1, "inf": 2, "dry": 1}),
        (",0\n0,1.5\n1,2.5\n", {"0": [1.5, 2.5]}),
        (",flow\n0,1.5\n1,2.5\n", {"flow": [1.5, 2.5]}),
        ('"flow"\n"1" 1.5\n"2" 2.5\n', {"flow": [1.5, 2.5]}),
        (
            "   ROOT  INDEX\n     56-10.048\n     55  0.049\n",
            {"ROOT": [56, 55], "INDEX": [-10.048, 0.049]},
        ),
    ],
)
def test_layouts(read, text, expected):
    assert_equal(values(read(text)), expected)


def test_what_the_first_release_read_keeps_its_form(read):
    assert type(read("1 2\n3 4\n")) is np.ndarray
    assert all(isinstance(value, float) for value in read("a,b\n1,2\n").values())
    table = read("Date,flow\n20200101,1.5\n20200102,2.5\n")
    xr.testing.assert_identical(table["Date"], xr.DataArray([20200101.0, 20200102], dims="row"))


@pytest.mark.parametrize(
    "text",
    [
        "day flow\n- m3/s\n1 1.5\n2 2.5\n",
        "Daily output\nday flow\n[-] [m3/s]\n1 1.5\n",
        "day,flow\n,m3/s\n1,1.5\n",
        "day\tflow\n1\t1.5\n".replace("flow", "flow (m3/s)"),
        "day flow [m3/s]\n1 1.5\n",
        " day    flow\n        m3/s\n   1     1.5\n",
        "day = 1\nflow = 1.5 m3/s\n",
        "day 1 -\nflow 1.5 m3/s\n",
    ],
)
def test_units(read, text):
    day, flow = read(text).values()
    assert (flow.attrs, np.ravel(flow)[0]) == ({"units": "m3/s"}, 1.5)
    assert not getattr(day, "attrs", None)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%Y-%j",
        "%d-%b-%Y",
        "%F %T",
        "%FT%TZ",
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_dates_are_the_coordinate(read, form, separator):
    first, second = pd.to_datetime(DAYS).strftime(form)
    flow = read(f"date|flow\n{first}|1.5\n{second}|2.5\n".replace("|", separator))["flow"]
    xr.testing.assert_identical(flow, xr.DataArray([1.5, 2.5], {"date": DAYS}))


@pytest.mark.parametrize("labels", [["01/02/2020", "02/02/2020"], ["2020-02-29", "2020-02-30"]])
def test_dates_without_one_reading_stay_text(read, labels):
    assert read("t,q\n{},1\n{},2\n".format(*labels))["q"].t.values.tolist() == labels


@pytest.mark.parametrize(
    ("text", "index"),
    [
        ("Date q\n20200113 1\n20200114 2\n", ["date"]),
        ("YEAR MON DAY q\n2020 1 13 1\n2020 1 14 2\n", ["year", "mon", "day"]),
        ("# NVARS: 4\n# YEAR MON DAY q\n2020 1 13 1\n2020 1 14 2\n", ["YEAR", "MON", "DAY"]),
        ("date,hour,q\n2020-01-13,00:00:00.00,1\n2020-01-14,00:00:00.00,2\n", None),
    ],
)
def test_dates_in_digits_or_in_parts(read, text, index):
    (q,) = read(text, index=index).values()
    assert_equal(q[q.dims[0]].values, DAYS)


def test_a_long_table_becomes_a_grid(read):
    text = "day,well,head\n2,B,4\n1,A,1\n1,B,2\n"
    expected = xr.DataArray([[1, 2], [nan, 4]], {"day": [1, 2], "well": ["A", "B"]})
    xr.testing.assert_identical(read(text, index=["day", "well"])["head"], expected)
    assert read("date,well,h\n2020-01-01,A,1\n2020-01-01,B,2\n2020-01-02,A,3\n")["h"].shape == (
        2,
        2,
    )


def test_an_index_keeps_codes_whole_and_settles_a_header_of_numbers(read):
    result = read("gauge,2001,2002\n01013500,1,2\nA7,3,4\n", index=["gauge"])
    assert result["2002"].gauge.values.tolist() == ["01013500", "A7"]
    assert values(read("site,2001,2002\nA,1,2\n", index=["site"])) == {"2001": [1], "2002": [2]}


def test_names_that_touch_in_fixed_widths(read):
    text = (
        "1\n  Basin model 3.1\n\n"
        "       RCH  DAY  OUTFLOWcmsSEDIMENTmg/L     SUM Nkg\n"
        "REACH    1    1  0.1000E+01  0.2000E+01  0.3000E+01\n"
        "REACH    2    1  0.4000E+01  0.5000E+01  0.6000E+01\n"
    )
    expected = {"OUTFLOWcms": [[1], [4]], "SEDIMENTmg/L": [[2], [5]], "SUM Nkg": [[3], [6]]}
    assert values(read(text, index=["RCH", "DAY"])) == expected
    assert values(read(text))["SUM Nkg"] == [3, 6]


def test_only_the_variables_are_read(read):
    table = "day,Qsim [mm],Qobs,status\n1,1.5,#DIV/0!,ok\n2,2.5,2,ok\n"
    assert values(read(table, variables=["qsim"])) == {"Qsim [mm]": [1.5, 2.5]}
    assert not read(table, variables=["Qsim"])["Qsim [mm]"].coords
    log = "Starting at 12:00\nsolver = fast\nNSE = 0.8\nDone in 3 s\n"
    assert read(log, variables=["NSE"]) == {"NSE": 0.8}


def test_a_declared_word_is_no_data(read):
    assert_equal(values(read("q\nM\n2\n-\n", missing=["M", "-"])), {"q": [nan, 2, nan]})


def test_a_workbook(workbook):
    rows = [["Flows"], [], ["date", "flow"], [None, "m3/s"]]
    path = workbook(a=[*rows, *([datetime.date(2020, 1, day), day] for day in (13, 14))])
    expected = xr.DataArray([13.0, 14], {"date": DAYS}, attrs={"units": "m3/s"})
    xr.testing.assert_identical(read_text(path)["flow"], expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("*****", {}, "too wide"),
        ("1.#INF", {}, "not a number"),
        ("1,000", {}, "part of one number"),
        ("  12.5-999\n  13.5-999\n", {}, "line 1: '12.5-999'"),
        ("1.5\nerror\n2.5\n", {}, "line 2: 'error'"),
        ("flow,day\noops,1\n2.5,2\n", {}, "line 2: 'oops'"),
        ("[1 2 3]\n[4 5 6]\n", {}, "not a number"),
        ("a,b\n1.5,ERROR\n", {}, "'ERROR' among the words of 'b'"),
        ("flow\nerror\n2.5\n", {}, "line 2 holds a message"),
        ("a =\nb = 2\n", {}, "line 1|header"),
        ("about 12.5,0.25\n2.5,1.5\n", {}, "line 1"),
        ("failed,0.25\n2.5,1.5\n", {}, "line 1"),
        ("well,head\nAare,dry\nRhine,2.5\n", {}, "line 2: 'dry'"),
        ("well head\nW1 dry\nW2 2.5\n", {"index": ["well"]}, "line 2: 'dry'"),
        ("STOP 1", {}, "message"),
        ("Warning: no convergence\n1.5\n", {}, "line 1.*neither a header"),
        ("a,b\n1,2\nDiverged\n", {}, "line 3"),
        ("1 2\n3", {}, "line 2.*cut short"),
        ("  1.00  2.00  3.00\n  4.00************\n", {}, "line 2"),
        ("a b\n1 2\n\nx y z\n1 2 3\n4 5 6\n", {}, "line 2 has numbers, above"),
        ("site,2001,2002\nA,1.5,2.5\n", {}, "index="),
        ("a = 1\na = 2\n", {}, "more than one value"),
        ("a,a\n1,2\n", {}, "twice"),
        ("day,q\n1,1\n1,2\n", {"index": ["day"]}, "two rows with day = 1"),
        ("day,flow\n1,1\n", {"variables": ["flwo"]}, "Did you mean 'flow'"),
        ("1 2\n", {"variables": ["q"]}, "no header that names 'q'"),
        ("t,q\n" + "1,-\n" * 400 + "1,2\n", {}, "'2' among the words"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals_name_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n", "part of one number"),
        ("site,q\nA,1\nB,2\nTotal,3\n", "ends in a row 'Total'"),
        ("well head\nAare dry\nRhine 2.5\n", "line 1 is taken for a title"),
        ("a;b\n1.000;2.000\n", "thousands"),
        ("q\n1.250\n2.500\n3.7", "cut short"),
        ("NSE = 0.8\nday flow\n1 1.5\n", "line 1 is taken for a title"),
    ],
)
def test_a_doubt_gets_a_warning(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("row", ["1|x", "1", "1|2|3", "1|1_0"])
def test_a_fault_far_down_is_found_with_its_line(read, separator, row):
    text = "a|b\n" + "1|2.5\n" * 1000 + f"{row}\n" + "1|2.5\n" * 10
    with pytest.raises(ValueError, match="line 1002"):
        read(text.replace("|", separator))


def test_the_bulk_goes_to_pandas_and_keeps_every_digit(read, monkeypatch):
    written = np.random.default_rng(0).lognormal(0, 20, (30_000, 3))
    parsed, parse = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: parsed.append(parse(*a, **k)) or parsed[-1])
    assert_equal(read("".join(f"{a!r} {b!r} {c!r}\n" for a, b, c in written.tolist())), written)
    assert len(parsed) > 1 and sum(map(len, parsed)) > 29_000


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="limit"):
        read_text(tmp_path / "large")
