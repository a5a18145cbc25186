"""Taking stored results back: to redo a method, to retry failures, or to repair damage."""

from collections.abc import Callable, Collection

import numpy as np

from lostat.cube.format.layout import (
    CONTENTS,
    MESSAGES,
    SECONDS,
    ArraySpec,
    folder_of,
    trials_group,
)
from lostat.cube.format.names import PENDING
from lostat.cube.store import growth
from lostat.cube.store.arrays import Region
from lostat.cube.store.chunks import blank, box_shape, encode
from lostat.cube.store.writer import CubeWriter


def forget(writer: CubeWriter, window: Region, which: np.ndarray) -> None:
    """Erase the results of a window that `which` marks, so that they are pending again."""
    writer.about_to_change()
    arrays = writer.arrays
    # `status` is cleared first, so that a kill leaves no result that is done and has no values.
    paths = ["status", *writer.manifest.result_keys, SECONDS, MESSAGES]
    paths += [CONTENTS] if CONTENTS in arrays.specs else []
    if "method" in writer.manifest.truth_varies_by:
        paths.append("truth")
    for path in paths:
        values = arrays.read(path, window)
        values[which] = arrays.specs[path].fill
        arrays[path][window] = values


def forget_methods(writer: CubeWriter, methods: Collection[str]) -> None:
    """Make every result of these methods pending, in every cell."""
    chosen = np.isin(writer.manifest.methods, list(methods))
    for box in writer.arrays.boxes():
        if chosen[box[-2]].any():
            forget(writer, box, np.broadcast_to(chosen[box[-2], None], box_shape(box)))
    trials = writer.manifest.trials
    if dropped := [method for method in methods if method in trials]:
        writer.update(trials={name: trials[name] for name in trials if name not in dropped})
        for method in dropped:
            writer.folder.remove(folder_of(writer.manifest, trials_group(method)))


def repair(writer: CubeWriter, tell: Callable[[str], None]) -> set[str]:
    """Blank each damaged chunk, and mark its results as pending. Return those arrays' paths."""
    damaged = [(spec, position) for spec, position, _ in writer.arrays.broken_chunks()]
    # `status` first, since the others' repair writes to it.
    for spec, position in sorted(damaged, key=lambda item: item[0].path != "status"):
        writer.about_to_change()
        tell(f"the chunk {spec.key(position)} is missing or damaged; it will be recomputed")
        if spec.path.startswith("summary/"):
            continue
        if spec.values is not None:
            growth.write_values(writer.folder, spec, spec.values)
            continue
        if spec.path != "status" and "replication" in spec.dims:
            writer.arrays["status"][_status_region(writer, spec, position)] = PENDING
        writer.folder.write(spec.key(position), encode(blank(spec)))
    for box in writer.arrays.boxes():
        if (unwritten := writer.arrays.unwritten(box)).any():
            tell(f"{unwritten.sum():,} results lack their values; they will be recomputed")
            forget(writer, box, unwritten)
    growth.write_metadata(writer.arrays)
    return {spec.path for spec, _ in damaged}


def _status_region(writer: CubeWriter, spec: ArraySpec, position: tuple[int, ...]) -> Region:
    """Return the region of `status` whose results a chunk of any array holds."""
    parts = dict(zip(spec.dims, spec.region(position), strict=True))
    for index, method in enumerate(writer.manifest.methods):
        if spec.path.startswith(f"{trials_group(method)}/"):
            parts["method"] = slice(index, index + 1)
    return tuple(parts.get(dim, slice(None)) for dim in writer.arrays.specs["status"].dims)
