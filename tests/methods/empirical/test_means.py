import pickle

import numpy as np
import pandas as pd
import pytest
from el_oracles import DARWIN, damped_newton
from hypothesis import given
from hypothesis import strategies as st
from notes import allow_notes
from scipy import stats
from statsmodels.emplike.descriptive import DescStat

from lostat import empirical
from lostat.methods.empirical import solver

seeds = st.integers(0, 2**32)
PAIRS = np.random.default_rng(0).exponential(size=(25, 2))
CHI2 = stats.chi2.ppf(0.95, 1)


def test_reference_values():
    result = empirical.mean(DARWIN.tolist(), 0)
    assert (result.statistic, result.pvalue) == pytest.approx((3.559892, 0.059192), abs=6e-7)
    assert result.confidence_interval == pytest.approx((-0.115043, 4.650210), abs=6e-7)
    greater = empirical.mean(pd.Series(DARWIN), 0, alternative="greater")
    assert greater.pvalue == pytest.approx(0.029596, abs=6e-7)


@given(seeds, st.integers(20, 300))
def test_scalar_mean_matches_statsmodels(seed, n):
    x = np.random.default_rng(seed).gamma(3, size=n)
    value = x.mean() + x.std() / n**0.5
    statistic, pvalue, weights = DescStat(x).test_mean(value, True, result_object=False)
    result = empirical.mean(x, value)
    assert (result.statistic, result.pvalue) == pytest.approx((statistic, pvalue), abs=1e-6)
    assert result.weights == pytest.approx(weights.ravel(), abs=1e-6)
    assert result.confidence_interval == pytest.approx(DescStat(x).ci_mean(), abs=1e-6)


@given(seeds, st.integers(2, 4))
def test_vector_mean_matches_statsmodels(seed, d):
    x = np.random.default_rng(seed).normal(size=(60, d))
    expected = DescStat(x).mv_test_mean(np.zeros(d), result_object=False)
    result = empirical.mean(pd.DataFrame(x), np.zeros(d))
    assert (result.statistic, result.pvalue) == pytest.approx(expected, abs=1e-6)


@given(seeds, st.sampled_from(["chi2", "f", "bartlett", "bootstrap"]), st.booleans())
def test_affine_invariance(seed, calibration, adjusted):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.choice([-12, 0, 12], size=2)
    mixing, shift = rng.normal(size=(2, 2)) * units, 100 * rng.normal(size=2) * units
    options = {"calibration": calibration, "adjusted": adjusted and calibration != "bartlett"}
    options |= {"n_resamples": 39, "rng": 1}
    plain = empirical.mean(PAIRS, [1, 1], **options)
    moved = empirical.mean(PAIRS @ mixing + shift, mixing.sum(axis=0) + shift, **options)
    assert (moved.statistic, moved.pvalue) == pytest.approx((plain.statistic, plain.pvalue))
    expected = plain.region.volume * abs(np.linalg.det(mixing))
    assert moved.region.volume == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_spread_of_units_near_1e12():
    x = np.round(DARWIN * 8)
    plain, moved = empirical.mean(x, 1), empirical.mean(x + 1e12, 1e12 + 1)
    assert moved.statistic == pytest.approx(plain.statistic, rel=1e-12)
    limits = np.subtract(moved.confidence_interval, 1e12)
    assert limits == pytest.approx(plain.confidence_interval, abs=3e-4)


@allow_notes("no positive weights")
@pytest.mark.parametrize("value", [-8.4, 9.3, 100])
def test_the_edge_of_the_hull_and_beyond_are_impossible(value):
    result = empirical.mean(DARWIN, value)
    assert (result.statistic, result.pvalue, result.weights) == (np.inf, 0, None)
    assert "no positive weights" in result.notes[0]
    assert empirical.mean(DARWIN, value, alternative="less").pvalue == (value < 0)


@allow_notes("cannot give the estimate")
def test_one_success_in_a_hundred_gives_the_binomial_likelihood_ratio():
    limits = empirical.mean([1] + [0] * 99).confidence_interval
    falls = stats.binom.logpmf(1, 100, 0.01) - stats.binom.logpmf(1, 100, limits)
    assert 2 * falls == pytest.approx([CHI2, CHI2])
    resampled = empirical.mean([1] + [0] * 99, calibration="bootstrap", rng=1)
    assert resampled.confidence_interval == pytest.approx((0, 1))
    assert "cannot give the estimate" in resampled.notes[0]


@allow_notes("constant", "no positive weights")
@pytest.mark.parametrize("calibration", ["chi2", "f", "bartlett", "bootstrap"])
def test_constant_data(calibration):
    result = empirical.mean([0.1] * 7, 0.1, calibration=calibration)
    assert (result.statistic, result.pvalue, result.confidence_interval) == (0, 1, (0.1, 0.1))
    assert "constant" in result.notes[0]
    assert empirical.mean([0.1] * 7, 0.2, calibration=calibration).pvalue == 0


@allow_notes("vary in only")
@pytest.mark.parametrize("adjusted", [False, True])
def test_collinear_columns_lower_the_degrees_of_freedom(adjusted):
    x = np.column_stack([PAIRS, PAIRS @ [0.1, 0.7] + 5, np.full(25, 0.3)])
    result = empirical.mean(x, [1, 1, 5.8, 0.1 + 0.2], adjusted=adjusted)
    assert result.df == 2
    assert result.pvalue == pytest.approx(empirical.mean(PAIRS, [1, 1], adjusted=adjusted).pvalue)
    assert result.region.volume == 0
    assert result.region.statistic([1, 1, 5.801, 0.3]) == np.inf


@allow_notes("vary in only")
@given(seeds, st.integers(10, 5000))
def test_rounding_of_the_mean_adds_no_degree_of_freedom(seed, n):
    rng = np.random.default_rng(seed)
    binary = rng.normal(size=2)[np.minimum(np.arange(n), 1)]
    assert empirical.mean(np.c_[binary, binary**2]).df == 1
    pairs = rng.normal(size=(n, 2))
    pairs[0] *= 1000
    assert empirical.mean(np.c_[pairs, pairs @ rng.normal(size=2) + 1]).df == 2


def test_f_and_bartlett_calibrations_match_their_formulas():
    statistic = damped_newton(PAIRS - 1)
    f = empirical.mean(PAIRS, [1, 1], calibration="f")
    assert f.pvalue == pytest.approx(stats.f.sf(statistic * 23 / (2 * 24), 2, 23))
    centered = PAIRS - PAIRS.mean(axis=0)
    inner = centered @ np.linalg.solve(np.cov(PAIRS.T, ddof=0), centered.T)
    factor = (np.mean(np.diag(inner) ** 2) / 2 - np.mean(inner**3) / 3) / 2
    bartlett = empirical.mean(PAIRS, [1, 1], calibration="bartlett")
    assert bartlett.pvalue == pytest.approx(stats.chi2.sf(statistic / (1 + factor / 25), 2))


def test_bootstrap_calibration_matches_a_plain_loop():
    x, rng = PAIRS[:, 0], np.random.default_rng(5)
    draws = [damped_newton(rng.choice(x, (25, 1)) - x.mean()) for _ in range(99)]
    result = empirical.mean(x, 1, calibration="bootstrap", n_resamples=99, rng=5)
    assert result.pvalue == (np.sum(np.array(draws) >= result.statistic) + 1) / 100
    assert result.profile(result.confidence_interval) == pytest.approx([sorted(draws)[-5]] * 2)


@pytest.mark.parametrize("calibration", ["chi2", "f", "bartlett", "bootstrap"])
@pytest.mark.parametrize("level", [0.3, 0.9])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_limits_are_where_the_test_starts_to_reject(calibration, level, alternative):
    options = {"calibration": calibration, "alternative": alternative, "n_resamples": 99, "rng": 1}
    limits = empirical.mean(DARWIN, confidence_level=level, **options).confidence_interval
    assert np.isinf(limits).tolist() == [alternative == "less", alternative == "greater"]
    for limit, outward in zip(limits, (-1e-5, 1e-5), strict=True):
        if np.isfinite(limit):
            assert empirical.mean(DARWIN, limit + outward, **options).pvalue <= 1 - level + 1e-12
            assert empirical.mean(DARWIN, limit - outward, **options).pvalue > 1 - level


def test_adjusted_likelihood():
    def statistic(value):
        z = DARWIN - value
        return damped_newton(np.append(z, -np.log(15) / 2 * z.mean())[:, None])

    result = empirical.mean(DARWIN, 20, adjusted=True)
    assert result.statistic == pytest.approx(statistic(20))
    assert [statistic(limit) for limit in result.confidence_interval] == pytest.approx([CHI2] * 2)
    assert solver.adjusted_ceiling(15) == pytest.approx(statistic(1e8))


@allow_notes("no value is rejected")
@pytest.mark.parametrize("method", [empirical.mean, empirical.variance])
def test_adjusted_likelihood_of_five_observations_rejects_nothing(method):
    result = method(DARWIN[:5], adjusted=True)
    assert result.confidence_interval.high == np.inf
    assert "no value is rejected" in result.notes[0]


def test_region_contours_and_volume():
    result = empirical.mean(PAIRS)
    for level in (0.5, 0.9999):
        curve = result.region.boundary(9, confidence_level=level)
        expected = [stats.chi2.ppf(level, 2)] * 9
        assert [damped_newton(PAIRS - point) for point in curve] == pytest.approx(expected)
        assert result.profile(curve) == pytest.approx(expected)
    u, v = result.region.boundary(1000).T
    assert abs(u[:-1] @ v[1:] - u[1:] @ v[:-1]) / 2 == pytest.approx(result.region.volume, rel=1e-4)
    assert result.confidence_interval is None


def test_the_interval_waits_to_be_read_and_ignores_edits(monkeypatch):
    x = DARWIN.copy()
    with monkeypatch.context() as patch:
        patch.delattr(solver, "radius")
        result = empirical.mean(x, 0)
    x[:] = 0
    restored = pickle.loads(pickle.dumps(result))
    assert restored.confidence_interval == empirical.mean(DARWIN).confidence_interval


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, np.nan, 2], {}, r"x\[1\] is nan"),
        (DARWIN, {"value": np.nan}, "value is nan"),
        ([1], {}, "more observations"),
        (np.eye(3), {}, "more observations"),
        (PAIRS, {"value": 0}, "2 number"),
        (PAIRS, {"alternative": "less"}, "scalar target"),
        (DARWIN, {"calibration": "t"}, "calibration must be one of"),
        (DARWIN, {"calibration": "bartlett", "adjusted": True}, "choose one"),
        (DARWIN, {"calibration": "bootstrap", "n_resamples": 5}, "at least 19"),
        (DARWIN * 1e307, {}, "rescale"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        empirical.mean(x, **options)
