"""What a replication of a trivial R method costs, beside the same method in Python."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

import lostat

REPLICATIONS = 3000
CODE = """
of_array <- function(data) list(estimate = mean(data))
of_frame <- function(data) list(estimate = mean(data$y))
"""


def cpu_seconds():
    """Of this process and of R."""
    children = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in children)


def cost(generate, method):
    """CPU and wall milliseconds a replication, over a whole run in this process."""
    study = lostat.Study("r", generate=generate, methods={"m": method})
    with tempfile.TemporaryDirectory() as out:
        lostat.run(study, out, replications=10, workers=0, progress=False)
        cpu, wall = cpu_seconds(), time.perf_counter()
        lostat.run(study, out, replications=10 + REPLICATIONS, workers=0, progress=False)
        spent = cpu_seconds() - cpu, time.perf_counter() - wall
    return [1000 * seconds / REPLICATIONS for seconds in spent]


def array(rng):
    return rng.normal(size=100)


def frame(rng):
    return pd.DataFrame({"y": rng.normal(size=100), "x": rng.normal(size=100)})


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        print("skipped: R is not installed")
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "trivial.R")).write_text(CODE)
        for generate, name, in_python in [
            (array, "of_array", lambda data: {"estimate": data.mean()}),
            (frame, "of_frame", lambda data: {"estimate": data.y.mean()}),
        ]:
            cpu, wall = cost(generate, lostat.from_r(file, name))
            baseline, _ = cost(generate, in_python)
            print(
                f"{generate.__name__} of 100 rows: {cpu:.2f} ms of CPU and {wall:.2f} ms in all "
                f"(target: under 2), {cpu / baseline:.1f}× the same method in Python"
            )
