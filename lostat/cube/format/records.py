"""The results of one block, as workers hand them to the writer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError

Message = tuple[str, str]  # the kind (exception, crash, timeout or warning) and the text
Chunk = tuple[str, tuple[int, ...]]  # an array's path, and a position in its grid


class Edit(NamedTuple):
    """Values to write at `inside` in one chunk. `which` masks their replications; None is all."""

    inside: tuple[Any, ...]
    values: np.ndarray
    which: np.ndarray | None = None


class Placed(NamedTuple):
    """Results by chunk: the encoded bytes of each chunk that they fill, and edits to the rest."""

    whole: dict[Chunk, bytes]
    edits: dict[Chunk, list[Edit]]


@dataclass(frozen=True)
class Trials:
    """The trial points of one call of a local method, and what it found at each."""

    arrays: dict[str, np.ndarray]  # by their names in the cube
    names: tuple[str, ...] | None


@dataclass
class Records:
    """A block's results in one cell, as arrays by method, replication and any estimand.

    A result whose status is pending was not run, and the writer leaves it alone.
    """

    cell: tuple[int, ...]
    methods: tuple[str, ...]
    replications: np.ndarray  # consecutive
    status: np.ndarray
    seconds: np.ndarray
    truth: np.ndarray  # the study's, for each replication
    values: dict[str, np.ndarray]  # numbers, or objects for strings; "truth" is by method
    messages: dict[tuple[int, int], list[Message]] = field(default_factory=dict)
    trials: dict[tuple[int, int], Trials] = field(default_factory=dict)
    sets_truth: bool = False  # the cell has one truth, which only a worker can compute
    placed: Placed | None = None  # if a worker has placed the results; `values` then lacks them

    def cut_at(self, count: int) -> None:
        """Keep the first replications only."""
        self.replications, self.truth = self.replications[:count], self.truth[:count]
        self.status, self.seconds = self.status[:, :count], self.seconds[:, :count]
        self.values = {key: values[:, :count] for key, values in self.values.items()}


def mixed_kinds(key: str) -> UsageError:
    """Build the error for a key that holds both numbers and strings."""
    return UsageError(
        f"the key {key!r} holds a number in some results and a string in others; return the "
        "strings under another key, and None where there is no number"
    )
