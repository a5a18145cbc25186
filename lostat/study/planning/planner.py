"""Cutting the missing work into blocks, sized from what earlier blocks cost."""

import bisect
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lostat.cube.format.names import PENDING
from lostat.cube.store.packing import layout_of
from lostat.study.execution.blocks import Block, Cut, Done, Part, Span
from lostat.study.planning.comparison import estimand_positions
from lostat.study.planning.plan import FIRST, Plan

_MOST_CELLS = 1024  # in one block


@dataclass(frozen=True)
class Tuning:
    """Block sizes, in seconds. They change the speed of a run, and none of its numbers."""

    pilot: float = 0.5
    shortest: float = 0.25
    usual: float = 2.0
    longest: float = 30.0
    cut: float | None = None  # cut every local method's replication that is longer than this
    most_results: int = 2**17  # in one block, which bounds the driver's memory
    spread_summary: int = 2**22  # from this many results, the workers compute the summary


def block_seconds(slots: int, driver_cost: float, tuning: Tuning) -> float:
    """Return the length of block at which the driver is busy for a third of the time at most."""
    return min(max(tuning.usual, 3 * slots * driver_cost), tuning.longest)


class Planner:
    """Hands out blocks one at a time, and takes back what they left undone."""

    def __init__(self, plan: Plan, tuning: Tuning) -> None:
        self._plan, self._tuning, self._lanes = plan, tuning, plan.lanes
        self._index = {lane.cell: i for i, lane in enumerate(plan.lanes)}
        shape = len(plan.lanes), len(plan.rows)
        self._width = len(plan.rows) * len(plan.design.study.estimands or ["one"])
        self._waiting = np.zeros(shape, dtype=np.int64)  # results not yet handed out
        for i, lane in enumerate(plan.lanes):
            self._waiting[i] = sum(span.counts for span in lane.spans)
        self._undone = self._waiting.copy()
        self._cost = np.full(shape, np.nan)
        self._guess = np.full(shape[1], np.nan)
        # Every cell gets a short block first, which finds bugs and costs early.
        self._early = deque(np.flatnonzero(self._waiting.any(axis=1)).tolist())
        self._open = list(self._early)
        self._ready: deque[Block] = deque()
        self._parts: dict[tuple[int, int, int], tuple[int, list[Part]]] = {}
        specs = plan.writer.arrays.specs
        *self._cell_steps, _, self._chunk_length = specs["status"].chunks
        self._chunk_values = math.prod(map(min, specs["estimate"].shape, specs["estimate"].chunks))
        self.is_large = math.prod(specs["estimate"].shape) >= tuning.spread_summary
        self._estimands = estimand_positions(plan.writer.manifest)
        self.slots, self.driver_cost = 1, 0.0
        self.finished = 0
        self.survey()

    @property
    def undone(self) -> int:
        """The number of results that are still to be computed."""
        return int(self._undone.sum())

    def survey(self) -> None:
        """Estimate the work that is left. A cell not yet timed costs the mean of those timed."""
        timed = ~np.isnan(self._cost)
        with np.errstate(invalid="ignore"):
            self._guess = np.nansum(self._cost, axis=0) / timed.sum(axis=0)
        costs = np.where(timed, self._cost, self._guess)
        self.seconds_left = float((costs * self._undone)[self._undone > 0].sum())
        self._replications_left = int(self._undone.max(axis=1).sum())

    def next_block(self) -> Block | None:
        """Return a block to run, or None if none can start before others end."""
        if self._ready:
            return self._ready.popleft()
        first = self._next_cell()
        if first is None:
            return None
        block = self._take(*first)
        taken = [block, *self._extra_blocks(block)]
        if len(taken) > 1:
            block = replace(block, budget=1.5 * self._target(), more=tuple(taken[1:]))
        if sum(self._size(x.span) for x in taken) < self._chunk_values:
            return block
        layout = layout_of(self._plan.writer.manifest)
        return replace(block, layout=layout, summarizes=self.is_large)

    def absorb(self, block: Block, done: Done) -> None:
        """Update the costs from a finished block, and queue any work that follows from it."""
        if done.records is None and done.part is None:  # a worker refused it
            self._ready.append(block)
            return
        for part, outcome in zip((block, *block.more), (done, *done.more), strict=False):
            self._absorb_one(part, outcome)
        for part in reversed(block.more[len(done.more) :]):
            self._take_back(self._index[part.cell], [part.span])

    def _extra_blocks(self, first: Block) -> Iterator[Block]:
        """Yield blocks of further cheap cells, to run in the same Dask task as `first`.

        It stops at the task's target time, or at one worker's share of the work that is left.
        """
        values = -(-self._replications_left // self.slots) * self._width
        whole = np.array([self._target(), min(values, self._tuning.most_results), _MOST_CELLS])
        room, last = whole - self._load(self._index[first.cell], first.span), first.cell
        while (following := self._next_cell()) is not None:
            index, lane = following[0], self._lanes[following[0]]
            span = lane.spans[0]
            load = self._load(index, span.between(span.start, min(span.stop, self._limit(index))))
            # A chunk that one block could fill is not begun without room to finish it.
            chunk = load * math.prod(self._cell_steps)
            is_new = self._chunk_of(lane.cell) != self._chunk_of(last)
            needed = chunk if is_new and (chunk <= whole).all() else load
            if not (needed <= room).all():  # a cost that is not known yet is NaN
                return
            room, last = room - load, lane.cell
            yield self._take(index, self._tuning.longest)

    def _load(self, index: int, span: Span) -> np.ndarray:
        """Return [seconds, result values, cells] that a span would add to a block."""
        return np.array([self._seconds_for(index, span), self._size(span), 1])

    def _size(self, span: Span) -> int:
        """Return the number of values that a span gives."""
        return (span.stop - span.start) * self._width

    def _chunk_of(self, cell: tuple[int, ...]) -> list[int]:
        """Return the index of the chunk that holds a cell."""
        return [index // step for index, step in zip(cell, self._cell_steps, strict=True)]

    def _next_cell(self) -> tuple[int, float] | None:
        """Return the next cell's index and the seconds that its block should take, or None."""
        while self._early:
            if self._has_work(self._early[0]):
                return self._early[0], self._tuning.pilot
            self._early.popleft()
        while self._open:
            if self._has_work(self._open[0]):
                return self._open[0], self._target()
            del self._open[0]
        return None

    def _costs(self, index: int) -> np.ndarray:
        """Return each method's seconds for one replication of a cell, timed or guessed."""
        return np.where(np.isnan(self._cost[index]), self._guess, self._cost[index])

    def _seconds_for(self, index: int, span: Span) -> float:
        """Estimate how long a span of a cell will take."""
        counts = span.counts
        return float((self._costs(index) * counts)[counts > 0].sum())

    def _take_back(self, index: int, spans: list[Span]) -> None:
        """Queue again the spans that a block left undone."""
        for span in spans:
            bisect.insort(self._lanes[index].spans, span, key=lambda span: span.start)
            self._waiting[index] += span.counts
        if spans and spans[0].start < FIRST:
            self._early.append(index)
        self._reopen(index)

    def _absorb_one(self, block: Block, done: Done) -> None:
        """Count one block's results, update its cell's costs, and queue what is left."""
        index = self._index[block.cell]
        if done.part is not None:
            self._add_part(block, done.part)
            return
        assert done.records is not None
        counts = (done.records.status != PENDING).sum(axis=1)
        self._undone[index] -= counts
        self.finished += int(counts.sum())
        seconds = done.records.seconds.sum(axis=1, dtype=float)
        overhead = 0 if done.cuts else max(done.seconds - seconds.sum(), 0) / max(counts.sum(), 1)
        for row in np.flatnonzero(counts):
            self._cost[index, row] = seconds[row] / counts[row] + overhead
        for cut in done.cuts:
            self._cost[index, cut.row] = cut.points * cut.seconds_each
            self._ready.extend(self._cut(block, cut))
        self._take_back(index, done.rest)

    def stored(self, cell: tuple[int, ...]) -> None:
        """After a cell's results are stored, stop it or let it go on, if it is at a checkpoint."""
        index = self._index[cell]
        lane = self._lanes[index]
        if lane.checkpoints is None or self._has_work(index):
            return
        if (self._undone[index] == self._waiting[index]).all():
            lane.checkpoints.advance(self._plan.writer.arrays)
            if lane.checkpoints.stopped:
                self._plan.stop(lane)
                self._undone[index] = self._waiting[index] = 0
            self._reopen(index)

    def _reopen(self, index: int) -> None:
        """Put a cell back among those with work, if it has any."""
        place = bisect.bisect_left(self._open, index)
        if self._lanes[index].spans and self._open[place : place + 1] != [index]:
            self._open.insert(place, index)

    def _limit(self, index: int) -> int:
        """Return the replication at which a cell must next stop: a checkpoint, or the end."""
        checkpoints = self._lanes[index].checkpoints
        return checkpoints.limit if checkpoints else self._plan.replications

    def _has_work(self, index: int) -> bool:
        spans = self._lanes[index].spans
        return bool(spans) and spans[0].start < self._limit(index)

    def _target(self) -> float:
        """Return the seconds that a block should take.

        Blocks shrink near the end, so that the workers finish together.
        """
        tuning = self._tuning
        if np.isnan(self.seconds_left):
            return tuning.pilot
        share = max(self.seconds_left / (4 * self.slots), tuning.shortest)
        return min(block_seconds(self.slots, self.driver_cost, tuning), share)

    def _take(self, index: int, seconds: float) -> Block:
        """Remove about so many seconds of a cell's work from the queue, as a block."""
        lane, plan = self._lanes[index], self._plan
        span = lane.spans.popleft()
        if self._early and self._early[0] == index:
            self._early.popleft()
        each = self._seconds_for(index, span) / (span.stop - span.start)
        size = min(
            self._tuning.most_results // self._width,
            -(-self._replications_left // self.slots),
            seconds / each if each > 0 else np.inf,
        )
        stop, batch = span.start + max(int(size), 1), plan.design.study.batch or 1
        if size >= max(2 * self._chunk_length, 32 * batch):
            stop -= stop % self._chunk_length  # a batch that this cuts is computed twice
        else:
            stop += -stop % batch
        stop = min(stop, span.stop, self._limit(index))
        if span.stop - stop < size / 4:  # a sliver is not worth a block of its own
            stop = min(span.stop, self._limit(index))
        taken, rest = span.between(span.start, stop), span.between(stop, span.stop)
        if rest.counts.any():
            lane.spans.appendleft(rest)
        self._waiting[index] -= taken.counts
        return Block(
            lane.cell,
            lane.design.labels,
            lane.design.truth,
            taken,
            plan.writer.manifest.keep_trials,
            budget=1.5 * seconds,
            cut_above=self._cuts_above(self._costs(index)),
            timeout=plan.options.timeout,
            stored_truth=lane.design.stored_truth,
            stream_names=plan.writer.manifest.stream_names,
            estimands=self._estimands,
        )

    def _cuts_above(self, costs: np.ndarray) -> dict[int, float]:
        """Return, for each slow method, the seconds past which a replication is split."""
        tuning = self._tuning
        if tuning.cut is not None:
            return dict.fromkeys(range(len(costs)), tuning.cut)
        if self.slots == 1 or self._plan.options.timeout is not None:
            return {}  # a time limit is on a whole replication
        share = self.seconds_left / (4 * self.slots)
        if np.isnan(share):
            share = 0 if self._replications_left < 4 * self.slots else np.inf
        above = min(max(share, 4 * tuning.shortest), tuning.longest)
        return {row: above for row, cost in enumerate(costs) if not cost < above / 2}

    def _cut(self, block: Block, cut: Cut) -> Iterator[Block]:
        """Split one long replication into blocks of trial points."""
        assert cut.first.rows is not None
        todo = (np.arange(len(block.span.todo)) == cut.row)[:, None]
        span = Span(cut.replication, cut.replication + 1, todo)
        single = replace(block, span=span, verdict=None, more=(), layout=None)
        share = max(cut.points * cut.seconds_each / (2 * self.slots), self._tuning.shortest)
        seconds = min(share, block_seconds(self.slots, self.driver_cost, self._tuning))
        step = max(int(seconds / max(cut.seconds_each, 1e-9)), 1)
        starts = range(len(cut.first.rows), cut.points, step)
        self._parts[self._key(single)] = len(starts) + 1, [cut.first]
        return (replace(single, points=(start, min(start + step, cut.points))) for start in starts)

    def _add_part(self, block: Block, part: Part) -> None:
        """Keep some trial points' rows. With the last, queue the block that joins them."""
        count, parts = self._parts[self._key(block)]
        parts.append(part)
        if len(parts) == count:
            del self._parts[self._key(block)]
            parts.sort(key=lambda part: part.start)
            self._ready.appendleft(replace(block, points=None, parts=tuple(parts)))

    def _key(self, block: Block) -> tuple[int, int, int]:
        """Identify a split replication by its cell, method and number."""
        return self._index[block.cell], int(block.span.todo.argmax()), block.span.start
