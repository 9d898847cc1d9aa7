import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import no_computing
from xsobol.ensemble.members import match_members

NAMES = [f"m{i}" for i in range(6)]


def table(labels=NAMES):
    return pd.DataFrame({"member": labels, "a": np.arange(6.0), "soil": ["clay", "sand"] * 3})


def outputs(labels=NAMES, dim="member"):
    """Each member's output equals its input a."""
    return xr.DataArray(np.arange(len(labels), dtype=float), {dim: labels}, [dim])


def assert_paired(members, size=6):
    assert members.size == size
    np.testing.assert_array_equal(members.columns[0].values, members.outputs)


@pytest.mark.parametrize("dim", ["member", "ens"])
@pytest.mark.parametrize("form", [lambda t: t, pd.DataFrame.to_xarray])
def test_a_shuffled_table_is_matched_by_label(form, dim):
    shuffled = form(table().set_index("member").sample(frac=1, random_state=0))
    members = match_members(shuffled, outputs(dim=dim), dim)
    assert_paired(members)
    assert [column.is_category for column in members.columns] == [False, True]


def test_labels_may_be_a_column_and_of_another_type():
    padded = table([f"{i:03}" for i in range(6)])[::-1]
    assert_paired(match_members(padded, outputs(range(6)), "member"))


def test_members_on_one_side_only_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="no row in the table are left out: 'm0'"):
        assert_paired(match_members(table()[1:], outputs(), "member"), 5)
    with pytest.warns(UserWarning, match="no outputs are left out: 'm0'"):
        assert_paired(match_members(table(), outputs()[1:], "member"), 5)


def test_row_numbers_left_by_a_filter_pair_in_order_only_where_they_always_did():
    filtered = table()[["a"]].set_axis([0, 2, 3, 5, 8, 9])
    with pytest.warns(UserWarning, match="in the order given"):
        assert xs.regress(filtered, outputs(range(6)), dim="member").r2 == pytest.approx(1)
    with pytest.raises(ValueError, match="only the table has '8', '9'"):
        match_members(filtered, outputs(range(6)), "member")


@pytest.mark.parametrize(
    ("inputs", "found", "message"),
    [
        (table(range(1, 7)), outputs(range(6)), "only the table has '6'"),
        (table(), outputs([*NAMES, "x"]).drop_vars("member"), "has 6 and the outputs have 7"),
        (table(["m0"] * 6), outputs(), "'m0' stand more than once"),
        (table().assign(note=list("uvwxyz")), outputs(), r"set_index\('note'\)"),
        (table().assign(a=[0, 1, np.inf, 3, 4, 5]), outputs(), "'a' has missing.*'m2'"),
        (table().assign(soil=["clay", None] * 3), outputs(), "'soil' has missing"),
        (table().to_numpy(), outputs(), "Dataset or DataFrame"),
    ],
)
def test_refusals(inputs, found, message):
    with pytest.raises(ValueError, match=message):
        match_members(inputs, found, "member")


def test_a_design_gives_each_run_as_a_member():
    inputs = {
        "a": stats.norm(),
        "soil": xs.Choice(["clay", "sand"]),
        "layers": xs.Input((0, 1), coords={"depth": [1, 2]}),
        "rain": xs.Input((0, 1), coords={"day": range(99)}),
        "seed": xs.Seed(),
        "fixed": 3.0,
    }
    design = xs.sample(inputs, 8, rng=0)
    found = design.a.isel(iteration=[5, 2, 3]).T
    with no_computing():
        members = match_members(design, found)
    assert_paired(members, 3 * 7)
    assert members.names == ["a", "soil", "layers[0]", "layers[1]"]
    assert members.columns[3].factor == "layers"
    assert members.unseen == ("rain", "seed")
    np.testing.assert_allclose(members.columns[0].quantiles, stats.norm.cdf(members.outputs))
    assert_paired(match_members(design, found, hybrids=False), 3 * 2)
    with pytest.raises(ValueError, match="seed is 1"):
        match_members(xs.sample(inputs, 8, rng=1), found)


def test_outputs_without_labels_take_the_designs_if_they_are_as_many():
    design = xs.sample({"a": (0, 1)}, 8, rng=0).isel(iteration=slice(None, None, -1))
    bare = xr.DataArray(design.a.variable)
    assert_paired(match_members(design, bare, hybrids=False), 16)
    with pytest.raises(ValueError, match="7 iterations without labels"):
        match_members(design, bare[1:])


@pytest.mark.parametrize("dim", ["iteration", "run_id"])
def test_a_run_table_gives_only_its_inputs(store, dim):
    design = xs.sample({"a": (0, 1), "status": (0, 1)}, 16, scheme="ensemble", rng=0)
    xs.create_study(design, store)
    for table in (xs.run_table(design), xs.run_table(xs.open_study(store))):
        outputs = xr.DataArray(table.a.to_numpy(), dims=dim)
        assert xs.regress(table, outputs, dim=dim).factor.values.tolist() == ["a", "status"]


def test_a_saved_run_table_keeps_its_groups_and_families(tmp_path):
    inputs = {"a": (0, 1), "b": (0, 1), "k": xs.Input((0, 1), coords={"x": [0], "y": [0, 1]})}
    table = xs.run_table(xs.sample(inputs, 8, groups={"both": ["a", "b"]}, rng=0))
    table.to_pickle(tmp_path / "runs")
    members = match_members(pd.read_pickle(tmp_path / "runs"), np.arange(32.0))
    factors = {column.name: column.factor for column in members.columns}
    assert factors == {"a": "both", "b": "both", "k[0, 0]": "k", "k[0, 1]": "k"}
    np.testing.assert_array_equal(members.families, table.iteration)


def test_an_edited_run_table_is_taken_as_it_stands():
    table = xs.run_table(xs.sample({"a": (0, 1), "b": (0, 1)}, 8, scheme="ensemble", rng=0))
    members = match_members(table.assign(a=2 * table.a), np.arange(8.0))
    np.testing.assert_array_equal(members.columns[0].values, 2 * table.a)
    assert "distributions" not in members.origin


def test_an_emulator_predicts_at_the_run_table_of_a_matrix():
    inputs = {"k": xs.Input((0, 1), coords={"x": [0], "y": [0, 1]})}
    design = xs.sample(inputs, 32, scheme="ensemble", rng=0)
    total = design.k.sum(["x", "y"]).compute()
    found = xs.emulate(design, total).predict(xs.run_table(design))
    np.testing.assert_allclose(found, total.squeeze(), atol=0.01)


def test_columns_carry_units_and_long_names():
    described = {"units": "mm", "long_name": "rainfall"}
    design = xs.sample({"a": (0, 1)}, 8, rng=0)
    design.a.attrs.update(described)
    plain = xr.Dataset({"a": ("member", np.arange(6.0), described)})
    for members in (match_members(design, design.a), match_members(plain, np.arange(6.0))):
        assert (members.columns[0].units, members.columns[0].long_name) == ("mm", "rainfall")


IDS = np.array([3, 9, 4, 0, 6, 1])
BY_ID = pd.DataFrame({"a": IDS * 1.0, "b": [0.1, 0.5, 0.2, 0.9, 0.3, 0.7]})
SORTED = xr.DataArray(np.sort(IDS) * 1.0, dims="ens", name="flow")


@pytest.mark.parametrize(
    ("inputs", "found"),
    [
        (BY_ID.assign(realization=IDS), SORTED.assign_coords(ens=np.sort(IDS))),
        (BY_ID.assign(id=IDS * 1.0), SORTED.assign_coords(ens=range(6), sim=("ens", np.sort(IDS)))),
        (BY_ID.assign(tag=IDS), SORTED.to_dataset().assign(tag=("ens", np.sort(IDS)))),
        (BY_ID.set_axis([f"LHC{i:04}" for i in IDS]), SORTED.assign_coords(ens=np.sort(IDS))),
        (
            BY_ID.assign(real_name=[str(i or "base") for i in IDS]),
            SORTED.assign_coords(ens=np.array(["base", 1, 3, 4, 6, 9], object)),
        ),
        (
            BY_ID.to_xarray().assign_coords(sim=("index", IDS)),
            SORTED.assign_coords(ens=np.sort(IDS)),
        ),
        (
            BY_ID.assign(row=range(6), name=[f"m{i}" for i in IDS]),
            pd.DataFrame({"label": [f"m{i}" for i in np.sort(IDS)], "flow": SORTED}),
        ),
    ],
)
def test_labels_are_matched_wherever_they_stand(inputs, found):
    members = match_members(inputs, found)
    assert members.names == ["a", "b"]
    flow = members.outputs if isinstance(found, xr.DataArray) else members.outputs.to_dataarray()
    np.testing.assert_array_equal(flow.squeeze(), members.columns[0].values)


def test_labels_known_by_their_values_alone_get_a_word():
    with pytest.warns(xs.DataWarning, match="'job' numbers the members"):
        assert_paired(match_members(BY_ID.assign(job=IDS), SORTED.assign_coords(ens=np.sort(IDS))))
    counted = BY_ID.assign(seed=range(6))
    with pytest.warns(xs.DataWarning, match="'seed' numbers the members"):
        assert match_members(counted, IDS).names == ["a", "b"]
    assert match_members(counted, IDS, known_inputs=["seed"]).names == ["a", "b", "seed"]


def test_labels_or_copies_of_inputs_that_contradict_the_pairing_are_refused():
    names = [f"m{i}" for i in range(6)]
    both = SORTED.assign_coords(ens=range(6), name=("ens", names[::-1]))
    with pytest.raises(ValueError, match="paired in two ways"):
        match_members(BY_ID.assign(ens=range(6), name=names), both)
    with pytest.raises(ValueError, match="out of step"):
        match_members(BY_ID, SORTED.assign_coords(a=SORTED))


def test_an_output_is_no_input_of_itself():
    runs = BY_ID.assign(peak=BY_ID.a * BY_ID.b)
    with pytest.warns(xs.DataWarning, match="'peak' is among the outputs"):
        assert match_members(runs, runs.peak).names == ["a", "b"]
    assert match_members(BY_ID, runs).names == ["a", "b"]
    with pytest.raises(ValueError, match="'peak' stand among the inputs and the outputs"):
        match_members(runs, runs[["peak"]].assign(mean=runs.b / 2))


def test_spellings_of_a_category_that_look_the_same_are_one():
    spellings = ["clay", "clay", "clay ", "\uff43lay", "lim\xe9 x", "lim\xe9 x", "lime\u0301\xa0x"]
    members = match_members(pd.DataFrame({"soil": spellings}), np.arange(7.0))
    assert list(members.table.soil) == 4 * ["clay"] + 3 * ["lim\xe9 x"]


@pytest.mark.parametrize("other", ["Clay", "clay."])
def test_categories_that_are_nearly_the_same_are_named(other):
    with pytest.warns(xs.DataWarning, match="as separate categories") as caught:
        members = match_members(pd.DataFrame({"soil": ["clay", "sand", other] * 2}), np.arange(6.0))
    assert repr(other) in str(caught[0].message) and "sand" not in str(caught[0].message)
    assert members.table.soil.nunique() == 3
