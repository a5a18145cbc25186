"""A summary of a whole cube, and of one cell among 2,000, against the first release.

Each version summarizes the same numbers in its own format. The level 0.025 is not among those
stored, so both compute.
"""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from _release import in_release

import lostat

CUBES = {"long": (12, 2, 50_000), "wide": (2000, 2, 20)}  # cells, methods and replications


def results(shape):
    estimate = np.random.default_rng(0).normal(size=shape)
    pvalue = np.exp(-np.abs(estimate))
    return {"estimate": estimate, "low": estimate - 2, "high": estimate + 2 + pvalue} | {
        "pvalue": pvalue
    }


def write(out, shape):
    if hasattr(lostat, "import_results"):
        labels = dict(zip(["cell", "method", "replication"], np.indices(shape), strict=True))
        rows = pd.DataFrame({key: x.ravel() for key, x in (labels | results(shape)).items()})
        return lostat.import_results(rows, out, factors="cell", truth=0.1)
    from lostat.cube.layout import choose_chunks
    from lostat.cube.manifest import Manifest
    from lostat.cube.writer import CubeWriter

    cells, methods = ([*map(str, range(size))] for size in shape[:2])
    factors = [{"name": "cell", "kind": "int", "labels": cells}]
    chunks = choose_chunks(*shape[1:], 1)
    with CubeWriter(out) as writer:
        writer.grow(Manifest("", 0, 1, 0.95, factors, methods, None, shape[2], *chunks, [shape[0]]))
        for path, values in (results(shape) | {"truth": 0.1, "status": 0}).items():
            writer.arrays[path][...] = values
    return lostat.open_cube(out)


def measure(name):
    with tempfile.TemporaryDirectory() as out:
        cube, times = write(out, CUBES[name]), []
        cube = cube if name == "long" else cube.select(cell=1000)
        while sum(times) < 4 and len(times) < 5:
            began = time.process_time()
            summary = cube.summary(0.025)
            times.append(time.process_time() - began)
    values = {key: x.values.ravel().tolist() for key, x in summary.items() if key != "seconds"}
    return {"seconds": min(times), "values": values}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
        sys.exit()
    for name, title, target in (("long", "1.2 million results", 5), ("wide", "one cell", 10)):
        old = in_release(__file__, name)
        new = json.loads(subprocess.check_output([sys.executable, __file__, name]))
        gap = max(
            np.nanmax(np.abs(np.subtract(x, new["values"][k]))) for k, x in old["values"].items()
        )
        print(
            f"{title}: {new['seconds']:.3f} s, {old['seconds'] / new['seconds']:.1f}× faster "
            f"(target: {target}); the largest difference is {gap:.1e} (target: 1e-12)"
        )
