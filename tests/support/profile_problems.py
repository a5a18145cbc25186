"""Likelihoods that are hard to maximise, each with its profiles by brute force.

In each, one parameter has a closed form given the other, which is searched on a fine grid.
"""

import numpy as np
from scipy import optimize, special


def highest(function, grid):
    """The maximum of a vectorized function: the best of a grid, polished between its neighbours."""
    heights = function(grid)
    best = int(np.nanargmax(heights))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda t: -function(np.array([t]))[0], bounds=ends, options={"xatol": 1e-11}
    )
    return max(heights[best], -found.fun)


class MetaAnalysis:
    """θ = (μ, τ). At τ = 0 the slope in τ is zero, and there may be a second peak."""

    grid = np.r_[0, np.geomspace(1e-4, 1e3, 1500)]

    def __init__(self, effects, errors):
        self.effects, self.errors = np.array(effects), np.array(errors)

    @classmethod
    def draw(cls, rng):
        errors = np.exp(rng.uniform(-3, 0, rng.integers(3, 8)))
        return cls(rng.normal(0.3, np.hypot(errors, rng.choice([0, 0.1, 0.4]))), errors)

    def log_likelihood(self, theta, data=None):
        variances = self.errors**2 + theta[1] ** 2
        return -(np.log(variances) + (self.effects - theta[0]) ** 2 / variances) / 2

    def at_spread(self, tau):
        weights = 1 / (self.errors**2 + tau[:, None] ** 2)
        mean = weights @ self.effects / weights.sum(axis=1)
        return self.log_likelihood((mean[:, None], tau[:, None])).sum(axis=1)

    def statistic(self, target, value):
        top = highest(self.at_spread, self.grid)
        if target == 1:
            return 2 * (top - self.at_spread(np.array([value]))[0])
        held = highest(lambda tau: self.log_likelihood((value, tau[:, None])).sum(1), self.grid)
        return 2 * (top - held)


class Saturation:
    """θ = (V, K) in y = V·shape(s, K). Data with no bend put the maximum at V = K = ∞."""

    s = np.arange(1.0, 9)
    grid = np.geomspace(1e-3, 1e12, 3000)

    def __init__(self, y, exponential=False):
        self.y, self.exponential = np.array(y), exponential

    @classmethod
    def draw(cls, rng, exponential=False):
        half = rng.choice([15, 60, 1e6])
        return cls(rng.normal(0.5 * half * cls.s / (half + cls.s), 0.2), exponential)

    def shape(self, half):
        return -np.expm1(-self.s / half) if self.exponential else self.s / (half + self.s)

    def log_likelihood(self, theta, data=None):
        return -(((self.y - theta[0] * self.shape(theta[1])) / 0.2) ** 2) / 2

    def at_half(self, half):
        shape = self.shape(half[:, None])
        top = shape @ self.y / (shape**2).sum(axis=1)
        return self.log_likelihood((top[:, None], half[:, None])).sum(axis=1)

    def statistic(self, target, value):
        top = highest(self.at_half, self.grid)
        if target == 1:
            return 2 * (top - self.at_half(np.array([value]))[0])

        def held(half):  # the third target is the first slope, V/K
            level = value if target == 0 else value * half[:, None]
            return self.log_likelihood((level, half[:, None])).sum(axis=1)

        return 2 * (top - highest(held, self.grid))


class Separated:
    """θ = (intercept, slope) of a logit whose two classes do not overlap."""

    grid = np.sinh(np.linspace(-16, 16, 4001))

    def __init__(self, x, cut):
        self.x, self.signs = x, np.sign(x - cut)

    @classmethod
    def draw(cls, rng):
        x = np.sort(rng.normal(size=10))
        return cls(x, x[rng.integers(2, 7) :][:2].mean())

    def log_likelihood(self, theta, data=None):
        return special.log_expit(self.signs * (theta[0] + theta[1] * self.x))

    def statistic(self, target, value):
        def held(other):
            theta = (value, other[:, None]) if target == 0 else (other[:, None], value)
            return self.log_likelihood(theta).sum(axis=1)

        return -2 * highest(held, self.grid)
