"""The SLURM path. Where there is no SLURM, the job script that it generates runs as a process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import BIN, all_gone, lostat_command, started, stored, wait_for
from psutil import Process
from studies import assert_same

import lostat
from lostat.cli import main

# These two stand in for SLURM's commands. A job's id is its process group.
SBATCH = """
import os, subprocess, sys
script = open(sys.argv[-1]).read()
with open("tries", "a") as file:
    if print(file=file) or file.tell() in (1, 3):
        sys.exit("sbatch: error: Socket timed out")
job = subprocess.Popen(["bash", "-c", script], start_new_session=True,
                       stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
with open("jobs", "a") as file:
    print(job.pid, file=file)
with open("script", "w") as file:
    file.write(script)
print("Submitted batch job", job.pid)
"""
SCANCEL = """
import contextlib, os, sys
with contextlib.suppress(ProcessLookupError):
    os.killpg(int(sys.argv[1]), 9)
"""
JOB = ["jobs=1", "cores=2", "memory=2GB", "walltime=00:01:00", "interface=lo"]


@pytest.fixture
def real_slurm():
    if not shutil.which("sinfo") or subprocess.run(["sinfo"], capture_output=True).returncode:
        pytest.skip("there is no SLURM here")


def test_a_job_that_ends_is_replaced_although_sbatch_fails_at_times(slow_study, tmp_path):
    file, quiet = slow_study
    for name, text in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
        (tmp_path / name).write_text(f"#!{sys.executable}{text}")
        (tmp_path / name).chmod(0o755)

    def jobs():
        return [int(line) for line in (tmp_path / "jobs").read_text().split()]

    command = ["run", file, "--out", "cube", "--no-prefect", "--slurm", *JOB]
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    with started("lostat", *command, cwd=tmp_path, PATH=path, PAUSE="0.06") as driver:
        wait_for(lambda: stored(tmp_path / "cube"), driver)
        os.killpg(jobs()[0], 9)  # its wall time
        wait_for(lambda: len(jobs()) == 2, driver)
        second = Process(jobs()[1])
        messages = driver.communicate(timeout=300)[1]
    assert driver.returncode == 0 and "Traceback" not in messages
    assert messages.count("Socket timed out); trying again") == 2
    wait_for(lambda: all_gone([second]), seconds=30)
    script = (tmp_path / "script").read_text()
    assert "#SBATCH -t 00:01:00" in script and "tls://127.0.0.1" in script
    assert not list(tmp_path.glob(".lostat-*"))
    assert_same(tmp_path / "cube", quiet)


@pytest.mark.slow
@pytest.mark.usefixtures("real_slurm")
def test_a_study_outlasts_the_wall_time_of_real_jobs(slow_study, tmp_path):
    """For a single-node SLURM, which shares this process's loopback and temporary folder."""
    file, quiet = slow_study
    command = ["run", file, "--out", "cube", "--no-prefect", "--slurm", *JOB, "log_directory=logs"]
    done = lostat_command(*command, cwd=tmp_path, PAUSE="0.8")
    assert done.returncode == 0, done.stderr
    logs = [log.read_text() for log in (tmp_path / "logs").glob("*.err")]
    assert len(logs) >= 2 and any("DUE TO TIME LIMIT" in log for log in logs)
    assert_same(tmp_path / "cube", quiet)


@pytest.mark.slow
@pytest.mark.usefixtures("real_slurm")
def test_a_real_array_job_with_a_cancelled_task_gives_the_single_run(slow_study, tmp_path):
    file, quiet = slow_study

    def submit(tasks, pause, *options):
        script = Path(__file__).parents[2] / "deploy/slurm/array.sbatch"
        command = [
            "sbatch",
            "--parsable",
            f"--array={tasks}",
            *options,
            script,
            file,
            "shards",
            "3",
        ]
        environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "PAUSE": pause}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    job = submit("2", "1")
    wait_for(lambda: stored(tmp_path / "shards/2.zarr"))
    subprocess.run(["scancel", "--signal=KILL", "--full", job], check=True)
    submit("1,3", "0", "--wait")
    shards = sorted(map(str, tmp_path.glob("shards/*.zarr")))
    with pytest.warns(lostat.LostatWarning, match="unfinished shards: 2;"):
        lostat.merge(shards, tmp_path / "early")
    submit("2", "0", "--wait")
    assert_same(lostat.merge(shards, tmp_path / "merged"), quiet)


@pytest.mark.parametrize(
    ("setting", "message"),
    [("core=2", "did you mean 'cores'"), ("jobs=0", "1 or more"), ("queue=a\nb", "one word")],
)
def test_a_bad_setting_is_named(setting, message, slow_study, tmp_path, capsys):
    assert main(["run", str(slow_study[0]), "--out", str(tmp_path), "--slurm", setting]) == 2
    assert message in capsys.readouterr().err
