"""Linear mixed models, against their dense likelihood, statsmodels and lme4."""

import pickle
import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.regression.mixed_linear_model import MixedLMParams

import lostat
from lostat.methods.likelihood.profile import Profile

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
read_fit = lostat.Model.from_statsmodels


def sample(sizes=(3, 8, 6, 4, 8, 5, 7, 8, 2, 6), seed=1):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    t = np.concatenate([np.arange(size) for size in sizes])
    x, ward = rng.normal(size=len(t)), 3 * site + t % 3
    effects = rng.normal(size=(len(sizes), 3))[site] * [1.5, 0.5, 1]
    y = 5 + t + (effects * np.column_stack([t**0, t, x])).sum(axis=1) + rng.normal(size=len(t))
    y += rng.normal(size=3 * len(sizes))[ward]
    frame = pd.DataFrame({"y": y, "t": t, "x": x, "site": site, "ward": ward})
    return frame.sample(frac=1, random_state=1)


FRAME = sample()
# The options of statsmodels, and the same random terms in lme4.
DESIGNS = {
    "intercept": ({}, "(1 | site)"),
    "slope": ({"re_formula": "~t"}, "(t | site)"),
    "slope alone": ({"re_formula": "0 + t"}, "(0 + t | site)"),
    "two slopes": ({"re_formula": "~t + x"}, "(t + x | site)"),
    "nested": ({"re_formula": "1", "vc_formula": {"ward": "0 + C(ward)"}}, "(1|site) + (1|ward)"),
    "components": ({"vc_formula": {"t": "0 + t", "ward": "0 + C(ward)"}}, "(0+t|site) + (1|ward)"),
    "slope and nested": (
        {"re_formula": "~t", "vc_formula": {"ward": "0 + C(ward)"}},
        "(t | site) + (1 | ward)",
    ),
}


@cache
def fitted(design, reml=True):
    return smf.mixedlm("y ~ t + x", FRAME, groups="site", **DESIGNS[design][0]).fit(reml=reml)


def dense_covariance(variances):
    """That of the design "slope and nested"."""
    a, b, c, ward, scale = variances
    z, site, wards = sm.add_constant(FRAME.t.to_numpy()), FRAME.site.values, FRAME.ward.values
    effects = (site[:, None] == site) * (z @ [[a, b], [b, c]] @ z.T)
    return effects + ward * (wards[:, None] == wards) + scale * np.eye(len(z))


def dense_height(y, variances, reml, slope=None):
    """The log likelihood at the best coefficients, less a constant. `slope` holds that of t."""
    x = fitted("slope and nested").model.exog
    x, y = (x, y) if slope is None else (x[:, [0, 2]], y - slope * x[:, 1])
    lower = np.linalg.cholesky(dense_covariance(variances))
    pivots = np.abs(np.diag(np.linalg.qr(np.linalg.solve(lower, np.column_stack([x, y])), "r")))
    return -np.log(np.diag(lower)).sum() - pivots[-1] ** 2 / 2 - reml * np.log(pivots[:-1]).sum()


def dense_best(y, reml, target=None, value=None, slope=None):
    def variances(p):
        return np.array([p[0] ** 2, p[0] * p[1] * p[2], p[2] ** 2, p[3] ** 2, p[4] ** 2])

    def miss(p):
        return target(np.append(np.ones(3), variances(p))) - value

    found = optimize.minimize(
        lambda p: -dense_height(y, variances(p), reml, slope),
        [1.2, 0.3, 0.5, 0.8, 1.2],
        method="SLSQP",
        bounds=[(1e-5, 20), (-1, 1), (1e-5, 20), (0, 20), (0.1, 20)],
        constraints={"type": "eq", "fun": miss} if target else (),
        tol=1e-9,
    )
    return -found.fun


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("design", ["slope", "slope and nested"])
def test_the_likelihood_is_that_of_statsmodels_and_its_maximum_no_lower(design, reml):
    family = read_fit(fit := fitted(design, reml), "t").family
    stack = np.array([family.observed] * 2)
    theirs, ours = family.log_likelihood(stack, np.array([family.start, family.fit(stack)[0]]))
    assert (family.restricted, family.coefficients) == (reml, ("Intercept", "t", "x"))
    assert theirs == pytest.approx(fit.llf, abs=1e-6)
    assert ours > theirs - 1e-8


def resamples(design, reml, count):
    """Draw at a third of the fit's random variances, so that many fits are singular."""
    model = smf.mixedlm("y ~ t + x", FRAME, groups="site", **DESIGNS[design][0])
    family = read_fit(model.fit(reml=reml, method="bfgs", maxiter=1), "t").family
    theta = family.fit(family.observed[None])[0]
    theta[3:-1] /= 3
    stack = family.simulate(theta, family.observed, np.random.default_rng(1), count)
    return stack, family.log_likelihood(stack, family.fit(stack))


LME4 = """
suppressMessages(library(lme4))
frame <- read.csv("frame.csv")
for (case in split(read.csv("cases.csv"), seq_len({count}))) {{
  frame$y <- unlist(case[-(1:3)])
  control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
  fit <- lmer(paste("y ~ t + x +", case$terms), frame, REML = case$reml == 1, control = control)
  cat(sprintf("%.8f ", logLik(fit)))
}}
"""


@pytest.mark.parametrize(
    ("designs", "count"),
    [(["two slopes", "components"], 3), pytest.param(DESIGNS, 30, marks=pytest.mark.slow)],
)
def test_the_maxima_are_those_of_lme4(designs, count, tmp_path):
    check = ["Rscript", "-e", "find.package('lme4')"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("R with lme4 is not installed")
    cases, ours = [], []
    for design in designs:
        terms = DESIGNS[design][1]
        for reml in (0, 1):
            stack, heights = resamples(design, bool(reml), count)
            cases += [{"terms": terms, "reml": reml, **dict(enumerate(y))} for y in stack]
            ours += [*heights]
    FRAME.to_csv(tmp_path / "frame.csv")
    pd.DataFrame(cases).to_csv(tmp_path / "cases.csv")
    command = ["Rscript", "-e", LME4.format(count=len(cases))]
    gains = ours - np.array(subprocess.check_output(command, cwd=tmp_path).split(), float)
    assert gains.min() > -1e-6
    assert np.mean(gains < 1e-3) > 0.9  # lme4 can stop on a bound of its Cholesky factor


@pytest.mark.slow
@pytest.mark.parametrize("design", ["slope", "nested"])
def test_resamples_reach_the_likelihood_of_statsmodels(design):
    stack, ours = resamples(design, True, 200)
    frames = (FRAME.assign(y=y) for y in stack)
    models = (smf.mixedlm("y ~ t + x", x, groups="site", **DESIGNS[design][0]) for x in frames)
    theirs = np.array([model.fit().llf for model in models])
    assert not (ours < theirs - 1e-6).any()
    assert np.isnan(ours).mean() <= 0.005


def test_a_copy_takes_the_other_criterion():
    family = read_fit(fitted("slope"), "t").family
    twin, stack = family.with_reml(False), family.observed[None]
    assert family.restricted and not twin.restricted
    height = twin.log_likelihood(stack, twin.fit(stack))[0]
    assert height == pytest.approx(fitted("slope", False).llf, abs=1e-4)


def test_resamples_have_the_models_mean_and_covariance():
    family = read_fit(fit := fitted("slope and nested"), "t").family
    theta = np.array([5, 1, -1, 2, -0.5, 0.3, 0.7, 1.2])
    stack = family.simulate(theta, family.observed, np.random.default_rng(1), 20_000)
    law = stats.multivariate_normal(fit.model.exog @ theta[:3], dense_covariance(theta[3:]))
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (stack - law.mean).T)
    np.testing.assert_allclose(white @ white.T / len(stack), np.eye(len(white)), atol=0.045)
    heights = family.with_reml(False).log_likelihood(stack[:5], np.tile(theta, (5, 1)))
    np.testing.assert_allclose(heights, law.logpdf(stack[:5]))


def profile_of(model):
    maxima = model.family.maxima(model.family.observed, model.target)
    return Profile(maxima, model.target, (-np.inf, np.inf))


TARGETS = {
    "t": 0.5,
    "site Var": 4.0,
    "site x t Cov": -0.4,
    "site x t Corr": -0.5,
    "t Var": 0.6,
    "ward Var": 0.0,
    "scale": 1.3,
    (lambda theta: theta["ward Var"] / (theta["ward Var"] + theta["scale"])): 0.2,
    (lambda theta: theta["ward Var"] + theta["scale"]): 3.0,
}


@pytest.mark.parametrize("target", TARGETS)
def test_the_root_is_that_of_the_dense_likelihood(target):
    """It is from REML fits for the variances, and from ML fits for a coefficient."""
    model, value = read_fit(fitted("slope and nested"), target), TARGETS[target]
    y, reml = model.family.observed, target != "t"
    options = {"target": model.target, "value": value} if reml else {"slope": value}
    expected = np.sqrt(2 * (dense_best(y, reml) - dense_best(y, reml, **options)))
    profile = profile_of(model)
    index = profile.index_of(value)
    assert profile.roots[index] == pytest.approx(
        np.copysign(expected, profile.estimate - value), abs=2e-3
    )


def test_the_estimate_is_the_users_and_the_units_do_not_matter():
    fit = fitted("slope")
    moved = FRAME.assign(y=1e4 * FRAME.y + 1e7, t=FRAME.t / 100)
    other = smf.mixedlm("y ~ t + x", moved, groups="site", re_formula="~t").fit(maxiter=1)
    options = {"n_resamples": 200, "rng": 1}
    found = lostat.interval(fit.model.endog, read_fit(fit, "t"), **options)
    with pytest.warns(lostat.LostatWarning, match="statsmodels stopped"):
        scaled = lostat.interval(other.model.endog, read_fit(other, "t"), **options)
    assert found.estimate == pytest.approx(fit.fe_params["t"], rel=1e-4)
    assert found.estimate != pytest.approx(fitted("slope", False).fe_params["t"], rel=1e-4)
    expected = 1e6 * np.array(found.confidence_interval)
    np.testing.assert_allclose(scaled.confidence_interval, expected, rtol=0.01)


def test_a_contrast_is_the_coefficient_of_another_formula():
    other = smf.mixedlm("y ~ t + I(x - t)", FRAME, groups="site", re_formula="~t").fit()
    models = read_fit(fitted("slope"), lambda t: t["t"] + t["x"]), read_fit(other, lambda t: t[1])
    first, second = (profile_of(model).statistic(0.5) for model in models)
    assert first == pytest.approx(second, abs=1e-5) and first > 0


def test_no_fit_fails_where_the_intercepts_hardly_vary():
    family = read_fit(fitted("slope"), "t").family
    stack = family.simulate(np.array([0, 0, 0, 0.1, 0, 1, 1]), None, np.random.default_rng(1), 1000)
    assert np.isfinite(family.fit(stack)).all()


@pytest.mark.filterwarnings("ignore:statsmodels stopped")
def test_a_covariance_has_limits_when_every_variance_is_zero():
    """Its profile starts so slowly that it could be taken for an asymptote."""
    z, errors = sm.add_constant(np.arange(5)), np.random.default_rng(3).normal(size=(8, 5))
    y, x = (errors - 0.8 * errors @ z @ np.linalg.pinv(z)).ravel(), np.tile(z, (8, 1))
    fit = sm.MixedLM(y, x, np.repeat(np.arange(8), 5), x).fit(method="bfgs", maxiter=2)
    found = lostat.interval(y, read_fit(fit, lambda theta: theta[3]), n_resamples=200, rng=1)
    assert not found.parameters[2:5].any()
    assert -1 < found.confidence_interval.low < 0 < found.confidence_interval.high < 0.2


def test_effects_that_are_held_uncorrelated():
    free = MixedLMParams.from_components(np.ones(3), np.eye(2))
    fit = smf.mixedlm("y ~ t + x", FRAME, groups="site", re_formula="~t").fit(free=free)
    model = read_fit(fit, "t Var")
    assert model.names[3:] == ("site Var", "t Var", "scale")
    expected = [*fit.fe_params, *np.diag(fit.cov_re), fit.scale]
    np.testing.assert_allclose(model.fit(fit.model.endog[None])[0], expected, rtol=5e-3)
    assert b"statsmodels." not in pickle.dumps(model)


REFUSALS = {
    "penalized or held": lambda: sm.MixedLM(FRAME.y, np.ones(57), FRAME.site).fit(
        free=MixedLMParams.from_components(np.ones(1), np.zeros((1, 1)))
    ),
    "no variation between": lambda: smf.mixedlm("y ~ C(site)", FRAME, groups="site").fit(maxiter=1),
    "too small": lambda: sm.MixedLM(FRAME.y, np.ones(57), np.arange(57)).fit(maxiter=1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        read_fit(REFUSALS[message](), "scale")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_functions_of_a_variance_are_tested_at_zero_as_it_is(spread):
    rng, groups = np.random.default_rng(2), np.repeat(range(6), 4)
    y = rng.normal(size=24) + spread * rng.normal(size=6)[groups]
    fit = sm.MixedLM(y, np.ones(24), groups).fit()
    targets = {"variance": "Group Var", "icc": "icc", "sd": lambda t: np.sqrt(t[1])}
    table = lostat.confint(fit, targets, value=0, alternative="greater", n_resamples=999, rng=1)
    exact = stats.f_oneway(*y.reshape(6, 4))
    for result in table.values():
        assert result.pvalue == pytest.approx(exact.pvalue if exact.statistic > 1 else 1, abs=0.035)
        assert result.estimate >= 0
