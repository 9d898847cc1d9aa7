"""Workers that come and go, as jobs do."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import numpy as np
import pytest

import xsobol as xs
from tests.run.soak import END_OF_LIFE, PROCESSES, Soak, worker_process
from tests.support import wait_until

pytestmark = pytest.mark.slow
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
DESIGN = xs.sample({"a": (0, 1)}, 4, scheme="ensemble", rng=0).compute(scheduler="sync")
A = DESIGN.a.values[:, 0].tolist()
EACH_ALONE, TOGETHER = {"iteration": 1}, {"iteration": 4}


@pytest.fixture
def client():
    with distributed.Client(n_workers=0, **LOCAL) as client:
        yield client


def through_jobs(client, folder, study, lifetime=None):
    """Start one worker after another until the study ends. Give its result."""
    with ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(study)
        for _ in range(16):
            arguments = client.scheduler.address, folder, lifetime
            (job := PROCESSES.Process(target=worker_process, args=arguments)).start()
            deadline = time.monotonic() + 60
            while job.is_alive() and not outcome.done() and time.monotonic() < deadline:
                time.sleep(0.01)
            job.kill()
            if outcome.done():
                return outcome.result()
            if time.monotonic() > deadline:
                break
        client.close()
        pytest.fail("The study does not end.")


def note_start(folder, a):
    with open(folder / "starts", "a") as file:
        print(a, file=file)


def starts(folder):
    return list(map(float, (folder / "starts").read_text().split()))


def test_a_run_that_finishes_while_its_worker_closes_is_kept(client, tmp_path, store):
    def model(a):
        note_start(tmp_path, a)
        os.kill(os.getpid(), END_OF_LIFE)
        wait_until(lambda: distributed.get_worker().status.name == "closing")
        time.sleep(0.3)
        return a

    def study():
        return xs.evaluate(model, DESIGN, store=store, chunks=EACH_ALONE)

    through_jobs(client, tmp_path, study)
    assert sorted(starts(tmp_path)) == sorted(A)
    with dask.config.set(scheduler="sync"):
        np.testing.assert_array_equal(xs.open_study(store).outputs, DESIGN.a)


def test_a_worker_starts_no_run_that_its_lifetime_would_cut(client, tmp_path, store):
    def model(a):
        note_start(tmp_path, a)
        time.sleep(4)
        return os.getpid()

    def study():
        return xs.evaluate(model, DESIGN.isel(iteration=[0, 1]), store=store, chunks=EACH_ALONE)

    processes = through_jobs(client, tmp_path, study, lifetime=7.9).compute(scheduler="sync")
    assert len(np.unique(processes)) == len(starts(tmp_path)) == 2


@pytest.mark.parametrize("endless", [A[2:3], A], ids=["one run", "every run"])
def test_a_run_that_outlasts_its_workers_is_reported(client, tmp_path, store, capsys, endless):
    """It sends its worker the SIGTERM that the walltime would."""
    cases = "|".join(map(repr, endless))
    script = (
        f"echo $0 >> {tmp_path}/starts; case $0 in {cases}) kill $PPID; sleep 9;; esac; echo $0"
    )
    model = xs.Command(["sh", "-c", script, "{a}"])

    def study():
        return xs.evaluate(model, DESIGN, store=store, chunks=EACH_ALONE)

    is_hopeless = endless == A
    expected = pytest.raises if is_hopeless else pytest.warns
    with expected(RuntimeError if is_hopeless else xs.XsobolWarning, match="longer walltime"):
        through_jobs(client, tmp_path, study)
    counts = xs.open_study(store).counts
    assert (counts["done"], counts["failed"]) == ((0, 1) if is_hopeless else (3, 1))
    assert starts(tmp_path).count(endless[0]) <= 4
    assert "has lost two workers" in capsys.readouterr().err


def test_what_a_cancelled_job_had_finished_is_not_made_again(client, tmp_path, store):
    def model(a):
        note_start(tmp_path, a)
        if starts(tmp_path) == A:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        return a

    through_jobs(client, tmp_path, lambda: xs.evaluate(model, DESIGN, store=store, chunks=TOGETHER))
    assert starts(tmp_path) == [*A, A[-1]]
    np.testing.assert_array_equal(xs.open_study(store).outputs.compute(scheduler="sync"), DESIGN.a)


def test_the_client_says_that_it_has_no_worker(client, tmp_path, store, capsys):
    with dask.config.set({"xsobol.log-interval": "100ms"}), ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(xs.evaluate, lambda a: a, DESIGN, store=store)
        try:
            wait_until(lambda: "has had no worker for" in capsys.readouterr().err, 20)
        finally:
            through_jobs(client, tmp_path, outcome.result)


def waiting_client(address, store):
    with distributed.Client(address):
        xs.evaluate(lambda a: a, DESIGN, store=store, chunks=EACH_ALONE)


@pytest.mark.parametrize("trouble", ["a lost result", "a suspended worker"])
def test_a_waiting_client_heeds_sigterm(client, tmp_path, store, trouble):
    address, breaker = client.scheduler.address, Soak(client.cluster, tmp_path, seed=0)
    job = PROCESSES.Process(target=worker_process, args=(address, tmp_path))
    waiting = PROCESSES.Process(target=waiting_client, args=(address, store))
    job.start()
    try:
        client.wait_for_workers(1, timeout=90)
        breaker.loser.is_armed = True
        if trouble == "a suspended worker":
            os.kill(job.pid, signal.SIGSTOP)
        waiting.start()
        wait_until(lambda: breaker.loser.victim or client.cluster.scheduler.worker_plugins)
        time.sleep(2)
        waiting.terminate()
        waiting.join(28)  # Slurm's SIGKILL comes after 30 seconds.
        assert waiting.exitcode == -signal.SIGTERM and not list(store.rglob("writer-*"))
    finally:
        waiting.kill()
        if trouble == "a suspended worker":  # The scheduler cannot close while it waits for it.
            os.kill(job.pid, signal.SIGCONT)
            client.retire_workers(list(client.nthreads()))
        job.kill()
