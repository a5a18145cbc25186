"""A linear model with a random intercept, by maximum likelihood or by REML.

The coefficients and the residual variance have closed forms given the ratio γ of the two
variances, so the climb is in one coordinate: log(1 + γ × the largest group's size).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.newton import STALLED, Rows, Summits, climb
from lostat.methods.fitting.regressions.base import Regression
from lostat.methods.fitting.regressions.design import Predictors
from lostat.methods.fitting.targets import Coordinate, signed_root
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
        derived: dict[str, Any] = {
            "Group Var": Coordinate(len(names)),
            "icc": intraclass_correlation,
        }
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
        likelihood = _Likelihood(self, np.asarray(responses, dtype=float))

        def profile(points: FloatArray, rows: Rows) -> FloatArray:
            return likelihood.at(np.expm1(points[:, 0]) / self.sizes[-1], None, rows)

        rows = np.arange(len(responses))
        with np.errstate(all="ignore"):
            heights = [profile(np.full((len(rows), 1), start), rows) for start in _STARTS]
            starts = _STARTS[np.argmax(heights, axis=0), None]
            summits = climb(by_differences(profile), starts, low=0.0, high=_FURTHEST)
        rows = rows[_reached(summits) & (summits.points[:, 0] < _FURTHEST)]
        ratios = np.expm1(summits.points[rows, 0]) / self.sizes[-1]
        products = likelihood.products(ratios, rows)
        shifts = np.linalg.solve(products[:, :-1, :-1], products[:, :-1, -1:])[:, :, 0]
        variances = _pivots(products)[:, -1] / self.degrees
        coefficients = (likelihood.ordinary[rows] + shifts) @ self.predictors.to_coefficients
        thetas = np.full((len(responses), len(self.names)), np.nan)
        thetas[rows] = np.column_stack([coefficients, ratios * variances, variances])
        return thetas

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        effects = np.sqrt(theta[-2]) * rng.standard_normal((size, len(self.group_sizes)))
        errors = np.sqrt(theta[-1]) * rng.standard_normal((size, len(self.groups)))
        return np.asarray(self.linear_predictor(theta) + effects[:, self.groups] + errors)

    def signed_statistic(self) -> Callable[..., FloatArray] | None:
        """Return the signed root of the likelihood ratio, for the groups' variance or share."""
        variance = Coordinate(len(self.names) - 2)
        return self._signed_root if self.target in (variance, intraclass_correlation) else None

    def _signed_root(
        self, responses: FloatArray, theta: FloatArray, fits: FloatArray
    ) -> FloatArray:
        likelihood, rows = _Likelihood(self, responses), np.arange(len(responses))
        between, within = theta[-2:]

        def with_variance_held(points: FloatArray, rows: Rows) -> FloatArray:
            scales = np.exp(points[:, 0])
            return likelihood.at(between / scales, scales, rows)

        with np.errstate(all="ignore"):
            if self.target is intraclass_correlation:
                held = likelihood.at(np.full(len(rows), between / within), None, rows)
            else:
                summits = climb(by_differences(with_variance_held), np.log(fits[:, -1:]))
                held = np.where(_reached(summits), summits.values, np.nan)
            gains = likelihood.at(fits[:, -2] / fits[:, -1], None, rows) - held
        return signed_root(self.target(fits) - self.target(theta), gains)


class _Likelihood:
    """That of each of a stack of responses, with the coefficients at their best."""

    def __init__(self, model: RandomIntercept, responses: FloatArray) -> None:
        self.model, self.ordinary = model, model.predictors.project(responses)
        residuals = responses - self.ordinary @ model.predictors.basis.T
        means = (model.averaging @ residuals.T).T
        self.within = _bordered(model.within, residuals - means[:, model.groups])
        alike = [model.group_sizes == size for size in model.sizes]
        self.between = [_bordered(model.between[groups], means[:, groups]) for groups in alike]

    def products(self, ratios: FloatArray, rows: Rows) -> FloatArray:
        """Return the cross products of [X, y], weighted for these ratios of the variances."""
        products = self.within[rows]
        for size, part in zip(self.model.sizes, self.between, strict=True):
            products += (size / (1 + ratios * size))[:, None, None] * part[rows]
        return products

    def at(self, ratios: FloatArray, scales: FloatArray | None, rows: Rows) -> FloatArray:
        """Return the log-likelihoods at these residual variances, or with None at the best."""
        model, pivots = self.model, _pivots(self.products(ratios, rows))
        scales = pivots[:, -1] / model.degrees if scales is None else scales
        deviance = model.degrees * np.log(scales) + pivots[:, -1] / scales
        deviance += np.log1p(ratios[:, None] * model.sizes) @ model.counts
        if model.restricted:
            deviance += np.log(pivots[:, :-1]).sum(axis=1)
        return np.asarray(-deviance / 2)


def _reached(summits: Summits) -> NDArray[np.bool_]:
    """The likelihood is smooth, so a climb stalls only where rounding hides what is left."""
    return np.asarray(summits.settled | (summits.status == STALLED))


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
