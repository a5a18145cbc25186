"""Evaluating the trial points of one direct call: on several cores, and with a progress bar."""

import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.progress import call_progress, is_watched
from lostat.methods.local.search import LocalMethod, Search
from lostat.methods.parametric.parallel import count_workers, side_by_side

_SECONDS_PER_STEP = 0.25
_RANGES_PER_WORKER = 8


def evaluate_all(method: LocalMethod, search: Search, workers: int, *, threads: bool) -> FloatArray:
    """Return `method.evaluate`'s row for every trial point, however the work is divided."""
    total = len(search.points)
    workers, evaluate = min(count_workers(workers), total), partial(method.evaluate, search)
    if workers == 1 and not is_watched():
        return evaluate(0, total)
    with call_progress("trial points") as show:
        if workers == 1:
            return _in_steps(evaluate, total, show)
        parts = [evaluate(0, 1)] if threads else []  # it fills what the threads then share
        cuts = np.linspace(len(parts), total, _RANGES_PER_WORKER * workers + 1).astype(int)
        ranges = list(pairwise(np.unique(cuts).tolist()))
        with side_by_side(evaluate, workers, threads=threads) as mapped:
            for (_, stop), rows in zip(ranges, mapped(ranges), strict=True):
                parts.append(rows)
                show(stop, total)
        return np.concatenate(parts)


def _in_steps(
    evaluate: Callable[[int, int], FloatArray], total: int, show: Callable[[int, int], None]
) -> FloatArray:
    """Evaluate the points in ranges of about a quarter of a second, showing progress."""
    parts, done, step = [], 0, 1
    while done < total:
        started = time.perf_counter()
        parts.append(evaluate(done, min(done + step, total)))
        done += len(parts[-1])
        show(done, total)
        step = max(1, int(step * _SECONDS_PER_STEP / (time.perf_counter() - started + 1e-6)))
    return np.concatenate(parts)
