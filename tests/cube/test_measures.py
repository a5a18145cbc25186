"""The measures against the formulas of Morris, White and Crowther (2019), which rsimsum uses."""

import numpy as np
import pandas as pd
import pytest
from report_studies import mean, normal, run, wald
from scipy import stats

import lostat


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    return run(normal(), tmp_path_factory.mktemp("measures"))


def rows_of(cube, method):
    rows = cube.select(mu=-0.5, n=8, method=method).to_pandas().set_index("replication")
    return rows[rows["estimate"].notna()]


def rate(events):
    return events.mean(), np.sqrt(events.mean() * (1 - events.mean()) / len(events))


def average(values):
    return values.mean(), stats.sem(values)


@pytest.mark.parametrize("method", ["median", "fragile"])
def test_measures_and_errors_match_the_formulas(method, cube):
    x, truth = rows_of(cube, method), -0.5
    n, spread, variances = len(x), x.estimate.std(), x.standard_error**2
    model, center = np.sqrt(variances.mean()), x.estimate.mean()
    relative = np.sqrt(variances.var() / (4 * n * model**4) + 1 / (2 * (n - 1)))
    expected = {
        "bias": average(x.estimate - truth),
        "relative_bias": average((x.estimate - truth) / truth),
        "empirical_se": (spread, spread / np.sqrt(2 * (n - 1))),
        "mse": average((x.estimate - truth) ** 2),
        "model_se": (model, np.sqrt(variances.var() / (4 * n * model**2))),
        "model_se_relative_error": (100 * (model / spread - 1), 100 * model / spread * relative),
        "coverage": rate((x.low <= truth) & (truth <= x.high)),
        "miss_below": rate(truth < x.low),
        "miss_above": rate(truth > x.high),
        "bias_eliminated_coverage": rate((x.low <= center) & (center <= x.high)),
        "mean_length": average(x.high - x.low),
        "rejection_rate": rate(x.pvalue <= 0.2),
    }
    found = cube.select(mu=truth, n=8, method=method).summary(0.2).squeeze()
    for name, pair in expected.items():
        assert (found[name].item(), found[f"{name}_mcse"].item()) == pytest.approx(pair), name
    assert found.median_length.item() == pytest.approx((x.high - x.low).median())
    assert (found.n_ok, found.n_failed) == (n, 200 - n) and (n < 200) == (method == "fragile")


def test_a_comparison_is_paired_where_both_succeeded(cube):
    ours = rows_of(cube, "fragile")
    theirs = rows_of(cube, "median").loc[ours.index]
    found = cube.select(mu=-0.5, n=8).compare("fragile", "median").squeeze()
    ratio, rho = theirs.estimate.var() / ours.estimate.var(), ours.estimate.corr(theirs.estimate)
    covered = [1.0 * ((x.low <= -0.5) & (x.high >= -0.5)) for x in (ours, theirs)]
    expected = {
        "relative_precision": (
            100 * (ratio - 1),
            200 * ratio * np.sqrt((1 - rho**2) / (len(ours) - 1)),
        ),
        "bias": average(ours.estimate - theirs.estimate),
        "coverage": average(covered[0] - covered[1]),
    }
    for name, pair in expected.items():
        assert (found[name].item(), found[f"{name}_mcse"].item()) == pytest.approx(pair), name


def test_adjusted_power_uses_the_simulated_critical_value(cube):
    p = cube.select(n=8, method="median").results.pvalue.squeeze()
    critical = np.sort(p.sel(mu=0))[10]  # ten of 200 lie below it
    found = cube.select(n=8, mu=-0.5, method="median").summary(0.05).adjusted_power
    assert found.item() == (p.sel(mu=-0.5) < critical).mean()


def test_the_errors_match_the_spread_over_repeated_studies(tmp_path):
    """Each level of `copy` is an independent study. 80 of them give a spread to within 8%."""
    rng = np.random.default_rng(3)
    levels = {"copy": range(80), "mu": [0, 0.5], "replication": range(300)}
    rows = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    data = rng.normal(rows[["mu"]], 1, (len(rows), 12))
    results = {
        "mean": wald(data.mean(axis=1), 0.27 + 0.02 * data[:, 0]),
        "median": wald(np.median(data, axis=1), 1.1 * data.std(axis=1, ddof=1) / np.sqrt(12)),
    }
    rows = pd.concat(rows.assign(method=m, truth=rows["mu"], **x) for m, x in results.items())
    cube = lostat.import_results(rows, tmp_path, factors=["copy", "mu"], null={"mu": 0})
    cube = cube.select(mu=0.5)
    own = cube.select(method="mean").measure(lambda estimate: np.quantile(estimate, 0.7), "q")
    checked = set()
    for found in (
        cube.select(method="mean").summary(0.1),
        cube.compare("mean", "median", alpha=0.1),
        own,
    ):
        for name in [x for x in found if f"{x}_mcse" in found and x != "warning_rate"]:
            stated = np.sqrt((found[f"{name}_mcse"] ** 2).mean())
            assert 0.72 < found[name].std(ddof=1) / stated < 1.3, name
            checked.add(name)
    assert {"adjusted_power", "median_length", "relative_precision", "rmse", "q"} <= checked


def test_the_error_of_the_lengths_spread_allows_for_a_long_tail(tmp_path):
    """An exponential law has kurtosis 9, which doubles the error that normal theory gives."""
    study = lostat.Study(
        "skewed",
        generate=lambda rng: rng.exponential(),
        methods={"m": lambda data: {"low": 0, "high": data}},
        replications=20_000,
    )
    error = run(study, tmp_path).summary().sd_length_mcse.item()
    assert error == pytest.approx(np.sqrt(2 / 20_000), rel=0.2)


def test_a_measure_of_ones_own(cube):
    def absolute_error(estimate, truth, n):
        return np.sqrt(n) * np.abs(estimate - truth)

    found = cube.select(mu=-0.5, n=8, method="fragile").measure(absolute_error)
    expected = average(np.sqrt(8) * np.abs(rows_of(cube, "fragile").estimate + 0.5))
    assert (found.absolute_error.item(), found.absolute_error_mcse.item()) == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match="did you mean 'estimate'"):
        cube.measure(lambda estimat: estimat)


def test_parquet_holds_the_tidy_rows(cube, tmp_path):
    view = cube.select(method=["mean", "fragile"], n=20)
    view.to_parquet(tmp_path / "rows.parquet")
    rows = pd.read_parquet(tmp_path / "rows.parquet")
    pd.testing.assert_frame_equal(rows, view.to_pandas(), check_dtype=False)
    assert len(rows) == 2 * 2 * 200 and set(rows["n"]) == {20}


def test_estimands_are_summarized_and_selected_one_by_one(tmp_path):
    study = lostat.Study(
        "pair",
        generate=lambda rng: rng.normal([0, 3], 1, (9, 2)),
        truth=[0, 2],
        estimands=["a", "b"],
        methods={"mean": lambda data: [mean(column) for column in data.T]},
        replications=50,
    )
    cube = run(study, tmp_path)
    assert cube.summary().bias.squeeze().to_numpy() == pytest.approx([0, 1], abs=0.2)
    assert lostat.table(cube.select(estimand="b")).to_pandas()["estimand"].tolist() == ["b"]
