"""The conditional distribution function and its quantiles (Yao's notes, §5.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray, check_choice, finite_array
from lostat.core.notes import note
from lostat.methods.empirical import solver
from lostat.methods.results import Result
from lostat.methods.smoothing.bandwidths import check_bandwidth, regression_bandwidth
from lostat.methods.smoothing.inputs import (
    check_independent_columns,
    check_inputs,
    check_response,
)
from lostat.methods.smoothing.kernels import Kernel, check_kernel, gaussian
from lostat.methods.smoothing.sums import SortedSample

METHODS = ("empirical-likelihood", "local-linear", "nadaraya-watson")


@dataclass(frozen=True, repr=False, eq=False)
class ConditionalCDFResult(Result):
    """The distribution of y at the points `at`, as a step function.

    Attributes
    ----------
    values : ndarray
        The distinct values of y, in order.
    estimate : ndarray
        The probability that y is at most each of `values`, with a row for each point.
    at, bandwidth
        The points, and the bandwidth.
    notes : tuple of str
        Where the method had to fall back on Nadaraya–Watson weights.
    """

    values: FloatArray
    estimate: FloatArray
    at: float | FloatArray
    bandwidth: float | FloatArray
    notes: tuple[str, ...]

    _shown = ("at", "bandwidth")

    def cdf(self, y: ArrayLike) -> Any:
        """Return the probability of at most `y`. Several points add a first axis.

        Parameters
        ----------
        y : float or array_like
            Values of the response.
        """
        limits = np.asarray(y, dtype=np.float64)
        if np.isnan(limits).any():
            raise ValueError("y must not be NaN")
        steps = np.searchsorted(self.values, limits, side="right")
        found = np.where(steps > 0, self.estimate[..., steps - 1], 0.0)
        return found if found.ndim else float(found)

    def quantile(self, q: ArrayLike) -> Any:
        """Return the least y at which the estimate reaches `q`. Several points add a first axis.

        Parameters
        ----------
        q : float or array_like
            Probabilities, from 0 to 1.
        """
        levels = finite_array("q", q, ndim=(0, 1))
        if levels.min() < 0 or levels.max() > 1:
            raise ValueError(f"q must be between 0 and 1; got {q!r}")
        # A local linear estimate can fall, and a sum of weights can miss q by a rounding error.
        reached = np.maximum.accumulate(np.atleast_2d(self.estimate), axis=1)
        wanted = np.maximum(levels * (1 - 1e-12), 1e-300)
        found = self.values[[np.searchsorted(row, wanted) for row in reached]]
        found = found if self.estimate.ndim == 2 else found[0]
        return found if found.ndim else float(found)


def conditional_cdf(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    *,
    method: str = "empirical-likelihood",
    bandwidth: ArrayLike | str | None = None,
    kernel: str = "gaussian",
) -> ConditionalCDFResult:
    """Estimate the distribution of y given x.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, d)
        The predictors, with no column of ones.
    y : array_like, shape (n,)
        The response.
    at : array_like
        One point or several.
    method : {"empirical-likelihood", "local-linear", "nadaraya-watson"}
        The local linear estimate has less bias than Nadaraya–Watson's, but it can fall, and leave
        [0, 1]. Empirical likelihood weights share its bias and always give a distribution.
    bandwidth : float, array_like of length d, "cv" or "normal-reference", optional
        As for `regression`. The default, "cv", predicts whether y is below each of five quantiles.
    kernel : {"gaussian", "epanechnikov", "tricube", "uniform"}
        With several predictors, the product of one kernel for each.

    Returns
    -------
    ConditionalCDFResult
        With the methods `cdf(y)` and `quantile(q)`.

    Raises
    ------
    ValueError
        If a window is empty.

    Warns
    -----
    LostatWarning
        Where the window does not surround the point (empirical likelihood) or determines no line
        (local linear). The estimate there is Nadaraya–Watson's.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §5.3, which follows Hall, Wolff and
    Yao (1999).

    Examples
    --------
    >>> from lostat import smoothing
    >>> law = smoothing.conditional_cdf([0, 1, 2, 3], [5, 1, 3, 4], at=1.5, bandwidth=1)
    >>> round(law.cdf(3), 3), law.quantile(0.5)
    (0.731, 3.0)
    """
    check_choice("method", method, METHODS)
    if at is None:
        raise ValueError("at must give the point or points to condition on")
    inputs = check_inputs(x, at)
    response = check_response(x, y, inputs)
    chosen = check_kernel(kernel)
    if method == "local-linear":
        check_independent_columns(inputs.x)
    rule = check_bandwidth(bandwidth, inputs.x.shape[1], "cv")
    if isinstance(rule, str):
        cuts = np.quantile(response, [0.1, 0.3, 0.5, 0.7, 0.9], method="inverted_cdf")
        scatters = [SortedSample(inputs.x, 1.0 * (response <= cut)) for cut in cuts]
        rule = regression_bandwidth(scatters, rule, chosen, method != "nadaraya-watson")

    values, steps = np.unique(response, return_inverse=True)
    estimate = np.empty((len(inputs.points), len(values)))
    empty, unadjusted = np.zeros((2, len(inputs.points)), dtype=bool)
    for k, point in enumerate(inputs.points):
        offsets = (inputs.x - point) / rule
        weights = _kernel_weights(offsets, chosen)
        inside = weights > 0
        if not inside.any():
            empty[k] = True
            continue
        weights = weights[inside]
        if method != "nadaraya-watson":
            adjust = _linear_weights if method == "local-linear" else _empirical_weights
            adjusted = adjust(offsets[inside], weights)
            unadjusted[k] = adjusted is None
            weights = weights if adjusted is None else adjusted
        running = np.cumsum(np.bincount(steps[inside], weights, len(values)))
        estimate[k] = running / running[-1]
    inputs.refuse_empty_windows(empty)

    notes: tuple[str, ...] = ()
    if unadjusted.any():
        cause = "determines no line" if method == "local-linear" else "does not surround the point"
        notes = (
            f"the window {cause} at {inputs.describe(unadjusted)}: the estimate there is "
            "Nadaraya–Watson's",
        )
        note(notes[0])
    return ConditionalCDFResult(
        values, inputs.per_point(estimate), inputs.at, inputs.per_predictor(rule), notes
    )


def _kernel_weights(offsets: FloatArray, kernel: Kernel) -> FloatArray:
    """Return each observation's kernel weight, up to a common factor."""
    if kernel is not gaussian:
        return kernel(offsets).prod(axis=1)
    # Relative to the nearest observation's, so that they cannot all underflow.
    distances = np.hypot.reduce(np.abs(offsets), axis=1)
    nearest = distances.min()
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * (distances - nearest) * (distances + nearest))


def _empirical_weights(offsets: FloatArray, weights: FloatArray) -> FloatArray | None:
    """Return weights under which the predictors' mean is the point (§5.3.2), or None."""
    probabilities = solver.solve(offsets.T * weights).weights
    return None if probabilities is None else probabilities * weights


def _linear_weights(offsets: FloatArray, weights: FloatArray) -> FloatArray | None:
    """Return the weights that give the intercept of the weighted least squares line."""
    weights = weights / weights.sum()
    origin = offsets[np.argmax(weights)]  # so that a constant predictor leaves exactly zero
    centered = offsets - origin
    mean = weights @ centered
    centered -= mean
    covariance = (centered.T * weights) @ centered
    deviations = np.sqrt(np.diag(covariance))
    if not np.all(deviations > 1e-140):
        return None
    correlation = covariance / deviations / deviations[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-11:
        return None
    tilt = np.linalg.solve(correlation, (origin + mean) / deviations) / deviations
    adjusted = weights * (1 - centered @ tilt)
    return adjusted if abs(adjusted.sum() - 1) < 1e-6 else None
