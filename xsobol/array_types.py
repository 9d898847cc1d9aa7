"""The types of the plain arrays on which all arithmetic is done."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
NamedArrays = dict[str, Array]
"""Arrays whose last axis is the cell."""
