"""Parametric bootstrap baselines: the methods that the local ones are compared with."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    check_count,
)
from lostat.core.signatures import declares
from lostat.methods.local.limits import N_RESAMPLES, clipped, interval_notes, limit_quantiles
from lostat.methods.local.search import draw_seed, fit_notes
from lostat.methods.local.tests import check_statistic, monte_carlo_pvalue, observe_statistic
from lostat.methods.parametric.model import Model, check_is_model
from lostat.methods.results import ConfidenceInterval, short_repr

_MIRRORED = {"two-sided": "two-sided", "less": "greater", "greater": "less"}


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapInterval:
    """The result of `interval`. `parameters` is the fitted theta; `notes` are as in `loci`."""

    estimate: float
    confidence_interval: ConfidenceInterval
    confidence_level: float
    parameters: FloatArray
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return short_repr(self, "estimate", "confidence_interval", "notes")


def interval(
    data: Any,
    model: Model,
    *,
    method: str = "basic",
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = N_RESAMPLES,
    m: int | None = None,
    rescale: bool = True,
    rng: Seed = None,
) -> BootstrapInterval:
    """Compute a parametric bootstrap interval for the model's target.

    Parameters
    ----------
    data, model, confidence_level, alternative, n_resamples, rng
        As in `lostat.loci`. With the same `rng`, "basic" is its ``bootstrap_interval``.
    method : {"basic", "percentile", "m-out-of-n"}
        "m-out-of-n" is the basic interval from smaller samples, so the model's ``simulate`` must
        declare ``n``.
    m : int, optional
        The size of those samples; by default the whole part of ``2 * sqrt(n)``, at most n.
    rescale : bool
        Whether m-out-of-n shrinks its quantiles by ``sqrt(m / n)``, as is right for an estimator
        that converges at the rate ``sqrt(n)``.

    Returns
    -------
    BootstrapInterval

    Examples
    --------
    >>> from lostat import bootstrap, models
    >>> bootstrap.interval([14, 6, 5, 3, 2], models.MultinomialMax()).confidence_interval
    ConfidenceInterval(low=0.292308, high=0.6)
    """
    check_is_model(model, needs_target=True)
    check_choice("method", method, ("basic", "percentile", "m-out-of-n"))
    check_choice("alternative", alternative, ALTERNATIVES)
    level = check_confidence_level(confidence_level)
    n_resamples = check_count("n_resamples", n_resamples)
    if m is not None and method != "m-out-of-n":
        raise ValueError(f"m applies to method='m-out-of-n' only; the method is {method!r}")

    rng = np.random.default_rng(draw_seed(np.random.default_rng(rng)))
    data = model._read_data(data)
    theta = model._observe(data)
    estimate = model._observe_estimate(data, theta)
    quantiles, scale = model.pivot_quantiles, 1.0
    if method == "m-out-of-n":
        quantiles, shrink = _smaller_samples(model, data, m)
        scale = shrink if rescale else 1.0
    side = _MIRRORED[alternative] if method == "percentile" else alternative
    row = limit_quantiles(
        quantiles, theta[None], data, level, side, n_resamples=n_resamples, rng=rng
    )[0, :2]
    if method == "percentile":
        high, low = model._targets(theta[None].copy())[0] - row
    else:
        low, high = estimate + scale * row
    return BootstrapInterval(
        estimate=estimate,
        confidence_interval=clipped(low, high, model._target_limits(data)),
        confidence_level=level,
        parameters=theta,
        notes=fit_notes(model, data, theta)
        + interval_notes(estimate, low, high, level, alternative, n_resamples),
    )


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapTest:
    """The result of `test`. Its attributes are as in `lot`."""

    statistic: float
    pvalue: float
    monte_carlo_error: float
    parameters: FloatArray
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return short_repr(self, "statistic", "pvalue", "notes")


def test(
    data: Any,
    model: Model,
    statistic: Callable[..., Any],
    *,
    n_resamples: int = N_RESAMPLES,
    rng: Seed = None,
) -> BootstrapTest:
    """Compute a parametric bootstrap test (Xiong 2017, eq. 2.9). Large statistics reject.

    Parameters
    ----------
    data, model, statistic, n_resamples, rng
        As in `lostat.lot`. With the same `rng`, the p-value is its ``bootstrap_pvalue``.

    Returns
    -------
    BootstrapTest

    Examples
    --------
    >>> import lostat
    >>> null = lostat.Model(
    ...     fit=lambda x: min(x.mean(), 0.0),
    ...     simulate=lambda theta, x, rng: rng.normal(theta[0], 1, len(x)),
    ... )
    >>> lostat.bootstrap.test([2.1, 3.4, 2.8], null, sum, n_resamples=999, rng=1)
    BootstrapTest(statistic=8.3, pvalue=0.001)
    """
    check_is_model(model, needs_target=False)
    check_statistic(statistic)
    n_resamples = check_count("n_resamples", n_resamples)
    rng = np.random.default_rng(draw_seed(np.random.default_rng(rng)))
    data = model._read_data(data)
    theta = model._observe(data)
    observed = observe_statistic(model, statistic, data)
    reached = model._tail_counts(theta[None], data, statistic, observed, n_resamples, rng)[0]
    pvalue, error = monte_carlo_pvalue(reached, n_resamples)
    notes = fit_notes(model, data, theta)
    return BootstrapTest(observed, float(pvalue), float(error), theta, notes)


test.__test__ = False  # type: ignore[attr-defined]  # or pytest collects it where it is imported


def _smaller_samples(model: Model, data: Any, m: int | None) -> tuple[Any, float]:
    """Return `pivot_quantiles` for samples of size m, and sqrt(m / n)."""
    if not declares(model.simulate, "n"):
        raise ValueError("m-out-of-n needs a model whose simulate declares n, the size to draw")
    n = model._size(data)
    m = min(n, math.isqrt(4 * n)) if m is None else check_count("m", m)
    if m > n:
        raise ValueError(f"m must be at most the sample size, {n}; got {m}")
    if declares(model.pivot_quantiles, "n"):
        return partial(model.pivot_quantiles, n=m), math.sqrt(m / n)
    return partial(Model.pivot_quantiles, model, n=m), math.sqrt(m / n)
