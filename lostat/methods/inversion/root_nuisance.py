"""Xiong's (2017) step for the signed likelihood root: the least favourable nuisance values.

The derivative of a tail probability in θ is the covariance of being in that tail with the score,
and a resample's held (constrained) fit moves with its score. So the resamples already drawn show in
which direction the p-value grows, if in any.
"""

import math

import numpy as np
from scipy import special, stats

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.root_sampling import TIE, RootLaw
from lostat.methods.likelihood.maxima import first_row
from lostat.methods.likelihood.profile import Profile

# The tail is weighted by the normal score beyond this one, which is far steadier than its count.
_TAIL_SCORE = 0.5
# The chance of a needless step, where the root's law does not depend on the nuisance values.
_FALSE_ALARM = 0.1
# The chance that the true values lie further along one direction, for a tail of 2.5%.
_MISSES = 0.3
_STEPS = np.geomspace(0.05, 4, 30)


def worse_point(
    profile: Profile, index: int, law: RootLaw, side: int, tail: float, bounds: FloatArray
) -> FloatArray | None:
    """Return a plausible point with a heavier tail and target `profile.values[index]`, or None."""
    direction = _worse_direction(law, side, profile.parameter_scales)
    if direction is None:
        return None
    likelihood, rows, held = profile.likelihood, first_row(len(_STEPS)), profile.fits[[index]]
    thetas = np.clip(law.theta + np.outer(_STEPS, direction), *bounds)
    points = np.clip(likelihood.points(thetas, rows), *likelihood.box[:2])
    frames = np.broadcast_to(law.starts.frame, (len(rows), *law.starts.frame.shape))
    constraint = profile.constraint.at(rows, profile.values[index])
    points, arrived = constraint.reach(points, frames, likelihood.box)
    falls = np.where(arrived, held.values - likelihood.values(points, rows), np.inf)
    allowed = special.chdtri(1, _MISSES * min(1.0, math.sqrt(tail / 0.025))) / 2
    last = int(np.logical_and.accumulate(falls <= allowed).sum()) - 1
    if last < 0:
        return None
    moved = np.abs(likelihood.thetas(points[[last]], rows[:1])[0] - law.theta)
    return points[last] if (moved > 0.05 * np.abs(direction))[direction != 0].any() else None


def _worse_direction(law: RootLaw, side: int, scales: FloatArray) -> FloatArray | None:
    """Return the move of about one standard error along which the tail grows fastest, or None."""
    held, roots = np.concatenate(law.held), side * law.roots
    low, high = np.quantile(held, [0.05, 0.95], axis=0)
    varies = np.flatnonzero(high - low > 1e-4 * scales)
    ranks = stats.rankdata(np.round(roots / (10 * TIE))) / (len(roots) + 1)
    in_tail = np.maximum(special.ndtri(ranks) - _TAIL_SCORE, 0.0)
    if not len(varies) or not np.ptp(in_tail):
        return None
    # Ranks, since some fits diverge. Rounding keeps the ties that their searches blur.
    coarse = np.round((held - low)[:, varies] / (high - low)[varies], 3)
    scores = special.ndtri(stats.rankdata(coarse, axis=0) / (len(roots) + 1))
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    correlations = scores.T @ (in_tail - in_tail.mean()) / (len(roots) * in_tail.std())
    sizes, axes = np.linalg.eigh(scores.T @ scores / len(roots))
    kept = sizes > 0.01
    square = float(((correlations @ axes[:, kept]) ** 2 / sizes[kept]).sum())
    if len(roots) * square < special.chdtri(kept.sum(), _FALSE_ALARM):
        return None
    direction = np.zeros(held.shape[1])
    quartiles = np.diff(np.quantile(held[:, varies], [0.25, 0.75], axis=0), axis=0)[0] / 1.35
    spreads = np.where(quartiles > 0, quartiles, (high - low)[varies] / 3.3)
    direction[varies] = spreads * correlations / math.sqrt(square)
    return direction
