"""What the core asks of a likelihood, and of a target."""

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
    """A target that cannot be tested. All that can be said is that it is within these limits."""

    def __init__(self, reason: str, low: float = -np.inf, high: float = np.inf) -> None:
        super().__init__(reason)
        self.limits = low, high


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
    """Return the weight of each parameter in a target that is known to be linear."""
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
        Whether points are θ itself, and the core may choose log scales for them.
    is_users : bool
        Whether a user wrote it, so that it may have any symmetry.
    columns : ndarray or None
        The parameters that are on log scales.
    artificial : ndarray of bool, or None
        Which lows and highs of the box only keep the arithmetic sound, and are no bounds of θ.
    """

    is_concave = False
    is_plain = is_users = False
    columns: Rows | None = None
    artificial: np.ndarray | None = None

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        return points

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        return thetas

    def targets(self, target: Target, points: FloatArray, rows: Rows) -> FloatArray:
        return target(self.thetas(points, rows))

    def normal(self, index: int) -> FloatArray | None:
        """Return the vector whose product with a point is this parameter, if there is one."""
        return np.eye(self.box.shape[1])[index]

    def normal_of(self, target: Target, size: int) -> FloatArray | None:
        """Return the `normal` of a target of so many parameters, if it has one."""
        if (weights := linear_weights(target, size)) is None:
            return None
        used = np.flatnonzero(weights)
        normals = [normal for j in used.tolist() if (normal := self.normal(j)) is not None]
        return weights[used] @ np.array(normals) if len(normals) == len(used) else None

    def through_infinity(self, points: FloatArray, starts: FloatArray) -> FloatArray:
        """Return where searches would come out if the ridges that they follow went past infinity.

        They do when a parameter is a ratio: it changes its sign there, as its denominator does.
        """
        sizes, before, (low, high, _) = (
            np.abs(points),
            np.abs(starts),
            self.box,
        )
        has_run = (sizes > 2 * before) | (2 * sizes < before) | (sizes > 0.9 * high)
        return np.where(has_run & (-points >= low) & (-points <= high), -points, points)

    def exact_fits(self) -> FloatArray | None:
        """Return the best point of each row, if there is a formula."""
        return None

    def exact_held_fits(
        self, normal: FloatArray, wanted: FloatArray, rows: Rows
    ) -> FloatArray | None:
        """Return the best points with ``point @ normal = wanted``, if there is a formula."""
        return None


def box_around(start: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the bounds, with the start's sizes as the typical ones."""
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
