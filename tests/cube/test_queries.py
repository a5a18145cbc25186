"""What a summary counts, derives and selects, on small tables whose answers are plain."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from report_studies import mean, run

import lostat
from lostat.cube.format.folder import LocalFolder
from lostat.cube.measures import catalog


def summary_of(tmp_path, method, **settings):
    settings = {"generate": lambda rng: rng.normal(), "truth": 0, "replications": 200} | settings
    cube = run(lostat.Study("one", methods={"m": method}, **settings), tmp_path)
    return cube, cube.summary().squeeze()


def imported(tmp_path, options=None, **columns):
    return lostat.import_results(pd.DataFrame(columns), tmp_path, **options or {})


def test_a_replication_with_no_interval_is_counted_and_is_a_miss(tmp_path):
    def method(replication):
        if replication < 114:
            return {"converged": False}
        return {"low": -1 if replication >= 119 else 0.5, "high": 1}

    cube, found = summary_of(tmp_path, method)
    assert (found.n_ok, found.n_coverage, found.n_mean_converged) == (200, 86, 114)
    assert (found.coverage, found.coverage_with_failures) == (81 / 86, 0.405)
    assert "0.942 (0.025) [86]" in str(lostat.table(cube)) and "0.405" in str(lostat.table(cube))
    assert lostat.table(cube, "coverage").to_pandas()["n_coverage"].item() == 86
    assert cube.measure(lambda low, truth: low <= truth).measure.item() == 81 / 86
    assert cube.measure(lambda low=None: np.isnan(low)).measure.item() == 114 / 200


def test_a_set_in_pieces_has_the_length_of_its_pieces(tmp_path):
    class Pieces:
        pieces, confidence_interval = ((0, 1), (9, 10)), (0, 10)

        def contains(self, value):
            return any(low <= value <= high for low, high in self.pieces)

    _, found = summary_of(tmp_path, lambda: Pieces(), truth=5, replications=3)
    assert (found.mean_length, found.median_length, found.coverage) == (2, 2, 0)
    assert (found.miss_below, found.miss_above) == (0, 0)


def test_the_slack_for_rounding_is_small_beside_the_interval(tmp_path):
    truth = 1.7e12
    center = truth + np.random.default_rng(0).normal(0, 0.32, 2000)
    cube = imported(tmp_path / "a", low=center - 0.31, high=center + 0.31, truth=truth)
    expected = np.mean(np.abs(center - truth) <= 0.31)
    assert cube.summary().coverage.item() == pytest.approx(expected, abs=0.004)
    limits = {"low": [0.1 + 0.2, 0.1 + 0.2, 0.3 + 1e-14, 0.3 + 1e-9], "high": [0.1 + 0.2, 1, 1, 1]}
    assert imported(tmp_path / "b", truth=0.3, **limits).summary().coverage.item() == 0.75


def test_an_exact_standard_error_is_right_although_the_truth_moves(tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 15, 4000)
    found = imported(tmp_path, estimate=rng.normal(truth), standard_error=1, truth=truth).summary()
    assert abs(found.model_se_relative_error.item()) < 4 * found.model_se_relative_error_mcse < 5


def test_wald_results_are_derived_at_each_level_and_marked(tmp_path):
    rows = {"method": ["wald"] * 4 + ["own"] * 4, "confidence_level": [0.5, 0.5, 0.99, 0.99] * 2}
    rows |= {"estimate": [1, 2.5] * 4, "standard_error": 1, "low": [np.nan] * 4 + [-1] * 4}
    cube = imported(tmp_path, {"factors": "confidence_level", "truth": 0}, **rows)
    found = cube.summary(0.05).sel({"method": "wald"})
    assert found.coverage.values.tolist() == [0, 1]
    assert found.rejection_rate.values.ravel().tolist() == [0.5, 0.5]
    assert cube.summary().derived_interval.values.tolist() == [[True, False]] * 2
    lines = str(lostat.table(cube, "coverage")).splitlines()
    assert ["‡" in line for line in lines[4:8]] == [True, False] * 2 and "‡ Wald" in lines[-1]
    assert cube.select(method="wald").to_pandas()["low"].isna().all()


def test_a_new_measure_is_one_declaration(tmp_path, monkeypatch):
    rows = {"method": [*"aaabbb"], "estimate": [1, 2, np.nan, 0, 1, 2], "truth": 0}
    cube = imported(tmp_path, **rows)  # its stored summary lacks the measure

    cubed = catalog.Measure(
        "mean_cube", lambda w: w.of(catalog.error) ** 3, catalog.mean, catalog.ERROR, "difference"
    )
    monkeypatch.setattr(catalog, "MEASURES", [*catalog.MEASURES, cubed])
    found = cube.summary()
    assert (found.mean_cube.values.tolist(), found.n_mean_cube.values.tolist()) == (
        [4.5, 3],
        [2, 3],
    )
    assert cube.compare("a", "b").mean_cube.item() == 4
    assert "mean cube" in lostat.table(cube, "mean_cube").to_markdown()
    assert lostat.plot(cube, measure="mean_cube").axes[0].get_xlabel() == "mean cube"


def test_a_later_measure_gives_way_to_a_users_key_or_factor(tmp_path):
    def method():
        return {"estimate": 1, "absolute_error": 7, "warned": 3}

    cube, found = summary_of(tmp_path, method, factors={"median_bias": [5]}, replications=2)
    assert (found.mean_absolute_error, found.mean_absolute_error_) == (7, 1)
    assert (found.median_bias, found.median_bias_) == (5, 1)
    assert cube.to_pandas()[["warned", "warned_"]].values.tolist() == [[3, False]] * 2


def test_a_measure_sees_all_the_estimands_at_once(tmp_path):
    pvalues = [[0.01, 0.01, 0.5], [0.5, 0.01, 0.01], [0.5, 0.5, 0.5], [0.01, np.nan, 0.5]]
    rows = {"estimand": [1, 2, 3] * 4, "pvalue": np.ravel(pvalues)}
    cube = imported(tmp_path, {"null": {"estimand": [1]}}, **rows)

    def false_discovery_rate(pvalue, is_null, estimand):
        assert estimand.tolist() == [1, 2, 3]
        return (pvalue[:, is_null] < 0.05).sum(axis=1) / np.maximum((pvalue < 0.05).sum(axis=1), 1)

    found = lostat.table(cube.measure(false_discovery_rate, joint=True)).to_pandas()
    assert found[["false_discovery_rate", "n_false_discovery_rate"]].values.tolist() == [[1 / 6, 3]]


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    def shrunk(data, by):
        if data[0] > 1:
            warnings.warn("large", stacklevel=1)
        return mean(data * by)

    rows = [{"k": k, "mu": mu, "sd": k / 10} for k in (30, 5) for mu in (0, 0.4)]
    study = lostat.Study(
        "designed",
        scenarios=rows,
        generate=lambda rng, k, mu, sd: rng.normal(mu, sd, k),
        truth=lambda mu: mu,
        null=lambda mu: mu == 0,
        methods={"shrunk": lostat.vary(shrunk, by=[0.5, 0.9]), "mean": mean},
        replications=60,
    )
    return run(study, tmp_path_factory.mktemp("designed"))


def test_columns_and_settings_select_and_show_as_factors_do(designed):
    view = designed.select(k=[5, 30], mu=0.4, by=0.9)
    rows = view.to_pandas()
    assert rows[["k", "mu", "by"]].drop_duplicates().values.tolist() == [
        [5, 0.4, 0.9],
        [30, 0.4, 0.9],
    ]
    assert view.summary().k.values.tolist() == view.results.k.values.tolist() == [5, 30]
    assert designed.select(method="shrunk").summary().by.values.tolist() == [0.5, 0.9]
    wide = lostat.table(designed.select(method="shrunk", k=5), "bias", columns="by").to_pandas()
    assert wide[["mu", "method"]].values.tolist() == [[0, "shrunk"], [0.4, "shrunk"]]
    assert wide["bias[by=0.9]"][1] == pytest.approx(rows.query("k == 5").estimate.mean() - 0.4)
    with pytest.raises(ValueError, match="no level of k 7; the choices are: 30, 5"):
        designed.select(k=7)


def test_a_scenario_takes_its_threshold_from_the_null_scenario_like_it(designed):
    for k in (5, 30):
        view = designed.select(k=k, method="mean")
        null, other = view.results.pvalue.values[:, 0]
        found = view.select(mu=0.4).summary(0.2).adjusted_power.item()
        assert found == np.mean(other < np.sort(null)[12])


def test_one_baseline_is_compared_with_all(designed):
    found = designed.compare("mean")
    assert found.method.values.tolist() == ["shrunk(by=0.5)", "shrunk(by=0.9)"]
    one = designed.compare("shrunk(by=0.9)", "mean")
    np.testing.assert_array_equal(found.bias[:, 1], one.bias)
    np.testing.assert_allclose(found.relative_precision[:, 0], 300)


def test_the_replications_that_warned_can_be_left_out(designed):
    view = designed.select(k=30, mu=0, by=0.5)
    rows, quiet = view.to_pandas(), view.without_warnings()
    assert 0 < view.summary().warning_rate.item() == rows["warned"].mean() < 1
    assert quiet.summary().bias.item() == pytest.approx(rows.query("~warned").estimate.mean())
    assert len(quiet.to_pandas()) == quiet.summary().n_ok.item() == (~rows["warned"]).sum()
    assert "gave a warning are left out" in str(lostat.table(quiet))


def test_a_selection_reads_only_its_own_chunks_and_gives_the_same_bits(designed, monkeypatch):
    read, original = [], LocalFolder.read
    monkeypatch.setattr(
        LocalFolder, "read", lambda self, key: read.append(key) or original(self, key)
    )
    whole = designed.summary()
    assert all(key.startswith(("zarr.json", "summary/")) for key in read)
    read.clear()
    part = designed.select(k=5, mu=0).summary([0.05, 0.2]).sel(significance_level=[0.05])
    assert {key.split(".")[1] for key in read if key.startswith(("low/", "status/c"))} == {"2"}
    xr.testing.assert_identical(part, whole.isel(scenario=[2]).sel(significance_level=[0.05]))


def test_a_coefficient_that_was_set_to_zero_is_not_rejected(tmp_path):
    found = imported(tmp_path, estimate=[0, 0, 0, 3], standard_error=[0, 0, 0, 1]).summary(0.05)
    assert (found.rejection_rate.item(), found.n_rejection_rate.item()) == (0.25, 4)
