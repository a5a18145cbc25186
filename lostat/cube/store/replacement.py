"""Putting a whole cube in the place of another, in steps that can be finished after a kill.

The new arrays are written apart, in STAGE. One write of the manifest then sends readers there,
while the old arrays are removed and the new ones are copied into their places.
"""

from collections.abc import Mapping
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
from lostat.cube.store.chunks import blank, chunk_bytes, encode


def stage(
    folder: Folder, old: Manifest | None, new: Manifest, sources: Mapping[str, Any]
) -> Manifest:
    """Write the new arrays apart, and return the manifest that sends readers to them."""
    folder.remove(STAGE)
    places = [spec.place for known in (old, new) if known for spec in array_specs(known).values()]
    folders = {place.partition("/")[0] for place in places} | {"summary", "trials"}
    arrays = Arrays(folder, replace(new, staged=sorted(folders)))
    for spec in arrays.specs.values():
        if spec.path != CONTENTS:
            _write(folder, spec, sources.get(spec.path) if spec.values is None else spec.values)
    known = contents.flags(new)
    for box in arrays.boxes():
        status = arrays.read("status", box)
        arrays[CONTENTS][box] = contents.contents(known, status, arrays.flagged(box, sources))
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
    for _ in map_in_threads(lambda key: folder.copy(f"{STAGE}/{key}", key), keys):
        pass
    growth.write_metadata(arrays)
    write_manifest(folder, manifest)
    folder.remove(STAGE)
    return manifest


def _write(folder: Folder, spec: ArraySpec, source: Any) -> None:
    empty = encode(blank(spec)) if source is None else b""
    source = np.arange(len(source)) if isinstance(source, range) else source

    def write(item: tuple[tuple[int, ...], bytes]) -> None:
        folder.write(f"{STAGE}/{spec.key(item[0])}", item[1])

    # The source is read on this thread alone, since it may be anyone's object.
    files = (
        (position, empty or chunk_bytes(spec, source[spec.region(position)]))
        for position in spec.positions()
    )
    for _ in map_in_threads(write, files):
        pass
