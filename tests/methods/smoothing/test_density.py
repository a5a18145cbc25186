import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from notes import allow_notes
from scipy import optimize, special, stats
from sklearn.neighbors import KernelDensity
from smoothing_oracles import PROFILES, kernel_weights, scatter
from statsmodels.nonparametric.kernel_density import KDEMultivariate

from lostat.methods.smoothing.kernels import gaussian
from lostat.methods.smoothing.sums import log_density_function
from lostat.smoothing import density


@pytest.mark.parametrize("d", [1, 2, 3])
def test_gaussian_density_matches_statsmodels(d):
    x, h = scatter(200, d)[0], [0.05, 0.2, 0.1][:d]
    expected = KDEMultivariate(x, "c" * d, bw=h, rng=0).pdf()
    assert density(x, bandwidth=h).estimate == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("kernel", "theirs"),
    [("gaussian", "gaussian"), ("epanechnikov", "epanechnikov"), ("uniform", "tophat")],
)
def test_density_matches_scikit_learn(kernel, theirs):
    x, at = scatter(200, 1)[0], np.linspace(-0.05, 1.05, 40)
    expected = KernelDensity(bandwidth=0.1, kernel=theirs).fit(x).score_samples(at[:, None])
    assert density(x, at, bandwidth=0.1, kernel=kernel).estimate == pytest.approx(np.exp(expected))


@pytest.mark.parametrize("kernel", PROFILES)
@given(seed=st.integers(0, 1000), d=st.integers(1, 3), h=st.floats(0.003, 3))
def test_density_matches_its_numpy_twin(kernel, seed, d, h):
    x, at = scatter(40, d, seed)[0], 1.4 * scatter(15, d, seed + 1)[0] - 0.2
    expected = [kernel_weights(x, point, h, kernel).mean() for point in at]
    found = density(x, at, bandwidth=h, kernel=kernel).estimate
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-290)


def test_the_log_density_is_exact_far_into_the_tails():
    x = np.random.default_rng(0).standard_cauchy(300)
    at = np.concatenate([np.linspace(-60, 60, 999), [-1e5, 1e8]])
    expected = special.logsumexp(stats.norm.logpdf(at[:, None], x, 0.3), axis=1) - np.log(300)
    found = log_density_function(x[:, None], np.array([0.3]), gaussian)(at[:, None])
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-11)


@pytest.mark.parametrize("kernel", PROFILES)
def test_the_default_estimate_integrates_to_one(kernel):
    at = np.linspace(-2, 3, 5001)
    estimate = density(scatter(100, 1)[0], at, kernel=kernel).estimate
    assert np.trapezoid(estimate, at) == pytest.approx(1, abs=1e-3)


def test_the_normal_reference_suits_the_kernel():
    x = scatter(100, 1)[0][:, 0]
    assert density(x).bandwidth == pytest.approx(1.06 * x.std(ddof=1) * 100**-0.2)
    ratio = density(x, kernel="epanechnikov").bandwidth / density(x).bandwidth
    assert ratio == pytest.approx((30 * np.sqrt(np.pi)) ** 0.2)


def test_cross_validation_minimises_the_criterion_of_statsmodels():
    x = np.random.default_rng(0).normal(size=80)
    theirs = KDEMultivariate(x, "c", bw=[1], rng=0)
    best = optimize.minimize_scalar(lambda h: theirs.imse(np.array([h])), bounds=(0.1, 2)).x
    assert density(x, bandwidth="cv").bandwidth == pytest.approx(best, rel=2e-3)


@allow_notes("no minimum")
def test_cross_validation_on_heavy_ties_falls_back_and_says_so():
    x = np.repeat([0.0, 1, 2], 30)
    result = density(x, bandwidth="cv")
    assert "no minimum" in result.notes[0]
    assert result.bandwidth == density(x).bandwidth


@pytest.mark.parametrize("rule", ["normal-reference", "cv"])
@pytest.mark.parametrize("units", [[1e-100], [1e100], [1e-8, 1e5]])
def test_density_follows_a_change_of_units(rule, units):
    x = scatter(60, len(units))[0]
    moved = density((x + 100) * units, bandwidth=rule).estimate * np.prod(units)
    assert moved == pytest.approx(density(x, bandwidth=rule).estimate, rel=1e-6)


def test_a_gross_outlier_leaves_the_rest_alone():
    x = scatter(99, 1)[0][:, 0]
    result = density(np.append(x, 1e15), x)
    assert result.bandwidth < 0.2
    assert result.estimate == pytest.approx(0.99 * density(x, bandwidth=result.bandwidth).estimate)


def test_a_tiny_bandwidth_leaves_one_kernel_at_each_observation():
    found = density([0, 1, 1, 5], [0, 1, 2], bandwidth=1e-12).estimate
    assert found == pytest.approx(np.array([0.25, 0.5, 0]) * stats.norm.pdf(0) * 1e12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [2, 2, 2]}, "constant"),
        ({"x": []}, "empty"),
        ({"x": [1, np.inf]}, r"x\[1\] is inf"),
        ({"bandwidth": "scott"}, "'normal-reference', 'cv' or a number"),
        ({"bandwidth": -1}, "positive"),
        ({"x": np.eye(3), "at": [1, 2]}, "3 column"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        density(**{"x": [1, 2, 4]} | options)
