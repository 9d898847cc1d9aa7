"""`collect`: puts results that were made elsewhere into a study."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.errors import OutputError
from xsobol.decoding.form import Form
from xsobol.decoding.missing import likely_codes, warn_of_codes, without_codes
from xsobol.decoding.run_result import RunResult
from xsobol.design.labels import ITERATION, RUN
from xsobol.external.finding import Paths
from xsobol.external.given_results import BATCH_BYTES, Delivery, Receiver, under_known_names
from xsobol.external.run_files import FileReader, MissingMarks, Names, Reading, check_size
from xsobol.external.run_table import input_columns
from xsobol.progress import progress_bar
from xsobol.refusals import listing
from xsobol.store.chunking import choose_chunks
from xsobol.store.lease import Lease, sole_writer
from xsobol.store.location import StoreLike, locate
from xsobol.store.recovery import recover
from xsobol.store.store import DONE, FAILED, StudyStore
from xsobol.store.stored_form import declare_missing
from xsobol.store.stored_outputs import create_outputs
from xsobol.store.study import Study
from xsobol.tiles import power_of_two

_SHARED_BLOCK_BYTES = 2**22
"""Small results share chunks up to this size. Larger ones have their own, written once."""
_WRITERS = 4
"""Each write waits for the disk, so several overlap even on one core."""
_NOTHING = "Nothing was collected."


def collect(
    store: StoreLike,
    results: Paths | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | Mapping[int, Any],
    *,
    variables: Names = None,
    index: Names = None,
    missing: MissingMarks = None,
    reader: FileReader | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Study:
    """Add results to a study, matched by run id, in any order. Call it again as more arrive.

    The ids, grids and units of all results are checked before any is written. One that repeats a
    stored run is ignored, and one that contradicts it is refused. One with no finite value counts
    as a failed run.

    Args:
        store: A study, as `create_study` makes it.
        results: A DataFrame or a table's file with a column `run_id`; the files of single runs,
            as paths, a folder or a pattern in which `{run_id}` may mark the id's place; a
            DataArray or Dataset with a coordinate `run_id`; or a mapping from run id to paths, or
            to what a model would return.
        variables: Which variables or columns to keep; by default all.
        index: The columns that label a run's rows, such as its dates.
        missing: Values that mean no data, besides those that a file declares. The study keeps
            the numbers among them, and they hold for the runs that it has already.
        reader: For another format, a function from a file's path to what a model would return.
        progress: Show a bar; by default in terminals and notebooks.
        storage_options: For a URL's file system, such as credentials.

    Returns:
        The study, whose `counts` say how many runs are still pending.

    Raises:
        ValueError: If a result cannot be read, differs from the others in its variables, grid or
            units, contradicts a stored run, or has an id that is in doubt. The study is then as
            it was, unless a file's values prove damaged as they are copied: the runs before it
            are kept.

    Examples:
        >>> import tempfile, pandas as pd, xsobol as xs
        >>> with tempfile.TemporaryDirectory() as store:
        ...     study = xs.create_study(xs.sample({"a": (0, 1)}, 2, rng=0), store)
        ...     study = xs.collect(store, pd.DataFrame({"run_id": [0, 3], "flow": [1.5, 2.5]}))
        >>> study.counts["done"]
        2
    """
    reading = Reading.of(variables, index, missing, reader)
    located = locate(store, storage_options, write=True)
    StudyStore.open(located)  # Refuse what is no study before leaving a lease in it.
    with sole_writer(located) as lease:
        study = StudyStore.open(located)
        recover(study)
        study.sweep()
        receiver = Receiver(
            input_names=input_columns(study.blueprint),
            run_count=study.status.size,
            reading=reading,
            progress=progress,
        )
        deliveries = [each for each in receiver.deliveries(results) if len(each.ids)]
        collector = _Collector(study, lease, deliveries, reading.codes)
        with progress_bar(sum(len(d.ids) for d in deliveries), progress, desc="Checking") as bar:
            for delivery in deliveries:
                collector.check(delivery)
                bar.update(len(delivery.ids))
        with progress_bar(int(collector.arriving.sum()), progress, desc="Storing") as bar:
            collector.store(deliveries, bar)
        warn_of_codes(collector.likely_codes, "A result")
        return Study(study)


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
    """What was read before an error is given too."""
    held: list[_Runs] = []
    size = 0
    try:
        for runs in stream:
            held.append(runs)
            if (size := size + runs.nbytes) >= BATCH_BYTES:
                del runs
                yield held
                held, size = [], 0
    except ValueError:
        yield from [held] if held else []
        raise
    yield from [held] if held else []


class _Collector:
    """Checks all deliveries, and then stores them.

    Checking reads the values only of runs that could conflict, so most files are read once.
    """

    def __init__(
        self,
        study: StudyStore,
        lease: Lease,
        deliveries: Sequence[Delivery],
        codes: Sequence[float],
    ) -> None:
        self.study, self.lease, self.codes = study, lease, codes
        self.form: Form | None = None
        if study.outputs:
            known = study.outputs.form
            self.form = replace(known, missing=(*known.missing, *codes))
        self.place_of = study.read_table("id").ravel().argsort()
        self.was_done = study.status.ravel() == DONE
        places = np.concatenate([np.empty(0, int), *map(self._places, deliveries)])
        arrivals = np.bincount(places, minlength=len(self.place_of))
        self.arriving = (arrivals > 0) & ~self.was_done
        self.contested = arrivals + self.was_done > 1
        self.has_values = np.zeros_like(self.arriving)
        """Of the contested runs, those of which some result has a finite value."""
        self.digests = np.zeros(len(self.place_of), np.int64)
        self.likely_codes: set[float] = set()

    def _places(self, delivery: Delivery) -> np.ndarray:
        ids = delivery.ids
        if (unknown := (ids < 0) | (ids >= len(self.place_of))).any():
            raise ValueError(
                f"{delivery.source} has the run ids {listing(ids[unknown])}, but the study's go "
                f"from 0 to {len(self.place_of) - 1}. {_NOTHING}"
            )
        return self.place_of[ids]

    def _rows_and_columns(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(places, self.study.shape[1])

    def check(self, delivery: Delivery) -> None:
        samples = len(delivery.ids) if delivery.stacked else None
        try:
            result = delivery.open()
            check_size(result, delivery.source)
            form = self.form = self.form or Form.of(result, samples, missing=self.codes)
            outputs = form.matched(under_known_names(result, form), samples)
            if not delivery.stacked:  # A table's numbers have no type of their own.
                singles = [name for name, each in form.outputs.items() if each.dtype == "float32"]
                wider = [name for name in singles if outputs[name].values.dtype != np.float32]
                form.check_precision({name: outputs[name].read() for name in wider})
        except OutputError as error:
            raise ValueError(f"{delivery.source} cannot be used: {error}. {_NOTHING}") from None
        self._check_inputs(delivery)
        if (contested := self.contested[self._places(delivery)]).any():
            self._check_conflicts(delivery, self._runs(delivery, result)[contested])

    def _runs(self, delivery: Delivery, result: RunResult) -> _Runs:
        form, count = self.form, len(delivery.ids)
        assert form
        values = form.values(under_known_names(result, form), count if delivery.stacked else None)
        return _Runs(
            self._places(delivery),
            {
                name: values[name].astype(output.dtype, copy=False).reshape(count, *output.shape)
                for name, output in form.outputs.items()
            },
        )

    def _check_conflicts(self, delivery: Delivery, runs: _Runs) -> None:
        good = runs[runs.succeeded()]
        if not len(good.places):
            return
        if len(known := good.places[self.was_done[good.places]]):
            assert self.form and self.study.outputs
            done = self.was_done.reshape(self.study.shape)
            values = self.study.outputs.extract(*self._rows_and_columns(known), done)
            stored = _Runs(
                known, {k: without_codes(v, self.form.missing) for k, v in values.items()}
            )
            self.digests[known], self.has_values[known] = stored.digests(), True
        digests, first = good.digests(), ~self.has_values[good.places]
        self.digests[good.places[first]], self.has_values[good.places] = digests[first], True
        if (conflicts := self.digests[good.places] != digests).any():
            ids = np.flatnonzero(np.isin(self.place_of, good.places[conflicts]))
            raise ValueError(
                f"{delivery.source} conflicts with other results for the run ids {listing(ids)}. "
                f"Remove the wrong ones. {_NOTHING}"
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
                        f"study? {_NOTHING}"
                    )

    def store(self, deliveries: Sequence[Delivery], bar: Any) -> None:
        """Write each batch while the next is read."""
        if self.study.outputs:
            entry = declare_missing(self.study.record["outputs"], self.codes)
            if entry != self.study.record["outputs"]:
                self.study.commit(outputs=entry)
        wanted = (each for each in deliveries if self.arriving[self._places(each)].any())
        writes: list[Future[None]] = []
        with ThreadPoolExecutor(1) as writer:
            try:
                for batch in _in_batches(map(self._take, wanted)):
                    while writes:
                        writes.pop().result()
                    writes.append(writer.submit(self._write, batch, bar))
                    if batch[-1].nbytes > 4 * BATCH_BYTES:  # Hold one large run at a time.
                        writes.pop().result()
                        batch.clear()
            finally:
                for write in writes:
                    write.result()

    def _take(self, delivery: Delivery) -> _Runs:
        """The delivery's runs that are still to be stored."""
        try:
            runs = self._runs(delivery, delivery.open())
        except ValueError as error:
            reason = f"{delivery.source}: {error}." if isinstance(error, OutputError) else error
            raise ValueError(
                f"{reason} The runs before it were stored. Mend or remove it, and collect again."
            ) from error
        # A failure gives way to another result of the same run that has values.
        counts = self.arriving[runs.places] & (runs.succeeded() | ~self.has_values[runs.places])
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
