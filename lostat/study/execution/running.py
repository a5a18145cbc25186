"""Running one block. A method's failure is recorded, and the others go on."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np

from lostat.cube.format.names import FAILED, OK
from lostat.cube.format.records import Records, mixed_kinds
from lostat.methods.local.search import LocalMethod, Search
from lostat.study.definition.calls import Bound, Replication, SetupValues
from lostat.study.definition.definition import Definition
from lostat.study.definition.outputs import read_trials
from lostat.study.definition.shipping import Unpacked
from lostat.study.definition.synonyms import may_be_near_miss, near_misses
from lostat.study.definition.values import FLOATS, blank_for, has_value
from lostat.study.execution.attempts import Attempt, Failed, Runner, running
from lostat.study.execution.batches import run_batches
from lostat.study.execution.blocks import Block, Cut, Done, Part, Span, blank_records

# Past this many seconds a block stops even between the methods of one replication.
_LONGEST = 30.0


class _Unfinished(Exception):
    """A local method has evaluated only some of its trial points."""


def run_block(
    unpacked: Unpacked,
    block: Block,
    setups: SetupValues,
    cancelled: threading.Event | None = None,
    announce: Callable[[int, int], None] | None = None,
) -> Done:
    """Run a block until it is done, out of time or cancelled.

    `announce(method index, replication)` is called before each call of a method.
    """
    study, cancelled = unpacked.study, cancelled or threading.Event()

    def run(part: Block) -> Done:
        runner = Runner(study, part.labels, part.truth, warned, setups, part.stream_names)
        with runner.streams(), unpacked.checks.watching(runner.cell) as cautions:
            runner.set_up(list(compress(study.methods, part.span.counts)))
            if study.batch is None:
                done = _Execution(study, part, runner).run(cancelled, announce)
            else:
                done = run_batches(runner, part, cancelled, announce)
        done.cautions += [*cautions, *runner.reader.cautions, *_near_misses(done.records)]
        return done

    with running(unpacked) as warned:
        return run_with_more(block, run, cancelled)


def _near_misses(records: Records | None) -> Iterator[str]:
    """Yield a warning for each key that looks meant for one that lostat measures."""
    if records is not None and any(map(may_be_near_miss, records.values)):
        for row, method in enumerate(records.methods):
            keys = [key for key, values in records.values.items() if has_value(values[row])]
            yield from near_misses(method, keys)


def run_with_more(block: Block, run: Callable[[Block], Done], cancelled: threading.Event) -> Done:
    """Run a block, and then those in its `more` until its time is up."""
    deadline = perf_counter() + block.budget
    done = run(block)
    for part in block.more:
        if (left := deadline - perf_counter()) <= 0 or cancelled.is_set():
            break
        done.more.append(run(replace(part, budget=left)))
    return done


class _Execution:
    """The running of one block of a study that is not vectorized."""

    def __init__(self, study: Definition, block: Block, runner: Runner) -> None:
        self.block, self.runner, self.warned = block, runner, runner.warned
        self.records = blank_records(study, block)
        shape = self.records.status.shape
        self.shape = (shape[0], *self.records.truth.shape)
        self.truth_needs_setup = study.truth_needs_setup
        self.has_own_truth = np.zeros(shape, dtype=bool)
        self.text_keys: set[str] = set()
        self.done = Done(0.0)
        self.row = self.number = 0

    def run(self, cancelled: threading.Event, announce: Callable[[int, int], None] | None) -> Done:
        """Run each replication's methods in turn, until done, out of time or cancelled."""
        block, span, started = self.block, self.block.span, perf_counter()
        methods = list(self.runner.cell.methods.values())
        same = np.flatnonzero(span.todo).tolist() if span.todo.shape[1] == 1 else None
        wanted = np.flatnonzero(span.mask.any(axis=0))
        column = row = -1
        for column in map(int, wanted):
            self.number = span.start + column
            replication = self.runner.replication(self.number)
            for row in same or np.flatnonzero(span.todo[:, column]).tolist():
                if announce:
                    announce(row, self.number)
                self.row = row
                elapsed = self._run_one(methods[row], replication, row, column) - started
                if elapsed > _LONGEST:
                    break
            if elapsed > block.budget or cancelled.is_set():
                break
            if block.verdict and block.verdict[1] == self.number:
                break
        self._wrap_up(column, row)
        self.done.seconds = perf_counter() - started
        return self.done

    def _run_one(self, method: Bound, replication: Replication, row: int, column: int) -> float:
        """Run one method on one replication, and return the time at which it ended."""
        records, block = self.records, self.block
        if block.verdict and block.verdict[:2] == (row, self.number):
            found = Attempt()
            found.fail(Failed(*block.verdict[2]))
        else:
            found = self.runner.attempt(method, replication, self._trial_rows)
        if found.truth is not None:
            records.sets_truth = self.truth_needs_setup
            records.truth[slice(None) if records.sets_truth else column] = found.truth
        if found.error is None:
            self._keep(found, row, column)
        elif isinstance(found.error, _Unfinished):
            self.warned.clear()
            return perf_counter()
        elif (name := records.methods[row]) not in self.done.tracebacks:
            self.done.tracebacks[name], self.done.errors[name] = found.explanation(), found.error
        records.status[row, column] = FAILED if found.failure else OK
        records.seconds[row, column] = found.seconds
        if found.failure or self.warned:
            records.messages[row, column] = self.runner.messages(found.failure)
            self.warned.clear()
        return perf_counter()

    def _keep(self, found: Attempt, row: int, column: int) -> None:
        """Store one attempt's values, and its trial points if those are kept."""
        stored = self.records.values
        for key, value in found.values.items():
            is_usual = type(value) in FLOATS and key in stored and key not in self.text_keys
            if is_usual or self._ensure_array(key, value):
                stored[key][row, column] = value
        if "truth" in found.values:
            self.has_own_truth[row, column] = True
        if self.number < self.block.keep_trials and (trials := read_trials(found.result)):
            self.records.trials[row, column] = trials

    def _ensure_array(self, key: str, value: Any) -> bool:
        """Create the array for a key's values if need be. Return False if the value is all NaN.

        It raises if the key would hold both numbers and strings.
        """
        stored, blank = self.records.values, blank_for(value, ())
        if not blank.dtype.hasobject and key != "truth" and np.isnan(value).all():
            return False
        if key not in stored:
            stored[key] = blank_for(value, self.shape)
            self.text_keys.update([key] if blank.dtype.hasobject else [])
        if stored[key].dtype != blank.dtype:
            raise mixed_kinds(key)
        return True

    def _trial_rows(self, method: LocalMethod, search: Search) -> np.ndarray:
        """Evaluate a local method at its trial points, and return a row for each.

        If this block is to evaluate only some, or all would take too long, it raises `_Unfinished`.
        """
        block, count, begun = self.block, len(search.points), perf_counter()
        if block.parts is not None:
            return self._joined(block.parts)
        if block.points is not None:
            rows = method.evaluate(search, *block.points)
            self.done.part = self._part(block.points[0], rows, begun)
            raise _Unfinished
        if self.row not in block.cut_above or count < 4:
            return method.evaluate(search, 0, count)
        # Point 0 may pay for compiling, so point 1 is the one that is timed.
        found = [method.evaluate(search, 0, 1)]
        timed = perf_counter()
        found.append(method.evaluate(search, 1, 2))
        each = perf_counter() - timed
        if each * count <= block.cut_above[self.row]:
            return np.concatenate([*found, method.evaluate(search, 2, count)])
        first = self._part(0, np.concatenate(found), begun)
        self.done.cuts.append(Cut(self.row, self.number, count, each, first))
        raise _Unfinished

    def _part(self, start: int, rows: np.ndarray, begun: float) -> Part:
        """Wrap the rows of some trial points with their time and warnings."""
        return Part(start, rows, perf_counter() - begun, tuple(self.runner.messages(None)))

    def _joined(self, parts: tuple[Part, ...]) -> np.ndarray:
        """Join the rows that other blocks evaluated, and pass on their warnings or failure."""
        found = []
        for part in parts:
            self.warned.extend(text for kind, text in part.messages if kind == "warning")
            if part.rows is None:
                raise Failed(*part.messages[0])
            found.append(part.rows)
        return np.concatenate(found)

    def _wrap_up(self, column: int, row: int) -> None:
        """Fill in `done`: the results up to this replication and method, and the work left."""
        block, span, records, done = self.block, self.block.span, self.records, self.done
        if block.points is not None:
            messages = tuple(records.messages.get((row, 0), ()))
            done.part = done.part or Part(block.points[0], None, 0.0, messages)
            return
        if block.parts is not None:
            records.seconds[row, 0] += sum(part.seconds for part in block.parts)
        if "truth" in records.values:
            others = ~self.has_own_truth
            records.values["truth"][others] = np.broadcast_to(records.truth, self.shape)[others]
        end = column + 1
        skipped = span.mask[:, column:end] & (np.arange(len(span.todo)) > row)[:, None]
        rest = [Span.of(span.start + column, skipped), span.between(span.start + end, span.stop)]
        done.rest = [part for part in rest if part.counts.any()]
        records.cut_at(end)
        done.records = records
