"""What the driver asks of a worker, and what it gets back."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import PENDING
from lostat.cube.format.records import Message, Records
from lostat.study.definition.definition import Definition

if TYPE_CHECKING:
    from lostat.cube.measures.boxes import BoxSummary


class Span(NamedTuple):
    """A range of replications, and which methods are to run on each.

    `todo` has a row for each of the study's methods, and one column if all replications agree.
    """

    start: int
    stop: int
    todo: np.ndarray

    @classmethod
    def of(cls, start: int, todo: np.ndarray) -> "Span":
        """Return a span from its first replication, and a mask by method and replication."""
        uniform = (todo == todo[:, :1]).all()
        return cls(start, start + todo.shape[1], (todo[:, :1] if uniform else todo).copy())

    @property
    def mask(self) -> np.ndarray:
        """Whether each method is to run on each replication."""
        return np.broadcast_to(self.todo, (len(self.todo), self.stop - self.start))

    @property
    def counts(self) -> np.ndarray:
        """The number of results due from each method."""
        return self.todo.sum(axis=1) * ((self.stop - self.start) // max(self.todo.shape[1], 1))

    def left_after(self, status: np.ndarray) -> list["Span"]:
        """Return what is still to do, given the status of this span's first replications."""
        end = self.start + status.shape[1]
        skipped = self.between(self.start, end).mask & (status == PENDING)
        first = int(skipped.any(axis=0).argmax())
        rest = [Span.of(self.start + first, skipped[:, first:])] if skipped.any() else []
        return [part for part in (*rest, self.between(end, self.stop)) if part.counts.any()]

    def between(self, start: int, stop: int) -> "Span":
        """Return the part from replication `start` to `stop`."""
        if self.todo.shape[1] == 1 and stop > start:
            return Span(start, stop, self.todo)
        return Span(start, stop, self.mask[:, start - self.start : stop - self.start])


class Part(NamedTuple):
    """A local method's results at the trial points from `start`. `rows` is None if it failed."""

    start: int
    rows: np.ndarray | None
    seconds: float
    messages: tuple[Message, ...] = ()


class Cut(NamedTuple):
    """A replication of a local method that is too long for one block."""

    row: int
    replication: int
    points: int
    seconds_each: float
    first: Part


@dataclass(frozen=True)
class Block:
    """One Dask task: one cell × some methods × some replications × some trial points.

    A block with `points` or `parts` has one method and one replication. The first evaluates
    those trial points; the second reduces what such blocks found. A short block takes `more`
    along, for other cells, which run after it as long as its budget lasts.
    """

    cell: tuple[int, ...]
    labels: dict[str, str]
    truth: Any
    span: Span
    keep_trials: int
    budget: float  # in seconds; what is not done by then comes back undone
    cut_above: dict[int, float] = field(default_factory=dict)  # in seconds, by method
    points: tuple[int, int] | None = None
    parts: tuple[Part, ...] | None = None
    guarded: bool = False  # run in a process of its own, which may crash or be stopped
    timeout: float | None = None
    verdict: tuple[int, int, Message] | None = None  # a method, a replication, and how it ended
    stored_truth: Any = np.nan
    stream_names: dict[str, dict[str, str]] = field(default_factory=dict)
    estimands: list[int] | None = None  # those that an edited cube keeps, in its order
    more: tuple["Block", ...] = ()
    layout: Manifest | None = None  # the cube's, if the block is large enough to fill a chunk
    summarizes: bool = False  # the cells of which it has every replication


@dataclass
class Done:
    """The outcome of a block."""

    seconds: float
    records: Records | None = None
    part: Part | None = None
    rest: list[Span] = field(default_factory=list)
    cuts: list[Cut] = field(default_factory=list)
    tracebacks: dict[str, str] = field(default_factory=dict)  # of each method's first failure
    cautions: list[str] = field(default_factory=list)  # about the study; each is told once
    # The exceptions behind the tracebacks, for a debugger. They stay in the process that ran them.
    errors: dict[str, BaseException] = field(default_factory=dict)
    more: list["Done"] = field(default_factory=list)  # for the first of the block's `more`
    summaries: list["BoxSummary"] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"errors": {}}


def blank_records(study: Definition, block: Block) -> Records:
    """Return the records of a block in which nothing has run."""
    span = block.span
    shape = len(span.todo), span.stop - span.start
    estimands = (len(study.estimands),) if study.estimands else ()
    return Records(
        block.cell,
        tuple(study.methods),
        np.arange(span.start, span.stop),
        np.full(shape, PENDING, dtype=np.int8),
        np.zeros(shape, dtype=np.float32),
        np.full((shape[1], *estimands), block.stored_truth),
        {},
    )
