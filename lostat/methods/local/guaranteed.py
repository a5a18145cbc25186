"""Berger and Boos's (1994) p-value, and the interval that inverts it.

If a set holds the true theta with probability 1 - gamma, the supremum of a valid p-value over it,
plus gamma, is a valid p-value. A finite search can only approach that supremum from below.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    check_count,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.local.designs import Design
from lostat.methods.local.set_search import SetSearch
from lostat.methods.parametric.engine import Engine, draw_seed
from lostat.methods.parametric.failures import failure_notes
from lostat.methods.parametric.limits import FAILED, N_RESAMPLES, clipped, limit_quantiles
from lostat.methods.parametric.model import Model, check_is_model
from lostat.methods.parametric.pivots import are_exact
from lostat.methods.parametric.pvalues import (
    check_statistic,
    monte_carlo_pvalue,
    observe_statistic,
    tail_counts,
)
from lostat.methods.results import ConfidenceInterval, IntervalResult, Result


@dataclass(frozen=True, repr=False, eq=False)
class GuaranteedTest(Result):
    """The result of `test`.

    `pvalue` includes `gamma`. `worst_point` is the theta that gives it, or None if the set misses
    the null hypothesis. The other attributes are as in `lostat.lot`.
    """

    statistic: float
    pvalue: float
    gamma: float
    monte_carlo_error: float
    parameters: FloatArray
    worst_point: FloatArray | None
    notes: tuple[str, ...]
    _shown = ("statistic", "pvalue", "gamma")


@dataclass(frozen=True, repr=False, eq=False)
class GuaranteedInterval(IntervalResult):
    """The result of `interval`.

    `worst_points` holds the accepted thetas with the least and the greatest target. If the test
    rejects every value, `is_empty` is true, both limits are NaN and `worst_points` is None.
    """

    estimate: float
    confidence_interval: ConfidenceInterval
    confidence_level: float
    gamma: float
    parameters: FloatArray
    worst_points: FloatArray | None
    notes: tuple[str, ...]
    _shown = ("estimate", "confidence_interval", "gamma")

    def contains(self, value: float) -> bool:
        """Tell whether a value of the target lies in the interval.

        Parameters
        ----------
        value : float
        """
        low, high = self.confidence_interval
        return bool(low - 1e-12 * abs(value) <= value <= high + 1e-12 * abs(value))


def test(
    data: Any,
    model: Model,
    statistic: Callable[..., Any],
    *,
    confidence_set: Any,
    gamma: float,
    contains: Callable[[FloatArray], Any] | None = None,
    design: Design | None = None,
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
) -> GuaranteedTest:
    """Compute the largest p-value over a confidence set, plus `gamma`. Large statistics reject.

    With the true supremum, P(pvalue ≤ α) ≤ α at every theta of the null hypothesis, for any sample
    size and any `n_resamples`. The search is finite, so it can fall short of the supremum.

    Parameters
    ----------
    data, model, statistic, n_resamples, rng
        As in `lostat.lot`.
    confidence_set : (low, high) or callable
        The corners of a box that holds theta with probability at least ``1 - gamma`` under the
        null hypothesis, or a function of the data that gives them. It is cut to the model's bounds.
    gamma : float
        The probability that the set misses, such as 0.001. No p-value is below it.
    contains : callable, optional
        ``contains(theta) -> bool``, for a set that is only part of that box.
    design : Grid, LatinHypercube or Sobol, optional
        The first points of the search, which goes on from the best of them. By default
        ``LatinHypercube(64)`` and the model's own.

    Returns
    -------
    GuaranteedTest

    References
    ----------
    Berger and Boos (1994), for the p-value.

    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §2, for the search over a neighborhood.

    Examples
    --------
    >>> import lostat
    >>> null = lostat.Model(
    ...     fit=lambda x: min(x.mean(), 0.0),
    ...     simulate=lambda theta, x, rng: rng.normal(theta[0], 1, len(x)),
    ...     bounds=[(None, 0)],
    ... )
    >>> lostat.guaranteed.test(
    ...     [1.1, 2.4, 0.8, 1.9],
    ...     null,
    ...     sum,
    ...     confidence_set=lambda x: (x.mean() - 1.645, x.mean() + 1.645),
    ...     gamma=0.001,
    ...     n_resamples=99,
    ...     rng=1,
    ... )
    GuaranteedTest(statistic=6.2, pvalue=0.011, gamma=0.001)
    """
    check_is_model(model, needs_target=False)
    check_statistic(statistic)
    gamma, count = _check_gamma(gamma, 1.0), check_count("n_resamples", n_resamples)
    engine, seed, search = _prepare(data, model, confidence_set, contains, design, rng)
    theta, observed, notes = engine.theta, observe_statistic(engine, statistic), engine.fit_notes()
    if search.is_empty:
        return GuaranteedTest(observed, gamma, gamma, 0.0, theta, None, notes)
    fewest = float(count)

    def pvalues(points: FloatArray, best: float = 0.0) -> FloatArray:
        """Return the p-value at each point, and record the fewest usable resamples."""
        nonlocal fewest
        stream = np.random.default_rng(seed)
        reached, usable = tail_counts(engine, points, statistic, observed, count, stream)
        fewest = min(fewest, usable.min())
        return monte_carlo_pvalue(reached, usable)[0]

    points = search.first_points(design)
    found = pvalues(points)
    worst, pvalue = points[found.argmax()], float(found.max())
    if pvalue < 1:
        worst, pvalue = search.maximize(pvalues, worst, pvalue)
    error = math.sqrt(pvalue * (1 - pvalue) / fewest)
    notes += failure_notes(count - fewest)
    return GuaranteedTest(observed, min(pvalue + gamma, 1.0), gamma, error, theta, worst, notes)


test.__test__ = False  # type: ignore[attr-defined]  # or pytest collects it where it is imported


def interval(
    data: Any,
    model: Model,
    *,
    confidence_set: Any,
    gamma: float,
    contains: Callable[[FloatArray], Any] | None = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    design: Design | None = None,
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
) -> GuaranteedInterval:
    """Compute the range of targets that the Berger–Boos test does not reject.

    A theta of the set is accepted unless the observed estimate lies in a tail of its law there.
    The tails share ``1 - confidence_level - gamma``. The range of the accepted thetas' targets
    covers with at least the stated probability at every theta. The search is finite, so it can
    fall short of that range. Rejected values between the limits are included.

    Parameters
    ----------
    data, model, confidence_level, alternative, n_resamples, rng
        As in `lostat.loci`.
    confidence_set, gamma, contains, design
        As in `test`. `gamma` must be below ``1 - confidence_level``.

    Returns
    -------
    GuaranteedInterval

    References
    ----------
    Berger and Boos (1994), for the p-value.

    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §2, for the search over a neighborhood.

    Examples
    --------
    >>> import lostat
    >>> model = lostat.Model(
    ...     fit=lambda x: x.mean(axis=1),
    ...     simulate=lambda theta, x, rng, size: rng.normal(theta[0], 1, (size, len(x))),
    ...     target=lambda theta: abs(theta[:, 0]),
    ...     vectorized=True,
    ... )
    >>> low, high = lostat.guaranteed.interval(
    ...     [1.1, 2.4, 0.8, 1.9],
    ...     model,
    ...     confidence_set=lambda x: (x.mean() - 1.645, x.mean() + 1.645),
    ...     gamma=0.001,
    ...     rng=1,
    ... ).confidence_interval
    >>> 0 < low < 1.55 < high < 3
    True
    """
    check_is_model(model, needs_target=True)
    check_choice("alternative", alternative, ALTERNATIVES)
    level, count = check_confidence_level(confidence_level), check_count("n_resamples", n_resamples)
    gamma = _check_gamma(gamma, 1 - level)
    engine, seed, search = _prepare(data, model, confidence_set, contains, design, rng)
    theta, estimate, failures = engine.theta, engine.estimate, np.zeros(2)
    exact = are_exact(engine, theta[None], count)
    inner = _inner_level(level + gamma, alternative, math.inf if exact else count)

    def margins(points: FloatArray, best: float = 0.0) -> FloatArray:
        """Return how far inside its quantiles each point's pivot lies; negative rejects.

        Failed resamples are added to `failures`.
        """
        stream = np.random.default_rng(seed)
        rows = limit_quantiles(engine, points, inner, alternative, count, stream)
        failures[:] += rows[:, FAILED:].sum(axis=0)
        targets = engine.targets(points.copy())
        pivots, rounding = targets - estimate, 1e-12 * (np.abs(targets) + abs(estimate))
        return np.minimum(pivots - rows[:, 0], rows[:, 1] - pivots) + rounding

    accepted = _accepted(search, design, margins)
    notes = engine.fit_notes()
    if not len(accepted):
        notes += (note("the test rejects every value in the confidence set: no interval is left"),)
        nothing = ConfidenceInterval(math.nan, math.nan)
        return GuaranteedInterval(estimate, nothing, level, gamma, theta, None, notes)
    ends = np.array([_furthest(search, engine, accepted, margins, sign) for sign in (-1.0, 1.0)])
    low, high = engine.targets(ends.copy())
    limits = clipped(
        -np.inf if alternative == "less" else low,
        np.inf if alternative == "greater" else high,
        engine.target_limits,
    )
    notes += failure_notes(*failures)
    return GuaranteedInterval(estimate, limits, level, gamma, theta, ends, notes)


def _check_gamma(gamma: Any, limit: float) -> float:
    """Return gamma, if it is at least 0 and below `limit`."""
    if not isinstance(gamma, Real) or not 0 <= float(gamma) < limit * (1 - 1e-9):
        raise ValueError(
            "gamma is the probability that the confidence set misses, such as 0.001, and must be "
            f"at least 0 and below {limit:.6g}; got {gamma!r}"
        )
    return float(gamma)


def _prepare(
    data: Any, model: Model, confidence_set: Any, contains: Any, design: Any, rng: Seed
) -> tuple[Engine, int, SetSearch]:
    """Return the engine, the seed of the resamples and the set to search."""
    if design is not None and not isinstance(design, Design):
        raise TypeError(f"design must be a Grid, a LatinHypercube or a Sobol; got {design!r}")
    if contains is not None and not callable(contains):
        raise TypeError(f"contains must be a function of theta; got {contains!r}")
    rng = random_generator(rng)
    seed, engine = draw_seed(rng), Engine.read(model, data)
    theta = engine.theta
    given = confidence_set(engine.data) if callable(confidence_set) else confidence_set
    try:
        low, high = (np.broadcast_to(np.asarray(side, float), theta.shape) for side in given)
    except (TypeError, ValueError):
        raise ValueError(
            f"confidence_set must give (low, high), each with {len(theta)} values; got {given!r}"
        ) from None
    if not (low <= high).all():
        raise ValueError(f"the confidence set must have low <= high; got {low}, {high}")
    return engine, seed, SetSearch(engine, (low, high), contains, rng)


def _inner_level(level: float, alternative: str, resamples: float) -> float:
    """Return the level whose resampled quantiles reject exactly when (k + 1) / (M + 1) does."""
    if resamples == math.inf:
        return level
    sides = 2 if alternative == "two-sided" else 1
    tail = (1 - level) / sides
    beyond = math.floor(tail * (resamples + 1) * (1 + 1e-12))
    if not beyond:
        raise ValueError(
            f"{resamples:g} resamples can reject nothing at this level and gamma; "
            f"n_resamples must be at least {math.ceil(1 / tail)}"
        )
    return 1 - sides * (beyond - 0.5) / resamples


def _accepted(search: SetSearch, design: Design | None, margins: Any) -> FloatArray:
    """Return the accepted points of the design. If there are none, search for one."""
    if search.is_empty:
        return np.empty((0, 0))
    points = search.first_points(design)
    found = margins(points)
    if found.max() >= 0:
        return points[found >= 0]
    point, margin = search.maximize(margins, points[found.argmax()], found.max())
    return point[None] if margin >= 0 else np.empty((0, len(point)))


def _furthest(
    search: SetSearch, engine: Engine, accepted: FloatArray, margins: Any, sign: float
) -> FloatArray:
    """Return the accepted theta whose target is furthest in one direction."""

    def score(points: FloatArray, best: float) -> FloatArray:
        """Return the signed targets, with −∞ for rejected points above the best accepted one."""
        values = sign * engine.targets(points.copy())
        for index in np.argsort(-values):  # only the best accepted point counts
            if values[index] <= best or margins(points[[index]])[0] >= 0:
                break
            values[index] = -np.inf
        return values

    values = sign * engine.targets(accepted.copy())
    return search.maximize(score, accepted[values.argmax()], values.max())[0]
