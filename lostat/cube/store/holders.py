"""Who holds a cube's lease: what a writer says of itself, and what others can tell from that."""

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
    """A writer, as its last beat describes it."""

    name: str
    facts: dict[str, Any]  # none, from a beat that is cut short or from an earlier release

    @classmethod
    def of(cls, beat: bytes | None) -> "Holder":
        name, _, rest = (beat or b"").decode(errors="replace").partition("\n")
        facts = None
        with suppress(ValueError):
            facts = json.loads(rest)
        return cls(name.strip() or "unknown process", facts if isinstance(facts, dict) else {})

    def number(self, name: str) -> float | None:
        value = self.facts.get(name)
        return value if isinstance(value, int | float) else None

    @property
    def is_here(self) -> bool:
        """Whether its process id means the same in this process."""
        return self.facts.get("machine") == _machine() and isinstance(self.facts.get("pid"), int)

    @property
    def has_ended(self) -> bool:
        """Whether its end is certain, which it is only on its own machine."""
        try:
            return self.is_here and psutil.Process(self.facts["pid"]).status() == "zombie"
        except psutil.NoSuchProcess:
            return True
        except (psutil.Error, ValueError):
            return False


def this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def beat(token: str, progress: dict[str, float]) -> bytes:
    """Return what this process writes into its lease. No two are the same."""
    facts = {"token": token, "pid": os.getpid(), "machine": _machine(), "time": time.time()}
    text = json.dumps(facts | progress | {"beat": uuid.uuid4().hex[:8]})
    return f"{this_process()[:100]}\n{text}".encode().ljust(_SIZE)


@functools.cache
def _machine() -> str:
    """Name this start of this machine, and its container. Host names alone can be shared."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        start = f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        start = str(psutil.boot_time())
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{socket.gethostname()} {start}").hex
