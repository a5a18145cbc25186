"""Which of a cluster's workers can take blocks, and giving up on a cluster that has none."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from lostat.core.errors import RunError
from lostat.core.progress import duration
from lostat.study.clusters.keys import MARK

SILENCE = 60.0  # a worker sends a heartbeat every few seconds, unless a call holds the GIL
PAUSE = 10.0  # a pause for memory that is shorter than this may pass by itself
_LONG_SILENCE = 600.0


class Answer(NamedTuple):
    """What the scheduler knows of one worker."""

    name: str
    threads: int
    is_paused: bool
    silent_for: float
    tasks: list[str]


def describe_workers(dask_scheduler: Any) -> dict[str, tuple[Any, ...]]:
    """Describe each worker. This runs on the scheduler, whose other lists hide a pause."""
    return {
        address: (
            str(worker.name),
            worker.nthreads,
            worker.status.name == "paused",
            time.time() - worker.last_seen,
            [task.key for task in worker.processing if MARK in str(task.key)],
        )
        for address, worker in dask_scheduler.workers.items()
    }


class Health:
    """The workers, as the scheduler last described them."""

    def __init__(self, tell: Callable[[str], None], patience: float) -> None:
        self._tell, self._patience = tell, patience
        self.answers: dict[str, Answer] = {}
        self.refused: dict[str, str] = {}  # why, by address
        self.calls_apart = False  # in child processes, so that no call can silence a worker
        self._paused_since: dict[str, float] = {}
        self._silences: dict[str, int] = {}
        self._staffed, self._said_so = time.monotonic(), False

    @property
    def usable(self) -> dict[str, int]:
        """The thread count, by address, of each worker that is not refused, paused or frozen."""
        return {
            address: answer.threads
            for address, answer in self.answers.items()
            if address not in self.refused and not answer.is_paused and not self._is_frozen(answer)
        }

    @property
    def responsive(self) -> set[str]:
        """The usable workers that the scheduler has heard from lately."""
        return {address for address in self.usable if self.answers[address].silent_for < SILENCE}

    def stuck_tasks(self) -> set[str]:
        """Return the tasks on workers that have been paused or silent for long."""
        now = time.monotonic()
        return {
            key
            for address, answer in self.answers.items()
            if answer.silent_for >= SILENCE or now - self._paused_since.get(address, now) > PAUSE
            for key in answer.tasks
        }

    def update(self, answers: dict[str, tuple[Any, ...]]) -> None:
        """Take in new descriptions. Raise if the cluster has had no usable worker for too long."""
        now = time.monotonic()
        self.answers = {address: Answer(*answer) for address, answer in answers.items()}
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, answer in self.answers.items()
            if answer.is_paused
        }
        self._tell_of_silence()
        if self.usable:
            self._staffed, self._said_so = now, False
        elif now - self._staffed > self._patience:
            reason = self._reason()
            raise RunError(
                f"the cluster has had no {'usable ' * bool(reason)}worker for "
                f"{self._patience:g} s" + f"; {reason}" * bool(reason)
            )
        elif now - self._staffed > 20 and not self._said_so:
            self._said_so = True
            self._tell(
                f"the cluster has no usable worker; waiting up to {duration(self._patience)}"
            )

    def _is_frozen(self, answer: Answer) -> bool:
        """Tell whether a worker is silent although no long call can explain it."""
        return self.calls_apart and answer.silent_for >= SILENCE

    def _tell_of_silence(self) -> None:
        """Name each worker that has been silent for another long period.

        A long call and a frozen worker look alike, so the run goes on and the user decides.
        """
        for address, answer in self.answers.items():
            periods = int(answer.silent_for // _LONG_SILENCE)
            if periods > self._silences.get(address, 0) and not self.calls_apart:
                self._tell(
                    f"the worker {answer.name} has been silent for {duration(answer.silent_for)}: "
                    "it is frozen, or in one long call. --timeout puts a limit on calls"
                )
            self._silences[address] = periods

    def _reason(self) -> str | None:
        """Say why some worker cannot be used, if that is known."""
        for address, answer in self.answers.items():
            if address in self.refused:
                return self.refused[address]
            if self._is_frozen(answer):
                return f"the worker {answer.name} is frozen, or its link is cut"
            if answer.is_paused:
                return (
                    f"the worker {answer.name} has paused for lack of memory. Raise its "
                    "--memory-limit, or find what the study's functions keep between calls"
                )
        return None
