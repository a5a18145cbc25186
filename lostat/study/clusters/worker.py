"""The Dask worker's side: the plugin that carries a study, and the task that runs a block."""

import asyncio
import logging
import multiprocessing
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any

import dask.config
from distributed import Event, Worker, WorkerPlugin, get_worker

from lostat.core.errors import RunError, UsageError
from lostat.study.definition.shipping import Package
from lostat.study.execution.blocks import Block, Done
from lostat.study.execution.hosts import Host


@dataclass(frozen=True)
class Refusal:
    """A worker will not run the study, because its results could differ."""

    address: str
    name: str
    differences: list[str]


class StudyPlugin(WorkerPlugin):
    """Carries a study to every worker, including those that join later."""

    def __init__(self, package: Package) -> None:
        self.package = package

    def setup(self, worker: Worker) -> None:
        if multiprocessing.parent_process() is not None:
            # Dask's nanny has spawned this worker as a daemon. Undo both, so that a method can
            # start processes as it does on a local cluster.
            multiprocessing.current_process().daemon = False
            multiprocessing.set_start_method(None, force=True)
        self.host = Host(self.package)
        self.differences: list[str] | None = None

    def teardown(self, worker: Worker) -> None:
        self.host.close()


def run_task(plugin_name: str, key: str, block: Block) -> Done | Refusal | UsageError:
    """Run one block on this worker."""
    worker = get_worker()
    plugin: Any = worker.plugins.get(plugin_name)
    if plugin is None:
        raise RunError(f"the worker {worker.name} did not receive the study")
    if plugin.differences is None:
        plugin.differences = plugin.package.differences()
    if plugin.differences:
        return Refusal(worker.address, str(worker.name), plugin.differences)
    # The scheduler keeps this flag. If it is up already, the block has ended a worker before.
    started = Event(key)
    if started.is_set():
        block = replace(block, guarded=True)
    started.set()
    try:
        done: Done = plugin.host.run(block)
    except UsageError as error:
        return error
    finally:
        started.clear()
    return done


def free_memory(plugin_name: str, dask_worker: Worker) -> None:
    """Drop this worker's copies of the study, and with them whatever they have cached."""
    plugin: Any = dask_worker.plugins.get(plugin_name)
    if plugin is not None:
        plugin.host.forget()


def serve(connection: Connection) -> None:
    """Run one Dask worker of a local cluster. This runs in the child process."""
    address, security, folder = connection.recv()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(
        {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}
    )

    async def work() -> None:
        async with Worker(
            address,
            security=security,
            protocol="tls",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            nthreads=1,
            memory_limit=0,
            local_directory=folder,
        ) as worker:
            await worker.finished()

    asyncio.run(work())
