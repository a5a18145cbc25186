"""Spreading the work of one direct call over the local cores, or over the caller's executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from lostat.core.arguments import check_count

# Calls a function on each tuple of arguments, and yields the answers in order.
Mapper: TypeAlias = Callable[[Sequence[tuple[Any, ...]]], Iterator[Any]]


@runtime_checkable
class DaskClient(Protocol):
    """What lostat needs of a Dask client, which it does not import."""

    def get_executor(self, **options: Any) -> Executor: ...


Workers: TypeAlias = int | Executor | DaskClient


def read_workers(workers: Any) -> Workers:
    """Check a `workers` argument that may also be an executor or a Dask client."""
    return workers if isinstance(workers, Executor | DaskClient) else count_workers(workers)


def count_workers(workers: Any) -> int:
    """Return the number of workers; -1 means every core, as in SciPy."""
    if isinstance(workers, int | np.integer) and workers == -1:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    return check_count("workers (or -1 for every core)", workers)


@contextmanager
def side_by_side(
    function: Callable[..., Any], workers: Workers, *, threads: bool
) -> Iterator[Mapper]:
    """Yield a parallel map of the function, whose threads or processes last for the block.

    An executor or a Dask client is the caller's, and is left running.
    """
    if workers == 1:
        yield lambda tasks: (function(*task) for task in tasks)
        return
    from lostat.methods.parametric.worker import Worker, answer, packed, received

    if isinstance(workers, ThreadPoolExecutor):
        yield lambda tasks: workers.map(lambda task: function(*task), tasks)
        return
    if not isinstance(workers, int):
        executor = workers if isinstance(workers, Executor) else workers.get_executor(pure=False)
        job = packed(function)
        yield lambda tasks: map(received, executor.map(answer, [job] * len(tasks), tasks))
        return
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
