"""Pictures of results. Each draws on `ax` or a new figure, and returns the figure."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "Pictures need matplotlib. Install xsobol with its plot extra.", name="matplotlib"
    )

from xsobol.plot.charts import bars, pairs, screening
from xsobol.plot.curves import convergence, series
from xsobol.plot.grids import dominant, maps
from xsobol.plot.held_out import validation
from xsobol.plot.kept_sets import constraints
from xsobol.plot.main_effects import effects
from xsobol.plot.spread import band

__all__ = [
    "band",
    "bars",
    "constraints",
    "convergence",
    "dominant",
    "effects",
    "maps",
    "pairs",
    "screening",
    "series",
    "validation",
]
