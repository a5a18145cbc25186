"""Importing a CSV of results against `pandas.read_csv` alone, at a million rows and at ten."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from _timing import in_new_process, peak_megabytes
from pyarrow import csv

import lostat

ROLES = {"estimate": "b", "standard_error": "se", "truth": "true", "method": "model"}
ROLES |= {"factors": ["n", "effect"], "replication": "rep"}


def write(path, rows):
    """20 cells of 5 methods, with every digit of each result."""
    rng, count = np.random.default_rng(0), rows // 20
    with open(path, "wb") as file:
        for cell in range(20):
            n, effect = 10 * (1 + cell // 4), cell % 4 / 4
            part = {"n": np.full(count, n), "effect": np.full(count, effect)}
            part["rep"] = 1 + np.arange(count) // 5
            part["model"] = np.resize(["ols", "gee", "mixed", "ipw", "mi"], count)
            part["b"], part["se"] = rng.normal(effect, 1, count), rng.gamma(n, 1 / n, count)
            part["true"] = part["effect"]
            csv.write_csv(pa.table(part), file, csv.WriteOptions(include_header=not cell))


def cpu(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def measure(folder, rounds):
    """The import includes writing the cube and its summary. Libraries are loaded beforehand."""
    path = Path(folder) / "rows.csv"

    def ours(source=path):
        return lostat.import_results(source, tempfile.mkdtemp(dir=folder), **ROLES)

    ours(pd.read_csv(path, nrows=100))
    times, memory = [], None
    for _ in range(rounds):  # by turns, so that a busy spell falls on both
        own = cpu(ours)
        memory = memory or peak_megabytes()
        times.append((own, cpu(lambda: pd.read_csv(path))))
    return dict(zip(("ours", "pandas"), np.min(times, axis=0), strict=True), memory=memory)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        sys.exit()
    times = []
    for rows, rounds in ((10**6, 5), (10**7, 2)):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder) / "rows.csv", rows)
            found = in_new_process(__file__, folder, rounds)
        times.append(found["ours"])
        print(
            f"{rows:,} rows: {found['ours']:.2f} s, {found['ours'] / found['pandas']:.2f}× "
            f"read_csv (target: 3 at most), {found['memory']:.0f} MB"
        )
    print(f"ten times the rows: {times[1] / times[0]:.1f}× the time (target: about 10)")
