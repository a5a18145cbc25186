import pickle

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import known_sigma, normal_log_density, proportion
from scipy import stats

import lostat

X = np.random.default_rng(0).normal(size=25)
X += -0.1 - X.mean()
NULL = known_sigma(
    fit=lambda x: np.minimum(x.mean(axis=1), 0), bounds=[(None, 0)], log_density=normal_log_density
)
METHODS = ["neighborhood-bootstrap", "importance"]


def first(x):
    return x[:, :5].mean(axis=1)


@pytest.mark.parametrize("method", METHODS)
def test_pvalues_match_the_normal_tail_at_every_trial_point(method):
    x = X.copy()
    x[:5] += 0.7 - x[:5].mean()
    x[5:] += -0.3 - x[5:].mean()
    options = {"neighborhood": lostat.FixedBox(0.15), "design": lostat.Grid(4)}
    result = lostat.lot(x, NULL, first, method=method, n_resamples=40_000, rng=1, **options)
    expected = stats.norm.sf(0.7, result.trial_points[:, 0], 1 / np.sqrt(5))
    assert result.statistic == pytest.approx(0.7)
    assert result.trial_pvalues == pytest.approx(expected, abs=0.005)
    assert result.pvalue == pytest.approx(stats.norm.sf(0.7 * np.sqrt(5)), abs=0.005)
    assert result.bootstrap_pvalue == pytest.approx(stats.norm.sf(0.8 * np.sqrt(5)), abs=0.005)
    assert result.worst_point == [0]
    assert not result.on_edge  # it is on the model's bound, which no larger box passes


@pytest.mark.parametrize("method", METHODS)
def test_monte_carlo_error_matches_the_spread_over_seeds(method):
    options = {"neighborhood": lostat.FixedBox(0.15), "design": lostat.Grid(2), "method": method}
    results = [lostat.lot(X, NULL, first, n_resamples=300, rng=s, **options) for s in range(150)]
    spread = np.std([result.pvalue for result in results])
    assert np.mean([r.monte_carlo_error for r in results]) == pytest.approx(spread, rel=0.2)


def test_ties_count_whatever_the_rounding():
    x = np.array([1.0] * 3 + [0.0] * 7)

    def tenths(x):  # the sum of three tenths depends on where they stand
        return (0.1 * x + 0.7).cumsum(axis=1)[:, -1]

    result = lostat.bootstrap.test(x, proportion(), tenths, n_resamples=40_000, rng=1)
    assert result.pvalue == pytest.approx(stats.binom.sf(2, 10, 0.3), abs=0.01)


@given(st.integers(0, 10**6), st.sampled_from(METHODS))
def test_pvalue_is_at_least_the_bootstrap_tests(seed, method):
    x = np.random.default_rng(seed).normal(size=10)
    options = {"n_resamples": 99, "rng": seed}
    box = lostat.FixedBox(0.1)
    result = lostat.lot(x, NULL, first, neighborhood=box, method=method, **options)
    assert result.bootstrap_pvalue == lostat.bootstrap.test(x, NULL, first, **options).pvalue
    assert 0.01 <= result.bootstrap_pvalue <= result.pvalue <= 1


@pytest.mark.parametrize("method", METHODS)
def test_a_pickled_search_gives_the_same_rows_in_any_range(method):
    lot = lostat.LOT(NULL, first, neighborhood=lostat.FixedBox(0.1), n_resamples=99, method=method)
    search = lot.choose(X, np.random.default_rng(1))
    whole = lot.evaluate(search, 0, 31)
    copies = [pickle.loads(cloudpickle.dumps(search)) for _ in range(2)]
    pieces = [lot.evaluate(copies[0], 0, 7), lot.evaluate(copies[1], 7, 31)]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


def test_an_infinite_statistic_has_the_least_pvalue():
    def statistic(x):
        return np.where(x[:, 0] == X[0], np.inf, 0.0)

    assert lostat.lot(X, NULL, statistic, n_resamples=99, rng=1).pvalue == 0.01


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (2.5, {}, "must be a function"),
        (lambda x: x.mean(), {}, "one number for each"),
        (lambda x: np.full(len(x), np.nan), {}, "NaN for the data"),
        (first, {"method": "is"}, "method must be one of"),
        (first, {"refine": "yes"}, "True or False"),
        (first, {"workers": 0}, "workers"),
    ],
)
def test_a_bad_argument_is_named(statistic, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lostat.lot(X, NULL, statistic, **options)
