import numpy as np
import pandas as pd
import pytest
from el_oracles import damped_newton
from hypothesis import given
from hypothesis import strategies as st
from notes import allow_notes
from scipy import linalg, stats

from lostat import restricted
from lostat.methods.restricted import resampling
from lostat.methods.restricted.regions import METHODS

INDEX = np.arange(1, 31)
X = np.column_stack([np.ones(30), np.sin(INDEX), np.cos(2 * INDEX)])
Y = X @ [1, 2, 1] + np.sin(INDEX**2)
R = [[0, 1, -2]]
TRUTH = np.array([1, 2, 1.0])
seeds = st.integers(0, 2**32)


def problem(seed, p=5, r=2, n=40):
    rng = np.random.default_rng(seed)
    X, beta, R = rng.normal(size=(n, p)), rng.normal(size=p), rng.normal(size=(r, p))
    return X, X @ beta + rng.normal(size=n), R, R @ beta, beta


def test_reference_values():
    f, chi2, el, bartlett = (restricted.region(X, Y, R, [0], method=m) for m in METHODS[:4])
    assert f.free == (0, 2)
    assert f.estimate == pytest.approx([0.86510246, 2 * 0.92020426, 0.92020426], abs=1e-8)
    assert f.statistic(TRUTH) == pytest.approx(0.97655828, abs=1e-8)
    assert chi2.statistic(TRUTH) == pytest.approx(2 * 0.97655828, abs=2e-8)
    assert el.statistic(TRUTH) == pytest.approx(1.89543590, abs=1e-8)
    assert 30 * (bartlett.threshold / el.threshold - 1) == pytest.approx(1.96185489, abs=1e-8)
    assert f.threshold == pytest.approx(stats.f.ppf(0.95, 2, 28))
    assert el.threshold == chi2.threshold == pytest.approx(stats.chi2.ppf(0.95, 2))


@given(seeds, st.integers(1, 4))
def test_fit_matches_the_lagrange_formula(seed, r):
    X, y, R, b, beta = problem(seed, r=r)
    inverse = np.linalg.inv(X.T @ X)
    gain = inverse @ R.T @ np.linalg.inv(R @ inverse @ R.T)
    free = inverse @ X.T @ y
    estimate = free - gain @ (R @ free - b)
    variance = np.sum((y - X @ estimate) ** 2) / (40 - 5 + r)
    region = restricted.region(X, y, R, b, method="chi2")
    assert region.estimate == pytest.approx(estimate)
    assert region.standard_error**2 == pytest.approx(
        variance * np.diag(inverse - gain @ R @ inverse)
    )
    assert region.statistic(beta) == pytest.approx(np.sum((X @ (beta - estimate)) ** 2) / variance)
    scores = X @ linalg.null_space(R) * (y - X @ beta)[:, None]
    el = restricted.region(X, y, R, b, method="el")
    assert el.statistic(beta) == pytest.approx(damped_newton(scores))


def test_no_restriction_matches_statsmodels():
    from statsmodels.regression.linear_model import OLS

    fit = OLS(Y, X).fit()
    region = restricted.region(X, Y)
    assert region.estimate == pytest.approx(fit.params)
    assert region.standard_error == pytest.approx(fit.bse)
    assert region.statistic(TRUTH) == pytest.approx(fit.f_test((np.eye(3), TRUTH)).fvalue)
    el = fit.el_test(TRUTH, np.arange(3), result_object=False)[0]
    assert restricted.region(X, Y, method="el").statistic(TRUTH) == pytest.approx(el, abs=1e-6)
    low, high = OLS(Y, X[:, 1]).fit().conf_int()[0]
    assert restricted.region(X[:, 1], Y).volume == pytest.approx(high - low)


@given(seeds, st.sampled_from(METHODS))
def test_region_is_independent_of_the_basis_for_r(seed, method):
    X, y, R, b, beta = problem(seed, p=4)
    rng = np.random.default_rng(seed + 1)
    mixing = rng.normal(size=(4, 2)) * 10.0 ** rng.integers(-12, 12, size=(4, 1))
    first = restricted.region(X, y, R, b, method=method, rng=1)
    second = restricted.region(X, y, mixing @ R, mixing @ b, method=method, rng=1)
    assert second.free == first.free == (2, 3)
    assert second.statistic(beta) == pytest.approx(first.statistic(beta))
    assert second.threshold == pytest.approx(first.threshold)
    assert second.volume == pytest.approx(first.volume, rel=1e-4)


@given(seeds, st.sampled_from(METHODS), st.sampled_from([1e-12, 1, 1e12]))
def test_region_follows_an_affine_change_of_the_coefficients(seed, method, unit):
    X, y, R, b, beta = problem(seed)
    rng = np.random.default_rng(seed + 1)
    change = np.linalg.qr(rng.normal(size=(5, 5)))[0] * 10.0 ** rng.integers(-12, 12, size=5)
    shift = rng.normal(size=5)
    first = restricted.region(X, y, R, b, method=method, rng=1)
    second = restricted.region(
        X @ change, unit * (y + X @ shift), R @ change, unit * (b + R @ shift), method=method, rng=1
    )
    moved = unit * np.linalg.solve(change, beta + shift)
    assert second.statistic(moved) == pytest.approx(first.statistic(beta))
    assert second.threshold == pytest.approx(first.threshold)


@pytest.mark.parametrize("method", METHODS)
def test_boundary_lies_on_the_threshold_and_encloses_the_volume(method):
    region = restricted.region(X, Y, R, method=method, rng=1)
    curve = region.boundary(400)
    assert [region.statistic(beta) for beta in curve] == pytest.approx([region.threshold] * 400)
    assert all(region.contains(beta) for beta in curve[::20])
    assert not region.contains(region.estimate + 1.001 * (curve[7] - region.estimate))
    u, v = curve[:, region.free].T
    assert abs(u[:-1] @ v[1:] - u[1:] @ v[:-1]) / 2 == pytest.approx(region.volume, rel=2e-4)
    inner = region.boundary(5, confidence_level=0.5)
    half = restricted.region(X, Y, R, method=method, rng=1, confidence_level=0.5)
    assert region.statistic(inner[0]) == pytest.approx(half.threshold)


@pytest.mark.parametrize(("method", "p"), [("f", 3), ("f", 5), ("el", 3), ("el", 4)])
def test_volume_matches_counting_random_points(method, p):
    X, y, *_ = problem(3, p=p, n=60)
    region = restricted.region(X, y, method=method)
    half = (4 if method == "f" else 4.5) * region.standard_error
    points = region.estimate + half * (2 * stats.qmc.Sobol(p, rng=0).random(2**13) - 1)
    inside = np.mean([region.contains(point) for point in points])
    assert region.volume == pytest.approx(inside * np.prod(2 * half), rel=0.03)


def test_bootstrap_kernels_match_refitting_each_resample():
    design = np.linalg.qr(X)[0]
    errors = Y - design @ (design.T @ Y)
    rows = np.random.default_rng(0).integers(30, size=(25, 30))

    def wald(X, errors):
        shift, residual, *_ = np.linalg.lstsq(X, errors, rcond=None)
        return np.sum((X @ shift) ** 2) / (residual[0] / 27)

    cases = resampling.case_statistics(design.T.copy(), errors, rows)
    assert cases == pytest.approx([wald(X[r], errors[r]) for r in rows])
    residuals = resampling.residual_statistics(design.T.copy(), errors, rows)
    assert residuals == pytest.approx([wald(X, errors[r]) for r in rows])


def test_residual_bootstrap_centres_residuals_when_there_is_no_intercept():
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, 400)
    region = restricted.region(x, 5 + rng.normal(size=400), method="residual-bootstrap", rng=1)
    assert region.threshold == pytest.approx(3.84, abs=0.7)


def test_restrictions_identify_collinear_columns_and_name_the_free_ones():
    groups = pd.get_dummies(pd.Series(list("abc") * 10))
    groups.insert(0, "mean", 1)
    means = Y.reshape(10, 3).mean(axis=0)
    region = restricted.region(groups, pd.Series(Y), [0, 1, 1, 1])
    assert region.estimate == pytest.approx([means.mean(), *(means - means.mean())])
    assert region.free == ("mean", "b", "c")
    with pytest.raises(ValueError, match=r"columns \[0, 1, 2, 3\] of X are collinear"):
        restricted.region(groups, Y)


def test_rounding_in_r_does_not_change_which_coefficients_are_free():
    region = restricted.region(X, Y, [3e-17, 1, -2])
    assert region.free == (0, 2)
    assert region.volume == pytest.approx(restricted.region(X, Y, R).volume)


def test_a_point_that_breaks_the_restrictions_is_outside():
    region = restricted.region(X, Y, [[0, 1, 0]], 2)
    assert region.contains([0.9, 2, 0.6])
    assert region.statistic([0.9, 2.001, 0.6]) == np.inf
    assert restricted.region(X, Y, R, method="el").statistic([50, 2, 1]) == np.inf
    with pytest.raises(ValueError, match="3 number"):
        region.contains([1, 1])


@pytest.mark.parametrize("method", ["f", "el"])
def test_a_response_near_1e12_keeps_its_statistic(method):
    y = np.round(Y * 64) / 64
    expected = restricted.region(X, y, R, method=method).statistic(TRUTH)
    found = restricted.region(X, y + 1e12, R, method=method).statistic([1e12 + 1, 2, 1])
    assert found == pytest.approx(expected, rel=2e-3)


@allow_notes("singular")
def test_a_group_of_one_is_reported():
    wider = np.column_stack([X, INDEX == 1])
    region = restricted.region(wider, Y, method="case-bootstrap", rng=1)
    assert region.volume == np.inf
    assert "singular" in region.notes[0]
    with pytest.raises(ValueError, match="fitted exactly"):
        restricted.region(wider, Y, method="el")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y, [[0, 1, -2], [0, 2, -4]], [0, 1]), "contradict"),
        ((X, Y, [[0, 0, 0]], [1]), "contradict"),
        ((X, Y, np.eye(3), TRUTH), "fixes all 3"),
        ((X, Y, [[1, -2]]), "R has 2 column"),
        ((X, Y, R, [0, 0]), "b has 2 value"),
        ((X, Y, None, [0]), "without R"),
        ((X[:2], Y[:2], R), "too few"),
        ((X, Y[1:]), "one value for each"),
        ((X, np.full(30, 0.1)), "fits y exactly"),
        ((X, np.zeros(30)), "fits y exactly"),
        ((X, X @ TRUTH, R), "fits y exactly"),
        ((X[:, [1, 1]] * [0.1, 0.3], Y, [1, 3]), "collinear"),
        ((X, np.where(INDEX == 4, np.nan, Y)), r"y\[3\] is nan"),
        ((X, Y, [[0, np.nan, 1]]), r"R\[0, 1\] is nan"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        restricted.region(*arguments)
