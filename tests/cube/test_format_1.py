"""Every release must open the cube in stored/format-1.zarr, whole. Never write that cube again.

It came from `STUDY`, whose numbers are simple enough to state here, with `keep_trials=2`.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from interruptions import cut_short
from studies import files_of, run

import lostat

STORED = Path(__file__).parent / "stored/format-1.zarr"


def _fragile(data, n):
    if n == 2 and data > 0.5:
        raise ValueError("too large")
    warnings.warn("always", stacklevel=1)
    return {"estimate": data, "low": data - 0.25, "high": data + 0.25, "pvalue": 0.05, "k": n}


def _local():
    model = lostat.models.MultinomialMax()
    settings = {"neighborhood": lostat.FixedBox(0.1), "design": lostat.Grid(2)}
    return lostat.loci([6, 4], model, rng=0, **settings)


STUDY = lostat.Study(
    "format-1",
    factors={"n": [1, 2], "shape": {"flat": None}},
    generate=lambda rng: rng.random(),
    truth=lambda n: n / 4,
    methods={"fragile": _fragile, "local/é": _local},
    where=lambda n, method: n == 1 or method == "fragile",
    null=lambda n: n == 1,
    replications=4,
    seed=3,
)
DRAWS = np.array([0.4449863130389544, 0.9805163200259078, 0.4499306601197156, 0.7494421489490558])


def test_the_stored_cube_opens_whole():
    cube = lostat.open_cube(STORED)
    results = cube.results.sel(shape="flat").load()
    failed = DRAWS > 0.5
    assert results.method.to_numpy().tolist() == ["fragile", "local/é"]
    assert results.status.to_numpy().tolist() == [[[0] * 4] * 2, [[*failed], [2] * 4]]
    np.testing.assert_array_equal(results.estimate[:, 0], [DRAWS, np.where(failed, np.nan, DRAWS)])
    np.testing.assert_array_equal(results.k[0, 0], 1)
    np.testing.assert_array_equal(results.truth, [0.25, 0.5])

    summary = cube.summary().sel({"shape": "flat", "method": "fragile"})
    assert summary.coverage[0] == np.mean(abs(DRAWS - 0.25) <= 0.25)
    assert summary.bias[0] == pytest.approx(DRAWS.mean() - 0.25)
    assert summary.rejection_rate[0].to_numpy().tolist() == [0, 1, 1]
    assert summary.n_failed.to_numpy().tolist() == [0, failed.sum()]
    assert summary.is_null.to_numpy().tolist() == [True, False]

    tally = cube.messages().set_index(["kind", "message"])["count"]
    assert tally["exception", "ValueError: too large"] == failed.sum() > 0
    assert tally["warning", "UserWarning: always"] == 8 - failed.sum()
    trials = cube.trials("local/é").sel(n=1, shape="flat")
    np.testing.assert_allclose(trials.trial_parameters[:, 0], [[6.5 / 11, 4.5 / 11]] * 2)
    assert trials.trial_quantiles.notnull().all()


def test_plain_xarray_opens_it():
    results = xr.open_zarr(STORED, consolidated=False)
    np.testing.assert_array_equal(results.estimate[0, 0, 0], DRAWS)
    assert "coverage" in xr.open_zarr(STORED, group="summary", consolidated=False)


def test_its_summary_is_the_one_that_the_release_stored():
    then = xr.open_zarr(STORED, group="summary", consolidated=False).load()
    assert {"coverage", "bias_mcse", "rejection_rate"} <= set(then)
    xr.testing.assert_allclose(lostat.open_cube(STORED).summary()[list(then)], then, rtol=1e-12)


def test_reading_it_writes_nothing(tmp_path):
    cube = lostat.open_cube(shutil.copytree(STORED, tmp_path / "cube"))
    assert len(cube.to_pandas()) == 12 and cube.summary(alpha=0.2).n_ok.sum() == 10
    assert files_of(tmp_path / "cube") == files_of(STORED)


def test_it_extends_to_the_bits_of_a_fresh_run_however_that_is_cut_short(tmp_path):
    def extend(folder):
        wanted = {"n": [1, 2, 3], "method": "fragile"}
        return run(STUDY, folder, replications=6, factors=wanted, accept_changes=True)

    def fragile(cube):
        return cube.results.isel(method=0)[["status", "estimate", "low", "k", "truth"]].load()

    before, fresh = fragile(lostat.open_cube(STORED)), fragile(extend(tmp_path / "fresh"))
    formats = set()
    for folder in cut_short(shutil.copytree(STORED, tmp_path / "start"), extend, every=8):
        cube = lostat.open_cube(folder)
        formats.add(cube.view.arrays().manifest.format_version)
        assert fragile(cube).isel(n=[0, 1], replication=range(4)).equals(before)
        assert fragile(extend(folder)).equals(fresh)
        assert cube.view.arrays().warned((0, 0, 0)).all()
    assert formats == {1, 2}
