"""`lostat schedule` on its own embedded server, through kills."""

from contextlib import contextmanager

import pytest
from commands import all_gone, descendants, started, stored, wait_for
from prefect.utilities.callables import get_call_parameters
from studies import assert_same, simple

import lostat
from lostat.flows import run_study


@contextmanager
def schedule(folder, *arguments, **environment):
    """Yield the process, and a function that waits until it has said something."""
    log = folder / "log"
    settings = {"PREFECT_HOME": str(folder / "home"), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with (
        log.open("w") as output,
        started(
            "lostat", "schedule", *arguments, output=output, **settings | environment
        ) as process,
    ):

        def says(text):
            wait_for(lambda: text in log.read_text() or process.poll() is not None)
            assert text in log.read_text()
            return log.read_text()

        yield process, says


def child(process, module):
    return next(x for x in descendants(process) if x.cmdline()[-1:] == [module])


@pytest.mark.slow
def test_a_killed_schedule_resumes_and_a_run_outlives_its_server(slow_study, tmp_path):
    file, quiet = slow_study
    arguments = [file, "--out", tmp_path / "cube", "--add", 150, "--interval", 6, "--workers", 0]
    with schedule(tmp_path, *arguments, PAUSE="1") as (process, says):
        wait_for(lambda: stored(tmp_path / "cube"), process)
        says("WARNING: the last 3 runs have all been skipped")
        everything = descendants(process)
        for each in (process, *everything):
            each.kill()
        wait_for(lambda: all_gone(everything))
    before = stored(tmp_path / "cube")
    with schedule(tmp_path, *arguments, PAUSE="0.1") as (process, says):
        says("was cut short, and resumes")
        wait_for(lambda: stored(tmp_path / "cube") > before, process)
        child(process, "lostat.flows.server").kill()
        says("cube has 150 replications")
        log = says("cube has 300 replications")
        everything = descendants(process)
        process.terminate()
        assert process.wait(120) == 130
        wait_for(lambda: all_gone(everything))
    assert "Traceback" not in log and "failed after" not in log
    results = lostat.open_cube(tmp_path / "cube").results.isel(replication=slice(150))
    assert results.equals(quiet.results)


@pytest.mark.slow
def test_failures_are_told_and_grow_loud(slow_study, tmp_path):
    file = tmp_path / "study.py"
    file.write_text(slow_study[0].read_text() + "\nif os.path.exists('stop'): os._exit(3)")
    arguments = [file, "--out", tmp_path / "{date}", "--interval", 5, "--workers", 0]
    with schedule(tmp_path, *arguments, cwd=tmp_path) as (_, says):
        log = says("has 150 replications")
        (tmp_path / "stop").touch()
        says("its process ended with code 3")
        says("WARNING: the last 2 runs have all failed")
    first = next(line for line in log.splitlines() if "has 150" in line).split(": ")[-1].split()[0]
    assert_same(first, slow_study[1])


def test_the_server_gets_a_studys_name_and_none_of_its_data():
    numbers = {"long": [0.123456789] * 40_000}
    study = simple(factors={"n": [5], "weights": numbers})
    for flow in (run_study, run_study.with_options(retries=1)):
        given = get_call_parameters(flow.fn, (study, "cube"), {"factors": {"weights": numbers}})
        sent = flow.serialize_parameters(given)
        assert (sent["study"], sent["factors"]) == ("simple", {"weights": ["long"]})
        assert len(repr(sent)) < 1000


@pytest.mark.slow
def test_a_run_that_is_deleted_after_it_was_listed_is_not_taken(tmp_path):
    script = """
from lostat.flows.server import prefect_server
with prefect_server() as wait:
    wait()
    from prefect import get_client, states
    from lostat.flows import run_study, serving
    with get_client(sync_client=True) as client:
        kept, gone = (client.create_flow_run(run_study, state=states.Scheduled()) for _ in "ab")
        client.delete_flow_run(gone.id)
        print(serving._claim(client, kept), serving._claim(client, gone))
"""
    with started("python", "-c", script, PREFECT_HOME=str(tmp_path)) as process:
        printed, messages = process.communicate(timeout=300)
    assert printed.split() == ["True", "False"], messages
