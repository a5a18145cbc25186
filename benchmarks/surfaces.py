"""Vectorized studies against plain NumPy, and many cheap cells.

`surfaces.py PART…` runs some of: vectorized, cells.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _release import in_release
from _timing import in_new_process, peak_megabytes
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


def measured(study, workers=0):
    """Run a study to its summary. Return this process's CPU time and memory, and the files."""
    lostat.run  # noqa: B018  # loading it is no part of the time
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        lostat.run(study, out, workers=workers, progress=False)
        seconds = time.process_time() - began
        files = sum(path.is_file() for path in Path(out).rglob("*"))
    return {"seconds": seconds, "megabytes": peak_megabytes(), "files": files}


def lognormal(rng, n, size):
    return rng.lognormal(size=(size, n))


def t_interval(data, n):
    mean, half = data.mean(axis=1), QUANTILES[n] * data.std(axis=1, ddof=1) / np.sqrt(n)
    return {"estimate": mean, "low": mean - half, "high": mean + half}


def t_study():
    return lostat.Study(
        "t",
        factors={"n": SIZES},
        generate=lognormal,
        truth=np.exp(0.5),
        methods={"t": t_interval},
        replications=3_334_000,
        vectorized=True,
    )


def vectorized():
    each, truth = t_study().replications, np.exp(0.5)
    rng, began = np.random.default_rng(0), time.process_time()
    for n in SIZES:
        for _ in range(each // 2000):
            found = t_interval(lognormal(rng, n, 2000), n)
            np.count_nonzero((found["low"] <= truth) & (truth <= found["high"]))
    plain = (time.process_time() - began) / (3 * each)
    ours = measured(t_study())["seconds"] / (3 * each)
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
    small, large = (in_new_process(__file__, "--cells", n) for n in (2000, 20_000))
    print(
        f"2,000 cells: {small['seconds']:.1f} s in {small['files']:,} files, against "
        f"{before['seconds']:.0f} s in {before['files']:,} at the first release: "
        f"{before['seconds'] / small['seconds']:.0f}× as fast"
    )
    print(
        f"20,000 cells: {large['seconds'] / small['seconds']:.1f}× the time, and "
        f"{large['megabytes'] / small['megabytes']:.2f}× the memory"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--cells"]:
        print(json.dumps(measured(many_cells(int(sys.argv[2])))))
    else:
        parts = {part.__name__: part for part in (vectorized, cells)}
        for name in sys.argv[1:] or parts:
            parts[name]()
