"""Bandwidths by normal reference and by leave-one-out cross-validation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.spatial import KDTree

from lostat.core.arguments import FloatArray, check_positive
from lostat.methods.smoothing.kernels import Kernel, gaussian
from lostat.methods.smoothing.sums import SortedSample, log_density_function

RULES = ("normal-reference", "cv")

# Where a fit at every observation costs n², at most this many are predicted.
_MAX_VALIDATED = 2000
_STEP = np.log(2) / 2


def check_bandwidth(value: Any, size: int, default: str) -> str | FloatArray:
    """Return the name of a rule, or `size` positive numbers."""
    if value is None:
        return default
    if isinstance(value, str):
        if value not in RULES:
            raise ValueError(
                f"bandwidth must be 'normal-reference', 'cv' or a number; got {value!r}"
            )
        return value
    widths = np.asarray(value, dtype=object)
    if widths.ndim > 1 or widths.size not in (1, size):
        wanted = "one number" if size == 1 else f"one number or {size}"
        raise ValueError(f"bandwidth must be {wanted}; got {value!r}")
    return np.array([check_positive("bandwidth", width) for width in np.resize(widths, size)])


def spread(values: FloatArray) -> float:
    """Return min(sd, IQR/1.34), or the sd alone where ties leave no IQR.

    The quartiles lie at (n + 1)/4 and 3(n + 1)/4, as in Ho and Lee's bandwidth for Darwin's data.
    """
    ordered, n = np.sort(values), len(values)
    extent = ordered[-1] - ordered[0]
    if extent == 0:
        return 0.0
    deviation = extent * np.std((ordered - ordered[n // 2]) / extent, ddof=1)
    low, high = np.interp([(n + 1) / 4, 3 * (n + 1) / 4], np.arange(1, n + 1), ordered)
    tied = high - low <= 1e-13 * max(abs(low), abs(high))
    return float(deviation if tied else min(deviation, (high - low) / 1.34))


def normal_reference(x: FloatArray, kernel: Kernel) -> FloatArray:
    """Return 1.06 · spread · n^(−1/(d + 4)) for each column, widened to suit the kernel."""
    n, d = x.shape
    spreads = np.array([spread(column) for column in x.T])
    if not spreads.all():
        name = "x" if d == 1 else f"column {np.argmin(spreads)} of x"
        raise ValueError(f"{name} is constant, so no bandwidth can be chosen from it; give one")
    return 1.06 * spreads * n ** (-1 / (d + 4)) * _kernel_factor(kernel, d)


def _kernel_factor(kernel: Kernel, d: int) -> float:
    """Return the ratio of the kernel's asymptotically best bandwidth to the Gaussian's."""
    return ((kernel.roughness / gaussian.roughness) ** d / kernel.variance**2) ** (1 / (d + 4))


def density_bandwidth(
    x: FloatArray, rule: str | FloatArray, kernel: Kernel, *, mirrored: bool = False
) -> tuple[FloatArray, tuple[str, ...]]:
    """Return the bandwidth of a density estimate, and any note on its choice.

    With `mirrored`, the estimate is that of x and −x together.
    """
    if not isinstance(rule, str):
        return rule, ()
    if rule == "normal-reference":
        return normal_reference(x, kernel), ()
    n, d = x.shape
    reference = normal_reference(x, gaussian)
    sample = np.vstack([x, -x]) if mirrored else x
    copies = len(sample) // n
    points = x if d == 1 else x[np.lexsort(x.T[::-1])][_validation_rows(n)]

    def integrated_error(logs: FloatArray) -> float:
        """Return the least-squares cross-validation score, for log multiples of the reference."""
        # ∫f̂² − 2 mean f̂₋ᵢ(xᵢ). Two Gaussian kernels convolve to one that is √2 wider.
        widths = reference * np.exp(logs)
        unit = np.log(reference).sum()
        square = np.exp(log_density_function(sample, widths * np.sqrt(2), gaussian)(points) + unit)
        full = np.exp(log_density_function(sample, widths, gaussian)(points) + unit)
        own = gaussian(0.0) ** d + mirrored * gaussian(2 * points / widths).prod(axis=1)
        left_out = (n * full - own / copies / np.exp(logs.sum())) / (n - 1)
        return float(square.mean() - 2 * left_out.mean())

    grid = _STEP * np.arange(-14, 6)
    scores = np.array([integrated_error(np.full(d, value)) for value in grid])
    # Ties send the criterion to −∞ as h → 0, so only a minimum inside the range counts.
    dips = 1 + np.flatnonzero((scores[1:-1] < scores[:-2]) & (scores[1:-1] <= scores[2:]))
    if not dips.size:
        note = "cross-validation has no minimum, as with many ties; used the normal reference"
        return normal_reference(x, kernel), (note,)
    logs = _refine(integrated_error, grid[dips[np.argmin(scores[dips])]], d, 4 * _STEP)
    return reference * np.exp(logs) * _kernel_factor(kernel, d), ()


def regression_bandwidth(
    scatters: Sequence[SortedSample], rule: str | FloatArray, kernel: Kernel, linear: bool
) -> FloatArray:
    """Return one bandwidth for the regressions of one or more responses on the same x."""
    if not isinstance(rule, str):
        return rule
    x = scatters[0].x
    n, d = x.shape
    reference = normal_reference(x, kernel)
    if rule == "normal-reference":
        return reference
    _check_enough(n)
    gaps = np.diff(np.unique(x[:, 0]))
    # Among heavy ties a narrow window needs the direct sum, whose cost grows with n.
    cheap = scatters[0].is_expandable(kernel) and 100 * len(gaps) > n
    skips = _without_isolated(x, np.arange(n) if cheap else _validation_rows(n))

    def prediction_error(logs: FloatArray) -> float:
        """Return the leave-one-out loss, for log multiples of the reference bandwidths."""
        widths = reference * np.exp(logs)
        return sum(
            _loss(scatter, skips, scatter.kernel_fits(x[skips], widths, kernel, linear, skips))
            for scatter in scatters
        )

    # From a window that holds everything, down to one that holds almost nothing.
    widest = np.log(4 * max(np.max(np.ptp(x[skips], axis=0) / reference), 1))
    narrowest = -np.log(8) - np.log(n) / (2 * d)
    if d == 1:  # a window that holds one value of x cannot narrow further
        narrowest = max(narrowest, np.log(gaps.min() / 4 / reference[0]))
    grid = np.linspace(widest, narrowest, min(int((widest - narrowest) / _STEP) + 2, 40))
    scores = np.array([prediction_error(np.full(d, value)) for value in grid])
    best = int(np.argmax(scores <= scores.min() * (1 + 1e-9) + 1e-24))
    if scores[best] <= 1e-24:  # the fit is exact, and what remains is rounding
        return reference * np.exp(grid[best])
    return reference * np.exp(_refine(prediction_error, grid[best], d, 12 * _STEP))


def neighbor_count(scatter: SortedSample, *, linear: bool = False) -> int:
    """Return the number of neighbours whose mean or line best predicts a left-out observation."""
    n = len(scatter.y)
    _check_enough(n)
    skips = _without_isolated(scatter.x, _validation_rows(n))
    best = fewest = min(scatter.x.shape[1] + 2, n - 1) if linear else 1
    least = np.inf
    for count in np.unique(np.geomspace(fewest, min(n - 1, 4 * n**0.8), 30).round().astype(int)):
        if count > 8 * best + 20:  # well past the minimum, where each try costs more
            break
        fits = scatter.neighbor_fits(scatter.x[skips], int(count), linear, skips)
        if (loss := _loss(scatter, skips, fits)) < least:
            best, least = int(count), loss
    return best


def _check_enough(n: int) -> None:
    """Refuse a sample that is too small to cross-validate."""
    if n < 3:
        raise ValueError(f"cross-validation needs at least 3 observations; got {n}")


def _validation_rows(n: int) -> NDArray[np.int64]:
    """Return the rows that cross-validation predicts: all, or an evenly spaced subset."""
    return np.linspace(0, n - 1, min(n, _MAX_VALIDATED)).round().astype(np.int64)


def _without_isolated(x: FloatArray, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Drop the rows that lie over three reference bandwidths from their d + 1 nearest.

    Predicting one is extrapolation, and its error alone would choose the window.
    """
    n, d = x.shape
    scaled = (x - np.median(x, axis=0)) / [spread(column) or 1.0 for column in x.T]
    distances = KDTree(scaled).query(scaled[rows], [d + 2], p=np.inf)[0].ravel()
    near = distances <= 3 * 1.06 * n ** (-1 / (d + 4))
    return rows[near] if near.mean() > 0.5 else rows


def _loss(scatter: SortedSample, skips: NDArray[np.int64], fits: FloatArray) -> float:
    """Return the mean squared error of the left-out predictions, relative to the range of y."""
    errors = (scatter.y[skips] - fits[:, 0]) / (np.ptp(scatter.y[skips]) or 1.0)
    loss = float(np.mean(errors**2))
    return 1e100 if np.isnan(loss) else loss  # an empty window rules the bandwidth out


def _refine(
    criterion: Callable[[FloatArray], float], start: float, d: int, freedom: float
) -> FloatArray:
    """Return log bandwidths that minimize a criterion near `start`: jointly, then one by one.

    Each predictor's own step is at most `freedom`.
    """
    best = np.full(d, start)
    score = criterion(best)
    moves = [(np.ones(d), _STEP)] + ([(axis, freedom) for axis in np.eye(d)] * 2 if d > 1 else [])
    for direction, limit in moves:
        found = optimize.minimize_scalar(
            lambda step, base=best, direction=direction: criterion(base + step * direction),
            bounds=(-limit, limit),
            method="bounded",
            options={"xatol": 1e-3 if d == 1 else 2e-2},
        )
        if found.fun < score:
            best, score = best + found.x * direction, found.fun
    return best
