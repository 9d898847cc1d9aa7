"""A program that is stopped gets SIGTERM and time to clean up, while its folder is still there."""

import os
import signal
import subprocess

import dask
import psutil
import pytest

import xsobol as xs
from tests.support import python_process, wait_until

pytestmark = pytest.mark.slow
WRAPPER = """
echo 7 > job
(trap 'sleep 0.5; cp job "$1/cleaned"; exit' TERM; touch "$1/$2"; sleep 60 & wait) &
wait
"""
"""The wrapper itself ends at once, as a shell around `mpirun` does."""


def test_a_timeout_leaves_time_to_clean_up(tmp_path):
    with pytest.raises(RuntimeError, match="timed out after 1 s"):
        xs.Command(["sh", "-c", WRAPPER, "sh", tmp_path, "{a}"], timeout=1)(a=1)
    assert (tmp_path / "cleaned").read_text() == "7\n"


def test_a_program_that_ignores_sigterm_is_killed_with_what_it_starts_later(tmp_path):
    script = f"trap 'sleep 60 & echo $! > {tmp_path}/late' TERM; while :; do sleep 0.05; done"
    command = xs.Command(["sh", "-c", script, "{a}"], timeout=1)
    with dask.config.set({"xsobol.clean-up-time": 1}), pytest.raises(RuntimeError, match="timed"):
        command(a=1)
    late = int((tmp_path / "late").read_text())
    wait_until(lambda: not psutil.pid_exists(late) or psutil.Process(late).status() == "zombie", 20)


def wrapped(a):
    subprocess.run(["sh", "-c", WRAPPER, "sh", os.environ["NOTES"], "started"])


@pytest.mark.parametrize("how", ["command", "function", "terminal"])
def test_an_interrupt_leaves_time_to_clean_up_and_says_what_is_saved(tmp_path, store, how):
    xs.create_study(xs.sample({"a": (0, 1)}, 4, scheme="ensemble", rng=0), store)
    (tmp_path / "wrapper").write_text(f"trap 'sleep 6' INT\n{WRAPPER}")
    model = ["--command", f"sh {tmp_path}/wrapper {tmp_path} started {{a}}"]
    if how == "function":
        model = ["--model", f"{__name__}:wrapped", "--workers", 1]
    start = "import signal, xsobol.cli; signal.signal(2, signal.default_int_handler); "
    start += "xsobol.cli.main()"
    with python_process(
        *("-c", start, "run", store, "--workdir", tmp_path / "scratch", *model),
        env={**os.environ, "NOTES": str(tmp_path)},
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        wait_until((tmp_path / "started").exists)
        (os.killpg if how == "terminal" else os.kill)(process.pid, signal.SIGINT)
        said = process.stderr.read().decode()
    assert (tmp_path / "cleaned").read_text() == "7\n"
    assert "0 of 4 runs saved" in said and "Traceback" not in said
