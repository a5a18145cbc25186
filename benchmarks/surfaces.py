"""Vectorized studies against plain NumPy, many cheap cells, and what the driver pays.

`surfaces.py PART…` runs some of: vectorized, cells, driver, captured.
"""

import json
import pickle
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from _release import in_release
from scipy import stats

import lostat

SIZES = (10, 30, 100)
QUANTILES = {n: stats.t.ppf(0.975, n - 1) for n in SIZES}
SIMDESIGN = """
suppressMessages(library(SimDesign))
analyse <- function(condition, dat, fixed_objects) {
  half <- qt(0.975, condition$n - 1) * sd(dat) / sqrt(condition$n)
  c(estimate = mean(dat), low = mean(dat) - half, high = mean(dat) + half)
}
spent <- system.time(runSimulation(createDesign(n = c(10, 30, 100)), 5000,
  function(condition, fixed_objects) rlnorm(condition$n), analyse,
  function(condition, results, fixed_objects) c(coverage = ECR(results[, 2:3], exp(0.5))),
  save = FALSE, verbose = FALSE))
cat(sum(spent[1:2]) / 15000)
"""


def in_new_process(*arguments):
    return json.loads(subprocess.check_output([sys.executable, __file__, *map(str, arguments)]))


def measured(study, workers=0):
    """Run a study to its summary. Return this process's CPU time and memory, and the files."""
    lostat.run  # noqa: B018  # loading it is no part of the time
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        lostat.run(study, out, workers=workers, progress=False)
        seconds = time.process_time() - began
        files = sum(path.is_file() for path in Path(out).rglob("*"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": seconds, "megabytes": megabytes, "files": files}


def lognormal(rng, n, size):
    return rng.lognormal(size=(size, n))


def t_interval(data, n):
    mean, half = data.mean(axis=1), QUANTILES[n] * data.std(axis=1, ddof=1) / np.sqrt(n)
    return {"estimate": mean, "low": mean - half, "high": mean + half}


def vectorized():
    each, truth = 3_334_000, np.exp(0.5)
    rng, began = np.random.default_rng(0), time.process_time()
    for n in SIZES:
        for _ in range(each // 2000):
            found = t_interval(lognormal(rng, n, 2000), n)
            np.count_nonzero((found["low"] <= truth) & (truth <= found["high"]))
    plain = (time.process_time() - began) / (3 * each)
    study = lostat.Study(
        "t",
        factors={"n": SIZES},
        generate=lognormal,
        truth=truth,
        methods={"t": t_interval},
        replications=each,
        vectorized=True,
    )
    ours = measured(study)["seconds"] / (3 * each)
    print(
        f"10 million results: {1e6 * ours:.2f} µs each, stored and summarized, against "
        f"{1e6 * plain:.2f} µs in plain NumPy: {ours / plain:.2f}×"
    )
    in_r = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", SIMDESIGN], capture_output=True, text=True
    )
    if in_r and in_r.returncode == 0:
        print(f"SimDesign: {1e6 * float(in_r.stdout.split()[-1]):.0f} µs each")
    else:
        print("SimDesign is not installed")


def around(data):
    return {"estimate": data, "low": data - 1.96, "high": data + 1.96}


def many_cells(count, replications=20):
    return lostat.Study(
        "cells",
        factors={"mean": range(count // 50), "sd": range(1, 51)},
        generate=lambda rng, mean, sd: rng.normal(mean, sd),
        truth=lambda mean: mean,
        methods={"a": around, "b": around},
        replications=replications,
    )


def cells():
    before = in_release(__file__, "--cells", 2000)
    small, large = in_new_process("--cells", 2000), in_new_process("--cells", 20000)
    print(
        f"2,000 cells: {small['seconds']:.1f} s in {small['files']:,} files, against "
        f"{before['seconds']:.0f} s in {before['files']:,} at the first release: "
        f"{before['seconds'] / small['seconds']:.0f}× as fast"
    )
    print(
        f"20,000 cells: {large['seconds'] / small['seconds']:.1f}× the time, and "
        f"{large['megabytes'] / small['megabytes']:.2f}× the memory"
    )


class SimulatedCluster:
    """Has each block finished, as if it had taken 30 s, when its turn at the cluster's rate comes.

    No study runs, and nothing crosses a network, but each outcome is unpickled as Dask's would be.
    """

    slots, room, seconds_each = 5000, 10_000, 0.06

    def __init__(self, study, blocks):
        self._study, self._left, self._queue = study, blocks, []
        self._rng, self._began = np.random.default_rng(0), None
        self.finished_blocks, self.own_seconds = 0, 0.0

    def submit(self, block):
        self._queue.append(block)

    def finished(self):
        entered = time.perf_counter()
        self._began = self._began or entered
        if self.finished_blocks >= self._left:
            raise StopIteration
        time.sleep(max(self._began + (self.finished_blocks + 1) * 30 / self.slots - entered, 0))
        due = int((time.perf_counter() - self._began) * self.slots / 30) - self.finished_blocks
        # Blocks end in no order, so few of those that arrive together share a chunk.
        places = self._rng.choice(len(self._queue), min(max(due, 1), len(self._queue)), False)
        blocks = [self._queue.pop(place) for place in sorted(places, reverse=True)]
        sent = [pickle.dumps(self._outcome(block)) for block in blocks]
        self.finished_blocks += len(blocks)
        self.own_seconds += time.perf_counter() - entered
        return list(zip(blocks, map(pickle.loads, sent), strict=True))

    @property
    def rate(self):
        return self.finished_blocks / (time.perf_counter() - self._began)

    def _outcome(self, block):
        from lostat.study.execution.blocks import Done, blank_records

        records = blank_records(self._study, block)
        records.status[:], records.seconds[:] = 0, self.seconds_each / 2
        records.values = around(self._rng.normal(size=records.status.shape))
        return Done(float(records.seconds.sum()), records)


def driver():
    """Feed the real planner and writer at the rate of 5,000 cores with 30 s blocks."""
    from lostat.core.progress import Reporter
    from lostat.study import stages
    from lostat.study.options import Options
    from lostat.study.planning.planner import Planner, Tuning

    quiet = Reporter("", show_progress=False)
    with (
        tempfile.TemporaryDirectory() as out,
        stages.planned(many_cells(500, 32_000), out, Options(), quiet) as plan,
    ):
        pool = SimulatedCluster(plan.design.study, blocks=3000)
        tuning = Tuning(pilot=30, shortest=30, usual=30, most_results=1000)
        began = time.process_time()
        with suppress(StopIteration):
            stages.drive(plan, Planner(plan, tuning), pool, quiet)
        each = (time.process_time() - began) / pool.finished_blocks
        print(
            f"offered {pool.slots / 30:.0f} blocks a second, the driver stored {pool.rate:.0f}, "
            f"which feeds {30 * pool.rate:,.0f} cores; a block took {1e3 * each:.1f} ms of CPU"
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
        peak = in_new_process("--captured", workers)["megabytes"]
        print(f"with 200 MB captured and {workers} workers, the driver takes {peak:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--cells"]:
        print(json.dumps(measured(many_cells(int(sys.argv[2])))))
    elif sys.argv[1:2] == ["--captured"]:
        print(json.dumps(measured(with_array(), int(sys.argv[2]))))
    else:
        parts = {part.__name__: part for part in (vectorized, cells, driver, captured)}
        for name in sys.argv[1:] or parts:
            parts[name]()
