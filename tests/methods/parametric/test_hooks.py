"""A user's model, written with the documented hooks alone."""

import threading

import numpy as np
import pytest
from problems import known_sigma, normal_sample
from scipy import stats

import lostat

X = np.array([0.3, 2.1, 0.9, 1.4, 0.3, 1.0])


class ExponentialMean(lostat.Model):
    """Its pivot is the mean times a gamma variable."""

    bounds = ((0, None),)

    def coerce_data(self, data):
        if min(data) <= 0:
            raise ValueError("lifetimes must be positive")
        return np.asarray(data, float)

    def fit(self, x):
        return x.mean()

    def simulate(self, theta, x, rng):
        return rng.exponential(theta[0], len(x))

    def target(self, theta):
        return theta[0]

    def fit_notes(self, data, theta):
        return ["one value dominates"] if data.max() > data.sum() / 2 else []

    def pivot_quantiles(self, points, data, probabilities, *, n_resamples, rng):
        n = len(data)
        return points * (1 - stats.gamma.isf(probabilities, n) / n)


def test_an_exact_model_has_no_monte_carlo_error_and_no_note():
    lostat.check_model(ExponentialMean(), X)
    one, other = (lostat.loci(X, ExponentialMean(), n_resamples=10, rng=seed) for seed in (1, 2))
    assert one.monte_carlo_error == (0, 0)
    assert one.notes == ()
    assert one.confidence_interval == other.confidence_interval
    assert one.confidence_interval.high == pytest.approx(6 / stats.gamma.ppf(0.025, 6), rel=0.2)
    assert lostat.bootstrap.interval(X, ExponentialMean(), n_resamples=10).notes == ()


def test_an_override_that_resamples_keeps_its_error_and_its_note():
    class Simulated(ExponentialMean):
        def pivot_quantiles(self, points, data, probabilities, *, n_resamples, rng):
            means = rng.gamma(len(data), 1 / len(data), n_resamples)
            return points * np.quantile(1 - means, probabilities)

    with pytest.warns(lostat.LostatWarning, match="too few"):
        assert min(lostat.loci(X, Simulated(), n_resamples=10, rng=1).monte_carlo_error) > 0


def test_the_exact_multinomial_needs_no_resamples():
    result = lostat.loci([14, 6, 5], lostat.models.MultinomialMax(), n_resamples=10)
    assert (result.monte_carlo_error, result.notes) == ((0, 0), ())


@pytest.mark.parametrize("method", [lostat.loci, lostat.bootstrap.interval, lostat.interval])
def test_a_model_can_refuse_data_and_note_its_fit(method):
    with pytest.raises(ValueError, match="must be positive"):
        method([1, -1], ExponentialMean())
    with pytest.warns(lostat.LostatWarning, match="one value dominates"):
        result = method([1, 1, 9], ExponentialMean(), n_resamples=200, rng=1)
    assert result.notes == ("one value dominates",)


def test_a_fit_that_declares_start_gets_the_trial_point():
    starts = []

    def fit(x, start):
        starts.append(None if start is None else start[0])
        return x.mean(axis=1)

    options = {"neighborhood": lostat.FixedBox(1), "design": lostat.Grid(2), "n_resamples": 50}
    result = lostat.loci(X, known_sigma(fit=fit), rng=1, **options)
    assert starts == [None, *result.trial_points[:, 0]]


@pytest.mark.parametrize("design", [lostat.Grid, lostat.LatinHypercube, lostat.Sobol])
def test_refill_is_honoured_on_a_simplex(design):
    def points(refill):
        return lostat.loci(
            [9, 7, 1, 0],
            lostat.models.MultinomialMax(),
            neighborhood=lostat.FixedBox(0.2),
            design=design(5 if design is lostat.Grid else 16, refill=refill),
            rng=1,
        ).trial_points

    kept, dropped = points(True), points(False)
    assert len(dropped) < len(kept)
    assert dropped.min() > 0 <= kept.min()
    assert np.concatenate([kept, dropped]).sum(axis=1) == pytest.approx(1)


def test_a_model_that_cannot_be_pickled_is_named():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be pickled"):
        lostat.check_model(known_sigma(fit=lambda x: x.mean(axis=1) + lock.locked()), X)


def test_one_result_needs_one_target():
    model = normal_sample({"mean": lambda t: t[:, 0], "sd": lambda t: t[:, 1]})
    lostat.check_model(model, X)
    with pytest.raises(ValueError, match=r"one target, and this one has \['mean', 'sd'\]"):
        lostat.LOCI(model)


@pytest.mark.parametrize("convert", [np.asarray, float])
@pytest.mark.parametrize("shift", [0, 100])
def test_ties_survive_single_precision(convert, shift):
    x = np.float32([4.7, 4.5, 3.7, 3.1, 2.8, 0.2]) + np.float32(shift)
    model = lostat.Model(lambda x: 0.0, lambda theta, x, rng: rng.permutation(x))

    def statistic(x):
        return convert(x[:3].sum() - x[3:].sum())

    result = lostat.bootstrap.test(x, model, statistic, n_resamples=10_000, rng=1)
    assert result.pvalue == pytest.approx(1 / 20, abs=0.008)


def test_bounds_go_by_name_and_errors_name_the_parameter():
    def model(bounds):
        return normal_sample(lambda t: t[:, 0], names=["mean", "sd"], bounds=bounds)

    named = lostat.loci(X, model({"sd": (0, None)}), n_resamples=100, rng=1)
    listed = lostat.loci(X, model([(None, None), (0, None)]), n_resamples=100, rng=1)
    assert named.confidence_interval == listed.confidence_interval
    with pytest.raises(ValueError, match=r"bounds names \['sigma'\]"):
        lostat.interval(X, model({"sigma": (0, None)}))
    with pytest.raises(ValueError, match="for parameter mean, outside"):
        lostat.interval(X, model({"mean": (5, None)}))


def test_one_note_may_be_a_bare_string():
    class Noted(ExponentialMean):
        def fit_notes(self, data, theta):
            return "a small sample"

    with pytest.warns(lostat.LostatWarning):
        assert lostat.bootstrap.interval(X, Noted()).notes == ("a small sample",)
