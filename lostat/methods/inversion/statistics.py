"""Statistics for the hypothesis that the target is what it is at theta.

Each takes theta and some draws, and rises with the evidence that the target is greater.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.simulation import Draws
from lostat.methods.inversion.spread import Form, SpreadRegression
from lostat.methods.parametric.terrain import Terrain


class Statistic(Protocol):
    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray: ...


def plain_difference(theta: FloatArray, value: float, draws: Draws) -> FloatArray:
    """The estimate less the value. With no nuisance parameter this is Neyman's construction."""
    return draws.estimates - value


def users_own(theta: FloatArray, value: float, draws: Draws) -> FloatArray:
    assert draws.extra is not None
    return draws.extra


def by_models_error(theta: FloatArray, value: float, draws: Draws) -> FloatArray:
    """The difference over the model's own standard error. Where that is zero, so may both be."""
    assert draws.extra is not None
    difference = draws.estimates - value
    with np.errstate(divide="ignore"):
        return np.divide(difference, draws.extra, out=difference, where=difference != 0)


@dataclass(frozen=True)
class Studentized:
    """The difference over a standard error that each resample gets from its own fit."""

    errors: Callable[[FloatArray], FloatArray]

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        return (draws.estimates - value) / self.errors(draws.fits)


@dataclass(frozen=True)
class Tangent:
    """How far a fit lies above the target's level set through theta. For a ratio it is Fieller's.

    That is its distance from the tangent plane, plus the height of the target at its foot on that
    plane. The second part is zero where level sets are flat. Without it the statistic would look
    pivotal at a kink or a sharp bend, where it is not, because the fit chooses theta.
    """

    flat: Terrain
    regression: SpreadRegression | None = None
    form: tuple[Form, float] | None = None
    covariances: FloatArray | None = None  # of the fits, at each point of the regression

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        gradient, fits = self.flat.gradient(theta), draws.fits
        normal = self.flat.covariance @ gradient
        variance = float(gradient @ normal)
        if not 0 < variance < math.inf:
            return draws.estimates - value
        with np.errstate(invalid="ignore"):
            heights = (fits - theta) @ gradient
            if len(theta) > 1:
                feet = (fits.T - np.multiply.outer(normal / variance, heights)).T
                bend = self.flat.engine.targets_or_nan(feet) - value
                heights += np.where(np.isfinite(bend), bend, 0.0)
        if (diverged := np.isnan(heights)).any():
            heights[diverged] = draws.estimates[diverged] - value
        if self.regression is None or self.form is None or self.covariances is None:
            return heights / math.sqrt(variance)
        variances = self.covariances @ gradient @ gradient
        if not (variances > 0).sum() > len(variances) / 2:
            return heights / math.sqrt(variance)
        return heights / self.regression.fitted(*self.form, variances)(fits)
