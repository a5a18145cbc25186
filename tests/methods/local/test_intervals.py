import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import known_sigma, nonnegative_mean, proportion
from scipy import stats
from scipy.stats import qmc

import lostat

X = np.random.default_rng(0).normal(0.2, 1, 25)
Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize(
    ("alternative", "low", "high"),
    [("two-sided", -Z, Z), ("less", -np.inf, 1.644854), ("greater", -1.644854, np.inf)],
)
def test_interval_matches_the_z_interval(alternative, low, high):
    result = lostat.loci(
        X, known_sigma(), alternative=alternative, design=lostat.Grid(3), n_resamples=40_000, rng=1
    )
    expected = (X.mean() + low / 5, X.mean() + high / 5)
    assert result.confidence_interval == pytest.approx(expected, abs=0.01)


def test_bounded_mean_matches_its_closed_form():
    # At theta the pivot is min(theta, Z / 5), so the upper quantile is min(theta, z / 5).
    model = known_sigma(fit=lambda x: np.maximum(x.mean(axis=1), 0), bounds=[(0, None)])
    result = lostat.loci(
        X - X.mean() + 0.05,
        model,
        neighborhood=lostat.FixedBox(0.25),
        design=lostat.Grid(5),
        n_resamples=40_000,
        rng=1,
    )
    assert result.trial_points.ravel() == pytest.approx([0.05, 0, 0.09, 0.15, 0.21, 0.27])
    assert result.trial_quantiles[:, 0] == pytest.approx(-Z / 5, abs=0.01)
    assert result.confidence_interval == pytest.approx((0, 0.05 + 0.27), abs=0.01)
    assert result.bootstrap_interval.high == pytest.approx(0.1)


def test_interval_matches_a_plain_loop_over_the_same_trial_points():
    result = lostat.loci(X, nonnegative_mean(), design=lostat.Sobol(4), n_resamples=200, rng=3)
    seed = np.random.default_rng(3).integers(2**63)
    limits = []
    for mean, sigma in result.trial_points:
        draws = np.random.default_rng(seed).normal(mean, sigma, (200, 25))
        pivots = np.sort(mean - np.maximum(draws.mean(axis=1), 0))
        limits.append((pivots[5], pivots[195]))  # the least x with H(x) > 0.025, and > 0.975
    low, high = np.array(limits).T
    expected = (max(result.estimate + low.min(), 0), result.estimate + high.max())
    assert result.trial_quantiles == pytest.approx(np.array(limits), rel=1e-12)
    assert result.confidence_interval == pytest.approx(expected, rel=1e-12)


def test_plain_and_vectorized_models_agree_on_lists_arrays_and_series():
    intervals = [
        lostat.loci(
            data, nonnegative_mean(vectorized), design=lostat.Grid(2), n_resamples=50, rng=1
        )
        for data in (X, list(X), pd.Series(X))
        for vectorized in (False, True)
    ]
    for result in intervals:
        assert result.confidence_interval == pytest.approx(intervals[0].confidence_interval)


def test_only_the_last_item_of_a_tuple_is_stacked():
    x = np.linspace(1, 2, 25)
    model = lostat.Model(
        fit=lambda data: data[1] @ data[0] / (data[0] @ data[0]),
        simulate=lambda theta, data, rng, size: (x, theta[0] * x + rng.normal(size=(size, 25))),
        target=lambda theta: theta[:, 0],
        vectorized=True,
    )
    result = lostat.loci((x, 2 * x + X), model, design=lostat.Grid(2), n_resamples=20_000, rng=1)
    half = Z / np.sqrt(x @ x)
    assert result.confidence_interval == pytest.approx(
        (result.estimate - half, result.estimate + half), abs=0.01
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e6]))
def test_interval_contains_the_bootstrap_and_follows_the_units(seed, unit):
    x = np.random.default_rng(seed).normal(0.1, 1, 10)
    model = nonnegative_mean(vectorized=True)
    options = {"n_resamples": 100, "rng": seed}
    result = lostat.loci(x, model, design=lostat.LatinHypercube(6), **options)
    scaled = lostat.loci(x * unit, model, design=lostat.LatinHypercube(6), **options)
    basic = lostat.bootstrap.interval(x, model, **options).confidence_interval
    assert result.bootstrap_interval == basic
    assert result.confidence_interval.low <= basic.low <= basic.high
    assert basic.high <= result.confidence_interval.high
    assert np.divide(scaled.confidence_interval, unit) == pytest.approx(result.confidence_interval)


@given(st.integers(1, 8))
def test_a_point_gets_the_same_row_in_any_range_even_if_simulate_spawns(cut):
    def simulate(theta, x, rng, size):
        return stats.norm.ppf(qmc.Halton(3, rng=rng).random(size)) + theta[0]

    method = lostat.LOCI(known_sigma(simulate=simulate), design=lostat.Sobol(8), n_resamples=40)
    search = method.choose(X[:3], np.random.default_rng(1))
    pieces = [method.evaluate(search, 0, cut), method.evaluate(search, cut, 9)]
    np.testing.assert_array_equal(np.concatenate(pieces), method.evaluate(search, 0, 9))


def test_a_subclass_can_override_the_quantiles():
    class Exact(lostat.Model):
        def fit(self, x):
            return x.mean()

        def simulate(self, theta, x, rng):
            return rng.normal(theta[0], 1, len(x))

        def target(self, theta):
            return theta[0]

        def pivot_quantiles(self, points, data, probabilities, *, n_resamples, rng):
            return np.tile(stats.norm.ppf(probabilities) / np.sqrt(len(data)), (len(points), 1))

    interval = lostat.loci(X, Exact(), rng=1).confidence_interval
    assert interval == pytest.approx((X.mean() - Z / 5, X.mean() + Z / 5), rel=1e-12)


def test_no_successes_give_a_box_like_wilsons_not_a_point():
    result = lostat.loci(np.zeros(20), proportion(), rng=1)
    assert result.bootstrap_interval == (0, 0)
    assert result.trial_points.max() == pytest.approx(4 / 24, abs=0.03)
    assert 0.1 < result.confidence_interval.high < 0.2


@pytest.mark.parametrize("value", [2.0, 0.1])
def test_constant_data_are_reported_as_degenerate(value):
    with pytest.warns(RuntimeWarning, match="degenerate"):
        result = lostat.loci(np.full(10, value), nonnegative_mean(vectorized=True), rng=1)
    assert "degenerate" in repr(result)


def test_too_few_resamples_are_reported():
    with pytest.warns(RuntimeWarning, match="20 resamples are too few"):
        lostat.loci(X, known_sigma(), n_resamples=20, rng=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": None}, "needs a model with a target"),
        ({"target": lambda theta: np.repeat(theta, 2)}, r"theta\[:, 0\]"),
        ({"fit": lambda x: [x.mean(axis=1), x.std(axis=1)]}, "one row of parameters"),
        ({"simulate": lambda theta, x, rng, size: rng.normal(size=25)}, "first axis"),
        ({"bounds": [(5, None)]}, "outside its bounds"),
        ({"bounds": [(0, 1), (0, 1)]}, "2 bounds"),
        ({"names": ["a", "b"]}, "2 names"),
        ({"estimate": lambda x: np.where(x[:, 0] == X[0], 0, np.nan)}, r"NaN for \d+ of 2000"),
    ],
)
def test_a_faulty_model_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        lostat.loci(X, known_sigma(**change), rng=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"alternative": "upper"}, "alternative must be one of"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"design": 30}, "design must be"),
        ({"neighborhood": 0.5}, "neighborhood must be"),
        ({"neighborhood": lambda theta, x: (theta + 1, theta)}, "low <= high"),
        ({"neighborhood": lostat.FixedBox([1, 2])}, "2 values for 1"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lostat.loci(X, known_sigma(), **options)


def test_nan_in_the_data_is_refused():
    with pytest.raises(ValueError, match="NaN or infinity in the data"):
        lostat.loci([1.0, np.nan, 2.0], nonnegative_mean())
