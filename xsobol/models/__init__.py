"""Models to learn and test with. Each has `inputs`, and takes numbers or DataArrays.

Those with a known decomposition also have `exact`, a Dataset laid out like the result of `analyze`.

Examples:
    >>> import xsobol as xs
    >>> xs.models.Ishigami().exact.total_order.values.round(4)
    array([0.5576, 0.4424, 0.2437])
"""

from xsobol.models.analytic import B, G, GStar, Ishigami, K, LinearProduct, Morris, lo_piano
from xsobol.models.exposure import Exposure
from xsobol.models.level_e import LevelE
from xsobol.models.snow import Snow

__all__ = [
    "B",
    "Exposure",
    "G",
    "GStar",
    "Ishigami",
    "K",
    "LevelE",
    "LinearProduct",
    "Morris",
    "Snow",
    "lo_piano",
]
