import numpy as np
import pytest
from scipy import special, stats

import lostat
from lostat.study import stages
from lostat.study.options import Options
from lostat.study.planning.planner import Tuning
from lostat.study.planning.precision import checkpoints, is_precise

PRECISION = 0.02


def z_test(data):
    return {"pvalue": 2 * special.ndtr(-abs(data))}


def power_curve(**options):
    settings = {
        "name": "power",
        "factors": {"effect": [0, 2, 9]},
        "generate": lambda rng, effect: rng.normal(effect),
        "methods": {"z": z_test},
        "replications": 2000,
        "seed": 3,
    }
    return lostat.Study(**settings | options)


def run(study, out, **options):
    return lostat.run(study, out, **{"precision": PRECISION, "workers": 0} | options)


def stored(cube):
    results = cube.results.compute()
    return results.status.to_numpy().tobytes(), results.pvalue.to_numpy().tobytes()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return run(power_curve(), tmp_path_factory.mktemp("precision") / "cube.zarr")


def test_cells_stop_where_a_plain_loop_over_the_full_run_would(plain, tmp_path):
    full = run(power_curve(), tmp_path / "full.zarr", precision=None).results.pvalue.squeeze()
    expected = []
    for pvalues in full.to_numpy():
        n = 250
        while (rate := ((pvalues[:n] <= 0.05).sum() + 2) / (n + 4)) * (1 - rate) / n > 0.02**2:
            n = int(np.ceil(1.1 * n))
        expected.append(n)
    summary = plain.summary().squeeze()
    assert summary.n_ok.values.tolist() == expected
    assert expected[0] == expected[2] == 250 < 600 < expected[1]
    assert not summary.n_pending.any()
    assert (summary.rejection_rate_mcse.sel(significance_level=0.05) <= PRECISION).all()
    kept = plain.results.pvalue.squeeze().to_numpy()
    np.testing.assert_array_equal(kept[1, : expected[1]], full[1, : expected[1]])
    assert (plain.results.status.squeeze()[1, expected[1] :] == 2).all()


def test_workers_change_no_bit(plain, tmp_path):
    assert stored(run(power_curve(), tmp_path / "cube.zarr", workers=2)) == stored(plain)


def test_block_sizes_change_no_bit(plain, tmp_path):
    options, tuning = Options(precision=PRECISION, workers=0), Tuning(most_results=67)
    cube = stages.run_stages(power_curve(), tmp_path / "c.zarr", options, tuning)
    assert stored(cube) == stored(plain)


@pytest.mark.parametrize("writes", [1, 5])
def test_an_interruption_changes_no_bit(plain, tmp_path, monkeypatch, writes):
    write, left = stages.CubeWriter.write, iter(range(writes, 0, -1))

    def write_then_stop(self, blocks):
        write(self, blocks)
        if next(left) == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages.CubeWriter, "write", write_then_stop)
        run(power_curve(), tmp_path / "cube.zarr")
    assert lostat.open_cube(tmp_path / "cube.zarr").summary().n_pending.any()
    assert stored(run(power_curve(), tmp_path / "cube.zarr")) == stored(plain)


@pytest.mark.parametrize("first", [{"precision": 0.05}, {"replications": 400}])
def test_a_stricter_rerun_equals_a_direct_run(plain, tmp_path, first):
    run(power_curve(), tmp_path / "cube.zarr", **first)
    assert stored(run(power_curve(), tmp_path / "cube.zarr")) == stored(plain)


def test_a_cell_waits_for_every_rate_at_the_nominal_level(tmp_path):
    def half_width(width):
        return lambda data: {"low": data - width, "high": data + width}

    study = power_curve(
        factors={"effect": [0], "case": ["wide", "narrow", "test", "estimate"]},
        truth=0,
        methods={
            "wide": half_width(9),
            "narrow": half_width(0.67),
            "test": z_test,
            "estimate": lambda data: {"estimate": data},
        },
        where=lambda case, method: method == case or (method == "wide" and case != "estimate"),
        confidence_level=0.5,
        replications=800,
    )
    counts = run(study, tmp_path / "cube.zarr").summary().n_ok.squeeze().max("method").to_series()
    # A rate of one half needs 0.25 / 0.02² = 625, and 656 is the first checkpoint after that.
    assert counts.to_dict() == {"wide": 250, "narrow": 656, "test": 656, "estimate": 800}


def test_failures_do_not_count_towards_the_precision(tmp_path):
    def flaky(data, rng):
        return z_test(data) if rng.random() < 0.5 else {"pvalue": np.nan}

    study = power_curve(factors={"effect": [2]}, methods={"z": flaky})
    summary = run(study, tmp_path / "cube.zarr").summary().squeeze()
    assert 600 < summary.n_ok < 720
    assert summary.n_failed > 500


def test_a_rate_of_zero_still_has_an_error():
    assert not is_precise(0, 100, 0.005)
    assert not is_precise(100, 100, 0.005)
    assert is_precise(0, 1000, 0.005)


@pytest.mark.parametrize("rate", [0.02, 0.026, 0.05, 0.2, 0.5, 0.97])
def test_exact_bias_of_stopping_is_under_a_quarter_of_the_precision(rate):
    law, before, mean = np.ones(1), 0, 0.0
    for n in checkpoints(0.005, 12_000):
        law = np.convolve(law, stats.binom.pmf(np.arange(n - before + 1), n - before, rate))
        stops = is_precise(np.arange(n + 1), n, 0.005)
        mean += law[stops] @ np.flatnonzero(stops) / n
        law, before = np.where(stops, 0, law), n
    assert law.sum() == 0
    assert abs(mean - rate) < 0.005 / 4


@pytest.mark.parametrize("precision", [0, -1, 0.5, np.nan])
def test_a_senseless_precision_is_refused(tmp_path, precision):
    with pytest.raises(ValueError, match="precision must lie between"):
        run(power_curve(), tmp_path / "cube.zarr", precision=precision)
