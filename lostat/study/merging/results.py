"""The arrays of a merged cube, read box by box from the cubes that go into it."""

import itertools
import json
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.layout import CONTENTS, MESSAGES, ArraySpec, array_specs
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, NOT_WANTED, OK, PENDING
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.chunks import Box, box_shape, numpy_type
from lostat.study.definition.identity import NULL
from lostat.study.merging.manifests import labelled_places
from lostat.study.planning.comparison import StudyRecord, compare

_SILENT = -2  # the status of a result that a cube knows nothing about


class Part:
    """One of the cubes, seen on the axes of the merged one."""

    def __init__(self, arrays: Arrays, merged: Manifest) -> None:
        self.arrays, self.place = arrays, arrays.folder.location
        self._merged = {
            dim: {x: i for i, x in enumerate(xs)} for dim, xs in merged.all_labels.items()
        }
        self._positions = {}
        for dim, labels in arrays.manifest.all_labels.items():
            self._positions[dim] = np.full(len(self._merged[dim]), -1)
            self._positions[dim][[self._merged[dim][x] for x in labels]] = range(len(labels))
        self._dims = [*merged.labels, "method"]
        self._cells, self._left_out = self._marked("cells"), self._marked("left_out")
        self._stale = np.zeros_like(self._cells)
        if arrays.manifest.fingerprints != merged.fingerprints:
            stale = compare(arrays, StudyRecord.of_cube(merged)).stale
            self._stale = self.spread(stale, [*arrays.manifest.labels, "method"], self._dims)

    def read(self, spec: ArraySpec, box: Box, fill: Any = None) -> np.ndarray:
        """Return a box of one of the merged cube's arrays, blank where this cube has nothing."""
        found = np.full(box_shape(box), spec.fill if fill is None else fill, numpy_type(spec.dtype))
        if (own := self.arrays.specs.get(spec.path)) is None:
            return found
        picks = {dim: np.arange(x.start, x.stop) for dim, x in zip(spec.dims, box, strict=True)}
        sizes = dict(zip(own.dims, own.shape, strict=True))
        for dim in picks.keys() & self._positions.keys():
            picks[dim] = self._positions[dim][picks[dim]]
        inside = {dim: (x >= 0) & (x < sizes.get(dim, np.inf)) for dim, x in picks.items()}
        if all(x.any() for x in inside.values()):
            values = self.arrays.read(own.path, tuple(picks[dim][inside[dim]] for dim in own.dims))
            values = values.transpose([own.dims.index(dim) for dim in spec.dims if dim in sizes])
            lacking = [axis for axis, dim in enumerate(spec.dims) if dim not in sizes]
            found[np.ix_(*inside.values()) or ...] = np.expand_dims(values, lacking)
        return found

    def status(self, spec: ArraySpec, box: Box) -> np.ndarray:
        """Return a box of statuses, with `_SILENT` where this cube says nothing.

        A shard marks as unwanted what other shards run, which says nothing of the whole study.
        """
        status, shard = self.read(spec, box, _SILENT), self.arrays.manifest.shard
        status[(status == FAILED) & self._stale[box[:-1]][..., None]] = PENDING
        if shard is not None:
            decides = (self._cells | self._left_out)[box[:-1]][..., None]
            is_open = status == NOT_WANTED
            if shard["cells"] is not None:
                is_open |= status == PENDING
            status[is_open & ~decides] = _SILENT
        return status

    def spread(self, marks: np.ndarray, own: Sequence[str], dims: Sequence[str]) -> np.ndarray:
        """Put a mask on the merged cube's axes. It is false at the levels that this cube lacks."""
        padded = np.pad(marks, (0, 1)) if marks.ndim else marks  # position −1 is the padding
        padded = padded.transpose([own.index(dim) for dim in dims])
        return np.asarray(padded[np.ix_(*(self._positions[dim] for dim in dims))])

    def check_whole(self) -> None:
        """Raise if results are marked as done without their values."""
        for box in self.arrays.boxes():
            status = self.arrays.read("status", box)
            if _is_done(status).any():
                self.arrays.confirm(box, status, self.arrays.flagged(box))

    def _marked(self, field: str) -> np.ndarray:
        """Return a mask of the places that a field of the shard's record lists."""
        marked = np.zeros([len(self._merged[dim]) for dim in self._dims], dtype=bool)
        for labels in labelled_places(self.arrays.manifest, field):
            with suppress(KeyError):  # the level has been dropped since
                marked[tuple(self._merged[dim][x] for dim, x in labels.items())] = True
        return marked


class Union:
    """Decides which cube gives each result, and checks that those that overlap agree."""

    def __init__(self, parts: Sequence[Part], merged: Manifest) -> None:
        self._parts, self._manifest, self._specs = parts, merged, array_specs(merged)
        self._decided: dict[tuple[int, ...], bytes] = {}
        self.pending = 0
        self.unfinished: set[Part] = set()
        spec = self._specs["status"]
        for box in map(spec.region, spec.positions()):
            status, giver = self._decide(box)
            self.pending += int((status == PENDING).sum())
            packed = np.stack([status, giver]).astype(np.int32).tobytes()
            self._decided[tuple(part.start for part in box)] = zlib.compress(packed, 1)
        truth = self._specs["truth"]
        for box in map(truth.region, truth.positions()) if "method" not in truth.dims else ():
            self._first_present(truth, box)

    def sources(self) -> dict[str, Any]:
        """Return a readable source for each of the merged cube's arrays of results."""
        return {
            path: _Source(
                partial(self._given if "method" in spec.dims else self._first_present, spec)
            )
            for path, spec in self._specs.items()
            if spec.values is None and path != CONTENTS
        }

    def _decide(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return a box's merged statuses, and the number of the cube that gives each result."""
        status = np.full(box_shape(box), _SILENT, dtype=np.int8)
        giver, waiting = np.full(status.shape, -1), []
        for number, part in enumerate(self._parts):
            theirs = part.status(self._specs["status"], box)
            both = _is_done(theirs) & _is_done(status)
            for earlier in np.unique(giver[both]):
                self._check(self._parts[earlier], part, box, both & (giver == earlier))
            is_better = _is_done(theirs) & (~_is_done(status) | ((theirs == OK) & (status != OK)))
            giver[is_better] = number
            is_better |= (status == _SILENT) | ((theirs == PENDING) & (status == NOT_WANTED))
            status[is_better] = theirs[is_better]
            waiting += [(part, theirs == PENDING)] if (theirs == PENDING).any() else []
        status[status == _SILENT] = PENDING
        self.unfinished |= {part for part, where in waiting if (status[where] == PENDING).any()}
        return status, giver

    def _check(self, first: Part, second: Part, box: Box, shared: np.ndarray) -> None:
        """Refuse two cubes that disagree on the results marked as `shared`."""
        pair = first, second
        one, other = (part.status(self._specs["status"], box) for part in pair)
        for part, mine, theirs in ((first, one, other), (second, other, one)):
            if (failed := shared & (mine == FAILED) & (theirs == OK)).any():
                # A time limit or a crash may depend on the machine, and an exception may not.
                texts = part.read(self._specs[MESSAGES], box)[failed]
                failed[failed] = [json.loads(text)[0][0] == "exception" for text in texts]
                self._refuse(pair, "status", box, failed)
        for key in self._manifest.result_keys:
            spec = self._specs[key]
            whole = (*box, *(slice(0, size) for size in spec.shape[len(box) :]))
            a, b = (part.read(spec, whole) for part in pair)
            differs = ((a != b) & ((a == a) | (b == b))).reshape(*shared.shape, -1).any(axis=-1)
            self._refuse(pair, key, box, differs & shared & (one == OK) & (other == OK))

    def _refuse(self, pair: Sequence[Part], key: str, box: Box, differs: np.ndarray) -> None:
        """Raise an error that names the first place at which two cubes differ, if any."""
        if not differs.any():
            return
        labels, dims = self._manifest.all_labels, self._specs[key].dims
        indices = [part.start + i for part, i in zip(box, np.argwhere(differs)[0], strict=False)]
        place = ", ".join(
            f"{dim}={labels[dim][i] if dim in labels else i}"
            for dim, i in zip(dims, indices, strict=False)
        )
        raise UsageError(
            f"{pair[0].place} and {pair[1].place} disagree on {key} at {place or 'their cell'}. "
            "Either the study changed between them, or its results cannot be reproduced"
        )

    def _given(self, spec: ArraySpec, box: Box) -> np.ndarray:
        """Return a box of a merged array, with each result read from the cube chosen for it."""
        each = box[: len(self._specs["status"].dims)]
        packed = zlib.decompress(self._decided[tuple(part.start for part in each)])
        status, giver = np.frombuffer(packed, np.int32).reshape(2, *box_shape(each))
        if spec.path == "status":
            return np.asarray(status, np.int8)
        found = np.full(box_shape(box), spec.fill, numpy_type(spec.dtype))
        for number in np.unique(giver[giver >= 0]):
            found[giver == number] = self._parts[number].read(spec, box)[giver == number]
        return found

    def _first_present(self, spec: ArraySpec, box: Box) -> np.ndarray:
        """Return truths or trial points, from whichever cube has them."""
        found, giver = np.full(box_shape(box), np.nan), np.full(box_shape(box), -1)
        for number, part in enumerate(self._parts):
            theirs = part.read(spec, box)
            is_there = ~np.isnan(theirs)
            if (
                spec.path == "truth"
                and (differs := is_there & (giver >= 0) & (theirs != found)).any()
            ):
                self._refuse((self._parts[giver[differs][0]], part), "truth", box, differs)
            is_new = is_there & (giver < 0)
            found[is_new], giver[is_new] = theirs[is_new], number
        return found


class _Null(NamedTuple):
    """One cube's `null`, on the axes of the merged cube."""

    place: str
    code: str | None  # its fingerprint, which an import and an earlier release do not record
    cells: np.ndarray
    holds: np.ndarray

    def equals(self, other: "_Null") -> bool:
        """Tell whether two cubes' nulls agree: by the same code, or else by the same answers.

        If both fingerprints are known and differ, the cubes must also have the same cells.
        """
        if self.code is not None and self.code == other.code:
            return True
        is_known = None not in (self.code, other.code)
        if (is_known and (self.cells != other.cells).any()) or "none" in (self.code, other.code):
            return False
        return not (self.holds != other.holds)[self.cells & other.cells].any()


def null_fields(parts: Sequence[Part], merged: Manifest) -> dict[str, Any]:
    """Return the manifest's record of where a rejection rate is a size, which all must share."""
    manifests = [part.arrays.manifest for part in parts]
    dims = [*merged.labels, *["estimand"] * any(x.null_by_estimand for x in manifests)]
    nulls: dict[Any, _Null] = {}
    for part, manifest in zip(parts, manifests, strict=True):
        own = [*manifest.labels, *dims[len(merged.labels) :]]
        there = np.ones([len(manifest.all_labels[dim]) for dim in own], dtype=bool)
        null = ~there if (mask := manifest.null_mask()) is None else (mask.T & there.T).T
        code = "none" if mask is None else manifest.fingerprints.get(NULL)
        there, null = part.spread(there, own, dims), part.spread(null, own, dims)
        nulls[code, there.tobytes(), null.tobytes()] = _Null(part.place, code, there, null)
    for one, other in itertools.combinations(nulls.values(), 2):
        if not one.equals(other):
            raise UsageError(
                f"{one.place} and {other.place} differ in `null`. Run one study on both, which "
                "replaces it and computes nothing, and then merge them"
            )
    if all(manifest.null_cells is None for manifest in manifests):
        return {}
    marked = np.argwhere(np.any([x.holds for x in nulls.values()], axis=0)).tolist()
    return {"null_cells": marked, "null_by_estimand": len(dims) > len(merged.labels)}


@dataclass(frozen=True)
class _Source:
    """Lets a function of a box be indexed as an array is."""

    read: Callable[[Box], np.ndarray]

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.read(box)


def _is_done(status: np.ndarray) -> np.ndarray:
    return np.asarray((status == OK) | (status == FAILED))
