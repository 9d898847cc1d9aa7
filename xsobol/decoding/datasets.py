"""Tells a Dataset's outputs from the variables that describe its cells, and flattens groups."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from math import prod
from typing import Any

import xarray as xr

from xsobol.decoding.errors import OutputError
from xsobol.decoding.names import path_name
from xsobol.decoding.values import is_numeric

NOTE = "xsobol_note"
"""In a coordinate's encoding: it was a variable of text, which may differ between runs."""

_POINTERS = (
    *("coordinates", "bounds", "climatology", "grid_mapping", "mesh"),
    *("geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring"),
)
"""The attributes by which CF and UGRID name the variables that describe another."""
_MAPPING_MARKS = ("grid_mapping_name", "crs_wkt", "spatial_ref", "geometry_type")
_BOUNDS = re.compile(r"(.+)_(?:bnds|bounds)")


def is_text(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return any(isinstance(value, str | bytes) for value in variable.values.flat)
    return variable.dtype.kind in "SUT"


def could_label_member(variable: xr.Variable) -> bool:
    """Whether it is one bare value. Dates, and numbers with units, say when or where cells are."""
    is_bare = str(variable.attrs.get("units", "")) in ("", "1")
    return variable.size == 1 and is_bare and (variable.dtype.kind in "iuf" or is_text(variable))


def describing(variables: Mapping[Any, Any]) -> set[Hashable]:
    """The bounds, grid mappings, mesh topology and such, by what the attributes say.

    A variable needs only `dims`, `shape`, `attrs` and `encoding`, so it may be unread.
    """
    found: set[Hashable] = set()
    for name, variable in variables.items():
        found.update(other for other in _named_by(variable, variables) if other != name)
        bounded = _BOUNDS.fullmatch(str(name))
        is_bounds = bounded and bounded[1] in variable.dims and len(variable.dims) == 2
        # Some programs repeat the mapping's attributes on every map.
        is_mapping = prod(variable.shape) == 1 and not variable.attrs.keys().isdisjoint(
            _MAPPING_MARKS
        )
        if is_bounds or is_mapping or "cf_role" in variable.attrs:
            found.add(name)
    return found & variables.keys()


def _named_by(variable: xr.Variable, variables: Mapping[Any, xr.Variable]) -> Iterator[str]:
    for key, text in {**variable.encoding, **variable.attrs}.items():
        if not isinstance(text, str):
            continue
        if key == "grid_mapping":  # Its long form is "crs: x y".
            yield from text.replace(":", " ").split()
        elif key in _POINTERS or str(key).endswith(("_coordinates", "_connectivity")):
            yield from text.split()
        elif key in ("formula_terms", "cell_measures"):
            # A term that moves in time, such as the surface pressure, is a result of the run.
            for term in variables.keys() & text.split():
                if not any("time" in str(dim).lower() for dim in variables[term].dims):
                    yield term


def as_note(variable: xr.Variable) -> xr.Variable:
    note = variable.copy(deep=False)
    note.encoding = {**variable.encoding, NOTE: True}
    return note


def descriptions(
    candidates: Mapping[Any, xr.Variable], coords: Mapping[Any, xr.Variable], sample_dim: str | None
) -> dict[Any, xr.Variable]:
    """Those of the candidates that are no outputs, as coordinates."""
    described, found = describing({**coords, **candidates}), {}
    for name, variable in candidates.items():
        if name not in described and is_numeric(variable):
            continue
        if sample_dim in variable.dims:
            first = variable.isel({sample_dim: 0})
            if not first.broadcast_equals(variable):
                raise OutputError(
                    f"{name!r} differs between runs, but is no output. Leave it out, or give it "
                    "as a number, such as the days since a fixed date"
                )
            variable = first
        found[name] = as_note(variable) if is_text(variable) else variable
    return found


def with_descriptions_as_coords(dataset: xr.Dataset, sample_dim: str | None = None) -> xr.Dataset:
    found = descriptions(dataset.data_vars.variables, dataset.coords.variables, sample_dim)
    return dataset.drop_vars(found).assign_coords(found) if found else dataset


def without_pointers(attrs: Mapping[Any, Any], names: Collection[str]) -> dict[Any, Any]:
    """Attributes by which these variables no longer describe another."""
    return {
        key: " ".join(word for word in value.split() if word not in names)
        if key in ("coordinates", "formula_terms", "cell_measures") and isinstance(value, str)
        else value
        for key, value in attrs.items()
    }


def flattened(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Groups as one Dataset, in which `q` of the group `land` is `land/q`.

    Dims, and what describes the cells, keep their names unless another group differs in them.
    """
    variables: dict[Hashable, xr.Variable] = {}
    coords: set[Hashable] = set()
    sizes: dict[Hashable, int] = {}
    renamed_in: dict[str, dict[Hashable, str]] = {}
    groups = {path.strip("/.") and f"{path.strip('/')}/": group for path, group in groups.items()}
    for prefix, group in groups.items():
        labels = {*group.coords, *group.dims, *describing(group.variables)}
        inherited = renamed_in.get(prefix.rstrip("/").rpartition("/")[0], {})
        clashes = [
            dim
            for dim, size in group.sizes.items()
            if sizes.get(inherited.get(dim, dim), size) != size
            or _would_borrow(dim, prefix, groups)
        ]
        clashes += [
            name
            for name in labels & group.variables.keys() & variables.keys()
            if not group.variables[name].identical(variables[name])
            or not set(clashes).isdisjoint(group.variables[name].dims)
        ]
        renamed = inherited | {name: path_name(f"{prefix}{name}") for name in clashes}
        renamed_in[prefix.rstrip("/")] = renamed
        for name, variable in group.variables.items():
            variable = variable.to_base_variable()
            variable.dims = tuple(renamed.get(dim, dim) for dim in variable.dims)
            variable.attrs = _repointed(variable.attrs, renamed)
            new_name = renamed.get(name, name) if name in labels else f"{prefix}{name}"
            variables[new_name] = variable
            sizes.update(variable.sizes)
            coords.update([new_name] if name in group.coords else [])
    attrs = next(iter(groups.values())).attrs
    return xr.Dataset(
        {name: variable for name, variable in variables.items() if name not in coords},
        xr.Coordinates({k: v for k, v in variables.items() if k in coords}, indexes={}),
        attrs,
    )


def _would_borrow(dim: Hashable, prefix: str, groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether a group beside this one labels a dim of the same name, with no label in common."""
    group = groups[prefix]
    is_inherited = any(
        dim in each.dims for other, each in groups.items() if _is_above(other, prefix)
    )
    described = describing(group.variables)
    if is_inherited or all(dim not in group[k].dims for k in group.data_vars if k not in described):
        return False
    own = _labels_along(dim, group)
    for other, each in groups.items():
        if other == prefix and own:  # Of two that have labels, the first keeps the name.
            break
        if other.startswith(prefix) or each.sizes.get(dim) != group.sizes[dim]:
            continue
        theirs = _labels_along(dim, each)
        if theirs and not any(own[name].equals(theirs[name]) for name in own.keys() & theirs):
            return True
    return False


def _is_above(other: str, prefix: str) -> bool:
    return other != prefix and prefix.startswith(other)


def _labels_along(dim: Hashable, group: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {name: each for name, each in group.coords.variables.items() if dim in each.dims}


def _repointed(attrs: Mapping[Any, Any], renamed: Mapping[Hashable, str]) -> dict[Any, Any]:
    return {
        key: " ".join(renamed.get(word, word) for word in value.split())
        if key in _POINTERS and isinstance(value, str)
        else value
        for key, value in attrs.items()
    }
