"""Writes a result as one long table."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd
import xarray as xr

from xsobol.decoding.cell_labels import as_text
from xsobol.decoding.names import stored_forms
from xsobol.parsing.tables import guarded
from xsobol.reduce.outputs import by_output
from xsobol.reduce.results import BOUND, FACTOR, FACTOR_2, TERM
from xsobol.reporting.storable import unstacked
from xsobol.tiles import tile_shape

_MOST_VALUES = 10**8
_ROWS_AT_ONCE = 2**18


def write_csv(result: xr.Dataset | xr.DataTree, path: Path) -> None:
    """For each output, a row for each factor and cell, followed by rows for any pairs and terms."""
    values = sum(each.size for node in by_output(result).values() for each in node.values())
    if values > _MOST_VALUES:
        raise ValueError(
            f"{values:,} values are past the limit of {_MOST_VALUES:,} for CSV. Use Zarr."
        )
    nodes = by_output(result.compute())
    parts = [(_full_name(k, node), part) for k, node in nodes.items() for part in _parts(node)]
    found = dict.fromkeys(name for _, part in parts for name in next(_frames(part, rows=1)))
    leading = [name for name in (FACTOR, FACTOR_2, TERM) if name in found]
    columns = [*leading, *(name for name in found if name not in leading)]
    heading = "output_name" if "output" in columns else "output"
    columns = columns if "" in nodes else [heading, *columns]
    with path.open("w", newline="", encoding="utf-8") as file:
        pd.DataFrame(columns=list(map(guarded, columns))).to_csv(file, index=False)
        for name, part in parts:
            for frame in _frames(part, rows=_ROWS_AT_ONCE):
                if name:
                    frame[heading] = name
                for column in frame:
                    if not pd.api.types.is_numeric_dtype(frame[column]):
                        frame[column] = frame[column].map(_field)
                frame.reindex(columns=columns).to_csv(file, index=False, header=False)


def _full_name(name: str, node: xr.Dataset) -> str:
    """With the slashes that a node's name cannot have, as in `Q [m3/s]`."""
    full = str(node.attrs.get("output", name))
    return full if name in stored_forms(full) else name


def _field(value: object) -> object:
    return guarded(as_text(value) if isinstance(value, bytes) else value)


def _parts(node: xr.Dataset) -> list[xr.Dataset]:
    """The variables of single factors, then those of terms and of pairs."""
    node = unstacked(node)
    for name in [str(name) for name in node if BOUND in node[name].dims]:
        bounds = {
            f"{name[:-3]}_{b}": node[name].sel({BOUND: b}, drop=True) for b in ("low", "high")
        }
        node = node.drop_vars(name).assign(bounds)
    kinds: dict[tuple[bool, bool], list[str]] = {}
    for key, values in node.data_vars.items():
        kinds.setdefault((FACTOR_2 in values.dims, TERM in values.dims), []).append(str(key))
    return [node[names] for _, names in sorted(kinds.items())]


def _frames(part: xr.Dataset, rows: int) -> Iterator[pd.DataFrame]:
    if not part.sizes:
        yield part.expand_dims("row").to_dataframe()
        return
    part = part.assign_coords({d: range(n) for d, n in part.sizes.items() if d not in part.coords})
    steps = tile_shape(list(part.sizes.values()), rows)
    for corner in product(*(range(0, n, step) for n, step in zip(part.sizes.values(), steps))):
        slab = {dim: slice(at, at + step) for dim, at, step in zip(part.sizes, corner, steps)}
        yield part.isel(slab).to_dataframe(list(part.sizes)).reset_index()
