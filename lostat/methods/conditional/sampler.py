"""The conditional law in any dimension, by sequential Monte Carlo.

Particles start from a multivariate t law and are tempered towards the conditional one (Del Moral,
Doucet and Jasra 2006). Where the two are close, that is one step of importance sampling. They
are resampled within separate groups, and the groups' disagreement gives the standard errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity
from lostat.methods.conditional.starts import find_starts

GROUPS = 20
_MAX_STAGES = 200
_MAX_MOVES = 50


@dataclass(frozen=True)
class Student:
    """A multivariate t law, with enough degrees of freedom to be efficient in its dimension."""

    center: FloatArray
    root: FloatArray

    @classmethod
    def fitted(cls, points: FloatArray, weights: FloatArray) -> "Student":
        """Return the law that is centred and scaled as these weighted points are."""
        weights = weights.ravel() / weights.sum()
        points = points.reshape(len(weights), -1)
        center = weights @ points
        scaled = (points - center) * np.sqrt(weights)[:, None]
        root = np.transpose(np.linalg.qr(scaled, mode="r"))
        if not np.all(np.abs(np.diag(root)) > 1e-15 * np.abs(center)):
            raise RuntimeError("the sampler's particles collapsed; the density is too rough")
        return cls(center, root)

    @property
    def degrees_of_freedom(self) -> int:
        return 4 + len(self.center)

    def distances(self, points: FloatArray) -> FloatArray:
        """Return squared Mahalanobis distances from the centre."""
        inverse = linalg.solve_triangular(self.root, np.eye(len(self.root)), lower=True)
        return (((points - self.center) @ inverse.T) ** 2).sum(axis=-1)

    def log(self, points: FloatArray) -> FloatArray:
        """Return the log density at each point, up to a constant."""
        power = (self.degrees_of_freedom + len(self.center)) / 2
        return -power * np.log1p(self.distances(points) / self.degrees_of_freedom)

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> FloatArray:
        """Draw an array of points of this shape."""
        noise = rng.standard_normal((*shape, len(self.center))) @ self.root.T
        mixing = self.degrees_of_freedom / rng.chisquare(self.degrees_of_freedom, shape)
        return self.center + noise * np.sqrt(mixing)[..., None]

    def propose(self, points: FloatArray, step: float, rng: np.random.Generator) -> FloatArray:
        """Return autoregressive Metropolis proposals, reversible for this law.

        With a `step` of 1 they are nearly independent of `points`.
        """
        squares = rng.chisquare(self.degrees_of_freedom + len(self.center), points.shape[:-1])
        mixing = (self.degrees_of_freedom + self.distances(points)) / squares
        noise = rng.standard_normal(points.shape) @ self.root.T * np.sqrt(mixing)[..., None]
        return self.center + np.sqrt(1 - step**2) * (points - self.center) + step * noise


class StandardizedLaw:
    """The conditional law in coordinates that are free of units and nearly independent.

    They are S·(T − origin) on the design's orthonormal basis, and then log S if there is a scale.
    Unlike T, the first does not spread out as S falls.
    """

    def __init__(self, configuration: Configuration, density: ErrorDensity) -> None:
        self.configuration, self.density = configuration, density
        starts = find_starts(configuration, density)
        _, self.origin, log_scale, spread = starts[0]
        X = configuration.design.X
        n, p = X.shape
        # The first guess also covers any other fit that is nearly as likely.
        rivals = np.array([start.pivot for start in starts if start.log > starts[0].log - 10])
        reach = np.exp(log_scale) * np.hypot.reduce((rivals - self.origin) @ X.T, axis=1).max()
        deviation = max(1.5 * max(density.width, spread), reach / np.sqrt(p)) / density.width
        center, deviations = np.zeros(p), np.full(p, deviation)
        if configuration.scale:
            center, deviations = np.append(center, log_scale), np.append(deviations, 1.5 / n**0.5)
        self.guess = Student(center, np.diag(deviations))

    def split(self, points: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Return T and log S, with one row for each point."""
        points = points.reshape(-1, points.shape[-1])
        to_coefficients = self.configuration.design.to_coefficients
        moves = points[:, : len(self.origin)] @ to_coefficients.T * self.density.width
        if not self.configuration.scale:
            return self.origin + moves, None
        log_scales = np.clip(points[:, -1], -300, 300)
        return self.origin + moves * np.exp(-log_scales)[:, None], log_scales

    def log(self, points: FloatArray) -> FloatArray:
        """Return the log density at each point, up to a constant."""
        pivots, log_scales = self.split(points)
        logs = pivot.log_density(self.configuration, self.density, pivots, log_scales)
        if log_scales is not None:
            logs -= len(self.origin) * log_scales
        return logs.reshape(points.shape[:-1])


def pilot_sample(
    target: StandardizedLaw, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return the points and the weights of a small sample that shows where the law lies."""
    center, root = target.guess.center, target.guess.root
    height = target.log(center[None])[0]
    for _ in range(12):
        points, weights = _widen_until_covered(target, Student(center, root), rng)
        if target.log(points).max() > height - len(center) - 5:
            return points, weights
        root = root / 10  # the particles missed a narrow peak at the start
    raise RuntimeError("the conditional density is too rough to integrate")


def _widen_until_covered(
    target: StandardizedLaw, start: Student, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Draw a pilot sample, and again from a wider start until the start covers the law."""
    shape = (1, max(1000, 100 * len(start.center)))
    for _ in range(30):
        start = _within_support(target, start, rng)
        points, weights, _, _ = _temper(target, start, shape, rng)
        # A law that is wider than its start, or far from it, may reach farther still.
        if (weights * start.distances(points)).sum() < 3 * len(start.center):
            break
        fitted = Student.fitted(points, weights)
        start = Student(fitted.center, 1.5 * fitted.root)
    return points, weights


def _within_support(target: StandardizedLaw, start: Student, rng: np.random.Generator) -> Student:
    """Shrink a starting law until a tenth of its draws lie in the density's support."""
    if target.density.support == (-np.inf, np.inf):
        return start
    for _ in range(80):
        if np.isfinite(target.log(start.draw((1, 200), rng))).mean() >= 0.1:
            return start
        start = Student(start.center, start.root / 1.4)
    raise ValueError(pivot.IMPOSSIBLE)


def sample(target: StandardizedLaw, size: int, rng: np.random.Generator) -> pivot.Summary:
    """Summarise the law from about `size` particles."""
    shape = (GROUPS, size // GROUPS)
    pilot = Student.fitted(*pilot_sample(target, rng))
    start = Student(pilot.center, pilot.root * (1 + 0.3 / len(pilot.center)))
    points, weights, stages, mixed = _temper(target, start, shape, rng)
    if stages > 1:
        # The law is far from normal, so the pilot may have missed part of it. Every group would
        # share that error, and none would show it. Start again from much wider.
        pilot = Student.fitted(points, weights)
        start = _within_support(target, Student(pilot.center, 3 * pilot.root), rng)
        points, weights, _, mixed = _temper(target, start, shape, rng)
    pivots, log_scales = target.split(points)
    weights = weights.ravel()
    moments = pivot.weighted_moments(pivots, weights, log_scales)
    variants = []
    for group in np.split(np.arange(len(weights)), GROUPS):
        own = pivot.weighted_moments(
            pivots[group], weights[group], None if log_scales is None else log_scales[group]
        )
        changes = (np.array(own) - moments) / np.sqrt(GROUPS - 1)
        variants.append(pivot.Moments(*(moments + changes)))
    marginals = [_quantile_function(column, weights) for column in pivots.T]
    notes = () if mixed else ("the sampler mixed slowly, so its error may be understated",)
    return pivot.Summary("sampling", marginals, moments, variants, notes)


def _quantile_function(values: FloatArray, weights: FloatArray) -> pivot.QuantileFunction:
    """Return weighted quantiles, with standard errors from the spread of the groups' own."""
    whole = _weighted_cdf(values, weights)
    groups = list(map(_weighted_cdf, np.split(values, GROUPS), np.split(weights, GROUPS)))

    def quantiles(probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the quantiles, with standard errors from the spread between groups of draws."""
        found = np.interp(probabilities, *whole)
        gaps = [np.interp(probabilities, *group) - found for group in groups]
        return found, np.hypot.reduce(gaps, axis=0) / np.sqrt(GROUPS * (GROUPS - 1))

    return quantiles


def _weighted_cdf(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the distribution function at the middle of each jump, and the sorted values."""
    order = np.argsort(values)
    return (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), values[order]


def _temper(
    target: StandardizedLaw, start: Student, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, int, bool]:
    """Move particles from `start` to the conditional law, through tempered laws between them.

    Returns the particles, their weights, the number of stages, and whether the last stage mixed.
    """
    points = start.draw(shape, rng)
    ratios = target.log(points) - start.log(points)
    if not np.isfinite(ratios).any(axis=1).all():
        raise RuntimeError("the sampler found too little of the support; raise n_resamples")
    power, step, mixed = 0.0, 1.0, True
    for stage in range(1, _MAX_STAGES + 1):
        rise = _next_power_step(ratios, 1 - power)
        weights = special.softmax(rise * ratios, axis=1)
        if rise == 1 - power and np.isfinite(ratios).mean() > 0.3:
            pivot.rounding_error(ratios.max())
            return points, weights, stage, mixed
        power += rise
        guide = Student.fitted(points, weights)
        for group, row in enumerate(weights):  # systematic resampling
            running = np.cumsum(row)
            marks = (rng.random() + np.arange(len(row))) / len(row) * running[-1]
            chosen = np.searchsorted(running, marks)
            points[group], ratios[group] = points[group, chosen], ratios[group, chosen]
        current = power * ratios + start.log(points) - guide.log(points)
        forgotten = 0.0
        for _ in range(_MAX_MOVES):
            moved = guide.propose(points, step, rng)
            base = start.log(moved)
            moved_ratios = target.log(moved) - base
            proposed = power * moved_ratios + base - guide.log(moved)
            accept = proposed - current > -rng.exponential(size=shape)
            points[accept], ratios[accept] = moved[accept], moved_ratios[accept]
            current[accept] = proposed[accept]
            forgotten += accept.mean() * (1 - np.sqrt(1 - step**2))
            step = min(1.0, step * np.exp(2 * (accept.mean() - 0.25)))
            if mixed := forgotten > 2:
                break
    raise RuntimeError(
        "the sampler did not reach the conditional law; check the density's scale, and look for "
        "gross outliers"
    )


def _next_power_step(ratios: FloatArray, remaining: float) -> float:
    """Return the largest step in the tempering power that keeps half the effective size."""
    finite = ratios[np.isfinite(ratios)]
    finite = finite - finite.max()
    rise = remaining
    while True:
        weights = np.exp(rise * finite)
        if weights.sum() ** 2 >= 0.5 * len(finite) * (weights @ weights):
            return rise
        rise *= 0.8
