"""A model's fingerprints: of its own code, and of the settings that it carries.

What is hashed here is part of the store's format. A change to it locks users out of their stores.
"""

import dataclasses
import datetime
import dis
import inspect
import numbers
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import partial
from hashlib import sha256
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.store.identity.code import bytecode_of, source_of

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_PLAIN = (numbers.Number, np.bool_, str, bytes, PurePath, Enum, range, type(None), *_TIMES)
_DEEPEST = 32
_MOST_BYTES_READ = 2**28
_SLICES_READ = 5


class _NoSource(Exception):
    """Some of the model's code has no source that is known to be what runs."""


def name_of(model: Any) -> str:
    if isinstance(model, partial):
        return name_of(model.func)
    if inspect.ismethod(model):
        return f"{name_of(model.__self__)}.{model.__name__}"
    return str(getattr(inspect.unwrap(model), "__name__", type(model).__name__))


def summary_of(model: Any) -> str:
    return model.summary() if is_ours(getattr(model, "summary", None)) else name_of(model)


def is_ours(code: Any) -> bool:
    """Whether a class or function is xsobol's, whose code may change while its results do not."""
    return str(getattr(code, "__module__", "")).partition(".")[0] == "xsobol"


def fingerprints_of(model: Any) -> tuple[str, ...]:
    """One from bytecode, and one from source where there is any. Either may match a store's."""
    readings = {"bytecode": lambda function: bytecode_of(function.__code__), "source": _source}
    found = []
    for kind, read_code in readings.items():
        with suppress(_NoSource):
            described = _Describer(read_code).describe(model, is_model=True)
            found.append(f"{kind}:{_digest([name_of(model), described])}")
    return tuple(found)


def _digest(parts: Any) -> str:
    return sha256(ascii(parts).encode()).hexdigest()[:16]


def _source(function: FunctionType) -> str:
    if (source := source_of(function)) is None:
        raise _NoSource
    return source


class _Describer:
    """Turns a model or a setting into a digest that changes when it does, and only then."""

    def __init__(self, read_code: Callable[[FunctionType], str]) -> None:
        self.read_code = read_code
        self.depth = 0
        self.seen: dict[int, tuple[Any, str]] = {}
        """Each object met so far, which keeps its id taken, and its digest."""

    def describe(self, value: Any, *, is_model: bool = False) -> str:
        if isinstance(value, _PLAIN):
            return _plain(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, "..."  # For a part that refers back to it.
            if self.depth < _DEEPEST:
                self.depth += 1
                data = None if is_model else self._data(value)
                parts = self._behaviour(value, is_model) if data is None else data
                self.seen[id(value)] = value, _digest(parts)
                self.depth -= 1
        return self.seen[id(value)][1]

    def _data(self, value: Any) -> Any:
        """Containers and arrays, by their content; None for anything else."""
        if isinstance(value, xr.DataArray):
            return [self.describe(value.variable), self.describe(dict(value.coords.variables))]
        if isinstance(value, xr.Dataset):
            return self.describe(dict(value.variables))
        if isinstance(value, xr.Variable):
            return self.describe((value.dims, value.shape, _values_of(value)))
        if isinstance(value, pd.DataFrame):
            return self.describe(list(value.items()))
        if isinstance(value, pd.Series):
            return self.describe((value.index, value.to_numpy()))
        if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
            return self.describe(value.to_numpy())
        if isinstance(value, da.Array):  # Its name changes with Dask, so only its values will do.
            return self.describe((value.shape, _values_of(value)))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Mapping) and value is not os.environ:
            return ["mapping", *sorted(self.describe(pair) for pair in value.items())]
        if isinstance(value, Set):
            return ["set", *sorted(self.describe(item) for item in value)]
        if isinstance(value, Sequence):
            return [self.describe(item) for item in value]
        if isinstance(value, slice):
            return ["slice", self.describe((value.start, value.stop, value.step))]
        if isinstance(value, pd.Interval | pd.DateOffset) or hasattr(type(value), "strftime"):
            return str(value)  # Periods, and dates of other calendars, too.
        return None

    def _array(self, array: np.ndarray) -> Any:
        if np.ma.isMaskedArray(array):
            return self.describe((np.ma.getmaskarray(array), np.ma.compressed(array)))
        if array.dtype.kind in "mM":  # Their unit follows the version of pandas.
            array = array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)
        if array.dtype.kind not in "biufc":
            return [array.shape, self.describe(array.ravel().tolist())]
        return [array.shape, array.dtype.str, sha256(array.tobytes()).hexdigest()]

    def _behaviour(self, value: Any, is_model: bool) -> Any:
        """Functions and objects. A library's code goes by its name, unless it is the model."""
        if isinstance(value, partial):
            function = self.describe(value.func, is_model=is_model)
            return [function, self.describe((value.args, value.keywords))]
        if inspect.ismethod(value):
            parts = (value.__self__, value.__func__)
            return [self.describe(part, is_model=is_model) for part in parts]
        inner = _wrapped_by(value)
        if isinstance(value, FunctionType):
            own = [self._function(value, is_model and inner is None)]
            return own if inner is None else [*own, self.describe(inner, is_model=is_model)]
        if inner is not None:  # Compiled by Numba, cached, or in a decorator of the user's.
            wrapper = [] if _is_library_class(type(value)) else self._object(value, is_model)
            return [wrapper, self.describe(inner, is_model=is_model)]
        if isinstance(value, ModuleType | np.ufunc) or inspect.isbuiltin(value):
            return value.__name__
        return self._object(value, is_model)

    def _object(self, value: Any, is_model: bool) -> Any:
        kind = value if isinstance(value, type) else type(value)
        methods = [
            [name, self._function(method, is_model)]
            for name, method in _methods(kind)
            if not is_ours(method) and (is_model or not _is_in_library(method))
        ]
        settings = _class_constants(kind) | ({} if value is kind else _settings_of(value))
        is_opaque = not (settings or methods or is_model or value is kind or is_ours(kind))
        if is_opaque and "0x" not in repr(value):
            return repr(value)  # A library's value, such as a pattern or a type of number.
        return [kind.__name__, methods, self.describe(settings)]

    def _function(self, function: FunctionType, is_model: bool) -> Any:
        if is_ours(function) or (_is_in_library(function) and not is_model):
            return function.__name__
        settings = (function.__defaults__, function.__kwdefaults__, _enclosed_constants(function))
        return [self.read_code(function), self.describe(settings)]


def _plain(value: Any) -> str:
    if isinstance(value, Enum):
        meaning = _plain(value.value) if isinstance(value.value, _PLAIN) else ""
        return f"{type(value).__name__}.{value.name}={meaning}"
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value.astype(f"{value.dtype.kind}8[us]"))
    if isinstance(value, (PurePath, *_TIMES)):
        return str(value)
    return ascii(value.item() if isinstance(value, np.generic) else value)


def _values_of(array: xr.Variable | da.Array) -> np.ndarray:
    """All of them, or a few slices of an array that may be too large to read, such as a forcing."""
    if array.nbytes > _MOST_BYTES_READ:
        longest = int(np.argmax(array.shape))
        places = np.linspace(0, array.shape[longest] - 1, _SLICES_READ).astype(int)
        array = array[(*[slice(None)] * longest, places)]
    return np.asarray(array)


def _is_in_library(function: FunctionType) -> bool:
    return function.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen "))


def _methods(kind: type) -> Iterator[tuple[str, FunctionType]]:
    for name in sorted(dir(kind)):
        member = inspect.getattr_static(kind, name, None)
        for holder in ("fget", "func", "__func__"):  # Properties, and static and class methods.
            member = getattr(member, holder, member)
        if not isinstance(member, FunctionType):
            continue
        # What a dataclass generates has no source, and changes with Python.
        is_written = member.__code__.co_filename != "<string>"
        builds = name in ("__init__", "__post_init__") and is_written and not _is_in_library(member)
        if builds or name == "__call__" or not name.startswith("__"):
            yield name, member


def _wrapped_by(value: Any) -> Any:
    with suppress(Exception):  # A class's own __getattr__ may raise anything.
        inner = inspect.unwrap(value)
        return None if inner is value else inner
    return None


def _is_library_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return kind.__module__ in sys.builtin_module_names or file.startswith(_LIBRARY_FOLDERS)


def _class_constants(kind: type) -> dict[str, Any]:
    return {
        name: value
        for base in reversed(kind.__mro__)
        if not (is_ours(base) or _is_library_class(base))
        for name, value in vars(base).items()
        if isinstance(value, (*_PLAIN, tuple)) and name[0] != "_" and name != "threadsafe"
    }


def _settings_of(instance: Any) -> dict[str, Any]:
    """The attributes that its constructor takes. Others may be counters, caches and state."""
    if is_ours(getattr(type(instance), "settings", None)):
        return instance.settings()
    if isinstance(instance, SimpleNamespace):
        return vars(instance)
    if dataclasses.is_dataclass(instance):
        frozen = instance.__dataclass_params__.frozen  # type: ignore[union-attr]
        names = [f.name for f in dataclasses.fields(instance) if f.compare and (f.init or frozen)]
        return _attributes(instance, names)
    try:
        parameters = list(inspect.signature(type(instance)).parameters)
    except (TypeError, ValueError):  # Compiled classes may have none.
        parameters = []
    named = _attributes(instance, [each for name in parameters for each in (name, f"_{name}")])
    others = _state_of(instance)
    if _is_library_class(type(instance)):
        return named | _numbers_among(others)  # Its text may be a time stamp.
    if all(name in named or f"_{name}" in named for name in parameters):
        return named
    return named | {k: v for k, v in others.items() if k[:2] != "__"}  # Kept under other names.


def _state_of(instance: Any) -> dict[str, Any]:
    slots = [name for base in type(instance).__mro__ for name in vars(base).get("__slots__", ())]
    return _attributes(instance, slots) | _attributes(instance, ["__dict__"]).get("__dict__", {})


def _attributes(instance: Any, names: list[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        with suppress(Exception):  # It is absent, or a property that is not ready.
            found[name] = getattr(instance, name)
    return found


def _numbers_among(attributes: Mapping[Any, Any], *, nested: bool = True) -> dict[Any, Any]:
    """What a library's object has fitted or tabulated, itself or in a dict or private class."""
    found = {}
    for name, value in attributes.items():
        parts = value if isinstance(value, list | tuple) and value else [value]
        if all(isinstance(part, np.ndarray | numbers.Number) for part in parts):
            found[name] = value
        elif nested and isinstance(value, dict):
            found[name] = _numbers_among(value, nested=False)
        elif nested and type(value).__name__.startswith("_"):
            found[name] = _numbers_among(_state_of(value), nested=False)
    return found


def _enclosed_constants(function: FunctionType) -> dict[str, Any]:
    """A closure's constants, functions and dataclasses. The rest may be state, or a log."""
    rebound = _rebound_names(function.__code__)
    constants = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # The cell is still empty.
            if name not in rebound and _is_constant(cell.cell_contents):
                constants[name] = cell.cell_contents
    return constants


def _rebound_names(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    return names.union(*(_rebound_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    return isinstance(value, _PLAIN) or callable(value) or dataclasses.is_dataclass(type(value))
