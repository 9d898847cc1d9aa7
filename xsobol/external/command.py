"""`Command`: an external program as a model."""

import copy
import os
import re
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar
from uuid import uuid4

from xsobol.decoding.names import stored_forms
from xsobol.external.programs import STDOUT, end_of_stderr, run_program, stop_programs
from xsobol.external.run_files import ReadOptions, read_result
from xsobol.parsing.columns import names_like
from xsobol.parsing.templates import BRACES, BraceTemplate, FileTemplate, doubles_braces
from xsobol.refusals import listing
from xsobol.run_folders import PathLike, RunFolder, RunFolders

_HERE = "here"


@dataclass(frozen=True)
class Command:
    """A program that is run once for each run, in a new folder and without a shell.

    In the command and the input files, `{name}` stands for an input's value, and `{name:.3f}`
    formats it. `{here}` is the folder in which this object was made. Other braces, such as JSON's,
    stay as they are, and so do a file's encoding and line ends. A file that begins with `ptf ~` is
    a PEST template, in which the value takes the place and width of `~ name ~`.

    Args:
        template: The command line, or its arguments as a list.
        input_files: The template of each file to write in the run's folder, by its name there.
        output: The file that the program writes there: NetCDF, a raster, or text with numbers.
            The outputs of a list of files, or of a pattern such as `"*.nc"`, are merged. By
            default the program's standard output is read.
        variables: Which variables, columns or named values to keep; by default all.
        index: The columns that label a table's rows; by default those of dates and text.
        missing: Values that mean no data, such as `-9999` or `"M"`.
        header: The line of a text file that names its columns, counted from 1, or several lines.
        reader: For any other format, a function from a file's path to what a model would return.
        timeout: The seconds after which a run is stopped, and counts as failed. It gets SIGTERM,
            and SIGKILL 20 seconds later.
        workdir: Where to make the runs' folders. Those of failed runs are left in it.
        project: The model's own folder, as a copy of which each run's folder starts.

    Raises:
        ValueError: If the command needs a shell, a template cannot be read, or a file would lie
            outside the run's folder.

    Examples:
        >>> import xsobol as xs
        >>> xs.Command("echo {a} {b}")(a=1.5, b=2)
        array([1.5, 2. ])
    """

    template: str | Sequence[str] = field(compare=False)
    _: KW_ONLY
    input_files: Mapping[str, str | os.PathLike[str]] | None = field(default=None, compare=False)
    output: str | Sequence[str] | None = None
    variables: str | Sequence[str] | None = None
    index: str | Sequence[str] | None = None
    missing: float | str | Sequence[float | str] | None = None
    header: int | Sequence[int] | None = None
    reader: Callable[[Path], Any] | None = None
    timeout: float | None = field(default=None, compare=False)
    workdir: PathLike | None = field(default=None, compare=False)
    project: PathLike | None = field(default=None, compare=False)
    _folders: RunFolders = field(init=False, repr=False, compare=False)
    _arguments: tuple[BraceTemplate, ...] = field(init=False, repr=False)
    _files: tuple[tuple[str, FileTemplate], ...] = field(init=False, repr=False)
    _reading: ReadOptions = field(init=False, repr=False)
    _here: Path = field(default_factory=Path.cwd, init=False, repr=False, compare=False)
    _token: str = field(default_factory=lambda: uuid4().hex, init=False, repr=False, compare=False)
    """Marks the programs that this object and its copies start."""
    threadsafe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        words = _split(self.template) if isinstance(self.template, str) else self.template
        words = list(map(str, words))
        if not words:
            raise ValueError("The command is empty.")
        if operators := {"|", "<", ">", ">>", "&&", "||", ";"}.intersection(words):
            raise ValueError(
                f"No shell runs the command, so it cannot hold {listing(operators)}. Put that in a "
                "script."
            )
        if self.timeout is not None and not self.timeout > 0:
            raise ValueError(f"timeout must be a positive number of seconds, not {self.timeout}.")
        outputs, files = self._outputs, self.input_files or {}
        for name in (*files, *outputs):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(
                    f"{name!r} must lie inside the run's own folder, or runs would share it."
                )
        reading = ReadOptions.of(
            variables=self.variables,
            index=self.index,
            missing=self.missing,
            reader=self.reader,
            header=self.header,
        )
        doubled = any(map(doubles_braces, words))
        folders = RunFolders(self.workdir or None, self.project)
        folders.check()
        settled = {
            "_folders": folders,
            "_arguments": tuple(BraceTemplate(word, doubled) for word in words),
            "_files": tuple((name, FileTemplate.read(Path(path))) for name, path in files.items()),
            "_reading": reading,
            "output": outputs[0] if len(outputs) == 1 else outputs or None,
            "variables": reading.variables,
            "index": reading.index,
            "missing": reading.missing,
            "header": reading.header,
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @property
    def _outputs(self) -> tuple[str, ...]:
        is_one = isinstance(self.output, str | os.PathLike)
        return tuple(str(name) for name in ([self.output] if is_one else self.output or ()) if name)

    @property
    def _words(self) -> tuple[str, ...]:
        return tuple(argument.text for argument in self._arguments)

    def settings(self) -> dict[str, Any]:
        """What a store knows it by. An option is left out while it is unset, as in older stores."""
        chosen = {
            "arguments": self._words,
            "input_files": {name: file.plain_text for name, file in self._files},
            "output": self.output,
            "variables": sorted(self.variables or ()),
            "index": self.index,
            "missing": sorted(self._reading.missing or (), key=str),
            "header": self.header,
            "reader": self.reader,
        }
        return {name: value for name, value in chosen.items() if value}

    def version_1_settings(self) -> tuple[Any, ...]:
        """What the stores of the first release know it by. Any newer option makes it another."""
        files = tuple((name, file.plain_text) for name, file in self._files)
        newer = tuple(
            str(each) for each in (self.index, self.missing, self.reader, self.header) if each
        )
        return self.output, self.variables, self._words, files, *newer

    def summary(self) -> str:
        """The command line, as `status` and the report show it."""
        return self.template if isinstance(self.template, str) else shlex.join(self._words)

    def with_workdir(self, workdir: PathLike | None, project: PathLike | None = None) -> "Command":
        """The same command, with its runs' folders made in another place or from a project."""
        folders = RunFolders(workdir or self._folders.workdir, project or self._folders.project)
        folders.check()
        moved = copy.copy(self)
        vars(moved).update(workdir=folders.workdir, project=folders.project, _folders=folders)
        return moved

    def stop_runs(self) -> None:
        """End the programs that it has under way in this process, with their children."""
        stop_programs(self._token)
        self._folders.close()

    def check_outputs(self, stored: Collection[str]) -> None:
        """Refuse to ask for a variable that the runs in a store lack."""
        lacking = [
            name
            for name in self.variables or ()
            if not any(names_like(each, stored) for each in stored_forms(name))
        ]
        if lacking:
            raise ValueError(
                f"The stored runs have {listing(stored)}, but not {listing(lacking)}. All runs of "
                "a study have the same outputs, so use a new store."
            )

    def check_inputs(self, names: Collection[str]) -> None:
        """Refuse a placeholder that is no input, and an input that the program would never see."""
        known = dict.fromkeys([*names, _HERE])
        used = {name for argument in self._arguments for name in argument.names_used(known)}
        for name, file in self._files:
            try:
                used |= file.template.names_used(known)
            except ValueError as error:
                raise ValueError(f"In the template of {name}: {error}") from None
        if unused := [name for name in names if name not in used]:
            raise ValueError(
                f"Neither the command nor an input file has a placeholder for {listing(unused)}."
            )

    def __call__(self, /, **inputs: Any) -> Any:
        values = {_HERE: str(self._here), **inputs}
        with self._folders.new() as folder:
            try:
                for name, file in self._files:
                    (folder.path / name).unlink(missing_ok=True)  # The project may have one.
                    file.write(folder.path / name, values)
                line = self._command_line(values, folder.path)
                run_program(line, folder.path, owner=self._token, timeout=self.timeout)
                return self._result(folder)
            except (OSError, ValueError, RuntimeError) as error:
                where = f" Its folder is {folder.path}." if self.workdir else ""
                raise RuntimeError(f"{error}{where}{end_of_stderr(folder.path)}") from None

    def _command_line(self, values: Mapping[str, Any], folder: Path) -> list[str]:
        line = []
        own_files = {*self._outputs, *(name for name, _ in self._files)}
        for i, argument in enumerate(self._arguments):
            # The first two may be the program, and an interpreter's script.
            may_be_program = i < 2 and argument.text not in own_files
            if may_be_program and (path := self._program_file(argument.text, folder)):
                line.append(str(path))
            else:
                line.extend(argument.arguments(values))
        return line

    def _program_file(self, name: str, folder: Path) -> Path | None:
        """The run's copy if the project has it, and else as named from where the user stood."""
        named = self._here / name.replace(f"{{{_HERE}}}", str(self._here))
        places = [named]
        if project := self._folders.project:
            places.insert(0, folder / name)
            if named.is_relative_to(project):
                places.insert(0, folder / named.relative_to(project))
        return next(filter(os.path.isfile, places), None)

    def _result(self, folder: RunFolder) -> Any:
        if not self._outputs:
            source = "The program's standard output"
            return read_result([folder.path / STDOUT], self._reading, source=source)
        paths = [path for name in self._outputs for path in self._written(folder, name)]
        paths = list(dict.fromkeys(paths))
        name = str(paths[0].relative_to(folder.path))
        return read_result(paths, self._reading, source=name if len(paths) == 1 else None)

    def _written(self, folder: RunFolder, name: str) -> list[Path]:
        """The file of this name, or else the program's own files that match it as a pattern."""

        def is_new(path: Path) -> bool:
            """A result that was left in the project must not pass for this run's."""
            return path.is_file() and not folder.is_as_copied(path)

        if is_new(folder.path / name):
            return [folder.path / name]
        given = {folder.path / each for each, _ in self._files}
        found = [path for path in folder.path.glob(name) if is_new(path) and path not in given]
        if not (found := sorted(path for path in found if not path.name.startswith("."))):
            raise RuntimeError(f"The program did not write {name}.")
        return found


def _split(template: str) -> tuple[str, ...]:
    """Split as a shell would, but keep each placeholder whole, whatever its name holds."""
    placeholders = iter(match[0] for match in BRACES.finditer(template))
    words = shlex.split(BRACES.sub("\0", template), posix=os.name == "posix")
    return tuple(re.sub("\0", lambda _: next(placeholders), word) for word in words)
