"""Pitman's estimator and configural polysampling (Ho and Lee 2008, §4)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import (
    FloatArray,
    Seed,
    check_choice,
    check_count,
    finite_array,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.conditional.configuration import Configuration, configure, root_mean_square
from lostat.methods.conditional.confrontation import check_confrontation, member_laws
from lostat.methods.conditional.pivot import Moments, Summary
from lostat.methods.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class PitmanResult(Result):
    """The equivariant `estimate` with the least `conditional_mse`, given the residuals.

    With a scale, `conditional_mse` is in units of σ². `integration_error` is the numerical error
    of the estimate, and `notes` holds any reasons to distrust it.
    """

    estimate: float | FloatArray
    conditional_mse: float | FloatArray
    integration: str
    integration_error: float | FloatArray
    notes: tuple[str, ...]

    _shown = ("estimate", "conditional_mse")


@dataclass(frozen=True, repr=False, eq=False)
class PolysamplingResult(Result):
    """A compromise `estimate` between the `pitman_estimates` of several densities.

    `conditional_mse` is its mean squared error under each density, given the residuals, and
    `efficiency` is the least possible one as a share of that. All three have a row for each
    density. `integration_error` is the numerical error of the estimate.
    """

    estimate: float | FloatArray
    pitman_estimates: FloatArray
    conditional_mse: FloatArray
    efficiency: FloatArray
    integration_error: float | FloatArray
    notes: tuple[str, ...]

    _shown = ("estimate", "pitman_estimates", "efficiency")


def pitman(
    y: ArrayLike,
    X: ArrayLike | None = None,
    *,
    density: Any,
    estimator: str | Callable[..., ArrayLike] = "mean",
    scale: bool = False,
    n_resamples: int = 20_000,
    rng: Seed = None,
) -> PitmanResult:
    """Give the best equivariant estimate under squared error, for one error density.

    Parameters
    ----------
    y, X, estimator, scale, n_resamples, rng
        As for `interval`. The estimator matters only to a density that is fitted to its residuals.
    density : distribution, callable, str or float
        Any one member of a confrontation: see `polysample`.

    Returns
    -------
    PitmanResult
        With `estimate`, `conditional_mse`, `integration_error` and `notes`.

    References
    ----------
    Ho, Y. H. S. and Lee, S. M. S. (2008). Nonparametric conditional inference for regression
    coefficients with application to configural polysampling, §4.

    Examples
    --------
    >>> from scipy import stats
    >>> from lostat import conditional
    >>> fit = conditional.pitman([0.2, 0.3, 0.9], density=stats.uniform(-0.5, 1))
    >>> round(fit.estimate, 6)  # the midrange
    0.55
    """
    configuration = configure(y, X, estimator, scale)
    (law,), notes = _laws(configuration, [density], n_resamples, rng)
    shifts = np.array([variant.shift for variant in law.variants]) - law.moments.shift
    shaped, unit = configuration.per_coefficient, configuration.unit
    return PitmanResult(
        estimate=shaped(configuration.estimate + unit * law.moments.shift),
        conditional_mse=shaped(law.moments.risk),
        integration=law.integration,
        integration_error=shaped(unit * root_mean_square(shifts.T)),
        notes=notes,
    )


def polysample(
    y: ArrayLike,
    X: ArrayLike | None = None,
    *,
    confrontation: Iterable[Any],
    method: str = "minimax",
    prices: ArrayLike | None = None,
    estimator: str | Callable[..., ArrayLike] = "mean",
    scale: bool = False,
    n_resamples: int = 20_000,
    rng: Seed = None,
) -> PolysamplingResult:
    """Estimate each coefficient so as to do well under every one of several error densities.

    Parameters
    ----------
    y, X, estimator, scale, n_resamples, rng
        As for `interval`.
    confrontation : sequence
        Two or more densities. Each is a known one as for `interval`; "least-squares", the normal
        density with the residuals' variance; or a bandwidth for the plug-in density, which is a
        number in the units of y, "normal-reference", "cv" or "bootstrap".
    method : {"minimax", "bioptimal"}
        Minimise the largest conditional mean squared error, or their sum weighted by `prices`.
    prices : array_like, optional
        For "bioptimal", the shadow price of each density. By default they are equal.

    Returns
    -------
    PolysamplingResult
        With `estimate`, `pitman_estimates`, `conditional_mse`, `efficiency`, `integration_error`
        and `notes`.

    References
    ----------
    Ho, Y. H. S. and Lee, S. M. S. (2008). Nonparametric conditional inference for regression
    coefficients with application to configural polysampling, §4.

    Examples
    --------
    >>> from lostat import conditional
    >>> darwin = [49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48]
    >>> y = [value / 20 for value in darwin]
    >>> round(conditional.polysample(y, confrontation=["normal", "slash"]).estimate, 4)
    1.3847
    """
    check_choice("method", method, ("minimax", "bioptimal"))
    members = check_confrontation(confrontation)
    shares = _check_prices(prices, method, len(members))
    configuration = configure(y, X, estimator, scale)
    laws, notes = _laws(configuration, members, n_resamples, rng)

    moments = [law.moments for law in laws]
    shift = _compromise(moments, shares)
    error = np.zeros_like(shift)
    for k, law in enumerate(laws):
        moved = [
            _compromise([*moments[:k], own, *moments[k + 1 :]], shares) for own in law.variants
        ]
        error = np.hypot(error, root_mean_square((np.array(moved) - shift).T))
    shifts, risks, weights = np.stack(moments, axis=1)
    mse = risks + weights * (shift - shifts) ** 2
    shaped, unit = configuration.per_coefficient, configuration.unit
    return PolysamplingResult(
        estimate=shaped(configuration.estimate + unit * shift),
        pitman_estimates=shaped(configuration.estimate + unit * shifts),
        conditional_mse=shaped(mse),
        efficiency=shaped(risks / mse),
        integration_error=shaped(unit * error),
        notes=notes,
    )


def _check_prices(prices: ArrayLike | None, method: str, count: int) -> FloatArray | None:
    """Return the shadow prices, or None for the minimax method."""
    if method == "minimax":
        if prices is not None:
            raise ValueError("prices apply only to method='bioptimal'")
        return None
    shares = np.ones(count) if prices is None else finite_array("prices", prices)
    if len(shares) != count or shares.min() < 0 or not shares.any():
        raise ValueError(
            f"prices must be {count} numbers, none negative and not all zero; got {prices!r}"
        )
    return shares


def _laws(
    configuration: Configuration, members: list[Any], n_resamples: int, rng: Seed
) -> tuple[list[Summary], tuple[str, ...]]:
    """Return the members' conditional laws and notes. Raise unless each has a finite MSE."""
    size = check_count("n_resamples", n_resamples)
    laws, notes = member_laws(configuration, members, np.empty(0), size, random_generator(rng))
    for member, law in zip(members, laws, strict=True):
        if not np.all((law.moments.risk > 0) & (law.moments.risk < np.inf)):
            raise ValueError(
                f"the conditional mean squared error under {member!r} is infinite, or beyond the "
                "range of floating point"
            )
    return laws, tuple(map(note, notes))


def _compromise(moments: list[Moments], prices: FloatArray | None) -> FloatArray:
    """Return the bioptimal shift of each coefficient, or with no prices the minimax one."""
    shifts, risks, weights = np.stack(moments, axis=1)
    if prices is not None:
        return prices @ (weights * shifts) / (prices @ weights)
    # The highest of several parabolas is least at a vertex, or where two of them cross.
    candidates = list(shifts)
    for i, j in combinations(range(len(moments)), 2):
        # With d measured from vertex i, they cross where a·d² + 2b·d + c = 0.
        gap = shifts[j] - shifts[i]
        a, b = weights[i] - weights[j], weights[j] * gap
        c = risks[i] - risks[j] - weights[j] * gap**2
        with np.errstate(all="ignore"):
            between = -c / (b + np.copysign(np.sqrt(b * b - a * c), b))
        candidates.append(shifts[i] + np.where(np.isfinite(between), between, 0.0))
    points = np.array(candidates)
    worst = (risks + weights * (points[:, None] - shifts) ** 2).max(axis=1)
    return points[worst.argmin(axis=0), np.arange(points.shape[1])]
