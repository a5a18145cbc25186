"""From the user's choice of workers to a pool that runs blocks."""

import hashlib
import logging
import os
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

from lostat.core.errors import RunError, UsageError
from lostat.core.progress import Reporter
from lostat.study.clusters import dashboard
from lostat.study.clusters.local_cluster import LocalCluster
from lostat.study.clusters.slurm import SlurmCluster, read_settings
from lostat.study.definition.checks import whole_number
from lostat.study.definition.shipping import Package
from lostat.study.execution.hosts import InProcess, Pool

_PATIENCE = 300.0
_PATIENCE_IN_A_QUEUE = 48 * 3600.0


@dataclass(frozen=True)
class Resources:
    """Where a run's blocks go. With none given, to a worker on each core of this machine."""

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


class Cluster:
    """Holds the processes and connections of one run."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._stack = ExitStack()
        self._levels = self._stack.enter_context(ExitStack())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def pool(self, package: Package, location: str, tell: Callable[[str], None]) -> Pool:
        """Start or reach the workers, and give them the study."""
        resources = self._resources
        if resources.workers == 0:
            inside = InProcess(package)
            self._stack.callback(inside.close)
            return inside
        client, tend = self.connect(tell)
        from lostat.study.clusters.dask_pool import DaskPool

        # Named after the cube, so that a resumed run replaces what a killed one left behind.
        place = location if "://" in location else socket.gethostname() + os.path.abspath(location)
        name = f"lostat-{hashlib.sha256(place.encode()).hexdigest()[:16]}"
        patience = resources.patience or (_PATIENCE_IN_A_QUEUE if resources.slurm else _PATIENCE)
        if any(x is not None for x in (resources.scheduler, resources.client, resources.slurm)):
            package = replace(package, bulk=package.bulk.portable())
        pool = DaskPool(client, package, name, tell, patience, tend)
        self._stack.callback(pool.close)
        return pool

    def connect(
        self, tell: Callable[[str], None] | None = None
    ) -> tuple[Any, Callable[[], None] | None]:
        """Return a Dask client and, if the workers are ours, what replaces those that end."""
        resources, tell = self._resources, tell or Reporter("").tell
        if resources.client is not None:
            return resources.client, None
        if resources.scheduler is not None:
            self._silence_dask()
            return self._stack.enter_context(_connect(os.fspath(resources.scheduler))), None
        from dask.system import CPU_COUNT

        ours = (
            LocalCluster(int(resources.workers or CPU_COUNT))
            if resources.slurm is None
            else SlurmCluster(resources.slurm, tell)
        )
        self._stack.callback(ours.close)
        self._silence_dask()
        client = ours.connect(dashboard.scheduler_options(resources.dashboard))
        if resources.dashboard is not None:
            tell(f"Dask's dashboard is at {dashboard.link(client)}")
        return client, ours.tend

    def _silence_dask(self) -> None:
        """The run says in its own words what goes wrong with a cluster that it has set up."""
        import distributed  # noqa: F401  # importing it sets the levels

        for name in ("distributed", "distributed.client"):
            log = logging.getLogger(name)
            self._levels.callback(log.setLevel, log.level)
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
