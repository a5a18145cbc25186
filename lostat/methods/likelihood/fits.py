"""Maximum likelihood fits of a stack of data sets, and the signed root of the likelihood ratio.

A held fit is constrained: the target is fixed at a value. A point is θ in the coordinates of the
search, and a frame is a matrix whose columns are steps of about one standard error. A fit has
settled if its search converged. A rival is a local maximum nearly as high as the best.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Likelihood
from lostat.methods.numerics.constraint import Constraint
from lostat.methods.numerics.differences import Rows, inset, inverses
from lostat.methods.numerics.maximize import Optima, frames_at, maximize
from lostat.methods.numerics.trust_region import CONVERGED, FLAT, STALLED, UNFINISHED

# The tolerance on a resample's log likelihood, which gives its signed root to about 1e-4.
TOLERANCE = 1e-6
# The looser tolerance for a search that is slow to converge, as on a kink or a long ridge.
_ROUGH = 5e-5
# A smaller increase in log likelihood counts as zero, so that roots of zero tie.
_TIE = 1e-5
_HELD_SPARES = 3
# If more than this share of searches stall at kinks, every fit is restarted at these offsets, in
# standard errors along the line from its held fit.
_STALLED_SHARE, _OFFSETS = 0.05, np.array([-1.5, -0.6, 0.6, 1.5])
# Iterations: of the first search, and of each extra start before the best two are chosen.
_FIRST_ITERATIONS, _SCREENING = 30, 4


@dataclass(frozen=True)
class Starts:
    """The starting values for fitting resamples, as rows of θ.

    Searches begin at ``first[0]``, and ``first[-1]`` is the θ that was simulated. `spares` are
    extra starts for a fit that may have missed the maximum, as any may if the likelihood
    `has_rivals`. Such a fit also restarts from the best of any `candidates`.
    """

    first: FloatArray
    frame: FloatArray
    spares: FloatArray
    has_rivals: bool = False
    candidates: FloatArray | None = None


def starts_at(likelihood: Likelihood, point: FloatArray, frame: FloatArray) -> Starts:
    """Return the starts for resamples drawn at `point`, given the observed data's likelihood.

    `frame` is a guess, which is fitted to the curvature. Unless the likelihood is concave the first
    start is slightly offset, since `point` may be on a saddle, a kink or a bound.
    """
    row, box = np.zeros(1, np.intp), likelihood.box
    aside = point + 0.1 * frame @ np.cos(np.arange(1, len(point) + 1))
    aside = np.where((aside < box[0]) | (aside > box[1]), 2 * point - aside, aside)
    points = np.clip([aside, point], *box[:2])
    if likelihood.is_concave:
        points = points[1:]
    frame = frames_at(likelihood, points[:1], row, frame[None])[0]
    thetas = likelihood.thetas(points, row.repeat(len(points)))
    return Starts(thetas, frame, thetas[:0])


def off_open_bounds(likelihood: Likelihood, fits: Optima, rows: Rows) -> FloatArray:
    """Return the fitted points, moved just inside any bound where the log likelihood is NaN."""
    points, box = fits.points.copy(), likelihood.box
    if len(on := np.flatnonzero(((points == box[0]) | (points == box[1])).any(axis=1))):
        on = on[np.isnan(likelihood.values(points[on], rows[on]))]
        points[on] = inset(points[on], 1e-5 * fits.frames[on], box)
    return points


def fit(
    likelihood: Likelihood,
    count: int,
    starts: Starts,
    held: Optima | None = None,
    constraint: Constraint | None = None,
) -> Optima:
    """Return the unconstrained maximum likelihood fit of each of `count` data sets.

    `held` are their fits under `constraint`, if known. Both serve only to choose starts and to
    detect searches that need restarting.
    """
    rows, box = np.arange(count), likelihood.box
    if (exact := likelihood.exact_fits()) is not None:
        return _from_formula(likelihood, exact, rows, starts.frame)
    search = _Search(likelihood, starts.frame, None)
    first = _to_points(likelihood, starts.first[:1], rows)[0] if held is None else held.points
    found = search.briefly(first, rows, _FIRST_ITERATIONS)
    doubtful = ~np.isfinite(found.values)
    if not likelihood.is_concave:
        # A search may not leave a plateau, or a saddle such as a standard deviation of zero.
        doubtful = (found.status != CONVERGED) | starts.has_rivals
        doubtful |= ((found.points == box[0]) | (found.points == box[1])).any(axis=1)
        if held is not None:
            doubtful |= found.values < held.values + 1e-3
    # Where many searches stop at kinks, the rest may have stopped at a lesser peak between two.
    has_many_kinks = held is not None and np.mean(found.status == STALLED) > _STALLED_SHARE
    doubtful |= has_many_kinks
    spares = _to_points(likelihood, np.vstack([starts.spares, starts.first[-1:]]), rows[doubtful])
    if (found.status[doubtful] != CONVERGED).any():
        beyond = likelihood.through_infinity(found.points[doubtful], first[doubtful])
        if constraint is not None and held is not None:
            runs = np.flatnonzero(np.isin(found.status[doubtful], (UNFINISHED, FLAT)))
            which = rows[doubtful][runs]
            beyond[runs] = _held_opposite(
                likelihood, constraint.take(which), held.points[which], found.points[which], starts
            )
        spares = np.concatenate([spares, beyond[None]])
    if has_many_kinks and held is not None:
        moves = np.multiply.outer(_OFFSETS, _unit_moves(found.points - held.points, starts.frame))
        spares = np.concatenate([spares, np.clip(found.points + moves, *box[:2])])
    if starts.candidates is not None and len(rows := rows[doubtful]):
        points = _to_points(likelihood, starts.candidates, rows)
        values = likelihood.values(np.concatenate(points), np.tile(rows, len(points)))
        best = _ranked(values, len(points))[0]
        spares = np.concatenate([spares, points[None, best, np.arange(len(rows))]])
    return search.finish(found, np.flatnonzero(doubtful), spares)


def _held_opposite(
    likelihood: Likelihood,
    constraint: Constraint,
    held: FloatArray,
    ends: FloatArray,
    starts: Starts,
) -> FloatArray:
    """Return restarts for diverging searches: held fits on the far side of the tested value.

    Each holds the target as far from that value as it is at `ends`, in the opposite direction. A
    ridge that leads to a pole comes back from that side, where the maximum then is.
    """
    runs = constraint.function(ends, constraint.rows) - constraint.wanted
    other = constraint.at(constraint.rows, constraint.wanted - 2 * runs)
    options: dict[str, Any] = {"tolerance": 1e-2, "iterations": 20, "finish": False}
    # So far off, the frame would mislead the other coordinates, which had better stay.
    frame = np.diag(np.linalg.norm(starts.frame, axis=1))
    return maximize(likelihood, held, other.rows, frame, constraint=other, **options).points


def _unit_moves(moves: FloatArray, frame: FloatArray) -> FloatArray:
    """Rescale each move to a length of one standard error."""
    lengths = np.linalg.norm(moves @ inverses(frame[None])[0].T, axis=1, keepdims=True)
    return np.asarray(moves / np.maximum(lengths, 1e-300))


def held_fit(likelihood: Likelihood, constraint: Constraint, starts: Starts) -> Optima:
    """Return each data set's maximum likelihood fit subject to the constraint."""
    if (found := exact_held_fit(likelihood, constraint, starts.frame)) is not None:
        return found
    rows, search = constraint.rows, _Search(likelihood, starts.frame, constraint)
    found = search.briefly(
        _to_points(likelihood, starts.first[:1], rows)[0], rows, _FIRST_ITERATIONS
    )
    has_rivals = starts.has_rivals and len(starts.frame) > 1
    doubtful = rows if has_rivals else rows[~np.isfinite(found.values)]
    spares = np.vstack([starts.first[-1:], starts.spares[: _HELD_SPARES * has_rivals]])
    return search.finish(found, doubtful, _to_points(likelihood, spares, doubtful))


def exact_held_fit(
    likelihood: Likelihood, constraint: Constraint, frame: FloatArray
) -> Optima | None:
    """Return the held fits by a closed form, or None if the likelihood has none."""
    if constraint.normal is None:
        return None
    points = likelihood.exact_held_fits(constraint.normal, constraint.wanted, constraint.rows)
    return None if points is None else _from_formula(likelihood, points, constraint.rows, frame)


def signed_roots(
    likelihood: Likelihood, constraint: Constraint, starts: Starts
) -> tuple[FloatArray, Optima]:
    """Return each data set's signed root (NaN if either fit did not settle), and the held fits."""
    rows = constraint.rows
    held = held_fit(likelihood, constraint, starts)
    best = fit(likelihood, len(rows), starts, held, constraint)
    differences = constraint.function(best.points, rows) - constraint.wanted
    roots = root(best.values, held, differences, by_slope=not starts.has_rivals)
    return np.where(held.settled & best.settled, roots, np.nan), held


def root(heights: FloatArray, held: Optima, differences: FloatArray, by_slope: bool) -> FloatArray:
    """Return the signed root ±√(2 (heights − held.values)), for maximum log likelihoods `heights`.

    The sign is that of `differences`, the estimate minus the tested value. With `by_slope`, a
    settled fit takes the sign of the profile's slope instead, unless that is zero: it stays right
    beyond a pole of the target.
    """
    gains = heights - held.values
    signs = np.where(by_slope & (held.slopes != 0) & held.settled, held.slopes, differences)
    return np.asarray(np.copysign(np.sqrt(2 * np.where(gains < _TIE, 0.0, gains)), signs))


def _from_formula(
    likelihood: Likelihood, points: FloatArray, rows: Rows, frame: FloatArray
) -> Optima:
    """Wrap closed-form fits as `Optima`."""
    values = likelihood.values(points, rows)
    frames = np.broadcast_to(frame, (*points.shape, points.shape[1])).copy()
    return Optima(points, values, frames, np.zeros(len(rows)), CONVERGED * np.isfinite(values))


def _to_points(likelihood: Likelihood, thetas: FloatArray, rows: Rows) -> FloatArray:
    """Convert each θ to a point for each data set. The shape is (θ, data set, coordinate)."""
    if not len(rows):
        return np.empty((len(thetas), 0, likelihood.box.shape[1]))
    points = likelihood.points(np.repeat(thetas, len(rows), axis=0), np.tile(rows, len(thetas)))
    return points.reshape(len(thetas), len(rows), -1)


def _ranked(values: FloatArray, starts: int) -> Rows:
    """Rank each data set's starts by log likelihood, best first. The shape is (rank, data set)."""
    return np.argsort(-np.where(values < np.inf, values, -np.inf).reshape(starts, -1), axis=0)


@dataclass(frozen=True)
class _Search:
    """Maximizes each data set's likelihood, with the target held if there is a `constraint`."""

    likelihood: Likelihood
    frame: FloatArray
    constraint: Constraint | None

    def briefly(self, points: FloatArray, rows: Rows, iterations: int) -> Optima:
        """Take at most `iterations` steps from each point, with no fallback if a search stalls."""
        return self._run(
            points,
            rows,
            iterations=iterations,
            tolerance=TOLERANCE,
            quasi_newton=True,
            finish=False,
        )

    def finish(self, found: Optima, doubtful: Rows, spares: FloatArray) -> Optima:
        """Restart the `doubtful` rows from `spares`, and run the best fits to convergence.

        `spares` has the shape (start, doubtful row, coordinate). A fit that never settles gives way
        to the best one that did, if any. `found` is updated in place and returned.
        """
        fallback = found[np.arange(len(found))]
        if count := len(doubtful):
            screening = _SCREENING if self.likelihood.expand else 2 * _SCREENING
            ends = self.briefly(np.concatenate(spares), np.tile(doubtful, len(spares)), screening)
            kept = (_ranked(ends.values, len(spares))[:2] * count + np.arange(count)).ravel()
            ends, owners = ends[kept], np.resize(doubtful, len(kept))
            going = np.flatnonzero((ends.status == UNFINISHED) & np.isfinite(ends.values))
            ends[going] = self.briefly(ends.points[going], owners[going], 3 * screening)
            for part in np.split(np.arange(len(kept)), len(kept) // count):
                found.improve(doubtful, ends[part], _TIE)
                settled = ends.settled[part]
                fallback.values[~fallback.settled] = -np.inf
                fallback.improve(doubtful[settled], ends[part[settled]], _TIE)
        left = np.flatnonzero(~found.settled & np.isfinite(found.values))
        found[left] = self._run(found.points[left], left, iterations=150, tolerance=_ROUGH)
        # A search that never settles is climbing a spike, as a mixture's variance can make one.
        lost = np.flatnonzero(~found.settled & fallback.settled)
        found[lost] = fallback[lost]
        return found

    def _run(self, points: FloatArray, rows: Rows, **options: Any) -> Optima:
        held = None if self.constraint is None else self.constraint.take(rows)
        return maximize(
            self.likelihood,
            points,
            rows,
            self.frame,
            constraint=held,
            **options,
        )
