"""What we read from a lazy array's graph, whose form Dask does not promise.

If an upgrade changes it, these find nothing, and the array is computed in the chunks that it has.
That is slower but right, and `test_insides.py` fails then.
"""

import logging
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.utils import funcname

Read = Callable[[Any, tuple[slice, ...]], da.Array]
"""Gives a box of an object that `from_array` was given, as a lazy array."""

_SOURCE_PREFIX = "original-"
"""Dask keeps the argument of `from_array` under this and the array's name."""
_STEPS: dict[tuple[str, str], Callable[..., Any]] = {
    ("dask.array.chunk", "getitem"): operator.getitem,
    ("dask.array._shuffle", "_getitem"): lambda values, index: values[index[1]],
    ("dask.array.chunk", "astype"): lambda values, astype_dtype: values.astype(astype_dtype),
    ("dask.utils", "reshape"): lambda values, shape: values.reshape(shape),
    ("numpy", "transpose"): da.transpose,
    ("numpy", "where"): da.where,
}
"""Tasks of selections and arithmetic, by module and name, and how to do each to a lazy array."""
PROBES: dict[str, Callable[[da.Array], da.Array]] = {
    "slice": lambda array: array[1:, None, ::-2],
    "reorder": lambda array: array[[2, 0, 1]],
    "astype": lambda array: array.astype("int8"),
    "reshape": lambda array: array.reshape(3, 2, 2),
    "transpose": lambda array: array.T,
    "where": lambda array: da.where(array > 5, array, -array),
}
"""For each of those steps, an operation that Dask does with it."""

_log = logging.getLogger(__name__)


def _layers(lazy: Any) -> Mapping[Any, Any]:
    return getattr(lazy.__dask_graph__(), "layers", {})


def step_names(lazy: Any) -> set[str]:
    """The names of all the steps behind a Dask or xarray object. Empty if it is in memory."""
    keys = _layers(lazy) or lazy.__dask_graph__() or ()
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def sources(array: da.Array) -> Iterator[tuple[str, Any]]:
    """Each object behind the array that `from_array` was given, with its lazy array's name."""
    for key, layer in _layers(array).items():
        if str(key).startswith(_SOURCE_PREFIX) and hasattr(layer.get(key), "dtype"):
            yield key.removeprefix(_SOURCE_PREFIX), layer[key]


def chunk_shape(array: da.Array, name: str) -> tuple[int, ...]:
    """That of a lazy array behind this one, or nothing if Dask has not kept it."""
    described = getattr(_layers(array).get(name), "collection_annotations", None) or {}
    return described.get("chunksize", ())


def replayed(array: da.Array, read: Read) -> da.Array | None:
    """The same array, with each read from a source done by `read`. None if that cannot be.

    Each chunk's tasks are done again on lazy arrays, so that Dask works out the new chunks.
    """
    if wrong := [name for name in PROBES if probe(name) is False]:
        _log.info("Large chunks are read whole, since Dask has changed its tasks for %s.", wrong)
        return None
    return _attempt(array, read)


@cache
def probe(name: str) -> bool | None:
    """Whether replaying this operation gives Dask's own values; None if it is not replayed."""
    values = np.arange(12.0).reshape(3, 4)
    # Dask would copy a NumPy array into the graph, but it reads from any other.
    array = da.from_array(values.view(np.recarray), -1, name=False, meta=values[:0, :0])
    found = _attempt(PROBES[name](array), lambda _, box: da.from_array(values[box], 2))
    if found is None:
        return None
    expected = np.asarray(PROBES[name](array).compute(scheduler="synchronous"))
    return np.array_equal(found.compute(scheduler="synchronous"), expected)


def _attempt(array: da.Array, read: Read) -> da.Array | None:
    chunks = np.empty(array.numblocks, object)
    try:
        replay = _Replay(dict(array.__dask_graph__()), read)
        for index in np.ndindex(array.numblocks):
            chunks[index] = replay.value_of((array.name, *index))
        finer = da.block(chunks.tolist())
    except Exception as error:  # Whatever a lazy array cannot do, the whole chunks still can.
        _log.info("Large chunks are read whole, because of %r.", error)
        return None
    return finer if (finer.shape, finer.dtype) == (array.shape, array.dtype) else None


class _Replay:
    """Does the tasks of a graph, each once, with lazy arrays in place of their chunks."""

    def __init__(self, graph: dict[Any, Any], read: Read) -> None:
        self._graph, self._read = graph, read
        self._done: dict[Any, Any] = {}

    def value_of(self, key: Any) -> Any:
        if key not in self._done:
            self._done[key] = self._evaluated(self._graph[key])
        return self._done[key]

    def _evaluated(self, node: Any) -> Any:
        # Dask still writes some aliases and tasks as plain tuples.
        if _is_key(node):
            return self.value_of(node)
        if isinstance(node, tuple) and node and callable(node[0]):
            arguments = [self.value_of(each) if _is_key(each) else each for each in node[1:]]
            return self._call(node[0], arguments, {})
        return self._argument(node)

    def _argument(self, each: Any) -> Any:
        if isinstance(each, DataNode):
            return each.value
        if isinstance(each, Task):
            options = {name: self._argument(option) for name, option in each.kwargs.items()}
            return self._call(each.func, [self._argument(part) for part in each.args], options)
        if isinstance(each, TaskRef):
            if hasattr(each, "result"):
                raise NotImplementedError("a future on a cluster")
            return self.value_of(each.key)
        if isinstance(each, GraphNode):  # An alias, whose class older versions do not export.
            return self.value_of(each.target)  # type: ignore[attr-defined]
        return each

    def _call(self, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        module = str(getattr(function, "__module__", None))
        if function is da.core.getter:
            return self._read(arguments[0], arguments[1])
        if isinstance(function, np.ufunc) or module == "_operator":
            return function(*arguments, **options)
        if step := _STEPS.get((module, funcname(function))):
            return step(*arguments, **options)
        raise NotImplementedError(f"the task {funcname(function)}")


def _is_key(each: Any) -> bool:
    return isinstance(each, tuple) and bool(each) and isinstance(each[0], str)
