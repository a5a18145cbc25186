import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.nonparametric.kernel_regression import KernelReg

import lostat
from lostat.models import RegressionArgmin
from lostat.models.argmin import kernel as argmin_kernel

MODEL = RegressionArgmin()
X = (np.arange(30) + 0.5) / 30
Y = np.abs(X - 0.4) + np.random.default_rng(1).normal(0, 0.15, 30)
GRID = np.linspace(0, 1, 101)


def smoother(places, x):
    weights = np.maximum(1 - ((places[:, None] - x) / (len(x) ** -0.2 / 5)) ** 2, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def test_fit_matches_the_smoother_matrix():
    S = smoother(X, X)
    sigma = np.sqrt(np.sum((Y - S @ Y) ** 2) / (30 - 2 * np.trace(S) + np.trace(S.T @ S)))
    expected = [GRID[(smoother(GRID, X) @ Y).argmin()], *S @ Y, sigma]
    assert RegressionArgmin(domain=(0, 1)).fit((X, Y)) == pytest.approx(expected)


def test_fit_matches_statsmodels_on_unsorted_tied_x():
    rng = np.random.default_rng(2)
    x = rng.integers(0, 40, 120).astype(float)
    y = np.cos(x / 8) + rng.normal(0, 0.3, 120)
    peer, grid = KernelReg(y, x, "c", "lc", bw=[4.0], rng=0), np.linspace(x.min(), x.max(), 101)
    theta = RegressionArgmin(bandwidth=4, kernel="gaussian").fit((x, y))
    assert theta[:-1] == pytest.approx([grid[peer.fit(grid)[0].argmin()], *peer.fit(x)[0]])


@given(st.integers(0, 10**6), st.integers(1, 200), st.sampled_from([0, 1e-3, 1, 1e3]))
def test_kernel_matches_numpy(seed, count, sigma):
    rng = np.random.default_rng(seed)
    curves, sigmas = rng.normal(size=(3, 101)), sigma * rng.random(3)
    if seed % 3:  # valleys, whose ends the kernel skips
        curves = 4 * np.abs(GRID - rng.random((3, 1)))
    matrix = smoother(GRID, X) if seed % 2 else rng.normal(size=(101, 30))  # banded, or full
    normals = rng.normal(size=(30, (count + 1) // 2)).astype(np.float32)
    factor, noise = argmin_kernel.NoiseFactor.of(matrix), matrix @ normals
    counts = np.zeros((3, 101), np.int64)
    heights = argmin_kernel.fixed_point_curves(curves, sigmas, factor.largest)
    argmin_kernel.count_argmins(heights, factor, normals, count, counts)
    both = np.hstack([noise, -noise])[:, :count]
    lowest = (curves[:, :, None] + sigmas[:, None, None] * both).argmin(axis=1)
    np.testing.assert_array_equal(counts, [np.bincount(row, minlength=101) for row in lowest])


def test_box_muller_matches_numpy():
    ends = [0, 1, 2**30 - 1, 2**30, 2**31, 3 * 2**30, 2**32 - 1]
    random = np.random.default_rng(1).integers(2**31, size=(2, 10_000)) * [[1], [2]]
    radii, angles = np.hstack([random, np.reshape(np.meshgrid(ends, ends), (2, -1))])
    found = np.empty((2, len(radii)), np.float32)
    argmin_kernel._box_muller(radii.astype(np.uint32), angles.astype(np.uint32), *found)
    pairs = np.sqrt(-2 * np.log((radii + 0.5) / 2**32)) * np.exp(2j * np.pi * angles / 2**32)
    tolerance = np.where(radii < 2**32 - 1, 2e-6, 2e-5)  # in single precision that u is 1
    assert (np.abs(found - [pairs.real, pairs.imag]) < tolerance).all()


def test_normals_are_normal_and_uncorrelated():
    normals = argmin_kernel.standard_normal(np.random.default_rng(1), 5, 40_001)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert np.cov(normals) == pytest.approx(np.eye(5), abs=0.03)


@pytest.mark.parametrize("n", [30, 150])  # past 101 values of x, the noise has fewer dimensions
def test_quantiles_match_plain_resampling(n):
    x, levels = (np.arange(n) + 0.5) / n, np.array([0.025, 0.5, 0.975])
    theta, rng = np.array([0.45, *np.abs(x - 0.4), 0.3]), np.random.default_rng(1)
    row = RegressionArgmin(domain=(0, 1)).pivot_quantiles(
        theta[None], (x, x), levels, n_resamples=20_001, rng=rng
    )[0]
    samples = rng.normal(theta[1:-1], 0.3, (20_000, n))
    pivots = 0.45 - GRID[(samples @ smoother(GRID, x).T).argmin(axis=1), None]
    error = 4 * np.sqrt(2 * levels * (1 - levels) / 20_000)
    assert ((pivots <= row + 1e-9).mean(axis=0) > levels - error).all()
    assert ((pivots < row - 1e-9).mean(axis=0) < levels + error).all()


def test_workers_give_the_same_rows():
    one, two = (lostat.loci((X, Y), MODEL, rng=1, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one.trial_quantiles, two.trial_quantiles)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_interval_follows_units_and_origin(unit, origin):
    base = lostat.loci((X, Y), MODEL, rng=1).confidence_interval
    moved = lostat.loci((X * unit + origin, Y / unit + origin), MODEL, rng=1).confidence_interval
    assert (np.array(moved) - origin) / unit == pytest.approx(base, abs=1e-6)


@pytest.mark.parametrize(
    "x",
    [
        np.repeat(2.0 ** np.arange(8), 4),
        np.r_[np.linspace(0, 3, 20), np.linspace(13, 16, 20)],
        np.random.default_rng(1).uniform(0, 20, 3000),
    ],
)
def test_uneven_gapped_and_large_designs_find_the_minimum(x):
    y = np.sqrt(1 + (x - 8) ** 2) + np.random.default_rng(1).normal(0, 0.3, len(x))
    low, high = lostat.loci((x, y), MODEL, rng=1).confidence_interval
    assert x.min() <= low <= 8 <= high < x.max()


def test_log_density_matches_scipy():
    theta = np.array([0.5, *X, 0.3])
    expected = stats.norm.logpdf(Y, X, 0.3).sum()
    assert MODEL.log_density(theta, (X, Y[None])) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, np.ones(30)), {}, "y is constant"),
        ((X > 0.5, Y), {}, "3 distinct x"),
        ((X[:4], Y[:4]), {}, "at least 5"),
        ((X, np.append(Y[1:], np.inf)), {}, r"y\[29\] is inf"),
        ((X, Y), {"domain": (0.2, 1)}, "outside the domain"),
        ((X, Y), {"domain": (0, None)}, "must be finite"),
        ((X, Y), {"bandwidth": 0}, "bandwidth"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        lostat.loci(data, RegressionArgmin(**options))
