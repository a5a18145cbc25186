"""What the runner adds to each replication, and how time and memory grow with the study."""

import json
import sys
import tempfile
import time

import numpy as np
from _probes import watched_run
from _timing import in_new_process, peak_megabytes

import lostat
from lostat.study.clusters.pools import Resources


def generate(rng):
    return rng.random()


def method(data):
    return {"estimate": data, "low": data - 0.4, "high": data + 0.4}


def measure(replications):
    """CPU seconds a replication, over driver and workers, from the first block to the summary."""
    study = lostat.Study(
        "trivial", generate=generate, truth=0.5, methods={"m": method}, replications=replications
    )
    with tempfile.TemporaryDirectory() as out:
        first, *_, last = watched_run(study, out, Resources(workers=2))
    return {"each": (last[2] - first[2]) / (last[0] - first[0]), "memory": peak_megabytes()}


def bare_loop(replications):
    rng, began = np.random.default_rng(0), time.process_time()
    for _ in range(replications):
        method(generate(rng))
    return (time.process_time() - began) / replications


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
        sys.exit()
    bare = bare_loop(10**6)
    small, large = in_new_process(__file__, 10**6), in_new_process(__file__, 10**7)
    print(f"a bare loop: {1e6 * bare:.1f} µs a replication")
    print(f"the runner adds {1e6 * (small['each'] - bare):.1f} µs at 10^6")
    print(f"10^7 against 10^6: {10 * large['each'] / small['each']:.1f}× the time")
    print(
        f"10^7 against 10^6: {large['memory'] / small['memory']:.2f}× the driver's memory, "
        f"{large['memory']:.0f} MB"
    )
