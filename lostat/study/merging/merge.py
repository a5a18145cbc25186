"""Joining shards, or any cubes of one study, into one cube."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

from lostat.core.errors import LostatWarning, UsageError
from lostat.cube.format.folder import Folder, LocalFolder, open_folder
from lostat.cube.format.manifest import Manifest, read_manifest
from lostat.cube.measures.summary import store_summary
from lostat.cube.reader import Cube, as_cube
from lostat.cube.store import locks
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.shards import listed
from lostat.study.merging.manifests import check_one_study, joined, missing_shards
from lostat.study.merging.results import Part, Union
from lostat.study.stages import writing

Source = Cube | str | os.PathLike[str]


def merge(paths: Iterable[Source], out: str | os.PathLike[str]) -> Cube:
    """Join shards, or any cubes of one study with other levels, methods or replications.

    Cubes of different studies are refused, and so are results that overlap and disagree. A
    warning lists the shards that are missing or unfinished. Their results are pending in the
    merged cube, which a run or another merge can extend.

    Parameters
    ----------
    paths : sequence of Cube or path
        They are only read.
    out : str or path
        A new cube, or one of `paths`, which then gains the others' results.

    Returns
    -------
    Cube
    """
    given = [paths] if isinstance(paths, Cube | str | os.PathLike) else list(paths)
    cubes = [as_cube(path) for path in given]
    if not cubes:
        raise UsageError("give the cubes to merge")
    if any(cube.view.wanted for cube in cubes):
        raise UsageError("a selection cannot be merged; merge whole cubes, then use `edit` to drop")
    target = open_folder(out)
    folders = {_identity(cube.view.folder): cube.view.folder for cube in cubes}
    for identity, folder in folders.items():
        if identity != _identity(target) and (life := locks.sign_of_life(folder)) and life.is_alive:
            raise UsageError(f"{life.holder.name} is still writing {folder.location}; wait for it")
    sources = [Cube(folder.location).view for folder in folders.values()]
    check_one_study([view.arrays() for view in sources])  # before the lock leaves a folder
    with writing(out) as writer:
        if read_manifest(target)[0] is not None and _identity(target) not in folders:
            raise UsageError(
                f"{target.location} holds a cube already; name it among the cubes to merge, or "
                "use another --out"
            )
        stored = sorted((view.arrays() for view in sources), key=_shard_number)
        check_one_study(stored)
        manifest = joined([arrays.manifest for arrays in stored])
        parts = [Part(arrays, manifest) for arrays in stored]
        for part in parts:
            part.check_whole()
        union = Union(parts, manifest)
        writer.replace(replace(manifest, **union.null_fields()), union.sources())
        store_summary(writer)
    if union.pending or manifest.shard is not None:
        warnings.warn(_what_lacks(manifest, union, parts), LostatWarning, stacklevel=2)
    return Cube(out)


def _identity(folder: Folder) -> str:
    if isinstance(folder, LocalFolder):
        return str(folder.path.resolve())
    return folder.location.rstrip("/")


def _shard_number(arrays: Arrays) -> int:
    return min(arrays.manifest.shard["indices"]) if arrays.manifest.shard else 0


def _what_lacks(manifest: Manifest, union: Union, parts: Sequence[Part]) -> str:
    lacks = []
    if missing := missing_shards(manifest):
        assert manifest.shard is not None
        lacks.append(f"missing shards, of {manifest.shard['count']}: {listed(missing)}")
    # A cube that is itself a merge of some shards is pending for the sake of the others.
    shards = {part: part.arrays.manifest.shard for part in parts if part in union.unfinished}
    if numbers := [x["indices"][0] for x in shards.values() if x and len(x["indices"]) == 1]:
        lacks.append(f"unfinished shards: {listed(numbers)}")
    if others := [part.place for part, shard in shards.items() if shard is None]:
        lacks.append(f"unfinished: {', '.join(others)}")
    pending = f"{union.pending:,} results are pending, and a run on the merged cube computes them"
    return "; ".join([*lacks, pending])
