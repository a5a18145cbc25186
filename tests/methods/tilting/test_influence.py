"""Standard errors and tilts, against closed forms and a general optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from lostat.methods.tilting.influence import Functional
from lostat.methods.tilting.tilts import Tilts

PAIRS = np.random.default_rng(0).lognormal(0, 0.6, (25, 2))


def centered(x, w):
    return (x - w @ x).T


def mean(x, w):
    return w @ x[:, 0]


def variance(x, w):
    return w @ centered(x, w)[0] ** 2


def ratio(x, w):
    return np.divide(*(w @ x))


def correlation(x, w):
    spread = np.cov(x.T, aweights=w, ddof=0)
    return spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])


def correlation_influence(x, w):
    a, b = (column / np.sqrt(w @ column**2) for column in centered(x, w))
    return a * b - correlation(x, w) * (a**2 + b**2) / 2


INFLUENCE = {
    mean: lambda x, w: centered(x, w)[0],
    variance: lambda x, w: centered(x, w)[0] ** 2 - variance(x, w),
    ratio: lambda x, w: (x[:, 0] - ratio(x, w) * x[:, 1]) / (w @ x[:, 1]),
    correlation: correlation_influence,
}


@pytest.mark.parametrize(
    ("statistic", "means"), [(mean, 1), (variance, 2), (ratio, 2), (correlation, 5)]
)
def test_standard_errors_of_resamples_match_the_delta_method(statistic, means):
    functional = Functional(statistic, False, PAIRS)
    weights = np.random.default_rng(1).multinomial(25, functional.uniform, 40) / 25
    exact = [np.sqrt(w @ INFLUENCE[statistic](PAIRS, w) ** 2 / 25) for w in weights]
    found = functional.standard_errors(weights, functional.values(weights))
    assert found == pytest.approx(exact, rel=3e-3)
    assert len(functional.directions) == means
    own = INFLUENCE[statistic](PAIRS, functional.uniform)
    assert functional.standard_error == pytest.approx(np.linalg.norm(own) / 25, rel=1e-3)


def test_a_statistic_that_is_no_function_of_means_is_nearly_exact():
    x = np.random.default_rng(2).lognormal(size=60)
    gaps = np.abs(x[:, None] - x)
    functional = Functional(lambda x, w: ((w @ gaps) * w).sum(axis=1), True, x)
    weights = np.random.default_rng(1).multinomial(60, functional.uniform, 100) / 60
    exact = [np.sqrt(w @ (2 * (gaps @ w - w @ gaps @ w)) ** 2 / 60) for w in weights]
    found = functional.standard_errors(weights, functional.values(weights))
    assert found == pytest.approx(exact, rel=0.01)


def test_the_tilts_of_a_mean_are_exponential():
    x = PAIRS[:, 0]
    tilts = Tilts(Functional(mean, False, PAIRS))
    for value in (0.6, 1.0, 1.6, 2.0):
        rate = optimize.brentq(lambda t, v=value: special.softmax(t * x) @ x - v, -50, 50)
        assert tilts.weights(value) == pytest.approx(special.softmax(rate * x), abs=1e-6)


@pytest.mark.parametrize("statistic", [variance, ratio, correlation])
@pytest.mark.parametrize("errors", [-0.1, 0.1])
def test_a_small_tilt_is_the_closest_law_with_its_value(statistic, errors):
    functional = Functional(statistic, False, PAIRS)
    value = functional.estimate + errors * functional.standard_error

    def divergence(w):
        return special.xlogy(w, 25 * w).sum()

    best = optimize.minimize(
        lambda z: divergence(special.softmax(z)),
        np.zeros(25),
        constraints={"type": "eq", "fun": lambda z: statistic(PAIRS, special.softmax(z)) - value},
        tol=1e-11,
    )
    assert divergence(Tilts(functional).weights(value)) == pytest.approx(best.fun, rel=0.03)


@given(st.integers(0, 10**6), st.sampled_from([mean, variance, ratio]), st.floats(0, 1))
def test_a_tilt_has_the_value_that_was_asked_for(seed, statistic, share):
    x = np.random.default_rng(seed).lognormal(size=(12, 2))
    tilts = Tilts(Functional(statistic, False, x))
    low, high = tilts.bounds
    value = low + share * (high - low)
    weights = tilts.weights(value)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert statistic(x, weights) == pytest.approx(value, abs=1e-7 * (high - low))


def test_tilts_reach_nearly_all_that_weights_can():
    x = PAIRS[:, 0]
    for statistic, ends in [(mean, (x.min(), x.max())), (variance, (0, np.ptp(x) ** 2 / 4))]:
        bounds = Tilts(Functional(statistic, False, PAIRS)).bounds
        assert bounds == pytest.approx(ends, abs=0.03 * np.ptp(ends))


def test_draws_follow_the_weights():
    tilts = Tilts(Functional(mean, False, PAIRS))
    drawn = tilts.draw(1.6, (4000, 25), np.random.default_rng(0))
    assert np.bincount(drawn.ravel()) / drawn.size == pytest.approx(tilts.weights(1.6), abs=0.006)
