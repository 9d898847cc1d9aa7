import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.plot import scenes
from tests.plot.scenes import ramp, study_on, texts, words_in
from tests.summary.results import stated
from xsobol.plot.variance_split import Shares
from xsobol.summary.kinds import FIRST

STEPS = ramp({"time": np.arange(40)})


@pytest.mark.parametrize(
    ("dim", "labels", "joined"),
    [
        ("crop", ["rye", "oat", "pea"], False),
        ("gauge_id", [101, 205, 990], False),
        ("cell", [7, 2, 5], False),
        ("distance", [0.5, 1, 2], True),
        ("lead", pd.to_timedelta([1, 2, 3], "D"), True),
        ("month", ["Jan", "Feb", "Mar"], True),
        ("valid", pd.date_range("2020", periods=3, tz="Asia/Tokyo"), True),
        ("quarter", pd.period_range("2020", periods=3, freq="Q"), True),
    ],
)
def test_only_related_labels_are_joined(dim, labels, joined):
    result = xs.analyze(study_on(ramp({dim: [0, 1, 2]}))).assign_coords({dim: labels})
    ax = xs.plot.series(result).axes[0]
    assert {line.get_linestyle() for line in ax.lines} == {"-" if joined else "None"}
    if not joined:
        assert texts(ax.get_xticklabels()) == list(map(str, labels))


def test_a_profile_runs_down():
    result = xs.analyze(study_on(scenes.section().isel(time=0)))
    ax = xs.plot.series(result).axes[0]
    assert ax.yaxis_inverted() and ax.get_title() == "level, 2021-02-01"
    np.testing.assert_array_equal(ax.lines[0].get_data(), [result.total_order[0], result.depth])


def test_noise_is_not_drawn_as_interaction():
    """The model is additive, so all that its first-order indices leave is sampling error."""
    left = []
    for seed in range(8):
        design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, sampler="random", rng=seed)
        shares = Shares.of(xs.analyze(design.a + design.b * STEPS).compute(), FIRST, "time")
        np.testing.assert_allclose(sum(shares.factors) + shares.unresolved, 1)
        left.append(shares.unresolved.max())
    assert max(left) > 0.2


def test_a_real_interaction_is_drawn():
    """A product of two centred inputs is all interaction."""
    design = xs.sample({"a": (-1, 1), "b": (-1, 1)}, 1024, rng=0)
    result = xs.analyze(design.a * design.b * (1 + STEPS)).compute()
    assert (Shares.of(result, FIRST, "time").interactions > 0.7).all()
    misfit = result.assign(q2=xr.full_like(STEPS, 0.3, float))
    assert (Shares.of(misfit, FIRST, "time").interactions <= 0.3).all()


def test_a_factor_left_out_is_not_drawn_as_interaction():
    result = xs.analyze(study_on(STEPS, 1024)).sel(factor=["a", "c"])
    shares = Shares.of(result, FIRST, "time")
    assert shares.interactions.max() < 0.01 and shares.unresolved[-1] > 0.99


@pytest.mark.parametrize("interval", ["jackknife", None])
def test_two_iterations_give_no_shares(interval):
    figure = xs.plot.series(xs.analyze(study_on(STEPS, 2), interval=interval), stacked=True)
    assert figure.axes[0].get_ylim() == (0, 1) and "no estimate" in words_in(figure)


def test_shares_that_pass_one_are_scaled_down_and_say_so():
    result = xs.analyze(study_on(STEPS), interval=None)
    result.first_order[:] = 0.5
    np.testing.assert_allclose(Shares.of(result, FIRST, "time").factors, 1 / 3)
    assert "as much as 1.50" in words_in(xs.plot.series(result, stacked=True))


def test_what_cannot_be_stacked_is_refused():
    result = xs.analyze(study_on(STEPS))
    for refused, index in [(result, "total_order"), (result.assign_attrs(correlated=1), None)]:
        with pytest.raises(ValueError, match="cannot be stacked"):
            xs.plot.series(refused, stacked=True, index=index)


def test_flags_are_shown_on_bars_and_lines():
    result = stated(a=(0.5, 0.6), b=(0, 0.1)).assign(doubtful=("factor", [False, True]))
    ax = xs.plot.bars(result).axes[0]
    assert ax.lines[0].get_ydata().tolist() == [1] and "in doubt" in words_in(ax.figure)
    ax = xs.plot.series(result.expand_dims(time=[3, 4])).axes[0]
    assert ax.collections[-1].get_offsets().tolist() == [[3, 0.05], [4, 0.05]]
    assert "in doubt" in words_in(ax.figure)


def test_index_chooses_the_bars_and_the_screening_axis():
    outputs = -study_on(xr.DataArray(0.75))
    ax = xs.plot.bars(xs.analyze(outputs), index="first_order").axes[0]
    assert len(ax.containers) == 1 and ax.get_xlabel().startswith("first-order")
    ax = xs.plot.screening(xs.screen(outputs), index="mu").axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [-0.25, -0.75, 0], atol=1e-9)


def test_band_lies_between_the_quantiles():
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 1024, rng=0)
    flow = (design.a * ramp({"time": [0, 1, 2]})).rename("flow").assign_attrs(units="m3/s")
    ax = xs.plot.band(xs.uncertainty(flow, (0.9, 0.25, 0.5, 0.1, 0.75))).axes[0]
    assert texts(ax.get_legend().texts) == ["10% to 90%", "25% to 75%", "median", "mean"]
    outline = ax.collections[0].get_paths()[0].vertices
    at_the_end = outline[outline[:, 0] == 2, 1]
    np.testing.assert_allclose([at_the_end.min(), at_the_end.max()], [0.1, 0.9], atol=0.01)
    assert ax.get_ylabel() == "flow [m3/s]"
    with pytest.raises(ValueError, match="uncertainty"):
        xs.plot.band(xs.analyze(flow))


def test_a_constant_output_says_so_in_every_picture():
    flat = study_on(scenes.section(3), 16, scheme="symmetric") * 0
    cells, overall = xs.analyze(flat), xs.analyze(flat, aggregate=..., order=2)
    figures = [
        xs.plot.bars(overall),
        xs.plot.pairs(overall),
        xs.plot.maps(cells, top=1),
        xs.plot.dominant(cells),
        xs.plot.series(cells.isel(depth=0)),
        xs.plot.series(cells.isel(depth=0), stacked=True),
        xs.plot.convergence(xs.convergence(flat, aggregate=...)),
    ]
    assert all("no estimate" in words_in(figure) for figure in figures)


def test_small_interactions_keep_their_digits():
    pairs = xr.Dataset(
        {"second_order": (("factor", "factor_2"), [[np.nan, 0.0012], [0.0012, np.nan]])},
        {"factor": ["a", "b"], "factor_2": ["a", "b"]},
    )
    assert [each.get_text() for each in xs.plot.pairs(pairs).axes[0].texts] == ["0.0012"] * 2
