"""Who holds a cube's lease: what a writer records about itself, and what others can tell."""

import functools
import json
import os
import socket
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_SIZE = 512  # of every beat, so that one can overwrite another in place, on a full disk too


class Holder(NamedTuple):
    """A writer, as its last heartbeat describes it."""

    name: str
    facts: dict[str, Any]  # none, from a beat that is cut short or from an earlier release

    @classmethod
    def of(cls, beat: bytes | None) -> "Holder":
        """Read a writer's name and facts from the contents of its lease."""
        name, _, rest = (beat or b"").decode(errors="replace").partition("\n")
        facts = None
        with suppress(ValueError):
            facts = json.loads(rest)
        return cls(name.strip() or "unknown process", facts if isinstance(facts, dict) else {})

    def number(self, name: str) -> float | None:
        """Return the fact with this name if it is a number, and else None."""
        value = self.facts.get(name)
        return value if isinstance(value, int | float) else None

    @property
    def is_here(self) -> bool:
        """Whether it runs on this machine, so that its process id can be looked up."""
        return self.facts.get("machine") == _machine() and isinstance(self.facts.get("pid"), int)

    @property
    def has_ended(self) -> bool:
        """Whether it has certainly ended, which can be known only on its own machine."""
        try:
            return self.is_here and psutil.Process(self.facts["pid"]).status() == "zombie"
        except psutil.NoSuchProcess:
            return True
        except (psutil.Error, ValueError):
            return False


def this_process() -> str:
    """Name this process and its host."""
    return f"process {os.getpid()} on {socket.gethostname()}"


def beat(token: str, progress: dict[str, float]) -> bytes:
    """Return a heartbeat: what this process writes into its lease. No two are the same."""
    facts = {"token": token, "pid": os.getpid(), "machine": _machine(), "time": time.time()}
    text = json.dumps(facts | progress | {"beat": uuid.uuid4().hex[:8]})
    return f"{this_process()[:100]}\n{text}".encode().ljust(_SIZE)


@functools.cache
def _machine() -> str:
    """Return an id for this boot of this machine and container. Host names can be shared."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        start = f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        start = str(psutil.boot_time())
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{socket.gethostname()} {start}").hex
