"""The one-sided test of a value of the target, at the worst of the plausible nuisance values.

They are the neighborhood of Xiong's (2017) test: the values at which the observed fit, less its
part along the statistic, is typical of the simulated fits. It misses the true values too often to
prove the level, which is therefore measured by simulation. The worst values are those with the
greatest p-value. A score is the normal quantile of one minus a p-value.
"""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.straightening import Ridge, moments
from lostat.methods.inversion.trials import NORMAL, Test, Trial
from lostat.methods.parametric.failures import has_nan
from lostat.methods.parametric.level_sets import LevelSets
from lostat.methods.parametric.spread import robust_spread

# The chance that the neighborhood misses, for a tail of 2.5%. A smaller tail gets a larger one.
_MISSES = 0.3
# Slopes are taken over at most this many standard errors.
_PROBED = 1.6
# A score that is lower by less than this moves a limit by under 1% of the interval's length.
_NEGLIGIBLE = 0.02
# The worst values are sought again once a search has moved this many standard errors.
_STALE = 0.7
# Fewer resamples than this cannot rank the nuisance values.
_FEWEST_PROBES = 200
# The error that the pilot and the simulated neighborhood leave in what the worst values add to a
# score, as a share of it, with one resample. The benchmark `errors` holds it against the seeds.
_GAIN_ERROR = 3.0


class Side:
    """The one-sided test at level `tail`: for the upper limit if `sign` is 1, the lower if −1.

    `counts` are the numbers of resamples that a search takes in turn, and `probes` the one of them
    with which the worst nuisance values are sought.
    """

    def __init__(self, test: Test, sign: int, tail: float) -> None:
        self.test, self.sign, self.tail = test, sign, tail
        full, least = test.simulator.count, math.ceil(3 / tail)  # three resamples beyond the limit
        self.counts = [full]
        while self.counts[0] >= 2 * least:
            self.counts.insert(0, max(self.counts[0] // 4, least))
        self.probes = self.counts[-2:][0] if full >= 4 * _FEWEST_PROBES else full
        # Where the worst values were last sought, the move to them, and what it did to the score.
        self._probed: FloatArray | None = None
        self._shift: FloatArray | None = None
        self._gain = 0.0

    def trial(self, point: FloatArray, count: int, *, anew: bool = True) -> Trial | None:
        """Test the target's value at `point`, at the worst nuisance values. None if that fails.

        With fewer resamples than `probes` the nuisance values are not searched. Unless `anew`, the
        last move to the worst values is reused, however far away it was found.
        """
        test, start, sets = self.test, self.test.start, self.test.start.sets
        centre, held_fit = point, test.statistic.held_fit
        if held_fit is not None and start.has_diverged:
            centre = sets.coordinates.of(np.asarray(held_fit(sets.coordinates.thetas(point))))
        if count < self.probes or start.fixed_law.rank < 2:
            return test.at([centre], count)[0]
        if anew and (self._probed is None or sets.length(point - self._probed) > _STALE):
            if (plain := test.at([centre], self.probes)[0]) is None:
                return None
            worst = _worst(test, plain, self.sign, self.tail, self.probes)
            self._probed, self._shift = point, None if worst is plain else worst.point - centre
            self._gain = plain.score(self.sign) - worst.score(self.sign)
            if count == self.probes:
                return worst
        moved = None if self._shift is None else sets.shifted(centre, self._shift)
        return test.at([centre if moved is None else moved], count)[0]

    def gap(self, trial: Trial) -> float:
        """Return the critical score minus the trial's: positive if its value is accepted."""
        # Halfway between the last count that rejects and the first that does not.
        ranks = len(trial.statistics) + 1
        critical = -NORMAL.inv_cdf((math.floor(self.tail * ranks * (1 + 1e-12)) + 0.5) / ranks)
        # Round a pole the other side's test takes over, at the value most unlike the estimate.
        sides = {self.sign, *self.test.sides} if self.test.statistic.has_poles else {self.sign}
        return critical - max(map(trial.score, sides))

    def may_accept(self, point: FloatArray) -> bool:
        """Tell whether a point's value is accepted, or is within Monte Carlo error of it."""
        trial = self.trial(point, self.probes)
        return trial is not None and self.gap(trial) > -2 * self.score_error(self.probes)

    def score_error(self, count: int) -> float:
        """Return the Monte Carlo error of a score at the limit."""
        error = math.sqrt(self.tail * (1 - self.tail) / count)
        return error / NORMAL.pdf(NORMAL.inv_cdf(self.tail))

    def limit_error(self) -> float:
        """Return a score's Monte Carlo error at full size, including the nuisance search's."""
        nuisance = self._gain * _GAIN_ERROR / math.sqrt(self.probes)
        return math.hypot(self.score_error(self.counts[-1]), nuisance)


def _worst(test: Test, trial: Trial, side: int, tail: float, count: int) -> Trial:
    """Return the plausible trial with this one's target value whose p-value is greatest."""
    from scipy.special import chdtri

    def score(trial: Trial | None) -> float:
        return math.inf if trial is None else _smooth_score(test, trial, side)

    local, normal, residual = _own_law(test, trial)
    centre, axes = trial.point + residual, local.across(normal)
    if not len(axes):
        return trial
    radius = math.sqrt(chdtri(len(axes), _MISSES * min(1.0, math.sqrt(tail / 0.025))))
    moves = min(radius, _PROBED) * np.concatenate([axes, -axes])
    found, before = _with_value(test, trial, centre + moves, count), score(trial)
    if len(axes) > 1:
        scores = np.reshape([score(x) for x in found], (2, -1))
        # A score may fall either way from the centre, as it does at a kink, so take the better.
        middle = np.where(np.isfinite(scores).all(axis=0), scores.mean(axis=0), before)
        gains = np.maximum(float(np.median(middle)) - scores.min(axis=0), 0)
        move = np.where(scores[0] <= scores[1], gains, -gains)
        if (size := np.linalg.norm(move)) > _NEGLIGIBLE:
            found += _with_value(test, trial, (centre + radius / size * move @ axes)[None], count)
    worst = min([trial, *filter(None, found)], key=score)
    if score(worst) > before - _NEGLIGIBLE:
        return trial
    # Where the spread grows with a parameter, as a variance's does, the edge is further than it
    # looked. It recedes with every step, and a second one costs far more length than it buys.
    local, _, residual = _own_law(test, worst)
    if 0 < (distance := local.length(residual)) < 0.85 * radius:
        edge = worst.point - residual * (radius / distance - 1)
        return min([worst, *filter(None, _with_value(test, worst, edge[None], count))], key=score)
    return worst


def _smooth_score(test: Test, trial: Trial, side: int) -> float:
    """Return the score of a smoothed p-value, which ranks trials steadily from few resamples."""
    sign = -side if test.statistic.has_sides else 1
    # Ties must count, as they do in the test.
    shortfalls = np.maximum(sign * (trial.observed - trial.statistics), 0)
    shares = np.exp(-shortfalls / (0.25 * robust_spread(trial.statistics)))
    pvalue = float(np.where(np.isnan(shares), 1, shares).mean())
    return -NORMAL.inv_cdf(min(max(pvalue, 1e-12), 1 - 1e-12))


def _own_law(test: Test, trial: Trial) -> tuple[LevelSets, FloatArray, FloatArray]:
    """Return the metric of a trial's simulated fits, a unit vector, and a residual.

    The vector is the direction in which the fits move with the statistic. The residual is the
    observed fit minus their mean, less its part in that direction.
    """
    start, sets = test.start, test.start.sets
    # A ridge was learnt at the fit, and a diverged fit has no distance from anything.
    if start.has(Ridge) or (start.has_diverged and test.statistic.held_fit):
        return start.fixed_law, sets.normal(trial.point, 1.0), np.zeros(len(trial.point))
    fits = sets.coordinates.of(trial.draws.fits)
    mean, covariance = moments(sets.coordinates, np.concatenate([fits.T, trial.statistics[None]]).T)
    along, covariance, mean = covariance[-1, :-1], covariance[:-1, :-1], mean[:-1]
    # A law may be degenerate here, on a bound, in a direction that is open at the fit.
    for j, variance in enumerate(covariance.diagonal().tolist()):
        covariance[j, j] = variance or sets.scales[j] ** 2
    local = LevelSets(sets.engine, sets.coordinates, covariance)
    size = local.length(along)
    normal = along / size if size else local.normal(trial.point, 1.0)
    if has_nan(mean):
        return local, normal, np.zeros(len(mean))
    residual = start.point - mean
    residual -= normal * local.whitener.dot(normal).dot(local.whitener.dot(residual))
    return local, normal, residual


def _with_value(test: Test, trial: Trial, points: FloatArray, count: int) -> list[Trial | None]:
    """Test at each point, moved to the trial's target value. None where that or most fits fail."""
    reached = [test.start.sets.shifted(trial.point, x - trial.point) for x in points]
    found = iter(test.at([point for point in reached if point is not None], count))
    trials = [None if point is None else next(found) for point in reached]
    return [x if x is not None and x.draws.failed_share <= 0.5 else None for x in trials]
