"""Multistart maximum likelihood for the observed data: the global maximum and other local ones.

An end is where a search stopped. A rival is a local maximum nearly as high as the best, which a
resample may prefer. A frame is a matrix whose columns are steps of about one standard error.
"""

from dataclasses import dataclass

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Likelihood, Target
from lostat.methods.likelihood.fits import off_open_bounds
from lostat.methods.likelihood.labels import exchanged, relabelled
from lostat.methods.likelihood.logs import Logged, repelled
from lostat.methods.numerics.differences import Rows, inverses
from lostat.methods.numerics.maximize import AT_KINK, Optima, frames_at, maximize
from lostat.methods.numerics.trust_region import CONVERGED, EPS, FLAT, UNFINISHED

NO_MAXIMUM = (
    "the optimiser found no maximum: the log-likelihood grows without bound near {}, or the start "
    "is poor. Check for constant data and for a negated log-likelihood, set bounds, or try "
    "another start"
)
TOLERANCE = 1e-10
_SCATTERED, _SPARES = 16, 8
# A peak this far below the highest is as unlikely as a root of 3.5, and few resamples prefer it.
_RIVAL = 6.0
_MOVES = np.outer([-1, 1], 10.0 ** np.arange(-12, 15)).ravel()


@dataclass
class Maxima:
    """The distinct local maxima, `ends`, that searches from many starts found, the highest first.

    Attributes
    ----------
    spares : ndarray
        Extra starts for later fits: points that lead to the best maximum and to its rivals.
    has_rivals : bool
        Whether there are several peaks of about the same height.
    noise : float
        The rounding error of the maximum log likelihood.
    left_the_start : bool
        Whether the start led to a far lower peak than the best.
    as_high : ndarray or None
        Any points at the ends of a profile that are as high as the best.
    """

    likelihood: Likelihood
    start: FloatArray
    ends: Optima
    spares: FloatArray
    has_rivals: bool
    noise: float
    left_the_start: bool = False
    as_high: FloatArray | None = None

    @property
    def best(self) -> Optima:
        return self.ends[:1]

    @property
    def height(self) -> float:
        """The maximum log likelihood."""
        return float(self.ends.values[0])

    @property
    def is_irregular(self) -> bool:
        """Whether the best fit lies on a plateau, or another peak or plateau rivals it."""
        return bool(len(self.spares) > 1 or self.ends.status[0] == FLAT)

    @property
    def rounding_notes(self) -> list[str]:
        """A note, if rounding noise blurs the peak."""
        is_blurred = self.noise > 1e-3 and self.ends.status[0] == CONVERGED
        text = "the likelihood's peak is lost in rounding, so the interval may be too short"
        return [text] if is_blurred else []

    @property
    def theta(self) -> FloatArray:
        """The maximum likelihood estimate."""
        return self.likelihood.thetas(self.best.points, first_row(1))[0]

    @property
    def usable_theta(self) -> FloatArray:
        """The fit, just off any bound on which it cannot be simulated."""
        row = first_row(1)
        return self.likelihood.thetas(off_open_bounds(self.likelihood, self.best, row), row)[0]

    def consider(self, point: FloatArray, frame: FloatArray) -> bool:
        """Search from `point`. If that finds a higher maximum, make it the best and return True."""
        found = maximize(self.likelihood, point[None], first_row(1), frame, tolerance=TOLERANCE)
        gain = found.values[0] - self.height - 30 * rounding_noise(self.likelihood, found)[0]
        if not (_are_peaks(self.likelihood, found)[0] and gain > 0):
            return False
        found = _snap_and_flag(self.likelihood, found)
        self.has_rivals |= self.ends.status[0] != FLAT and found.values[0] > self.height + 1e-3
        self.ends, self.spares = found.joined(self.ends), np.vstack([found.points, self.spares])
        return True

    def unidentified(self) -> Rows:
        """Return the coordinates along which the likelihood does not fall from its maximum."""
        found = _level(self.likelihood, self.best) if self.ends.status[0] == FLAT else first_row(0)
        if len(found) or self.as_high is None or self.ends.status[0] == CONVERGED:
            return found
        return _moved(self.likelihood, self.ends.points[0], self.as_high)

    def stepped(self) -> Rows:
        """Return the coordinates in which the likelihood is a step function around the fit."""
        point, box = self.ends.points[0], self.likelihood.box
        if self.ends.status[0] != FLAT:
            return first_row(0)
        moves = np.outer([0, 1e-5, -1e-5, 0.3, -0.3], np.maximum(np.abs(point), box[2]))
        moved = np.clip(point + moves[:, :, None] * np.eye(len(point)), *box[:2])
        with np.errstate(all="ignore"):
            values = self.likelihood.values(moved.reshape(-1, len(point)), first_row(moves.size))
        values = values.reshape(len(moves), -1)
        is_level = (values[1:3] == values[0]).all(axis=0)
        return np.flatnonzero(is_level & (values[3:] < self.height - 0.01).all(axis=0))


def first_row(count: int) -> Rows:
    """Return `count` zeros: row indices that all select the observed data set."""
    return np.zeros(count, np.intp)


@np.errstate(all="ignore")
def find_maxima(likelihood: Likelihood, start: FloatArray, target: Target | None = None) -> Maxima:
    """Maximize one data set's likelihood from `start` and, unless it is concave, from other starts.

    This updates the typical sizes in the likelihood's box, and may move to log scales. It raises
    RuntimeError if there is no maximum.
    """
    if (exact := likelihood.exact_fits()) is not None:
        start = exact[0]
    likelihood, start, ends = _search_in_best_scales(likelihood, start, target)
    starts = np.tile(start, (len(ends), 1))
    if not likelihood.is_concave and exact is None:
        best = ends[[int(np.nan_to_num(ends.values, nan=-np.inf).argmax())]]
        others = _scattered(likelihood, start, best)
        if best.status[0] == CONVERGED:
            others = np.vstack([exchanged(likelihood, best.points[0]), others])
        else:
            beyond = likelihood.through_infinity(best.points, start)
            others = np.vstack([np.where(beyond * best.points < 0, -start, start), beyond, others])
        ends = ends.joined(_search_briefly(likelihood, others, best))
        starts = np.vstack([starts, others])
    is_peak, noise = _are_peaks(likelihood, ends), rounding_noise(likelihood, ends)
    # What seems higher only by its own rounding is no peak.
    explains = (30 * noise[:, None] < noise) & (ends.values[:, None] > ends.values - 30 * noise)
    is_noise = (explains & is_peak[:, None]).any(axis=0) & (noise > 1e-6)
    is_peak &= ~is_noise
    if not is_peak.any() or not (
        is_peak[0] or is_noise[0] or ends.values[is_peak].max() >= ends.values[0] - 1e-3
    ):
        theta = likelihood.thetas(ends.points[:1], first_row(1))[0]
        raise RuntimeError(NO_MAXIMUM.format(theta.tolist()))
    # Of equal peaks, as when labels can be switched, the one nearest the user's start is reported.
    merit = np.where(is_peak, ends.values - 10 * noise, -np.inf)
    merit[0] += 1e-7 + 20 * min(noise[0], 1e-6)
    kept = _distinct(ends, [k for k in np.argsort(-merit, kind="stable") if is_peak[k]])
    ends.status[_stuck_on_ridges(likelihood, ends, is_peak, ends.points[kept[0]])] = FLAT
    for k in kept:
        ends[[k]] = _snap_and_flag(likelihood, ends[[k]])
    kept = _distinct(ends, kept)
    if not likelihood.is_concave and ends.status[kept[0]] == CONVERGED:
        ends[kept[:1]] = relabelled(likelihood, ends[kept[:1]], start, noise[kept[0]])
    if not likelihood.is_concave and ends.status[kept[0]] == FLAT:
        # On a plateau only vast moves matter, which is not so where the limits are.
        far_out = likelihood.box[2]
        _measure_sizes(likelihood, start)
        likelihood.box[2] = np.minimum(likelihood.box[2], far_out)
    # Ends of equal likelihood are one peak with its labels switched, or points on one ridge.
    heights = ends.values[kept]
    is_new = np.abs(np.diff(heights)) > 0.01
    rivals = np.array(kept[1:], int)[is_new & (heights[1:] > heights[0] - _RIVAL)].tolist()
    has_rivals = sum(ends.status[k] != FLAT for k in [kept[0], *rivals]) > 1
    spares = [starts[k] if ends.status[k] == FLAT else ends.points[k] for k in [kept[0], *rivals]]
    spares = [*spares[: _SPARES // 2], *(starts[-_SPARES:] if has_rivals else ())][:_SPARES]
    # Far below the best, the start's own peak shows that the likelihood has many.
    left = bool(ends.status[0] != FLAT and ends.values[0] < ends.values[kept[0]] - _RIVAL)
    return Maxima(likelihood, start, ends[kept], np.array(spares), has_rivals, noise[kept[0]], left)


def _stuck_on_ridges(
    likelihood: Likelihood, ends: Optima, is_peak: np.ndarray, best: FloatArray
) -> list[int]:
    """Return the searches that seem to have ended at kinks, but were following a ridge.

    Such an end is far out, or on level ground, or as high as a plateau or a distant end.
    """
    stuck, sizes = [], np.maximum(np.abs(best), likelihood.box[2])
    for k in np.flatnonzero(ends.at_kink & is_peak).tolist():
        point = ends.points[k]
        gaps = np.where(is_peak, np.abs(ends.values - ends.values[k]), np.inf)
        if (
            (np.abs(point) > 20 * sizes).any()
            or (gaps[ends.status == FLAT] < 0.01).any()
            or len(_moved(likelihood, point, ends.points[ends.at_kink & (gaps < 1e-5)]))
            or len(_level(likelihood, ends[[k]]))
        ):
            stuck.append(k)
    return stuck


def rounding_noise(likelihood: Likelihood, optima: Optima) -> FloatArray:
    """Estimate the rounding error of the log likelihood at each point. It is large on plateaus."""
    points, box = optima.points, likelihood.box
    least = np.maximum(1e-7 * np.abs(optima.frames).max(axis=2), 20 * EPS * np.abs(points))
    steps = np.array([least, 1e-8 * np.abs(points)]) * ((points > box[0]) & (points < box[1]))
    line = np.clip(points + np.arange(-4, 5)[:, None, None, None] * steps, *box[:2])
    values = likelihood.values(line.reshape(-1, box.shape[1]), first_row(18 * len(points)))
    values = values.reshape(9, 2, -1)
    # On so short a line a smooth function turns once at most, and so does one with a kink.
    ends, variation = values[0] + values[-1], np.abs(np.diff(values, axis=0)).sum(axis=0)
    explained = np.maximum(2 * values.max(axis=0) - ends, ends - 2 * values.min(axis=0))
    # A search may have found the one point that rounds upwards.
    steps = np.diff(values[2:7, 0], axis=0)
    spike = np.minimum(steps[1], -steps[2]) - 4 * np.abs(steps[[0, 3]]).max(axis=0)
    # On a very sharp peak the line is not short, and only high differences show the jitter.
    jitter = np.median(np.abs(np.diff(values[:, 0], 4, axis=0)), axis=0) / 5
    found = np.vstack([(variation - explained) / 4, spike, np.where(jitter > 1e-5, jitter, 0.0)])
    return np.asarray(np.nan_to_num(found, posinf=0.0, neginf=0.0).max(axis=0))


def along_axes(likelihood: Likelihood, point: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return points at distances of every size along each coordinate, and their log likelihoods."""
    box = likelihood.box
    moves = _MOVES[:, None, None] * np.diag(np.maximum(np.abs(point), box[2]))
    points = np.clip(point + moves, *box[:2]).reshape(-1, len(point))
    values = likelihood.values(points, first_row(len(points)))
    return points, np.where(values < np.inf, values, -np.inf)


@np.errstate(all="ignore")
def _level(likelihood: Likelihood, end: Optima) -> Rows:
    """Return the coordinates that can move far from a fit without lowering the log likelihood."""
    point, frame, box = end.points[0], end.frames[0], likelihood.box
    moves = np.concatenate([frame.T / 8, np.diag(point) / 2])
    moves = np.concatenate([moves, -moves])
    moved = point + moves
    if likelihood.columns is not None:  # a ridge may be straight in θ, and bent by the log scales
        rows = first_row(len(moves))
        here, near = (likelihood.thetas(point + share * moves, rows) for share in (0, 1e-6))
        moved = np.vstack([moved, likelihood.points(here + 1e6 * (near - here), rows)])
    moved = np.clip(moved, *box[:2])
    is_level = likelihood.values(moved, first_row(len(moved))) > end.values[0] - 1e-4
    return _moved(likelihood, point, moved[is_level])


def _moved(likelihood: Likelihood, point: FloatArray, others: FloatArray) -> Rows:
    """Return the coordinates in which any of some other points differs much from a point."""
    shares = np.abs(others - point) / np.maximum(np.abs(point), likelihood.box[2])
    return np.flatnonzero((shares > 0.05).any(axis=0))


def _search_in_best_scales(
    plain: Likelihood, start: FloatArray, target: Target | None
) -> tuple[Likelihood, FloatArray, Optima]:
    """Maximize, on log scales for parameters whose bounds repel at both the start and the fit.

    Return the likelihood on those scales, the start on them, and the searches' results.
    """
    columns, row = repelled(plain, start, target) if plain.is_plain else first_row(0), first_row(1)
    while len(columns):
        logged = Logged(plain, columns)
        ends = _search_from(logged, point := logged.points(start[None], row)[0])
        still = repelled(plain, logged.thetas(ends.points[:1], row)[0], target)
        if len(columns := np.intersect1d(columns, still)) == len(logged.columns):
            return logged, point, ends
    return plain, start, _search_from(plain, start)


def _search_from(likelihood: Likelihood, start: FloatArray) -> Optima:
    """Maximize from `start`, restarting if a move along one axis is higher, as at a saddle."""
    starts = np.array([start])
    if not likelihood.is_concave:
        starts = np.vstack([starts, _measure_sizes(likelihood, start)])
    frame = np.diag(likelihood.box[2] / 10)
    ends = maximize(
        likelihood, starts, first_row(len(starts)), frame, tolerance=TOLERANCE, iterations=1500
    )
    for _ in range(0 if likelihood.is_concave else 4):
        before = likelihood.box[2]
        higher = _measure_sizes(likelihood, ends.points[0])
        if not len(higher) and (likelihood.box[2] < 10 * before).all():
            break
        again = maximize(
            likelihood,
            higher if len(higher) else ends.points[:1],
            first_row(1),
            tolerance=TOLERANCE,
            iterations=1500,
        )
        if not ends.improve(first_row(1), again, 1e-8 + 10 * rounding_noise(likelihood, again)[0]):
            break
    if ends.status[0] == UNFINISHED:
        # A peak may be so sharp that rounding hides its top, as where a curve all but fits exactly.
        rough = maximize(likelihood, ends.points[:1], first_row(1), tolerance=0.05, finish=False)
        is_sharp = (np.abs(rough.frames[0]).max(axis=1) < 1e-7 * np.abs(rough.points[0])).all()
        if rough.settled[0] and is_sharp:
            ends[:1], ends.status[0] = rough, CONVERGED
    if ends.at_kink[0]:  # the curvature is to be had only beside a kink
        sizes = likelihood.box[2]
        beside = np.clip(ends.points[:1] + 0.03 * sizes, *likelihood.box[:2])
        ends.frames[:] = frames_at(likelihood, beside, first_row(1), np.diag(sizes)[None])
    ends[:1] = _snap_and_flag(likelihood, ends[:1])
    return ends


def _snap_and_flag(likelihood: Likelihood, end: Optima) -> Optima:
    """Move a fit onto bounds that it has all but reached, and mark it FLAT if on a ridge."""
    point, (low, high, _) = end.points[0], likelihood.box
    near = 1e-3 * np.abs(end.frames[0]).max(axis=1)
    snapped = np.where(point - low < near, low, np.where(high - point < near, high, point))
    if likelihood.values(snapped[None], first_row(1))[0] >= end.values[0] - 10 * TOLERANCE:
        end.points[0] = snapped
    # A log scale bends a ridge, and rounding roughens one, so that either can pass for a peak.
    if likelihood.is_users and end.status[0] == CONVERGED and len(_level(likelihood, end)):
        end.status[0] = FLAT
    return end


def _measure_sizes(likelihood: Likelihood, point: FloatArray) -> FloatArray:
    """Set the box's typical sizes to the least moves that change the log likelihood by 0.5.

    Return an array of one row if one of the moves tried is higher than `point`, or else of none.
    """
    points, values = along_axes(likelihood, point)
    here = likelihood.values(point[None], first_row(1))[0]
    distances = np.abs(points - point)
    matters = (distances > 0) & (np.abs(values - here) > 0.5 + 1e-8 * abs(here))[:, None]
    matters &= np.isfinite(values)[:, None]
    matters |= ~np.isfinite(values)[:, None] & (distances > np.abs(point) / 2) & (point != 0)
    sizes = np.where(matters, distances, np.inf).min(axis=0)
    likelihood.box = np.vstack(
        [likelihood.box[:2], np.where(sizes < np.inf, sizes, likelihood.box[2])]
    )
    best = int(values.argmax())
    if not values[best] > here + 1e-7:
        return points[:0]
    # The nearest of those that are nearly as high is the least far out on any plateau.
    good = np.flatnonzero(values - here >= 0.9 * (values[best] - here))
    return points[[good[(distances[good] / likelihood.box[2]).max(axis=1).argmin()]]]


def _scattered(likelihood: Likelihood, start: FloatArray, best: Optima) -> FloatArray:
    """Return reproducible random starts: some around the fit, and some at other magnitudes."""
    (low, high, sizes), rng = likelihood.box, np.random.default_rng(0)
    scores = rng.standard_normal((_SCATTERED, len(start)))
    near = best.points + (scores * rng.choice([2, 5, 12], (_SCATTERED, 1))) @ best.frames[0].T
    bound = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    inwards = np.where(bound == high, -1.0, 1.0)
    far = np.where(start == bound, inwards * sizes, start - bound) * np.exp(scores)
    far = bound + far * np.where(
        np.isinf(low) & np.isinf(high), rng.choice([1, 1, -1], far.shape), 1
    )
    strata = (np.argsort(rng.random(far.shape), axis=0) + 0.5) / _SCATTERED
    if likelihood.artificial is None:
        far = np.where(np.isfinite(high - low), low + (high - low) * strata, far)
        # Only some coordinates go far, so that the rest still fit.
        goes = (rng.random(far.shape) < 0.4) | np.isfinite(high - low)
        near[1::2] = np.where(goes, far, best.points)[1::2]
        near[::4] = far[::4]
    return np.asarray(np.where((near < low) | (near > high), np.clip(far, low, high), near))


def _search_briefly(likelihood: Likelihood, starts: FloatArray, best: Optima) -> Optima:
    """Search from many starts, and go on only from those that may rival the best."""
    rows = first_row(len(starts))
    ends = maximize(
        likelihood,
        starts,
        rows,
        best.frames,
        tolerance=1e-5,
        iterations=25,
        quasi_newton=starts.shape[1] > 4,
        finish=False,
    )
    apart = _distances(ends.points, best) > 0.1
    is_level = (ends.status == FLAT) & (np.abs(ends.values - best.values) < 1e-3)
    rivals = np.flatnonzero((ends.values > best.values - _RIVAL) & apart & ~is_level)
    found = Optima(ends.points, np.full(len(rows), -np.inf), ends.frames, ends.slopes, ends.status)
    found[rivals] = maximize(
        likelihood,
        ends.points[rivals],
        rows[rivals],
        ends.frames[rivals],
        tolerance=1e-7,
        iterations=40,
        finish=False,
    )
    # What is stuck is on a kink or a ridge, and is worth finishing only if it may be the highest.
    stuck = rivals[~found.settled[rivals]]
    found.status[stuck] = np.where(found.status[stuck] == UNFINISHED, FLAT, AT_KINK)
    higher = rivals[found.values[rivals] > best.values - 1e-3 - 0.1 * found.at_kink[rivals]]
    is_new = _distances(found.points[higher], best) > 0.1
    higher = higher[is_new | (found.values[higher] > best.values)]
    found[higher] = maximize(
        likelihood, found.points[higher], rows[higher], found.frames[higher], tolerance=TOLERANCE
    )
    return found


def _are_peaks(likelihood: Likelihood, ends: Optima) -> np.ndarray:
    """Tell which searches converged to a true maximum, and not to a singularity or to rounding."""
    points, widths = np.abs(ends.points), np.abs(ends.frames).max(axis=2)
    is_spike = (widths < np.maximum(np.spacing(points), 1e-140)) | (points > 1e140)
    nudges = 8 * np.spacing(points)[:, None] * np.eye(points.shape[1])
    nudged = ends.points[:, None] + np.array([nudges, -nudges])
    around = likelihood.values(nudged.reshape(-1, points.shape[1]), first_row(2 * points.size))
    drops = ends.values[:, None] - around.reshape(2, *points.shape)
    is_spike |= (drops > 1).all(axis=0)
    # A search that is all but on a bound, or on zero, and far above what lies beside, is on a pole.
    box = likelihood.box
    bounds = np.where(ends.points - box[0] < box[1] - ends.points, box[0], box[1])
    bounds = np.where(np.isfinite(bounds), bounds, 0.0)
    inwards = np.where((ends.points < bounds) | (bounds == box[1]), -1e-7, 1e-7) * widths
    beside = np.where(np.abs(ends.points - bounds) < 1e-11 * widths, bounds + inwards, ends.points)
    falls = ends.values - likelihood.values(beside, first_row(len(ends)))
    rises = (falls > 1) & np.isfinite(falls)
    return np.asarray(ends.settled & np.isfinite(ends.values) & ~is_spike.any(axis=1) & ~rises)


def _distinct(ends: Optima, order: list[int]) -> list[int]:
    """Return, in this order, the ends that are not the same peak or plateau as an earlier one."""
    kept: list[int] = []
    for k in order:
        gaps = (_distances(ends.points[[k]], ends[[other]])[0] for other in kept)
        is_level = ends.status[k] == FLAT and any(
            abs(ends.values[k] - ends.values[other]) < 1e-3 for other in kept
        )
        if not is_level and all(gap > 0.1 for gap in gaps):
            kept.append(k)
    return kept


def _distances(points: FloatArray, end: Optima) -> FloatArray:
    """Return how many standard errors the points lie from an end."""
    return np.asarray(np.linalg.norm((points - end.points) @ inverses(end.frames)[0].T, axis=1))
