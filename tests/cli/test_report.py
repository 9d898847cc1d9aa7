import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import xsobol as xs
from tests.browser import needs_chromium
from tests.plot import scenes
from tests.support import wait_until
from xsobol.cli import main

DATES = ["2021-01-01", "2021-01-02", "2021-01-03"]


def stations_through_time(**inputs):
    time = xr.DataArray(np.arange(3.0), {"time": pd.to_datetime(DATES)})
    level = inputs["<b>"] * (1 + 3 * time) + inputs["$a$"] * scenes.stations(6)
    return {"<b>old": level, "flat": 0 * level, "empty": np.nan * level}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    inputs = {"<b>": (0, 1), "$a$": stats.loguniform(2, 7)}
    design = xs.sample(inputs, 16, scheme="symmetric", rng=0)
    xs.evaluate(stations_through_time, design, store=folder / "study.zarr", vectorized=True)
    line = ["analyze", f"{folder}/study.zarr", "--order", "2", "--report", f"{folder}/page.html"]
    ended = CliRunner().invoke(main, line, catch_exceptions=False)
    assert ended.exit_code == 0, ended.output
    return folder / "page.html"


def test_the_page_is_self_contained_and_warns_of_wide_intervals(report):
    page = report.read_text()
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert page.count("<img") == 7 + len(DATES) and "<b>" not in page
    assert "intervals are wide" in page and "<td>D3</td>" in page


def test_constant_and_empty_outputs_are_named_as_such(report):
    assert report.read_text().count("There is nothing to rank") == 2


def test_the_page_speaks_in_words(report):
    page = re.sub(r'src="[^"]*"', "", report.read_text())
    assert "skipna" not in page and "<th>Missing values</th><td>are left out</td>" in page
    assert re.search(r"<th>\$a\$</th><td>loguniform\(.*2.*7", page)
    assert "stations_through_time" in page


@needs_chromium
def test_the_slider_and_the_player_in_chromium(report, browser):
    from selenium.webdriver import Keys

    def each(selector):
        return browser.find_elements("css selector", selector)

    def showing():
        return [frame.get_attribute("alt") for frame in frames if frame.is_displayed()]

    browser.get(report.as_uri())
    assert all(image.get_property("naturalWidth") for image in each("img"))
    assert not each("b") and each("h2")[0].text == "<b>old"
    frames, (button, slider, label) = each(".player img"), each(".controls > *")
    assert len({frame.get_attribute("src") for frame in frames}) == len(DATES)
    assert showing() == DATES[:1]
    for key, date in [(Keys.RIGHT, DATES[1]), (Keys.END, DATES[2]), (Keys.HOME, DATES[0])]:
        slider.send_keys(key)
        assert showing() == [date] and label.text == date

    button.click()
    assert button.text == "Pause"
    wait_until(lambda: label.text != DATES[0])
    button.click()
    assert button.text == "Play" and showing() == [label.text]


def test_a_constant_column_beside_a_varying_one(xsobol):
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 16, rng=0)
    xs.evaluate(lambda a, b: np.array([[1, a], [2, b]]), design, store="study.zarr")
    xsobol("analyze study.zarr --report page.html")
    assert "<img" in Path("page.html").read_text()
