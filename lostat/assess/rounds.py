"""Several runs into one cube on one set of workers, each chosen from the results before it.

A round is a list of jobs. A job's numbers follow from the seed, its cell and its replications, so a
search that starts again chooses the same jobs, and finds those that are stored. Replications that
no choice has seen are fresh: a figure from them is not biased by the search.
"""

import math
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, Self

import numpy as np

from lostat.core.arguments import Seed, random_generator
from lostat.core.errors import RunError, unknown
from lostat.core.progress import Reporter
from lostat.cube.format.layout import longest_chunk
from lostat.cube.measures.boxes import applicable, count_statuses, evaluate, measures_of
from lostat.cube.measures.catalog import Measure
from lostat.cube.measures.sample import Sample, Source, Window
from lostat.cube.measures.summary import store_summary
from lostat.cube.reader import Cube
from lostat.cube.store.arrays import Arrays
from lostat.study.clusters.pools import Cluster, Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.definition import Allotment, Definition
from lostat.study.options import Options
from lostat.study.planning.planner import Tuning
from lostat.study.stages import planned, simulate, writing

# No round summarizes the cube, however large it is.
_TUNING = Tuning(spread_summary=sys.maxsize)
_MOST_SUMMARIZED = 2**20  # places for results, at the end. Most of a search's are empty.


def seed_from(rng: Seed) -> int:
    """Return `rng` as a study's seed if it is an integer, and else draw a seed from it."""
    if isinstance(rng, int | np.integer):
        return whole_number(rng, "rng", 0)
    return int(random_generator(rng).integers(2**53))


class Job(NamedTuple):
    """Some replications of one method in one cell, with the alpha and the estimand to read."""

    labels: Mapping[str, str]
    method: str
    replications: range
    alpha: float
    estimand: str | None = None


class Reading(NamedTuple):
    """A job's measure and its error, the replications behind it, and those that failed."""

    value: float
    error: float
    n: int
    failed: int


class Rounds:
    """Runs a search's rounds into one cube.

    With no `out`, the cube is in a temporary folder that lasts as long as `finish`'s result.

    `longest` is about the most replications that a cell will get, for which chunks are laid out.
    """

    _arrays: Arrays

    def __init__(
        self,
        out: str | os.PathLike[str] | None,
        resources: Resources,
        progress: bool,
        longest: int = 1,
    ) -> None:
        self._resources, self._progress = resources, progress
        self._stack, self._number, self._least = ExitStack(), 0, min(longest, longest_chunk(1))
        self._temporary = tempfile.mkdtemp(prefix="lostat-") if out is None else None
        self._out = os.path.join(self._temporary or "", "cube.zarr") if out is None else out

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        if self._temporary:
            shutil.rmtree(self._temporary, ignore_errors=True)

    def run(self, study: Definition, jobs: Iterable[Job], title: str) -> None:
        """Compute what the cube lacks of these jobs, whose cells are among the study's."""
        allotments: dict[tuple[str, ...], Allotment] = {}
        for job in jobs:
            cell, part = tuple(job.labels[name] for name in study.factors), job.replications
            methods, other = allotments.get(cell, (frozenset(), part))
            both = range(min(part.start, other.start), max(part.stop, other.stop))
            allotments[cell] = Allotment(methods | {job.method}, both)
        study = study.changed(max(self._least, *(x.replications.stop for x in allotments.values())))
        study.allotments, study.is_later_round = allotments, self._number > 0
        self._number += 1
        reporter = Reporter(f"{study.name}, round {self._number}: {title}", self._progress)
        # Later rounds seek out hard cells, where failing every time is a finding.
        options = Options(stop_at_broken=not study.is_later_round)
        with planned(study, self._out, options, reporter) as plan:
            if any(lane.spans for lane in plan.lanes):
                self._start_workers()
            simulate(plan, self._resources, reporter, _TUNING)
            self._arrays = plan.writer.arrays
        manifest = self._arrays.manifest
        self._places = {
            dim: {label: slice(i, i + 1) for i, label in enumerate(labels)}
            for dim, labels in (manifest.labels | {"method": manifest.methods}).items()
        }
        self._sources: dict[float, Source] = {}

    def sample(self, job: Job) -> Sample:
        """Return a job's replications only, although the cube may hold more of that cell."""
        labels = {**job.labels, "method": job.method}
        source = self._sources.setdefault(job.alpha, Source(self._arrays, [job.alpha]))
        box = tuple(places[labels[dim]] for dim, places in self._places.items())
        return Sample(source, box, job.replications)

    def measure(self, name: str) -> Measure:
        """Find a measure by name. The means of users' keys are known once a round has run."""
        measures = {x.name: x for x in measures_of(self._arrays)}
        if name not in measures:
            raise unknown("measure", name, measures)
        return measures[name]

    def read(self, job: Job, name: str) -> Reading:
        """Return one measure of a job. It is NaN where the method does not give it."""
        sample = self.sample(job)
        with np.errstate(all="ignore"):
            measures = applicable(sample, [self.measure(name)])
            failed = count_statuses(sample, lambda w: w.status, measures.values())[
                "n_failed"
            ].item()
            if not measures:
                return Reading(math.nan, math.nan, 0, failed)
            found = evaluate(sample, measures)[0]
        place = self._estimand(job)
        value, error, count = (np.resize(x, sample.shape[-1])[place].item() for x in found)
        return Reading(value, error, count, failed)

    def series(self, job: Job, sample: Sample, series: Callable[[Window], Any]) -> np.ndarray:
        """Return a value for each of a job's replications."""
        with np.errstate(all="ignore"):
            return np.asarray(
                sample.whole(series).reshape(sample.shape[-1], -1)[self._estimand(job)]
            )

    def finish(self) -> Cube:
        """Stop the workers, and return the cube. A large one is summarized only when asked."""
        self._stack.close()
        if math.prod(self._arrays.specs["estimate"].shape) < _MOST_SUMMARIZED:
            with writing(self._out) as writer:
                store_summary(writer)
        cube = Cube(self._out)
        if self._temporary:
            # Selections and lazy results share the folder, and may outlive the cube.
            weakref.finalize(cube.view.folder, shutil.rmtree, self._temporary, ignore_errors=True)
            self._temporary = None
        return cube

    def _estimand(self, job: Job) -> int:
        """Return the position of a job's estimand in the cube."""
        return (
            self._arrays.manifest.estimands.index(job.estimand)
            if self._arrays.manifest.estimands and job.estimand
            else 0
        )

    def _start_workers(self) -> None:
        """Start local workers once. Each round would otherwise pay seconds for its own."""
        given = self._resources
        if given.workers == 0 or given.client is not None:
            return
        client, replace_ended = self._stack.enter_context(Cluster(given)).connect()
        self._resources = Resources(client=client)
        if replace_ended is not None:
            stop = threading.Event()
            keeper = threading.Thread(
                target=_keep_replacing, args=(replace_ended, stop), daemon=True
            )
            keeper.start()
            self._stack.callback(keeper.join)
            self._stack.callback(stop.set)


def _keep_replacing(replace_ended: Callable[[], None], stop: threading.Event) -> None:
    """Replace the workers that end, until told to stop."""
    with suppress(RunError):  # the run then reports that it has no worker
        while not stop.wait(0.2):
            replace_ended()
