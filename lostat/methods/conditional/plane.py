"""The conditional law in two dimensions, by the trapezoid rule on a stretched grid.

The two are a pair of coefficients, or one coefficient and the scale. A pilot sample with a fixed
seed places the grid, which grows until it holds the tails and is then refined until it settles.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.sampler import StandardizedLaw, pilot_sample

_LIMIT = 48  # on the stretched axis: 2.6e10 standard deviations
_MAX_NODES = 300_000
_MAX_ERRORS = 2e8
_SETTLED, _USABLE = 1e-5, 3e-3


def integrate(target: StandardizedLaw, probabilities: FloatArray) -> pivot.Summary | None:
    """Summarise the law, or return None if it is too rough for the grid."""
    points, weights = pilot_sample(target, np.random.default_rng(0))
    pivots, log_scales = target.split(points)
    parts = []
    for axis in range(pivots.shape[1]):
        other = pivots[:, 1 - axis] if log_scales is None else log_scales
        part = _marginal(target, axis, pivots[:, axis], other, weights.ravel(), probabilities)
        if part is None:
            return None
        parts.append(part)
    marginals, *moments = zip(*parts, strict=True)
    fine, coarse = (pivot.Moments(*np.hstack(group)) for group in moments)
    return pivot.Summary("quadrature", list(marginals), fine, [coarse])


def _stretch(z: FloatArray) -> FloatArray:
    """Map an even grid to one whose steps grow exponentially in the tails."""
    return 2 * np.sinh(z / 2)


def _center_and_width(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """Return the weighted median, and half the distance between the 16% and 84% quantiles."""
    low, center, high = np.quantile(
        values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf"
    )
    return center, (high - low) / 2


def _marginal(
    target: StandardizedLaw,
    axis: int,
    own: FloatArray,
    other: FloatArray,
    weights: FloatArray,
    probabilities: FloatArray,
) -> tuple[pivot.QuantileFunction, FloatArray, FloatArray] | None:
    """Return a coefficient's quantile function and its last two grids' moments, or None."""
    configuration, scale = target.configuration, target.configuration.scale
    center, width = _center_and_width(own, weights)
    slope = 0.0
    if not scale:  # two coefficients can be almost collinear, so the grid is sheared
        standard = (own - weights @ own) / width
        slope = float((weights * standard) @ (other - weights @ other) / (weights @ standard**2))
    other_center, other_width = _center_and_width(other - slope * (own - center) / width, weights)

    def coordinates(rows: FloatArray, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn places on the stretched grid into the plane's two coordinates."""
        first = center + width * _stretch(rows)
        second = other_center + slope * _stretch(rows) + other_width * _stretch(columns)
        return first, np.clip(second, -300, 300) if scale else second

    def log_mass(rows: FloatArray, columns: FloatArray) -> FloatArray:
        """Return the log density at places on the grid, with the stretch's Jacobian."""
        first, second = coordinates(rows, columns)
        pivots = np.column_stack([first] if scale else [first, second][:: 1 - 2 * axis])
        logs = pivot.log_density(configuration, target.density, pivots, second if scale else None)
        return logs + np.log(np.cosh(rows / 2) * np.cosh(columns / 2))

    rows, columns, logs = _coarse_grid(log_mass)
    marks = np.concatenate([probabilities, [0.025, 0.5, 0.975]])
    budget = min(_MAX_NODES, _MAX_ERRORS / len(configuration.residuals))
    history: list[tuple[Callable[[FloatArray], FloatArray], FloatArray]] = []
    # The error is the larger of these shares of the changes since the grids before the last.
    shares = [1.0]

    def with_errors(wanted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the finest grid's quantiles, with errors from their change since coarser grids."""
        last, *earlier = (center + width * _stretch(q(wanted)) for q, _ in history[::-1][:3])
        changes = [share * np.abs(last - q) for share, q in zip(shares, earlier, strict=False)]
        return last, np.maximum(np.max(changes, axis=0), 4e-7 * width)  # of the interpolation

    while True:
        rows, columns, logs = _finer_grid(rows, columns, logs, log_mass)
        masses = np.exp(logs - logs.max())
        first, second = coordinates(*np.meshgrid(rows, columns, indexing="ij"))
        moments = pivot.weighted_moments(
            first.reshape(-1, 1), masses.ravel(), second.ravel() if scale else None
        )
        history.append((_inverse_cdf(rows, masses.sum(axis=1)), np.array(moments)))
        if len(history) < 2:
            continue
        quantiles, errors = with_errors(marks)
        change = errors.max() / np.ptp(quantiles)
        if change < _SETTLED + pivot.rounding_error(logs.max()):
            break
        if 4 * logs.size > budget:
            # Convergence is slow and uneven here, so one small change could be luck.
            shares.append(0.5)
            if with_errors(marks)[1].max() > _USABLE * np.ptp(quantiles):
                return None
            break
    return with_errors, history[-1][1], history[-2][1]


def _coarse_grid(
    log_mass: Callable[[FloatArray, FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the two axes and the log masses of the smallest coarse grid that holds the mass."""
    for extent in (8, 16, 32, _LIMIT):
        axis = np.arange(-extent, extent + 1.0)
        mesh = np.meshgrid(axis, axis, indexing="ij")
        logs = log_mass(mesh[0].ravel(), mesh[1].ravel()).reshape(mesh[0].shape)
        if logs.max() == -np.inf:
            raise ValueError(pivot.IMPOSSIBLE)
        matters = logs > logs.max() - 25
        rows, columns = np.flatnonzero(matters.any(axis=1)), np.flatnonzero(matters.any(axis=0))
        if min(rows[0], columns[0]) > 0 and max(rows[-1], columns[-1]) < 2 * extent:
            break
    if max(logs[[0, -1]].max(), logs[:, [0, -1]].max()) > logs.max() - 10:
        raise ValueError(pivot.IMPROPER)
    # Two extra nodes, since the corner of a bounded support can slip between coarse ones.
    down, across = (slice(max(kept[0] - 2, 0), kept[-1] + 3) for kept in (rows, columns))
    return axis[down], axis[across], logs[down, across]


def _finer_grid(
    rows: FloatArray,
    columns: FloatArray,
    logs: FloatArray,
    log_mass: Callable[[FloatArray, FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the two axes with half the step, and the log masses on that grid."""
    rows, columns = (np.linspace(z[0], z[-1], 2 * len(z) - 1) for z in (rows, columns))
    finer = np.full((len(rows), len(columns)), np.nan)
    finer[::2, ::2] = logs
    i, j = np.nonzero(np.isnan(finer))
    finer[i, j] = log_mass(rows[i], columns[j])
    return rows, columns, finer


def _inverse_cdf(z: FloatArray, heights: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """Return the quantile function of the density that a spline fits through these heights."""
    integral = interpolate.make_interp_spline(z, heights, k=5).antiderivative()
    fine = np.linspace(z[0], z[-1], 40_001)
    running = np.maximum.accumulate(integral(fine))
    return lambda probabilities: np.interp(probabilities * running[-1], running, fine)
