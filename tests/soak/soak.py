"""Run a schedule on a Dask cluster through random faults, while a reader polls its cube.

    make soak FAULTS=14 SEED=0

It passes if the reader never errs, results keep coming after every fault, and the cube has the
bits of a quiet run. Everything runs in network namespaces that this script makes.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import psutil
import xarray as xr
from commands import BIN, SLOW_STUDY, stored, wait_for
from network import DRIVER, Host, make_bridge

import lostat
from lostat.core.processes import ONE_THREAD
from lostat.flows.catalog import load_study

SCHEDULER = f"tcp://{DRIVER}:8786"
SECONDS_TO_RECOVER = 420
# A worker takes this much memory while a file of its name exists, and so Dask pauses it.
BALLAST = """
import os, threading, time

def dask_setup(worker):
    def keep():
        held = None
        while True:
            wanted = os.path.exists(f"{worker.name}.ballast")
            held = (held or bytearray(b"x") * 700_000_000) if wanted else None
            if worker.status.name == "paused":
                open(f"{worker.name}.paused", "w").close()
            time.sleep(0.5)
    threading.Thread(target=keep, daemon=True).start()
"""


class Stack:
    """The processes under test. `tend` starts those that are not running, as systemd would."""

    def __init__(self, folder, hosts):
        self.folder, self.hosts, self.running = folder, hosts, {}
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self._commands = {
            "scheduler": [BIN / "dask", "scheduler", "--host", DRIVER, *quiet],
            "runner": [
                *(BIN / "lostat", "schedule", "study.py", "--out", "cube", "--add", "300"),
                *("--interval", "20", "--scheduler", SCHEDULER),
            ],
        }
        for name, host in hosts.items():
            self._commands[name] = [
                *(*host.inside, BIN / "dask", "worker", SCHEDULER, "--host", host.address, *quiet),
                *("--name", name, "--nthreads", "1", "--no-nanny", "--memory-limit", "1GB"),
                *("--preload", "ballast.py", "--local-directory", folder),
            ]
        own = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "DASK_"))}
        self._environment = own | ONE_THREAD | {"PAUSE": "0.1", "PREFECT_HOME": f"{folder}/prefect"}
        self._environment["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"

    def tend(self):
        for name, command in self._commands.items():
            if name not in self.running or self.running[name].poll() is not None:
                with open(self.folder / f"{name}.log", "ab") as log:
                    self.running[name] = subprocess.Popen(
                        command, cwd=self.folder, env=self._environment, stdout=log, stderr=log
                    )

    def wait(self, condition, seconds=SECONDS_TO_RECOVER):
        return wait_for(lambda: self.tend() or time.sleep(0.8) or condition(), seconds=seconds)

    def pass_time(self, seconds):
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end)

    def kill(self, name):
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.running[name].pid)
            for each in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        self.running[name].wait()

    def kill_child_of_runner(self, module):
        def found():
            with suppress(psutil.Error):
                children = psutil.Process(self.running["runner"].pid).children()
                return [child for child in children if child.cmdline()[-1:] == [module]]

        with suppress(psutil.NoSuchProcess):
            self.wait(found)[0].kill()

    def pause(self, name, seconds):
        ballast, paused = self.folder / f"{name}.ballast", self.folder / f"{name}.paused"
        paused.unlink(missing_ok=True)
        ballast.touch()
        self.wait(paused.exists)
        self.pass_time(seconds)
        ballast.unlink()

    def cut(self, name, seconds):
        self.hosts[name].cut()
        self.pass_time(seconds)
        self.hosts[name].connect()

    def close(self):
        for name in self.running:
            self.kill(name)


def faults(stack, rng):
    def worker():
        return rng.choice(list(stack.hosts))

    return {
        "a worker killed": lambda: stack.kill(worker()),
        "the scheduler killed": lambda: stack.kill("scheduler"),
        "the runner killed, with Prefect and its run": lambda: stack.kill("runner"),
        "Prefect killed": lambda: stack.kill_child_of_runner("lostat.flows.server"),
        "a flow run killed": lambda: stack.kill_child_of_runner("lostat.flows.scheduled_run"),
        "a worker paused for memory": lambda: stack.pause(worker(), rng.uniform(5, 25)),
        "a worker's link cut and restored": lambda: stack.cut(worker(), rng.uniform(10, 70)),
    }


class Reader(threading.Thread):
    """Summarizes the cube again and again. Its count of results may never fall."""

    def __init__(self, cube):
        super().__init__(daemon=True)
        self.cube, self.polls, self.errors, self.stop = cube, 0, [], threading.Event()

    def run(self):
        most = 0
        while not self.stop.wait(2):
            try:
                cube = lostat.open_cube(self.cube)
                count = int(cube.summary().n_ok.sum())
                cube.messages()
                assert count >= most, f"the results fell from {most} to {count}"
                most, self.polls = count, self.polls + 1
            except Exception as error:
                self.errors.append(repr(error))


def soak(folder, count, seed):
    (folder / "study.py").write_text(SLOW_STUDY)
    (folder / "ballast.py").write_text(BALLAST)
    cube, rng, survived = folder / "cube", random.Random(seed), Counter()
    with ExitStack() as cleanup:
        make_bridge()
        hosts = {f"worker{number}": Host(number) for number in range(2)}
        for host in hosts.values():
            cleanup.callback(host.close)
        stack = Stack(folder, hosts)
        cleanup.callback(stack.close)

        def more_results():
            before = stored(cube)
            stack.wait(lambda: stored(cube) > before)

        more_results()
        (reader := Reader(cube)).start()
        kinds, deck = faults(stack, rng), []
        for _ in range(count):
            deck = deck or rng.sample(list(kinds), len(kinds))  # each kind, before any comes again
            kind, began = deck.pop(), time.monotonic()
            kinds[kind]()
            stack.pass_time(3)  # what was in flight is no sign of recovery
            more_results()
            survived[kind] += 1
            print(f"{kind}: results again after {time.monotonic() - began:.0f} s", flush=True)
        replications = lostat.open_cube(cube).results.sizes["replication"]

        def has_finished():
            runs = lostat.open_cube(cube).view.arrays().manifest.runs
            return any(run["finished"] and run["replications"] >= replications for run in runs)

        stack.wait(has_finished)
        reader.stop.set()
        reader.join()
    assert not reader.errors, reader.errors
    study = load_study(str(folder / "study.py"))
    quiet = lostat.run(study, folder / "quiet", replications=replications, workers=0)
    found = lostat.open_cube(cube).results.isel(replication=slice(replications))
    xr.testing.assert_equal(found, quiet.results)
    print(f"Survived {count} faults: {', '.join(f'{n} × {x}' for x, n in survived.items())}.")
    print(f"{reader.polls} reads, none in error. {replications} replications as in a quiet run.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=14)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.inside:
        private = ["unshare", "--net", *["--map-root-user"] * (os.getuid() != 0)]
        os.execvp("unshare", [*private, sys.executable, *sys.argv, "--inside"])
    folder = Path(tempfile.mkdtemp(prefix="lostat-soak-"))
    print(f"The logs are in {folder}", flush=True)
    soak(folder, options.faults, options.seed)
