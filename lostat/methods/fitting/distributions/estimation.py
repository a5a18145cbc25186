"""Fitting a distribution to a stack of samples: units, starts, climbs and second attempts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.distributions import hooks, samples, shortcuts
from lostat.methods.fitting.distributions.coordinates import SMALLEST_GAP, Coordinates
from lostat.methods.fitting.distributions.criteria import Stack, criterion, needs_spacings
from lostat.methods.fitting.distributions.family import Family
from lostat.methods.fitting.newton import Rows, Summits
from lostat.methods.fitting.values import by_differences, maximize

# By this size a shape that is running away has all but reached its limiting law, and beyond it
# SciPy's formulas lose digits. A fit goes further only if it is still rising steeply.
_LARGE_SHAPE, _HUGE_SHAPE, _STEEP = 1e4, 1e12, 0.25
_COLD_STARTS = 4
_STRETCHES = (1.0, 3.0, 30.0)  # of a guessed scale, for a support that must hold the sample


@dataclass(frozen=True)
class Fits:
    """A row of θ for each sample, which is NaN if the fit failed."""

    thetas: FloatArray
    at_limit: NDArray[np.bool_]  # for each coordinate: is it held at the edge of the search?


class Estimator:
    """Maximum likelihood for a family, or product of spacings where that has no maximum."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.spacings = needs_spacings(family)
        self.quartiles = _guessed_quartiles(family)
        mirrored = family.name == "pearson3" and not family.fixed
        self.gamma = Estimator(Family(stats.gamma, None)) if mirrored else None

    def __call__(self, stack: np.ndarray, start: FloatArray | None = None) -> Fits:
        """Fit each row of the stack, from θ = `start` if that is given."""
        family, (values, censored) = self.family, samples.split(stack)
        if self.gamma is not None and censored is None:
            return _fit_pearson(self.gamma, values, start)
        thetas = np.full((len(values), len(family.names)), np.nan)
        at_limit = np.zeros(thetas.shape, bool)
        with hooks.quietly():
            usable = np.isfinite(values).all(axis=1)
            if censored is not None:
                usable &= ~censored.all(axis=1)
            if family.free_loc and family.free_scale:
                usable &= np.ptp(values, axis=1) > 0
            exact = shortcuts.exact_estimates(family, values) if censored is None else None
            if exact is not None:
                thetas[usable] = exact[usable]
            elif usable.any():
                search = Search(
                    self, values[usable], None if censored is None else censored[usable]
                )
                thetas[usable], at_limit[usable] = search.run(start)
        thetas[~np.isfinite(thetas).all(axis=1)] = np.nan
        return Fits(thetas, at_limit)


def _fit_pearson(gamma: Estimator, values: FloatArray, start: FloatArray | None) -> Fits:
    """Fit Pearson's type III as a gamma or its mirror image, whose threshold is far easier to move.

    The sample's skewness picks the side. A fit that runs to the normal law tries the other.
    """

    def on_side(values: FloatArray, signs: FloatArray) -> Fits:
        fits = Fits(np.empty((len(values), 3)), np.empty((len(values), 3), bool))
        for sign in (-1.0, 1.0):
            warm = None
            if start is not None:
                skew = max(sign * start[0], 0.2)
                warm = [4 / skew**2, sign * start[1] - 2 * start[2] / skew, start[2] * skew / 2]
            found = gamma(sign * values[signs == sign], None if warm is None else np.array(warm))
            a, loc, scale = found.thetas.T
            moments = [sign * 2 / np.sqrt(a), sign * (loc + a * scale), np.sqrt(a) * scale]
            fits.thetas[signs == sign] = np.column_stack(moments)
            fits.at_limit[signs == sign] = found.at_limit
        return fits

    signs = np.where(((values - values.mean(axis=1)[:, None]) ** 3).sum(axis=1) < 0, -1.0, 1.0)
    fits = on_side(values, signs)
    normal = fits.at_limit[:, 0]
    fits.thetas[normal] = on_side(values[normal], -signs[normal]).thetas
    return Fits(fits.thetas, np.zeros(fits.thetas.shape, bool))


class Search:
    """The climbs of one stack, and the best settled point that each sample has so far."""

    def __init__(
        self, estimator: Estimator, values: FloatArray, censored: NDArray[np.bool_] | None
    ) -> None:
        self.estimator, self.family = estimator, estimator.family
        ordered = np.sort(values, axis=1)
        self.centre, self.unit = _units(self.family, ordered)
        if censored is not None:
            order = np.lexsort((values, censored))
            ordered = np.take_along_axis(values, order, axis=1)
            censored = np.take_along_axis(censored, order, axis=1)
        self.stack = Stack((ordered - self.centre[:, None]) / self.unit[:, None], censored)
        self.coordinates = Coordinates(self.family, self.stack, estimator.spacings)
        self.exact = shortcuts.exact_objective(self.family, self.stack)
        self.objective = self.exact or by_differences(self.value)
        self.tolerance = 1e-8 if self.exact else 1e-6
        self.box = self.coordinates.box(
            _LARGE_SHAPE if len(self.family.free_shapes) < 2 else _LARGE_SHAPE / 10
        )
        self.points = np.full((len(values), len(self.family.names)), np.nan)
        self.heights = np.full(len(values), -np.inf)

    def run(self, start: FloatArray | None) -> tuple[FloatArray, NDArray[np.bool_]]:
        rows = np.arange(len(self.points))
        if start is not None:
            self.settle(self.coordinates.points(self.in_units(start), rows), rows)
        left = rows[np.isinf(self.heights)]
        if len(left):
            self.settle(*self.guess(left, _COLD_STARTS if start is None else 1))
        if not self.estimator.spacings and self.coordinates.sides:
            self.close_gaps()
        parameters = self.coordinates.parameters(self.points, rows)
        parameters[:, -2:] *= self.unit[:, None]
        parameters[:, -2] += self.centre
        at_limit = (self.points == self.box[:, None]).any(axis=0)
        at_limit[:, len(self.family.free_shapes) :] = False
        return parameters[:, self.family.free], at_limit

    def in_units(self, thetas: FloatArray) -> FloatArray:
        """Return each sample's row of parameters in its own units, for one θ or a θ for each."""
        shape = len(self.points), len(self.family.names)
        parameters = self.family.parameters(np.broadcast_to(np.asarray(thetas, float), shape))
        parameters[:, -2] -= self.centre
        parameters[:, -2:] /= self.unit[:, None]
        return parameters

    def value(self, points: FloatArray, rows: Rows) -> FloatArray:
        parameters = self.coordinates.parameters(points, rows)
        return criterion(self.family, self.stack, self.estimator.spacings, parameters, rows)

    def settle(self, starts: FloatArray, rows: Rows) -> None:
        """Climb from each start, and keep what settles higher than its sample has been."""
        found = self.ascend(starts, rows, self.box)
        points, heights, settled = found.points, found.values, found.settled
        shapes = slice(len(self.family.free_shapes))
        held = (points == self.box[:, None]).any(axis=0)
        rising = (held & (np.abs(found.gradients) > _STEEP))[:, shapes].any(axis=1)
        # With a free loc and scale, a huge shape is only a way to approach the limiting law.
        any_size = not (
            self.coordinates.limits or (self.family.free_loc and self.family.free_scale)
        )
        if any_size and rising.any():
            wide = self.coordinates.box(_HUGE_SHAPE)
            further = self.ascend(points[rising], rows[rising], wide)
            points[rising], heights[rising] = further.points, further.values
            settled[rising] = further.settled
            settled &= (points != wide[:, None]).all(axis=0)[:, shapes].all(axis=1)
        kept = np.flatnonzero(settled & (heights > self.heights[rows]))
        kept = kept[np.argsort(-heights[kept], kind="stable")]
        kept = kept[np.unique(rows[kept], return_index=True)[1]]
        self.points[rows[kept]], self.heights[rows[kept]] = points[kept], heights[kept]

    def ascend(self, starts: FloatArray, rows: Rows, box: FloatArray) -> Summits:
        return maximize(self.objective, self.value, starts, rows, box, self.tolerance)

    def guess(self, rows: Rows, count: int) -> tuple[FloatArray, Rows]:
        """Return each sample's best `count` guesses, which match its quartiles, and their rows."""
        family, found = self.family, np.quantile(self.stack.values[rows], [0.25, 0.5, 0.75], axis=1)
        standard = self.estimator.quartiles.T[:, :, None]
        if family.free_loc:
            scales = 1 / (standard[2] - standard[0])
        else:
            scales = 1 / np.abs(standard).mean(axis=0)
        shape = len(_STRETCHES), len(family.guesses), len(rows)
        parameters = np.zeros((*shape, len(family.free)))
        parameters[..., :-2] = family.guesses[:, None]
        parameters[..., -1] = (
            np.reshape(_STRETCHES, (-1, 1, 1)) * scales if family.free_scale else 1
        )
        if family.free_loc:
            parameters[..., -2] = found[1] - parameters[..., -1] * standard[1]
        owners = np.broadcast_to(rows, shape).ravel()
        points = self.coordinates.points(parameters.reshape(len(owners), -1), owners)
        points = np.clip(points, *self.box)
        heights = self.value(points, owners).reshape(shape)
        best = np.argsort(-heights.max(axis=0), axis=0, kind="stable")[:count]
        columns = np.arange(len(rows))
        chosen = points.reshape(*shape, -1)[heights.argmax(axis=0)[best, columns], best, columns]
        return chosen.reshape(best.size, -1), np.tile(rows, len(best))

    def close_gaps(self) -> None:
        """Put an end of the support on the sample where the likelihood is highest there."""
        for column in range(self.coordinates.gaps.start, self.coordinates.gaps.stop):
            rows = np.flatnonzero(self.points[:, column] < -7)
            closed = self.points[rows]
            closed[:, column] = SMALLEST_GAP
            higher = self.value(closed, rows) >= self.value(self.points[rows], rows)
            self.points[rows[higher]] = closed[higher]


def _units(family: Family, ordered: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a centre and a unit for each sorted sample; a fixed loc or scale is its own."""
    count, n = ordered.shape
    quartiles = ordered[:, [(n - 1) // 4, n // 2, n - 1 - (n - 1) // 4]]
    centre = quartiles[:, 1] if family.free_loc else np.full(count, family.fixed["loc"])
    if not family.free_scale:
        return centre, np.full(count, family.fixed["scale"])
    distances = np.abs(quartiles - centre[:, None])
    unit = distances.sum(axis=1) if family.free_loc else distances.mean(axis=1)
    tied = unit == 0
    unit[tied] = np.abs(ordered[tied] - centre[tied, None]).mean(axis=1)
    return centre, unit


def _guessed_quartiles(family: Family) -> FloatArray:
    """Return the standard law's quartiles at each guess, where a loc or a scale must be guessed."""
    if not (family.free_loc or family.free_scale):
        return np.ones((len(family.guesses), 3))
    return np.array([samples.quartiles(family, shapes) for shapes in family.guesses])
