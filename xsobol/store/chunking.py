"""Chooses the chunks of a study from its output's size and its model's speed."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from xsobol.decoding.form import Form, OutputVariable
from xsobol.design.blueprint import Blueprint
from xsobol.design.labels import ITERATION, RUN
from xsobol.refusals import require_count, require_known
from xsobol.tiles import power_of_two, tile_shape

BLOCK_BYTES = 2**26
"""The most that one task holds of outputs, or of base matrices."""
_SHORTEST_TASK, _LONGEST_TASK = 0.25, 20.0
"""Seconds. A shorter task is mostly overhead, and a longer one loses too much when killed."""
_TASKS_WANTED = 256
_CHUNK_BYTES = 2**20, 2**24
_SHARD_BYTES = 2**31
_SUMS_BYTES = 2**26, 2**28
"""What analysis holds for a tile: usually, and at most, when chunks would otherwise be tiny."""
_SUMS_BYTES_PER_FACTOR = 16 * 10 * 8
_COLUMN_BYTES = 2**27
"""All runs of a tile. Analysis takes up to twice this in one read, so a study can still double."""


@dataclass(frozen=True)
class Chunks:
    """A task makes a block of so many iterations and runs, and writes it as tiles of cells."""

    iterations: int
    runs: int
    tiles: dict[str, tuple[int, ...]]

    def shard(self, name: str, output: OutputVariable) -> tuple[int, ...] | None:
        """The shape of the file that holds a block's tiles; None where there is only one."""
        tile = self.tiles[name]
        counts = [-(-size // step) for size, step in zip(output.shape, tile)]
        chunk_bytes = self.iterations * self.runs * prod(tile) * np.dtype(output.dtype).itemsize
        together = tile_shape(counts, _SHARD_BYTES // chunk_bytes)
        if prod(together) == 1:
            return None
        return self.iterations, self.runs, *(count * step for count, step in zip(together, tile))


def check_chunks(chunks: Mapping[str, int] | None) -> dict[str, int]:
    if chunks is not None and not isinstance(chunks, Mapping):
        raise ValueError(
            f"chunks must map dims to sizes, such as {{'iteration': 64}}, not {chunks!r}."
        )
    return {
        dim: size if size == -1 else require_count(f"The chunk size of {dim!r}", size)
        for dim, size in (chunks or {}).items()
    }


def choose_chunks(
    blueprint: Blueprint, form: Form, seconds_per_run: float, given: Mapping[str, int]
) -> Chunks:
    sizes = {ITERATION: blueprint.n, RUN: len(blueprint.runs), **form.sizes}
    for dim in given:
        require_known("dim in chunks", dim, sizes)
    given = {dim: sizes[dim] if size == -1 else size for dim, size in given.items()}

    total = seconds_per_run * sizes[ITERATION] * sizes[RUN]
    seconds = min(max(total / _TASKS_WANTED, _SHORTEST_TASK), _LONGEST_TASK)
    capacity = min(BLOCK_BYTES / form.bytes_per_run, seconds / max(seconds_per_run, 1e-9))
    runs = given.get(RUN, sizes[RUN] if capacity >= sizes[RUN] or ITERATION in given else 1)
    # Leave room to grow, but not so much that a small study is mostly padding.
    room = min(max(2 * blueprint.n - 1, 256), 2 * blueprint.iterations_per_draw)
    iterations = given.get(ITERATION, power_of_two(min(capacity / runs, room)))

    usual, most = (
        size // (_SUMS_BYTES_PER_FACTOR * len(blueprint.factors)) for size in _SUMS_BYTES
    )
    tiles = {}
    for name, output in form.outputs.items():
        cell_bytes = iterations * runs * np.dtype(output.dtype).itemsize
        fewest, largest = (size // cell_bytes for size in _CHUNK_BYTES)
        in_column = _COLUMN_BYTES // (
            sizes[ITERATION] * sizes[RUN] * np.dtype(output.dtype).itemsize
        )
        # Few runs are analysed a column at a time, with no sums. Those matter only after growth.
        widest = min(in_column, 2 * most) if in_column >= usual else most
        cells = max(64, min(max(usual, min(fewest, widest)), largest))
        fixed = {dim: min(given[dim], sizes[dim]) for dim in output.dims if dim in given}
        free = [dim for dim in output.dims if dim not in fixed]
        chosen = dict(
            zip(free, tile_shape([sizes[d] for d in free], cells // prod(fixed.values())))
        )
        tiles[name] = tuple((fixed | chosen)[dim] for dim in output.dims)
    return Chunks(iterations, runs, tiles)
