"""From quantiles of the pivot to confidence limits, for LOCI and the bootstrap alike."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.results import ConfidenceInterval

N_RESAMPLES = 2000


# A quantile's error is read from the quantiles this many binomial standard errors to each side.
_REACH = 2.0


def limit_probabilities(confidence_level: float, alternative: str) -> list[float]:
    """Return the probabilities of the pivot's quantiles that the finite limits need."""
    alpha = 1 - confidence_level
    if alternative == "two-sided":
        return [alpha / 2, 1 - alpha / 2]
    return [alpha if alternative == "greater" else 1 - alpha]


def limit_quantiles(
    pivot_quantiles: Callable[..., Any],
    points: FloatArray,
    data: Any,
    confidence_level: float,
    alternative: str,
    resamples_used: float = math.inf,
    **options: Any,
) -> FloatArray:
    """Return at each point the quantiles for the low and the high limit, then their errors."""
    probabilities = limit_probabilities(confidence_level, alternative)
    count = len(probabilities)
    if resamples_used < math.inf:
        errors = [math.sqrt(t * (1 - t) / resamples_used) for t in probabilities]
        probabilities, spans = flanked(probabilities, errors)
    found = pivot_quantiles(points.copy(), data, np.array(probabilities), **options)
    found = np.asarray(found, np.float64)
    if found.shape != (len(points), len(probabilities)):
        raise ValueError(
            "pivot_quantiles must return a row for each trial point and a column for each "
            f"probability, shape {(len(points), len(probabilities))}; got {found.shape}"
        )
    if np.isnan(found).any():
        theta = points[np.isnan(found).any(axis=1)][0]
        raise ValueError(f"the pivot's quantile is NaN at theta = {theta}; give the model bounds")
    if resamples_used < math.inf:
        return limit_rows(found[:, :count], quantile_errors(found, spans), alternative)
    return limit_rows(found, 0.0, alternative)


def flanked(probabilities: list[float], errors: list[float]) -> tuple[list[float], FloatArray]:
    """Append a probability below and one above each; also return their distances in errors."""
    pairs = list(zip(probabilities, errors, strict=True))
    below = [max(t - _REACH * error, t / 4) for t, error in pairs]
    above = [min(t + _REACH * error, 1 - (1 - t) / 4) for t, error in pairs]
    return probabilities + below + above, np.subtract(above, below) / errors


def quantile_errors(quantiles: FloatArray, spans: FloatArray) -> FloatArray:
    """Return standard errors from the quantiles at `flanked` probabilities."""
    count = len(spans)
    below, above = quantiles[:, count : 2 * count], quantiles[:, 2 * count :]
    return np.subtract(above, below, out=np.zeros(above.shape), where=above != below) / spans


def limit_rows(quantiles: FloatArray, errors: FloatArray | float, alternative: str) -> FloatArray:
    """Lay out (low, high, error of low, error of high). An open side is ±inf with no error."""
    rows = np.empty((len(quantiles), 4))
    if alternative == "two-sided":
        rows[:, :2], rows[:, 2:] = quantiles, errors
    else:
        side = int(alternative == "less")
        rows[:] = -np.inf, np.inf, 0.0, 0.0
        rows[:, side : side + 1], rows[:, side + 2 : side + 3] = quantiles, errors
    return rows


def clipped(low: float, high: float, limits: tuple[float, float]) -> ConfidenceInterval:
    """Move both limits into the target's range."""
    floor, ceiling = limits
    return ConfidenceInterval(
        float(min(max(low, floor), ceiling)), float(min(max(high, floor), ceiling))
    )


def interval_notes(
    estimate: float, low: float, high: float, level: float, alternative: str, n_resamples: int
) -> tuple[str, ...]:
    """Warn of what makes the unclipped limits unreliable."""
    notes = []
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    if tail * (n_resamples + 1) < 1 - 1e-9:
        notes.append(f"{n_resamples} resamples are too few for a confidence level of {level:g}")
    finite = [abs(limit - estimate) for limit in (low, high) if math.isfinite(limit)]
    if finite and max(finite) <= 1e-14 * abs(estimate):
        notes.append("the estimate does not vary over the resamples: the sample is degenerate")
    return tuple(map(note, notes))
