"""Hands a study's tasks to the active Dask scheduler, and their outcomes back as they finish."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from itertools import islice
from typing import Any

import cloudpickle
import dask.base
import dask.local
import dask.threaded
from dask.task_spec import Task
from zarr.storage import MemoryStore

from xsobol.study.lazy import active_client
from xsobol.study.worker import Block, FirstRuns, Outcome, Worker, halted

Tasks = Iterable[Block | FirstRuns]
Report = Callable[[list[Outcome]], bool]
"""Records outcomes, and says whether to go on."""

_TASKS_PER_GRAPH = 4096
_MOST_KILLED_TASKS = 16
"""In a row. Past this, workers are dying for a reason that isolating the model does not cure."""


def check_reachable(store: object) -> None:
    in_this_process = dask.base.get_scheduler() in (None, dask.threaded.get, dask.local.get_sync)
    if isinstance(store, MemoryStore) and not in_this_process:
        raise ValueError(
            "Workers in other processes cannot see a store in memory. Use a folder or a URL."
        )


def pool_for(worker: Worker) -> "LocalPool | ClusterPool":
    client = active_client()
    return ClusterPool(client, worker) if client else LocalPool(worker)


class LocalPool:
    def __init__(self, worker: Worker) -> None:
        self.worker = worker

    def run(self, tasks: Tasks, report: Report) -> None:
        scheduler = dask.base.get_scheduler() or dask.threaded.get
        remaining, key = iter(tasks), self.worker.lease.key
        while key not in halted and (wave := list(islice(remaining, _TASKS_PER_GRAPH))):
            # Dask starts independent tasks from the largest key, and early iterations should go first.
            keys = [("run-block", len(wave) - i) for i in range(len(wave))]
            graph = {name: Task(name, self.worker, task) for name, task in zip(keys, wave)}
            reported: set[Any] = set()

            def finished(
                name: Any, outcome: Outcome, *_: Any, reported: set[Any] = reported
            ) -> None:
                if name not in reported and isinstance(outcome, Outcome):
                    reported.add(name)
                    if not report([outcome]):
                        halted.add(key)

            outcomes = scheduler(graph, keys, callbacks=[(None, None, None, finished, None)])
            for name, outcome in zip(keys, outcomes):  # A scheduler need not call back.
                finished(name, outcome)

    def close(self) -> None:
        halted.add(self.worker.lease.key)
        self.worker.close()


def _plugin(worker: Worker) -> Any:
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        """Keeps the model on every worker, those that join later too. A task unpickles it, so
        that a failure to do so is reported like any other."""

        def __init__(self, pickled: bytes) -> None:
            self.pickled = pickled

        @cached_property
        def worker(self) -> Worker:
            return pickle.loads(self.pickled)

        def teardown(self, worker: object) -> None:
            if "worker" in self.__dict__:
                self.worker.close()

    return Holder(cloudpickle.dumps(worker))


def run_model(plugin: str, lease_key: str, task: Block | FirstRuns) -> Outcome:
    from distributed import get_worker

    worker = get_worker().plugins[plugin].worker  # type: ignore[attr-defined]
    return worker(task) if worker.lease.key == lease_key else Outcome()


def _halt(lease_key: str) -> None:
    halted.add(lease_key)


class ClusterPool:
    def __init__(self, client: Any, worker: Worker) -> None:
        self.client, self.worker = client, worker
        # Named for the store, so that it replaces one that a killed client left behind.
        self.name = f"xsobol-{sha256(str(worker.lease.store).encode()).hexdigest()[:16]}"
        self.kills = 0
        client.register_plugin(_plugin(worker), name=self.name)

    def run(self, tasks: Tasks, report: Report) -> None:
        from distributed import as_completed

        remaining: Iterator[Block | FirstRuns] = iter(tasks)
        running, key = as_completed(loop=self.client.loop), self.worker.lease.key

        def submit_more() -> None:
            # Enough to keep all threads busy, and to make an adaptive cluster grow.
            room = max(256, 2 * sum(self.client.nthreads().values())) - running.count()
            for task in islice(remaining, max(0, room)):
                running.add(self.client.submit(run_model, self.name, key, task, pure=False))

        submit_more()
        going_on = True
        for futures in running.batches():
            outcomes = [self._outcome(future) for future in futures]
            if not report(outcomes) and going_on:
                going_on = False
                self.client.run(_halt, key, on_error="ignore")
            if going_on:
                submit_more()

    def _outcome(self, future: Any) -> Outcome:
        from distributed import KilledWorker

        try:
            outcome = future.result()
        except KilledWorker as error:
            # Only a process of its own shows which run is to blame. The task's runs stay pending.
            isolated = self.worker.isolated()
            if isolated is not self.worker:
                self.worker = isolated
                self.client.register_plugin(_plugin(isolated), name=self.name)
            self.kills += 1
            return Outcome(fatal=error if self.kills > _MOST_KILLED_TASKS else None)
        except Exception as error:
            return Outcome(fatal=error)
        self.kills = 0
        return outcome

    def close(self) -> None:
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            self.client.run(_halt, self.worker.lease.key, on_error="ignore")
            self.client.unregister_worker_plugin(self.name)
