import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import lostat
from lostat.models import WeibullLocation
from lostat.models.weibull import kernel as weibull_kernel
from lostat.models.weibull import table as weibull_table

MODEL = WeibullLocation()
X = 5 + 2 * np.random.default_rng(1).weibull(1.5, 20)


def log_spacings(x, scale, shape, gap):
    """The NumPy twin of the kernel's objective, for a sorted sample."""
    y = (x - x[0] + gap) / scale
    t = np.concatenate([[0], y**shape])
    with np.errstate(all="ignore"):
        terms = np.log(-np.expm1(-np.diff(t))) - t[:-1]
        densities = np.log(shape / scale * y ** (shape - 1)) - t[1:]
    total = np.where(np.diff(x, prepend=-np.inf) == 0, densities, terms).sum() - t[-1]
    return total if np.isfinite(total) else -1e10


def scipy_best(x):
    def loss(logs):
        return -log_spacings(x, *np.exp(logs))

    width, least = np.ptp(x), x[x > x[0]][0] - x[0]
    starts = [(width / 9, 0.3, least), (width / 3, 1, width / 30), (width, 3, width / 3)]
    starts.append((3 * width, 9, 2 * width))
    bounds = [(-80, 20), (-4, np.log(10)), (-80, 20)]
    return -min(optimize.minimize(loss, np.log(s), bounds=bounds).fun for s in starts)


def kernel_fit(x, fall=np.inf):
    return weibull_kernel.spacing_fits(np.atleast_2d(x), 10.0, fall)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1, 2.5, 10])
@pytest.mark.parametrize("n", [6, 20, 100])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fit_reaches_multistart_scipy(shape, n):
    for x in np.sort(np.random.default_rng(n).weibull(shape, (3, n))):
        assert -1e-8 < log_spacings(x, *kernel_fit(x)[0]) - scipy_best(x) < 0.01


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fit_with_ties_reaches_multistart_scipy():
    x = np.sort(np.append(np.round(X * 2) / 2, 4.6))
    assert len(np.unique(x)) < 12
    assert -1e-8 < log_spacings(x, *kernel_fit(x)[0]) - scipy_best(x) < 1e-4


def test_flood_data_match_the_known_fit(shared_file):
    x = np.loadtxt(shared_file("data/weibull_flood.csv"), skiprows=1)
    assert MODEL.fit(x) == pytest.approx([0.2024, 1.3105, 0.2444], abs=5e-5)


def test_a_near_tie_gives_the_fit_of_a_tie():
    tied, near = (MODEL.fit(np.append(X, X[3] + step)) for step in (0, 1e-14))
    assert near == pytest.approx(tied, rel=1e-7)


@pytest.mark.parametrize("shape", [0.05, 0.5, 50])
def test_every_resample_converges_and_the_short_scan_finds_the_same_peak(shape):
    samples = np.sort(np.random.default_rng(1).weibull(shape, (1000, 30)))
    fits = kernel_fit(samples)
    assert np.isfinite(fits).all()
    np.testing.assert_array_equal(kernel_fit(samples, weibull_table._FALL), fits)


@given(st.floats(-200, 100))
def test_vectorizable_functions_match_numpy(x):
    assert weibull_kernel._exp(x) == pytest.approx((np.exp(x), -np.expm1(x)), rel=2e-15, abs=0)
    assert weibull_kernel._log(np.exp(x)) == pytest.approx(np.log(np.exp(x)), rel=2e-15, abs=0)


@pytest.mark.parametrize("parameter", ["scale", "shape", "location"])
def test_remembered_quantiles_match_resampling(parameter):
    model, levels = WeibullLocation(parameter), np.array([0.025, 0.3, 0.975])
    points = np.array([[2.0, 0.4, 1.0], [0.5, 1.7, -3.0]])
    found = model.pivot_quantiles(points, X, levels, n_resamples=4000, rng=np.random.default_rng(1))
    for theta, row in zip(points, found, strict=True):
        samples = stats.weibull_min.rvs(theta[1], theta[2], theta[0], (4000, 20), random_state=2)
        pivots = model.target(theta) - model.target(model.fit(samples))
        shares = (pivots[:, None] <= row).mean(axis=0)
        assert (np.abs(shares - levels) < 4 * np.sqrt(2 * levels * (1 - levels) / 4000)).all()


@pytest.mark.parametrize("shape", [0.3, 2.0])
def test_interpolation_matches_fits_of_the_same_samples(shape):
    resamples = weibull_table.Resamples(20, 10.0, 2000, list(range(8)))
    draws = [np.random.default_rng([20, i]).standard_exponential((250, 20)) for i in range(8)]
    exact = np.sort(-MODEL.fit(np.concatenate(draws) ** (1 / shape))[:, 2])[[50, 1950]]
    found = resamples.error_quantiles(2, np.array([shape]), np.array([50, 1950]))[0]
    assert found == pytest.approx(exact, abs=0.02 * np.ptp(exact))


def test_result_depends_on_the_seed_but_not_on_memory_or_workers():
    first = lostat.loci(X, MODEL, n_resamples=500, rng=1).trial_quantiles
    assert (lostat.loci(X, MODEL, n_resamples=500, rng=2).trial_quantiles != first).any()
    weibull_table.fit_batch.cache_clear()
    again = lostat.loci(X, MODEL, n_resamples=500, rng=1, workers=2).trial_quantiles
    np.testing.assert_array_equal(again, first)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.parametrize("parameter", ["scale", "shape", "location"])
def test_interval_follows_units_and_origin(parameter, unit, origin):
    model = WeibullLocation(parameter)
    base, moved = (
        np.array(lostat.loci(x, model, n_resamples=250, rng=1).confidence_interval)
        for x in (X, X * unit + origin)
    )
    back = {"scale": moved / unit, "shape": moved, "location": (moved - origin) / unit}
    assert back[parameter] == pytest.approx(base, rel=1e-6)


@given(st.lists(st.integers(0, 12), min_size=5, max_size=40).filter(lambda x: len(set(x)) > 2))
def test_heavily_tied_samples_have_a_fit_below_their_smallest_value(x):
    scale, shape, location = MODEL.fit(x)
    assert scale > 0
    assert 0 < shape <= 10
    assert location < min(x)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (-np.exp(X), "shape is at its bound, 10"),
        (np.append(X[1:], X[1:].min()), "smallest value is tied"),
        ([1] + [2] * 18 + [3], "most values are tied"),
    ],
)
def test_a_weak_fit_is_reported(x, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = lostat.loci(x, MODEL, n_resamples=250, rng=1)
    assert message in result.notes[0]
    assert -np.inf < result.confidence_interval.low < result.confidence_interval.high <= min(x)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([2.0] * 9, {}, "3 distinct"),
        ([1, 2, 4], {}, "at least 5"),
        ([1, 2, 3, 4, np.inf], {}, "is inf"),
        (10.0 ** np.arange(-100, 100, 10), {}, "wild values"),
        (X, {"method": "importance"}, "common support"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        lostat.loci(x, MODEL, **options)
