"""A study's measure at chosen designs, and whether fresh replications show that one is enough."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lostat.assess.rounds import Job, Reading, Rounds
from lostat.core.arguments import FloatArray
from lostat.core.errors import UsageError
from lostat.cube.format.names import label_of
from lostat.cube.format.region import Point
from lostat.cube.measures.catalog import declaration
from lostat.study.definition.definition import Definition

BATCHES = 40
# A value this many standard errors from the target is taken to lie on that side of it.
CLEAR = 3.0
# A design is confirmed on these multiples of the usual replications, until its side is clear.
LOOKS = (1, 4, 16)
_ERROR_RATES, _SUCCESS_RATES = 0.25, 0.5  # the targets up to which, and from which, a chance is one
_ROUNDING = 1e-12


class Verdict(NamedTuple):
    """Whether fresh replications show a design to meet the target, and if beyond their noise."""

    reading: Reading
    is_enough: bool
    is_clear: bool


class Gauge:
    """Measures a study at chosen designs.

    A design is a value for each of `names`. `count` is the length of a full run.
    """

    def __init__(
        self,
        rounds: Rounds,
        study: Definition,
        names: Sequence[str],
        measure: str,
        target: float,
        estimand: str | None,
        alpha: float | None,
        count: int,
    ) -> None:
        self._rounds, self._study, self._estimand, self._alpha = rounds, study, estimand, alpha
        self.names, self.measure, self.target, self.count = names, measure, target, count
        self._declared = declaration(measure)
        # The mean of a user's key is a chance until it is seen to hold other than yes and no.
        self.is_chance = self._declared is None or self._declared.is_rate
        self.is_chance &= 0 < target < 1
        self._jobs: dict[Point, Job] = {}

    def side(self) -> int:
        """Return 1 if the measure should be at least the target, −1 if at most, 0 if unknown."""
        if self.is_chance:
            return (self.target >= _SUCCESS_RATES) - (self.target <= _ERROR_RATES)
        if self._declared is None or self.measure in ("mean_estimate", "median_estimate"):
            return 0
        return -int(np.sign(self.target))  # a length, a bias or an error is better nearer to zero

    def run(self, runs: dict[Point, range], title: str) -> list[Reading]:
        """Simulate these replications of each design, and return a reading for each."""
        for design in runs.keys() - self._jobs.keys():
            one = self._at([design])
            labels = next(one.cells())
            alpha = self._alpha or one.significance_level(one.settings(labels))
            self._jobs[design] = Job(
                labels, next(iter(one.methods)), range(0), alpha, self._estimand
            )
        jobs = [self._jobs[design]._replace(replications=part) for design, part in runs.items()]
        self._rounds.run(self._at(list(runs)), jobs, title)
        if self.is_chance and self._declared is None:
            self.is_chance = all(map(self._is_yes_or_no, jobs))
        return [self._rounds.read(job, self.measure) for job in jobs]

    def batches(self, design: Point) -> FloatArray:
        """Return the measure in each batch of a full run that has been made."""
        size, job = self.count // BATCHES, self._jobs[design]
        parts = (job._replace(replications=range(i * size, (i + 1) * size)) for i in range(BATCHES))
        return np.array(
            [self.checked(design, self._rounds.read(x, self.measure)).value for x in parts]
        )

    def distance(self, reading: Reading) -> float:
        """Return the standard errors by which a reading lies above the target."""
        excess, error = reading.value - self.target, np.nan_to_num(reading.error)
        if self.is_chance and reading.n:  # a rate of 0 or 1 has no error of its own
            error = math.sqrt(self.target * (1 - self.target) / reading.n)
        if abs(excess) <= _ROUNDING * abs(self.target):
            return 0.0
        return excess / error if error > 0 else excess * math.inf

    def confirm(self, design: Point, side: int, margin: float = 0) -> Verdict:
        """Test whether a design meets the target, on replications that no search has seen.

        If the longest run is inconclusive, it passes at `margin` standard errors past the target.
        """
        for multiple in LOOKS:
            (reading,) = self.run(
                {design: range(self.count, (1 + multiple) * self.count)}, "confirm"
            )
            distance = side * self.distance(self.checked(design, reading))
            if abs(distance) > CLEAR or (reading.error == 0 and not self.is_chance):
                return Verdict(reading, distance >= 0, True)
        return Verdict(reading, distance >= margin, False)

    def checked(self, design: Point, reading: Reading) -> Reading:
        """Return the reading, or raise if its value is not finite."""
        if not math.isfinite(reading.value):
            why = (
                f"{reading.failed} replications fail"
                if reading.failed
                else "does the method give it?"
            )
            raise UsageError(f"{self.measure} has no finite value at {self.name(design)}: {why}")
        return reading

    def name(self, design: Point) -> str:
        return ", ".join(f"{x} = {label_of(v)}" for x, v in zip(self.names, design, strict=True))

    def _at(self, designs: list[Point]) -> Definition:
        """Return the study at these designs.

        Several factors become columns of the scenarios, so that the cube need not cross them.
        """
        rows = [dict(zip(self.names, design, strict=True)) for design in designs]
        own = (*self._study.factors, *self._study.columns) if len(self.names) > 1 else ()
        crossed = {
            x: list(dict.fromkeys(row[x] for row in rows)) for x in self.names if x not in own
        }
        study = self._study.changed(factors=crossed)
        columns = [{x: value for x, value in row.items() if x in own} for row in rows]
        return study.at_points(columns) if columns[0] else study

    def _is_yes_or_no(self, job: Job) -> bool:
        """Tell whether every replication's value of the measure is 0 or 1."""
        series = self._rounds.measure(self.measure).series
        values = self._rounds.series(job, self._rounds.sample(job), series)
        return bool((np.isin(values, (0, 1)) | np.isnan(values)).all())
