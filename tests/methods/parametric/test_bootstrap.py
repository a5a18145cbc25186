import numpy as np
import pytest
from problems import nonnegative_mean
from scipy import stats

import lostat
from lostat import bootstrap

X = np.random.default_rng(0).exponential(2, 16)
EXPONENTIAL = lostat.Model(
    fit=lambda x: x.mean(axis=1),
    simulate=lambda theta, x, rng, size, n: rng.exponential(theta[0], (size, n)),
    target=lambda theta: theta[:, 0],
    vectorized=True,
)


def mean_quantiles(probabilities, n):
    return stats.gamma.ppf(probabilities, n, scale=X.mean() / n)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 2 * X.mean() - mean_quantiles([0.975, 0.025], 16)),
        ({"method": "percentile"}, mean_quantiles([0.025, 0.975], 16)),
        ({"method": "percentile", "alternative": "less"}, [-np.inf, mean_quantiles(0.95, 16)]),
        ({"method": "percentile", "alternative": "greater"}, [mean_quantiles(0.05, 16), np.inf]),
        ({"alternative": "less"}, [-np.inf, 2 * X.mean() - mean_quantiles(0.05, 16)]),
        (
            {"method": "m-out-of-n"},
            X.mean() + np.sqrt(0.5) * (X.mean() - mean_quantiles([0.975, 0.025], 8)),
        ),
        (
            {"method": "m-out-of-n", "m": 9, "rescale": False},
            2 * X.mean() - mean_quantiles([0.975, 0.025], 9),
        ),
    ],
)
def test_intervals_match_the_gamma_law_of_an_exponential_mean(options, expected):
    result = bootstrap.interval(X, EXPONENTIAL, n_resamples=200_000, rng=1, **options)
    assert result.confidence_interval == pytest.approx(tuple(expected), abs=0.025)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nonnegative_mean(), {"method": "m-out-of-n"}, "simulate declares n"),
        (EXPONENTIAL, {"method": "m-out-of-n", "m": 17}, "at most the sample size"),
        (EXPONENTIAL, {"m": 5}, "m applies to"),
        (EXPONENTIAL, {"method": "bca"}, "method must be one of"),
    ],
)
def test_a_bad_option_is_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap.interval(X, model, **options)
