"""Fitting a distribution to a stack of samples: units, starts, searches and second attempts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from lostat.core.arguments import FloatArray
from lostat.methods.families.distributions import hooks, samples, shortcuts
from lostat.methods.families.distributions.coordinates import SMALLEST_GAP, Coordinates
from lostat.methods.families.distributions.criteria import Stack, criterion, needs_spacings
from lostat.methods.families.distributions.laws import Laws
from lostat.methods.likelihood.base import Likelihood
from lostat.methods.numerics.differences import Expansion, Rows, in_frames
from lostat.methods.numerics.maximize import Optima, maximize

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

    def __init__(self, family: Laws) -> None:
        self.family = family
        self.spacings = needs_spacings(family)
        self.quartiles = _guessed_quartiles(family)
        mirrored = family.name == "pearson3" and not family.fixed
        self.gamma = Estimator(Laws(stats.gamma, None)) if mirrored else None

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
                kept = values[usable], None if censored is None else censored[usable]
                search = _Search(self, *kept)
                thetas[usable], at_limit[usable] = search.run(start)
        thetas[~np.isfinite(thetas).all(axis=1)] = np.nan
        return Fits(thetas, at_limit)


def _fit_pearson(gamma: Estimator, values: FloatArray, start: FloatArray | None) -> Fits:
    """Fit Pearson's type III as a gamma or its mirror image, whose threshold is far easier to move.

    The sample's skewness picks the side. A fit that runs to the normal law tries the other.
    """

    def on_side(values: FloatArray, signs: FloatArray) -> Fits:
        """Fit a gamma to each sample times its sign, and convert to skew, loc and scale."""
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


class SampleLikelihood(Likelihood):
    """The likelihood or the product of spacings of each sample, in its own `Coordinates`."""

    def __init__(
        self, estimator: Estimator, values: FloatArray, censored: NDArray[np.bool_] | None
    ) -> None:
        self.estimator, self.family = estimator, estimator.family
        self._complete = values if censored is None else None
        ordered = np.sort(values, axis=1)
        self.centre, self.unit = _units(self.family, ordered)
        if censored is not None:
            order = np.lexsort((values, censored))
            ordered = np.take_along_axis(values, order, axis=1)
            censored = np.take_along_axis(censored, order, axis=1)
        self.stack = Stack((ordered - self.centre[:, None]) / self.unit[:, None], censored)
        self.coordinates = Coordinates(self.family, self.stack, estimator.spacings)
        self.is_concave = shortcuts.has_one_peak(self.family, self.stack)
        self._derivatives = shortcuts.exact_derivatives(self.family, self.stack)
        if self._derivatives is not None:
            self.expand = self._expand
        self.box = self._box(
            _LARGE_SHAPE if len(self.family.free_shapes) < 2 else _LARGE_SHAPE / 10
        )
        self.artificial = np.isfinite(self.box[:2]) & (self.box[:2] != SMALLEST_GAP)

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        parameters = self.coordinates.parameters(points, rows)
        return criterion(self.family, self.stack, self.estimator.spacings, parameters, rows)

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        parameters = self.coordinates.parameters(points, rows)
        units = self.unit[rows]
        parameters[:, -1] *= units
        parameters[:, -2] = parameters[:, -2] * units + self.centre[rows]
        return parameters.T[self.family.free].T

    def points(self, thetas: FloatArray, rows: Rows, log_gap: float = -4.0) -> FloatArray:
        parameters = self.family.parameters(thetas)
        parameters[:, -2] -= self.centre[rows]
        parameters[:, -2:] /= self.unit[rows, None]
        return self.coordinates.points(parameters, rows, log_gap)

    def normal(self, index: int) -> None:
        return None

    def exact_fits(self) -> FloatArray | None:
        if self._complete is None:
            return None
        thetas = shortcuts.exact_estimates(self.family, self._complete)
        if thetas is None:
            return None
        return np.clip(self.points(thetas, np.arange(len(thetas)), SMALLEST_GAP), *self.box[:2])

    def open_around(self, fit: FloatArray, at_limit: NDArray[np.bool_]) -> FloatArray:
        """Widen a single sample's `box` around its fit, and return a point to search from."""
        row = np.zeros(1, np.intp)
        if np.isnan(fit).any():
            return self.guess(row, 1)[0][0]
        widest, point = self._box(_HUGE_SHAPE), self.points(fit, row, SMALLEST_GAP)[0]
        point = np.clip(point, *widest[:2])
        if self._takes_any_shape:
            room = np.where(at_limit, 0.0, np.log(_LARGE_SHAPE))
            self.box[0] = np.maximum(np.minimum(self.box[0], point - room), widest[0])
            self.box[1] = np.minimum(np.maximum(self.box[1], point + room), widest[1])
        if self.exact_fits() is not None:
            self.box = widest
        return np.asarray(np.clip(point, *self.box[:2]))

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
        points = np.clip(points, *self.box[:2])
        heights = self.values(points, owners).reshape(shape)
        best = np.argsort(-heights.max(axis=0), axis=0, kind="stable")[:count]
        columns = np.arange(len(rows))
        chosen = points.reshape(*shape, -1)[heights.argmax(axis=0)[best, columns], best, columns]
        return chosen.reshape(best.size, -1), np.tile(rows, len(best))

    @property
    def _takes_any_shape(self) -> bool:
        """Tell whether the shapes may grow without limit.

        With a free loc and scale, a huge shape is only a way to approach the limiting law.
        """
        return not (self.coordinates.limits or (self.family.free_loc and self.family.free_scale))

    def _box(self, largest_shape: float) -> FloatArray:
        """Return the coordinates' lows, highs and typical sizes."""
        bounds = self.coordinates.box(largest_shape)
        return np.vstack([bounds, np.ones(bounds.shape[1])])

    def _expand(
        self, points: FloatArray, rows: Rows, frames: FloatArray, _: FloatArray
    ) -> Expansion:
        assert self._derivatives is not None
        return in_frames(self._derivatives(points, rows), frames)


class _Search(SampleLikelihood):
    """Fits a stack of samples, keeping each one's `best` point and its criterion in `heights`."""

    def run(self, start: FloatArray | None) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Fit every sample. Return each θ, and which of its shapes are held at a limit."""
        rows = np.arange(len(self.unit))
        self.best = np.full((len(rows), len(self.family.names)), np.nan)
        self.heights = np.full(len(rows), -np.inf)
        if start is not None:
            self.settle(self.points(np.tile(np.asarray(start, float), (len(rows), 1)), rows), rows)
        left = rows[np.isinf(self.heights)]
        if len(left):
            self.settle(*self.guess(left, _COLD_STARTS if start is None else 1))
        if not self.estimator.spacings and self.coordinates.sides:
            self.close_gaps()
        at_limit = (self.best == self.box[:2, None]).any(axis=0)
        at_limit[:, len(self.family.free_shapes) :] = False
        return self.thetas(self.best, rows), at_limit

    def settle(self, starts: FloatArray, rows: Rows) -> None:
        """Maximize from each start, and keep any converged fit that beats its sample's best."""
        found, box = self._maximize(starts, rows), self.box
        settled, shapes = found.settled, slice(len(self.family.free_shapes))
        held = np.flatnonzero((found.points == box[:2, None])[:, :, shapes].any(axis=(0, 2)))
        if self._takes_any_shape and len(held):
            self.box = self._box(np.exp(box[1, 0] + 1))
            gains = self._maximize(found.points[held], rows[held]).values - found.values[held]
            if len(rising := held[gains > _STEEP]):
                self.box = self._box(_HUGE_SHAPE)
                found[rising] = self._maximize(found.points[rising], rows[rising])
                settled = found.settled & (found.points != self.box[:2, None])[:, :, shapes].all(
                    axis=(0, 2)
                )
            self.box = box
        kept = np.flatnonzero(settled & (found.values > self.heights[rows]))
        kept = kept[np.argsort(-found.values[kept], kind="stable")]
        kept = kept[np.unique(rows[kept], return_index=True)[1]]
        self.best[rows[kept]], self.heights[rows[kept]] = found.points[kept], found.values[kept]

    def _maximize(self, starts: FloatArray, rows: Rows) -> Optima:
        frame = np.eye(starts.shape[1]) / np.sqrt(self.stack.values.shape[1])
        return maximize(self, starts, rows, frame, tolerance=1e-8)

    def close_gaps(self) -> None:
        """Move an end of the support onto the sample's extreme, if near it and no less likely."""
        for column in range(self.coordinates.gaps.start, self.coordinates.gaps.stop):
            rows = np.flatnonzero(self.best[:, column] < -7)
            closed = self.best[rows]
            closed[:, column] = SMALLEST_GAP
            higher = self.values(closed, rows) >= self.values(self.best[rows], rows)
            self.best[rows[higher]] = closed[higher]


def _units(family: Laws, ordered: FloatArray) -> tuple[FloatArray, FloatArray]:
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


def _guessed_quartiles(family: Laws) -> FloatArray:
    """Return the standard law's quartiles at each guess, where a loc or a scale must be guessed."""
    if not (family.free_loc or family.free_scale):
        return np.ones((len(family.guesses), 3))
    return np.array([samples.quartiles(family, shapes) for shapes in family.guesses])
