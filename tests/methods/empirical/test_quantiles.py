import numpy as np
import pytest
from el_oracles import DARWIN, damped_newton
from hypothesis import given
from hypothesis import strategies as st
from notes import allow_notes
from scipy import stats

from lostat import empirical


def test_reference_set_for_the_median_is_half_open():
    result = empirical.quantile(DARWIN, 0.5)
    assert (result.estimate, result.confidence_interval) == (3, (1.0, 6.1))
    accepted = result.profile([0.999, 1, 6.099, 6.1]) <= result.threshold
    assert accepted.tolist() == [False, True, True, False]


@allow_notes("beyond all")
@pytest.mark.parametrize(("q", "value"), [(0.5, 0), (0.25, 3.2), (0.9, 7)])
def test_statistic_matches_the_indicator_equation(q, value):
    result = empirical.quantile(DARWIN, q, value)
    assert result.statistic == pytest.approx(damped_newton((DARWIN[:, None] <= value) - q))
    assert result.weights[value >= DARWIN].sum() == pytest.approx(q)


@allow_notes("beyond all", "no positive weights", "cannot give the estimate")
@given(
    st.integers(0, 2**32),
    st.sampled_from([0.1, 0.5, 0.7]),
    st.sampled_from(["two-sided", "less", "greater"]),
    st.sampled_from([{}, {"adjusted": True}, {"calibration": "bartlett"}]),
    st.booleans(),
)
def test_interval_holds_the_values_that_the_test_accepts(seed, q, alternative, options, ties):
    x = np.random.default_rng(seed).normal(size=30).round(0 if ties else 8)
    low, high = empirical.quantile(x, q, alternative=alternative, **options).confidence_interval
    for value in np.r_[np.unique(x), np.unique(x) + 1e-9, -99]:
        pvalue = empirical.quantile(x, q, value, alternative=alternative, **options).pvalue
        assert value == high or (pvalue > 0.05) == (low <= value < high)


def test_bootstrap_calibration_approaches_the_binomial_law():
    result = empirical.quantile(DARWIN, 0.5, 1, calibration="bootstrap", n_resamples=9999, rng=1)
    assert result.pvalue == pytest.approx(stats.binomtest(4, 15).pvalue, abs=0.012)


@allow_notes("constant", "no positive weights")
def test_tied_and_constant_data():
    assert empirical.quantile([1] + [0] * 99, 0.5, 0).pvalue == 1
    constant = empirical.quantile([2] * 9, 0.5, 3)
    assert (constant.confidence_interval, constant.pvalue) == ((2, 2), 0)


@allow_notes("beyond all")
def test_a_quantile_beyond_the_data_is_flagged():
    assert "beyond all 15" in empirical.quantile(DARWIN, 0.95).notes[0]
    with pytest.raises(ValueError, match="every value"):
        _ = empirical.quantile(DARWIN, 0.9999).confidence_interval
    with pytest.raises(ValueError, match="between 0 and 1"):
        empirical.quantile(DARWIN, 50)
