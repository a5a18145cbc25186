"""Quantiles of the pivot, ``target - estimate``: resampled, or from a model's own method."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray
from lostat.core.signatures import declares
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import OUTSIDE, successes

_PROBED = np.array([0.001, 0.025, 0.25, 0.5, 0.75, 0.975, 0.999])


class Pivots(NamedTuple):
    """For each trial point its quantiles, and how many resamples failed and diverged."""

    quantiles: FloatArray
    failures: FloatArray


def quantile_ranks(probabilities: ArrayLike, count: int) -> np.ndarray:
    """Return where inf{x : H(x) > t} lies among `count` sorted values, counting from 0."""
    # The nudge keeps 0.025 * 2000 at 50 whichever way the product rounds.
    ranks = np.floor(np.asarray(probabilities) * count * (1 + 1e-12)).astype(np.intp)
    return np.minimum(ranks, count - 1)


def resampled_quantiles(
    engine: Engine,
    points: FloatArray,
    probabilities: FloatArray,
    count: int,
    rng: np.random.Generator,
    n: int | None = None,
) -> Pivots:
    """Return the pivot's quantiles at each point, simulating from the same state of `rng`."""
    found = Pivots(np.empty((len(points), len(probabilities))), np.empty((len(points), 2)))
    own, state = copy.deepcopy(rng), rng.bit_generator.state
    for index, (theta, target) in enumerate(zip(points, engine.targets(points), strict=True)):
        if _children(own) != _children(rng):  # so that rng.spawn starts afresh too
            own = copy.deepcopy(rng)
        own.bit_generator.state = state
        estimates = successes(engine.resample(engine.estimates, theta, count, own, n))
        ranks = quantile_ranks(probabilities, len(estimates))
        found.quantiles[index] = np.partition(target - estimates, ranks)[ranks]
        found.failures[index] = count - len(estimates), np.isinf(estimates).sum()
    return found


def _children(rng: np.random.Generator) -> int:
    """Return how many generators have been spawned from this one."""
    return getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)


def has_own_quantiles(engine: Engine) -> bool:
    """Tell whether the model overrides `pivot_quantiles`."""
    model = engine.model
    owners = [kind for kind in type(model).__mro__ if "pivot_quantiles" in vars(kind)]
    return len(owners) > 1 or "pivot_quantiles" in vars(model)


def pivot_quantiles(
    engine: Engine,
    points: FloatArray,
    probabilities: FloatArray,
    count: int,
    rng: np.random.Generator,
    n: int | None = None,
) -> Pivots:
    """Return the model's own quantiles if it has them, and resampled ones otherwise."""
    own = engine.model.pivot_quantiles
    if not has_own_quantiles(engine) or (n is not None and not declares(own, "n")):
        return resampled_quantiles(engine, points.copy(), probabilities, count, rng, n)
    extra = {} if n is None else {"n": n}
    given = own(points.copy(), engine.data, probabilities, n_resamples=count, rng=rng, **extra)
    found, shape = np.asarray(given, np.float64), (len(points), len(probabilities))
    if found.shape != shape:
        raise ValueError(
            "pivot_quantiles must return a row for each trial point and a column for each "
            f"probability, shape {shape}; got {found.shape}"
        )
    return Pivots(found, np.zeros((len(points), 2)))


def are_exact(engine: Engine, points: FloatArray, count: int) -> bool:
    """Tell whether the pivot's quantiles at these points have no Monte Carlo error."""
    if not has_own_quantiles(engine):
        return False
    if (declared := engine.model.quantiles_are_exact(engine.data, count)) is not None:
        return bool(declared)

    def quantiles(resamples: int, seed: int) -> FloatArray:
        rng = np.random.default_rng(seed)
        return pivot_quantiles(engine, points, _PROBED, resamples, rng).quantiles

    try:
        of_one = quantiles(1, 0)
    except (*OUTSIDE, IndexError):  # it resamples, and needs more
        return False
    # All quantiles of one resample are equal.
    return bool((of_one != of_one[:, :1]).any()) and np.array_equal(of_one, quantiles(count, 1))
