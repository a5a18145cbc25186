import numpy as np
import pandas as pd
import pytest
from el_oracles import DARWIN, damped_newton, maximize_weights
from notes import allow_notes
from scipy import optimize, stats

from lostat import empirical
from lostat.empirical import estimating_equations

PAIRS = np.random.default_rng(0).normal(size=(25, 2)) * [2, 1]
COUNTS = np.random.default_rng(1).poisson(3, 60)


def variance_ratio(theta, pairs):
    x, y = (pairs - theta[:2]).T
    return np.column_stack([x, y, y**2 - theta[2], x**2 - theta[2] * theta[3]])


def poisson(rate, x):
    return np.column_stack([x - rate, (x - rate) ** 2 - rate])


def direct_ratio(value):
    def gap(w):
        first, second = w @ (PAIRS - w @ PAIRS) ** 2
        return first / second - value

    return maximize_weights(gap, 25)


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_variance_ratio_matches_direct_maximisation(unit, shift):
    result = estimating_equations(
        unit * PAIRS + shift, variance_ratio, 1, start=[0, 0, 1, 1], target=3
    )
    assert result.estimate == pytest.approx(PAIRS[:, 0].var() / PAIRS[:, 1].var())
    assert result.statistic == pytest.approx(direct_ratio(1), abs=1e-6)
    statistics = [direct_ratio(limit) for limit in result.confidence_interval]
    assert statistics == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, abs=1e-6)


@pytest.mark.parametrize("calibration", ["chi2", "f", "bartlett", "bootstrap"])
def test_equations_for_a_variance_match_variance(calibration):
    def moments(theta, frame):
        return pd.DataFrame({"a": frame.x - theta[0], "b": (frame.x - theta[0]) ** 2 - theta[1]})

    x, options = PAIRS[:, 0], {"calibration": calibration, "n_resamples": 19, "rng": 1}
    found = estimating_equations(pd.DataFrame({"x": x}), moments, start=[0, 1], target=1, **options)
    assert found.threshold == pytest.approx(empirical.variance(x, **options).threshold, rel=1e-5)
    assert found.profile([2]) == pytest.approx(empirical.variance(x, 2).statistic)


def test_over_determined_equations_match_a_scalar_search():
    def statistic(rate):
        return damped_newton(poisson(rate, COUNTS))

    best = optimize.minimize_scalar(statistic, (2.7, 3.1))
    result = estimating_equations(COUNTS, poisson, 3.3, start=1)
    assert result.estimate == pytest.approx(best.x, abs=1e-5)
    assert result.overidentification == pytest.approx((best.fun, 1, stats.chi2.sf(best.fun, 1)))
    assert result.statistic == pytest.approx(statistic(3.3) - best.fun, abs=1e-6)
    falls = [statistic(limit) - best.fun for limit in result.confidence_interval]
    assert falls == pytest.approx([result.threshold] * 2, abs=1e-6)
    unfitted = estimating_equations(COUNTS, poisson, 3.3)
    assert (unfitted.statistic, unfitted.df) == (pytest.approx(statistic(3.3)), 2)


def test_bootstrap_of_over_determined_equations_draws_where_they_hold():
    spread = np.random.default_rng(2).negative_binomial(6, 0.7, 300)
    result = estimating_equations(
        spread,
        poisson,
        start=3,
        calibration="bootstrap",
        n_resamples=99,
        rng=1,
        confidence_level=0.5,
    )
    assert result.overidentification.pvalue < 0.01
    assert result.threshold == pytest.approx(stats.chi2.ppf(0.5, 1), abs=0.25)


@allow_notes("no estimate")
def test_under_determined_equations():
    def product(theta, x):
        return x - theta[0] * theta[1]

    expected = empirical.mean(DARWIN, 1.0)
    for start in (None, [1, 1]):
        result = estimating_equations(DARWIN, product, [2, 0.5], start=start)
        assert (result.df, result.estimate, result.region.volume) == (1, None, np.inf)
        assert result.pvalue == pytest.approx(expected.pvalue)
    known = estimating_equations(DARWIN, product, start=[1, 1], target=np.prod)
    assert known.confidence_interval == pytest.approx(expected.confidence_interval)


@allow_notes("constant at this value", "no positive weights")
def test_equations_with_jumps_are_tested_without_a_start():
    def median(theta, x):
        return (x <= theta) - 0.5

    found = estimating_equations(DARWIN, median, 0).pvalue
    assert found == pytest.approx(empirical.quantile(DARWIN, 0.5, 0).pvalue)
    assert estimating_equations(DARWIN, median, 50).pvalue == 0
    with pytest.raises(ValueError, match="not smooth"):
        estimating_equations(DARWIN, median, start=0)


@allow_notes("no positive weights")
@pytest.mark.parametrize("x", [np.array([1.0, 2]), DARWIN, DARWIN * 1e-12, DARWIN + 1e12])
def test_the_edge_of_the_hull_is_impossible(x):
    assert estimating_equations(x, lambda t, x: x - t, x.max(), start=0).statistic == np.inf
    assert empirical.function_of_means(x, lambda m: 3 * m, 3 * x.min()).statistic == np.inf


def test_a_value_near_the_edge_of_the_hull_matches_the_mean():
    found = estimating_equations(DARWIN, lambda t, x: x - t, 9.3 - 1e-6, start=0).statistic
    assert found == pytest.approx(empirical.mean(DARWIN, 9.3 - 1e-6).statistic)


def test_a_set_in_two_rays_warns_and_the_interval_spans_them():
    pairs = np.random.default_rng(0).normal(size=(30, 2))
    accepted = [empirical.mean(pairs @ [1, -v], 0).pvalue > 0.05 for v in (-1e3, 0, 1, 1e3)]
    assert accepted == [True, True, False, True]
    result = estimating_equations(pairs, lambda t, x: x @ [1, -t], start=1)
    with pytest.warns(RuntimeWarning, match="spans the gap"):
        assert result.confidence_interval == (-np.inf, np.inf)


def test_an_equation_that_vanishes_far_away_keeps_its_local_interval():
    def biweight(center, x):
        return (x - center) * np.maximum(1 - ((x - center) / 15) ** 2, 0) ** 2

    limits = estimating_equations(DARWIN, biweight, start=3).confidence_interval
    statistics = [damped_newton(biweight(limit, DARWIN)[:, None]) for limit in limits]
    assert statistics == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2)


def test_a_repeated_equation_changes_nothing():
    result = estimating_equations(DARWIN, lambda t, x: np.c_[x - t, 3 * (x - t)], 0, start=1)
    assert result.pvalue == pytest.approx(empirical.mean(DARWIN, 0).pvalue)
    assert result.overidentification is None


def test_region_of_two_parameters_matches_the_vector_mean():
    found = estimating_equations(PAIRS, lambda t, x: x - t, start=[0, 0]).region
    assert found.volume == pytest.approx(empirical.mean(PAIRS).region.volume, rel=1e-4)


@pytest.mark.parametrize(
    "equations", [lambda t, x: x**2 + t**2, lambda t, x: np.c_[x - t, x - t - 1]]
)
def test_equations_with_no_solution_make_the_optimiser_say_so(equations):
    with pytest.raises((RuntimeError, ValueError), match=r"optimiser|no sampling error"):
        estimating_equations(DARWIN, equations, start=1)


@pytest.mark.parametrize(
    ("data", "equations", "options", "message"),
    [
        (COUNTS, poisson, {}, "pass start"),
        (COUNTS, poisson, {"start": 1, "target": 1}, "positions among the 1"),
        (COUNTS, poisson, {"start": 1, "calibration": "bartlett"}, "exactly"),
        ([1, np.nan, 2], poisson, {"start": 1}, "is nan"),
        (COUNTS, lambda t, x: [x - t, x**2 - t], {"start": 1}, "column_stack"),
        ([2] * 9, lambda t, x: x - t, {"start": 1}, "constant"),
    ],
)
def test_bad_input_is_named(data, equations, options, message):
    with pytest.raises(ValueError, match=message):
        estimating_equations(data, equations, **options)
