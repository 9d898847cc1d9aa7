"""Where a study's tasks run: in the calling thread, in local threads, or on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from dask import task_spec

from xsobol.run.stopping import halted
from xsobol.run.tasks import Round, Task, TaskReport
from xsobol.run.worker import Worker

_TASKS_FOR_OTHER_SCHEDULERS = 256


class Scheduler(ABC):
    """Starts tasks, and hands back their reports."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._finished: SimpleQueue[Any] = SimpleQueue()

    @property
    def at_once(self) -> int:
        """How many runs can be under way."""
        return 1

    @property
    def room(self) -> int:
        """How many tasks to keep started."""
        return self.at_once

    @property
    def uses_processes(self) -> bool:
        return self.worker.model.is_isolated and self.at_once > 1

    @abstractmethod
    def start(self, task: Task, round: Round) -> None:
        """Its report will come from `finished`."""

    def finished(self, seconds: float) -> list[TaskReport]:
        """The reports that have come, after waiting so long for the first."""
        found = []
        with suppress(Empty):
            found.append(self._finished.get(timeout=seconds))
            while True:
                found.append(self._finished.get_nowait())
        return found

    def halt(self, round: Round) -> None:
        """Tell the tasks to save and stop after their current run."""
        halted.add(round.name)

    def salvage(self) -> list[TaskReport]:
        return self.worker.salvage()

    def close(self) -> None:
        self.worker.model.stop_runs()
        self.worker.model.close()


class CallingThread(Scheduler):
    """Calls the model in this thread. Another may save one block while the next is made."""

    def __init__(self, worker: Worker) -> None:
        super().__init__(worker)
        self._saver: Thread | None = None
        self._unreported = 0
        self._can_go_on = False

    @property
    def room(self) -> int:
        """Always for one more, since `start` returns only once the runs are made."""
        return self._unreported + 1

    def start(self, task: Task, round: Round) -> None:
        outcome = self.worker.begin(task, round)
        self._unreported += 1
        earlier, self._saver = self._saver, None
        if isinstance(outcome, TaskReport):
            self._finished.put(outcome)
        else:
            self._saver = Thread(target=lambda: self._finished.put(outcome()), daemon=True)
            self._saver.start()
            self._can_go_on = True
        if earlier:
            earlier.join()

    def finished(self, seconds: float) -> list[TaskReport]:
        reports = super().finished(0 if self._can_go_on else seconds)
        self._unreported -= len(reports)
        self._can_go_on = False
        return reports

    def salvage(self) -> list[TaskReport]:
        """No run is under way, so there is only a save to wait for."""
        if self._saver:
            self._saver.join()
        return self.finished(0)


class Threads(Scheduler):
    """A thread for each task. They are daemons, so that a long run cannot hold up the exit."""

    def __init__(self, worker: Worker, count: int) -> None:
        super().__init__(worker)
        self.count = count

    @property
    def at_once(self) -> int:
        return self.count

    def start(self, task: Task, round: Round) -> None:
        Thread(target=lambda: self._finished.put(self._run(task, round)), daemon=True).start()

    def _run(self, task: Task, round: Round) -> TaskReport:
        return self.worker(task, round)


class OtherDask(Threads):
    """Any other Dask scheduler. Each task is a graph of its own, so it reports when it ends."""

    def __init__(self, worker: Worker, get: Callable[..., Any]) -> None:
        # For an Executor, Dask gives its own scheduler with the pool's size filled in.
        size = get.args[-1] if isinstance(get, partial) and get.args else None
        super().__init__(worker, size if isinstance(size, int) else _TASKS_FOR_OTHER_SCHEDULERS)
        self.get = get

    @property
    def uses_processes(self) -> bool:
        return True

    def _run(self, task: Task, round: Round) -> TaskReport:
        key = f"run-block-{round.name}-{id(task)}"
        try:
            return self.get({key: task_spec.Task(key, self.worker, task, round)}, [key])[0]
        except BaseException as error:
            return TaskReport(fatal=error)
