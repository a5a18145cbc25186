import itertools
import math

import numpy as np
import pytest
from notes import allow_notes
from scipy import stats
from statsmodels.emplike.descriptive import DescStatUV

from lostat import lyapunov


def orbit(step, n, start=0.3, burn=500):
    values = [start]
    for _ in range(burn + n - 1):
        values.append(step(values[-1]))
    return np.array(values[burn:])


def logistic(a, n):
    return orbit(lambda y: a * y * (1 - y), n), lambda y: a * (1 - 2 * y)


@pytest.mark.parametrize(
    ("a", "expected", "tolerance"),
    [(4, math.log(2), 1e-4), (3.5, -0.872507, 1e-6), (2.8, math.log(0.8), 1e-9)],
)
def test_the_logistic_map_matches_known_exponents(a, expected, tolerance):
    assert lyapunov.exponent(*logistic(a, 100_000)).estimate == pytest.approx(
        expected, abs=tolerance
    )


def test_every_form_of_a_derivative_gives_the_same_exponent():
    series = orbit(lambda y: math.sin(math.pi * y), 50)
    slopes = np.pi * np.cos(np.pi * series)
    for derivative in (slopes, list(slopes), lambda y: math.pi * math.cos(math.pi * y)):
        found = lyapunov.exponent(series, derivative).estimate
        assert found == pytest.approx(np.log(np.abs(slopes)).mean())
    assert lyapunov.exponent(series, -3).estimate == pytest.approx(math.log(3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("a", [3.6, 3.7, 3.9, 4])
@pytest.mark.parametrize(("n", "tolerance"), [(200, 0.03), (5000, 0.003)])
def test_the_series_alone_gives_the_known_derivatives_exponent(a, n, tolerance):
    series, derivative = logistic(a, n)
    expected = lyapunov.exponent(series[:-1], derivative).estimate
    assert lyapunov.exponent(series).estimate == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("step", [lambda y: 1.9 * min(y, 1 - y), lambda y: (1.9 * y) % 1])
def test_a_corner_or_a_jump_in_the_map_does_little_harm(step):
    assert lyapunov.exponent(orbit(step, 2000)).estimate == pytest.approx(math.log(1.9), abs=0.02)


@pytest.mark.parametrize("factor", [1e-12, -5, 1e15])
def test_the_exponent_has_no_units(factor):
    series = logistic(3.9, 300)[0]
    moved = lyapunov.exponent(factor * (series + 7)).estimate
    assert moved == pytest.approx(lyapunov.exponent(series).estimate, abs=1e-7)


@pytest.mark.parametrize("outlier", [-3, 1e9])
def test_a_gross_outlier_is_left_out(outlier):
    series = logistic(4, 500)[0]
    expected = lyapunov.exponent(series).estimate
    series[200] = outlier
    with pytest.warns(RuntimeWarning, match=r"series\[200\]"):
        assert lyapunov.exponent(series).estimate == pytest.approx(expected, abs=0.01)


@pytest.mark.filterwarnings("error")
def test_the_approach_to_a_fixed_point_gives_its_slope():
    series = orbit(lambda y: 2.8 * y * (1 - y), 1000, start=0.01, burn=0)
    expected = np.log(np.abs(2.8 - 5.6 * series[:-1])).mean()
    assert lyapunov.exponent(series).estimate == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("decimals", [2, 3, 6])
def test_a_rounded_series_has_no_false_zero_slope(decimals):
    series = logistic(4, 1000)[0].round(decimals)
    assert lyapunov.exponent(series).estimate == pytest.approx(math.log(2), abs=0.05)


def test_noise_is_noted():
    with pytest.warns(RuntimeWarning, match="predicts the next poorly"):
        assert lyapunov.exponent(np.random.default_rng(0).normal(size=300)).notes


def test_the_null_weights_match_statsmodels():
    result = lyapunov.test(*logistic(3.7, 60), rng=1)
    expected = DescStatUV(result.log_derivatives).test_mean(0, return_weights=True)[2]
    assert result.weights == pytest.approx(expected.ravel(), rel=1e-6)


@pytest.mark.parametrize("bandwidth", [0, 0.7])
def test_the_pvalue_matches_enumeration(bandwidth):
    logs = np.array([-1.0, 0.2, 0.5, 1.3, 0.4])
    options = {"bandwidth": bandwidth, "n_resamples": 200_000, "rng": 1}
    found = {
        side: lyapunov.test(np.zeros(5), np.exp(logs), alternative=side, **options)
        for side in ("greater", "less", "two-sided")
    }
    draws = np.array(list(itertools.product(range(5), repeat=5)))
    chances = found["less"].weights[draws].prod(axis=1)
    gaps = (logs[draws].mean(axis=1) - logs.mean()).round(12)
    for side, sign in [("greater", 1), ("less", -1)]:
        beyond = stats.norm.cdf(sign * gaps * 5**0.5 / bandwidth) if bandwidth else sign * gaps >= 0
        assert found[side].pvalue == pytest.approx(chances @ beyond, abs=0.004)
    assert found["two-sided"].pvalue == 2 * found["greater"].pvalue


def test_independent_log_derivatives_give_the_nominal_size():
    rng = np.random.default_rng(0)
    pvalues = [
        lyapunov.test(np.zeros(50), np.exp(rng.normal(size=50)), n_resamples=199, rng=rng).pvalue
        for _ in range(600)
    ]
    assert np.mean(np.array(pvalues) <= 0.1) == pytest.approx(0.1, abs=0.04)


@allow_notes("limiting")
def test_log_derivatives_of_one_sign_give_the_limiting_pvalue():
    stable = lyapunov.test(*logistic(2.8, 100))
    assert (stable.pvalue, stable.weights) == (1, None)
    assert "limiting" in stable.notes[0]
    assert lyapunov.test([0.1, 0.2, 0.4], 2, n_resamples=99).pvalue == 0.01


@allow_notes("limiting")
def test_a_zero_derivative_gives_minus_infinity():
    with pytest.warns(RuntimeWarning, match=r"zero at series\[0\]"):
        result = lyapunov.test([0.5, 1, 0, 0], lambda y: 4 - 8 * y)
    assert (result.estimate, result.pvalue) == (-math.inf, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": logistic(3.5, 200)[0]}, "only 4 distinct state"),
        ({"series": [0.5]}, "at least 2"),
        ({"series": [0.5, np.inf]}, r"series\[1\] is inf"),
        ({"derivative": [1, 2]}, "30 values but derivative has 2"),
        ({"derivative": 2, "n_neighbors": 3}, "only when the derivative is not given"),
        ({"n_neighbors": 40}, "below the 29 distinct states"),
        ({"bandwidth": -1}, "zero or a positive number"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lyapunov.test(**{"series": logistic(4, 30)[0]} | options)
