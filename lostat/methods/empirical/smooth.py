"""The profile empirical likelihood of a smooth target that estimating equations define."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.empirical import solver
from lostat.methods.empirical.calibration import Asymptotic, bartlett_factor, curvature_term
from lostat.methods.empirical.inference import Overidentification, Profile
from lostat.methods.empirical.nuisance import Minimum, Problem
from lostat.methods.empirical.roots import solve_equations
from lostat.methods.numerics.crossing import crossing
from lostat.methods.numerics.derivatives import hessian, jacobian
from lostat.methods.numerics.sets import accepted

Function = Callable[[FloatArray], FloatArray]
_FREE = np.zeros(0)
# Trial parameters may leave the domain of a user's function; the optimiser then steps back.
quietly = np.errstate(all="ignore")


@dataclass(frozen=True, eq=False)
class Composed:
    """A function of θ as a function of u, where θ = center + axes @ u."""

    function: Function
    center: FloatArray
    axes: FloatArray

    def __call__(self, u: FloatArray) -> FloatArray:
        return self.function(self.center + self.axes @ u)


def no_target(u: FloatArray) -> FloatArray:
    """Return an empty target, which constrains nothing."""
    return _FREE


def _standardized(
    target: Function, center: FloatArray, inverse: FloatArray, u: FloatArray
) -> FloatArray:
    """Return the target's distance from `center` in standard units, or NaN where it fails."""
    try:
        return inverse @ (target(u) - center)
    except (ArithmeticError, ValueError):  # `math` and `linalg` raise in place of NaN
        return np.full(len(center), math.nan)


def rounding(center: FloatArray, axes: FloatArray) -> float:
    """The rounding error of `center`, in the standard errors that `axes` gives."""
    errors = np.abs(axes).sum(axis=1)
    return 2.0**-52 * float(np.max(np.abs(center[errors > 0]) / errors[errors > 0], initial=1.0))


def unconstrained(problem: Problem, u: FloatArray) -> Minimum | None:
    """Minimise −2 log R from u with the target free. Return None if that fails."""
    free = replace(problem, target=no_target)
    start = free.point(u)
    if start is None:  # the adjusted statistic is finite everywhere, and leads into the hull
        helper = replace(free, adjusted=True)
        guide = helper.minimize(helper.point(u), _FREE)
        start = None if guide is None else free.point(guide.point.u)
    found = free.minimize(start, _FREE)
    return found and found._replace(value=problem.target(found.point.u))


class SmoothProfile(Profile):
    """The profile −2 log R of a smooth target, for a `Problem` whose estimate is at u = 0.

    The first `identified` of the `count` coordinates of u are in standard errors. The equations say
    nothing about the others.
    """

    impossible = "the optimiser found no positive weights on the data that give this value"
    can_split = True

    @quietly
    def __init__(self, problem: Problem, count: int, identified: int) -> None:
        zero = np.zeros(count)
        self.anchor = problem.target(zero)
        slopes = jacobian(problem.target, zero, problem.step).T
        if not (np.isfinite(self.anchor).all() and np.isfinite(slopes).all()):
            raise ValueError(f"the target must be finite around its estimate; got {self.anchor}")
        self.size = len(self.anchor)
        normals, self.axes, kept = solver.span(slopes)
        lengths = np.abs(self.axes).sum(axis=1)
        if len(kept) < self.size or np.any(np.diag(self.axes) < 1e-7 * lengths):
            raise ValueError(
                "the target is flat at the estimate, or its components depend on each other, "
                "so −2 log R has no χ² law"
            )
        self.inverse = np.linalg.inv(self.axes).astype(np.float64)
        self.problem = replace(
            problem,
            target=partial(_standardized, problem.target, self.anchor, self.inverse),
            noise=max(problem.noise, rounding(self.anchor, self.axes)),
        )
        origin = unconstrained(self.problem, zero)
        if origin is None:
            raise RuntimeError("the optimiser found no maximum of the empirical likelihood")
        self.origin = origin
        self.n = origin.point.scores.shape[1] - problem.adjusted
        loose = np.linalg.svd(normals[:, identified:], compute_uv=False)
        self.df = self.size - int(np.sum(loose > 1e-5))
        if self.df == 0:
            raise ValueError("the equations do not restrict the target: they fit any value of it")
        self.center = self.anchor if self.df == self.size else None
        if self.center is None:
            self.notes = ("the equations do not determine the target, so it has no estimate",)
        surplus = len(solver.span(origin.point.scores).kept) - identified
        if surplus > 0:
            pvalue = Asymptotic(surplus).pvalue(origin.statistic, "two-sided")
            self.overidentification = Overidentification(origin.statistic, surplus, pvalue)

    def _ratio(self, found: Minimum | None) -> float:
        """Return −2 log R of a constrained optimum, less that of the estimate."""
        if found is None:
            return math.inf
        if found.statistic < self.origin.statistic - 1e-6 - 100 * self.problem.noise:
            raise RuntimeError(
                "the estimate is only a local maximum of the empirical likelihood; "
                "try another start"
            )
        return max(found.statistic - self.origin.statistic, 0.0)

    @quietly
    def test(self, value: FloatArray) -> tuple[float, FloatArray | None]:
        problem, origin, goal = self.problem, self.origin, self.inverse @ (value - self.anchor)
        found = problem.improve(origin, problem.follow(origin, goal), goal)
        found = found or problem.detour(origin, goal)
        if found and found.point.solution.denominators.max() * problem.tolerance(goal) > 0.5:
            found = None  # so small a weight is what the tolerance leaves of zero: the hull's edge
        return self._ratio(found), found and found.point.solution.weights

    @quietly
    def radius(self, direction: FloatArray, threshold: float) -> float:
        if self.problem.adjusted and threshold >= solver.adjusted_ceiling(self.n):
            return math.inf
        cap = self.origin.statistic + 4 * threshold + 10
        reached, start = 0.0, self.origin

        def along(base: float, more: float) -> float:
            """Return the statistic at radius ``base + more``, and record the furthest accepted."""
            nonlocal reached, start
            r = base + more
            found = self.problem.follow(start, r * direction, cap)
            statistic = self._ratio(found)
            if found and r > reached and statistic <= threshold:
                reached, start = r, found
            return statistic

        for _ in range(10):
            base = reached
            r = base + crossing(partial(along, base), threshold, 1e6)
            if r >= 1e6:
                return math.inf
            better = self.problem.improve(self.origin, start, r * direction)
            if better is None or better.statistic > start.statistic - 1e-6:
                return r
            reached, start = r, better  # another branch is more likely here, and goes further
        raise RuntimeError("the optimiser keeps finding new optima of the empirical likelihood")

    @quietly
    def gaps(self, threshold: float, limits: list[float]) -> list[tuple[float, float]]:
        if self.problem.adjusted and threshold >= solver.adjusted_ceiling(self.n):
            return []

        def excess(value: float) -> float:
            """Return √(−2 log R) at `value` less √threshold, which is positive if rejected."""
            return math.sqrt(min(self.statistic(np.array([value])), 1e6)) - math.sqrt(threshold)

        unit, steps = self.axes[0, 0], np.geomspace(0.1, 1e4, 16)
        beside = np.add.outer(
            [end for end in limits if math.isfinite(end)], [-1e-3 * unit, 1e-3 * unit]
        )
        grid = np.r_[self.anchor + unit * np.r_[-steps, 0, steps], beside.ravel()]
        try:
            pieces = accepted(excess, grid.tolist())
        except RuntimeError:  # with its far side unknown, a gap stays in the set
            return []
        return [(left.high, right.low) for left, right in pairwise(pieces)]

    @quietly
    def comes_back(self, direction: float, threshold: float) -> bool:
        problem, goal = self.problem, np.array([direction * 1e4])
        try:
            start = problem.point(problem.project(self.origin.point.u, goal, self.origin.metric))
            found = problem.minimize(start, goal)
        except (ArithmeticError, ValueError, RuntimeError):  # so far out, nothing need be defined
            return False
        if found is None or found.statistic - self.origin.statistic > threshold:
            return False
        return self.radius(np.array([-direction]), threshold) == math.inf

    def cell_volume(self) -> float:
        return math.inf if self.center is None else super().cell_volume()

    @quietly
    def bartlett(self) -> float:
        if self.overidentification or self.center is None:
            raise ValueError(
                "calibration='bartlett' needs equations that determine the target exactly; "
                "use calibration='bootstrap'"
            )
        problem, (u, scores, _) = self.problem, self.origin.point
        slopes = jacobian(problem.scores, u, problem.step)
        _, factor, kept = solver.span(scores)
        whiten = np.linalg.inv(factor[kept]) @ np.eye(len(scores))[kept]
        response = -np.linalg.pinv(whiten @ slopes.mean(axis=2).T, rcond=1e-7) @ whiten
        influence = response @ scores
        normals = jacobian(problem.target, u, problem.step).T

        def second_order(k: int) -> FloatArray:
            """Return the second-order term of target component k, as `curvature_term`'s `left`."""
            pull = normals[k] @ response

            def bent(v: FloatArray) -> float:
                """Return target component k at v, plus its change in a Newton step from v."""
                return float(problem.target(v)[k] + pull @ problem.scores(v).mean(axis=1))

            return pull @ slopes + hessian(bent, u, problem.step) @ influence / 2

        white = normals @ influence / math.sqrt(self.n)
        left = np.array([second_order(k) for k in range(self.size)]) / math.sqrt(self.n)
        return bartlett_factor(white) + curvature_term(white, left, influence)

    @quietly
    def resample(self, rng: np.random.Generator, count: int) -> FloatArray:
        return np.array([self._resample_once(rng) for _ in range(count)])

    def _resample_once(self, rng: np.random.Generator) -> float:
        """Return one bootstrap statistic, signed, or NaN if the optimiser fails."""
        if self.overidentification:
            # Only under the fitted weights do all the equations hold (Brown and Newey 2002).
            weights = 1 / self.origin.point.solution.denominators[: self.n]
            rows = rng.choice(self.n, self.n, p=weights / weights.sum())
        else:
            rows = rng.integers(self.n, size=self.n)
        problem = replace(self.problem, rows=rows)
        try:
            u = solve_equations(problem.scores, self.origin.point.u)[0]
            origin = unconstrained(problem, u)
            if origin is None:
                return math.nan
            found = problem.follow(origin, self.origin.value)
        except (RuntimeError, ValueError):
            return math.nan
        statistic = math.inf if found is None else max(found.statistic - origin.statistic, 0.0)
        return math.copysign(statistic, origin.value[0])
