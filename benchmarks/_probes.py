"""What the pipeline's benchmarks share: watching a study as it runs."""

import resource
import time

import psutil

from lostat.core.progress import Reporter
from lostat.study import stages
from lostat.study.clusters.pools import Resources
from lostat.study.options import Options


def cpu_with_children():
    """Return the CPU seconds so far of this process and of all that it has started."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    living = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))
    return time.process_time() + ended.ru_utime + ended.ru_stime + living


def watched_run(study, out, resources: Resources, tuning=None):
    """Run a study. Return (results stored, wall time, CPU time) at each batch, and at the end.

    The marks begin once every worker has joined, which leaves start-up aside.
    """
    reporter, marks = Reporter(study.name, show_progress=False), []

    def mark(progress):
        joined = progress.slots >= (resources.workers or 1)
        if joined and progress.finished > (marks[-1][0] if marks else 0):
            marks.append((progress.finished, time.perf_counter(), cpu_with_children()))

    reporter.listeners.append(mark)
    with stages.planned(study, out, Options(), reporter) as plan:
        stages.simulate(plan, resources, reporter, tuning)
        stages.store_summary(plan.writer)
    return [*marks, (marks[-1][0], time.perf_counter(), cpu_with_children())]
