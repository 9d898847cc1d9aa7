"""What a study keeps on each Dask worker, and how that worker leaves without losing a run."""

import asyncio
import pickle
import signal
import threading
import time
from contextlib import suppress
from functools import cached_property
from typing import Any

import psutil
from distributed import Client, Status, WorkerPlugin, get_worker

from xsobol.run.isolation import pickled
from xsobol.run.stopping import Handlers, halted, replace_handlers, restore_handlers, signals_seen
from xsobol.run.tasks import Round, Task, TaskReport
from xsobol.run.worker import Worker

_SECONDS_BETWEEN_LOOKS = 0.05
_SECONDS_TO_CONNECT = 10


class ModelPlugin(WorkerPlugin):
    """Keeps the model on every worker, those that join later too.

    A task unpickles it, so that a failure to do so is reported like any other. Events under the
    plugin's name tell the client of each task: `(key, None)` when it starts, and `(key, report)`
    from a worker that Dask no longer fetches results from.
    """

    def __init__(self, worker: Worker, name: str) -> None:
        self.pickled, self.lease_key, self.name = pickled(worker), worker.lease.key, name
        self._usual: Handlers = {}
        self._under_way: dict[str, Round] = {}
        self._unfetched: dict[str, TaskReport] = {}
        self._longest_task = 0.0
        self._end_of_life = float("inf")

    @cached_property
    def worker(self) -> Worker:
        worker: Worker = pickle.loads(self.pickled)
        worker.model.require_same_code()
        return worker

    @property
    def is_used(self) -> bool:
        return "worker" in self.__dict__

    def setup(self, worker: Any) -> None:
        self._usual = replace_handlers(self._save_first)
        has_own_process = threading.current_thread() is threading.main_thread()
        if worker.lifetime and has_own_process:
            self._end_of_life = psutil.Process().create_time() + worker.lifetime

    def carry_out(self, key: str, task: Task, round: Round, dask_worker: Any) -> TaskReport:
        if self._longest_task and time.time() + self._longest_task > self._end_of_life:
            self._retire(dask_worker)
            return TaskReport()
        self._under_way[key] = round
        try:
            if (report := self.worker.take_over(task)) is None:
                dask_worker.log_event(self.name, (key, None))
                report = self.worker(task, round)
            self._unfetched[key] = report
        finally:
            del self._under_way[key]
        self._longest_task = max(self._longest_task, report.seconds - report.seconds_starting)
        return report

    def _retire(self, dask_worker: Any) -> None:
        """Leave early, and the task to another, in place of starting a run that would be cut."""
        while self._under_way:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        dask_worker.loop.add_callback(dask_worker.close_gracefully)
        while dask_worker.status not in (Status.closing, Status.closed, Status.failed):
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish == "forgotten":
            self._unfetched.pop(key, None)

    def _save_first(self, number: int, frame: Any) -> None:
        """A terminal or a batch system signals the workers too, and they end at once."""
        signals_seen.append(number)
        if self.is_used:
            with suppress(Exception):
                self.worker.salvage_into_notes(self._unfetched.copy().values())
            self.worker.model.stop_runs()
        restore_handlers(self._usual)
        signal.raise_signal(number)

    async def teardown(self, worker: Any) -> None:
        if worker.status == Status.closing and (self._under_way or self._unfetched):
            try:
                await self._finish_and_report(worker)
            except OSError:  # The scheduler is gone, and so nobody is waiting.
                await asyncio.to_thread(self.worker.model.stop_runs)
        restore_handlers(self._usual)
        if self.is_used:
            self.worker.model.close()

    async def _finish_and_report(self, dask_worker: Any) -> None:
        """Dask has given up on this worker's tasks, but a run may be close to its end."""
        halted.update(round.name for round in self._under_way.copy().values())
        async with Client(
            dask_worker.scheduler.address,
            security=dask_worker.security,
            timeout=_SECONDS_TO_CONNECT,
            asynchronous=True,
            set_as_default=False,
        ) as messenger:
            while self._under_way or self._unfetched:
                if self._unfetched:
                    key, report = self._unfetched.popitem()
                    await messenger.log_event(self.name, (key, pickled(report)))
                else:
                    await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)


def run_model(name: str, lease_key: str, key: str, task: Task, round: Round) -> TaskReport | None:
    """None if the worker has lost the model, or another client has replaced it."""
    dask_worker = get_worker()
    plugin: Any = dask_worker.plugins.get(name)
    is_current = plugin is not None and plugin.lease_key == lease_key
    return plugin.carry_out(key, task, round, dask_worker) if is_current else None


def halt_round(round_name: str) -> None:
    halted.add(round_name)


def salvage_runs(name: str, dask_worker: Any) -> list[TaskReport]:
    plugin = dask_worker.plugins.get(name)
    return plugin.worker.salvage() if plugin is not None and plugin.is_used else []


async def stop_runs(name: str, lease_key: str, dask_worker: Any) -> None:
    plugin = dask_worker.plugins.get(name)
    if plugin is not None and plugin.is_used and plugin.lease_key == lease_key:
        await asyncio.to_thread(plugin.worker.model.stop_runs)
