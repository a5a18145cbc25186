"""Label switching: terms such as a sum's exponentials may trade places during a search."""

from functools import cache
from itertools import combinations

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Likelihood
from lostat.methods.numerics.differences import Rows
from lostat.methods.numerics.maximize import Optima

_LARGEST_TERM, _MOST_PARAMETERS, _MOST_EXCHANGED = 3, 13, 6


def relabelled(likelihood: Likelihood, peak: Optima, start: FloatArray, noise: float) -> Optima:
    """Permute the fit's interchangeable parameters, in place, to the order nearest `start`."""
    if not 1 < len(start) <= _MOST_PARAMETERS:
        return peak
    swaps, units, box = _swaps(len(start)), np.where(start == 0, 1, start), likelihood.box
    for _ in range(len(start)):
        points = peak.points[0][swaps]
        distances = np.square((np.vstack([peak.points, points]) - start) / units).sum(axis=1)
        is_inside = ((points >= box[0]) & (points <= box[1])).all(axis=1)
        if not len(nearer := np.flatnonzero((distances[1:] < distances[0]) & is_inside)):
            break
        values = likelihood.values(points[nearer], np.zeros(len(nearer), np.intp))
        if not len(same := nearer[np.abs(values - peak.values[0]) < 1e-6 + 30 * noise]):
            break
        order = swaps[same[distances[1:][same].argmin()]]
        peak.points[0], peak.frames[0] = peak.points[0, order], peak.frames[0, order]
    return peak


def exchanged(likelihood: Likelihood, point: FloatArray) -> FloatArray:
    """Return copies of a point with each pair of parameters swapped, as starts for equal maxima.

    An absorption rate and an elimination rate can trade places, for example, if a volume is
    rescaled. There are none unless a user wrote the likelihood and it has few parameters.
    """
    size, box = len(point), likelihood.box
    if not (likelihood.is_users and 1 < size <= _MOST_EXCHANGED):
        return np.empty((0, size))
    orders = _swaps(size)[(_swaps(size) != np.arange(size)).sum(axis=1) == 2]
    rows = np.zeros(len(orders), np.intp)
    points = likelihood.points(likelihood.thetas(point[None], rows[:1])[0][orders], rows)
    return points[(np.isfinite(points) & (points >= box[0]) & (points <= box[1])).all(axis=1)]


@cache
def _swaps(size: int) -> Rows:
    """Return the permutations that swap a few parameters with those a fixed offset later."""
    orders = []
    for gap in range(1, size):
        for count in range(1, _LARGEST_TERM + 1):
            for term in map(np.array, combinations(range(size - gap), count)):
                if not set(term) & set(term + gap):
                    order = np.arange(size)
                    order[term], order[term + gap] = term + gap, term
                    orders.append(order)
    return np.array(orders)
