"""The public tasks in users' own flows, on a real Prefect server and real Dask clusters."""

import runpy
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from commands import SLOW_STUDY, addresses_in_use, all_gone, descendants, started, stored, wait_for
from studies import assert_same, run, simple, z_interval

import lostat
from lostat.flows.catalog import load_study

EXAMPLES = Path(__file__).parents[2] / "examples" / "flows"
OPENING = """
import os, sys
from prefect import flow, task
from prefect_dask import DaskTaskRunner
from lostat.flows import plan, report, run_study, simulate, summarize

FILE = sys.argv[1]
CUBES = ["a.zarr", "b.zarr", "c.zarr"]

def on_dask(workers):
    return DaskTaskRunner(cluster_kwargs=dict(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ))
"""


@pytest.fixture
def own_flow(server, slow_study, tmp_path):
    """Start a script that defines the flow `mine`, and calls it."""

    @contextmanager
    def start(text, study=slow_study[0], **environment):
        script = tmp_path / "mine.py"
        script.write_text(f"{OPENING}{text}\nif __name__ == '__main__':\n    mine()\n")
        with (tmp_path / "log").open("w") as log:
            settings = server.settings | environment
            with started("python", script, study, cwd=tmp_path, output=log, **settings) as process:
                yield process

    return start


def succeeds(process, folder):
    assert process.wait(600) == 0, (folder / "log").read_text()


def latest_run(server):
    return server.find("flow_runs", sort="START_TIME_DESC", limit=1)[0]


def tasks_of(server, flow_run, count):
    """The server records task runs a little after they end."""

    def ended():
        found = server.find("task_runs", flow_runs={"id": {"any_": [flow_run["id"]]}})
        return found if sum(bool(x["end_time"]) for x in found) >= count else None

    return wait_for(ended, seconds=60)


def local_workers(process):
    found = []
    for child in descendants(process):
        with suppress(psutil.Error):
            found += [child] * (child.cmdline()[-1:] == ["lostat.study.clusters.worker"])
    return found


def test_the_example_maps_three_studies_over_one_cluster(server, tmp_path):
    example, workers, addresses = EXAMPLES / "three_studies.py", set(), set()
    with (
        (tmp_path / "log").open("w") as log,
        started("python", example, tmp_path, 20, output=log, **server.settings) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                workers.update(local_workers(process))
                addresses |= addresses_in_use(workers)
            time.sleep(0.5)
        succeeds(process, tmp_path)
    from dask.system import CPU_COUNT

    assert len(workers) == CPU_COUNT and all_gone(workers) and addresses <= {"127.0.0.1"}
    assert "Traceback" not in (tmp_path / "log").read_text()
    tasks = {x["name"]: x for x in tasks_of(server, latest_run(server), 14)}
    names = {x["id"]: name.partition("-")[0] for name, x in tasks.items()}

    def upstream(task):
        return {names[x["id"]] for inputs in task["task_inputs"].values() for x in inputs}

    defined, lowest = runpy.run_path(str(example)), (tmp_path / "lowest.csv").read_text()
    for name in defined["LAWS"]:
        quiet = run(defined["study_of"](name, [10, 30, 100]), tmp_path / name, replications=20)
        assert_same(tmp_path / f"{name}.zarr", quiet)
        assert f"{name},{float(quiet.summary().coverage.min())}" in lowest
        assert f"<h1>{name}" in (tmp_path / f"{name}.html").read_text()
        assert upstream(tasks[f"simulate-{name}"]) == {"design_studies", "plan"}
        assert upstream(tasks[f"summarize-{name}"]) == {"simulate"}
        assert upstream(tasks[f"report-{name}"]) == {"simulate"}
    (last,) = (x for name, x in tasks.items() if name.startswith("lowest_coverage"))
    assert upstream(last) == {"summarize"}


@pytest.mark.slow
def test_the_example_gives_the_same_bits_under_a_dask_task_runner(own_flow, tmp_path):
    text = f"""
import runpy

def mine():
    example = runpy.run_path({str(EXAMPLES / "three_studies.py")!r})
    example["three_studies"].with_options(task_runner=on_dask(2))("results", 20)
"""
    with own_flow(text) as process:
        succeeds(process, tmp_path)
    defined = runpy.run_path(str(EXAMPLES / "three_studies.py"))
    for name in defined["LAWS"]:
        quiet = run(defined["study_of"](name, [10, 30, 100]), tmp_path / name, replications=20)
        assert_same(tmp_path / "results" / f"{name}.zarr", quiet)
        assert (tmp_path / "results" / f"{name}.html").exists()


@pytest.mark.slow
def test_tasks_share_the_cluster_that_they_are_given(own_flow, slow_study, tmp_path):
    text = """
from distributed import Client

@flow
def mine():
    loopback = dict(host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0")
    with Client(n_workers=1, processes=False, **loopback) as client:
        first = simulate.submit(FILE, CUBES[0], client=client)
        simulate.map(FILE, CUBES[1:], scheduler=client.scheduler.address).result()
        first.result()
        assert len(client.cluster.scheduler.clients) == 3  # Dask's own, ours, and one for the map
        assert not [x for x in client.cluster.scheduler.worker_plugins if "lostat" in x]
    assert "no option" in simulate(FILE, "d.zarr", worker=1, return_state=True).message
"""
    with own_flow(text) as process:
        succeeds(process, tmp_path)
    for name in "abc":
        assert_same(tmp_path / f"{name}.zarr", slow_study[1])


FAILING_ONCE = """
from lostat.cube.store.writer import CubeWriter

write, writes = CubeWriter.write, []

def failing(self, blocks):
    write(self, blocks)
    writes.append(self.folder.location)
    if writes.count(self.folder.location) == 1:
        raise ConnectionError("the store has gone")

CubeWriter.write = failing
"""


@pytest.mark.slow
def test_a_retry_resumes_and_a_second_request_is_no_retry(own_flow, slow_study, tmp_path):
    text = f"""{FAILING_ONCE}
from prefect.runtime import flow_run

@flow(retries=1)
def mine():
    again = simulate.with_options(retries=1)
    first = again.map(FILE, CUBES[:2], overwrite=True, workers=1)
    assert first.result() == CUBES[:2]
    again(FILE, "c.zarr", add_replications=50, workers=0)
    again(FILE, "c.zarr", add_replications=60, workers=0)
    assert flow_run.run_count == 2
    found = plan(FILE, "c.zarr")
    assert (found["results"], found["missing"]) == (300, 80) and found["core_seconds"] > 0
    again(FILE, "c.zarr", add_replications=40, workers=0)
    assert report("c.zarr", "mine.html") == "mine.html"
    assert plan(FILE, "c.zarr")["missing"] == 0
"""
    with own_flow(text, PAUSE="0.005") as process:
        succeeds(process, tmp_path)
    for name in "abc":
        assert_same(tmp_path / f"{name}.zarr", slow_study[1])
    # An overwrite would have begun the log anew: these are two tries, and then the flow's retry.
    assert len(lostat.open_cube(tmp_path / "a.zarr").view.arrays().manifest.runs) == 3


@pytest.mark.slow
def test_under_a_dask_task_runner_a_killed_task_resumes(own_flow, server, slow_study, tmp_path):
    """One worker with one thread must serve three tasks that wait, and all their blocks."""
    text = f"""{SLOW_STUDY}
@flow(task_runner=on_dask(1))
def mine():
    paths = simulate.map([study, FILE, FILE], CUBES)
    alone = simulate.map(FILE, ["d.zarr", "e.zarr"], workers=0, replications=5)
    assert [int((x.n_ok + x.n_failed).sum()) for x in summarize.map(paths).result()] == [300] * 3
    alone.result()
    simulate(FILE, "called.zarr", replications=5)
    # The study that Dask pickled is still the same study, so a plain run takes its cube.
    lostat.run(study, "a.zarr", workers=0)
"""
    with own_flow(text, PAUSE="0.02") as process:
        wait_for(lambda: stored(tmp_path / "a.zarr"), process, 120)
        assert stored(tmp_path / "a.zarr") < stored(slow_study[1].view.folder.location)
        (worker,) = (x for x in descendants(process) if "spawn_main" in " ".join(x.cmdline()))
        worker.kill()
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                assert not local_workers(process)
            time.sleep(0.5)
        succeeds(process, tmp_path)
    for name in "abc":
        assert_same(tmp_path / f"{name}.zarr", slow_study[1])
    assert len(lostat.open_cube(tmp_path / "a.zarr").view.arrays().manifest.runs) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runner", "how"), [("None", "server"), ("None", "signal"), ("on_dask(1)", "server")]
)
def test_cancelling_a_flow_stops_its_blocks(runner, how, own_flow, server, slow_study, tmp_path):
    text = f"""
@flow(task_runner={runner})
def mine():
    where = {{}} if {runner != "None"} else {{"workers": 1}}
    simulate.with_options(retries=3).map(FILE, CUBES[:2], replications=10**5, **where).result()
"""
    with own_flow(text, PAUSE="0.2") as process:
        wait_for(lambda: stored(tmp_path / "a.zarr") and stored(tmp_path / "b.zarr"), process)
        children, flow_run = descendants(process), latest_run(server)
        if how == "signal":
            process.send_signal(signal.SIGTERM)
        else:
            cancelling = {"state": {"type": "CANCELLING"}}
            server.api.post(f"flow_runs/{flow_run['id']}/set_state", json=cancelling)
        with suppress(subprocess.TimeoutExpired):
            process.wait(90)
        assert process.poll() not in (None, 0), (tmp_path / "log").read_text()
        wait_for(lambda: all_gone(children), seconds=30)
    if how == "server":
        assert {x["state_type"] for x in tasks_of(server, flow_run, 1)} <= {"CANCELLED", "RUNNING"}
    assert len(lostat.open_cube(tmp_path / "a.zarr").view.arrays().manifest.runs) == 1


@pytest.mark.slow
def test_the_nightly_example_fails_only_when_coverage_has_moved(server, tmp_path):
    def night(text):
        (tmp_path / "study.py").write_text(text)
        command = [EXAMPLES / "nightly.py", tmp_path / "study.py", "mean", tmp_path / "nights"]
        with started("python", *command, **server.settings) as process:
            messages = process.communicate(timeout=600)[1]
        return process.returncode, messages, latest_run(server)["state_type"]

    (tmp_path / "study.py").write_text(SLOW_STUDY)
    run(load_study(str(tmp_path / "study.py")), tmp_path / "nights" / "2000-01-01.zarr", seed=9)
    code, messages, state = night(SLOW_STUDY)
    assert (code, state) == (0, "COMPLETED") and "with independent errors" in messages
    code, messages, state = night(SLOW_STUDY.replace("data.max()", "data.mean()"))
    assert (code, state) == (1, "FAILED") and "more than chance in 2 of 2 cells" in messages
    assert "paired by replication" in messages


def test_the_nightly_check_notices_a_method_that_has_begun_to_fail(tmp_path):
    def fragile(data):
        if abs(data.mean()) > 0.1:
            raise ValueError("too far")
        return z_interval(data)

    for name, method in {"old": z_interval, "new": fragile}.items():
        run(simple(methods={"z": method}, replications=60), tmp_path / name)
    nightly = runpy.run_path(str(EXAMPLES / "nightly.py"))
    nightly["check_coverage"].fn(tmp_path / "old", tmp_path / "old", "z")
    with pytest.raises(nightly["CoverageMoved"], match="fails more often"):
        nightly["check_coverage"].fn(tmp_path / "new", tmp_path / "old", "z")


def test_a_schedule_runs_when_it_falls_due(server, slow_study, tmp_path):
    file, quiet = slow_study
    command = ["schedule", file, "--out", tmp_path / "cube", "--add", 150, "--interval", 3]
    settings = server.settings | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with (
        (tmp_path / "log").open("w") as log,
        started("lostat", *command, "--workers", 0, output=log, **settings) as process,
    ):
        wait_for(lambda: "cube has 150 replications" in (tmp_path / "log").read_text(), process)
        children = descendants(process)
        process.terminate()
        assert process.wait(120) == 130
        wait_for(lambda: all_gone(children))
    results = lostat.open_cube(tmp_path / "cube").results.isel(replication=slice(150))
    assert results.equals(quiet.results)
