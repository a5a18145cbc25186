"""Telling a call that asks for too much memory from a process that earlier calls have filled."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil

_GROWTH = 16 * 2**20  # less than this is the heap's ordinary drift
_process_is_suspect: ContextVar[Callable[[], bool]] = ContextVar("suspect", default=lambda: False)


@contextmanager
def replacing_if(is_suspect: Callable[[], bool]) -> Iterator[None]:
    """Within this, a MemoryError ends the block instead of failing a replication.

    That holds whenever `is_suspect()` says that the process may be to blame.
    """
    token = _process_is_suspect.set(is_suspect)
    try:
        yield
    finally:
        _process_is_suspect.reset(token)


def check_failure(error: BaseException | None) -> None:
    """Raise a call's MemoryError again if earlier calls may have filled this process."""
    if isinstance(error, MemoryError):
        traceback.clear_frames(error.__traceback__)  # what the call itself held is no leak
        if _process_is_suspect.get()():
            raise error


class Growth:
    """Watches this process's size, from the moment at which it has loaded what it needs."""

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._settled: int | None = None

    def settle(self) -> None:
        """Take the present size as the baseline, unless there is one."""
        if self._settled is None:
            self._settled = self._process.memory_info().vms

    def has_grown(self) -> bool:
        """Tell whether the process is much larger than its baseline."""
        try:
            size = self._process.memory_info().vms
        except MemoryError:
            return True
        return self._settled is not None and size > self._settled + _GROWTH
