"""`project=`: each run works in a copy of the model's folder."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import xsobol as xs
from tests.support import contents
from xsobol.cli import main

DESIGN = xs.sample({"a": (0, 1)}, 8, scheme="ensemble", rng=0)
TRUTH = 3 * DESIGN.a.values
SOLVER = """#!/bin/sh
cd "$(dirname "$0")"
awk -v a="$1" '{ printf "%.17g\\n", $1 * a }' data/gain > out/flow.txt
echo 1000 > alias
"""
LARGE = 2**21


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Its solver spoils one of its files through a link, and an old result lies in it."""
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "catchment"
    for name, text in {"solve": SOLVER, "data/gain": "3\n", "out/flow.txt": "99\n"}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (folder / "solve").chmod(0o755)
    (folder / "alias").symlink_to(folder / "data/gain")
    (tmp_path / "forcing.bin").write_bytes(bytes(LARGE))
    (folder / "forcing.bin").symlink_to(tmp_path / "forcing.bin")
    before = contents(folder)
    yield folder
    assert {path: path.read_bytes() for path in before} == before


def solve(a):
    assert os.system(f"./solve {a!r}") == 0
    return float(Path("out/flow.txt").read_text())


@pytest.mark.parametrize("program", ["./solve", "catchment/solve", "sh {here}/catchment/solve"])
def test_a_command_runs_its_own_copy(project, store, program):
    command = xs.Command(f"{program} {{a}}", output="out/flow.txt", project="catchment")
    np.testing.assert_allclose(xs.evaluate(command, DESIGN, store=store, workers=4), TRUTH)


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_function_works_in_a_copy_that_leaves_out_the_study(project, workers):
    def model(a):
        assert sorted(os.listdir()) == ["alias", "data", "forcing.bin", "out", "solve"]
        return solve(a)

    options = {"store": project / "study.zarr", "workdir": project / "scratch", "workers": workers}
    np.testing.assert_allclose(xs.evaluate(model, DESIGN, project=project, **options), TRUTH)
    assert not os.listdir(project / "scratch")


def test_the_command_line_takes_a_project_and_fills_in_its_files(project, store):
    xs.create_study(DESIGN, store)
    Path("gain.in").write_text("{a}\n")
    line = ["run", str(store), "--command", "./solve 3", "--project", "catchment"]
    line += ["--input-file", "data/gain=gain.in", "--output-file", "out/*.txt"]
    assert "8 done" in CliRunner().invoke(main, line).output
    np.testing.assert_allclose(xs.open_study(store).outputs, TRUTH)


@pytest.mark.parametrize("output", ["out/flow.txt", "out/*", "alias"])
def test_an_old_result_in_the_project_is_no_runs_result(project, output):
    with pytest.raises(RuntimeError, match="did not write"):
        xs.Command("true {a}", output=output, project=project)(a=1)


def test_a_large_file_is_copied_again_only_after_a_run_has_changed_it(project, store, monkeypatch):
    copied, copy = [], shutil.copy2
    monkeypatch.setattr(shutil, "copy2", lambda old, new: copied.append(old.name) or copy(old, new))
    spoilers = DESIGN.a.values[[2, 5], 0]

    def model(a):
        total = sum(Path("forcing.bin").read_bytes()[:8])
        if a in spoilers:
            with open("forcing.bin", "r+b") as file:
                file.write(b"spoilt")
        return a + total

    np.testing.assert_array_equal(
        xs.evaluate(model, DESIGN, store=store, project=project), DESIGN.a
    )
    assert (copied.count("solve"), copied.count("forcing.bin")) == (8, 3)


def test_a_large_file_that_we_may_not_write_is_linked(project, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # The tests may run as root.
    linked = xs.evaluate(lambda a: float(os.path.islink("forcing.bin")), DESIGN, project=project)
    assert linked.all()


def test_a_missing_project_is_refused(store):
    with pytest.raises(ValueError, match="project must be the model's folder"):
        xs.evaluate(solve, DESIGN, store=store, project="nowhere")
    assert not store.exists()
