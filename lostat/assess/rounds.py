"""Several runs into one cube on one set of workers, each chosen from the results before it."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import NamedTuple, Self

import numpy as np

from lostat.core.arguments import Seed, random_generator
from lostat.core.errors import RunError
from lostat.core.progress import Reporter
from lostat.cube.format.names import FAILED, NOT_WANTED, PENDING
from lostat.cube.measures.summary import measures_of_run, store_summary
from lostat.cube.reader import Cube
from lostat.cube.store.writer import CubeWriter
from lostat.study.clusters.pools import Cluster, Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.definition import Definition
from lostat.study.definition.study import Study
from lostat.study.options import Options
from lostat.study.stages import planned, simulate


def seed_from(rng: Seed) -> int:
    """Return the seed of a study that a caller's `rng` stands for."""
    if isinstance(rng, int | np.integer):
        return whole_number(rng, "rng", 0)
    return int(random_generator(rng).integers(2**53))


class Reading(NamedTuple):
    """A cell's measures as (value, error), each shaped (method, estimand, batch)."""

    methods: list[str]
    measures: dict[str, tuple[np.ndarray, np.ndarray]]
    failed: np.ndarray  # for each method


class Rounds:
    """With no `out`, the cube is in a temporary folder that lasts as long as `finish`'s result."""

    def __init__(
        self, out: str | os.PathLike[str] | None, resources: Resources, progress: bool
    ) -> None:
        self._resources, self._progress = resources, progress
        self._stack, self._first = ExitStack(), True
        self._temporary = tempfile.mkdtemp(prefix="lostat-") if out is None else None
        self._out = os.path.join(self._temporary or "", "cube.zarr") if out is None else out

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        if self._temporary:
            shutil.rmtree(self._temporary, ignore_errors=True)

    def run(self, study: Study | Definition, title: str) -> None:
        """Compute what the cube lacks of this study."""
        reporter = Reporter(f"{study.name}: {title}", self._progress)
        # Later rounds seek out hard cells, where failing every time is a finding.
        options = Options(stop_at_broken=self._first)
        with planned(study, self._out, options, reporter) as plan:
            if any(lane.spans for lane in plan.lanes):
                self._start_workers()
            simulate(plan, self._resources, reporter)
        self._first = False

    def read(
        self, labels: Mapping[str, str], count: int, alpha: float, batches: int = 1
    ) -> Reading:
        """Summarize a cell's first `count` replications, whatever else an earlier run stored."""
        arrays = Cube(self._out).view.arrays()
        manifest = arrays.manifest
        cell = [levels.index(labels[name]) for name, levels in manifest.labels.items()]
        size = count // batches
        runs = (range(i * size, (i + 1) * size) for i in range(batches))
        parts = [measures_of_run(arrays, cell, run, alpha) for run in runs]
        stacked = {name: np.stack([part[name] for part in parts], axis=-1) for name in parts[0]}
        found = {name: (value, error) for name, (value, error) in stacked.items()}
        status = arrays.read("status", (*cell, slice(None), slice(0, count)))
        return Reading(manifest.methods, found, (status == FAILED).sum(axis=1))

    def finish(self) -> Cube:
        """Mark what no round asked for as not wanted, so that the cube reads as complete."""
        self._stack.close()
        with CubeWriter(self._out) as writer:
            for window in writer.arrays.windows():
                status = writer.arrays.read("status", window)
                if (status == PENDING).any():
                    writer.about_to_change()
                    status[status == PENDING] = NOT_WANTED
                    writer.arrays["status"][window] = status
            store_summary(writer)
        cube = Cube(self._out)
        if self._temporary:
            # Selections and lazy results share the folder, and may outlive the cube.
            weakref.finalize(cube.view.folder, shutil.rmtree, self._temporary, ignore_errors=True)
            self._temporary = None
        return cube

    def _start_workers(self) -> None:
        """Start local workers once. Each round would otherwise pay seconds for its own."""
        given = self._resources
        if given.workers == 0 or given.client is not None or given.scheduler is not None:
            return
        client, tend = self._stack.enter_context(Cluster(given)).connect()
        self._resources = Resources(client=client)
        stop = threading.Event()
        keeper = threading.Thread(target=_tend, args=(tend, stop), daemon=True)
        keeper.start()
        self._stack.callback(keeper.join)
        self._stack.callback(stop.set)


def _tend(tend: Callable[[], None], stop: threading.Event) -> None:
    with suppress(RunError):  # the run then reports that it has no worker
        while not stop.wait(0.2):
            tend()
