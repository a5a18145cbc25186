"""The stages of a study as Prefect tasks, which take and return plain values.

Blocks are plain Dask tasks, which cost far less than Prefect's. A task runner pickles these
functions by value, with the globals that they use, so this module holds no state.
"""

import os
import threading
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any, cast

import xarray as xr
from prefect import states, task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.runtime import flow_run

from lostat.core.errors import RunError, UsageError
from lostat.core.progress import Reporter
from lostat.cube.format.folder import open_folder
from lostat.cube.format.manifest import read_manifest
from lostat.cube.measures.summary import store_summary
from lostat.cube.reader import as_cube
from lostat.cube.store.arrays import Arrays
from lostat.flows.artifacts import ProgressArtifact, publish_table
from lostat.flows.cancelling import CancelWatch, FlowCancelled
from lostat.flows.catalog import as_definition, published_figures
from lostat.flows.retrying import resuming
from lostat.flows.sharing import flow_cluster, one_at_a_time
from lostat.report.page import write_beside, write_page
from lostat.report.tidy import tidy
from lostat.study import stages
from lostat.study.definition.design import prepare
from lostat.study.options import Options
from lostat.study.planning.estimate import estimate
from lostat.study.planning.missing import count_missing


def _run_name(parameters: dict[str, Any]) -> str:
    """Name a task run after its study. A study file's name stands in until it is loaded."""
    name = getattr(parameters.get("study"), "name", None)
    if name is None and "study" in parameters:
        name = PurePath(str(parameters["study"])).stem
    with suppress(UsageError, RunError, OSError, TypeError):  # the task will say what is wrong
        name = name or as_cube(parameters["path"]).view.arrays().manifest.study
    return _named(name or "cube")


def _named(study: str) -> str:
    """Name the current task run after a study, and return that name."""
    context = TaskRunContext.get()
    if context is None:
        return study
    context.task_run.name = f"{context.task.name}-{study}"
    return context.task_run.name


# The cube is the cache, and it knows when a study has changed.
_stage = task(cache_policy=NO_CACHE, persist_result=False, task_run_name=cast(Any, _run_name))


@_stage
def plan(
    study: Any, out: str | os.PathLike[str], *, pilot: bool = True, **options: Any
) -> dict[str, Any]:
    """Find what a cube lacks of a study, and what that would cost. Nothing is stored.

    It raises what `simulate` would refuse, such as a study that has changed.

    Parameters
    ----------
    study, out, **options
        As for `simulate`.
    pilot : bool
        Whether to time a few replications, which takes some seconds, for the cost.

    Returns
    -------
    dict
        `study` and `out`; the numbers of `cells`, `replications` and `results`; how many results
        are `missing`; and the `core_seconds` and `cube_bytes` that those should take, which are
        None without a pilot.
    """
    options.pop("progress", None)
    out, stored, chosen = _request(out, options)
    with one_at_a_time():
        loaded = as_definition(study)
        _named(loaded.name)
        counts = count_missing(prepare(chosen.applied_to(loaded)), stored, chosen)
        cost = estimate(loaded, chosen) if pilot and counts.missing else None
    seconds = size = None if counts.missing else 0.0
    if cost is not None:
        share = counts.missing / cost.results
        seconds, size = float(share * cost.core_seconds), float(share * cost.cube_bytes)
    found = {"study": loaded.name, "out": out, **counts._asdict()}
    return found | {"core_seconds": seconds, "cube_bytes": size}


@_stage
def simulate(
    study: Any, out: str | os.PathLike[str], *, progress: bool = True, **options: Any
) -> str:
    """Run what is missing of a study. A retry resumes, and does not `redo` or `overwrite` again.

    The tasks of one flow run share a cluster: the one that they are given, or else that of
    prefect-dask's `DaskTaskRunner`, or else a local one that lasts until the flow run ends.

    Parameters
    ----------
    study : Study or str
        A study, a built-in name, `file.py` or `file.py:name`.
    out : str or path
        The cube. `{date}` becomes the time for which the flow run was scheduled.
    progress, **options
        As for `lostat.run`.

    Returns
    -------
    str
        The cube's path.
    """
    out, _, chosen = _request(out, options)
    with ExitStack() as stack:
        if chosen.resources().workers == 0:
            stack.enter_context(one_at_a_time())
        with one_at_a_time():
            loaded = as_definition(study)
            _named(loaded.name)
            # Bars from several threads would write over each other.
            is_main = threading.current_thread() is threading.main_thread()
            reporter = Reporter(loaded.name, progress and is_main)
            planned = stack.enter_context(stages.planned(loaded, out, chosen, reporter))
        try:
            with (
                flow_cluster(chosen.resources()) as cluster,
                ProgressArtifact(loaded.name) as artifact,
                CancelWatch() as watch,
            ):
                reporter.listeners += [artifact, watch]
                stages.simulate(planned, chosen.resources(), reporter, cluster=cluster)
        except FlowCancelled:
            message = f"The flow run was cancelled. What is finished is stored in {out}."
            return states.Cancelled(message=message)  # type: ignore[return-value]
        store_summary(planned.writer)
    return out


@_stage
def summarize(path: str | os.PathLike[str]) -> xr.Dataset:
    """Return a cube's summary, and show it in Prefect as a table.

    Parameters
    ----------
    path : str or path
        The cube, as `simulate` returns it.

    Returns
    -------
    xarray.Dataset
        As from `Cube.summary`.
    """
    summary = as_cube(path).summary()
    publish_table(tidy(summary), summary.attrs["study"])
    return summary


@_stage
def report(path: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> str:
    """Write a cube's HTML report.

    Parameters
    ----------
    path : str or path
        The cube, as `simulate` returns it.
    out : str or path, optional
        The file to write; by default `name.html` beside `name.zarr`.

    Returns
    -------
    str
        The report's path.
    """
    cube = as_cube(path)
    with one_at_a_time():
        if out is None:
            return str(write_beside(cube, published_figures(cube)))
        write_page(cube, file := dated(out), published_figures(cube))
    return file


def dated(out: Any, when: datetime | None = None) -> str:
    """Put the time for which a flow run was scheduled, by default this one, in place of {date}."""
    if "{date}" not in str(out):
        return str(out)
    when = when or flow_run.scheduled_start_time or datetime.now(UTC)
    return str(out).replace("{date}", f"{when.astimezone(UTC):%Y-%m-%dT%H%M%SZ}")


def _request(out: Any, options: dict[str, Any]) -> tuple[str, Arrays | None, Options]:
    """Return the cube's path, its arrays or None if it is new, and this attempt's options."""
    chosen, folder = Options.named(options), open_folder(out := dated(out))
    manifest, _ = read_manifest(folder)
    stored = None if manifest is None else Arrays(folder, manifest)
    return out, stored, resuming(chosen, manifest.runs if manifest else [])
