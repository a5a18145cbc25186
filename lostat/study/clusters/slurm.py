"""Workers as SLURM jobs, through dask-jobqueue. A job that ends is replaced."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lostat.core.errors import RunError, UsageError, unknown
from lostat.core.processes import ONE_THREAD
from lostat.study.clusters.dashboard import routes

_COUNTS = ("jobs", "cores")
_SETTINGS = (*_COUNTS, "memory", "walltime", "queue", "account", "interface", "log_directory")
_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# Dask restarts a worker that crashes. A job with no worker for longer than this has ended.
_SECONDS_TO_RESTART = 10
_SECONDS_BETWEEN_SQUEUES = 30
_FIRST_TRIES, _LONGEST_BETWEEN_TRIES = 3, 600


def read_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Check the settings of the jobs. Whatever they leave out comes from Dask's jobqueue.yaml."""
    found = {"jobs": 1, **settings}
    for name, value in found.items():
        if name not in _SETTINGS:
            raise unknown("SLURM setting", name, _SETTINGS)
        if name in _COUNTS:
            if not str(value).isdecimal() or int(value) < 1:
                raise UsageError(f"the SLURM setting {name} must be 1 or more; got {value!r}")
            found[name] = int(value)
        elif not str(value).isprintable() or (name != "memory" and " " in str(value)):
            raise UsageError(f"the SLURM setting {name} must be one word; got {value!r}")
    return found


def _certificate_in(folder: Path) -> Any:
    """Make a certificate for one run, as files that outlive any one job."""
    from distributed import Security

    made, certificate, key = Security.temporary(), folder / "cert.pem", folder / "key.pem"
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_worker_key)
    roles = ("client", "scheduler", "worker")
    return Security(
        require_encryption=True,
        tls_ca_file=str(certificate),
        **{f"tls_{role}_cert": str(certificate) for role in roles},
        **{f"tls_{role}_key": str(key) for role in roles},
    )


class SlurmCluster:
    """Workers in SLURM jobs.

    The scheduler runs in this process, and admits only workers with this run's certificate.
    """

    def __init__(self, settings: Mapping[str, Any], tell: Callable[[str], None]) -> None:
        self._settings, self._tell = read_settings(settings), tell
        self._jobs = self._settings.pop("jobs")
        self._stack = ExitStack()
        self._last_seen: dict[str, float] = {}
        self._refusals, self._submit_after = 0, 0.0
        self._ever_worked, self._asked = False, time.monotonic()

    def connect(self, dashboard: dict[str, Any]) -> Any:
        """Submit the jobs, and return a client."""
        import dask.config
        from distributed import Client

        try:
            from dask_jobqueue import SLURMCluster
        except ImportError:
            raise UsageError("SLURM needs dask-jobqueue: install lostat's extra [slurm]") from None
        if shutil.which("sbatch") is None:
            raise UsageError("there is no sbatch here; run this on a SLURM login node")
        configured = dask.config.get("jobqueue.slurm")
        cores = self._settings.get("cores", configured["cores"])
        if not cores or not self._settings.get("memory", configured["memory"]):
            raise UsageError("give the cores and memory of a job, as in cores=16 memory=32GB")
        # The workers' certificate goes where the nodes can read it and other users cannot.
        shared = tempfile.TemporaryDirectory(
            prefix=".lostat-", dir=configured["shared-temp-directory"] or "."
        )
        exports = [f"export {name}={value}" for name, value in ONE_THREAD.items()]
        try:
            with dask.config.set(routes(dashboard)):
                self._cluster = SLURMCluster(
                    processes=cores,
                    security=_certificate_in(Path(self._stack.enter_context(shared)).absolute()),
                    job_script_prologue=[*(configured["job-script-prologue"] or ()), *exports],
                    worker_extra_args=[*configured["worker-extra-args"], *_NO_DASHBOARD],
                    scheduler_options=configured["scheduler-options"]
                    | dashboard
                    | {"worker_ttl": "1h"},
                    silence_logs="critical",
                    **self._settings,
                )
        except (ValueError, RuntimeError) as error:
            raise UsageError(f"the SLURM settings are not usable: {error}") from None
        self._stack.callback(self._cluster.close)
        self._client = self._stack.enter_context(Client(self._cluster, set_as_default=False))
        self._submit()
        return self._client

    def replace_ended(self) -> None:
        """Submit a job for each one whose workers have gone, as they do at its wall time."""
        now = time.monotonic()
        names = {str(worker.name) for worker in [*self._cluster.scheduler.workers.values()]}
        alive = names | {name.rpartition("-")[0] for name in names}
        self._last_seen |= {job: now for job in [*self._cluster.worker_spec] if job in alive}
        self._ever_worked |= bool(names)
        ended = [job for job, seen in self._last_seen.items() if now - seen > _SECONDS_TO_RESTART]
        if now - self._asked > _SECONDS_BETWEEN_SQUEUES:
            self._asked = now
            ended += self._ended_unseen()
        for job in ended:
            self._last_seen.pop(job, None)
            self._cluster.worker_spec.pop(job, None)
        if len(self._cluster.worker_spec) < self._jobs and now >= self._submit_after:
            self._submit()

    def close(self) -> None:
        self._stack.close()

    def _ended_unseen(self) -> list[str]:
        """Return the jobs that left the queue before any of their workers connected.

        It raises if there are some, and no job has ever worked.
        """
        jobs = dict(self._cluster.workers)
        unseen = {name: job.job_id for name, job in jobs.items() if name not in self._last_seen}
        if not unseen:
            return []
        try:
            command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
            queued = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30)
        except (OSError, subprocess.SubprocessError):  # a busy controller; ask again later
            return []
        ended = [name for name, number in unseen.items() if number not in queued.stdout.split()]
        if ended and not self._ever_worked:
            raise RunError(
                f"the SLURM job {unseen[ended[0]]} ended before its workers reached the driver; "
                "see its log, and check the setting interface"
            )
        return ended

    def _submit(self) -> None:
        """Submit jobs until there are as many as were asked for."""

        async def submit() -> None:
            await self._cluster  # closes the jobs that have ended, whose names are used again
            await self._cluster.scale(jobs=self._jobs)
            await self._cluster

        try:
            self._cluster.sync(submit)
        except (RuntimeError, ValueError) as error:
            last = " ".join(str(error).rpartition("stderr:")[2].split())
            self._put_off(last)
        else:
            self._refusals = 0

    def _put_off(self, reason: str) -> None:
        """Schedule another try after `sbatch` has failed, as when the controller is busy."""
        cluster = self._cluster
        for name in [*cluster.worker_spec]:
            if getattr(cluster.workers.get(name), "job_id", None) is None:
                cluster.worker_spec.pop(name)
                cluster.workers.pop(name, None)
        self._refusals += 1
        # With no job ever taken, the cause is more likely the settings.
        if not self._ever_worked and not cluster.worker_spec and self._refusals >= _FIRST_TRIES:
            raise RunError(f"SLURM did not take the job: {reason}") from None
        wait = min(2**self._refusals, _LONGEST_BETWEEN_TRIES)
        self._submit_after = time.monotonic() + wait
        self._tell(f"SLURM did not take a job ({reason}); trying again in {wait} s")
