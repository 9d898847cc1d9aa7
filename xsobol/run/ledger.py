"""Puts what the tasks report into the store. The client alone does this."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xsobol.cautions import RunWarning, warn
from xsobol.decoding.errors import ShapeError
from xsobol.decoding.missing import warn_of_codes
from xsobol.refusals import on_command_line, setting
from xsobol.run.model_calls import PROBES, Finished, size_of
from xsobol.run.tasks import Place, TaskReport
from xsobol.store.chunking import choose_chunks
from xsobol.store.claim import Claim
from xsobol.store.store import DONE, FAILED
from xsobol.store.stored_outputs import create_outputs

_ITERATIONS_THAT_SETTLE = 8
"""Once runs in so many iterations have the same form, they are not all short ones."""
_ITERATIONS_THAT_OVERTURN = 3
"""Before that, longer results in so many show that the stored runs were cut short."""
_SHORT = "ShapeError: Its output is not as long as the others."


class Ledger:
    """The runs of one call: which are still wanted, and what became of the others."""

    def __init__(
        self,
        claim: Claim,
        wanted: np.ndarray,
        *,
        chunks: Mapping[str, int],
        bar: Any,
        is_retry: bool,
    ) -> None:
        self.claim, self.study, self.wanted = claim, claim.study, wanted
        self.chunks, self.bar, self.is_retry = chunks, bar, is_retry
        self.edition = 0
        self.fatal: BaseException | None = None
        self.failures: dict[Place, str] = {}
        self._codes: set[float] = set()
        self._example: BaseException | None = None
        self._has_earlier_runs = (self.study.status == DONE).any(axis=1).sum() > 1
        self._done = 0
        self._iterations_done: set[int] = set()
        self._longer: list[Finished] = []
        """Results that are kept aside until it is known which length is right."""
        self._has_new_longer = False

    @property
    def form_is_settled(self) -> bool:
        """Whether runs of this call bear out the stored form, so that a longer one is at fault."""
        if self._has_earlier_runs and self.is_retry:
            return True
        enough = 1 if self._has_earlier_runs else _ITERATIONS_THAT_SETTLE
        return len(self._iterations_done) >= enough

    @property
    def must_pause(self) -> bool:
        return bool(self.fatal or self._has_new_longer)

    def deciding_runs(self) -> np.ndarray | None:
        """While the right length is in doubt: one wanted run in each of a few new iterations."""
        if not self._longer:
            return None
        open_rows = np.flatnonzero(self.wanted.any(axis=1))
        seen = [*self._iterations_done, *(_place(runs)[0] for runs in self._longer)]
        rows = open_rows[np.argsort(np.isin(open_rows, seen), kind="stable")][:2]
        chosen = np.zeros_like(self.wanted)
        chosen[rows, self.wanted[rows].argmax(axis=1)] = True
        return chosen

    def record(self, reports: list[TaskReport], *, interrupted: bool) -> None:
        """`interrupted` says that a signal may be what made the runs fail."""
        places = []
        failures: dict[Place, str] = {}
        drafts: dict[str, str] = {}
        for report in reports:
            self.fatal = self.fatal or report.fatal
            if not self._is_news(report):
                continue
            self.study.store.raise_stakes(report.seconds)
            if report.first:
                self._begin_outputs(report.first)
            if report.longer:
                self._longer.append(report.longer)
                self._has_new_longer, self.wanted[_place(report.longer)] = True, False
            if not interrupted:
                failures |= report.failures
                self._example = self._example or report.example
            self.wanted[report.done] = False
            places.append(report.done)
            drafts |= report.drafts
            self._codes |= report.likely_codes
        if drafts:
            self.claim.lease.check()
            self.study.store.move_all(drafts)
            self._mark_done(*map(np.concatenate, zip(*places)))
        self._mark_failed(failures)

    def _is_news(self, report: TaskReport) -> bool:
        """A block may be reported twice. The second draft would replace runs that are done."""
        return bool(self.wanted[report.done].all())

    def _begin_outputs(self, first: Finished) -> None:
        study = self.study
        self.claim.lease.check()
        chunks = choose_chunks(study.blueprint, first.form, first.seconds_per_run, self.chunks)
        study.adopt_outputs(create_outputs(study.store, first.form, chunks, study.shape))
        self.edition += 1
        self._insert(first)

    def _insert(self, runs: Finished) -> None:
        assert self.study.outputs
        self.study.outputs.insert(runs.rows, runs.columns, runs.values, self.study.status == DONE)
        self._mark_done(runs.rows, runs.columns)

    def _mark_done(self, rows: np.ndarray, columns: np.ndarray) -> None:
        if self.claim.identity:
            self.study.record_identity(self.claim.identity)
        self.study.mark((rows, columns), DONE)
        self.wanted[rows, columns] = False
        self._done += len(rows)
        self._iterations_done.update(np.unique(rows)[:_ITERATIONS_THAT_SETTLE].tolist())
        self.bar.update(len(rows))

    def _mark_failed(self, failures: Mapping[Place, str]) -> None:
        failures = {place: text for place, text in failures.items() if self.wanted[place]}
        if not failures:
            return
        places = tuple(np.array(list(failures)).T)
        self.claim.lease.check()
        self.study.mark(places, FAILED, failures)
        self.wanted[places] = False
        self.failures |= failures
        self.bar.update(len(failures))
        if not (self.is_retry or self._done):
            self._give_up_if_hopeless()

    def _give_up_if_hopeless(self) -> None:
        iterations = {row for row, _ in self.failures}
        is_hopeless = len(iterations) >= PROBES and len(self.failures) >= 4 * PROBES
        if is_hopeless and self._example and not self.fatal:
            self._example.add_note(
                f"The model failed in all of the {len(self.failures)} runs tried. They are "
                f"recorded as failed: once it is mended, pass {setting('retry', True)}."
            )
            self.fatal = self._example

    def settle_longer_runs(self) -> None:
        """Between rounds: decide whether longer results are odd, or the stored ones were short."""
        self._has_new_longer = False
        if not self._longer:
            return
        longer = sorted(self._longer, key=lambda runs: -size_of(runs.form))
        iterations = len({_place(runs)[0] for runs in longer})
        is_overturned = iterations >= _ITERATIONS_THAT_OVERTURN and not self.form_is_settled
        if not (is_overturned or self.form_is_settled):
            if self.wanted.any():
                return
            done = (self.study.status == DONE).sum()
            is_overturned = len(longer) >= done and not self._has_earlier_runs
        self._longer = []
        for runs in longer:
            self.wanted[_place(runs)] = True
        assert self.study.outputs
        stored, longest = self.study.outputs.form, longer[0].form
        change = f"its sizes are {longest.sizes}, but the stored runs' are {stored.sizes}"
        if not is_overturned:
            self._mark_failed({_place(runs): f"{_SHORT[:-1]}: {change}." for runs in longer})
        elif self._has_earlier_runs:
            run = self.study.blueprint.describe(*_place(longer[0]))
            self.fatal = self.fatal or ShapeError(
                f"The model's output for {run} cannot be used: {change}, so its shape differs. "
                "If the stored runs were cut short, or the model has changed, use a new store."
            )
        else:
            self._start_over(longer)

    def _start_over(self, longer: list[Finished]) -> None:
        short = [(row, column) for row, column in np.argwhere(self.study.status == DONE).tolist()]
        self.claim.lease.check()
        self.study.discard_outputs(_SHORT)
        self.failures |= dict.fromkeys(short, _SHORT)
        self._done, self._iterations_done = 0, set()
        sizes = [size_of(runs.form) for runs in longer]
        chosen = longer[sizes.index(max(sizes, key=sizes.count))]  # Of equals, the longest.
        self._begin_outputs(chosen)
        for runs in longer:
            if size_of(runs.form) != size_of(chosen.form):
                self._mark_failed({_place(runs): _SHORT})
            elif runs is not chosen and _same_labels(runs, chosen):
                self._insert(runs)  # Any other is made again, and refused by name.

    def warn(self) -> None:
        warn_of_codes(self._codes, "The model's output")
        if self.failures:
            (row, column), message = min(self.failures.items())
            errors = "'xsobol status'" if on_command_line.get() else "open_study(store).errors"
            warn(
                f"{len(self.failures)} of {len(self.failures) + self._done} runs failed, and are "
                f"NaN. For example, {self.study.blueprint.describe(row, column)}: "
                f"{message[:300]}\n{errors} lists them, and {setting('retry', True)} runs them "
                "again.",
                RunWarning,
            )


def _place(runs: Finished) -> Place:
    return int(runs.rows[0]), int(runs.columns[0])


def _same_labels(first: Finished, second: Finished) -> bool:
    ours, theirs = first.form, second.form
    layouts = [
        {name: (o.dims, o.shape, o.dtype, o.attrs.get("units")) for name, o in form.outputs.items()}
        for form in (ours, theirs)
    ]
    return (
        layouts[0] == layouts[1]
        and ours.coords.keys() == theirs.coords.keys()
        and all(labels.equals(theirs.coords[name]) for name, labels in ours.coords.items())
    )
