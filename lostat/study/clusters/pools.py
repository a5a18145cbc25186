"""From the user's choice of workers to a pool that runs blocks."""

import hashlib
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

from lostat.core.errors import RunError, UsageError
from lostat.core.progress import Reporter
from lostat.study.clusters import dashboard
from lostat.study.clusters.local_cluster import LocalCluster
from lostat.study.clusters.slurm import SlurmCluster, read_settings
from lostat.study.definition.checks import whole_number
from lostat.study.definition.design import Design
from lostat.study.execution.hosts import InProcess, Pool

_PATIENCE = 300.0
_PATIENCE_IN_A_QUEUE = 48 * 3600.0


@dataclass(frozen=True)
class Resources:
    """The user's choice of workers. By default, there is one on each core of this machine."""

    workers: int | None = None
    scheduler: str | os.PathLike[str] | None = None  # an address, or a scheduler file
    client: Any = None
    patience: float | None = None  # the seconds to wait while there is no worker
    slurm: Mapping[str, Any] | None = None
    dashboard: int | None = None  # a port

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.workers, self.scheduler, self.client, self.slurm)) > 1:
            raise UsageError("give only one of workers, scheduler, client and slurm")
        if self.patience is not None and not self.patience > 0:
            raise UsageError(f"the wait for workers must be positive; got {self.patience}")
        if self.dashboard is not None:
            if self.workers == 0 or self.scheduler is not None or self.client is not None:
                raise UsageError("the dashboard is for workers that the run starts itself")
            dashboard.check(self.dashboard)
        if self.slurm is not None:
            read_settings(self.slurm)
        if self.workers is not None:
            whole_number(self.workers, "workers", 0)
            if self.workers > max(8 * (os.cpu_count() or 1), 16):
                raise UsageError(f"{self.workers} workers are too many for {os.cpu_count()} cores")

    @property
    def is_elsewhere(self) -> bool:
        """Whether the workers may be on other machines."""
        return any(x is not None for x in (self.scheduler, self.client, self.slurm))

    @property
    def is_chosen(self) -> bool:
        """Whether the user has asked for particular workers, or for a dashboard."""
        return self.is_elsewhere or self.workers is not None or self.dashboard is not None


Connection = tuple[Any, Callable[[], None] | None]


class Cluster:
    """The processes and connections of a run's workers, started when first needed.

    One that `is_shared` serves several runs, one after another or at once from their threads.
    """

    def __init__(self, resources: Resources, *, is_shared: bool = False) -> None:
        self._resources, self._is_shared = resources, is_shared
        self._stack = ExitStack()
        self._lock = threading.RLock()
        self._connection: Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._connection = None
            self._stack.close()

    @contextmanager
    def pool(
        self, design: Design, location: str, tell: Callable[[str], None], patience: float | None
    ) -> Iterator[Pool]:
        """Start or reach the workers, and give them a study for as long as the pool is in use."""
        resources, package = self._resources, design.package
        if resources.workers == 0:
            with closing(InProcess(package)) as inside:
                yield inside
            return
        client, replace_ended = self.connect(tell)
        from lostat.study.clusters.dask_pool import DaskPool

        # Named after the cube, so that a resumed run replaces what a killed one left behind.
        place = location if "://" in location else socket.gethostname() + os.path.abspath(location)
        name = f"lostat-{hashlib.sha256(place.encode()).hexdigest()[:16]}"
        patience = patience or (_PATIENCE_IN_A_QUEUE if resources.slurm else _PATIENCE)
        if resources.is_elsewhere:
            package = replace(package, bulk=package.bulk.portable())
        pool = DaskPool(client, design.study, package, name, tell, patience, replace_ended)
        try:
            yield pool
        finally:
            pool.close(workers_go_on=self._is_shared or replace_ended is None)

    def connect(self, tell: Callable[[str], None] | None = None) -> Connection:
        """Return a Dask client and, if the workers are ours, what replaces those that end."""
        with self._lock:
            if self._connection is None or self._connection[0].status != "running":
                self.close()
                self._connection = self._start(tell or Reporter("").tell)
            return self._connection

    def _start(self, tell: Callable[[str], None]) -> Connection:
        """Start or connect to the cluster, and return what `connect` does."""
        resources = self._resources
        levels = self._stack.enter_context(ExitStack())  # restored last, after Dask has closed
        if resources.client is not None:
            return resources.client, None
        if resources.scheduler is not None:
            _silence_dask(levels)
            return self._stack.enter_context(_connect(os.fspath(resources.scheduler))), None
        from dask.system import CPU_COUNT

        ours = (
            LocalCluster(int(resources.workers or CPU_COUNT))
            if resources.slurm is None
            else SlurmCluster(resources.slurm, tell)
        )
        self._stack.callback(ours.close)
        _silence_dask(levels)
        client = ours.connect(dashboard.scheduler_options(resources.dashboard))
        if resources.dashboard is not None:
            tell(f"Dask's dashboard is at {dashboard.link(client)}")

        def replace_ended() -> None:
            with self._lock:
                ours.replace_ended()

        return client, replace_ended


def _silence_dask(undo: ExitStack) -> None:
    """Turn Dask's logging off until `undo` closes. The run reports troubles itself."""
    import distributed  # noqa: F401  # importing it sets the levels

    for name in ("distributed", "distributed.client"):
        log = logging.getLogger(name)
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)


def _connect(scheduler: str) -> Any:
    """Reach a scheduler. TLS files and time limits come from Dask's own configuration."""
    from distributed import Client

    is_file = "://" not in scheduler and (os.path.exists(scheduler) or ":" not in scheduler)
    if is_file and not os.path.isfile(scheduler):
        raise UsageError(f"{scheduler} is neither a scheduler file nor an address with a port")
    try:
        return Client(
            **{"scheduler_file" if is_file else "address": scheduler}, set_as_default=False
        )
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise RunError(f"cannot connect to the scheduler {scheduler}: {reason}") from None
