"""Makes the runs that a store lacks, in rounds of tasks."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from xsobol.cautions import RunWarning, warn
from xsobol.decoding.errors import OutputError
from xsobol.design.blueprint import Blueprint
from xsobol.design.labels import ITERATION
from xsobol.progress import progress_bar, say
from xsobol.run import forecast
from xsobol.run.ledger import Ledger
from xsobol.run.placement import check_reachable, scheduler_for
from xsobol.run.preparing import Model, PreparedModel, shared_folder_warning
from xsobol.run.repeating import repeat_warning, spread_out
from xsobol.run.schedulers import Scheduler
from xsobol.run.stopping import Interruption
from xsobol.run.tasks import Block, FirstRuns, Repeat, Round, Task, TaskReport
from xsobol.run.worker import Worker
from xsobol.run.working_folder import FolderWatch
from xsobol.store.claim import Claim, claiming
from xsobol.store.draft_notes import adopt_notes
from xsobol.store.identity import Identity
from xsobol.store.location import StoreLike, locate
from xsobol.store.store import DONE, FAILED, PENDING
from xsobol.store.stored_form import declare_missing
from xsobol.store.study import Study

_ITERATIONS_FOR_FIRST_RUNS = 1024
_SECONDS_BETWEEN_LOOKS = 0.2
_SLOW_SECONDS = 60.0
_SECONDS_OF_GRACE = 2.0
"""How long an interrupted study waits for the runs under way."""
_FOLDER_CHECKED = "subfolders_checked"
"""The record's key for a fingerprint of a model that was seen to share no scratch file."""


@dataclass(frozen=True, kw_only=True)
class StoreOptions:
    """The arguments of `evaluate` that apply to a store."""

    store: StoreLike
    storage_options: Mapping[str, Any] | None
    model_id: str | None
    chunks: Mapping[str, int]
    retry: bool
    progress: bool | None
    workers: int | None
    isolate: bool
    verify: int


def evaluate_into(
    model: Model, prepared: PreparedModel, blueprint: Blueprint, options: StoreOptions
) -> xr.DataArray | xr.Dataset:
    located = locate(options.store, options.storage_options, write=True)
    check_reachable(located, options.workers)
    identity = Identity.of(model, options.model_id)
    with Interruption() as interruption, claiming(located, blueprint, identity) as claim:
        study = claim.study
        if study.outputs and hasattr(model, "check_outputs"):
            model.check_outputs(list(study.outputs.form.outputs))
        try:
            _Evaluation(claim, identity, prepared, options, interruption).complete()
        finally:
            # A model may change its own settings as it runs, as when it keeps a log in a list.
            if study.identity and study.identity.knows(replace(identity, older_fingerprints=())):
                claim.admit_quietly(Identity.of(model, options.model_id))
    return Study(study)._select_outputs(claim.rows, claim.columns)


class _Evaluation:
    """One call of `evaluate` on a claimed store."""

    def __init__(
        self,
        claim: Claim,
        identity: Identity,
        model: PreparedModel,
        options: StoreOptions,
        interruption: Interruption,
    ) -> None:
        self.claim, self.study, self.identity = claim, claim.study, identity
        self.model, self.options, self.interruption = model, options, interruption
        self._reports_seen = self._forecast_at_once = 0

    def complete(self) -> None:
        study, wanted = self.study, self._wanted()
        is_known = study.identity is not None and study.identity.knows(self.identity)
        # The first release's fingerprints miss most settings, so new ones wait for a run that fits.
        if study.identity and study.identity.knows(replace(self.identity, older_fingerprints=())):
            self._record_identity()
        if study.outputs:
            entry = declare_missing(study.record["outputs"], self.model.missing)
            if entry != study.record["outputs"]:
                study.commit(outputs=entry)
        # A model that was only vouched for must show once that it has the stored outputs.
        must_show_outputs = study.identity is not None and not is_known and not wanted.any()
        if not (wanted.any() or self.options.verify or must_show_outputs):
            return
        worker = Worker(model=self.model, lease=self.claim.lease)
        scheduler = scheduler_for(
            worker, workers=self.options.workers, isolate=self.options.isolate
        )
        with closing(scheduler):
            edition = self._make(wanted, scheduler) if wanted.any() else 0
            if self.options.verify or must_show_outputs:
                self._repeat(max(1, self.options.verify), scheduler, edition)

    def _record_identity(self) -> None:
        assert self.claim.identity
        self.study.record_identity(self.claim.identity)

    def _wanted(self) -> np.ndarray:
        study, retry = self.study, self.options.retry
        if retry and study.outputs and (lost := study.outputs.lost(study.status == DONE)).any():
            study.mark(np.nonzero(lost), PENDING)
        return self.claim.asked & np.isin(study.status, [PENDING, FAILED] if retry else [PENDING])

    def _make(self, wanted: np.ndarray, scheduler: Scheduler) -> int:
        """Make the wanted runs. Give the edition of the outputs that hold them."""
        asked = self.claim.asked
        bar = progress_bar(
            int(asked.sum()),
            self.options.progress,
            initial=int((asked & ~wanted).sum()),
            desc="Model runs",
        )
        ledger = Ledger(
            self.claim, wanted, chunks=self.options.chunks, bar=bar, is_retry=self.options.retry
        )
        was_checked = self.study.record.get(_FOLDER_CHECKED) in self.identity.fingerprints
        watch = FolderWatch(
            needed=self.model.may_share_files and scheduler.uses_processes and not was_checked
        )

        def receive(reports: list[TaskReport]) -> bool:
            ledger.record(reports, interrupted=self.interruption.signal is not None)
            for report in reports:
                self._note_files(watch, report.written)
                if not watch.is_open:
                    self._forecast(report, ledger, 1 if watch.shared_files else None, scheduler)
            return not ledger.must_pause

        with bar:
            # A task that ran out of time, or whose worker died, leaves runs for the next round.
            while wanted.any() and not (ledger.fatal or self.interruption.signal):
                tasks = self._next_tasks(ledger, watch=watch.is_open)
                self._run_round(scheduler, tasks, receive, ledger.edition, bool(watch.shared_files))
                ledger.settle_longer_runs()
        if self.interruption.signal:
            self.claim.lease.check()
            adopt_notes(self.study)
            saved = (asked & (self.study.status == DONE)).sum()
            advice = " Start it in the same way to make the rest." if saved < asked.sum() else ""
            count = f"{saved:,} of {asked.sum():,} runs"
            say(f"Stopped, with {count} saved in {self.study.store}.{advice}")
        if ledger.fatal:
            raise ledger.fatal
        if not self.interruption.signal:
            ledger.warn()
        return ledger.edition

    def _next_tasks(self, ledger: Ledger, *, watch: bool) -> Iterator[Task]:
        wanted, outputs = ledger.wanted, self.study.outputs
        if outputs is None:
            stop = wanted.any(axis=1).argmax() + _ITERATIONS_FOR_FIRST_RUNS
            needs_timing = ITERATION not in self.options.chunks
            yield FirstRuns(wanted=wanted[:stop].copy(), needs_timing=needs_timing, watch=watch)
            return
        if watch:
            only = np.zeros_like(wanted)
            only.flat[wanted.argmax()] = True
            wanted = only
        elif (deciding := ledger.deciding_runs()) is not None:
            wanted = deciding
        for rows, columns in outputs.blocks(wanted):
            yield Block(
                rows=rows,
                columns=columns,
                wanted=wanted[rows, columns].copy(),
                done=self.study.status[rows, columns] == DONE,
                form_is_settled=ledger.form_is_settled,
                watch=watch,
            )

    def _run_round(
        self,
        scheduler: Scheduler,
        tasks: Iterable[Task],
        receive: Callable[[list[TaskReport]], bool],
        edition: int,
        alone: bool,
    ) -> None:
        """Keep the scheduler busy until the tasks are done, or `receive` says to stop."""
        round = Round(name=uuid4().hex, edition=edition)
        self.interruption.round = round.name
        remaining, under_way, going_on = iter(tasks), 0, True
        try:
            while not self.interruption.signal:
                room = (1 if alone else scheduler.room) - under_way if going_on else 0
                for task in islice(remaining, max(0, room)):
                    scheduler.start(task, round)
                    under_way += 1
                if not under_way:
                    return
                reports = scheduler.finished(_SECONDS_BETWEEN_LOOKS)
                under_way -= len(reports)
                if not receive(reports) and going_on:
                    going_on = False
                    scheduler.halt(round)
        except BaseException:
            scheduler.halt(round)
            raise
        scheduler.halt(round)
        deadline = time.monotonic() + _SECONDS_OF_GRACE
        while under_way and time.monotonic() < deadline:
            under_way -= len(reports := scheduler.finished(_SECONDS_BETWEEN_LOOKS))
            receive(reports)
        if under_way:
            salvaged = scheduler.salvage()
            receive([*scheduler.finished(0), *salvaged])

    def _note_files(self, watch: FolderWatch, calls: list[set[str]]) -> None:
        if not (watch.is_open and calls):
            return
        for written in calls:
            watch.add(written)
        if watch.shared_files:
            warn(shared_folder_warning(watch.shared_files, taking_turns=True), RunWarning)
        elif not watch.is_open:
            self.study.commit(**{_FOLDER_CHECKED: self.identity.fingerprints[-1]})

    def _forecast(
        self, report: TaskReport, ledger: Ledger, at_once: int | None, scheduler: Scheduler
    ) -> None:
        """Tell it once, and again whenever the workers have doubled."""
        runs_made, at_once = (
            1 if report.first else len(report.done[0]),
            at_once or scheduler.at_once,
        )
        is_timed = runs_made and report.seconds
        if not is_timed or at_once < 2 * self._forecast_at_once or not ledger.wanted.any():
            return
        seconds = (report.seconds - report.seconds_starting + report.seconds_saving) / runs_made
        # A model's first call in each process may compile or load, which a slow run dwarfs.
        self._reports_seen += 1
        if self._reports_seen <= at_once and seconds < _SLOW_SECONDS:
            return
        assert self.study.outputs
        self._forecast_at_once = at_once
        rest = forecast.Forecast(
            runs=int(ledger.wanted.sum()),
            at_once=at_once,
            seconds_per_run=seconds,
            bytes_per_run=self.study.outputs.form.bytes_per_run * report.compressed_share,
        )
        forecast.logger.info("%s", rest)
        # A batch job has no bar, and wants to know most of all.
        is_shown = not ledger.bar.disable or (rest.is_long and self.options.progress is None)
        if is_shown and not forecast.logger.handlers:
            ledger.bar.write(str(rest), file=sys.stderr)
        rest.check_room(str(self.study.store), self.study.store.free_bytes())

    def _repeat(self, count: int, scheduler: Scheduler, edition: int) -> None:
        places = spread_out(self.claim.asked & (self.study.status == DONE), count)
        reports: list[TaskReport] = []

        def receive(new: list[TaskReport]) -> bool:
            reports.extend(new)
            return not any(report.fatal for report in new)

        tasks = [Repeat(row=row, column=column) for row, column in places]
        self._run_round(scheduler, tasks, receive, edition, alone=True)
        if self.interruption.signal:
            return
        for report in reports:
            if isinstance(report.fatal, OutputError):
                report.fatal.add_note("All runs of a study have the same outputs. Use a new store.")
            if report.fatal:
                raise report.fatal
        differences = {
            self.study.blueprint.describe(*place): report.difference
            for place, report in zip(places, reports)
            if report.difference
        }
        if places and self.study.identity and not differences:
            self._record_identity()
        if differences:
            warn(repeat_warning(differences, len(places)), RunWarning)
        elif self.options.verify:
            forecast.logger.info("%d stored runs came out the same when repeated.", len(places))
