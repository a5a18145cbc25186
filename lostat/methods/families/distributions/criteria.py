"""What a distribution's fit maximizes: the log-likelihood, or the log product of spacings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.families.distributions import hooks
from lostat.methods.families.distributions.laws import Laws
from lostat.methods.numerics.differences import Rows

# Densities that have a pole at a moving point for some shapes, although SciPy gives them no end.
_HIDDEN_POLES = ("dgamma", "dweibull", "gennorm", "pearson3")
_BLOCK = 2**15  # numbers at a time, to stay in the cache


def needs_spacings(family: Laws) -> bool:
    """Tell whether the likelihood can be unbounded, so that its maximum is no estimate."""
    if family.discrete or family.name == "genextreme":
        return False
    if family.name in ("genpareto", "pareto") and not family.free_loc:
        return False
    if family.name in _HIDDEN_POLES:
        return family.free_loc or (family.name == "pearson3" and family.free_scale)
    moving = [side for side in (0, 1) if family.end_moves(side)]
    if family.free_shapes:
        return bool(moving)
    for side in moving:
        beside = family.ends[side, 0] + (1 - 2 * side) * np.array([1e-12, 1e-8])
        with np.errstate(all="ignore"):
            nearer, near = family.distribution.logpdf(beside, *family.guesses[0])
        if nearer > near + 1e-3:
            return True
    return False


@dataclass(frozen=True)
class Stack:
    """Standardized samples, a row each. Each is sorted, with its censored values last."""

    values: FloatArray
    censored: NDArray[np.bool_] | None

    @cached_property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        """Each sample's first failure and largest value, which the support must contain."""
        return self.values[:, 0], self.values.max(axis=1)

    @cached_property
    def shares(self) -> FloatArray:
        """Return how many failures share the spacing that ends at each value.

        Tied values would make a spacing of zero. They share the one before them instead.
        """
        count, n = self.values.shape
        failed = np.ones((count, n), bool) if self.censored is None else ~self.censored
        first = np.diff(self.values, axis=1, prepend=-np.inf) > 0
        starts = np.maximum.accumulate(np.where(first, np.arange(n), 0), axis=1)
        places = starts + n * np.arange(count)[:, None]
        return np.bincount(places[failed], minlength=count * n).reshape(count, n).astype(float)


def criterion(
    family: Laws, stack: Stack, spacings: bool, parameters: FloatArray, rows: Rows
) -> FloatArray:
    """Return the log likelihood or log product of spacings of samples `rows`; −∞ if impossible."""
    low, high = family.support(parameters[:, :-2])
    loc, scale = parameters[:, -2:].T
    first, last = ((extreme[rows] - loc) / scale for extreme in stack.extremes)
    possible = np.flatnonzero((first >= low) & (last <= high) & (scale > 0) & (scale < np.inf))
    values = np.full(len(rows), -np.inf)
    step = max(1, _BLOCK // stack.values.shape[1])
    for begin in range(0, len(possible), step):
        block = possible[begin : begin + step]
        z = (stack.values[rows[block]] - loc[block, None]) / scale[block, None]
        shapes = parameters[block, :-2]
        censored = None if stack.censored is None else stack.censored[rows[block]]
        if spacings:
            values[block] = _log_spacings(family, z, shapes, stack.shares[rows[block]], censored)
        else:
            terms = hooks.standard(
                family.distribution, "logpmf" if family.discrete else "logpdf", z, shapes
            )
            terms = terms - np.log(scale[block, None])
            values[block] = terms.sum(axis=1, where=True if censored is None else ~censored)
        if censored is not None:
            # A value passes the start of its support for certain, unless it is a whole number.
            start = low[block, None]
            counted = censored & (z >= start if family.discrete else z > start)
            values[block] += _log_survivals(family, z, shapes, counted)
    return np.where(np.isfinite(values), values, -np.inf)


def _log_spacings(
    family: Laws,
    z: FloatArray,
    shapes: FloatArray,
    shares: FloatArray,
    censored: NDArray[np.bool_] | None,
) -> FloatArray:
    """Return each sample's log product of spacings, from its standardized values."""
    last = z[:, -1:]
    if censored is not None:
        last = np.take_along_axis(z, (~censored).sum(axis=1, keepdims=True) - 1, axis=1)
        z = np.where(censored, last, z)
    below = hooks.standard(family.distribution, "cdf", z, shapes)
    spacings = np.diff(below, axis=1, prepend=0.0)
    beyond = 1 - below[:, -1]
    # Far in the upper tail, differences of the distribution function are lost to rounding.
    far = np.flatnonzero(beyond < 1e-5)
    if len(far):
        above = hooks.standard(family.distribution, "sf", z[far], shapes[far])
        spacings[far] = np.where(above < 0.5, -np.diff(above, axis=1, prepend=1.0), spacings[far])
        beyond[far] = above[:, -1]
    logs = np.log(np.where(shares > 0, spacings, 1.0))
    return np.asarray(np.einsum("ij,ij->i", shares, logs) + np.log(beyond))


def _log_survivals(
    family: Laws, z: FloatArray, shapes: FloatArray, counted: NDArray[np.bool_]
) -> FloatArray:
    """Return each sample's sum of the log survival function, over the values `counted`."""
    rows = np.nonzero(counted)[0]
    if not len(rows):
        return np.zeros(len(z))
    law, column = family.distribution, z[counted][:, None]
    if hooks.defines(law, "logsf"):
        terms = hooks.standard(law, "logsf", column, shapes[rows])
    else:  # SciPy's general form finds the median first
        terms = np.log(hooks.standard(law, "sf", column, shapes[rows]))
    return np.asarray(np.bincount(rows, terms[:, 0], minlength=len(z)), dtype=float)
