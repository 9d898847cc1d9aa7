import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xsobol as xs
from tests.support import assert_close, contents
from xsobol.cli import main

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
SAMPLE = "sample inputs.toml -n 32 --seed 0 --store study.zarr"
MODEL = """
import numpy as np, xarray as xr

def flow(rate, inflow, storage):
    day = xr.DataArray(np.arange(1, 13), dims="day")
    return (inflow + (rate * storage - inflow) * (1 - rate) ** day).rename("flow")

def both(**inputs):
    return {"flow": flow(**inputs), "peak": flow(**inputs).max("day")}
"""
namespace = {}
exec(MODEL, namespace)
flow = namespace["flow"]


@pytest.fixture
def finished(xsobol):
    Path("reservoir.py").write_text(MODEL)
    xsobol(f"{SAMPLE} --scheme symmetric")
    xsobol("run study.zarr --model reservoir:both --vectorized")
    return xs.open_study("study.zarr")


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_c_program_from_toml_to_report(xsobol):
    subprocess.run(["cc", Path(__file__).with_name("reservoir.c"), "-o", "reservoir"], check=True)
    Path("settings.txt.in").write_text("inflow {inflow}\nstorage {storage}\n")
    assert xsobol(SAMPLE).startswith("160 runs")
    design = xs.open_study("study.zarr").design.compute()
    hangs = float((design.rate + design.inflow + design.storage)[9, 3])
    xsobol(
        f"run study.zarr --command './reservoir {{rate}} {hangs!r}' --input-file settings.txt.in "
        "--output-file flows.txt --timeout 2 --workers 2"
    )
    unstable = design.rate > 0.49
    status = xsobol("status study.zarr")
    assert f"{int(unstable.sum())} failed (run ids" in status and "unstable at rate" in status
    assert "1 failed (run ids 48), such as: RuntimeError: The program timed out" in status

    printed = xsobol("analyze study.zarr --report report.html -o indices.zarr")
    assert (
        "iterations were left out" in printed and "runs failed" in Path("report.html").read_text()
    )
    unstable[9, 3] = True
    # The store's labels say which runs are unfinished, and the intervals allow for that.
    stored = xs.open_study("study.zarr").outputs
    flows = flow(**design).where(~unstable).rename(day="dim_0").transpose(*stored.dims)
    expected = xs.analyze(stored.copy(data=flows.values))
    assert_close(xr.open_zarr("indices.zarr", consolidated=False), expected)


def test_a_job_array_through_collect(xsobol):
    xsobol(f"{SAMPLE.replace('32', '4')} --table runs.csv")
    Path("results").mkdir()

    def run_jobs(table):
        for job in table.itertuples():
            flow(job.rate, job.inflow, job.storage).to_netcdf(f"results/job_{job.run_id}.nc")

    jobs = pd.read_csv("runs.csv")
    run_jobs(jobs.drop([3, 4, 5, 11]))
    assert "Missing run ids: 3-5,11" in xsobol("collect study.zarr results")
    assert "4 of 20 runs are missing" in xsobol("analyze study.zarr")

    assert "24 runs still to do" in xsobol(
        "sample inputs.toml -n 8 --store study.zarr --table more.csv"
    )
    run_jobs(pd.read_csv("more.csv"))
    assert "Collected 24 new runs" in xsobol("collect study.zarr results")
    study = xs.open_study("study.zarr")
    np.testing.assert_allclose(study.outputs, flow(**study.design), rtol=1e-12)


def test_a_python_model_on_worker_processes(xsobol):
    Path("reservoir.py").write_text(MODEL)
    xsobol(SAMPLE)
    line = [
        sys.executable,
        "-m",
        "xsobol",
        "run",
        "study.zarr",
        "--model",
        "reservoir:flow",
        "--workers",
        "2",
    ]
    ended = subprocess.run(line, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "") and "160 done" in ended.stdout


def test_results_in_each_format(xsobol, finished):
    expected = xs.analyze(finished.outputs, order=2).compute()
    for name in ("a.zarr", "a.nc", "a.csv"):
        printed = xsobol(f"analyze study.zarr --order 2 -o {name}")
    ranked = expected["peak"].total_order.to_series().sort_values(ascending=False)
    rows = [line.split()[:2] for line in printed.partition("peak:")[2].splitlines()[2:5]]
    assert rows == [[name, f"{value:.3f}"] for name, value in ranked.items()]
    for path, options in [("a.zarr", {"consolidated": False, "engine": "zarr"}), ("a.nc", {})]:
        with xr.open_datatree(path, **options) as tree:
            assert_close(tree["flow"].to_dataset(), expected["flow"].to_dataset())
    table = pd.read_csv("a.csv").query("output == 'flow' and factor_2.isna()")
    np.testing.assert_allclose(table.total_order, expected["flow"].total_order.values.ravel())


def test_screening_and_the_control_variate(xsobol, finished):
    assert "mu*" in xsobol("screen study.zarr --variable peak -o effects.csv")
    np.testing.assert_allclose(
        pd.read_csv("effects.csv").mu_star, xs.screen(finished.outputs.peak).mu_star
    )
    assert "control-variate indices" in xsobol("analyze study.zarr --estimator control-variate")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze study.zarr -o kept.csv", "--overwrite"),
        ("analyze study.zarr --report kept.csv", "--overwrite"),
        (f"{SAMPLE} --table kept.csv", "--overwrite"),
        ("analyze study.zarr -o study.zarr --overwrite", "would damage the study"),
        ("analyze study.zarr -o a.xlsx", "file ending"),
        ("analyze study.zarr --estimator D4", "Did you mean"),
        ("analyze other.zarr", "no study"),
        (SAMPLE.replace("seed 0", "seed 1"), "Pass --seed 0"),
        ("sample kept.csv -n 8 --store study.zarr", "no inputs"),
        ("run study.zarr --model reservoir:flo", "Did you mean 'flow'"),
        ("run study.zarr --model reservoir:flow", "--model-id"),
        ("run study.zarr", "--model"),
        ("collect study.zarr kept.csv", "run_id"),
    ],
)
def test_a_refusal_is_one_message_and_changes_nothing(xsobol, finished, line, message):
    Path("kept.csv").write_text("precious")
    before = contents(".")
    printed = xsobol(line, fails=True)
    *understood, error = printed.splitlines()
    assert error.startswith("Error: ") and message in error
    assert not understood or understood[-1].startswith("Outputs")
    assert contents(".") == before


def test_names_stay_text_in_tables(xsobol):
    Path("odd.toml").write_text('"=1+1" = [0, 1]\n"; rm x" = { options = ["@a", "b"] }')
    xsobol("sample odd.toml -n 8 --seed 0 --store odd.zarr --table runs.csv")
    runs = pd.read_csv("runs.csv")
    assert list(runs)[3:] == ["'=1+1", "; rm x"] and set(runs["; rm x"]) == {"'@a", "b"}
    runs.assign(y=runs["'=1+1"]).to_csv("results.csv", index=False)
    xsobol("collect odd.zarr results.csv")
    xsobol("analyze odd.zarr -o indices.csv")
    assert pd.read_csv("indices.csv").factor.tolist() == ["'=1+1", "; rm x"]


def test_the_demo(xsobol):
    assert "melt_factor" in xsobol("demo -n 16 --coarsen 32")
    assert {"maps.png", "time.png"} <= {path.name for path in Path("xsobol-demo").iterdir()}


@pytest.mark.filterwarnings("always:.*could be part of one number")
def test_a_warning_that_every_run_gives_comes_once(xsobol):
    xsobol("sample inputs.toml -n 2 --store s.zarr")
    printed = xsobol("run s.zarr --command 'sh -c \"echo 1,5\" {rate} {inflow} {storage}'")
    assert printed.count("could be part of one number") == 1


def test_status_lists_every_unfinished_run_for_a_job_array(store):
    design = xs.sample({"a": (0, 1)}, 64, scheme="ensemble", rng=0)
    xs.create_study(design, store)
    xs.evaluate(lambda a: a, design.isel(iteration=slice(0, 60, 2)), store=store)
    listed = CliRunner().invoke(main, ["status", str(store), "--unfinished"]).output
    assert listed == ",".join([*map(str, range(1, 59, 2)), "59-63\n"])
