"""Decides where a model is called, and what must keep its calls apart."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from xsobol.design.blueprint import Blueprint
from xsobol.refusals import listing, setting
from xsobol.run.isolation import Isolated
from xsobol.run.model_lock import current_depth
from xsobol.run.same_model import Likeness, likeness_of
from xsobol.run.working_folder import InOwnFolder, call_and_watch
from xsobol.run_folders import PathLike, RunFolders

Model = Callable[..., Any]


def check_arguments(model: Model, blueprint: Blueprint) -> None:
    """Refuse a model that cannot take the design's inputs."""
    if not callable(model):
        raise ValueError(f"The model must be a function of the inputs, not {type(model).__name__}.")
    if hasattr(model, "check_inputs"):
        model.check_inputs(list(blueprint.variables))
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have none.
        return
    try:
        signature.bind(**dict.fromkeys(blueprint.variables))
    except TypeError as error:
        raise ValueError(
            f"The model must take the inputs {listing(blueprint.variables)} as keyword arguments, "
            f"but takes {signature}: {error}."
        ) from error


def _says_it_is_threadsafe(model: Model) -> bool:
    """A class does not speak for a subclass that calls in a way of its own."""
    if isinstance(model, partial):
        return _says_it_is_threadsafe(model.func)
    for holder in (model, *type(model).__mro__):
        if "threadsafe" in (names := getattr(holder, "__dict__", {})):
            return getattr(model, "threadsafe", False) is True
        if "__call__" in names:
            break
    return False


@dataclass(frozen=True, kw_only=True, eq=False)
class PreparedModel:
    """A model, with how it is to be called."""

    call: Model
    vectorized: bool
    raises: bool
    """Whether a failed run is fatal."""
    missing: tuple[float, ...]
    takes_turns: bool
    """Whether the threads of a process must call it one at a time."""
    may_share_files: bool
    """Whether calls in several processes could meet in one working folder."""
    is_program: bool
    """Whether each call starts a process anyway, as a `Command` does."""
    likeness: Likeness
    depth: int = field(default_factory=current_depth)

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        vectorized: bool,
        raises: bool,
        missing: tuple[float, ...],
        threadsafe: bool | None,
        workdir: PathLike | None,
        project: PathLike | None,
    ) -> "PreparedModel":
        is_program = hasattr(model, "with_workdir")
        has_own_folders = workdir is not None or project is not None
        if has_own_folders and is_program:
            model = model.with_workdir(workdir, project)  # type: ignore[attr-defined]
        elif has_own_folders:
            if threadsafe:
                raise ValueError(
                    "Threads share their working folder, so workdir and project cannot go with "
                    "threadsafe=True. Use workers, which starts processes."
                )
            folders = RunFolders(workdir, project)
            folders.check()
            model = InOwnFolder(model, folders)
        if threadsafe is None:
            threadsafe = _says_it_is_threadsafe(model)
        return cls(
            call=model,
            vectorized=vectorized,
            raises=raises,
            missing=missing,
            takes_turns=not threadsafe,
            may_share_files=not (threadsafe or has_own_folders or is_program),
            is_program=is_program,
            likeness=likeness_of(model),
        )

    @property
    def is_isolated(self) -> bool:
        return isinstance(self.call, Isolated)

    def isolated(self, processes: int | None = None) -> "PreparedModel":
        """The same, called in child processes."""
        if self.is_isolated or self.is_program:
            return self
        return replace(self, call=Isolated(self.call, self.likeness, processes), takes_turns=False)

    def require_same_code(self) -> None:
        """In a process that has just unpickled it. Child processes are checked as they start."""
        if not self.is_isolated:
            self.likeness.require_same_code(likeness_of(self.call))

    def call_and_watch(self, inputs: Mapping[str, Any]) -> tuple[Any, set[str]]:
        if isinstance(self.call, Isolated):
            return self.call.apply(call_and_watch, inputs)
        return call_and_watch(self.call, inputs)

    def seconds_starting(self) -> float:
        """How long this thread has waited, in all, for child processes to load the model."""
        return self.call.seconds_starting() if isinstance(self.call, Isolated) else 0.0

    def stop_runs(self) -> None:
        """End the runs that other threads have under way, if they are in other processes."""
        if hasattr(self.call, "stop_runs"):
            self.call.stop_runs()

    def close(self) -> None:
        if isinstance(self.call, Isolated):
            self.call.close()


def shared_folder_warning(files: set[str], *, taking_turns: bool) -> str:
    effect = "so its runs are made one at a time" if taking_turns else "and would be wrong"
    return (
        f"The model writes {listing(sorted(files))} in its working folder, which all processes "
        f"share. Runs at the same time would overwrite each other's files, {effect}. Pass "
        f"{setting('workdir', 'scratch')} to give each run a folder of its own, and "
        f"{setting('project')} to fill it with the model's files."
    )
