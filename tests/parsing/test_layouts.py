"""Tables in drawn layouts give back what was written, and damaged ones raise only ValueError.

For a longer search, run `python -m tests.parsing.test_layouts SECONDS`.
"""

import contextlib
import itertools
import random
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from xsobol.parsing.input_files import read_inputs
from xsobol.parsing.member_tables import read_frame, read_runs, stack_runs
from xsobol.parsing.templates import FileTemplate
from xsobol.parsing.text_results import read_text

NAMES = ["flow", "Qsim", "débit", "%loss", "well#1", "SWE", "no3_out", "H", "T2m", "run_id"]
UNITS = ["m3/s", "mm", "kg/ha", "°C", "%"]
TITLES = ["Model 2.1 daily output", "Results", "Written on 2020-05-01 12:00, by version 3", "====="]


@dataclass(kw_only=True)
class Drawn:
    content: bytes
    columns: dict
    units: dict
    labels: list | None


def draw_number(rng, value, form, mark):
    """Its text, and the value that the text stands for."""
    if rng.random() < 0.05:
        return rng.choice(["NA", "NaN", "******"]), np.nan
    text = format(value, form.replace("D", "E"))
    return text.replace("E", form[-1:]).replace(".", mark), float(text)


def draw_table(rng):
    separator = rng.choice([",", ", ", ";", "\t", " ", "   ", " | "])
    mark = "." if "," in separator or rng.random() < 0.7 else ","
    rows = rng.choice([2, 3, 10, 10, 350])
    names = rng.sample(NAMES, rng.randint(1, 5))
    units = {name: rng.choice(UNITS) for name in names} if rng.random() < 0.4 else {}
    columns, printed = {}, []
    for name in names:
        form, scale = rng.choice(["", ".4f", ".6E", ".5D", ".0f"]), 10.0 ** rng.randint(-2, 5)
        texts, columns[name] = zip(
            *(draw_number(rng, rng.gauss(0, scale), form, mark) for _ in range(rows))
        )
        printed.append([name, *[units.get(name)] * bool(units), *texts])

    labels = rng.choice(
        [None, [f"W{i}" for i in range(rows)], list(pd.date_range("2020-01-13", periods=rows))]
    )
    if labels:
        form = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%Y-%m-%d %H:%M"])
        texts = [each if isinstance(each, str) else each.strftime(form) for each in labels]
        printed.insert(rng.choice([0, 0, len(printed)]), ["label", *"-" * bool(units), *texts])
    if rng.random() < 0.3:
        printed = [[text.rjust(26) for text in column] for column in printed]
    lines = [separator.join(fields) for fields in zip(*printed)]
    for extra in ("", "# a comment, with 1 number"):
        if rng.random() < 0.2:
            lines.insert(rng.randint(0, len(lines)), extra)
    titles = rng.sample(TITLES, rng.randint(0, 2))
    newline = rng.choice(["\n", "\r\n", "\r"])
    text = "".join(line + newline for line in (*titles, *lines))
    content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return Drawn(content=content, columns=columns, units=units, labels=labels)


def check_round_trip(seed, path):
    drawn = draw_table(random.Random(seed))
    path.write_bytes(drawn.content)
    result = read_text(path)
    assert list(result) == list(drawn.columns), seed
    for name, written in drawn.columns.items():
        np.testing.assert_array_equal(result[name], written, err_msg=str(seed))
        assert result[name].attrs.get("units") == drawn.units.get(name), seed
        if drawn.labels:
            assert list(result[name].indexes["label"]) == drawn.labels, seed


OTHER_FILES = [
    "name,distribution,low,high,mean,sd,group\na,uniform,1,2,,,g\nb,normal,,,0,1,g\n",
    "name options p value\nsoil clay|sand 0.5|0.5 -\n",
    "# name lower upper\na 0 1 g unif\nb 1 2 NA norm\n",
    'a = [0, 1]\nb = { distribution = "gamma", shape = 2, scale = 1, coords = { day = 3 } }\n',
    "peak = 12.5 m3/s\nvolume: 3\n",
    "peak 12.5 mm\nvolume 3 mm\n",
    "run_id,day,date,flow\n0,1,2020-01-01,1.5\n0,2,2020-01-02,2\n1,1,2020-01-01,3\n1,2,2020-01-02,4\n",
    "year mon day flow\n2020 1 1 1.5\n2020 1 2 2.5\n",
    "2020-01-01 00:00 5\n2020-01-01 01:00 7\n",
    ",0\n0,1.5\n1,2.5\n",
    "   1.0   2.0   3.0\n   4.0\n",
    'ptf ~\n{"k": ~k      ~}\n',
    '{"a": {"k": {k:8.3f}}}\n',
]
DAMAGE = [
    *"\n\n\r\t ,,;;|\"'#=:*-+.0019eD~{}[]()/\0\f",
    "",
    "",
    "NA",
    "nan",
    "inf",
    "1e999",
    "9" * 30,
]
DAMAGE += ["***", "---", "run_id", "day", "name", "12:00", "2020-02-30", "²", "٣", "\ufeff", "true"]


def read_as_runs(path, index):
    frame = read_runs(path, ["run_id"], index=index)
    ids, *_ = [name for name in frame if "run" in name.lower()]
    stack_runs(frame, ids, [name for name in frame if name != ids], index=index, source="It")


READERS = [
    read_text,
    lambda path: read_text(path, index=["day"]),
    lambda path: read_text(path, index=["year", "mon", "day"]),
    lambda path: read_text(path, variables=["flow"], missing=["-"]),
    read_frame,
    lambda path: read_as_runs(path, None),
    lambda path: read_as_runs(path, ["day"]),
    read_inputs,
    lambda path: FileTemplate.read(path).template.fill({"k": 0.5}),
]


def check_damaged(seed, folder):
    rng = random.Random(seed)
    content = bytearray(
        rng.choice([rng.choice(OTHER_FILES).encode(), draw_table(rng).content[:600]])
    )
    path = folder / ("file.toml" if content.startswith(b"a = [") else "file.txt")
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at = rng.randint(0, len(content))
        content[at : at + rng.choice([0, 0, 1, 1, 4, 20, 600])] = rng.choice(DAMAGE).encode()
    path.write_bytes(content)
    outcomes = 0
    for reader in READERS:
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore", UserWarning)
            reader(path)
            outcomes += 1
    return outcomes


@pytest.mark.parametrize("first", [0, 100])
def test_a_drawn_table_is_read_back(tmp_path, first):
    for seed in range(first, first + 100):
        check_round_trip(seed, tmp_path / "table")


def test_damaged_files_raise_only_value_error(tmp_path):
    read = sum(check_damaged(seed, tmp_path) for seed in range(200))
    assert 0 < read < 200 * len(READERS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for seed in itertools.count():
            check_round_trip(seed, Path(name, "table"))
            check_damaged(seed, Path(name))
            if time.process_time() > float(sys.argv[1]):
                sys.exit(print(f"{seed + 1} drawn tables and damaged files passed."))
