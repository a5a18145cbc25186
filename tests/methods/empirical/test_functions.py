import math

import numpy as np
import pytest
from el_oracles import DARWIN, maximize_weights
from notes import allow_notes
from scipy import stats
from statsmodels.emplike.descriptive import DescStat

from lostat import empirical

PAIRS = np.random.default_rng(0).gamma(2, size=(20, 2)) @ [[1, 0.4], [0, 1]]


def ratio(means):
    return means[0] / means[1]


def shape(x, w):
    z = x - w @ x
    return np.array([w @ z**3 / (w @ z**2) ** 1.5, w @ z**4 / (w @ z**2) ** 2 - 3])


def test_earthworms(shared_file):
    somites = np.loadtxt(shared_file("data/somites.csv"), skiprows=1)
    result = empirical.skew_kurtosis(somites, [-2, 5], confidence_level=0.9999)
    assert result.estimate == pytest.approx([-2.17935, 5.85729], abs=6e-6)
    assert not result.region.contains([0, 0])
    expected = DescStat(somites).test_joint_skew_kurt(-2, 5, result_object=False)
    assert (result.statistic, result.pvalue) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("value", [(0, 0), (-1.5, 3), (0.5, -1)])
def test_skew_kurtosis_matches_direct_maximisation(value):
    expected = maximize_weights(lambda w: shape(DARWIN, w) - value, 15, starts=8)
    for x in (DARWIN, 1e12 * DARWIN + 1e14, 1e-12 * DARWIN):
        result = empirical.skew_kurtosis(x, value)
        assert result.statistic == pytest.approx(expected, abs=1e-6)
        assert shape(DARWIN, result.weights) == pytest.approx(value, abs=1e-7)


def test_skew_kurtosis_contour_matches_direct_maximisation():
    x = np.random.default_rng(1).normal(size=30)
    for point in empirical.skew_kurtosis(x).region.boundary(4, confidence_level=0.8)[:-1]:
        expected = maximize_weights(lambda w, point=point: shape(x, w) - point, 30, starts=3)
        assert expected == pytest.approx(stats.chi2.ppf(0.8, 2), abs=1e-6)


@allow_notes("no positive weights")
def test_a_kurtosis_that_no_law_has_is_impossible():
    assert empirical.skew_kurtosis(DARWIN, [1, -1.5]).statistic == np.inf


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e12)])
def test_ratio_of_means_matches_its_linear_equation(units):
    x, unit = PAIRS * units, units[0] / units[1]
    result = empirical.function_of_means(x, ratio, 0.9 * unit)
    assert result.statistic == pytest.approx(empirical.mean(PAIRS @ [1, -0.9], 0).statistic)
    for limit in result.confidence_interval:
        assert empirical.mean(PAIRS @ [1, -limit / unit], 0).pvalue == pytest.approx(0.05)
    assert result.profile([-unit, 50 * unit]).tolist() == [np.inf, np.inf]


def test_calibrations_of_a_ratio_match_those_of_its_linear_equation():
    linear = PAIRS @ [1, -ratio(PAIRS.mean(axis=0))]
    for options in ({"calibration": "bartlett"}, {"calibration": "bootstrap", "n_resamples": 39}):
        found = empirical.function_of_means(PAIRS, ratio, rng=1, **options).threshold
        assert found == pytest.approx(empirical.mean(linear, rng=1, **options).threshold, rel=1e-5)


def test_a_one_to_one_function_keeps_the_likelihood_of_the_mean():
    result = empirical.function_of_means(PAIRS, np.log, [0.6, 1], calibration="bartlett")
    expected = empirical.mean(PAIRS, np.exp([0.6, 1]), calibration="bartlett")
    assert result.pvalue == pytest.approx(expected.pvalue)


def test_correlation_matches_statsmodels():
    def correlation(m):
        return (m[4] - m[0] * m[1]) / np.sqrt((m[2] - m[0] ** 2) * (m[3] - m[1] ** 2))

    moments = np.column_stack([PAIRS, PAIRS**2, PAIRS.prod(axis=1)])
    value = np.corrcoef(PAIRS.T)[0, 1] - 0.1
    expected = DescStat(PAIRS).test_corr(value, result_object=False)[0]
    found = empirical.function_of_means(moments, correlation, value).statistic
    assert found == pytest.approx(expected, abs=1e-6)


def test_variance_as_a_function_of_means_matches_variance():
    moments = np.column_stack([DARWIN, DARWIN**2])
    found = empirical.function_of_means(moments, lambda m: m[1] - m[0] ** 2, calibration="bartlett")
    expected = empirical.variance(DARWIN, calibration="bartlett")
    assert found.confidence_interval == pytest.approx(expected.confidence_interval)


def test_a_function_may_raise_outside_its_domain():
    result = empirical.function_of_means(DARWIN + 0.2, lambda m: math.log(m[0]))
    expected = np.log(empirical.mean(DARWIN + 0.2).confidence_interval)
    assert result.confidence_interval == pytest.approx(expected)


def test_a_function_with_a_jump_makes_the_optimiser_say_so():
    result = empirical.function_of_means(DARWIN, lambda m: m[0] + 10 * (m[0] > 3.5))
    with pytest.raises(RuntimeError, match="optimiser could not"):
        _ = result.confidence_interval
    assert "no interval" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: empirical.skew_kurtosis([0, 1] * 9), "3 distinct"),
        (lambda: empirical.function_of_means([1] * 5, np.exp), "constant"),
        (lambda: empirical.function_of_means(PAIRS, lambda m: 1), "flat"),
        (lambda: empirical.function_of_means(PAIRS, lambda m: [m[0], 2 * m[0]]), "depend on"),
        (lambda: empirical.function_of_means(-PAIRS, np.log), "finite around"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
