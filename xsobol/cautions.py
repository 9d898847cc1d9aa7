"""The kinds of warning that the package gives, and the one way to give them."""

import sys
import warnings
from contextlib import suppress
from types import FrameType

_NOT_THE_USERS = ("xsobol", "contextlib", "functools", "dask", "xarray", "pandas", "click")
"""The libraries stand between the user's call and our code, as in `result.compute()`."""


class XsobolWarning(UserWarning):
    """The base of every warning that xsobol gives."""


class ResultWarning(XsobolWarning):
    """A result may mislead, such as one from too few members or from a poor fit."""


class DataWarning(XsobolWarning):
    """A file, a table or some outputs were read or matched in a way that deserves a check."""


class RunWarning(XsobolWarning):
    """Runs failed or interfered with each other, or their store needed repair."""


class UsageWarning(XsobolWarning):
    """An option has no effect, or a call costs far more than it need."""


def warn(message: str, kind: type[Warning]) -> None:
    """Warn at the user's own line. From a cluster's worker, the warning goes to the client."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This is no worker.
            distributed.get_worker()
            return distributed.warn(message, kind)
    frame, level = sys._getframe(), 1
    while frame.f_back and _library_of(frame) in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def _library_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
