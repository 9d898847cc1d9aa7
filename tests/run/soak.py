"""Breaks a study in many ways at seeded moments, and compares it with an unbroken one.

`python -m tests.run.soak [FAULTS [SEED]]` makes 1,000 faults. It kills, interrupts and terminates
the client, and terminates it together with its workers, as a walltime does. It kills workers, also
just as they hold a result, terminates them, and ends their lifetime. It suspends them, or cuts them
off from the scheduler while they work on, until their tasks have gone to others. And it repeats
finished tasks with a wrong model.
"""

import asyncio
import faulthandler
import gc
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
from functools import partial
from itertools import cycle
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import xarray as xr

import xsobol as xs
from tests.support import UNIT, wait_until
from xsobol.run import rounds
from xsobol.run.tasks import Round

STAGES = {"creation": None, "writing": (16, "radial"), "growth": (32, "symmetric")}
PROCESSOR_SECONDS = {"creation": 0.06, "writing": 0.25, "growth": 0.4}
"""About what a client spends on each stage."""
SIGNALS = {"kill": signal.SIGKILL, "interrupt": signal.SIGINT, "terminate": signal.SIGTERM}
CUT_OFF, END_OF_LIFE = signal.SIGUSR1, signal.SIGUSR2
SHOW_THREADS = signal.SIGUSR1
WORKER_SIGNALS = {
    "kill a worker": signal.SIGKILL,
    "terminate a worker": signal.SIGTERM,
    "suspend a worker": signal.SIGSTOP,
    "cut off a worker": CUT_OFF,
    "end a worker's lifetime": END_OF_LIFE,
}
FAULTS = [
    ("kill the client", "inline"),
    ("suspend a worker", "cluster"),
    ("interrupt the client", "threads"),
    ("repeat tasks", "threads"),
    ("kill a worker", "cluster"),
    ("terminate the client", "cluster"),
    ("cut off a worker", "cluster"),
    ("end a worker's lifetime", "cluster"),
    ("terminate a worker", "cluster"),
    ("lose a worker's result", "cluster"),
    ("terminate the client's whole job", "cluster"),
    ("kill the client", "cluster"),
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
        xs.create_study(design(*STAGES["writing"]), store)
        return None
    chunks = {"iteration": 4, "map_dim_0": 25}
    drawn = design(*STAGES[stage])
    return xs.evaluate(model, drawn, store=store, chunks=chunks, threadsafe=threadsafe)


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
    gc.freeze()  # Or each collection would copy the memory that it shares with its parent.
    dask.config.set({"xsobol.save-interval": "20ms"})  # Blocks are then written several times.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    faulthandler.register(SHOW_THREADS, file=sys.__stderr__)
    repeats = repeat_old_tasks(seed) if fault == "repeat tasks" else []
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if where == "cluster":
            stack.enter_context(distributed.Client(address))
        design(*STAGES["writing"])
        pipe.send("begun")
        run_stage(store, stage, threadsafe=where == "threads")
        pipe.send(any(report.drafts or report.first for report in repeats))


def worker_process(address, folder, lifetime=None):
    async def serve():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        async with distributed.Worker(
            address,
            nthreads=1,
            name=os.getpid(),
            local_directory=folder,
            silence_logs=50,
            lifetime=lifetime,
            **options,
        ) as serving:
            retire = partial(serving.loop.add_callback, serving.close_gracefully)
            asyncio.get_running_loop().add_signal_handler(END_OF_LIFE, retire)
            await serving.finished()

    gc.freeze()
    dask.config.set({"distributed.worker.profile.enabled": False})
    # The thread that talks to the scheduler falls silent, and the one that makes runs goes on.
    signal.signal(CUT_OFF, lambda *_: time.sleep(0.5))
    asyncio.run(serve())
    time.sleep(1)  # One that was given up for dead still finishes its task.


class ResultLoser(distributed.SchedulerPlugin):
    """Once armed, it kills the next worker that finishes a task, before the result is fetched."""

    is_armed, victim = False, None

    def __init__(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *_, worker=None, **__):
        if self.is_armed and finish == "memory":
            self.is_armed, self.victim = False, worker
            os.kill(self.scheduler.workers[worker].name, signal.SIGKILL)


class Soak:
    """A cluster of two workers, and the faults that befall it and its clients."""

    def __init__(self, cluster, folder, seed):
        self.cluster, self.folder, self.generator = cluster, folder, np.random.default_rng(seed)
        self.workers, self.wakers = [], []
        self.loser = ResultLoser(cluster.scheduler)
        cluster.scheduler.add_plugin(self.loser)

    def fill_up(self):
        for _ in range(2 - len(self.cluster.scheduler.workers)):
            arguments = self.cluster.scheduler_address, self.folder
            self.workers.append(PROCESSES.Process(target=worker_process, args=arguments))
            self.workers[-1].start()
        wait_until(lambda: len(self.cluster.scheduler.workers) == 2)

    def strike_worker(self, fault):
        scheduler = self.cluster.scheduler
        victim = max(scheduler.workers.values(), key=lambda each: len(each.processing))
        os.kill(victim.name, WORKER_SIGNALS[fault])
        if fault == "suspend a worker":
            pause = self.generator.uniform(0.1, 1.5)
            self.wakers.append(threading.Timer(pause, os.kill, [victim.name, signal.SIGCONT]))
            self.wakers[-1].start()
        if fault in ("suspend a worker", "cut off a worker"):
            # As the scheduler does by itself after five silent minutes.
            self.cluster.sync(scheduler.remove_worker, victim.address, stimulus_id="soak")
        wait_until(lambda: victim.address not in scheduler.workers)

    def terminate_all_workers(self):
        for worker in list(self.cluster.scheduler.workers.values()):
            os.kill(worker.name, signal.SIGTERM)
        wait_until(lambda: not self.cluster.scheduler.workers)

    def wait_for_a_moment(self, stage, client, has_ended):
        """By the client's processor time, or on a busy machine every fault would come early."""
        process = psutil.Process(client.pid)

        def seconds_used():
            with suppress(psutil.NoSuchProcess):
                return sum(process.cpu_times()[:2])
            return np.inf

        moment = seconds_used() + self.generator.uniform(0, PROCESSOR_SECONDS[stage])
        wait_until(lambda: has_ended() or seconds_used() >= moment)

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
            self.wait_for_a_moment(stage, client, has_ended=ours.poll)
            if "worker" in fault:
                wait_until(lambda: ours.poll() or self.cluster.scheduler.tasks)
            if ours.poll():
                return False
            if fault == "lose a worker's result":
                self.loser.is_armed, self.loser.victim = True, None
                ours.recv()
                self.loser.is_armed = False
                wait_until(lambda: self.loser.victim not in self.cluster.scheduler.workers)
                return self.loser.victim is not None
            if "worker" in fault:
                self.strike_worker(fault)
                ours.recv()  # The study goes on to its end.
            else:
                os.kill(client.pid, SIGNALS[fault.split()[0]])
                if "whole job" in fault:
                    self.terminate_all_workers()
            return True
        finally:
            client.join(90)
            if is_stuck := client.is_alive():
                os.kill(client.pid, SHOW_THREADS)
                client.join(1)
            client.kill()
            assert not is_stuck, f"The client hangs after {fault!r} ({where}, {stage})."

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


def assert_no_run_is_lost_or_wrong(store, unbroken, *, earlier):
    """`earlier` holds the outputs of the stage before, if it had any."""
    try:
        study = xs.open_study(store)
        outputs, done = study.outputs.compute(), study.status == "done"
    except ValueError as error:
        assert earlier is None and ("no study" in str(error) or "no outputs yet" in str(error))
        return
    if earlier is not None:
        assert done.sel(iteration=earlier.iteration, run=earlier.run).all()
    expected = unbroken.sel(iteration=done.iteration, run=done.run).where(done)
    xr.testing.assert_equal(outputs, expected)


def soak(faults=1000, seed=0):
    """Give the number of faults that landed, by kind."""
    landed, plans = Counter(), cycle(FAULTS)
    whole = design(*STAGES["growth"])
    unbroken, plan, stores = xs.evaluate(model, whole, threadsafe=True).compute(), next(plans), []
    with soaking(seed) as breaker, dask.config.set(scheduler="threads"):
        while landed.total() < faults:
            assert len(stores) < 2 * faults, "The faults come too late."
            stores.append(store := Path(breaker.folder) / f"{len(stores)}.zarr")
            earlier = None
            for stage in STAGES:
                applies = stage != "creation" or "client" in plan[0]
                if applies and landed.total() < faults and breaker.attempt(store, stage, *plan):
                    landed[plan[0]] += 1
                    if "worker" in plan[0]:  # That study must have ended with nothing missing.
                        assert not {"pending", "failed"} & {
                            *xs.open_study(store).status.values.flat
                        }
                    plan = next(plans)
                    assert_no_run_is_lost_or_wrong(store, unbroken, earlier=earlier)
                earlier = run_stage(store, stage, threadsafe=True)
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

    gc.freeze()
    for kind, count in sorted(imported.soak(*map(int, sys.argv[1:])).items()):
        print(f"{count} times '{kind}': each store equals the unbroken one")
