import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conditional_oracles import (
    DARWIN,
    REFERENCE,
    LocationLaw,
    Posterior,
    kernel_logpdf,
    regression_data,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from lostat.conditional import interval

T5 = stats.t(5)
H0 = 18.87
OPTIONS = {
    "plug-in": {},
    "normal-plug-in": {},
    "residual-bootstrap": {"n_resamples": 2000},
    "exact": {"density": T5},
    "exact-unconditional": {"density": T5, "n_resamples": 2000},
}


def limits(*data, **options):
    return np.array(interval(*data, **options).confidence_interval)


def test_ordinary_data_draw_no_note():
    for method, options in OPTIONS.items():
        assert not interval(REFERENCE, method=method, rng=1, **options).notes


@pytest.mark.parametrize(
    ("multiple", "expected"),
    [
        (0.2, (17.506, 24.445)),
        (0.5, (11.409, 35.911)),
        (0.7, (10.492, 39.017)),
        (1.0, (8.310, 42.154)),
        (1.3, (4.889, 44.320)),
        (1.5, (2.381, 45.420)),
    ],
)
def test_darwin_plug_in_matches_the_recomputed_table(multiple, expected):
    assert limits(DARWIN, bandwidth=multiple * H0) == pytest.approx(expected, abs=1e-3)


def test_darwin_default_bandwidth_is_the_papers():
    assert interval(DARWIN).bandwidth == pytest.approx(1.06 * 41 / 1.34 * 15**-0.2)


def test_darwin_normal_plug_in_matches_the_recomputed_table():
    found = limits(DARWIN, method="normal-plug-in", bandwidth=H0)
    assert found == pytest.approx((8.807, 40.730), abs=1e-3)


def test_darwin_bootstrap_is_within_its_reported_error():
    result = interval(DARWIN, method="residual-bootstrap", n_resamples=200_000, rng=1)
    assert result.integration_error < 0.1
    expected = (2.453, 39.413)
    assert result.confidence_interval == pytest.approx(expected, abs=3 * result.integration_error)


@pytest.mark.parametrize(
    ("options", "coverage"),
    [
        ({"method": "exact-unconditional", "density": T5}, 0.8686),
        ({"method": "residual-bootstrap"}, 0.9738),
        ({"method": "plug-in", "bandwidth": 1}, 0.9905),
        ({"method": "normal-plug-in", "density": T5}, 0.9107),
        ({"method": "exact", "density": T5}, 0.95),
    ],
)
def test_conditional_coverage_of_the_reference_configuration(options, coverage):
    found = limits(REFERENCE, n_resamples=2_000_000, rng=1, **options)
    assert LocationLaw(REFERENCE, T5.logpdf).coverage(found) == pytest.approx(coverage, abs=1e-3)


@pytest.mark.parametrize("estimator", ["mean", "median"])
@pytest.mark.parametrize("p", [1, 2, 3, 8])
@pytest.mark.parametrize("scale", [False, True])
def test_normal_errors_give_the_z_and_t_intervals(p, scale, estimator):
    y, X = regression_data(20, p)
    fit = sm.OLS(y, X).fit()
    half = stats.norm.ppf(0.95) * np.sqrt(np.diag(fit.normalized_cov_params))
    expected = fit.conf_int(0.1).T if scale else np.array([fit.params - half, fit.params + half])
    result = interval(
        y,
        X,
        method="exact",
        density="normal",
        scale=scale,
        estimator=estimator,
        confidence_level=0.9,
        rng=1,
    )
    assert result.integration == ("quadrature" if p + scale <= 2 else "sampling")
    allowed = 1e-5 if p + scale <= 2 else 4 * result.integration_error
    assert np.all(np.abs(result.confidence_interval - expected) <= allowed)
    assert np.all(result.integration_error < 0.01 * np.ptp(expected, axis=0))


def test_two_observations_give_the_cauchy_interval():
    expected = stats.ttest_1samp([1, 4], 0).confidence_interval()
    found = limits([1, 4], method="exact", density="normal", scale=True)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_unconditional_normal_intervals_match_statsmodels(scale):
    y, X = regression_data(12, 3)
    fit = sm.OLS(y, X).fit(use_t=scale)
    law = stats.norm(scale=np.sqrt(fit.scale))
    result = interval(y, X, method="exact-unconditional", density=law, scale=scale, rng=1)
    gaps = np.abs(result.confidence_interval - fit.conf_int().T)
    assert np.all(gaps < 4 * result.integration_error)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact", "density": "normal"},
        {"method": "exact-unconditional", "density": "normal"},
    ],
)
def test_reported_errors_match_the_actual_ones(options):
    y, X = regression_data(12, 3)
    expected = sm.OLS(y, X).fit().conf_int().T
    results = [interval(y, X, scale=True, n_resamples=4000, rng=k, **options) for k in range(25)]
    ratios = [(r.confidence_interval - expected) / r.integration_error for r in results]
    assert 0.55 < np.sqrt(np.mean(np.square(ratios))) < 1.3


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")  # at Laplace's kinks
@pytest.mark.parametrize(
    "law", [stats.cauchy(), stats.laplace(), stats.gumbel_r(), stats.logistic(0.5, 2)]
)
def test_exact_tails_match_quad(law):
    low, high = limits(REFERENCE, method="exact", density=law)
    oracle = LocationLaw(REFERENCE, law.logpdf)
    assert oracle.probability(-np.inf, -high) == pytest.approx(0.025, abs=1e-6)
    assert oracle.probability(-low, np.inf) == pytest.approx(0.025, abs=1e-6)


def test_bounded_supports_match_closed_forms():
    y = np.array([0.3, 0.5, 0.9, 0.4])
    found = limits(y, method="exact", density=stats.uniform(-0.5, 1), confidence_level=0.9)
    assert found == pytest.approx([0.4 + 0.02, 0.8 - 0.02])
    found = limits(y, method="exact", density=stats.expon())
    assert found == pytest.approx(0.3 + np.log([0.025, 0.975]) / 4)


def test_two_far_peaks_are_both_found():
    y = np.array([-500.0, -500.2, 500.0, 500.2])
    low, high = limits(y, method="exact", density=stats.cauchy())
    assert low == pytest.approx(-high)
    assert 500 < high < 503


@pytest.mark.parametrize("plug_in", [False, True])
def test_location_and_scale_match_a_grid(plug_in):
    unit = np.sqrt(np.mean(REFERENCE**2))
    logpdf = kernel_logpdf(REFERENCE / unit, 1 / unit) if plug_in else T5.logpdf
    options = {"bandwidth": 1} if plug_in else {"method": "exact", "density": T5}
    grid = Posterior(
        REFERENCE, np.ones((15, 1)), logpdf, [np.linspace(-5, 5, 301)], np.linspace(-2, 2.5, 61)
    )
    assert limits(REFERENCE, scale=True, **options) == pytest.approx(grid.interval(), abs=2e-4)


@pytest.mark.parametrize(("p", "scale"), [(2, False), (2, True), (3, False)])
def test_regression_matches_a_grid(p, scale):
    y, X = regression_data(14, p)
    y[3] += 9
    axes = [np.linspace(value - 3.5, value + 3.5, 71) for value in range(1, p + 1)]
    log_scales = np.linspace(-1.5, 2, 25) if scale else None
    grid = Posterior(y, X, lambda z: -3 * np.log1p(z**2 / 5), axes, log_scales)
    result = interval(y, X, method="exact", density=T5, scale=scale, rng=1)
    expected = np.transpose([grid.interval(j) for j in range(p)])
    gaps = np.abs(result.confidence_interval - expected)
    assert np.all(gaps < 2e-3 + 4 * result.integration_error)


def test_plug_in_regression_matches_a_grid():
    y, X = regression_data(14, 2)
    fit = sm.OLS(y, X).fit()
    axes = [np.linspace(value - 3, value + 3, 101) for value in fit.params]
    grid = Posterior(y, X, kernel_logpdf(fit.resid, 0.8), axes)
    expected = np.transpose([grid.interval(j) for j in range(2)])
    assert limits(y, X, bandwidth=0.8) == pytest.approx(expected, abs=1e-3)


def test_a_pair_of_bandwidths_matches_the_papers_formula():
    y, X = regression_data(25, 2)
    fit = sm.OLS(y, X).fit()
    a, (h0, h1) = fit.resid, (1.1, 1.4)

    def score(z, others):
        slope = np.mean(-(z - others) / h1**2 * stats.norm.pdf(z, others, h1))
        return slope / np.mean(stats.norm.pdf(z, others, h0))

    rest = [np.delete(a, i) for i in range(25)]
    scores = np.array([score(z, b) - score(-z, b) for z, b in zip(a, rest, strict=True)]) / 2
    inverse = np.linalg.inv(X.T @ X * np.mean(scores**2))
    center, half = fit.params - inverse @ X.T @ scores, 1.959964 * np.sqrt(np.diag(inverse))
    result = interval(y, X, method="normal-plug-in", bandwidth=(h0, h1))
    assert np.allclose(result.confidence_interval, [center - half, center + half])
    assert result.bandwidth == (h0, h1)


def test_cross_validation_minimises_the_integrated_squared_error():
    a = DARWIN - DARWIN.mean()
    pool = np.concatenate([a, -a])

    def criterion(h):
        square = stats.norm.pdf(pool[:, None], pool, h * np.sqrt(2)).mean()
        left_out = [stats.norm.pdf(a[i], np.delete(pool, [i, i + 15]), h).mean() for i in range(15)]
        return square - 2 * np.mean(left_out)

    best = optimize.minimize_scalar(criterion, bounds=(5, 60)).x
    assert interval(DARWIN, bandwidth="cv").bandwidth == pytest.approx(best, rel=2e-3)


def test_every_form_of_a_density_gives_the_same_interval():
    expected = limits(REFERENCE, method="exact", density="normal")
    for density in (stats.norm(), stats.norm, stats.Normal(), lambda z: np.exp(-(z**2) / 2)):
        assert limits(REFERENCE, method="exact", density=density) == pytest.approx(expected)


@pytest.mark.parametrize("method", OPTIONS)
def test_one_sided_limits_are_those_of_the_wider_two_sided_level(method):
    options = {"method": method, "rng": 1, **OPTIONS[method]}
    low, high = limits(REFERENCE, confidence_level=0.9, **options)
    assert limits(REFERENCE, alternative="less", **options) == pytest.approx([-np.inf, high])
    assert limits(REFERENCE, alternative="greater", **options) == pytest.approx([low, np.inf])


@pytest.mark.filterwarnings("ignore:isolated residuals")
@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize(("p", "scale"), [(1, False), (1, True), (2, False), (3, True)])
def test_intervals_follow_a_change_of_units(method, p, scale):
    y, X = regression_data(20, p)
    options = {"method": method, "scale": scale, "rng": 1, "n_resamples": 2000} | OPTIONS[method]
    expected = limits(y, X, **options)
    columns, shift = np.array([1e-6, 1e5, 3.0])[:p], np.array([1e3, -7.0, 2.0])[:p]
    for factor in (1e-9, 1e12):
        if "density" in options and not scale:
            options["density"] = stats.t(5, scale=factor)
        found = limits(factor * (y + X @ shift), X * columns, **options)
        assert found * columns / factor - shift == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    st.lists(st.integers(-50, 50), min_size=3, max_size=25).filter(lambda y: len(set(y)) > 1),
    st.floats(0.05, 100),
)
def test_plug_in_intervals_nest_and_mirror(y, h):
    narrow, wide = (limits(y, bandwidth=h, confidence_level=level) for level in (0.83, 0.97))
    assert wide[0] < narrow[0] < narrow[1] < wide[1]
    assert -limits(-np.array(y), bandwidth=h, confidence_level=0.97)[::-1] == pytest.approx(
        wide, abs=1e-5 * h
    )


def test_five_thousand_observations_do_not_underflow():
    y = np.random.default_rng(0).normal(3, 100, 5000)
    expected = y.mean() + stats.norm.ppf([0.025, 0.975]) * 100 / np.sqrt(5000)
    assert limits(y, method="exact", density=stats.norm(0, 100)) == pytest.approx(expected)
    student = stats.ttest_1samp(y, 0).confidence_interval()
    assert limits(y, method="exact", density="normal", scale=True) == pytest.approx(
        student, abs=1e-4
    )
    for method in ("plug-in", "normal-plug-in"):
        assert limits(y, method=method) == pytest.approx(expected, abs=0.8)


@pytest.mark.parametrize("outlier", [1e3, 1e9])
def test_a_heavy_tailed_density_sets_a_gross_outlier_aside(outlier):
    options = {"method": "exact", "density": stats.cauchy()}
    found = limits(np.append(REFERENCE, outlier), **options)
    assert found == pytest.approx(limits(REFERENCE, **options), abs=1e-3)


def test_a_gross_outlier_in_a_regression_is_set_aside():
    y, X = regression_data(25, 2)
    options = {"method": "exact", "density": T5}
    found = limits(np.append(y, 1e7), np.vstack([X, [1, 4]]), **options)
    assert found == pytest.approx(limits(y, X, **options), abs=1e-3)


def test_a_plug_in_interval_that_an_outlier_drags_away_says_so():
    y = np.append(DARWIN, 1e5)
    with pytest.warns(RuntimeWarning, match=r"y\[15\] alone moves"):
        assert interval(y).notes
    low, high = limits(y, estimator="median")
    assert 0 < low < np.median(y) < high < 50


@pytest.mark.parametrize("bandwidth", [None, 1.0, 1.2])
def test_outliers_do_not_hide_each_other(bandwidth):
    y = np.append(np.linspace(9.7, 10.3, 12), [25, 26])
    with pytest.warns(RuntimeWarning, match=r"2 outliers, as y\[13\]"):
        assert interval(y, bandwidth=bandwidth).confidence_interval.low > 10.3


def test_many_coefficients_for_the_sample_are_noted():
    with pytest.warns(RuntimeWarning, match="6 coefficients and 15 observations"):
        assert interval(*regression_data(15, 6), n_resamples=2000, rng=1).notes


def test_an_isolated_residual_in_the_normal_plug_in_is_noted():
    y = np.append(stats.norm.ppf(np.arange(1, 200) / 200), 5)
    with pytest.warns(RuntimeWarning, match="isolated residuals"):
        interval(y, method="normal-plug-in")
    assert not interval(y[:-1], method="normal-plug-in").notes


def test_tied_residuals_match_quad():
    y = np.array([0.0] * 9 + [1, 1, -2])
    result = interval(y)
    oracle = LocationLaw(y, kernel_logpdf(y, result.bandwidth))
    assert oracle.coverage(result.confidence_interval) == pytest.approx(0.95, abs=1e-6)
    with pytest.warns(RuntimeWarning, match="single point"):
        interval(y, method="residual-bootstrap", estimator="median", rng=1)
    with pytest.raises(ValueError, match="too many residuals are tied"):
        interval(y, method="exact", density=stats.cauchy(), scale=True)


def test_a_tiny_bandwidth_gives_one_kernels_interval_and_a_note():
    with pytest.warns(RuntimeWarning, match="under a tenth"):
        found = limits(DARWIN, bandwidth=1e-6)
    assert (found - DARWIN.mean()) / 1e-6 == pytest.approx(
        stats.norm.ppf([0.025, 0.975]) / np.sqrt(15), rel=1e-5
    )


def test_a_density_in_the_wrong_units_is_noted():
    with pytest.warns(RuntimeWarning, match="pass scale=True"):
        interval(DARWIN, method="exact", density=T5)


def test_pandas_objects_are_accepted():
    y, X = regression_data(20, 2)
    assert np.array_equal(limits(pd.Series(y), pd.DataFrame(X)), limits(y, X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": np.ones((15, 2))}, "rank-deficient: column 1"),
        ({"X": np.ones(14)}, "15 observations but X has 14"),
        ({"X": np.eye(15)}, "at least 16 observations"),
        ({"y": [1, np.nan, 2]}, r"y\[1\] is nan"),
        ({"y": [2.5] * 6}, "every residual is zero"),
        ({"method": "exact"}, "needs the error density"),
        ({"method": "pi"}, "method must be one of"),
        ({"density": T5}, "takes no density"),
        ({"method": "exact", "density": stats.t}, "needs its parameters"),
        ({"method": "exact", "density": stats.poisson(3)}, "discrete"),
        ({"method": "exact", "density": T5.logpdf}, "not its logarithm"),
        ({"method": "exact", "density": stats.uniform()}, "zero likelihood"),
        ({"method": "exact-unconditional", "density": T5.pdf}, "not a bare function"),
        ({"method": "residual-bootstrap", "n_resamples": 10}, "at least 80"),
        ({"method": "residual-bootstrap", "bandwidth": 1}, "bandwidth applies only"),
        ({"bandwidth": 0}, "positive number"),
        ({"bandwidth": 1e-12}, "rounding would decide"),
        ({"bandwidth": (1, 2)}, "one number"),
        ({"scale": 2.0}, "known scale belongs in the density"),
        ({"confidence_level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        interval(**{"y": DARWIN} | options)
