"""The results of one block, as workers hand them to the writer."""

from dataclasses import dataclass, field

import numpy as np

Message = tuple[str, str]  # the kind (exception, crash, timeout or warning) and the text


@dataclass(frozen=True)
class Trials:
    """The trial points of one call of a local method, and what it found at each."""

    arrays: dict[str, np.ndarray]  # by their names in the cube
    names: tuple[str, ...] | None


@dataclass
class Records:
    """Arrays over some methods × some replications of one cell, then estimands if any.

    A pair whose status is pending was not run, and the writer leaves it alone.
    """

    cell: tuple[int, ...]
    methods: tuple[str, ...]
    replications: np.ndarray
    status: np.ndarray
    seconds: np.ndarray
    truth: np.ndarray  # the study's, for each replication
    values: dict[str, np.ndarray]  # "truth" here is a method's own
    messages: dict[tuple[int, int], list[Message]] = field(default_factory=dict)
    trials: dict[tuple[int, int], Trials] = field(default_factory=dict)
