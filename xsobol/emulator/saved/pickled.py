"""Lets a pickled emulator notice that the store or files behind its outputs have changed."""

import zlib
from collections.abc import Hashable

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsobol.design.labels import MODEL_TASK
from xsobol.reduce.dask_insides import sources, step_names
from xsobol.reduce.outputs import Outputs

Checksums = dict[Hashable, list[int]]
_REMEDY = "Fit it again. Emulator.save keeps an emulator together with its outputs."


def checksums_of(outputs: Outputs) -> Checksums:
    """Of each chunk of each output that is read from a store or from files. It takes one pass."""
    arrays = outputs.values() if isinstance(outputs, xr.Dataset) else [outputs]
    pending = {
        output.name: list(map(dask.delayed(_checksum), output.data.to_delayed().flat))
        for output in arrays
        if output.chunks and _is_read(output.data)
    }
    # Not on a cluster, which may be the one that is pickling the emulator.
    return dask.compute(pending, scheduler="threads")[0]


def _is_read(values: da.Array) -> bool:
    runs_model = any(name.startswith(MODEL_TASK) for name in step_names(values))
    return any(sources(values)) and not runs_model


def _checksum(chunk: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(chunk).data)


def require_unchanged(outputs: Outputs, expected: Checksums) -> None:
    try:
        found = checksums_of(outputs)
    except (ValueError, OSError) as error:
        raise ValueError(
            "This emulator was pickled without its outputs, and their store or files have moved "
            f"or changed since. {_REMEDY} Reading them said: {error}"
        ) from error
    if found != expected:
        raise ValueError(
            "This emulator was pickled without its outputs, and their store or files have changed "
            f"since. {_REMEDY}"
        )
