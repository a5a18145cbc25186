"""Running blocks in a process of their own, to survive a crash or stop at a time limit."""

import mmap
import os
import signal
import struct
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from multiprocessing.connection import Connection

from lostat import FAMILIES
from lostat.core.errors import RunError, UsageError
from lostat.core.processes import Child
from lostat.study.definition.calls import SetupValues
from lostat.study.definition.shipping import Package
from lostat.study.execution import memory
from lostat.study.execution.blocks import Block, Done
from lostat.study.execution.running import run_block

# The child writes here, before each call: the method, the replication, the time, and the number of
# an earlier call of the block that is surely in an earlier replication.
_CALL = struct.Struct("qqdq")
_BETWEEN_CALLS = _CALL.pack(-1, -1, 0.0, 0)
_EXHAUSTED = 86  # the child's exit code after a MemoryError that a fresh one might not meet
_OUT_OF_MEMORY = " (out of memory?)"
_LEAKING = (
    "a process ran out of memory, as if a function of the study kept more with every call. It is "
    "replaced whenever that happens, which is slow"
)
# Loaded before any clock starts, so that a time limit measures the method and not an import.
_LOADED_FIRST = ("scipy.stats", "numba")


class Guard:
    """One child process, started when needed and replaced when it ends."""

    def __init__(self, package: Package) -> None:
        self._package = package
        self._child: Child | None = None
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # open until close
        self._file.truncate(_CALL.size)
        self._call = mmap.mmap(self._file.fileno(), _CALL.size)

    def run(self, block: Block, cancelled: threading.Event) -> Done:
        """Run a block. A call that ends the process twice, or runs out of time, is a failure."""
        crashed: list[tuple[int, int]] = []
        last_call: int | None = None
        while len(crashed) < 6:
            is_fresh = self._child is None
            outcome = self._attempt(block, cancelled, last_call)
            if not isinstance(outcome, tuple):
                if last_call is not None:
                    self._stop()
                    outcome.cautions += [_LEAKING] * (last_call > 0)
                return outcome
            row, replication, _, earlier_call = _CALL.unpack(self._call)
            kind, text = outcome
            # Earlier calls may have filled the process, so a call is blamed only in a fresh one.
            if text.endswith(_OUT_OF_MEMORY) and row >= 0 and not (is_fresh and last_call == 0):
                if is_fresh:
                    last_call = max(min(earlier_call, (last_call or earlier_call + 1) - 1), 0)
                continue
            if kind == "timeout" or (row >= 0 and (row, replication) in crashed):
                # The block runs again up to that call, and then hands back the rest.
                block, crashed = replace(block, verdict=(row, replication, outcome)), []
            else:
                crashed.append((row, replication))
        raise RunError(f"workers keep ending, at no fixed replication: {text}")

    def close(self) -> None:
        self._stop()
        self._call.close()
        self._file.close()

    def _attempt(
        self, block: Block, cancelled: threading.Event, last_call: int | None
    ) -> Done | tuple[str, str]:
        """Send a block to the child. Return its outcome, or a failure's kind and text."""
        self._call[:] = _BETWEEN_CALLS
        try:
            if self._child is None:
                self._child = Child(__name__, descriptors=[self._file.fileno()])
                self._child.connection.send((self._package, self._file.fileno()))
            self._child.connection.send((block, last_call))
            while not self._child.connection.poll(0.02):
                row, _, began, _ = _CALL.unpack(self._call)
                if cancelled.is_set():
                    self._stop()
                    raise RunError("the run was cancelled")
                if block.timeout and row >= 0 and time.monotonic() - began > block.timeout:
                    self._stop()
                    if _CALL.unpack(self._call)[2] != began:  # it moved on at the last moment
                        return self._attempt(block, cancelled, last_call)
                    return "timeout", f"no result within {block.timeout:g} s"
            answer = self._child.connection.recv()
        except (EOFError, ConnectionError):
            return "crash", _ending(self._stop(grace=1.0))
        if isinstance(answer, UsageError):
            raise answer
        assert isinstance(answer, Done)
        return answer

    def _stop(self, grace: float = 0.0) -> int:
        """End the child, if there is one, and return its exit code."""
        child, self._child = self._child, None
        return child.stop(grace) if child else 0


def _ending(code: int) -> str:
    """Say how a process ended, from its exit code."""
    if code == _EXHAUSTED:
        return f"the process met a MemoryError{_OUT_OF_MEMORY}"
    if code >= 0:
        return f"the process exited with code {code}"
    hint = _OUT_OF_MEMORY if code == -signal.SIGKILL else ""
    return f"the process was ended by {signal.Signals(-code).name}{hint}"


def serve(connection: Connection) -> None:
    """Receive blocks, run them and send back their outcomes. This runs in the child process."""
    package, descriptor = connection.recv()
    with suppress(OSError), open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")  # if memory runs out, Linux should end this process and not its worker
    call, unpacked = mmap.mmap(descriptor, _CALL.size), package.unpack()
    for name in (*_LOADED_FIRST, *(f"lostat.{family}" for family in FAMILIES)):
        import_module(name)

    setups, growth, enough = SetupValues(), memory.Growth(), threading.Event()
    methods, calls, last_call, all_calls = len(unpacked.study.methods), 0, None, 0

    def announce(row: int, replication: int) -> None:
        """Write the call that is starting to shared memory, for the parent to time or to blame."""
        nonlocal calls, all_calls
        calls, all_calls = calls + 1, all_calls + 1
        if all_calls == methods + 1:
            growth.settle()
        if last_call is not None and calls >= last_call:
            enough.set()  # the block ends with this replication, and hands back the rest
        call[:] = _CALL.pack(row, replication, time.monotonic(), calls - methods)

    while True:
        (block, last_call), calls = connection.recv(), 0
        enough.clear()
        try:
            with memory.replacing_if(growth.has_grown):
                answer: Done | UsageError = run_block(unpacked, block, setups, enough, announce)
        except UsageError as error:
            answer = error
        except MemoryError:
            os._exit(_EXHAUSTED)
        call[:] = _BETWEEN_CALLS
        connection.send(answer)
