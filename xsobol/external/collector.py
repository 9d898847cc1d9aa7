"""Compares sound results with those that a study has, and stores the new ones."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from xsobol.decoding.form import Form
from xsobol.decoding.missing import likely_codes, without_codes
from xsobol.decoding.run_result import Output
from xsobol.design.labels import ITERATION, RUN
from xsobol.external.given_results import BATCH_BYTES, Delivery, under_known_names
from xsobol.external.half_written import Ending, is_start_of
from xsobol.external.inspection import Inspection
from xsobol.external.run_files import check_size
from xsobol.refusals import listing
from xsobol.store.chunking import choose_chunks
from xsobol.store.lease import Lease
from xsobol.store.store import DONE, FAILED, StudyStore
from xsobol.store.stored_form import declare_missing
from xsobol.store.stored_outputs import create_outputs
from xsobol.tiles import power_of_two

_SHARED_BLOCK_BYTES = 2**22
"""Small results share chunks up to this size. Larger ones have their own, written once."""
_WRITERS = 4
"""Each write waits for the disk, so several overlap even on one core."""


@dataclass(frozen=True)
class _Runs:
    """Some runs, with each output as (run, *cells)."""

    places: np.ndarray
    """Positions in the flattened table of runs."""
    values: dict[str, np.ndarray]

    def __getitem__(self, chosen: np.ndarray) -> "_Runs":
        if chosen.all():  # A run may be large, so spare the copy.
            return self
        return _Runs(self.places[chosen], {k: values[chosen] for k, values in self.values.items()})

    @classmethod
    def joined(cls, parts: Sequence["_Runs"]) -> "_Runs":
        values = {k: np.concatenate([part.values[k] for part in parts]) for k in parts[0].values}
        return cls(np.concatenate([part.places for part in parts]), values)

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.values.values())

    def succeeded(self) -> np.ndarray:
        """Which have a finite value. Most show one among a few cells."""
        rows = [values.reshape(len(values), -1) for values in self.values.values()]
        found = np.any([np.isfinite(each[:, ::1009]).any(axis=1) for each in rows], axis=0)
        return found if found.all() else np.any([np.isfinite(e).any(axis=1) for e in rows], axis=0)

    def are_part_of(self, others: "_Runs") -> np.ndarray:
        """Which have no value that the same run of the others lacks or contradicts."""
        agreeing = [
            (np.isnan(values) | (values == others.values[name])).reshape(len(values), -1).all(1)
            for name, values in self.values.items()
        ]
        return np.all(agreeing, axis=0)

    def digests(self) -> np.ndarray:
        hashes = [blake2b(digest_size=8) for _ in self.places]
        for values in self.values.values():
            # Adding zero, and replacing NaN, gives equal values equal bytes.
            rows = np.add(values, 0, order="C").reshape(len(values), -1)
            rows[np.isnan(rows)] = np.nan
            for each, row in zip(hashes, rows):
                each.update(row.data)
        return np.frombuffer(b"".join(each.digest() for each in hashes), np.int64)


def _in_batches(stream: Iterable[_Runs]) -> Iterator[list[_Runs]]:
    held: list[_Runs] = []
    size = 0
    for runs in stream:
        held.append(runs)
        if (size := size + runs.nbytes) >= BATCH_BYTES:
            del runs
            yield held
            held, size = [], 0
    yield from [held] if held else []


class Collector:
    """Checks all deliveries, and then stores them.

    Checking reads the values only of runs that could conflict, so most files are read once.
    """

    def __init__(
        self, study: StudyStore, lease: Lease, inspection: Inspection, codes: Sequence[float]
    ) -> None:
        self.study, self.lease, self.inspection, self.codes = study, lease, inspection, codes
        self.form: Form | None = None
        self.sound: list[Delivery] = []
        self.place_of = study.read_table("id").ravel().argsort()
        self.was_done = study.status.ravel() == DONE
        self.starts_over = False
        """Whether the stored runs have proved to be cut short."""
        self.arriving = np.zeros_like(self.was_done)
        self.has_values = np.zeros_like(self.was_done)
        """Of the runs with several results, those of which some result has a finite value."""
        self.digests = np.zeros(len(self.place_of), np.int64)
        """Of the result that counts, for each of those runs."""
        self.likely_codes: set[float] = set()

    def _places(self, *deliveries: Delivery) -> np.ndarray:
        return self.place_of[np.concatenate([np.empty(0, int), *(d.ids for d in deliveries)])]

    def _rows_and_columns(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(places, self.study.shape[1])

    def check(self, deliveries: Sequence[Delivery]) -> None:
        done = np.flatnonzero(self.was_done)
        self.inspection.set_aside_half_written(self._ending(done[0]) if len(done) else None)
        self.form = self._chosen_form(deliveries)
        self.sound = self.inspection.fitting(self.form) if self.form else []
        arrivals = np.bincount(self._places(*self.sound), minlength=len(self.place_of))
        self.arriving = (arrivals > 0) & ~self.was_done
        is_contested = arrivals + self.was_done > 1
        for delivery in self.sound:
            with self.inspection.blaming(delivery):
                self._check_inputs(delivery)
                if (contested := is_contested[self._places(delivery)]).any():
                    self._check_conflicts(delivery, self._runs(delivery)[contested])

    def _chosen_form(self, deliveries: Sequence[Delivery]) -> Form | None:
        """The study's own, unless the stored runs are only the start of the sound ones."""
        given = self.inspection.sound_form()
        if self.study.outputs:
            known = self.study.outputs.form
            # Stored runs may be the only copy, so they go only if given again, or if told to.
            are_given = np.isin(np.flatnonzero(self.was_done), self._places(*deliveries)).all()
            may_go = are_given or self.inspection.like is not None
            if not (given and may_go and is_start_of(known, given)):
                return replace(known, missing=(*known.missing, *self.codes))
            self.starts_over, self.was_done[:] = True, False
            self.codes = sorted({*known.missing, *self.codes})
        return given and replace(given, missing=tuple(self.codes))

    def _stored(self, places: np.ndarray) -> _Runs:
        outputs, done = self.study.outputs, self.study.status == DONE
        assert outputs
        values = outputs.extract(*self._rows_and_columns(places), done)
        codes = (*outputs.form.missing, *self.codes)
        return _Runs(places, {name: without_codes(each, codes) for name, each in values.items()})

    def _ending(self, place: int) -> Ending:
        assert self.study.outputs
        form, values = self.study.outputs.form, self._stored(np.array([place])).values
        outputs = {k: Output(values=v[0], dims=form.outputs[k].dims) for k, v in values.items()}
        return Ending.of(outputs, form.coords)

    def _runs(self, delivery: Delivery) -> _Runs:
        form, count, result = self.form, len(delivery.ids), delivery.open()
        assert form
        check_size(result, delivery.source)
        values = form.values(under_known_names(result, form), delivery.samples)
        return _Runs(
            self._places(delivery),
            {
                name: values[name].astype(output.dtype, copy=False).reshape(count, *output.shape)
                for name, output in form.outputs.items()
            },
        )

    def _check_conflicts(self, delivery: Delivery, runs: _Runs) -> None:
        runs = runs[runs.succeeded()]
        is_settled = np.zeros(len(runs.places), bool)
        conflicts = np.zeros_like(is_settled)
        if (is_stored := self.was_done[runs.places]).any():
            given, stored = runs[is_stored], self._stored(runs.places[is_stored])
            is_settled[is_stored] = given.are_part_of(stored)
            conflicts[is_stored] = ~is_settled[is_stored] & ~stored.are_part_of(given)
        if (is_new := ~is_settled & ~conflicts).any():
            places, digests = runs.places[is_new], runs[is_new].digests()
            first = ~self.has_values[places]
            self.digests[places[first]], self.has_values[places] = digests[first], True
            self.arriving[places] = True
            conflicts[is_new] = self.digests[places] != digests
        if conflicts.any():
            ids = np.flatnonzero(np.isin(self.place_of, runs.places[conflicts]))
            self.inspection.bad.add_mistake(
                delivery.source,
                f"{delivery.source} conflicts with other results for the run ids {listing(ids)}. "
                "Remove the wrong ones.",
            )

    def _check_inputs(self, delivery: Delivery) -> None:
        """Catch a table from another study. A spreadsheet may have rounded its inputs."""
        blueprint = self.study.blueprint
        rows, columns = self._rows_and_columns(self._places(delivery))
        for name in delivery.inputs.keys() & blueprint.variables.keys():
            expected = blueprint.values(
                name, blueprint.draws(0, blueprint.n, [name]), rows, columns
            )
            if expected.dtype.kind in "if" and expected.ndim == 1:
                slack = 0.05 * np.ptp(expected) + 0.01 * np.abs(expected) + 0.005
                if (differs := np.abs(delivery.inputs[name] - expected) > slack).any():
                    raise ValueError(
                        f"{delivery.source} has other values of the input {name!r} than the study, "
                        f"at the run ids {listing(delivery.ids[differs])}. Is it from another "
                        "study?"
                    )

    def store(self, bar: Any) -> None:
        """Write each batch while the next is read."""
        if self.starts_over:
            self.lease.check()
            self.study.discard_outputs("The collected result is shorter than the others.")
        if self.study.outputs:
            entry = declare_missing(self.study.record["outputs"], self.codes)
            if entry != self.study.record["outputs"]:
                self.study.commit(outputs=entry)
        wanted = (each for each in self.sound if self.arriving[self._places(each)].any())
        writes: list[Future[None]] = []
        with ThreadPoolExecutor(1) as writer:
            try:
                for batch in _in_batches(filter(None, map(self._take, wanted))):
                    while writes:
                        writes.pop().result()
                    writes.append(writer.submit(self._write, batch, bar))
                    if batch[-1].nbytes > 4 * BATCH_BYTES:  # Hold one large run at a time.
                        writes.pop().result()
                        batch.clear()
            finally:
                for write in writes:
                    write.result()

    def record_failures(self) -> None:
        """A run that is done stays so, unless what is stored of it is half written too."""
        causes = self.inspection.bad.by_run
        half_written = {int(each.ids[0]): each for each in self.inspection.half_written}
        failed = {}
        for run_id, cause in causes.items():
            if not 0 <= run_id < len(self.place_of):
                continue
            place = int(self.place_of[run_id])
            at = divmod(place, self.study.shape[1])
            if self.study.status[at] != DONE or self._is_all_stored(half_written.get(run_id)):
                failed[at] = cause
        if failed:
            self.lease.check()
            self.study.mark(tuple(np.array(list(failed)).T), FAILED, failed)

    def _is_all_stored(self, stump: Delivery | None) -> bool:
        """Whether the study has no more of its run than this."""
        if stump is None:
            return False
        try:
            given = self._runs(stump)
        except ValueError:
            return False
        return bool(self._stored(given.places).are_part_of(given).all())

    def _take(self, delivery: Delivery) -> _Runs | None:
        """The delivery's runs that are still to be stored. None if its values prove damaged."""
        runs = None
        with self.inspection.blaming(delivery):
            runs = self._runs(delivery)
        if runs is None:
            return None
        counts = self.arriving[runs.places]
        # A failure, or a part, gives way to another result of the same run.
        if (has_rival := self.has_values[runs.places]).any():
            counts[has_rival] &= runs[has_rival].digests() == self.digests[runs.places[has_rival]]
        runs = runs[counts]
        self.arriving[runs.places] = False
        for values in runs.values.values():
            self.likely_codes |= likely_codes(values)
        return runs[~pd.Index(runs.places).duplicated()]

    def _write(self, batch: list[_Runs], bar: Any) -> None:
        study, batch = self.study, [runs for runs in batch if len(runs.places)]
        if not batch:
            return
        self.lease.check()
        if study.outputs is None:
            self._create_outputs()
        assert study.outputs
        # Runs that share a block are written together, and the others without a copy.
        is_shared = tuple(study.outputs.block_shape) != (1, 1)
        parts = [_Runs.joined(batch)] if is_shared else batch
        with ThreadPoolExecutor(_WRITERS) as writers:
            succeeded = np.concatenate(list(writers.map(self._insert, parts)))
        written = np.concatenate([runs.places for runs in parts])
        study.mark(self._rows_and_columns(written[succeeded]), DONE)
        places = self._rows_and_columns(written[~succeeded])
        if len(places[0]):
            runs_failed = zip(*map(np.ndarray.tolist, places))
            cause = "The collected result has no finite value."
            study.mark(places, FAILED, dict.fromkeys(runs_failed, cause))
        bar.update(len(written))

    def _insert(self, runs: _Runs) -> np.ndarray:
        """Write the runs that succeeded, and say which they are."""
        assert self.study.outputs
        succeeded = runs.succeeded()
        good, done = runs[succeeded], self.study.status == DONE
        self.study.outputs.insert(*self._rows_and_columns(good.places), good.values, done)
        return succeeded

    def _create_outputs(self) -> None:
        study, form = self.study, self.form
        assert form
        iterations = _SHARED_BLOCK_BYTES // (form.bytes_per_run * study.shape[1])
        shared = {ITERATION: power_of_two(min(iterations, 2**14)), RUN: -1}
        given = shared if iterations else {ITERATION: 1, RUN: 1}
        chunks = choose_chunks(study.blueprint, form, 0, given)
        study.adopt_outputs(create_outputs(study.store, form, chunks, study.shape))
