"""Carries out tasks, in whichever process it has been sent to."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import dask
import numpy as np
from dask.utils import parse_timedelta

from xsobol.decoding.errors import OutputError
from xsobol.decoding.missing import without_codes
from xsobol.run.model_calls import Batch, Caller, Finished, codes_in, spread_probes
from xsobol.run.preparing import PreparedModel
from xsobol.run.repeating import difference_between
from xsobol.run.same_model import OtherModel
from xsobol.run.stopping import CutShort, halted
from xsobol.run.tasks import Block, FirstRuns, Repeat, Round, Task, TaskReport, message_of
from xsobol.store.chunk_files import compressed_share
from xsobol.store.chunking import BLOCK_BYTES
from xsobol.store.draft_notes import DraftNote, leave_note, note_key, read_note
from xsobol.store.lease import Lease
from xsobol.store.store import StudyStore
from xsobol.store.stored_outputs import StoredOutputs

_SLOWEST_TIMED_AGAIN, _SLOWEST_TIMED_OFTEN = 10.0, 0.1
_MOST_BYTES_TIMED = 2**23
_MOST_SHARE_SAVED_LATER, _FEWEST_BYTES_SAVED_LATER = 1 / 30, 2**22
"""A block that was quick to make and is slow to save may be saved while the next is made. The study
records it only after that next one, however long that takes, so little must be at stake: a
small share of the time between saves."""

T = TypeVar("T")
Saving = Callable[[], TaskReport]
_under_way: dict[tuple[str, int], Saving] = {}
"""For each block that this process has under way, a call that saves what it has so far."""


def _seconds_between_saves() -> float:
    return parse_timedelta(dask.config.get("xsobol.save-interval", "30 seconds"))


def _reporting(step: Callable[..., T], *arguments: Any) -> T | TaskReport:
    """An error becomes a report, since the client must still record the other tasks."""
    try:
        return step(*arguments)
    except CutShort:
        return TaskReport()
    except BaseException as error:
        return TaskReport(fatal=error)


@dataclass(frozen=True, kw_only=True, eq=False)
class Worker:
    """What all the tasks of one call share. It is sent to each process once."""

    model: PreparedModel
    lease: Lease
    longest_unsaved: float = field(default_factory=_seconds_between_saves)
    """Seconds after which a task saves what it has, however slow its runs turn out to be."""
    _opened: dict[int, StoredOutputs] = field(default_factory=dict, init=False)

    @cached_property
    def caller(self) -> Caller:
        return Caller(self.model, StudyStore.open(self.lease.store).blueprint)

    def _outputs(self, edition: int) -> StoredOutputs:
        if edition not in self._opened:
            outputs = StudyStore.open(self.lease.store).outputs
            assert outputs
            self._opened[edition] = outputs
        return self._opened[edition]

    def __call__(self, task: Task, round: Round) -> TaskReport:
        outcome = self.begin(task, round)
        return outcome if isinstance(outcome, TaskReport) else outcome()

    def begin(self, task: Task, round: Round) -> TaskReport | Saving:
        """The report, or else the saving that remains, which any thread may do."""
        if round.name in halted:
            return TaskReport()
        before = self.model.seconds_starting()
        outcome = _reporting(self._begin, task, round)
        if isinstance(outcome, TaskReport):
            outcome.seconds_starting = self.model.seconds_starting() - before
        return outcome

    def _begin(self, task: Task, round: Round) -> TaskReport | Saving:
        self.lease.check()
        if isinstance(task, FirstRuns):
            return self._run_first(task)
        outputs = self._outputs(round.edition)
        if isinstance(task, Repeat):
            return self._repeat(task, outputs)
        return self._run_block(task, outputs, round.name)

    def salvage(self) -> list[TaskReport]:
        """Save what the blocks under way have finished, without waiting for their current runs."""
        return [save() for (key, _), save in _under_way.copy().items() if key == self.lease.key]

    def salvage_into_notes(self, unsent: Iterable[TaskReport]) -> None:
        """The same, for a process that is about to end and can send no report."""
        study = StudyStore.open(self.lease.store)
        for report in [*unsent, *self.salvage()]:
            if report.drafts:
                note = DraftNote(
                    drafts=report.drafts, added=report.done, done_in_block=report.done_in_block
                )
                leave_note(study, note)

    def take_over(self, task: Task) -> TaskReport | None:
        """The report of what another worker finished of this task, before it was shut down."""
        if not isinstance(task, Block):
            return None
        note = read_note(self.lease.store, note_key((task.rows, task.columns)))
        if note is None or note.done_in_block != task.done.sum():
            return None
        if not set(zip(*note.added)) <= set(task.places()):
            return None
        return TaskReport(done=note.added, done_in_block=note.done_in_block, drafts=note.drafts)

    def _run_block(
        self, block: Block, outputs: StoredOutputs, round_name: str
    ) -> TaskReport | Saving:
        values = outputs.load(block.rows, block.columns, block.done)
        rows, columns = np.nonzero(block.wanted)
        batch = Batch(
            rows=rows + block.rows.start,
            columns=columns + block.columns.start,
            values={name: array.reshape(-1, *array.shape[2:]) for name, array in values.items()},
            slots=np.flatnonzero(block.wanted),
            form_is_settled=block.form_is_settled,
            written=[] if block.watch else None,
        )
        started, clock = time.monotonic(), time.monotonic
        deadline = started + self.longest_unsaved

        def should_stop() -> bool:
            return round_name in halted or (clock() > deadline and bool(batch.done or batch.errors))

        save = partial(self._save, block, batch, outputs, values, started)
        key = self.lease.key, id(batch)

        def finish() -> TaskReport:
            try:
                return save()
            finally:
                del _under_way[key]

        _under_way[key] = save
        try:
            self.caller.run(batch, outputs.form, should_stop)
        except BaseException:
            del _under_way[key]
            raise
        size = sum(array.nbytes for array in values.values())
        # The first blocks, and any run that is not done, may change what the study does next.
        is_routine = block.form_is_settled and len(batch.done) == len(batch.rows)
        can_wait = (
            is_routine
            and clock() - started < _MOST_SHARE_SAVED_LATER * self.longest_unsaved
            and _FEWEST_BYTES_SAVED_LATER <= size <= BLOCK_BYTES
        )
        return partial(_reporting, finish) if can_wait else finish()

    def _save(
        self,
        block: Block,
        batch: Batch,
        outputs: StoredOutputs,
        values: dict[str, np.ndarray],
        started: float,
    ) -> TaskReport:
        members = batch.done.copy()
        report = TaskReport(
            done=(batch.rows[members], batch.columns[members]),
            done_in_block=int(block.done.sum()),
            longer=batch.longer,
            seconds=time.monotonic() - started,
            written=batch.written or [],
            likely_codes=batch.likely_codes(),
        )
        report.add_failures([batch])
        if members:
            assert batch.slots is not None
            done = block.done.copy()
            done.flat[batch.slots[members]] = True
            self.lease.store.raise_stakes(report.seconds)
            self.lease.check()
            report.drafts = outputs.save(block.rows, block.columns, values, done)
            newest = {name: array[batch.slots[members[-1]]] for name, array in batch.values.items()}
            report.compressed_share = compressed_share(newest)
            report.seconds_saving = time.monotonic() - started - report.seconds
        return report

    def _run_first(self, task: FirstRuns) -> TaskReport:
        probes = spread_probes(task.wanted)
        probes.written = [] if task.watch else None
        first = next(self.caller.probe(probes))
        report = TaskReport(seconds=first.seconds_per_run, written=probes.written or [])
        batches = [probes]
        if task.needs_timing:
            untried = task.wanted.copy()
            tried = [*probes.done, *probes.errors]
            untried[probes.rows[tried], probes.columns[tried]] = False
            first = self._with_timed_runs(first, untried, batches)
        report.first, report.likely_codes = first, codes_in(first.values.values())
        report.compressed_share = compressed_share({k: v[0] for k, v in first.values.items()})
        report.add_failures(batches)
        return report

    def _with_timed_runs(
        self, first: Finished, untried: np.ndarray, batches: list[Batch]
    ) -> Finished:
        """The first call pays for compiling and loading, so time some more. They are kept too."""
        rows, columns = np.nonzero(untried)
        elapsed, start = first.seconds_per_run, 0
        for size in (1, 32, 1024) if self.model.vectorized else (1, 4):
            is_quick = elapsed < (_SLOWEST_TIMED_AGAIN if size == 1 else _SLOWEST_TIMED_OFTEN)
            is_small = size * first.form.bytes_per_run < _MOST_BYTES_TIMED
            if not (is_quick and is_small) or start >= len(rows) or batches[-1].fatal:
                break
            part = slice(start, start + size)
            batch = Batch(rows=rows[part], columns=columns[part], written=batches[0].written)
            batches.append(batch)
            began = time.perf_counter()
            self.caller.run(batch, first.form)
            elapsed, start = time.perf_counter() - began, start + size
            if done := batch.done:
                first = replace(
                    first,
                    rows=np.append(first.rows, batch.rows[done]),
                    columns=np.append(first.columns, batch.columns[done]),
                    values={
                        k: np.concatenate([v, batch.values[k][done]])
                        for k, v in first.values.items()
                    },
                    seconds_per_run=min(first.seconds_per_run, elapsed / len(done)),
                )
        return first

    def _repeat(self, task: Repeat, outputs: StoredOutputs) -> TaskReport:
        batch = Batch(rows=np.array([task.row]), columns=np.array([task.column]))
        strict = Caller(replace(self.model, raises=True), self.caller.blueprint)
        strict.run(batch, outputs.form)
        if isinstance(batch.fatal, OutputError | OtherModel | KeyboardInterrupt):
            return TaskReport(fatal=batch.fatal)
        if not (batch.done or batch.fatal):
            return TaskReport()
        if batch.fatal:
            return TaskReport(difference=f"now fails with {message_of(batch.fatal)[:200]}")
        place = slice(task.row, task.row + 1), slice(task.column, task.column + 1)
        stored = outputs.load(*place, np.ones((1, 1), bool))
        stored = {k: without_codes(v, outputs.form.missing) for k, v in stored.items()}
        return TaskReport(difference=difference_between(stored, batch.values))
