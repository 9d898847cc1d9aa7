"""Recasts a result's names, labels and attributes as Zarr or NetCDF can hold them."""

import json
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.cell_labels import plain_labels
from xsobol.decoding.names import path_name
from xsobol.store.arrays import as_json

Format = Literal["zarr", "netcdf"]

_MOST_NETCDF_NAME_BYTES = 250
_HDF5_ATTRS = re.compile(r"NAME|CLASS|(DIMENSION|REFERENCE)_LIST|_[A-Z].*|_nc.*")
_XARRAY_ATTRS = ("_FillValue", "coordinates", "dtype")
"""xarray writes these itself, and `units` and `calendar` too for times."""


def storable(result: xr.Dataset | xr.DataTree, format: Format) -> xr.DataTree:
    """A variable that must be renamed keeps its name as `long_name`, and a node as `output`."""
    tree = result if isinstance(result, xr.DataTree) else xr.DataTree(result)
    nodes = {node.name if node.parent else None: node.to_dataset() for node in tree.subtree}
    nodes = {name: unstacked(node) for name, node in nodes.items()}
    dims = dict.fromkeys(dim for node in nodes.values() for dim in node.dims)
    variables = dict.fromkeys(name for node in nodes.values() for name in node.variables)
    # The attribute that lists a variable's coordinates has spaces between them.
    names = _fitted({**dims, **variables}, format, spaceless=variables.keys() - dims.keys())
    paths = {None: "/", **_fitted(filter(None, nodes), format)}
    return xr.DataTree.from_dict(
        {paths[name]: _storable_node(node, names, format) for name, node in nodes.items()}
    )


def unstacked(node: xr.Dataset) -> xr.Dataset:
    """With the levels of each stacked dim as plain coordinates."""
    for dim in [dim for dim in node.dims if isinstance(node.indexes.get(dim), pd.MultiIndex)]:
        index = node.indexes[dim]
        levels = {k: (dim, index.get_level_values(k), node[k].attrs) for k in index.names}
        node = node.drop_vars([dim, *index.names]).assign_coords(levels)
    return node


def _storable_node(node: xr.Dataset, names: Mapping[Any, str], format: Format) -> xr.Dataset:
    variables = {}
    for name, variable in node.variables.items():
        plain = plain_labels(variable) if name in node.coords else variable
        data = plain.data.astype(object) if plain.dtype.kind == "U" else plain.data
        if plain.chunks:  # Zarr needs chunks of one size.
            data = data.rechunk(data.chunksize)
        is_time = plain.dtype.kind in "mM" or (
            plain.dtype == object and any(hasattr(each, "calendar") for each in data.flat[:1])
        )
        taken = (*_XARRAY_ATTRS, *(("units", "calendar") if is_time else ()))
        attrs = {key: value for key, value in plain.attrs.items() if key not in taken}
        if names[name] != name:
            attrs.setdefault("long_name", str(name))
        if "grid_mapping" in variable.encoding:
            attrs["grid_mapping"] = variable.encoding["grid_mapping"]
        if isinstance(attrs.get("bounds"), str) and attrs["bounds"] not in names:
            del attrs["bounds"]
        dims = [names[dim] for dim in plain.dims]
        variables[names[name]] = xr.Variable(dims, data, _storable_attrs(attrs, format))
    coords = {names[name]: variables.pop(names[name]) for name in node.coords}
    return xr.Dataset(variables, coords, _storable_attrs(node.attrs, format))


def _fitted(
    names: Iterable[Any], format: Format, spaceless: Collection[Hashable] = ()
) -> dict[Any, str]:
    """Each name as the format allows it, and unlike the others."""
    wanted = {}
    for name in names:
        text = re.sub(r"\s", "_", path_name(name)) if name in spaceless else path_name(name)
        wanted[name] = _netcdf_name(text) if format == "netcdf" else text
    fitted = {name: text for name, text in wanted.items() if text == name}
    for name, text in wanted.items():
        while name not in fitted and text in fitted.values():
            text += "_"
        fitted.setdefault(name, text)
    return fitted


def _netcdf_name(text: str) -> str:
    text = text.encode()[:_MOST_NETCDF_NAME_BYTES].decode(errors="ignore")
    text = re.sub(r"[\x00-\x1f\x7f]| $", "_", text)
    return text if re.match(r"\w|[^\x00-\x7f]", text) else f"_{text}"


def _storable_attrs(attrs: Mapping[Any, Any], format: Format) -> dict[str, Any]:
    if format == "zarr":
        return as_json(attrs)
    keys = _fitted(attrs, format)
    return {
        keys[key] + "_" * bool(_HDF5_ATTRS.fullmatch(keys[key])): _netcdf_value(value)
        for key, value in attrs.items()
    }


def _netcdf_value(value: Any) -> Any:
    """Text and numbers, or a list of either, stay as they are. Anything else becomes JSON."""
    if isinstance(value, np.ndarray | np.number) and value.dtype.kind in "iuf" and value.ndim < 2:
        return value.astype(np.float32) if value.dtype == np.float16 else value
    plain = as_json(value)
    items = plain if isinstance(plain, list) else [plain]
    are_numbers = all(
        type(each) is float or (type(each) is int and abs(each) < 2**63) for each in items
    )
    are_texts = all(isinstance(each, str) for each in items)
    return plain if items and (are_numbers or are_texts) else json.dumps(plain)
