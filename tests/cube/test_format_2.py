"""Every release must open the cube in stored/format-2.zarr, whole. Never write that cube again.

It came from `study("old")`, whose numbers are simple enough to state here, and then had its method
`old` renamed to `renamed`.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import assert_same, run, simple

import lostat

STORED = Path(__file__).parent / "stored/format-2.zarr"


def _varied(data, replication, width):
    if replication == 1:
        warnings.warn("second", stacklevel=1)
    first = {"estimate": data, "pieces": [(0, width), (9, 10)], "t": 1, "T": 2, "model": "é"}
    return [first, None if replication else {"pvalue": 0.01}]


def study(name="renamed"):
    return lostat.Study(
        "format-2",
        scenarios=[{"n": 1, "law": "a"}, {"n": 2, "law": "b"}],
        factors={"k": range(17)},
        setup={"shift": lambda n: 10 * n},
        generate=lambda shift, k, replication: shift + k + replication / 4,
        estimands=[0.5, 2],
        truth=lambda shift: [shift / 20, 0],
        null=lambda k, estimand: k == 0 and estimand == 2,
        methods={"m": lostat.vary(_varied, width=[0.75, 2]), name: lambda rng: rng.random(2)},
        replications=3,
        seed=3,
    )


def test_the_stored_cube_opens_whole():
    cube = lostat.open_cube(STORED)
    results = cube.results.load()
    assert results.method.values.tolist() == ["m(width=0.75)", "m(width=2)", "renamed"]
    assert (results.status == 0).all() and results.estimand.values.tolist() == [0.5, 2]
    first = results.isel(method=0, estimand=0)
    expected = np.add.outer(np.add.outer([10, 20], range(17)), [0, 0.25, 0.5])
    np.testing.assert_array_equal(first.estimate, expected)
    assert (first.t == 1).all() and (first["T"] == 2).all() and (first.model == "é").all()
    assert first.covered[:, 0, 0].values.tolist() == [1, 0]
    np.testing.assert_array_equal(results.truth[:, 5], [[0.5, 0], [1, 0]])
    np.testing.assert_array_equal(results.pvalue[0, 0, 0, :, 1], [0.01, np.nan, np.nan])

    summary = cube.summary()
    assert summary.mean_length[1, 16, :2, 0].values.tolist() == [1.75, 3]
    assert summary.law.values.tolist() == ["a", "b"]
    assert np.argwhere(summary.is_null.values).tolist() == [[0, 0, 1], [1, 0, 1]]
    assert cube.messages()["count"].tolist() == [34, 34]


def test_plain_xarray_opens_it():
    results = xr.open_zarr(STORED, consolidated=False)
    assert results.estimate[1, 16, 0, 2, 0] == 36.5 and results.n.values.tolist() == [1, 2]
    np.testing.assert_array_equal(results.coords["width"], [0.75, 2, np.nan])
    summary = xr.open_zarr(STORED, group="summary", consolidated=False)
    assert "coverage" in summary and "law" in summary.coords


def test_it_extends_to_the_bits_of_a_fresh_run(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "cube")
    extended = run(study(), copy, replications=20, accept_changes=True)
    run(study("old"), tmp_path / "fresh", replications=20)
    assert_same(extended, lostat.edit(tmp_path / "fresh", rename={"method": {"old": "renamed"}}))


def test_names_stay_apart_on_a_disk_that_ignores_case(tmp_path):
    keys = {"t": 1.0, "T": 2.0, "Low": 3.0, "Status": 4.0, "Log": 5.0}
    methods = {"m": lambda: keys}
    cube = run(simple(factors={"n": [5], "N": [7]}, methods=methods, replications=2), tmp_path)
    paths = [str(path).casefold() for path in tmp_path.rglob("*")]
    assert len(set(paths)) == len(paths)
    summary = cube.summary()
    assert {key: summary[f"mean_{key}"].item() for key in keys} == keys
    assert (summary.n.item(), summary.N.item()) == (5, 7)
    assert xr.open_zarr(tmp_path, consolidated=False).sizes["N"] == 1


def test_small_cells_share_chunks_until_they_outgrow_them(tmp_path):
    def chunks():
        return len(list((tmp_path / "grown/estimate").glob("c.*")))

    many = simple(factors={"n": range(2, 42)}, replications=2)
    run(many, tmp_path / "grown", factors={"n": [2, 3]})
    assert chunks() == 2
    assert_same(run(many, tmp_path / "grown"), run(many, tmp_path / "fresh"))
    assert chunks() == 1
    before = lostat.open_cube(tmp_path / "grown").results.low.load()
    after = run(many, tmp_path / "grown", factors={"n": 2}, replications=9000).results.low
    assert chunks() == 20 and after[..., :2].equals(before)


@pytest.mark.parametrize("harm", [lambda data: data[:40], lambda data: b"", None])
def test_a_damaged_root_is_read_from_its_spare_and_repaired(harm, tmp_path):
    before, root = run(simple(), tmp_path).summary(), tmp_path / "zarr.json"
    root.write_bytes(harm(root.read_bytes())) if harm else root.unlink()
    xr.testing.assert_identical(lostat.open_cube(tmp_path).summary(), before)
    run(simple(), tmp_path)
    assert xr.open_zarr(tmp_path, consolidated=False).sizes["replication"] == 30


@pytest.mark.parametrize("stale", ["high", "log"])
def test_a_copy_whose_status_is_newer_than_its_values_is_caught(stale, tmp_path, capsys):
    cube = tmp_path / "cube"
    run(simple(), cube, replications=10)
    shutil.copytree(cube / stale, tmp_path / "early")
    whole = run(simple(), cube).results.load()
    shutil.copytree(tmp_path / "early", cube / stale, dirs_exist_ok=True)
    with pytest.raises(lostat.DamagedCubeError, match="copy made during a run"):
        lostat.open_cube(cube).summary(alpha=0.2)
    assert run(simple(), cube).results.load().equals(whole)
    assert "20 results lack their values" in capsys.readouterr().err


@pytest.mark.parametrize("levels", [[5, 9], {"5": 5, "9": 9}])
def test_the_lost_truth_of_a_level_outside_the_run_is_repaired_or_reported(
    levels, tmp_path, capsys
):
    run(simple(factors={"n": levels}, truth=lambda n: n), tmp_path)
    (tmp_path / "truth/c.0").unlink()
    fewer = [5] if isinstance(levels, list) else {"5": 5}
    results = run(simple(factors={"n": fewer}, truth=lambda n: n), tmp_path).results
    if isinstance(levels, list):
        assert results.truth.values.tolist() == [5, 9] and (results.status == 0).all()
    else:
        assert (results.status[1] != 0).all() and "truth of 1 cells" in capsys.readouterr().err
