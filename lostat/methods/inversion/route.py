"""The interface between `lostat.interval` and each way of inverting a test, called a route."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.parallel import Workers
from lostat.methods.results import ConfidenceInterval, Pieces


@dataclass(frozen=True)
class Request:
    """The caller's options, once checked. `count` is the most resamples at a trial point."""

    level: float
    alternative: str
    count: int
    seed: int
    sampling: str = "random"


class TrialPoint(NamedTuple):
    """A theta at which the test was simulated. `pvalue` is doubled if the test is two-sided."""

    value: float
    pvalue: float
    resamples: int
    theta: FloatArray


@dataclass(frozen=True)
class Findings:
    """What a search found. `errors` are the Monte Carlo errors of the low and the high limit.

    The `notes` are made by `core.notes.note`. Those on failed resamples are left to the caller.
    """

    pieces: Pieces
    errors: tuple[float, float]
    estimate: float
    parameters: FloatArray
    names: tuple[str, ...] | None
    bootstrap_interval: ConfidenceInterval | Callable[[], ConfidenceInterval]
    statistic_name: str
    trials: tuple[TrialPoint, ...]
    simulated: int
    failed: int
    diverged: int
    notes: tuple[str, ...]


class Route(Protocol):
    """The test of one target on one data set. A result keeps it, so it must survive pickling."""

    def running(self, workers: Workers) -> AbstractContextManager[None]:
        """Hold the workers and the progress bar. The other methods are called inside it."""
        ...

    def search(self) -> Findings:
        """Find the values that the test does not reject."""
        ...

    def pvalue(self, value: float) -> float:
        """Return the p-value of ``target = value``, whether or not `search` has run."""
        ...

    def joint_pvalues(self) -> FloatArray:
        """Return each resample's p-value of the fit's own target, or NaN where its fit fails.

        The resamples are drawn at the fit, and are the same for every target of a model.
        """
        ...
