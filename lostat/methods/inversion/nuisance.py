"""The plausible nuisance values at a limit, and the worst of them.

This is the neighborhood of Xiong's test. It holds the values at which the observed fit, less its
part along the statistic, is typical of the simulated fits. It misses the true values too often to
prove the level, which is therefore measured by simulation.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.trials import Test, Trial
from lostat.methods.parametric.failures import has_nan
from lostat.methods.parametric.spread import robust_moments
from lostat.methods.parametric.terrain import Terrain

# The chance that the neighborhood misses, for a tail of 2.5%. A smaller tail gets a larger one.
_MISSES = 0.3
# Slopes are taken over at most this many standard errors.
_PROBED = 1.6
_NEAR_EDGE = 0.85


@cache
def radius(dimension: int, tail: float) -> float:
    """Return how many standard errors the neighborhood reaches, for so many nuisance parameters."""
    from scipy.special import chdtri

    return math.sqrt(chdtri(dimension, _MISSES * min(1.0, math.sqrt(tail / 0.025))))


def worst_nuisance(test: Test, trial: Trial) -> Trial:
    """Return the plausible trial with this one's target value whose p-value is greatest."""
    local, normal, residual = _own_law(test, trial)
    centre, axes = trial.place + residual, local.across(normal)
    if not len(axes):
        return trial
    reach = radius(len(axes), test.tail)
    probed = min(reach, _PROBED)
    found = _on_level(test, trial, np.concatenate([centre + probed * axes, centre - probed * axes]))
    if len(axes) > 1:
        scores = np.reshape([np.inf if x is None else x.score for x in found], (2, -1))
        # A score may fall either way from the centre, as it does at a kink, so take the better.
        middle = np.where(np.isfinite(scores).all(axis=0), scores.mean(axis=0), trial.score)
        gains = np.maximum(min(float(np.median(middle)), trial.score + 1) - scores.min(axis=0), 0)
        move = np.where(scores[0] <= scores[1], gains, -gains)
        if (size := np.linalg.norm(move)) * reach / probed > test.tolerance:
            found += _on_level(test, trial, (centre + reach / size * move @ axes)[None])
    worst = min([trial, *(x for x in found if x is not None)], key=lambda x: x.score)
    return worst if worst.score > trial.score - test.tolerance else _to_edge(test, worst, reach)


def worst_shift(test: Test, trial: Trial) -> tuple[Test, Trial]:
    """Do the same for a test at held fits, whose neighborhood lies around them."""
    terrain = test.start.terrain
    axes = terrain.across(terrain.normal(trial.place, 1.0))
    found = [(test, trial)]
    for shift in radius(len(axes), test.tail) * np.concatenate([axes, -axes]):
        shifted = replace(test, shift=shift)
        (other,) = shifted.at([trial.place])
        if other is not None and other.draws.failed_share <= 0.5:
            found.append((shifted, other))
    return min(found, key=lambda pair: pair[1].score)


def _to_edge(test: Test, worst: Trial, reach: float) -> Trial:
    """Take one more step if the fit is still typical under the trial point's own law.

    Where the spread grows with a parameter, as a variance's does, the edge is further than it
    looked. It then recedes with every step, and a second one costs far more length than it buys.
    """
    local, _, residual = _own_law(test, worst)
    distance = local.length(residual)
    if not 0 < distance < _NEAR_EDGE * reach:
        return worst
    (further,) = _on_level(test, worst, (worst.place - residual * (reach / distance - 1))[None])
    return further if further is not None and further.score < worst.score else worst


def _own_law(test: Test, trial: Trial) -> tuple[Terrain, FloatArray, FloatArray]:
    """Return the distances of a trial's fits, and their direction along the statistic.

    The third is how far the observed fit lies from them, less its part in that direction.
    """
    start, terrain = test.start, test.start.terrain
    fits = terrain.coordinates.of(trial.draws.fits)
    mean, covariance = robust_moments(np.concatenate([fits.T, trial.statistics[None]]).T)
    along, covariance, mean = covariance[-1, :-1], covariance[:-1, :-1], mean[:-1]
    # A law may be degenerate here, on a bound, in a direction that is open at the fit.
    for j, variance in enumerate(covariance.diagonal().tolist()):
        covariance[j, j] = variance or terrain.scales[j] ** 2
    local = Terrain(terrain.engine, terrain.coordinates, covariance)
    size = local.length(along)
    normal = along / size if size else local.normal(trial.place, 1.0)
    residual = np.zeros(len(mean)) if has_nan(mean) else start.place - mean
    residual -= normal * local.whitener.dot(normal).dot(local.whitener.dot(residual))
    return local, normal, residual


def _on_level(test: Test, trial: Trial, places: FloatArray) -> list[Trial | None]:
    """Test at the points of the trial's level set that are nearest these places."""
    terrain = test.start.terrain
    reached = [_nearby(terrain, trial, place) for place in terrain.coordinates.inside(places)]
    wanted = [place for place in reached if place is not None]
    found = iter(test.at(wanted) if wanted else ())
    trials = [None if place is None else next(found) for place in reached]
    return [x if x is not None and x.draws.failed_share <= 0.5 else None for x in trials]


def _nearby(terrain: Terrain, trial: Trial, place: FloatArray) -> FloatArray | None:
    """Reach the level set from a place, or from part of the way there if a constraint fails."""
    for share in (1.0, 0.5, 0.2):
        found = terrain.reach(trial.place + share * (place - trial.place), trial.value)
        if found is not None:
            return found if terrain.length(found - trial.place) > 0.01 else None
    return None
