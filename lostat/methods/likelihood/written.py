"""Adapters that evaluate a user's log likelihood and target on stacks of θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Contrast, Coordinate, Likelihood, Target, in_blocks
from lostat.methods.likelihood.broadcasting import LAYOUTS, Layout, Stacked, Vectors
from lostat.methods.numerics.differences import Rows
from lostat.methods.parametric.stacks import Stack, drawn_parts

# Gives a user's function its argument, from θ in a layout.
Present = Callable[[FloatArray, Layout], Any]


class WrittenLikelihood(Likelihood):
    """A user's ``function(theta, data)``, which gives a log likelihood or terms to be summed.

    `data_sets` is a list, or a `Stack` if the function is vectorized: it then takes all the data
    sets at once, with either a row of θ for each or one θ for all.
    """

    is_plain = is_users = True

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        data_sets: Sequence[Any] | Stack,
        present: Present,
        near: FloatArray,
        box: FloatArray,
    ) -> None:
        self.box, self._function, self._present, self._data_sets = box, function, present, data_sets
        layouts, self._one_at_a_time = LAYOUTS, False
        if isinstance(data_sets, Stack):
            self._stack, layouts = data_sets.data, ("table", *LAYOUTS)
            if isinstance(self._stack, tuple):  # only its last item is stacked
                self._stack = (*map(_Shared, self._stack[:-1]), self._stack[-1])
        else:
            self._stack = _stacked(data_sets)
            layouts = layouts if self._stack is not None else ()
        parts = _stacked_parts(self._stack)
        self._width = sum(part[:1].size for part in parts) or 64  # about a data set's terms
        totals = (x.reshape(len(x), -1).sum(axis=1) for x in parts if x.dtype.kind in "biuf")
        order = np.argsort(sum(totals, np.zeros(1)))  # the extremes are likeliest to differ
        try:
            self._stacked = Stacked(self._call, near, box, layouts, order)
        except (IndexError, ValueError):
            if not isinstance(data_sets, Stack):
                raise
            self._one_at_a_time = True  # it takes no single θ, so pass a table of one row
            self._stacked = Stacked(self._call, near, box, layouts, order)

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return in_blocks(lambda *at: self._stacked(*at)[0][:, 0], points, rows, self._width)

    def _call(self, thetas: FloatArray, rows: Any, layout: Layout) -> tuple[FloatArray]:
        """Call the user's log likelihood in one layout, and sum its terms."""
        if layout != "one":
            terms = self._function(self._present(thetas, layout), self._taken(rows, layout))
            terms = np.asarray(terms, float)
            # A function that lists its terms puts them first.
            by_theta = terms.T if layout == "rows" else terms if terms.ndim < 3 else terms[..., 0].T
            return (by_theta.reshape(len(by_theta), -1).sum(axis=1),)
        if not isinstance(self._data_sets, Stack):
            data = self._data_sets[rows]
        else:
            data = self._taken(np.array([rows]), "table")
            thetas = thetas[None] if self._one_at_a_time else thetas
        return (np.asarray(self._function(self._present(thetas, "one"), data), float).sum(),)

    def _taken(self, rows: Rows, layout: Layout) -> Any:
        """Return these data sets, laid out to broadcast against θ."""

        def take(part: Any) -> Any:
            if isinstance(part, _Shared):
                return part.data
            part = np.asarray(part)[rows]
            if layout in ("table", "rows"):
                return part if layout == "table" else part.T
            part = part[:, None] if part.ndim == 1 else part
            return Vectors.of(part) if layout == "hidden" else part

        stack = self._stack
        if isinstance(stack, dict):
            return {key: take(part) for key, part in stack.items()}
        return tuple(map(take, stack)) if isinstance(stack, tuple) else take(stack)


@dataclass(frozen=True)
class _Shared:
    """A single data set, or a part that all have in common, which is passed as it is."""

    data: Any


def _stacked(data_sets: Sequence[Any]) -> Any:
    """Stack arrays, or the parts of tuples or dicts that differ. Return None for all else."""
    first = data_sets[0]
    if len(data_sets) == 1:
        return _Shared(first)
    if type(first) in (tuple, dict):
        keys = list(first) if isinstance(first, dict) else range(len(first))
        columns = ([each[key] for each in data_sets] for key in keys)
        parts = [_Shared(x[0]) if _are_alike(x) else _stacked(x) for x in columns]
        if not all(isinstance(part, np.ndarray | _Shared) for part in parts):
            return None
        return dict(zip(keys, parts, strict=True)) if isinstance(first, dict) else tuple(parts)
    try:
        stack = np.array(data_sets)
    except ValueError:  # ragged
        return None
    return stack if stack.dtype.kind in "biuf" and stack.ndim <= 2 else None


def _stacked_parts(stack: Any) -> list[np.ndarray]:
    """Return the arrays in a stack that have a row for each data set."""
    parts = stack if isinstance(stack, tuple) else drawn_parts(stack)
    return [np.asarray(x) for x in parts if x is not None and not isinstance(x, _Shared)]


def _are_alike(parts: list[Any]) -> bool:
    return all(part is parts[0] or np.array_equal(part, parts[0]) for part in parts)


class WrittenTarget:
    """A user's target of one θ, applied to a stack. Its vectorization is probed around `near`."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        present: Present,
        near: FloatArray,
        box: FloatArray,
        layouts: Sequence[Layout] = LAYOUTS,
    ) -> None:
        self.function, self._present = function, present
        self._stacked = Stacked(self._call, near, box, layouts)

    def __call__(self, thetas: FloatArray) -> FloatArray:
        thetas = np.asarray(thetas, dtype=float)
        flat = thetas.reshape(-1, thetas.shape[-1])
        values, fitted = np.full(len(flat), np.nan), np.arange(len(flat))
        if np.isnan(flat).any():
            fitted = np.flatnonzero(~np.isnan(flat).any(axis=1))
        with np.errstate(all="ignore"):
            values[fitted] = self._stacked(flat.take(fitted, axis=0), fitted)[0][:, 0]
        return values.reshape(thetas.shape[:-1])

    def _call(self, thetas: FloatArray, rows: Any, layout: Layout) -> tuple[Any]:
        """Call the user's target in one layout, and check that one θ gives one number."""
        value = self.function(self._present(thetas, layout))
        if layout == "one" and (np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf"):
            raise ValueError(f"target must return one number; got {np.asarray(value).tolist()!r}")
        return (value,)


@np.errstate(all="ignore")
def simplified(target: WrittenTarget, near: FloatArray, box: FloatArray) -> Target:
    """Return a `Coordinate` or `Contrast` if the target proves linear, or else the target."""
    rng, size = np.random.default_rng(0), len(near)
    moves = rng.standard_normal((64, size)) * 10 ** rng.uniform(-3, 6, (64, size))
    probes = np.clip(np.where(near == 0, 1, near) * moves + near * (moves > 0), *box[:2])
    try:
        weights = target(np.eye(size))
        if not (np.isfinite(weights).all() and weights.any()):
            return target
        errors = np.abs(target(probes) - probes @ weights)
    except Exception:  # it was not written for such values
        return target
    if not (errors <= 1e-13 * np.abs(probes) @ np.abs(weights)).all():
        return target
    is_one = np.count_nonzero(weights) == weights.sum() == 1
    return Coordinate(int(weights.argmax())) if is_one else Contrast(weights)
