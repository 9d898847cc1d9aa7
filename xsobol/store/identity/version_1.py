"""The fingerprints that the first release stored, so that its stores still know their models.

They hashed the source of xsobol's own models too. `version_1.json` keeps that text for each class,
in each of the spellings that different Pythons gave it.
"""

import ast
import dataclasses
import inspect
import json
import textwrap
from functools import cache, partial
from hashlib import sha256
from importlib.resources import files
from types import CodeType
from typing import Any

import numpy as np

from xsobol.store.identity.code import source_of
from xsobol.store.identity.model_settings import is_ours, name_of


def fingerprints_of(model: Any) -> tuple[str, ...]:
    try:
        texts = [f"{name_of(model)}\n{text}" for text in _texts(model)]
    except Exception:  # The first release failed on this model too, so no store knows it.
        return ()
    return tuple(sha256(text.encode(errors="replace")).hexdigest()[:16] for text in texts)


def _texts(model: Any) -> list[str]:
    if isinstance(model, partial):
        settings = _settings((model.args, tuple(sorted(model.keywords.items()))))
        return [text + settings for text in _texts(model.func)]
    if inspect.ismethod(model):
        return [text + _source(model.__func__) for text in _texts(model.__self__)]
    if inspect.isfunction(function := inspect.unwrap(model)):
        return [_source(function)]
    kind = type(model)
    users = {
        name: _source(method)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if (method.__name__ == "__call__" or method.__name__[:2] != "__") and not is_ours(method)
    }
    our_base = next((base.__name__ for base in kind.__mro__ if is_ours(base)), None)
    settings = _settings(_fields(model))
    return [
        "".join(text for _, text in sorted((ours | users).items())) + settings
        for ours in _released_methods().get(our_base, [{}])
    ]


@cache
def _released_methods() -> dict[str | None, list[dict[str, str]]]:
    return json.loads(files(__package__).joinpath("version_1.json").read_text("utf-8"))


def _fields(model: Any) -> tuple[Any, ...]:
    if hasattr(model, "version_1_settings"):
        return model.version_1_settings()
    if not getattr(getattr(type(model), "__dataclass_params__", None), "frozen", False):
        return ()
    return tuple(getattr(model, f.name) for f in dataclasses.fields(model) if f.compare)


def _source(function: Any) -> str:
    """A file that is not the code that runs is passed over, so that it cannot match a store."""
    try:
        if function.__name__ != "<lambda>" and source_of(inspect.unwrap(function)):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (AttributeError, OSError, SyntaxError):
        pass
    return _bytecode(function.__code__) + _settings(function.__defaults__ or ())


def _bytecode(code: CodeType) -> str:
    constants = [_bytecode(c) if isinstance(c, CodeType) else _settings(c) for c in code.co_consts]
    return repr((code.co_code, constants, code.co_names, code.co_varnames))


def _settings(value: Any) -> str:
    if isinstance(value, int | float | complex | str | bytes | None):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return sha256(value.tobytes()).hexdigest()
    if isinstance(value, frozenset):
        return repr(sorted(map(_settings, value)))
    if isinstance(value, tuple):
        return repr([_settings(item) for item in value])
    return _settings(value.values) if hasattr(value, "dims") and hasattr(value, "variable") else ""
