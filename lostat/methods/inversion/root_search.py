"""The profile at a simulated cut-off: where to test until the ends of the set are settled.

The cut-off starts as the normal law's. Each end is tested, the cut-off is interpolated between the
tests, and the ends move, until each has a full test beside it. Distances along the profile are in
units of the signed likelihood root, in which the cut-off changes slowly. A full test has all the
resamples, and a pilot only a few.
"""

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.root_sampling import quantile_error
from lostat.methods.inversion.root_tests import RootTests, ValueTest
from lostat.methods.likelihood import sets
from lostat.methods.results import Pieces

# A full test serves an end this near, or within this many Monte Carlo errors if that is less.
_NEAR, _ERRORS = 0.15, 2.5
# A turning point of the profile is tested if it is this near the cut-off, and no test is beside it.
_CLOSE_CALL, _BESIDE = 1.0, 0.6
_MOST_ROUNDS, _MOST_AT_ONCE, _MOST_TESTS = 14, 4, 30


class RootSearch:
    """The search for the ends of one target's set."""

    def __init__(self, tests: RootTests) -> None:
        self.tests, self.profile = tests, tests.profile
        self._normal = -float(special.ndtri(tests.tail))
        self._near = min(_NEAR, _ERRORS * quantile_error(tests.count, tests.tail))
        self.is_settled = False

    def run(self) -> Pieces:
        """Test values until every end is settled, and return the pieces of the set."""
        profile, tests = self.profile, self.tests
        profile.scan(abs(self._normal) + 1.5)
        for _ in range(_MOST_ROUNDS):
            height = profile.maxima.height
            if not (wanted := self._wanted()):
                sets.sharpen(profile, self.excess, 0.02 * self._near)
                wanted = self._wanted()
            if not wanted or len(tests.by_value) > _MOST_TESTS:
                break
            tests.run(wanted)
            cut_offs = [
                abs(x.cut_off(side, tests.tail)) for x in self._counted() for side in tests.sides
            ]
            profile.scan(float(np.ceil(min(max(cut_offs, default=0.0), 10) + 0.5)))
            if profile.maxima.height > height + 1e-3:  # the data's roots have all changed
                tests.by_value.clear()
        self.is_settled = not self._wanted(outermost=True)
        return sets.pieces(profile, self.excess())

    def excess(self) -> FloatArray:
        """Return how far each root in the table is beyond the cut-off that the tests give it."""
        profile, tests, counted = self.profile, self.tests, self._counted()
        roots = profile.roots
        roots = np.where(
            np.isnan(roots), np.copysign(np.inf, profile.estimate - profile.values), roots
        )
        places, excesses = self._positions([test.value for test in counted]), []
        for side in tests.sides:
            cut_offs = [test.cut_off(side, tests.tail) for test in counted]
            along = np.interp(profile.positions, places, cut_offs) if counted else self._normal
            excesses.append(side * roots - along)
        return np.asarray(np.max(excesses, axis=0))

    def errors(self) -> tuple[float, float]:
        """Return the Monte Carlo errors of the lowest and the highest limit."""
        profile, excess, errors = self.profile, self.excess(), []
        for upper in (False, True):
            ends = [x for x in sets.edges(profile, excess) if (x.outside > x.inside) == upper]
            end = ends[-upper] if ends else None
            if end is None or end.jump or not (test := self._nearest(end.value, self._counted())):
                errors.append(0.0)
                continue
            side = max(
                self.tests.sides,
                key=lambda side: side * test.root - test.cut_off(side, self.tests.tail),
            )
            error = max(law.cut_off_error(side, self.tests.tail) for law in test.usable)
            if self.tests.sampler.request.sampling == "sobol":
                error *= max(law.sobol_gain(side, self.tests.tail) for law in test.usable)
            moved = [self._moved(end, excess + shift, upper) for shift in (error, -error)]
            errors.append(abs(moved[1] - moved[0]) / 2)
        return errors[0], errors[1]

    def _moved(self, end: sets.Edge, excess: FloatArray, upper: bool) -> float:
        """Return where an end lies under another cut-off."""
        found = [piece[upper] for piece in sets.pieces(self.profile, excess)]
        return min(found, key=lambda value: abs(value - end.value), default=end.value)

    def _counted(self) -> list[ValueTest]:
        """Return the tests whose cut-offs are used, in order: all but pilots near full tests."""
        usable = sorted(
            (x for x in self.tests.by_value.values() if x.usable), key=lambda x: x.value
        )
        full = self._positions([test.value for test in usable if self.tests.is_full(test)])
        gaps = np.abs(self._positions([test.value for test in usable])[:, None] - full)
        is_alone = gaps.min(axis=1, initial=np.inf) > _BESIDE
        pairs = zip(usable, is_alone, strict=True)
        return [test for test, alone in pairs if alone or self.tests.is_full(test)]

    def _wanted(self, *, outermost: bool = False) -> dict[float, bool]:
        """Return the values to test next, each marked true if it needs all the resamples."""
        profile, tests, excess = self.profile, self.tests, self.excess()
        everything, wanted = list(tests.by_value.values()), {}
        full = [test for test in everything if tests.is_full(test) or not test.usable]
        rough = quantile_error(tests.pilot, tests.tail)
        ends = [edge.value for edge in sets.edges(profile, excess) if not edge.jump]
        for value in ends[:1] + ends[-1:] + ([] if outermost else ends[1:-1]):
            if self._distance(value, full) < self._near:
                continue
            pilot = self._nearest(value, [test for test in everything if test not in full])
            if pilot is not None and self._distance(value, [pilot]) < self._near:
                wanted[pilot.value] = True
            else:
                is_near = self._distance(value, everything) < _ERRORS * rough
                wanted[self._nearer_in(value)] = is_near or tests.pilot == tests.count
        for index in [] if outermost else self._close_calls(excess):
            value = self._nearer_in(float(profile.values[index]))
            others = [ValueTest(other, 0.0) for other in wanted]
            if self._distance(value, everything + others) > _BESIDE:
                wanted[value] = tests.pilot == tests.count
            elif (
                abs(excess[index]) < _ERRORS * rough
                and self._distance(value, full + others) > _BESIDE
            ):
                wanted[value] = True
        return dict(list(wanted.items())[:_MOST_AT_ONCE])

    def _close_calls(self, excess: FloatArray) -> list[int]:
        """Return the table's indices where the root nears the cut-off without crossing it."""
        positions, is_rejected = self.profile.positions, excess > 0
        gaps = np.abs(excess)
        # A neighbour beyond a jump is no nearer, however it lies.
        padded = np.pad(np.where(np.isfinite(gaps), gaps, np.inf), 1, constant_values=np.inf)
        crosses = np.pad((is_rejected[1:] != is_rejected[:-1]) & (np.diff(positions) < _BESIDE), 1)
        turns = (gaps < padded[:-2]) & (gaps <= padded[2:]) & ~crosses[:-1] & ~crosses[1:]
        return sorted(np.flatnonzero(turns & (gaps < _CLOSE_CALL)).tolist(), key=gaps.__getitem__)

    def _nearer_in(self, value: float) -> float:
        """Return a value nearer the fit on the same plateau, or else this one.

        The root has the same law there, and fits are easier.
        """
        profile, (position,) = self.profile, self._positions([value])
        alike = profile.values[np.abs(profile.positions - position) < self._near / 2]
        distances = np.abs(np.append(value, alike) - profile.constraint.centre)
        is_plateau = distances.min() < distances[0] / 2 and distances[0] > 10 * profile.scale
        return float(alike[distances.argmin() - 1]) if is_plateau else value

    def _positions(self, values: list[float]) -> FloatArray:
        """Return how far along the profile some values lie, in the root's units."""
        return np.interp(values, self.profile.values, self.profile.positions)

    def _nearest(self, value: float, tests: list[ValueTest]) -> ValueTest | None:
        return min(tests, key=lambda test: self._distance(value, [test]), default=None)

    def _distance(self, value: float, tests: list[ValueTest]) -> float:
        """Return the distance along the profile from a value to the nearest of these tests."""
        own, *others = self._positions([value, *(test.value for test in tests)])
        return float(np.abs(np.subtract(others, own)).min(initial=np.inf))
