"""`lrtest` against the F test, exact laws and statsmodels' log likelihoods."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import lostat
from lostat import Model


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(16, 3)), columns=["a", "b", "c"])
    frame["group"] = np.arange(16) // 4
    frame["y"] = frame.a + 0.5 * frame.b + rng.normal(size=16) + rng.normal(size=4)[frame.group]
    frame["count"] = rng.poisson(np.exp(1 + 0.3 * frame.a + rng.normal(0, 0.5, 16)))
    return frame


def test_least_squares_gets_the_f_tests_pvalue(table):
    smaller, larger = smf.ols("y ~ a", table).fit(), smf.ols("y ~ a + b + c", table).fit()
    result = lostat.lrtest(smaller, larger, n_resamples=40_000, rng=1)
    assert result.statistic == pytest.approx(2 * (larger.llf - smaller.llf))
    assert abs(result.pvalue - larger.compare_f_test(smaller)[1]) < 3 * result.monte_carlo_error
    assert result.monte_carlo_error < 0.003 and not result.notes


def test_workers_change_no_bit(table):
    fits = [smf.poisson(f"count ~ {x}", table).fit(disp=False) for x in ("a", "a + b")]
    alone = lostat.lrtest(*fits, rng=2)
    assert alone.statistic == pytest.approx(2 * (fits[1].llf - fits[0].llf), abs=1e-6)
    with ThreadPoolExecutor(2) as pool:
        assert lostat.lrtest(*fits, rng=2, workers=pool) == alone


def normal(mean, names, **options):
    start = dict.fromkeys(names, 0.5) | {"sd": 1}
    return Model.from_law(lambda t: stats.norm(mean(t), t["sd"]), "sd", start=start, **options)


@pytest.mark.parametrize("shift", [0.6, -1.0])
def test_a_mean_on_its_bound_gets_the_one_sided_t_test(shift):
    x = np.random.default_rng(3).normal(shift, 1, 8)
    positive = {"sd": (0, None)}
    smaller = normal(lambda t: 0.0, [], bounds=positive)
    larger = normal(lambda t: t["mean"], ["mean"], bounds=positive | {"mean": (0, None)})
    result = lostat.lrtest(smaller, larger, data=x, n_resamples=4000, rng=1)
    exact = stats.ttest_1samp(x, 0, alternative="greater").pvalue if x.mean() > 0 else 1.0
    assert result.pvalue == pytest.approx(exact, abs=3 * result.monte_carlo_error)


def test_models_of_different_constructors_share_their_constants(table):
    x, y = table.a.to_numpy(), table.y.to_numpy()
    line = Model.from_curve(lambda x, a, b: a + b * x, x, "b", start=[0, 1])
    fit = smf.ols("y ~ a", table).fit()
    for smaller in (Model.from_scipy(stats.norm, "loc"), smf.ols("y ~ 1", table).fit()):
        result = lostat.lrtest(smaller, line, data=y, rng=1)
        assert result.statistic == pytest.approx(-len(y) * np.log(1 - fit.rsquared), abs=1e-5)
        assert result.pvalue == pytest.approx(fit.f_pvalue, abs=3 * result.monte_carlo_error + 1e-3)


def test_a_mixtures_weight_on_its_bound_matches_brute_force():
    def terms(weight, mean, x):
        near, far = np.exp(-((x - mean) ** 2) / 2), np.exp(-((x - 3) ** 2) / 2)
        return np.log(((1 - weight) * near + weight * far) / np.sqrt(2 * np.pi))

    def ratio(x):
        found = optimize.minimize(
            lambda t: -terms(*t, x).sum(), [0.05, 0], bounds=[(0, 0.5), (-2, 2)], tol=1e-10
        )
        return max(2 * (-found.fun - stats.norm.logpdf(x - x.mean()).sum()), 0)

    x = np.append(np.random.default_rng(0).normal(size=19), 2.6)
    smaller = Model.from_law(lambda t: stats.norm(t["mean"]), "mean", start={"mean": 0})
    larger = Model.from_likelihood(
        lambda t, x: terms(t[0], t[1], x),
        lambda t, x, rng: rng.normal(np.where(rng.random(len(x)) < t[0], 3, t[1])),
        "theta[0]",
        start=[0.1, 0],
        bounds=[(0, 0.5), (None, None)],
    )
    result = lostat.lrtest(smaller, larger, data=x, n_resamples=1000, rng=1)
    assert result.statistic == pytest.approx(ratio(x), abs=1e-4)
    ratios = [ratio(each) for each in np.random.default_rng(5).normal(x.mean(), 1, (300, 20))]
    expected = np.mean(np.array(ratios) >= result.statistic)
    assert result.pvalue == pytest.approx(expected, abs=3 * np.sqrt(expected / 230))


def test_what_cannot_be_compared_is_refused(table):
    def ols(formula, rows=slice(None)):
        return smf.ols(formula, table[rows]).fit()

    plain = Model(np.mean, lambda t, x, rng: rng.normal(t[0], 1, len(x)))
    law = normal(lambda t: 0.0, [])
    for pair, message in (
        ((ols("y ~ a + b"), ols("y ~ a")), "give the smaller first"),
        ((ols("y ~ a"), ols("y ~ b + c")), "predictor 'a' is no combination"),
        ((ols("y ~ a"), smf.wls("y ~ a + b", table, weights=10.0**table.c).fit()), "seem to be"),
        ((ols("y ~ a"), ols("y ~ a + b", slice(1, None))), "different responses"),
        ((plain, law), "has no likelihood"),
        ((law, law), "needs data="),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            lostat.lrtest(*pair, n_resamples=400, rng=1)


@pytest.mark.filterwarnings("ignore:PHReg formulas should not")
def test_cox_models_are_compared_only_on_one_partial_likelihood(table):
    def cox(terms, **options):
        return smf.phreg(f"np.exp(y) ~ {terms}", table, **options).fit()

    for options in ({"ties": "efron"}, {"strata": "group"}):
        with pytest.raises(ValueError, match="same strata and the same method for ties"):
            lostat.lrtest(cox("a"), cox("a + b", **options))
    empty, full = cox("1"), cox("a")
    result = lostat.lrtest(empty, full, n_resamples=999, rng=1)
    assert result.statistic == pytest.approx(2 * (full.llf - empty.llf), abs=1e-6)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 1), abs=0.08)
    with pytest.raises(ValueError, match="no coefficients"):
        lostat.confint(empty)


def test_doubts_about_the_larger_model_are_noted(table):
    wild = table.assign(count=table["count"] ** 3 * (table.c > -0.8), won=1 * (table.c > 0))
    fits = [smf.poisson(f"count ~ {x}", wild).fit(disp=False) for x in ("a", "a + b")]
    with pytest.warns(lostat.LostatWarning, match="in the larger model, the responses vary"):
        lostat.lrtest(*fits, n_resamples=99, rng=1)
    inflated = sm.ZeroInflatedPoisson.from_formula("count ~ a", wild).fit(maxiter=300, disp=False)
    with pytest.warns(lostat.LostatWarning, match="responses vary"):
        lostat.confint(inflated, ["a"], n_resamples=200, rng=1)
    fits = smf.logit("won ~ 1", wild).fit(disp=False), smf.probit("won ~ a", wild).fit(disp=False)
    with pytest.warns(lostat.LostatWarning, match="different links"):
        lostat.lrtest(*fits, n_resamples=99, rng=1)


def test_fits_with_different_frequencies_are_refused():
    y, X = [2, 1, 5, 6, 9, 8], sm.add_constant(range(6))
    smaller = sm.GLM(y, X[:, :1], sm.families.Poisson(), freq_weights=np.arange(1, 7)).fit()
    with pytest.raises(ValueError, match="different freq_weights"):
        lostat.lrtest(smaller, sm.GLM(y, X, sm.families.Poisson()).fit())
