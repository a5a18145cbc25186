"""Running one block. A method's failure is recorded, and the others go on."""

import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from lostat.core.progress import without_progress
from lostat.cube.format.names import FAILED, OK, PENDING
from lostat.cube.format.records import Message, Records
from lostat.methods.local.search import LocalMethod, Search
from lostat.study.definition.calls import Bound, Cell, InputError, Replication, isolated
from lostat.study.definition.conditions import controlled, describe
from lostat.study.definition.outputs import BadResult, OutputReader, read_trials
from lostat.study.definition.shipping import Unpacked
from lostat.study.execution.blocks import Block, Cut, Done, Part, Span

# Past this many seconds a block stops even between the methods of one replication.
_LONGEST = 30.0
_MOST_WARNINGS = 10


class _Failed(Exception):
    """A failure that was met elsewhere: in another block, or in a process that ended."""


class _Unfinished(Exception):
    """A local method has evaluated only some of its trial points."""


def run_block(
    unpacked: Unpacked,
    block: Block,
    cancelled: threading.Event | None = None,
    announce: Callable[[int, int], None] | None = None,
) -> Done:
    """Run a block until it is done, out of time or cancelled. `announce` hears of each call."""
    with unpacked.installed(), controlled() as warned, without_progress():
        execution = _Execution(unpacked, block, warned)
        with unpacked.conduct.watching(execution.cell) as cautions:
            done = execution.run(cancelled or threading.Event(), announce)
    done.cautions = cautions
    return done


def apply_method(cell: Cell, method: Bound, replication: Replication, local: Any) -> Any:
    """Return a method's result. `local(method, search)` evaluates a LOCI's or LOT's points."""
    if isinstance(method.function, LocalMethod):
        result, arguments = method.function, {}
    else:
        arguments = method.arguments(replication)
        result = method(arguments)
        if type(result) is dict or not isinstance(result, LocalMethod):
            return result
    rng = arguments.get("rng") or method.stream.generator(replication.number)
    result = result.in_study(cell.confidence_level)
    search = result.choose(isolated(replication.input("data")), rng)
    return result.reduce(search, local(result, search))


class _Execution:
    def __init__(self, unpacked: Unpacked, block: Block, warned: list[str]) -> None:
        study = unpacked.study
        self.block, self.warned = block, warned
        self.cell = Cell(study, block.labels, block.truth)
        self.reader = OutputReader(study.estimands, block.labels, self.cell.confidence_level)
        self.truth_varies = study.truth_varies
        shape = block.span.mask.shape
        self.shape = shape + ((len(study.estimands),) if study.estimands else ())
        self.records = Records(
            block.cell,
            tuple(study.methods),
            np.arange(block.span.start, block.span.stop),
            np.full(shape, PENDING, dtype=np.int8),
            np.zeros(shape, dtype=np.float32),
            np.full(self.shape[1:], self.reader.truth(block.truth)),
            {},
        )
        self.done = Done(0.0)
        self.row = self.number = 0

    def run(self, cancelled: threading.Event, announce: Callable[[int, int], None] | None) -> Done:
        block, span, started = self.block, self.block.span, perf_counter()
        methods = list(self.cell.methods.values())
        same = np.flatnonzero(span.todo).tolist() if span.todo.shape[1] == 1 else None
        wanted = np.flatnonzero(span.mask.any(axis=0))
        column = row = -1
        for column in map(int, wanted):
            self.number = span.start + column
            replication = Replication(self.cell, self.number, self.warned)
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
        records, block, failure = self.records, self.block, None
        begun = perf_counter()
        try:
            if block.verdict and block.verdict[:2] == (row, self.number):
                raise _Failed(*block.verdict[2])
            replication.input("data")
            if self.truth_varies:
                records.truth[column] = self.reader.truth(replication.truth())
            begun = perf_counter()
            result = apply_method(self.cell, method, replication, self._trial_rows)
            values = self.reader.read(result, replication.truth)
        except _Unfinished:
            self.warned.clear()
            return perf_counter()
        except (Exception, SystemExit) as error:
            failure = self._failure(error)
        else:
            for key, value in values.items():
                if key not in records.values:
                    records.values[key] = np.full(self.shape, np.nan)
                records.values[key][row, column] = value
            if self.number < block.keep_trials and (trials := read_trials(result)):
                records.trials[row, column] = trials
        ended = perf_counter()
        records.status[row, column] = FAILED if failure else OK
        records.seconds[row, column] = ended - begun
        if failure or self.warned:
            records.messages[row, column] = self._messages(failure)
            self.warned.clear()
        return ended

    def _trial_rows(self, method: LocalMethod, search: Search) -> np.ndarray:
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
        return Part(start, rows, perf_counter() - begun, tuple(self._messages(None)))

    def _joined(self, parts: tuple[Part, ...]) -> np.ndarray:
        found = []
        for part in parts:
            self.warned.extend(text for kind, text in part.messages if kind == "warning")
            if part.rows is None:
                raise _Failed(*part.messages[0])
            found.append(part.rows)
        return np.concatenate(found)

    def _messages(self, failure: Message | None) -> list[Message]:
        warnings = [("warning", text) for text in sorted(set(self.warned))[:_MOST_WARNINGS]]
        return [failure, *warnings] if failure else warnings

    def _failure(self, error: BaseException) -> Message:
        where = ""
        if isinstance(error, InputError) and error.__cause__:
            where, error = f"in {error}: ", error.__cause__
        kind, text = error.args if isinstance(error, _Failed) else ("exception", describe(error))
        name = self.records.methods[self.row]
        if name not in self.done.tracebacks:
            plain = isinstance(error, _Failed | BadResult)
            self.done.tracebacks[name] = text if plain else users_traceback(error)
        return kind, where + text

    def _wrap_up(self, column: int, row: int) -> None:
        """Keep what was run, which ends at this replication and method, and hand back the rest."""
        block, span, records, done = self.block, self.block.span, self.records, self.done
        if block.points is not None:
            messages = tuple(records.messages.get((row, 0), ()))
            done.part = done.part or Part(block.points[0], None, 0.0, messages)
            return
        if block.parts is not None:
            records.seconds[row, 0] += sum(part.seconds for part in block.parts)
        end = column + 1
        skipped = span.mask[:, column:end] & (np.arange(len(span.todo)) > row)[:, None]
        rest = [Span.of(span.start + column, skipped), span.between(span.start + end, span.stop)]
        done.rest = [part for part in rest if part.counts.any()]
        records.replications, records.truth = records.replications[:end], records.truth[:end]
        records.status, records.seconds = records.status[:, :end], records.seconds[:, :end]
        records.values = {key: values[:, :end] for key, values in records.values.items()}
        if (own := records.values.get("truth")) is not None:
            records.values["truth"] = np.where(np.isnan(own), records.truth, own)
        done.records = records


def users_traceback(error: BaseException) -> str:
    """Format an exception without the runner's own frames."""
    frames, here = error.__traceback__, Path(__file__).parents[1]
    while frames and Path(frames.tb_frame.f_code.co_filename).is_relative_to(here):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
