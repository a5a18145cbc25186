"""The bytes of a cube, in a local folder or behind an fsspec URL."""

import os
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import google_crc32c

from lostat.core.errors import DamagedCubeError, RunError, UsageError

# The writer's own files sit inside an array's folder, where zarr does not look for members.
PRIVATE = "status"


class Folder:
    """A store of whole files. Each write is atomic."""

    location: str

    def read(self, key: str) -> bytes | None:
        """Return a file's bytes, or None if it does not exist."""
        raise NotImplementedError

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        """Replace a file. A durable write survives a power cut once it has returned."""
        raise NotImplementedError

    @contextmanager
    def together(self) -> Iterator["Folder"]:
        """Yield this folder, for writes that need to be durable only when the block ends."""
        yield self

    def create(self, key: str, data: bytes) -> bool:
        """Write a file unless it exists, and tell whether it was written. This is atomic."""
        raise NotImplementedError

    def remove(self, key: str) -> None:
        """Remove a file or a tree, if it exists."""
        raise NotImplementedError

    def names(self, key: str = "") -> list[str]:
        """List a folder; one that does not exist is empty."""
        raise NotImplementedError

    def copy(self, source: str, key: str) -> None:
        """Copy a file, durably. If the source is missing, nothing is written."""
        if (data := self.read(source)) is not None:
            self.write(key, data)

    def read_chunk(self, key: str) -> bytes:
        """Return a chunk, which must exist and pass its checksum."""
        data = self.read(key)
        if data is None:
            problem = "is missing"
        elif len(data) <= 4 or google_crc32c.value(data[:-4]).to_bytes(4, "little") != data[-4:]:
            problem = "fails its checksum"
        else:
            return data
        raise DamagedCubeError(
            f"{self.location} is damaged: the chunk {key} {problem}. "
            "Run the study again with the same --out to recompute it"
        )


class LocalFolder(Folder):
    """A folder on this machine."""

    def __init__(
        self, location: str, path: Path | None = None, unsynced: set[Path] | None = None
    ) -> None:
        self.location, self.path = location, path or Path(location).expanduser().absolute()
        self._unsynced = unsynced  # the folders whose new names `together` has yet to sync

    @contextmanager
    def together(self) -> Iterator[Folder]:
        changed: set[Path] = set()
        yield LocalFolder(self.location, self.path, changed)
        for folder in changed:
            _sync_folder(folder)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        target = self.path / key
        partial = self.path / PRIVATE / f"partial-{threading.get_ident()}"
        try:
            with open(partial, "wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    _sync(file.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(partial, target)
        except OSError:
            partial.unlink(missing_ok=True)
            raise
        if durable:
            self._sync_parent(target)

    def create(self, key: str, data: bytes) -> bool:
        target = self.path / key
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(target, "xb") as file:
                file.write(data)
        except FileExistsError:
            return False
        except OSError:
            target.unlink(missing_ok=True)
            raise
        return True

    def copy(self, source: str, key: str) -> None:
        target = self.path / key
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            os.link(self.path / source, target)
        except OSError:  # not every file system has links
            super().copy(source, key)
        else:
            self._sync_parent(target)

    def _sync_parent(self, file: Path) -> None:
        """Sync a file's folder to the disk: now or, inside `together`, when that block ends."""
        if self._unsynced is None:
            _sync_folder(file.parent)
        else:
            self._unsynced.add(file.parent)

    def remove(self, key: str) -> None:
        target = self.path / key
        if target.is_dir():
            shutil.rmtree(target)
        else:
            target.unlink(missing_ok=True)

    def names(self, key: str = "") -> list[str]:
        try:
            return sorted(os.listdir(self.path / key))
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise UsageError(f"{self.location} is a file, and a cube is a folder") from None


class RemoteFolder(Folder):
    """A prefix in an object store, or anything else that fsspec reaches."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location
        # A cached listing would call a file missing that another process has since written.
        options: dict[str, Any] = {"use_listings_cache": False}
        if location.startswith("s3://"):
            options["max_concurrency"] = 1  # else each read first asks for the file's size
        try:
            self.fs, root = fsspec.url_to_fs(location, **options)
        except (ImportError, ValueError) as error:
            raise UsageError(f"cannot open {location}: {error}") from None
        self.root = root.rstrip("/")

    def read(self, key: str) -> bytes | None:
        with self._errors_named("read"), suppress(FileNotFoundError):
            return bytes(self.fs.cat_file(f"{self.root}/{key}"))
        return None

    def write(self, key: str, data: bytes, *, durable: bool = True) -> None:
        with self._errors_named("write"):
            self.fs.pipe_file(f"{self.root}/{key}", data)

    def create(self, key: str, data: bytes) -> bool:
        with self._errors_named("write"), suppress(FileExistsError):
            self.fs.pipe_file(f"{self.root}/{key}", data, mode="create")
            return True
        return False

    def remove(self, key: str) -> None:
        # `fs.rm` would take a name such as run[1].zarr for a pattern, which other cubes match.
        with self._errors_named("write"), suppress(FileNotFoundError):
            for file in self.fs.find(f"{self.root}/{key}"):
                with suppress(FileNotFoundError):
                    self.fs.rm_file(file)

    def names(self, key: str = "") -> list[str]:
        paths = []
        with self._errors_named("read"), suppress(FileNotFoundError):
            paths = self.fs.ls(f"{self.root}/{key}".rstrip("/"), detail=False)
        return sorted(filter(None, (path.rsplit("/", 1)[-1] for path in paths)))

    @contextmanager
    def _errors_named(self, verb: str) -> Iterator[None]:
        """Turn any error of the store's client into a `RunError` of one line."""
        try:
            yield
        except Exception as error:
            reason = " ".join(str(error).split()) or type(error).__name__
            raise RunError(f"cannot {verb} {self.location}: {reason}") from error


def open_folder(location: Any) -> Folder:
    """Return the folder at a path or a URL. Nothing is read or made yet."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise UsageError(f"a cube's place must be a path or a URL; got {location!r}")
    text = os.fspath(location).removeprefix("file://")
    return RemoteFolder(text) if "://" in text else LocalFolder(text)


def _sync(descriptor: int) -> None:
    """Flush a file to the disk.

    On macOS `fsync` stops at the drive's own cache, which a power cut loses, so it asks for more.
    """
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system there has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot
            _sync(descriptor)
    finally:
        os.close(descriptor)
