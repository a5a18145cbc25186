"""The test that all coefficients of a sparse regression are nonnegative (Xiong 2017, §6.3)."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray, check_positive
from lostat.methods.local.designs import LatinHypercube
from lostat.methods.model import Model
from lostat.methods.parametric.pvalues import reaches
from lostat.methods.parametric.space import Box
from lostat.models.lasso import kernel as lasso_kernel
from lostat.models.regression import normal_log_density, read_pair

_LEAST_OBSERVATIONS = 5
_LARGEST_GRAM = 3000
# Resamples are correlated with the columns about this many numbers at a time, to stay in cache.
_BATCH_NUMBERS = 2**16


class _Columns(NamedTuple):
    """X as the kernel takes it: centred and scaled, if the model asks for that."""

    problem: lasso_kernel.Problem
    scales: FloatArray  # the kernel's columns are X's divided by these


class NonnegativeLasso(Model):
    """The null hypothesis that no coefficient of a sparse linear regression is negative.

    The data are ``(X, y)``, with normal errors, and X may have more columns than rows. The
    parameters are the coefficients, from the nonnegative lasso, and σ², from least squares on the
    columns that it selects. Use it with `lostat.lot` and its own `statistic`.

    Parameters
    ----------
    penalty : float, optional
        λ in ``RSS / n + λ * sum(abs(beta))``, for the columns as they are. By default the columns
        are standardised and the penalty follows the noise (the scaled lasso), so that the test
        has no units.
    intercept : bool
        Whether to allow for an intercept of either sign, by centring X and y.

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §6.3.

    Examples
    --------
    >>> import numpy as np
    >>> import lostat
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(40, 80))
    >>> y = 2 * X[:, 0] - 1.5 * X[:, 1] + rng.normal(size=40)
    >>> model = lostat.models.NonnegativeLasso()
    >>> lostat.lot((X, y), model, model.statistic, rng=1).pvalue < 0.01
    True
    """

    vectorized = True
    default_design = LatinHypercube(6)
    common_support = True
    releases_gil = True

    def __init__(self, *, penalty: float | None = None, intercept: bool = False) -> None:
        super().__init__()
        self.penalty = None if penalty is None else check_positive("penalty", penalty)
        self.intercept = bool(intercept)

    def fit(self, data: tuple[Any, Any]) -> FloatArray:
        """Return the nonnegative lasso's coefficients, then the error variance."""
        columns, y = self._columns_of(data[0]), np.asarray(data[1], np.float64)
        betas, _, refitted = lasso_kernel.fits(columns.problem, *self._moments(columns, y), False)
        _check_ended(refitted)
        degrees = np.full(len(betas), y.shape[-1] - self.intercept)
        if self.penalty is None:
            degrees = np.maximum(degrees - np.count_nonzero(betas, axis=1), 1)
        thetas = np.column_stack([betas / columns.scales, refitted / degrees])
        return thetas.reshape(*y.shape[:-1], -1)

    def simulate(
        self, theta: FloatArray, data: tuple[Any, Any], rng: np.random.Generator, size: int
    ) -> tuple[Any, FloatArray]:
        """Draw `size` responses with normal errors, at the observed X."""
        y = rng.standard_normal((size, len(data[0])))
        y *= math.sqrt(theta[-1])
        y += np.asarray(data[0]) @ theta[:-1]
        return data[0], y

    def log_density(self, theta: FloatArray, data: tuple[Any, Any]) -> FloatArray:
        return normal_log_density(data[1], np.asarray(data[0]) @ theta[:-1], theta[-1])

    def statistic(self, data: tuple[Any, Any]) -> Any:
        """Return the nonnegative lasso's residual sum of squares over the lasso's.

        It is exactly 1 when the lasso has no negative coefficient.

        Parameters
        ----------
        data : (X, y)
            The predictors, and one response or a row for each of several.
        """
        if np.ndim(data[1]) == 1:
            X, y = self.coerce_data(data)
            return float(self.statistic((X, y[None]))[0])
        columns = self._columns_of(data[0])
        moments = self._moments(columns, np.asarray(data[1], np.float64))
        return self._checked(lasso_kernel.statistics(columns.problem, *moments))

    def _checked(self, values: FloatArray) -> FloatArray:
        """Raise if a lasso path failed. With the default penalty, floor the statistics at 1."""
        _check_ended(values)
        # A ratio below 1 is no evidence either, and at the floor the p-value needs no resamples.
        return np.maximum(values, 1.0) if self.penalty is None else values

    def tail_counts(
        self,
        points: FloatArray,
        data: Any,
        statistic: Callable[..., Any],
        observed: float,
        *,
        n_resamples: int,
        rng: np.random.Generator,
    ) -> FloatArray | None:
        """Count the resamples that reach the observed `statistic`, at each trial point.

        One set of noise is correlated with the columns, and serves all the points.
        """
        own = getattr(statistic, "__func__", None) is NonnegativeLasso.statistic
        if not own or vars(getattr(statistic, "__self__", None)) != vars(self):
            return None
        if self.penalty is None and observed <= 1:
            return np.full(len(points), float(n_resamples))
        columns, (n, p) = self._columns_of(data[0]), data[0].shape
        betas, sigmas = points[:, :-1] * columns.scales, np.sqrt(points[:, -1])
        counts, batch = np.zeros(len(points)), max(16, _BATCH_NUMBERS // max(n, p))
        for start in range(0, n_resamples, batch):
            noise = self._moments(
                columns, rng.standard_normal((min(batch, n_resamples - start), n))
            )
            for index, (beta, sigma) in enumerate(zip(betas, sigmas, strict=True)):
                values = lasso_kernel.shifted_statistics(columns.problem, beta, sigma, *noise)
                counts[index] += np.count_nonzero(reaches(self._checked(values), observed))
        return counts

    def _moments(self, columns: _Columns, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return X'y and y'y for each sample of a stack."""
        y = y.reshape(-1, y.shape[-1])
        if self.intercept:
            y = y - y.mean(axis=1, keepdims=True)
        return y @ columns.problem.columns.T, np.einsum("ij,ij->i", y, y)

    def _columns_of(self, X: Any) -> _Columns:
        """Return the prepared columns of X, from a cache."""
        X = np.asarray(X, np.float64)
        return _columns_for(X.tobytes(), len(X), self.penalty, self.intercept)

    def default_neighborhood(self, theta: FloatArray, data: Any) -> Box:
        """Two standard errors of each selected coefficient and of log σ², after eq. 6.5."""
        columns, beta = self._columns_of(data[0]), theta[:-1]
        chosen = np.flatnonzero(beta)
        half = np.zeros(len(theta))
        half[chosen] = 2 * math.sqrt(theta[-1]) / (columns.problem.lengths * columns.scales)[chosen]
        low, high = theta - half, theta + half
        ratio = math.exp(2 * math.sqrt(2 / max(len(data[1]) - len(chosen), 1)))
        low[-1], high[-1] = theta[-1] / ratio, theta[-1] * ratio
        return low, high

    def coerce_data(self, data: Any) -> tuple[FloatArray, FloatArray]:
        """Check the pair (X, y), and return it as arrays."""
        X, y = read_pair(data, "X", 2)
        if len(y) < _LEAST_OBSERVATIONS:
            raise ValueError(f"the test needs {_LEAST_OBSERVATIONS} observations; got {len(y)}")
        if y.min() == y.max():
            raise ValueError(f"y is constant at {y[0]:g}, so there is nothing to test")
        if not np.any(X - self.intercept * X[0]):
            raise ValueError("every column of X is constant, so there is nothing to test")
        return X, y

    def fit_notes(self, data: Any, theta: FloatArray) -> tuple[str, ...]:
        """Refuse a fit that leaves no residual."""
        y = data[1]
        spread = np.mean((y - self.intercept * y.mean()) ** 2)
        if theta[-1] <= 100 * lasso_kernel.LEAST_RESIDUAL * spread:
            hint = "" if self.penalty is None else "; use a larger penalty, or the default"
            raise ValueError(f"the selected columns fit y exactly, so no noise can be seen{hint}")
        return ()

    def names(self, data: Any) -> tuple[str, ...]:
        return (*(f"beta[{j}]" for j in range(data[0].shape[1])), "variance")

    def bounds(self, data: Any) -> FloatArray:
        return np.full((data[0].shape[1] + 1, 2), [0.0, np.inf])

    def works_at(self, theta: FloatArray) -> bool:
        return bool(theta[-1] > 0)


@lru_cache(maxsize=2)
def _columns_for(X_bytes: bytes, n: int, penalty: float | None, intercept: bool) -> _Columns:
    """Prepare the columns. Every resample of a call shares them, so they are remembered."""
    columns = np.frombuffer(X_bytes).reshape(n, -1).T.copy()
    p = len(columns)
    if intercept:
        columns -= columns[:, :1].copy()  # makes a constant column exactly zero
        columns -= columns.mean(axis=1, keepdims=True)
    scales, level, ratio = np.ones(p), 0.0, 0.0
    if penalty is None:
        scales = np.sqrt(np.einsum("ij,ij->i", columns, columns) / n)
        scales[scales == 0] = 1.0
        columns /= scales[:, None]
        ratio = _scaled_ratio(n, p, intercept)
    else:
        level = n * penalty / 2
    gram = columns @ columns.T if p <= _LARGEST_GRAM else np.empty((0, 0))
    lengths = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    return _Columns(lasso_kernel.Problem(columns, gram, lengths, level, ratio), scales)


def _scaled_ratio(n: int, p: int, intercept: bool) -> float:
    """Return the scaled lasso's squared penalty as a multiple of the RSS.

    It is n r², where r is the correlation with noise that one column in p exceeds, or one in 4 if p
    is smaller.
    """
    from scipy.special import stdtrit

    degrees = n - 1 - intercept
    t = stdtrit(degrees, min(1 / p, 0.25))
    return float(n * t**2 / (t**2 + degrees))


def _check_ended(values: FloatArray) -> None:
    """Raise an error if any lasso path failed, which the kernel marks with NaN."""
    if np.isnan(values).any():
        raise ArithmeticError(
            "the lasso path did not end; look for NaN in y, or columns of X that nearly coincide"
        )
