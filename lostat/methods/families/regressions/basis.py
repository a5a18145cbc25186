"""Likelihoods whose points are coordinates in an orthogonal basis of the predictors."""

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.squares import LeastSquares
from lostat.methods.likelihood.base import Likelihood
from lostat.methods.numerics.differences import Expansion, Rows, in_frames


class BasisLikelihood(Likelihood):
    """A regression's likelihood with exact derivatives. A subclass gives `derivatives`.

    The two matrices turn a row of coordinates into coefficients, and back.
    """

    def __init__(self, to_coefficients: FloatArray, to_coordinates: FloatArray) -> None:
        self._to_coefficients, self._to_coordinates = to_coefficients, to_coordinates

    def derivatives(self, points: FloatArray, rows: Rows) -> Expansion:
        """Return each response's log likelihood, with its gradient and Hessian in the point."""
        raise NotImplementedError

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        return points @ self._to_coefficients

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        return thetas @ self._to_coordinates

    def normal(self, index: int) -> FloatArray | None:
        return self._to_coefficients[:, index]

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return self.derivatives(points, rows)[0]

    def expand(
        self, points: FloatArray, rows: Rows, frames: FloatArray, noise: FloatArray
    ) -> Expansion:
        return in_frames(self.derivatives(points, rows), frames)


class LinearSquares(LeastSquares):
    """Linear least squares, from each data set's `best` coordinates and `least` sum of squares."""

    is_concave = True

    def __init__(
        self, predictors: Predictors, best: FloatArray, least: FloatArray, needs_scale: bool
    ) -> None:
        n, size = predictors.basis.shape
        box = np.tile([[-np.inf], [np.inf], [np.sqrt(least[0] / n)]], size)
        super().__init__(n, box, True, needs_scale)
        self._predictors, self._best, self._least = predictors, best, least

    def to_parameters(self, means: FloatArray) -> FloatArray:
        return means @ self._predictors.to_coefficients

    def to_coordinates(self, parameters: FloatArray) -> FloatArray:
        return parameters @ self._predictors.to_coordinates

    def exact_fits(self) -> FloatArray:
        return np.column_stack([self._best, np.zeros(len(self._best))])
