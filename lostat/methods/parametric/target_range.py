"""The range that a model's bounds leave its target, found from the target alone."""

from functools import lru_cache

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.engine import Engine

_STEPS = np.array([-1000, -30, -2, -0.5, -0.1, 0.1, 0.5, 2, 30, 1000])
_MIXTURES = 64


def target_range(engine: Engine, low: float, high: float) -> tuple[float, float]:
    """Return the range to clip these limits to. A side is infinite if it would not clip."""
    if engine.model.target_bounds is not None:
        return engine.target_limits
    if engine.bounds is None or not np.isfinite(engine.bounds).any():
        return -np.inf, np.inf
    theta, space = engine.theta, engine.space
    steps = theta + np.multiply.outer(_STEPS, np.where(theta == 0, 1, np.abs(theta)))
    ends = np.where(np.isfinite(engine.bounds), engine.bounds, theta)
    levels = np.clip(np.concatenate([ends, steps]), space.low, space.high)
    columns = np.arange(len(theta))
    seen = engine.targets_or_nan(levels[_mixtures(*levels.shape), columns])
    return -_greatest(engine, levels, seen, -1.0, -low), _greatest(engine, levels, seen, 1.0, high)


def _greatest(
    engine: Engine, levels: FloatArray, seen: FloatArray, sign: float, limit: float
) -> float:
    """Return the greatest of ``sign * target`` within the bounds if below `limit`, or else ∞.

    It moves one parameter at a time among its `levels`. It returns infinity unless the maximum is
    at a corner of the bounds, since one elsewhere may be only local.
    """
    if (sign * seen >= limit).any():
        return np.inf
    point, count = engine.theta.copy(), levels.shape[1]
    best, columns = sign * engine.target(point), np.arange(count)
    for _ in range(2 * count + 1):
        moves = np.tile(point, (len(levels), count, 1))
        moves[:, columns, columns] = levels
        values = sign * engine.targets_or_nan(moves.reshape(-1, count)).reshape(levels.shape)
        values[np.isnan(values)] = best
        level, j = np.unravel_index(values.argmax(), values.shape)
        if values[level, j] >= limit:
            break
        if values[level, j] <= best:
            settled = (point == engine.bounds).any(axis=0) | (values == best).all(axis=0)
            return best if settled.all() and not (sign * seen > best).any() else np.inf
        point[j], best = levels[level, j], float(values[level, j])
    return np.inf


@lru_cache(maxsize=32)
def _mixtures(levels: int, count: int) -> np.ndarray:
    """Return a fixed random choice of one level for each parameter, in each of several rows."""
    return np.random.default_rng(0).integers(levels, size=(_MIXTURES, count))
