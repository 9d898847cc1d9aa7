"""The members' inputs and outputs in an emulator's store, with all their labels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.array_types import Array, NamedArrays
from xsobol.box_arrays import BoxArray
from xsobol.decoding.run_result import restacked, stated_attrs
from xsobol.emulator.process.prediction import OfWholeCells
from xsobol.emulator.saved.fit_record import Entry, PackedArrays
from xsobol.ensemble.members import Column, Members
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import cell_dims, values_of
from xsobol.refusals import listing
from xsobol.store import arrays
from xsobol.store.access import PatientStore
from xsobol.store.chunk_files import Box, ChunkFiles, DamageError
from xsobol.store.coordinates import read_variable, write_variable
from xsobol.tiles import tile_shape

_VALUES_PER_FILE = 2**19
_MOST_BYTES_LOADED = 2**28
_LONE = "|output"
"""What a lone DataArray is called while it is in a Dataset."""


def write_members(
    store: PatientStore,
    group: str,
    members: Members[Any],
    outputs: Sequence[xr.DataArray],
    numbers: PackedArrays,
) -> Entry:
    """`outputs` are those of the members, as the fit saw them. Gives the record's entry."""
    whole, dim = members.outputs, members.dim
    labels = dict(whole.coords.variables)
    if is_dataset := isinstance(whole, xr.Dataset):
        labels |= {k: whole[k].variable for k in whole if dim not in whole[k].dims}
    if unfit := [name for name in (*whole.dims, *labels) if not isinstance(name, str)]:
        raise ValueError(f"Dims and coordinates need text for names. Rename {listing(unfit)}.")
    stacked = {}
    for name in whole.dims:
        if isinstance(index := whole.indexes.get(name), pd.MultiIndex):
            stacked[name] = list(index.names)
            del labels[name]
            for level in index.names:
                labels[level] = xr.Variable(name, index.get_level_values(level), whole[level].attrs)
    return {
        "dim": dim,
        "iterations": numbers.add(members.iterations),
        "fixed": dict(members.fixed),
        "table": [
            _write_column(store, f"{group}/input_{i}", column, dim, numbers)
            for i, column in enumerate(members.columns)
        ],
        "outputs": [
            _write_output(store, f"{group}/output_{i}", output, dim)
            for i, output in enumerate(outputs)
        ],
        "labels": [
            {"name": name, "is_coord": name in whole.coords}
            | write_variable(store, f"{group}/labels_{i}", variable)
            for i, (name, variable) in enumerate(labels.items())
        ],
        "stacked": stacked,
        "dataset_attrs": arrays.as_json(whole.attrs) if is_dataset else None,
    }


def read_members(
    store: PatientStore, group: str, entry: Entry, numbers: PackedArrays
) -> Members[Any]:
    dim, is_dataset = entry["dim"], entry["dataset_attrs"] is not None
    variables: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    size = sum(prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in entry["outputs"])
    for i, each in enumerate(entry["outputs"]):
        output = _read_output(store, f"{group}/output_{i}", each, dim)
        if not each["lazy"] and size <= _MOST_BYTES_LOADED:
            output.load(scheduler="synchronous")
        variables[each["name"] if is_dataset else _LONE] = output
    for i, each in enumerate(entry["labels"]):
        among = coords if each["is_coord"] else variables
        among[each["name"]] = read_variable(store, f"{group}/labels_{i}", each)
    outputs = restacked(xr.Dataset(variables, coords, entry["dataset_attrs"]), entry["stacked"])
    if not is_dataset:
        outputs = outputs[_LONE]
        outputs.name = entry["outputs"][0]["name"]
    return Members(
        columns=tuple(
            _read_column(store, f"{group}/input_{i}", each, numbers)
            for i, each in enumerate(entry["table"])
        ),
        outputs=outputs,
        dim=dim,
        iterations=numbers.get(entry["iterations"], int),
        fixed=entry["fixed"],
    )


def _write_column(
    store: PatientStore, path: str, column: Column, dim: Hashable, numbers: PackedArrays
) -> Entry:
    shape, values = column.values.shape, column.values
    array = arrays.create(store, path, [dim], shape, shape, values.dtype, {"name": column.name})
    array[...] = values.astype(object) if column.is_category else values
    return {
        "name": column.name,
        "factor": column.factor,
        "units": column.units,
        "long_name": column.long_name,
        "quantiles": numbers.add(column.quantiles),
    }


def _read_column(store: PatientStore, path: str, entry: Entry, numbers: PackedArrays) -> Column:
    values = arrays.read(arrays.open_array(store, path))
    return Column(
        name=entry["name"],
        factor=entry["factor"],
        values=values.astype(str) if values.dtype.hasobject else values,
        quantiles=numbers.get(entry["quantiles"]),
        units=entry["units"],
        long_name=entry["long_name"],
    )


@dataclass(frozen=True, kw_only=True)
class _AllMembers(OfWholeCells):
    """Gives the values as they are. A reduction reads any chunks in pieces of bounded size."""

    dtype: np.dtype

    def blank(self) -> NamedArrays:
        return {"values": np.zeros((self.points, 1), self.dtype)}

    def accumulate(self, block: Array, start: int, design_data: None) -> NamedArrays:
        return {"values": block[:, 0].astype(self.dtype)}


def _write_output(store: PatientStore, path: str, output: xr.DataArray, dim: Hashable) -> Entry:
    """Each file has all the members of some cells, which is what every question reads."""
    values = values_of(output, [dim])
    members, *cells = values.shape
    chunks = (members, *tile_shape(cells, _VALUES_PER_FILE // members))
    name = output.name if isinstance(output.name, str | int | None) else str(output.name)
    dims = [dim, *cell_dims(output, [dim])]
    array = arrays.create(store, path, dims, values.shape, chunks, values.dtype, {"name": name})
    if is_lazy := isinstance(values, da.Array):
        job = Job(_AllMembers(points=members, dtype=values.dtype), all_iterations=True)
        tiles = reduce_iterations(values[:, None], job)["values"].rechunk(chunks)
        da.store(tiles, array, lock=False)  # type: ignore[arg-type]
    else:
        for box in _files_of(ChunkFiles(array), values.shape).values():
            array[box] = values[box]
    if _lost_file(ChunkFiles(array), values.shape):
        raise ValueError(
            f"Parts of the outputs never arrived in {store}. The workers write them, so choose a "
            "place that they share with this machine."
        )
    return {
        "name": name,
        "dims": list(output.dims),
        "shape": list(values.shape),
        "chunks": list(chunks),
        "dtype": array.dtype.name,
        "attrs": arrays.as_json(stated_attrs(output)),
        "lazy": is_lazy,
    }


def _files_of(files: ChunkFiles, shape: Sequence[int]) -> dict[str, Box]:
    return files.files_in(tuple(slice(0, size) for size in shape))


def _lost_file(files: ChunkFiles, shape: Sequence[int]) -> str | None:
    lost = _files_of(files, shape).keys() - files.store.keys_below(files.path)
    return min(lost, default=None)


def _read_output(
    store: PatientStore, path: str, entry: Mapping[str, Any], dim: Hashable
) -> xr.Variable:
    array = arrays.open_array(store, path)
    found = {"shape": list(array.shape), "chunks": list(array.chunks), "dtype": array.dtype.name}
    if any(entry[key] != value for key, value in found.items()):
        raise DamageError(f"{store}/{path}/zarr.json is damaged. Restore it from a copy.")
    files = ChunkFiles(array)
    if lost := _lost_file(files, array.shape):
        raise DamageError(f"The chunk {store}/{lost} is missing. Restore it from a copy.")
    values = _SavedOutput(files, array.shape).in_chunks(array.chunks, "read-saved")
    dims = [dim, *(name for name in entry["dims"] if name != dim)]
    return xr.Variable(dims, values, entry["attrs"]).transpose(*entry["dims"])


@dataclass(frozen=True, eq=False)
class _SavedOutput(BoxArray):
    """One output over (member, *cells), whose every read is checked."""

    files: ChunkFiles
    sizes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.files.dtype

    def read(self, box: Box) -> np.ndarray:
        values, store = np.empty([p.stop - p.start for p in box], self.dtype), self.files.store
        try:
            self.files.read_into(values, box, self.files.files_in(box))
        except DamageError as error:
            if not store.has(f"{self.files.path}/zarr.json"):
                raise ValueError(
                    f"{store} has been saved over since this emulator was opened. Open it again."
                ) from None
            raise DamageError(f"{error} Restore it from a copy.") from None
        return values
