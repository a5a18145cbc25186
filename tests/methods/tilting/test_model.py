"""`Model.from_sample` through the methods that take a model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import lostat
from lostat import Model

SKEWED = np.random.default_rng(3).lognormal(size=30)
PAIRS = np.random.default_rng(4).exponential(size=(30, 2))
QUICK = {"n_resamples": 300, "rng": 1}


def mean(x, w):
    return w @ x


def ratio(x, w):
    return (w @ x[:, 0]) / (w @ x[:, 1])


def weighted_median(x, w):
    order = np.argsort(x)
    return x[order][np.searchsorted(np.cumsum(w[order]), 0.5)]


MEAN = Model.from_sample(mean, vectorized=True)


def limits(data, model):
    return lostat.interval(data, model, **QUICK).confidence_interval


def test_loci_widens_the_basic_bootstrap_towards_the_long_tail():
    result = lostat.loci(SKEWED, MEAN, **QUICK)
    (low, high), basic = result.confidence_interval, result.bootstrap_interval
    assert SKEWED.min() <= low <= basic.low < basic.high < high < SKEWED.max()


@pytest.mark.parametrize("method", ["basic", "percentile"])
def test_at_the_fit_it_is_the_ordinary_bootstrap(method):
    ours = lostat.bootstrap.interval(SKEWED, MEAN, method=method, n_resamples=20_000, rng=1)
    theirs = stats.bootstrap((SKEWED,), np.mean, method=method, n_resamples=20_000, rng=1)
    assert ours.confidence_interval == pytest.approx(
        theirs.confidence_interval, abs=0.15 * theirs.standard_error
    )


@pytest.mark.parametrize("sample", [SKEWED, -SKEWED, PAIRS[:, 0]])
def test_the_limits_of_a_mean_match_an_inversion_by_hand(sample):
    rng, n = np.random.default_rng(0), len(sample)

    def t_statistics(x, value):
        return (x.mean(axis=-1) - value) / x.std(axis=-1) * np.sqrt(n)

    def simulated(value):
        rate = optimize.brentq(lambda t: special.softmax(t * sample) @ sample - value, -99, 99)
        weights = special.softmax(rate * sample)
        return t_statistics(rng.choice(sample, (20_000, n), p=weights), value)

    low, high = lostat.interval(sample, MEAN, n_resamples=20_000, rng=1).confidence_interval
    for limit, sign in ((low, 1), (high, -1)):
        observed = sign * t_statistics(sample, limit)
        tails = [np.mean(sign * simulated(value) >= observed) for value in (limit, sample.mean())]
        assert max(tails) == pytest.approx(0.025, abs=0.006)


def test_for_a_normal_sample_it_is_nearly_the_t_interval():
    x = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    result = lostat.interval(x, MEAN, value=0.25, n_resamples=10_000, rng=1)
    student = stats.ttest_1samp(x, 0.25)
    assert result.confidence_interval == pytest.approx(student.confidence_interval(), rel=0.08)
    assert result.pvalue == pytest.approx(student.pvalue, abs=0.025)


def test_a_limit_that_the_sample_cannot_give_has_a_note():
    with pytest.warns(lostat.LostatWarning, match="too many ties"):
        result = lostat.interval([1] * 2 + [0] * 18, MEAN, rng=1)
    assert result.notes[-1].startswith("the upper limit is the furthest")
    assert result.confidence_interval.high == pytest.approx(1, abs=0.02)


def entropy(classes, w):
    return special.entr(np.bincount(classes.astype(int), w, 4)).sum()


@pytest.mark.parametrize(
    ("statistic", "near", "clear"),
    [
        (entropy, np.repeat(range(4), [14, 12, 10, 12]), np.repeat(range(4), [60, 20, 12, 8])),
        (lambda x, w: 1 / (w @ x), SKEWED - SKEWED.mean() + 0.1, np.linspace(3, 5, 30)),
        (lambda x, w: (w @ x) ** 2, SKEWED - SKEWED.mean() + 0.1, np.linspace(3, 5, 30)),
    ],
)
def test_a_statistic_near_its_extreme_or_a_pole_has_a_note(statistic, near, clear):
    model = Model.from_sample(statistic)
    with pytest.warns(lostat.LostatWarning) as raised:
        limits(near, model)
    assert any("far from linear" in str(warning.message) for warning in raised)
    assert lostat.interval(clear, model, **QUICK).notes == ()


def test_resamples_are_rows_of_the_data_and_have_the_target_that_was_asked_for():
    model = Model.from_sample(ratio, vectorized=True)
    stack = model.simulate([1.5], PAIRS, np.random.default_rng(0), 3000)
    assert stack.shape == (3000, 30, 2) and type(stack[0]) is np.ndarray
    assert set(map(tuple, stack[0])) <= set(map(tuple, PAIRS))
    assert np.divide(*stack.mean(axis=(0, 1))) == pytest.approx(1.5, rel=0.02)
    # A part of the stack has lost its weights, and is evaluated row by row.
    assert model.fit(stack)[:20] == pytest.approx(model.fit(stack[:20]))
    errors = model.standard_error(stack[:20])
    assert model.standard_error(stack)[:20] == pytest.approx(errors, rel=3e-3)


def test_plain_and_vectorized_statistics_and_any_order_of_rows_agree():
    expected = limits(PAIRS, Model.from_sample(ratio, vectorized=True))
    assert limits(PAIRS, Model.from_sample(ratio)) == pytest.approx(expected)
    assert limits(PAIRS[::-1], Model.from_sample(ratio, vectorized=True)) == pytest.approx(expected)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e150, 0), (1, 1e7)])
def test_units_do_not_matter(unit, origin):
    found = np.array(limits(origin + unit * SKEWED, MEAN))
    assert (found - origin) / unit == pytest.approx(limits(SKEWED, MEAN), rel=5e-3)


def test_a_data_frame_keeps_its_columns():
    frame = pd.DataFrame({"cost": PAIRS[:, 0], "days": PAIRS[:, 1], "site": ["a", "b"] * 15})
    frame.index += 100
    model = Model.from_sample(lambda x, w: (w @ x["cost"]) / (w @ x.days), vectorized=True)
    assert limits(frame, model) == pytest.approx(
        limits(PAIRS, Model.from_sample(ratio, vectorized=True))
    )
    assert limits(frame["cost"], MEAN) == limits(PAIRS[:, 0].tolist(), MEAN)


def test_it_passes_the_checks_of_a_model_and_pickles():
    lostat.check_model(MEAN, SKEWED, rng=1)
    assert limits(SKEWED, pickle.loads(pickle.dumps(MEAN))) == limits(SKEWED, MEAN)


def test_workers_give_the_same_limits():
    model = Model.from_sample(lambda x, w: w @ x, vectorized=True)
    assert lostat.interval(SKEWED, model, workers=2, **QUICK).confidence_interval == limits(
        SKEWED, MEAN
    )


def test_an_audit_draws_from_the_tilts_and_knows_their_truth():
    def t_interval(data):
        half = 2.0 * data.std(ddof=1) / np.sqrt(60)
        return {"low": data.mean() - half, "high": data.mean() + half}

    methods = {"t": t_interval}
    symmetric = stats.norm.ppf(np.linspace(0.01, 0.99, 60))
    found = lostat.audit(symmetric, MEAN, methods, replications=300, workers=0, rng=1)
    assert np.ptp(found.points) > 3 * stats.sem(symmetric)
    assert found.summary().coverage.item() == pytest.approx(0.95, abs=0.045)
    assert found.summary().worst_coverage.item() == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize(
    ("data", "statistic", "message"),
    [
        (SKEWED, lambda x, w: x.mean(), "does not change with the weights"),
        (np.full(9, 0.1), mean, "not constant"),
        (SKEWED, weighted_median, "empirical.quantile"),
        (SKEWED[1:], weighted_median, "empirical.quantile"),
        (SKEWED, lambda x, w: np.cov(x, aweights=w), "ddof"),
        (SKEWED, lambda x, w: (w @ x) / (w @ PAIRS[:, 0]), "data outside x"),
        (PAIRS, mean, "one number"),
        (SKEWED, lambda x, w: np.log(-(w @ x)), "NaN|not finite"),
        (np.append(SKEWED, np.nan), mean, r"data\[30\] is nan"),
        (pd.DataFrame({"a": ["x", None, "y"]}), mean, "missing values"),
        ((SKEWED, SKEWED), mean, "column_stack"),
        ([1.0, 2.0], mean, "at least 3"),
    ],
)
def test_what_it_cannot_serve_is_refused(data, statistic, message):
    with pytest.raises(ValueError, match=message):
        limits(data, Model.from_sample(statistic))


def test_a_statistic_of_the_wrong_form_is_refused():
    with pytest.raises(TypeError, match="must be a function"):
        Model.from_sample("mean")
    with pytest.raises(TypeError, match="weights"):
        Model.from_sample(np.mean)
    with pytest.raises(ValueError, match="a number for each"):
        limits(SKEWED, Model.from_sample(lambda x, w: np.sum(w * x), vectorized=True))
