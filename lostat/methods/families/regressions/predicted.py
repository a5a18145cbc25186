"""Regressions on one or more linear predictors, which the core fits by maximum likelihood.

A subclass gives each observation's log likelihood, with its derivatives in the predictors, and a
simulator. The chain rule to the coefficients is here.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from lostat.core.arguments import FloatArray
from lostat.methods.families.base import Family
from lostat.methods.families.draws import open_uniforms
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.basis import BasisLikelihood
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.likelihood.base import Likelihood, Target
from lostat.methods.likelihood.maxima import Maxima, first_row
from lostat.methods.numerics.differences import Expansion, Rows
from lostat.methods.numerics.maximize import maximize

# Each observation's log likelihood, its first derivative in each linear predictor η, and the lower
# triangle of its second derivatives. Every array has the shape (data sets, observations).
Terms: TypeAlias = tuple[FloatArray, list[FloatArray], list[list[FloatArray]]]
_BLOCK = 2**13  # observations at a time, to stay in the cache


class Predicted(Regression):
    """A regression on one or more linear predictors.

    θ is the coefficients of each of the `parts` in turn, and all of them are listed by default.

    A parameter that all observations share is a part with one column of ones. A point holds the
    coordinates in each part's orthogonal basis.
    """

    has_own_fit, is_concave = False, True
    fit = Family.fit

    def __init__(
        self, parts: Sequence[Predictors], offsets: Sequence[FloatArray | float], start: FloatArray
    ) -> None:
        self.parts, self.offsets, self.predictors = parts, offsets, parts[0]
        names: list[str] = []
        for name in (name for part in parts for name in part.names):
            names.append(f"{name}_" if name in names else name)  # a predictor called "alpha"
        self.names = self.coefficients = tuple(names)
        self.bounds = np.tile([[-np.inf], [np.inf]], len(names))
        self.start = np.nan_to_num(start, nan=0.0, posinf=0.0, neginf=0.0)  # a fit may have failed
        ends = np.cumsum([len(part.names) for part in parts])
        self.slices = [slice(end - len(x.names), end) for x, end in zip(parts, ends, strict=True)]
        self.to_coefficients = linalg.block_diag(*(part.to_coefficients for part in parts))
        self.to_coordinates = linalg.block_diag(*(part.to_coordinates for part in parts))

    def terms(self, y: FloatArray, etas: list[FloatArray]) -> Terms:
        """Return each observation's log likelihood, less constants, and two derivatives in η."""
        raise NotImplementedError

    def constant(self, stack: Any) -> FloatArray | float:
        """Return the part of each log likelihood that `terms` leaves out."""
        return 0.0

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        """Return the responses' quantiles at `uniforms`, which have a row for each data set."""
        raise NotImplementedError

    def guess(self, y: FloatArray) -> Sequence[FloatArray | float]:
        """Return a rough value of each linear predictor, from the response alone."""
        return self.offsets

    @property
    def all_predictors(self) -> Sequence[Predictors]:
        return self.parts

    def linear_predictors(self, points: FloatArray) -> list[FloatArray]:
        each = zip(self.parts, self.slices, self.offsets, strict=True)
        return [points[..., own] @ part.basis.T + offset for part, own, offset in each]

    def expansion(self, y: Any, points: FloatArray) -> Expansion:
        """Return each data set's log likelihood at its point, with its gradient and Hessian."""
        values, slopes, bends = self.terms(y, self.linear_predictors(points))
        gradients, hessians = np.empty(points.shape), np.empty((*points.shape, points.shape[1]))
        for k, (part, own) in enumerate(zip(self.parts, self.slices, strict=True)):
            gradients[:, own] = slopes[k] @ part.basis
            for other, theirs, bend in zip(self.parts, self.slices, bends[k], strict=False):
                block = part.gram(bend, other)
                hessians[:, own, theirs], hessians[:, theirs, own] = block, block.mT
        return values.sum(axis=1), gradients, hessians

    def likelihood(self, stack: Any, target: Target | None = None) -> Likelihood:
        return PredictedLikelihood(self, np.asarray(stack))

    def prepared(self, stack: np.ndarray) -> np.ndarray:
        """Return a stack in the form that `expansion` takes."""
        return np.asarray(stack, dtype=float)

    def log_likelihood(self, stack: Any, thetas: FloatArray) -> FloatArray:
        likelihood, rows = PredictedLikelihood(self, np.asarray(stack)), np.arange(len(stack))
        return likelihood.values(likelihood.points(thetas, rows), rows) + self.constant(stack)

    @np.errstate(all="ignore")
    def simulate(self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int) -> Any:
        uniforms = open_uniforms(rng, (size, len(self.predictors.matrix)))
        return self.quantiles(self.linear_predictors(theta @ self.to_coordinates), uniforms)

    @np.errstate(all="ignore")
    def first_guess(self, data: Any) -> FloatArray:
        """Return a guess from the data, or the user's fit if that leads to a higher maximum."""
        each = zip(self.parts, self.guess(data), self.offsets, strict=True)
        point = [x.project(np.zeros(len(x.basis)) + eta - offset) for x, eta, offset in each]
        thetas = np.clip([np.concatenate(point) @ self.to_coefficients, self.start], *self.bounds)
        likelihood, rows = self.likelihood(data[None]), first_row(2)
        points = likelihood.points(thetas, rows)
        heights = maximize(likelihood, points, rows, tolerance=1e-5, finish=False).values
        return np.asarray(thetas[int(heights[1] > heights[0] + 1e-3)])

    def works_at(self, theta: FloatArray) -> bool:
        return bool(np.isfinite(theta).all())

    def fit_notes(self, data: Any, theta: FloatArray) -> Sequence[str]:
        return self.notes_on(self.maxima(data))

    def notes_on(self, maxima: Maxima) -> Sequence[str]:
        assert isinstance(maxima.likelihood, PredictedLikelihood)
        data = maxima.likelihood.stack[0]
        notes = [*self.remarks_on(data), *self.misfit(data, maxima.theta)]
        # A frame's columns are moves of a standard error, which is vast where there is no fall.
        likelihood, best = maxima.likelihood, maxima.best
        errors = np.linalg.norm(best.frames[0].T @ self.to_coefficients, axis=0)
        sizes = np.linalg.norm(self.to_coefficients, axis=0)
        if len(maxima.unidentified()):
            loose = errors / sizes > min(100.0, (errors / sizes).max() / 2)
            notes.append(
                f"the likelihood does not fall along {', '.join(np.array(self.names)[loose])}: "
                "either the estimate is infinite, or the data cannot identify it"
            )
        if maxima.has_rivals and not likelihood.is_concave:
            notes.append("the likelihood has several peaks; the estimate is at the highest found")
        return notes


class PredictedLikelihood(BasisLikelihood):
    """The likelihood of a `Predicted` family, with exact derivatives."""

    def __init__(self, family: Predicted, stack: np.ndarray) -> None:
        super().__init__(family.to_coefficients, family.to_coordinates)
        self._family, self.is_concave = family, family.is_concave
        self.stack, self._stack = stack, family.prepared(stack)
        self.box = np.vstack([family.bounds, np.ones(len(family.names))])

    @np.errstate(all="ignore")
    def derivatives(self, points: FloatArray, rows: Rows) -> Expansion:
        values, gradients = np.empty(len(rows)), np.empty(points.shape)
        hessians = np.empty((*points.shape, points.shape[1]))
        step = max(1, _BLOCK // self._stack.shape[1])
        for begin in range(0, len(rows), step):
            block = slice(begin, begin + step)
            found = self._family.expansion(self._stack[rows[block]], points[block])
            values[block], gradients[block], hessians[block] = found
        # A law that does not exist there makes the data impossible.
        return np.where(values < np.inf, values, -np.inf), gradients, hessians


def shared(name: str, n: int) -> Predictors:
    """Return an intercept-only design, for a parameter that all observations share."""
    return Predictors(np.ones((n, 1)), [name])
