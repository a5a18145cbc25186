"""What `loci` does when it chooses the neighborhood itself."""

import warnings

import numpy as np
import pytest
from problems import known_sigma, nonnegative_mean, normal_means, normal_sample
from scipy import stats

import lostat
from lostat import LostatWarning
from lostat.flows.studies.hard_problems import PROBLEMS

SMALL = np.array([0.4, -1.1, 0.9, 0.2, -0.3, 0.8])


def variance_component():
    return lostat.Model(
        fit=lambda x: np.maximum(x.var(axis=1, ddof=1) - 1, 0),
        simulate=lambda theta, x, rng, size: rng.normal(0, np.sqrt(1 + theta[0]), (size, len(x))),
        target=lambda theta: theta[:, 0],
        bounds=[(0, None)],
        vectorized=True,
    )


@pytest.mark.parametrize("variance", [0.8, 1.3, 3.0, 20.0])
def test_a_variance_component_gets_the_chi_squared_upper_limit(variance):
    x = SMALL[:5] * np.sqrt(variance / SMALL[:5].var(ddof=1))
    high = lostat.loci(x, variance_component(), rng=1).confidence_interval.high
    assert 0.85 < high / (4 * max(variance, 1) / stats.chi2.ppf(0.025, 4) - 1) < 1.5


def test_many_tied_means_are_covered():
    problem, rng = PROBLEMS["best-of-30 0"], np.random.default_rng(1)
    with pytest.warns(LostatWarning, match="too few to find the worst case"):
        results = [
            lostat.loci(problem.draw(rng), problem.model, n_resamples=400, rng=1) for _ in range(9)
        ]
    reaches = [result.estimate - result.confidence_interval.low for result in results]
    assert 2.6 < np.median(reaches) < 3.3  # Šidák's is 3.14, and the bootstrap's about 2.3


@pytest.mark.parametrize("method", [lostat.loci, lostat.bootstrap.interval])
def test_limits_respect_what_the_bounds_imply(method):
    low, high = method(SMALL, nonnegative_mean(True), rng=1).confidence_interval
    assert low == 0 < high


@pytest.mark.parametrize(
    ("target", "bounds", "least"),
    [
        (lambda t: t[:, 0] + 2 * t[:, 1], [(0, None), (-0.5, None)], -1),
        (lambda t: t[:, 0] * t[:, 1], [(0, None), (0, None)], 0),
        (lambda t: t[:, 0] * t[:, 1], [(0, None), (None, None)], None),
        (lambda t: t[:, 0] - t[:, 1], [(0, None), (0, None)], None),
    ],
)
def test_a_limit_is_clipped_only_where_the_target_can_go_no_further(target, bounds, least):
    floor = [-np.inf if low is None else low for low, _ in bounds]
    model = normal_means(target, fit=lambda x: np.maximum(x, floor), bounds=bounds)
    box = lostat.FixedBox(1)
    result = lostat.loci(np.array([0.0, 0.2]), model, neighborhood=box, rng=1)
    unclipped = result.estimate + result.trial_quantiles[:, 0].min()
    assert result.confidence_interval.low == (unclipped if least is None else least) >= unclipped


@pytest.mark.parametrize("name", ["ratio 3 3", "return-level 100"])
def test_an_interval_that_is_far_too_long_points_to_inversion(name):
    problem = PROBLEMS[name]
    with pytest.warns(LostatWarning, match="use lostat.interval"):
        lostat.loci(problem.draw(np.random.default_rng(0)), problem.model, n_resamples=500, rng=1)


def test_a_few_wild_fits_do_not_inflate_the_box():
    def fit(x):
        return np.where(x[:, 0] - x[:, 1] > 3.2, 1e4, x.mean(axis=1))  # one in eighty

    result = lostat.loci(SMALL, known_sigma(fit=fit), rng=1)
    assert np.ptp(result.trial_points) < 6 / np.sqrt(6)


def test_trial_points_where_the_model_fails_are_left_out_with_a_note():
    model = known_sigma(simulate=lambda theta, x, rng, size: rng.poisson(theta[0], (size, len(x))))
    with pytest.warns(LostatWarning):
        result = lostat.loci([0, 1, 0, 0], model, rng=1)
    assert "should it have bounds" in result.notes[0]
    assert result.trial_points.min() >= 0


def test_calibration_says_when_it_cannot_tell():
    x, model = np.random.default_rng(0).normal(size=8), normal_means(lambda t: t.max(axis=1))
    with pytest.warns(LostatWarning, match="cannot tell the worst coverage"):
        result = lostat.loci(x, model, neighborhood="calibrated", n_resamples=200, rng=1)
    assert not result.calibration.is_thorough


@pytest.mark.parametrize(
    "options",
    [{}, {"neighborhood": lostat.StandardErrorBox()}, {"neighborhood": lostat.FixedBox([1, 0.5])}],
)
def test_the_monte_carlo_error_is_the_spread_over_seeds(options):
    x = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]) / 8
    model = normal_sample(lambda theta: theta[:, 1] ** 2)
    with warnings.catch_warnings(action="ignore", category=LostatWarning):
        found = [lostat.loci(x, model, n_resamples=1000, rng=i, **options) for i in range(25)]
    spread = np.std([result.confidence_interval.high for result in found], ddof=1)
    assert 0.4 < np.mean([result.monte_carlo_error[1] for result in found]) / spread < 2.5
