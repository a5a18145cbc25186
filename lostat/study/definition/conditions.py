"""The conditions under which users' code runs, made the same in every process."""

import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_LONGEST_MESSAGE = 500
_lock = threading.Lock()
_collectors: dict[int, list[str]] = {}
_undo = ExitStack()
_controller: tuple[int, ThreadpoolController] | None = None


@contextmanager
def controlled() -> Iterator[list[str]]:
    """Pin BLAS to one thread, and collect this thread's warnings in the list that is yielded.

    Both settings belong to the process, so the first thread in sets them and the last restores.
    """
    warned: list[str] = []
    with _lock:
        if not _collectors:
            _pin_and_collect()
        outer = _collectors.get(threading.get_ident())
        _collectors[threading.get_ident()] = warned
    try:
        with np.errstate(divide="warn", over="warn", under="ignore", invalid="warn"):
            yield warned
    finally:
        with _lock:
            del _collectors[threading.get_ident()]
            if outer is not None:
                _collectors[threading.get_ident()] = outer
            if not _collectors:
                _undo.close()


def describe(problem: BaseException) -> str:
    """Return the text under which an exception or a warning is tallied."""
    return f"{type(problem).__name__}: {problem}".removesuffix(": ")[:_LONGEST_MESSAGE]


def global_random_state(with_pythons: bool) -> tuple[Any, ...]:
    """Return something that changes when code draws from a global generator.

    Dask itself draws from Python's, so that one is watched only if the study names it.
    """
    _, words, *rest = np.random.get_state()  # noqa: NPY002
    return np.asarray(words).tobytes(), rest, with_pythons and random.getstate()


def _pin_and_collect() -> None:
    """Pin BLAS to one thread, and send warnings to each thread's list."""
    global _controller
    # Finding the loaded libraries takes milliseconds, and they change only with an import.
    if _controller is None or _controller[0] != len(sys.modules):
        _controller = len(sys.modules), ThreadpoolController()
    _undo.enter_context(_controller[1].limit(limits=1))
    _undo.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always")
    for category in (ResourceWarning, ImportWarning):  # these follow the process, not the data
        warnings.simplefilter("ignore", category)
    show = warnings.showwarning

    def collect(message: Any, *details: Any, **more: Any) -> None:
        """Add a warning to this thread's list, or show it as usual if the thread has none."""
        warned = _collectors.get(threading.get_ident())
        if warned is None:
            show(message, *details, **more)
        elif (text := describe(message)) not in warned[-8:]:
            warned.append(text)

    warnings.showwarning = collect
