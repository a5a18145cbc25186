"""A standard error for every resample from its own fit, with no nested simulation.

The variance of an estimate is measured at a few points around the fit, and regressed on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.terrain import Terrain

# A regression is used if it leaves at most this share of the error of the last one that was.
_FIRST_GAIN, _FURTHER_GAIN = 0.6, 0.75
_MOST_CROSSED = 3
_EXACT = 1e-6
# In standard errors: how far the regression is taken, and about how far its points lie.
_FURTHEST, _SEEN = 100.0, 3.0


class Form(NamedTuple):
    """What is regressed on what: the variance on the parameters, or its log on the coordinates."""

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


@dataclass(frozen=True)
class SpreadRegression:
    """Regressions over `points`, the first of which is the fit. `flat` has plain coordinates."""

    terrain: Terrain
    flat: Terrain
    points: FloatArray

    def best_form(self, variances: FloatArray) -> tuple[Form, float] | None:
        """Return the form that best predicts each point from the others, and its error in logs."""
        if not (variances > 0).sum() > len(variances) / 2:
            return None
        logs = np.log(_floored(variances)) / 2
        best, needed = None, _FIRST_GAIN * logs.std()
        for form in _FORMS:
            if needed < _EXACT or (form.products and self.terrain.rank > _MOST_CROSSED):
                break
            design, response = self._system(form, variances)
            if len(design) < design.shape[1] + 3:
                continue
            hat = design @ np.linalg.pinv(design, rcond=1e-8)
            residuals = (response - hat @ response) / np.maximum(1 - np.diag(hat), 0.02)
            # The variance's residuals are relative, so either way half is the error of log s.
            if (error := math.sqrt(np.mean(residuals**2)) / 2) < needed:
                best, needed = (form, error), _FURTHER_GAIN * error
        return best

    def fitted(
        self, form: Form, error: float, variances: FloatArray
    ) -> Callable[[FloatArray], FloatArray]:
        """Return the function that gives the standard error for each row of fits."""
        coefficients = np.linalg.lstsq(*self._system(form, variances), rcond=1e-8)[0]
        # The better the regression fits, the further it is trusted beyond the variances that were
        # seen. Where they hardly differ, it cannot know of any that differ much.
        logs, misfit = np.log(_floored(variances)), max(error, 1e-9)
        seen = np.ptp(logs) * min(0.5 + 0.05 * logs.std() / misfit, 20)
        trust = math.exp(min(1 + 0.06 / misfit, 8, seen))
        least, most = _floored(variances).min() / trust, variances.max() * trust

        def variance(fits: FloatArray, furthest: float) -> FloatArray:
            found = coefficients @ self._terms(form, fits, furthest)
            return np.exp(np.minimum(found, math.log(most))) if form.logs else found

        def errors(fits: FloatArray) -> FloatArray:
            found = variance(fits, _FURTHEST)
            # Far out a parabola turns down, and an error near zero would swamp the tails.
            if error > _EXACT and (sunk := found < variances.min() / 4).any():
                found[sunk] = np.maximum(found[sunk], variance(fits[sunk], _SEEN) / 4)
            return np.sqrt(np.minimum(np.maximum(found, least), most))

        return errors

    def _system(self, form: Form, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        design, floored = self._terms(form, self.points).T, _floored(variances)
        if form.logs:
            return design, np.log(floored)
        return design / floored[:, None], variances / floored

    def _terms(self, form: Form, thetas: FloatArray, furthest: float = _FURTHEST) -> FloatArray:
        """Return a row for each term of the regression, and a column for each theta."""
        terrain = self.terrain if form.logs else self.flat
        places, count = terrain.coordinates.of(thetas), thetas.shape[1]
        crossed = [(j, k) for j in range(count * form.products) for k in range(j)]
        terms = np.empty((1 + count * (1 + form.squares) + len(crossed), len(thetas)))
        terms[0], linear = 1.0, terms[1 : count + 1]
        np.subtract(places.T, terrain.coordinates.of(self.points[0])[:, None], out=linear)
        linear /= np.where(terrain.scales > 0, terrain.scales, np.inf)[:, None]
        np.fmin(np.fmax(linear, -furthest, out=linear), furthest, out=linear)
        if form.squares:
            np.square(linear, out=terms[count + 1 : 2 * count + 1])
        for row, (j, k) in zip(terms[2 * count + 1 :], crossed, strict=True):
            np.multiply(linear[j], linear[k], out=row)
        return terms


def _floored(variances: FloatArray) -> FloatArray:
    return np.maximum(variances, 0.01 * np.sort(variances)[len(variances) // 2])
