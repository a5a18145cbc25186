"""Designs: where in the neighborhood the trial points lie (Xiong 2017, §5.4)."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from lostat.core.arguments import FloatArray, check_count
from lostat.methods.parametric.space import Box, ParameterSpace, onto_simplex

LARGEST_GRID = 1_000_000
# Under a constraint, a design is drawn again up to this many times to keep its size.
_MOST_DRAWS = 200


class Design(ABC):
    """Points in the unit cube, and the rule that lays them in a neighborhood."""

    refill: bool
    # Whether its points depend on the random numbers.
    is_random: ClassVar[bool] = False

    @abstractmethod
    def unit(self, dimension: int, rng: np.random.Generator) -> FloatArray:
        """Return the points in the unit cube, one to a row. The array may be read-only."""

    def _bound_layer(self, unit: FloatArray) -> float:
        """Return how near a face of the unit cube a point must be to move onto a bound."""
        count, dimension = unit.shape
        return min(0.25, count ** (-1 / dimension))

    def _draws(self) -> int:
        """Return how often the design may be drawn, to replace points that fail a constraint."""
        return _MOST_DRAWS if self.refill else 1

    def in_box(self, box: Box, space: ParameterSpace, rng: np.random.Generator) -> FloatArray:
        """Return the design's points in the part of the box that is in the parameter space."""
        low, high = box
        if self.refill:
            low, high = np.maximum(low, space.low), np.minimum(high, space.high)
        free = (low < high).nonzero()[0]
        if not len(free):
            return np.empty((0, len(low)))
        found = np.empty((0, len(low)))
        tried = 0
        for _ in range(self._draws()):
            unit = self.unit(len(free), rng)
            points = np.zeros((len(unit), len(low)))
            points[:, free] = unit
            points = low + points * (high - low)
            if self.refill:
                self._move_to_bounds(points, unit, free, (low, high), space)
            found = np.concatenate([found, points[space.contains(points)]])[: len(unit)]
            tried += len(unit)
            if len(found) == len(unit):
                return found
        if self.refill and space.constraint is not None:
            self._check_enough(found, tried, len(unit), (low + high) / 2, high - low)
        return found

    def on_simplex(self, box: Box, rng: np.random.Generator) -> FloatArray:
        """Return the design's points, moved within the box until they sum to one."""
        low, high = (np.maximum(box[0], 0), np.minimum(box[1], 1)) if self.refill else box
        points = onto_simplex(low + self.unit(len(low), rng) * (high - low), low, high)
        return points if self.refill else points[(points > 0).all(axis=1)]

    def _check_enough(
        self, found: FloatArray, tried: int, wanted: int, centre: FloatArray, width: FloatArray
    ) -> None:
        """Raise an error if the constraint leaves too few of the points."""
        if len(found) < max(1, wanted // 4):
            raise _constraint_error(len(found), tried)

    def _move_to_bounds(
        self,
        points: FloatArray,
        unit: FloatArray,
        free: np.ndarray,
        box: Box,
        space: ParameterSpace,
    ) -> None:
        """Move the outermost points, in place, onto each bound that the box reaches."""
        layer = self._bound_layer(unit)
        for depths, edge, bound in ((unit, box[0], space.low), (1 - unit, box[1], space.high)):
            for column in np.flatnonzero(edge[free] == bound[free]):
                depth = depths[:, column]
                points[(depth < layer) | (depth == depth.min()), free[column]] = bound[free[column]]


@dataclass(frozen=True)
class Grid(Design):
    """The midpoints of `levels` equal cells along each parameter.

    Parameters
    ----------
    levels : int
        The grid has ``levels ** parameters`` points.
    refill : bool
        If true, the box is first cut to the model's bounds, and the outermost level moves onto a
        bound that the box reaches. If false, points outside the bounds are dropped, as in the
        paper. Points that fail a constraint are dropped either way. For probabilities, the grid
        keeps the points that sum to one, and moves or drops those with a negative one.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, eq. 5.10.

    Examples
    --------
    >>> import lostat
    >>> lostat.Grid(3)
    Grid(levels=3, refill=True)
    """

    levels: int
    _: KW_ONLY
    refill: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", check_count("levels", self.levels))

    def unit(self, dimension: int, rng: np.random.Generator) -> FloatArray:
        return (grid_indices(self.levels, dimension) + 0.5) / self.levels

    def on_simplex(self, box: Box, rng: np.random.Generator) -> FloatArray:
        """Return the grid's points whose offsets from the centre sum to zero, or nearly."""
        low, high = box
        points = low + _balanced_grid(self.levels, len(low)) * (high - low)
        widths = (high - low).tolist()
        is_balanced = len(low) * (self.levels - 1) % 2 == 0  # else no offsets sum to zero
        is_centred = abs(math.fsum((low + high).tolist()) - 2) <= 1e-12
        if not (is_balanced and is_centred and max(widths) - min(widths) <= 1e-12):
            points = onto_simplex(points, low, high)
        if min(low.tolist()) > 0:
            return points
        inside = (points > 0).all(axis=1)
        if not self.refill:
            return points[inside]
        low, high = np.maximum(low, 0), np.minimum(high, 1)
        moved = onto_simplex(np.clip(points[~inside], low, high), low, high)
        return np.concatenate([points[inside], np.maximum(moved, 0)])

    def _bound_layer(self, unit: FloatArray) -> float:
        return 0.0

    def _draws(self) -> int:
        return 1

    def _check_enough(
        self, found: FloatArray, tried: int, wanted: int, centre: FloatArray, width: FloatArray
    ) -> None:
        """Refuse a grid of which the constraint leaves nothing but the centre."""
        # A symmetric grid can meet an equality constraint, so any point off the centre will do.
        if not (np.abs(found - centre) > 1e-9 * width).any():
            raise _constraint_error(len(found), tried)


@dataclass(frozen=True)
class _SpaceFilling(Design):
    """A random design with a given number of points."""

    points: int
    _: KW_ONLY
    refill: bool = True
    is_random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", check_count("points", self.points))


@dataclass(frozen=True)
class LatinHypercube(_SpaceFilling):
    """A space-filling Latin hypercube of `points` trial points.

    Parameters
    ----------
    points : int
        The number of trial points beside the estimate.
    refill : bool
        If true, the box is first cut to the model's bounds, some points move onto each bound
        that it reaches, and points that fail a constraint are replaced. If false, points
        outside the parameter space are dropped, as in the paper.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §5.4.

    Examples
    --------
    >>> import lostat
    >>> lostat.LatinHypercube(30)
    LatinHypercube(points=30, refill=True)
    """

    def unit(self, dimension: int, rng: np.random.Generator) -> FloatArray:
        # Shuffling and mirroring the axes, and moving within the strata, keep the evenness.
        strata = _even_strata(self.points, dimension)[:, rng.permutation(dimension)]
        strata = np.where(rng.random(dimension) < 0.5, strata, self.points - 1 - strata)
        return (strata + rng.random(strata.shape)) / self.points


@dataclass(frozen=True)
class Sobol(_SpaceFilling):
    """The first `points` points of a scrambled Sobol' sequence; a power of two is most even.

    Parameters
    ----------
    points, refill
        As for `LatinHypercube`.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §5.4.

    Examples
    --------
    >>> import lostat
    >>> lostat.Sobol(32)
    Sobol(points=32, refill=True)
    """

    def unit(self, dimension: int, rng: np.random.Generator) -> FloatArray:
        from scipy.stats import qmc

        engine = qmc.Sobol(dimension, rng=int(rng.integers(2**63)))
        return engine.random_base2((self.points - 1).bit_length())[: self.points]


def grid_indices(levels: int, dimension: int) -> np.ndarray:
    """Return every combination of levels, one to a row."""
    if levels**dimension > LARGEST_GRID:
        raise ValueError(
            f"Grid({levels}) has {levels}^{dimension} points for {dimension} parameters, more "
            f"than {LARGEST_GRID:,}. Use LatinHypercube or Sobol"
        )
    places = levels ** np.arange(dimension - 1, -1, -1)
    return np.arange(levels**dimension)[:, None] // places % levels


@lru_cache(maxsize=16)
def _balanced_grid(levels: int, k: int) -> FloatArray:
    """Return the points of the unit grid whose offsets from its centre sum to (nearly) zero."""
    indices = grid_indices(levels, k)
    imbalance = np.abs(2 * indices.sum(axis=1) - k * (levels - 1))
    return np.asfortranarray((indices[imbalance == imbalance.min()] + 0.5) / levels)


@lru_cache(maxsize=256)
def _even_strata(points: int, dimension: int) -> np.ndarray:
    """Return the strata of the least discrepant of several Latin hypercubes."""
    from scipy.stats import qmc

    engine = qmc.LatinHypercube(dimension, scramble=False, rng=0)
    tries = max(1, min(100, 10_000_000 // (points**2 * dimension)))
    candidates = [engine.random(points) for _ in range(tries)]
    best = min(candidates, key=qmc.discrepancy) if tries > 1 else candidates[0]
    return np.floor(best * points)


def _constraint_error(found: int, tried: int) -> ValueError:
    """Return the error for a constraint that almost no trial point meets."""
    return ValueError(
        f"only {found} of {tried} trial points meet the model's constraint. If it is an equality, "
        "reparametrize so that the parameters are free (for probabilities, leave out the last)"
    )
