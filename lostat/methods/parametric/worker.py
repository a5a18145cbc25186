"""A process that calls one function for its parent, since a model in Python holds the GIL."""

import pickle
import sys
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Self

import cloudpickle

from lostat.core.processes import Child


class Worker:
    """Calls the function in a process that lives as long as the ``with`` block."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            self._job: bytes | None = cloudpickle.dumps(function)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"the model and the data cannot be sent to other processes ({error}); use workers=1"
            ) from None
        self._child = Child(__name__)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.stop()

    def __call__(self, *arguments: Any) -> Any:
        try:
            self._child.connection.send((self._job, arguments))
            self._job = None
            outcome, caught = pickle.loads(self._child.connection.recv_bytes())
        except (EOFError, OSError):
            raise RuntimeError(
                f"a worker process ended with status {self._child.stop()}; use workers=1 to see why"
            ) from None
        for category, message in caught:
            warnings.warn(message, category, stacklevel=1)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def serve(connection: Connection) -> None:
    """Answer the parent's requests until it closes the connection."""
    function: Any = None
    while True:
        try:
            job, arguments = connection.recv()
        except EOFError:
            return
        with warnings.catch_warnings(record=True) as caught:
            try:
                function = function if job is None else pickle.loads(job)
                outcome = function(*arguments)
            except Exception as error:
                outcome = portable(error)
        sys.stdout.flush()
        distinct = {(each.category, str(each.message)): None for each in caught}
        connection.send_bytes(cloudpickle.dumps((outcome, list(distinct))))


def portable(error: Exception) -> Exception:
    """Return the error with its traceback as a note, in a form that survives pickling."""
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In a worker process:\n{text}")
    return error
