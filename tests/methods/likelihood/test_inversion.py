import numpy as np
import pytest
from el_oracles import DARWIN
from notes import allow_notes
from scipy import special, stats

from lostat import empirical
from lostat.likelihood import invert


def t_test(x, value):
    return 2 * special.stdtr(len(x) - 1, -abs(x.mean() - value) * (len(x) - 1) ** 0.5 / x.std())


def test_t_test_inverts_to_the_t_interval():
    expected = stats.ttest_1samp(DARWIN, 0)
    assert (expected.statistic, expected.pvalue) == pytest.approx((2.142152, 0.050246), abs=1e-6)
    found = invert(DARWIN, stats.ttest_1samp, bounds=(-20, 20), points=11)
    assert found.pieces == (found.confidence_interval,)
    assert found.confidence_interval == pytest.approx(expected.confidence_interval())
    assert found.pvalues == pytest.approx([t_test(DARWIN, value) for value in found.values])
    assert found.notes == ()


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_set_far_narrower_than_the_grid_is_found(unit):
    x, expected = unit * DARWIN, stats.ttest_1samp(DARWIN, 0).confidence_interval()
    for search in ({"bounds": (-1e5 * unit, 1.7e5 * unit)}, {"start": 0}, {"start": x.mean()}):
        limits = invert(x, t_test, **search).confidence_interval
        assert np.divide(limits, unit) == pytest.approx(expected, abs=1e-7)


def test_empirical_likelihood_inverts_to_its_own_interval():
    found = invert(DARWIN, empirical.mean, start=2)
    assert found.confidence_interval == pytest.approx((-0.115043, 4.650210), abs=1e-6)


@allow_notes("reaches the bound")
def test_one_sided_binomial_test_gives_clopper_and_pearson():
    found = invert(7, lambda k, p: special.bdtrc(k - 1, 10, p), bounds=(0, 1))
    assert found.confidence_interval == pytest.approx((stats.beta.ppf(0.05, 7, 4), 1))
    assert "reaches the bound 1" in found.notes[0]


@allow_notes("2 pieces", "unbounded")
def test_fieller_set_is_two_rays():
    def ratio(means, value):
        return 2 * special.ndtr(-abs(means[0] - value * means[1]) / np.hypot(1, value))

    found, square = invert((5, 1), ratio, start=5), stats.chi2.ppf(0.95, 1)
    left, right = sorted(np.roots([1 - square, -10, 25 - square]))
    assert np.ravel(found.pieces) == pytest.approx([-np.inf, left, right, np.inf])
    assert [found.contains(v) for v in (-1e30, 0, 5)] == [True, False, True]
    assert "2 pieces" in found.notes[0]
    assert "unbounded" in found.notes[1]


@allow_notes("empty")
def test_an_empty_set_says_so():
    found = invert(DARWIN, t_test, bounds=(10, 20))
    assert (found.pieces, found.confidence_interval, found.contains(15)) == ((), None, False)
    assert "empty" in repr(found)


def test_a_pvalue_equal_to_the_level_rejects():
    def steps(_, value):
        return 0.5 if abs(value) < 1 else 0.1

    found = invert(None, steps, bounds=(-3, 3), confidence_level=0.9)
    assert found.confidence_interval == pytest.approx((-1, 1))


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        (t_test, {}, "finite bounds"),
        (t_test, {"bounds": (0, 1), "start": 2}, "outside the bounds"),
        (t_test, {"bounds": (0, np.nan)}, "low <= high"),
        (lambda x, v: np.nan, {"bounds": (0, 1)}, "p-value from 0 to 1; got nan"),
        (lambda x, v: v > 0, {"bounds": (0, 1)}, "got False"),
        (lambda x, v: (1.2, 0.3), {"bounds": (0, 1)}, "p-value from 0 to 1"),
    ],
)
def test_bad_input_is_named(test, options, message):
    with pytest.raises(ValueError, match=message):
        invert(DARWIN, test, **options)
