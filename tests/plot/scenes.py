"""Small studies on the kinds of cells that pictures must cope with."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.text import Text

import xsobol as xs

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def study_on(cells, n=64, **sampling):
    """Outputs in which `b` takes over from `a` as `cells` goes from 0 to 1, and `c` is idle."""
    design = xs.sample({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, n, rng=0, **sampling)
    return ((1 - cells) * design.a + cells * design.b + 0 * design.c).compute().rename("level")


def ramp(coords, dims=None, shape=None):
    """From 0 in the first cell to 1 in the last."""
    shape = shape or [len(xr.Dataset(coords=coords)[dim]) for dim in dims or coords]
    values = np.linspace(0, 1, np.prod(shape)).reshape(shape)
    return xr.DataArray(values, coords, dims or list(coords))


def stations(count=30, names=("lon", "lat")):
    x, y = np.random.default_rng(0).random((2, count))
    coords = {names[0]: ("station", 8 + x), names[1]: ("station", 46 + y)}
    return ramp({"station": [f"S{i}" for i in range(count)], **coords}, ["station"])


def rotated(rows=8, columns=10, west=20):
    row, column = np.mgrid[:rows, :columns] / [[[rows]], [[columns]]]
    lon, lat = west + 12 * column - 6 * row, 50 + 4 * column + 6 * row
    coords = {
        "rlat": np.arange(rows) * 0.4,
        "rlon": np.arange(columns) * 0.4,
        "lon": (("rlat", "rlon"), (lon + 180) % 360 - 180, EAST),
        "lat": (("rlat", "rlon"), lat, NORTH),
    }
    return ramp(coords, ["rlat", "rlon"])


def projected(rows=6, columns=8):
    metres = {"units": "m"}
    y, x = 5_201_000 - 100.0 * np.arange(rows), 500_000 + 100.0 * np.arange(columns)
    return ramp({"y": ("y", y, metres), "x": ("x", x, metres)})


def section(steps=12):
    depth = ("depth", [0.1, 0.3, 0.6, 1.0, 2.0], {"units": "m"})
    return ramp({"time": pd.date_range("2021-01-10", periods=steps, freq="MS"), "depth": depth})


def texts(labels):
    return [label.get_text() for label in labels]


def clashes(figure):
    """The texts whose boxes overlap each other or leave the figure, as it is really drawn."""
    figure.canvas.draw()
    drawn, renderer = [], figure.canvas.get_renderer()
    for text in figure.findobj(Text):
        text.draw = lambda renderer, text=text: drawn.append(text)
    figure.canvas.draw()
    for text in figure.findobj(Text):
        vars(text).pop("draw", None)
    boxes = [
        (text.get_text(), text.get_window_extent(renderer))
        for text in dict.fromkeys(drawn)
        if text.get_visible() and text.get_text().strip()
    ]
    assert len(boxes) > 3
    # A title leaves blank lines for the aside under it.
    for words, box in boxes:
        box.y0 += box.height * (len(words) - len(words.rstrip("\n"))) / (words.count("\n") + 1)
    page = figure.bbox.padded(1)
    outside = [words for words, box in boxes if page.count_contains(box.corners()) < 4]
    pairs = combinations([(words, box.padded(-0.5)) for words, box in boxes], 2)
    return outside + [(one, other) for (one, a), (other, b) in pairs if a.overlaps(b)]


def words_in(figure):
    """All the text of a figure once it is drawn, on one line."""
    figure.draw_without_rendering()
    return " ".join(" ".join(texts(figure.findobj(Text))).split())
