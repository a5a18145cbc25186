"""Simulated likelihood ratio tests of a target's values.

Each simulates at the held fit, which is the data's fit with the target fixed at the value, and
perhaps at less favourable nuisance values too. A law is the simulated signed roots at one θ.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.progress import call_progress
from lostat.methods.inversion.root_nuisance import worse_point
from lostat.methods.inversion.root_sampling import RootLaw, RootSampler, chunks, pilot_size
from lostat.methods.inversion.route import TrialPoint
from lostat.methods.inversion.simulation import each_warning_once
from lostat.methods.likelihood.fits import off_open_bounds, starts_at
from lostat.methods.likelihood.maxima import first_row
from lostat.methods.likelihood.profile import Profile
from lostat.methods.parametric.parallel import Mapper, Workers, side_by_side

# A side of 1 rejects a value that is too low, since the root is then high.
SIDES = {"two-sided": (-1, 1), "greater": (1,), "less": (-1,)}
_CANDIDATES = 96


@dataclass
class ValueTest:
    """The test of one value: the observed `root`, and simulated `laws`, the held fit's first."""

    value: float
    root: float
    laws: list[RootLaw] = field(default_factory=list)

    @property
    def usable(self) -> list[RootLaw]:
        """The laws in which most resamples could be fitted."""
        return [law for law in self.laws if not law.has_failed]

    def pvalue(self, sides: Sequence[int], laws: Sequence[RootLaw] | None = None) -> float:
        """Return the p-value, with each tail maximized over the laws. NaN if none is usable."""
        laws = self.usable if laws is None else laws
        tails = [max((x.pvalue(self.root, side) for x in laws), default=np.nan) for side in sides]
        return float(np.minimum(1.0, len(sides) * np.min(tails)))

    def cut_off(self, side: int, tail: float) -> float:
        """Return how far the root must be on this side to reject."""
        return side * self.root - min(law.excess(self.root, side, tail) for law in self.usable)


class RootTests:
    """Runs the simulated tests of a target's values, and caches them in `by_value`."""

    def __init__(self, profile: Profile, sampler: RootSampler) -> None:
        self.profile, self.sampler, request = profile, sampler, sampler.request
        self.sides = SIDES[request.alternative]
        self.tail = (1 - request.level) / len(self.sides)
        self.count, self.pilot = request.count, pilot_size(request.count, self.tail)
        self.by_value: dict[float, ValueTest] = {}
        self.simulated = self.failed = 0
        self._mapped: Mapper | None = None
        self._show: Callable[[int, int], None] | None = None

    @contextmanager
    def running(self, workers: Workers) -> Iterator[None]:
        with (
            each_warning_once(),
            np.errstate(all="ignore"),
            side_by_side(self.sampler, workers, threads=False) as self._mapped,
            call_progress("data sets") as self._show,
        ):
            try:
                yield
            finally:
                self._mapped = self._show = None

    def is_full(self, test: ValueTest) -> bool:
        """Tell whether a test has had all the resamples."""
        return test.laws[0].drawn == self.count

    def run(self, wanted: dict[float, bool]) -> list[ValueTest]:
        """Test each value: with all the resamples if it is marked true, or else with a pilot."""
        profile, tests = self.profile, []
        for value in wanted:
            if value not in self.by_value:
                index = profile.index_of(value)
                point = off_open_bounds(profile.likelihood, profile.fits[[index]], first_row(1))[0]
                law = self._law_at(point, profile.fits.frames[index])
                self.by_value[value] = ValueTest(profile.values[index], profile.roots[index], [law])
            tests.append(self.by_value[value])
        self._draw([(test, test.laws[0]) for test in tests], self.pilot)
        full = [x for x, is_full in zip(tests, wanted.values(), strict=True) if is_full]
        full = [x for x in full if x.laws[0].drawn < self.count or len(x.laws) == 1]
        self._draw([(test, test.laws[0]) for test in full], self.count)
        for test in full:
            if test.usable and len(test.laws) == 1 and (worse := self._worse_law(test)):
                test.laws.append(worse)
        for count in (self.pilot, self.count):
            self._draw([(test, law) for test in full for law in test.laws[1:]], count)
        return tests

    def roots_at_fit(self) -> FloatArray:
        """Simulate at the fit. Return each resample's root at the fitted target, or NaN."""
        assert self._mapped is not None
        profile, best, row = self.profile, self.profile.maxima.best, first_row(1)
        point = off_open_bounds(profile.likelihood, best, row)
        law = self._law_at(point[0], best.frames[0])
        value = profile.likelihood.targets(profile.target, point, row).item()
        parts = chunks(self.sampler.family, self.sampler.data, 0, self.count)
        found = self._mapped([(law.theta, value, law.starts, *chunk) for chunk in parts])
        return np.concatenate(
            [
                np.full(size, np.nan) if isinstance(rows, Exception) else rows[:, 0]
                for (_, size), rows in zip(parts, found, strict=True)
            ]
        )

    def trial_points(self) -> tuple[TrialPoint, ...]:
        return tuple(
            TrialPoint(float(test.value), test.pvalue(self.sides, [law]), law.drawn, law.theta)
            for test in self.by_value.values()
            for law in test.laws
        )

    def _worse_law(self, test: ValueTest) -> RootLaw | None:
        """Return an unsimulated law at less favourable nuisance values, or None if none seem so."""
        law, index = test.laws[0], int(np.searchsorted(self.profile.values, test.value))
        side = min(self.sides, key=lambda side: law.pvalue(test.root, side))
        point = worse_point(self.profile, index, law, side, self.tail, self.sampler.family.bounds)
        return None if point is None else self._law_at(point, law.starts.frame)

    def _law_at(self, point: FloatArray, frame: FloatArray) -> RootLaw:
        """Return a law at a point, not yet simulated, with the starts for its resamples' fits."""
        profile, likelihood, maxima = self.profile, self.profile.likelihood, self.profile.maxima

        def thetas(points: FloatArray) -> FloatArray:
            return likelihood.thetas(points, first_row(len(points)))

        starts = starts_at(likelihood, point, frame)
        starts = replace(starts, spares=thetas(maxima.spares), has_rivals=maxima.has_rivals)
        if len(profile.values) > _CANDIDATES / 8 and not likelihood.is_concave:
            known = np.flatnonzero(np.isfinite(profile.fits.values))
            spaced = np.linspace(0, 1, _CANDIDATES) * (profile.positions[known[-1]] + 1e-9)
            places = np.unique(
                np.searchsorted(profile.positions[known], spaced).clip(max=len(known) - 1)
            )
            starts = replace(starts, candidates=thetas(profile.fits.points[known[places]]))
        return RootLaw(thetas(point[None])[0], starts)

    def _draw(self, laws: list[tuple[ValueTest, RootLaw]], count: int) -> None:
        """Simulate until each law has `count` resamples."""
        assert self._mapped is not None and self._show is not None
        parts = [
            (test, law, chunk)
            for test, law in laws
            if law.drawn < count
            for chunk in chunks(self.sampler.family, self.sampler.data, law.drawn, count)
        ]
        tasks = [(law.theta, test.value, law.starts, *chunk) for test, law, chunk in parts]
        expected = self.simulated + sum(size for *_, size in tasks) + self.count
        for (_, law, (_, size)), rows in zip(parts, self._mapped(tasks), strict=True):
            before = len(law.roots)
            law.add(rows, size)
            self.simulated += size
            self.failed += size - (len(law.roots) - before)
            self._show(self.simulated, max(expected, 4 * self.count))
