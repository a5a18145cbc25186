"""Reparametrizing so that the fits are nearly normal, whatever parameters the model has.

The search takes the fits to scatter about normally. They do not if a parameter is really a ratio,
as an instrumental-variable slope or a Michaelis constant is. The resamples at the fit show this,
and show the coordinates to use instead: the ratio's numerator and denominator, and each other
parameter's distance from the curve along which it follows the ratio.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.coordinates import Change, Coordinates
from lostat.methods.parametric.failures import are_finite, finite_rows
from lostat.methods.parametric.spread import robust_moments

# `_nonnormality` of m normal pairs is chi-squared on 5 degrees of freedom over m. A ratio whose
# denominator is six standard errors from zero has about 0.06.
_NONNORMAL, _CHANCE = 0.03, 25.0
# A change is made if it leaves at most this share of the nonnormality, or of a variance.
_LEFT = 0.5
# Within this many interquartile ranges the scale is straight, which keeps linear relations.
_TAME = 30.0
# A ridge's knots are evenly spaced between these quantiles, and it goes on straight beyond them.
_KNOTS, _KNOTTED = 16, (0.02, 0.98)


@dataclass(frozen=True)
class Ratio:
    """Replaces column `j`, x, by ``x**power * factor**exponent``.

    The factor is linear in the other columns. A `divided` column is replaced by its ratio to x.
    """

    j: int
    power: int
    slopes: FloatArray
    constant: float = 0.0
    divided: int | None = None
    exponent: int = 1

    @property
    def columns(self) -> list[int]:
        return [self.j] if self.divided is None else [self.j, self.divided]

    def factor(self, points: FloatArray) -> FloatArray:
        used = self.slopes != 0
        return self.constant + points[..., used] @ self.slopes[used]

    def apply(self, points: FloatArray) -> None:
        if self.divided is not None:
            points.T[self.divided] /= points.T[self.j]
        points.T[self.j] = self.factor(points) ** self.exponent * points.T[self.j] ** self.power

    def undo(self, points: FloatArray) -> None:
        points.T[self.j] = (points.T[self.j] / self.factor(points) ** self.exponent) ** self.power
        if self.divided is not None:
            points.T[self.divided] *= points.T[self.j]


@dataclass(frozen=True)
class Ridge:
    """A change of coordinates that subtracts from some columns a linear spline in column `j`.

    Each column is first put on a scale that is log beyond its `scales` from its `middles`.
    """

    j: int
    middles: FloatArray
    scales: FloatArray
    knots: FloatArray
    columns: list[int]
    coefficients: FloatArray

    def tamed(self, points: FloatArray) -> FloatArray:
        """Put points on an asinh scale: linear near `middles`, and logarithmic far from them."""
        return np.asarray(np.arcsinh((points - self.middles) / self.scales))

    def terms(self, points: FloatArray) -> FloatArray:
        """Return the linear spline's basis at each point."""
        x = self.tamed(points)[..., [self.j]]
        return np.concatenate([np.ones_like(x), x, np.maximum(x - self.knots, 0)], axis=-1)

    def apply(self, points: FloatArray) -> None:
        curve = self.terms(points) @ self.coefficients
        points[..., self.columns] = self.tamed(points)[..., self.columns] - curve

    def undo(self, points: FloatArray) -> None:
        columns = self.columns
        tamed = points[..., columns] + self.terms(points) @ self.coefficients
        points[..., columns] = self.middles[columns] + self.scales[columns] * np.sinh(tamed)


def straightened(logs: Coordinates, fits: FloatArray, estimates: FloatArray) -> Coordinates:
    """Return coordinates in which the fits are more nearly normal, or else `logs` itself."""
    usable = np.isfinite(fits).all(axis=1) & np.isfinite(estimates)
    fits, estimates = fits[usable], estimates[usable]
    if not logs.space.is_box or len(fits) < 50:
        return logs
    j = _leading(fits, estimates)
    changes: list[Change] = []
    logged, paired = logs.logged.copy(), np.arange(fits.shape[1]) == j
    if ratio := _best_ratio(j, fits, logs):
        changes.append(ratio)
        paired |= ratio.slopes != 0
        paired[ratio.columns] = True
        logged &= ~paired
    points = Coordinates(logs.space, logged).of(fits)
    pair = Coordinates(logs.space, logged, tuple(changes)).of(fits)[:, paired]
    free = ~paired & np.isinf(logs.low) & np.isinf(logs.high)
    if free.any() and (ridge := _ridge(j, points, pair, free, logged)):
        changes.insert(0, ridge)
    return Coordinates(logs.space, logged, tuple(changes)) if changes else logs


def moments(coordinates: Coordinates, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and covariance of some fits: robust, unless the coordinates have a `Ratio`.

    In a ratio's numerator and denominator there are no outliers: diverging fits form a tight
    cluster, which must count.
    """
    if (
        any(isinstance(x, Ratio) for x in coordinates.changes)
        and len(rows := finite_rows(points)) > 1
    ):
        return rows.mean(axis=0), np.atleast_2d(np.cov(rows.T))
    return robust_moments(points)


def _leading(fits: FloatArray, estimates: FloatArray) -> int:
    """Return the parameter in which the estimates are monotone, or else the heaviest-tailed."""
    steps = np.diff(fits[estimates.argsort()], axis=0)
    centred = fits - fits.mean(axis=0)
    squares = np.square(centred)
    kurtosis = np.nan_to_num(np.square(squares).sum(axis=0) / squares.sum(axis=0) ** 2)
    decides = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    return int((kurtosis + decides).argmax())


def _best_ratio(j: int, fits: FloatArray, logs: Coordinates) -> Ratio | None:
    """Return the most nearly normal way to write parameter j as a ratio, or None if none helps."""
    threshold, axes = max(_NONNORMAL, _CHANCE / len(fits)), np.eye(fits.shape[1])
    x, points, inverse = fits[:, j], logs.of(fits), Ratio(j, -1, 0 * axes[j], 1.0)
    log_slopes = np.where(
        logs.logged, 1 / (fits - logs.space.low) + 1 / (logs.space.high - fits), 1
    )

    def gain(ratio: Ratio, other: FloatArray, columns: list[int]) -> tuple[float, FloatArray]:
        """Return the rise in mean log likelihood if the ratio's parts are normal, and the parts."""
        changed = fits.copy()
        ratio.apply(changed)
        own = changed[:, ratio.columns]
        parts = np.column_stack([own, other]) if ratio.divided is None else own
        rivals = [_log_likelihood(np.column_stack([x, other]), 1.0)]
        if ratio is not inverse:
            rivals.append(_log_likelihood(np.column_stack([1 / x, other]), x**-2))
        if len(columns) == parts.shape[1]:
            rivals.append(_log_likelihood(points[:, columns], log_slopes[:, columns].prod(axis=1)))
        return _log_likelihood(parts, own[:, 0] / x ** len(ratio.columns)) - max(rivals), parts

    def nonnormality_if_better(gain: float, parts: FloatArray, before: float) -> float:
        """Return the parts' nonnormality, or infinity if they are not clearly better."""
        after = _nonnormality(parts) if gain > threshold / 2 else np.inf
        return after if gain > 1 or after < min(_LEFT * before, 1) else np.inf

    found: list[tuple[float, Ratio]] = []
    others = [k for k in range(len(axes)) if k != j and np.ptp(fits[:, k])]
    for k in others:
        if threshold < (before := _nonnormality(points[:, [j, k]])) < np.inf:
            forms = (
                Ratio(j, 1, axes[k]),  # the other parameter is the denominator,
                Ratio(j, -1, axes[k]),  # or the numerator,
                replace(inverse, divided=k),  # or a ratio with the same denominator,
                Ratio(j, 1, axes[k], exponent=-1),  # or one factor of a product
            )
            gains = [(*gain(form, fits[:, k], [j, k]), form) for form in forms]
            most, parts, form = max(gains, key=itemgetter(0))
            found.append((nonnormality_if_better(most, parts, before), form))
    least, best = min(found, key=itemgetter(0), default=(np.inf, None))
    if least < threshold or not threshold < (before := _nonnormality(points[:, [j]])) < np.inf:
        return best if least < np.inf else None
    if others:  # a denominator such as a difference is the combination that is zero at outliers
        means, scales = fits[:, others].mean(axis=0), fits[:, others].std(axis=0)
        terms, centred = (fits[:, others] - means) / scales, x - np.median(x)
        design = np.column_stack([centred[:, None] * terms, terms, np.ones(len(x))])
        slopes = np.linalg.lstsq(design, -centred)[0][: len(others)] / scales
        fitted = Ratio(j, 1, slopes @ axes[others], 1 - slopes @ means)
        if nonnormality_if_better(*gain(fitted, fitted.factor(fits), [j]), before) < _LEFT * least:
            return fitted
    if least < np.inf:
        return best
    return (
        inverse
        if nonnormality_if_better(*gain(inverse, fits[:, :0], [j]), before) < np.inf
        else None
    )


def _log_likelihood(columns: FloatArray, jacobians: FloatArray | float) -> float:
    """Return the fits' mean log likelihood, less a constant, if these transforms are normal."""
    spread = np.linalg.slogdet(np.atleast_2d(np.cov(columns.T)))[1]
    return float(np.nan_to_num(np.log(np.abs(jacobians)).mean() - spread / 2, nan=-np.inf))


def _nonnormality(columns: FloatArray) -> float:
    """Return the sum of Mardia's skewness and kurtosis statistics, over the number of rows."""
    count, size = columns.shape
    centred = columns - columns.mean(axis=0)
    centred /= np.sqrt(np.square(centred).sum(axis=0))
    if not are_finite(centred):
        return np.inf
    sizes, axes = np.linalg.eigh(centred.T @ centred)
    if sizes[0] < 1e-15:
        return 1e9
    z = (axes * np.sqrt(count / sizes)).T @ centred.T
    thirds = (z[:, None] * z).reshape(-1, count) @ z.T / count
    normal = size * (size + 2)
    excess = np.square(np.square(z).sum(axis=0)).mean() - normal
    return float(np.square(thirds).sum() / 6 + excess**2 / (8 * normal))


def _ridge(
    j: int, points: FloatArray, pair: FloatArray, free: np.ndarray, logged: np.ndarray
) -> Ridge | None:
    """Return a `Ridge` for the free columns that are curved functions of column j, or None."""
    low, middles, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
    scales = 2 * np.minimum(high - middles, middles - low)
    if not scales[j] or not are_finite(pair):
        return None
    free = free & (scales > 0)
    scales = np.where(scales > 0, scales, 1) * np.where(logged, 1e3, _TAME)  # a log is tame
    scales[j] = high[j] - low[j]
    ends = np.arcsinh((np.quantile(points[:, j], _KNOTTED) - middles[j]) / scales[j])
    ridge = Ridge(j, middles, scales, np.linspace(ends[0], ends[1], _KNOTS), [], np.empty(0))
    terms, tamed = ridge.terms(points), ridge.tamed(points)
    penalty = np.diag([0, 0, *np.full(_KNOTS, 0.5)])  # on bends, for stretches with few fits
    coefficients = np.linalg.solve(terms.T @ terms + penalty, terms.T @ tamed)
    plane = pair - pair.mean(axis=0)
    plane = np.column_stack([plane / np.abs(plane).max(axis=0), np.ones(len(plane))])
    straight = plane @ np.linalg.lstsq(plane, points)[0]
    misses = [
        np.square(tamed - x).sum(axis=0) for x in (terms @ coefficients, ridge.tamed(straight))
    ]
    if not (curved := free & (misses[0] < _LEFT * misses[1])).any():
        return None
    # Two columns may be curved too little to tell, and yet their sum be known precisely.
    columns = np.flatnonzero(curved if pair.shape[1] > 1 else free).tolist()
    return replace(ridge, columns=columns, coefficients=coefficients[:, columns])
