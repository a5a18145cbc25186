"""Where the search starts: the fit, the resamples there, and the distances that they set."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.simulation import Draws, Simulator
from lostat.methods.parametric.coordinates import Coordinates
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.space import Simplex
from lostat.methods.parametric.spread import (
    degenerate_reach,
    robust_moments,
    robust_spread,
    tame_rows,
)
from lostat.methods.parametric.terrain import Terrain

_PROBES = 40
_RUNAWAYS = 0.2
_BESIDE = 0.01  # within this many standard errors, the resamples at the fit serve


@dataclass(frozen=True)
class Start:
    """`theta` is the fit, or a finite stand-in if the fit or its target has diverged."""

    theta: FloatArray
    place: FloatArray
    draws: Draws
    observed: Draws
    terrain: Terrain
    flat: Terrain  # the same in the parameters themselves
    is_degenerate: bool

    @cached_property
    def unit(self) -> float:
        """About a standard error of the target."""
        if spread := robust_spread(self.draws.estimates):
            return spread
        terrain = self.terrain
        nearby = terrain.targets(terrain.coordinates.inside(self.place + terrain.compass()))
        changes = np.abs(nearby[np.isfinite(nearby)] - terrain.target(self.place))
        return float(changes.max(initial=0.0)) or 1.0

    @property
    def has_runaways(self) -> bool:
        """Whether many fits are finite but far from the rest, as when an optimiser gives up."""
        places = finite_rows(self.terrain.coordinates.of(self.draws.fits))
        return len(tame_rows(places)) < (1 - _RUNAWAYS) * len(places)

    @property
    def is_hemmed_in(self) -> bool:
        """Whether the constraint leaves no room to move, as an equality does."""
        terrain, space = self.terrain, self.terrain.engine.space
        if space.constraint is None:
            return False
        places = terrain.coordinates.inside(self.place + 0.1 * terrain.compass())
        moved = places[(places != self.place).any(axis=1)]
        return bool(len(moved) and space.contains(terrain.coordinates.thetas(moved)).mean() < 0.05)

    @cached_property
    def has_diverged(self) -> bool:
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
        is_stuck = self.terrain.engine.targets_or_nan(moved[None])[0] == estimate
        return bool(is_stuck and sign * (estimate - self.terrain.target(self.place)) > 0)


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
    flat = Terrain(engine, Coordinates(space, np.zeros(len(theta), bool)), covariance)
    coordinates = Coordinates.for_fits(space, np.concatenate([theta[None], draws.fits]))
    terrain = flat
    if not coordinates.are_plain:
        logged = robust_moments(coordinates.of(draws.fits))[1]
        if (np.diag(logged) > 0)[np.diag(covariance) > 0].all():
            terrain = Terrain(engine, coordinates, logged)
        elif (np.diag(logged) > 0).any():  # a parameter with no spread keeps its plain scale
            still = np.diag(logged) == 0
            coordinates = Coordinates(space, coordinates.logged & ~still)
            logged[still, still] = covariance[still, still]
            terrain = Terrain(engine, coordinates, logged)
    # A log can bend a ridge that is straight in the parameters, and the search would leave it.
    if _dependence(flat) > _dependence(terrain) + 1:
        terrain = flat
    place = terrain.coordinates.of(theta)
    if not math.isfinite(terrain.target(place)):
        centre, place = place, _finite_target(terrain, place, estimate)
        # A given statistic depends on the value, which was not finite there.
        if terrain.length(place - centre) > _BESIDE or sampler.has_extra:
            theta = terrain.coordinates.thetas(place)
            draws = simulator.at([theta])[0] or draws
    return Start(theta, place, draws, observed, terrain, flat, is_degenerate)


def _sums_to_one(engine: Engine, simulator: Simulator) -> bool:
    """Tell probabilities that must sum to one from those that do so by chance."""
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


def _dependence(terrain: Terrain) -> float:
    """Return minus the log determinant of the fits' correlations."""
    scales = np.where(terrain.scales > 0, terrain.scales, 1.0)
    sizes = np.linalg.eigvalsh(terrain.covariance / np.outer(scales, scales))
    return float(-np.log(sizes[sizes > 1e-10]).sum())


def _widen(engine: Engine, theta: FloatArray, covariance: FloatArray, seed: int) -> bool:
    """Give a scale to each parameter with no spread, and tell whether none has any nearby."""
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
    """Return the nearest theta along the fit's way to infinity whose own fits often diverge."""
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


def _finite_target(terrain: Terrain, place: FloatArray, estimate: float) -> FloatArray:
    """Return the nearest place to the fit where the target is finite and the constraint is met.

    At a pole it is on the side of the estimate. A mean may be infinite far around the fit.
    """
    for distance in (0.003, 0.03, 0.3, 1.0, 3.0, 10.0, 30.0):
        places = terrain.coordinates.inside(place + distance * terrain.compass())
        values = terrain.targets(places)
        if not (finite := np.isfinite(values)).any():
            continue
        if not math.isinf(estimate):
            return places[finite.argmax()]
        if distance < _BESIDE:
            alike = finite & (np.sign(values) == np.sign(estimate))
            return places[alike.argmax() if alike.any() else finite.argmax()]
        shares = np.geomspace(0.003 / distance, 1, 200)[:, None, None]
        ways = (place + shares * (places[finite] - place)).reshape(-1, len(place))
        return ways[np.isfinite(terrain.targets(ways)).argmax()]
    theta = terrain.coordinates.thetas(place)
    raise ValueError(f"the target is not finite, or the constraint fails, at and near {theta}")
