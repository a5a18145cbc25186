"""Estimates that run off to infinity keep their finite limits, against SciPy's optimizer."""

import numpy as np
import pytest
from notes import allow_notes
from scipy import optimize, stats

import lostat
from lostat import Model
from lostat.methods.inversion.intervals import route_for
from lostat.methods.likelihood import sets

pytestmark = allow_notes("does not fall", "failed on some resamples")

POSITIVE, FREE = (0, None), (None, None)
# The law, its true θ, the sample's size and seed, the start, and the bounds. The target is first.
CASES = {
    "t": (stats.t, [8, 0, 1], 20, 0, [5, 0, 1], [POSITIVE, FREE, POSITIVE]),
    "skew-normal": (stats.skewnorm, [4, 0, 1], 25, 2, [1, 0, 1], [FREE, FREE, POSITIVE]),
    "size": (lambda k, m: stats.nbinom(k, k / (k + m)), [8, 3], 15, 4, [1, 1], [POSITIVE] * 2),
    "lomax": (lambda s, c: stats.lomax(c, scale=s), [3, 4], 20, 3, [1, 1], [POSITIVE] * 2),
    "beta-binomial": (
        lambda a, b: stats.betabinom(8, a, b),
        [5, 10],
        10,
        2,
        [1, 1],
        [POSITIVE] * 2,
    ),
}


def problem(name):
    law, truth, n, seed, start, bounds = CASES[name]

    def log_likelihood(theta, y):
        frozen = law(*theta)
        return (frozen.logpdf if hasattr(frozen.dist, "pdf") else frozen.logpmf)(y).sum()

    return law, log_likelihood, law(*truth).rvs(n, random_state=seed), start, bounds


@pytest.mark.parametrize("name", CASES)
def test_the_finite_limit_is_where_the_profile_crosses_its_cut_off(name):
    law, log_likelihood, y, start, bounds = problem(name)
    model = Model.from_law(lambda t: law(*t), "theta[0]", start=start, bounds=bounds)
    result = lostat.interval(y, model, n_resamples=399, rng=1)
    ((low, high),) = result.pieces
    assert result.estimate == high == np.inf and "does not fall" in result.notes[0]

    def fall(rest):
        return -np.nan_to_num(log_likelihood([low, *rest], y), nan=-1e9)

    held = optimize.minimize(fall, start[1:], method="Nelder-Mead")
    root = np.sqrt(2 * (model.family.maxima(y).height + held.fun))
    assert 1.3 < root < 3.3
    assert 0.015 < result.pvalues(low) < 0.12


def test_a_curved_ridge_gives_an_infinite_estimate_and_a_note():
    def growth(x, ceiling, rate, middle):
        return ceiling / (1 + np.exp(-rate * (x - middle)))

    x = np.linspace(0, 7, 10)
    y = np.random.default_rng(3).normal(growth(x, 10, 0.6, 7), 0.3)
    model = Model.from_curve(growth, x, "ceiling", start=[8, 1, 5])
    result = lostat.interval(y, model, n_resamples=200, rng=1)
    assert result.estimate == result.confidence_interval.high == np.inf
    assert y.max() < result.confidence_interval.low < 10
    assert "does not fall along ceiling" in result.notes[0]


def test_a_mean_that_may_not_exist_has_no_upper_limit():
    y = stats.lomax.rvs(2, size=20, random_state=np.random.default_rng(0))
    model = Model.from_scipy(stats.lomax, lambda law: law.mean(), fixed={"loc": 0})
    profile = route_for(y, model).profile
    ((low, high),) = sets.within(profile, 2.0, 0.01)
    assert 0.4 < low < y.mean() and high == np.inf
