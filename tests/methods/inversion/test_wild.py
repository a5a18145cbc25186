"""The wild restricted bootstrap, against an enumeration of all its resamples."""

import itertools
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

import lostat
from lostat.methods.inversion.intervals import pvalue_at
from lostat.methods.inversion.route import Request
from lostat.methods.inversion.wild_route import WildRoute

RNG = np.random.default_rng(4)
X = sm.add_constant(RNG.normal(size=(13, 2)))
Y = X @ [1, 0.5, -1] + RNG.normal(size=13) * (0.5 + np.abs(X[:, 1]))
WEIGHTS = RNG.uniform(0.5, 3, 13)
SITES = np.array(list("edcbaedcbeded"))
SIX = [sign * np.sqrt(square) for sign in (-1, 1) for square in (0.5, 1, 1.5)]
POWERS = {"HC2": 0.5, "HC3": 1}
MANY = 40_000


def fitted(kind, weights=1.0):
    keywords = {"groups": np.unique(SITES, return_inverse=True)[1]} if kind == "cluster" else None
    return sm.WLS(Y, X, weights).fit(cov_type=kind, cov_kwds=keywords)


def robust_ts(responses, x, contrast, value, kind):
    """Refit each row, and divide by the sandwich's error."""
    inverse = np.linalg.pinv(x)
    residuals = responses - responses @ (x @ inverse)
    residuals = residuals / (1 - np.diag(x @ inverse)) ** POWERS.get(kind, 0)
    together = SITES[:, None] == SITES if kind == "cluster" else np.eye(len(x))
    scores = residuals * (contrast @ inverse)
    return (responses @ inverse.T @ contrast - value) / np.sqrt((scores @ together * scores).sum(1))


def enumerated(fit, contrast, value, alternative="two-sided"):
    x, y, kind = fit.model.wexog, fit.model.wendog, fit.cov_type
    others, offset = x @ linalg.null_space([contrast]), x @ contrast * value / (contrast @ contrast)
    hat = others @ np.linalg.pinv(others)
    means = offset + hat @ (y - offset)
    residuals = (y - means) / (1 - np.diag(hat)) ** POWERS.get(kind, 0)
    if kind == "cluster":
        for site in set(SITES):  # predict it from the others
            out = site == SITES
            coefficients = np.linalg.lstsq(others[~out], (y - offset)[~out])[0]
            residuals[out] = (y - offset - others @ coefficients)[out]
        weights = np.array(list(itertools.product(SIX, repeat=5)))[:, fit.cov_kwds["groups"]]
    else:
        weights = np.array(list(itertools.product([-1, 1], repeat=len(y))))
    ts = robust_ts(np.vstack([y, means + weights * residuals]), x, contrast, value, kind)
    ts = {"two-sided": np.abs(ts), "greater": ts, "less": -ts}[alternative]
    return np.mean(ts[1:] >= ts[0] - 1e-9)


@pytest.mark.parametrize("kind", ["HC0", "HC2", "HC3", "cluster"])
def test_the_oracle_has_statsmodels_t(kind):
    fit = fitted(kind, WEIGHTS)
    t = robust_ts(fit.model.wendog[None], fit.model.wexog, np.eye(3)[1], 0, kind)[0]
    correction = np.sqrt(5 / 4 * 12 / 10) if kind == "cluster" else 1
    assert t == pytest.approx(fit.tvalues[1] * correction)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_the_limits_are_where_the_enumerated_test_rejects(kind, alternative):
    fit, contrast = fitted(kind, WEIGHTS), np.array([0, 1, -2.0])
    model = lostat.Model.from_statsmodels(fit, lambda theta: theta["x1"] - 2 * theta["x2"] + 10)
    options = {"confidence_level": 0.9, "alternative": alternative, "n_resamples": MANY}
    found = lostat.interval(Y, model, value=12.0, rng=1, **options)
    limits = [limit for limit in found.confidence_interval if np.isfinite(limit)]
    assert len(limits) == 1 + (alternative == "two-sided")
    assert found.estimate == pytest.approx(fit.params @ contrast + 10)
    assert found.pvalue == pytest.approx(enumerated(fit, contrast, 2, alternative), abs=0.01)
    for limit in limits:
        assert enumerated(fit, contrast, limit - 10, alternative) == pytest.approx(0.1, abs=0.006)


def test_a_coefficient_is_tested_alike_with_and_without_a_search():
    model = lostat.Model.from_statsmodels(fit := fitted("cluster"), "x1")
    found = pickle.loads(pickle.dumps(lostat.interval(Y, model, n_resamples=MANY, rng=1)))
    pvalue = pvalue_at(Y, model, 0.0, n_resamples=MANY, rng=1)
    assert pvalue == found.pvalues(0.0)
    assert pvalue == pytest.approx(enumerated(fit, np.eye(3)[1], 0), abs=0.01)


def test_fixed_effects_for_the_clusters_are_as_if_their_means_were_removed():
    groups = np.unique(SITES, return_inverse=True)[1]
    dummies, options = np.eye(5)[groups], {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    centring, found = np.eye(13) - dummies @ np.linalg.pinv(dummies), []
    for y, x in (Y, np.hstack([X[:, 1:2], dummies])), (centring @ Y, centring @ X[:, 1:2]):
        model = lostat.Model.from_statsmodels(sm.OLS(y, x).fit(**options), "x1")
        found.append(lostat.interval(y, model, rng=1).confidence_interval)
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    model = lostat.Model.from_statsmodels(fitted("HC1"), "x1")
    found = [lostat.interval(Y, model, n_resamples=999, rng=seed) for seed in range(40)]
    spread = np.std([each.confidence_interval for each in found], axis=0)
    stated = np.mean([each.monte_carlo_error for each in found], axis=0)
    np.testing.assert_allclose(stated, spread, rtol=0.4)


@pytest.mark.parametrize("kind", ["HC3", "cluster"])
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_joint_pvalues_come_from_the_same_data_sets(kind, alternative):
    fit, request = fitted(kind), Request(0.95, alternative, 300, seed=7)
    for j in (1, 2):
        model = lostat.Model.from_statsmodels(fit, f"x{j}")
        family = model.family
        stack = family.simulate(family.start, Y, np.random.default_rng([7, 0]), 300)
        ts = robust_ts(stack, X, np.eye(3)[j], fit.params[j], kind)
        ts = np.abs(ts) if alternative == "two-sided" else -ts
        expected = (ts >= ts[:, None] - 1e-10).mean(axis=1)
        found = WildRoute(family, model.target, Y, request).joint_pvalues()
        np.testing.assert_allclose(found, expected, atol=0.011)  # a t of zero ties by rounding


@pytest.mark.parametrize(("treated", "is_noted"), [(2, True), (6, False), (10, True)])
def test_very_few_treated_clusters_are_noted(treated, is_noted, recwarn):
    groups = np.repeat(np.arange(12), 4)
    y = np.random.default_rng(1).normal(size=48)
    x = sm.add_constant(1.0 * (groups < treated))
    fit = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": groups})
    notes = lostat.interval(y, lostat.Model.from_statsmodels(fit, "x1"), rng=1).notes
    assert any("treated or untreated clusters (2)" in note for note in notes) == is_noted


REFUSALS = {
    "cov_type='HAC'": lambda: sm.OLS(Y, X).fit(cov_type="HAC", cov_kwds={"maxlags": 1}),
    "are for least squares": lambda: sm.Poisson(np.arange(13), X).fit(cov_type="HC0", disp=0),
    "clustered in two ways": lambda: sm.OLS(Y, X).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(13)[:, None] % [4, 5]}
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_other_robust_errors_are_refused(message):
    with pytest.raises(ValueError, match=message):
        lostat.Model.from_statsmodels(REFUSALS[message](), "x1")


@pytest.mark.parametrize("target", ["scale", lambda theta: theta["x1"] / theta["x2"]])
def test_a_target_that_is_not_linear_is_refused(target):
    with pytest.raises(ValueError, match="linear in the coefficients"):
        lostat.interval(Y, lostat.Model.from_statsmodels(fitted("HC1"), target), rng=1)


@pytest.mark.parametrize(("reference", "is_noted"), [(2, True), (6, False)])
def test_very_few_clusters_in_the_reference_arm_are_noted(reference, is_noted, recwarn):
    rng, groups = np.random.default_rng(1), np.repeat(range(24), 5)
    arms = np.eye(3)[np.digitize(groups, [reference, 12])]
    model = sm.OLS(rng.normal(size=120), np.column_stack([np.ones(120), arms[:, 1:]]))
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert bool(lostat.confint(fit, "x1", rng=1)["x1"].notes) == is_noted == bool(recwarn)
