"""The maximizer: many objectives at once, in a box, each with or without one constraint.

Newton's method does the work, and Nelder–Mead takes over where that stalls. A row is one objective,
and its result does not depend on the other rows. A frame is a matrix whose columns are steps of
about one standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.numerics.constraint import Constraint
from lostat.methods.numerics.differences import NO_HESSIANS, Expansion, Rows, differentiate
from lostat.methods.numerics.simplex import nelder_mead
from lostat.methods.numerics.trust_region import (
    CONVERGED,
    FLAT,
    INFEASIBLE,
    LONGEST,
    STALLED,
    UNFINISHED,
    State,
    advance,
)

AT_KINK = 5  # a status beside those of `trust_region`: Nelder–Mead has converged
_QUASI_NEWTON_ITERATIONS = 50
_FIRST_RADIUS = 3.0  # standard errors
# A search stops if this many iterations raise the objective by under this many tolerances.
_PATIENCE, _LEAST_PROGRESS = 10, 100
_NO_NORMALS = np.empty((0, 0))


class Objective:
    """A function for each row, such as the log likelihood of each of a stack of data sets.

    Attributes
    ----------
    box : ndarray
        Three rows: the coordinates' lower bounds, their upper bounds, and their typical sizes.
    expand : callable or None
        ``expand(points, rows, frames, noise)`` gives the values, with gradients and Hessians along
        the columns of the frames. If it is None, finite differences are used.
    """

    box: FloatArray
    expand: Callable[[FloatArray, Rows, FloatArray, FloatArray], Expansion] | None = None

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        """Return each row's value at its point: −∞ if impossible, and NaN if not defined."""
        raise NotImplementedError


@dataclass(frozen=True)
class Optima:
    """The results of many maximizations, a row for each.

    `points` are the maximizers, `values` the objective at them, `frames` their frames, and `slopes`
    the constraint's Lagrange multipliers. `status` is a code of `trust_region`, or `AT_KINK`.
    """

    points: FloatArray
    values: FloatArray
    frames: FloatArray
    slopes: FloatArray
    status: NDArray[np.int64]

    @property
    def settled(self) -> NDArray[np.bool_]:
        """Which rows converged: at a smooth maximum, on a plateau, or by Nelder–Mead."""
        return np.asarray((self.status == CONVERGED) | (self.status == FLAT) | self.at_kink)

    @property
    def at_kink(self) -> NDArray[np.bool_]:
        """Which rows were finished by a converged Nelder–Mead search, usually at a kink."""
        return np.asarray(self.status == AT_KINK)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    def __setitem__(self, which: Any, other: Self) -> None:
        for each in fields(self):
            getattr(self, each.name)[which] = getattr(other, each.name)

    def joined(self, other: Self) -> Self:
        """Return these rows followed by the other's."""
        parts = ((getattr(self, x.name), getattr(other, x.name)) for x in fields(self))
        return type(self)(*map(np.concatenate, parts))

    def improve(self, which: Rows, other: Self, margin: float = 0.0) -> NDArray[np.bool_]:
        """Replace rows `which` by `other`'s where those are higher by `margin`, and tell which are.

        An unsettled row is also replaced by a settled one that ties with it, to within 1e-4. The
        returned mask leaves such ties out.
        """
        mine = np.nan_to_num(self.values[which], nan=-np.inf, neginf=-np.inf)
        confirms = other.settled & ~self.settled[which] & (other.values > mine - 1e-4)
        higher = other.values > mine + margin
        self[which[higher | confirms]] = other[higher | confirms]
        return np.asarray(higher)


@np.errstate(all="ignore")  # a search leaves the domain of a function, and steps back
def maximize(
    objective: Objective,
    starts: FloatArray,
    rows: Rows,
    frames: FloatArray | None = None,
    *,
    constraint: Constraint | None = None,
    tolerance: float = 1e-9,
    iterations: int = 100,
    quasi_newton: bool = False,
    finish: bool = True,
    has_kinks: bool = False,
) -> Optima:
    """Maximize from each start the objective of its row.

    Parameters
    ----------
    frames : ndarray, optional
        For each start or for all, a matrix whose columns are moves of about one standard error.
    constraint : Constraint, optional
        The starts need not meet it.
    tolerance : float
        A search stops when a step would raise the objective by less than this.
    quasi_newton : bool
        Whether to try BFGS first, which needs good frames. Ignored if the objective has `expand`.
    finish : bool
        Whether to go on where the first method is stuck: by Newton's method, then by Nelder–Mead.
    has_kinks : bool
        Whether a FLAT result may be a ridge between kinks, which Nelder–Mead then finishes too.
    """
    count, size = starts.shape
    box = objective.box
    frames = np.broadcast_to(np.diag(box[2]) if frames is None else frames, (count, size, size))
    points, feasible = np.clip(starts, *box[:2]), np.arange(count)
    longest = LONGEST * np.maximum(np.abs(points), box[2])
    frames = frames / np.maximum((np.abs(frames) / longest[:, :, None]).max(axis=1), 1)[:, None]
    if constraint is not None:
        points, arrived = constraint.reach(points, frames, box)
        feasible = feasible[arrived]
    nothing = np.full(count, -np.inf), frames.copy(), np.zeros(count), np.full(count, INFEASIBLE)
    found = Optima(points, *nothing)

    def run_stage(search: Callable[..., Optima], which: Rows, *options: Any) -> Rows:
        """Search on from rows `which`, updating `found`. Return stuck rows, with frames reset."""
        if len(which):
            held = None if constraint is None else constraint.take(which)
            found[which] = search(objective, found[which], rows[which], held, tolerance, *options)
        status = found.status[which]
        stuck = which[(status == STALLED) | (status == UNFINISHED)]
        found.frames[stuck] = frames[stuck]  # a kink makes a frame collapse
        return stuck

    if quasi_newton and objective.expand is None:
        feasible = run_stage(_newton, feasible, min(iterations, _QUASI_NEWTON_ITERATIONS), False)
        if not finish:
            return found
    stuck = run_stage(_newton, feasible, iterations, True)
    if finish:
        level = feasible[(found.status[feasible] == FLAT) & has_kinks]
        found.frames[level] = frames[level]
        run_stage(_simplex, np.append(stuck[found.status[stuck] == STALLED], level))
    return found


@np.errstate(all="ignore")
def frames_at(
    objective: Objective, points: FloatArray, rows: Rows, frames: FloatArray
) -> FloatArray:
    """Fit guessed frames to the curvature at these points. A guess stays where that fails."""
    zeros = np.zeros(len(points))
    start = Optima(points, zeros, frames, zeros, zeros.astype(np.int64))
    found = _newton(objective, start, rows, None, np.inf, 8, True)
    return np.where(found.settled[:, None, None], found.frames, frames)


def _newton(
    objective: Objective,
    start: Optima,
    rows: Rows,
    constraint: Constraint | None,
    tolerance: float,
    iterations: int,
    second: bool,
) -> Optima:
    """Maximize by Newton's method in a trust region, or by BFGS unless `second`."""
    count, size = start.points.shape
    box, expand = objective.box, objective.expand
    gradients, normals, steps, restoring = np.zeros((4, count, size))
    state = State(
        points=start.points.copy(),
        values=np.full(count, -np.inf),
        frames=start.frames.copy(),
        gradients=gradients,
        curvatures=np.tile(np.eye(size), (count, 1, 1)),
        normals=normals,
        multipliers=np.zeros(count),
        trials=start.points.copy(),
        steps=steps,
        restoring=restoring,
        radii=np.full(count, _FIRST_RADIUS),
        gains=np.full(count, np.nan),
        noise=np.full(count, 1e-14),
        repeats=np.zeros(count, np.int64),
        status=np.zeros(count, np.int64),
    )
    work, active = np.empty((4, max(size + 1, 4), size)), np.arange(count)

    def restore_trials(which: Rows) -> NDArray[np.bool_]:
        """Move these rows' trial points onto the constraint, in place. Tell which are usable."""
        if constraint is None:
            return np.ones(len(which), bool)
        slopes = np.sqrt(np.square(normals[which]).sum(axis=1))
        arguments = state.trials[which], which, restoring[which], slopes, box
        state.trials[which], met = constraint.restore(*arguments)
        return met | np.isnan(state.gains[which])

    earlier = state.values.copy()
    for iteration in range(iterations):
        if iteration % _PATIENCE == 1:
            # On a curved ridge tiny increases can go on for ever, each one above the tolerance.
            creeps = state.values[active] < earlier[active] + _LEAST_PROGRESS * tolerance
            state.status[active[creeps]] = np.where(
                state.radii[active[creeps]] > 0.01, FLAT, STALLED
            )
            active, earlier = active[~creeps], state.values.copy()
            if not len(active):
                break
        met = restore_trials(active) if iteration else True
        trials, frames = state.trials.take(active, axis=0), state.frames.take(active, axis=0)
        at = trials, rows[active], frames, state.noise[active]
        if expand is None:
            values, slopes, hessians = differentiate(objective.values, *at, box, second=second)
        else:
            values, slopes, hessians = map(np.ascontiguousarray, expand(*at))
        held = _NO_NORMALS, NO_HESSIANS
        if constraint is not None:
            values = np.where(met, values, -np.inf)
            held = constraint.derivatives(at[0], active, *at[2:], box, second=second)
        found = values, slopes, hessians, *held
        advance(active, found, state, box, tolerance, expand is None, work)
        if not len(active := active[state.status[active] == UNFINISHED]):
            break
    state.status[active[state.radii[active] < 0.01]] = STALLED
    # The last step barely changes the objective, but doubles the digits of the point.
    last = np.flatnonzero(state.status == CONVERGED)
    if tolerance < 1e-7 and len(last):
        last = last[restore_trials(last)]
        state.points[last] = state.trials[last]
    is_level = np.square(state.multipliers[:, None] * normals).sum(axis=1) < 1e-13
    slopes = np.where(is_level, 0.0, state.multipliers)
    return Optima(state.points, state.values, state.frames, slopes, state.status)


def _simplex(
    objective: Objective, start: Optima, rows: Rows, constraint: Constraint | None, tolerance: float
) -> Optima:
    """Improve `start` in place by Nelder–Mead, in at most four passes, and return it.

    A simplex can collapse short of the maximum, so a row that improved gets a fresh one.
    """
    box, size = objective.box, start.points.shape[1]

    tolerance, left = max(10 * tolerance, 1e-9), np.arange(len(rows))
    if constraint is not None:
        moves, slopes = constraint.rising(
            start.points, left, start.frames, np.zeros(len(left)), box
        )

    def project_and_evaluate(points: FloatArray, which: Rows) -> tuple[FloatArray, FloatArray]:
        """Return the points moved into the box and onto the constraint, and their values or −∞."""
        points, met = np.clip(points, *box[:2]), np.ones(len(points), bool)
        if constraint is not None:
            points, met = constraint.restore(points, which, moves[which], slopes[which], box)
        values = objective.values(points, rows[which])
        return points, np.where(met & (values < np.inf), values, -np.inf)

    for width in (0.3, -0.1, 0.03, -0.3):
        offsets = width * start.frames[left].mT
        corners = start.points[left, None] + np.insert(offsets, 0, np.zeros(size), axis=1)
        best, _, settled = nelder_mead(
            lambda *at: project_and_evaluate(*at)[1], corners, left, tolerance=tolerance
        )
        points, values = project_and_evaluate(best, left)
        gains = values - start.values[left]
        start.points[left[gains > 0]], start.values[left[gains > 0]] = (
            points[gains > 0],
            values[gains > 0],
        )
        start.status[left] = np.where(settled, AT_KINK, UNFINISHED)
        if not len(left := left[gains > 30 * tolerance]):
            break
    start.slopes[:] = 0.0
    return start
