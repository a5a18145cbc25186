"""Log and logit scales for parameters at whose bounds the likelihood vanishes, as at σ = 0.

Such a bound is said to repel. Beside it a ridge is sharply curved, and on these scales it is nearly
straight. A parameter that can reach its bound, as a variance component can, is left as it is.
"""

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Likelihood, Target, linear_weights
from lostat.methods.numerics.differences import Rows

# A bound repels if shrinking the distance to it by this factor costs this much log likelihood. A
# count of 16 does it for a rate of zero, and a resample then has a count of zero once in ten
# million.
_NEARER, _COST = 1e-8, 300.0


class Logged(Likelihood):
    """The likelihood `plain`, reparametrized with some `columns` of θ on log or logit scales."""

    columns: Rows
    is_users = True

    def __init__(self, plain: Likelihood, columns: Rows) -> None:
        self.plain, self.columns, self.box = plain, columns, plain.box.copy()
        self.box[:, columns] = [[-np.inf], [np.inf], [1.0]]
        self._bounds = [(j, *plain.box[:2, j].tolist()) for j in columns.tolist()]

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return self.plain.values(self.thetas(points, rows), rows)

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        thetas = points.copy()
        for j, low, high in self._bounds:
            if high - low < np.inf:
                thetas[:, j] = low + (high - low) * special.expit(points[:, j])
            else:
                distances = np.exp(points[:, j])
                thetas[:, j] = low + distances if low > -np.inf else high - distances
        return thetas

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        points = np.array(thetas, float)
        for j, low, high in self._bounds:
            if high - low < np.inf:
                points[:, j] = special.logit((thetas[:, j] - low) / (high - low))
            else:
                points[:, j] = np.log(thetas[:, j] - low if low > -np.inf else high - thetas[:, j])
        return points

    def through_infinity(self, points: FloatArray, starts: FloatArray) -> FloatArray:
        rows = np.zeros(len(points), np.intp)
        before = self.thetas(np.atleast_2d(starts), rows)
        return self.points(self.plain.through_infinity(self.thetas(points, rows), before), rows)

    def normal(self, index: int) -> FloatArray | None:
        return None if index in self.columns else super().normal(index)


def repelled(plain: Likelihood, theta: FloatArray, target: Target | None) -> Rows:
    """Return the indices of parameters whose finite bounds all repel, bar a linear target's."""
    size, (low, high, _) = len(theta), plain.box
    bounds = np.where(np.isfinite([low, high]), [low, high], theta)
    beside = np.where(
        np.eye(size, dtype=bool), (bounds + _NEARER * (theta - bounds))[:, None], theta
    )
    with np.errstate(all="ignore"):
        values = plain.values(np.vstack([theta, *beside]), np.zeros(2 * size + 1, np.intp))
    repels = (values[1:] < values[0] - _COST).reshape(2, size)
    logged = repels.any(axis=0) & (repels | np.isinf([low, high])).all(axis=0)
    if (weights := linear_weights(target, size)) is not None:
        logged &= weights == 0
    return np.flatnonzero(logged)


def alike(likelihood: Likelihood, columns: Rows | None, box: FloatArray) -> Likelihood:
    """Give the likelihood of resamples the log-scale `columns` and `box` of the observed data's."""
    likelihood = likelihood if columns is None else Logged(likelihood, columns)
    likelihood.box = box
    return likelihood
