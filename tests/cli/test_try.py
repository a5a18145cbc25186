"""The commands that store nothing: `lostat try` and `lostat run --dry-run`."""

import re

import pytest

from lostat.cli import main

STUDY = """
import time
import warnings
import lostat

def slow(data, pause, k):
    time.sleep(pause)
    warnings.warn("careful")
    return {"estimate": [data, k], "model": "small"}

def buggy(n):
    clue = 7
    return [1 / (n - 4)] * 2

study = lostat.Study(
    "demo",
    scenarios=[{"n": 3, "g": "a"}, {"n": 4, "g": "b"}],
    generate=lambda n, replication: n + replication,
    estimands=["a", "b"],
    truth=lambda n: {"b": 0, "a": n},
    methods={"slow": lostat.vary(slow, pause=[0.01], k=[1, 2]), "buggy": buggy},
    replications=9000,
)
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo.py").write_text(STUDY)
    yield "demo.py"
    assert [path.name for path in tmp_path.iterdir()] == ["demo.py"]


def test_try_shows_each_methods_result(file, capsys):
    assert main(["try", file, "--method", "slow(k=2, pause=0.01)", "--replication", "5"]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith("demo, n=3, g=a, replication 5") and "buggy" not in shown
    assert re.search(r"a +8.0 +small\n +b +2.0 +small\n +warning: UserWarning: careful", shown)


def test_try_shows_a_failure_and_opens_the_debugger_there(file, capsys, monkeypatch):
    opened = []
    monkeypatch.setattr("pdb.post_mortem", opened.append)
    assert main(["try", file, "--where", "g=b", "--pdb"]) == 1
    shown = capsys.readouterr().out
    assert "failed: ZeroDivisionError" in shown and "return [1 / (n - 4)] * 2" in shown
    assert "attempts.py" not in shown and shown.count("careful") == 2
    assert opened[0].tb_frame.f_locals["clue"] == 7


def test_a_dry_run_scales_a_pilot_up(file, capsys):
    assert main(["run", file, "--dry-run", "--set", "k=1", "--out", "cube.zarr"]) == 0
    shown = capsys.readouterr().out
    found = dict(re.findall(r"(?m)^([a-z -]+?) {2,}([\d,.]+)", shown))
    assert (found["cells"], found["results"]) == ("2", "36,000")
    assert 0.05 <= float(found["core-hours"]) < 1  # 18,000 pauses of 0.01 s are 0.05 hours
    assert re.search(r"of which [1-9]\d* failed", shown)
