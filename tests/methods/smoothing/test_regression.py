import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor, RadiusNeighborsRegressor
from smoothing_oracles import PROFILES, kernel_weights, local_line, scatter
from statsmodels.nonparametric.kernel_regression import KernelReg

from lostat.smoothing import regression

METHODS = ["local-linear", "nadaraya-watson", "nearest-neighbor"]


@pytest.mark.parametrize("d", [1, 2, 3])
def test_gaussian_fits_match_statsmodels(d):
    (x, y), h = scatter(150, d), [0.1, 0.3, 0.2][:d]
    level, slope = KernelReg(y, x, "c" * d, "ll", bw=h, rng=0).fit()
    fit = regression(x, y, bandwidth=h)
    assert fit.estimate == pytest.approx(level, abs=1e-10)
    assert fit.slope == pytest.approx(slope, abs=1e-9)
    level = KernelReg(y, x, "c" * d, "lc", bw=h, rng=0).fit()[0]
    found = regression(x, y, bandwidth=h, method="nadaraya-watson")
    assert found.estimate == pytest.approx(level, abs=1e-12)
    assert found.slope is None


@pytest.mark.parametrize("kernel", PROFILES)
@given(seed=st.integers(0, 1000), d=st.integers(1, 2), h=st.floats(0.3, 30))
def test_fits_match_their_numpy_twins(kernel, seed, d, h):
    (x, y), at = scatter(200, d, seed), scatter(6, d, seed + 1)[0]
    h = h / 10 if kernel == "gaussian" else h
    weights = [kernel_weights(x, point, h, kernel) for point in at]
    lines = np.array([local_line(x, y, *pair) for pair in zip(at, weights, strict=True)])
    fit = regression(x, y, at, bandwidth=h, kernel=kernel)
    assert np.column_stack([fit.estimate, fit.slope]) == pytest.approx(lines, rel=1e-6, abs=1e-8)
    found = regression(x, y, at, bandwidth=h, kernel=kernel, method="nadaraya-watson").estimate
    assert found == pytest.approx([np.average(y, weights=w) for w in weights], abs=1e-11)


def test_neighbours_match_scikit_learn():
    (x, y), at = scatter(120, 2), scatter(30, 2, 1)[0]
    found = regression(x, y, at, method="nearest-neighbor", n_neighbors=7).estimate
    assert found == pytest.approx(KNeighborsRegressor(7).fit(x, y).predict(at))
    x, at = x[:, :1], at[:, :1]
    found = regression(x, y, at, method="nadaraya-watson", kernel="uniform", bandwidth=0.1).estimate
    assert found == pytest.approx(RadiusNeighborsRegressor(0.1).fit(x, y).predict(at))


@pytest.mark.parametrize("count", [1, 4, 15])
def test_the_classifier_matches_scikit_learn(count):
    (x, y), at = scatter(120, 2), scatter(60, 2, 1)[0]
    fit = regression(x, y > 1, at, method="nearest-neighbor", n_neighbors=count)
    assert np.array_equal(
        fit.predicted_class, KNeighborsClassifier(count).fit(x, y > 1).predict(at)
    )
    assert regression(x, y, at, bandwidth=0.2).predicted_class is None


@pytest.mark.parametrize("d", [1, 2])
def test_a_line_through_the_nearest_neighbours_matches_least_squares(d):
    (x, y), at = scatter(60, d), 1.4 * scatter(20, d, 1)[0] - 0.2
    ranks = np.linalg.norm(x - at[:, None], axis=2).argsort(axis=1).argsort(axis=1)
    lines = [local_line(x, y, p, 1.0 * (rank < 9)) for p, rank in zip(at, ranks, strict=True)]
    fit = regression(x, y, at, n_neighbors=9)
    assert np.column_stack([fit.estimate, fit.slope]) == pytest.approx(np.array(lines))


def test_tied_neighbours_share_the_last_place():
    fit = regression([0, 1, 2, 9], [10, 1, 20, 0], 1, method="nearest-neighbor", n_neighbors=2)
    assert fit.estimate == pytest.approx((1 + 15) / 2)


@pytest.mark.parametrize(("method", "theirs"), [("local-linear", "ll"), ("nadaraya-watson", "lc")])
@pytest.mark.parametrize("d", [1, 2])
def test_cross_validation_does_as_well_as_statsmodels(method, theirs, d):
    x, y = scatter(40, d)
    peer = KernelReg(y, x, "c" * d, theirs, bw="cv_ls", rng=0)
    ours = regression(x, y, method=method).bandwidth
    assert peer.cv_loo(ours, peer.est[theirs]) < 1.001 * peer.cv_loo(peer.bw, peer.est[theirs])


def test_the_number_of_neighbours_is_cross_validated():
    x, y = scatter(30, 1)
    errors = [
        np.mean((y - cross_val_predict(KNeighborsRegressor(k), x, y, cv=LeaveOneOut())) ** 2)
        for k in range(1, 13)
    ]
    assert regression(x, y, method="nearest-neighbor").n_neighbors == 1 + np.argmin(errors)


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("method", METHODS)
def test_fits_follow_a_change_of_units(method, kernel):
    x, y = scatter(60, 1)
    fit = regression(x, y, method=method, kernel=kernel)
    for across, up in [(1e-9, 1e12), (-1e30, 1e-30)]:
        moved = regression(across * (x + 1000), up * (y - 50), method=method, kernel=kernel)
        assert moved.estimate / up + 50 == pytest.approx(fit.estimate, abs=1e-6)
        if method == "local-linear":
            assert moved.slope * across / up == pytest.approx(fit.slope, abs=1e-5)


def test_a_gross_outlier_in_x_leaves_the_rest_alone():
    x, y = scatter(100, 1)
    expected = regression(x, y, bandwidth=0.1).estimate
    found = regression(np.append(x, 1e12), np.append(y, 1e12), x, bandwidth=0.1).estimate
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("outlier", [30, 1e12])
def test_a_gross_outlier_in_x_does_not_spoil_the_bandwidth(kernel, outlier):
    x, y = scatter(100, 1)
    expected = regression(x, y, kernel=kernel).bandwidth[0]
    found = regression(np.append(x, outlier), np.append(y, 0), x, kernel=kernel).bandwidth
    assert found == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_a_predictor_with_few_values_gives_the_group_means(method):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 5, 3000)
    y = x**2 + rng.normal(size=3000)
    means = np.bincount(x, y) / np.bincount(x)
    assert regression(x, y, method=method).estimate == pytest.approx(means[x], abs=0.05)


def test_a_tiny_gaussian_window_holds_the_nearest_observation():
    x, y, at = [0, 1, 3], [5, 7, 2], [-50, 0.4, 0.5, 2.9]
    fit = regression(x, y, at, bandwidth=1e-9, method="nadaraya-watson")
    assert fit.estimate == pytest.approx([5, 5, 6, 2])
    with pytest.warns(RuntimeWarning, match="determines no line at x = -50 and 2 other"):
        fit = regression(x, y, at, bandwidth=1e-9)
    assert fit.estimate == pytest.approx([5, 5, 6, 2])
    assert fit.slope == pytest.approx([np.nan, np.nan, 2, np.nan], nan_ok=True)


def test_results_take_the_shape_of_the_input():
    x, y = scatter(30, 2)
    assert isinstance(regression(x[:, 0], y, 0.5).slope, float)
    assert regression(x[:, 0], y, [0.5]).slope.shape == (1,)
    assert regression(x, y, [0.5, 0.5]).slope.shape == (2,)
    assert regression(pd.DataFrame(x), pd.Series(y)).slope.shape == (30, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [1, 50], "bandwidth": 2, "kernel": "tricube"}, "window is empty at x = 50"),
        ({"x": [[0, 1], [1, 3], [2, 5], [3, 7]]}, "rank-deficient"),
        ({"x": [1, 1, 1, 1]}, "rank-deficient"),
        ({"y": [1, 2]}, "4 observations but y has 2"),
        ({"y": [1, 2, None, 3]}, r"y\[2\] is nan"),
        ({"n_neighbors": 5}, "there are 4 observations"),
        ({"n_neighbors": 2, "bandwidth": 1}, "not both"),
        ({"method": "loess"}, "method must be one of"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        regression(**{"x": [0, 1, 2, 3], "y": [1, 0, 2, 5]} | options)
