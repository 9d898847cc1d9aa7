import matplotlib.pyplot as plt
import numpy as np
import pytest

import xsobol as xs
from tests.plot.scenes import ramp, study_on, texts

SCENARIOS = ramp({"scenario": ["low", "mid", "high"]})


def test_bars_have_a_panel_for_each_scenario_on_one_scale():
    result = xs.analyze(study_on(SCENARIOS * 0.7))
    panels = xs.plot.bars(result).axes
    assert [ax.get_title() for ax in panels] == ["scenario low", "scenario mid", "scenario high"]
    assert len({ax.get_xlim() for ax in panels}) == 1
    totals = result.total_order.sel(factor=texts(panels[0].get_yticklabels()))
    drawn = [[bar.get_width() for bar in ax.containers[0]] for ax in panels]
    np.testing.assert_allclose(drawn, totals.transpose("scenario", ...))


def test_time_runs_along_the_curves_even_if_it_is_the_shorter_dim():
    result = xs.analyze(study_on(ramp({"year": [2050, 2100]}) * SCENARIOS))
    panels = list(plt.subplots(1, 3)[1])
    xs.plot.series(result, ax=panels)
    for ax, scenario in zip(panels, SCENARIOS.scenario.values):
        expected = result.total_order.sel(factor="a", scenario=scenario)
        np.testing.assert_array_equal(ax.lines[0].get_data(), [[2050, 2100], expected])


def test_too_few_axes_and_long_dims_are_refused():
    with pytest.raises(ValueError, match="must have 3 Axes"):
        xs.plot.bars(xs.analyze(study_on(SCENARIOS)), ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="aggregate"):
        xs.plot.bars(xs.analyze(study_on(ramp({"time": np.arange(40)}))))
