"""Editing and overwriting a cube, also when that is cut short."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from interruptions import cut_short
from studies import assert_same, files_of, mixed, run, simple

import lostat
from lostat.cli import main


def noisy(data, rng, k=0):
    return {"estimate": data.mean() + rng.random(), "sign": "+-"[int(data[0] < 0)]}


def study(levels=(5, 20, 7), names=("loci", "fragile", "noisy"), **changes):
    known = mixed().methods | {"noisy": noisy}
    names = names if isinstance(names, dict) else {name: name for name in names}
    methods = {new: known[old] for new, old in names.items()}
    arguments = {"factors": {"n": levels}, "methods": methods, "replications": 3}
    return mixed(**(arguments | {"null": lambda n: n == 7} | changes))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    run(study(), folder)
    return folder


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_dropping_and_ordering_give_the_cube_of_the_smaller_study(copy, tmp_path):
    assert main(["edit", str(copy), "--drop=n=20", "--drop=method=noisy", "--order=n=7"]) == 0
    fresh = run(study([7, 5], ["loci", "fragile"]), tmp_path / "fresh")
    assert_same(copy, fresh)
    plain = xr.open_zarr(copy, consolidated=False)
    np.testing.assert_array_equal(plain.estimate, fresh.results.estimate)
    assert "sign" not in plain and not (copy / "status/next").exists()


def test_what_is_renamed_keeps_its_random_numbers(copy, tmp_path):
    rename = {"method": {"loci": "a:b", "noisy": "loci"}, "n": {5: "small"}}
    lostat.edit(copy, rename=rename, order={"method": "loci"})
    names = {"a:b": "loci", "fragile": "fragile", "loci": "noisy"}
    renamed = study({"small": 5, 20: 20, 7: 7}, names, replications=5)
    cube = run(renamed, copy)
    assert lostat.replay(
        cube, renamed, method="loci", where={"n": "small"}, replication=4
    ).identical
    assert (
        main(["edit", str(copy), "--rename=method=a:b:loci,loci:noisy", "--rename=n=small:5"]) == 0
    )
    fresh = run(study(replications=5), tmp_path / "fresh")
    edited = lostat.edit(copy, order={"method": ["loci", "fragile"]})
    np.testing.assert_array_equal(edited.results.estimate, fresh.results.estimate)
    np.testing.assert_array_equal(*(x.trials("loci").trial_quantiles for x in (edited, fresh)))


def test_a_renamed_method_is_still_guarded(copy):
    lostat.edit(copy, rename={"method": {"noisy": "new"}})
    with pytest.raises(lostat.UsageError, match="the method 'new'"):
        run(study(names={"new": "z"}), copy)


def test_a_study_that_still_has_the_old_label_is_told(copy, capsys):
    lostat.edit(copy, rename={"method": {"noisy": "new"}})
    run(study(names=["noisy"]), copy)
    assert "method=noisy was renamed to new" in capsys.readouterr().err


def test_results_of_one_value_are_not_pooled_with_anothers(copy):
    lostat.edit(copy, rename={"n": {5: 6}})
    with pytest.raises(lostat.UsageError, match="the level n=6, which was 5"):
        run(study([6]), copy)


def test_scenarios_and_settings_are_edited_by_their_columns(tmp_path):
    def designed(rows, family, k):
        methods = {family: lostat.vary(noisy, k=k)}
        return simple(factors={}, scenarios=rows, methods=methods, replications=2)

    rows = [{"n": 3, "g": "a"}, {"n": 4, "g": "b"}, {"n": 5, "g": "a"}]
    run(designed(rows, "m", [1, 2, 3]), tmp_path)
    lostat.edit(tmp_path, drop={"g": "b", "k": 2}, rename={"method": {"m": "w"}}, order={"k": 3})
    run(designed(rows[::2], "w", [1, 3]), tmp_path)
    plain = xr.open_zarr(tmp_path, consolidated=False)
    assert plain.method.values.tolist() == ["w(k=3)", "w(k=1)"]
    assert (plain.k.values.tolist(), plain.n.values.tolist()) == ([3, 1], [3, 5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --drop"),
        (["--drop=n=5,7,20"], "every level of n"),
        (["--drop=n=6"], "no n '6'|no level of n '6'"),
        (["--order=m=6"], "no factor 'm'"),
        (["--rename=n=5:7.0"], "the same label"),
        (["--rename=n=5"], "OLD:NEW"),
        (["--rename=n=5:"], "is empty"),
    ],
)
def test_a_mistaken_edit_changes_nothing(arguments, message, original, capsys):
    before = files_of(original)
    assert main(["edit", str(original), *arguments]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert files_of(original) == before


def test_an_edit_cut_short_at_any_step_leaves_the_old_cube_or_the_new(tmp_path):
    start = tmp_path / "start"
    old = run(simple(replications=2), start).results.load()
    new, outcomes = old.isel(n=[1, 0]), set()
    for folder in cut_short(start, lambda path: lostat.edit(path, order={"n": 20}), every=7):
        found = lostat.open_cube(folder).results.load()
        outcomes.add(found.equals(new))
        assert found.equals(new) or found.equals(old)
        lostat.edit(folder, order={"n": 20})
        np.testing.assert_array_equal(xr.open_zarr(folder, consolidated=False).low, new.low)
    assert outcomes == {False, True}


def test_overwriting_starts_again_and_removes_nothing_else(copy, tmp_path):
    (copy / "notes.txt").write_text("mine")
    other = simple(factors={"k": [1]}, generate=lambda rng: rng.random(3))
    assert_same(run(other, copy, overwrite=True), run(other, tmp_path / "fresh"))
    assert files_of(copy).keys() - files_of(tmp_path / "fresh").keys() == {"notes.txt"}
    before = files_of(copy)
    with pytest.raises(lostat.UsageError, match="truth fails"):
        run(simple(truth=lambda: 1 / 0), copy, overwrite=True)
    with pytest.raises(lostat.UsageError, match="not a lostat cube"):
        run(other, tmp_path, overwrite=True)
    assert files_of(copy) == before


def test_a_retry_does_not_overwrite_its_first_attempt(tmp_path):
    for _ in range(2):
        cube = run(simple(), tmp_path, overwrite=True, key="one flow run")
    assert len(cube.view.arrays().manifest.runs) == 2
