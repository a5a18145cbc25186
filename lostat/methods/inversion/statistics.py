"""Statistics for the hypothesis that the target is what it is at theta.

Each takes theta and some draws, and rises with the evidence that the target is greater.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.inversion.simulation import Draws, Sampler
from lostat.methods.inversion.spread import Form, SpreadRegression, mostly_positive
from lostat.methods.parametric.failures import are_finite, has_nan
from lostat.methods.parametric.level_sets import LevelSets


class Statistic(Protocol):
    """What the search asks of a statistic. The defaults suit one that is built on the estimate."""

    name: ClassVar[str]
    # Without sides, its large values reject on either.
    has_sides: ClassVar[bool] = True
    # Whether the user or the model gives it, as a function of the data themselves.
    is_given: ClassVar[bool] = False

    @property
    def has_poles(self) -> bool:
        """Whether the set may go on beyond a pole of the target."""
        return False

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray: ...

    def with_data(
        self, theta: FloatArray, value: float, observed: Draws, draws: Draws
    ) -> FloatArray:
        """Return the data's statistic, then the draws'. One pass gives them the same arithmetic."""
        extra = None
        if observed.extra is not None and draws.extra is not None:
            extra = np.concatenate([observed.extra, draws.extra])
        fits = np.concatenate([observed.fits.T, draws.fits.T], axis=1).T
        estimates = np.concatenate([observed.estimates, draws.estimates])
        return self(theta, value, Draws(fits, estimates, extra))

    @property
    def held_fit(self) -> Callable[[FloatArray], FloatArray] | None:
        """A function from theta to the data's fit with the target fixed at theta's, or None."""
        return None


class Difference(Statistic):
    """The estimate less the value. With no nuisance parameter this is Neyman's construction."""

    name = "estimate"

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        return draws.estimates - value


class ByModelsError(Statistic):
    """The estimate less the value, over the model's own standard error. 0/0 is taken as 0."""

    name = "estimate over standard_error"

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        assert draws.extra is not None
        difference = draws.estimates - value
        return np.divide(difference, draws.extra, out=difference, where=difference != 0)


@dataclass(frozen=True)
class UsersOwn(Statistic):
    """The user's `statistic`, which the sampler has worked out for each resample."""

    sampler: Sampler
    name = "statistic"
    has_sides = False
    is_given = True

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        assert draws.extra is not None
        return draws.extra

    def with_data(
        self, theta: FloatArray, value: float, observed: Draws, draws: Draws
    ) -> FloatArray:
        found = self.sampler.extra(self.sampler.engine.observed, theta, observed.fits)
        # From a fit that has diverged the search may go further than any arithmetic can follow.
        if math.isnan(found[0]) and are_finite(observed.fits):
            raise ValueError(f"the statistic is NaN for the data at the value {value:g}")
        return np.concatenate([found, self(theta, value, draws)])


class ModelsOwn(UsersOwn):
    """The model's `signed_statistic`, with its optional attributes."""

    name = "signed_statistic"
    has_sides = True

    @property
    def has_poles(self) -> bool:
        return bool(getattr(self.sampler.signed, "has_poles", False))

    @property
    def held_fit(self) -> Callable[[FloatArray], FloatArray] | None:
        held = getattr(self.sampler.signed, "held_fit", None)
        return held and partial(held, self.sampler.engine.data)


@dataclass(frozen=True)
class Studentized(Statistic):
    """The difference over a standard error that each resample gets from its own fit."""

    errors: Callable[[FloatArray], FloatArray]
    name = "studentized estimate"

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        return (draws.estimates - value) / self.errors(draws.fits)


@dataclass(frozen=True)
class Tangent(Statistic):
    """How far a fit lies above the target's level set through theta. For a ratio it is Fieller's.

    That is the fit's distance from the tangent plane, plus the target's excess over the value at
    the fit's projection on that plane. The second part is zero where level sets are flat. Without
    it the statistic would look pivotal at a sharp bend, where it is not, because the fit chooses
    theta.
    """

    flat: LevelSets
    regression: SpreadRegression | None = None
    form: tuple[Form, float] | None = None
    covariances: FloatArray | None = None  # of the fits, at each point of the regression
    name = "distance from the level set"

    @property
    def has_poles(self) -> bool:
        return True

    def __call__(self, theta: FloatArray, value: float, draws: Draws) -> FloatArray:
        coordinates, fits = self.flat.coordinates, draws.fits
        gradient = self.flat.gradient(point := coordinates.of(theta))
        variance = float(gradient.dot(normal := self.flat.covariance.dot(gradient)))
        if not 0 < variance < math.inf:
            return draws.estimates - value
        points, used = coordinates.of(fits), gradient != 0
        heights = (points - point)[:, used].dot(gradient[used])
        if len(theta) > 1:
            feet = points - np.outer(heights, normal / variance)
            bend = self.flat.engine.targets_or_nan(coordinates.thetas(feet)) - value
            heights += np.where(np.isfinite(bend), bend, 0.0)
        if has_nan(heights):  # of fits that have diverged
            heights = np.where(np.isnan(heights), draws.estimates - value, heights)
        if self.regression is None or self.form is None or self.covariances is None:
            return heights / math.sqrt(variance)
        variances = self.covariances.dot(gradient).dot(gradient)
        if not mostly_positive(variances):
            return heights / math.sqrt(variance)
        return heights / self.regression.fitted(*self.form, variances)(fits)
