"""Least squares with normal errors, whose variances are ``scale`` over known weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.regressions.base import Regression
from lostat.methods.fitting.regressions.design import Predictors


class Linear(Regression):
    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        target: Any,
        *,
        weights: FloatArray,
        offset: FloatArray,
    ) -> None:
        super().__init__(Predictors(matrix, names), ("scale",), target)
        self.roots, self.offset = np.sqrt(weights), offset
        self.weighted = Predictors(matrix * self.roots[:, None], names)
        self.degrees = len(matrix) - len(names)
        if not self.degrees:
            raise ValueError("the fit has no residual degrees of freedom")

    def fit(self, responses: FloatArray) -> FloatArray:
        scaled = (responses - self.offset) * self.roots
        coordinates = self.weighted.project(scaled)
        residuals = scaled - coordinates @ self.weighted.basis.T
        variances = np.einsum("ij,ij->i", residuals, residuals) / self.degrees
        return np.column_stack([coordinates @ self.weighted.to_coefficients, variances])

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        errors = rng.standard_normal((size, len(self.roots))) * (np.sqrt(theta[-1]) / self.roots)
        return np.asarray(self.linear_predictor(theta) + self.offset + errors)
