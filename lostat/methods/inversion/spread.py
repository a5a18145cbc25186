"""A standard error for every resample from its own fit, with no nested simulation.

The variance of an estimate is measured at a few points around the fit, and regressed on them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.level_sets import LevelSets

# A regression is used if it leaves at most this share of the error of the last one that was.
_GAIN = 0.7
_MOST_CROSSED = 3
_EXACT = 1e-6
_RANK = 1e-8  # singular values under this share of the largest are zero
# In standard errors: how far the regression is taken, and about how far its points lie.
_FURTHEST, _SEEN = 100.0, 3.0


class Form(NamedTuple):
    """The form of a regression: the variance on θ or, with `logs`, its log on the coordinates.

    `squares` and `products` add quadratic terms and interactions.
    """

    logs: bool
    squares: bool
    products: bool


# A quadratic variance is exact for scales, variances and proportions, and for sums of them.
_FORMS = (
    Form(logs=True, squares=False, products=False),
    Form(logs=False, squares=True, products=False),
    Form(logs=True, squares=True, products=False),
    Form(logs=False, squares=True, products=True),
    Form(logs=True, squares=True, products=True),
)


class _Design:
    """The terms of one form: a row for each, and a column for each theta."""

    def __init__(self, form: Form, sets: LevelSets, points: FloatArray) -> None:
        self._form, self._coordinates, count = form, sets.coordinates, points.shape[1]
        self._origin = sets.coordinates.of(points[0])[:, None]
        self._units = np.where(sets.scales > 0, sets.scales, np.inf)[:, None]
        self._crossed = [(j, k) for j in range(count * form.products) for k in range(j)]
        self.at_points = self.terms(points, _FURTHEST).T

    def terms(self, thetas: FloatArray, furthest: float) -> FloatArray:
        """Return the regression's terms at each theta, with distances cut at `furthest`."""
        count, squares = thetas.shape[1], self._form.squares
        terms = np.empty((1 + count * (1 + squares) + len(self._crossed), len(thetas)))
        terms[0], linear = 1.0, terms[1 : count + 1]
        np.subtract(self._coordinates.of(thetas).T, self._origin, out=linear)
        linear /= self._units
        np.fmin(np.fmax(linear, -furthest, out=linear), furthest, out=linear)
        if squares:
            np.square(linear, out=terms[count + 1 : 2 * count + 1])
        for row, (j, k) in enumerate(self._crossed, 2 * count + 1):
            np.multiply(linear[j], linear[k], out=terms[row])
        return terms

    @cached_property
    def _inverse(self) -> FloatArray:
        return np.asarray(np.linalg.pinv(self.at_points, _RANK))

    def coefficients(self, variances: FloatArray, floored: FloatArray) -> FloatArray:
        """Regress the log variances on the terms, or the variances with weights 1 / `floored`²."""
        if self._form.logs:
            return self._inverse.dot(np.log(floored))
        design, response = self.at_points / floored[:, None], variances / floored
        return np.asarray(np.linalg.lstsq(design, response, _RANK)[0])

    def error(self, variances: FloatArray, floored: FloatArray) -> float:
        """Return the leave-one-out error of the regression, in the log of the standard error."""
        if self._form.logs:
            hat, response = self.at_points @ self._inverse, np.log(floored)
        else:
            design, response = self.at_points / floored[:, None], variances / floored
            hat = design @ np.linalg.pinv(design, _RANK)
        residuals = (response - hat @ response) / np.maximum(1 - hat.diagonal(), 0.02)
        # The variance's residuals are relative, so either way half is the error of log s.
        return math.sqrt(residuals @ residuals / len(residuals)) / 2


class SpreadRegression:
    """Regresses an estimate's variance on θ, over `points`, the first of which is the fit."""

    def __init__(self, sets: LevelSets, flat: LevelSets, points: FloatArray) -> None:
        self._sets, self._flat, self._points = sets, flat, points
        self._designs: dict[Form, _Design] = {}

    def best_form(self, variances: FloatArray) -> tuple[Form, float] | None:
        """Return the last form to cut the leave-one-out error by 30%, with its error, or None."""
        if not mostly_positive(variances):
            return None
        floored = _floored(variances)
        best, needed = None, _GAIN * _log_spread(floored) / 2
        for form in _FORMS:
            if needed < _EXACT or (form.products and self._sets.rank > _MOST_CROSSED):
                break
            design = self._design(form)
            if len(variances) < design.at_points.shape[1] + 3:
                continue
            if (error := design.error(variances, floored)) < needed:
                best, needed = (form, error), _GAIN * error
        return best

    def fitted(
        self, form: Form, error: float, variances: FloatArray
    ) -> Callable[[FloatArray], FloatArray]:
        """Return the function that gives the standard error for each row of fits."""
        design, floored = self._design(form), _floored(variances)
        coefficients = design.coefficients(variances, floored)
        # The better the regression fits, the further it is trusted beyond the variances that were
        # seen. Where they hardly differ, it cannot know of any that differ much.
        low, high, misfit = min(floored.tolist()), max(floored.tolist()), max(error, 1e-9)
        seen = math.log(high / low) * min(0.5 + 0.05 * _log_spread(floored) / misfit, 20)
        trust = math.exp(min(1 + 0.06 / misfit, 8, seen))
        least, most, sunk_below = low / trust, high * trust, min(variances.tolist()) / 4

        def variance(fits: FloatArray, furthest: float) -> FloatArray:
            """Return each fit's predicted variance, extrapolating no further than `furthest`."""
            found = coefficients.dot(design.terms(fits, furthest))
            return np.exp(np.minimum(found, math.log(most))) if form.logs else found

        def errors(fits: FloatArray) -> FloatArray:
            """Return each fit's predicted standard error, kept within limits on extrapolation."""
            found = variance(fits, _FURTHEST)
            # Far out a parabola turns down, and an error near zero would swamp the tails.
            if error > _EXACT and len(sunk := (found < sunk_below).nonzero()[0]):
                found[sunk] = np.maximum(found[sunk], variance(fits[sunk], _SEEN) / 4)
            return np.sqrt(np.minimum(np.maximum(found, least), most))

        return errors

    def _design(self, form: Form) -> _Design:
        if form not in self._designs:
            sets = self._sets if form.logs else self._flat
            self._designs[form] = _Design(form, sets, self._points)
        return self._designs[form]


def mostly_positive(variances: FloatArray) -> bool:
    """Tell whether over half of the variances are above zero."""
    return 2 * int(np.count_nonzero(variances > 0)) > len(variances)


def _floored(variances: FloatArray) -> FloatArray:
    """Raise each variance to at least a hundredth of their median."""
    return np.maximum(variances, 0.01 * np.sort(variances).item(len(variances) // 2))


def _log_spread(variances: FloatArray) -> float:
    """Return the standard deviation of the logs, which for so few is quicker without NumPy."""
    logs = [math.log(variance) for variance in variances.tolist()]
    return math.dist(logs, [sum(logs) / len(logs)] * len(logs)) / math.sqrt(len(logs))
