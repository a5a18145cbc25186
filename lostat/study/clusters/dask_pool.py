"""The driver's side of a Dask cluster: sending blocks, collecting results, checking workers."""

import asyncio
import math
import queue
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures import Future as Fetch
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from distributed import Client, Future, KilledWorker

from lostat.core.errors import RunError, UsageError
from lostat.study.clusters.health import Health, describe_workers
from lostat.study.clusters.keys import block_key, summary_key
from lostat.study.clusters.worker import Refusal, StudyPlugin, free_memory, run_task
from lostat.study.definition.conditions import describe
from lostat.study.definition.definition import Definition
from lostat.study.definition.shipping import Package
from lostat.study.execution.blocks import Block, Done

_MOST_LOSSES = 5  # of one block, each after the scheduler's own retries
_MOST_COPIES = 3  # of one block, in flight at once
_SECONDS_TO_ANSWER = 120
_SECONDS_TO_TAKE_THE_STUDY = 900


@dataclass
class _Order:
    """A block in progress, and its Dask tasks' keys. It gets a new task if all seem stuck."""

    block: Block
    losses: int = 0
    is_suspect: bool = False  # of having ended a worker
    keys: set[str] = field(default_factory=set)


@dataclass
class _Submitted:
    """One Dask task of a block, and the workers that may run it."""

    order: _Order
    future: Future
    fetch: Fetch[Any]
    allowed: set[str] | None


class DaskPool:
    """Runs each block as one Dask task."""

    def __init__(
        self,
        client: Client,
        study: Definition,
        package: Package,
        name: str,
        tell: Callable[[str], None],
        patience: float,
        replace_ended: Callable[[], None] | None = None,
    ) -> None:
        self._client, self._study, self._name, self._tell = client, study, name, tell
        self._health, self._replace_ended = Health(tell, patience), replace_ended
        self._submitted: dict[str, _Submitted] = {}
        self._ended: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._freed: dict[str, float] = {}  # when each paused worker was last asked to
        self._crashes = False
        self._checked = 0.0
        try:
            plugin = StudyPlugin(package)
            self._ask(client.register_plugin, plugin, name, timeout=_SECONDS_TO_TAKE_THE_STUDY)
        except Exception as error:
            raise RunError(
                f"the cluster cannot take the study ({describe(error)}); its scheduler and "
                "workers need this version of lostat"
            ) from None
        self._check_workers()

    @property
    def slots(self) -> int:
        return max(sum(self._health.usable.values()), 1)

    @property
    def room(self) -> int:
        # A cluster that adapts starts workers only when it has tasks.
        return 2 * self.slots if self._health.usable or not self._health.refused else 0

    def submit(self, block: Block) -> None:
        self._health.calls_apart = block.timeout is not None
        self._send(_Order(block))

    def finished(self) -> list[tuple[Block, Done]]:
        keys = []
        with suppress(queue.Empty):
            keys.append(self._ended.get(timeout=0.2))
            while True:
                keys.append(self._ended.get_nowait())
        found = [self._collect(key) for key in keys if key in self._submitted]
        if time.monotonic() - self._checked > (1.0 if self._health.usable else 0.0):
            self._check_workers()
        return [pair for pair in found if pair is not None]

    def spread(self, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        """Run tasks on the workers and yield their results in order. An error yields one None."""
        remaining, flying = iter(tasks), deque[tuple[Future, Fetch[Any]]]()
        try:
            while True:
                for task in islice(remaining, 2 * self.slots - len(flying)):
                    workers = list(self._health.responsive or self._health.usable)
                    key = summary_key(self._study)
                    future = self._client.submit(task, key=key, workers=workers)
                    flying.append((future, self._in_background(_result(future))))
                if not flying:
                    return
                yield flying[0][1].result(_SECONDS_TO_ANSWER)
                flying.popleft()[0].release()
        except (Exception, CancelledError, asyncio.CancelledError):  # the driver can do it too
            yield None
        finally:
            for future, fetch in flying:
                fetch.cancel()
                future.release()

    def close(self, *, workers_go_on: bool) -> None:
        """Withdraw the tasks and the study, which stops the blocks that are running."""
        for key in list(self._submitted):
            self._withdraw(key)
        if workers_go_on and self._client.status == "running":
            with suppress(Exception):  # a cluster that is gone holds nothing
                self._ask(self._client.unregister_worker_plugin, self._name, timeout=3)

    def _send(self, order: _Order) -> None:
        """Submit a task for a block, to responsive workers only if some are not."""
        key, health = block_key(self._study, order.block), self._health
        is_restricted = health.refused or (
            health.responsive and health.responsive != health.answers.keys()
        )
        allowed = (health.responsive or set(health.usable)) if is_restricted else None
        block = order.block
        sent = replace(block, guarded=True) if self._crashes or order.is_suspect else block
        try:
            future = self._client.submit(
                run_task, self._name, key, _Opaque(sent), key=key, workers=allowed and [*allowed]
            )
        except Exception as error:
            raise self._lost(error) from None
        fetch = self._in_background(_result(future))
        order.keys.add(key)
        self._submitted[key] = _Submitted(order, future, fetch, allowed or None)
        fetch.add_done_callback(lambda _: self._ended.put(key))

    def _withdraw(self, key: str) -> None:
        """Cancel a task, and forget it."""
        task = self._submitted.pop(key)
        task.order.keys.remove(key)
        task.fetch.cancel()
        task.future.release()

    def _collect(self, key: str) -> tuple[Block, Done] | None:
        """Return a finished task's block and outcome, or None if it is to be run again."""
        task = self._submitted[key]
        order = task.order
        try:
            answer = task.fetch.result()
        except (KilledWorker, OSError) as error:  # the second, from a worker whose link was cut
            self._withdraw(key)
            self._try_again(order, error)
            return None
        except (CancelledError, asyncio.CancelledError) as error:
            raise self._lost(error) from None
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"a worker could not run the study: {describe(error)}") from error
        for copy in list(order.keys):
            self._withdraw(copy)
        if isinstance(answer, UsageError):
            raise answer
        if isinstance(answer, Refusal):
            self._refuse(answer)
            return order.block, Done(0.0)
        records = (done.records for done in (answer, *answer.more) if done.records)
        messages = (found for each in records for found in each.messages.values())
        # Once the study is known to crash, no block is trusted with a worker's own process.
        self._crashes |= any(found[0][0] == "crash" for found in messages)
        return order.block, answer

    def _try_again(self, order: _Order, error: Exception) -> None:
        """Send a block again after its worker was lost, or raise if that keeps happening."""
        is_killed = isinstance(error, KilledWorker)
        if self._client.status != "running":
            raise self._lost(error) from None
        if order.losses == _MOST_LOSSES:
            raise RunError(
                "workers keep ending, even with the study's code apart"
                if is_killed
                else f"a worker could not run the study: {describe(error)}"
            ) from None
        order.losses += 1
        order.is_suspect |= is_killed
        if not order.keys:
            self._send(order)

    def _refuse(self, refusal: Refusal) -> None:
        """Stop using a worker whose versions differ, and say so once."""
        if refusal.address not in self._health.refused:
            text = f"the worker {refusal.name} is refused: it has {', '.join(refusal.differences)}"
            self._health.refused[refusal.address] = text
            self._tell(text)

    def _check_workers(self) -> None:
        """Replace workers that have ended, and deal with those that are stuck."""
        if self._replace_ended is not None:
            self._replace_ended()
        try:
            answers = self._ask(
                self._client.run_on_scheduler, describe_workers, timeout=_SECONDS_TO_ANSWER
            )
        except Exception as error:
            raise self._lost(error) from None
        self._health.update(answers)
        self._checked = time.monotonic()
        self._free_paused_workers()
        if self._health.responsive:
            self._resend_stuck()

    def _free_paused_workers(self) -> None:
        """Have each worker that is paused for memory drop its copy of the study."""
        for address, answer in self._health.answers.items():
            if answer.is_paused and self._checked - self._freed.get(address, -math.inf) > 2:
                if not self._freed:
                    self._tell(
                        f"the worker {answer.name} has paused for lack of memory; it gets a fresh "
                        "copy of the study, without what its functions have kept"
                    )
                self._freed[address] = self._checked
                self._in_background(self._free(address))

    async def _free(self, address: str) -> None:
        """Have one worker drop its copies of the study, ignoring any error."""
        with suppress(Exception):  # a worker that has gone holds no memory
            await self._client.run(free_memory, self._name, workers=[address])

    def _resend_stuck(self) -> None:
        """Submit another task for each block whose tasks are stuck, or whose workers have gone."""
        stuck, present = (
            self._health.stuck_tasks(),
            self._health.answers.keys() - self._health.refused,
        )
        for key, task in list(self._submitted.items()):
            order = task.order
            if task.allowed is not None and task.allowed.isdisjoint(present):
                self._withdraw(key)
            # The first task stays, since a worker that is silent may only be in a long call.
            if order.keys <= stuck and len(order.keys) < _MOST_COPIES:
                self._send(order)

    def _in_background(self, work: Coroutine[Any, Any, Any]) -> Fetch[Any]:
        """Start a coroutine on the client's event loop, and return its future."""
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def _ask(self, method: Callable[..., Any], *arguments: Any, timeout: float) -> Any:
        """Call a method of the client, with a time limit."""

        async def ask() -> Any:
            return await method(*arguments)

        if self._client.status != "running":
            raise ConnectionError("the connection is closed")
        return self._client.sync(ask, callback_timeout=timeout)

    def _lost(self, error: BaseException) -> RunError:
        """Return the error for a lost connection to the scheduler."""
        return RunError(f"the connection to the Dask scheduler is lost ({type(error).__name__})")


class _Opaque:
    """Hides a block from Dask's search of dataclasses for futures. It unpickles as the block."""

    def __init__(self, block: Block) -> None:
        self._block = block

    def __reduce__(self) -> tuple[Any, ...]:
        return replace, (self._block,)


async def _result(future: Future) -> Any:
    return await future
