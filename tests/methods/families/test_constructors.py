"""`from_law`, `from_curve` and `from_likelihood`, against intervals that are known exactly."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import lostat
from lostat import LostatWarning, Model
from lostat.methods.likelihood.base import Contrast, Coordinate
from lostat.methods.likelihood.labels import relabelled

X = np.array([4.1, 5.6, 3.2, 6.9, 5.0, 4.4])
POSITIVE = (0, None)
DOSES = np.repeat([0.5, 1, 2, 3, 4, 5], 2)
RATES = np.array([2.6, 2.2, 5.7, 4.9, 8.3, 9.6, 15, 14.5, 15.6, 14.8, 19.1, 20.1])


def normal(target):
    start = {"mean": 1, "sd": 1}
    return Model.from_law(lambda t: stats.norm(*t), target, start=start, bounds={"sd": POSITIVE})


def rate(s, vmax, km):
    return vmax * s / (km + s)


def assert_near(found, exact, share):
    np.testing.assert_allclose(found, exact, rtol=0, atol=share * np.ptp(exact))


def normal_mean():
    return X, normal("mean"), stats.ttest_1samp(X, 0).confidence_interval()


def variance():
    y = np.random.default_rng(0).normal(size=12)
    model = Model.from_curve(lambda x, mean: mean + 0 * x, range(12), "scale", start=[0])
    return y, model, 11 * y.var(ddof=1) / stats.chi2.isf([0.025, 0.975], 11)


def ratio_of_exponential_means():
    y, second = np.random.default_rng(0).exponential(size=24), np.arange(24) >= 12
    model = Model.from_law(
        lambda t: stats.expon(0, t["mean"] * t["ratio"] ** second),
        "ratio",
        start={"mean": 1, "ratio": 1},
        bounds=[POSITIVE, POSITIVE],
    )
    return y, model, y[12:].mean() / y[:12].mean() * stats.f.ppf([0.025, 0.975], 24, 24)


def fieller():
    z = stats.norm.ppf(0.975)
    return [3, 3], RATIOS["function"], np.sort(np.roots([9 - z * z, -18, 9 - z * z]))


def known_errors():
    sigma = np.linspace(0.5, 2, 6)
    options = {"start": [0], "sigma": sigma, "absolute_sigma": True}
    model = Model.from_curve(lambda x, mean: mean + 0 * x, range(6), "mean", **options)
    exact = stats.norm.interval(0.95, np.average(X, weights=sigma**-2), (sigma**-2).sum() ** -0.5)
    return X, model, exact


def garwood(count=7):
    model = Model.from_law(lambda t: stats.poisson(t[0]), "theta[0]", start=[1], bounds=[POSITIVE])
    exact = np.nan_to_num([stats.gamma.ppf(0.025, count), stats.gamma.isf(0.025, count + 1)])
    return [count], model, exact


def no_event():
    return garwood(0)


EXACT = [
    normal_mean,
    variance,
    ratio_of_exponential_means,
    fieller,
    known_errors,
    garwood,
    no_event,
]


@pytest.mark.parametrize("problem", EXACT)
def test_an_exact_interval_is_found_within_the_stated_error(problem):
    data, model, exact = problem()
    result = lostat.interval(data, model, rng=1)
    errors = np.abs(np.subtract(result.confidence_interval, exact))
    assert (errors <= 3 * np.array(result.monte_carlo_error)).all()
    assert max(result.monte_carlo_error) < 0.1 * np.ptp(exact)
    assert result.statistic_name == "signed likelihood root"
    assert list(result.trials)[:3] == ["value", "pvalue", "resamples"]
    assert len(result.trials) <= 8 and result.trials.resamples.sum() == result.n_simulated


@pytest.mark.slow
@pytest.mark.parametrize("problem", EXACT)
def test_many_resamples_give_an_exact_interval_to_a_hundredth_of_its_length(problem):
    data, model, exact = problem()
    result = lostat.interval(data, model, n_resamples=200_000, sampling="sobol", rng=1)
    assert_near(result.confidence_interval, exact, 0.01)


RATIOS = {
    "function": Model.from_law(lambda t: stats.norm(t), lambda t: t[0] / t[1], start=[1, 1]),
    "parameter": Model.from_law(
        lambda t: stats.norm([t[0] * t[1], t[1]]), "theta[0]", start=[1, 1]
    ),
}


@pytest.mark.parametrize("form", RATIOS)
@pytest.mark.parametrize("means", [(3, 3), (4, 1.5)])
def test_a_ratio_gets_fiellers_set_however_it_is_written(form, means):
    (a, b), z = means, stats.norm.ppf(0.975)
    exact = np.sort(np.roots([b * b - z * z, -2 * a * b, a * a - z * z]))
    result = lostat.interval(means, RATIOS[form], n_resamples=4000, sampling="sobol", rng=1)
    ends = np.ravel(result.pieces)
    assert_near(ends[np.isfinite(ends)], exact, 0.02)
    assert len(result.pieces) == 1 + (b < z)


def test_parameters_and_units_do_not_matter():
    def limits(curve, target, start, y=RATES, **options):
        model = Model.from_curve(curve, DOSES, target, start=start, **options)
        return lostat.interval(y, model, rng=1)

    plain = limits(rate, "km", [10, 1], bounds={"km": POSITIVE})
    logs = limits(lambda s, a, b: rate(s, np.exp(a), np.exp(b)), lambda t: np.exp(t[1]), [2, 0])
    micro = limits(lambda s, v, km: rate(s, v, km / 1e6), "km", [1e-8, 1e6], RATES * 1e-9)
    allowed = 2 * np.array(plain.monte_carlo_error)
    for other in (logs.confidence_interval, np.divide(micro.confidence_interval, 1e6)):
        assert (np.abs(np.subtract(other, plain.confidence_interval)) < allowed).all()

    # The profile t interval, which is nearly exact here.
    def squares(km):
        return np.linalg.lstsq(rate(DOSES, 1, km)[:, None], RATES)[1][0]

    fit = optimize.curve_fit(rate, DOSES, RATES, [10, 1])[0]
    cut = squares(fit[1]) * (1 + stats.f.ppf(0.95, 1, 10) / 10)
    ends = [optimize.brentq(lambda k: squares(k) - cut, fit[1], far) for far in (1, 500)]
    np.testing.assert_allclose(plain.parameters[:2], fit, rtol=1e-4)
    np.testing.assert_allclose(plain.confidence_interval, ends, rtol=0.15)


def test_a_life_test_with_no_failure_has_a_lower_limit():
    lives = np.full(10, 500.0), np.ones(10, bool)
    law = Model.from_law(lambda t: stats.expon(0, t[0]), "theta[0]", start=[900], bounds=[POSITIVE])
    ready = Model.from_scipy(stats.expon, "scale", fixed={"loc": 0})
    for model, data in ((law, lives), (ready, stats.CensoredData.right_censored(*lives))):
        with pytest.warns(LostatWarning, match="infinite|censored"):
            result = lostat.interval(data, model, rng=1)
        low = pytest.approx(5000 / np.log(40), abs=3 * result.monte_carlo_error[0])
        assert (result.estimate, *result.confidence_interval) == (np.inf, low, np.inf)


def test_a_function_that_does_not_broadcast_gives_the_same_answer():
    def one_by_one(s, vmax, km):
        return np.array([float(vmax) * x / (float(km) + x) for x in s])

    def by_accident(s, vmax, km):  # on a stack, cumsum runs through every θ
        return np.cumsum(np.diff(rate(s, vmax, km), prepend=0))

    models = [
        Model.from_curve(f, DOSES, "km", start=[40, 8]) for f in (rate, one_by_one, by_accident)
    ]
    assert [model.family.is_quick for model in models] == [True, False, False]
    stack = RATES + np.random.default_rng(0).normal(0, 0.3, (5, 12))
    first, *others = (model.fit(stack, np.array([60.0, 10, 1])) for model in models)
    np.testing.assert_allclose(others, [first, first], rtol=2e-3)


def test_terms_that_may_trade_places_keep_the_order_of_the_start():
    def decay(x, a, b, slow, fast):
        return a * np.exp(-slow * x) + b * np.exp(-fast * x)

    x = np.linspace(0, 4, 20)
    y = np.random.default_rng(0).normal(decay(x, 1, 3, 0.5, 4), 0.001)
    family = Model.from_curve(decay, x, "slow", start=[1, 2, 1, 3]).family
    maxima = family.maxima(y)
    switched = maxima.best[[0]]
    switched.points[0] = switched.points[0, [1, 0, 3, 2, 4]]
    found = relabelled(maxima.likelihood, switched, maxima.start, maxima.noise)
    np.testing.assert_allclose(found.points[0, :4], [1, 3, 0.5, 4], rtol=0.01)


@pytest.mark.parametrize("start", [(1.5, 0.08, 0.5), (0.08, 1.5, 0.02)])
def test_both_of_two_equally_good_fits_are_in_the_set(start):
    def oral_dose(t, ka, ke, volume):
        return 4 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

    hours = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    y = np.random.default_rng(0).normal(oral_dose(hours, 1.7, 0.06, 0.37), 0.5)
    model = Model.from_curve(oral_dose, hours, "ke", start=start, bounds=[POSITIVE] * 3)
    with pytest.warns(LostatWarning, match="equally high peaks"):
        result = lostat.interval(y, model, n_resamples=200, rng=1)
    ka, ke, _ = optimize.curve_fit(oral_dose, hours, y, [1.5, 0.08, 0.5])[0]
    assert len(result.pieces) == 2 and result.contains(ka) and result.contains(ke)


def test_only_a_target_that_is_linear_everywhere_is_held_by_formula():
    assert normal(lambda t: t["sd"]).target == Coordinate(1)
    quantile = normal(lambda t: t[0] + 1.28 * t[1])
    assert isinstance(quantile.target, Contrast) and quantile.target_bounds == (-np.inf, np.inf)
    for bent in (lambda t: abs(t[0]), lambda t: np.minimum(t[0], 1e3), lambda t: t[0] + 1, max):
        assert not isinstance(normal(bent).target, Contrast | Coordinate)
    exact = X.mean() + stats.nct.ppf([0.025, 0.975], 5, 1.28 * 6**0.5) * X.std(ddof=1) / 6**0.5
    found = lostat.interval(X, quantile, n_resamples=4000, sampling="sobol", rng=1)
    assert_near(found.confidence_interval, exact, 0.02)


def exponential(**options):
    return Model.from_likelihood(
        lambda t, x: -np.log(t["mean"]) - x / t["mean"],
        lambda t, x, rng: rng.exponential(t["mean"], len(x)),
        "mean",
        **{"start": {"mean": 1}, "bounds": [POSITIVE]} | options,
    )


def test_a_written_likelihood_gets_the_exact_interval_with_any_workers():
    result = lostat.interval(X, exponential(), n_resamples=500, rng=1)
    exact = X.sum() / stats.gamma.isf([0.025, 0.975], 6)
    errors = np.abs(np.subtract(result.confidence_interval, exact))
    assert (errors < 3 * np.array(result.monte_carlo_error)).all()
    with ThreadPoolExecutor(2) as pool:
        again = lostat.interval(X, exponential(), n_resamples=500, rng=1, workers=pool)
    assert again.pieces == result.pieces and again.trials.equals(result.trials)
    assert pickle.loads(cloudpickle.dumps(result)).pvalues(3.0) == result.pvalues(3.0)


@pytest.mark.parametrize("model", [exponential(), normal("mean")], ids=["written", "law"])
def test_the_models_serve_the_other_methods(model):
    lostat.check_model(model, X)
    plain = lostat.bootstrap.interval(X, model, n_resamples=200, rng=1)
    assert plain.estimate == pytest.approx(X.mean(), rel=1e-5)
    local = lostat.loci(X, model, n_resamples=200, design=lostat.Grid(3), rng=1)
    assert local.confidence_interval.low < X.mean() < local.confidence_interval.high


def test_bad_models_get_errors_that_name_the_cause():
    def law(function, start=(1,), data=X, **options):
        return lostat.interval(data, Model.from_law(function, "theta[0]", start=start, **options))

    lows_first = ([0, 0], [100, 1])
    labelled = Model.from_curve(rate, pd.Series(DOSES), "km", start=[1, 1])
    forgetful = Model.from_likelihood(
        lambda t, x: -((x - t[0]) ** 2), lambda t, x, rng: rng.normal(t[0]), "theta[0]", start=[0]
    )
    for call, message in (
        (lambda: law(stats.norm), "function of theta"),
        (lambda: law(lambda t: t[0]), "frozen SciPy distribution"),
        (lambda: law(lambda t: stats.uniform(0, t[0])), "-inf at the start"),
        (lambda: law(lambda t: stats.poisson(t[0])), "whole numbers"),
        (lambda: law(lambda t: stats.norm(t[0] * np.ones(5))), r"shape \(5,\)"),
        (lambda: law(lambda t: stats.norm(t[0]), data=[1, np.nan]), "finite|NaN|nan"),
        (lambda: law(lambda t: stats.norm(t[0]), bounds=[(2, 3)]), "outside its bounds"),
        (lambda: Model.from_curve(rate, DOSES, "k", start=[1, 1]), "km"),
        (lambda: Model.from_curve(rate, DOSES, "km", start=[1, -1]), "at the start"),
        (lambda: Model.from_curve(rate, DOSES, "km", start=[1, 1], bounds=lows_first), "Unlike"),
        (lambda: lostat.interval(pd.Series(RATES)[::-1], labelled), "different orders"),
        (lambda: lostat.interval(X, forgetful), "always returns 1 "),
        (lambda: lostat.interval(pd.Series(X), forgetful), "always returns 1 "),
        (lambda: lostat.interval(X, exponential(), sampling="sobol"), "inverting"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_parameter_that_the_data_cannot_identify_gets_the_whole_line_and_a_note():
    model = Model.from_law(lambda t: stats.norm(t["a"] + t["b"]), "a", start={"a": 1, "b": 1})
    with pytest.warns(LostatWarning, match="cannot identify"):
        assert lostat.interval(X, model, rng=1).confidence_interval == (-np.inf, np.inf)


def test_an_ld50_is_known_where_the_slope_is_infinite():
    doses = np.arange(5.5, 7.6, 0.5)
    model = Model.from_law(
        lambda t: stats.binom(5, special.expit(t["slope"] * (doses - t["ld50"]))),
        "ld50",
        start={"ld50": 6, "slope": 1},
    )
    result = lostat.interval([0, 0, 3, 5, 5], model, n_resamples=500, rng=1)
    assert result.estimate == pytest.approx(6.5, abs=0.02)
    np.testing.assert_allclose(result.confidence_interval, (6.237, 6.663), atol=0.15)


@pytest.mark.parametrize("start", [70, 1000])
@pytest.mark.parametrize(
    ("law", "count"),
    [(lambda n: stats.hypergeom(n, 40, 30), 7), (lambda n: stats.binom(n, 0.3), 21)],
)
def test_an_unknown_count_gets_the_exact_set(law, count, start):
    model = Model.from_law(lambda t: law(t["n"]), "n", start={"n": start})
    found, sizes = lostat.interval([count], model, n_resamples=20_000, rng=1), np.arange(40, 999)
    exact = sizes[np.minimum(law(sizes).cdf(count), law(sizes).sf(count - 1)) > 0.025][[0, -1]]
    assert found.confidence_interval == pytest.approx(exact, abs=1, rel=0.03)
    assert abs(found.estimate - sizes[np.nanargmax(law(sizes).pmf(count))]) <= 1


@pytest.mark.parametrize("seed", range(2))
def test_a_threshold_gets_the_exact_interval_in_one_piece(seed):
    x = 3 + np.random.default_rng(seed).exponential(2, 8)
    model = Model.from_law(
        lambda t: stats.expon(t["a"], t["s"]), "a", start={"a": 0, "s": 1}, bounds={"s": POSITIVE}
    )
    found = lostat.interval(x, model, rng=1)
    exact = x.min() - (x - x.min()).sum() / 56 * stats.f.ppf([0.975, 0.025], 2, 14)
    assert len(found.pieces) == 1
    assert (np.abs(found.pieces[0] - exact) < 3 * np.array(found.monte_carlo_error) + 0.005).all()


def test_the_greatest_of_several_means_gets_the_exact_limits():
    y = np.array([0.1, 0.3, 0.2])
    model = Model.from_law(lambda t: stats.norm(t[:]), np.max, start=[0, 0.1, 0.2])
    found = lostat.interval(y, model, rng=1)
    # The estimate is largest when the means tie, and least when the others are far below.
    exact = y.max() - stats.norm.ppf([0.975 ** (1 / 3), 0.025])
    assert len(found.pieces) == 1 and found.pieces[0] == pytest.approx(exact, abs=0.3)


def test_a_simulator_that_disagrees_with_the_likelihood_is_found_out():
    def model(simulate):
        return Model.from_likelihood(
            lambda t, y: stats.norm.logpdf(y, 0, t["variance"] ** 0.5),
            simulate,
            "variance",
            start={"variance": 1},
            bounds=[POSITIVE],
        )

    y = np.array([-2.1, 0.4, 1.9, 1.2, -0.8, 2.2])
    with pytest.warns(LostatWarning, match="another value of variance"):
        lostat.interval(y, model(lambda t, y, rng: rng.normal(0, t["variance"], 6)), rng=1)
    with pytest.raises(ValueError, match=r"always returns 60 .* the data hold 6"):
        lostat.interval(y, model(lambda t, y, rng: rng.normal(0, t["variance"] ** 0.5, 60)))


def test_whole_numbers_that_cannot_be_fitted_are_refused():
    options = {"start": {"n": 70}, "bounds": [(1, None)]}
    written = Model.from_likelihood(
        lambda t, y: stats.binom.logpmf(y, t["n"], 0.3),
        lambda t, y, rng: rng.binomial(round(t["n"]), 0.3, 1),
        "n",
        **options,
    )
    with pytest.raises(ValueError, match="NaN as soon as n leaves its start"):
        lostat.interval([21], written)
    rounded = Model.from_law(
        lambda t: stats.binom(np.round(t["n"]), 0.3), lambda t: np.round(t["n"]), **options
    )
    with pytest.raises(ValueError, match="both step functions"):
        lostat.interval([21], rounded)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("summary", [np.median, np.mean, np.ptp, lambda y: np.asarray(y).max()])
def test_a_likelihood_of_a_summary_never_mixes_data_sets(summary, vectorized):
    def log_likelihood(t, y):
        return stats.norm.logpdf(summary(y), t["mean"])

    def simulate(t, y, rng, *size):
        return rng.normal(t["mean"], 1, (*size, 6))

    options = {"start": {"mean": 0.5}, "vectorized": vectorized}
    family = Model.from_likelihood(log_likelihood, simulate, "mean", **options).family
    stack = family.simulate(np.ones(1), X, np.random.default_rng(1), 30)
    alone = [log_likelihood({"mean": 1}, y) for y in stack]
    assert family.log_likelihood(stack, np.ones((30, 1))) == pytest.approx(alone)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda t, y: stats.norm.logpdf(y, t[0], scale=t[1]).sum(),
        lambda t, y: np.sum(np.log(stats.t(3, *t).pdf(y))) + stats.poisson.logpmf(2, t[1]),
        lambda t, y: sum(stats.norm.logpdf(y[:2], *t)) + stats.norm.logsf(y[2:], *t).sum(),
    ],
)
def test_a_sum_of_scipys_log_densities_is_fitted_as_a_stack(log_likelihood):
    def simulate(t, y, rng):
        return rng.normal(*t, 6)

    family = Model.from_likelihood(log_likelihood, simulate, lambda t: t[0], start=[0, 1]).family
    rng, before = np.random.default_rng(1), dict(vars(stats.rv_continuous))
    stack, thetas = family.simulate([0, 1], None, rng, 30), rng.uniform(0.5, 2, (30, 2))
    alone = list(map(log_likelihood, thetas, stack))
    assert family.likelihood(stack)._stacked.is_quick
    assert family.log_likelihood(stack, thetas) == pytest.approx(alone)
    assert vars(stats.rv_continuous) == before


def test_an_impossible_theta_spoils_no_other_in_its_stack():
    def curve(x, slope):
        return np.where(np.all(slope > 0), slope * x, np.nan)

    means = Model.from_curve(curve, DOSES, "slope", start=[1]).family.means
    found = means(np.array([[2.0], [-1.0]]), np.zeros(2, np.intp))[0]
    np.testing.assert_array_equal(found, [curve(DOSES, 2), curve(DOSES, -1)])


@pytest.mark.parametrize("pack", [lambda *parts: parts, lambda *parts: dict(enumerate(parts))])
def test_data_with_several_drawn_parts_are_fitted_as_a_stack(pack):
    def log_likelihood(t, data):
        return data[1] * np.log(t["rate"]) - t["rate"] * data[0] * data[2]

    def simulate(t, data, rng):
        times = rng.exponential(1 / t["rate"], 8)
        return pack(np.minimum(times, 1), times < 1, np.arange(1, 9))

    family = Model.from_likelihood(log_likelihood, simulate, "rate", start={"rate": 1}).family
    stack, rates = family.simulate([1], None, np.random.default_rng(1), 30), np.arange(1.0, 31)
    alone = [log_likelihood({"rate": r}, data).sum() for r, data in zip(rates, stack, strict=True)]
    assert family.likelihood(stack)._stacked.is_quick
    assert family.log_likelihood(stack, rates[:, None]) == pytest.approx(alone)


def test_sobol_resamples_halve_the_variance_of_a_limit_for_two_values():
    def variances(sampling):
        """Return the limits' variances over seeds, and the mean of those that they state."""
        found = [lostat.interval([1, 2], model, rng=k, sampling=sampling) for k in range(10)]
        limits, errors = zip(*((x.pieces[0], x.monte_carlo_error) for x in found), strict=True)
        return np.var(limits, axis=0, ddof=1), np.square(errors).mean(axis=0)

    model = Model.from_scipy(stats.expon, "scale", fixed={"loc": 0})
    assert (np.array(variances("sobol")) < np.array(variances("random")) / 2).all()


def test_sobol_resamples_serve_a_sample_longer_than_the_sequence_has_dimensions():
    x = np.random.default_rng(1).exponential(size=22_000)
    model = Model.from_scipy(stats.expon, "scale", fixed={"loc": 0})
    found = lostat.interval(x, model, n_resamples=200, sampling="sobol", rng=1)
    exact = x.sum() / stats.gamma.ppf([0.975, 0.025], len(x))
    assert found.confidence_interval == pytest.approx(exact, abs=3 * max(found.monte_carlo_error))


@pytest.mark.parametrize("start", [[1.0], {"slope": 1.0}])
def test_a_curves_parameters_beyond_the_start_keep_their_defaults(start):
    x, y = np.arange(1.0, 6), np.array([3.1, 4.8, 7.2, 9.1, 10.9])
    model = Model.from_curve(lambda x, slope, base=1: base + slope * x, x, "slope", start=start)
    assert model.names == ("slope", "scale")
    assert lostat.interval(y, model, rng=1).estimate == pytest.approx(x @ (y - 1) / (x @ x))
