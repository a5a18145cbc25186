"""Noticing that a flow run has been cancelled. Prefect cannot interrupt a task in a thread."""

import contextvars
import threading
from contextlib import suppress
from typing import Self

from prefect import get_client
from prefect.context import FlowRunContext, TaskRunContext

from lostat.core.progress import Progress
from lostat.flows.sharing import this_dask_worker

_SECONDS_BETWEEN_REQUESTS = 5


class FlowCancelled(Exception):
    """The flow run that wanted these results no longer does."""


class CancelWatch:
    """A progress listener that raises `FlowCancelled` once the flow run has been cancelled."""

    def __init__(self) -> None:
        self._flow, self._task = FlowRunContext.get(), TaskRunContext.get()
        self._worker = this_dask_worker()
        self._key = self._worker and self._worker.get_current_task()
        self._ended, self._server_says = threading.Event(), False

    def __enter__(self) -> Self:
        # From a thread of its own, so that a server that is slow or lost holds nothing up.
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=[self._ask_server], daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()

    def __call__(self, progress: Progress) -> None:
        if self._server_says or self._is_interrupted() or self._is_dropped_by_dask():
            raise FlowCancelled

    def _ask_server(self) -> None:
        """Ask the server every few seconds whether the flow run is cancelled."""
        run = self._flow and self._flow.flow_run
        while run and not self._ended.wait(_SECONDS_BETWEEN_REQUESTS):
            with suppress(Exception):
                state = get_client(sync_client=True).read_flow_run(run.id).state
                self._server_says |= bool(state and (state.is_cancelling() or state.is_cancelled()))

    def _is_interrupted(self) -> bool:
        """Tell whether a signal has ended the flow's function, and its thread pool waits for us.

        Prefect has no public sign of this. The pool also sets the event when the flow has ended
        by itself, and then a task is left to finish, as any other is.
        """
        if self._flow is None or self._flow.flow_run is None or self._task is None:
            return False
        event = getattr(self._flow.task_runner, "_cancel_events", {}).get(self._task.task_run.id)
        state = self._flow.flow_run.state
        has_ended = state is not None and (state.is_completed() or state.is_failed())
        return event is not None and event.is_set() and not has_ended

    def _is_dropped_by_dask(self) -> bool:
        """Tell whether Dask has cancelled this task, whose thread it cannot stop."""
        if self._worker is None:
            return False
        task = self._worker.state.tasks.get(self._key)
        return task is None or task.state == "cancelled"
