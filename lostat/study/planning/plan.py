"""The first stage: bring the cube in line with the study, and find what is missing."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.layout import new_manifest
from lostat.cube.format.manifest import FORMAT_VERSION, Manifest
from lostat.cube.format.names import FAILED, NOT_WANTED, OK, PENDING, common_kind
from lostat.cube.store import revision
from lostat.cube.store.arrays import Region, slices
from lostat.cube.store.writer import CubeWriter
from lostat.study.definition.definition import whole_number
from lostat.study.definition.design import CellDesign, Design, check_size
from lostat.study.definition.streams import STREAM_VERSION
from lostat.study.execution.blocks import Span
from lostat.study.planning import changes
from lostat.study.planning.precision import Checkpoints

DEFAULT_KEEP_TRIALS = 100
FIRST = 20  # a method that fails on this many first replications in every cell has a bug


@dataclass(frozen=True)
class Options:
    """How a run treats the cube and its replications."""

    keep_trials: int | None = None
    redo: tuple[str, ...] = ()
    retry_failed: bool = False
    accept_changes: bool = False
    timeout: float | None = None
    precision: float | None = None
    add: int | None = None  # replications on top of those stored, in place of the study's number
    key: str | None = None  # a run with the last run's key is a retry of it
    stop_at_broken: bool = True  # at a method that fails on its first replications everywhere

    def __post_init__(self) -> None:
        if self.keep_trials is not None:
            whole_number(self.keep_trials, "keep_trials", 0)
        if self.add is not None:
            whole_number(self.add, "the number of replications to add", 1)
        if self.timeout is not None and not self.timeout > 0:
            raise UsageError(f"timeout must be a positive number of seconds; got {self.timeout}")
        if self.precision is not None and not 0 < self.precision < 0.5:
            raise UsageError(f"precision must lie between 0 and 0.5; got {self.precision}")


@dataclass
class Lane:
    """The work that one cell still needs, in order of replication."""

    cell: tuple[int, ...]
    design: CellDesign
    checkpoints: Checkpoints | None = None
    spans: deque[Span] = field(default_factory=deque)


class Plan:
    """A cube that is locked and ready, with a lane for each cell of the study."""

    def __init__(
        self, design: Design, writer: CubeWriter, options: Options, tell: Callable[[str], None]
    ) -> None:
        self.design, self.writer, self.options = design, writer, options
        self._last = writer.manifest.runs[-1] if writer.stored and writer.manifest.runs else None
        self._is_retry = bool(self._last and options.key and self._last["key"] == options.key)
        self.replications = self._target()
        accepted = self._align_cube(tell)
        manifest, study = writer.manifest, design.study
        self.rows = [manifest.methods.index(name) for name in study.methods]
        places = {f: {x: i for i, x in enumerate(xs)} for f, xs in manifest.labels.items()}
        self.lanes = [
            Lane(tuple(index[cell.labels[name]] for name, index in places.items()), cell)
            for cell in design.cells
        ]
        self._store_design(accepted)
        self.early_failures = np.zeros(len(self.rows), dtype=int)
        self.early_total = sum(c.wanted for c in design.cells) * FIRST
        self._reopen_failures()
        for lane in self.lanes:
            if options.precision is not None and lane.design.wanted.any():
                lane.checkpoints = Checkpoints(
                    options.precision,
                    self.replications,
                    lane.cell,
                    np.compress(lane.design.wanted, self.rows).tolist(),
                    lane.design.confidence_level,
                )
                lane.checkpoints.advance(writer.arrays)
            self.find_work(lane)

    def find_work(self, lane: Lane) -> None:
        """Mark what a cell does not want, and put what it wants and lacks in its lane."""
        stopped = lane.checkpoints is not None and lane.checkpoints.stopped
        stop = lane.checkpoints.limit if lane.checkpoints and stopped else self.replications
        lane.spans.clear()
        for window in self._windows(lane.cell):
            status = self.writer.arrays.read("status", window)
            ours = status[self.rows]
            numbers = np.arange(window[-1].start, window[-1].stop)
            wanted = lane.design.wanted[:, None] & (numbers < stop)
            open_ = (ours != OK) & (ours != FAILED)
            marked = np.where(open_, np.where(wanted, PENDING, NOT_WANTED), ours)
            if (marked != ours).any():
                status[self.rows] = marked
                self.writer.about_to_change()
                self.writer.arrays["status"][window] = status
            if (open_ & wanted).any():
                _append(lane.spans, Span.of(window[-1].start, open_ & wanted))

    def finish(self) -> None:
        """Record in the log of runs that this one did all that it set out to."""
        *earlier, this = self.writer.manifest.runs
        self.writer.update(runs=[*earlier, this | {"finished": _now()}])

    def _windows(self, cell: tuple[int, ...]) -> Iterator[Region]:
        for part in slices(self.replications, self.writer.manifest.replication_chunk):
            yield (*cell, slice(None), part)

    def _target(self) -> int:
        if self.options.add is None:
            return self.design.study.replications
        if self._last is None:
            return self.options.add
        if self._is_retry or not self._last["finished"]:
            return int(self._last["replications"])
        return self.writer.manifest.replications + self.options.add

    def _align_cube(self, tell: Callable[[str], None]) -> list[str]:
        """Check, repair and grow the cube. Return the changes that were accepted."""
        writer, redo = self.writer, () if self._is_retry else self.options.redo
        found = changes.compare(self.design, writer.stored, redo, self.options.accept_changes)
        if writer.stored is None:
            writer.grow(self._grown(self._empty_manifest()))
            return []
        self._grown(writer.manifest)  # refuses a cube too large, before anything is forgotten
        revision.repair(writer, tell)
        if redo:
            revision.forget_methods(writer, changes.named_methods(redo, self.design.study.methods))
        for window in writer.arrays.windows() if found.stale.any() else ():
            if found.stale[window[:-1]].any():
                self._forget_failures(window, found.stale[window[:-1]])
        if (grown := self._grown(writer.manifest)) != writer.manifest:
            writer.grow(grown)
        return found.accepted

    def _empty_manifest(self) -> Manifest:
        study = self.design.study
        factors = [
            {"name": name, "kind": factor.kind, "labels": list(factor.levels)}
            for name, factor in study.factors.items()
        ]
        return new_manifest(
            study.name,
            factors,
            list(study.methods),
            self.replications,
            study.estimands,
            stream_version=STREAM_VERSION,
            keep_trials=DEFAULT_KEEP_TRIALS if self.options.keep_trials is None else 0,
        )

    def _grown(self, manifest: Manifest) -> Manifest:
        study = self.design.study
        factors = [
            stored
            | {
                "kind": common_kind([stored["kind"], study.factors[stored["name"]].kind]),
                "labels": _union(stored["labels"], study.factors[stored["name"]].levels),
            }
            for stored in manifest.factors
        ]
        varies = ["replication"] if study.truth_varies else []
        level = None if "confidence_level" in study.factors else study.confidence_level
        grown = replace(
            manifest,
            format_version=FORMAT_VERSION,
            study=study.name,
            seed=study.seed,
            confidence_level=level,
            factors=factors,
            methods=_union(manifest.methods, study.methods),
            replications=max(manifest.replications, self.replications),
            truth_varies_by=manifest.truth_varies_by or varies,
            keep_trials=max(manifest.keep_trials, int(self.options.keep_trials or 0)),
        )
        cells = int(np.prod(grown.cell_shape))
        check_size(cells, len(grown.methods), grown.replications, grown.estimands)
        return grown

    def _store_design(self, accepted: list[str]) -> None:
        writer, manifest = self.writer, self.writer.manifest
        if not manifest.truth_varies_by:
            before = writer.arrays.read("truth")
            truth = before.copy()
            for lane in self.lanes:
                if lane.design.wanted.any():
                    truth[lane.cell] = lane.design.stored_truth
            if not np.array_equal(truth, before, equal_nan=True):
                writer.about_to_change()
                writer.arrays["truth"][...] = truth
        null = None
        if self.design.study.null is not None:
            cells = set(map(tuple, manifest.null_cells or ())) - {x.cell for x in self.lanes}
            null = sorted(map(list, cells | {x.cell for x in self.lanes if x.design.null}))
        if null != manifest.null_cells:
            writer.about_to_change()
        run = {
            "started": _now(),
            "finished": None,
            "replications": self.replications,
            "versions": self.design.package.versions,
            "accepted_changes": accepted,
            "redo": list(self.options.redo),
            "precision": self.options.precision,
            "key": self.options.key,
            "source": self.design.study.source,
        }
        writer.update(
            null_cells=null,
            fingerprints=changes.updated(manifest.fingerprints, self.design.fingerprints),
            runs=[*manifest.runs, run],
        )

    def _reopen_failures(self) -> None:
        """Retry what was asked, and any method that has never got past its first replications."""
        first = slice(0, min(FIRST, self.replications))
        for lane in self.lanes:
            status = self.writer.arrays.read("status", (*lane.cell, slice(None), first))
            self.early_failures += (status[self.rows] == FAILED).sum(axis=1) * lane.design.wanted
        broken = (self.early_failures == self.early_total) & (self.early_total > 0)
        again = broken | self.options.retry_failed
        self.early_failures[again] = 0
        methods = np.zeros(len(self.writer.manifest.methods), dtype=bool)
        for lane in self.lanes if again.any() else ():
            methods[self.rows] = again & lane.design.wanted
            for window in self._windows(lane.cell):
                self._forget_failures(window, methods)

    def _forget_failures(self, window: Region, methods: np.ndarray) -> None:
        failed = (self.writer.arrays.read("status", window) == FAILED) & methods[:, None]
        if failed.any():
            revision.forget(self.writer, window, failed)


def _append(spans: deque[Span], span: Span) -> None:
    """Add a span, joined to the last where they agree, so that a lane stays small."""
    last = spans[-1] if spans else span
    joins = last.stop == span.start and span.todo.shape[1] == 1
    if joins and np.array_equal(last.todo, span.todo):
        spans[-1] = last._replace(stop=span.stop)
    else:
        spans.append(span)


def _union(stored: list[str], new: Any) -> list[str]:
    return list(dict.fromkeys([*stored, *new]))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
