"""Test inversion for a model with no likelihood: the test of a value, and the accepted set.

A ray is a second piece of the set, beyond a pole of the target or the point where an angle wraps.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.inversion.limits import Limit, LimitSearch
from lostat.methods.inversion.nuisance import Side
from lostat.methods.inversion.path import AT_POLE, range_end
from lostat.methods.inversion.pilot import choose_statistic, pilot_size
from lostat.methods.inversion.route import Findings, Request
from lostat.methods.inversion.simulation import Sampler, Simulator, each_warning_once
from lostat.methods.inversion.start import Start, find_start
from lostat.methods.inversion.trials import Test
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import finite_rows
from lostat.methods.parametric.limits import clipped, limit_probabilities
from lostat.methods.parametric.model import Model
from lostat.methods.parametric.parallel import Workers
from lostat.methods.parametric.pivots import quantile_ranks
from lostat.methods.parametric.screening import (
    check_simulate,
    check_stacks,
    check_target,
    check_unchanged,
    own_copy,
)
from lostat.methods.parametric.target_range import target_range
from lostat.methods.results import ConfidenceInterval, Pieces

_SIDES = {"two-sided": (-1, 1), "greater": (-1,), "less": (1,)}
_ENDING_NOTES = {
    "wall": "the model fails just beyond a limit, where the search stopped; should it have bounds?",
    "unknown": "most fits fail before the test rejects, so nothing is ruled out on that side",
    "unsettled": "the search for a limit did not settle, so that limit is only rough",
    "nothing": "the test rejects every value, so the data may not follow the model; the interval "
    "is cut to the nearest value",
}
_ON_BOUND = "the limit falls on the target's bound, so the data are unlikely at every value"


class Inverter:
    """Tests values of the target and searches for its limits: the `Route` with no likelihood.

    A side is 1 for the upper limit, -1 for the lower.
    """

    def __init__(self, simulator: Simulator, request: Request) -> None:
        self.simulator, self._engine, self._request = simulator, simulator.sampler.engine, request
        self._sides = _SIDES[request.alternative]

    def running(self, workers: Workers) -> AbstractContextManager[None]:
        return self.simulator.running(workers)

    @cached_property
    def _test(self) -> Test:
        """The test of the target's values, with its statistic chosen by a pilot."""
        simulator, count = self.simulator, self.simulator.count
        nuisance = len(self._engine.raw_theta) - 1
        per_side = 2 * count + (2 * nuisance + 1) * count // 4
        simulator.expected = count + 8 * nuisance * pilot_size(count) + per_side * len(self._sides)
        start = find_start(self._engine, simulator)
        return Test(start, simulator, choose_statistic(start, simulator), self._sides)

    def _side(self, sign: int) -> Side:
        """Return the one-sided test for the upper limit if `sign` is 1, or for the lower."""
        tail = (1 - self._request.level) / self._test.tails
        if sign not in self._sides:  # it only ends a ray, and must add little to the error rate
            tail = max(tail / 5, min(tail, 2 / self.simulator.count))
        return Side(self._test, sign, tail)

    def pvalue(self, value: float) -> float:
        test, (floor, ceiling) = self._test, self._engine.target_limits
        start = test.start
        sign = 1 if value > start.value else -1
        point, is_reached = start.nearest(value)
        is_reached |= abs(start.sets.target(point) - value) < start.resolution
        if not is_reached and abs(value - start.value) > (far := 10 * AT_POLE * start.unit):
            # A search only nears a pole, where all values have about the same p-value.
            point = start.nearest(start.value + sign * far)[0]
            is_reached = sign * (start.sets.target(point) - start.value) > AT_POLE * start.unit
        if not (is_reached and floor <= value <= ceiling):  # no finite theta has this value
            is_passed = start.is_at_end(sign) and sign * (start.estimate - value) >= 0
            return float(is_passed or sign not in self._sides)
        least = 1.0
        for side in sorted(self._sides, key=lambda side: side != sign)[: test.tails]:
            if least > 0.4:  # or the other side's is surely greater
                trial = self._side(side).trial(point, self.simulator.count)
                least = min(least, trial.pvalues[side] if trial else 0.0)
        return min(1.0, test.tails * least)

    def joint_pvalues(self) -> FloatArray:
        from lostat.methods.inversion.simultaneous import pvalues_by_rank

        test, count = self._test, self.simulator.count
        statistics = np.full(count, np.nan)
        statistics[test.start.draws.kept] = test.at_start.statistics
        return pvalues_by_rank(statistics, self._request.alternative)

    def search(self) -> Findings:
        test, simulator, engine = self._test, self.simulator, self._engine
        start = test.start
        notes: list[str] = []
        limits = {sign: self._limit(sign, notes) for sign in (-1, 1)}
        spans = [(limits[-1].value, limits[1].value)]
        endings = [limit.ending for limit in limits.values()]
        errors = {sign: limit.error for sign, limit in limits.items()}
        for sign in (-1, 1):
            if ray := self._ray(sign, limits):
                here = limits[sign]
                spans.append((here.value, range_end(start, here.point, sign)))
                spans.append((range_end(start, ray.point, -sign), ray.value))
                endings.append(ray.ending)
                errors[sign] = ray.error
        pieces = _joined(spans, engine.target_limits)
        if not test.statistic.has_sides and "nothing" in endings and spans[0][0] > spans[0][1]:
            pieces = ()
        elif len(self._sides) == 1 and spans[0][0] == spans[0][1] and "nothing" not in endings:
            notes.append(_ON_BOUND)
        notes += [_ENDING_NOTES[ending] for ending in endings if ending in _ENDING_NOTES]
        notes += _start_notes(start, has_ray=len(spans) > 1)
        return Findings(
            pieces=pieces,
            errors=(errors[-1], errors[1]),
            estimate=start.estimate,
            parameters=engine.raw_theta.copy(),
            names=engine.names,
            bootstrap_interval=_basic_bootstrap(start, self._request),
            statistic_name=test.statistic.name,
            trials=tuple(test.tried),
            simulated=simulator.simulated,
            failed=simulator.failed,
            diverged=simulator.diverged,
            notes=engine.fit_notes() + tuple(map(note, dict.fromkeys(notes))),
        )

    def _limit(self, sign: int, notes: list[str]) -> Limit:
        """Return the upper (1) or lower (−1) limit of the piece around the fit. Add to `notes`."""
        start, engine = self._test.start, self._engine
        if start.is_at_end(sign):  # no value is too extreme for such data
            return Limit(start.estimate, "end", start.point)
        found = Limit(sign * math.inf, "end", start.point)
        if sign in self._sides:
            found = LimitSearch(self._side(sign), engine.target_limits[sign > 0]).run(start.point)
            if found.failed_share > 0.5:
                notes.append("most fits fail at a limit, which rests on the few that succeed there")
            if found.ending == "end" and engine.model.note_at_bound:
                which = "upper" if sign > 0 else "lower"
                notes.append(f"the {which} limit {engine.model.note_at_bound}")
        if found.value == sign * math.inf and not start.has_diverged:  # the bounds still hold
            return found._replace(value=target_range(engine, -math.inf, math.inf)[sign > 0])
        return found

    def _ray(self, sign: int, limits: dict[int, Limit]) -> Limit | None:
        """Return the limit of a second piece beyond a pole or a wrap on this side, or None.

        Past such a point the target comes back from its other extreme, which some resamples reach.
        """
        test, start, here, stop = self._test, self._test.start, limits[sign], limits[-sign].value
        is_open = here.ending != "crossing" and sign in self._sides
        if not (is_open or test.statistic.has_poles) or -sign not in self._sides:
            return None
        estimates = np.sort(sign * finite_rows(start.draws.estimates))
        if not len(estimates):
            return None
        # The very furthest would be so near a pole that its slopes could not be taken.
        furthest = sign * estimates[int(len(estimates) * (1 - self._request.level) / 25)]
        if not sign * furthest < sign * stop:
            return None
        point = start.nearest(furthest)[0]
        is_next = start.sets.length(point - here.point) < 0.5 or sign not in self._sides
        # Where the coordinates hide a pole, the estimates are extreme in both directions.
        is_wild = math.isinf(here.value) and abs(furthest - start.value) > 20 * start.unit
        if not ((is_next or is_wild) and self._side(-sign).may_accept(point)):
            return None
        end = LimitSearch(self._side(sign), stop).run(point)
        return None if end.ending == "nothing" else end


def _joined(spans: list[tuple[float, float]], limits: tuple[float, float]) -> Pieces:
    """Return the union of some spans, within the target's limits."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted(map(sorted, spans)):
        if joined and low <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    inside = [(low, high) for low, high in joined if low <= limits[1] and high >= limits[0]]
    return tuple(clipped(*span, limits) for span in inside or joined[:1])


def _start_notes(start: Start, *, has_ray: bool) -> list[str]:
    """Return the notes on what the resamples at the fit have shown."""
    notes = {
        "the constraint fails on almost every side of the fit, so the interval may be far too "
        "short; in place of an equality, leave one parameter out": start.is_hemmed_in,
        "the fit has diverged, so the data bound the target on one side at most": (
            (start.is_at_end(1) or start.is_at_end(-1)) and not has_ray
        ),
        "many resamples' fits lie very far from the rest, so the search may have missed values; if "
        "they diverge, bound them or use parameters that stay finite": start.has_runaways,
        "the fit does not vary over the resamples: the sample may be degenerate": (
            start.is_degenerate
        ),
    }
    return [text for text, applies in notes.items() if applies]


def _basic_bootstrap(start: Start, request: Request) -> ConfidenceInterval:
    """Return the basic bootstrap interval, from the resamples at the fit."""
    engine, alternative = start.sets.engine, request.alternative
    if start.has_diverged:
        return ConfidenceInterval(math.nan, math.nan)
    pivots = np.sort(engine.target(start.theta) - start.draws.estimates)
    ranks = quantile_ranks(limit_probabilities(request.level, alternative), len(pivots))
    found = engine.estimate + pivots[ranks]
    low = -math.inf if alternative == "less" else found[0]
    high = math.inf if alternative == "greater" else found[-1]
    return clipped(low, high, target_range(engine, low, high))


def inverters(
    data: Any, models: list[Model], statistic: Callable[..., Any] | None, request: Request
) -> list[Inverter]:
    """Check some models that differ in their target alone, and return the inverter of each."""
    original = models[0].coerce_data(data)
    first = Engine(models[0], own_copy(original))
    theta = first.space.nearest(np.where(np.isinf(first.raw_theta), 0, first.raw_theta))
    check_unchanged(first.data, original)
    check_simulate(first, theta)
    # The ready models need no such check, and `from_sample` has its own.
    if "simulate" in vars(first.model) or not type(first.model).__module__.startswith("lostat."):
        with each_warning_once(0):
            check_stacks(first, theta, statistic)
    check_unchanged(first.data, original)
    found: list[Inverter] = []
    for engine in [first, *map(first.for_target, models[1:])]:
        check_target(engine, theta)
        simulator = Simulator(Sampler(engine, statistic, request.seed), request.count)
        if found:
            simulator.known_fits = found[0].simulator.known_fits
        found.append(Inverter(simulator, request))
    return found
