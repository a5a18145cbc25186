"""Intervals for regression coefficients, conditional on the residuals or not (Ho and Lee 2008)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_confidence_level,
    check_count,
    check_point,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.conditional import densities, diagnostics, normal
from lostat.methods.conditional.bandwidths import choose_bandwidths
from lostat.methods.conditional.configuration import Configuration, configure, root_mean_square
from lostat.methods.conditional.confrontation import check_confrontation, member_laws
from lostat.methods.conditional.law import conditional_law
from lostat.methods.conditional.pivot import tail_probabilities
from lostat.methods.conditional.resampling import simulated_quantiles
from lostat.methods.conditional.shortest import shortest_interval
from lostat.methods.results import ConfidenceInterval, IntervalResult, SetResult
from lostat.methods.smoothing.bandwidths import spread

METHODS = ("plug-in", "normal-plug-in", "residual-bootstrap", "exact", "exact-unconditional")


class ConfidenceIntervals(NamedTuple):
    """A closed interval for each coefficient."""

    low: FloatArray
    high: FloatArray


@dataclass(frozen=True, repr=False, eq=False)
class ConditionalResult(SetResult):
    """An interval for the location, or for each coefficient.

    Attributes
    ----------
    estimate : float or ndarray
        The estimator's value. A conditional interval need not be centred on it.
    confidence_interval
        With `low` and `high`, each shaped like `estimate`.
    integration : {"quadrature", "sampling", "formula"}
        How the limits were computed.
    integration_error : float or ndarray
        The larger numerical error of the two limits: a standard error after sampling.
    bandwidth : float, pair of floats or None
        In the units of y.
    notes : tuple of str
        Reasons to distrust the interval. Each is also issued as a warning.
    """

    estimate: float | FloatArray
    confidence_interval: ConfidenceInterval | ConfidenceIntervals
    confidence_level: float
    method: str
    integration: str
    integration_error: float | FloatArray
    bandwidth: float | tuple[float, float] | None
    notes: tuple[str, ...]

    _shown = ("estimate", "confidence_interval", "method", "bandwidth")

    @property
    def is_empty(self) -> bool:
        """Whether some coefficient's interval holds no value."""
        return bool(np.any(self.confidence_interval.low > self.confidence_interval.high))

    def contains(self, value: ArrayLike) -> Any:
        """Tell, for each coefficient, whether its value lies in its interval.

        The level is that of each interval on its own, so there is no single answer for them all.

        Parameters
        ----------
        value : array_like
            A value for each coefficient.
        """
        low, high = self.confidence_interval
        point = check_point("value", value, np.size(low))
        return (low <= point) & (point <= high)


class LocationResult(IntervalResult, ConditionalResult):
    """The result for a model that has a location only."""

    _title = "ConditionalResult"


class _Pivot(NamedTuple):
    """The pivot's upper and lower quantiles, with a column for each coefficient."""

    quantiles: FloatArray
    errors: FloatArray
    integration: str
    notes: tuple[str, ...] = ()


def interval(
    y: ArrayLike,
    X: ArrayLike | None = None,
    *,
    method: str = "plug-in",
    estimator: str | Callable[..., ArrayLike] = "mean",
    bandwidth: ArrayLike | str | None = None,
    scale: bool = False,
    density: Any = None,
    confrontation: Iterable[Any] | None = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    n_resamples: int = 20_000,
    rng: Seed = None,
) -> ConditionalResult:
    """Give an interval for each coefficient of y = Xβ + error.

    Parameters
    ----------
    y : array_like, shape (n,)
        The response.
    X : array_like, shape (n, p), optional
        The design, used as it is: include a column of ones for an intercept. Without it the
        model has a location only, and the results are numbers instead of arrays.
    method : str
        "plug-in" conditions on the residuals, with a kernel estimate of a symmetric error density.
        "normal-plug-in" is its normal approximation. "exact" conditions with a known `density`.
        "residual-bootstrap" and "exact-unconditional" do not condition.
    estimator : {"mean", "median"} or callable
        Least squares, least absolute deviations, or an equivariant function `estimator(y)`, or
        `estimator(y, X)` if there is an X.
    bandwidth : float, "normal-reference", "cv" or "bootstrap", optional
        The standard deviation of the Gaussian kernel, in the units of y. The default is
        "normal-reference". "cv" cross-validates the density, and "bootstrap" aims at the
        interval's conditional coverage. The normal plug-in also takes a pair: for the density, and
        its slope.
    scale : bool
        Whether the errors have an unknown scale, so that the pivot is studentised.
    density : distribution, callable, "normal" or "slash", optional
        The error density, such as ``scipy.stats.t(5)``. The exact methods need it, and the normal
        plug-in uses its score if it is given.
    confrontation : sequence, optional
        Two or more error densities, as for `polysample`. The interval is then the shortest whose
        conditional coverage reaches the level under each. It replaces `method`, `density` and
        `bandwidth`.
    confidence_level : float
        The level of each interval on its own.
    alternative : {"two-sided", "less", "greater"}
        "less" gives an upper limit only, and "greater" a lower one.
    n_resamples : int
        The size of the simulation, where there is one.
    rng : int or numpy.random.Generator, optional
        Its seed.

    Returns
    -------
    ConditionalResult
        With `estimate`, `confidence_interval`, `integration_error`, `bandwidth` and `notes`.

    References
    ----------
    Ho, Y. H. S. and Lee, S. M. S. (2008). Nonparametric conditional inference for regression
    coefficients with application to configural polysampling, §2 to §5.

    Examples
    --------
    >>> from lostat import conditional
    >>> darwin = [49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48]
    >>> low, high = conditional.interval(darwin).confidence_interval
    >>> round(low, 1), round(high, 1)
    (8.3, 42.2)
    """
    members = None if confrontation is None else check_confrontation(confrontation)
    _check_method(method, bandwidth, density, members)
    level = check_confidence_level(confidence_level)
    check_choice("alternative", alternative, ALTERNATIVES)
    size = check_count("n_resamples", n_resamples)
    generator = random_generator(rng)
    configuration = configure(y, X, estimator, scale)
    probabilities = tail_probabilities(level, alternative)

    widths: FloatArray | None = None
    notes: tuple[str, ...] = ()
    if members is not None:
        method = "polysampling"
        found = _from_confrontation(configuration, members, level, alternative, size, generator)
    elif density is not None:
        known = densities.known_density(density)
        found = _from_density(method, configuration, known, probabilities, size, generator)
    elif method == "residual-bootstrap":
        found = _bootstrap(configuration, probabilities, size, generator)
    else:
        configuration.require_variation()
        is_normal = method == "normal-plug-in"
        widths, notes = choose_bandwidths(
            configuration, bandwidth, generator, level, alternative, is_normal=is_normal
        )
        if bandwidth is None:
            notes += diagnostics.freedom_notes(configuration)
        found = _from_kernel(method, configuration, widths, probabilities, size, generator)
    notes += found.notes
    for message in notes:
        note(message)

    limits = configuration.estimate - configuration.unit * found.quantiles
    errors = configuration.unit * found.errors
    if alternative != "two-sided":
        side = int(alternative == "greater")
        limits[side], errors[side] = np.inf if side else -np.inf, 0.0
    shaped = configuration.per_coefficient
    pair = ConfidenceInterval if configuration.location else ConfidenceIntervals
    used: Any = None if widths is None else (configuration.unit * widths).tolist()
    kind = LocationResult if configuration.location else ConditionalResult
    return kind(
        estimate=shaped(configuration.estimate),
        confidence_interval=pair(shaped(limits[0]), shaped(limits[1])),
        confidence_level=level,
        method=method,
        integration=found.integration,
        integration_error=shaped(errors.max(axis=0)),
        bandwidth=used and (used[0] if used[0] == used[-1] else tuple(used)),
        notes=notes,
    )


def _check_method(method: str, bandwidth: Any, density: Any, members: list[Any] | None) -> None:
    """Refuse options that the method would ignore, or that it lacks."""
    check_choice("method", method, METHODS)
    if members is not None:
        if method not in ("plug-in", "exact") or density is not None or bandwidth is not None:
            raise ValueError(
                "a confrontation takes the place of method, density and bandwidth; list a density "
                "or a bandwidth among its members"
            )
        return
    if density is None and method.startswith("exact"):
        raise ValueError(f"method {method!r} needs the error density, such as density='normal'")
    if density is not None and method in ("plug-in", "residual-bootstrap"):
        raise ValueError(f"method {method!r} takes no density; for a known one use method='exact'")
    if bandwidth is not None and (density is not None or method == "residual-bootstrap"):
        raise ValueError("bandwidth applies only where a plug-in method estimates the density")


def _from_confrontation(
    configuration: Configuration,
    members: list[Any],
    level: float,
    alternative: str,
    size: int,
    rng: np.random.Generator,
) -> _Pivot:
    """Return the narrowest limits of the pivot that have the level under every member (§4)."""
    probabilities = tail_probabilities(level, alternative)
    laws, notes = member_laws(configuration, members, probabilities, size, rng)
    if alternative == "two-sided":
        marginals = zip(*(law.marginals for law in laws), strict=True)
        found = np.array([shortest_interval(each, level) for each in marginals])
        quantiles, errors = found.transpose(1, 2, 0)[:, ::-1]
    else:
        own = np.array([law.quantiles(probabilities) for law in laws])
        outermost = (own[:, 0] * [[1], [-1]]).argmax(axis=0)
        quantiles, errors = np.take_along_axis(own, outermost[None, None], axis=0)[0]
    is_sampled = any(law.integration == "sampling" for law in laws)
    return _Pivot(quantiles, errors, "sampling" if is_sampled else "quadrature", notes)


def _from_density(
    method: str,
    configuration: Configuration,
    density: densities.ErrorDensity,
    probabilities: FloatArray,
    size: int,
    rng: np.random.Generator,
) -> _Pivot:
    """Return the pivot's quantiles under a known error density."""
    if method == "normal-plug-in":
        if configuration.scale:
            density = normal.fit_scale(configuration.residuals, density)
        scores = normal.known_scores(configuration.residuals, density)
        approximation = normal.approximate(configuration.design, scores)
        quantiles = approximation.quantiles(probabilities)
        notes = diagnostics.unit_notes(configuration, density)
        notes = notes or diagnostics.normality_notes(configuration, density, *approximation)
        return _Pivot(quantiles, np.zeros_like(quantiles), "formula", notes)
    if method == "exact-unconditional":
        draw = density.draw
        if draw is None:
            raise ValueError(
                "'exact-unconditional' simulates errors, so density must be a distribution such "
                "as scipy.stats.t(5), not a bare function"
            )
        simulated = simulated_quantiles(
            configuration, lambda shape: draw(rng, shape), probabilities, size
        )
        return _Pivot(*simulated, "sampling", diagnostics.unit_notes(configuration, density))
    law = conditional_law(configuration, density, probabilities, size, rng)
    return _Pivot(*law.quantiles(probabilities), law.integration, law.notes)


def _bootstrap(
    configuration: Configuration, probabilities: FloatArray, size: int, rng: np.random.Generator
) -> _Pivot:
    """Return the pivot's quantiles by resampling the residuals, with both signs (§2.2)."""
    configuration.require_variation()
    pool = np.concatenate([configuration.residuals, -configuration.residuals])
    quantiles, errors = simulated_quantiles(
        configuration, lambda shape: rng.choice(pool, shape), probabilities, size
    )
    design = configuration.design
    lengths = np.abs(quantiles[0] - quantiles[1]) * np.abs(design.X).max(axis=0)
    notes: tuple[str, ...] = ()
    if np.isinf(quantiles).any():
        notes = ("many resamples are fitted exactly, so the interval is unbounded",)
    elif np.ptp(probabilities) > 0.1 and np.any(lengths <= 1e-12 * pool.max()):
        notes = ("so many residuals are tied that the bootstrap interval is a single point",)
    return _Pivot(quantiles, errors, "sampling", notes)


def _from_kernel(
    method: str,
    configuration: Configuration,
    widths: FloatArray,
    probabilities: FloatArray,
    size: int,
    rng: np.random.Generator,
) -> _Pivot:
    """Return the pivot's quantiles under a kernel estimate of the error density."""
    residuals = configuration.residuals
    notes: tuple[str, ...] = ()
    if method == "plug-in":
        estimate = densities.kernel_density(residuals, widths[0])
        law = conditional_law(configuration, estimate, probabilities, size, rng)
        found = _Pivot(*law.quantiles(probabilities), law.integration, law.notes)
        deviations = np.sqrt(law.moments.risk / law.moments.weight)
    else:
        scores = normal.estimated_scores(residuals, *widths)
        approximation = normal.approximate(configuration.design, scores)
        quantiles, deviations = approximation.quantiles(probabilities), approximation.deviations
        found = _Pivot(quantiles, np.zeros_like(quantiles), "formula")
        # Left out, an isolated residual lies in the Gaussian tail of the rest and gets a huge
        # score. The estimate from all the residuals shows how much that has added.
        smooth = normal.known_scores(residuals, densities.kernel_density(residuals, widths[1]))
        if root_mean_square(scores) > 1.5 * root_mean_square(smooth):
            notes += (
                "isolated residuals dominate the estimated score, so the interval is too short; "
                "widen the bandwidth, or use method='plug-in' with estimator='median'",
            )
    if widths.min() < 0.1 * spread(residuals) * len(residuals) ** -0.2:
        notes += (
            "the bandwidth is under a tenth of the normal reference, so the interval's length "
            "reflects the bandwidth more than the data",
        )
    elif not notes:
        notes = diagnostics.outlier_notes(configuration, deviations)
    return found._replace(notes=found.notes + notes)
