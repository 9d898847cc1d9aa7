"""What a worker is asked to do, and what it answers.

No task changes the study. It writes drafts, and the client alone moves them into place. So Dask may
run a task twice, or a suspended worker may finish one hours late, and no harm is done.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xsobol.run.isolation import portable
from xsobol.run.model_calls import Batch, Finished

Place = tuple[int, int]
_LONGEST_MESSAGE = 4000


@dataclass(frozen=True, kw_only=True)
class Block:
    """Make some of the runs that share their files."""

    rows: slice
    columns: slice
    wanted: np.ndarray
    done: np.ndarray
    form_is_settled: bool
    watch: bool = False
    """Whether to look for files that the model writes in its working folder."""

    def places(self) -> list[Place]:
        """Those of the wanted runs in the study."""
        corner = self.rows.start, self.columns.start
        return [(row, column) for row, column in (np.argwhere(self.wanted) + corner).tolist()]


@dataclass(frozen=True, kw_only=True)
class FirstRuns:
    """Make runs until one works, and so learn the outputs' form and the model's speed."""

    wanted: np.ndarray
    """Of the first iterations only."""
    needs_timing: bool
    watch: bool

    def places(self) -> list[Place]:
        """That of the run with which it begins."""
        row, column = np.argwhere(self.wanted)[0].tolist()
        return [(row, column)]


@dataclass(frozen=True, kw_only=True)
class Repeat:
    """Make a finished run again, and compare it with what is stored."""

    row: int
    column: int

    def places(self) -> list[Place]:
        return [(self.row, self.column)]


Task = Block | FirstRuns | Repeat


@dataclass(frozen=True, kw_only=True)
class Round:
    """Tasks that are handed out together, and are told to stop together."""

    name: str
    edition: int
    """Goes up when the outputs are made anew, so that workers open them again."""


@dataclass(kw_only=True)
class TaskReport:
    """What became of a task's runs."""

    done: tuple[np.ndarray, np.ndarray] = field(
        default_factory=lambda: (np.empty(0, int), np.empty(0, int))
    )
    """The rows and columns of the runs that the drafts add."""
    done_in_block: int = 0
    """How many runs the block had before."""
    drafts: dict[str, str] = field(default_factory=dict)
    first: Finished | None = None
    longer: Finished | None = None
    failures: dict[Place, str] = field(default_factory=dict)
    example: BaseException | None = None
    fatal: BaseException | None = None
    seconds: float = 0.0
    """Spent on the runs, without saving them."""
    seconds_starting: float = 0.0
    """The part of those that went on starting a process and loading the model."""
    seconds_saving: float = 0.0
    compressed_share: float = 1.0
    written: list[set[str]] = field(default_factory=list)
    likely_codes: set[float] = field(default_factory=set)
    difference: str | None = None

    def add_failures(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            # A copy, since the batch may still be under way in another thread.
            for member, error in batch.errors.copy().items():
                self.failures[int(batch.rows[member]), int(batch.columns[member])] = message_of(
                    error
                )
                self.example = self.example or error
            self.fatal = self.fatal or batch.fatal

    def __getstate__(self) -> dict[str, Any]:
        errors = {
            name: error and portable(error)
            for name, error in [("example", self.example), ("fatal", self.fatal)]
        }
        return {**self.__dict__, **errors}


def message_of(error: BaseException) -> str:
    folders = [note for note in getattr(error, "__notes__", []) if note.startswith("Its folder")]
    text = " ".join([f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE], *folders])
    return text.encode(errors="replace").decode()
