"""Zarr arrays as a study keeps them: compressed, checksummed, and never silently missing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import StorePath

from xsobol.store.access import PatientStore
from xsobol.store.chunk_files import CODEC, LEVEL, ChunkFiles, DamageError

_WRITE_ALL: Any = {"write_empty_chunks": True}
"""So that a missing chunk always means a lost one."""


def as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value if isinstance(value, int | float | str | None) else str(value)


def create(
    store: Store,
    path: str,
    dims: Sequence[Any],
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: Any,
    attrs: Mapping[str, Any] = {},
    *,
    shards: tuple[int, ...] | None = None,
) -> zarr.Array:
    kind = np.dtype(dtype).kind
    return zarr.create_array(
        store,
        name=path,
        shape=tuple(shape),
        chunks=tuple(max(1, size) for size in chunks),
        shards=shards,
        dtype=str if kind in "OUTS" else np.dtype(dtype).newbyteorder("="),
        fill_value=np.nan if kind == "f" else None,
        compressors=[BloscCodec(cname=CODEC, clevel=LEVEL, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=[str(dim) for dim in dims],
        # xarray expects its own encoding of this one.
        attributes={key: value for key, value in as_json(attrs).items() if key != "_FillValue"},
        config=_WRITE_ALL,
    )


def open_array(store: Store, path: str) -> zarr.Array:
    try:
        array = zarr.Array.open(StorePath(store, path))
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        cause = str(error)  # Zarr's errors cannot travel from a worker, even as a context.
    else:
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, _WRITE_ALL))
    if isinstance(store, PatientStore):
        store.require_visible()
    raise DamageError(
        f"{store}/{path}/zarr.json is missing or damaged ({cause}). Restore it from a copy."
    )


def read(array: zarr.Array, *leading: slice, sparse: bool = False) -> np.ndarray:
    """Read a box. A damaged chunk is an error, and so is a missing one unless `sparse`."""
    box = tuple(
        slice(*part.indices(size)[:2])
        for part, size in zip([*leading, *[slice(None)] * array.ndim], array.shape)
    )
    chunks = ChunkFiles(array)
    files = chunks.files_in(box)
    try:
        if chunks.dtype.hasobject:
            chunks.check([key for key in files if not sparse or chunks.store.has(key)])
            return np.array(array[box], object)
        values = np.empty([part.stop - part.start for part in box], chunks.dtype)
        chunks.read_into(values, box, files)
    except DamageError as error:
        raise DamageError(f"{error} Restore it from a copy.") from None
    return values
