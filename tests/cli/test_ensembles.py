"""`xsobol emulate`, `pawn` and `delta`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from xsobol.design.correlation import correlation_of


@pytest.fixture
def ensemble(xsobol):
    """Writes a shuffled table of members, and gives it in order with their outputs."""
    generator = np.random.default_rng(0)
    names = pd.Index([f"v2_m{i:03}" for i in range(1, 41)], name="case")
    table = pd.DataFrame(generator.random((40, 2)).round(6), names, ["rate", "inert"])
    table["soil"] = ["clay", "sand"] * 20
    table.sample(frac=1, random_state=0).to_csv("members.csv")
    flow = np.outer(table.rate + 0.2 * (table.soil == "sand"), [1, 2, 3])
    return table, xr.DataArray(flow, {"case": names, "day": [1, 2, 3]}, name="flow")


def saved(name):
    return xr.load_dataset(name, group="flow")


@pytest.mark.filterwarnings("default:Members with no outputs")
def test_a_file_for_each_member(xsobol, ensemble):
    table, flow = ensemble
    Path("runs").mkdir()
    for i in range(1, 40):
        flow[i].drop_vars("case").to_netcdf(f"runs/run_{i + 1}.nc")
    printed = xsobol("pawn members.csv runs --bins 4 -o pawn.nc --report pawn.html")
    assert "no outputs are left out: 'v2_m001'" in printed
    assert printed.index("\nrate") < printed.index("\ninert")
    expected = xs.pawn(table[1:], flow[1:], dim="case", bins=4)
    np.testing.assert_allclose(saved("pawn.nc").pawn, expected.pawn)
    assert "39 members are used" in Path("pawn.html").read_text()


@pytest.mark.parametrize("name", ["all.nc", "all.csv --index day"])
def test_one_file_of_all_members(xsobol, ensemble, name):
    table, flow = ensemble
    coded = flow.where(flow.case != "v2_m007", -99)
    coded.to_netcdf("all.nc")
    coded.to_dataframe().to_csv("all.csv")
    xsobol(f"delta members.csv {name} --dim case --missing -99 --interval none -o delta.nc")
    expected = xs.delta(table, flow.where(coded != -99), dim="case")
    np.testing.assert_allclose(saved("delta.nc").delta, expected.delta)


def test_emulate_gives_the_shares_of_a_sum(xsobol, ensemble):
    table, flow = ensemble
    flow.to_netcdf("all.nc")
    xsobol("emulate members.csv all.nc --dim case --shapley --aggregate day -o shares.nc")
    variances = np.array([table.rate.var(ddof=0), 0, 0.01])
    np.testing.assert_allclose(saved("shares.nc").shapley, variances / variances.sum(), atol=0.02)


@pytest.mark.parametrize("command", ["emulate", "pawn"])
def test_a_store(xsobol, command):
    design = xs.sample({"inert": (0, 1), "rate": (0, 1)}, 32, scheme="ensemble", rng=0)
    xs.evaluate(lambda inert, rate: rate**2, design, store="s.zarr", vectorized=True)
    printed = xsobol(f"{command} s.zarr")
    assert printed.splitlines()[:3] == [
        "32 of 32 model runs are done. They are paired with their inputs by run id.",
        "Inputs (2): 'inert', 'rate'",
        "Outputs (1): 'output'",
    ]
    assert printed.index("\nrate") < printed.index("\ninert")
    assert "takes no '--dim'" in xsobol(f"{command} s.zarr --dim case", fails=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pawn members.csv", "Name the members' result files"),
        ("pawn members.csv square_2005-2014.nc", "give --dim"),
        ("pawn members.csv all_1.nc --first-id 7", "--in-order"),
        ("pawn members.csv all_1.nc --dim cases", "Did you mean 'case'"),
        ("pawn members.csv all_1.nc --dim case --ignore soils", "Did you mean 'soil'"),
        ("emulate members.csv all_1.nc --shapley --order 2", "does not apply"),
    ],
)
def test_refusals(xsobol, ensemble, line, message):
    ensemble[1].to_netcdf("all_1.nc")
    xr.DataArray(np.eye(40), dims=["x", "y"], name="flow").to_netcdf("square_2005-2014.nc")
    assert message in xsobol(line, fails=True)


@pytest.mark.filterwarnings("default:The output 'flow' holds")
def test_one_file_of_all_members_is_decoded_as_single_files_are(xsobol, ensemble):
    table, flow = ensemble
    flow["day"].attrs["units"] = "months since 2000-01-01"
    is_written = flow.case != "v2_m007"
    flow.where(is_written, 9.969209968386869e36).to_netcdf("unwritten.nc")
    xsobol("delta members.csv unwritten.nc --dim case --interval none -o delta.nc")
    found = xr.load_dataset("delta.nc", group="flow", decode_times=False)
    np.testing.assert_allclose(
        found.delta, xs.delta(table, flow.where(is_written), dim="case").delta
    )

    flow.where(is_written, -9999).to_netcdf("coded.nc")
    assert "--missing -9999" in xsobol("delta members.csv coded.nc --dim case --interval none")


def test_a_table_of_correlations_as_a_spreadsheet_saves_it(xsobol):
    Path("r.csv").write_text(";rate;storage\nrate;1;0,6\nstorage;0,6;1\n", encoding="utf-8-sig")
    line = "sample inputs.toml -n 8 --store s.zarr --correlation r.csv"
    assert "needs --scheme ensemble" in xsobol(line, fails=True)
    xsobol(f"{line} --scheme ensemble")
    assert correlation_of(xs.open_study("s.zarr").design).loc["rate", "storage"] == 0.6


@pytest.mark.parametrize("name", ["all.nc", "all.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_one_file_of_all_members_is_read_in_every_group(xsobol, ensemble, name):
    table, flow = ensemble
    depth = (flow**3).rename("depth")
    tree = xr.DataTree.from_dict({"/": flow.to_dataset(), "/land": depth.to_dataset()})
    tree.to_netcdf(name) if name == "all.nc" else tree.to_zarr(name)
    xsobol(f"delta members.csv {name} --dim case --interval none -o delta.nc")
    found = xr.load_datatree("delta.nc")
    assert set(found.children) == {"flow", "land_depth"}
    np.testing.assert_allclose(found["land_depth"].delta, xs.delta(table, depth, dim="case").delta)


def test_groups_with_other_members_are_refused(xsobol, ensemble):
    flow = ensemble[1].to_dataset()
    groups = {"/air": flow, "/land": flow.isel(case=slice(None, None, -1))}
    xr.DataTree.from_dict(groups).to_netcdf("all.nc")
    assert "differ in their members" in xsobol("delta members.csv all.nc --dim case", fails=True)


@pytest.mark.filterwarnings("default:The indices are marked as doubtful")
def test_the_advice_on_dependent_inputs_gives_the_right_shares(xsobol):
    """In a + b + c with a correlation of 0.8 between a and b, those two hold 3.6 of 4.6."""
    covariance = [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 200)
    table = pd.DataFrame(values, columns=list("abc"))
    table.assign(flow=values.sum(axis=1)).to_csv("all.csv", index=False)
    command = "emulate all.csv --variable flow"
    printed = xsobol(f"{command} --factor [abc]")
    assert "one group, with --group, or pass --correlation members." in printed
    for advice, expected in [
        ("--group both=a,b", [3.6 / 4.6, 1 / 4.6]),
        ("--correlation members", [3.24 / 4.6, 3.24 / 4.6, 1 / 4.6]),
    ]:
        assert "are correlated" not in xsobol(f"{command} {advice} -o shares.nc --overwrite")
        np.testing.assert_allclose(saved("shares.nc").first_order, expected, atol=0.05)
