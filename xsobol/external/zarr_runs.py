"""A Zarr store of one run, in the terms of a NetCDF file."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xsobol.decoding.names import UNNAMED
from xsobol.decoding.run_result import Box
from xsobol.external.netcdf.contents import RawVariable

_AS_STORED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"),
    False,
)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


@dataclass(frozen=True, kw_only=True)
class InZarr:
    """An array of a Zarr store. Its name is blank if the store is that one array."""

    name: str
    least_read_bytes = 2**20

    def read_into(self, path: Path, target: np.ndarray, box: Box) -> None:
        target[...] = zarr.open_array(path / self.name, mode="r")[box]


def zarr_header(path: Path) -> tuple[dict[str, Any], list[RawVariable]]:
    """The global attributes, and the variables of all groups, parents first."""
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        bare = RawVariable(
            group="",
            name=UNNAMED,
            dims=tuple(f"dim_{i}" for i in range(root.ndim)),
            shape=root.shape,
            dtype=_as_number(root.dtype),
            attrs=dict(root.attrs),
            load=partial(np.asarray, root),
            chunks=root.chunks,
            layout=InZarr(name=""),
        )
        return {}, [bare]
    groups = xr.open_groups(path, engine="zarr", consolidated=False, **_AS_STORED)
    variables = [raw for name in sorted(groups) for raw in _variables(name, groups[name])]
    return dict(groups["/"].attrs), variables


def _variables(path: str, group: xr.Dataset) -> Iterator[RawVariable]:
    prefix = f"{path.strip('/')}/".lstrip("/")
    for name in sorted(map(str, group.variables)):  # A store lists them in any order.
        variable = group.variables[name]
        yield RawVariable(
            group=prefix,
            name=name,
            dims=tuple(map(str, variable.dims)),
            shape=variable.shape,
            dtype=_as_number(variable.dtype),
            attrs=dict(variable.attrs),
            load=variable.to_numpy,
            chunks=variable.encoding.get("chunks") or None,
            layout=InZarr(name=prefix + name),
        )


def _as_number(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int8) if dtype.kind == "b" else dtype
