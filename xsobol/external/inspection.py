"""Tells the sound results from the bad ones, whatever the order in which they come.

Results are sorted into kinds by their variables, grid and units. The commonest kind is the sound
one, unless two runs agree in going on beyond it: a run that dies is short, never long.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xsobol.decoding.errors import OutputError
from xsobol.decoding.form import Form
from xsobol.decoding.run_result import Output, RunResult
from xsobol.external.bad_results import BadResults
from xsobol.external.given_results import Delivery, under_known_names
from xsobol.external.half_written import Ending, is_start_of
from xsobol.refusals import setting


@dataclass(eq=False)
class _Kind:
    """The deliveries that share a form."""

    form: Form
    deliveries: list[Delivery] = field(default_factory=list)
    doubles: set[str] = field(default_factory=set)
    """The outputs that some run gives in more than single precision."""


def matched(delivery: Delivery, result: RunResult, form: Form) -> dict[str, Output]:
    return form.matched(under_known_names(result, form), delivery.samples)


class Inspection:
    """Opens each delivery, and reads no more of its values than its last time step.

    Args:
        deliveries: All that were given.
        bad: Takes those that cannot be used.
        like: The id of a run that the user knows to be sound.
        bar: Counts the runs.
    """

    def __init__(
        self, deliveries: Sequence[Delivery], *, bad: BadResults, like: int | None, bar: Any
    ) -> None:
        self.bad, self.like = bad, like
        self._kinds: list[_Kind] = []
        self._endings: dict[Delivery, Ending] = {}
        self.half_written: list[Delivery] = []
        for delivery in deliveries:
            with self.blaming(delivery):
                self._sort(delivery)
            bar.update(len(delivery.ids))

    @contextmanager
    def blaming(self, delivery: Delivery) -> Iterator[None]:
        """Count an error against this delivery, and go on."""
        try:
            yield
        except ValueError as error:
            is_clause = isinstance(error, OutputError)
            message = f"{delivery.source} cannot be used: {error}." if is_clause else error
            if delivery.stacked:
                self.bad.add_mistake(delivery.source, message)
            else:
                self.bad.add_failure(delivery.source, message, int(delivery.ids[0]))

    def _sort(self, delivery: Delivery) -> None:
        result = delivery.open()
        kind, outputs = self._kind_of(delivery, result)
        if not delivery.stacked:  # A table's numbers have no type of their own.
            self._endings[delivery] = Ending.of(outputs, result.coords)
            kind.doubles |= {k for k, each in outputs.items() if each.values.dtype != np.float32}
        kind.deliveries.append(delivery)

    def _kind_of(self, delivery: Delivery, result: RunResult) -> tuple[_Kind, dict[str, Output]]:
        for kind in self._kinds:
            with suppress(OutputError):
                return kind, matched(delivery, result, kind.form)
        kind = _Kind(Form.of(result, delivery.samples))
        self._kinds.append(kind)
        return kind, matched(delivery, result, kind.form)

    def set_aside_half_written(self, stored: Ending | None = None) -> None:
        """Those that end without values which another run has."""
        endings = [*self._endings.values(), *([stored] if stored else [])]
        if self.like is not None:
            endings = [end for each, end in self._endings.items() if self.like in each.ids]
        whole = Ending.furthest(endings)
        self.half_written = [k for k, end in self._endings.items() if end.falls_short_of(whole)]
        for delivery in self.half_written:
            with self.blaming(delivery):
                raise OutputError(
                    "it is half written, and ends without values that other runs have. If it is "
                    f"whole, say so with {setting('like', int(delivery.ids[0]))}"
                )
        aside = set(self.half_written)
        for kind in self._kinds:
            kind.deliveries = [each for each in kind.deliveries if each not in aside]

    def sound_form(self) -> Form | None:
        """None if no delivery can be used."""
        kinds = [kind for kind in self._kinds if kind.deliveries]
        if self.like is not None:
            kinds = [kind for kind in kinds if self.like in _ids(kind.deliveries)]
            if not kinds:
                self.bad.refuse(always=True)
                raise ValueError(f"{setting('like', self.like)} names a run that was not given.")
        if not kinds:
            return None

        def rank(kind: _Kind) -> tuple[int, int]:
            return len(_ids(kind.deliveries)), kind.form.values_per_run

        sound = max(kinds, key=rank)
        longer = [k for k in kinds if rank(k)[0] > 1 and is_start_of(sound.form, k.form)]
        sound = max(longer, key=lambda kind: kind.form.values_per_run, default=sound)
        widened = {k: replace(sound.form.outputs[k], dtype="float64") for k in sound.doubles}
        return replace(sound.form, outputs=sound.form.outputs | widened)

    def fitting(self, form: Form) -> list[Delivery]:
        """The deliveries that have this form. The others are counted as bad."""
        fitting = []
        for kind in self._kinds:
            is_proven = False
            for delivery in kind.deliveries:
                with self.blaming(delivery):
                    if not is_proven:
                        _require_form(delivery, kind.form, form)
                    is_proven = True
                    if any(_is_single(form, name) for name in kind.doubles):
                        _require_precision(delivery, form)
                    fitting.append(delivery)
        return fitting


def _ids(deliveries: Collection[Delivery]) -> np.ndarray:
    return np.concatenate([each.ids for each in deliveries])


def _require_form(delivery: Delivery, own: Form, form: Form) -> None:
    try:
        matched(delivery, delivery.open(), form)
    except OutputError as error:
        if not is_start_of(form, own):
            raise
        option = setting("like", int(delivery.ids[0]))
        raise OutputError(f"{error}. If it is the others that are short, give {option}") from None


def _is_single(form: Form, name: str) -> bool:
    """An output that the form knows by another name may be, too."""
    return name not in form.outputs or form.outputs[name].dtype == "float32"


def _require_precision(delivery: Delivery, form: Form) -> None:
    outputs = matched(delivery, delivery.open(), form)
    wider = [
        k for k, each in outputs.items() if _is_single(form, k) and each.values.dtype != np.float32
    ]
    if not delivery.stacked:
        form.check_precision({name: outputs[name].read() for name in wider})
