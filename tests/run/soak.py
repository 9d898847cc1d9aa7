"""Breaks a study in many ways at seeded moments, and compares it with an unbroken one.

`python -m tests.run.soak` makes 300 faults. It kills, interrupts and terminates the client, kills
workers, suspends them until their tasks have gone to others, and repeats finished tasks with a
model that gives wrong values.
"""

import asyncio
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import dask
import distributed
import numpy as np
import xarray as xr

import xsobol as xs
from tests.support import UNIT, wait_until
from xsobol.run import rounds, worker
from xsobol.run.tasks import Round

STAGES = {"creation": None, "writing": (16, "radial"), "growth": (32, "symmetric")}
SIGNALS = {"kill": signal.SIGKILL, "interrupt": signal.SIGINT, "terminate": signal.SIGTERM}
FAULTS = [
    ("kill the client", "inline"),
    ("suspend a worker", "cluster"),
    ("interrupt the client", "threads"),
    ("repeat tasks", "threads"),
    ("kill a worker", "cluster"),
    ("terminate the client", "cluster"),
    ("kill the client", "cluster"),
    ("suspend a worker", "cluster"),
    ("interrupt the client", "cluster"),
    ("terminate the client", "inline"),
    ("repeat tasks", "inline"),
]
# Forks of a process that has made the imports start at once.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["xsobol.run.rounds", "xsobol.run.cluster", "scipy.stats"])


def design(n, scheme):
    return xs.sample(UNIT, n, scheme=scheme, rng=0)


def model(a, b, c):
    time.sleep(0.002)
    return {"map": a + b * np.arange(50.0), "number": a * c}


def wrong_model(a, b, c):
    return {name: values + 1000 for name, values in model(a, b, c).items()}


def run_stage(store, stage, threadsafe=None):
    if STAGES[stage] is None:
        return xs.create_study(design(*STAGES["writing"]), store)
    chunks = {"iteration": 4, "map_dim_0": 25}
    xs.evaluate(model, design(*STAGES[stage]), store=store, chunks=chunks, threadsafe=threadsafe)


def repeat_old_tasks(seed):
    """Before each task starts, run an earlier one again, as Dask may. Give the list of repeats."""
    generator, started, repeats, make = np.random.default_rng(seed), [], [], rounds.scheduler_for

    def repeating(original, **options):
        scheduler = make(original, **options)
        start = scheduler.start
        stale = replace(original, model=replace(original.model, call=wrong_model))

        def start_after_a_repeat(task, round):
            if started:
                old = started[generator.integers(len(started))]
                repeats.append(stale(old, Round(name="stale", edition=round.edition)))
            started.append(task)
            start(task, round)

        scheduler.start = start_after_a_repeat
        return scheduler

    rounds.scheduler_for = repeating
    return repeats


def client_process(pipe, store, stage, fault, where, address, seed):
    """It says when the stage begins and ends, so that a fault lands where it is aimed."""
    worker.LONGEST_UNSAVED = 0.02  # Blocks are then written several times.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    repeats = repeat_old_tasks(seed) if fault == "repeat tasks" else []
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if where == "cluster":
            stack.enter_context(distributed.Client(address))
        design(*STAGES["writing"])
        pipe.send("begun")
        run_stage(store, stage, threadsafe=where == "threads")
        pipe.send(any(report.drafts or report.first for report in repeats))


def worker_process(address, folder):
    async def serve():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        async with distributed.Worker(
            address,
            nthreads=1,
            name=os.getpid(),
            local_directory=folder,
            silence_logs=50,
            **options,
        ) as serving:
            await serving.finished()

    worker.LONGEST_UNSAVED = 0.02
    asyncio.run(serve())
    time.sleep(1)  # One that was given up for dead still finishes its task.


class Soak:
    """A cluster of two workers, and the faults that befall it and its clients."""

    def __init__(self, cluster, folder, seed):
        self.cluster, self.folder, self.generator = cluster, folder, np.random.default_rng(seed)
        self.workers, self.wakers = [], []

    def fill_up(self):
        for _ in range(2 - len(self.cluster.scheduler.workers)):
            arguments = self.cluster.scheduler_address, self.folder
            self.workers.append(PROCESSES.Process(target=worker_process, args=arguments))
            self.workers[-1].start()
        wait_until(lambda: len(self.cluster.scheduler.workers) == 2)

    def strike_worker(self, fault):
        scheduler = self.cluster.scheduler
        victim = max(scheduler.workers.values(), key=lambda each: len(each.processing))
        if fault == "kill a worker":
            os.kill(victim.name, signal.SIGKILL)
        else:
            os.kill(victim.name, signal.SIGSTOP)
            pause = self.generator.uniform(0.1, 1.5)
            self.wakers.append(threading.Timer(pause, os.kill, [victim.name, signal.SIGCONT]))
            self.wakers[-1].start()
            # As the scheduler does by itself after five silent minutes.
            self.cluster.sync(scheduler.remove_worker, victim.address, stimulus_id="soak")
        wait_until(lambda: victim.address not in scheduler.workers)

    def attempt(self, store, stage, fault, where):
        """Run a stage in a client of its own. Say whether the fault came while it was under way."""
        self.fill_up()
        ours, theirs = PROCESSES.Pipe()
        arguments = store, stage, fault, where, self.cluster.scheduler_address
        seed = self.generator.integers(2**32)
        client = PROCESSES.Process(target=client_process, args=(theirs, *arguments, seed))
        client.start()
        theirs.close()
        try:
            assert ours.recv() == "begun"
            if fault == "repeat tasks":
                return ours.recv()
            # Early moments, when arrays are made and resized, are drawn as often as late ones.
            latest = 0.15 if stage == "creation" else 0.7
            time.sleep(np.exp(self.generator.uniform(np.log(0.01), np.log(latest))))
            if "worker" in fault:
                wait_until(lambda: ours.poll() or self.cluster.scheduler.tasks)
            if ours.poll():
                return False
            if "worker" in fault:
                self.strike_worker(fault)
                ours.recv()  # The study goes on to its end.
            else:
                os.kill(client.pid, SIGNALS[fault.split()[0]])
            return True
        finally:
            client.join(90)
            is_stuck = client.is_alive()
            client.kill()
            assert not is_stuck

    def close(self):
        for waker in self.wakers:
            waker.join()
        for process in self.workers:
            process.kill()


@contextmanager
def soaking(seed):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(n_workers=0, **local) as c,
    ):
        breaker = Soak(c, folder, seed)
        try:
            yield breaker
        finally:
            breaker.close()


def assert_finished_runs_are_right(store, unbroken):
    try:
        study = xs.open_study(store)
        outputs, done = study.outputs.compute(), study.status == "done"
    except ValueError as error:
        assert "no study" in str(error) or "no outputs yet" in str(error)
        return
    expected = unbroken.sel(iteration=done.iteration, run=done.run).where(done)
    xr.testing.assert_equal(outputs, expected)


def soak(faults, seed=0):
    """Give the number of faults that landed, by kind."""
    landed, plans = Counter(), cycle(FAULTS)
    whole = design(*STAGES["growth"])
    unbroken, plan, stores = xs.evaluate(model, whole, threadsafe=True).compute(), next(plans), []
    with soaking(seed) as breaker, dask.config.set(scheduler="threads"):
        while landed.total() < faults:
            assert len(stores) < 2 * faults, "The faults come too late."
            stores.append(store := Path(breaker.folder) / f"{len(stores)}.zarr")
            for stage in STAGES:
                applies = stage != "creation" or "client" in plan[0]
                if applies and landed.total() < faults and breaker.attempt(store, stage, *plan):
                    landed[plan[0]] += 1
                    plan = next(plans)
                    assert_finished_runs_are_right(store, unbroken)
                run_stage(store, stage, threadsafe=True)
        for waker in breaker.wakers:  # The last sleepers, too, get their chance to do harm.
            waker.join()
        time.sleep(0.5)
        for store in stores:
            study = xs.open_study(store)
            xr.testing.assert_identical(study.outputs.compute(), unbroken)
            xr.testing.assert_identical(study.design.compute(), whole.compute())
    return landed


if __name__ == "__main__":
    from tests.run import soak as imported  # So that workers know the model by its module.

    for kind, count in sorted(imported.soak(int(sys.argv[1]) if sys.argv[1:] else 300).items()):
        print(f"{count} times '{kind}': each store equals the unbroken one")
