"""One writer at a time, also where `flock` covers one node or does not exist."""

import errno
import fcntl
import subprocess
import sys
import threading
import time

import pytest
from commands import wait_for
from studies import assert_same, run, simple

import lostat
from lostat.cube.format.folder import open_folder
from lostat.cube.store import holders, locks
from lostat.cube.store.locks import CubeBusyError, Lease
from lostat.cube.store.writer import CubeWriter

HOLD = """
import sys, time
from lostat.cube.format.folder import open_folder
from lostat.cube.store import holders, locks
locks.Lease.TERM = 1.0
if sys.argv[2] == "another node":
    holders._machine = lambda: "another"
lease = locks.acquire(open_folder(sys.argv[1]))
print(flush=True)
time.sleep(600)
"""


def unsupported(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture(params=[lambda *arguments: None, unsupported], ids=["for one node", "unsupported"])
def useless_flock(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", request.param)
    monkeypatch.setattr(Lease, "TERM", 1.0)


@pytest.mark.parametrize("where", ["this node", "another node"])
def test_a_second_writer_is_refused_until_the_first_dies(where, useless_flock, tmp_path):
    command = [sys.executable, "-c", HOLD, tmp_path / "cube", where]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as first:
        try:
            first.stdout.readline()
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(Lease, "TERM", 60.0)  # it is refused at the first beat
                with pytest.raises(CubeBusyError, match=rf"another run \(process {first.pid} on"):
                    run(simple(), tmp_path / "cube")
                assert locks.sign_of_life(open_folder(tmp_path / "cube")).is_alive
        finally:
            first.kill()
    assert not locks.sign_of_life(open_folder(tmp_path / "cube")).is_alive
    assert_same(run(simple(), tmp_path / "cube"), run(simple(), tmp_path / "quiet"))
    assert locks.sign_of_life(open_folder(tmp_path / "cube")) is None


def test_of_many_who_start_at_once_one_writes(useless_flock, tmp_path, monkeypatch):
    monkeypatch.setattr(Lease, "TERM", 5.0)
    start, winners = threading.Barrier(8), []

    def compete():
        start.wait()
        try:
            winners.append(CubeWriter(tmp_path))
        except CubeBusyError:
            return

    threads = [threading.Thread(target=compete) for _ in range(8)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    for winner in winners:
        winner.close()
    assert len(winners) == 1


def test_a_writer_that_stalled_may_not_write_or_free_its_successors_lease(useless_flock, tmp_path):
    run(simple(), tmp_path)
    with CubeWriter(tmp_path) as stalled:
        with stalled._lock._renewing:
            CubeWriter(tmp_path).close()
            successor = CubeWriter(tmp_path)  # it has the stalled writer's number
        with pytest.raises(lostat.RunError, match="another run has taken over"):
            stalled.update(runs=[])
    with successor:
        time.sleep(Lease.TERM / 3)
        successor.update(runs=[])


def test_a_dead_writer_on_this_machine_costs_no_wait(tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    with monkeypatch.context() as patch:
        patch.setattr(holders.os, "getpid", lambda: ended.pid)
        open_folder(tmp_path).create("status/leases/1", holders.beat("token", {}))
    monkeypatch.setattr(Lease, "TERM", 1e6)
    CubeWriter(tmp_path).close()


def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    script = HOLD.replace("print(flush", "import os\nif os.fork() == 0: print(os.getpid(), flush")
    command = [sys.executable, "-W", "ignore", "-c", script, tmp_path, "this node"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as driver:
        orphan = holders.psutil.Process(int(driver.stdout.readline()))
        driver.kill()
    try:
        wait_for(lambda: driver.poll() is not None)
        CubeWriter(tmp_path).close()
    finally:
        orphan.kill()


def test_windows_is_told_of_wsl(tmp_path):
    script = (
        "import sys; sys.modules['fcntl'] = None; from lostat.cli import main;"
        "sys.exit(main(['run', 'bernoulli-intervals', '--out', 'cube', '--no-prefect']))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 2
    assert done.stderr.endswith(b"run lostat in WSL\n")


@pytest.mark.slow
def test_a_reader_never_errs_while_runs_start_redo_and_overwrite(tmp_path):
    cube, errors, reads, enough = run(simple(), tmp_path), [], [], threading.Event()

    def read():
        while not enough.is_set():
            try:
                reads.append((cube.summary(), cube.messages(), cube.to_pandas()))
            except Exception as error:
                errors.append(error)

    (reader := threading.Thread(target=read)).start()
    try:
        for count, more in enumerate([{}, {"redo": "z"}, {"overwrite": True}] * 2, 31):
            run(simple(replications=count), tmp_path, **more)
    finally:
        enough.set()
        reader.join()
    assert reads and not errors


def test_a_folder_that_only_a_file_browser_has_touched_takes_a_cube(tmp_path):
    (tmp_path / ".DS_Store").touch()
    assert run(simple(), tmp_path).summary().n_ok.sum() == 60
