"""Numbers that stand for no data: those that a user declares, and those that look the part."""

import sys
from collections.abc import Collection, Iterable, Sequence
from numbers import Real

import numpy as np

from xsobol.cautions import DataWarning, warn
from xsobol.refusals import on_command_line, setting

Missing = float | Sequence[float] | None

_SLACK = 2e-7
"""A code that has passed through float32, or through packing, is off by up to this share."""
_NEGATIVE = (
    *(999, 9999, 99999, 999999, 9999999, 999.9, 999.99, 9999.9, 9999.99, 9.99e8),
    *(32767, 32768, 2147483647),
)
_HUGE = (
    *(10.0**power for power in (20, *range(30, 39))),
    *(9.999e20, 9.99e33, 9.96921e36, 1.70141e38, 3.4028235e38, sys.float_info.max),
)
_LIKELY = (*_HUGE, *(-float(code) for code in (*_NEGATIVE, *_HUGE)))


def check_missing(missing: Missing) -> tuple[float, ...]:
    """The declared codes, in order."""
    if missing is None:
        return ()
    given = list(missing) if isinstance(missing, Iterable) else [missing]
    if not all(isinstance(code, Real) and not isinstance(code, bool) for code in given):
        raise ValueError(f"missing must be a number or several, such as -9999, not {missing!r}.")
    return tuple(sorted({float(code) for code in given if not np.isnan(float(code))}))


def without_codes(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """The values with NaN for each code. They are copied only if they hold one."""
    for code in codes:
        # Python's floats would be rounded to the type of the values, or overflow it.
        low, high = np.sort([code * (1 - _SLACK), code * (1 + _SLACK)])
        if (found := (values >= low) & (values <= high)).any():
            values = np.where(found, np.nan, values)
    return values


def likely_codes(values: np.ndarray, *, by_row: bool = False) -> set[float]:
    """The usual codes for no data that are the least or the greatest of these values.

    Where real values lie beyond such a number, it is most likely a real value too. With
    `by_row`, each part along the first axis is judged by itself.
    """
    if not values.size:
        return set()
    axes = tuple(range(by_row, values.ndim))
    extremes = np.ravel([ufunc.reduce(values, axes) for ufunc in (np.fmin, np.fmax)]).tolist()
    return {
        code
        for extreme in extremes
        if abs(extreme) > 998
        for code in _LIKELY
        if abs(extreme - code) <= _SLACK * abs(code)
    }


def code_warning(codes: Collection[float], subject: str) -> str:
    numbers = [
        int(code) if code.is_integer() and abs(code) < 1e12 else code for code in sorted(codes)
    ]
    shown = ", ".join(map(str, numbers))
    # The flag is repeated, where the argument takes a list.
    each = numbers if on_command_line.get() or len(numbers) == 1 else [numbers]
    option = " ".join(setting("missing", value) for value in each)
    return (
        f"{subject} holds {shown}, which often means no data, but is taken as a value. If it "
        f"means no data, repeat this with {option}."
    )


def warn_of_codes(codes: Collection[float], subject: str) -> None:
    if codes:
        warn(code_warning(codes, subject), DataWarning)
