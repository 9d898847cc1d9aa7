"""What the arrays that are read from disk share: indexing, and the way into Dask."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np

from xsobol.tiles import tile_shape


class BoxArray(ABC):
    """The base of a `tiles.BoxReader`. It turns any slices and integers into one plain box."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def read(self, box: tuple[slice, ...]) -> np.ndarray:
        """Each slice has a start and a stop within the array, and no step."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        parts = [*key, *[slice(None)] * (self.ndim - len(key))]
        wanted = [range(size)[part] for size, part in zip(self.shape, parts)]
        spans = [each if isinstance(each, range) else range(each, each + 1) for each in wanted]
        shape = [len(each) for each in wanted if isinstance(each, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        box = tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans)
        return self.read(box)[tuple(slice(None, None, span.step) for span in spans)].reshape(shape)

    def in_chunks(self, chunks: tuple[Any, ...], label: str) -> da.Array:
        """Its name is a fresh one, since the same chunk may hold other values later."""
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name=f"{label}-{uuid4().hex}", fancy=False, meta=meta)


def tile_of_grains(shape: Sequence[int], grain: Sequence[int], most_cells: int) -> list[int]:
    """An even tile of whole grains, and at least one."""
    counts = [-(-size // step) for size, step in zip(shape, grain)]
    grains = tile_shape(counts, most_cells // prod(grain))
    return [min(count * step, size) for count, step, size in zip(grains, grain, shape)]
