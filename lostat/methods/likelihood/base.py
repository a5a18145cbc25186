"""The interfaces of a likelihood and of a target, as the fitting code uses them.

A target is the function of θ that an interval is for. A held fit maximizes the likelihood with the
target fixed at a value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.differences import Rows
from lostat.methods.numerics.maximize import Objective

# Gives the target of each row of θ.
Target: TypeAlias = Callable[[FloatArray], FloatArray]


class UnusableTarget(ValueError):
    """The error for a target that cannot be tested, although others of its model may be."""


@dataclass(frozen=True)
class Coordinate:
    """One parameter as a target."""

    index: int

    def __call__(self, thetas: FloatArray) -> FloatArray:
        return np.asarray(thetas)[..., self.index]


@dataclass(frozen=True, eq=False)
class Contrast:
    """A weighted sum of the parameters as a target."""

    weights: FloatArray

    def __call__(self, thetas: FloatArray) -> FloatArray:
        used = np.flatnonzero(self.weights)  # the others may be infinite
        return np.asarray(np.asarray(thetas)[..., used] @ self.weights[used])


def linear_weights(target: Target | None, size: int) -> FloatArray | None:
    """Return each parameter's weight in a `Coordinate` or `Contrast`; None for other targets."""
    if isinstance(target, Coordinate):
        return np.eye(size)[target.index]
    return target.weights if isinstance(target, Contrast) else None


class Likelihood(Objective):
    """The log likelihood of each of a stack of data sets, which are its rows.

    It is a function of a *point*. That is θ itself, unless a family has coordinates in which its
    fits are easier. Only `box` and `values` must be given; the rest are formulas that save time.

    Attributes
    ----------
    is_concave : bool
        Whether every profile of a linear target has one peak, so that one start is enough.
    is_plain : bool
        Whether points are θ itself, so that the fitting code may choose log scales for them.
    is_users : bool
        Whether a user wrote the likelihood, so that it may have unknown symmetries.
    columns : ndarray or None
        The parameters that are on log scales.
    artificial : ndarray of bool, or None
        Which lower and upper bounds in `box` are only numerical safeguards, not bounds of θ.
    """

    is_concave = False
    is_plain = is_users = False
    columns: Rows | None = None
    artificial: np.ndarray | None = None

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        """Convert points to θ. `rows` gives the data set of each point."""
        return points

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        """Convert θ to points: the inverse of `thetas`."""
        return thetas

    def targets(self, target: Target, points: FloatArray, rows: Rows) -> FloatArray:
        """Return the target's value at each point."""
        return target(self.thetas(points, rows))

    def normal(self, index: int) -> FloatArray | None:
        """Return w such that ``point @ w`` is parameter `index`, or None if that is not linear."""
        return np.eye(self.box.shape[1])[index]

    def normal_of(self, target: Target, size: int) -> FloatArray | None:
        """Return w such that ``point @ w`` is the target, or None. `size` is the length of θ."""
        if (weights := linear_weights(target, size)) is None:
            return None
        used = np.flatnonzero(weights)
        normals = [normal for j in used.tolist() if (normal := self.normal(j)) is not None]
        return weights[used] @ np.array(normals) if len(normals) == len(used) else None

    def through_infinity(self, points: FloatArray, starts: FloatArray) -> FloatArray:
        """Return new starts: `points`, with the sign flipped where a coordinate has run away.

        That is where its size has doubled or halved since `starts`, or nears its upper bound, and
        the box allows the flip. A parameter that is a ratio changes sign at infinity, so the
        maximum may lie on the other side.
        """
        sizes, before, (low, high, _) = (
            np.abs(points),
            np.abs(starts),
            self.box,
        )
        has_run = (sizes > 2 * before) | (2 * sizes < before) | (sizes > 0.9 * high)
        return np.where(has_run & (-points >= low) & (-points <= high), -points, points)

    def exact_fits(self) -> FloatArray | None:
        """Return each data set's maximum likelihood point in closed form, or None."""
        return None

    def exact_held_fits(
        self, normal: FloatArray, wanted: FloatArray, rows: Rows
    ) -> FloatArray | None:
        """Return the maxima subject to ``point @ normal = wanted`` in closed form, or None."""
        return None


def box_around(start: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return a box: rows of lower bounds, upper bounds and typical sizes, taken from `start`."""
    return np.array([low, high, np.minimum(np.where(start == 0, 1.0, np.abs(start)), high - low)])


def in_blocks(
    function: Callable[[FloatArray, Rows], FloatArray], points: FloatArray, rows: Rows, width: int
) -> FloatArray:
    """Apply a function that makes `width` numbers for each point, in blocks that stay in cache."""
    step = max(16, 2**16 // width)
    if len(rows) <= step:
        return function(points, rows)
    starts = range(0, len(rows), step)
    return np.concatenate([function(points[k : k + step], rows[k : k + step]) for k in starts])
