"""Evaluating the trial points of one direct call: on several cores, and with a progress bar."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, check_count
from lostat.methods.local.search import LocalMethod, Search

_SECONDS_BEFORE_BAR = 1.5
_SECONDS_PER_STEP = 0.25
_RANGES_PER_WORKER = 8


def count_workers(workers: Any) -> int:
    """Return the number of workers; -1 means every core, as in SciPy."""
    if isinstance(workers, int | np.integer) and workers == -1:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    return check_count("workers (or -1 for every core)", workers)


def evaluate_all(method: LocalMethod, search: Search, workers: int, *, threads: bool) -> FloatArray:
    """Return every trial point's row. The rows do not depend on how the work is cut."""
    total = len(search.points)
    workers = min(count_workers(workers), total)
    watched = _is_watched()
    if workers == 1 and not watched:
        return method.evaluate(search, 0, total)
    with _progress(total, watched) as advance:
        if workers == 1:
            return _in_steps(method, search, advance)
        return _side_by_side(method, search, workers, threads, advance)


def _in_steps(method: LocalMethod, search: Search, advance: Callable[[int], None]) -> FloatArray:
    parts, done, step, total = [], 0, 1, len(search.points)
    while done < total:
        started = time.perf_counter()
        parts.append(method.evaluate(search, done, min(done + step, total)))
        done += len(parts[-1])
        advance(len(parts[-1]))
        step = max(1, int(step * _SECONDS_PER_STEP / (time.perf_counter() - started + 1e-6)))
    return np.concatenate(parts)


def _side_by_side(
    method: LocalMethod, search: Search, workers: int, threads: bool, advance: Callable[[int], None]
) -> FloatArray:
    from lostat.methods.parametric.worker import Worker

    parts = []
    if threads:  # the first point fills what the threads then share
        parts.append(method.evaluate(search, 0, 1))
        advance(1)
    total = len(search.points)
    cuts = np.unique(np.linspace(len(parts), total, _RANGES_PER_WORKER * workers + 1).astype(int))
    idle: SimpleQueue[Callable[[int, int], FloatArray]] = SimpleQueue()

    def evaluate(start: int, stop: int) -> FloatArray:
        worker = idle.get()
        try:
            return worker(start, stop)
        finally:
            idle.put(worker)

    with ExitStack() as cleanup:
        pool = ThreadPoolExecutor(workers)
        # Last in, first out: after an error the processes end first, which frees the threads.
        cleanup.callback(pool.shutdown, cancel_futures=True)
        for _ in range(workers):
            own = partial(method.evaluate, search)
            idle.put(own if threads else cleanup.enter_context(Worker(own)))
        futures = [pool.submit(evaluate, *map(int, cuts[i : i + 2])) for i in range(len(cuts) - 1)]
        for future in as_completed(futures):
            advance(len(future.result()))
    return np.concatenate(parts + [future.result() for future in futures])


def _is_watched() -> bool:
    """Tell whether this is a direct call with someone at a terminal. A study has its own bar."""
    isatty = getattr(sys.stderr, "isatty", None)
    if threading.current_thread() is not threading.main_thread() or not (isatty and isatty()):
        return False
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return not any(name.startswith("lostat.study.") for name in callers)


@contextmanager
def _progress(total: int, watched: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished points. The bar appears once the call proves long."""
    started, done, bar = time.perf_counter(), 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)
        elif watched and done < total and time.perf_counter() - started > _SECONDS_BEFORE_BAR:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task("trial points", total=total, completed=done)
            bar.start()

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
