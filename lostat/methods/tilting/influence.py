"""A weighted statistic of one sample, and its influence function under any weights.

The influence of n rows costs n evaluations, which is too much for every resample. But that of a
function of k means lies in a space of k dimensions, whatever the weights. So the space is found
once, and each resample is differentiated along it alone.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray

# Large enough for a statistic that an optimiser computes, or that is far from zero.
_STEP = 1e-4
_MOST_DIRECTIONS = 10
# A direction that holds less than this share of the influence moves a standard error by 1e-5.
_NEGLIGIBLE = 4e-3
_BATCH_NUMBERS = 2**20

_NOT_SMOOTH = (
    "the statistic {} the weights, so it has no standard error. Check that it uses them and that "
    "the sample is not constant; for a quantile, use lostat.empirical.quantile"
)


class Functional:
    """A user's ``statistic(x, weights)`` on the `n` rows of `x`."""

    def __init__(self, statistic: Callable[..., Any], vectorized: bool, x: Any) -> None:
        self._statistic, self._vectorized, self._x = statistic, vectorized, x
        self.n = len(x)
        self.uniform = np.full(self.n, 1 / self.n)

    def values(self, weights: FloatArray) -> FloatArray:
        """Return the statistic for each row of weights, or NaN where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                return self._checked(weights)
        except (ArithmeticError, np.linalg.LinAlgError):
            if len(weights) == 1:
                return np.array([np.nan])
            return np.concatenate([self.values(half) for half in np.array_split(weights, 2)])

    def _checked(self, weights: FloatArray) -> FloatArray:
        """Call the statistic with read-only weights, and check the shape of its answer."""
        weights = weights.view()
        weights.flags.writeable = False
        statistic, x = self._statistic, self._x
        answers = statistic(x, weights) if self._vectorized else [statistic(x, w) for w in weights]
        values = np.asarray(answers, dtype=np.float64)
        if values.size != len(weights):
            raise ValueError(
                f"a vectorized statistic gets {len(weights)} row(s) of weights and must return a "
                f"number for each; got shape {values.shape}"
                if self._vectorized
                else f"statistic must return one number; got shape {values.shape[1:]}"
            )
        return values.reshape(-1)

    def value(self, weights: FloatArray) -> float:
        return float(self.values(weights[None])[0])

    @cached_property
    def estimate(self) -> float:
        return self.value(self.uniform)

    def influence(self, weights: FloatArray, step: float = _STEP) -> FloatArray:
        """Return the empirical influence function: the derivative as weight moves to each row."""
        found, size = np.empty(self.n), max(1, _BATCH_NUMBERS // self.n)
        for start in range(0, self.n, size):
            rows = np.arange(start, min(start + size, self.n))
            moved = np.tile((1 - step) * weights, (len(rows), 1))
            moved[np.arange(len(rows)), rows] += step
            found[rows] = self.values(moved)
        found -= self.value(weights)
        return (found - weights @ found) / step

    @cached_property
    def own_influence(self) -> FloatArray:
        """The influence of each row under equal weights."""
        return self.influence(self.uniform, self._step)

    @property
    def _step(self) -> float:
        """The step of the differences, which stays well below a row's own weight."""
        return min(_STEP, 0.1 / self.n)

    @property
    def standard_error(self) -> float:
        """The infinitesimal jackknife's standard error, under equal weights."""
        return float(np.hypot.reduce(self.own_influence)) / self.n

    def check_smooth(self) -> None:
        """Refuse a statistic whose slopes in the weights are zero, or depend on the step."""
        fine, coarse = self.own_influence, self.influence(self.uniform, 4 * self._step)
        if not np.isfinite([fine, coarse]).all():
            raise ValueError("the statistic is not finite near equal weights; check the sample")
        if np.abs(coarse).max() * self._step <= 4 * np.spacing(abs(self.estimate)):
            raise ValueError(_NOT_SMOOTH.format("does not change with"))
        if np.hypot.reduce(fine - coarse) > 0.2 * np.hypot.reduce(fine):
            raise ValueError(_NOT_SMOOTH.format("is not smooth in"))

    def nonlinearity(self) -> float:
        """Return the 90% quantile of the linear approximation's error, in standard errors."""
        rng, order = np.random.default_rng(0), np.argsort(self.own_influence)
        misses = []
        for _ in range(10):
            weights = np.empty((20, self.n))
            weights[:, order] = rng.multinomial(self.n, self.uniform, 20) / self.n
            misses.append(self.values(weights) - self.estimate - weights @ self.own_influence)
        sizes = np.nan_to_num(np.abs(misses), nan=0.0)  # failures have a note of their own
        return float(np.quantile(sizes, 0.9, method="lower")) / self.standard_error

    @cached_property
    def directions(self) -> FloatArray:
        """Rows that span the influence functions met under random weights. The largest entry is 1.

        If there are more than ten, the standard errors of resamples are a little too small.
        """
        rng, found = np.random.default_rng(0), [self.own_influence]
        found[0] = found[0] / np.hypot.reduce(found[0])
        ranks, misses = np.argsort(np.argsort(found[0])), 0
        while misses < 2 and len(found) < min(_MOST_DIRECTIONS, self.n - 1):
            weights = rng.dirichlet(np.ones(self.n))[ranks]
            fresh = self.influence(weights, self._step)
            fresh -= fresh.mean()
            size = np.hypot.reduce(fresh)
            fresh -= np.dot(found, fresh) @ found
            if (rest := np.hypot.reduce(fresh)) > _NEGLIGIBLE * size:
                found.append(fresh / rest)
            else:
                misses += 1
        return np.array(found) / np.abs(found).max(axis=1, keepdims=True)

    @cached_property
    def _products(self) -> FloatArray:
        """The products of each pair of `directions`, with a row for each observation."""
        return (self.directions[:, None] * self.directions).reshape(-1, self.n).T

    def _slopes(self, weights: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The influence's covariances with the directions, and its coefficients on them."""
        directions, step = self.directions, 10 * _STEP
        means, k = weights @ directions.T, len(directions)
        totals = 1 + step * means
        moved = weights[:, None] * (1 + step * directions)
        moved /= totals[..., None]
        slopes = (
            (self.values(moved.reshape(-1, self.n)).reshape(-1, k) - values[:, None])
            * totals
            / step
        )
        spreads = (weights @ self._products).reshape(-1, k, k) - means[:, None] * means[..., None]
        # A resample with few distinct rows does not tell the directions apart.
        spreads += (1e-6 * np.trace(spreads, axis1=1, axis2=2) + 1e-14)[:, None, None] * np.eye(k)
        return slopes, np.asarray(np.linalg.solve(spreads, slopes[..., None])[..., 0], np.float64)

    def standard_errors(self, weights: FloatArray, values: FloatArray) -> FloatArray:
        """Return the standard error under each row of weights, given the statistic's `values`."""
        unit, variances = self.standard_error, np.empty(len(weights))
        size = max(1, _BATCH_NUMBERS // self.directions.size)
        for start in range(0, len(weights), size):
            part = slice(start, start + size)
            slopes, coefficients = self._slopes(weights[part], values[part])
            variances[part] = np.einsum("ij,ij->i", slopes / unit, coefficients / unit)
        return unit * np.sqrt(np.maximum(variances, 0.0) / self.n)

    def steepest(self, weights: FloatArray, value: float) -> FloatArray:
        """Return each row's influence under these weights, within the span of `directions`."""
        found = self._slopes(weights[None], np.array([value]))[1][0] @ self.directions
        return np.asarray(found - weights @ found)
