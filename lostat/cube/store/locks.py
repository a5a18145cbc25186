"""The single-writer rule: `flock` on a local cube, and a lease on an object store."""

import os
import socket
import threading
import time
import uuid
from contextlib import suppress

from lostat.core.errors import RunError, UsageError
from lostat.cube.format.folder import PRIVATE, Folder, LocalFolder, RemoteFolder

_RELEASED = b"released"


class CubeBusyError(UsageError):
    """Another run is writing the cube."""

    def __init__(self, folder: Folder, holder: bytes) -> None:
        who = holder.decode(errors="replace").partition("\n")[0] or "unknown process"
        super().__init__(
            f"another run ({who}) is writing {folder.location}; wait for it, or use another --out"
        )


def _this_process() -> bytes:
    return f"process {os.getpid()} on {socket.gethostname()}\n".encode()


class FileLock:
    """The kernel drops this lock when its process ends, however it ends."""

    def __init__(self, folder: LocalFolder) -> None:
        import fcntl

        path = folder.path / PRIVATE / "writer.lock"
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115  # open until release
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise CubeBusyError(folder, path.read_bytes()) from None
        for left_over in path.parent.glob("partial-*"):
            left_over.unlink()
        self._file.truncate(0)
        with suppress(OSError):  # the name is a courtesy, which a full disk may deny
            self._file.write(_this_process())

    def check(self) -> None:
        """A file lock cannot be lost."""

    def release(self) -> None:
        self._file.truncate(0)
        self._file.close()


class Lease:
    """A numbered file that its holder keeps rewriting. The highest number is the writer.

    A newcomer watches that file. If it stays the same for `TERM` seconds its holder is dead, and
    the newcomer creates the next number, which only one can do. No clocks are compared.
    """

    TERM = 20.0

    def __init__(self, folder: RemoteFolder) -> None:
        self._folder = folder
        self._renewing = threading.Lock()
        self._released = threading.Event()
        last = self._highest()
        seen = self._outwait(last)
        self._number, self._renewed = last + 1, time.monotonic()
        if not folder.create(self._key(self._number), self._beat()):
            raise CubeBusyError(folder, folder.read(self._key(self._number)) or b"")
        if self._highest() != self._number or folder.read(self._key(last)) != seen:
            self.release()  # a rival got ahead, or the holder woke at the last moment
            raise CubeBusyError(folder, seen or b"")
        folder.remove(self._key(last))
        threading.Thread(target=self._keep, name="lostat-lease", daemon=True).start()

    def check(self) -> None:
        """Raise unless the lease will outlast a write that starts now."""
        if time.monotonic() - self._renewed > self.TERM / 4:
            self._renew()

    def release(self) -> None:
        self._released.set()
        with self._renewing, suppress(OSError):  # if the store is gone, the lease runs out
            self._folder.write(self._key(self._number), _RELEASED)

    def _outwait(self, number: int) -> bytes | None:
        seen = now = self._folder.read(self._key(number))
        deadline = time.monotonic() + self.TERM
        while now not in (None, _RELEASED) and time.monotonic() < deadline:
            time.sleep(self.TERM / 40)
            now = self._folder.read(self._key(number))
            if now not in (seen, _RELEASED):
                raise CubeBusyError(self._folder, now or b"")
        return now

    def _renew(self) -> None:
        with self._renewing:
            if self._released.is_set():
                return
            started = time.monotonic()
            self._folder.write(self._key(self._number), self._beat())
            if self._highest() != self._number:
                raise RunError(f"another run has taken over {self._folder.location}")
            self._renewed = started

    def _keep(self) -> None:
        while not self._released.wait(self.TERM / 10):
            with suppress(Exception):  # `check` tries again, and raises where it matters
                self._renew()

    def _highest(self) -> int:
        numbers = [int(name) for name in self._folder.names(f"{PRIVATE}/leases") if name.isdigit()]
        return max(numbers, default=0)

    @staticmethod
    def _key(number: int) -> str:
        return f"{PRIVATE}/leases/{number}"

    @staticmethod
    def _beat() -> bytes:
        return _this_process() + uuid.uuid4().hex.encode()


def acquire(folder: Folder) -> FileLock | Lease:
    """Become the cube's one writer, or raise CubeBusyError."""
    if isinstance(folder, LocalFolder):
        return FileLock(folder)
    assert isinstance(folder, RemoteFolder)
    return Lease(folder)
