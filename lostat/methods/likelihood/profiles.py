"""A user's log-likelihood: its maximum, its curvature, and its profile for one scalar target."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.arguments import Likelihood, quietly
from lostat.methods.numerics.derivatives import hessian, jacobian
from lostat.methods.numerics.maximize import FLAT, NO_MAXIMUM, HigherPeak, Peak, Surface


def _first_units(theta: FloatArray) -> FloatArray:
    return np.where(theta == 0, 1.0, np.abs(theta) / 10)


class Profile:
    """The maximum of a likelihood, and twice its fall when the target is held elsewhere.

    `scale` is roughly a standard error of the target, and `reach` as far as a search should go.
    `guess` is the user's own start, if the climb begins elsewhere.
    """

    @quietly
    def __init__(
        self, likelihood: Likelihood, start: FloatArray, guess: FloatArray | None = None
    ) -> None:
        self.likelihood, self.start = likelihood, start if guess is None else guess
        self.surface = Surface(likelihood, likelihood.low, likelihood.high)
        self.peak = self.surface.maximize(start, _first_units(start))
        theta, _, axes, units = self.peak
        if np.any(units < np.maximum(4 * np.spacing(np.abs(theta)), 1e-140)):
            raise RuntimeError(NO_MAXIMUM.format(theta.tolist()))
        self._check_rounding()
        self.estimate = likelihood.aim(theta)
        if not math.isfinite(self.estimate):
            raise ValueError(f"the target is {self.estimate} at the estimate, {theta.tolist()}")
        self.on_bounds = np.flatnonzero((theta == likelihood.low) | (theta == likelihood.high))
        unit = self._spread(np.diag(units), theta)
        if unit == 0:
            raise ValueError("the target does not change with the parameters")
        self.scale, self.reach = max(self._spread(axes, theta), unit), FLAT * unit
        self.bounds = (-math.inf, math.inf)
        if isinstance(k := likelihood.target, int):
            self.bounds = (float(likelihood.low[k]), float(likelihood.high[k]))
        # Each branch follows one local maximum over the other parameters as the target moves.
        self._branches = [{self.estimate: self.peak}]

    def _check_rounding(self) -> None:
        """A parameter that runs off to infinity can end on a spike made of rounding errors."""
        theta, value, _, units = self.peak
        for j, move in enumerate(1e-6 * np.diag(units)):
            falls = [value - self.surface(theta + times * move) for times in (-3, -2, -1, 1, 2, 3)]
            if sum(1e-3 < abs(fall) < math.inf for fall in falls) > 3:
                raise RuntimeError(
                    f"the optimiser ran to {theta[j]:.3g} in parameter {j}, where the "
                    "log-likelihood is mostly noise; give that parameter bounds"
                )

    def _spread(self, axes: FloatArray, point: FloatArray) -> float:
        center = self.likelihood.aim(point)

        def change(move: FloatArray) -> float:
            size = abs(self.likelihood.aim(self.surface.clip(point + move)) - center)
            return size if math.isfinite(size) else 0.0

        # The smaller side, because a target such as a ratio can explode on the other.
        sides = [sorted([change(axis), change(-axis)]) for axis in axes.T]
        return math.hypot(*(small or large for small, large in sides))

    @quietly
    def statistic(self, value: float) -> float:
        if value == self.estimate:
            return 0.0
        found = self._best(value)
        return math.inf if found is None else max(2 * (self.peak.value - found.value), 0.0)

    @quietly
    def reconsider(self, value: float) -> bool:
        """Maximise again from other starts, and tell whether the statistic has fallen."""
        if len(self.start) == 1 or not self.bounds[0] <= value <= self.bounds[1]:
            return False
        best, fallen = self._best(value), False
        for start in self._other_starts(best or self.peak):
            found = self._afresh(value, start)
            if found and (best is None or found.value > best.value + 1e-4):
                self._check_height(found)
                self._branches.append({value: found})
                best, fallen = found, True
        return fallen

    def _other_starts(self, near: Peak) -> Iterator[FloatArray]:
        """The user's guess, and each other parameter put on a bound or taken well off one."""
        yield self.start
        for j, bounds in enumerate(zip(self.surface.low, self.surface.high, strict=True)):
            for bound, inwards in zip(bounds, (1, -1), strict=True):
                if j == self.likelihood.target or math.isinf(bound):
                    continue
                moved = near.point.copy()
                moved[j] = bound + inwards * 4 * near.units[j] if moved[j] == bound else bound
                if self.surface(moved) > -math.inf:
                    yield self.surface.clip(moved)

    def _best(self, value: float) -> Peak | None:
        """The highest of the branches, each continued from its nearest solution."""
        if not self.bounds[0] <= value <= self.bounds[1]:
            return None
        low, high = sorted([value, self.estimate])
        for branch in self._branches:
            if value not in branch:
                # A solution from between here and the estimate has crossed no valley.
                inner = [v for v in branch if low <= v <= high] or list(branch)
                near = branch[min(inner, key=lambda v: abs(v - value))]
                found = self._solve(value, near.point, near.units)
                if found is None and len(self.start) > 1 and branch is self._branches[0]:
                    found = self._afresh(value, self.start)
                if found:
                    self._check_height(found)
                    branch[value] = found
        solutions = (branch[value] for branch in self._branches if value in branch)
        return max(solutions, key=lambda found: found.value, default=None)

    def _afresh(self, value: float, start: FloatArray) -> Peak | None:
        with suppress(RuntimeError):  # it is only a second opinion
            return self._solve(value, start, _first_units(start))
        return None

    def _solve(self, value: float, start: FloatArray, units: FloatArray) -> Peak | None:
        k = self.likelihood.target
        return (
            self._hold(k, value, start, units)
            if isinstance(k, int)
            else self._pull(value, start, units)
        )

    def _check_height(self, found: Peak) -> None:
        if found.value > self.peak.value + 1e-5 + 1e-12 * abs(found.value):
            raise HigherPeak(found.point)

    def _hold(self, k: int, value: float, near: FloatArray, units: FloatArray) -> Peak | None:
        """Maximise with θ_k fixed."""
        low, high = self.surface.low.copy(), self.surface.high.copy()
        low[k] = high[k] = value
        held, axes = Surface(self.likelihood, low, high), self.peak.axes
        starts = [near]
        if len(near) > 1 and axes[k].any():
            starts.append(near + axes @ axes[k] * ((value - near[k]) / (axes[k] @ axes[k])))
        if held(start := max(starts, key=held)) == -math.inf:
            # The support may depend on the parameters: see whether moving another restores it.
            others = np.delete(np.diag(units), k, axis=0)
            moves = (s * 4.0**j * move for j in range(20) for move in others for s in (1, -1))
            rescued = next((near + move for move in moves if held(near + move) > -math.inf), None)
            if rescued is None:
                return None
            start = rescued
        return held.maximize(held.clip(start), units)

    def _pull(self, value: float, point: FloatArray, units: FloatArray) -> Peak | None:
        """Maximise with a function of θ fixed, to a precision that suits the solution.

        On the way in from a ridge, the scale at the estimate is far too coarse.
        """
        usual = max(min(self.scale, self.reach / 1e4), abs(value - self.estimate) / 100)
        units, scale = self._local_scales(point, units)
        scale = max(scale, abs(value - self.likelihood.aim(point)) / 100)
        if not 0 < scale < usual / 300:
            units, scale = self.peak.units, usual
        for _ in range(20):
            if (found := self._constrain(value, point, units, scale)) is None:
                return None
            point = found.point
            units, finer = self._local_scales(point, found.units)
            if not 0 < finer < scale / 300:
                break
            scale = finer
        return found

    def _local_scales(self, point: FloatArray, guess: FloatArray) -> tuple[FloatArray, float]:
        """The parameters' scales at a point, and the target's."""
        units = self.surface.scales(point, guess)
        return units, self._spread(np.diag(units), point)

    def _constrain(
        self, value: float, point: FloatArray, units: FloatArray, scale: float
    ) -> Peak | None:
        """The method of multipliers, with the target's miss measured in units of `scale`."""
        multiplier, stiffness, previous = 0.0, 100.0, math.inf

        def penalized(theta: FloatArray) -> float:
            gap = (self.likelihood.aim(theta) - value) / scale
            if not abs(gap) < 1e100:
                return -math.inf
            return self.likelihood(theta) - gap * (multiplier + stiffness * gap / 2)

        surface, first = replace(self.surface, function=penalized), point
        while stiffness < 1e15:
            found = surface.maximize(point, units)
            if abs(self.likelihood.aim(found.point) - value) > 0.9 * scale * previous:
                # A weak penalty lets the fit run far out on a plateau, and none brings it back.
                found = max(found, surface.maximize(first, units), key=lambda peak: peak.value)
            point, gap = found.point, (self.likelihood.aim(found.point) - value) / scale
            multiplier += stiffness * gap
            if abs(gap) * (1 + abs(multiplier)) < 1e-5 * (1 + (self.peak.value - found.value) / 10):
                return found._replace(value=self.likelihood(point) - multiplier * gap)
            if self.peak.value - found.value > 1e6 and abs(gap) > previous / 2:
                break
            if abs(gap) > previous / 5:
                stiffness *= 30
            previous = abs(gap)
        return None

    @quietly
    def standard_error(self) -> float:
        """From the observed information and the delta method. Parameters on a bound stay there."""
        theta, value, axes, units = self.peak
        for j in self.on_bounds:
            moved = self.surface.clip(theta + np.outer([1, -1], np.eye(len(theta))[j] * units))
            if any(self.likelihood.aim(point) != self.estimate for point in moved):
                raise ValueError(
                    f"the estimate of parameter {j} is on its bound, {theta[j]:g}, where there is "
                    "no Wald interval; use ratio_interval"
                )
        step = self.surface.step(theta, axes, max(0.02, math.sqrt(2e-9 * abs(value))))
        # Moves that floats hold exactly, however far the estimate is from zero.
        moves = (theta[:, None] + step * axes) - theta[:, None]

        def differences(derivative: Callable, function: Callable) -> tuple[FloatArray, FloatArray]:
            zero = np.zeros(moves.shape[1])
            fine, coarse = (
                derivative(lambda u: function(theta + moves @ u), zero, h) for h in (1, 2)
            )
            return (4 * fine - coarse) / 3, coarse - fine

        curvature, error = differences(hessian, self.surface)
        if not (
            np.isfinite(curvature).all()
            and np.linalg.eigvalsh(-curvature)[0] > max(1e-3 * step**2, 20 * np.abs(error).max())
        ):
            raise ValueError(
                "the log-likelihood is flat or not smooth at its maximum, so there is no "
                "standard error; use ratio_interval"
            )
        slopes = differences(jacobian, self.likelihood.aim)[0] / self.scale
        variance = float(slopes @ np.linalg.solve(-curvature, slopes))
        if not 1e-10 < variance < math.inf:
            raise ValueError("the target has no slope at the estimate; use ratio_interval")
        return self.scale * math.sqrt(variance)
