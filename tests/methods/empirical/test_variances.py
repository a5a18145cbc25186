import numpy as np
import pytest
from arch.data import sp500
from el_oracles import DARWIN, maximize_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from notes import allow_notes
from scipy import special, stats
from statsmodels.emplike.descriptive import DescStat

from lostat import empirical, likelihood


def direct(x, value):
    return maximize_weights(lambda w: w @ (x - w @ x) ** 2 / value - 1, len(x), starts=8)


@settings(max_examples=10)
@given(st.sampled_from([1e-12, -1, 1e12]), st.floats(-1e4, 1e4))
def test_reference_interval_in_any_units(unit, shift):
    limits = empirical.variance(unit * (DARWIN + shift)).confidence_interval
    assert np.divide(limits, unit**2) == pytest.approx((8.311528, 39.357405), abs=6e-7)


@pytest.mark.parametrize("value", [0.6, 0.9, 1.3])
def test_statistic_matches_statsmodels(value):
    x = np.random.default_rng(0).normal(size=80)
    expected = DescStat(x).test_var(value, result_object=False)
    result = empirical.variance(x, value)
    assert (result.statistic, result.pvalue) == pytest.approx(expected, abs=1e-6)
    assert result.weights @ (x - result.weights @ x) ** 2 == pytest.approx(value)


@pytest.mark.parametrize(
    ("x", "value"),
    [
        (DARWIN, 0.5),
        (DARWIN, 75),
        (np.array([-5.2, -5, -4.7, -4.9, 5, 5.1, 5.5, 4.4, 4.8]), 2),
        (np.array([-3.0, -2, 2, 3, -2.5, 2.5]), 1),
    ],
)
def test_far_values_and_clusters_match_direct_maximisation(x, value):
    assert empirical.variance(x, value).statistic == pytest.approx(direct(x, value), abs=1e-6)


@allow_notes("no positive weights")
@pytest.mark.parametrize("value", [-1, 0, 17.7**2 / 4 + 1e-9, 1e3])
def test_impossible_variances(value):
    assert empirical.variance(DARWIN, value).statistic == np.inf


@allow_notes("does not apply")
def test_binary_data_follow_the_interval_for_the_mean():
    x = [1] + [0] * 99
    p = np.array(empirical.mean(x).confidence_interval)
    assert empirical.variance(x).confidence_interval == pytest.approx(p * (1 - p))
    balanced = empirical.variance([0, 1] * 10)
    low = empirical.mean([0, 1] * 10).confidence_interval.low
    assert balanced.confidence_interval == pytest.approx((low * (1 - low), 0.25))
    assert "does not apply" in balanced.notes[0]


def test_adjusted_variance_of_binary_data_follows_the_mean():
    x = [1] + [0] * 99
    p = np.array(empirical.mean(x, adjusted=True).confidence_interval)
    assert empirical.variance(x, adjusted=True).confidence_interval == pytest.approx(p * (1 - p))


@allow_notes("constant", "no positive weights")
def test_constant_data():
    result = empirical.variance([0.1] * 5, 1)
    assert (result.estimate, result.confidence_interval, result.pvalue) == (0, (0, 0), 0)


def test_bartlett_factor_matches_the_exact_mean_of_the_statistic():
    # On three points the likelihood is multinomial, so every sample can be enumerated.
    points, shares, n = np.array([0.0, 1, 3]), np.array([0.3, 0.5, 0.2]), 400
    value = shares @ (points - shares @ points) ** 2
    means = shares @ points + np.linspace(-0.4, 0.4, 1601)
    null = np.linalg.solve(
        np.vander(points, increasing=True).T, [means**0, means, value + means**2]
    )
    first, last = np.mgrid[65:176, 33:131].reshape(2, -1)
    counts = np.column_stack([first, n - first - last, last])
    held = (counts @ np.log(null[:, (null > 0).all(axis=0)])).max(axis=1)
    statistics = 2 * (special.xlogy(counts, counts / n).sum(axis=1) - held)
    chances = stats.multinomial.pmf(counts, n, shares)
    result = empirical.variance(np.repeat(points, [3, 5, 2]), calibration="bartlett")
    factor = 10 * (result.threshold / stats.chi2.ppf(0.95, 1) - 1)
    assert factor == pytest.approx(n * (chances @ statistics - 1), abs=0.05)


def test_adjusted_variance_matches_a_search_over_the_mean():
    found = min(
        empirical.mean(np.c_[DARWIN, (DARWIN - mu) ** 2], [mu, 10], adjusted=True).statistic
        for mu in np.linspace(2, 5, 601)
    )
    assert empirical.variance(DARWIN, 10, adjusted=True).statistic == pytest.approx(found, abs=1e-4)


def test_volatility_approaches_the_published_figures():

    closes = sp500.load().loc["1999-08-17":"2000-08-17", "Close"]
    returns = np.diff(np.log(closes)) * 255**0.5
    result = empirical.variance(returns)
    found = np.sqrt([result.estimate, *result.confidence_interval])
    assert found == pytest.approx([0.2116, 0.1895, 0.2422], abs=1e-3)

    def normal_theory(x, volatility):
        below = special.chdtr(len(x) - 1, len(x) * x.var() / volatility**2)
        return 2 * min(below, 1 - below)

    limits = likelihood.invert(returns, normal_theory, bounds=(0.1, 0.4)).confidence_interval
    assert limits == pytest.approx([0.1950, 0.2322], abs=1e-3)
