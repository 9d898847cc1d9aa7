"""A folder for each run, which may start as a copy of the model's own."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

from xsobol.refusals import setting

PathLike = str | os.PathLike[str]
_State = tuple[int, int, int]
_LARGE_BYTES = 2**20


@dataclass(frozen=True)
class RunFolder:
    """One run's folder, and the files that it got from the project."""

    path: Path
    copied: dict[Path, _State] = field(default_factory=dict)
    large: dict[Path, tuple[Path, _State]] = field(default_factory=dict)
    """The path and state of each large copy's original."""

    def note_files(self) -> None:
        self.copied.update({file: _state(file) for file in self.path.rglob("*") if file.is_file()})

    def is_as_copied(self, file: Path) -> bool:
        """Whether a file is the project's, and the run has left it alone."""
        try:
            return _state(file) == self.copied.get(file)
        except OSError:
            return False


class RunFolders:
    """Makes folders in `workdir`, or among the temporary files, and fills them from `project`.

    No run can reach a file of the project that it could change. A large file that we may not write
    is linked. Any other large file is copied, and the copy passes from one run to the next for as
    long as they leave it alone.
    """

    def __init__(self, workdir: PathLike | None, project: PathLike | None) -> None:
        self.workdir, self.project = (
            None if path is None else Path(path).expanduser().absolute()
            for path in (workdir, project)
        )
        self._spares: dict[tuple[Path, _State], list[Path]] = {}
        """Copies of large files that no run is using, by the original's path and state."""
        self._shelf: tempfile.TemporaryDirectory[str] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RunFolders, (self.workdir, self.project)

    def check(self) -> None:
        if self.workdir and self.workdir.exists() and not self.workdir.is_dir():
            raise ValueError(f"workdir must be a folder, but {self.workdir} is a file.")
        if self.project and not self.project.is_dir():
            raise ValueError(f"project must be the model's folder, but {self.project} is none.")
        if self.project and self.workdir and self.project.resolve() == self.workdir.resolve():
            raise ValueError(
                f"The runs' folders cannot lie at the top of the project. Pass "
                f"{setting('workdir', 'scratch')}."
            )

    @contextmanager
    def new(self) -> Iterator[RunFolder]:
        """A run's folder. That of a run that fails stays, if it lies in `workdir`."""
        if self.workdir:
            self.workdir.mkdir(parents=True, exist_ok=True)
        folder, keep = RunFolder(Path(tempfile.mkdtemp(prefix="run-", dir=self.workdir))), False
        try:
            if self.project:
                self._fill(folder, self.project, folder.path)
                folder.note_files()
            try:
                yield folder
            except (Exception, SystemExit):
                keep = self.workdir is not None
                raise
            self._take_back(folder)
        finally:
            if not keep:
                shutil.rmtree(folder.path, ignore_errors=True)

    def close(self) -> None:
        """Delete the spare copies."""
        shelf, self._shelf, self._spares = self._shelf, None, {}
        if shelf:
            shelf.cleanup()

    def _fill(self, folder: RunFolder, source: Path, target: Path) -> None:
        for original in source.iterdir():
            copy = target / original.name
            if link := self._link_to_keep(original):
                copy.symlink_to(link)
            elif original.is_file():
                self._copy(folder, original, copy)
            elif original.is_dir() and not self._is_ours(original):
                copy.mkdir()
                self._fill(folder, original, copy)

    def _copy(self, folder: RunFolder, original: Path, copy: Path) -> None:
        if original.stat().st_size < _LARGE_BYTES:
            shutil.copy2(original, copy)
        elif not os.access(original, os.W_OK):
            copy.symlink_to(original.resolve())
        else:
            key = folder.large[copy] = original, _state(original)
            try:
                self._spares[key].pop().rename(copy)
            except (LookupError, FileNotFoundError):
                shutil.copy2(original, copy)

    def _link_to_keep(self, path: Path) -> str | None:
        """A link within the project stays a link, to the copy of its target."""
        assert self.project
        if not path.is_symlink():
            return None
        target, project = path.resolve(), self.project.resolve()
        if target in project.parents:
            raise ValueError(f"The project's link {path} leads to a folder that holds the project.")
        if not target.is_relative_to(project):
            return None
        return os.path.relpath(target, project / path.parent.relative_to(self.project))

    def _is_ours(self, folder: Path) -> bool:
        """Whether it holds the runs' folders or a study, which may well lie in the project."""
        is_study = (folder / "runs" / "status" / "zarr.json").is_file()
        return is_study or folder.samefile(self.workdir or tempfile.gettempdir())

    def _take_back(self, folder: RunFolder) -> None:
        for copy, key in folder.large.items():
            if folder.is_as_copied(copy) and not copy.is_symlink():
                shelf = self._shelf = self._shelf or tempfile.TemporaryDirectory(
                    prefix="spare-", dir=self.workdir, ignore_cleanup_errors=True
                )
                with suppress(OSError):  # The next run then makes a copy of its own.
                    spare = copy.rename(Path(shelf.name, uuid4().hex))
                    self._spares.setdefault(key, []).append(spare)


def _state(file: Path) -> _State:
    """It changes when the file is written or replaced."""
    found = file.stat()
    return found.st_ino, found.st_size, found.st_mtime_ns
