"""Start the compose stack as local processes: Prefect, a Dask cluster and the scheduled runner.

    python deploy/local_stack.py FOLDER STUDY --out study.zarr --add 1000 --interval 1h

What follows FOLDER goes to `lostat schedule`. Everything listens on loopback, behind a password
or a certificate made for this start. FOLDER gets the logs, Prefect's database, and `env.sh`, the
settings with which other commands reach the stack. Ctrl-C stops it.
"""

import argparse
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from distributed import Security

from lostat.core.processes import ONE_THREAD
from lostat.flows.server import keep_quiet


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def write_settings(folder: Path, prefect_port: int) -> dict[str, str]:
    """Make the credentials, and return the environment of every process."""
    security, password = Security.temporary(), f"lostat:{secrets.token_urlsafe()}"
    settings = {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_API_URL": f"http://127.0.0.1:{prefect_port}/api",
        "PREFECT_API_AUTH_STRING": password,
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(folder / "cert.pem"),
    }
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        settings[f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT"] = str(folder / "cert.pem")
        settings[f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY"] = str(folder / "key.pem")
    script = "".join(f"export {name}={shlex.quote(x)}\n" for name, x in settings.items())
    texts = {"cert.pem": security.tls_ca_file, "key.pem": security.tls_client_key, "env.sh": script}
    for name, text in texts.items():
        (folder / name).touch(mode=0o600)
        (folder / name).write_text(text)
    return settings


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(15)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("folder", type=Path)
    parser.add_argument("schedule", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    folder = options.folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    prefect_port, dask_port = free_port(), free_port()
    keep_quiet()
    environment = os.environ | ONE_THREAD | write_settings(folder, prefect_port)
    running: dict[str, subprocess.Popen[bytes]] = {}

    with ExitStack() as stack:

        def start(name: str, program: str, *arguments: object) -> None:
            with open(folder / f"{name}.log", "ab") as log:
                running[name] = subprocess.Popen(
                    [Path(sys.executable).with_name(program), *map(str, arguments)],
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            stack.callback(stop, running[name])

        signal.signal(signal.SIGTERM, signal.default_int_handler)
        host, address = ["--host", "127.0.0.1"], f"tls://127.0.0.1:{dask_port}"
        dask = [*host, "--protocol", "tls", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        start("prefect", "prefect", "server", "start", *host, "--port", prefect_port)
        start("scheduler", "dask", "scheduler", "--port", dask_port, *dask)
        for number in range(options.workers):
            start(f"worker-{number}", "dask", "worker", address, "--nthreads", 1, *dask)
        while not (ended := [name for name, x in running.items() if x.poll() is not None]):
            if "runner" not in running and listens(prefect_port) and listens(dask_port):
                start("runner", "lostat", "schedule", *options.schedule, "--scheduler", address)
                print(f"Prefect: http://127.0.0.1:{prefect_port}  Dask: {address}", flush=True)
            time.sleep(0.5)
        print(f"{ended[0]} has ended; see {folder / ended[0]}.log", file=sys.stderr)
    return 1


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        sys.exit(main())
