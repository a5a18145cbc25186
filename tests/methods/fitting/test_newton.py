import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from lostat.methods.fitting import newton
from lostat.methods.fitting.values import by_differences, polish


def quadratics(peaks, curvature):
    def objective(points, rows, floor):
        away = points - peaks[rows]
        slopes = -away @ curvature
        return (away * slopes).sum(axis=1) / 2, slopes, np.tile(-curvature, (len(rows), 1, 1))

    return objective


def banana(points, rows):
    x, y = points.T
    return -100 * (y - x**2) ** 2 - (1 + rows - x) ** 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_a_quadratic_in_a_box_has_the_bounded_least_squares_answer(seed, size):
    rng = np.random.default_rng(seed)
    root, peaks = rng.normal(size=(size + 2, size)), rng.normal(0, 2, (6, size))
    found = newton.climb(
        quadratics(peaks, root.T @ root), rng.normal(size=(6, size)), low=-1, high=1.5
    )
    assert (found.status == newton.CONVERGED).all()
    for point, peak in zip(found.points, peaks, strict=True):
        expected = optimize.lsq_linear(root, root @ peak, (-1, 1.5), method="bvls").x
        np.testing.assert_allclose(point, expected, atol=1e-7)
        assert (np.isin(point, (-1, 1.5)) == np.isin(expected.round(12), (-1, 1.5))).all()


def test_curved_valleys_are_followed_and_rows_do_not_affect_each_other():
    starts = np.array([[-1.2, 1.0], [0.0, 5.0], [3.0, -4.0]])
    found = newton.climb(by_differences(banana), starts)
    np.testing.assert_allclose(found.points, [[1, 1], [2, 4], [3, 9]], atol=2e-3)
    alone = newton.climb(by_differences(banana), starts[1:2], rows=np.array([1]))
    np.testing.assert_array_equal(alone.points[0], found.points[1])


def test_each_way_of_ending_has_its_own_status():
    def objective(points, rows, floor):
        x = points[:, 0]
        curves = [
            (np.log(x) - x, 1 / x - 1, -1 / x**2),  # a peak, with a wall that Newton's step passes
            (-np.exp(-x), np.exp(-x), -np.exp(-x)),
            (np.where(x < 4, x, np.nan), x**0, 0 * x),
            (np.log(-x), 1 / x, -1 / x**2),
            (x, x**0, 0 * x),
        ]
        value, slope, bend = np.array(curves)[rows, :, np.arange(len(rows))].T
        return value, slope[:, None], bend[:, None, None]

    found = newton.climb(objective, np.full((5, 1), 3.0))
    assert list(found.status) == [
        newton.CONVERGED,
        newton.FLAT,
        newton.STALLED,
        newton.INFEASIBLE,
        newton.CLIMBING,
    ]
    assert list(found.settled) == [True, True, False, False, False]
    assert found.points[0, 0] == pytest.approx(1, abs=1e-8)


def test_differences_match_the_derivatives():
    value, gradient, hessian = by_differences(banana)(
        np.array([[0.5, 2.0]]), np.array([0]), np.array([-np.inf])
    )
    np.testing.assert_allclose(gradient[0], optimize.rosen_der([0.5, 2]) * -1, rtol=1e-6)
    np.testing.assert_allclose(hessian[0], optimize.rosen_hess([0.5, 2]) * -1, rtol=1e-5)
    assert value[0] == -optimize.rosen([0.5, 2])


def test_the_simplex_finds_a_kink_and_flags_a_row_with_no_maximum():
    def function(points, rows):
        x, y = points.T
        return np.where(rows == 0, -np.abs(x + y - 1) - 2 * np.abs(x - y), x)

    points, _, settled = polish(function, np.zeros((2, 2)), np.arange(2), tolerance=1e-7)
    np.testing.assert_allclose(points[0], 0.5, atol=1e-5)
    assert list(settled) == [True, False]
