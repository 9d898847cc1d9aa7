"""Workers change nothing for the model, or for the programs that it starts."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import xsobol as xs
from xsobol.run.working_folder import call_and_watch

DESIGN = xs.sample({"a": (0, 1)}, 8, scheme="ensemble", rng=0)
POOL = """
import multiprocessing, sys
import xsobol as xs

def double(x):
    return 2 * x

def model(a):
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        return sum(pool.map(double, [a, a]))

if __name__ == "__main__":
    design = xs.sample({"a": (0, 1)}, 2, scheme="ensemble", rng=0)
    assert (xs.evaluate(model, design, store="s.zarr", workers=1) == 4 * design.a).all()
"""


@pytest.mark.slow
def test_a_program_gets_the_users_pythonpath_and_the_model_gets_our_path(store, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "/the/users")
    monkeypatch.syspath_prepend("/only/ours")

    def model(a):
        seen = subprocess.check_output("echo $PYTHONPATH", shell=True, text=True)
        return [seen == "/the/users\n", "/only/ours" in sys.path]

    assert xs.evaluate(model, DESIGN, store=store, workers=1).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_scripts_model_can_use_a_pool_over_the_scripts_functions(tmp_path, method):
    (tmp_path / "study.py").write_text(POOL)
    subprocess.run([sys.executable, "study.py", method], cwd=tmp_path, check=True, timeout=120)


def shell(script, **options):
    subprocess.run(script, shell=True, check=True, **options)


@pytest.mark.parametrize(
    ("model", "written"),
    [
        (lambda: shell("echo 1 > project/deep/out"), "project/deep/out"),
        (lambda: shell("echo 1 > out", cwd="../elsewhere"), "elsewhere/out"),
        (lambda: shell("echo 1 > project/out") or os.remove("project/out"), "project/out"),
        (lambda: shell("mkdir new; echo 1 > new/out") or shutil.rmtree("new"), "new"),
    ],
)
def test_a_programs_files_are_seen_wherever_it_works(tmp_path, monkeypatch, model, written):
    (tmp_path / "here/project/deep").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    found = call_and_watch(model, {})[1]
    assert {name.removeprefix(f"{tmp_path}/") for name in found} == {written}


def test_a_study_and_the_logs_of_jobs_are_not_the_models_files(tmp_path, monkeypatch, store):
    monkeypatch.chdir(tmp_path)
    xs.create_study(DESIGN, store)
    script = f"mkdir logs .git; touch logs/slurm-1.out logs/dask-worker-1.err .git/a {store}/runs/b"
    assert call_and_watch(lambda: shell(script), {})[1] == set()


@pytest.mark.slow
def test_runs_that_share_a_file_in_a_subfolder_are_right(tmp_path, monkeypatch, store):
    def model(a):
        shell(f"echo {a!r} > project/out; sleep 0.2")
        return float(Path("project/out").read_text())

    monkeypatch.chdir(tmp_path)
    os.mkdir("project")
    with pytest.warns(xs.XsobolWarning, match="writes 'project/out'.*project="):
        outputs = xs.evaluate(model, DESIGN, store=store, workers=2, chunks={"iteration": 1})
    np.testing.assert_array_equal(outputs, DESIGN.a)
