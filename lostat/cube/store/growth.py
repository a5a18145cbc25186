"""Making and growing a cube's arrays, in steps that can be finished after a kill."""

from collections.abc import Iterator

import numpy as np

from lostat.cube.format import contents
from lostat.cube.format.folder import Folder
from lostat.cube.format.layout import CONTENTS, ArraySpec, folder_of, group_paths
from lostat.cube.format.manifest import Manifest, group_metadata, write_manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.chunks import blank, chunk_bytes, encode, map_files, metadata_bytes


def grow(folder: Folder, old: Manifest | None, new: Manifest) -> None:
    """Bring the arrays from one manifest to a larger one.

    The goal is recorded first and becomes the manifest last. Nothing in between touches a chunk
    of results that the old manifest knows, so the next writer can simply do it all again.
    """
    write_manifest(folder, old, growing_to=new)
    before = Arrays(folder, old) if old else None
    known = before.specs if before else {}
    after = Arrays(folder, new)
    for spec in after.specs.values():
        was = known.get(spec.path)
        if spec.values is not None:
            if was != spec or _listed(was.values) != _listed(spec.values):
                write_values(folder, spec, spec.values)
        elif was != spec:
            _write_blanks(folder, spec, was if was and was.dims == spec.dims else None)
    widened = before is not None and before.manifest.truth_varies_by != new.truth_varies_by
    if before and widened:
        _copy_truth(before, after)
    if before and CONTENTS in after.specs and CONTENTS not in known:
        _record_contents(after)
    write_metadata(after, unless=known)
    write_manifest(folder, new)
    if widened:
        for position in known["truth"].positions():
            folder.remove(known["truth"].key(position))


def write_metadata(arrays: Arrays, unless: dict[str, ArraySpec] | None = None) -> None:
    """Write each zarr.json below the root that does not yet agree with the manifest."""
    groups = group_paths(arrays.manifest).items()
    files = {folder_of(arrays.manifest, path): group_metadata(found) for path, found in groups}
    for path, spec in arrays.specs.items():
        if (unless or {}).get(path) != spec:
            files[spec.place] = metadata_bytes(spec)

    def write(path: str) -> None:
        """Write one zarr.json, unless it is already right."""
        if arrays.folder.read(f"{path}/zarr.json") != files[path]:
            arrays.folder.write(f"{path}/zarr.json", files[path], durable=False)

    list(map_files(arrays.folder, write, files))


def write_values(folder: Folder, spec: ArraySpec, values: np.ndarray | range) -> None:
    """Write a whole array that can be made again from the manifest or the results."""
    for position in spec.positions():
        region = spec.region(position)
        if isinstance(values, range):
            part = np.arange(region[0].start, region[0].stop)
        else:
            part = values[region]
        folder.write(spec.key(position), chunk_bytes(spec, part), durable=False)


def _write_blanks(folder: Folder, spec: ArraySpec, was: ArraySpec | None) -> None:
    """Write every new chunk now, so that a chunk that is absent later is known to be lost."""
    data = encode(blank(spec))

    def write(position: tuple[int, ...]) -> None:
        folder.write(spec.key(position), data, durable=False)

    for _ in map_files(folder, write, _new_positions(spec, was)):
        pass


def _new_positions(spec: ArraySpec, was: ArraySpec | None) -> Iterator[tuple[int, ...]]:
    """Yield the indices of the chunks that an array has gained."""
    grid = was.grid if was else None
    for position in spec.positions():
        if grid is None or any(i >= count for i, count in zip(position, grid, strict=True)):
            yield position


def _copy_truth(before: Arrays, after: Arrays) -> None:
    """Copy the stored truth into its new array, broadcast over the dimensions it has gained."""
    by_method = "method" in after.manifest.truth_varies_by
    for box in before.boxes():
        done = np.isin(before.read("status", box), (OK, FAILED))
        if not done.any():
            continue
        truth, methods = before.read_truth(box), len(box) - 2
        done = done.reshape(done.shape + (1,) * (truth.ndim - done.ndim))
        if by_method:
            after["truth"][box] = np.where(done, truth, np.nan)
        else:
            region = (*box[:-2], box[-1])
            after["truth"][region] = np.where(
                done.any(axis=methods), truth.squeeze(methods), after.read("truth", region)
            )


def _record_contents(arrays: Arrays) -> None:
    """Compute and store the contents flags, which a format-1 cube lacks."""
    known = contents.flags(arrays.manifest)
    for box in arrays.boxes():
        status = arrays.read("status", box)
        if np.isin(status, (OK, FAILED)).any():
            arrays[CONTENTS][box] = contents.contents(known, status, arrays.flagged(box))


def _listed(values: np.ndarray | range) -> list[object] | range:
    return values if isinstance(values, range) else values.tolist()
