"""The stages of a run as plain functions, and `run`, which calls them without Prefect."""

import os
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from lostat.core.errors import RunError
from lostat.core.progress import Progress, Reporter
from lostat.cube.format.names import FAILED
from lostat.cube.measures.boxes import BoxSummary
from lostat.cube.measures.summary import store_summary
from lostat.cube.reader import Cube
from lostat.cube.store.writer import CubeWriter, writing
from lostat.study.clusters.pools import Cluster, Resources
from lostat.study.definition.definition import Definition
from lostat.study.definition.design import prepare
from lostat.study.definition.study import Study
from lostat.study.execution.attempts import users_frames
from lostat.study.execution.blocks import Done
from lostat.study.execution.hosts import Pool
from lostat.study.options import Options
from lostat.study.planning import alignment
from lostat.study.planning.plan import FIRST, Plan
from lostat.study.planning.planner import Planner, Tuning


def run(
    study: Study | Definition,
    out: str | os.PathLike[str],
    *,
    replications: int | None = None,
    add_replications: int | None = None,
    seed: int | None = None,
    factors: Mapping[str, Any] | None = None,
    precision: float | None = None,
    workers: int | None = None,
    scheduler: str | os.PathLike[str] | None = None,
    client: Any = None,
    slurm: Mapping[str, Any] | None = None,
    worker_wait: float | None = None,
    timeout: float | None = None,
    keep_trials: int | None = None,
    redo: str | Iterable[str] = (),
    retry_failed: bool = False,
    accept_changes: bool = False,
    overwrite: bool = False,
    shard: str | tuple[int, int] | None = None,
    dashboard: int | None = None,
    progress: bool = True,
) -> Cube:
    """Run a study, or what is missing of it, and return its cube.

    Parameters
    ----------
    study : Study
    out : str or path
        The cube's folder, or an fsspec URL. If it holds this study already, the run extends it.
    replications, seed : int, optional
        In place of the study's own.
    add_replications : int, optional
        Add this many to those stored. After a run that did not finish, complete that one instead.
    factors : mapping, optional
        Other levels for some factors, such as ``{"n": [10, 20]}``. ``"method"`` picks methods.
        The columns of the scenarios and the settings of methods count as factors.
    precision : float, optional
        Stop each cell once the standard errors of its coverage and rejection rates reach this.
    workers : int, optional
        Local processes; by default one for each core. With 0, everything runs in this process.
    scheduler : str or path, optional
        The address of a Dask scheduler, or its scheduler file.
    client : distributed.Client, optional
        A client of your own. It is left open.
    slurm : mapping, optional
        Start workers as SLURM jobs, with the settings of ``lostat run --slurm``.
    worker_wait : float, optional
        The seconds after which to give up on a cluster that has no worker.
    timeout : float, optional
        The seconds that a method may take on one replication before it counts as failed.
    keep_trials : int, optional
        The number of first replications whose trial points are stored; 100 by default.
    redo : str or list of str
        Methods whose stored results are dropped and computed again.
    retry_failed : bool
        Run failed replications again, on the same data.
    accept_changes : bool
        Keep the stored results although the study has changed, and record that.
    overwrite : bool
        Drop the cube that `out` holds, and start again. Nothing but a cube is ever removed.
    shard : str or pair, optional
        Do one share of the study, such as ``"2/8"`` or ``(2, 8)``, for `merge` to join. It runs
        in this process unless `workers` is given.
    dashboard : int, optional
        A port on loopback for Dask's dashboard. It needs the extra ``[dashboard]``.
    progress : bool
        Show progress on stderr.

    Returns
    -------
    Cube
        As from `open_cube`.
    """
    return run_stages(study, out, Options.among(locals()), progress=progress)


def run_stages(
    study: Study | Definition,
    out: str | os.PathLike[str],
    options: Options,
    tuning: Tuning | None = None,
    *,
    progress: bool = True,
) -> Cube:
    """Plan, simulate and summarize."""
    reporter = Reporter(getattr(study, "name", ""), progress)
    with planned(study, out, options, reporter) as plan:
        simulate(plan, options.resources(), reporter, tuning)
        store_summary(plan.writer)
    return Cube(out)


@contextmanager
def planned(
    study: Study | Definition, out: str | os.PathLike[str], options: Options, reporter: Reporter
) -> Iterator[Plan]:
    """Check the study, then hold the cube's lock while the plan is in use."""
    design = prepare(options.applied_to(study))
    with writing(out) as writer:
        reporter.listeners.append(_ShownProgress(writer))
        yield Plan(design, writer, options, reporter.tell)


def check(study: Definition, out: str | os.PathLike[str], options: Options) -> None:
    """Raise any `UsageError` that planning would raise, without changing the stored results."""
    design = prepare(options.applied_to(study))
    with writing(out) as writer:
        alignment.compare(design, writer.stored, options)


def simulate(
    plan: Plan,
    resources: Resources,
    reporter: Reporter,
    tuning: Tuning | None = None,
    cluster: Cluster | None = None,
) -> int:
    """Compute and store what the plan finds missing. Return the number of new results.

    A large cube is summarized too, while the workers are there to share that. A `cluster`
    that is given is left open.
    """
    tuning = tuning or Tuning()
    planner = Planner(plan, tuning)
    if planner.undone:
        location = plan.writer.folder.location
        with (
            reporter,
            nullcontext(cluster) if cluster else Cluster(resources) as used,
            used.pool(plan.design, location, reporter.tell, resources.patience) as pool,
        ):
            parts = drive(plan, planner, pool, reporter)
            if planner.is_large:
                store_summary(plan.writer, parts, pool.spread if pool.slots > 1 else None)
    if any(lane.checkpoints and lane.checkpoints.has_derived for lane in plan.lanes):
        reporter.tell("the precision does not apply to rates derived from a standard error")
    if short := plan.cells_short:
        reporter.tell(
            f"{short:,} of {len(plan.lanes):,} cells ran out of replications before reaching the "
            f"precision {plan.options.precision:g}; ask for more than {plan.replications:,}"
        )
    plan.finish()
    return planner.finished


def drive(plan: Plan, planner: Planner, pool: Pool, reporter: Reporter) -> list[BoxSummary]:
    """Submit blocks to the pool until no work is left, storing results while others run.

    Return the parts of the summary that came with the blocks.
    """
    watch, in_flight = _FailureWatch(plan, reporter), 0
    parts: list[BoxSummary] = []

    def fill() -> None:
        """Submit blocks until the pool has no room, or none is ready."""
        nonlocal in_flight
        planner.slots = pool.slots
        while in_flight < pool.room and (block := planner.next_block()) is not None:
            pool.submit(block)
            in_flight += 1

    while planner.undone:
        fill()
        finished = pool.finished()
        began = time.monotonic()
        in_flight -= len(finished)
        for block, done in finished:
            planner.absorb(block, done)
            parts += done.summaries
        outcomes = [each for _, done in finished for each in (done, *done.more)]
        records = [done.records for done in outcomes if done.records is not None]
        if finished:
            plan.writer.make_room(records)  # first, so that the next blocks get the new layout
            planner.survey()
            fill()
        if records:
            plan.writer.write(records)
            for cell in {found.cell for found in records}:
                planner.stored(cell)
            cost = (time.monotonic() - began) / len(finished)
            planner.driver_cost += 0.2 * (cost - planner.driver_cost)
        left = planner.seconds_left / pool.slots
        reporter.update(Progress(planner.finished, planner.undone, left, pool.slots))
        for done in outcomes:
            watch.see(done)
    if watch.failures and plan.design.study.allotments is None:  # a search counts its own
        reporter.tell(
            f"{watch.failures:,} of {planner.finished:,} results failed; "
            f"`lostat status {plan.writer.folder.location}` says why"
        )
    return parts


class _ShownProgress:
    """Puts the latest progress where `lostat status` finds it."""

    def __init__(self, writer: CubeWriter) -> None:
        self._writer = writer
        self._recent: deque[tuple[float, int]] = deque([(time.monotonic(), 0)])

    def __call__(self, progress: Progress) -> None:
        now, recent = time.monotonic(), self._recent
        if progress.finished > recent[-1][1]:
            recent.append((now, progress.finished))
        if len(recent) > 2 and recent[0][1] == 0:
            recent.popleft()  # the start-up says nothing of the speed
        while len(recent) > 20 and now - recent[1][0] > 300:
            recent.popleft()
        rate = (progress.finished - recent[0][1]) / max(now - recent[0][0], 1e-3)
        ends, stored = time.time() + progress.seconds_left, time.time() - (now - recent[-1][0])
        self._writer.show(
            undone=progress.undone, rate=rate, ends=ends, stored=stored, slots=progress.slots
        )


class _FailureWatch:
    """Counts failures, prints each caution once, and stops the run if a method always fails."""

    def __init__(self, plan: Plan, reporter: Reporter) -> None:
        self._plan, self._reporter = plan, reporter
        self._told: set[str] = set()
        self.failures = 0

    def see(self, done: Done) -> None:
        """Take in a finished block. Raise if a method has failed on all its first tries."""
        plan, records = self._plan, done.records
        for caution in done.cautions:
            if caution not in self._told:
                self._told.add(caution)
                self._reporter.tell(caution)
        if records is None or not done.tracebacks:
            return
        failed = records.status == FAILED
        self.failures += int(failed.sum())
        if not plan.options.stop_at_broken:
            return
        plan.early_failures += failed[:, records.replications < FIRST].sum(axis=1)
        for row in np.flatnonzero(plan.early_failures == plan.early_total):
            if (method := records.methods[row]) in done.tracebacks:
                # With the user's frames at the end of its traceback, a debugger opens there.
                error = done.errors.get(method)
                raise RunError(
                    f"the method {method!r} failed on its first {FIRST} replications in every "
                    f"cell:\n{done.tracebacks[method]}"
                ).with_traceback(users_frames(error) if error else None)
