"""Child processes that never outlive their parent, and never import its `__main__`."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe
from typing import Any

from lostat.core.errors import UsageError

ONE_THREAD = dict.fromkeys(
    [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")], "1"
) | {"VECLIB_MAXIMUM_THREADS": "1"}  # Apple's BLAS
# A parent that is interrupted as it starts a child hangs up, which is no error of the child's.
_START = """
import contextlib, sys
from multiprocessing.connection import Connection
with contextlib.suppress(EOFError, ConnectionResetError, BrokenPipeError):
    line = Connection(int(sys.argv[1]))
    sys.path[:] = line.recv()
    from lostat.core.processes import _serve
    _serve(line, sys.argv[2])
"""


def needs_posix() -> Any:
    """Return the module `fcntl`, or raise an error on Windows, which has none."""
    try:
        return import_module("fcntl")
    except ImportError:
        raise UsageError(
            "studies and workers need Linux or macOS; on Windows, run lostat in WSL"
        ) from None


class Child:
    """Runs `module.serve(connection)` in a new interpreter.

    It has a session of its own, so Ctrl-C reaches the parent alone, which then stops it. What
    it prints goes to stderr, since stdout is for results.
    """

    def __init__(
        self,
        module: str,
        environment: Mapping[str, str] = ONE_THREAD,
        descriptors: Sequence[int] = (),
        output: Any = 2,
    ) -> None:
        needs_posix()
        self.connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _START, str(theirs.fileno()), module],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                pass_fds=(theirs.fileno(), *descriptors),
                env={**os.environ, **environment},
                start_new_session=True,
            )
        self.connection.send(sys.path)

    @property
    def ended(self) -> bool:
        return self._process.poll() is not None

    def stop(self, grace: float = 0.0) -> int:
        """End the process and any that it started, and return its exit code."""
        if grace and not self.ended:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(grace)
        if not self.connection.closed:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self.connection.close()
        assert self._process.stdin is not None
        self._process.stdin.close()
        return self._process.wait()


def _serve(connection: Connection, module: str) -> None:
    """Run a module's `serve` in the child, which ends as soon as its parent does."""
    # The parent holds the other end of stdin and never writes. When that end closes, Linux sends
    # SIGIO, which ends even code that holds the GIL; elsewhere the thread does it.
    fcntl, lifeline = needs_posix(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.set_inheritable(connection.fileno(), False)
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        """Wait for the parent to end, then kill this process group."""
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    import_module(module).serve(connection)
