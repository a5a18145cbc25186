"""Writing a file for the user: whole or not at all, with a clear message if it cannot be done."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from lostat.core.errors import UsageError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a local file or an fsspec URL. A local file changes only once the block succeeds."""
    try:
        if "://" in os.fspath(path):
            import fsspec

            with fsspec.open(os.fspath(path), "wb") as file:
                yield file
            return
        target = Path(path).expanduser()
        if target.exists() and not target.is_file():  # /dev/stdout, or a pipe
            with open(target, "wb") as file:
                yield file
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".lostat-{uuid.uuid4().hex}")
        try:
            with open(partial, "wb") as file:
                yield file
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from None
