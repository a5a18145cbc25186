"""Refinement: a maximization from the worst trial point (Xiong 2017, eq. 5.3, 5.8 and §7).

Every point is evaluated on the same random numbers, so the objective is a fixed function. It has
steps, so the optimiser uses no derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.local.search import Search
from lostat.methods.parametric.model import Model

# The optimiser stops when it has placed the optimum to this fraction of the box's width.
_TOLERANCE = 0.02


def refine(
    model: Model,
    search: Search,
    rows: FloatArray,
    evaluate: Callable[[Search, FloatArray], FloatArray],
    goals: Sequence[tuple[int, float]],
) -> tuple[Search, FloatArray]:
    """Maximize ``sign * rows[:, column]`` over the box, for each (column, sign) in `goals`.

    Return the search and the rows, with any better point appended to both.
    """
    converged = True
    for column, sign in goals:
        maximization = _Maximization(model, search, rows, evaluate, column, sign)
        converged &= maximization.run()
        if maximization.found is not None:
            point, row = maximization.found
            search = replace(search, points=np.vstack([search.points, point]))
            rows = np.vstack([rows, row])
    if not converged:
        text = "the refinement stopped before it converged, so the box may hold a worse point"
        search = replace(search, notes=(*search.notes, note(text)))
    return search, rows


class _Maximization:
    """One maximization, in coordinates that run from 0 to 1 across the box."""

    def __init__(
        self,
        model: Model,
        search: Search,
        rows: FloatArray,
        evaluate: Callable[[Search, FloatArray], FloatArray],
        column: int,
        sign: float,
    ) -> None:
        self._engine, self._search, self._evaluate = search.engine(model), search, evaluate
        self._column, self._sign = column, sign
        space = search.engine(model).space
        self._low = np.maximum(search.box[0], space.low)
        self._high = np.minimum(search.box[1], space.high)
        self._free = np.flatnonzero(self._low < self._high)
        start = int(np.argmax(sign * rows[:, column]))
        self._start, self._best = search.points[start], sign * rows[start, column]
        width = (self._high - self._low)[self._free]
        self._position = np.clip((self._start - self._low)[self._free] / width, 0, 1)
        self._seen: dict[bytes, float] = {}
        self.found: tuple[FloatArray, FloatArray] | None = None

    def _loss(self, position: FloatArray) -> float:
        """Return minus the objective, which is computed once for each position."""
        key = position.tobytes()
        if key not in self._seen:
            self._seen[key] = -self._value(position)
        return self._seen[key]

    def _value(self, position: FloatArray) -> float:
        """Return the objective at a position, and keep the point if it is the best so far."""
        point, free, search = self._start.copy(), self._free, self._search
        point[free] = (1 - position) * self._low[free] + position * self._high[free]
        admitted = self._engine.admit(point, (self._low, self._high), search.rng())
        if admitted is None:
            return -np.inf
        row = self._evaluate(search, admitted[None])[0]
        value = float(self._sign * row[self._column])
        if value > self._best:
            self._best, self._position, self.found = value, position.copy(), (admitted, row)
        return -np.inf if np.isnan(value) else value

    def run(self) -> bool:
        """Maximize by Nelder and Mead's method, and tell whether it converged."""
        from scipy.optimize import minimize

        dimension = len(self._free)
        if not dimension or not np.isfinite(self._best):
            return True
        # The optimum is most often on a face, which a simplex is slow to reach.
        for axis in range(dimension):
            for face in (0.0, 1.0):
                self._loss(np.where(np.arange(dimension) == axis, face, self._position))
        steps = np.diag(np.where(self._position < 0.5, 0.25, -0.25))
        options = {
            "initial_simplex": np.vstack([self._position, self._position + steps]),
            "xatol": _TOLERANCE,
            "fatol": np.inf,
            "maxfev": min(100 * dimension, 2000),
        }
        bounds = [(0, 1)] * dimension
        with np.errstate(invalid="ignore"):  # the optimiser subtracts infinite losses
            result = minimize(
                self._loss, self._position, method="Nelder-Mead", bounds=bounds, options=options
            )
        return bool(result.success)
