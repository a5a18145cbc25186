"""The shapes that the smoothers accept and return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.pairing import warn_if_reordered


@dataclass(frozen=True)
class Inputs:
    """The sample and the points as matrices, and the shapes in which the caller gave them."""

    x: FloatArray
    points: FloatArray
    flat: bool  # x came as a vector
    single: bool  # `at` was one point, not a list of them

    def per_point(self, values: np.ndarray) -> Any:
        """Drop the first axis if a single point was asked for."""
        if not self.single:
            return values
        return values[0].item() if values.ndim == 1 else values[0]

    def per_predictor(self, values: FloatArray) -> Any:
        """Drop the last axis if x was a vector."""
        if not self.flat:
            return values
        return float(values[0]) if values.ndim == 1 else values[..., 0]

    @property
    def at(self) -> Any:
        return self.per_point(self.per_predictor(self.points.copy()))

    def describe(self, chosen: np.ndarray) -> str:
        """Name the chosen points in a message."""
        first = ", ".join(f"{value:.6g}" for value in self.points[np.argmax(chosen)])
        others = int(chosen.sum()) - 1
        place = f"x = {first}" if self.x.shape[1] == 1 else f"x = ({first})"
        return place + (f" and {others} other point{'s' * (others > 1)}" if others else "")

    def refuse_empty_windows(self, empty: np.ndarray) -> None:
        """Raise an error that names the points whose window holds no observation."""
        if empty.any():
            raise ValueError(
                f"the window is empty at {self.describe(empty)}: no observation lies within the "
                "bandwidth; widen it, or use kernel='gaussian'"
            )


def check_inputs(x: ArrayLike, at: ArrayLike | None) -> Inputs:
    """Check the predictors, one row for each observation, and the points to estimate at."""
    sample = finite_array("x", x, ndim=(1, 2))
    flat = sample.ndim == 1
    sample = sample.reshape(len(sample), -1)
    if at is None:
        return Inputs(sample, sample, flat, False)
    d = sample.shape[1]
    points = finite_array("at", _in_order(at, x), ndim=(0, 1, 2))
    if (points.ndim == 2 or d > 1) and points.shape[-1:] != (d,):
        raise ValueError(
            f"x has {d} column(s), so each point of `at` needs as many; got shape {points.shape}"
        )
    return Inputs(sample, points.reshape(-1, d), flat, points.ndim == (0 if d == 1 else 1))


def _in_order(at: Any, x: Any) -> Any:
    """Match labelled points to the columns of a DataFrame by name, not by position."""
    columns = list(getattr(x, "columns", ()))
    if len(columns) < 2 or not hasattr(at, "axes"):
        return at
    labels = list(at.axes[-1])
    if labels == columns or set(labels).isdisjoint(columns):
        return at
    if set(labels) != set(columns):
        raise ValueError(f"x has the columns {columns}, but `at` has {labels}")
    return at.loc[:, columns] if at.ndim == 2 else at.loc[columns]


def check_response(x: ArrayLike, y: ArrayLike, inputs: Inputs) -> FloatArray:
    """Check that there is one response for each observation."""
    response = finite_array("y", y)
    if len(response) != len(inputs.x):
        raise ValueError(f"x has {len(inputs.x)} observations but y has {len(response)}")
    warn_if_reordered("x", x, y)
    return response


def check_independent_columns(x: FloatArray) -> None:
    """Refuse predictors that determine no line however wide the window."""
    centered = x - x[0]
    sizes = np.abs(centered).max(axis=0)
    if not sizes.all() or np.linalg.matrix_rank(centered / sizes, rtol=1e-10) < x.shape[1]:
        raise ValueError(
            "x is rank-deficient: a predictor is constant or a linear function of the others, so "
            "no local line is determined; drop it (the intercept is built in)"
        )
