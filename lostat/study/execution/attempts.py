"""Running one method on one replication. Runs, replays and trials all do it here."""

import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from time import perf_counter
from types import TracebackType
from typing import Any

from lostat.core.arguments import default_stream
from lostat.core.errors import LostatWarning
from lostat.core.progress import without_progress
from lostat.cube.format.records import Message
from lostat.methods.local.search import Evaluate, LocalMethod, every_point
from lostat.study.definition.calls import (
    Bound,
    Cell,
    InputError,
    Replication,
    SetupValues,
    StreamNames,
    isolated,
)
from lostat.study.definition.conditions import controlled, describe
from lostat.study.definition.definition import Definition
from lostat.study.definition.labels import BadResult, is_pandas
from lostat.study.definition.outputs import OutputReader
from lostat.study.definition.shipping import Unpacked
from lostat.study.definition.stacks import StackReader
from lostat.study.execution import memory

_MOST_WARNINGS = 10
_OTHER_LEVEL = (
    "a method returns a table of limits and does not declare confidence_level. Libraries give 95% "
    "limits unless they are told otherwise, and the study has another level"
)


class Failed(Exception):
    """A failure that was met elsewhere: in another block, or in a process that ended."""


class Attempt:
    """How one method fared on one replication. `error` is the user's own exception."""

    __slots__ = ("error", "failure", "result", "seconds", "truth", "values")

    def __init__(self) -> None:
        self.result: Any = None
        self.values: Mapping[str, Any] = {}
        self.truth: Any = None  # as it is stored, where the driver does not know it
        self.error: BaseException | None = None
        self.failure: Message | None = None
        self.seconds = 0.0

    def fail(self, error: BaseException) -> None:
        """Record an exception as this attempt's failure, and drop its values."""
        where = ""
        if isinstance(error, InputError) and error.__cause__:
            where, error = f"in {error}: ", error.__cause__
        kind, text = error.args if isinstance(error, Failed) else ("exception", describe(error))
        self.values, self.error, self.failure = {}, error, (kind, where + text)

    def explanation(self) -> str:
        """Return the traceback of the failure, or its message if no code of the user's raised."""
        assert self.error is not None and self.failure is not None
        if isinstance(self.error, Failed | BadResult):
            return self.failure[1]
        lines = traceback.format_exception(type(self.error), self.error, users_frames(self.error))
        return "".join(lines).rstrip()


def users_frames(error: BaseException) -> TracebackType | None:
    """Return an exception's traceback without the runner's own frames."""
    frames, here = error.__traceback__, Path(__file__).parents[1]
    while frames and Path(frames.tb_frame.f_code.co_filename).is_relative_to(here):
        frames = frames.tb_next
    return frames


@contextmanager
def running(unpacked: Unpacked) -> Iterator[list[str]]:
    """Set the conditions of a run. The list that is yielded collects warnings."""
    with unpacked.installed(), controlled() as warned, without_progress():
        yield warned


class Runner:
    """Runs the methods of one cell, inside `running` and its own `streams`."""

    def __init__(
        self,
        study: Definition,
        labels: Mapping[str, str],
        truth: Any,
        warned: list[str],
        setups: SetupValues,
        names: StreamNames,
    ) -> None:
        self.cell, self.warned = Cell(study, labels, truth, setups, names), warned
        self.taken = {*labels, *study.columns, *study.method_settings}
        self.reader = OutputReader(study.estimands, self.taken, self.cell.confidence_level)
        self._finds_truth = study.truth_varies or study.truth_needs_setup
        self._is_unusual_level = self.cell.confidence_level != 0.95
        self._filters = list(warnings.filters)

    def streams(self) -> AbstractContextManager[None]:
        """Return a context in which a lostat method given no `rng` uses its caller's stream."""
        return default_stream(self.cell.generator)

    def replication(self, number: int) -> Replication:
        return Replication(self.cell, number, self.warned)

    def set_up(self, methods: list[str]) -> None:
        """Compute the setup values that these methods need, so that no method is timed on it."""
        study, first = self.cell.study, self.replication(0)
        used = set().union(*map(study.inputs_used_by, methods)) if study.setup else ()
        for name in self.cell.setup_keys:
            if name in used:
                with suppress(InputError):  # each replication that uses it fails
                    first.input(name)
        self.warned.clear()

    def attempt(
        self,
        method: Bound,
        replication: Replication,
        evaluate: Evaluate = every_point,
        stacks: StackReader | None = None,
    ) -> Attempt:
        """Run a method and read its result, by `stacks` if given. Warnings go to `warned`."""
        found, reader, begun = Attempt(), self.reader, perf_counter()
        try:
            replication.input("data")
            if stacks is not None and self.cell.study.truth_varies:
                found.truth = stacks.array("truth", replication.truth(), len(replication.numbers))
            elif self._finds_truth:
                found.truth = reader.truth(replication.truth())
            begun = perf_counter()
            result = method.function
            if not isinstance(result, LocalMethod):
                result = method(replication)
            else:
                self.cell.calling, self.cell.rng = (method.stream, replication.number), None
            if type(result) is not dict and isinstance(result, LocalMethod) and stacks is None:
                local = result.in_study(self.cell.confidence_level)
                data = isolated(replication.input("data"))
                result = local.apply(data, self.cell.generator(), evaluate)
            found.result = result
            if stacks is None:
                found.values = reader.read(result, replication.truth)
                may_be_usual = self._is_unusual_level and not method.knows_level
                if may_be_usual and "low" in found.values and is_pandas(result, 2):
                    reader.cautions.add(_OTHER_LEVEL)
            else:
                found.values = stacks.read(result, len(replication.numbers))
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            found.fail(error)
            memory.check_failure(found.error)
        found.seconds = perf_counter() - begun
        if reader.notes:  # most were also raised as warnings, whose texts are the same
            self.warned.extend(describe(LostatWarning(text)) for text in reader.notes)
            reader.notes.clear()
        if warnings.filters != self._filters:  # else what is tallied would depend on the blocks
            warnings.filters[:] = self._filters  # type: ignore[index]
        return found

    def messages(self, failure: Message | None) -> list[Message]:
        """Return a failure, and the warnings so far, each once."""
        found = [("warning", text) for text in sorted(set(self.warned))[:_MOST_WARNINGS]]
        return [failure, *found] if failure else found
