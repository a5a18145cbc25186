"""Solving for several factors: the cheapest design on a surface that a fresh run confirms."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import spatial

from lostat.assess.axes import Axis
from lostat.assess.gauge import CLEAR, Gauge, Verdict
from lostat.assess.rounds import Reading
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError
from lostat.cube.format.region import Point, Range, from_unit, sobol, to_unit
from lostat.cube.smoother import Cells, Smoother, smooth

_POINTS_PER_FACTOR, _PICKS = 10, 6
_GUIDED_ROUNDS, _MOST_WIDENINGS, _MOST_CONFIRMED = 5, 10, 12
_CANDIDATES = 4096
_EDGE = 0.03  # of a range. A best design so near an end that may move is a reason to move it.


class Cheapest(NamedTuple):
    """The design that was confirmed, and every one that was tried."""

    design: Point
    verdict: Verdict
    tried: dict[Point, Reading]
    notes: list[str]


class CostSearch:
    """The search over a box of designs, which grows where it is not bounded."""

    def __init__(
        self, gauge: Gauge, axes: Sequence[Axis], cost: Callable[[Point], float], seed: int
    ) -> None:
        self._gauge, self._axes, self._cost = gauge, list(axes), cost
        self._rng = np.random.default_rng([seed, len(axes)])
        self._seen: dict[Point, Reading] = {}
        self._lengths: dict[Point, int] = {}
        self._refused: set[Point] = set()
        self._side = 1

    def solve(self, side: int | None) -> Cheapest:
        """Find the cheapest design that is enough.

        `side` is 1 if the measure is enough above the target, and −1 if it is below.
        """
        gauge, notes = self._gauge, []
        self._fill(_POINTS_PER_FACTOR * len(self._axes))
        self._side = side or gauge.side() or self._side_that_costs()
        rounds = widenings = 0
        while rounds < _GUIDED_ROUNDS:
            fit = self._fit()
            designs, unit, costs = self._candidates(fit)
            best = self._pick(fit, fit.latent(unit)[0], costs)
            if widenings < _MOST_WIDENINGS and self._widen(unit[best]):
                widenings, rounds = widenings + 1, min(rounds, _GUIDED_ROUNDS - 2)
                self._fill(_POINTS_PER_FACTOR * len(self._axes) // 2)
                continue
            # The cheapest design under each of some surfaces drawn from the fit.
            others = [self._pick(fit, x, costs) for x in fit.draws(unit, _PICKS - 1, self._rng).T]
            self._lengthen([designs[i] for i in (best, *others)], gauge.count // 2)
            rounds += 1
        design, verdict = self._confirm()
        if widenings == _MOST_WIDENINGS:
            notes.append("the search was still widening its ranges; give bounds")
        if not self._fit().fits:
            notes.append(
                f"{gauge.measure} is not smooth in these factors, so a cheaper design may have "
                "been missed; this one is confirmed"
            )
        if verdict.reading.failed:
            notes.append(
                f"{verdict.reading.failed:,} replications of the design failed, and are left out"
            )
        return Cheapest(design, verdict, self._seen, notes)

    def _confirm(self) -> tuple[Point, Verdict]:
        """Test designs on fresh replications until one meets the target; raise if none does.

        Each try takes the cheapest design that the surface puts past the target by a margin, which
        grows after each failure.
        """
        gauge = self._gauge
        for attempt in range(_MOST_CONFIRMED):
            fit = self._fit()
            designs, unit, costs = self._candidates(fit)
            mean, sd = fit.latent(unit)
            # A design that has been run is known with its own departure from the surface.
            tried = {x: i for i, x in enumerate(self._tried())}
            for i, design in enumerate(designs):
                if design in tried:
                    mean[i], sd[i] = fit.at_cells[tried[design]], fit.at_cells_sd[tried[design]]
            design = designs[self._pick(fit, mean - self._side * (1 + attempt) / 2 * sd, costs)]
            verdict = gauge.confirm(design, self._side)
            if verdict.is_enough:
                return design, verdict
            self._refused.add(design)
            self._seen[design] = verdict.reading
            if len(designs) == 1 or (attempt and self._is_hopeless(fit, mean, sd)):
                break
        nearest = max(self._tried(), key=lambda x: self._side * self._seen[x].value)
        raise UsageError(
            f"no design is found whose {gauge.measure} meets {gauge.target:g}: the nearest is "
            f"{self._seen[nearest].value:.4g}, at {gauge.name(nearest)}. Widen the bounds"
        )

    def _is_hopeless(self, fit: Smoother, mean: FloatArray, sd: FloatArray) -> bool:
        """Tell whether every candidate clearly falls short of the target."""
        return bool((self._excess(fit, mean + self._side * CLEAR * sd) < 0).all())

    def _excess(self, fit: Smoother, latent: FloatArray) -> FloatArray:
        """Return how far fitted values lie past the target, on the side that is enough."""
        return np.asarray(self._side * (fit.link.inverse(latent) - self._gauge.target))

    def _pick(self, fit: Smoother, latent: FloatArray, costs: FloatArray) -> int:
        """Return the index of the cheapest design fitted to meet the target, or of the nearest."""
        is_enough = self._excess(fit, latent) >= 0
        worth = -self._side * latent
        return int(np.lexsort([worth, np.where(is_enough, costs, np.inf)])[0])

    @property
    def _region(self) -> list[Range]:
        return [axis.range for axis in self._axes]

    def _fill(self, count: int) -> None:
        """Run short pilots over the box, and at its corners."""
        corners = itertools.islice(itertools.product([0, 1], repeat=len(self._axes)), 16)
        unit = np.vstack([sobol(len(self._axes), count, self._rng), *corners])
        designs = [
            x for x in dict.fromkeys(from_unit(self._region, unit)) if self._cost(x) < math.inf
        ]
        if not designs and not self._seen:
            raise UsageError("cost is infinite at every design that was tried")
        self._lengthen(designs, max(self._gauge.count // 10, 100))

    def _lengthen(self, designs: list[Point], step: int) -> None:
        """Give these designs `step` more replications for each time that they are listed."""
        most, lengths = self._gauge.count, self._lengths
        runs = {x: range(min(lengths.get(x, 0) + step * designs.count(x), most)) for x in designs}
        if runs := {x: run for x, run in runs.items() if len(run) > lengths.get(x, 0)}:
            self._seen |= zip(runs, self._gauge.run(runs, "search"), strict=True)
            lengths |= {x: len(run) for x, run in runs.items()}

    def _tried(self) -> list[Point]:
        """Return the designs that have a finite figure. Raise if none has."""
        if not (tried := [x for x, reading in self._seen.items() if math.isfinite(reading.value)]):
            self._gauge.checked(*next(iter(self._seen.items())))
        return tried

    def _fit(self) -> Smoother:
        """Fit a surface to the designs tried so far."""
        tried = self._tried()
        value, error, count, _ = np.array([self._seen[x] for x in tried]).T
        return smooth(
            Cells(to_unit(self._region, tried), value, error, count), self._gauge.is_chance
        )

    def _side_that_costs(self) -> int:
        """Return 1 if the measure rises with the cost, and else −1.

        If the measure has no better direction of its own, the costlier one is taken as better.
        """
        costs, values = np.array([(self._cost(x), self._seen[x].value) for x in self._tried()]).T
        return 1 if (costs - costs.mean()) @ (values - values.mean()) >= 0 else -1

    def _candidates(self, fit: Smoother) -> tuple[list[Point], FloatArray, FloatArray]:
        """Return (designs, their points in the unit cube, their costs), densest near the best."""
        dimensions, region = len(self._axes), self._region
        spread = np.clip(1.2 * sobol(dimensions, _CANDIDATES // 2) - 0.1, 0, 1)
        designs = [*self._tried(), *from_unit(region, spread)]
        has_value = np.array([math.isfinite(x.value) for x in self._seen.values()])
        tree = spatial.KDTree(to_unit(region, list(self._seen)))
        for reach in (0.3, 0.1, 0.02, 0):
            designs = [x for x in dict.fromkeys(designs) if x not in self._refused]
            unit, costs = to_unit(region, designs), np.array([*map(self._cost, designs)])
            # Beside a design at which the study fails, the surface knows nothing.
            kept = has_value[tree.query(unit)[1]] & (costs < np.inf)
            designs, unit, costs = list(itertools.compress(designs, kept)), unit[kept], costs[kept]
            if reach:
                best = unit[self._pick(fit, fit.latent(unit)[0], costs)]
                near = best + reach * (2 * sobol(dimensions, _CANDIDATES // 4) - 1)
                designs += from_unit(region, np.clip(near, 0, 1))
        return designs, unit, costs

    def _widen(self, best: FloatArray) -> bool:
        """Widen the box where the best design lies on its edge. Tell whether it grew."""
        before = list(self._axes)
        for j, place in enumerate(best):
            if not _EDGE < place < 1 - _EDGE:
                self._axes[j] = before[j].widened(upwards=place > 0.5) or before[j]
        return self._axes != before
