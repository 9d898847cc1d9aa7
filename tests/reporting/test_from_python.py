import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.browser import needs_chromium
from tests.plot.scenes import projected, ramp, study_on

pytestmark = pytest.mark.slow
YEARS = ramp({"year": np.arange(2020, 2100, 10)}) * xr.DataArray([0.5, 1], {"ssp": [245, 585]})


def page_of(result, folder):
    page = xs.report(result, folder / "page.html").read_text()
    return html.unescape(re.sub(r'src="[^"]*"', "", page))


@needs_chromium
def test_an_emulators_page_in_chromium(tmp_path, browser):
    inputs = {"<b>": xs.Input((0, 1), attrs={"units": "mm"}), "k": (0, 1), "idle": (0, 1)}
    design = xs.sample(inputs, 64, scheme="ensemble", rng=0).compute()
    warming = design["<b>"] * YEARS + 0.3 * design.k**2
    emulator = xs.emulate(design, warming.rename("warming"))
    browser.get(xs.report(emulator, tmp_path / "page.html").as_uri())

    def each(selector):
        return browser.find_elements("css selector", selector)

    assert all(image.get_property("naturalWidth") for image in each("img")) and not each("b")
    captions = " ".join(caption.text for caption in each("figcaption"))
    for picture in ("prediction from a fit", "as each input moves", "own uncertainty", "each case"):
        assert picture in captions
    assert "Where each factor matters" not in captions
    assert each(".methods")[0].text == xs.describe(emulator.indices(aggregate=...)).split("\n")[0]
    rows = [row.text.split()[:2] for row in each(".wide")[1].find_elements("css selector", "tr")]
    assert [row[0] for row in rows] == ["ssp", *["245"] * 3, *["585"] * 3]
    assert "Near 0, but not shown to be fixable: 'idle'" in each("body")[0].text
    assert not each(".warning")
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_a_result_with_cells_gets_their_mean_and_leaves_the_users_figures(tmp_path):
    result, mine = xs.analyze(study_on(projected(2, 3)).chunk()), plt.figure()
    page = page_of(result, tmp_path)
    assert plt.get_fignums() == [mine.number]
    plt.close(mine)
    pooled = xs.analyze(study_on(projected(2, 3)), aggregate=...).total_order
    assert f"<td>{float(pooled[0]):.3f}</td>" in page and "they have no intervals" in page
    assert "Where each factor matters" in page and xs.describe(result).split("\n")[0] in page


@pytest.mark.parametrize(
    ("analyse", "words"),
    [
        (lambda y: xs.convergence(y, aggregate=...), "as n grows"),
        (lambda y: xs.analyze(y, estimator=["janon", "B3"], aggregate=...), "level, by B3"),
        (
            lambda y: xs.screen(xr.Dataset({"p": y, "q": np.nan * y}), aggregate=...),
            "nothing to rank",
        ),
        (xs.uncertainty, "own uncertainty"),
        (lambda y: xs.uncertainty(y.isel(year=0, ssp=0)), "95% quantile"),
    ],
)
def test_every_kind_of_result_has_a_page(analyse, words, tmp_path):
    assert words in page_of(analyse(study_on(YEARS)), tmp_path)


def test_a_bad_target_or_result_is_refused_and_nothing_is_lost(tmp_path):
    result, page = xs.analyze(study_on(xr.DataArray(0.5))), tmp_path / "page.html"
    page.write_text("kept")
    for given, path, message in [
        (result, tmp_path, "is a folder"),
        (result, tmp_path / "absent" / "page.html", "does not exist"),
        (result.total_order, page, "whole result"),
        (result.drop_attrs(), page, "name no method"),
    ]:
        with pytest.raises(ValueError, match=message):
            xs.report(given, path)
    assert page.read_text() == "kept"
