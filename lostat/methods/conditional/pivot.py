"""The density of the pivot given the configuration (Ho and Lee 2008, eq. 1), and its summary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity

_BATCH = 2**16  # errors held at once

IMPOSSIBLE = (
    "the data have zero likelihood under this density wherever it was tried: its support may be "
    "narrower than the residuals, or a pdf may underflow (pass a distribution with logpdf)"
)
IMPROPER = (
    "the conditional density has no finite integral, as when too many residuals are tied, or when "
    "tied ones meet a pole of the density"
)


# From probabilities to the quantiles of one coefficient's pivot, and their integration errors.
QuantileFunction: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Moments(NamedTuple):
    """For each coefficient, E[S²(T + v)²] = risk + weight·(v − shift)² (§4).

    T is the pivot, and S is σ̂/σ, or 1 in the model without scale. `shift` gives Pitman's estimator.
    """

    shift: FloatArray
    risk: FloatArray
    weight: FloatArray


@dataclass(frozen=True)
class Summary:
    """The pivot's conditional law: a quantile function for each coefficient, and moments.

    `variants` are the moments perturbed by their integration error. The error of a function of the
    moments is about the root mean square of its changes over the variants.
    """

    integration: str
    marginals: list[QuantileFunction]
    moments: Moments
    variants: list[Moments]
    notes: tuple[str, ...] = ()

    def quantiles(self, probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the quantiles and their errors, each with a row for each probability."""
        found = np.array([marginal(probabilities) for marginal in self.marginals])
        return found[:, 0].T, found[:, 1].T


def tail_probabilities(level: float, alternative: str) -> FloatArray:
    """Return the probabilities of the pivot's quantiles that give the low and the high limit."""
    tail = (1 - level) / 2 if alternative == "two-sided" else 1 - level
    return np.array([1 - tail, tail])


def log_density(
    configuration: Configuration,
    density: ErrorDensity,
    pivots: FloatArray,
    log_scales: FloatArray | None = None,
) -> FloatArray:
    """Return the log density of T, or of (T, log S), up to a constant. `pivots` has p columns."""
    residuals, X = configuration.residuals, configuration.design.X
    out = np.empty(len(pivots))
    rows = max(1, _BATCH // len(residuals))
    for start in range(0, len(pivots), rows):
        part = slice(start, start + rows)
        errors = residuals + (pivots[part] * X.T if X.shape[1] == 1 else pivots[part] @ X.T)
        if log_scales is not None:
            errors *= np.exp(log_scales[part, None])
        out[part] = density.log_likelihood(errors)
    return out if log_scales is None else out + len(residuals) * log_scales


def rounding_error(top: float) -> float:
    """Return the relative error that rounding leaves in a density whose log peaks at `top`."""
    error = 4e-16 * abs(top)
    if error > 0.01:
        raise ValueError(
            f"the data are so unlikely under this density (log-likelihood {top:.3g}) that rounding "
            "would decide the answer; check its scale, and look for a gross outlier"
        )
    return error


def weighted_moments(
    pivots: FloatArray, weights: FloatArray, log_scales: FloatArray | None = None
) -> Moments:
    """Return the moments of weighted points. `pivots` has a column for each coefficient."""
    weights = weights / weights.sum()
    if log_scales is not None:
        weights = weights * np.exp(2 * log_scales)
    weight = weights.sum()
    mean = weights @ pivots / weight
    with np.errstate(over="ignore", invalid="ignore"):
        risk = weights @ (pivots - mean) ** 2
    return Moments(-mean, risk, np.full(len(mean), weight))
