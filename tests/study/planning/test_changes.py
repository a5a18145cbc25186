"""What a refusal says, and that its advice works."""

import importlib
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import assert_same, run, simple, z_interval

import lostat
from lostat.study.planning.changes import named_methods


def returning(value):
    return lambda: {"estimate": value}


def test_the_advice_names_every_changed_method_and_can_be_followed(tmp_path):
    names = ["a", "b c", "mi(m=5, k=2)"]
    run(simple(methods={"z": z_interval} | dict.fromkeys(names, returning(1))), tmp_path / "cube")
    study = simple(methods={"z": z_interval} | dict.fromkeys(names, returning(2)))
    with pytest.raises(lostat.UsageError) as refusal:
        run(study, tmp_path / "cube")
    advice = shlex.split(re.search("--redo (.*), or keep", str(refusal.value))[1])
    assert named_methods(advice, study.methods) == names
    assert_same(run(study, tmp_path / "cube", redo=tuple(advice)), run(study, tmp_path / "fresh"))


def test_a_changed_family_leaves_no_old_setting_outside_the_run(tmp_path):
    def study(shift, settings):
        return simple(methods={"est": lostat.vary(lambda k: k + shift, k=settings)}, replications=1)

    run(study(0, [1, 2, 3]), tmp_path)
    with pytest.raises(lostat.UsageError, match=r"--redo 'est\(k=1\),est\(k=2\),est\(k=3\)'"):
        run(study(100, [1, 2]), tmp_path, redo="est(k=1),est(k=2)")
    estimates = run(study(100, [1, 2]), tmp_path, redo="est").results.estimate[0, :, 0]
    np.testing.assert_array_equal(estimates, [101, 102, np.nan])
    estimates = run(study(100, [1, 2, 3]), tmp_path).results.estimate[0, :, 0]
    np.testing.assert_array_equal(estimates, [101, 102, 103])


def test_a_family_of_methods_can_be_named():
    methods = ["mi(m=5)", "mi(m=20)", "mice", "a,b"]
    assert named_methods(["mi", "a,b"], methods) == ["mi(m=5)", "mi(m=20)", "a,b"]
    with pytest.raises(lostat.UsageError, match="no method 'mic'"):
        named_methods(["mi,mic"], methods)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a library out as `pip install --target` does, and import it afresh."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folders = []

    def install(version, value, needs="1.0"):
        folders.append(folder := tmp_path / f"target{len(folders)}")
        for name, number, more in [
            ("tried", version, "Requires-Dist: needed"),
            ("needed", needs, ""),
        ]:
            (folder / name).mkdir(parents=True)
            (folder / name / "__init__.py").write_text(
                f"import threading\nLOCK = threading.Lock()\ndef f():\n with LOCK: return {value}"
            )
            (info := folder / f"{name}-{number}.dist-info").mkdir()
            (info / "METADATA").write_text(f"Name: {name}\nVersion: {number}\n{more}")
            (info / "RECORD").write_text(f"{name}/__init__.py,,\n")
        monkeypatch.syspath_prepend(folder)
        sys.modules.pop("tried", None)
        tried = importlib.import_module("tried")
        return simple(methods={"z": z_interval, "new": lambda: {"estimate": tried.f()}})

    yield install
    sys.modules.pop("tried", None)


@pytest.mark.parametrize(
    ("upgrade", "message"),
    [
        (("2.0", 2), r"version of tried, which the method 'new' uses, from 1\.0 .* to 2\.0"),
        (("1.0", 2), r"version of tried, which the method 'new' uses, from 1\.0 .* to 1\.0"),
        (("1.0", 1, "3.0"), r"version of needed, which the method 'new' uses, from 1\.0 to 3\.0"),
    ],
    ids=["a new version", "new code under the same version", "a library that it requires"],
)
def test_an_upgrade_of_a_library_is_a_change_to_its_users(upgrade, message, install, tmp_path):
    run(install("1.0", 1), tmp_path / "cube")
    run(install("1.0", 1), tmp_path / "cube")
    with pytest.raises(lostat.UsageError, match=f"{message}.*--redo new,"):
        run(install(*upgrade), tmp_path / "cube")


def test_a_watched_file_is_named_when_it_changes_or_is_missing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = simple(watch=["weights.csv"])
    with pytest.raises(lostat.UsageError, match=r"there is no file 'weights\.csv' in"):
        run(study, "cube")
    Path("weights.csv").write_text("1")
    run(study, "cube")
    Path("weights.csv").write_text("1")
    run(study, "cube")
    Path("weights.csv").write_text("2")
    with pytest.raises(lostat.UsageError, match=r"written: the file weights\.csv\."):
        run(study, "cube")


def test_a_level_that_names_another_global_can_be_added(tmp_path):
    scope = {"__name__": "a_notebook", "LOW": -1, "HIGH": 1}
    exec(
        "import pandas as pd\n"
        "def m(data, rule): return {'estimate': len(pd.DataFrame({'x': data}).query(rule))}",
        scope,
    )

    def study(*rules):
        return simple(factors={"n": [9], "rule": rules}, methods={"m": scope["m"]}, replications=2)

    run(study("x > @LOW"), tmp_path / "grown")
    both = study("x > @LOW", "x > @HIGH")
    assert_same(run(both, tmp_path / "grown"), run(both, tmp_path / "fresh"))
    scope["HIGH"] = 2
    with pytest.raises(lostat.UsageError, match="a global that a string names, in the method 'm'"):
        run(both, tmp_path / "grown")


def test_a_format_1_cube_needs_one_acceptance_and_is_told_what_has_changed(tmp_path):
    cube = shutil.copytree(Path(__file__).parents[2] / "cube/stored/format-1.zarr", tmp_path / "c")

    def local():
        model, box = lostat.models.MultinomialMax(), lostat.FixedBox(0.1)
        return lostat.loci([6, 4], model, rng=0, neighborhood=box, design=lostat.Grid(2))

    def study(**methods):
        arguments = {"factors": {"n": [1], "shape": {"flat": None}}, "seed": 3, "replications": 5}
        return simple(name="format-1", generate=lambda: 0.0, methods=methods, **arguments)

    both = study(fragile=returning(1), **{"local/é": local})
    advice = (
        "loci and lot .* in the method 'local/é'.* --accept-changes, once, and add --redo 'local/é'"
    )
    with pytest.raises(lostat.UsageError, match=advice):
        run(both, cube)
    run(study(fragile=returning(1)), cube, accept_changes=True)
    run(study(fragile=returning(1)), cube)
    with pytest.raises(lostat.UsageError, match=r"loci and lot .* --redo 'local/é'"):
        run(both, cube)  # the acceptance did not cover a method that was left out
    run(both, cube, redo=("local/é",))
    assert run(both, cube).summary().n_pending.sel(n=1).sum() == 0
