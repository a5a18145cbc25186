"""The large arrays that a study has captured, kept out of its pickle so that few copies exist.

They are written once to a temporary file. Each copy of the study on this machine maps it, and pays
only for the pages that it touches. Other machines get the bytes.
"""

import mmap
import os
import pickle
import tempfile
import weakref
from contextlib import suppress
from typing import Any

_SMALLEST = 2**22  # bytes
_ALIGNMENT = 4096


class Bulk:
    """The buffers that a pickler has left out, in order."""

    def __init__(
        self,
        buffers: list[Any] | None = None,
        path: str | None = None,
        places: list[tuple[int, int]] | None = None,
    ) -> None:
        self._buffers, self._path, self._places = buffers or [], path, places or []

    def is_small(self, buffer: pickle.PickleBuffer) -> bool:
        """Pickle's `buffer_callback`: return True for a small buffer, and keep a large one here."""
        view = buffer.raw()
        if view.nbytes >= _SMALLEST:
            self._buffers.append(view)
        return view.nbytes < _SMALLEST

    def spill(self) -> None:
        """Write the buffers to a file that lasts as long as this object, if there is room."""
        if not self._buffers:
            return
        with suppress(OSError):
            descriptor, path = tempfile.mkstemp(prefix="lostat-arrays-")
            weakref.finalize(self, _remove, path, os.getpid())
            with open(descriptor, "wb") as file:
                for buffer in self._buffers:
                    start = file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
                    self._places.append((start, start + file.write(buffer)))
            self._path = path

    def portable(self) -> "Bulk":
        """Return the same buffers, for processes that may not see this machine's files."""
        return Bulk(self._buffers)

    def copies(self) -> list[Any]:
        """Return the buffers for one copy of the study, which may write to them."""
        if self._path is None:
            return [bytearray(buffer) for buffer in self._buffers]
        with open(self._path, "rb") as file:
            mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        return [mapped[start:stop] for start, stop in self._places]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if self._path is not None:
            return Bulk, (None, self._path, self._places)
        wrap = pickle.PickleBuffer if protocol >= 5 else bytes
        return Bulk, ([wrap(buffer) for buffer in self._buffers],)


def _remove(path: str, owner: int) -> None:
    """Delete the file, unless this is a forked child of the process that made it."""
    if os.getpid() == owner:  # a process that a method has forked must leave it
        with suppress(OSError):
            os.remove(path)
