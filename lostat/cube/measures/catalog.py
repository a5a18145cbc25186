"""Every performance measure, each declared once (Morris, White and Crowther 2019, Table 6).

A measure reduces a series, which has a value for each replication and NaN where there is none. Its
summary, count, comparison, column in a table and plot all follow from its line in `MEASURES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import LENGTH, REJECT, SUMMARIZED_KEYS
from lostat.cube.measures import formulas
from lostat.cube.measures.formulas import Estimate, Events, Z
from lostat.cube.measures.sample import PairedWindow, Reducible, Series, Window


class Need(NamedTuple):
    """The results that a measure needs: in words, and as keys, any one of which will do."""

    words: str
    keys: tuple[str, ...] = ()


ESTIMATE = Need("a method that returns an estimate", ("estimate",))
ERROR = Need("a method that returns an estimate, and a truth", ("estimate",))
STANDARD_ERROR = Need("a method that returns a standard_error", ("standard_error",))
INTERVAL = Need("a method that returns an interval", ("low", "covered", "standard_error"))
TEST = Need("a method that returns a p-value", ("pvalue", "standard_error"))
DECISION = Need("a method that returns a p-value, or a decision as reject", (*TEST.keys, REJECT))
ANY_INTERVAL = Need(INTERVAL.words)  # a cell in which all have failed counts too
RUN = Need("a replication that has run")


# Series


def succeeded(w: Window) -> Events:
    return Events(w.ok, w.ok)


def estimate(w: Window) -> np.ndarray:
    return w["estimate"]


def error(w: Window) -> np.ndarray:
    """Return each estimate less the truth."""
    return w["estimate"] - w.truth


def squared_error(w: Window) -> np.ndarray:
    return w.of(error) ** 2


def relative_error(w: Window) -> np.ndarray:
    """Return the error over the truth.

    It is infinite where the truth is zero, even if the error is too, so the mean is undefined.
    """
    if not (w.truth == 0).any():
        return w.of(error) / w.truth
    return np.where((w.truth == 0) & ~np.isnan(w.of(error)), np.inf, w.of(error) / w.truth)


def scatter(w: Window) -> np.ndarray:
    """Return each estimate, less its truth if that varies by replication."""
    if not w.truth_varies:
        return w["estimate"]
    return np.where(w.ever_has("truth"), w.of(error), w["estimate"])


def variance(w: Window) -> np.ndarray:
    """Return the squared standard error."""
    return w["standard_error"] ** 2


def placed(w: Window) -> formulas.Placing:
    """Return whether each interval covers the truth, or on which side it misses."""
    return formulas.placing(w["low"], w["high"], w.truth, w.get("covered"))


def covered(w: Window) -> Events:
    return w.of(placed).covered


def covered_or_failed(w: Window) -> Events:
    """Return whether each replication covers.

    A replication that failed or gave no set is a miss. A set with no truth is left out.
    """
    judged = w.of(covered)
    no_set = w.failed | (w.ok & (np.isnan(w["low"]) | np.isnan(w["high"])))
    return Events(judged.happened & judged.known, judged.known | no_set)


def length(w: Window) -> np.ndarray:
    return formulas.lengths(w["low"], w["high"], w.get(LENGTH))


def pvalue(w: Window) -> np.ndarray:
    return w["pvalue"]


def rejected(w: Window) -> Events:
    """Return whether each test rejects, with an axis for the significance levels.

    A decision is the same at every level.
    """
    tests = formulas.rejected(w["pvalue"][..., None, :], w.levels[:, None])
    if not w.decides.any():
        return tests
    decisions = np.where(w.decides, w[REJECT], np.nan)[..., None, :]
    return Events(tests.happened | (decisions == 1), tests.known | ~np.isnan(decisions))


def paired_scatter(pair: PairedWindow) -> np.ndarray:
    """Return the method's `scatter` less the reference's."""
    return pair.method.of(scatter) - pair.reference.of(scatter)


# Reducers return a measure and its Monte Carlo error, and its count unless that is the series'.

Counted = tuple[np.ndarray, np.ndarray, np.ndarray]


def mean(sample: Reducible, series: Series) -> Estimate:
    """Return a series' mean, and its Monte Carlo error."""
    return sample.moments(series).as_mean()


def rate(sample: Reducible, series: Series) -> Estimate:
    """Return the share of events that happened, and its binomial error."""
    return sample.moments(series).as_rate()


def normal_sd(sample: Reducible, series: Series) -> Estimate:
    """Return a series' standard deviation, with the error that it has for normal values."""
    return sample.moments(series).as_sd()


def root_mean(sample: Reducible, series: Series) -> Estimate:
    """Return the square root of a series' mean, and its error."""
    return sample.moments(series).as_root_mean()


def finite_mean(sample: Reducible, series: Series) -> Estimate:
    """Return a series' mean, or NaN if that is infinite, and its error."""
    value, mcse = mean(sample, series)
    return np.where(np.isinf(value), np.nan, value), mcse


def any_sd(sample: Reducible, series: Series) -> Estimate:
    """Return a series' standard deviation, with an error from its fourth moment.

    That error holds for values that are far from normal too.
    """
    found = sample.moments(series)
    _, mcse = root_mean(sample, lambda w: (w.of(series) - found.mean[..., None]) ** 2)
    return found.sd, mcse


def median(sample: Reducible, series: Series) -> Estimate:
    """Return a series' median, and its error.

    The error comes from the distribution-free interval (McKean and Schrader 1984).
    """
    n = sample.moments(series).n
    outer = np.maximum(np.round((n + 1) / 2 - Z * np.sqrt(n / 4)), 1) - 1
    ranks = np.stack([(n - 1) // 2, n // 2, outer, n - 1 - outer], axis=-1)
    lower, upper, first, last = np.moveaxis(sample.ranked(series, ranks.clip(0).astype(int)), -1, 0)
    # The ranks are whole, so divide by the number of standard errors that they really span.
    return (lower + upper) / 2, (last - first) * np.sqrt(n / 4) / (n - 1 - 2 * outer)


def rate_with_failures(sample: Reducible, series: Series) -> Counted:
    """Return the coverage in which failures are misses, with its error and count.

    It is NaN for a method that succeeds, but never gives a set that can be judged.
    """
    applies = (sample.moments(covered).n > 0) | (sample.moments(succeeded).n == 0)
    (value, mcse), tried = rate(sample, series), sample.moments(series).n
    return np.where(applies, value, np.nan), np.where(applies, mcse, np.nan), tried * applies


def coverage_without_bias(sample: Reducible, series: Series) -> Counted:
    """Return the share of sets that hold the mean estimate, with its error and count.

    Where the truth varies, each set is held against its own truth plus the bias.
    """
    center, bias = (sample.moments(x).mean[..., None] for x in (estimate, error))

    def recentred(w: Window) -> Events:
        """Tell which intervals hold the biased centre. Sets in pieces are left out."""
        moved = np.where(w.ever_has("truth"), w.truth + bias, center) if w.truth_varies else center
        found = formulas.placing(w["low"], w["high"], moved).covered
        pieces = w.get(LENGTH)  # only the span of a set in pieces is stored
        return found if pieces is None else Events(found.happened, found.known & np.isnan(pieces))

    return *rate(sample, recentred), sample.moments(recentred).n


def error_of_model_se(sample: Reducible, series: Series) -> Estimate:
    """Return the percentage by which the model SE exceeds the empirical, and its error."""
    model, empirical = root_mean(sample, series), normal_sd(sample, scatter)
    ratio = model[0] / empirical[0]
    return 100 * (ratio - 1), 100 * np.hypot(model[1], ratio * empirical[1]) / empirical[0]


def gain_in_precision(sample: Reducible, series: Series) -> Estimate:
    """Return the percentage gain in precision over the reference, and its error."""

    def squares(side: str) -> np.ndarray:
        """Return one side's sum of squared deviations, over the replications of both."""

        def paired(pair: PairedWindow) -> np.ndarray:
            return np.where(np.isnan(pair.of(series)), np.nan, getattr(pair, side).of(scatter))

        return sample.moments(paired).squares

    first, second, between = squares("method"), squares("reference"), sample.moments(series)
    correlation = (first + second - between.squares) / (2 * np.sqrt(first * second))
    spread = np.sqrt(np.maximum(1 - correlation**2, 0) / (between.n - 1))
    return 100 * (second / first - 1), 200 * second / first * spread


@dataclass(frozen=True)
class Measure:
    """A performance measure: a series with a value for each replication, and how to reduce it."""

    name: str
    series: Series
    reduce: Callable[[Reducible, Series], Estimate | Counted]
    needs: Need
    # A comparison takes the mean `difference` of the series. `only` has a series of paired windows.
    compared: Literal["difference", "only"] | None = None
    # What it is held against: the confidence level, the significance level, or zero.
    target: Literal["confidence", "significance", "zero"] | None = None
    is_rate: bool = False
    by_level: bool = False
    by_estimand: bool = True
    has_error: bool = True
    main: bool = False  # whether a table shows it unasked
    label: str = ""  # by default its name, in words

    @property
    def derived(self) -> str | None:
        """Which Wald result can stand in for what it needs: "interval", "test" or None."""
        if self.needs.keys in (TEST.keys, DECISION.keys):
            return "test"
        return "interval" if self.needs in (INTERVAL, ANY_INTERVAL) else None


def _rate(name: str, series: Series, needs: Need, **others: Any) -> Measure:
    """Declare a measure that is the share of replications with some event."""
    return Measure(name, series, others.pop("reduce", rate), needs, is_rate=True, **others)


PAIRED: Literal["difference"] = "difference"
MEASURES = [
    _rate("coverage", covered, INTERVAL, compared=PAIRED, target="confidence", main=True),
    _rate("miss_below", lambda w: w.of(placed).below, INTERVAL, compared=PAIRED),
    _rate("miss_above", lambda w: w.of(placed).above, INTERVAL, compared=PAIRED),
    Measure("mean_length", length, mean, INTERVAL, PAIRED, main=True),
    Measure("sd_length", length, any_sd, INTERVAL, label="SD of length"),
    Measure("bias", error, mean, ERROR, PAIRED, "zero", main=True),
    Measure("empirical_se", scatter, normal_sd, ESTIMATE, main=True, label="empirical SE"),
    Measure("rmse", squared_error, root_mean, ERROR, main=True, label="RMSE"),
    Measure("mse", squared_error, mean, ERROR, PAIRED, label="MSE"),
    Measure("relative_bias", relative_error, finite_mean, ERROR, target="zero"),
    Measure("model_se", variance, root_mean, STANDARD_ERROR, main=True, label="model SE"),
    Measure(
        "model_se_relative_error",
        variance,
        error_of_model_se,
        STANDARD_ERROR,
        target="zero",
        label="model SE relative error (%)",
    ),
    Measure(
        "relative_precision",
        paired_scatter,
        gain_in_precision,
        ESTIMATE,
        "only",
        "zero",
        main=True,
        label="relative precision (%)",
    ),
    _rate(
        "rejection_rate",
        rejected,
        DECISION,
        compared=PAIRED,
        target="significance",
        by_level=True,
        main=True,
    ),
    Measure("median_length", length, median, INTERVAL),
    _rate(
        "bias_eliminated_coverage",
        covered,
        INTERVAL,
        reduce=coverage_without_bias,
        target="confidence",
        label="bias-eliminated coverage",
    ),
    _rate("coverage_with_failures", covered_or_failed, ANY_INTERVAL, reduce=rate_with_failures),
    Measure("mean_estimate", estimate, mean, ESTIMATE),
    Measure("median_estimate", estimate, median, ESTIMATE),
    Measure("median_bias", error, median, ERROR, target="zero"),
    Measure("mean_absolute_error", lambda w: np.abs(w.of(error)), mean, ERROR, PAIRED),
    _rate("warning_rate", lambda w: Events(w.warned, w.ran), RUN, by_estimand=False),
    Measure("seconds", lambda w: w.seconds, mean, RUN, by_estimand=False, has_error=False),
]
# It joins cells, so `adjusted` computes it in place of a reducer.
ADJUSTED_POWER = _rate(
    "adjusted_power",
    pvalue,
    Need("p-values and null cells: give --null FACTOR=A or summary(null=…)", TEST.keys),
    by_level=True,
)


def declaration(name: str) -> Measure | None:
    """Return the built-in measure with this name, or None."""
    return next((x for x in (*MEASURES, ADJUSTED_POWER) if x.name == name), None)


def key_means(manifest: Manifest) -> list[Measure]:
    """Return a measure for the mean of each key that has no measure of its own."""

    def of_key(key: str) -> Measure:
        need = Need(f"a method that returns {key}", (key,))
        return Measure(f"mean_{key}", lambda w: w[key], mean, need, PAIRED)

    own = [key for key in manifest.variables if key not in (*SUMMARIZED_KEYS, LENGTH)]
    return [of_key(key) for key in sorted(own + ["volume"] * ("volume" in manifest.variables))]
