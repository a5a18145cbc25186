"""The one writer of a cube. It writes numbers first and `status` last."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from lostat.core.errors import RunError
from lostat.core.threads import map_in_threads
from lostat.cube.format.folder import open_folder
from lostat.cube.format.layout import kept_apart
from lostat.cube.format.manifest import FORMAT_VERSION, Manifest, read_manifest, write_manifest
from lostat.cube.format.records import Records
from lostat.cube.store import growth, locks, placing, replacement
from lostat.cube.store.arrays import Arrays

_SYNCS_AT_ONCE = 32  # a file system serves those that wait together with one flush


@contextmanager
def disk_errors_named(out: Any) -> Iterator[None]:
    """Turn an OSError in the block into a one-line `RunError` that names the cube."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise RunError(f"cannot write {out}: {'the disk is full' if full else error}") from error


@contextmanager
def writing(out: Any) -> Iterator["CubeWriter"]:
    """Hold a cube's lock, as every command that writes does."""
    with disk_errors_named(out), CubeWriter(out) as writer:
        yield writer


class CubeWriter:
    """Holds a cube's lock until it is closed. Opening changes no stored result."""

    def __init__(self, location: Any) -> None:
        self.folder = open_folder(location)
        locks.check_store(self.folder)
        read_manifest(self.folder)  # refuses what is not a cube, before the lock leaves a file
        self._lock = locks.acquire(self.folder)
        try:
            stored, goal = read_manifest(self.folder)
            self._arrays = Arrays(self.folder, stored) if stored else None
            if stored is not None and stored.staged is not None:
                self._arrays = Arrays(self.folder, replacement.finish(self.folder, stored))
            if goal is not None:
                self.grow(goal)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._lock.release()

    def show(self, **progress: float) -> None:
        """Put these progress figures in the lease's heartbeat, for `lostat status`."""
        self._lock.progress = progress

    @property
    def stored(self) -> Arrays | None:
        """The cube's arrays, or None before it is made."""
        return self._arrays

    @property
    def arrays(self) -> Arrays:
        assert self._arrays is not None
        return self._arrays

    @property
    def manifest(self) -> Manifest:
        return self.arrays.manifest

    def grow(self, manifest: Manifest) -> None:
        """Make the cube, or give it more levels, methods, replications or variables."""
        self._lock.check()
        if self._arrays is not None:
            self.about_to_change()
        old = self.manifest if self._arrays else None
        manifest = kept_apart(replace(manifest, summary=None), old)
        growth.grow(self.folder, old, manifest)
        self._arrays = Arrays(self.folder, manifest)

    def replace(self, manifest: Manifest, sources: Mapping[str, Any]) -> None:
        """Replace the stored cube, if any. After a kill, readers see the old cube or the new.

        `sources` maps an array's path to anything that a tuple of slices can index, which may read
        the stored cube. An array with no source is blank.
        """
        self._lock.check()
        new = kept_apart(replace(manifest, summary=None, format_version=FORMAT_VERSION), None)
        old = self.manifest if self._arrays else None
        staged = replacement.stage(self.folder, old, new, sources)
        self._lock.check()
        write_manifest(self.folder, staged)
        self._arrays = Arrays(self.folder, replacement.finish(self.folder, staged))

    def update(self, **changes: Any) -> None:
        """Change fields of the manifest on which no array of results depends."""
        self._lock.check()
        manifest = replace(self.manifest, **changes)
        write_manifest(self.folder, manifest)
        self._arrays = Arrays(self.folder, manifest)

    def about_to_change(self) -> None:
        """Check the lock, and drop the stored summary so that no reader finds a stale one."""
        self._lock.check()
        if self.manifest.summary is not None:
            self.update(summary=None)
            self.folder.remove("summary")

    def make_room(self, blocks: Sequence[Records]) -> None:
        """Add the arrays that these blocks are the first to need."""
        needed = placing.with_room_for(self.manifest, blocks)
        if needed != self.manifest:
            self.grow(needed)

    def write(self, blocks: Sequence[Records]) -> None:
        """Store finished blocks. Blocks that share a chunk share its write."""
        self.about_to_change()
        self.make_room(blocks)
        arrays = self.arrays
        placed = placing.place(arrays, blocks)
        changed = [*placed.whole, *placed.edits]
        statuses = [chunk for chunk in changed if chunk[0] == "status"]
        values = [chunk for chunk in changed if chunk[0] != "status"]
        for chunks in (values, statuses):
            self._lock.check()
            with self.folder.together() as folder:
                store = partial(placing.store, arrays, folder, placed)
                list(map_in_threads(store, chunks, threads=_SYNCS_AT_ONCE, held=4096))

    def store_summary(
        self, variables: Mapping[str, tuple[Sequence[Any], np.ndarray]], version: int
    ) -> None:
        """Write the `summary` group, from each variable's dimensions and values."""
        self.about_to_change()
        entry: dict[str, Any] = {"version": version, "variables": {}, "sizes": {}}
        for name, (dims, values) in variables.items():
            dtype = "str" if values.dtype.kind in "OUT" else str(values.dtype)
            entry["variables"][name] = [list(dims), dtype]
            entry["sizes"] |= zip(dims, values.shape, strict=True)
        manifest = kept_apart(replace(self.manifest, summary=entry), self.manifest)
        after = Arrays(self.folder, manifest)
        self.folder.remove("summary")
        for path, spec in after.specs.items():
            if path not in self.arrays.specs:
                name = path.removeprefix("summary/")
                found = variables[name][1] if spec.values is None else spec.values
                growth.write_values(self.folder, spec, found)
        growth.write_metadata(after, unless=self.arrays.specs)
        self.update(summary=entry, folders=manifest.folders)
