"""The start of the search for limits: the fit, its resamples, and the metric that they give."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.simulation import Draws, Simulator
from lostat.methods.inversion.straightening import Ratio, moments, straightened
from lostat.methods.parametric.coordinates import Change, Coordinates
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.level_sets import LevelSets
from lostat.methods.parametric.space import Simplex
from lostat.methods.parametric.spread import (
    degenerate_reach,
    robust_moments,
    robust_spread,
    tame_rows,
)

_PROBES = 40
_RUNAWAYS = 0.2
# With none, two-stage least squares has the normal cut-off where Student's is due.
_FOLLOWERS_SPREAD = 1 / 3
# In standard errors. A whole number that the data pin down is many of them from the next.
_RADII, _SIMILAR = np.array([0.5, 1, 1.5, 2, 3, 5, 10, 100, 1000]), 8
_BESIDE = 0.01  # within this many standard errors, the resamples at the fit serve


@dataclass(frozen=True)
class Start:
    """The fit from which a search starts, with the resamples there.

    `theta` is the fit, or a finite stand-in if the fit or its target has diverged.
    """

    theta: FloatArray
    point: FloatArray
    draws: Draws
    observed: Draws
    sets: LevelSets
    flat: LevelSets  # the same with no logs, unless the coordinates have other changes
    fixed_law: LevelSets  # the nuisance parameters' spread, where a trial's own fits cannot tell it
    is_degenerate: bool

    @cached_property
    def unit(self) -> float:
        """About a standard error of the target."""
        if spread := robust_spread(self.draws.estimates):
            return spread
        sets = self.sets
        nearby = sets.targets(sets.coordinates.inside(self.point + sets.directions()))
        changes = np.abs(nearby[np.isfinite(nearby)] - sets.target(self.point))
        return float(changes.max(initial=0.0)) or 1.0

    @property
    def estimate(self) -> float:
        return float(self.observed.estimates[0])

    @cached_property
    def value(self) -> float:
        """The target at the starting point."""
        return self.sets.target(self.point)

    @property
    def resolution(self) -> float:
        """How near to an end of the target's range a search comes."""
        return 1e-3 * self.unit

    def distance(self, point: FloatArray) -> float:
        """Return a point's distance from the start, in standard errors."""
        return self.sets.length(point - self.point)

    def is_on_bound(self, point: FloatArray) -> bool:
        return bool(self.sets.engine.space.on_bound(self.sets.coordinates.thetas(point)[None])[0])

    def scaled(self, values: Any) -> Any:
        """Return asinh of the values' distance from the fit's target, in standard errors."""
        return np.arcsinh((values - self.value) / self.unit)

    @cached_property
    def scattered(self) -> tuple[FloatArray, FloatArray]:
        """Points all around the fit, nearest first, and their targets."""
        moves = np.multiply.outer(_RADII, self.sets.directions()).reshape(-1, len(self.point))
        points = self.sets.coordinates.inside(self.point + moves)
        values = self.sets.targets(points)
        return points[np.isfinite(values)], values[np.isfinite(values)]

    @cached_property
    def has_steps(self) -> bool:
        """Whether the target moves in steps that are not negligible, as a small count does."""
        points, values = self.scattered
        points, values = points[:: 1 + len(points) // 50], values[:: 1 + len(points) // 50]
        move = 0.01 * self.sets.root @ np.sqrt(np.arange(1, len(self.point) + 1))
        return bool(np.sum(self.sets.targets(points + move) == values) > 0.75 * len(values))

    def nearest(self, value: float) -> tuple[FloatArray, bool]:
        """Return the point nearest the fit whose target is `value`, or closest; and whether it is.

        The target's gradient may lead to a distant point, as when a noisy runner-up can overtake
        the greatest of several means, or when the value lies beyond a pole.
        """
        sets, (points, values) = self.sets, self.scattered
        found = self._nearest_from(self.point, value)
        if not len(values):
            return found
        distances = np.abs(self.scaled(values) - self.scaled(value))
        other = points[np.argsort(distances, kind="stable")[:_SIMILAR].min()]
        if found[1] and self.distance(other) >= 0.9 * self.distance(found[0]):
            return found

        def rank(pair: tuple[FloatArray, bool]) -> tuple[float, float]:
            """Order points by how far they miss the value, then by distance from the fit."""
            miss = 0.0 if pair[1] else abs(sets.target(pair[0]) - value)
            return round(miss / self.resolution), self.distance(pair[0])

        return min(found, self._nearest_from(other, value), key=rank)

    def _nearest_from(self, point: FloatArray, value: float) -> tuple[FloatArray, bool]:
        """Move to the level set of `value`, then along it towards the fit. See `nearest`."""
        found, is_reached = self.sets.approach(point, value)
        return self.sets.slide(found, self.point), is_reached

    def has(self, kind: type[Change]) -> bool:
        """Tell whether the coordinates include a transformation of this kind."""
        return any(isinstance(change, kind) for change in self.sets.coordinates.changes)

    @property
    def has_runaways(self) -> bool:
        """Whether many fits are finite but far from the rest, as when an optimiser gives up."""
        points = finite_rows(self.sets.coordinates.of(self.draws.fits))
        return not self.has(Ratio) and len(tame_rows(points)) < (1 - _RUNAWAYS) * len(points)

    @property
    def is_hemmed_in(self) -> bool:
        """Whether the constraint leaves no room to move, as an equality does."""
        sets, space = self.sets, self.sets.engine.space
        if space.constraint is None:
            return False
        points = sets.coordinates.inside(self.point + 0.1 * sets.directions())
        moved = points[(points != self.point).any(axis=1)]
        return bool(len(moved) and space.contains(sets.coordinates.thetas(moved)).mean() < 0.05)

    @cached_property
    def has_diverged(self) -> bool:
        """Whether the observed fit or its estimate is infinite."""
        return not (
            np.isfinite(self.observed.fits).all() and np.isfinite(self.observed.estimates[0])
        )

    def is_at_end(self, sign: float) -> bool:
        """Tell whether the estimate is infinite on this side, or an end such as exp(-inf)."""
        fit, estimate = self.observed.fits[0], self.observed.estimates[0]
        if math.isinf(estimate) or not self.has_diverged:
            return bool(estimate == sign * math.inf)
        # At an end, the coordinates that stayed finite no longer move the target.
        moved = np.where(np.isfinite(fit), fit + self.flat.scales, fit)
        is_stuck = self.sets.engine.targets_or_nan(moved[None])[0] == estimate
        return bool(is_stuck and sign * (estimate - self.sets.target(self.point)) > 0)


def find_start(engine: Engine, simulator: Simulator) -> Start:
    """Simulate at the fit, and measure how the fits scatter."""
    fit, sampler = engine.raw_theta, simulator.sampler
    with np.errstate(all="ignore"):
        estimate = engine.raw_estimate()
    if math.isnan(estimate):
        advice = ": the fit has diverged, so choose parameters of which the target needs only one"
        raise ValueError(
            "the estimate of the target is nan for the data" + advice * bool(np.isinf(fit).any())
        )
    if _sums_to_one(engine, simulator):
        box = engine.space
        engine.space = Simplex(box.low, np.minimum(box.high, 1.0), box.constraint)
    space = engine.space
    extra = None
    if sampler.has_errors and math.isfinite(estimate):
        extra = sampler.extra(engine.observed, fit, fit[None])
        if not extra[0] >= 0:
            raise ValueError(f"the model's standard_error is {extra[0]} for the data")
    observed = Draws(fit[None], np.array([estimate]), extra)
    theta = space.nearest(fit) if np.isfinite(fit).all() else _finite_stand_in(engine, simulator)
    if sampler.statistic is not None and space.on_bound(theta[None])[0]:
        theta = _where_statistic_works(theta, simulator)
    draws = simulator.at_fit(theta)
    covariance = robust_moments(draws.fits)[1]
    is_degenerate = _widen(engine, theta, covariance, sampler.seed)
    sets = flat = fixed_law = LevelSets(engine, Coordinates.plain(space), covariance)
    logs = Coordinates.for_fits(space, np.concatenate([theta[None], draws.fits]))
    coordinates = straightened(logs, draws.fits, draws.estimates)
    if not np.isfinite(coordinates.of(theta)).all():
        coordinates = logs
    if not coordinates.are_plain:
        changed = moments(coordinates, coordinates.of(draws.fits))[1]
        still = np.diag(changed) == 0
        changed[still, still] = covariance[still, still]
        sets = fixed_law = LevelSets(engine, coordinates, changed)
        if len(coordinates.changes) == 2:
            # Near a pole a ridge is so thin that a small step across it gives a very different law.
            # So its parameters follow the target, and only the search for the worst of them moves
            # them.
            follows = np.isin(np.arange(len(theta)), coordinates.changes[0].columns)
            sets, fixed_law = (
                LevelSets(engine, coordinates, changed * np.outer(shares, shares))
                for shares in (1.0 - follows, np.where(follows, _FOLLOWERS_SPREAD, 1))
            )
        flat = sets if coordinates.changes else flat
    point = sets.coordinates.of(theta)
    if not math.isfinite(sets.target(point)):
        centre, point = point, _finite_target(sets, point, estimate)
        # A given statistic depends on the value, which was not finite there.
        if sets.length(point - centre) > _BESIDE or sampler.has_extra:
            theta = sets.coordinates.thetas(point)
            draws = simulator.at([theta])[0] or draws
    return Start(theta, point, draws, observed, sets, flat, fixed_law, is_degenerate)


def _sums_to_one(engine: Engine, simulator: Simulator) -> bool:
    """Tell whether the parameters are probabilities that must sum to one, not just by chance."""
    fit, space = engine.raw_theta, engine.space
    if len(fit) < 2 or not space.is_box or (space.low != 0).any() or abs(fit.sum() - 1) > 1e-9:
        return False
    # With no such rule, fits at a point whose sum is three quarters will have other sums too.
    (draws,) = simulator.at([fit / 2 + 0.25 / len(fit)], _PROBES)
    return draws is None or bool(np.allclose(draws.fits.sum(axis=1), 1, rtol=0, atol=1e-9))


def _where_statistic_works(theta: FloatArray, simulator: Simulator) -> FloatArray:
    """Step just off a bound if the user's statistic fails there, as 0 log(0/0) does."""
    (draws,) = simulator.at([theta], _PROBES)
    if draws is not None and draws.failed_share < 0.5:
        return theta
    space = simulator.sampler.engine.space
    step = 1e-12 * np.where(theta == 0, np.minimum(space.high - space.low, 1.0), np.abs(theta))
    return space.nearest(theta + step * (theta == space.low) - step * (theta == space.high))


def _widen(engine: Engine, theta: FloatArray, covariance: FloatArray, seed: int) -> bool:
    """Fill in the zero variances of `covariance`, in place, by simulating at nearby θ.

    Return True if no parameter's fit varies even there.
    """
    space = engine.space
    for j in np.flatnonzero(np.diag(covariance) == 0).tolist():
        rng = np.random.default_rng(seed)
        rooms = space.low[j] - theta[j], space.high[j] - theta[j]
        reaches = (degenerate_reach(engine, theta, j, x, 2.0, rng, space.nearest) for x in rooms)
        reach = max(map(abs, reaches))
        covariance[j, j] = (reach / 2) ** 2
    if not space.is_box:  # moves must keep the sum
        centring = np.eye(len(theta)) - 1 / len(theta)
        covariance[:] = centring @ covariance @ centring
    still = (np.diag(covariance) == 0) & (space.low < space.high)
    is_degenerate = not covariance.any()
    # Such a parameter may be a whole number that the data pin down, so it must still move.
    covariance[still, still] = (1e-3 * np.where(theta == 0, 1, theta)[still]) ** 2
    return is_degenerate


def _finite_stand_in(engine: Engine, simulator: Simulator) -> FloatArray:
    """Return a finite theta to simulate at, for an infinite fit: the model's `finite_fit`, if any.

    Otherwise it is the first, on the way out to that fit, whose resamples often diverge alike.
    """
    if (given := engine.model.finite_fit(engine.data)) is not None:
        return np.asarray(given, dtype=float)
    fit, space = engine.raw_theta, engine.space
    diverged = np.isinf(fit)
    origin = space.nearest(np.where(diverged, 0.0, fit))
    for power in range(-24, 41):
        theta = origin + np.where(diverged, np.sign(fit) * 2.0 ** (power / 2), 0)
        (draws,) = simulator.at([theta], _PROBES)
        if draws is not None and draws.failed_share < 0.5:
            alike = (draws.fits[:, diverged] == fit[diverged]).all(axis=1)
            if 0.25 <= alike.mean() < 0.9:
                return theta
    raise ValueError(
        f"fit returned {fit} for the data, and no finite parameters give such fits. Look for "
        "infinity in the data, or let fit stay finite and give the model an estimate that diverges"
    )


def _finite_target(sets: LevelSets, point: FloatArray, estimate: float) -> FloatArray:
    """Return the nearest point to the fit where the target is finite and the constraint is met.

    At a pole it is on the side of the estimate. A mean may be infinite far around the fit.
    """
    for distance in (0.003, 0.03, 0.3, 1.0, 3.0, 10.0, 30.0):
        points = sets.coordinates.inside(point + distance * sets.directions())
        values = sets.targets(points)
        if not (finite := np.isfinite(values)).any():
            continue
        if not math.isinf(estimate):
            return points[finite.argmax()]
        if distance < _BESIDE:
            alike = finite & (np.sign(values) == np.sign(estimate))
            return points[alike.argmax() if alike.any() else finite.argmax()]
        shares = np.geomspace(0.003 / distance, 1, 200)[:, None, None]
        ways = (point + shares * (points[finite] - point)).reshape(-1, len(point))
        return ways[np.isfinite(sets.targets(ways)).argmax()]
    theta = sets.coordinates.thetas(point)
    raise ValueError(f"the target is not finite, or the constraint fails, at and near {theta}")
