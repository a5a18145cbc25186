"""The contract of results, over every family."""

import pickle
import warnings
from html import escape

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lostat
from lostat import conditional, empirical, likelihood, lyapunov, restricted, smoothing
from lostat.methods.results import IntervalResult, Result, SetResult

DARWIN = np.array([6.1, -8.4, 1, 2, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7, 3, 9.3, 7.5, -6])
LINE = np.linspace(0, 1, 15)
DESIGN = np.column_stack([np.ones(15), LINE])
PAIRS = np.column_stack([DARWIN + 5, LINE - 0.45])
OUTLIER = np.append(DARWIN, 1e4)
LEVEL = {"confidence_level": 0.9}
UNIT = {"start": 0.5, "bounds": (0, 1), **LEVEL}


def binomial(p, successes):
    return special.xlogy(successes, p) + special.xlog1py(10 - successes, -p)


def fieller(means, ratio):
    return 2 * special.ndtr(-abs(means[0] - ratio * means[1]) / np.hypot(1, ratio))


def ratio_equation(theta, pairs):
    return pairs[:, 0] - theta * pairs[:, 1]


def orbit(a):
    values = [0.3]
    for _ in range(200):
        values.append(a * values[-1] * (1 - values[-1]))
    return np.array(values[100:])


def normal_draws(theta, x, rng, size):
    return rng.normal(theta[0], 5, (size, len(x)))


def means(stack):
    return stack.mean(axis=1)


def first(thetas):
    return thetas[:, 0]


def total(stack):
    return stack.sum(axis=1)


MODEL = lostat.Model(means, normal_draws, first, vectorized=True)
SEEDED = {"n_resamples": 200, "rng": 1}
BOXED = {"confidence_set": lambda x: (x.mean() - 4, x.mean() + 4), "gamma": 0.002, **SEEDED}
FEW = {"n_resamples": 5, "rng": 1}
PLAIN = {
    "loci": lambda: lostat.loci(DARWIN, MODEL, **SEEDED, **LEVEL),
    "interval": lambda: lostat.interval(DARWIN, MODEL, value=0, **SEEDED, **LEVEL),
    "lot": lambda: lostat.lot(DARWIN, MODEL, total, **SEEDED),
    "bootstrap": lambda: lostat.bootstrap.interval(DARWIN, MODEL, **SEEDED, **LEVEL),
    "guaranteed": lambda: lostat.guaranteed.interval(DARWIN, MODEL, **BOXED, **LEVEL),
    "guaranteed-test": lambda: lostat.guaranteed.test(DARWIN, MODEL, total, **BOXED),
    "bootstrap-test": lambda: lostat.bootstrap.test(DARWIN, MODEL, total, **SEEDED),
    "ratio": lambda: likelihood.ratio_interval(7, binomial, 0.5, **UNIT),
    "wald": lambda: likelihood.wald_interval(7, binomial, **UNIT),
    "generalized": lambda: likelihood.generalized_normal_location(DARWIN, 2, **LEVEL),
    "invert": lambda: likelihood.invert(
        DARWIN, stats.ttest_1samp, bounds=(-9, 9), points=9, **LEVEL
    ),
    "el": lambda: empirical.mean(DARWIN, 0, **LEVEL),
    "el-one-sided": lambda: empirical.variance(DARWIN, alternative="less", **LEVEL),
    "el-vector": lambda: empirical.mean(PAIRS, **LEVEL),
    "el-region": lambda: empirical.mean(PAIRS, **LEVEL).region,
    "restricted": lambda: restricted.region(DESIGN, DARWIN, **LEVEL),
    "conditional": lambda: conditional.interval(DARWIN, **LEVEL),
    "conditional-vector": lambda: conditional.interval(
        DARWIN, DESIGN, method="residual-bootstrap", rng=1, **LEVEL
    ),
    "pitman": lambda: conditional.pitman(DARWIN, density=stats.norm(0, 5)),
    "polysampling": lambda: conditional.polysample(DARWIN, confrontation=[2.0, 4.0]),
    "density": lambda: smoothing.density(DARWIN),
    "regression": lambda: smoothing.regression(LINE, DARWIN, bandwidth=0.3),
    "cdf": lambda: smoothing.conditional_cdf(LINE, DARWIN, 0.5, bandwidth=0.3),
    "exponent": lambda: lyapunov.exponent(orbit(3.9)),
    "chaos": lambda: lyapunov.test(orbit(3.9), rng=1),
}
NOTED = {
    "loci-few": lambda: lostat.loci(DARWIN, MODEL, **FEW, **LEVEL),
    "interval-few": lambda: lostat.interval(DARWIN, MODEL, n_resamples=30, rng=1, **LEVEL),
    "bootstrap-few": lambda: lostat.bootstrap.interval(DARWIN, MODEL, **FEW, **LEVEL),
    "ratio-on-bound": lambda: likelihood.ratio_interval(0, binomial, **UNIT),
    "invert-rays": lambda: likelihood.invert((5, 1), fieller, start=5, **LEVEL),
    "invert-empty": lambda: likelihood.invert((5, 1), fieller, bounds=(-1, 1), **LEVEL),
    "el-impossible": lambda: empirical.mean(DARWIN, 100, **LEVEL),
    "el-constant": lambda: empirical.mean([2.0] * 5, **LEVEL),
    "el-quantile": lambda: empirical.quantile(DARWIN, 0.95, **LEVEL),
    "el-collinear": lambda: empirical.mean(np.c_[DARWIN, 2 * DARWIN], **LEVEL),
    "el-rays": lambda: empirical.estimating_equations(PAIRS, ratio_equation, start=50, **LEVEL),
    "restricted-singular": lambda: restricted.region(
        np.c_[DESIGN, LINE == 0], DARWIN, method="case-bootstrap", rng=1, **LEVEL
    ),
    "conditional-outlier": lambda: conditional.interval(OUTLIER, **LEVEL),
    "polysampling-outlier": lambda: conditional.polysample(OUTLIER, confrontation=[2.0, 4.0]),
    "density-ties": lambda: smoothing.density(np.repeat([0.0, 1, 2], 30), bandwidth="cv"),
    "regression-narrow": lambda: smoothing.regression(LINE, DARWIN, bandwidth=1e-4),
    "cdf-outside": lambda: smoothing.conditional_cdf(LINE, DARWIN, 1.1, bandwidth=0.3),
    "exponent-zero": lambda: lyapunov.exponent([0.5, 1, 0, 0], lambda y: 4 - 8 * y),
    "chaos-one-sign": lambda: lyapunov.test(orbit(2.8), 0.8, rng=1),
}
CALLS = PLAIN | NOTED


def call(name):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = CALLS[name]()
        repr(result)  # some intervals are sought only when they are read
    return result, raised


@pytest.mark.parametrize("name", CALLS)
def test_a_result_keeps_the_contract(name):
    result, raised = call(name)
    assert isinstance(result, Result)
    assert type(result.notes) is tuple
    assert bool(result.notes) == (name in NOTED)
    assert sorted(str(warning.message) for warning in raised) == sorted(result.notes)
    assert all(w.category is lostat.LostatWarning and w.filename == __file__ for w in raised)

    text, page = repr(result), result._repr_html_()
    assert "\n\n" not in text and len(text) < 900 and "object at" not in text
    assert "<table" in page and "np.float64" not in page + text
    assert all(escape(note) in page and repr(note) in text for note in result.notes)
    assert repr(pickle.loads(pickle.dumps(result))) == text

    has_set = hasattr(result, "confidence_interval") or hasattr(result, "volume")
    assert isinstance(result, SetResult) == has_set
    if has_set:
        assert result.confidence_level == 0.9
        assert result.is_empty is name.endswith("empty")
        if hasattr(result, "estimate") and not result.is_empty:
            assert np.all(result.contains(result.estimate))
    if isinstance(result, IntervalResult):
        check_pieces(result)
    else:
        assert np.ndim(getattr(result, "confidence_interval", None)) != 1


def check_pieces(result):
    ends = np.ravel(result.pieces)
    assert np.all(np.diff(ends) >= 0)
    assert result.is_empty == (not len(ends))
    if len(ends):
        assert tuple(result.confidence_interval) == (ends[0], ends[-1])
    for low, high in result.pieces:
        for end, outside in ((low, -1), (high, 1)):
            if np.isfinite(end):
                assert result.contains(end)
                assert not result.contains(end + outside * 1e-9 * (1 + abs(end)))


@pytest.mark.parametrize("shift", [0.36, 0.4, 0.45, 0.49, 0.6])
def test_an_empirical_ratio_with_a_weak_denominator_is_two_rays(shift):
    pairs = np.column_stack([DARWIN + 5, LINE - shift])
    result = empirical.estimating_equations(pairs, ratio_equation, start=1)
    with pytest.warns(lostat.LostatWarning, match="spans the gap"):
        (first, left), (right, last) = result.pieces
    assert (first, last) == (-np.inf, np.inf)
    for limit in (left, right):
        at_limit = empirical.mean(ratio_equation(limit, pairs), 0)
        assert at_limit.pvalue == pytest.approx(0.05, abs=1e-6)


def test_a_users_text_stays_text_in_a_notebook():
    columns = pd.DataFrame(DESIGN, columns=["<script>", "b"])
    page = restricted.region(columns, DARWIN)._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page


def test_an_inverted_test_passes_on_only_the_notes_of_accepted_values():
    found = likelihood.invert(DARWIN, empirical.mean, bounds=(-20, 20), points=21)
    assert found.notes == ()
    with pytest.warns(lostat.LostatWarning, match="beyond all 15") as raised:
        found = likelihood.invert(
            DARWIN, lambda x, value: empirical.quantile(x, 0.9, value), bounds=(-20, 20), points=21
        )
    assert len(raised) == len(found.notes) == 1
