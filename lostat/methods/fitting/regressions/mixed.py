"""A linear model with a random intercept, by maximum likelihood or by REML.

The coefficients and the residual variance have closed forms given the ratio γ of the two
variances, so the climb is in one coordinate: log(1 + γ × the largest group's size).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.newton import STALLED, Rows, climb
from lostat.methods.fitting.regressions.base import Regression
from lostat.methods.fitting.regressions.design import Predictors
from lostat.methods.fitting.targets import Coordinate
from lostat.methods.fitting.values import by_differences

# With unequal groups the profile can have two peaks, so each climb starts from the best of these.
_STARTS = np.array([0.0, 0.4, 1.0, 1.8, 2.8, 4.0, 6.0, 9.0])
_FURTHEST = 40.0


def intraclass_correlation(thetas: FloatArray) -> FloatArray:
    with np.errstate(invalid="ignore"):
        return thetas[..., -2] / (thetas[..., -2] + thetas[..., -1])


class RandomIntercept(Regression):
    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        target: Any,
        *,
        groups: NDArray[np.intp],
        variance_name: str,
        restricted: bool,
    ) -> None:
        derived: dict[str, Any] = {"Group Var": Coordinate(-2), "icc": intraclass_correlation}
        super().__init__(Predictors(matrix, names), (variance_name, "scale"), target, derived)
        if isinstance(target, str) and target in derived and target not in names:
            self.target_bounds = (0, 1 if target == "icc" else None)
        self.groups, self.restricted = groups, restricted
        self.group_sizes = np.bincount(groups)
        self.sizes, self.counts = np.unique(self.group_sizes, return_counts=True)
        n, size = matrix.shape
        self.averaging = sparse.csr_array((1 / self.group_sizes[groups], (groups, np.arange(n))))
        self.between = self.averaging @ self.predictors.basis
        self.within = self.predictors.basis - self.between[groups]
        self.degrees = n - size * restricted
        varying = np.linalg.matrix_rank(self.within, tol=1e-8 * np.sqrt(n))
        if len(self.group_sizes) <= size - varying:
            raise ValueError("the fixed effects leave no variation between groups to estimate")
        if n <= len(self.group_sizes) + varying:
            raise ValueError("the groups are too small to show any variation within them")

    def fit(self, responses: FloatArray) -> FloatArray:
        responses = np.asarray(responses, dtype=float)
        ordinary = self.predictors.project(responses)
        within, between = self._cross_products(responses - ordinary @ self.predictors.basis.T)

        def weighted(points: FloatArray, rows: Rows) -> tuple[FloatArray, FloatArray]:
            ratios = np.expm1(points) / self.sizes[-1]
            weights = self.sizes / (1 + ratios * self.sizes)
            products = within[rows]
            for weight, part in zip(weights.T, between, strict=True):
                products += weight[:, None, None] * part[rows]
            return products, ratios

        def profile(points: FloatArray, rows: Rows) -> FloatArray:
            products, ratios = weighted(points, rows)
            logs = np.log(_pivots(products))
            deviance = self.degrees * logs[:, -1] + np.log1p(ratios * self.sizes) @ self.counts
            return np.asarray(-0.5 * (deviance + self.restricted * logs[:, :-1].sum(axis=1)))

        rows = np.arange(len(responses))
        with np.errstate(all="ignore"):
            heights = [profile(np.full((len(rows), 1), start), rows) for start in _STARTS]
            starts = _STARTS[np.argmax(heights, axis=0), None]
            summits = climb(by_differences(profile), starts, low=0.0, high=_FURTHEST)
        # The profile is smooth, so a climb stalls only where rounding hides what is left to gain.
        settled = summits.settled | (summits.status == STALLED)
        rows = rows[settled & (summits.points[:, 0] < _FURTHEST)]
        products, ratios = weighted(summits.points[rows], rows)
        shifts = np.linalg.solve(products[:, :-1, :-1], products[:, :-1, -1:])[:, :, 0]
        variances = _pivots(products)[:, -1] / self.degrees
        coefficients = (ordinary[rows] + shifts) @ self.predictors.to_coefficients
        thetas = np.full((len(responses), len(self.names)), np.nan)
        thetas[rows] = np.column_stack([coefficients, ratios[:, 0] * variances, variances])
        return thetas

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        effects = np.sqrt(theta[-2]) * rng.standard_normal((size, len(self.group_sizes)))
        errors = np.sqrt(theta[-1]) * rng.standard_normal((size, len(self.groups)))
        return np.asarray(self.linear_predictor(theta) + effects[:, self.groups] + errors)

    def _cross_products(self, responses: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
        """Return those of [X, y] within groups, and those of the means of each size of group."""
        means = (self.averaging @ responses.T).T
        between = [
            _bordered(self.between[self.group_sizes == size], means[:, self.group_sizes == size])
            for size in self.sizes
        ]
        return _bordered(self.within, responses - means[:, self.groups]), between


def _bordered(matrix: FloatArray, responses: FloatArray) -> FloatArray:
    """Return [X, y]′[X, y] for each row y."""
    size = matrix.shape[1] + 1
    products = np.empty((len(responses), size, size))
    products[:, :-1, :-1] = matrix.T @ matrix
    products[:, -1, :-1] = products[:, :-1, -1] = responses @ matrix
    products[:, -1, -1] = np.einsum("ij,ij->i", responses, responses)
    return products


def _pivots(matrices: FloatArray) -> FloatArray:
    """Return the pivots of Gaussian elimination. The last is the residual sum of squares."""
    pivots = np.empty(matrices.shape[:2])
    for k in range(matrices.shape[1]):
        pivots[:, k], column = matrices[:, 0, 0], matrices[:, 1:, :1]
        matrices = matrices[:, 1:, 1:] - column * (matrices[:, :1, 1:] / matrices[:, :1, :1])
    return pivots
