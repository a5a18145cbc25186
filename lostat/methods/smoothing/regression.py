"""Nearest-neighbour, Nadaraya–Watson and local linear regression (Yao's notes, §5.1–5.2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lostat.core.arguments import FloatArray, check_choice, check_count
from lostat.core.notes import note
from lostat.methods.results import Result
from lostat.methods.smoothing.bandwidths import (
    check_bandwidth,
    neighbor_count,
    regression_bandwidth,
)
from lostat.methods.smoothing.inputs import (
    check_independent_columns,
    check_inputs,
    check_response,
)
from lostat.methods.smoothing.kernels import check_kernel
from lostat.methods.smoothing.sums import SortedSample

METHODS = ("local-linear", "nadaraya-watson", "nearest-neighbor")


@dataclass(frozen=True, repr=False, eq=False)
class RegressionResult(Result):
    """A regression function at the points `at`.

    Attributes
    ----------
    estimate : float or ndarray
        The fitted mean of y at each point.
    slope : float, ndarray or None
        For a local linear fit, the derivative along each predictor.
    predicted_class : int, ndarray or None
        For a 0/1 response: 1 where the estimate exceeds 1/2, else 0.
    at : float or ndarray
        The points.
    bandwidth, n_neighbors
        Whichever set the windows. The other is None.
    notes : tuple of str
        Where the fit is degenerate.
    """

    estimate: float | FloatArray
    slope: float | FloatArray | None
    predicted_class: int | NDArray[np.int64] | None
    at: float | FloatArray
    bandwidth: float | FloatArray | None
    n_neighbors: int | None
    notes: tuple[str, ...]

    _shown = ("estimate", "bandwidth", "n_neighbors")


def regression(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike | None = None,
    *,
    method: str = "local-linear",
    bandwidth: ArrayLike | str | None = None,
    kernel: str = "gaussian",
    n_neighbors: int | None = None,
) -> RegressionResult:
    """Estimate the mean of y given x, by fitting a constant or a line around each point.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, d)
        The predictors, with no column of ones.
    y : array_like, shape (n,)
        The response. If it holds only 0 and 1, the result also classifies.
    at : array_like, optional
        One point or several. By default, the observations.
    method : {"local-linear", "nadaraya-watson", "nearest-neighbor"}
        A kernel-weighted line, a kernel-weighted mean, or the mean of the nearest observations.
    bandwidth : float, array_like of length d, "cv" or "normal-reference", optional
        The standard deviation of the Gaussian kernel, or the half-width of the others. The default
        is "cv", leave-one-out cross-validation.
    kernel : {"gaussian", "epanechnikov", "tricube", "uniform"}
        With several predictors, the product of one kernel for each.
    n_neighbors : int, optional
        Use that many nearest observations, by Euclidean distance and with equal weights, in place
        of a kernel. "nearest-neighbor" cross-validates it by default; "local-linear" fits its line
        to them. Observations tied for the last place share it.

    Returns
    -------
    RegressionResult
        With `estimate`, `slope`, `predicted_class`, `at`, `bandwidth`, `n_neighbors` and `notes`.

    Raises
    ------
    ValueError
        If a window is empty.

    Warns
    -----
    LostatWarning
        If a window determines no line. The estimate there is the local mean, and the slope is NaN.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §5.1 and §5.2.

    Examples
    --------
    >>> from lostat import smoothing
    >>> fit = smoothing.regression([0, 1, 2, 3, 4], [0, 1, 4, 9, 16], at=2, bandwidth=0.5)
    >>> round(fit.estimate, 3), round(fit.slope, 3)
    (4.215, 4.0)
    """
    check_choice("method", method, METHODS)
    inputs = check_inputs(x, at)
    response = check_response(x, y, inputs)
    chosen = check_kernel(kernel)
    n, d = inputs.x.shape
    linear = method == "local-linear"
    if linear:
        check_independent_columns(inputs.x)
    scatter = SortedSample(inputs.x, response)

    widths = None
    if method == "nearest-neighbor" or n_neighbors is not None:
        if bandwidth is not None or method == "nadaraya-watson":
            raise ValueError(
                "a window is set by bandwidth or by n_neighbors, not both: 'nadaraya-watson' takes "
                "bandwidth, 'nearest-neighbor' takes n_neighbors, 'local-linear' takes either"
            )
        if n_neighbors is None:
            n_neighbors = neighbor_count(scatter)
        n_neighbors = check_count("n_neighbors", n_neighbors, d + 1 if linear else 1)
        if n_neighbors > n:
            raise ValueError(f"n_neighbors is {n_neighbors}, but there are {n} observations")
        fits = scatter.neighbor_fits(inputs.points, n_neighbors, linear)
    else:
        widths = regression_bandwidth(
            [scatter], check_bandwidth(bandwidth, d, "cv"), chosen, linear
        )
        fits = scatter.kernel_fits(inputs.points, widths, chosen, linear)

    estimate, slopes = fits[:, 0].copy(), fits[:, 1:].copy()
    inputs.refuse_empty_windows(np.isnan(estimate))
    notes: tuple[str, ...] = ()
    if linear and np.isnan(slopes).any():
        notes = (
            f"the window determines no line at {inputs.describe(np.isnan(slopes[:, 0]))}: the "
            "estimate there is the local mean and the slope is NaN; widen the window",
        )
        note(notes[0])
    binary = bool(np.all((response == 0) | (response == 1)))
    # The margin keeps rounding from breaking a tied vote.
    classes = (estimate > 0.5 + 1e-12).astype(np.int64)
    return RegressionResult(
        estimate=inputs.per_point(estimate),
        slope=inputs.per_point(inputs.per_predictor(slopes)) if linear else None,
        predicted_class=inputs.per_point(classes) if binary else None,
        at=inputs.at,
        bandwidth=None if widths is None else inputs.per_predictor(widths),
        n_neighbors=n_neighbors,
        notes=notes,
    )
