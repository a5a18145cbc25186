"""Telling a retry from a new request, by the keys in a cube's log of runs.

A key is `FLOW/ATTEMPT/TASK`: the flow run, the number of its attempt, and the task run. Prefect
keeps a task run's id over its own retries, and makes new task runs when it retries the flow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from prefect.runtime import flow_run, task_run

from lostat.study.options import Options


def runs_of(flow_run_id: Any, runs: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the entries that a flow run has made in a log."""
    return [run for run in runs if (run["key"] or "").partition("/")[0] == str(flow_run_id)]


def resuming(options: Options, runs: Sequence[dict[str, Any]]) -> Options:
    """Return the options with a `key` that identifies this task run in the cube's log.

    On a retry they leave out what must happen only once, such as `redo`.
    """
    flow = flow_run.id or task_run.id
    key = f"{flow}/{flow_run.run_count}/{task_run.id}"
    # Within each attempt of the flow, the first entry of each task that wrote this cube.
    attempts: dict[str, dict[str, dict[str, Any]]] = {}
    for run in runs_of(flow, runs):
        attempts.setdefault(run["key"].rpartition("/")[0], {}).setdefault(run["key"], run)
    before = [*attempts.get(key.rpartition("/")[0], {}), key].index(key)
    begun = [[*tasks.values()][before] for tasks in attempts.values() if len(tasks) > before]
    if not begun:
        return replace(options, key=key)
    options = replace(options, key=key, redo=(), overwrite=False)
    if options.add_replications is None:
        return options
    return replace(options, add_replications=None, replications=begun[0]["replications"])
