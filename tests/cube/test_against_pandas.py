"""Cubes with random gaps, failures and absent estimands: every measure and count against pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import lostat
from lostat.cube.measures import catalog, order, sample
from lostat.cube.store import windows
from lostat.report.tidy import tidy

KEYS = ["estimate", "standard_error", "low", "high", "pvalue", "k"]
LABELS = ["n", "method", "estimand"]


def random_rows(seed, moving):
    """Rows as `export` writes them. The method `wald` gives no limits and no p-value."""
    rng = np.random.default_rng(seed)
    levels = [[5, 9], ["own", "wald"], range(rng.integers(3, 20)), ["a", "b"]]
    names = ["n", "method", "replication", "estimand"]
    rows = pd.MultiIndex.from_product(levels, names=names).to_frame(index=False)
    count, result = len(rows), np.arange(len(rows)) // 2
    rows["status"] = np.where(rng.random(count)[result] < 0.2, "failed", "ok")
    truth = 1 + (rows["estimand"] == "b") + moving * np.sin(rows["replication"])
    estimate, error = rng.normal(truth), rng.uniform(0.3, 1, count)
    rows = rows.assign(estimate=estimate, low=estimate - error, high=estimate + 2 * error)
    rows = rows.assign(pvalue=rng.random(count) ** 3, standard_error=error, k=rng.random(count))
    rows["model"] = rng.choice(["x", "y", ""], count)
    rows["truth"] = truth.mask(moving & (rows["replication"] % 4 == 3))
    rows["warned"] = rng.random(count)[result] < 0.3
    for keys in (["estimate"], ["standard_error"], ["low", "high"], ["pvalue"], ["k"], KEYS):
        rows.loc[rng.random(count) < rng.choice([0, 0.2]), keys] = np.nan
    rows.loc[rows["method"] == "wald", ["low", "high", "pvalue"]] = np.nan
    rows.loc[(rows["method"] == "own") & (rows["n"] == 9) & (rows["estimand"] == "b"), KEYS] = (
        np.nan
    )
    rows.loc[rows["status"] == "failed", KEYS] = np.nan
    rows.loc[rows["status"] == "failed", "model"] = ""
    return rows[(rng.random(count)[result] > 0.1) | (rows["replication"] == 0)]


def series_of(x, moving):
    """Return a value for each replication, by the measure that reduces it."""
    low, high, pvalue = x.low, x.high, x.pvalue
    if low.isna().all():
        low, high = (x.estimate + z * x.standard_error for z in stats.norm.interval(0.95))
    if pvalue.isna().all():
        pvalue = 2 * (x.estimate / x.standard_error).abs().map(stats.norm.sf)

    def where(event, *needed):
        return event.astype(float).where(pd.concat(needed, axis=1).notna().all(axis=1))

    error = x.estimate - x.truth
    center = x.truth + error.mean() if moving else x.truth * 0 + x.estimate.mean()
    covered = where((low <= x.truth) & (x.truth <= high), low, x.truth)
    no_coverage = covered.isna().all() and (x.status == "ok").any()
    return {
        "coverage": covered,
        "miss_below": where(x.truth < low, low, x.truth),
        "miss_above": where(x.truth > high, low, x.truth),
        "coverage_with_failures": covered if no_coverage else covered.mask(low.isna(), 0),
        "bias_eliminated_coverage": where((low <= center) & (center <= high), low, center),
        "rejection_rate_0.05": where(pvalue <= 0.05, pvalue),
        "warning_rate": x.warned.astype(float),
        "share_model=x": where(x.model == "x", x.model.mask(x.model == "")),
        **dict.fromkeys(["mean_length", "median_length", "sd_length"], high - low),
        **dict.fromkeys(["bias", "median_bias"], error),
        **dict.fromkeys(["mean_estimate", "median_estimate"], x.estimate),
        **dict.fromkeys(["mse", "rmse"], error**2),
        **dict.fromkeys(["model_se", "model_se_relative_error"], x.standard_error**2),
        "empirical_se": error if moving else x.estimate,
        "relative_bias": error / x.truth,
        "mean_absolute_error": error.abs(),
        "mean_k": x.k,
    }


def reduced(name, series):
    """Return a measure, and its error if that has a plain formula."""
    x = series[name]
    if name.startswith("median"):
        return x.dropna().median(), None
    if name in ("sd_length", "empirical_se"):
        return x.std(), None
    if name in ("rmse", "model_se"):
        return x.mean() ** 0.5, x.sem() / (2 * x.mean() ** 0.5)
    if name == "model_se_relative_error":
        return 100 * (x.mean() ** 0.5 / series["empirical_se"].std() - 1), None
    if name.startswith(("mean", "bias", "mse", "relative")) and "coverage" not in name:
        return x.mean(), x.sem()
    return x.mean(), x.sem(ddof=0)


def close(value):
    return pytest.approx(value, rel=1e-12, abs=1e-12, nan_ok=True)


@settings(max_examples=8, phases=[Phase.generate])  # a seed does not shrink
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_every_measure_and_count_matches_pandas(tmp_path_factory, seed, moving, long, quiet):
    rows = random_rows(seed, moving)
    with pytest.MonkeyPatch.context() as patch:
        if long:  # take the paths of a cube that is too long to hold
            patch.setattr(windows, "longest_chunk", lambda estimands: 7)
            patch.setattr(sample, "_MOST_HELD", 0)
            patch.setattr(order, "_MOST_HELD", 0)
        cube = lostat.import_results(rows, tmp_path_factory.mktemp("cube"))
        cube = cube.without_warnings() if quiet else cube
        found = tidy(cube.summary()).set_index(LABELS)
        differences = tidy(cube.compare("own", "wald")).set_index(["n", "estimand"])
    warning_rates = rows.groupby(LABELS)["warned"]
    groups = (rows[~rows["warned"]] if quiet else rows).set_index("replication").groupby(LABELS)
    all_series = {place: series_of(x, moving) for place, x in groups}
    assert sorted(found.index) == sorted(all_series)
    for place, series in all_series.items():
        ours, status = found.loc[place], groups.get_group(place)["status"]
        series["warning_rate"] = warning_rates.get_group(place).astype(float)
        assert (ours.n_ok, ours.n_failed) == ((status == "ok").sum(), (status == "failed").sum())
        for name, values in series.items():
            value, error = reduced(name, series)
            assert ours[f"n_{name.removesuffix('_0.05').removesuffix('=x')}"] == values.count(), (
                name
            )
            assert ours[name] == close(value), name
            assert error is None or ours[f"{name}_mcse"] == close(error), name
    for (n, estimand), ours in differences.iterrows():
        for name in ("coverage", "bias", "mse", "mean_length", "mean_k", "mean_absolute_error"):
            paired = all_series[n, "own", estimand][name] - all_series[n, "wald", estimand][name]
            expected = paired.mean(), paired.sem(), paired.count()
            assert (ours[name], ours[f"{name}_mcse"], ours[f"n_{name}"]) == close(expected), name
    checked = {name.removesuffix("_0.05") for name in series}
    assert {x.name for x in catalog.MEASURES} - checked == {"seconds", "relative_precision"}
