"""Choosing the statistic whose law depends least on the nuisance parameters.

A few small simulations around the fit decide. The choice never looks at the observed statistics,
which would favour the one that rejects. They run on a fixed stream, so the statistic depends on
the data and hardly on the seed.
"""

import math
from itertools import combinations
from typing import Literal, NamedTuple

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
from lostat.methods.inversion.straightening import Ratio, moments
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.spread import robust_spread

# The distances of the pilot's points from the fit, in standard errors.
_ACROSS, _ALONG, _DIAGONAL = 1.5, (-2.0, -1.0, 1.0, 2.0), 1.2
_FEW_PARAMETERS = 4
_LINE = np.linspace(-15, 15, 200)
# A statistic whose tails drift less than this share of its spread is as good as a pivot.
_NEGLIGIBLE_DRIFT = 0.004
# Far from the fit the tangent can mislead, as for a gamma mean, so it must be clearly better.
_TANGENT_GAIN = 0.7


class _Pilot(NamedTuple):
    """The resamples at one θ near the fit, and its target."""

    theta: FloatArray
    value: float
    draws: Draws


def pilot_size(count: int) -> int:
    """Return the resamples for each pilot point, given those for a full test."""
    return min(count, max(count // 8, 250))


def choose_statistic(start: Start, simulator: Simulator) -> Statistic:
    """Return the user's statistic, else the model's, else the most nearly pivotal built-in one."""
    sampler, model = simulator.sampler, start.sets.engine.model
    if sampler.statistic is not None:
        return UsersOwn(sampler)
    if sampler.signed is not None:
        return ModelsOwn(sampler)
    if start.has_diverged:  # an infinite estimate hides what the finite fit still tells
        is_finite = model.estimate is None and np.isfinite(start.observed.fits).all()
        return Tangent(start.flat) if is_finite else Difference()
    if sampler.has_extra:
        return ByModelsError()
    # Across a pole the estimate no longer rises with the target, so it makes a poor statistic.
    shape = _shape(start) if model.estimate is None else "other"
    has_pole = shape == "pole"
    simplest = Tangent(start.flat) if has_pole else Difference()
    if start.sets.rank < 2:
        return simplest
    normal = start.sets.normal(start.point, 1.0)
    across = start.sets.across(normal)
    level = _simulated(start, simulator, [start.point, *_on_level(start, across)])
    if len(level) < 2 or (drift := _drift(simplest, level)) < _NEGLIGIBLE_DRIFT:
        return simplest
    pilots = level + _simulated(start, simulator, list(start.point + _off_level(normal, across)))
    regression = SpreadRegression(start.sets, start.flat, np.array([x.theta for x in pilots]))
    best: Statistic = simplest
    variances = np.array([robust_spread(pilot.draws.estimates) ** 2 for pilot in pilots])
    if not has_pole and (form := regression.best_form(variances)):
        studentized = Studentized(regression.fitted(*form, variances))
        if (own := _drift(studentized, level)) < drift:
            best, drift = studentized, own
    if not has_pole and (shape != "curved" or drift < _NEGLIGIBLE_DRIFT):
        return best
    flat = start.flat.coordinates
    covariances = np.array([moments(flat, flat.of(x.draws.fits))[1] for x in pilots])
    gradient = start.flat.gradient(flat.of(start.theta))
    form = regression.best_form(covariances @ gradient @ gradient)
    tangent = Tangent(start.flat, regression, form, covariances)
    return tangent if has_pole or _drift(tangent, level) < _TANGENT_GAIN * drift else best


def _shape(start: Start) -> Literal["pole", "curved", "other"]:
    """Classify the target's shape around the fit, which decides the statistics to try.

    Follow the target along lines through the fit: straight uphill, and each parameter's own.

    At a pole, or where an angle wraps round, it jumps to its other extreme. It is "other" if it is
    straight between kinks, or reaches an extreme, where its level set is a point with no tangent.
    """
    flat = start.flat
    point = flat.coordinates.of(start.theta)
    moves = np.vstack([flat.normal(point, 1.0), flat.own_directions()])
    lines = (point + moves[:, None] * _LINE[:, None]).reshape(-1, len(point))
    found = flat.targets(flat.coordinates.inside(lines)).reshape(len(moves), -1)
    for values in map(finite_rows, found[::-1]):  # the last is the way uphill
        rises = np.diff(values)
        before, jump, after = rises[:-2], rises[1:-1], rises[2:]
        is_against = (before * after > 0) & (before * jump < 0)
        if (is_against & (np.abs(jump) > np.maximum(np.abs(before), np.abs(after)))).any():
            return "pole"
    if len(rises) < 2:
        return "other"
    if rises.min() > 0 and start.has(Ratio):  # a bound hides the pole
        return "pole"
    around = start.scattered[1]
    goes_on = around.min() < values.min() - start.unit and around.max() > values.max() + start.unit
    bends = np.abs(np.diff(rises)) > 1e-6 * np.abs(rises[1:]) + 1e-13 * np.abs(values[2:])
    return "curved" if bends.mean() > 0.25 and (goes_on or rises.min() >= 0) else "other"


def _on_level(start: Start, across: FloatArray) -> list[FloatArray]:
    """Return points that differ from the fit in their nuisance parameters alone."""
    sets, value = start.sets, start.sets.target(start.point)
    moved = sets.coordinates.inside(start.point + _ACROSS * np.concatenate([across, -across]))
    found = (sets.reach(point, value) for point in moved)
    return [point for point in found if point is not None]


def _off_level(normal: FloatArray, across: FloatArray) -> FloatArray:
    """Return moves that change the target, alone or together with nuisance parameters."""
    moves = [distance * normal for distance in _ALONG]
    if len(across) >= _FEW_PARAMETERS:
        signs = (-1.0) ** np.arange(len(across))[:, None]
        return np.concatenate([moves, _DIAGONAL * (across + signs * normal)])
    for first, second in combinations([normal, *across], 2):
        moves += [_DIAGONAL * (a * first + b * second) for a in (-1, 1) for b in (-1, 1)]
    return np.array(moves)


def _simulated(start: Start, simulator: Simulator, points: list[FloatArray]) -> list[_Pilot]:
    """Run a pilot at each of these points at which the model works."""
    sets = start.sets
    inside = sets.coordinates.inside(np.array(points))
    values = sets.targets(inside)
    usable = np.isfinite(values)
    thetas = sets.coordinates.thetas(inside[usable])
    found = simulator.at(list(thetas), pilot_size(simulator.count), seed=0)
    return [
        _Pilot(theta, value, draws)
        for theta, value, draws in zip(thetas, values[usable], found, strict=True)
        if draws is not None and draws.failed_share < 0.5
    ]


def _drift(statistic: Statistic, pilots: list[_Pilot]) -> float:
    """Return how much the statistic's tails differ between the points, as a share of its spread."""
    tails = []
    for pilot in pilots:
        values = np.sort(finite_rows(statistic(*pilot)))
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
