"""A cube's zarr arrays, as one manifest describes them, with every chunk checked as it is read."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath, WrapperStore

from lostat.core.errors import DamagedCubeError
from lostat.core.threads import map_in_threads
from lostat.cube.format.folder import Folder, LocalFolder
from lostat.cube.format.layout import ArraySpec, array_specs
from lostat.cube.format.manifest import Manifest

T = TypeVar("T")
Region = tuple[Any, ...]


class _ChunkStore(WrapperStore[MemoryStore]):
    """Serves an array's chunks from a folder. zarr would read a lost chunk as the fill value."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(MemoryStore())
        self._folder = folder

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return prototype.buffer.from_bytes(await asyncio.to_thread(self._folder.read_chunk, key))

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._folder.write, key, value.to_bytes())


class Arrays:
    """The arrays of a cube at one moment."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.specs = array_specs(manifest)
        self._opened: dict[str, zarr.Array] = {}

    def __getitem__(self, path: str) -> zarr.Array:
        if path not in self._opened:
            metadata: Any = _in_memory(self.specs[path], {}).metadata
            self._opened[path] = zarr.Array(
                zarr.AsyncArray(
                    metadata,
                    StorePath(_ChunkStore(self.folder), path),
                    config={"write_empty_chunks": True},
                )
            )
        return self._opened[path]

    def read(self, path: str, region: Region = ()) -> np.ndarray:
        return np.asarray(self[path][region])

    def windows(self, length: int | None = None) -> Iterator[Region]:
        """Cover the results with regions of one cell, a few methods and a run of replications."""
        manifest, length = self.manifest, length or self.manifest.replication_chunk
        for cell in np.ndindex(manifest.cell_shape):
            for methods in slices(len(manifest.methods), manifest.method_chunk):
                for replications in slices(manifest.replications, length):
                    yield (*cell, methods, replications)

    def read_truth(self, window: Region) -> np.ndarray:
        """Return a window's truth, with an axis for methods and one for replications."""
        varies = self.manifest.truth_varies_by
        *cell, methods, replications = window
        picked = {"method": methods, "replication": replications}
        truth = self.read("truth", (*cell, *(picked[dim] for dim in varies)))
        return truth[(None,) * (2 - len(varies))]

    def damage(self) -> Iterator[tuple[ArraySpec, tuple[int, ...], DamagedCubeError]]:
        """Find the chunks that are missing or fail their checksum."""

        def check(item: tuple[ArraySpec, tuple[int, ...]]) -> Any:
            try:
                self.folder.read_chunk(item[0].key(item[1]))
            except DamagedCubeError as error:
                return (*item, error)
            return None

        chunks = ((spec, position) for spec in self.specs.values() for position in spec.positions())
        return filter(None, map_files(self.folder, check, chunks))


def map_files(folder: Folder, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Map over small file operations: many at once where each is a request to a server."""
    if isinstance(folder, LocalFolder):
        return map(function, items)
    return map_in_threads(function, items)


def metadata_bytes(spec: ArraySpec) -> bytes:
    """Return an array's zarr.json."""
    files: dict[str, Any] = {}
    _in_memory(spec, files)
    return bytes(files["zarr.json"].to_bytes())


def chunk_bytes(spec: ArraySpec, values: Any) -> bytes:
    """Encode one chunk, padded with the fill value."""
    files: dict[str, Any] = {}
    one = ArraySpec("", spec.dims, spec.chunks, spec.chunks, spec.dtype)
    _in_memory(one, files)[tuple(map(slice, np.shape(values)))] = values
    return bytes(files[one.key([0] * len(spec.dims))[1:]].to_bytes())


@lru_cache(maxsize=32)
def blank_chunk(chunks: tuple[int, ...], dtype: str) -> bytes:
    """Encode a chunk that holds no result yet."""
    spec = ArraySpec("", ("",) * len(chunks), chunks, chunks, dtype)
    return chunk_bytes(spec, spec.fill)


def _in_memory(spec: ArraySpec, files: dict[str, Any]) -> zarr.Array:
    return zarr.create_array(
        MemoryStore(files),
        shape=spec.shape,
        chunks=spec.chunks,
        dtype=str if spec.dtype == "str" else spec.dtype,
        fill_value=spec.fill,
        dimension_names=spec.dims,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        # With "." an array that gains a dimension can lay its new chunks beside the old.
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )


def slices(size: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, size)) for start in range(0, size, step))
