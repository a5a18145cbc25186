"""Choosing the statistic whose law depends least on the nuisance parameters.

A few small simulations around the fit decide. The choice never looks at the observed statistics,
which would favour the one that rejects. They run on a fixed stream, so the statistic depends on
the data and hardly on the seed.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.simulation import Draws, Simulator
from lostat.methods.inversion.spread import SpreadRegression
from lostat.methods.inversion.start import Start
from lostat.methods.inversion.statistics import (
    ByModelsError,
    Difference,
    ModelsOwn,
    Statistic,
    Studentized,
    Tangent,
    UsersOwn,
)
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.spread import robust_moments, robust_spread

# The distances of the pilot's points from the fit, in standard errors.
_ACROSS, _ALONG, _DIAGONAL = 1.5, (-2.0, -1.0, 1.0, 2.0), 1.2
_FEW_PARAMETERS = 4
_LINE = np.linspace(-15, 15, 200)
# A statistic whose tails drift less than this share of its spread is as good as a pivot.
_NEGLIGIBLE_DRIFT = 0.004
# The tangent can mislead where the difference cannot, so it must be clearly better.
_TANGENT_GAIN = 0.7


class _Point(NamedTuple):
    theta: FloatArray
    value: float
    draws: Draws


def pilot_size(count: int) -> int:
    return min(count, max(count // 4, 250))


def choose_statistic(start: Start, simulator: Simulator) -> Statistic:
    """Return the user's statistic, the model's, or the best of ours."""
    sampler, model = simulator.sampler, start.terrain.engine.model
    if sampler.statistic is not None:
        return UsersOwn(sampler)
    if sampler.signed is not None:
        return ModelsOwn(sampler)
    if start.has_diverged:  # an infinite estimate hides what the finite fit still tells
        is_finite = model.estimate is None and np.isfinite(start.observed.fits).all()
        return Tangent(start.flat) if is_finite else Difference()
    if sampler.has_extra:
        return ByModelsError()
    is_curved = model.estimate is None and _is_curved(start)
    # Across a pole the estimate no longer rises with the target, so it makes a poor statistic.
    has_pole = model.estimate is None and _has_pole(start)
    if start.terrain.rank < 2:
        return Tangent(start.flat) if has_pole else Difference()
    normal = start.terrain.normal(start.place, 1.0)
    across = start.terrain.across(normal)
    level = _simulated(start, simulator, [start.place, *_on_level(start, across)])
    best: Statistic = Difference()
    drift = math.inf if has_pole else _drift(best, level)
    if len(level) < 2 or drift < _NEGLIGIBLE_DRIFT:
        return Tangent(start.flat) if has_pole else best
    points = level + _simulated(start, simulator, list(start.place + _off_level(normal, across)))
    regression = SpreadRegression(start.terrain, start.flat, np.array([x.theta for x in points]))
    variances = np.array([robust_spread(point.draws.estimates) ** 2 for point in points])
    if not has_pole and (form := regression.best_form(variances)):
        studentized = Studentized(regression.fitted(*form, variances))
        if (own := _drift(studentized, level)) < drift:
            best, drift = studentized, own
    if not (is_curved or has_pole) or drift < _NEGLIGIBLE_DRIFT:
        return best
    covariances = np.array([robust_moments(point.draws.fits)[1] for point in points])
    gradient = start.flat.gradient(start.theta)
    form = regression.best_form(covariances @ gradient @ gradient)
    tangent = Tangent(start.flat, regression, form, covariances)
    if has_pole or any(_meets_pole(point.draws) for point in points):
        return tangent
    return tangent if _drift(tangent, level) < _TANGENT_GAIN * drift else best


def _has_pole(start: Start) -> bool:
    """Tell whether the target, followed uphill or downhill, soon jumps to its other extreme.

    A ratio does so at a pole, and an angle where it wraps round.
    """
    terrain = start.terrain
    line = start.place + np.multiply.outer(_LINE, terrain.normal(start.place, 1.0))
    rises = np.diff(finite_rows(terrain.targets(terrain.coordinates.inside(line))))
    before, jump, after = rises[:-2], rises[1:-1], rises[2:]
    return bool(((before > 0) & (after > 0) & (-jump > np.maximum(before, after))).any())


def _meets_pole(draws: Draws) -> bool:
    """Tell whether a finite fit has an infinite target, as when a count that divides is zero.

    The estimate's law then has a tail so long that its drift says little.
    """
    is_infinite = np.isinf(draws.estimates)
    return bool(is_infinite.any() and np.isfinite(draws.fits[is_infinite]).all())


def _is_curved(start: Start) -> bool:
    """Tell whether the target bends at most fits. One that is straight between kinks does not."""
    flat, fits = start.flat, finite_rows(start.draws.fits)
    points = fits[:32]
    step = 0.003 * flat.root @ np.sqrt(np.arange(1, len(start.theta) + 1))
    values = flat.engine.targets_or_nan(np.concatenate([points - step, points, points + step]))
    values = finite_rows(values.reshape(3, -1).T)
    below, at, above = values.T
    bend = np.abs(below - 2 * at + above) > 1e-7 * np.abs(above - below) + 1e-13 * np.abs(at)
    return bool(2 * bend.sum() > len(values))


def _on_level(start: Start, across: FloatArray) -> list[FloatArray]:
    """Return places that differ from the fit in their nuisance parameters alone."""
    terrain, value = start.terrain, start.terrain.target(start.place)
    moved = terrain.coordinates.inside(start.place + _ACROSS * np.concatenate([across, -across]))
    found = (terrain.reach(place, value) for place in moved)
    return [place for place in found if place is not None]


def _off_level(normal: FloatArray, across: FloatArray) -> FloatArray:
    moves = [distance * normal for distance in _ALONG]
    if len(across) >= _FEW_PARAMETERS:
        signs = (-1.0) ** np.arange(len(across))[:, None]
        return np.concatenate([moves, _DIAGONAL * (across + signs * normal)])
    for first, second in combinations([normal, *across], 2):
        moves += [_DIAGONAL * (a * first + b * second) for a in (-1, 1) for b in (-1, 1)]
    return np.array(moves)


def _simulated(start: Start, simulator: Simulator, places: list[FloatArray]) -> list[_Point]:
    terrain = start.terrain
    inside = terrain.coordinates.inside(np.array(places))
    values = terrain.targets(inside)
    usable = np.isfinite(values)
    thetas = terrain.coordinates.thetas(inside[usable])
    found = simulator.at(list(thetas), pilot_size(simulator.count), seed=0)
    return [
        _Point(theta, value, draws)
        for theta, value, draws in zip(thetas, values[usable], found, strict=True)
        if draws is not None and draws.failed_share < 0.5
    ]


def _drift(statistic: Statistic, points: list[_Point]) -> float:
    """Return how much the statistic's tails differ between the points, as a share of its spread."""
    tails = []
    for point in points:
        values = np.sort(finite_rows(statistic(*point)))
        if len(values) < 20:
            continue
        # Means over a stretch of each tail are steadier than quantiles.
        inner, outer = len(values) // 6, len(values) // 50
        sums = values[outer:inner].sum(), values[::-1][outer:inner].sum()
        tails.append([total / (inner - outer) for total in sums])
    if len(tails) < 2:
        return np.inf
    ends = np.array(tails)
    width = np.sort(ends[:, 1] - ends[:, 0])[len(ends) // 2]
    offsets = (ends - ends.sum(axis=0) / len(ends)).ravel()
    return math.sqrt(offsets.dot(offsets) / len(ends)) / float(width) if width else np.inf
