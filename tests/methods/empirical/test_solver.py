import numpy as np
import pytest
from el_oracles import DARWIN, damped_newton, inside_hull, maximize_weights
from hypothesis import given
from hypothesis import strategies as st

from lostat.methods.empirical import solver

seeds = st.integers(0, 2**32)


def scores_inside(seed, d, n=40):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(d, n))
    return x - (x @ rng.dirichlet(np.full(n, 0.5)))[:, None]


@given(seeds, st.integers(1, 5))
def test_statistic_matches_plain_newton(seed, d):
    z = scores_inside(seed, d)
    assert solver.solve(z).statistic == pytest.approx(damped_newton(z.T), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_statistic_matches_direct_maximisation(d):
    z = scores_inside(d, d, n=12)
    expected = maximize_weights(lambda w: z @ w, 12)
    assert solver.solve(z).statistic == pytest.approx(expected, abs=1e-6)


@given(seeds, st.integers(1, 4))
def test_weights_are_probabilities_that_satisfy_the_equations(seed, d):
    z = scores_inside(seed, d)
    solution = solver.solve(z)
    weights = solution.weights
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    assert z @ weights == pytest.approx(0, abs=1e-10)
    assert weights == pytest.approx(1 / (40 * (1 + solution.multiplier @ z)), rel=1e-8)
    assert solution.statistic == pytest.approx(-2 * np.log(40 * weights).sum(), abs=1e-8)


def test_hull_matches_linear_programming_on_a_lattice():
    # Small integers put zero on vertices, edges and slanted faces all the time.
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(600):
        d = rng.integers(1, 5)
        z = rng.integers(-2, 3, size=(rng.integers(2, 3 * d + 3), d))
        z = z @ rng.integers(-2, 3, size=(d, d))
        verdicts.append(inside_hull(z))
        assert np.isfinite(solver.solve(z.T).statistic) == verdicts[-1], z
    assert 100 < sum(verdicts) < 500


@pytest.mark.parametrize("gap", [1e-3, 1e-8, 1e-12])
def test_a_point_just_inside_a_slanted_edge_matches_barycentric_weights(gap):
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    point = np.array([0.5, 0.5 - gap])
    weights = np.array([0.5 - point[1], *point])
    found = solver.solve((corners - point).T).statistic
    assert found == pytest.approx(-2 * np.log(3 * weights).sum(), rel=1e-4)
    assert solver.solve((corners - [0.5, 0.5 + gap]).T).statistic == np.inf
    assert solver.solve((corners - 0.5).T).weights is None


@given(seeds, st.lists(st.integers(-200, 200), min_size=3, max_size=3))
def test_statistic_is_free_of_units_and_linear_maps(seed, powers):
    z = scores_inside(seed, 3)
    mixing = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    mapped = 10.0 ** np.array(powers)[:, None] * (mixing @ z)
    assert solver.solve(mapped).statistic == pytest.approx(solver.solve(z).statistic, rel=1e-9)


def test_dependent_and_zero_equations_change_nothing():
    z = scores_inside(1, 2)
    padded = np.array([z[0], 0 * z[0], 0.3 * z[0], z[1], z[0] - 7 * z[1]])
    assert solver.solve(padded).statistic == pytest.approx(solver.solve(z).statistic)
    basis, factor, kept = solver.span(padded)
    assert kept.tolist() == [0, 3]
    assert factor @ basis == pytest.approx(padded)
    assert solver.solve(np.zeros((2, 5))).weights == pytest.approx(0.2)


@pytest.mark.parametrize("gap", [0.3, 1e-4, 1e-12])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_one_equation_on_two_points_has_the_weights_of_a_lever(gap, scale):
    solution = solver.solve(scale * np.array([[-gap, 1 - gap]]))
    assert solution.weights == pytest.approx([1 - gap, gap], rel=1e-9, abs=0)
    assert solution.statistic == pytest.approx(-2 * np.log(4 * gap * (1 - gap)))


@pytest.mark.parametrize("row", [[0, 0, 0], [0, 0, 1], [-1, 0, 1], [-3, 1e-9, 0], [2, -1, 5]])
def test_the_two_solvers_agree_on_one_equation(row):
    one, padded = np.array([row], float), np.array([row, [0, 0, 0]], float)
    assert solver.solve(one).statistic == pytest.approx(solver.solve(padded).statistic)
    assert solver.solve(one).weights == pytest.approx(solver.solve(padded).weights)
    basis, factor, kept = solver.span(one)
    assert factor @ basis == pytest.approx(one)
    assert kept.tolist() == solver.span(padded).kept.tolist()


def test_radius_is_where_the_statistic_reaches_the_threshold():
    white = ((DARWIN - DARWIN.mean()) / DARWIN.std())[None]
    slopes = np.full((1, 15), 15**-0.5)
    for threshold in (0.01, 3.84, 60):
        r = solver.radius(white, slopes, threshold)
        assert damped_newton((white - r * slopes).T) == pytest.approx(threshold, rel=1e-8)


def test_adjusted_scores_always_surround_zero():
    z = DARWIN[None] + 100
    assert solver.solve(z).statistic == np.inf
    expected = damped_newton(np.append(z, -np.log(15) / 2 * z.mean())[:, None])
    assert solver.solve(solver.adjust(z)).statistic == pytest.approx(expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_unusable_scores_raise(bad):
    with pytest.raises(RuntimeError, match="must be finite"):
        solver.solve(np.array([[1.0, -1, bad, 2]]))


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("adjusted", [False, True])
def test_resampled_statistics_match_plain_newton(adjusted, d):
    z = scores_inside(2, d)
    z -= z.mean(axis=1, keepdims=True)
    draws = np.random.default_rng(0).integers(40, size=(20, 40))
    expected = []
    for drawn in z.T[draws]:
        mean = drawn.mean(axis=0)
        completed = np.vstack([drawn, -np.log(40) / 2 * mean]) if adjusted else drawn
        expected.append(np.sign(mean[0]) * damped_newton(completed))
    assert solver.resampled(z, draws, adjusted) == pytest.approx(expected)
