"""A worker's share of the writing: it encodes the chunks that its block fills whole."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lostat.cube.format.folder import Folder
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.records import Edit, Placed, Records
from lostat.cube.store import placing
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.chunks import blank, box_shape, encode


def layout_of(manifest: Manifest) -> Manifest:
    """Return the part of a manifest that a worker needs in order to place results."""
    return replace(
        manifest, trials={}, null_cells=None, fingerprints={}, runs=[], shard=None, about={}
    )


class Packing:
    """Encodes, on a worker, the zarr chunks that one task's results fill completely.

    Truths and trial points are left to the writer, since their arrays can change shape while a
    block is away.
    """

    def __init__(self, layout: Manifest, blocks: Sequence[Records]) -> None:
        self._blocks, self._folder = blocks, _Held()
        self._arrays = arrays = Arrays(self._folder, layout)
        plain = [replace(block, trials={}, sets_truth=True) for block in blocks]
        has_room = placing.with_room_for(layout, plain) == layout
        self._edits = placing.place(arrays, plain).edits if has_room else {}
        status = arrays.specs["status"]
        self._filled = np.zeros(status.grid, dtype=bool)
        for (path, position), edits in self._edits.items():
            if path == "status":
                size = math.prod(box_shape(status.region(position)))
                self._filled[position] = sum(map(_count, edits)) == size

    def pack(self) -> None:
        """Replace the blocks' values by encoded chunks and edits, if they fill any chunk."""
        if not self._filled.any():
            return
        placed = Placed({}, {})
        for chunk, edits in self._edits.items():
            path, position = chunk
            if path == "truth":
                continue
            if self._filled[position[: self._filled.ndim]]:
                placed.whole[chunk] = self._hold(path, position, edits)
            else:
                placed.edits[chunk] = edits
        for block in self._blocks:
            block.values = {key: x for key, x in block.values.items() if key == "truth"}
            block.placed = placed if block is self._blocks[0] else Placed({}, {})

    def whole_cells(self) -> tuple[Arrays, np.ndarray]:
        """Return the results as arrays in memory, and a mask of the complete cells and methods."""
        specs, complete = self._arrays.specs, self._filled.all(axis=-1, keepdims=True)
        status = specs["status"]
        found = np.zeros(status.shape[:-1], dtype=bool)
        if not complete.any():
            return self._arrays, found
        each = [x for x in specs.values() if x.path != "truth" and len(x.dims) >= len(status.dims)]
        blanks = {spec.path: encode(blank(spec)) for spec in each}
        for position in map(tuple, np.argwhere(self._filled & complete).tolist()):
            found[status.region(position)[:-1]] = True
            for spec in each:
                self._folder.files.setdefault(spec.key(spec.beside(position)), blanks[spec.path])
        for (path, position), edits in self._edits.items():
            if path == "truth":
                self._hold(path, position, edits)
        return self._arrays, found

    def _hold(self, path: str, position: tuple[int, ...], edits: list[Edit]) -> bytes:
        """Encode a chunk from its edits, keep it in memory, and return it."""
        spec = self._arrays.specs[path]
        self._folder.files[spec.key(position)] = data = encode(placing.edited(blank(spec), edits))
        return data


class _Held(Folder):
    """Chunks in a worker's memory."""

    location = "a block's results"

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self.files.get(key)


def _count(edit: Edit) -> int:
    """Return the number of replications that an edit writes."""
    return len(edit.values) if edit.which is None else int(np.count_nonzero(edit.which))
