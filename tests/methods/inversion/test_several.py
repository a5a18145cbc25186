"""Several targets: `confint`, the table, and simultaneous intervals."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats

import lostat


@pytest.fixture(scope="module")
def layout():
    rng, groups = np.random.default_rng(0), np.repeat(list("abcd"), 4)
    frame = pd.DataFrame({"g": groups, "x": rng.normal(size=16)})
    return frame.assign(y=np.repeat([0, 1, 1, 3], 4) + rng.normal(size=16))


@pytest.fixture(scope="module")
def fit(layout):
    return smf.ols("y ~ 0 + g", layout).fit()


def test_confint_lists_every_coefficient_beside_the_fits_own_intervals(fit):
    table = lostat.confint(fit, value=0, n_resamples=20_000, confidence_level=0.9, rng=1)
    frame = table.to_pandas()
    assert list(frame.index) == list(table) == list(fit.params.index)
    assert list(frame) == ["estimate", "low", "high", "wald_low", "wald_high", "pvalue"]
    np.testing.assert_allclose(frame[["wald_low", "wald_high"]], fit.conf_int(0.1), rtol=1e-7)
    np.testing.assert_allclose(frame[["low", "high"]], fit.conf_int(0.1), atol=0.03)
    np.testing.assert_allclose(frame.pvalue, fit.pvalues, atol=0.02)
    lines = repr(table).splitlines()
    assert lines[0] == "90% confidence intervals" and lines[2].split()[0] == "g[a]"
    for other in (pickle.loads(pickle.dumps(table)), copy.copy(table)):
        assert other.to_pandas().equals(frame)


def test_any_target_gives_a_table_with_the_delta_method(layout):
    fit = smf.glm("I(1 * (y > 1)) ~ x", layout, family=sm.families.Binomial()).fit()
    assert list(lostat.confint(fit, "x", n_resamples=400, rng=1)) == ["x"]
    odds = lostat.confint(fit, lambda t: np.exp(t["x"]), alternative="less", rng=1).to_pandas()
    expected = np.exp(fit.params["x"]) * (1 + stats.norm.ppf(0.95) * fit.bse["x"])
    assert odds.loc["target", "wald_high"] == pytest.approx(expected)
    assert odds.loc["target", "wald_low"] == -np.inf
    with pytest.raises(ValueError, match="parameter"):
        lostat.confint(fit, ["z"])


def maximum_modulus(count, freedom):
    def chance(cut):
        def inside(s):
            return (2 * stats.norm.cdf(cut * s) - 1) ** count * stats.chi.pdf(s, freedom, 0, unit)

        return integrate.quad(inside, 0, 10)[0]

    unit = freedom**-0.5
    return optimize.brentq(lambda cut: chance(cut) - 0.95, 1, 6)


def test_a_one_way_layout_gets_the_studentized_maximum_modulus(fit):
    half = maximum_modulus(4, fit.df_resid) * fit.bse
    edge = (fit.params + half).to_dict()
    table = lostat.confint(fit, simultaneous=True, value=edge, n_resamples=40_000, rng=1)
    frame = table.to_pandas()
    assert (np.abs(frame.low - (fit.params - half)) < 0.02 * 2 * half).all()
    assert (np.abs(frame.high - (fit.params + half)) < 0.02 * 2 * half).all()
    np.testing.assert_allclose(frame.pvalue, 0.05, atol=0.008)
    assert table["g[a]"].pvalues(edge["g[a]"]) == table["g[a]"].pvalue
    assert table.title == "95% simultaneous confidence intervals"


def test_a_band_over_a_line_is_working_and_hotellings(layout):
    fit = smf.ols("y ~ x", layout).fit()
    places = np.tan(np.linspace(-1.45, 1.45, 12)).round(2).tolist()
    targets = {x: lambda t, x=x: t[0] + t[1] * x for x in places}
    table = lostat.confint(fit, targets, simultaneous=True, n_resamples=8000, rng=1)
    errors = fit.get_prediction(pd.DataFrame({"x": places})).se_mean
    lengths = np.diff(table.to_pandas()[["low", "high"]])[:, 0]
    np.testing.assert_allclose(
        lengths / 2 / errors, np.sqrt(2 * stats.f.ppf(0.95, 2, 14)), rtol=0.05
    )
    (band,) = lostat.plot(table).axes[0].collections
    assert band.get_paths()[0].vertices[:, 0].max() == max(places)


def test_with_no_likelihood_independent_means_get_sidaks_level_despite_failures():
    def fit(x):
        return np.where(x[:, :1] % 0.01 < 0.001, np.nan, x)

    model = lostat.Model(
        fit,
        lambda t, x, rng, size: rng.normal(t, 1, (size, 3)),
        {name: lambda t, j=j: t[:, j] for j, name in enumerate("abc")},
        vectorized=True,
    )
    with pytest.warns(lostat.LostatWarning, match="failed on some"):
        table = lostat.interval([0.505, 0, 2], model, simultaneous=True, n_resamples=20_000, rng=1)
    cut = stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2)
    np.testing.assert_allclose(np.diff(table.to_pandas()[["low", "high"]]) / 2, cut, rtol=0.04)
    assert repr(table).count("Note: ") == 1


def test_a_forest_shows_labels_as_text_and_marks_open_ends():
    model = lostat.Model.from_law(
        lambda t: stats.norm(t),
        {"<b>$ratio$": lambda t: t[0] / t[1], "mean": "theta[0]"},
        start=[1, 1],
    )
    table = lostat.interval([4, 1.5], model, rng=1)
    assert len(table.to_pandas().pieces.iloc[0]) == 2 and "∪" in repr(table)
    assert "&lt;b&gt;" in table._repr_html_() and "<b>" not in table._repr_html_()
    panel = lostat.plot(table).axes[0]
    assert {line.get_marker() for line in panel.lines} >= {"<", ">"}
    assert panel.get_yticklabels()[1].get_text() == "mean"


def test_a_target_that_cannot_be_tested_keeps_its_row_and_spares_the_others(layout):
    line = smf.ols("y ~ 0 + x", layout).fit()
    band = {x: lambda t, x=x: x * t["x"] for x in (0, 1)}
    with pytest.warns(lostat.LostatWarning, match="does not change"):
        table = lostat.confint(line, band, simultaneous=True, value=0, rng=1)
    assert table[0].confidence_interval == (0, 0) and table[0].pvalues([0, 1]).tolist() == [1, 0]
    assert table[1].confidence_interval == lostat.confint(line, rng=1)["x"].confidence_interval
    far = {"x": "x", "beyond": lambda t: np.maximum(np.abs(t["x"]), 100)}
    with pytest.warns(lostat.LostatWarning, match="does not change"):
        assert lostat.confint(line, far, rng=1)["beyond"].confidence_interval.high == np.inf
    groups = {"groups": pd.factorize(layout.g)[0]}
    within = smf.ols("y ~ 0 + g + k", layout.assign(k=np.tile([-3, -1, 1, 3], 4)))
    with pytest.warns(lostat.LostatWarning, match="robust standard error is zero"):
        table = lostat.confint(within.fit(cov_type="cluster", cov_kwds=groups), rng=1)
    assert table["g[a]"].confidence_interval == (-np.inf, np.inf)
    assert np.isfinite(table["k"].confidence_interval).all()


def test_a_printed_table_states_its_monte_carlo_error(fit):
    table = lostat.confint(fit, ["g[a]"], rng=1)
    share = max(table["g[a]"].monte_carlo_error) / np.ptp(table["g[a]"].confidence_interval)
    assert f"at most {share:.1%} of the length (g[a])" in repr(table)


def test_a_value_at_which_there_is_no_law_is_tested_beside_it(layout):
    mixed = smf.mixedlm("y ~ 1", layout, groups="g").fit()
    table = lostat.confint(mixed, ["scale", "icc"], value={"scale": 0, "icc": 1}, rng=1)
    assert all(result.pvalue < 0.002 for result in table.values())


def test_two_columns_of_one_name_are_refused():
    X = pd.DataFrame(np.random.default_rng(1).normal(size=(9, 2)), columns=["yes", "yes"])
    with pytest.raises(ValueError, match="several parameters are called 'yes'"):
        lostat.confint(sm.OLS(np.arange(9.0), X).fit())
