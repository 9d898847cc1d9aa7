"""Members that repeat each other, crowd together, depend on each other or leave holes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.emulator import generated
from tests.emulator.ensembles import UNIFORM, by_member, holds, table_of

FIVE = dict.fromkeys("abcde", (0, 1))


def members(kind, n, names="abcde", seed=0):
    quantiles = generated.ENSEMBLE_KINDS[kind](np.random.default_rng(seed), n, len(names))
    return pd.DataFrame(quantiles, columns=list(names))


def smooth(table):
    return by_member(np.exp(2 * table.a * table.b) + 2 * abs(table.c - table.d) + 0.3 * table.e)


SMOOTH_TOTALS = np.array([0.509, 0.509, 0.160, 0.160, 0.006])
"""By pick-freeze."""


@pytest.mark.parametrize("kind", ["pick_freeze", "replicates", "near_duplicates"])
def test_repeats_do_not_vouch_for_an_output_that_cannot_be_learnt(kind):
    table = members(kind, 160)
    with pytest.warns(xs.ResultWarning, match="no skill"):
        found = xs.emulate(
            table, by_member(np.sin(40 * table.a * table.b * table.c + 30 * table.d))
        )
    assert found.indices().q2 < 0.2


@pytest.mark.parametrize(
    ("kind", "n", "cause"),
    [
        ("one_at_a_time", 60, "do not fill"),
        ("grid", 243, "long stretch"),
        ("orthogonal_array", 25, "long stretch"),
        ("scenarios_by_policies", 120, "long stretch"),
        ("matching", 100, "correlated|nearly constant"),
        ("short_range", 100, r"outside the range of the members.* 'a' \("),
    ],
)
def test_members_that_do_not_fill_the_space_are_doubtful_with_one_warning(kind, n, cause):
    table = members(kind, n)
    with pytest.warns(xs.ResultWarning, match=cause) as caught:
        emulator = xs.emulate(table, smooth(table), distributions=FIVE)
    assert len(caught) == 1
    for found in (emulator.indices(), emulator.shapley()):
        assert found.doubtful.all() and found.doubt in str(caught[0].message)
    with warnings.catch_warnings(action="ignore"):
        assert not xs.table(emulator.indices()).fixable.any()


def test_a_curved_constraint_that_no_pair_or_sum_shows_is_doubtful():
    table = table_of(1500)
    kept = table[abs(np.linalg.norm(table - 0.5, axis=1) - 0.5) < 0.02].reset_index(drop=True)
    with pytest.warns(xs.ResultWarning, match="do not fill"):
        xs.emulate(kept, by_member(kept.a + kept.b))


def test_runs_that_fail_in_one_part_of_a_range_make_only_that_output_doubtful():
    table = table_of(80)
    whole = by_member(table.a + table.b)
    with pytest.warns(xs.ResultWarning, match=r"'b' \(2\d%\)"):
        tree = xs.emulate(
            table, xr.Dataset({"whole": whole, "cut": whole.where(by_member(table.b) < 0.75)})
        )
    tree = tree.indices()
    assert tree["cut"].doubtful.all() and not tree["whole"].doubtful.any()
    assert (tree["cut"].attrs["n"], tree["whole"].attrs["n"]) == (60, 80)
    assert "doubt" not in tree["whole"].attrs


def test_a_latin_hypercube_shows_a_slightly_wider_range():
    table = table_of(100)
    with pytest.warns(xs.ResultWarning, match=r"'c' \(5%\)"):
        xs.emulate(table, by_member(table.a + table.c), distributions={"c": (0, 1.05)})


def test_trajectories_lie_on_a_grid():
    design = xs.sample(UNIFORM, 16, scheme="trajectories", rng=0).compute()
    with pytest.warns(xs.ResultWarning, match="as on a grid"):
        found = xs.emulate(design, design.a + 2 * design.b).indices()
    np.testing.assert_allclose(found.total_order, [0.2, 0.8, 0], atol=0.003)


def test_a_grid_gives_the_indices_of_its_own_levels():
    table = members("grid", 125, "abc")
    outputs = table.a * (1 + table.b) + np.exp(-15 * table.c)
    found = xs.emulate(table, by_member(outputs)).indices()
    exact = [
        outputs.groupby(table[name]).mean().var(ddof=0) / outputs.var(ddof=0) for name in "abc"
    ]
    np.testing.assert_allclose(found.first_order, exact, atol=1e-3)


@pytest.mark.slow
def test_later_waves_improve_on_the_first_and_do_not_flatter_q2():
    errors, held, new = [], [], table_of(2000, "abcde", seed=9)
    for seed in range(12):  # With 40 members, one error says little.
        table = members("waves", 120, seed=seed)
        first, whole = (xs.emulate(t, smooth(t), distributions=FIVE) for t in (table[:40], table))
        found = whole.indices()
        low, high = found.total_order_ci.transpose("bound", "factor").values
        held.append((low <= SMOOTH_TOTALS) & (high >= SMOOTH_TOTALS))
        skill = 1 - ((whole.predict(new) - smooth(new)) ** 2).mean() / smooth(new).var()
        assert found.q2 < skill + 0.1
        errors.append([abs(e.indices().total_order - SMOOTH_TOTALS).mean() for e in (first, whole)])
    of_first, of_whole = np.mean(errors, axis=0)
    assert of_whole <= of_first and np.mean(held) >= 0.9


@pytest.mark.slow
def test_a_narrower_range_needs_no_new_runs():
    table = table_of(100)
    narrow = UNIFORM | {"a": (0.4, 0.6)}
    found = xs.emulate(table, by_member(3 * table.a + table.b), distributions=narrow).indices()
    np.testing.assert_allclose(found.total_order, [0.36 / 1.36, 1 / 1.36, 0], atol=0.003)


@pytest.mark.parametrize("distributions", [None, dict.fromkeys("abc", stats.norm())])
def test_a_group_keeps_the_dependence_of_its_inputs(distributions):
    """a - b has the variance 0.2, and c has 1."""
    correlation = [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]
    scores = np.random.default_rng(0).multivariate_normal([0, 0, 0], correlation, 200)
    table, outputs = pd.DataFrame(scores, columns=list("abc")), by_member(scores @ [1, -1, 1])
    with pytest.warns(xs.ResultWarning, match="correlated: 'a' and 'b'"):
        xs.emulate(table, outputs, distributions=distributions)
    found = xs.emulate(table, outputs, distributions=distributions, groups={"ab": ["a", "b"]})
    assert holds(found.indices(), "total_order", np.array([1, 5]) / 6)
    assert found.indices().total_order[0] == pytest.approx(1 / 6, abs=0.04)


def test_a_category_tied_to_a_number_needs_a_group():
    """Each soil has its own half of the depths, whose effect its own offsets."""
    unit = table_of(120)
    table = pd.DataFrame(
        {"soil": np.where(unit.a < 0.5, "sand", "clay"), "depth": unit.a, "c": unit.c}
    )
    outputs = by_member(table.depth - 0.5 * (table.soil == "clay") + table.c)
    for correlation in (None, "members"):
        with pytest.warns(xs.ResultWarning, match="'soil' and 'depth'.*one group, with groups=.$"):
            xs.emulate(table, outputs, correlation=correlation)
        grouped = xs.emulate(
            table, outputs, correlation=correlation, groups={"g": ["soil", "depth"]}
        )
        np.testing.assert_allclose(grouped.indices().total_order, [0.2, 0.8], atol=0.01)


def test_a_correlation_does_not_stand_for_a_curved_dependence():
    unit = table_of(200)
    table = unit.assign(b=np.maximum(unit.a, 1.2 - 2 * unit.a) + unit.b / 3)
    with pytest.warns(xs.ResultWarning, match="no correlation describes"):
        xs.emulate(table, by_member(table.a + table.b), correlation="members")


def test_few_members_cannot_rule_an_input_out():
    design = xs.sample(UNIFORM, 64, scheme="ensemble", rng=0)
    ranked = xs.table(xs.emulate(design, design.a + design.b).indices())
    assert ranked.total_order["c"] < 1e-6 and not ranked.fixable["c"]
    design = xs.sample(UNIFORM, 256, scheme="ensemble", rng=0)
    assert xs.table(xs.emulate(design, design.a + design.b).indices()).fixable["c"]


@pytest.mark.parametrize("seed", [4, 6])
def test_intervals_allow_for_the_tail_of_a_skewed_input(seed):
    k, table = stats.lognorm(1), table_of(100, seed=seed)
    table = pd.DataFrame({"a": 10 * table.a, "b": 5 * table.b, "k": k.ppf(table.c)})
    distributions = {"a": (0, 10), "b": (0, 5), "k": k}
    found = xs.emulate(table, by_member(table.sum(axis=1)), distributions=distributions).indices()
    parts = np.array([100 / 12, 25 / 12, k.var()])
    assert holds(found, "total_order", parts / parts.sum())


def test_one_wild_member_is_named():
    table = table_of(100).set_axis([f"run{k}" for k in range(100)]).rename_axis("member")
    outputs = by_member(table.a + table.b).assign_coords(member=table.index.to_numpy())
    outputs[17] = -9999
    with pytest.warns(xs.ResultWarning, match="'run17' holds.*-9999") as caught:
        found = xs.emulate(table, outputs).indices()
    assert len(caught) == 1 and found.doubtful.all()


@pytest.mark.slow
def test_refine_goes_on_until_it_has_members_in_a_short_stretch(store):
    """The top hundredth of c holds half of the variance, and the first 64 members miss it.

    A tolerance vouches only for stretches that are at least as long as itself.
    """

    def model(a, b, c):
        return a + b + 4 * (c > 0.99)

    designs = (xs.sample(UNIFORM, 64, scheme="ensemble", rng=seed) for seed in range(99))
    seed = next(k for k, design in enumerate(designs) if design.c.max() < 0.99)
    with warnings.catch_warnings(action="ignore"):
        found = xs.refine(
            model,
            UNIFORM,
            store=store,
            scheme="ensemble",
            tolerance=0.01,
            max_runs=256,
            n=64,
            rng=seed,
        )
    assert found.total_order_ci.sel(factor="c", bound="high") > 0.1


@pytest.mark.parametrize("declared", [stats.bernoulli(0.3), xs.Choice([0, 1], p=[0.7, 0.3])])
def test_a_likely_level_that_two_members_have_is_doubted(declared):
    table = table_of(128).assign(dam=lambda each: 1.0 * (each.index < 2))
    with pytest.warns(xs.ResultWarning, match=r"likely values of 'dam' \(30%\)"):
        emulator = xs.emulate(table, table.a * (1 + table.dam), distributions={"dam": declared})
    assert emulator.indices().doubtful.all()


@pytest.mark.parametrize("lazy", [False, True])
def test_only_cells_that_lack_a_part_of_the_space_are_doubted(lazy):
    inputs = {"a": (0, 1), "b": (0, 1), "outlet": xs.Choice(["north", "south"])}
    design = xs.sample(inputs, 192, scheme="ensemble", rng=0).compute()
    luck = design.a.copy(data=np.random.default_rng(0).random(design.a.shape))
    has_value = {
        "whole": luck < 1,
        "at random": luck < 0.5,
        "one outlet": design.outlet == "north",
        "wet": design.a + design.b > 0.6,
    }
    cells = pd.Index(has_value, name="cell")
    depth = xr.concat([(design.a + design.b).where(each) for each in has_value.values()], cells)
    with pytest.warns(xs.ResultWarning, match="no value in one part of the input space"):
        emulator = xs.emulate(design, depth.chunk(cell=1) if lazy else depth)
    found = emulator.indices().compute()
    assert found.doubtful.any("factor").values.tolist() == [False, False, True, True]
    assert "no value in one part" in xs.describe(found)
    with pytest.warns(xs.ResultWarning) as caught:
        xs.table(found.sel(cell="wet"))
    assert any("where the emulator guesses" in str(each.message) for each in caught)
    for weight, is_doubted in ((1, True), (1e-3, False)):
        weights = xr.DataArray([1, 1, weight, weight], [cells])
        assert emulator.indices(aggregate=..., weights=weights).doubtful.all() == is_doubted
