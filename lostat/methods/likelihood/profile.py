"""The profile likelihood of a target over its whole range, and the set under a cut-off.

The profile is a table of held fits: maxima with the target fixed at a value. The root is the signed
root of the likelihood ratio statistic. The table starts on a grid that reaches past poles and
second peaks, and is refined wherever it is steep or uneven. Each fit starts from its neighbours in
the table.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Target, UnusableTarget
from lostat.methods.likelihood.fits import exact_held_fit, root
from lostat.methods.likelihood.maxima import (
    Maxima,
    along_axes,
    first_row,
    rounding_noise,
)
from lostat.methods.numerics.constraint import Constraint
from lostat.methods.numerics.kinks import has_kink
from lostat.methods.numerics.maximize import Optima, maximize
from lostat.methods.numerics.trust_region import CONVERGED, FLAT, STALLED, UNFINISHED

# Tolerances on the log likelihood: while the table is laid out, and for values that are asked for.
_ROUGH, _FINE = 1e-6, 1e-9
# In standard errors: the first grid, and how far it is taken.
_GRID = np.array([0.35, 0.7, 1.05, 1.4, 1.7, 2.0, 2.3, 2.6, 3.0, 3.5, 4.2, 5.5, 8.0, 16.0])
_FAR_OUT, _FAR, _FURTHEST = 30.0, 1e4, 1e14
# A root that changes less than this while the distance trebles has all but reached its asymptote.
_LEVEL = 0.01
# A root under this is as good as zero on a plateau, where a likelihood loses digits.
ON_TOP = 0.05
# The root may change this much between neighbours, where it matters.
_STEP = 0.5
_CLOUD, _CHORDS = 96, 16
_ROUNDS, _MOST_GAPS = 40, 24


class Profile:
    """A target's profile likelihood, as a table that is filled in as needed.

    `values` are the table's targets, in order, and `fits` their held fits.

    Attributes
    ----------
    constraint : Constraint
        The template of the constraint that holds the target; its `at` sets the rows and values.
    scale : float
        About a standard error of the target.
    """

    @np.errstate(all="ignore")
    def __init__(self, maxima: Maxima, target: Target, limits: tuple[float, float]) -> None:
        self.maxima, self.target, self.limits = maxima, target, limits
        self.likelihood, self._tolerance = maxima.likelihood, _FINE
        self._begin()

    def _begin(self) -> None:
        """Start a table around the best fit."""
        maxima, target, likelihood = self.maxima, self.target, self.likelihood
        best, self._height = maxima.best, maxima.height
        cloud = _cloud_around(maxima)
        targets = likelihood.targets(target, cloud, first_row(_CLOUD))
        self._cloud = cloud[np.isfinite(targets)], targets[np.isfinite(targets)]
        self.estimate = self._targets(best.points)[0].item()
        centre, self.scale = _centre_and_spread(self._cloud[1], self.estimate)
        guess = self._targets(maxima.start[None])[0].item()
        guess = guess if 0 < abs(guess) < math.inf else 1.0
        self._guess = abs(guess)
        normal = likelihood.normal_of(target, len(maxima.theta))
        if best.status[0] == FLAT and self.scale > 10 * self._guess:
            # A search stops anywhere on a plateau, so its end says nothing of the target's scale.
            centre, self.scale = guess, self._guess
        function = partial(likelihood.targets, target)
        self.constraint = Constraint(
            function, first_row(0), np.empty(0), normal, centre, self.scale
        )
        self.values, self.fits = np.empty(0), best[:0]
        self._store(self._targets(maxima.ends.points), maxima.ends)
        self._depth = 0.0
        self._failed: set[float] = set()
        self._confirmed: set[float] = set()

    @property
    def has_slopes(self) -> bool:
        """Whether the target is smooth enough to be held. One that takes whole numbers is not."""
        if self.constraint.normal is not None:
            return True
        # One move may cross a step, but two in a row seldom do.
        points, move = self._cloud[0][:16], 1e-4 * self.maxima.ends.frames[0].sum(axis=1)
        one, two = self._targets(points + move), self._targets(points + 2 * move)
        return bool(np.mean((one != self._cloud[1][:16]) & (two != one)) > 0.2)

    @property
    @np.errstate(all="ignore")
    def has_kink(self) -> bool:
        """Whether the target has a kink near the fit, on which held fits would stall."""
        if self.constraint.normal is not None:
            return False
        best, points = self.maxima.best.points, self._cloud[0][:_CHORDS]
        ends = (np.clip(best + k * (points - best), *self.likelihood.box[:2]) for k in (-2, 2))
        thetas = (self.likelihood.thetas(x, first_row(len(points))) for x in ends)
        return has_kink(self.target, *thetas)

    @property
    def has_twin_peaks(self) -> bool:
        """Whether peaks of the greatest height differ in their targets."""
        ends = self.maxima.ends
        is_top = (ends.values > self.maxima.height - 1e-4) & (ends.status == CONVERGED)
        return bool(is_top.any() and np.ptp(self._targets(ends.points[is_top])) > self.scale)

    @cached_property
    def parameter_scales(self) -> FloatArray:
        """About a standard error of each parameter."""
        points = self._cloud[0][: _CLOUD // 2]
        thetas = self.likelihood.thetas(points, first_row(len(points)))
        return np.asarray(np.diff(np.nanquantile(thetas, [0.16, 0.84], axis=0), axis=0)[0] / 2)

    @property
    def positions(self) -> FloatArray:
        """The cumulative absolute change in the root along the table, up to each value."""
        sizes = np.fmin(self.distances, 12.0)
        return np.cumsum(np.abs(np.diff(sizes, prepend=sizes[0])))

    @property
    def distances(self) -> FloatArray:
        """The absolute root at each value: infinite if the value is impossible, NaN if unknown."""
        return np.sqrt(2 * np.maximum(self.maxima.height - self.fits.values, 0.0))

    @property
    def roots(self) -> FloatArray:
        """The signed root of the likelihood ratio at each value."""
        maxima = self.maxima
        # Of equal peaks, the nearest is the estimate.
        peaks = self._targets(maxima.ends.points[maxima.ends.values > maxima.height - 1e-4])
        differences = np.nan_to_num(peaks[:, None] - self.values, nan=np.inf)
        nearest = differences[np.abs(differences).argmin(axis=0), np.arange(len(self.values))]
        with np.errstate(all="ignore"):
            heights = np.array(maxima.height)
            roots = root(heights, self.fits, nearest, by_slope=not maxima.has_rivals)
            is_level = np.abs(np.diff(np.abs(roots))) < 1e-3
        # Far out on a plateau the slope is rounding, so the sign is that nearer in.
        reach = (self.values - self.constraint.centre) / self.scale
        for k in np.flatnonzero(is_level & (reach[:-1] > 10)):
            roots[k + 1] = math.copysign(roots[k + 1], roots[k])
        for k in np.flatnonzero(is_level & (reach[1:] < -10))[::-1]:
            roots[k] = math.copysign(roots[k], roots[k + 1])
        return roots

    @np.errstate(all="ignore")
    def index_of(self, value: float) -> int:
        """Fit at a value from every known start, and return the fit's index in the table.

        If the fit is undefined or irregular at that value, the index may be of one just beside it.
        """
        if value not in self._confirmed:
            self._fit(np.array([value]), thorough=True)
            self._confirmed.add(value)
        index = int(np.searchsorted(self.values, value))
        is_undefined = value in self.limits and math.isnan(self.fits.values[index])
        if is_undefined or (
            self.constraint.normal is None and not _is_smooth_fit(self.fits[[index]])
        ):
            # At an end of its range a target may have no slope, as R² at 0, or no law, as a scale.
            step = 1e-6 * (self.scale_at(value) if is_undefined else self.scale)
            beside = np.clip([value - step, value + step], *self.limits)
            self._fit(beside, thorough=True)
            places = np.searchsorted(self.values, [value, *beside])
            index = int(places[np.nan_to_num(self.fits.values[places], nan=-np.inf).argmax()])
        return index

    def statistic(self, value: float) -> float:
        """Return the likelihood ratio statistic at a value; infinite outside `limits`."""
        if not self.limits[0] <= value <= self.limits[1]:
            return math.inf
        index = self.index_of(value)
        return float(self.distances[index] ** 2)

    @np.errstate(all="ignore")
    def scan(self, depth: float) -> None:
        """Fill the table over the whole range, and finely wherever the root is under `depth`."""
        if depth <= self._depth:
            return
        is_new, self._depth, self._tolerance = not self._depth, depth, _ROUGH
        if is_new:
            self._fit(self._first_grid())
        self.refine(lambda: np.concatenate([self._beyond(), self._between()]))
        self._tolerance = _FINE
        if self.maxima.height > self._height + 1e-3:  # the grid was laid around a lower peak
            self._begin()
            self.scan(depth)
        # A ridge may be too curved for a search to know it, and then only the profile shows it.
        self.maxima.as_high = self.fits.points[[0, -1]][self.distances[[0, -1]] <= _LEVEL]

    @np.errstate(all="ignore")
    def refine(self, wanted: Callable[[], FloatArray]) -> None:
        """Fit at the values from `wanted()`, until it has none or the table stops changing."""
        for _ in range(_ROUNDS):
            values = wanted()
            if not len(values) or not self._fit(values):
                break

    @np.errstate(all="ignore")
    def confirm(self, values: ArrayLike) -> bool:
        """Refit at these values from every known start, and tell whether the table changed."""
        values = np.asarray(values, float)
        if self.likelihood.is_concave and self.constraint.normal is not None:
            return False
        if not len(values) or not self._fit(values, thorough=True):
            return False
        self.refine(self._between)
        return True

    def are_resolved(self, gaps: Any, precision: float = 1e-8) -> Any:
        """Tell which gaps in the table, given by their left indices, are too narrow to split."""
        left, right = self.values[gaps], self.values[gaps + 1]
        rounding = 2e-15 * np.maximum(np.abs(left), np.abs(right))
        # Where the arithmetic fails, it does so in patches of every size.
        is_patchy = np.isnan(self.fits.values[gaps] + self.fits.values[gaps + 1])
        distances = np.minimum(np.abs(left - self.constraint.centre), np.abs(left))
        coarse = 1e-4 * (self.scale_at(left) + distances)
        fine = precision * self.scale_at(left)
        return right - left <= np.maximum(rounding, np.where(is_patchy, coarse, fine))

    def scale_at(self, values: Any) -> Any:
        """Return `scale`, capped near zero, since a vast one may only mean a distant fit."""
        return np.minimum(self.scale, np.maximum(np.abs(values), self._guess))

    def _targets(self, points: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.likelihood.targets(self.target, points, first_row(len(points)))

    def _first_grid(self) -> FloatArray:
        """Return the first values to fit at: around the estimate, and across the range."""
        centre = self.constraint.centre
        centre = self.estimate if abs(self.estimate - centre) < 10 * self.scale else centre
        grid = [centre + self.scale * np.concatenate([_GRID, -_GRID]), self.limits]
        # A lower peak, or a search that stuck at a wall, need not be the best fit with its target.
        grid.append(self._targets(self.maxima.ends.points)[1:])
        is_flat = self.maxima.ends.status[0] == FLAT
        if is_flat or not self.likelihood.is_concave:
            grid += [[0.0], self._targets(self.maxima.start[None])]
        if is_flat or self.constraint.normal is None:
            grid += [[0.0], np.quantile(self._cloud[1], np.linspace(0, 1, 13))]
        if self.constraint.normal is not None and math.isfinite(self.limits[1] - self.limits[0]):
            grid += [np.linspace(*self.limits, 41)]
        values = np.concatenate(grid)
        return values[
            (np.abs(values - centre) < _FURTHEST * self.scale) | np.isin(values, self.limits)
        ]

    def _beyond(self) -> FloatArray:
        """Return values further out, on each side where the profile may still turn."""
        found, distances = [], self.distances
        for sign, outwards in ((-1, slice(None, None, -1)), (1, slice(None))):
            values, sizes = self.values[outwards], distances[outwards]
            reach = sign * (values - self.constraint.centre) / self.scale
            if values[-1] == self.limits[sign > 0] or not np.isfinite(sizes[-1]):
                continue
            inner = np.flatnonzero(reach <= reach[-1] / 3)
            change = abs(sizes[-1] - sizes[inner[-1]]) if len(inner) else math.inf
            is_low = sizes[-1] + 2 * change < self._depth - 2  # and so within any cut-off
            is_level = reach[-1] > _FAR_OUT and change < _LEVEL * (10 if is_low else 1)
            # A root that is small and still grows in proportion has only started slowly.
            is_level &= change < max(sizes[-1] / 2, 2e-3)
            deep = reach[(sizes > self._depth) & (reach > 0)]
            has_one_peak = self.likelihood.is_concave and self.constraint.normal is not None
            is_far = sizes[-1] > self._depth and (has_one_peak or reach[-1] > _FAR * deep[0])
            if not (is_level or is_far or reach[-1] > _FURTHEST):
                further = sign * max(reach[-1], 1.0) * np.array([3.0, 9.0])
                further = self.constraint.centre + self.scale * further
                if further[0] in self._failed and len(values) > 1:  # so long a stride is no start
                    further = values[-1] + (values[-1] - values[-2]) * np.array([2.0, 8.0])
                found.append(further)
        return np.concatenate([np.empty(0), *found])

    def _between(self) -> FloatArray:
        """Return new values in gaps that are steep or hide a peak, and ones to refit at jumps."""
        sizes, fits = np.nan_to_num(self.distances, nan=np.inf, posinf=1e9), self.fits
        left, right, slopes = self.values[:-1], self.values[1:], fits.slopes * fits.settled
        rise, is_near = np.diff(sizes), np.minimum(sizes[:-1], sizes[1:]) < self._depth
        # The slopes at the two ends should bracket the slope across the gap.
        chords, predicted = (
            np.diff(fits.values),
            np.array([slopes[:-1], slopes[1:]]) * (right - left),
        )
        surprise = np.abs(np.clip(chords, predicted.min(axis=0), predicted.max(axis=0)) - chords)
        is_peak = (predicted[0] > 0.1) & (predicted[1] < -0.1)
        is_trough = (predicted[0] < -0.5) & (predicted[1] > 0.5)
        is_uneven = (np.abs(rise) > _STEP) | is_trough | ((surprise > 0.3) & predicted.all(axis=0))
        could_rise = np.minimum(fits.values[:-1] + predicted[0], fits.values[1:] - predicted[1])
        is_peak &= could_rise > self.maxima.height - self._depth**2 / 2
        # A fit that has not settled is too rough to show anything but a jump.
        is_sound = fits.settled[:-1] & fits.settled[1:] | (np.abs(rise) > 4 * _STEP)
        is_sound &= np.maximum(sizes[:-1], sizes[1:]) > ON_TOP  # where the slopes are rounding
        gaps = np.flatnonzero((is_peak | (is_near & is_uneven)) & is_sound)
        jumps = gaps[np.abs(rise[gaps]) > 4 * _STEP]
        again = self.values[jumps + (rise[jumps] > 0)]
        gaps, jumps = (x[~self.are_resolved(x, 1e-4)][:_MOST_GAPS] for x in (gaps, jumps))
        inner = [
            left[gaps] + np.outer([0.25, 0.5, 0.75], (right - left)[gaps]),
            left[jumps] + np.outer([1e-3, 0.05, 0.95, 0.999], (right - left)[jumps]),
        ]
        return np.concatenate([again, *(x.ravel() for x in inner)])

    def _fit(self, values: FloatArray, *, thorough: bool = False) -> bool:
        """Fit at these values, and keep what is better. Tell if any was kept or newly failed."""
        values = np.unique(values[np.isfinite(values)])
        values = values[(values >= self.limits[0]) & (values <= self.limits[1])]
        if not len(values := values[thorough | ~np.isin(values, list(self._failed))]):
            return False
        constraint = self.constraint.at(first_row(len(values)), values)
        found = exact_held_fit(self.likelihood, constraint, self.maxima.ends.frames[0])
        if found is None:
            found = self._searched(values, thorough)
        # Far out, a fit that does not settle says nothing, and the table ends before it.
        reach = (values - self.constraint.centre) / self.scale
        has_failed = np.isin(found.status, (UNFINISHED, STALLED))
        has_failed |= found.settled & np.isnan(found.values)  # it is lost in rounding
        has_failed &= (np.abs(reach) > _FAR_OUT) & ~np.isin(values, self.limits) & (not thorough)
        self._failed.update(values[has_failed].tolist())
        changed = self._store(values[~has_failed], found[~has_failed])
        heights = np.nan_to_num(found.values, nan=-np.inf)
        if heights.max(initial=-np.inf) > self.maxima.height + 1e-6 + 10 * self.maxima.noise:
            top = heights.argmax()
            if self.maxima.consider(found.points[top], found.frames[top]):
                self.estimate = self._targets(self.maxima.best.points)[0].item()
                self._store(np.array([self.estimate]), self.maxima.best)
        return changed or bool(has_failed.any())

    def _searched(self, values: FloatArray, thorough: bool) -> Optima:
        """Return the best held fit at each value, from several starts."""
        likelihood, count = self.likelihood, len(values)
        starts, frames = map(np.concatenate, self._starts(values, thorough))
        owners = np.resize(np.arange(count), len(starts))
        constraint = self.constraint.at(first_row(len(owners)), values[owners])
        starts, arrived = constraint.reach(
            np.clip(starts, *likelihood.box[:2]), frames, likelihood.box
        )
        heights = np.where(arrived, likelihood.values(starts, constraint.rows), -np.inf)
        best = _best_of_each(heights, count)
        if not (thorough or self.maxima.is_irregular):
            starts, frames, owners, best = (
                starts[best],
                frames[best],
                owners[best],
                np.arange(count),
            )

        has_kinks = bool(self.maxima.ends.at_kink[0]) and self._tolerance == _FINE

        def search(
            points: FloatArray, frames: FloatArray, owners: np.ndarray, last: bool
        ) -> Optima:
            """Maximize from each point with the target at ``values[owners]``; fully if `last`."""
            return maximize(
                likelihood,
                points,
                first_row(len(owners)),
                frames,
                constraint=self.constraint.at(first_row(len(owners)), values[owners]),
                tolerance=max(self._tolerance, 3 * self.maxima.noise),
                iterations=200 if last else 30,
                finish=last,
                has_kinks=has_kinks,
            )

        ends = search(starts, frames, owners, False)
        found = ends[_best_of_each(ends.values, count)]
        # The support may depend on the parameters, so that only another of them can restore it.
        for k in np.flatnonzero(
            ~np.isfinite(found.values) & arrived.reshape(-1, count).any(axis=0)
        ):
            points, heights = along_axes(likelihood, found.points[k])
            heights[self._targets(points) != self._targets(found.points[[k]])] = -np.inf
            if np.isfinite(heights.max()):
                found[[k]] = search(
                    points[[heights.argmax()]], found.frames[[k]], np.array([k]), False
                )
        matters = found.values > self.maxima.height - (self._depth + 2) ** 2 / 2
        # A search that has run far out follows a ridge, along which the likelihood barely rises.
        sizes = np.maximum(np.abs(self.maxima.ends.points[0]), likelihood.box[2])
        matters &= (np.abs(found.points) < _FAR_OUT * sizes).all(axis=1)
        is_open = ~found.settled | ((found.status == FLAT) & has_kinks)
        if len(left := np.flatnonzero(is_open & np.isfinite(found.values) & (matters | thorough))):
            found[left] = search(found.points[left], found.frames[left], left, True)
        if likelihood.expand is None:  # a user's formula may lose all its digits far out
            allowed = (
                1e-3 * (1 + np.abs(self.maxima.height - found.values)) + 30 * self.maxima.noise
            )
            found.values[rounding_noise(likelihood, found) > allowed] = np.nan
        found.values[found.values == np.inf] = np.nan
        return found

    def _starts(self, values: FloatArray, thorough: bool) -> tuple[list, list]:
        """Return lists of starts and of their frames. Each item has a row for each value."""
        maxima, count = self.maxima, len(values)
        usable = np.flatnonzero(np.isfinite(self.fits.values))
        starts, frames = [], []
        if len(usable):
            known, fits = self.values[usable], self.fits[usable]
            below = np.maximum(np.searchsorted(known, values) - 1, 0)
            above = np.minimum(np.searchsorted(known, values, "right"), len(known) - 1)
            # The line through the two nearest fits follows a ridge, inside the table or beyond it.
            one, other = np.minimum(below, len(known) - 2), np.maximum(above, 1) % len(known)
            shares = np.nan_to_num((values - known[one]) / (known[other] - known[one]), posinf=0)
            line = fits.points[one] + shares[:, None] * (fits.points[other] - fits.points[one])
            starts += [line, fits.points[below], fits.points[above]]
            nearer = np.where(values - known[below] < known[above] - values, below, above)
            frames += [fits.frames[nearer], fits.frames[below], fits.frames[above]]
            normal = self.constraint.normal
            if (
                normal is not None
                and np.count_nonzero(normal) == 1
                and not self.likelihood.is_concave
            ):
                # Far from a fit its frame misleads, so the other coordinates may better stay.
                starts.append(np.where(normal == 0, fits.points[nearer], values[:, None] / normal))
                frames.append(fits.frames[nearer])
        others = [np.tile(x, (count, 1)) for x in self._other_starts(values)] if thorough else []
        if maxima.ends.status[0] == FLAT:  # no search comes back from a plateau
            others.append(np.tile(maxima.start, (count, 1)))
        if self.constraint.normal is None or not len(usable):
            gaps = np.abs(np.arctan((self._cloud[1][:, None] - self.constraint.centre) / self.scale)
                - np.arctan((values - self.constraint.centre) / self.scale))  # fmt: skip
            others.append(self._cloud[0][gaps.argmin(axis=0)])
        frame = np.broadcast_to(maxima.ends.frames[0], (count, *maxima.ends.frames.shape[1:]))
        return starts + others, frames + [frame] * len(others)

    def _other_starts(self, values: FloatArray) -> list[FloatArray]:
        """Return the user's start, the extra starts, and the fit moved onto and off each bound."""
        maxima, (low, high, _) = self.maxima, self.likelihood.box
        if self.likelihood.is_concave or len(low) == 1:
            return []
        starts, point = [maxima.start, *maxima.spares], maxima.ends.points[0]
        errors = np.abs(maxima.ends.frames[0]).max(axis=1)
        for inwards, bounds in ((1, low), (-1, high)):
            for j in np.flatnonzero(np.isfinite(bounds) & (self.likelihood.artificial is None)):
                for moved in bounds[j], *(point[j] + inwards * errors[j] * np.array([1, 3, 9])):
                    starts.append(np.where(np.arange(len(low)) == j, moved, point))
        return starts + list(self._cloud[0][-8::2])

    def _store(self, values: FloatArray, fits: Optima) -> bool:
        """Merge fits into the table, keeping the higher at each value. Tell if it has changed."""
        usable = np.flatnonzero(np.isfinite(values))
        values, merged = np.append(self.values, values[usable]), self.fits.joined(fits[usable])
        is_new = np.arange(len(values)) >= len(self.values)
        # An impossible value ranks below one whose arithmetic failed.
        heights = np.nan_to_num(merged.values, nan=-1e300, neginf=-np.inf)
        order = np.lexsort((-(heights - is_new * (1e-6 + 10 * self.maxima.noise)), values))
        kept = order[np.unique(values[order], return_index=True)[1]]
        self.values, self.fits = values[kept], merged[kept]
        return bool(is_new[kept].any())


def _cloud_around(maxima: Maxima) -> FloatArray:
    """Return reproducible points around the fit: half from its normal law, half further out."""
    likelihood, best = maxima.likelihood, maxima.best
    scores = np.random.default_rng(0).standard_normal((_CLOUD, best.points.shape[1]))
    scores[_CLOUD // 2 :] *= np.geomspace(1, 30, _CLOUD // 2)[:, None]
    moves, falls = scores @ best.frames[0].T, np.square(scores).sum(axis=1) / 2

    def at(logs: FloatArray) -> FloatArray:
        return np.clip(best.points + np.exp(logs)[:, None] * moves, *likelihood.box[:2])

    near, far = np.full(_CLOUD, -14.0), np.zeros(_CLOUD)
    if best.status[0] == CONVERGED and not (best.points == likelihood.box[:2]).any():
        actual = maxima.height - likelihood.values(at(far), first_row(_CLOUD))
        if np.mean(~(actual < 10 + 10 * falls)[: _CLOUD // 2]) < 0.1:
            return at(far)
    for _ in range(12):  # the curvature says little here, so bisect on the likelihood itself
        middle = (near + far) / 2
        is_near = likelihood.values(at(middle), first_row(_CLOUD)) > maxima.height - falls
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
    return at(near)


def _is_smooth_fit(fit: Optima) -> bool:
    """Tell whether a held fit settled at a point where the target has a slope."""
    return bool(fit.settled[0] and not fit.at_kink[0] and np.isfinite(fit.values[0]))


def _best_of_each(heights: FloatArray, count: int) -> np.ndarray:
    """Return each value's best start, as an index into log likelihoods laid out (start, value)."""
    table = np.nan_to_num(heights, nan=-1e300, posinf=-1e300, neginf=-np.inf).reshape(-1, count)
    return np.asarray(table.argmax(axis=0) * count + np.arange(count))


def _centre_and_spread(targets: FloatArray, estimate: float) -> tuple[float, float]:
    """Return the median and a robust standard deviation of the target at points near the fit."""
    if math.isnan(estimate) or not len(targets):
        raise ValueError(f"the target is {estimate} at the estimate")
    near = targets[: _CLOUD // 2]
    low, centre, high = np.quantile(near, [0.16, 0.5, 0.84])
    spread = (high - low) / 2 or float(np.ptp(targets)) / 10
    if not spread > 0:
        raise UnusableTarget("the target does not change with the parameters")
    return float(centre), float(spread)
