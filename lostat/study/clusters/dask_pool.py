"""The driver's side of a Dask cluster: blocks out, results in, and an eye on the workers."""

import asyncio
import queue
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from concurrent.futures import Future as Fetch
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client, Future, KilledWorker

from lostat.core.errors import RunError, UsageError
from lostat.core.progress import duration
from lostat.study.clusters.worker import Refusal, StudyPlugin, run_task
from lostat.study.definition.conditions import describe
from lostat.study.definition.shipping import Package
from lostat.study.execution.blocks import Block, Done

_MOST_LOSSES = 5  # of one block, each after the scheduler's own retries


@dataclass
class _Flight:
    block: Block
    future: Future
    fetch: Fetch[Any]
    allowed: set[str] | None
    losses: int


class DaskPool:
    """Runs each block as one Dask task."""

    def __init__(
        self,
        client: Client,
        package: Package,
        name: str,
        tell: Callable[[str], None],
        patience: float,
        tend: Callable[[], None] | None = None,
    ) -> None:
        self._client, self._name, self._tell = client, name, tell
        self._patience, self._tend = patience, tend
        self._flights: dict[str, _Flight] = {}
        self._landed: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._usable: dict[str, int] = {}
        self._refused: dict[str, str] = {}
        self._crashes = False
        self._looked, self._staffed, self._said_so = 0.0, time.monotonic(), False
        try:
            client.register_plugin(StudyPlugin(package), name=name)
        except Exception as error:
            raise RunError(
                f"the cluster cannot take the study ({describe(error)}); its scheduler and "
                "workers need this version of lostat"
            ) from None
        self._look()

    @property
    def slots(self) -> int:
        return max(sum(self._usable.values()), 1)

    @property
    def room(self) -> int:
        # A cluster that adapts starts workers only when it has tasks.
        return 2 * self.slots if self._usable or not self._refused else 0

    def submit(self, block: Block, losses: int = 0) -> None:
        key = f"lostat-block-{uuid.uuid4().hex}"
        allowed = set(self._usable) if self._refused else None
        sent = replace(block, guarded=True) if self._crashes or losses else block
        try:
            future = self._client.submit(
                run_task, self._name, key, _Opaque(sent), key=key, workers=allowed and [*allowed]
            )
        except Exception as error:
            raise self._lost(error) from None
        loop: Any = self._client.loop
        fetch = asyncio.run_coroutine_threadsafe(_result(future), loop.asyncio_loop)
        self._flights[key] = _Flight(block, future, fetch, allowed, losses)
        fetch.add_done_callback(lambda _: self._landed.put(key))

    def finished(self) -> list[tuple[Block, Done]]:
        keys = []
        with suppress(queue.Empty):
            keys.append(self._landed.get(timeout=0.2))
            while True:
                keys.append(self._landed.get_nowait())
        found = [self._land(self._flights.pop(key)) for key in keys if key in self._flights]
        if time.monotonic() - self._looked > (1.0 if self._usable else 0.0):
            self._look()
        return [pair for pair in found if pair is not None]

    def close(self) -> None:
        """Withdraw the tasks and the study, which stops the blocks that are running."""
        for flight in self._flights.values():
            flight.fetch.cancel()
            flight.future.release()
        self._flights.clear()
        if self._tend is None and self._client.status == "running":
            with suppress(Exception):  # a cluster that is gone holds nothing
                self._ask(self._client.unregister_worker_plugin, self._name, timeout=3)

    def _land(self, flight: _Flight) -> tuple[Block, Done] | None:
        try:
            answer = flight.fetch.result()
        except KilledWorker:
            if flight.losses == _MOST_LOSSES:
                raise RunError("workers keep ending, even with the study's code apart") from None
            self.submit(flight.block, flight.losses + 1)
            return None
        except (CancelledError, asyncio.CancelledError, OSError) as error:
            raise self._lost(error) from None
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"a worker could not run the study: {describe(error)}") from error
        finally:
            flight.future.release()
        if isinstance(answer, UsageError):
            raise answer
        if isinstance(answer, Refusal):
            self._refuse(answer)
            return flight.block, Done(0.0)
        messages = answer.records.messages.values() if answer.records else ()
        # Once the study is known to crash, no block is trusted with a worker's own process.
        self._crashes |= any(found[0][0] == "crash" for found in messages)
        return flight.block, answer

    def _refuse(self, refusal: Refusal) -> None:
        if refusal.address not in self._refused:
            text = f"the worker {refusal.name} is refused: it has {', '.join(refusal.differences)}"
            self._refused[refusal.address] = text
            self._usable.pop(refusal.address, None)
            self._tell(text)

    def _look(self) -> None:
        """Count the workers, and give up on a cluster that has none for too long."""
        if self._tend is not None:
            self._tend()
        try:
            threads = self._ask(self._client.nthreads, timeout=120)
        except Exception as error:
            raise self._lost(error) from None
        self._usable = {
            address: n for address, n in threads.items() if address not in self._refused
        }
        self._looked = now = time.monotonic()
        if self._usable:
            self._staffed, self._said_so = now, False
            self._move_stranded()
        elif now - self._staffed > self._patience:
            reason = next(reversed(self._refused.values()), None) if threads else None
            raise RunError(
                f"the cluster has had no {'usable ' * bool(reason)}worker for "
                f"{self._patience:g} s" + f"; {reason}" * bool(reason)
            )
        elif now - self._staffed > 20 and not self._said_so:
            self._said_so = True
            self._tell(
                f"the cluster has no usable worker; waiting up to {duration(self._patience)}"
            )

    def _move_stranded(self) -> None:
        for key, flight in list(self._flights.items()):
            if flight.allowed is not None and flight.allowed.isdisjoint(self._usable):
                del self._flights[key]
                flight.fetch.cancel()
                flight.future.release()
                self.submit(flight.block, flight.losses)

    def _ask(self, method: Callable[..., Any], *arguments: Any, timeout: float) -> Any:
        async def ask() -> Any:
            return await method(*arguments)

        if self._client.status != "running":
            raise ConnectionError("the connection is closed")
        return self._client.sync(ask, callback_timeout=timeout)

    def _lost(self, error: BaseException) -> RunError:
        return RunError(f"the connection to the Dask scheduler is lost ({type(error).__name__})")


class _Opaque:
    """Becomes its block when unpickled. Dask would search a dataclass for futures."""

    def __init__(self, block: Block) -> None:
        self._block = block

    def __reduce__(self) -> tuple[Any, ...]:
        return replace, (self._block,)


async def _result(future: Future) -> Any:
    return await future
