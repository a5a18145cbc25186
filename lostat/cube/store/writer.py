"""The one writer of a cube. It writes numbers first and `status` last."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from lostat.core.errors import UsageError
from lostat.core.threads import map_in_threads
from lostat.cube.format.folder import open_folder
from lostat.cube.format.layout import MESSAGES, SECONDS, choose_trial_chunks, trials_group
from lostat.cube.format.manifest import Manifest, read_manifest, write_manifest
from lostat.cube.format.names import PENDING
from lostat.cube.format.records import Records
from lostat.cube.store import growth, locks
from lostat.cube.store.arrays import Arrays

_MOST_VARIABLES = 256


class _Edit(NamedTuple):
    """Values for some replications, at one index of each dimension before `replication`."""

    path: str
    lead: tuple[int, ...]
    replications: np.ndarray
    values: np.ndarray


class CubeWriter:
    """Holds a cube's lock until it is closed. Opening changes no stored result."""

    def __init__(self, location: Any) -> None:
        self.folder = open_folder(location)
        read_manifest(self.folder)  # refuses what is not a cube, before the lock leaves a file
        self._lock = locks.acquire(self.folder)
        try:
            stored, goal = read_manifest(self.folder)
            self._arrays = Arrays(self.folder, stored) if stored else None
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
        manifest = replace(manifest, summary=None)
        growth.grow(self.folder, self.manifest if self._arrays else None, manifest)
        self._arrays = Arrays(self.folder, manifest)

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

    def write(self, blocks: Sequence[Records]) -> None:
        """Store finished blocks. Blocks that share a chunk share its write."""
        self.about_to_change()
        needed = _with_room_for(self.manifest, blocks)
        if needed != self.manifest:
            self.grow(needed)
        edits = [edit for block in blocks for edit in self._edits(block)]
        self._apply([edit for edit in edits if edit.path != "status"])
        self._lock.check()
        self._apply([edit for edit in edits if edit.path == "status"])

    def _edits(self, block: Records) -> Iterator[_Edit]:
        varies = self.manifest.truth_varies_by
        ran = block.status != PENDING
        if varies == ["replication"]:
            any_ran = ran.any(axis=0)
            yield _Edit("truth", block.cell, block.replications[any_ran], block.truth[any_ran])
        arrays = {**block.values, SECONDS: block.seconds, "status": block.status}
        if "method" in varies:
            own = block.values.get("truth", np.full((len(ran), *block.truth.shape), np.nan))
            arrays["truth"] = np.where(np.isnan(own), block.truth, own)
        if block.messages:
            arrays[MESSAGES] = texts = np.full(ran.shape, "", dtype=object)
            for place, messages in block.messages.items():
                texts[place] = json.dumps(messages)
        for row, method in enumerate(block.methods):
            lead = (*block.cell, self.manifest.methods.index(method))
            replications = block.replications[ran[row]]
            for path, values in arrays.items():
                yield _Edit(path, lead, replications, values[row, ran[row]])
        for (row, column), trials in block.trials.items():
            group, replications = trials_group(block.methods[row]), block.replications[[column]]
            for name, values in trials.arrays.items():
                yield _Edit(f"{group}/{name}", block.cell, replications, values[None])

    def _apply(self, edits: list[_Edit]) -> None:
        by_chunk: dict[tuple[str, tuple[int, ...]], list[_Edit]] = defaultdict(list)
        for edit in edits:
            *steps, length = self.arrays.specs[edit.path].chunks[: len(edit.lead) + 1]
            lead = [index // step for index, step in zip(edit.lead, steps, strict=True)]
            chunks = edit.replications // length
            for chunk in np.unique(chunks).tolist():
                inside = chunks == chunk
                by_chunk[edit.path, (*lead, chunk)].append(
                    edit._replace(
                        replications=edit.replications[inside], values=edit.values[inside]
                    )
                )
        list(map_in_threads(lambda key: self._rewrite(key[0], key[1], by_chunk[key]), by_chunk))

    def _rewrite(self, path: str, position: tuple[int, ...], edits: list[_Edit]) -> None:
        spec = self.arrays.specs[path]
        trailing = len(spec.dims) - len(position)
        region = spec.region(position + (0,) * trailing)[: len(position)]
        current = self.arrays.read(path, region)
        for edit in edits:
            place = (*edit.lead, edit.replications)
            inside = tuple(index - part.start for index, part in zip(place, region, strict=True))
            current[(*inside, *map(slice, edit.values.shape[1:]))] = edit.values
        self.arrays[path][region] = current


def _with_room_for(manifest: Manifest, blocks: Sequence[Records]) -> Manifest:
    """Return the manifest with the variables and trial points that these blocks bring."""
    keys = dict.fromkeys([*manifest.variables, *(key for b in blocks for key in b.values)])
    varies = ["method", "replication"] if "truth" in keys else manifest.truth_varies_by
    variables = [key for key in keys if key != "truth"]
    if len(variables) > _MOST_VARIABLES:
        raise UsageError(
            f"the methods return more than {_MOST_VARIABLES} different keys, such as "
            f"{variables[-1]!r}; use estimands for a vector of results"
        )
    trials = dict(manifest.trials)
    for block in blocks:
        for (row, _), found in block.trials.items():
            method = block.methods[row]
            points, parameters = found.arrays["trial_parameters"].shape
            was = trials.get(method) or {
                "chunks": choose_trial_chunks(points, parameters),
                "names": found.names and list(found.names),
            }
            trials[method] = was | {
                "points": max(points, was.get("points", 0)),
                "parameters": max(parameters, was.get("parameters", 0)),
                "variables": sorted({*found.arrays, *was.get("variables", ())}),
            }
    return replace(manifest, variables=variables, truth_varies_by=varies, trials=trials)
