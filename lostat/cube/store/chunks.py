"""One array of a cube, read and written a checked chunk at a time.

The bytes are zarr's, made by the codecs that zarr uses. Its own arrays cost over a millisecond
for each access, and read a lost chunk as the fill value.
"""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from lostat.core.errors import DamagedCubeError
from lostat.core.threads import map_in_threads
from lostat.cube.format.folder import Folder, LocalFolder
from lostat.cube.format.layout import ArraySpec

T = TypeVar("T")
Position = tuple[int, ...]
Box = tuple[slice, ...]

_ZSTD, _STRINGS = Zstd(level=1), VLenUTF8()


class StoredArray:
    """One array of a cube. An index is an integer, a slice or, to read, a list of integers."""

    def __init__(self, folder: Folder, spec: ArraySpec, prefix: str = "") -> None:
        self._folder, self._spec, self._prefix = folder, spec, prefix
        self.shape, self.ndim, self.dtype = spec.shape, len(spec.shape), numpy_type(spec.dtype)

    def chunk(self, position: Position) -> np.ndarray:
        """Return a whole chunk, with its padding. It may not be changed."""
        key = self._prefix + self._spec.key(position)
        data = self._folder.read_chunk(key)
        try:
            return _decode(data, self._spec.chunks, self._spec.dtype)
        except (ValueError, RuntimeError):
            raise DamagedCubeError(
                f"{self._folder.location} is damaged: the chunk {key} is not one of this array's. "
                "Run the study again with the same --out to recompute it"
            ) from None

    def __getitem__(self, region: Any) -> np.ndarray:
        box, picks = self._enclose(region)
        found = np.empty([part.stop - part.start for part in box], self.dtype)

        def read(overlap: tuple[Position, Box, Box]) -> None:
            """Copy one chunk's overlap with the box into `found`."""
            position, in_chunk, in_box = overlap
            found[in_box] = self.chunk(position)[in_chunk]

        list(map_files(self._folder, read, self._overlaps(box)))
        for axis, pick in reversed(picks.items()):
            found = found[(slice(None),) * axis + (pick, ...)]
        return found

    def __setitem__(self, region: Any, values: Any) -> None:
        box, picks = self._enclose(region)
        assert all(isinstance(pick, int) for pick in picks.values())
        shape = [part.stop - part.start for part in box]
        kept = [size for axis, size in enumerate(shape) if axis not in picks]
        given = np.broadcast_to(np.asarray(values, self.dtype), kept).reshape(shape)
        for position, in_chunk, in_box in self._overlaps(box):
            whole = box_shape(in_box) == box_shape(self._spec.region(position))
            chunk = blank(self._spec) if whole else self.chunk(position).copy()
            chunk[in_chunk] = given[in_box]
            self._folder.write(self._prefix + self._spec.key(position), encode(chunk))

    def _enclose(self, region: Any) -> tuple[Box, dict[int, Any]]:
        """Return the slices that enclose an index, and by axis what to pick from inside them."""
        region = () if region is ... else region if isinstance(region, tuple) else (region,)
        box = [slice(0, size) for size in self.shape]
        picks: dict[int, Any] = {}
        for axis, index in enumerate(region):
            numbers = range(self.shape[axis])
            if isinstance(index, int | np.integer):
                box[axis], picks[axis] = slice(numbers[index], numbers[index] + 1), 0
            elif isinstance(index, slice) and (part := numbers[index]).step == 1:
                box[axis] = slice(part.start, part.start + len(part))
            else:
                chosen = np.arange(len(numbers))[index]
                first = int(chosen.min()) if chosen.size else 0
                box[axis] = slice(first, int(chosen.max(initial=-1)) + 1)
                picks[axis] = chosen - first
        return tuple(box), picks

    def _overlaps(self, box: Box) -> Iterator[tuple[Position, Box, Box]]:
        """Yield each chunk that meets a box, and where they meet in the chunk and in the box."""
        axes = [list(overlaps(*pair)) for pair in zip(box, self._spec.chunks, strict=True)]
        for parts in itertools.product(*axes):
            yield tuple(zip(*parts, strict=True)) or ((), (), ())


def overlaps(part: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield, along one axis, each chunk's index and the overlap within it and within `part`."""
    start = part.start
    while start < part.stop:
        index, offset = divmod(start, step)
        stop = min(part.stop, (index + 1) * step)
        inside = slice(offset, offset + stop - start)
        yield index, inside, slice(start - part.start, stop - part.start)
        start = stop


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def numpy_type(dtype: str) -> np.dtype[Any]:
    return np.dtype(object) if dtype == "str" else np.dtype(dtype).newbyteorder("<")


def blank(spec: ArraySpec) -> np.ndarray:
    """Return a chunk that holds no result yet."""
    return np.full(spec.chunks, spec.fill, numpy_type(spec.dtype))


def encode(chunk: np.ndarray) -> bytes:
    """Return the file of a whole chunk."""
    flat = chunk.ravel()
    data = bytes(_ZSTD.encode(_STRINGS.encode(flat) if flat.dtype.hasobject else flat))
    return data + int(google_crc32c.value(data)).to_bytes(4, "little")


def chunk_bytes(spec: ArraySpec, values: Any) -> bytes:
    """Encode one chunk, padded with the fill value."""
    chunk = blank(spec)
    chunk[tuple(slice(size) for size in np.shape(values))] = values
    return encode(chunk)


# Cells that share a chunk are often read one after another, and blank chunks are all alike.
@lru_cache(maxsize=24)
def _decode(data: bytes, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    raw = _ZSTD.decode(data[:-4])
    flat = _STRINGS.decode(raw) if dtype == "str" else np.frombuffer(raw, numpy_type(dtype))
    chunk: np.ndarray = flat.reshape(shape)
    chunk.flags.writeable = False
    return chunk


def metadata_bytes(spec: ArraySpec) -> bytes:
    """Return an array's zarr.json."""
    as_bytes = {"name": "bytes", "configuration": {"endian": "little"}}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": spec.shape,
        "data_type": "string" if spec.dtype == "str" else spec.dtype,
        "dimension_names": spec.dims,
        "fill_value": spec.fill if spec.fill == spec.fill else "NaN",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": spec.chunks}},
        # With "." an array that gains a dimension can lay its new chunks beside the old.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if spec.dtype == "str" else as_bytes,
            {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
            {"name": "crc32c"},
        ],
        "attributes": {},
    }
    return json.dumps(metadata).encode()


def map_files(folder: Folder, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Map a file operation over items: in turn on a local disk, on threads on a remote store."""
    if isinstance(folder, LocalFolder):
        return map(function, items)
    return map_in_threads(function, items)
