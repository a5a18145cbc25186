"""The coordinates in which a distribution's fit is searched for.

A shape or a scale is taken through a log or a like map. An end of the support that moves is placed
by the log of its gap from the sample, so that no step can leave an observation outside. Beside
one such end the median takes the scale's place: as a shape grows the end recedes and the median
stays, so the ridge that they follow is straight.
"""

import math

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.families.distributions import hooks
from lostat.methods.families.distributions.criteria import Stack
from lostat.methods.families.distributions.laws import Laws, Shape
from lostat.methods.numerics.differences import Rows

# Past 1 in size these shapes give the density a pole at its end, and the likelihood no maximum.
SHAPE_LIMITS = {"genextreme": (-10.0, 0.99), "genpareto": (-0.99, 100.0)}
SMALLEST_GAP = np.log(1e-13)
_GUESSED_DEPTH = 0.02


class Coordinates:
    """Maps between rows of parameters and rows of coordinates, for the samples of one stack."""

    def __init__(self, family: Laws, stack: Stack, spacings: bool) -> None:
        self.family, self.extremes = family, stack.extremes
        self.limits = None if spacings else SHAPE_LIMITS.get(family.name)
        self.columns = np.flatnonzero(family.free[:-2])
        sides = [side for side in (0, 1) if np.isfinite(family.ends[side]).all()]
        if family.free_loc:
            self.sides = sides if family.free_scale else sides[:1]
        elif family.free_scale and (family.ends[0] >= 0).all():
            self.sides = [side for side in sides if (family.ends[side] > 0).all()][:1]
        else:
            self.sides = []
        threshold = family.free_loc and family.free_scale and len(self.sides) == 1
        self.by_median = threshold and bool(family.free_shapes) and family.has_quantiles

    @property
    def gaps(self) -> slice:
        """The coordinates that hold the log gaps between the sample and the support's ends."""
        return slice(len(self.columns), len(self.columns) + len(self.sides))

    def box(self, largest_shape: float) -> FloatArray:
        """Return lows and highs that keep each shape within about a factor `largest_shape` of 1."""
        box = np.full((2, len(self.family.names)), np.inf) * [[-1], [1]]
        edge = np.log(largest_shape)
        box[:, : len(self.columns)] = np.reshape(self.limits or (-edge, edge), (2, 1))
        box[0, self.gaps] = SMALLEST_GAP
        return box

    def standard(self, points: FloatArray) -> FloatArray:
        """Return the shapes that the first coordinates give, with a loc of 0 and a scale of 1."""
        parameters = np.empty((len(points), len(self.family.free)))
        for j, value in enumerate([*self.family.guesses[0].tolist(), 0.0, 1.0]):
            parameters[:, j] = value
        for k, shape in enumerate(self.family.free_shapes):
            shapes = points[:, k] if self.limits else _to_shape(shape, points[:, k])
            parameters[:, self.columns[k]] = shapes
        return parameters

    def of_shapes(self, parameters: FloatArray) -> FloatArray:
        """Return the first coordinates, which stand for the free shapes."""
        points = parameters[:, self.columns]
        for k, shape in enumerate([] if self.limits else self.family.free_shapes):
            points[:, k] = _from_shape(shape, points[:, k])
        return points

    def parameters(self, points: FloatArray, rows: Rows) -> FloatArray:
        """Return the shapes, loc and scale at each point, for the samples `rows`."""
        family, rest = self.family, points[:, len(self.columns) :]
        parameters = self.standard(points)
        if family.free_scale:
            parameters[:, -1] = np.exp(rest[:, -1])
        if not self.sides:
            parameters[:, -2] = rest[:, 0] if family.free_loc else 0.0
            return parameters
        ends, side = family.support(parameters[:, :-2]), self.sides[0]
        extreme, gap = self.extremes[side][rows], (2 * side - 1) * np.exp(rest[:, 0])
        if not family.free_loc:
            parameters[:, -1] = extreme / ends[side] * np.exp(gap)
            return parameters
        if len(self.sides) == 2:
            width = self.extremes[1][rows] + np.exp(rest[:, 1]) - (extreme + gap)
            parameters[:, -1] = width / (ends[1] - ends[0])
        elif self.by_median:
            reach = np.abs(self._medians(parameters) - ends[side])
            parameters[:, -1] = (np.abs(gap) + np.exp(rest[:, 1])) / reach
        parameters[:, -2] = extreme + gap - ends[side] * parameters[:, -1]
        return parameters

    def points(self, parameters: FloatArray, rows: Rows, log_gap: float = -4.0) -> FloatArray:
        """Invert `parameters`. A support's end inside its sample is moved out to `log_gap`."""
        family, (loc, scale) = self.family, parameters[:, -2:].T
        rest = [loc] * family.free_loc + [np.log(scale)] * family.free_scale
        for k, side in enumerate(self.sides):
            end = loc + scale * family.support(parameters[:, :-2])[side]
            extreme = self.extremes[side][rows]
            gap = (2 * side - 1) * (end - extreme if family.free_loc else np.log(end / extreme))
            rest[k] = np.where(gap > 0, np.log(gap), log_gap)
            if self.by_median:
                depth = (2 * side - 1) * (extreme - loc - scale * self._medians(parameters))
                rest[1] = np.log(np.where(depth > 0, depth, _GUESSED_DEPTH))
        return np.column_stack([self.of_shapes(parameters), *rest])

    def _medians(self, parameters: FloatArray) -> FloatArray:
        halves = np.full((len(parameters), 1), 0.5)
        return hooks.standard(self.family.distribution, "ppf", halves, parameters[:, :-2])[:, 0]


def _to_shape(shape: Shape, x: FloatArray) -> FloatArray:
    """Map a real number into a shape's range."""
    if math.isfinite(shape.high - shape.low):
        return np.asarray(shape.low + (shape.high - shape.low) * special.expit(x))
    if math.isfinite(shape.low):
        return shape.low + np.exp(x)
    return shape.high - np.exp(x) if np.isfinite(shape.high) else np.sinh(x)


def _from_shape(shape: Shape, value: FloatArray) -> FloatArray:
    """Undo `_to_shape`."""
    if np.isfinite(shape.high - shape.low):
        return np.asarray(special.logit((value - shape.low) / (shape.high - shape.low)))
    if np.isfinite(shape.low):
        return np.log(value - shape.low)
    return np.log(shape.high - value) if np.isfinite(shape.high) else np.arcsinh(value)
