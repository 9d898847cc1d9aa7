"""What the pictures share: colours, labels, and the choice of factors to show."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.analysis.results import BOUND, FACTOR
from xsobol.refusals import listing, require_count, require_known

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
OTHERS = "#8C8C8C"
MASKED = "#E4E4E4"
INDEX_NAMES = {"total_order": "total", "first_order": "first order", "mu_star": "μ*", "src": "SRC"}
_LONGEST_NAME = 32


def text(name: object) -> str:
    """A name that matplotlib will not take for mathematics, short enough for an axis."""
    name = str(name)
    return (name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…").replace(
        "$", r"\$"
    )


def axis_label(values: xr.DataArray) -> str:
    name, units = str(values.attrs.get("long_name", values.name)), values.attrs.get("units", "1")
    return (name if units == "1" else f"{name} [{units}]").replace("$", r"\$")


def canvas(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    figure: Any = ax.figure
    return figure.figure, ax


def main_index(result: Any) -> str:
    """What a picture shows unless told otherwise."""
    present = getattr(result, "data_vars", ())
    return next((name for name in INDEX_NAMES if name in present), "total_order")


def select(
    result: Any, names: Sequence[str], cell_dims: int, own: Sequence[str] = (FACTOR,)
) -> tuple[xr.Dataset, list[Hashable]]:
    """These variables and their intervals in memory, and their cell dims, which must be so many."""
    if isinstance(result, xr.DataTree):
        if result.children:
            raise ValueError(
                f"The result has several outputs. Pick one of {listing(result.children)}."
            )
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"Pass the whole result as a Dataset, not a {type(result).__name__}.")
    for name in names:
        require_known("variable", name, result.data_vars)
    data = result[[key for name in names for key in (name, f"{name}_ci") if key in result]]
    for dim in own:
        if dim not in data.dims and dim not in data.coords:
            raise ValueError(f"This picture needs a result with the dim {dim!r}.")
        data = data if dim in data.dims else data.expand_dims(dim)
    cells = [dim for dim in data[names[0]].dims if dim not in (*own, BOUND)]
    single = [dim for dim in cells if data.sizes[dim] == 1][: max(0, len(cells) - cell_dims)]
    data, cells = data.squeeze(single), [dim for dim in cells if dim not in single]
    if len(cells) != cell_dims:
        raise ValueError(
            f"This picture takes {cell_dims} dims besides {listing(own)}, but the result has "
            f"{listing(cells) or 'none'}. Select with isel, or pool with analyze(..., "
            "aggregate=...)."
        )
    return data.compute(), cells


def leading(values: xr.DataArray, top: int) -> np.ndarray:
    """Positions of the factors with the largest mean, the largest first."""
    flat = values.transpose(FACTOR, ...).values.reshape(values.sizes[FACTOR], -1)
    counts = np.isfinite(flat).sum(axis=1)
    means = np.where(counts, np.nansum(flat, axis=1) / np.maximum(counts, 1), -np.inf)
    return np.argsort(-means, kind="stable")[: require_count("top", top)]


def colours_for(shown: Sequence[int] | np.ndarray, factors: int) -> list[str]:
    """A factor keeps its colour from picture to picture, as long as there are enough for all."""
    return [
        COLOURS[(i if factors <= len(COLOURS) else rank) % len(COLOURS)]
        for rank, i in enumerate(shown)
    ]


def note_omitted(ax: Axes, shown: int, factors: int) -> None:
    if shown < factors:
        ax.set_title(
            f"the leading {shown} of {factors} factors", loc="right", fontsize="small", color="0.35"
        )


def legend_beside(ax: Axes, handles: Sequence[Any], names: Sequence[object]) -> None:
    ax.legend(
        handles,
        [text(name) for name in names],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
    )
