"""The `outputs` group of a store."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import zarr

from xsobol.box_arrays import BoxArray
from xsobol.decoding.form import Form
from xsobol.design.labels import ITERATION, RUN
from xsobol.memory import recycled_empty
from xsobol.refusals import setting
from xsobol.store import arrays, lease
from xsobol.store.access import Content, PatientStore
from xsobol.store.chunk_files import Box, ChunkFiles, DamageError, within
from xsobol.store.chunking import BLOCK_BYTES, Chunks
from xsobol.store.stored_form import GROUP, array_attrs, read_form, write_form
from xsobol.tiles import power_of_two

DRAFTS = f"{lease.FOLDER}/drafts"
"""Where tasks write. Only the holder of the lease moves a draft into the outputs."""
VERSION_KEY = "xsobol_format_version"
_MOST_CHUNKS_PER_READ = 512


def create_outputs(
    store: PatientStore, form: Form, chunks: Chunks, shape: tuple[int, ...]
) -> dict[str, Any]:
    """Make the group with no runs yet. Give its entry in the study's record."""
    store.require_apart([ITERATION, RUN, *form.outputs, *form.coords])
    has_shards = json.loads(store.read("zarr.json") or "")["attributes"][VERSION_KEY] > 1
    zarr.create_group(store, path=GROUP, overwrite=True, attributes=arrays.as_json(form.attrs))
    for name, output in form.outputs.items():
        arrays.create(
            store,
            f"{GROUP}/{name}",
            dims=(ITERATION, RUN, *output.dims),
            shape=(*shape, *output.shape),
            chunks=(chunks.iterations, chunks.runs, *chunks.tiles[name]),
            dtype=output.dtype,
            attrs=array_attrs(form, name),
            shards=chunks.shard(name, output) if has_shards else None,
        )
    return write_form(store, form)


class StoredOutputs:
    """A study's outputs. A block is the runs that share their files, and is written whole."""

    def __init__(self, store: PatientStore, entry: dict[str, Any]) -> None:
        self.store, self.form = store, read_form(store, entry)
        self.arrays = {k: arrays.open_array(store, f"{GROUP}/{k}") for k in self.form.outputs}
        self._files = {name: ChunkFiles(array) for name, array in self.arrays.items()}

    @property
    def block_shape(self) -> tuple[int, ...]:
        return next(iter(self._files.values())).chunk_shape[:2]

    def block_at(self, row: int, column: int) -> tuple[slice, slice]:
        iterations, runs = self.block_shape
        top, left = row - row % iterations, column - column % runs
        return slice(top, top + iterations), slice(left, left + runs)

    def blocks(self, wanted: np.ndarray) -> list[tuple[slice, slice]]:
        """The blocks in which any run is wanted."""
        any_wanted = wanted
        for axis, step in enumerate(self.block_shape):
            starts = np.arange(0, wanted.shape[axis], step)
            any_wanted = np.logical_or.reduceat(any_wanted, starts, axis)
        return [self.block_at(*at) for at in (np.argwhere(any_wanted) * self.block_shape).tolist()]

    def _box(self, name: str, rows: slice, columns: slice, shape: tuple[int, ...]) -> Box:
        # A block can reach past the study's last iteration or run.
        runs = (slice(at.start, at.start + size) for at, size in zip((rows, columns), shape))
        return (*runs, *(slice(0, size) for size in self.form.outputs[name].shape))

    def load(self, rows: slice, columns: slice, done: np.ndarray) -> dict[str, np.ndarray]:
        """The values of some runs, in which only those that are `done` mean anything."""
        return {
            name: _read(files, self._box(name, rows, columns, done.shape), done)
            for name, files in self._files.items()
        }

    def _encode(
        self, rows: slice, columns: slice, values: Mapping[str, np.ndarray], done: np.ndarray
    ) -> dict[str, Content]:
        contents: dict[str, Content] = {}
        for name, files in self._files.items():
            contents |= files.encode(self._box(name, rows, columns, done.shape), values[name], done)
        return contents

    def save(
        self, rows: slice, columns: slice, values: Mapping[str, np.ndarray], done: np.ndarray
    ) -> dict[str, str]:
        """Write a block as drafts, which changes nothing yet. Give each draft's key and target."""
        contents = self._encode(rows, columns, values, done)
        targets = {f"{DRAFTS}/{uuid4().hex}": key for key in contents}
        self.store.write_drafts({draft: contents[key] for draft, key in targets.items()})
        return targets

    def _scattered(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[tuple[slice, slice], np.ndarray, tuple[np.ndarray, np.ndarray]]]:
        """Each block that holds some of these runs, which they are, and where in it they lie."""
        iterations, runs = self.block_shape
        corners, block_of = np.unique(
            np.c_[rows // iterations, columns // runs], axis=0, return_inverse=True
        )
        for number, (row, column) in enumerate((corners * self.block_shape).tolist()):
            members = np.flatnonzero(block_of == number)
            places = rows[members] - row, columns[members] - column
            yield self.block_at(row, column), members, places

    def insert(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: Mapping[str, np.ndarray],
        done: np.ndarray,
    ) -> None:
        """Write scattered runs, given as (run, *cells), beside those that are `done` already."""
        contents: dict[str, Content] = {}
        for block, members, places in self._scattered(rows, columns):
            now_done = done[block].copy()
            now_done[places] = True
            if now_done.size == 1:  # Such a run may be too large to copy.
                alone = {name: array[members[0]][None, None] for name, array in values.items()}
                contents |= self._encode(*block, alone, now_done)
                continue
            stored = self.load(*block, done[block])
            for name, array in stored.items():
                array[places] = values[name][members]
            self.store.write_all(self._encode(*block, stored, now_done))
        self.store.write_all(contents)

    def extract(
        self, rows: np.ndarray, columns: np.ndarray, done: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Read scattered runs that are done, as (run, *cells)."""
        values = {k: np.empty((len(rows), *a.shape[2:]), a.dtype) for k, a in self.arrays.items()}
        for block, members, places in self._scattered(rows, columns):
            for name, array in self.load(*block, done[block]).items():
                values[name][members] = array[places]
        return values

    def lost(self, done: np.ndarray) -> np.ndarray:
        """The runs that are done, but lack a file."""
        lost = np.zeros_like(done)
        for name, files in self._files.items():
            present = set(self.store.keys_below(files.path))
            whole = self._box(name, slice(0, None), slice(0, None), done.shape)
            for key, part in files.files_in(whole).items():
                lost[part[:2]] |= key not in present
        return lost & done

    def finished(self, shape: tuple[int, int]) -> np.ndarray:
        """The runs that the files alone show to be done.

        A block's files are replaced one after another, so a kill can leave a run in only some. A
        run counts if it has a value in every file in which any run of its block has one.
        """
        finished = ~self.lost(np.ones(shape, bool))
        for block in self.blocks(finished):
            try:
                values = self.load(*block, finished[block])
            except DamageError:
                finished[block] = False
                continue
            present = [
                ~np.isnan(values[name][:, :, *part[2:]]).reshape(*finished[block].shape, -1).all(-1)
                for name, files in self._files.items()
                for part in files.files_in(self._box(name, *block, (1, 1))).values()
            ]
            filled = [runs for runs in present if runs.any()]
            finished[block] = np.all(filled, axis=0) if filled else False
        return finished

    def lazy(self, done: np.ndarray, columns: np.ndarray) -> dict[str, da.Array]:
        """Each output with its runs in the order of `columns`, and NaN for those not done."""
        lazy = {}
        for name, array in self.arrays.items():
            reader = StoredArray(ChunkFiles(array), array.shape[2:], done, columns)
            (iterations, runs), tile = self.block_shape, array.chunks[2:]
            block_bytes = iterations * len(columns) * prod(tile) * array.dtype.itemsize
            blocks = min(BLOCK_BYTES / block_bytes, _MOST_CHUNKS_PER_READ * runs / len(columns))
            chunks = (iterations * power_of_two(blocks), -1, *tile)
            lazy[name] = reader.in_chunks(chunks, f"read-{name}")
        return lazy


def _read(files: ChunkFiles, box: Box, done: np.ndarray) -> np.ndarray:
    """A box, whose runs are `done` or else left unset. Only the files of the former are read."""
    values = recycled_empty([part.stop - part.start for part in box], files.dtype)
    needed = files.files_in(box)
    if not done.all():
        needed = {k: part for k, part in needed.items() if done[within(part, box)[:2]].any()}
    try:
        files.read_into(values, box, needed)
    except DamageError as error:
        raise DamageError(
            f"{error} Restore it from a copy, or delete it and run the model with "
            f"{setting('retry', True)} to make its runs again."
        ) from None
    return values


@dataclass(frozen=True, eq=False)
class StoredArray(BoxArray):
    """One output of a study, with its runs in the order of `columns`."""

    files: ChunkFiles
    cells: tuple[int, ...]
    done: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.done), len(self.columns), *self.cells

    @property
    def dtype(self) -> np.dtype:
        return self.files.dtype

    @property
    def grain(self) -> tuple[int, ...]:
        return self.files.chunk_shape

    @property
    def least_read_bytes(self) -> int:
        return self.files.store.least_read_bytes // prod(self.files.chunk_shape[:2])

    def read(self, box: Box) -> np.ndarray:
        columns = self.columns[box[1]]
        first, stop = int(columns.min()), int(columns.max()) + 1
        stored = (box[0], slice(first, stop), *box[2:])
        done = self.done[stored[:2]]
        values = _read(self.files, stored, done)
        # A run's data is written before it is marked done, and counts only after.
        values[~done] = np.nan
        is_in_order = np.array_equal(columns, np.arange(first, stop))
        return values if is_in_order else values.take(columns - first, axis=1)
