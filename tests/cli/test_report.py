import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsobol as xs

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"
PROBE = """<script>addEventListener("load", () => document.body.dataset.found = [
[...document.images].filter(image => image.naturalWidth).length,
document.querySelectorAll("b").length, document.querySelector("td").textContent.length])</script>"""


@pytest.fixture
def report(xsobol):
    x, time = xr.DataArray(np.arange(4.0), dims="x"), xr.DataArray(np.arange(3.0), dims="time")

    def model(**inputs):
        return (inputs["<b>"] * (1 + time) + inputs["$a$"] * x * x.rename(x="y") / 3).rename(
            "<b>old"
        )

    design = xs.sample({"<b>": (0, 1), "$a$": (0, 1)}, 16, scheme="symmetric", rng=0)
    xs.evaluate(model, design, store="study.zarr", vectorized=True)
    xsobol("analyze study.zarr --order 2 --report report.html")
    return Path("report.html").absolute()


def test_the_page_is_self_contained_and_warns_of_wide_intervals(report):
    page = report.read_text()
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert page.count("<img") == 7 and "<b>" not in page
    assert "intervals are wide" in page and "<td>D3</td>" in page


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_chromium_shows_every_picture_and_names_as_text(report, tmp_path):
    report.write_text(report.read_text().replace("</body>", f"{PROBE}</body>"))
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [
        CHROMIUM,
        *FLAGS.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        report.as_uri(),
    ]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120).stdout
    assert 'data-found="7,0,3"' in shown
