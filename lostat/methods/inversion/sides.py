"""One side of the set: a walk from the fit, then one from the worst nuisance values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.nuisance import worst_nuisance, worst_shift
from lostat.methods.inversion.path import Path
from lostat.methods.inversion.trials import Test, Trial
from lostat.methods.inversion.walk import Ending, Limit, Walk, shortest_decimal

# The error that the pilot and the simulated neighborhood leave in what the nuisance search adds,
# as a share of it, with one resample.
_NUISANCE_ERROR = 3.0
_PAST_POLE = 0.02
# The nuisance search is repeated while it lowers the score this much, and the walk from it then
# goes this many standard errors.
_SPURIOUS, _LONG_WALK, _ROUNDS = 1.0, 5.0, 3


@dataclass(frozen=True)
class Branch:
    """A limit, and the paths that give the p-values on the way to it."""

    value: float
    ending: Ending
    error: float
    paths: tuple[Path, ...]
    origin: float = math.nan  # of a ray: the value at which the target comes back

    def pvalue(self, value: float) -> float | None:
        """Return the greatest one-sided p-value, or None if no trial point has this value."""
        if not self.paths:
            return 1.0
        places = [(path.test, path.place_of(value)) for path in self.paths]
        trials = [test.at([place])[0] for test, place in places if place is not None]
        return max((trial.pvalue for trial in trials if trial is not None), default=None)


def search_side(test: Test) -> tuple[Branch, Trial]:
    """Return the limit on the test's side, and the trial there."""
    start, sign = test.start, test.sign
    if start.is_at_end(sign):  # no value is too extreme for such data
        return Branch(float(start.observed.estimates[0]), "end", 0.0, ()), test.at_start()
    stop = start.terrain.engine.target_limits[sign > 0]
    return _branch(test, test.at_start(), _other_way(test), stop)


def search_ray(test: Test, at_pole: Trial, top: float, stop: float) -> Branch | None:
    """Go on past a pole, where the target comes back from its other end, at most to `stop`."""
    terrain, sign = test.start.terrain, test.sign
    # Where the target jumps, its slope points backwards.
    step = _PAST_POLE * terrain.normal(at_pole.place, sign)
    ahead = terrain.coordinates.inside(at_pole.place + np.array([step, -step]))
    is_past = sign * terrain.targets(ahead) < sign * stop
    if not is_past.any():
        return None
    beyond = ahead[is_past.argmax()]
    (first,) = test.at([beyond])
    if first is None or not test.accepts(first):
        return None
    origin = -top if math.isinf(top) else terrain.climb(beyond, -sign, 1.0).top
    if origin is None:
        return None
    if math.isfinite(origin):
        origin = shortest_decimal(origin, -sign * 1e-6 * abs(top - origin))
    return replace(_branch(test, first, None, stop)[0], origin=origin)


def _branch(
    test: Test, first: Trial, second: FloatArray | None, stop: float = math.nan
) -> tuple[Branch, Trial]:
    start = test.start
    limit, path = Walk(test, start.place).run(first, second, stop)
    paths = [path]
    for rounds_left in reversed(range(_ROUNDS)):
        if limit.ending not in ("crossing", "nothing", "unsettled") or start.terrain.rank < 2:
            break
        before = limit.trial
        if test.is_held:
            test, worst = worst_shift(test, before)
        else:
            worst = worst_nuisance(test, before)
        if worst.score >= min(test.critical, before.score) - test.tolerance:
            break
        anchor = start.place + worst.place - before.place
        found, path = Walk(test, anchor).run(worst, None, stop)
        limit, paths = _further(test, limit, found), [*paths, path]
        # A long walk drifts off the plausible values, and may have been stopped by that alone.
        went = start.terrain.length(limit.trial.place - worst.place)
        if before.score - worst.score < _SPURIOUS or went < _LONG_WALK:
            break
        if not rounds_left and limit.ending == "crossing":
            limit = Limit(test.sign * math.inf, "unsettled", limit.trial)
    return Branch(limit.value, limit.ending, limit.error, tuple(paths)), limit.trial


def _further(test: Test, first: Limit, second: Limit) -> Limit:
    if first.ending != "nothing" and test.sign * second.value < test.sign * first.value:
        return first
    if second.ending != "crossing":
        return second
    added = abs(second.value - first.value) * _NUISANCE_ERROR / math.sqrt(test.simulator.count)
    return replace(second, error=math.hypot(second.error, added))


def _other_way(test: Test) -> FloatArray | None:
    """Return a place at about the limit's distance that is more extreme than the way uphill.

    Among the greatest of several means, say, a noisy runner-up can reach further than the leader.
    """
    start, terrain, sign = test.start, test.start.terrain, test.sign
    if test.statistic.is_smooth:
        return None
    moves = np.concatenate([terrain.normal(start.place, sign)[None], terrain.compass()])
    places = terrain.coordinates.inside(start.place + test.critical * moves)
    rises = np.nan_to_num(sign * (terrain.targets(places) - terrain.target(start.place)), posinf=0)
    best = int(rises.argmax())
    if not rises[best] > 1.02 * rises[0] > 0 or terrain.length(moves[best] - moves[0]) < 1:
        return None
    climbed = terrain.climb(start.place, sign, test.critical).place
    if sign * terrain.target(climbed) >= sign * terrain.target(places[best]):
        return None
    return terrain.slide(places[best], start.place)
