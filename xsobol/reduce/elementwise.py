"""Lets one formula serve both NumPy, on whole arrays, and a compiled loop, on single values.

Such a formula uses only arithmetic, NumPy's ufuncs, the two functions here and other such
formulas. For "not" it uses `np.logical_not`, since `~` is wrong for Python's own True and False.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Values = Any
"""An array, or one value."""
_Formula = TypeVar("_Formula", bound=Callable[..., Any])

FORMULAS: list[Callable[..., Any]] = []
"""`compiling.py` hands these to Numba, which a small analysis must not wait to import."""


def elementwise(formula: _Formula) -> _Formula:
    """Mark a formula that kernels may call."""
    FORMULAS.append(formula)
    return formula


def where(condition: Values, chosen: Values, otherwise: Values) -> Values:
    return np.where(condition, chosen, otherwise)


def anywhere(condition: Values) -> bool:
    """For skipping a step that is rarely needed."""
    return bool(np.any(condition))
