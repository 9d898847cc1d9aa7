"""No text overlaps another or leaves the figure, with long names and awkward numbers."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.plot.scenes import clashes, ramp, texts
from xsobol.plot import lettering

NAMES = [f"SATURATED_HYDRAULIC_{i}_CONDUCTIVITY_OF_THE_LAYER" for i in range(6)] + list("abcdef")
OUTPUT = {
    "long_name": "Annual maximum of the dissolved nitrogen that leaves the catchment's outlet",
    "units": "kg N ha-1 yr-1",
}
NORTHING = {"units": "m", "long_name": "northing in the national grid, at the centre of the cell"}
SCENARIOS = ramp({"scenario": [f"SSP{i}, with managed retreat and new reservoirs" for i in "125"]})
CELLS = {
    "none": xr.DataArray(0.5),
    "scenarios": SCENARIOS,
    "hours": ramp({"time": pd.date_range("2021-12-31 20:00", periods=9, freq="h")}) * SCENARIOS,
    "gauges": ramp({"gauge": [f"Rhine at the bridge of the old town, {i}" for i in range(40)]}),
    "close": ramp({"distance": 123456.789 + 1e-4 * np.arange(5)}),
    "decade": ramp({"distance": [1100.0, 1150, 1200, 1300, 9900, 12000]}),
    "grid": ramp(
        {
            "y": ("y", 5_201_000.25 + 0.5 * np.arange(6), NORTHING),
            "x": ("x", -12_500_000.25 + 0.5 * np.arange(3), NORTHING),
        }
    ),
    "named": ramp({"crop": NAMES[:5], "station": NAMES[1:]}),
}


@cache
def outputs(cells, scale=1.0):
    design = xs.sample(dict.fromkeys(NAMES, (0, 1)), 16, scheme="symmetric", rng=0).compute()
    first, *rest = (design[name] for name in NAMES)
    level = 4 * CELLS[cells] * first + rest[0] * rest[1] + 0.01 * sum(rest)
    return (scale * (1e4 + level)).assign_attrs(OUTPUT)


@cache
def indices(cells):
    return xs.analyze(outputs(cells))


@cache
def emulator():
    inputs = {
        "manning": xs.Input((0.011, 0.024), attrs={"units": "s m-1/3", "long_name": "Manning's n"}),
        "datum": xs.Input((1e6, 1e6 + 0.5), attrs=NORTHING),
        NAMES[0]: (1e-9, 3e-9),
        "soil": xs.Choice(NAMES[:3]),
    }
    design = xs.sample(inputs, 32, scheme="ensemble", rng=0).compute()
    level = 1e3 * design.manning + design.datum + 1e9 * design[NAMES[0]]
    return xs.emulate(design, (level * (1 + SCENARIOS)).assign_attrs(OUTPUT))


def effects():
    figure = xs.plot.effects(emulator(), at={"scenario": SCENARIOS.scenario.values[1]})
    assert len(figure.axes[3].get_xticklabels()) == 3
    assert figure.axes[0].get_xlabel() == "Manning's n [s m-1/3]"
    return figure


PICTURES = {
    "effects": effects,
    "validation": lambda: xs.plot.validation(
        emulator(), at={"scenario": SCENARIOS.scenario.values[1]}
    ),
    "pooled validation": lambda: xs.plot.validation(emulator()),
    "bars": lambda: xs.plot.bars(indices("none"), top=9),
    "bars by scenario": lambda: xs.plot.bars(indices("scenarios")),
    "bars of tiny effects": lambda: xs.plot.bars(xs.screen(outputs("none", 1.37e-9))),
    "pairs": lambda: xs.plot.pairs(xs.analyze(outputs("none"), order=2), top=8),
    "screening": lambda: xs.plot.screening(xs.screen(outputs("none", 3.3e7))),
    "convergence": lambda: xs.plot.convergence(xs.convergence(outputs("none"), sizes=[4, 16])),
    "series by scenario": lambda: xs.plot.series(indices("hours")),
    "stack by scenario": lambda: xs.plot.series(indices("hours"), stacked=True),
    "series of gauges": lambda: xs.plot.series(indices("gauges"), top=12),
    "series of close numbers": lambda: xs.plot.series(indices("close")),
    "series on a log scale": lambda: xs.plot.series(indices("decade")),
    "band": lambda: xs.plot.band(xs.uncertainty(outputs("hours", 1.37e-9))),
    "maps": lambda: xs.plot.maps(indices("grid"), top=5),
    "map of the variance": lambda: xs.plot.maps(
        xs.analyze(outputs("grid", 3.3e7)), index="output_variance"
    ),
    "maps of names": lambda: xs.plot.maps(indices("named"), top=4),
    "dominant": lambda: xs.plot.dominant(indices("grid")),
    "dominant of names": lambda: xs.plot.dominant(indices("named")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PICTURES)
def test_no_texts_overlap(name):
    assert clashes(PICTURES[name]()) == []


def test_the_check_sees_ticks_that_touch():
    ax = plt.subplots(figsize=(2, 2), layout="constrained")[1]
    ax.set_xticks(np.linspace(0.0111, 0.0121, 6))
    ax.set_xlim(0.011, 0.0122)
    assert clashes(ax.figure)
    lettering.settle([ax])
    assert clashes(ax.figure) == [] and len(ax.get_xticks()) > 1


@pytest.mark.parametrize(
    "limits", [(0, 1), (-3e-9, 7e-9), (1e6, 1e6 + 0.01), (2.5e11, 2.6e11), (0.011, 0.024), (5, -5)]
)
def test_each_tick_reads_as_its_own_value(limits):
    ax = plt.subplots()[1]
    ax.set_ylim(limits)
    lettering.settle([ax])
    read = [float(each.replace("\N{MINUS SIGN}", "-")) for each in texts(ax.get_yticklabels())]
    assert len(read) > 3
    np.testing.assert_allclose(read, ax.get_yticks(), rtol=0, atol=1e-6 * abs(np.diff(limits)[0]))


def test_shortened_names_stay_apart():
    assert len(set(lettering.texts(NAMES))) == len(NAMES)
    assert len(lettering.texts(NAMES[:1])[0]) == 32
