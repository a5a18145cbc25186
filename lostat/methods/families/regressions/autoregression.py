"""An autoregression with normal errors, given its first values. It need not be stationary."""

from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.basis import LinearSquares
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.squares import depends_on
from lostat.methods.likelihood.base import Target
from lostat.methods.numerics.differences import Expansion, Rows


class Autoregression(Regression):
    """An autoregression as a family.

    The data are the whole series. The first `held` values only serve as lags.

    `lags` maps each column of the fitted predictors that is a lag to its order.
    """

    def __init__(
        self, predictors: Predictors, start: FloatArray, *, lags: dict[int, int], held: int
    ) -> None:
        super().__init__(predictors, ("scale",), start)
        self.lags, self.held = lags, held
        if len(predictors.matrix) == len(predictors.names):
            raise ValueError("the fit has no residual degrees of freedom")

    @property
    def n_responses(self) -> int:
        return self.held + len(self.predictors.matrix)

    def likelihood(self, stack: FloatArray, target: Target | None = None) -> "_Likelihood":
        stack, matrix = np.asarray(stack, dtype=float), self.predictors.matrix
        matrices = np.tile(matrix, (len(stack), 1, 1))
        for column, lag in self.lags.items():
            matrices[:, :, column] = stack[:, self.held - lag : -lag]
        both = np.dstack([matrices @ self.predictors.to_coefficients.T, stack[:, self.held :]])
        needs_scale = depends_on(target, self.start, slice(-1, None))
        return _Likelihood(self.predictors, np.asarray(np.linalg.qr(both, "r")), needs_scale)

    @np.errstate(all="ignore")
    def fit(self, stack: FloatArray, start: FloatArray | None = None) -> FloatArray:
        likelihood = self.likelihood(stack)
        return likelihood.thetas(likelihood.exact_fits(), np.arange(len(stack)))

    def log_likelihood(self, stack: FloatArray, thetas: FloatArray) -> FloatArray:
        means, scales = thetas[:, :-1] @ self.predictors.to_coordinates, thetas[:, -1]
        squares = self.likelihood(stack).squares(means, np.arange(len(stack)))
        n = len(self.predictors.matrix)
        return np.asarray(-(n * np.log(2 * np.pi * scales) + squares / scales) / 2)

    def simulate(self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int) -> Any:
        columns, lags = np.array([*self.lags], np.intp), np.array([*self.lags.values()], np.intp)
        fixed = theta.copy()
        fixed[columns] = 0.0
        errors = np.sqrt(theta[-1]) * rng.standard_normal((size, len(self.predictors.matrix)))
        series = np.empty((self.n_responses, size))
        series[: self.held] = data[: self.held, None]
        series[self.held :] = (errors + self.linear_predictor(fixed)).T
        for t in range(self.held, len(series)):
            series[t] += theta[columns] @ series[t - lags]
        return series.T.copy()


class _Likelihood(LinearSquares):
    """The likelihood of a stack of series.

    `triangles` are the R of each series' predictors and response, as in a QR decomposition.
    """

    def __init__(self, predictors: Predictors, triangles: FloatArray, needs_scale: bool) -> None:
        self._roots = triangles[:, :-1, :-1]
        is_regular = np.abs(np.linalg.slogdet(self._roots)[1]) < np.inf
        self._inverses = np.full(self._roots.shape, np.nan)
        self._inverses[is_regular] = np.linalg.inv(self._roots[is_regular])
        best = (self._inverses @ triangles[:, :-1, -1:])[:, :, 0]
        super().__init__(predictors, best, triangles[:, -1, -1] ** 2, needs_scale)

    def squares(self, means: FloatArray, rows: Rows) -> FloatArray:
        return np.asarray(self._least[rows] + np.square(self._gaps(means, rows)).sum(axis=(1, 2)))

    def expand_squares(self, means: FloatArray, rows: Rows, frames: FloatArray) -> Expansion:
        jacobians = self._roots[rows] @ frames
        pulls = (jacobians.mT @ self._gaps(means, rows))[:, :, 0]
        return self.squares(means, rows), pulls, jacobians.mT @ jacobians

    def exact_held_fits(self, normal: FloatArray, wanted: FloatArray, rows: Rows) -> FloatArray:
        points, inverses = self.exact_fits()[rows], self._inverses[rows]
        moves = (inverses @ (normal[:-1] @ inverses)[:, :, None])[:, :, 0]
        points[:, :-1] += moves * ((wanted - points @ normal) / (moves @ normal[:-1]))[:, None]
        return points

    def _gaps(self, means: FloatArray, rows: Rows) -> FloatArray:
        """Return R (least squares − `means`), whose squares add to the least sum of squares."""
        return np.asarray(self._roots[rows] @ (self._best[rows] - means)[:, :, None])
