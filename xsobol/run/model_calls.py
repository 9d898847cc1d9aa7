"""Calls a model on some runs of a design, and gathers what comes back."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from math import isnan, prod
from pickle import PicklingError
from typing import Any

import numpy as np
import xarray as xr

from xsobol.decoding.errors import OutputError, ShapeError
from xsobol.decoding.form import Form
from xsobol.decoding.missing import likely_codes
from xsobol.design.blueprint import Blueprint, Draws
from xsobol.design.labels import SAMPLE
from xsobol.run.model_lock import turn
from xsobol.run.preparing import Model as Model
from xsobol.run.preparing import PreparedModel
from xsobol.run.same_model import OtherModel
from xsobol.run.stopping import CutShort, interruptible, signals_seen

FAILURES = (Exception, SystemExit)
"""What counts as a failed run, and not as a request to stop."""
PROBES = 16
"""A model that fails so many runs before its first success is taken to fail them all."""

_BYTES_PER_CALL = 2**24
_CALLS_WATCHED = 2


class NoResult(ValueError):
    """The model returned, but only to say that it gave up."""


@dataclass(frozen=True, kw_only=True)
class Finished:
    """Runs that have a form of their own, as the first of a study do."""

    form: Form
    rows: np.ndarray
    columns: np.ndarray
    values: dict[str, np.ndarray]
    """Each output as (run, *cells)."""
    seconds_per_run: float


@dataclass(kw_only=True)
class Batch:
    """Some runs, as pairs of a row of the design and a column, and what became of them."""

    rows: np.ndarray
    columns: np.ndarray
    values: dict[str, np.ndarray] = field(default_factory=dict)
    """Each output as (slot, *cells)."""
    slots: np.ndarray | None = None
    """Where each run's values go; by default, in order."""
    form_is_settled: bool = False
    """Whether a result that is longer than the form is a failed run. If not, it ends the batch."""
    written: list[set[str]] | None = None
    """If a list, it gets the files that each of the first calls wrote in the working folder."""
    done: list[int] = field(default_factory=list)
    errors: dict[int, BaseException] = field(default_factory=dict)
    longer: Finished | None = None
    fatal: BaseException | None = None
    """What ended the batch early. The runs done before it are good."""

    def likely_codes(self) -> set[float]:
        """Values in the finished runs that may stand for no data."""
        members = self.done.copy()
        slots = np.array(members, int) if self.slots is None else self.slots[members]
        return codes_in(
            array if len(slots) == len(array) else array[slots] for array in self.values.values()
        )


def codes_in(arrays: Iterable[np.ndarray]) -> set[float]:
    return {code for array in arrays for code in likely_codes(array)}


def _require_result(result: Any) -> None:
    shape = getattr(result, "shape", None)
    is_number = isinstance(result, float) or (shape == () and np.asarray(result).dtype.kind == "f")
    if is_number and isnan(result if isinstance(result, float) else np.asarray(result)):
        raise NoResult("The model returned NaN.")
    if 0 in (shape or ()) or (isinstance(result, list) and not result):
        raise NoResult("The model returned an empty series.")


def _advise_on_pools(error: BaseException) -> None:
    """For a model that starts processes of its own, which it could do before it was sent away."""
    if "daemonic processes" in str(error):
        error.add_note(
            "Dask's workers may not start a pool of processes. Pass isolate=True with a store, or "
            "start them with --no-nanny."
        )
    elif isinstance(error, PicklingError) and "__main__" in str(error):
        error.add_note(
            "A worker's own processes cannot find what a script or a notebook defines. Move the "
            "function that the model gives to its pool into a module, and import it from there."
        )


def size_of(form: Form) -> int:
    return sum(prod(output.shape) for output in form.outputs.values())


@dataclass(frozen=True, eq=False)
class Caller:
    """Turns runs of a design into calls of a model, and its results into arrays."""

    model: PreparedModel
    blueprint: Blueprint

    def run(self, batch: Batch, form: Form, should_stop: Callable[[], bool] = bool) -> None:
        """Fill in the batch, until it is finished or `should_stop` says so."""
        if batch.slots is None:
            batch.slots = np.arange(len(batch.rows))
        for name, output in form.outputs.items():
            if name not in batch.values:
                batch.values[name] = np.empty((len(batch.rows), *output.shape), output.dtype)
        start = int(batch.rows.min())
        draws = self.blueprint.draws(start, int(batch.rows.max()) + 1)
        step = max(1, _BYTES_PER_CALL // (self.blueprint.bytes_per_run + form.bytes_per_run))
        run_some = self._run_together if self.model.vectorized else self._run_singly
        try:
            for first in range(0, len(batch.rows), step):
                members = np.arange(first, min(first + step, len(batch.rows)))
                inputs = self._inputs(batch, members, draws, start)
                with self._turn(), interruptible():
                    run_some(batch, members, inputs, form, should_stop)
                if batch.longer or should_stop():
                    break
        except CutShort:
            pass
        except BaseException as error:
            batch.fatal = error

    def _turn(self) -> AbstractContextManager[None]:
        """It lasts until the results are copied, since the next call may reuse their memory."""
        return turn(self.model.depth) if self.model.takes_turns else nullcontext()

    def _inputs(
        self, batch: Batch, members: np.ndarray, draws: Draws, start: int
    ) -> dict[str, np.ndarray]:
        rows, columns = batch.rows[members] - start, batch.columns[members]
        return {k: self.blueprint.values(k, draws, rows, columns) for k in self.blueprint.variables}

    def _single_arguments(self, inputs: Mapping[str, np.ndarray]) -> Iterator[dict[str, Any]]:
        def each(name: str, values: np.ndarray) -> Any:
            template = self.blueprint.variables[name].template
            return (
                (template.copy(False, row) for row in values) if template.ndim else values.tolist()
            )

        names = list(inputs)
        return (dict(zip(names, row)) for row in zip(*map(each, names, inputs.values())))

    def _stacked_arguments(self, inputs: Mapping[str, np.ndarray]) -> dict[str, xr.DataArray]:
        templates = {name: variable.template for name, variable in self.blueprint.variables.items()}
        return {
            name: xr.DataArray(inputs[name].copy(), t.coords or None, (SAMPLE, *t.dims))
            for name, t in templates.items()
        }

    def _call(self, batch: Batch, arguments: Mapping[str, Any]) -> Any:
        signals = len(signals_seen)
        try:
            if batch.written is None or len(batch.written) >= _CALLS_WATCHED:
                result = self.model.call(**arguments)
            else:
                result, written = self.model.call_and_watch(arguments)
                batch.written.append(written)
        finally:
            if len(signals_seen) != signals:
                raise CutShort
        _require_result(result)
        return result

    def _describe(self, batch: Batch, member: int) -> str:
        return self.blueprint.describe(batch.rows[member], batch.columns[member])

    def _fail(self, batch: Batch, member: int, error: BaseException) -> None:
        if isinstance(error, OtherModel):
            raise error
        if self.model.raises or not batch.errors:
            error.add_note(f"In {self._describe(batch, member)}.")
            _advise_on_pools(error)
        if self.model.raises:
            raise error
        # A traceback keeps the model's arrays alive, and one example is enough.
        batch.errors[member] = error.with_traceback(None) if batch.errors else error

    def _refusal(self, batch: Batch, member: int, error: OutputError) -> OutputError:
        run = self._describe(batch, member)
        return type(error)(f"The model's output for {run} cannot be used: {error}.")

    def _keep(self, batch: Batch, members: Any, result: Any, form: Form) -> None:
        """Copy a result into the batch. Only a `ShapeError` is left to the caller."""
        assert batch.slots is not None
        try:
            arrays = form.values(result, len(members) if self.model.vectorized else None)
            form.check_precision(arrays)
        except ShapeError:
            raise
        except OutputError as error:
            raise self._refusal(batch, np.ravel(members)[0], error) from None
        for name, values in arrays.items():
            batch.values[name][batch.slots[members]] = values

    def _misshapen(
        self, batch: Batch, member: int, result: Any, form: Form, error: ShapeError, seconds: float
    ) -> None:
        """A short result is a failed run. A longer one may show that the others were short."""
        if self.model.raises:
            raise self._refusal(batch, member, error) from None
        try:
            own = None if batch.form_is_settled else self._finished(batch, member, result, seconds)
        except OutputError:
            own = None
        if own and size_of(own.form) > size_of(form):
            batch.longer = own
        else:
            self._fail(
                batch, member, ShapeError(f"Its output is not as long as the others: {error}.")
            )

    def _finished(self, batch: Batch, member: int, result: Any, seconds: float) -> Finished:
        samples = 1 if self.model.vectorized else None
        try:
            form = Form.of(result, samples, missing=self.model.missing)
            arrays = form.values(result, samples)
        except OutputError as error:
            raise self._refusal(batch, member, error) from None
        return Finished(
            form=form,
            rows=batch.rows[[member]],
            columns=batch.columns[[member]],
            values={
                name: np.array(arrays[name], output.dtype, order="C").reshape(1, *output.shape)
                for name, output in form.outputs.items()
            },
            seconds_per_run=seconds,
        )

    def _run_singly(
        self,
        batch: Batch,
        members: np.ndarray,
        inputs: Mapping[str, np.ndarray],
        form: Form,
        should_stop: Callable[[], bool],
    ) -> None:
        assert batch.slots is not None
        numbers = next(iter(batch.values.values())) if form.is_one_number else None
        slots, clock = batch.slots[members].tolist(), time.perf_counter
        for member, slot, arguments in zip(members.tolist(), slots, self._single_arguments(inputs)):
            if should_stop():
                return
            started, result = clock(), None
            try:
                result = self._call(batch, arguments)
            except FAILURES as error:
                self._fail(batch, member, error)
                continue
            try:
                if numbers is not None and isinstance(result, float):
                    numbers[slot] = result
                else:
                    self._keep(batch, member, result, form)
                batch.done.append(member)
            except ShapeError as error:
                self._misshapen(batch, member, result, form, error, clock() - started)
                if batch.longer:
                    return

    def _run_together(
        self,
        batch: Batch,
        members: np.ndarray,
        inputs: Mapping[str, np.ndarray],
        form: Form,
        should_stop: Callable[[], bool],
    ) -> None:
        if batch.longer or should_stop():
            return
        started, is_alone = time.perf_counter(), len(members) == 1
        try:
            result = self._call(batch, self._stacked_arguments(inputs))
        except FAILURES as error:
            if is_alone:
                return self._fail(batch, int(members[0]), error)
        else:
            try:
                self._keep(batch, members, result, form)
                return batch.done.extend(members.tolist())
            except ShapeError as error:
                if is_alone:
                    seconds = time.perf_counter() - started
                    return self._misshapen(batch, int(members[0]), result, form, error, seconds)
        # One bad run fails the whole call, so halve it until the bad ones stand alone.
        for half in np.array_split(np.arange(len(members)), 2):
            part = {name: values[half] for name, values in inputs.items()}
            self._run_together(batch, members[half], part, form, should_stop)

    def probe(self, batch: Batch) -> Iterator[Finished]:
        """Make the runs one by one, with no form to hold them to. If all fail, that is an error."""
        for member, row in enumerate(batch.rows.tolist()):
            draws = self.blueprint.draws(row, row + 1)
            arguments = self._arguments_of_one(self._inputs(batch, np.array([member]), draws, row))
            with self._turn():
                finished = self._probe_one(batch, member, arguments)
            if finished:
                batch.done.append(member)
                yield finished
        if not batch.done:
            error = next(iter(batch.errors.values()))
            error.add_note(f"The model failed in all of the {len(batch.rows)} runs tried first.")
            if self.model.vectorized:
                error.add_note("It was called as a vectorized model, with DataArrays.")
            raise error

    def _probe_one(
        self, batch: Batch, member: int, arguments: Mapping[str, Any]
    ) -> Finished | None:
        started = time.perf_counter()
        try:
            with interruptible():
                result = self._call(batch, arguments)
        except FAILURES as error:
            self._fail(batch, member, error)
            return None
        return self._finished(batch, member, result, time.perf_counter() - started)

    def _arguments_of_one(self, inputs: Mapping[str, np.ndarray]) -> Mapping[str, Any]:
        if self.model.vectorized:
            return self._stacked_arguments(inputs)
        return next(self._single_arguments(inputs))


def spread_probes(wanted: np.ndarray) -> Batch:
    """The runs to try first. They lie in different iterations, whose failures are independent."""
    rows = np.flatnonzero(wanted.any(axis=1))[:PROBES]
    places, columns = np.nonzero(wanted[rows])
    order_in_row = np.cumsum(wanted[rows], axis=1)[places, columns]
    first = np.argsort(order_in_row, kind="stable")[:PROBES]
    return Batch(rows=rows[places[first]], columns=columns[first])
