"""The single-writer rule, and the sign that a writer is alive. Both rest on a lease."""

import os
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, NamedTuple

from lostat.core.errors import RunError, UsageError
from lostat.core.processes import needs_posix
from lostat.cube.format.folder import PRIVATE, Folder, LocalFolder, RemoteFolder
from lostat.cube.store.holders import Holder, beat, this_process

_RELEASED = b"released"
# The protocols whose fsspec clients can create a file only if it is absent, in one request.
_EXCLUSIVE = frozenset({"s3", "gs", "abfs", "memory"})
_flocked: set[Any] = set()


class CubeBusyError(UsageError):
    """Another run is writing the cube."""

    def __init__(self, folder: Folder, holder: bytes | None) -> None:
        super().__init__(
            f"another run ({Holder.of(holder).name}) is writing {folder.location}; wait for it, "
            "or use another --out"
        )


class Lease:
    """A numbered file that its holder keeps rewriting. The highest number is the writer.

    A newcomer watches that file. If it stays the same for `TERM` seconds its holder is dead, and
    the newcomer creates the next number, which only one can do. No clocks are compared.
    """

    TERM = 20.0

    def __init__(self, folder: Folder) -> None:
        self.progress: dict[str, float] = {}  # goes into each beat, for `lostat status`
        self._folder, self._token = folder, uuid.uuid4().hex
        self._renewing = threading.Lock()
        self._released = threading.Event()
        last = _highest(folder)
        seen = self._wait_for_expiry(_key(last))
        self._number, self._renewed = last + 1, time.monotonic()
        self._key = _key(self._number)
        if not folder.create(self._key, self._beat()):
            raise CubeBusyError(folder, folder.read(self._key))
        if folder.create(self._key, self._beat()):  # some servers ignore the condition
            self.release()
            raise UsageError(
                f"cannot write {folder.location}: its server does not create files exclusively, "
                "so two runs could overwrite each other. Use a store with conditional writes"
            )
        if _highest(folder) != self._number or folder.read(_key(last)) != seen:
            self.release()  # a rival got ahead, or the holder woke at the last moment
            raise CubeBusyError(folder, seen)
        folder.remove(_key(last))
        threading.Thread(target=self._keep, name="lostat-lease", daemon=True).start()

    def check(self) -> None:
        """Renew the lease if it might expire during a write, and raise if that fails."""
        if time.monotonic() - self._renewed > self.TERM / 4:
            self._renew()

    def release(self) -> None:
        self._released.set()
        with self._renewing, suppress(OSError, RunError):  # if the store is gone, it runs out
            self._give_up()

    def _give_up(self) -> None:
        """Mark the lease as released."""
        self._folder.write(self._key, _RELEASED)

    def _rewrite(self) -> bool:
        """Write a heartbeat. Return False if the file is found to belong to another writer."""
        self._folder.write(self._key, self._beat())
        return True

    def _wait_for_expiry(self, key: str) -> bytes | None:
        """Wait for another writer's lease to expire, and return its contents. Raise if renewed."""
        seen = now = self._folder.read(key)
        deadline = time.monotonic() + self.TERM
        while _is_held(now) and time.monotonic() < deadline:
            time.sleep(self.TERM / 80)
            now = self._folder.read(key)
            if now != seen and _is_held(now):
                raise CubeBusyError(self._folder, now)
        return now

    def _renew(self) -> None:
        """Write a heartbeat, or raise if another writer has taken over."""
        with self._renewing:
            if self._released.is_set():
                return
            started = time.monotonic()
            if not self._rewrite() or _highest(self._folder) != self._number:
                raise RunError(f"another run has taken over {self._folder.location}")
            self._renewed = started

    def _keep(self) -> None:
        """Renew the lease until it is released. This runs on a thread of its own."""
        while not self._released.wait(self.TERM / 10):
            with suppress(Exception):  # `check` tries again, and raises where it matters
                self._renew()

    def _beat(self) -> bytes:
        return beat(self._token, self.progress)


class LocalLease(Lease):
    """A lease in a folder, with `flock` beside it.

    `flock` refuses at once, and holds for a process that is suspended. It is not enough alone:
    on GPFS, and on some mounts of Lustre and NFS, it covers one node or is not supported.
    """

    def __init__(self, folder: LocalFolder) -> None:
        self._root = folder.path
        self._file = _flock(folder)
        try:
            super().__init__(folder)
        except BaseException:
            self._unlock()
            raise
        for left_over in (folder.path / PRIVATE).glob("partial-*"):
            left_over.unlink(missing_ok=True)

    def release(self) -> None:
        super().release()
        self._unlock()

    def _unlock(self) -> None:
        if not self._file.closed:
            _flocked.discard(self._file)
            with self._file, suppress(OSError):
                self._file.truncate(0)

    def _give_up(self) -> None:
        if self._is_mine(self._folder.read(self._key)):
            self._folder.remove(self._key)

    def _rewrite(self) -> bool:
        # In place: NFS checks a file's contents when it is opened, but may cache a rename.
        try:
            with open(self._root / self._key, "r+b", buffering=0) as file:
                if not self._is_mine(file.read()):
                    return False
                os.pwrite(file.fileno(), self._beat(), 0)
        except FileNotFoundError:
            return False
        return True

    def _is_mine(self, content: bytes | None) -> bool:
        return Holder.of(content).facts.get("token") == self._token


def check_store(folder: Folder) -> None:
    """Refuse a store on which two writers could not see each other, as through a cache."""
    if isinstance(folder, RemoteFolder):
        protocol = type(folder.fs).protocol  # a cache hands on the attributes of its store
        if _EXCLUSIVE.isdisjoint([protocol] if isinstance(protocol, str) else protocol):
            raise UsageError(
                f"cannot write through {folder.location}: a writer needs a store that creates "
                "files exclusively, with no cache before it. Give a folder, or a plain s3://, "
                "gs:// or abfs:// URL"
            )


def acquire(folder: Folder) -> Lease:
    """Become the cube's one writer, or raise CubeBusyError."""
    return LocalLease(folder) if isinstance(folder, LocalFolder) else Lease(folder)


class Life(NamedTuple):
    """The holder of a cube's lease, and whether it still renews it."""

    holder: Holder
    is_alive: bool


def sign_of_life(folder: Folder) -> Life | None:
    """Return the holder of a cube's lease and whether it is alive, or None if there is none.

    It may wait a few seconds for a heartbeat.
    """
    key = _key(_highest(folder))
    seen = now = folder.read(key)
    if seen in (None, _RELEASED):
        return None
    holder, patience = Holder.of(seen), Lease.TERM / 4
    if holder.has_ended:
        return Life(holder, False)
    if holder.is_here and time.time() - (holder.number("time") or 0) < patience:
        return Life(holder, True)
    deadline = time.monotonic() + patience
    while now == seen and time.monotonic() < deadline:
        time.sleep(patience / 20)
        now = folder.read(key)
    return None if now in (None, _RELEASED) else Life(Holder.of(now), now != seen)


def _is_held(content: bytes | None) -> bool:
    """Tell whether a lease's contents name a writer that may still be alive."""
    return content not in (None, _RELEASED) and not Holder.of(content).has_ended


def _highest(folder: Folder) -> int:
    """Return the number of the latest lease, or 0."""
    return max((int(x) for x in folder.names(f"{PRIVATE}/leases") if x.isdecimal()), default=0)


def _key(number: int) -> str:
    return f"{PRIVATE}/leases/{number}"


def _flock(folder: LocalFolder) -> Any:
    """Take `flock` on the cube's lock file where that is supported, and return the open file."""
    fcntl = needs_posix()
    path = folder.path / PRIVATE / "writer.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    file = open(path, "a+b", buffering=0)  # noqa: SIM115  # open until release
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise CubeBusyError(folder, path.read_bytes()) from None
    except OSError:  # the file system has no `flock`
        pass
    _flocked.add(file)
    with suppress(OSError):  # the name is a courtesy, which a full disk may deny
        file.truncate(0)
        file.write(f"{this_process()}\n".encode())
    return file


def _leave_locks_to_the_parent() -> None:
    """Close the lock files in a forked child.

    A child that a method forks would otherwise hold the lock after the driver's death.
    """
    while _flocked:
        _flocked.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks_to_the_parent)
