"""The conditional law in two dimensions, by the trapezoid rule on a stretched grid.

The two are a pair of coefficients, or one coefficient and the scale. A pilot sample with a fixed
seed places the grid, which grows until it holds the tails and is then refined until it settles.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.sampler import Target, locate

_LIMIT = 48  # on the stretched axis: 2.6e10 standard deviations
_MAX_NODES = 300_000
_MAX_ERRORS = 2e8
_SETTLED, _USABLE = 1e-5, 3e-3


def integrate(target: Target, probabilities: FloatArray) -> pivot.Summary | None:
    """Summarise the law, or return None if it is too rough for the grid."""
    points, weights = locate(target, np.random.default_rng(0))
    pivots, log_scales = target.split(points)
    parts = []
    for axis in range(pivots.shape[1]):
        other = pivots[:, 1 - axis] if log_scales is None else log_scales
        part = _marginal(target, axis, pivots[:, axis], other, weights.ravel(), probabilities)
        if part is None:
            return None
        parts.append(part)
    quantiles, errors, fine, coarse = (np.hstack(group) for group in zip(*parts, strict=True))
    return pivot.Summary(
        "quadrature", quantiles, errors, pivot.Moments(*fine), [pivot.Moments(*coarse)]
    )


def _stretch(z: FloatArray) -> FloatArray:
    return 2 * np.sinh(z / 2)


def _center_and_width(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    low, center, high = np.quantile(
        values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf"
    )
    return center, (high - low) / 2


def _marginal(
    target: Target,
    axis: int,
    own: FloatArray,
    other: FloatArray,
    weights: FloatArray,
    probabilities: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray] | None:
    """Return one coefficient's quantiles, their errors, and its moments on the last two grids."""
    configuration, scale = target.configuration, target.configuration.scale
    center, width = _center_and_width(own, weights)
    slope = 0.0
    if not scale:  # two coefficients can be almost collinear, so the grid is sheared
        standard = (own - weights @ own) / width
        slope = float((weights * standard) @ (other - weights @ other) / (weights @ standard**2))
    other_center, other_width = _center_and_width(other - slope * (own - center) / width, weights)

    def coordinates(rows: FloatArray, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        first = center + width * _stretch(rows)
        second = other_center + slope * _stretch(rows) + other_width * _stretch(columns)
        return first, np.clip(second, -300, 300) if scale else second

    def log_mass(rows: FloatArray, columns: FloatArray) -> FloatArray:
        first, second = coordinates(rows, columns)
        pivots = np.column_stack([first] if scale else [first, second][:: 1 - 2 * axis])
        logs = pivot.log_density(configuration, target.density, pivots, second if scale else None)
        return logs + np.log(np.cosh(rows / 2) * np.cosh(columns / 2))

    rows, columns, logs = _cover(log_mass)
    marks = np.concatenate([probabilities, [0.025, 0.5, 0.975]])
    budget = min(_MAX_NODES, _MAX_ERRORS / len(configuration.residuals))
    history: list[tuple[FloatArray, FloatArray]] = []
    while True:
        rows, columns, logs = _halve(rows, columns, logs, log_mass)
        masses = np.exp(logs - logs.max())
        first, second = coordinates(*np.meshgrid(rows, columns, indexing="ij"))
        moments = pivot.weighted_moments(
            first.reshape(-1, 1), masses.ravel(), second.ravel() if scale else None
        )
        quantiles = center + width * _stretch(_invert(rows, masses.sum(axis=1), marks))
        history.append((quantiles, np.array(moments)))
        if len(history) < 2:
            continue
        errors = np.abs(quantiles - history[-2][0])
        change = errors.max() / np.ptp(quantiles)
        if change < _SETTLED + pivot.rounding_error(logs.max()):
            break
        if 4 * logs.size > budget:
            # Convergence is slow and uneven here, so one small change could be luck.
            errors = np.maximum(errors, np.abs(quantiles - history[-3:][0][0]) / 2)
            if errors.max() > _USABLE * np.ptp(quantiles):
                return None
            break
    errors = np.maximum(errors, 1e-7 * np.ptp(quantiles))  # that of the interpolation
    count = len(probabilities)
    return quantiles[:count, None], errors[:count, None], history[-1][1], history[-2][1]


def _cover(
    log_mass: Callable[[FloatArray, FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the smallest coarse grid whose edges hold no mass that matters."""
    for reach in (8, 16, 32, _LIMIT):
        axis = np.arange(-reach, reach + 1.0)
        mesh = np.meshgrid(axis, axis, indexing="ij")
        logs = log_mass(mesh[0].ravel(), mesh[1].ravel()).reshape(mesh[0].shape)
        if logs.max() == -np.inf:
            raise ValueError(pivot.IMPOSSIBLE)
        matters = logs > logs.max() - 25
        rows, columns = np.flatnonzero(matters.any(axis=1)), np.flatnonzero(matters.any(axis=0))
        if min(rows[0], columns[0]) > 0 and max(rows[-1], columns[-1]) < 2 * reach:
            break
    if max(logs[[0, -1]].max(), logs[:, [0, -1]].max()) > logs.max() - 10:
        raise ValueError(pivot.IMPROPER)
    # Two spare nodes, since the corner of a bounded support can slip between coarse ones.
    down, across = (slice(max(kept[0] - 2, 0), kept[-1] + 3) for kept in (rows, columns))
    return axis[down], axis[across], logs[down, across]


def _halve(
    rows: FloatArray,
    columns: FloatArray,
    logs: FloatArray,
    log_mass: Callable[[FloatArray, FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    rows, columns = (np.linspace(z[0], z[-1], 2 * len(z) - 1) for z in (rows, columns))
    finer = np.full((len(rows), len(columns)), np.nan)
    finer[::2, ::2] = logs
    i, j = np.nonzero(np.isnan(finer))
    finer[i, j] = log_mass(rows[i], columns[j])
    return rows, columns, finer


def _invert(z: FloatArray, heights: FloatArray, probabilities: FloatArray) -> FloatArray:
    integral = interpolate.make_interp_spline(z, heights, k=5).antiderivative()
    fine = np.linspace(z[0], z[-1], 40_001)
    running = np.maximum.accumulate(integral(fine))
    return np.interp(probabilities * running[-1], running, fine)
