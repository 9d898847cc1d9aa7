import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import xsobol as xs
from tests.plot.scenes import ramp, texts, words_in
from tests.summary.results import stated
from xsobol.plot.colours import colours_of

NAMES = [f"x{i}" for i in range(12)]
GRID = ramp({"y": [0, 1], "x": [0, 1]})


def in_legend(figure):
    legend = next(filter(None, (ax.get_legend() for ax in figure.axes)))
    colours = [
        each.get_facecolor() if hasattr(each, "get_facecolor") else each.get_color()
        for each in legend.legend_handles
    ]
    return dict(zip(texts(legend.texts), map(to_hex, colours)))


@pytest.mark.slow
def test_a_factor_has_one_colour_in_every_picture():
    design = xs.sample(dict.fromkeys(NAMES, (0, 1)), 32, rng=0).compute()
    rising = sum(i * design[name] for i, name in enumerate(NAMES)) + 20 * GRID * design.x9
    falling = sum((12 - i) * design[name] for i, name in enumerate(NAMES)) + 20 * GRID * design.x9
    one, other = xs.analyze(rising), xs.analyze(falling)
    bars = xs.plot.bars(one.isel(x=0, y=0)).axes[0]
    faces = [to_hex(bar.get_facecolor()) for bar in bars.containers[0]]
    expected = dict(zip(texts(bars.get_yticklabels()), faces))
    assert len(set(expected.values())) == len(NAMES)
    for figure in (
        xs.plot.series(one.isel(y=1)),
        xs.plot.series(other.isel(y=1), stacked=True),
        xs.plot.series(other.isel(y=1).sel(factor=["x9", "x3"])),
        xs.plot.dominant(other),
    ):
        found = {name: colour for name, colour in in_legend(figure).items() if name in NAMES}
        assert len(found) > 1 and found == {name: expected[name] for name in found}


def test_many_factors_get_as_many_colours():
    names = list(map(str, range(200)))
    assert len(set(colours_of(xr.Dataset(coords={"factor": names}), names))) == 200


def test_a_cell_of_zeros_or_ties_has_no_leader():
    totals = [[[0, 0.4], [0.1, -0.02]], [[0, 0.4], [0.8, -0.01]]]
    result = xr.Dataset({"total_order": (("factor", "y", "x"), totals)}, {"factor": ["a", "b"]})
    figure = xs.plot.dominant(result)
    legend, mesh = in_legend(figure), figure.axes[0].collections[0]
    assert list(legend) == ["b", "no leader"]
    painted = [to_hex(each) for each in mesh.to_rgba(np.ravel(mesh.get_array()))]
    assert painted == [legend[name] for name in ("no leader", "no leader", "b", "no leader")]


def test_a_heavy_tail_is_marked():
    result = stated(a=(0.5, 0.6), b=(0, 0.1)).expand_dims(y=[0, 1], x=[3, 4])
    result["heavy_tailed"] = GRID.variable == 1
    bars, series = xs.plot.bars(result.isel(x=1, y=1)), xs.plot.series(result.isel(y=1))
    assert bars.axes[0].lines[0].get_ydata().tolist() == [0, 1]
    assert series.axes[0].collections[-1].get_offsets().compressed().tolist() == [4, 0.05]
    for figure in (bars, series, xs.plot.maps(result), xs.plot.dominant(result)):
        assert "crosses: heavy tail" in words_in(figure)
