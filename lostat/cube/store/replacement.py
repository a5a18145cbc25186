"""Putting a whole cube in the place of another, in steps that can be finished after a kill.

The new arrays are written apart, in STAGE. One write of the manifest then sends readers there,
while the old arrays are removed and the new ones are copied into their places.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lostat.core.threads import map_in_threads
from lostat.cube.format import contents
from lostat.cube.format.folder import PRIVATE, Folder
from lostat.cube.format.layout import CONTENTS, ArraySpec, array_specs
from lostat.cube.format.manifest import STAGE, Manifest, write_manifest
from lostat.cube.store import growth
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.chunks import blank, box_shape, chunk_bytes, encode, numpy_type

File = tuple[str, bytes]


def stage(
    folder: Folder, old: Manifest | None, new: Manifest, sources: Mapping[str, Any]
) -> Manifest:
    """Write the new arrays to a staging folder, and return a manifest that points to them."""
    folder.remove(STAGE)
    places = [spec.place for known in (old, new) if known for spec in array_specs(known).values()]
    folders = {place.partition("/")[0] for place in places} | {"summary", "trials"}
    arrays = Arrays(folder, replace(new, staged=sorted(folders)))
    flagged = [path for path in contents.flags(new) if path != "truth" and path in sources]
    for spec in arrays.specs.values():
        if spec.path not in (CONTENTS, "status", *flagged):
            source = sources.get(spec.path) if spec.values is None else spec.values
            _write(folder, _files_of(spec, source))
    _write(folder, _results(arrays, sources, flagged))
    return arrays.manifest


def finish(folder: Folder, staged: Manifest) -> Manifest:
    """Move the staged arrays into place, and return their manifest."""
    manifest = replace(staged, staged=None)
    # A manifest may come from anyone, so only what the folder lists is removed.
    for name in set(staged.staged or ()).intersection(folder.names()) - {PRIVATE, "zarr.json"}:
        folder.remove(name)
    for name in folder.names(PRIVATE):
        if name.startswith("c."):
            folder.remove(f"{PRIVATE}/{name}")
    arrays = Arrays(folder, manifest)
    keys = (spec.key(position) for spec in arrays.specs.values() for position in spec.positions())
    with folder.together() as batch:
        for _ in map_in_threads(lambda key: batch.copy(f"{STAGE}/{key}", key), keys):
            pass
    growth.write_metadata(arrays)
    write_manifest(folder, manifest)
    folder.remove(STAGE)
    return manifest


def _files_of(spec: ArraySpec, source: Any) -> Iterator[File]:
    """Yield the name and the bytes of each chunk of an array. With no source they are blank."""
    empty = encode(blank(spec)) if source is None else b""
    source = np.arange(len(source)) if isinstance(source, range) else source
    for position in spec.positions():
        yield spec.key(position), empty or chunk_bytes(spec, source[spec.region(position)])


def _results(arrays: Arrays, sources: Mapping[str, Any], flagged: list[str]) -> Iterator[File]:
    """Yield (file name, bytes) for each chunk of results, and for their contents flags."""
    specs, known = arrays.specs, contents.flags(arrays.manifest)
    for position in specs["status"].positions():
        box = specs["status"].region(position)
        values = arrays.flagged(box, {"truth"})
        for path in ("status", *flagged):
            spec = specs[path]
            own = spec.beside(position)
            region = spec.region(own)
            part = sources[path][region] if path in sources else spec.fill
            part = np.asarray(part, numpy_type(spec.dtype))
            values[path] = np.broadcast_to(part, box_shape(region))
            yield spec.key(own), chunk_bytes(spec, values[path])
        words = contents.contents(known, values["status"], values)
        yield specs[CONTENTS].key(position), chunk_bytes(specs[CONTENTS], words)


def _write(folder: Folder, files: Iterator[File]) -> None:
    """Write files to the staging folder, on several threads.

    They are made on this thread alone, since a source may not be safe to share.
    """
    with folder.together() as batch:
        for _ in map_in_threads(lambda file: batch.write(f"{STAGE}/{file[0]}", file[1]), files):
            pass
