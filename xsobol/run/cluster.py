"""Runs a study's tasks on a `distributed` cluster.

A worker may be suspended and the scheduler may be gone, so every call that waits for an answer is
made in a thread. The study's own thread then always heeds a signal.
"""

import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from threading import Event, Thread
from typing import Any
from uuid import uuid4

from distributed import KilledWorker
from distributed.comm import CommClosedError

from xsobol.processes import seconds_to_clean_up
from xsobol.progress import duration, say, seconds_between_lines
from xsobol.run.cluster_plugin import ModelPlugin, halt_round, run_model, salvage_runs, stop_runs
from xsobol.run.schedulers import Scheduler
from xsobol.run.stopping import signals_seen
from xsobol.run.tasks import Repeat, Round, Task, TaskReport, message_of
from xsobol.run.worker import Worker

_RESENDS = 4
_MOST_STARTS = 3
"""A task that loses so many workers is taken to be the cause, or to outlast them."""
_MOST_KILLED_TASKS = 16
"""In a row. Past this, workers are dying for a reason that isolating the model does not cure."""
_LEAST_ROOM = 256
"""Tasks to keep started, so that an adaptive cluster grows."""
_SECONDS_TO_ANSWER, _SECONDS_TO_SAVE = 3.0, 10.0
_SECONDS_BETWEEN_COUNTS, _SECONDS_BETWEEN_LOOKS = 1.0, 0.1
_STARTED = object()


@dataclass(kw_only=True)
class _Submitted:
    """A task that has yet to be reported."""

    task: Task
    future: Any
    can_crash_workers: bool
    starts: int = 0


class Cluster(Scheduler):
    """The workers of a `distributed.Client`, each of which gets the model once."""

    def __init__(self, worker: Worker, client: Any) -> None:
        super().__init__(worker)
        self.client = client
        # Named for the store, so that it replaces one that a killed client left behind.
        self.name = f"xsobol-{sha256(str(worker.lease.store).encode()).hexdigest()[:16]}"
        self._kills = 0
        self._has_given_up = False
        """On a task, since the last one that finished."""
        self._submitted: dict[str, _Submitted] = {}
        self._signals, self._closed = len(signals_seen), Event()
        self._threads: dict[str, int] = self._unless_signalled(client.nthreads) or {}
        client.subscribe_topic(self.name, self._hear)
        self._send_model()
        Thread(target=self._count_workers, args=[seconds_between_lines()], daemon=True).start()

    @property
    def at_once(self) -> int:
        threads = self._threads.values()
        return max(1, len(threads) if self.worker.model.takes_turns else sum(threads))

    @property
    def room(self) -> int:
        return max(_LEAST_ROOM, 2 * self.at_once)

    @property
    def uses_processes(self) -> bool:
        return True

    def _unless_signalled(self, request: Callable[[], Any]) -> Any:
        answer = _in_a_thread(request)
        while not wait([answer], _SECONDS_BETWEEN_LOOKS).done:
            if len(signals_seen) > self._signals:
                return None
        return answer.result()

    def _send_model(self) -> None:
        send = partial(self.client.register_plugin, ModelPlugin(self.worker, self.name), self.name)
        for _ in range(_RESENDS):
            with suppress(CommClosedError):  # A worker died meanwhile.
                return self._unless_signalled(send)
        self._unless_signalled(send)

    def _count_workers(self, seconds_between_lines: float) -> None:
        last_seen = last_said = time.monotonic()
        while not self._closed.wait(min(_SECONDS_BETWEEN_COUNTS, seconds_between_lines)):
            with suppress(Exception):  # The tasks report a scheduler that is gone.
                self._threads = self.client.nthreads()
            now = time.monotonic()
            if self._threads:
                last_seen = last_said = now
            elif now - last_said >= seconds_between_lines:
                last_said = now
                say(
                    f"The cluster has had no worker for {duration(now - last_seen)}, and the study "
                    "is waiting. If its jobs are not in the queue, see their logs."
                )

    def start(self, task: Task, round: Round) -> None:
        key, model = f"run_model-{uuid4().hex}", self.worker.model
        arguments = self.name, self.worker.lease.key, key, task, round
        future = self.client.submit(run_model, *arguments, key=key)
        self._submitted[key] = _Submitted(
            task=task, future=future, can_crash_workers=not (model.is_isolated or model.is_program)
        )
        future.add_done_callback(lambda done: _in_a_thread(partial(self._fetch, done)))

    def _fetch(self, future: Any) -> None:
        """If the result has gone with its worker, this waits until Dask has made it again."""
        try:
            self._finished.put((future.key, future.result()))
        except BaseException as error:
            self._finished.put((future.key, error))

    def _hear(self, event: tuple[float, Any]) -> None:
        key, report = event[1]
        if key in self._submitted:
            self._finished.put((key, _STARTED if report is None else pickle.loads(report)))

    def finished(self, seconds: float) -> list[TaskReport]:
        news: list[Any] = super().finished(seconds)
        reports = []
        for key, outcome in news:
            submitted = self._submitted.get(key)
            if submitted is None or (outcome is _STARTED and self._may_start(submitted)):
                continue
            # While a future is held, Dask makes its runs again if their worker dies.
            self._submitted.pop(key).future.release()
            reports.append(self._report(submitted, outcome))
        return reports

    def _may_start(self, submitted: _Submitted) -> bool:
        submitted.starts += 1
        if submitted.starts == _MOST_STARTS:
            say(
                f"The task with {self._describe(submitted.task)} has lost two workers, and starts "
                "again. If runs take longer than the workers live, give those more time."
            )
        return submitted.starts <= _MOST_STARTS

    def _describe(self, task: Task) -> str:
        return self.worker.caller.blueprint.describe(*task.places()[0])

    def _report(self, submitted: _Submitted, outcome: Any) -> TaskReport:
        if outcome is _STARTED or isinstance(outcome, KilledWorker):
            return self._after_losses(submitted, outcome)
        if isinstance(outcome, BaseException):
            return TaskReport(fatal=outcome)
        if outcome is None:
            self.worker.lease.check()
            self._send_model()
            return TaskReport()
        self._kills = 0
        self._has_given_up &= not (outcome.drafts or outcome.first)
        return outcome

    def _after_losses(self, submitted: _Submitted, outcome: Any) -> TaskReport:
        """For a task whose workers keep going. Runs that the report does not name stay pending."""
        if submitted.can_crash_workers or submitted.starts < _MOST_STARTS:
            # Only a process of its own shows which run is to blame.
            if (isolated := self.worker.model.isolated()) is not self.worker.model:
                self.worker = replace(self.worker, model=isolated)
                self._send_model()
            self._kills += 1
            is_hopeless = self._kills > _MOST_KILLED_TASKS and isinstance(outcome, KilledWorker)
            return TaskReport(fatal=outcome if is_hopeless else None)
        task = submitted.task
        error = RuntimeError(
            f"The task with {self._describe(task)} was started {_MOST_STARTS} times, and its "
            "worker went each time before it had finished. Give the workers a longer walltime and "
            "lifetime, or more memory."
        )
        if self._has_given_up or isinstance(task, Repeat):
            return TaskReport(fatal=error)  # The others are likely to go the same way.
        self._has_given_up = True
        return TaskReport(failures=dict.fromkeys(task.places(), message_of(error)))

    def halt(self, round: Round) -> None:
        super().halt(round)
        request = partial(self.client.run, halt_round, round.name, on_error="ignore")
        _answers([request], _SECONDS_TO_ANSWER)

    def salvage(self) -> list[TaskReport]:
        counts = _answers([self.client.nthreads], _SECONDS_TO_ANSWER)
        workers = counts[0] if counts else {}
        ask = partial(self.client.run, salvage_runs, self.name)
        answers = _answers((partial(ask, workers=[each]) for each in workers), _SECONDS_TO_SAVE)
        return [report for answer in answers for reports in answer.values() for report in reports]

    def close(self) -> None:
        self._closed.set()
        was_cut_short = bool(self._submitted)
        while self._submitted:
            self._submitted.popitem()[1].future.release()
        may_clean_up = was_cut_short and self.client.status == "running"
        stop = partial(self.client.run, stop_runs, self.name, self.worker.lease.key)
        _answers([stop], _SECONDS_TO_ANSWER + may_clean_up * seconds_to_clean_up())
        farewells = self.client.unsubscribe_topic, self.client.unregister_worker_plugin
        _answers((partial(each, self.name) for each in farewells), _SECONDS_TO_ANSWER)


def _in_a_thread(request: Callable[[], Any]) -> Future[Any]:
    """In a daemon, since an executor's threads would hold up the exit."""
    answer: Future[Any] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=ask, daemon=True).start()
    return answer


def _answers(requests: Iterable[Callable[[], Any]], seconds: float) -> list[Any]:
    """Those that come in time."""
    answered = wait(list(map(_in_a_thread, requests)), seconds).done
    return [answer.result() for answer in answered if not answer.exception()]
