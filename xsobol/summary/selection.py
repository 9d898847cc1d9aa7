"""Takes from a result what one table or picture shows, and says what that is."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.reduce.outputs import Result
from xsobol.reduce.results import BOUND, FACTOR, FACTOR_2, SIZE
from xsobol.refusals import listing, require_known
from xsobol.summary.kinds import QUALIFIERS, Measure, kind_of, measure_named
from xsobol.summary.layout import (
    MOST_SCENARIOS,
    duration_unit,
    is_grid_mapping,
    is_position,
    is_time,
    scenario_dim,
)

DEGREES = {"degrees_east": "°E", "degrees_north": "°N"}


def one_output(result: Result) -> xr.Dataset:
    """The Dataset of a result that describes a single output."""
    if isinstance(result, xr.DataTree):
        if len(result.children) > 1:
            raise ValueError(
                f"The result has several outputs. Pick one of {listing(result.children)}."
            )
        return next(iter(result.children.values()), result).to_dataset()
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"Pass the whole result as a Dataset, not a {type(result).__name__}.")
    return result


def chosen_measure(result: xr.Dataset, index: str | None) -> Measure:
    """The variable that `index` names, or else the one that ranks this kind of result."""
    if index is None:
        return kind_of(result).main
    require_known("variable", index, result.data_vars)
    return measure_named(index)


def with_qualifiers(result: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Only these variables, their intervals and their flags."""
    wanted = [key for name in names for key in (name, f"{name}_ci")]
    return result[[name for name in dict.fromkeys([*wanted, *QUALIFIERS]) if name in result]]


def select(
    result: xr.Dataset,
    names: Sequence[str],
    *,
    cell_dims: int,
    own: Sequence[str] = (FACTOR,),
    purpose: str = "This picture",
) -> tuple[xr.Dataset, list[Hashable]]:
    """These variables in memory, with intervals and flags, and their cell dims.

    They must have the dims `own`, and `cell_dims` others once any of length 1 are dropped.
    """
    for name in names:
        require_known("variable", name, result.data_vars)
    data = with_qualifiers(result, names)
    for dim in own:
        if dim in data.coords and dim not in data.dims:
            data = data.expand_dims(dim)
        if dim not in data[names[0]].dims:
            raise ValueError(f"{purpose} needs a variable with the dim {dim!r}, not {names[0]!r}.")
    cells = [dim for dim in data[names[0]].dims if dim not in (*own, BOUND)]
    single = [dim for dim in cells if data.sizes[dim] == 1][: max(0, len(cells) - cell_dims)]
    data, cells = data.squeeze(single), [dim for dim in cells if dim not in single]
    if len(cells) != cell_dims:
        besides = f" besides {listing(own)}" if own else ""
        remedy = (
            "Select with sel or isel, or pool with the analysis's aggregate=."
            if len(cells) > cell_dims
            else "bars draws a result with no dims, series with one, and maps with two."
        )
        raise ValueError(
            f"{purpose} takes {cell_dims} dims{besides}, but the result has "
            f"{listing(cells) or 'none'}. {remedy}"
        )
    return data.compute(), cells


def select_by_scenario(
    result: xr.Dataset,
    names: Sequence[str],
    *,
    cell_dims: int,
    own: Sequence[str] = (FACTOR,),
    purpose: str = "This picture",
    most: int = MOST_SCENARIOS,
) -> tuple[xr.Dataset, list[Hashable], Hashable | None]:
    """As `select`, but one further dim of at most `most` labels is allowed, and is given last."""
    require_known("variable", names[0], result.data_vars)
    sizes = result[names[0]].sizes
    cells = [dim for dim, size in sizes.items() if dim not in (*own, BOUND) and size > 1]
    short = [
        dim for dim in cells if sizes[dim] <= most and not (cell_dims and is_time(result, dim))
    ]
    across = None
    if len(cells) == cell_dims + 1 and short:
        across = scenario_dim(result, cells)
        across = min(short, key=sizes.__getitem__) if across is None else across
    count = cell_dims + (across is not None)
    data, cells = select(result, names, cell_dims=count, own=own, purpose=purpose)
    return data, [dim for dim in cells if dim != across], across


def subject(result: xr.Dataset) -> str:
    """The output, the selection and what was pooled: "snow depth, 2021-01-10, pooled over x"."""
    parts = [str(result.attrs["output"])] if "output" in result.attrs else []
    for label in sorted(result.coords.values(), key=is_position):
        is_selection = label.ndim == 0 and label.name not in (FACTOR, FACTOR_2, BOUND)
        if is_selection and not is_grid_mapping(label):
            parts.append(selection_text(label))
    if "aggregate" in result.attrs:
        parts.append(f"pooled over {result.attrs['aggregate']}")
    return ", ".join(parts)


def selection_text(label: xr.DataArray) -> str:
    """One label with its name and units: "depth 0.3 m"."""
    value = label.values[()]
    words = label_text(value)
    if isinstance(value, np.datetime64 | pd.Timestamp | pd.Period) or hasattr(value, "calendar"):
        return words if label.name == "time" else f"{label.name} {words}"
    units = str(label.attrs.get("units", "1"))
    suffix = {"1": "", **DEGREES}.get(units, f" {units}")
    return f"{label.name} {'= ' * (label.name == SIZE)}{words}{suffix}"


def label_text(value: object) -> str:
    """One label of a coordinate, as a person would write it."""
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        unit, length = duration_unit(np.array([pd.Timedelta(value).to_timedelta64()]))
        return f"{value / length:g} {unit}"
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, precision=7, fractional=False, trim="-")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, tuple):
        return ", ".join(map(label_text, value))
    return str(value).removesuffix(" 00:00:00")
