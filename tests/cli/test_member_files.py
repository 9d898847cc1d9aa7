"""Made-up ensembles, in the layouts that published ones and their tools use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs

INPUTS = pd.DataFrame(np.random.default_rng(0).random((40, 2)).round(4), columns=["k1", "k2"])
FLOW = (3 * INPUTS.k1 + INPUTS.k2 / 2).round(6).rename("flow")
SHUFFLED = np.random.default_rng(1).permutation(40)
NAMES = [f"{i:03}" for i in range(1, 41)]


def text(frame, path, above="", sep=" "):
    Path(path).write_text(above + frame.to_csv(index=False, sep=sep))


def one_table():
    text(INPUTS.assign(flow=FLOW, comment=[""] * 38 + ["rerun", "2 restarts"]), "all.csv", sep=",")
    return "all.csv --variable flow --ignore comment"


def two_tables_without_labels():
    INPUTS.to_csv("in.csv", index=False)
    FLOW.to_csv("out.csv", index=False)
    return "in.csv out.csv"


def row_numbers_beside_labels():
    INPUTS.assign(job=SHUFFLED).to_csv("in.csv")
    FLOW.set_axis(pd.Index(SHUFFLED, name="task")).sort_index().to_csv("out.csv")
    return "in.csv out.csv --id job --dim task"


def a_gap_and_a_row_out_of_order():
    table = INPUTS.assign(realization=np.r_[0:7, 8:41])
    table.iloc[np.r_[0:20, 21:40, 20]].to_csv("in.csv", index=False)
    for number, flow in zip(table.realization, FLOW):
        Path(f"run_{number}.txt").write_text(f"flow = {flow}\n")
    return "in.csv 'run_*.txt'"


def a_default_run_without_labels():
    INPUTS.set_axis(pd.Index([f"LHC{name}" for name in NAMES], name="member")).to_csv("in.txt")
    xr.DataArray(np.r_[0, FLOW], dims="ens", name="flow").to_netcdf("out.nc")
    return "in.txt out.nc --dim ens --first-id 0"


def pest():
    labels = pd.Index([*range(39), "base"], name="real_name")
    INPUTS.set_axis(labels).to_csv("case.par.csv")
    FLOW.set_axis(labels).iloc[SHUFFLED].to_csv("case.obs.csv")
    return "case.par.csv case.obs.csv"


def dakota():
    first = pd.DataFrame({"%eval_id": range(1, 41), "interface": "NO_ID"})
    text(pd.concat([first, INPUTS, FLOW], axis=1), "tabular.dat")
    return "tabular.dat --variable flow"


def cam():
    table = {name: ("nmb_sim", values) for name, values in INPUTS.items()}
    xr.Dataset(table | {"Sample_nmb": ("nmb_sim", np.array(NAMES, "S"))}).to_netcdf("table.nc")
    xr.Dataset({"flow": ("ens", FLOW[SHUFFLED])}, {"ens": SHUFFLED + 1}).to_netcdf("out.nc")
    return "table.nc out.nc"


def a_matrix_of_inputs():
    matrix = xr.DataArray(INPUTS.to_numpy().T, {"parameter": ["k1", "k2"], "id": range(40)})
    matrix.rename("values").to_netcdf("table.nc")
    FLOW.rename_axis("id").iloc[SHUFFLED].to_xarray().to_netcdf("out.nc")
    return "table.nc out.nc"


def inputs_and_results_in_one_netcdf():
    INPUTS.assign(flow=FLOW).rename_axis("ens").to_xarray().to_netcdf("all.nc")
    return "all.nc --variable flow"


def spotpy():
    columns = {"like1": FLOW, "park1": INPUTS.k1, "park2": INPUTS.k2, "simulation_0": FLOW**2}
    text(pd.DataFrame(columns | {"chain": 1.0}), "db.csv", sep=",")
    return "db.csv --variable like1 --factor 'par*'"


def ostrich():
    table = pd.concat([pd.DataFrame({"Run": range(1, 41), "obj.function": FLOW}), INPUTS], axis=1)
    Path("OstModel0.txt").write_text(table.to_string(index=False, float_format="%E"))
    return "OstModel0.txt --variable obj.function"


def swat_cup():
    table = INPUTS.add_prefix("r__").add_suffix(".mgt").assign(goal_value=FLOW)
    table.insert(0, "Sim_No.", range(1, 41))
    text(table, "goal.txt", "no_pars= 2\nno_Sims= 40\ntype_of_goal_fn= KGE\n")
    return "goal.txt --variable goal_value"


def fair():
    configs = np.sort(np.random.default_rng(2).choice(1_500_000, 40))
    INPUTS.assign(seed=configs * 399).set_axis(configs).to_csv("parameters.csv")
    warming = xr.DataArray(FLOW.to_numpy(), {"config": configs}, name="temperature")
    warming[SHUFFLED].expand_dims(timebounds=[2100]).to_netcdf("out.nc")
    return "parameters.csv out.nc --ignore seed --aggregate timebounds"


def ema_workbench():
    text(INPUTS.assign(scenario=range(40), policy="None", model="lake"), "experiments.csv", sep=",")
    FLOW.to_csv("flow.csv", header=False, index=False)
    return "experiments.csv flow.csv"


@pytest.mark.parametrize(
    "layout",
    [
        one_table,
        two_tables_without_labels,
        row_numbers_beside_labels,
        a_gap_and_a_row_out_of_order,
        pytest.param(
            a_default_run_without_labels,
            marks=pytest.mark.filterwarnings("default:Members with no"),
        ),
        pest,
        dakota,
        cam,
        a_matrix_of_inputs,
        inputs_and_results_in_one_netcdf,
        spotpy,
        ostrich,
        swat_cup,
        fair,
        ema_workbench,
    ],
)
def test_one_command_ranks_just_the_inputs_of_the_right_rows(xsobol, layout):
    printed = xsobol(f"pawn {layout()} --bins 4 --interval none -o ranked.csv")
    assert "40 members are used" in printed
    assert "Inputs (2)" in printed
    expected = xs.pawn(INPUTS, FLOW, bins=4, interval=None).pawn
    np.testing.assert_allclose(pd.read_csv("ranked.csv").pawn, expected)


def test_results_that_no_option_names_are_not_ranked(xsobol):
    INPUTS.assign(melt=INPUTS.k1**2, flow=FLOW).to_csv("all.csv", index=False)
    assert "'melt' of all.csv depend" in xsobol("pawn all.csv --variable flow", fails=True)
    assert "Inputs (2)" in xsobol("pawn all.csv --variable flow --variable melt")


@pytest.mark.filterwarnings("default:Members with no")
def test_a_label_is_shown_as_it_was_written(xsobol):
    INPUTS.to_csv("in.csv", index_label="id")
    FLOW.drop(17).to_csv("out.csv", index_label="id")
    assert "left out: '17'." in xsobol("pawn in.csv out.csv --bins 4")


def test_shifted_labels_are_refused_with_the_options_that_settle_them(xsobol):
    INPUTS.set_axis(range(1, 41)).to_csv("in.csv", index_label="id")
    FLOW.to_csv("out.csv", index_label="id")
    assert "--in-order" in xsobol("pawn in.csv out.csv", fails=True)
    assert "paired in the order given" in xsobol("pawn in.csv out.csv --in-order")


def test_a_word_among_an_inputs_numbers_is_no_category(xsobol):
    INPUTS.assign(k1=[*np.arange(39) % 3, "oops"]).to_csv("in.csv", index=False)
    FLOW.to_csv("out.csv", index=False)
    assert "'oops'" in xsobol("pawn in.csv out.csv", fails=True)


@pytest.mark.filterwarnings("default:The 40 members repeat")
def test_a_doubt_is_said_once_and_marks_the_table(xsobol):
    INPUTS.assign(flow=FLOW).iloc[np.arange(40) % 10].to_csv("all.csv", index=False)
    printed = xsobol("pawn all.csv --variable flow --bins 4")
    assert printed.count("worth only 10 separate draws") == 1
    assert "in doubt" in printed
