"""The bytes of an array's chunks, each in a file of its own or many in one Zarr shard.

They are encoded and decoded by the task that needs them. Zarr would copy each one more on its one
event loop, which is a third of the time of a read. A shard is its chunks one after another, and
then an index of their offsets and lengths. Each chunk, and the index, ends in a checksum.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import product
from math import prod
from typing import Final, NamedTuple

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc

from xsobol.store.access import Content, PatientStore, Range

Box = tuple[slice, ...]
CODEC: Final = "lz4"
LEVEL = 5
_CRC_OF_SOUND_BYTES = 0x48674BC7
"""The CRC32C of any bytes that end in their own."""
_CRC_BYTES = 4
_ABSENT = 2**64 - 1
_MOST_INDEX_BYTES_KEPT = 2**26
_MOST_BYTES_PER_REQUEST = 2**23
_STRETCHES_SAMPLED, _VALUES_PER_STRETCH = 16, 2**15


class DamageError(ValueError):
    """A file of a store is missing, or does not hold what was written."""


class _Piece(NamedTuple):
    """The part of a box that lies in one chunk."""

    place: int
    """The chunk's number in its file."""
    in_box: Box
    in_chunk: Box


class ChunkFiles:
    """Reads and encodes the chunks of one array."""

    def __init__(self, array: zarr.Array) -> None:
        assert isinstance(array.store, PatientStore)
        self.store, self.path = array.store, array.path
        self.is_sharded = array.shards is not None
        self.chunk_shape, self.file_shape = array.chunks, array.shards or array.chunks
        self.counts = tuple(size // step for size, step in zip(self.file_shape, self.chunk_shape))
        # Little-endian by name, since NumPy then marks it as native, which NetCDF needs.
        self.dtype = np.dtype(object if array.dtype.kind in "OTU" else f"<{array.dtype.str[1:]}")
        self._indexes: dict[str, np.ndarray] = {}

    def files_in(self, box: Box) -> dict[str, Box]:
        """The key of each file that a box touches, and the part of the box that lies in it."""
        files: dict[str, Box] = {f"{self.path}/c": ()}
        for whole, size in zip(box, self.file_shape):
            cuts = _cut(whole, size)
            files = {f"{key}/{i}": (*part, cut) for key, part in files.items() for i, cut in cuts}
        return files

    def _pieces(self, files: dict[str, Box], box: Box) -> dict[str, list[_Piece]]:
        """Those of each file's part of a box, in the order in which the file holds them."""

        @cache  # Hundreds of files hold the same cells.
        def along(axis: int, start: int, stop: int) -> list[tuple[int, slice, slice]]:
            size, count = self.chunk_shape[axis], self.counts[axis]
            stride = prod(self.counts[axis + 1 :])
            return [
                (i % count * stride, _shifted(cut, box[axis].start), _shifted(cut, i * size))
                for i, cut in _cut(slice(start, stop), size)
            ]

        def of_file(part: Box) -> Iterator[_Piece]:
            for steps in product(*[along(i, cut.start, cut.stop) for i, cut in enumerate(part)]):
                places, in_box, in_chunk = zip(*steps) if steps else ((), (), ())
                yield _Piece(sum(places), in_box, in_chunk)

        return {key: list(of_file(part)) for key, part in files.items()}

    def read_into(self, values: np.ndarray, box: Box, files: dict[str, Box]) -> None:
        """Fill what these files hold of `values`, which stands for the box."""
        try:
            self._read_into(values, box, files)
        except DamageError:  # A study under way may have replaced a shard since its index was read.
            self._indexes.clear()
            self._read_into(values, box, files)

    def _read_into(self, values: np.ndarray, box: Box, files: dict[str, Box]) -> None:
        for piece, content in self._contents(self._pieces(files, box)):
            # A view even of an array with no dims.
            target = values[piece.in_box or ...]
            if target.shape == self.chunk_shape and target.flags.c_contiguous:
                blosc.decompress(content, target)
            else:
                chunk = np.frombuffer(blosc.decompress(content), self.dtype)
                target[...] = chunk.reshape(self.chunk_shape)[piece.in_chunk]

    def check(self, keys: Sequence[str]) -> None:
        for key, content in zip(keys, self.store.read_ranges(map(Range, keys))):
            self._sound(key, content)

    def _contents(self, pieces: dict[str, list[_Piece]]) -> Iterator[tuple[_Piece, np.ndarray]]:
        if not self.is_sharded:
            for key, content in zip(pieces, self.store.read_ranges(map(Range, pieces))):
                yield pieces[key][0], self._sound(key, content)
            return
        indexes = self._read_indexes(list(pieces))
        requests = [
            request for key in pieces for request in _requests(key, pieces[key], indexes[key])
        ]
        contents = self.store.read_ranges(span for span, _ in requests)
        for (span, parts), content in zip(requests, contents):
            for piece, part in parts:
                yield piece, self._sound(span.key, None if content is None else content[part])

    def _read_indexes(self, keys: list[str]) -> dict[str, np.ndarray]:
        size = 16 * prod(self.counts) + _CRC_BYTES
        indexes = {key: index for key in keys if (index := self._indexes.get(key)) is not None}
        unread = [key for key in keys if key not in indexes]
        for key, content in zip(unread, self.store.read_ranges(Range(k, -size) for k in unread)):
            indexes[key] = self._sound(key, content)[:-_CRC_BYTES].view("<u8").reshape(-1, 2)
            if len(self._indexes) * size < _MOST_INDEX_BYTES_KEPT:
                self._indexes[key] = indexes[key]
        return indexes

    def _sound(self, key: str, content: np.ndarray | None) -> np.ndarray:
        if content is None:
            self.store.require_visible()
            raise DamageError(f"The chunk {self.store}/{key} is missing.")
        if google_crc32c.value(content) != _CRC_OF_SOUND_BYTES:
            raise DamageError(f"The chunk {self.store}/{key} is damaged.")
        return content

    def encode(self, box: Box, values: np.ndarray, done: np.ndarray) -> dict[str, Content]:
        """The files of one block of runs. What is not `done`, or lies outside it, becomes NaN."""
        return {
            key: partial(self._file, pieces, values, done)
            for key, pieces in self._pieces(self.files_in(box), box).items()
        }

    def _file(self, pieces: list[_Piece], values: np.ndarray, done: np.ndarray) -> Iterator[bytes]:
        index, offset = np.full((prod(self.counts), 2), _ABSENT, "<u8"), 0
        for piece in pieces:
            content = _compressed(self._whole_chunk(values[piece.in_box], done))
            yield from (content, _checksum(content))
            index[piece.place] = offset, len(content) + _CRC_BYTES
            offset += len(content) + _CRC_BYTES
        if self.is_sharded:
            yield index.tobytes() + _checksum(index.tobytes())

    def _whole_chunk(self, values: np.ndarray, done: np.ndarray) -> np.ndarray:
        if values.shape == self.chunk_shape and done.all():
            return np.ascontiguousarray(values, self.dtype)
        chunk = np.full(self.chunk_shape, np.nan, self.dtype)
        chunk[tuple(map(slice, values.shape))][done] = values[done]
        return chunk


def compressed_share(run: Mapping[str, np.ndarray]) -> float:
    """About how much of its size a run takes on disk, from some stretches of its largest output."""
    largest = max(run.values(), key=np.size)
    stretches = np.array_split(largest.reshape(-1), _STRETCHES_SAMPLED)
    sample = np.concatenate([stretch[:_VALUES_PER_STRETCH] for stretch in stretches])
    return min(1.0, len(_compressed(sample)) / sample.nbytes)


def _compressed(values: np.ndarray) -> bytes:
    return blosc.compress(values, CODEC.encode(), LEVEL, blosc.SHUFFLE)


def _requests(
    key: str, pieces: list[_Piece], index: np.ndarray
) -> Iterator[tuple[Range, list[tuple[_Piece, slice]]]]:
    """Ranges of neighbouring chunks in a shard, and where each chunk lies in its range."""
    start = stop = 0
    parts: list[tuple[_Piece, slice]] = []
    for piece in pieces:
        offset, length = index[piece.place].tolist()
        if parts and (offset != stop or stop - start >= _MOST_BYTES_PER_REQUEST):
            yield Range(key, start, stop), parts
            parts = []
        start, stop = start if parts else offset, offset + length
        parts.append((piece, slice(offset - start, stop - start)))
    if parts:
        yield Range(key, start, stop), parts


def _cut(part: slice, size: int) -> list[tuple[int, slice]]:
    """The number of each step of this size that a slice touches, and what it covers there."""
    return [
        (i, slice(max(i * size, part.start), min((i + 1) * size, part.stop)))
        for i in range(part.start // size, -(-part.stop // size))
    ]


def within(part: Box, box: Box) -> Box:
    """Where a part of a box lies, counted from the box's corner."""
    return tuple(_shifted(inner, outer.start) for inner, outer in zip(part, box))


def _shifted(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(_CRC_BYTES, "little")
