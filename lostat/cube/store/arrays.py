"""A cube's arrays, as one manifest describes them, with every chunk checked as it is read."""

from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lostat.core.errors import DamagedCubeError
from lostat.cube.format import contents
from lostat.cube.format.folder import Folder
from lostat.cube.format.layout import CONTENTS, MESSAGES, ArraySpec, array_specs
from lostat.cube.format.manifest import STAGE, Manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.store.chunks import Box, Position, StoredArray, map_files

Region = tuple[Any, ...]
Damage = tuple[ArraySpec, Position, DamagedCubeError]


class Arrays:
    """The arrays of a cube at one moment."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.specs = array_specs(manifest)
        self._prefix = "" if manifest.staged is None else f"{STAGE}/"

    def __getitem__(self, path: str) -> StoredArray:
        return StoredArray(self.folder, self.specs[path], self._prefix)

    def read(self, path: str, region: Region = ()) -> np.ndarray:
        return self[path][region]

    def boxes(self) -> Iterator[Box]:
        """Cover the results with the regions of their chunks."""
        spec = self.specs["status"]
        return map(spec.region, spec.positions())

    def windows(self, length: int | None = None) -> Iterator[Region]:
        """Cover the results with regions of one cell, a few methods and a run of replications."""
        manifest, length = self.manifest, length or self.manifest.replication_chunk
        for cell in np.ndindex(manifest.cell_shape):
            for methods in slices(len(manifest.methods), manifest.method_chunk):
                for replications in slices(manifest.replications, length):
                    yield (*cell, methods, replications)

    def read_truth(self, window: Region) -> np.ndarray:
        """Return a region's truth, with an axis for methods and one for replications."""
        varies = self.manifest.truth_varies_by
        *cell, methods, replications = window
        picked = {"method": methods, "replication": replications}
        truth = self.read("truth", (*cell, *(picked[dim] for dim in varies)))
        cell_axes = [slice(None) for index in cell if isinstance(index, slice)]
        return truth[(*cell_axes, *[None] * (2 - len(varies)), ...)]

    def warned(self, region: Region) -> np.ndarray:
        """Tell which results came with a warning. The answer is valid only for those that ran."""
        if CONTENTS in self.specs:
            return np.asarray(self.read(CONTENTS, region) & contents.WARNED > 0)
        return contents.has_warning(self.read(MESSAGES, region))

    def confirm(self, region: Region, status: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        """Raise if `status` marks results as done whose `values` have not been written."""
        if self._unwritten(region, status, values).any():
            raise self._older_than_status()

    def unwritten(self, box: Box) -> np.ndarray:
        """Tell which results of a box are marked as done, but lack a value stored with them."""
        status = self.read("status", box)
        if CONTENTS not in self.specs or not ((status == OK) | (status == FAILED)).any():
            return np.zeros(status.shape, dtype=bool)
        return self._unwritten(box, status, self.flagged(box))

    def flagged(self, box: Box, among: Container[str] | None = None) -> dict[str, np.ndarray]:
        """Read a box of each array that has a bit in the contents flags, or only those `among`."""
        return {
            path: self.read_truth(box) if path == "truth" else self.read(path, box)
            for path in contents.flags(self.manifest)
            if among is None or path in among
        }

    def damage(self) -> Iterator[Damage]:
        """Yield the chunks that are missing or corrupt, or whose status says done with no value."""
        yield from self.broken_chunks()
        spec = self.specs["status"]
        for position in spec.positions():
            with suppress(DamagedCubeError):  # reported above
                if self.unwritten(spec.region(position)).any():
                    yield spec, position, self._older_than_status()

    def broken_chunks(self) -> Iterator[Damage]:
        """Find the chunks that are missing or fail their checksum."""

        def check(item: tuple[ArraySpec, Position]) -> Damage | None:
            try:
                self.folder.read_chunk(self._prefix + item[0].key(item[1]))
            except DamagedCubeError as error:
                return (*item, error)
            return None

        chunks = ((spec, position) for spec in self.specs.values() for position in spec.positions())
        return filter(None, map_files(self.folder, check, chunks))

    def _unwritten(
        self, region: Region, status: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Mark the results that are done, and lack a value that their flags say they have."""
        if CONTENTS not in self.specs:
            return np.zeros(status.shape, dtype=bool)
        words, known = self.read(CONTENTS, region), contents.flags(self.manifest)
        lacking = words == 0
        for path in known.keys() & values.keys():
            if not (there := contents.present(values[path], status.ndim)).all():
                lacking |= (words & known[path] > 0) & ~there
        return np.asarray(lacking & ((status == OK) | (status == FAILED)))

    def _older_than_status(self) -> DamagedCubeError:
        """Return the error for values that are older than their status."""
        return DamagedCubeError(
            f"{self.folder.location} is damaged: some results are marked as done and their values "
            "are missing, as in a copy made during a run. Copy it again, or run the study again "
            "with the same --out to recompute them"
        )


def slices(size: int, step: int) -> Iterator[slice]:
    """Cut a length into slices of `step`."""
    return (slice(start, min(start + step, size)) for start in range(0, size, step))
