"""The results that cannot be used, gathered so that one message names them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from xsobol.cautions import RunWarning, warn
from xsobol.refusals import require_known, setting

OnError = Literal["record", "raise"]

_MOST_EXPLAINED = 12


@dataclass(frozen=True, kw_only=True)
class BadResult:
    """A file, or another result, and what is wrong with it."""

    source: str
    message: str
    """Whole sentences, which name the source."""
    run_id: int | None = None
    """None if it is not known which run failed."""
    is_failure: bool = True
    """False for a mistake in what was given, such as an id in doubt. That is never recorded."""


class BadResults:
    """Keeps the bad results of one call, and refuses or reports them as `on_error` says."""

    def __init__(self, on_error: OnError) -> None:
        require_known("value of on_error", on_error, ("record", "raise"))
        self.records = on_error == "record"
        self.found: list[BadResult] = []

    def add_failure(self, source: object, message: object, run_id: int | None) -> None:
        self.found.append(BadResult(source=str(source), message=str(message), run_id=run_id))

    def add_mistake(self, source: object, message: object) -> None:
        self.found.append(BadResult(source=str(source), message=str(message), is_failure=False))

    @property
    def by_run(self) -> dict[int, str]:
        return {bad.run_id: bad.message for bad in self.found if bad.run_id is not None}

    def refuse(self, outcome: str = "", *, always: bool = False) -> None:
        """Raise unless all can be recorded as failures. `outcome` says what has been done."""
        are_failures = all(bad.is_failure for bad in self.found)
        if not self.found or (self.records and are_failures and not always):
            return
        sentences = [outcome] if outcome else []
        if are_failures and not self.records and self.by_run:
            option = setting("on_error", "record")
            sentences.append(f"With {option}, the sound runs are taken and the others fail.")
        if len(self.found) == 1:
            raise ValueError(" ".join([self.found[0].message, *sentences]))
        heading = f"{len(self.found)} results cannot be used."
        raise ValueError("\n".join([heading, *_lines(self.found), " ".join(sentences)]).strip())

    def report(self) -> None:
        if self.found:
            count = "One result was" if len(self.found) == 1 else f"{len(self.found)} results were"
            warn("\n".join([f"{count} left out.", *_lines(self.found)]), RunWarning)


def _lines(found: Sequence[BadResult]) -> list[str]:
    """Hundreds of files may share one cause, so the later ones are only named."""
    ordered = sorted(found, key=lambda bad: (bad.is_failure, bad.run_id or 0))
    lines = [f"- {bad.message}" for bad in ordered[:_MOST_EXPLAINED]]
    if rest := ordered[_MOST_EXPLAINED:]:
        lines.append(f"- Also {', '.join(bad.source for bad in rest)}.")
    return lines
