"""From quantiles of the pivot, ``target - estimate``, to confidence limits.

The bootstrap and the local optimization-based interval (LOCI) both use these.
"""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import has_nan
from lostat.methods.parametric.pivots import pivot_quantiles
from lostat.methods.results import ConfidenceInterval

N_RESAMPLES = 2000
# Columns: the pivot's quantiles for the two limits, their errors, and the counts of failed and
# infinite estimates.
LOW, HIGH, LOW_ERROR, HIGH_ERROR, FAILED, DIVERGED = range(6)

# A quantile's error is read from the quantiles this many binomial standard errors to each side.
_REACH = 2.0


def limit_probabilities(confidence_level: float, alternative: str) -> list[float]:
    """Return the probabilities of the pivot's quantiles that the finite limits need."""
    alpha = 1 - confidence_level
    if alternative == "two-sided":
        return [alpha / 2, 1 - alpha / 2]
    return [alpha if alternative == "greater" else 1 - alpha]


def limit_quantiles(
    engine: Engine,
    points: FloatArray,
    level: float,
    alternative: str,
    count: int,
    rng: np.random.Generator,
    *,
    n: int | None = None,
    with_errors: bool = False,
) -> FloatArray:
    """Return a row for each point, with the columns `LOW` to `DIVERGED`."""
    probabilities = limit_probabilities(level, alternative)
    wanted = len(probabilities)
    if with_errors:
        errors = [math.sqrt(t * (1 - t) / count) for t in probabilities]
        probabilities, spans = with_neighbors(probabilities, errors)
    found, failures = pivot_quantiles(engine, points, np.array(probabilities), count, rng, n)
    if has_nan(found):
        theta = points[np.isnan(found).any(axis=1)][0]
        raise ValueError(f"the pivot's quantile is NaN at theta = {theta}; give the model bounds")
    rows = limit_rows(
        found[:, :wanted], quantile_errors(found, spans) if with_errors else 0.0, alternative
    )
    rows[:, FAILED:] = failures
    return rows


def with_neighbors(
    probabilities: list[float], errors: list[float]
) -> tuple[list[float], FloatArray]:
    """Append a probability below and one above each, from which to estimate its error.

    Also returns the distance between each such pair, in standard errors.
    """
    pairs = list(zip(probabilities, errors, strict=True))
    below = [max(t - _REACH * error, t / 4) for t, error in pairs]
    above = [min(t + _REACH * error, 1 - (1 - t) / 4) for t, error in pairs]
    return probabilities + below + above, np.subtract(above, below) / errors


def quantile_errors(quantiles: FloatArray, spans: FloatArray) -> FloatArray:
    """Return standard errors from the quantiles at `with_neighbors` probabilities."""
    count = len(spans)
    below, above = quantiles[:, count : 2 * count], quantiles[:, 2 * count :]
    return np.subtract(above, below, out=np.zeros(above.shape), where=above != below) / spans


def limit_rows(quantiles: FloatArray, errors: FloatArray | float, alternative: str) -> FloatArray:
    """Return rows with the columns `LOW` to `DIVERGED`, and no failures. An open side is ±inf."""
    rows = np.zeros((len(quantiles), 6))
    if alternative == "two-sided":
        rows[:, :2], rows[:, 2:4] = quantiles, errors
    else:
        side = int(alternative == "less")
        rows[:, :2] = -np.inf, np.inf
        rows[:, side : side + 1], rows[:, side + 2 : side + 3] = quantiles, errors
    return rows


def clipped(low: float, high: float, limits: tuple[float, float]) -> ConfidenceInterval:
    """Move both limits into the target's range."""
    floor, ceiling = limits
    return ConfidenceInterval(
        float(min(max(low, floor), ceiling)), float(min(max(high, floor), ceiling))
    )


def interval_notes(
    estimate: float, low: float, high: float, level: float, alternative: str, n_resamples: float
) -> tuple[str, ...]:
    """Return notes on too few resamples or a degenerate sample. `n_resamples` is ∞ if exact."""
    notes = []
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    if tail * (n_resamples + 1) < 1 - 1e-9:
        notes.append(f"{n_resamples} resamples are too few for a confidence level of {level:g}")
    finite = [abs(limit - estimate) for limit in (low, high) if math.isfinite(limit)]
    if finite and max(finite) <= 1e-14 * abs(estimate):
        notes.append("the estimate does not vary over the resamples: the sample is degenerate")
    return tuple(map(note, notes))
