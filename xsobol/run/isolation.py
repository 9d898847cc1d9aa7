"""Runs a model in child processes, each of which makes one call at a time.

They keep its state apart, and a crash costs one run. This uses `subprocess`, which needs no guard
in the user's script. `multiprocessing` does, and is closed to Dask's workers, which are daemons.
"""

import os
import pickle
import subprocess
import sys
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from threading import Semaphore, local
from typing import Any

import cloudpickle

from xsobol.processes import end_processes
from xsobol.run.same_model import Likeness, function_behind, likeness_of
from xsobol.run.working_folder import loaded

Child = subprocess.Popen[bytes]
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SECONDS_TO_END = 5
_START = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve()
"""
"""Ctrl-C ends a child outright, or a model might catch it and return. Our path goes by arguments,
since PYTHONPATH would reach the programs that the model starts."""


def portable(error: BaseException) -> BaseException:
    """The error itself if it survives pickling, and otherwise one with its message."""
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(
            "\n".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
        )
    return error


def pickled(model: Any) -> bytes:
    try:
        return cloudpickle.dumps(model)
    except Exception as error:
        raise ValueError(
            f"The model cannot be sent to other processes ({error}). Build what it holds inside "
            "the function, or put the function in a module that they can import."
        ) from error


class Isolated:
    """The model, behind a child process for each thread that calls it, or at most `processes`."""

    def __init__(
        self, model: Callable[..., Any] | bytes, likeness: Likeness, processes: int | None = None
    ) -> None:
        self.model = model if isinstance(model, bytes) else pickled(model)
        self.likeness, self.processes = likeness, processes
        self._vacancy = Semaphore(processes) if processes else nullcontext()
        self._idle: list[Child] = []
        self._busy: set[Child] = set()
        self._thread = local()
        weakref.finalize(self, _end_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolated, (self.model, self.likeness, self.processes)

    def __call__(self, /, **inputs: Any) -> Any:
        return self.apply(_call, inputs)

    def apply(self, function: Callable[[Any, Any], Any], inputs: Mapping[str, Any]) -> Any:
        """`function(model, inputs)`, in a child."""
        with self._vacancy:
            child = self._idle_child() or self._new_child()
            self._busy.add(child)
            try:
                succeeded, result = _exchange(child, [(function, inputs)])
            finally:
                self._busy.discard(child)
            self._idle.append(child)
        if not succeeded:
            raise result
        return result

    def _idle_child(self) -> Child | None:
        with suppress(IndexError):
            while (child := self._idle.pop()).poll() is not None:
                _end(child)  # It was killed while it waited, which is no run's fault.
            return child
        return None

    def _new_child(self) -> Child:
        began, child = time.monotonic(), self._start()
        try:
            has_loaded, theirs = _exchange(child, [sys.argv, self.model, (likeness_of, None)])
            if has_loaded:
                self.likeness.require_same_code(theirs)
                self.likeness.warn_of_other_constants(theirs)
        except BaseException:
            _end(child)
            raise
        self._thread.seconds_starting = self.seconds_starting() + time.monotonic() - began
        return child

    def seconds_starting(self) -> float:
        return getattr(self._thread, "seconds_starting", 0.0)

    def _start(self) -> Child:
        environment = dict(os.environ)
        if self.processes:  # Each would otherwise start a thread for every core.
            threads = max(1, (os.cpu_count() or 1) // self.processes)
            environment = dict.fromkeys(_THREAD_COUNTS, str(threads)) | environment
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )

    def stop_runs(self) -> None:
        end_processes(child.pid for child in self._busy.copy())

    def close(self) -> None:
        _end_all(self._idle)


def _call(model: Callable[..., Any], inputs: Mapping[str, Any]) -> Any:
    return loaded(model(**inputs))


def _exchange(child: Child, messages: list[Any]) -> tuple[bool, Any]:
    assert child.stdin and child.stdout
    try:
        for message in messages:
            pickle.dump(message, child.stdin)
        child.stdin.flush()
        return pickle.load(child.stdout)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        message = f"The model crashed its process, with exit code {_end(child)}."
        raise RuntimeError(message) from None
    except BaseException:  # Half an answer may be left in the pipe.
        end_processes([child.pid])
        _end(child)
        raise


def _end(child: Child) -> int:
    for pipe in (child.stdin, child.stdout):
        with suppress(OSError):
            pipe and pipe.close()
    try:
        return child.wait(_SECONDS_TO_END)
    except subprocess.TimeoutExpired:  # The model has left a thread running.
        end_processes([child.pid])
        return child.wait()


def _end_all(children: list[Child]) -> None:
    for child in children:  # All begin to end before any is waited for.
        with suppress(OSError):
            child.stdin and child.stdin.close()
    while children:
        _end(children.pop())


def _unpack(packed: bytes) -> Any:
    """The model. A pool of processes looks for a script's functions in `__main__`, by name."""
    model = pickle.loads(packed)
    if (function := function_behind(model)) and function.__module__ == "__main__":
        vars(sys.modules["__main__"]).update(function.__globals__)
    return model


def serve() -> None:
    """The child's loop. It ends when its parent closes the pipe, or dies."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever the model prints or reads must stay out of the pipes.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if hasattr(os, "register_at_fork"):  # The model's own children would hide a crash.
        os.register_at_fork(after_in_child=lambda: os.dup2(2, replies.fileno()))
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        sys.argv[:] = pickle.load(requests)
        packed, model = pickle.load(requests), None
        while True:
            function, inputs = pickle.load(requests)
            try:
                model = _unpack(packed) if model is None else model
                reply = cloudpickle.dumps((True, function(model, inputs)))
            except (Exception, SystemExit) as error:
                reply = cloudpickle.dumps((False, portable(error)))
            replies.write(reply)
            replies.flush()
