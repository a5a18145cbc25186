"""Running the `lostat` command, and other servers, as real processes."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

import lostat
from lostat.cube.format.names import OK

BIN = Path(sys.executable).parent

# A study that the tests can slow down without changing it, so that there is time to interfere.
SLOW_STUDY = """
import os, time
import lostat

def mean(data):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if data[0] > 1.5:
        raise ValueError("too large")
    return {"estimate": data.mean(), "low": data.min(), "high": data.max()}

study = lostat.Study(
    name="slow",
    factors={"n": [3, 4]},
    generate=lambda rng, n: rng.normal(size=n),
    truth=0,
    methods={"mean": mean},
    replications=150,
)
"""


def lostat_command(*arguments, cwd=None, **environment):
    """Run to the end."""
    return subprocess.run(
        [BIN / "lostat", *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


@contextmanager
def started(program, *arguments, cwd=None, output=subprocess.PIPE, **environment):
    """Start a program in a process group of its own, and end that group afterwards."""
    process = subprocess.Popen(
        [BIN / program, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition, process=None, seconds=300):
    """Return the condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if process is not None and process.poll() is not None:
            raise AssertionError(f"the process ended early: {process.communicate()[1]}")
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.2)
    return found


def stored(cube):
    """Count the results in a cube that may not exist yet."""
    try:
        return int((lostat.open_cube(cube).view.arrays().read("status") == OK).sum())
    except ValueError:
        return 0


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(alive, processes))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def addresses_in_use(processes):
    """Return every IP address that these processes listen on or talk to."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            for link in process.net_connections("inet"):
                found |= {end.ip for end in (link.laddr, link.raddr) if end}
    return found
