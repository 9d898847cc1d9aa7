from functools import partial

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.plot import scenes
from tests.plot.scenes import ramp, study_on
from tests.support import no_computing
from xsobol.reporting import views

TIME = ramp({"time": np.arange(100)})


def views_on(cells):
    output = study_on(cells, 8).chunk()
    analysis = views.Analysis(result=partial(xs.analyze, output))
    with no_computing():
        found = views.views_of(output, analysis, cells.dims, pictures=True)
    return {name: view for name, view in found.items() if name != "spread"}


@pytest.mark.parametrize(
    ("cells", "kept"),
    [
        (xr.DataArray(0.5), {}),
        (TIME, {"series": {"time"}}),
        (scenes.stations(), {"map": {"station"}}),
        (scenes.stations().drop_vars("lat"), {"series": {"station"}}),
        (scenes.section(), {"series": {"time"}, "map": {"time", "depth"}}),
        (
            scenes.projected() * scenes.section(),
            {"series": {"time"}, "map": {"y", "x"}, "frames": {"time", "y", "x"}},
        ),
    ],
)
def test_the_views_follow_the_cells(cells, kept):
    found = {name: {*view.total_order.dims} - {"factor"} for name, view in views_on(cells).items()}
    assert found == {"overall": set(), **kept}


def test_large_maps_are_thinned_and_say_so(monkeypatch):
    monkeypatch.setattr(views, "_MOST_CELLS_IN_A_MAP", 24)
    frames = views_on(scenes.projected(6, 8) * TIME)["frames"]
    assert (frames.sizes["y"], frames.sizes["x"]) == (6, 4)
    assert frames.time.values[[0, -1]].tolist() == [0, 99]
    assert frames.attrs["thinned"] == "24 of 100 steps along time, one cell in 2 along x"
