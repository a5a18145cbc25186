"""A process that evaluates ranges of trial points, since a model in Python holds the GIL.

`multiprocessing` would either fork, which is unsafe beside threads, or run the user's script
again, which then needs a ``__main__`` guard. A plain subprocess with cloudpickle needs neither.
"""

import os
import pickle
import signal
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import cloudpickle

from lostat.core.arguments import FloatArray

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Worker:
    """Calls ``evaluate(start, stop)`` in a process that lives as long as the ``with`` block."""

    def __init__(self, evaluate: Callable[[int, int], FloatArray]) -> None:
        try:
            self._job: bytes | None = cloudpickle.dumps(evaluate)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"the model and the data cannot be sent to other processes ({error}); use workers=1"
            ) from None
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_THREAD_LIMITS, "1"),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()
        self._process.stdout.close()

    def __call__(self, start: int, stop: int) -> FloatArray:
        try:
            pickle.dump((self._job, start, stop), self._process.stdin)
            self._process.stdin.flush()
            self._job = None
            outcome, caught = pickle.load(self._process.stdout)
        except (EOFError, OSError):
            raise RuntimeError(
                f"a worker process ended with status {self._process.wait()}; use workers=1 to "
                "see why"
            ) from None
        for category, message in caught:
            warnings.warn(message, category, stacklevel=1)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def serve() -> None:
    """Answer the parent's requests until it closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C and ends this process
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a model's print must not enter the replies
    evaluate: Any = None
    while True:
        try:
            job, start, stop = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        with warnings.catch_warnings(record=True) as caught:
            try:
                evaluate = evaluate if job is None else pickle.loads(job)
                outcome = evaluate(start, stop)
            except Exception as error:
                outcome = _portable(error)
        sys.stdout.flush()
        cloudpickle.dump((outcome, [(w.category, str(w.message)) for w in caught]), replies)
        replies.flush()


def _portable(error: Exception) -> Exception:
    """Return the error with its traceback as a note, in a form that survives pickling."""
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In a worker process:\n{text}")
    return error
