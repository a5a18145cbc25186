"""Least squares with normal errors, whose variances are ``scale`` over known weights."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.basis import LinearSquares
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.squares import depends_on
from lostat.methods.likelihood.base import Target
from lostat.methods.numerics.differences import Expansion, Rows

# Unequal variances get a note if their p-value is this small, and they change an error this much.
_UNEQUAL, _MATTERS = 1e-4, 0.1


class Linear(Regression):
    """Weighted least squares as a family. θ is the coefficients, then the residual variance."""

    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        start: FloatArray,
        *,
        weights: FloatArray,
        offset: FloatArray,
    ) -> None:
        super().__init__(Predictors(matrix, names), ("scale",), start)
        self.roots, self.offset = np.sqrt(weights), offset
        self.weighted = Predictors(matrix * self.roots[:, None], names)
        self.degrees = len(matrix) - len(names)
        if not self.degrees:
            raise ValueError("the fit has no residual degrees of freedom")

    def fit(self, stack: FloatArray, start: FloatArray | None = None) -> FloatArray:
        coordinates, squares = self._project(stack)
        return np.column_stack(
            [coordinates @ self.weighted.to_coefficients, squares / self.degrees]
        )

    def likelihood(self, stack: FloatArray, target: Target | None = None) -> "_Likelihood":
        needs_scale = depends_on(target, self.start, slice(-1, None))
        return _Likelihood(self.weighted, *self._project(stack), needs_scale)

    def log_likelihood(self, stack: FloatArray, thetas: FloatArray) -> FloatArray:
        residuals = (stack - self.offset - thetas[:, :-1] @ self.predictors.matrix.T) * self.roots
        squares, scales = np.square(residuals).sum(axis=1), thetas[:, -1]
        deviances = len(self.roots) * np.log(2 * np.pi * scales) + squares / scales
        return np.asarray(np.log(self.roots).sum() - deviances / 2)

    def misfit(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        notes = []
        squares = np.square((data - self.offset - self.linear_predictor(theta)) * self.roots)
        if (pvalue := self._breusch_pagan(squares)) < _UNEQUAL:
            influences = np.square(self.weighted.basis @ self.weighted.to_coefficients)
            ratios = np.sqrt(squares @ influences / influences.sum(axis=0) / squares.mean())
            if np.abs(np.log(ratios)).max() > _MATTERS:
                notes.append(
                    f"the errors' variance changes with the predictors (Breusch–Pagan p = "
                    f"{pvalue:.1g}), but the model assumes that it does not. For robust "
                    'errors, fit OLS or WLS with cov_type="HC3"'
                )
        return notes

    def _breusch_pagan(self, squares: FloatArray) -> float:
        """Return the p-value of Koenker's form of the test, which needs no normal errors."""
        basis, centred = self.predictors.basis, squares - squares.mean()
        axes, sizes, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
        axes = axes[:, sizes > 1e-6]
        if not axes.size or not centred.any():
            return 1.0
        return float(special.chdtrc(axes.shape[1], np.square(centred @ axes).sum() / centred.var()))

    def _project(self, responses: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each response's least-squares coordinates, and its residual sum of squares."""
        scaled = (responses - self.offset) * self.roots
        coordinates = self.weighted.project(scaled)
        residuals = scaled - coordinates @ self.weighted.basis.T
        return coordinates, np.einsum("ij,ij->i", residuals, residuals)

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        errors = rng.standard_normal((size, len(self.roots))) * (np.sqrt(theta[-1]) / self.roots)
        return np.asarray(self.linear_predictor(theta) + self.offset + errors)


class _Likelihood(LinearSquares):
    """The likelihood of responses that share their predictors."""

    def squares(self, means: FloatArray, rows: Rows) -> FloatArray:
        return np.asarray(self._least[rows] + self._n * np.square(means - self._best[rows]).sum(1))

    def expand_squares(self, means: FloatArray, rows: Rows, frames: FloatArray) -> Expansion:
        pulls = self._n * ((self._best[rows] - means)[:, None] @ frames)[:, 0]
        return self.squares(means, rows), pulls, self._n * frames.mT @ frames

    def exact_held_fits(self, normal: FloatArray, wanted: FloatArray, rows: Rows) -> FloatArray:
        points = self.exact_fits()[rows]
        return points + np.outer((wanted - points @ normal) / (normal @ normal), normal)
