"""Scaling out: two workers against one, 64 busy threads, the scheduler's limit, a large summary.

Name parts to run only those:
``python benchmarks/scaling.py two_workers many_threads large_summary``.
"""

import json
import logging
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from _probes import watched_run
from _timing import in_new_process, peak_megabytes

import lostat
from lostat.core.progress import Reporter
from lostat.cube.format.records import Records
from lostat.study import stages
from lostat.study.clusters.pools import Resources
from lostat.study.options import Options
from lostat.study.planning.planner import Tuning

THREADS = 64


def study_of(method, replications, cells=1):
    return lostat.Study(
        "scaling",
        factors={"cell": range(cells)},
        generate=lambda rng: rng.random(),
        truth=0.5,
        methods={"m": method},
        replications=replications,
    )


def interval(data):
    return {"estimate": data, "low": data - 0.4, "high": data + 0.4}


def two_workers():
    def busy(data):
        # Fixed CPU time, and not fixed work, so that a drift in the machine's speed cancels.
        until = time.thread_time() + 0.002
        while time.thread_time() < until:
            sum(range(1000))
        return interval(data)

    rates = []
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            first, *_, last, _ = watched_run(study_of(busy, 6000, 4), out, Resources(workers))
        rates.append((last[0] - first[0]) / (last[1] - first[1]))
    print(f"two workers against one: {rates[1] / rates[0]:.2f}×")


@contextmanager
def cluster():
    """A scheduler in a process of its own, and two worker processes with THREADS in all."""
    from distributed import Client

    with ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "scheduler.json"
        local = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}"]
        worker = ["worker", "--no-nanny", f"--nthreads={THREADS // 2}"]
        processes = []
        for arguments in (["scheduler", "--port=0"], worker, worker):
            command = [sys.executable, "-m", "dask", *arguments, *local, "--no-dashboard"]
            processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(processes[-1].kill)
        client = stack.enter_context(Client(scheduler_file=file))
        client.wait_for_workers(2)
        with tempfile.TemporaryDirectory() as out:  # so that the workers have done their imports
            lostat.run(study_of(interval, 1000), out, client=client, progress=False)
        yield client, psutil.Process(processes[0].pid)


def busy_threads(client):
    def sleeping(data):
        began = time.time()
        time.sleep(0.05)
        return interval(data) | {"began": began, "ended": time.time()}

    with tempfile.TemporaryDirectory() as out:
        cube = lostat.run(study_of(sleeping, 5000, 12), out, client=client, progress=False)
        began, ended = cube.results.began.to_numpy(), cube.results.ended.to_numpy()
    busy = (ended - began).sum() / THREADS / (ended.max() - began.min())
    print(f"{THREADS} threads, first call to last: {busy:.1%} busy")


def scheduler_limit(client, scheduler):
    """Blocks of 512 trivial replications come as fast as the driver can take them."""
    size, blocks = 512, 1024
    before = sum(scheduler.cpu_times()[:2])
    with tempfile.TemporaryDirectory() as out:
        study = study_of(interval, size * blocks // 16, 16)
        watched_run(study, out, Resources(client=client), Tuning(most_results=size, shortest=30))
    each = (sum(scheduler.cpu_times()[:2]) - before) / blocks
    print(
        f"a block costs the scheduler {1e3 * each:.1f} ms: it is the limit at {2 / each:,.0f} "
        f"cores with 2 s blocks, and at {30 / each:,.0f} with 30 s blocks"
    )


def large_summary():
    """Fill a cube of 10^8 results straight through its writer, then summarize it elsewhere."""
    rng, length, cells = np.random.default_rng(0), 10**6, 100
    with tempfile.TemporaryDirectory() as out:
        study = study_of(interval, length, cells)
        with stages.planned(study, out, Options(), Reporter("", False)) as plan:
            zeros, numbers = np.zeros((1, length), dtype=np.int8), np.arange(length)
            seconds, truth = zeros.astype(np.float32), np.zeros(length)
            for cell in range(cells):
                values = interval(rng.random((1, length)))
                plan.writer.write(
                    [Records((cell,), ("m",), numbers, zeros, seconds, truth, values)]
                )
        found = in_new_process(__file__, "--summarize", out)
    print(
        f"summarizing {found['results']:,} results: {found['memory']:.0f} MB at most, "
        f"in {found['seconds']:.0f} s"
    )


def many_threads():
    with cluster() as (client, scheduler):
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        busy_threads(client)
        scheduler_limit(client, scheduler)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--summarize"]:
        started = time.perf_counter()
        results = int(lostat.open_cube(sys.argv[2]).summary().n_ok.sum())
        seconds = time.perf_counter() - started
        print(json.dumps({"results": results, "memory": peak_megabytes(), "seconds": seconds}))
        sys.exit()
    parts = {part.__name__: part for part in (two_workers, many_threads, large_summary)}
    for name in sys.argv[1:] or parts:
        parts[name]()
