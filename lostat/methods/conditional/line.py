"""The conditional law of a single coefficient, by adaptive Clenshaw–Curtis quadrature.

The density may have several narrow peaks, far from the estimate, and poles at the ends of its
support. So a panel is halved while its error estimate is large, and also while a peak could lie
between its nodes. The density is held as its logarithm.
"""

import numpy as np
from numpy.polynomial import chebyshev

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1)
_RUNNING = chebyshev.chebvander(_NODES, _DEGREE + 1) @ _TO_INTEGRAL
_WEIGHTS = _RUNNING[-1]
_TOLERANCE = 1e-9
_MAX_PANELS = 4000


class AdaptiveQuadrature:
    """The law of the pivot in a model with one coefficient and no scale."""

    def __init__(self, configuration: Configuration, density: ErrorDensity) -> None:
        column = configuration.design.X[:, 0]
        peak_width = np.inf  # no peak is narrower, where that is known
        if density.bandwidth is not None:
            peak_width = density.bandwidth * abs(configuration.design.to_coefficients[0, 0])
        edges = _first_panels(configuration.residuals, column, density, peak_width)
        lows, highs = edges[:-1], edges[1:]
        nodes = logs = np.empty((0, _DEGREE + 1))
        while True:
            fresh = lows[:, None] + (highs - lows)[:, None] * (_NODES + 1) / 2
            fresh[:, -1] = highs
            values = pivot.log_density(configuration, density, fresh.reshape(-1, 1))
            nodes, logs = np.vstack([nodes, fresh]), np.vstack([logs, values.reshape(fresh.shape)])
            top = logs.max()
            if top == -np.inf:
                raise ValueError(pivot.IMPOSSIBLE)
            halves = (nodes[:, -1] - nodes[:, 0]) / 2
            heights = np.exp(logs - top)
            masses = halves * (heights @ _WEIGHTS)
            errors = halves * np.abs(heights @ _TO_SERIES[-2:].T).sum(axis=1)
            allowed = _TOLERANCE * masses.sum()
            upper_bounds = _log_upper_bounds(nodes, logs, peak_width)
            hidden = (upper_bounds > logs.max(axis=1) + 1) & (
                upper_bounds - top > np.log(allowed) - np.log(halves)
            )
            split = hidden | (errors > allowed + min(4e-16 * abs(top), 0.01) * masses)
            split &= halves > 4e-15 * np.abs(nodes[:, 0])
            if not split.any() or len(nodes) > _MAX_PANELS:
                break
            middles = nodes[split, _DEGREE // 2]
            lows = np.concatenate([nodes[split, 0], middles])
            highs = np.concatenate([middles, nodes[split, -1]])
            nodes, logs = nodes[~split], logs[~split]

        total = masses.sum()
        self._error = errors.sum() / total + pivot.rounding_error(top)
        if split.any() and ((split & hidden).any() or self._error > 1e-3):
            raise RuntimeError("the conditional density is too rough to integrate")
        at_poles = masses[halves <= 1e-12 * np.abs(nodes[:, 0])].sum() / total
        if density.support != (-np.inf, np.inf) and at_poles > 0.02:
            raise ValueError(pivot.IMPROPER)
        order = np.argsort(nodes[:, 0])
        self._nodes, self._halves = nodes[order], halves[order]
        self._heights = heights[order] * (halves[order] / total)[:, None]
        self._before = np.concatenate([[0.0], np.cumsum(masses[order] / total)[:-1]])
        running = self._before[:, None] + self._heights @ _RUNNING.T
        self._running = np.maximum.accumulate(running.ravel())

    def quantiles(self, probabilities: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the quantiles and their errors, by Newton's method between two nodes."""
        after = np.clip(np.searchsorted(self._running, probabilities), 1, self._running.size - 1)
        panel, node = np.divmod(after, _DEGREE + 1)
        low, high = _NODES[np.maximum(node - 1, 0)], _NODES[node]
        series = self._heights[panel] @ _TO_SERIES.T
        integral = self._heights[panel] @ _TO_INTEGRAL.T
        wanted, place = probabilities - self._before[panel], (low + high) / 2
        for _ in range(40):
            terms = np.cos(np.arccos(place)[:, None] * np.arange(_DEGREE + 2))
            excess = (terms * integral).sum(axis=1) - wanted
            slope = np.maximum((terms[:, :-1] * series).sum(axis=1), 1e-30)
            if np.all(np.abs(excess) < 1e-14):
                break
            low, high = np.where(excess < 0, place, low), np.where(excess < 0, high, place)
            step = place - excess / slope
            place = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        halves = self._halves[panel]
        return self._nodes[panel, 0] + halves * (place + 1), self._error * halves / slope

    def summary(self) -> pivot.Summary:
        """Return the quantile function and the moments."""
        weights = self._heights * _WEIGHTS
        moments = pivot.weighted_moments(self._nodes.reshape(-1, 1), weights.ravel())
        # A variance that still grows in the outermost panels is infinite.
        ends = np.abs(self._nodes[[0, -1]] + moments.shift)
        middle = np.interp([0.25, 0.75], self._running, self._nodes.ravel())
        with np.errstate(over="ignore", invalid="ignore"):
            far = (weights[[0, -1]] * ends**2)[ends > 1e8 * np.ptp(middle)].sum()
        if far > 1e-3 * moments.risk[0]:
            moments = moments._replace(risk=np.array([np.inf]))
        moved = moments._replace(shift=moments.shift + self._error * np.sqrt(moments.risk))
        return pivot.Summary("quadrature", [self.quantiles], moments, [moved])


def _first_panels(
    residuals: FloatArray, column: FloatArray, density: ErrorDensity, peak_width: float
) -> FloatArray:
    """Return the first panels' edges: widening geometrically, and at each likely peak."""
    used = column != 0
    a, x = residuals[used], column[used]
    if density.bandwidth is not None:
        # Past this, every error is moving away from every kernel.
        reach = 2 * np.abs(residuals).max() / np.abs(x).min() + 10 * peak_width
        steps = peak_width * 3.0 ** np.arange(1, np.log(reach / peak_width) / np.log(3) + 1)
        return np.concatenate([-steps[::-1], [0.0], steps])
    centers = np.quantile((density.center - a) / x, np.linspace(0, 1, min(len(a), 17)))
    middle, width = np.median(centers), density.width / np.abs(x).sum()
    reach = 1e12 * (np.ptp(centers) + width * len(x))
    steps = width * 4.0 ** np.arange(1, np.log(reach / width) / np.log(4))
    edges = np.concatenate([middle - steps, middle + steps, centers, [np.mean(centers[[0, -1]])]])
    # The ends of the support move in by a rounding error, since the density may be infinite there.
    ends = np.sort((np.array(density.support)[:, None] - a) / x, axis=0)
    margins = 4e-16 * (np.abs(a / x) + np.abs(np.where(np.isfinite(ends), ends, 0)))
    low = max((ends[0] + margins[0]).max(), edges.min())
    high = min((ends[1] - margins[1]).min(), edges.max())
    if not low < high:
        raise ValueError(pivot.IMPOSSIBLE)
    return np.unique(np.clip(edges, low, high))


def _log_upper_bounds(nodes: FloatArray, logs: FloatArray, peak_width: float) -> FloatArray:
    """Return a bound on each panel's log density, or a guess if `peak_width` is infinite."""
    if peak_width < np.inf:
        # A bound: between two nodes it lies below the parabola of the narrowest possible peak.
        bend = np.maximum((np.diff(nodes) / peak_width) ** 2 / 2, 1e-300)
        rise = np.diff(logs)
        place = np.clip(0.5 + rise / (2 * bend), 0, 1)
        return (logs[:, :-1] + place * (rise + bend * (1 - place))).max(axis=1)
    # A guess: it may rise beside a node by as much as it changes from there to the next.
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(np.diff(logs)), nan=0.0, posinf=0.0)
    return (np.maximum(logs[:, :-1], logs[:, 1:]) + changes).max(axis=1)
