"""Whatever a run gives, as named arrays of numbers and the coordinates of their cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding import datasets, pandas_objects
from xsobol.decoding.cell_labels import same_labels
from xsobol.decoding.errors import OutputError
from xsobol.decoding.missing import without_codes
from xsobol.decoding.names import UNNAMED, output_names, path_name
from xsobol.decoding.values import decoded_attrs, is_duration, numbers_of

Box = tuple[slice, ...]

_LOOSE = "xsobol_loose_coords"
"""In a DataArray's encoding: coordinates that it cannot hold, such as bounds."""
_POINTERS = ("grid_mapping", "bounds", "climatology")
"""xarray may have moved these attributes to the encoding."""


class LazyValues(Protocol):
    """Values that lie in files until they are read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def chunks(self) -> tuple[int, ...]:
        """The smallest box that can be read without reading more."""

    @property
    def least_read_bytes(self) -> int:
        """The size of a read at which its fixed cost stops mattering."""

    def read_into(self, target: np.ndarray, box: Box) -> None:
        """Fill the target with the decoded values of a box."""


@dataclass(kw_only=True, slots=True)
class Output:
    """One of a run's outputs. The values of a vectorized call have the samples first."""

    values: np.ndarray | LazyValues
    dims: tuple[str, ...] | None = None
    """The cells' dims, if they have names."""
    coords: tuple[str, ...] = ()
    attrs: dict[Any, Any] = field(default_factory=dict)
    alias: str = ""
    """Its name as it was given, slashes and all."""

    def read(self, dims: tuple[str, ...] | None = None) -> np.ndarray:
        """All the values, with their cells in the order of these dims."""
        values = self.values
        if not isinstance(values, np.ndarray):
            source, values = values, np.empty(values.shape, values.dtype)
            source.read_into(values, tuple(slice(0, size) for size in values.shape))
        if dims is None or self.dims in (None, dims):
            return values
        lead = values.ndim - len(dims)
        return values.transpose(*range(lead), *(lead + self.dims.index(dim) for dim in dims))

    def read_into(self, target: np.ndarray, box: Box, dims: tuple[str, ...]) -> None:
        """Fill the target with a box of one run. Both have their axes in the order of `dims`."""
        if self.dims not in (None, dims):
            axes = [dims.index(dim) for dim in self.dims]
            target, box = target.transpose(axes), tuple(box[axis] for axis in axes)
        if isinstance(self.values, np.ndarray):
            target[...] = self.values[box]
        else:
            self.values.read_into(target, box)


@dataclass(kw_only=True, slots=True)
class RunResult:
    """A run's decoded outputs by name, and all that describes their cells."""

    outputs: dict[str, Output]
    container: Literal["array", "dict", "dataset"]
    name: str | None = None
    """That of a lone array, if it has one."""
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    stacked: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each stacked dim, which are among the coords."""
    attrs: dict[Any, Any] = field(default_factory=dict)
    member_labels: tuple[str, ...] = ()
    """What were coordinates of one value that name the run, such as `realization`."""

    def add_coord(self, name: Hashable, variable: xr.Variable) -> str:
        label = path_name(name)
        if not all(isinstance(dim, str) and dim == path_name(dim) for dim in variable.dims):
            variable = variable.to_base_variable()
            variable.dims = tuple(map(path_name, variable.dims))
        known = self.coords.setdefault(label, variable)
        if known is not variable and not same_labels(variable, known):
            raise OutputError(f"its outputs label {label!r} differently. Rename one dim")
        return label

    def as_returned(self, missing: Sequence[float] = ()) -> Any:
        """The result as a model would return it, in memory and without these codes."""
        carried = {label for output in self.outputs.values() for label in output.coords}
        loose = {label: v for label, v in self.coords.items() if label not in carried}
        items: dict[str, Any] = {}
        for name, output in self.outputs.items():
            values = without_codes(output.read(), missing)
            if output.dims is None:
                items[name] = values[()]
                continue
            coords = {label: self.coords[label] for label in output.coords}
            array = xr.DataArray(values, coords, output.dims, attrs=output.attrs)
            items[name] = restacked(array, self.stacked).rename(self.name)
            if loose and self.container != "dataset":
                items[name].encoding[_LOOSE] = loose
        if self.container == "dataset":
            return xr.Dataset(items, loose, self.attrs)
        return items if self.container == "dict" else next(iter(items.values()))


def restacked(data: Any, stacked: Mapping[str, Sequence[str]]) -> Any:
    for dim, levels in stacked.items():
        if dim in data.dims:
            # Not `set_xindex`, which drops a level's time zone.
            labels = [data.coords[level].variable for level in levels]
            index = pd.MultiIndex.from_arrays([each.to_index() for each in labels], names=levels)
            coords = xr.Coordinates.from_pandas_multiindex(index, dim)
            data = data.drop_vars(levels).assign_coords(coords)
            for level, each in zip(levels, labels):
                data.coords[level].attrs = each.attrs
    return data


def stated_attrs(item: xr.DataArray | xr.Variable) -> dict[Any, Any]:
    return {**{key: item.encoding[key] for key in _POINTERS if key in item.encoding}, **item.attrs}


def decode(result: Any, sample_dim: str | None = None) -> RunResult:
    """Take a result apart. That of a vectorized call has the samples along `sample_dim`.

    Raises:
        OutputError: If it is not made of real numbers, or contradicts itself.
    """
    if isinstance(result, RunResult):
        return result
    if isinstance(result, xr.DataTree):
        groups = {node.path: node.to_dataset(inherit=False) for node in result.subtree}
        result = datasets.flattened(groups)
    if not isinstance(result, Mapping):
        name = None if isinstance(result, pd.DataFrame) else getattr(result, "name", None)
        decoded = RunResult(outputs={}, container="array")
        _add_outputs(decoded, {UNNAMED if name in (None, "") else name: result}, sample_dim)
        decoded.name = None if name in (None, "") else next(iter(decoded.outputs))
        return decoded
    if isinstance(result, xr.Dataset):
        decoded = RunResult(outputs={}, container="dataset", attrs=dict(result.attrs))
        result = datasets.with_descriptions_as_coords(result, sample_dim)
        _add_coords(decoded, result, sample_dim)
    else:
        decoded = RunResult(outputs={}, container="dict")
        result = _without_descriptions(decoded, result, sample_dim)
    _add_outputs(decoded, result, sample_dim)
    return decoded


def _without_descriptions(
    decoded: RunResult, items: Mapping[Any, Any], sample_dim: str | None
) -> Mapping[Any, Any]:
    """A dict's outputs. Its DataArrays may describe the cells, as a Dataset's may."""
    variables = {k: item.variable for k, item in items.items() if isinstance(item, xr.DataArray)}
    if not variables:
        return items
    coords = {k: v for name in variables for k, v in items[name].coords.variables.items()}
    others = datasets.descriptions(variables, coords, sample_dim)
    for name, variable in others.items():
        _add_coords(decoded, items[name].assign_coords({name: variable}), sample_dim)
    return {name: item for name, item in items.items() if name not in others}


def _add_coords(
    decoded: RunResult, data: xr.DataArray | xr.Dataset, sample_dim: str | None
) -> tuple[str, ...]:
    labels = []
    for name, variable in data.coords.variables.items():
        if sample_dim in variable.dims:
            continue
        index = variable.to_index() if isinstance(variable, xr.IndexVariable) else None
        if isinstance(index, pd.MultiIndex):
            decoded.stacked[path_name(name)] = tuple(map(path_name, index.names))
            continue
        if index is not None and variable.dims != (name,):
            # xarray's own variable for a level of a stacked dim has lost its time zone.
            variable = xr.Variable(variable.dims, index, variable.attrs, variable.encoding)
        labels.append(decoded.add_coord(name, variable))
    for name, variable in data.encoding.get(_LOOSE, {}).items():
        # A selection since then has cut the array, but not these.
        if all(data.sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
            decoded.add_coord(name, variable)
    return tuple(labels)


def _add_outputs(decoded: RunResult, items: Mapping[Any, Any], sample_dim: str | None) -> None:
    values = [items[key] for key in items]
    tables = [item for item in values if isinstance(item, pd.Series | pd.DataFrame)]
    for (name, kept), item in zip(output_names(tuple(items)), values):
        try:
            is_timed = is_duration(item)
            if tables and isinstance(item, pd.Series | pd.DataFrame):
                own = "dim" if decoded.container == "array" else f"{name}_dim"
                item = _from_pandas(item, own, tables, sample_dim)
            output = _output(decoded, item, sample_dim)
        except OutputError as error:
            if decoded.container == "array":
                raise
            raise OutputError(f"for {name!r}, {error}") from None
        if kept or is_timed:
            output.attrs = {**kept, **output.attrs, **({"units": "s"} if is_timed else {})}
        output.alias = kept.get("long_name", name)
        decoded.outputs[name] = output


def _from_pandas(
    table: pd.Series | pd.DataFrame, own: str, tables: list[Any], sample_dim: str | None
) -> xr.DataArray:
    """Axes without a name are `dim_0` and `dim_1`, or the output's `own` if tables disagree."""
    if sample_dim is not None:
        array = pandas_objects.labelled(table, (f"{own}_samples", f"{own}_0"))
        return array if sample_dim in array.dims else array.rename({array.dims[0]: sample_dim})

    def dim(axis: int) -> str:
        unnamed = [t.axes[axis] for t in tables if t.ndim > axis and t.axes[axis].name is None]
        is_shared = all(labels.equals(unnamed[0]) for labels in unnamed[1:])
        return f"{'dim' if is_shared else own}_{axis}"

    return pandas_objects.labelled(table, (dim(0), dim(1)))


def _output(decoded: RunResult, item: Any, sample_dim: str | None) -> Output:
    if not isinstance(item, xr.DataArray):
        attrs = dict(getattr(item, "attrs", {}))
        if attrs and not isinstance(item, xr.Variable):  # An array of h5py or Zarr, say.
            item = xr.DataArray(np.asarray(item), attrs=attrs)
        return Output(values=numbers_of(item), attrs=decoded_attrs(attrs))
    variable = item.variable
    if sample_dim is not None:
        if sample_dim not in item.dims:
            raise OutputError(
                f"it lacks the dim {sample_dim!r}, which a vectorized model must keep"
            )
        variable = variable.transpose(sample_dim, ...)
    return Output(
        values=numbers_of(variable),
        dims=tuple(map(path_name, variable.dims[sample_dim is not None :])),
        coords=_add_coords(decoded, item, sample_dim),
        attrs=decoded_attrs(stated_attrs(item)),
    )
