"""Spreading the work of one direct call over the local cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from lostat.core.arguments import check_count

# Calls a function on each tuple of arguments, and yields the answers in order.
Mapper: TypeAlias = Callable[[Sequence[tuple[Any, ...]]], Iterator[Any]]


def count_workers(workers: Any) -> int:
    """Return the number of workers; -1 means every core, as in SciPy."""
    if isinstance(workers, int | np.integer) and workers == -1:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    return check_count("workers (or -1 for every core)", workers)


@contextmanager
def side_by_side(function: Callable[..., Any], workers: int, *, threads: bool) -> Iterator[Mapper]:
    """Yield a mapper for the function, whose threads or processes last as long as the block."""
    if workers == 1:
        yield lambda tasks: (function(*task) for task in tasks)
        return
    from lostat.methods.parametric.worker import Worker

    idle: SimpleQueue[Callable[..., Any]] = SimpleQueue()

    def call(task: tuple[Any, ...]) -> Any:
        worker = idle.get()
        try:
            return worker(*task)
        finally:
            idle.put(worker)

    with ExitStack() as cleanup:
        pool = ThreadPoolExecutor(workers)
        # Last in, first out: after an error the processes end first, which frees the threads.
        cleanup.callback(pool.shutdown, cancel_futures=True)
        for _ in range(workers):
            idle.put(function if threads else cleanup.enter_context(Worker(function)))
        yield lambda tasks: pool.map(call, tasks)
