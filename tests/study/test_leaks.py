"""A method that fills its process with memory."""

import subprocess
import sys

import numpy as np
import pytest
from studies import run, simple

import lostat

LEAKING = """
import resource, sys
import numpy as np, psutil
import lostat

KEPT = []

def leaking(data):
    KEPT.append(np.empty(25_000_000))
    return {"estimate": data}

methods = {"leaking": leaking, "sound": lambda data: {"estimate": data}}
study = lostat.Study("s", generate=lambda rng: rng.random(), methods=methods, replications=20)
lostat.run(study, sys.argv[1], replications=1, workers=0)
limit = psutil.Process().memory_info().vms + 2 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
lostat.run(study, sys.argv[1], workers=0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to that limit")
def test_a_process_that_a_leak_has_filled_is_replaced(tmp_path):
    done = subprocess.run([sys.executable, "-c", LEAKING, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("It is replaced whenever that happens") == 1
    results = lostat.open_cube(tmp_path).results
    assert (results.status == 0).all()
    np.testing.assert_array_equal(*results.estimate)


def test_a_call_that_asks_for_too_much_fails_alone(tmp_path):
    def greedy(data):
        return {"estimate": len(np.empty(2**55 if data[0] > 0 else 1))}

    cube = run(simple(methods={"greedy": greedy, "first": lambda data: data[0]}), tmp_path)
    results = cube.results.load()
    np.testing.assert_array_equal(results.status[:, 0] == 1, results.estimate[:, 1] > 0)
    assert cube.messages().message.str.startswith("MemoryError").all()
