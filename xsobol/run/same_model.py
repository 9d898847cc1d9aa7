"""Whether another process has got the same model.

A function from a module travels by its name, and the other process imports it from the file as it
is by then. So it misses whatever has changed on either side since the import here.
"""

import dis
import inspect
from dataclasses import dataclass
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import FunctionType
from typing import Any

from xsobol.cautions import RunWarning, warn
from xsobol.run.working_folder import InOwnFolder
from xsobol.store.identity.code import bytecode_of, source_of


class OtherModel(ValueError):
    """A worker has other code than the client. That ends the study, and fails no run."""


@dataclass(frozen=True, kw_only=True)
class Likeness:
    """A model's code, in each way that it can be described, and the global values that it reads."""

    code: frozenset[str]
    constants: dict[str, str]

    def require_same_code(self, theirs: "Likeness") -> None:
        if self.code and self.code.isdisjoint(theirs.code):
            raise OtherModel(
                "A worker imported other code for the model than this process runs, so its file "
                "has changed since one of them imported it. Restart both, or reload the module."
            )

    def warn_of_other_constants(self, theirs: "Likeness") -> None:
        for name, value in self.constants.items():
            if theirs.constants.get(name, value) != value:
                warn(
                    f"The model reads the global {name}, which is {value} here but "
                    f"{theirs.constants[name]} in the workers, as they import its module afresh. "
                    "If it is a setting, pass it with functools.partial, and use a new store.",
                    RunWarning,
                )


def likeness_of(model: Any, _: object = None) -> Likeness:
    function = function_behind(model)
    if function is None:
        return Likeness(code=frozenset(), constants={})
    steps = list(dis.get_instructions(function))
    read, changed = (
        {step.argval for step in steps if step.opname == kind}
        for kind in ("LOAD_GLOBAL", "STORE_GLOBAL")
    )
    values = {name: function.__globals__.get(name) for name in sorted(read - changed)}
    return Likeness(
        code=frozenset(filter(None, [bytecode_of(function.__code__), source_of(function)])),
        constants={k: repr(v) for k, v in values.items() if isinstance(v, Number | str | PurePath)},
    )


def function_behind(model: Any) -> FunctionType | None:
    if isinstance(model, InOwnFolder | partial):
        return function_behind(model.func if isinstance(model, partial) else model.model)
    function = inspect.unwrap(getattr(model, "__func__", model))
    function = function if isinstance(function, FunctionType) else type(function).__call__
    return function if isinstance(function, FunctionType) else None
