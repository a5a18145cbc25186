"""What the tasks of a flow run share: one Dask cluster, and often one process."""

import contextvars
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from prefect.context import FlowRunContext

from lostat.study.clusters.pools import Cluster, Resources

_lock, _process = threading.Lock(), threading.RLock()


@dataclass
class _Clusters:
    """The clusters of one flow run, by what was asked for. The last user closes them."""

    users: int = 1  # the flow run itself, and each task under way
    by_request: dict[str, Cluster] = field(default_factory=dict)


_by_flow_run: dict[str, _Clusters] = {}


def one_at_a_time() -> AbstractContextManager[Any]:
    """Return the lock under which a task loads a study, runs its code here, or draws.

    A study's own modules go into `sys.modules`, and matplotlib's settings are global too.
    """
    return _process


@contextmanager
def flow_cluster(resources: Resources) -> Iterator[Cluster]:
    """Yield the cluster that was asked for, or else the task runner's, or else a local one.

    Nothing starts until a block needs it. What starts is kept until the flow run ends.
    """
    context = FlowRunContext.get()
    with ExitStack() as stack:
        client = _runners_client(stack, context, resources)
        if client is not None:
            resources = replace(resources, client=client)
        # A detached context is a copy in another process, which never hears of the flow's end.
        if context is None or context.detached or resources.client is not None:
            yield stack.enter_context(Cluster(resources))
            return
        assert context.flow is not None and context.flow_run is not None
        with _lock:
            _close_at_end(context.flow)
            held = _by_flow_run.setdefault(str(context.flow_run.id), _Clusters())
            held.users += 1
            request = repr(replace(resources, patience=None))
            cluster = held.by_request.setdefault(request, Cluster(resources, is_shared=True))
        stack.callback(_leave, held)
        yield cluster


def close_clusters(flow_run_id: Any) -> None:
    """Close a flow run's clusters, as soon as no task uses them."""
    with _lock:
        held = _by_flow_run.pop(str(flow_run_id), None)
    if held is not None:
        _leave(held)


def this_dask_worker() -> Any:
    """Return the Dask worker that runs this task, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def _runners_client(stack: ExitStack, context: FlowRunContext | None, resources: Resources) -> Any:
    """Return a client of the cluster of prefect-dask's `DaskTaskRunner`, if that is to be used."""
    client = None
    if this_dask_worker() is not None and resources.workers != 0:
        from distributed import worker_client

        # This gives up the worker's thread. Tasks that wait for blocks could else hold them all.
        seceded = worker_client()
        context_of_dask = _without_prefect()
        client = context_of_dask.run(seceded.__enter__)
        stack.callback(context_of_dask.run, seceded.__exit__, None, None, None)
    if resources.is_chosen:
        return None
    runners, runner = sys.modules.get("prefect_dask.task_runners"), context and context.task_runner
    if client is None and runners and isinstance(runner, runners.DaskTaskRunner):
        return runner.client  # the task was called, and not submitted
    return client


def _without_prefect() -> contextvars.Context:
    """Return a copy of the current context variables, without Prefect's.

    A worker starts its next tasks from the context in which one has seceded. They would find our
    Prefect client there, and go on using it after it is closed.
    """
    context = contextvars.Context()
    for variable, value in contextvars.copy_context().items():
        if not type(value).__module__.startswith("prefect"):
            context.run(variable.set, value)
    return context


def _close_at_end(flow: Any) -> None:
    """Add the hooks that close a flow's clusters, however it ends."""
    if close_dask_clusters not in flow.on_completion_hooks:
        for add in (flow.on_completion, flow.on_failure, flow.on_crashed, flow.on_cancellation):
            add(close_dask_clusters)


def close_dask_clusters(flow: Any, flow_run: Any, state: Any) -> None:
    """The hook at a flow run's end, under the name that Prefect's log shows."""
    close_clusters(flow_run.id)


def _leave(held: _Clusters) -> None:
    """Drop one reference to a flow run's clusters, and close them if it was the last."""
    with _lock:
        held.users -= 1
        is_last = not held.users
    for cluster in held.by_request.values() if is_last else ():
        cluster.close()
