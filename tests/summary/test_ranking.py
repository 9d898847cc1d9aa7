import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.summary.results import stated
from tests.support import gridded, ishigami

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DESIGN = xs.sample({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, 256, rng=0).compute()
LINEAR = DESIGN.a - 2 * DESIGN.b + 0.05 * DESIGN.c
FOUR = {"d": (0, 0.008), "b": (0.2, 0.3), "a": (0.5, 0.6), "c": (0.15, 0.25)}


def advice(result):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xs.table(result)
    return "\n".join(str(each.message) for each in caught)


def test_a_linear_model_is_ranked_by_its_squared_slopes():
    ranked = xs.table(xs.analyze(LINEAR.chunk()))
    assert ranked.index.tolist() == ["b", "a", "c"] and ranked.index.name == "factor"
    truth = np.array([4, 1, 0.0025]) / 5.0025
    assert ((ranked.total_order_low < truth) & (truth < ranked.total_order_high)).all()
    assert ranked.fixable.tolist() == [False, False, True]


def test_overlapping_intervals_leave_ranks_open():
    ranked = xs.table(stated(**FOUR))
    assert ranked.index.tolist() == list("abcd") and ranked["rank"].tolist() == [1, 2, 3, 4]
    assert list(zip(ranked.best_rank, ranked.worst_rank)) == [(1, 1), (2, 3), (2, 3), (4, 4)]


def test_intervals_that_only_touch_settle_no_rank():
    ranked = xs.table(stated(a=(0.25, 0.5), b=(0.125, 0.25), idle=(0, 0), inert=(0, 0)))
    assert list(zip(ranked.best_rank, ranked.worst_rank)) == [(1, 2), (1, 2), (3, 4), (3, 4)]


SCENARIOS = xr.DataArray([0.25, 4], {"scenario": ["wet", "dry"]})


def test_a_short_dim_gives_more_rows():
    ranked = xs.table(xs.analyze(DESIGN.a + SCENARIOS * DESIGN.b))
    assert ranked.index.names == ["scenario", "factor"]
    assert ranked.index.tolist() == [*(("wet", x) for x in "abc"), *(("dry", x) for x in "bac")]
    np.testing.assert_allclose(ranked.total_order, [16 / 17, 1 / 17, 0] * 2, atol=0.02)


def test_outputs_with_and_without_scenarios_share_a_table():
    ranked = xs.table(xs.analyze(xr.Dataset({"p": LINEAR, "q": DESIGN.a + SCENARIOS * DESIGN.b})))
    assert ranked.index.names == ["output", "scenario", "factor"] and len(ranked) == 9
    assert ranked["rank"].to_dict()["q", "dry", "b"] == 1


def test_a_warning_names_the_scenarios_that_it_concerns():
    result = stated(**FOUR).expand_dims(region=["Alps", "Jura"]).assign(q2=("region", [0.9, 0.2]))
    assert advice(result).startswith("region Jura: The emulator fits poorly")
    assert xs.table(result).fixable.xs("d", level="factor").tolist() == [True, False]


@pytest.mark.parametrize(
    ("members", "marked"), [(100, ["idle", "rough"]), (200, ["idle"]), (1000, [])]
)
def test_the_allowance_is_named_where_it_keeps_a_factor_from_being_fixed(members, marked):
    allowance = 1.5 / members
    highs = {"idle": 0.004 + allowance, "rough": 0.05 + allowance, "large": 0.5}
    result = stated(attrs={"allowance": allowance}, **{k: (0, high) for k, high in highs.items()})
    ranked = xs.table(result.assign(total_order=("factor", [0.001, 0, 0.4])))
    assert ranked.index[ranked.too_few_to_fix].tolist() == marked


def test_it_is_the_upper_bound_that_must_be_under_the_threshold():
    assert xs.table(stated(**FOUR)).fixable.tolist() == [False, False, False, True]
    assert not xs.table(stated(**FOUR), threshold=0.005).fixable.any()
    assert xs.table(stated(**FOUR), threshold=0.26).fixable.tolist() == [False, False, True, True]


def test_a_doubtful_factor_is_not_fixable_and_may_rank_anywhere():
    result = stated(**FOUR).assign(doubtful=("factor", [True, False, False, False]))
    ranked = xs.table(result)
    assert ranked.loc["d", ["doubtful", "fixable"]].tolist() == [True, False]
    assert list(zip(ranked.best_rank, ranked.worst_rank)) == [(1, 2), (2, 4), (2, 4), (1, 4)]
    assert "Do not trust the intervals of 'd':" in advice(result)


@pytest.mark.parametrize(
    ("doubt", "words"), [({"q2": 0.3}, "q2 is 0.30"), ({"heavy_tailed": True}, "logarithm")]
)
def test_nothing_is_fixable_when_the_whole_result_is_in_doubt(doubt, words):
    assert not xs.table(stated(**FOUR).assign(doubt)).fixable.any()
    assert words in advice(stated(**FOUR).assign(doubt))


def test_a_good_fit_raises_no_flag():
    ranked = xs.table(stated(**FOUR).assign(q2=0.9))
    assert ranked.fixable["d"] and not ranked.poor_fit.any()
    assert advice(stated(**FOUR).assign(q2=0.9)) == ""


def test_signed_measures_rank_by_size():
    ranked = xs.table(stated("src", a=(0.3, 0.4), b=(-0.9, -0.8), c=(-0.35, 0.1), d=(0.01, 0.02)))
    assert ranked.index.tolist() == list("bacd")
    assert list(zip(ranked.best_rank, ranked.worst_rank)) == [(1, 1), (2, 3), (2, 4), (3, 4)]


@pytest.mark.parametrize(
    ("analyse", "column"),
    [
        (xs.screen, "mu_star"),
        (lambda y: xs.regress(DESIGN, y), "src"),
        (lambda y: xs.correlation_ratio(DESIGN, y), "first_order"),
        (lambda y: xs.pawn(DESIGN, y), "pawn"),
        (lambda y: xs.delta(DESIGN, y), "delta"),
    ],
)
def test_every_kind_of_result(analyse, column):
    result = analyse(LINEAR)
    ranked = xs.table(result)
    assert ranked.index.tolist() == ["b", "a", "c"] and "fixable" not in ranked
    np.testing.assert_array_equal(ranked[column], result[column].sel(factor=["b", "a", "c"]))
    if column in ("pawn", "delta"):
        assert ranked.above_noise.tolist() == [True, True, False]


def test_pooled_coefficients_of_opposite_signs_do_not_cancel():
    outputs = DESIGN.a * xr.DataArray([3, -3], dims="x") + DESIGN.b
    assert xs.table(xs.regress(DESIGN, outputs, aggregate="x")).index[0] == "a"


def test_several_outputs_are_ranked_apart():
    result = xs.analyze(xr.Dataset({"p": LINEAR, "q": DESIGN.c, "flat": 0 * LINEAR}))
    ranked = xs.table(result)
    assert ranked.index.names == ["output", "factor"]
    assert (ranked.loc["p"].index[0], ranked.loc["q"].index[0]) == ("b", "c")
    assert ranked.loc["q", "rank"].tolist() == [1, 2, 2]
    assert ranked.loc["flat", "rank"].isna().all() and not ranked.loc["flat"].fixable.any()
    assert "flat: There are no indices" in advice(result)


def test_index_chooses_what_ranks():
    result = xs.analyze(ishigami())
    assert xs.table(result).index[0] == "x1"
    assert xs.table(result, index="first_order").index[0] == "x2"


def test_without_intervals_nothing_is_called_settled_or_fixable():
    assert not {"best_rank", "fixable"} & set(xs.table(xs.analyze(LINEAR, interval=None)))
    assert "fixable" not in xs.table(stated(attrs={"correlated": 1}, **FOUR))


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (lambda: xs.analyze(gridded()), {}, "aggregate"),
        (lambda: xs.analyze(LINEAR).total_order, {}, "whole result"),
        (lambda: DESIGN, {}, "no result"),
        (lambda: xs.screen(LINEAR), {"threshold": 0.1}, "threshold applies"),
        (lambda: stated(**FOUR), {"threshold": 5}, "between 0 and 1"),
        (lambda: stated(**FOUR), {"index": "total"}, "Did you mean 'total_order'"),
    ],
)
def test_refusals(result, options, message):
    with pytest.raises(ValueError, match=message):
        xs.table(result(), **options)


@pytest.mark.parametrize(("high", "n"), [(0.38, 256), (1, 2048), (1e7, 256), (np.inf, 256)])
def test_the_advised_sample_size_is_sane(high, n):
    result = stated(a=(0, high), b=(0.1, 0.2)).assign(total_order=("factor", [0.2, 0.15]))
    assert re.findall(r"n = (\d+)", advice(result)) == [str(n)]


def test_lost_and_few_iterations_are_warned_of():
    assert "246 of 256 iterations" in (
        said := advice(xs.analyze(LINEAR.where(DESIGN.iteration < 10)))
    )
    assert "only 10 iterations" in said
    assert isinstance(xs.table(xs.analyze(LINEAR.isel(iteration=[0, 1]))), pd.DataFrame)
    assert "too few runs for an interval" in advice(xs.analyze(LINEAR.isel(iteration=[0, 1])))


def test_an_emulator_is_said_to_guess_where_members_failed():
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, scheme="ensemble", rng=0)
    with pytest.warns(UserWarning) as caught:
        xs.table(xs.emulate(design, (design.a + design.b).where(design.a < 0.5)).indices())
    assert any("the emulator's guess there" in str(each.message) for each in caught)
