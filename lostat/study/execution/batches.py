"""Running a vectorized study. A batch is always computed whole, so no number depends on blocks.

A failure or a warning is traced to its replications by running the method on halves of the stack,
and on halves of those.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from lostat.cube.format.contents import present
from lostat.cube.format.names import FAILED, OK
from lostat.cube.format.records import Records, mixed_kinds
from lostat.study.definition.calls import InputError, Replication
from lostat.study.definition.labels import BadResult
from lostat.study.definition.outputs import ESSENTIAL
from lostat.study.definition.stacks import Arrayed, StackReader, UncutError, check_stack, cut
from lostat.study.definition.values import blank_for
from lostat.study.execution.attempts import Attempt, Failed, Runner
from lostat.study.execution.blocks import Block, Done, blank_records

# A part of a batch has streams of its own. Its place in the halving joins the batch's number.
_PART_BITS = 40
_PROBE = 2**20  # a place that no halving reaches
_UNTRACED = " (in a stack, and in neither of its halves)"
_REDRAWN = (
    " (in a stack that counts as failed whole: the method draws from its own rng, so its halves "
    "get other numbers and do not show which replication failed)"
)


@dataclass
class Stretch:
    """A method's outcome on a consecutive part of a batch."""

    part: slice
    attempt: Attempt
    warned: set[str] = field(default_factory=set)


class Batch:
    """One batch of a cell: its inputs, and its methods' results by replication."""

    def __init__(self, runner: Runner, index: int) -> None:
        study = runner.cell.study
        assert study.batch is not None
        self._runner, self._study, self._index, self.size = runner, study, index, study.batch
        self.numbers = np.arange(index * self.size, (index + 1) * self.size)
        self.cautions: list[str] = []
        self.whole = Replication(runner.cell, index, runner.warned, self.numbers)
        self._reader = StackReader(study.estimands, runner.taken, runner.cell.confidence_level)
        # What is drawn at random would come out otherwise for a part, so it is cut and not redone.
        self._drawn = {
            "data",
            *(x for x, needs in study.input_needs.items() if "rng" in needs.names),
        }

    def run(self, method: str, wanted: np.ndarray) -> list[Stretch]:
        """Return stretches that cover the wanted replications, and perhaps others."""
        runner, everything = self._runner, slice(0, self.size)
        self._method, self._wanted = method, wanted
        self._given, refused = {}, Attempt()
        used = self._study.inputs_used_by(method)
        runner.warned.clear()
        try:
            for name in (x for x in self._study.inputs if x in used):
                if name in runner.cell.setup_keys or name in self._drawn:
                    self._given[name] = self.whole.input(name)
            check_stack(self._given["data"], self.size)
        except (InputError, BadResult) as error:
            refused.fail(error)
        of_all = set(runner.warned)
        found = [Stretch(everything, refused)] if refused.failure else self._trace(everything, 1)
        if self._index == 0 and len(found) == 1 and self._mixes_replications(found[0].attempt):
            self.cautions.append(
                f"the method {method!r} gives a data set other results in a smaller stack, so it "
                "seems to mix replications; check that each of its reductions has an axis"
            )
        checked = [each for stretch in found for each in self._checked(stretch)]
        return [replace(x, warned=x.warned | of_all) for x in checked] if of_all else checked

    def _mixes_replications(self, whole: Attempt) -> bool:
        """Tell whether the first few results change when the rest of the stack is left out."""
        few = slice(0, 4 if len(self._study.estimands or ()) == 3 else 3)
        if whole.failure or self._runner.cell.rng is not None or few.stop >= self.size:
            return False  # a method that draws would differ anyway
        try:
            again = self._call(few, _PROBE).attempt
        except UncutError:
            return False
        # With as many observations as data sets, only a smaller stack shows a wrong axis.
        return isinstance(again.error, BadResult) or not all(
            np.allclose(again.values[key], whole.values[key][few], rtol=1e-3, equal_nan=True)
            for key in ESSENTIAL & again.values.keys() & whole.values.keys()
        )

    def _call(self, part: slice, place: int) -> Stretch:
        """Run the method on a part of the stack.

        `place` numbers the part: 1 is the whole, and 2p and 2p + 1 are the halves of p.
        """
        runner, size, given = self._runner, part.stop - part.start, self._given
        if size < self.size:
            once = runner.cell.setup_keys
            given = {k: x if k in once else cut(x, part, self.size) for k, x in given.items()}
            number = self._index + ((place - 1) << _PART_BITS)
            stack = Replication(runner.cell, number, runner.warned, self.numbers[part], given)
        else:
            stack = self.whole.quiet_about(given)
        runner.warned.clear()
        attempt = runner.attempt(runner.cell.methods[self._method], stack, stacks=self._reader)
        return Stretch(part, attempt, set(runner.warned))

    def _halves(self, part: slice, place: int) -> list[tuple[slice, int]]:
        """Return a part's halves, with their numbers.

        A half as long as the estimands is split again, since its two axes could be confused.
        """
        middle = (part.start + part.stop) // 2
        found = []
        for half, below in [
            (slice(part.start, middle), 2 * place),
            (slice(middle, part.stop), 2 * place + 1),
        ]:
            # With as many data sets as estimands, a list could run along either.
            is_square = 1 < half.stop - half.start == len(self._study.estimands or ())
            found += self._halves(half, below) if is_square else [(half, below)]
        return found

    def _trace(self, part: slice, place: int) -> list[Stretch]:
        """Run a part, and halve it until each failure or warning is tied to replications."""
        whole = self._call(part, place)
        attempt, has_drawn = whole.attempt, self._runner.cell.rng is not None
        if attempt.failure is None:
            if not whole.warned:
                return [whole]
            warned = self._warnings(whole, place)
            return [Stretch(x.part, _narrowed(attempt, part, x.part), x.warned) for x in warned]
        if part.stop - part.start == 1 or isinstance(attempt.error, BadResult):
            return [whole]
        found: list[Stretch] = []
        with suppress(UncutError):
            halves = self._halves(part, place)
            for half, below in sorted(halves, key=lambda x: not self._wanted[x[0]].any()):
                # A half that is not wanted matters only to tell whether the failure is in it.
                if self._wanted[half].any() or not any(x.attempt.failure for x in found):
                    found += self._trace(half, below)
            if any(stretch.attempt.failure for stretch in found):
                return found
            # Keeping the halves' results would hide a failure by drawing again.
            kind, text = attempt.failure
            attempt.failure = kind, text + (_REDRAWN if has_drawn else _UNTRACED)
            if has_drawn:
                self.cautions.append(
                    f"the method {self._method!r} raises on numbers from its own rng, so a failure "
                    "cannot be traced to one replication, and a whole stack counts as failed. "
                    "Return NaN for the replications that fail, or draw in generate or a shared "
                    "function"
                )
        return [whole]

    def _warnings(self, whole: Stretch, place: int) -> Iterator[Stretch]:
        """Rerun a stretch in halves, and yield its parts, each with the warnings that it causes."""
        part = whole.part
        if not whole.warned or part.stop - part.start == 1 or not self._wanted[part].any():
            yield whole
            return
        try:
            halves = [(self._call(*half), half[1]) for half in self._halves(part, place)]
        except UncutError:
            yield whole
            return
        untraced = whole.warned.difference(*(half.warned for half, _ in halves))
        # A text that counts or quotes the data differs in the halves, and theirs then stand for it.
        if any(half.warned - whole.warned for half, _ in halves):
            untraced = set()
        for half, below in halves:
            for stretch in self._warnings(half, below):
                yield replace(stretch, warned=stretch.warned | untraced)

    def _checked(self, stretch: Stretch) -> Iterator[Stretch]:
        """Yield a stretch, then a stretch of its own for each replication with doubtful values.

        Those are checked one at a time, and carry any failure or warning that results.
        """
        yield stretch
        values, runner = stretch.attempt.values, self._runner
        if not isinstance(values, Arrayed):
            return
        for index in np.flatnonzero(values.doubtful() & self._wanted[stretch.part]).tolist():
            part = slice(stretch.part.start + index, stretch.part.start + index + 1)
            attempt = _narrowed(stretch.attempt, stretch.part, part)
            runner.warned.clear()
            try:
                runner.reader.read(values.one(index), lambda: None)
            except BadResult as error:
                attempt.fail(error)
            yield Stretch(part, attempt, stretch.warned | set(runner.warned))


def _narrowed(attempt: Attempt, part: slice, inner: slice) -> Attempt:
    """Return a successful attempt on the replications `part`, cut down to those in `inner`."""
    found, inside = Attempt(), slice(inner.start - part.start, inner.stop - part.start)
    assert isinstance(attempt.values, Arrayed)
    found.values = values = Arrayed()
    values.update({key: x[inside] for key, x in attempt.values.items()})
    values.masked = {key: x[inside] for key, x in attempt.values.masked.items()}
    found.result, found.truth = attempt.result, attempt.truth
    if attempt.truth is not None and np.ndim(attempt.truth) == next(iter(values.values())).ndim:
        found.truth = attempt.truth[inside]
    found.seconds = attempt.seconds * (inner.stop - inner.start) / (part.stop - part.start)
    return found


def run_batches(
    runner: Runner,
    block: Block,
    cancelled: threading.Event,
    announce: Callable[[int, int], None] | None,
) -> Done:
    """Run a block of a vectorized study until it is done, out of time or cancelled."""
    study, span, started = runner.cell.study, block.span, perf_counter()
    assert study.batch is not None
    records, done, end = blank_records(study, block), Done(0.0), span.start
    own_truth = np.zeros(records.status.shape, dtype=bool)
    while end < span.stop:
        batch, start = Batch(runner, end // study.batch), end
        first, end = int(batch.numbers[0]), min(int(batch.numbers[-1]) + 1, span.stop)
        todo = np.zeros((len(span.todo), batch.size), dtype=bool)
        todo[:, start - first : end - first] = span.between(start, end).mask
        for row in np.flatnonzero(todo.any(axis=1)).tolist():
            if announce:
                announce(row, first)
            if block.verdict and block.verdict[:2] == (row, first):
                stretches = [Stretch(slice(0, batch.size), Attempt())]
                stretches[0].attempt.fail(Failed(*block.verdict[2]))
            else:
                stretches = batch.run(records.methods[row], todo[row])
            for stretch in stretches:
                if (chosen := np.flatnonzero(todo[row, stretch.part])).size:
                    columns = chosen + (first + stretch.part.start - span.start)
                    _keep(runner, records, done, stretch, row, _plain(chosen), _plain(columns))
                    own_truth[row, columns] = "truth" in stretch.attempt.values
            if block.verdict and block.verdict[:2] == (row, first):
                break
        done.cautions += batch.cautions
        if block.verdict and block.verdict[1] == first:
            break
        if perf_counter() - started > block.budget or cancelled.is_set():
            break
    if "truth" in records.values:
        truth = records.values["truth"]
        truth[~own_truth] = np.broadcast_to(records.truth, truth.shape)[~own_truth]
    records.cut_at(end - span.start)
    done.rest = span.left_after(records.status)
    done.records, done.seconds = records, perf_counter() - started
    return done


def _plain(places: np.ndarray) -> Any:
    """Return consecutive positions as a slice, which is quicker to index with."""
    first, last = int(places[0]), int(places[-1])
    return slice(first, last + 1) if last - first + 1 == len(places) else places


def _keep(
    runner: Runner,
    records: Records,
    done: Done,
    stretch: Stretch,
    row: int,
    chosen: Any,
    columns: Any,
) -> None:
    """Record the `chosen` replications of a stretch in these columns of the records."""
    attempt, study = stretch.attempt, runner.cell.study
    if attempt.truth is not None:
        records.sets_truth = study.truth_needs_setup
        if records.sets_truth:
            records.truth[:] = attempt.truth
        else:
            records.truth[columns] = attempt.truth[chosen]
    if attempt.error is not None:
        for values in records.values.values():  # it may follow a stretch that held it
            values[row, columns] = blank_for(values, ())
        if (name := records.methods[row]) not in done.tracebacks:
            done.tracebacks[name], done.errors[name] = attempt.explanation(), attempt.error
    for key, values in attempt.values.items():
        if key not in records.values:
            if key != "truth" and not present(values[chosen].ravel(), 1).any():
                continue
            records.values[key] = blank_for(values, (len(records.methods), *records.truth.shape))
        if records.values[key].dtype == values.dtype:
            records.values[key][row, columns] = values[chosen]
        elif present(values[chosen].ravel(), 1).any():
            raise mixed_kinds(key)
    records.status[row, columns] = FAILED if attempt.failure else OK
    records.seconds[row, columns] = attempt.seconds / (stretch.part.stop - stretch.part.start)
    if attempt.failure or stretch.warned:
        runner.warned[:] = stretch.warned
        messages = runner.messages(attempt.failure)
        for column in np.arange(len(records.replications))[columns].tolist():
            records.messages[row, column] = messages
