"""The signed root of the likelihood ratio, or of the spacings' ratio, for a distribution's target.

Its law hardly depends on the nuisance parameters, however skewed the estimate's is. It needs the
best fit that has a given target, which is cheap to find for a shape, and for a target that follows
a change of units, as a quantile, a mean or a standard deviation does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.distributions import hooks, samples
from lostat.methods.fitting.distributions.coordinates import SMALLEST_GAP
from lostat.methods.fitting.distributions.criteria import criterion
from lostat.methods.fitting.distributions.estimation import Estimator, Search
from lostat.methods.fitting.newton import Objective, Rows
from lostat.methods.fitting.targets import Coordinate, Stacked, signed_root
from lostat.methods.fitting.values import Values, by_differences, maximize, through

# Tried for the last coordinate where the trial point is impossible for a sample.
_LAST_GUESSES = (-3.0, -1.0, 0.0, 1.0, 3.0, 6.0)


@dataclass(frozen=True)
class SignedRoot:
    """With a `shift` the target is shift × loc + scale × f(shapes); with none it is a shape."""

    estimator: Estimator
    target: Callable[[FloatArray], FloatArray]
    shift: float | None

    def __call__(self, stack: np.ndarray, theta: FloatArray, fits: FloatArray) -> FloatArray:
        values, censored = samples.split(stack)
        kept, roots = ~np.isnan(fits).any(axis=1), np.full(len(fits), np.nan)
        value = float(self.target(theta[None])[0])
        if np.isinf(value):  # no fit can be held there, as for a mean that does not exist
            return np.where(kept, 0.0, roots)
        with hooks.quietly():
            search = Search(
                self.estimator, values[kept], None if censored is None else censored[kept]
            )
            rows = np.arange(kept.sum())
            arguments = self.estimator.family, search.stack, self.estimator.spacings
            full = criterion(*arguments, search.in_units(fits[kept]), rows)
            # Rounding can leave an observation just outside an end that was fitted on it.
            outside = np.isinf(full)
            points = search.coordinates.points(search.in_units(fits[kept]), rows, SMALLEST_GAP)
            full[outside] = search.value(points[outside], rows[outside])
            if self.shift is None:
                held = self._with_shape_held(search, theta)
            else:
                held = _Eliminated(search, self.target, self.shift, value).maximum(theta)
            roots[kept] = signed_root(self.target(fits[kept]) - value, full - held)
        return roots

    def _with_shape_held(self, search: Search, theta: FloatArray) -> FloatArray:
        assert isinstance(self.target, Coordinate)
        rows, column = np.arange(len(search.points)), self.target.index
        starts = search.coordinates.points(search.in_units(theta), rows)
        box = _widened(search.box, starts, len(search.family.free_shapes))
        box[:, column] = starts[0, column]

        def guesses(left: Rows) -> FloatArray:
            points = search.guess(left, 1)[0]
            points[:, column] = starts[0, column]
            stretched = np.tile(points, (len(_LAST_GUESSES), 1, 1))
            if search.family.free_scale:
                stretched[:, :, -1] += np.array(_LAST_GUESSES)[:, None]
            return stretched

        return _highest(search.objective, search.value, starts, guesses, box, search.tolerance)


def signed_root_for(estimator: Estimator, target: Any) -> SignedRoot | None:
    """Return the statistic, or None if the target does not allow it or there is no nuisance."""
    family = estimator.family
    if len(family.names) < 2 or (family.free_loc and np.isfinite(family.ends).all()):
        return None
    if isinstance(target, Coordinate) and target.index < len(family.free_shapes):
        return SignedRoot(estimator, target, None)
    if not (family.free_loc or family.free_scale):
        return None
    # Where the scale alone puts an end on the sample, as Pareto's does, no climb finds a held fit.
    lowest = family.ends[0]
    is_fixed_end = family.end_moves(0) and (lowest == lowest[0]).all()
    if is_fixed_end and family.free_shapes and not (estimator.spacings or family.free_loc):
        return None
    guesses = np.tile(
        family.guesses[np.linspace(0, len(family.guesses) - 1, 6).astype(int)], (2, 1)
    )
    units = np.column_stack([np.linspace(-37, 51, 12), np.geomspace(1e-3, 1e3, 12)])
    parameters = family.parameters(np.column_stack([guesses, units])[:, family.free])
    thetas, (loc, scale) = parameters[:, family.free], parameters[:, -2:].T
    try:
        with hooks.quietly():
            # Taken one at a time, the climb's many values of the target would cost too much.
            if isinstance(target, Stacked) and not target.takes_stacks(thetas):
                return None
            values = target(thetas)
            reference = target(np.column_stack([guesses, np.ones((12, 2))])[:, family.free])
    except (ArithmeticError, ValueError):
        return None
    at_loc, at_scale = family.parameters(np.ones(len(family.names)))[-2:]
    finite = np.isfinite(values) & np.isfinite(reference)
    for shift in (1.0, 0.0):
        expected = shift * loc + scale * (reference - shift * at_loc) / at_scale
        follows = np.allclose(values[finite], expected[finite], rtol=1e-8, atol=0)
        if finite.sum() >= 4 and follows and (shift or family.free_scale):
            stacked = target.unchecked if isinstance(target, Stacked) else target
            return SignedRoot(estimator, stacked, shift)
    return None


class _Eliminated:
    """The fit in which the target's value settles the scale or the loc.

    Its coordinates are the shapes', and if loc and scale are both free, one more.
    """

    def __init__(self, search: Search, target: Any, shift: float, value: float) -> None:
        self.search, self.family, self.target, self.shift = search, search.family, target, shift
        self.values = (value - shift * search.centre) / search.unit
        self.count = len(self.family.free_shapes)
        self.has_last = self.family.free_loc and self.family.free_scale
        is_loc = isinstance(target, Coordinate) and self.family.names[target.index] == "loc"
        sides = search.coordinates.sides if self.has_last and not is_loc else []
        self.side = sides[0] if sides else None

    def maximum(self, theta: FloatArray) -> FloatArray:
        search, rows = self.search, np.arange(len(self.values))
        parameters = search.in_units(theta)
        full = search.coordinates.points(parameters, rows)
        last = full[:, self.count :][:, :1]  # the gap, or the loc
        if self.side is None and self.shift:
            last = np.log(parameters[:, -1:])
        starts = full[:, : self.count]
        if self.has_last:
            starts = np.hstack([starts, last])
        box = np.full((2, starts.shape[1]), np.inf) * [[-1], [1]]
        box[:, : self.count] = _widened(search.box, full, self.count)[:, : self.count]
        if self.side is not None:
            box[0, -1] = SMALLEST_GAP
        objective = by_differences(self.value)
        if search.exact is not None:
            objective = through(search.exact, self._full_points)
        return _highest(objective, self.value, starts, self._guesses, box, 1e-6)

    def value(self, points: FloatArray, rows: Rows) -> FloatArray:
        search = self.search
        parameters = self._parameters(points, rows)
        return criterion(self.family, search.stack, search.estimator.spacings, parameters, rows)

    def _full_points(self, points: FloatArray, rows: Rows) -> FloatArray:
        return self.search.coordinates.points(self._parameters(points, rows), rows)

    def _parameters(self, points: FloatArray, rows: Rows) -> FloatArray:
        family, values = self.family, self.values[rows]
        parameters = self.search.coordinates.standard(points)
        reference = family.parameters(parameters[:, family.free])
        # The target of the standard law, whatever the fixed loc or scale is.
        standard = self.target(parameters[:, family.free]) - self.shift * reference[:, -2]
        standard /= reference[:, -1]
        if not family.free_loc:
            parameters[:, -1] = values / standard
        elif self.side is not None:
            ends = family.support(parameters[:, :-2])[self.side]
            gaps = (2 * self.side - 1) * np.exp(points[:, -1])
            placed = self.search.stack.extremes[self.side][rows] + gaps
            parameters[:, -1] = (values - self.shift * placed) / (standard - self.shift * ends)
            parameters[:, -2] = placed - ends * parameters[:, -1]
        elif self.shift:
            parameters[:, -1] = np.exp(points[:, -1]) if self.has_last else 1.0
            parameters[:, -2] = values - parameters[:, -1] * standard
        else:
            parameters[:, -2], parameters[:, -1] = points[:, -1], values / standard
        return parameters

    def _guesses(self, rows: Rows) -> FloatArray:
        shapes = self.search.coordinates.of_shapes(self.family.guesses)
        if self.has_last:
            shapes = np.array([[*row, last] for row in shapes for last in _LAST_GUESSES])
        return np.repeat(shapes[:, None], len(rows), axis=1)


def _widened(box: FloatArray, starts: FloatArray, count: int) -> FloatArray:
    """Return the box, with room around a trial point whose `count` shapes lie beyond it."""
    box, shapes = box.copy(), starts[0, :count]
    box[0, :count] = np.where(shapes < box[0, :count], shapes - 3, box[0, :count])
    box[1, :count] = np.where(shapes > box[1, :count], shapes + 3, box[1, :count])
    return box


def _highest(
    objective: Objective,
    function: Values,
    starts: FloatArray,
    guesses: Callable[[Rows], FloatArray],
    box: FloatArray,
    tolerance: float,
) -> FloatArray:
    """Return each sample's maximum, and -inf if every start is impossible for it.

    A sample whose climb fails from the trial point has another from the best of its guesses. So
    has a lone sample, since the observed data may be far from the trial point.
    """
    rows = np.arange(len(starts))
    if not starts.shape[1]:
        return function(starts, rows)
    found = maximize(objective, function, starts, rows, box, tolerance)
    heights, left = found.values, rows if len(rows) == 1 else rows[~found.settled]
    if len(left):
        options = np.clip(guesses(left), *box)
        tried = function(options.reshape(-1, starts.shape[1]), np.tile(left, len(options)))
        best = options[tried.reshape(len(options), -1).argmax(axis=0), np.arange(len(left))]
        again = maximize(objective, function, best, left, box, tolerance).values
        heights[left] = np.maximum(heights[left], again)
    return heights
