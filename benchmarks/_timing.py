"""Measuring time and memory. It imports no lostat, so it serves an earlier release too."""

import json
import resource
import subprocess
import sys
import time

import numpy as np


def seconds(*calls, rounds=5, least=0.05):
    """The least CPU time of each call, in rounds that take turns."""
    best = np.full(len(calls), np.inf)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            count, start = 0, time.process_time()
            while (spent := time.process_time() - start) < least or not count:
                call()
                count += 1
            best[k] = min(best[k], spent / count)
    return best


def timed(function, spent):
    """Return the function, with the CPU time of each call added to the list `spent`."""

    def call(*arguments):
        start = time.process_time()
        answer = function(*arguments)
        spent.append(time.process_time() - start)
        return answer

    return call


def in_new_process(script, *arguments):
    """Run `script ARGUMENTS`, and return the JSON that it prints."""
    return json.loads(subprocess.check_output([sys.executable, script, *map(str, arguments)]))


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)
