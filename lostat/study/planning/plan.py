"""The first stage: bring the cube in line with the study, and find what is missing."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from lostat.cube.format.names import FAILED, NOT_WANTED, OK, PENDING
from lostat.cube.store.arrays import slices
from lostat.cube.store.writer import CubeWriter
from lostat.study.definition.design import CellDesign, Design
from lostat.study.execution.blocks import Span
from lostat.study.options import Options
from lostat.study.planning import alignment, truths
from lostat.study.planning.comparison import StudyRecord, joined_about, updated
from lostat.study.planning.precision import Checkpoints

FIRST = 20  # a method that fails on this many first replications in every cell has a bug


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
        last = writer.manifest.runs[-1] if writer.stored and writer.manifest.runs else None
        is_retry = bool(last and options.key and last["key"] == options.key)
        self.design, self.writer, self.options = design, writer, options
        # A retry must not drop what its first attempt has stored.
        once = replace(options, redo=(), overwrite=False) if is_retry else options
        self.replications = self._target(None if once.overwrite else last, is_retry)
        before = writer.manifest if writer.stored and not once.overwrite else None
        aligned = alignment.align(design, writer, once, self.replications, tell)
        cells = truths.places(writer.manifest, design.cells)
        self.rows = [writer.manifest.methods.index(name) for name in design.study.methods]
        self.lanes = [Lane(place, cell) for place, cell in cells.items()]
        truths.store_truths(
            design, writer, cells, aligned.other_truth, aligned.truth_is_damaged, tell
        )
        self._record_run(aligned.accepted, truths.null_fields(design, writer.manifest, cells))
        # By cell and method of the cube: which this run is about, and which of those it wants.
        shape = (*writer.manifest.cell_shape, len(writer.manifest.methods))
        self._ours, self._wanted = np.zeros((2, *shape), dtype=bool)
        for lane in self.lanes:
            self._ours[lane.cell][self.rows] = True
            self._wanted[lane.cell][self.rows] = lane.design.wanted
        self._departed = self._find_departed()
        # The replications that the cube had. What it gains beyond this run's own, nobody asked for.
        self._had = np.zeros(shape, dtype=int)
        if before is not None:
            corner = map(slice, (*before.cell_shape, len(before.methods)))
            self._had[tuple(corner)] = before.replications
        self.early_failures = np.zeros(len(self.rows), dtype=int)
        self.early_total = sum(cell.wanted for cell in design.cells) * FIRST
        self._reopen_failures()
        self._stops = np.full(shape[:-1], self.replications)
        self._starts = np.zeros(shape[:-1], dtype=int)
        for lane in self.lanes:
            if (part := lane.design.replications) is not None:
                self._starts[lane.cell], self._stops[lane.cell] = part.start, part.stop
        self._take_share(tell)
        self._lanes = {lane.cell: lane for lane in self.lanes}
        for lane in self.lanes if options.precision is not None else ():
            self._add_checkpoints(lane)
        spec = writer.arrays.specs["status"]
        for position in np.ndindex(spec.grid[:-2]):
            self._find_work(spec.region((*position, 0, 0))[:-2])

    def stop(self, lane: Lane) -> None:
        """End a cell at its checkpoint, and mark its later replications as not wanted."""
        assert lane.checkpoints is not None
        self._stops[lane.cell] = lane.checkpoints.limit
        lane.spans.clear()
        self._find_work(tuple(slice(index, index + 1) for index in lane.cell))

    @property
    def cells_short(self) -> int:
        """The number of cells that ran out of replications before they reached the precision."""
        return sum(bool(x.checkpoints and x.checkpoints.fell_short) for x in self.lanes)

    def finish(self) -> None:
        """Record in the log of runs that this one has ended by itself."""
        *earlier, this = self.writer.manifest.runs
        ending = {"finished": _now(), "cells_short": self.cells_short}
        self.writer.update(runs=[*earlier, this | ending])

    def _target(self, last: dict[str, Any] | None, is_retry: bool) -> int:
        """Return the number of replications to end with. A resumed run adds no more."""
        if self.options.add_replications is None:
            return self.design.study.replications
        if last is None:
            return self.options.add_replications
        if is_retry or not last["finished"]:
            return int(last["replications"])
        return self.writer.manifest.replications + self.options.add_replications

    def _find_departed(self) -> np.ndarray:
        """Mark, by cell and method, what the cube holds and the study no longer has."""
        manifest, study = self.writer.manifest, self.design.study
        now = {name: x.levels for name, x in study.factors.items()} | {"method": study.methods}
        departed = np.zeros(self._ours.shape, dtype=bool)
        if study.is_later_round:  # the first has dealt with them
            return departed
        for axis, (dim, labels) in enumerate(
            [*manifest.labels.items(), ("method", manifest.methods)]
        ):
            known = {*study.written_levels[dim], *now[dim]}
            np.moveaxis(departed, axis, 0)[[label not in known for label in labels]] = True
        return departed

    def _take_share(self, tell: Callable[[str], None]) -> None:
        """Narrow the work to this shard's, and record which shard the cube is, if any."""
        shard, manifest, record = self.options.share(), self.writer.manifest, None
        if shard is not None:
            left_out = (self._ours | self._departed) & ~self._wanted
            whole = None if self.options.precision is None else np.zeros(manifest.cell_shape, bool)
            cells = [lane.cell for lane in self.lanes if lane.design.wanted.any()]
            for number, cell in enumerate(cells):
                if whole is None:
                    part = shard.range_in(number, self.replications, manifest.batch or 1)
                    self._starts[cell], self._stops[cell] = part
                else:
                    whole[cell] = shard.has_whole(number)
                    self._wanted[cell] &= whole[cell]
            if not any(self._wanted[x].any() and self._starts[x] < self._stops[x] for x in cells):
                parts = "cells" if whole is not None else "batches of replications"
                tell(f"shard {shard} has nothing to do: there are more shards than {parts}")
            record = shard.record(manifest, whole, left_out)
        if record != manifest.shard:
            self.writer.update(shard=record)

    def _add_checkpoints(self, lane: Lane) -> None:
        """Give a cell its stopping rule, if the run has a precision."""
        if self.options.precision is not None and self._wanted[lane.cell].any():
            lane.checkpoints = Checkpoints(
                self.options.precision,
                self.replications,
                lane.cell,
                np.compress(lane.design.wanted, self.rows).tolist(),
                lane.design.significance_level,
                self.design.study.batch or 1,
            )
            lane.checkpoints.advance(self.writer.arrays)
            if lane.checkpoints.stopped:
                self._stops[lane.cell] = lane.checkpoints.limit

    def _find_work(self, cells: tuple[slice, ...]) -> None:
        """Mark these cells' missing results as pending or not wanted, and queue the pending."""
        manifest, corner = self.writer.manifest, [part.start for part in cells]
        ours, departed = self._ours[cells][..., None], self._departed[cells][..., None]
        starts, stops = self._starts[cells][..., None, None], self._stops[cells][..., None, None]
        for part in slices(manifest.replications, manifest.replication_chunk):
            is_asked = ours.any() and part.start < self.replications
            if not (is_asked or departed.any() or part.stop > self._had[cells].min()):
                continue
            window, numbers = (*cells, slice(None), part), np.arange(part.start, part.stop)
            status = self.writer.arrays.read("status", window)
            is_open = (status != OK) & (status != FAILED)
            todo = (
                is_open & self._wanted[cells][..., None] & (starts <= numbers) & (numbers < stops)
            )
            is_new = numbers >= self._had[cells][..., None]
            decided = is_open & (departed | is_new | (ours & (numbers < self.replications)))
            marked = np.where(decided, np.where(todo, PENDING, NOT_WANTED), status)
            if (marked != status).any():
                self.writer.about_to_change()
                self.writer.arrays["status"][window] = marked
            todo = todo[..., self.rows, : max(self.replications - part.start, 0)]
            for offset in map(tuple, np.argwhere(todo.any(axis=(-2, -1))).tolist()):
                lane = self._lanes[tuple(a + b for a, b in zip(corner, offset, strict=True))]
                first, last = np.flatnonzero(todo[offset].any(axis=0))[[0, -1]].tolist()
                _append(lane.spans, Span.of(part.start + first, todo[offset][:, first : last + 1]))

    def _record_run(self, accepted: list[str], null: dict[str, object]) -> None:
        """Add this run to the cube's log, with the study's fingerprints and null cells."""
        manifest, study = self.writer.manifest, self.design.study
        if any(getattr(manifest, name) != value for name, value in null.items()):
            self.writer.about_to_change()
        run = {
            "started": _now(),
            "finished": None,
            "replications": self.replications,
            "versions": self.design.package.versions,
            "accepted_changes": accepted,
            "redo": list(self.options.redo),
            "precision": self.options.precision,
            "key": self.options.key,
            "source": study.source,
            "shard": str(self.options.share() or "") or None,
        }
        self.writer.update(
            **null,
            about=joined_about([manifest.about, self.design.about]),
            fingerprints=updated(manifest, StudyRecord.of_design(self.design).fingerprints),
            runs=[*manifest.runs, run],
        )

    def _reopen_failures(self) -> None:
        """Make failures pending again, with `retry_failed` or if their method never worked."""
        arrays, first = self.writer.arrays, slice(0, min(FIRST, self.replications))
        failed = (arrays.read("status", (*[slice(None)] * self._ours.ndim, first)) == FAILED).sum(
            -1
        )
        self.early_failures += (
            (failed * self._wanted).reshape(-1, failed.shape[-1]).sum(0)[self.rows]
        )
        broken = (self.early_failures == self.early_total) & (self.early_total > 0)
        again = np.zeros(self._ours.shape[-1], dtype=bool)
        again[self.rows] = (broken & self.options.stop_at_broken) | self.options.retry_failed
        self.early_failures[again[self.rows]] = 0
        for *box, part in arrays.boxes() if again.any() else ():
            if part.start < self.replications:
                within = (*box, slice(part.start, min(part.stop, self.replications)))
                alignment.forget_failures(self.writer, within, self._wanted[*box] & again[box[-1]])


def _append(spans: deque[Span], span: Span) -> None:
    """Add a span, joined to the last where they agree, so that a lane stays small."""
    last = spans[-1] if spans else span
    joins = last.stop == span.start and span.todo.shape[1] == 1
    if joins and np.array_equal(last.todo, span.todo):
        spans[-1] = last._replace(stop=span.stop)
    else:
        spans.append(span)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
