"""What the driver pays: for each block, for each result of a large block, and for a captured array.

`driver.py PART…` runs some of: cores, results, captured.
"""

import heapq
import itertools
import json
import pickle
import sys
import tempfile
import time
from collections import deque
from contextlib import suppress

import numpy as np
from _timing import in_new_process
from surfaces import around, many_cells, measured, t_study

import lostat
from lostat.core.progress import Reporter
from lostat.study import stages
from lostat.study.execution.blocks import Done, blank_records
from lostat.study.options import Options
from lostat.study.planning.planner import Planner, Tuning

BLOCK_SECONDS, REPLICATIONS, WATCHED_SECONDS = 30, 500, 90


class SimulatedCluster:
    """Cores that take 30 s for a block, and stand idle if the driver has sent them no other.

    No study runs, and nothing crosses a network, but each outcome is unpickled as Dask's would be.
    """

    def __init__(self, study, cores):
        self.slots, self.room = cores, 2 * cores
        self._study, self._rng = study, np.random.default_rng(0)
        self._waiting, self._running, self._order = deque(), [], itertools.count()
        self._free = []  # when each core became free
        self.began, self.delivered, self.idle_seconds, self.longest_wait = None, 0, 0.0, 0.0

    def submit(self, block):
        self._waiting.append((time.perf_counter(), block))

    def finished(self):
        if self.began is None:
            # As in the middle of a run, blocks end in no order and at every moment.
            self.began = time.perf_counter()
            for left in self._rng.uniform(0, BLOCK_SECONDS, self.slots):
                self._start(self.began + left, self._waiting.popleft()[1])
        began, ended = time.perf_counter(), []
        if began - self.began > WATCHED_SECONDS:
            raise StopIteration
        time.sleep(min(max(self._running[0][0] - began, 0), 0.2) if self._running else 0)
        now = time.perf_counter()
        while self._running and self._running[0][0] <= now:
            end, _, block = heapq.heappop(self._running)
            heapq.heappush(self._free, end)
            self.longest_wait = max(self.longest_wait, now - end)
            ended.append((block, pickle.dumps(self._outcome(block))))
        while self._free and self._waiting:
            free, (sent, block) = heapq.heappop(self._free), self._waiting.popleft()
            self.idle_seconds += max(sent - free, 0)
            self._start(max(free, sent) + BLOCK_SECONDS, block)
        self.delivered += len(ended)
        return [(block, pickle.loads(outcome)) for block, outcome in ended]

    def _start(self, end, block):
        heapq.heappush(self._running, (end, next(self._order), block))

    def _outcome(self, block):
        records = blank_records(self._study, block)
        each = BLOCK_SECONDS / (2 * REPLICATIONS)
        records.status[:] = 0
        records.seconds[:] = self._rng.uniform(0.9 * each, 1.1 * each, records.status.shape)
        records.values = around(self._rng.normal(size=records.status.shape))
        return Done(float(records.seconds.sum()), records)


def cores():
    """Feed the real planner and writer with blocks of 1,000 results, in wall time."""
    quiet, seconds = Reporter("", show_progress=False), 2 * BLOCK_SECONDS
    tuning = Tuning(seconds, seconds, seconds, seconds, most_results=2 * REPLICATIONS)
    for count in (5000, 10_000):
        study = many_cells(count // 10, 64 * REPLICATIONS)
        with (
            tempfile.TemporaryDirectory() as out,
            stages.planned(study, out, Options(), quiet) as plan,
        ):
            pool, began = SimulatedCluster(plan.design.study, count), time.process_time()
            with suppress(StopIteration):
                stages.drive(plan, Planner(plan, tuning), pool, quiet)
            wall, cpu = time.perf_counter() - pool.began, time.process_time() - began
            stored = np.count_nonzero(plan.writer.arrays.read("status") == 0) / (2 * REPLICATIONS)
        print(
            f"{count:,} cores: {stored:,.0f} blocks stored in {wall:.0f} s, the cores idle for "
            f"{pool.idle_seconds / (count * wall):.1%} of it. A block waited "
            f"{pool.longest_wait:.1f} s at most; it took {1e3 * cpu / pool.delivered:.1f} ms of CPU"
        )


def results():
    alone, driver = (in_new_process(__file__, "--results", n)["seconds"] for n in (0, 2))
    print(
        f"10 million vectorized results on two workers: {driver:.1f} s of the driver's CPU, "
        f"against {alone:.1f} s for the whole run in one process"
    )


def with_array():
    population = np.random.default_rng(0).random(25_000_000)
    return lostat.Study(
        "captured",
        generate=lambda rng: population[rng.integers(len(population))],
        methods={"a": around},
        replications=20,
    )


def captured():
    for workers in (0, 1):
        peak = in_new_process(__file__, "--captured", workers)["megabytes"]
        print(f"with 200 MB captured and {workers} workers, the driver takes {peak:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--results"]:
        print(json.dumps(measured(t_study(), int(sys.argv[2]))))
    elif sys.argv[1:2] == ["--captured"]:
        print(json.dumps(measured(with_array(), int(sys.argv[2]))))
    else:
        # A child inherits its parent's peak memory, so that is measured while the parent is small.
        parts = {part.__name__: part for part in (captured, results, cores)}
        for name in sys.argv[1:] or parts:
            parts[name]()
