"""Tables in the manner of well-known models, which their users cannot edit."""

import re

import numpy as np
import pytest

import xsobol as xs
from xsobol.parsing.text_results import read_text

CHANNELS = """\
 creek                     Basin+ 2021-03-09        MODULAR Rev 2021.4
  jday   mon   day    yr    unit  name         stor        null     flo_out        null
                                               kgha                   m^3/s
    31     1    31  2001       1  cha01   0.100E+01   0.700E+01   0.150E+01   0.900E+01
    32     2     1  2001       1  cha01   0.200E+01   0.800E+01   0.250E+01   0.900E+01
"""
COLUMN = """\
 ******* Program SOILS
 A column of loam
 Date:   4. 2.2019    Time:   9: 3:41
 Units: L = cm   , T = days , M = mmol

       Time       vTop   sum(vTop)  Steps
        [T]      [L/T]      [L]

     0.5000  -0.15E+01  -0.10E+01      12
     1.0000  -0.25E+01  -0.20E+01      19
end
"""
NODES = """\
 ******* Program SOILS

              Node( 10)        Node( 25)

   time       h    theta       h    theta
  0.500  -100.0    0.210   -90.0    0.250
  1.000   -80.0    0.230   -70.0    0.270
end
"""
BASINS = """\
,Basin:,4,,11,,
time,day,minimum,maximum,minimum,maximum,
0,2001-01-13,0.5,1.5,2.5,3.5,
1,2001-01-14,0.6,1.6,2.6,3.6,
"""
MEANS = ",Unit:,4,11,\ntime,day,mean,mean,\n0,2001-01-13,0.5,1.5,\n1,2001-01-14,0.6,1.6,\n"


@pytest.mark.parametrize(
    ("text", "options", "name", "expected", "units"),
    [
        (CHANNELS, {"variables": ["flo_out"]}, "flo_out", [1.5, 2.5], "m^3/s"),
        (CHANNELS, {"variables": ["null_1"], "index": ["jday"]}, "null_1", [7, 8], None),
        (CHANNELS, {"variables": ["stor"], "header": [2]}, "stor", [1, 2], "kgha"),
        (CHANNELS.replace("null", "flux", 1), {}, "flo_out", [1.5, 2.5], "m^3/s"),
        (COLUMN, {}, "vTop", [-1.5, -2.5], "L/T"),
        (COLUMN, {"index": ["Time"]}, "sum(vTop)", [-1, -2], "L"),
        (COLUMN, {"header": [6]}, "vTop", [-1.5, -2.5], "L/T"),
        (NODES, {"header": [3, 5]}, "Node( 25) theta", [0.25, 0.27], None),
        (NODES, {"variables": ["theta_2"], "index": ["time"]}, "theta_2", [0.25, 0.27], None),
        *(
            (text, options, name, values, None)
            for options in ({}, {"index": ["day"]}, {"header": [1, 2]})
            for text, name, values in [
                (BASINS, "11 minimum", [2.5, 2.6]),
                (MEANS, "4 mean", [0.5, 0.6]),
            ]
        ),
        (MEANS.replace("\n", "\n\n"), {}, "4 mean", [0.5, 0.6], None),
        ("# a setting\n" * 900 + "day q\n1 5\n2 6\n", {}, "q", [5, 6], None),
        ("a setting\n" * 900 + "day q\n1 5\n2 6\n", {"header": [901]}, "q", [5, 6], None),
        ("1 2 3\n# 10 20\n5 7\n6 8\n", {"header": [2]}, "10", [5, 6], None),
        ("day,q\n" + "1,5\n" * 400 + ":EndData\n\n", {}, "q", [5] * 400, None),
        (
            "day,q,\n1,5,x\n2,6,y\n",
            {"variables": ["q"]},
            "q",
            [5, 6],
            None,
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_column_that_is_meant(saved, text, options, name, expected, units):
    found = read_text(saved(text), **options)[name]
    np.testing.assert_array_equal(found, expected)
    assert found.attrs.get("units") == units


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CHANNELS, {}, "'null' twice.*'null_1'.*variables="),
        (CHANNELS, {"variables": ["null"]}, "'null' twice"),
        (COLUMN + "  1.5  -0.1  -0.2  20\n", {}, "line 11"),
        (COLUMN.replace("end", "No convergence"), {}, "line 11"),
        (COLUMN, {"header": [2]}, "line 2"),
        (COLUMN, {"header": [40]}, "no rows below line 40"),
        ("well head\nW1 dry\nW2 2.5\n", {"header": [1]}, "line 2: 'dry'"),
        ("a setting\n" * 400 + "day q\n1 5\n", {}, "first 300 lines, which is the limit.*header="),
        ("#\n" * 11_000 + "day q\n1 5\n", {}, "first 10,300 lines"),
        ("a;b\n1,5;2.5\n", {}, "has both"),
        ("a,b\n1,2\n1,2\n3,4,5\n", {}, "line 4"),
        ("day,q,\n1,2,5\n2,3,25\n", {"variables": ["q"]}, "decimal commas"),
        ("q 1\nq 2\n", {}, "two lines"),
        ("It ran well\n1 2\n3 4\n", {}, "neither a header"),
        (b"\0\1\2\3binary", {}, "not text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_an_option_and_asks_for_no_edit(saved, text, options, message):
    with pytest.raises(ValueError, match=message) as error:
        read_text(saved(text), **options)
    assert "reader=" in str(error.value)
    assert not re.search(r"(?i)\b(put|save|rename|add one|write|use decimal)\b", str(error.value))


@pytest.mark.parametrize("title", ["流域模型".encode("gbk"), "Débit ".encode() + b"\xff"])
def test_a_title_in_an_unknown_encoding_costs_no_numbers(saved, title):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read_text(saved(title + b"\nday,q\n1,5.5\n"))["q"] == 5.5


def test_the_header_is_an_option_of_every_reader(saved, tmp_path, store):
    paths = [saved(NODES, f"run_{i}.out") for i in range(2)]
    options = {"header": (3, 5), "index": "time", "variables": "Node( 10) h"}
    xs.create_study(xs.sample({"a": (0, 1)}, 2, scheme="ensemble", rng=0), store)
    for outputs in (
        xs.open_runs(paths, **options),
        xs.collect(store, paths, **options).outputs,
        xs.Command(["cat", str(paths[0])], **options)(),
    ):
        assert np.ravel(outputs["Node( 10) h"])[:2].tolist() == [-100, -80]
