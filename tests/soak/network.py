"""Hosts in network namespaces of their own, on a bridge in this process's private namespace."""

import subprocess
import time
from pathlib import Path

DRIVER = "10.200.0.1"


def ip(*words, inside=()):
    subprocess.run([*inside, "ip", *words], check=True)


def make_bridge():
    """Only in a namespace that is new, so that no real network is touched."""
    links = subprocess.check_output(["ip", "-o", "link", "show", "up"], text=True)
    if links.strip():
        raise RuntimeError("this network namespace is in use")
    ip("link", "set", "lo", "up")
    ip("link", "add", "bridge0", "type", "bridge")
    ip("address", "add", f"{DRIVER}/24", "dev", "bridge0")
    ip("link", "set", "bridge0", "up")


class Host:
    """A namespace, which lasts until `close`. `inside` starts a command that runs in it."""

    def __init__(self, number):
        self.address, self._link = f"10.200.0.{10 + number}", f"host{number}"
        self._holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        namespace = Path(f"/proc/{self._holder.pid}/ns/net")
        while namespace.readlink() == Path("/proc/self/ns/net").readlink():
            time.sleep(0.05)
        self.inside = ["nsenter", f"--net={namespace}"]
        peer = ["peer", "name", "eth0", "netns", str(self._holder.pid)]
        ip("link", "add", self._link, "type", "veth", *peer)
        ip("address", "add", f"{self.address}/24", "dev", "eth0", inside=self.inside)
        for link in ("lo", "eth0"):
            ip("link", "set", link, "up", inside=self.inside)
        self.connect()

    def cut(self):
        """Packets vanish, and neither end is told."""
        ip("link", "set", self._link, "nomaster")

    def connect(self):
        ip("link", "set", self._link, "master", "bridge0", "up")

    def close(self):
        self._holder.communicate()
