"""Checks that the simulator a user wrote agrees with the data, and with the likelihood."""

from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.base import Family
from lostat.methods.likelihood.maxima import Maxima, first_row
from lostat.methods.parametric.stacks import Stack

_DRAWS = 200
# The move from the fit in standard errors, and how many Monte Carlo errors a gain must exceed.
_MOVE, _SURE = 0.2, 5.0


def check_size(family: Family, theta: FloatArray, data: Any) -> None:
    """Refuse a simulator whose data sets all have one size, which is not that of the data."""
    is_array = isinstance(data, np.ndarray)
    if not (is_array or getattr(data, "size", 1) > 1):
        return
    for count in (1, _DRAWS):  # the size may be random
        drawn = family.simulate(theta.copy(), data, np.random.default_rng(0), count)
        members = list(Stack(drawn, count, family.vectorized).members())
        if not all(np.isscalar(x) or (is_array and isinstance(x, np.ndarray)) for x in members):
            return
        if len(sizes := set(map(np.size, members))) > 1 or sizes == {data.size}:
            return
    raise ValueError(
        f"simulate always returns {sizes.pop()} number(s), and the data hold {data.size}. It must "
        "draw a whole data set like them"
    )


def mismatch_notes(family: Family, data: Any, maxima: Maxima) -> list[str]:
    """Return a note if data simulated at the fit are likelier, on average, at another θ.

    By Gibbs' inequality they cannot be, if the simulator draws from the likelihood's law.
    """
    theta, best, size = maxima.usable_theta, maxima.best, len(family.names)
    steps = _MOVE * np.diag(np.linalg.norm(best.frames[0], axis=1))
    points = np.clip(best.points + np.vstack([steps, -steps]), *maxima.likelihood.box[:2])
    thetas = np.vstack([theta, maxima.likelihood.thetas(points, first_row(2 * size))])
    try:
        stack = family.simulate(theta.copy(), data, np.random.default_rng(0), _DRAWS)
    except (ArithmeticError, ValueError):  # there is no law at the fit
        return []
    rows = np.tile(np.arange(_DRAWS), len(thetas))
    values = family.likelihood(stack).values(thetas.repeat(_DRAWS, axis=0), rows)
    gains = values[_DRAWS:].reshape(-1, _DRAWS) - values[:_DRAWS]
    # An outcome too rare to have been drawn could take back this much.
    errors = (gains.std(axis=1) + 1e-3) / np.sqrt(_DRAWS) + np.abs(gains).max(axis=1) / _DRAWS
    scores = np.nan_to_num(gains.mean(axis=1) / errors)
    if not scores.max() > _SURE:
        return []
    return [
        f"data simulated at the fit are likelier at another value of "
        f"{family.names[scores.argmax() % size]}. Check that simulate and the log likelihood mean "
        "the same by it, as with a rate and a scale, or a variance and a standard deviation"
    ]
