"""The Lyapunov exponent of a one-dimensional map, and a bootstrap test that it is zero.

The test is that of Wolff, Yao and Tong (2004), as given in §6 of Yao's notes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy.stats.sampling import DiscreteAliasUrn

from lostat.core.arguments import (
    ALTERNATIVES,
    FloatArray,
    Seed,
    check_choice,
    check_count,
    finite_array,
    random_generator,
)
from lostat.core.notes import note
from lostat.methods.empirical import solver
from lostat.methods.results import Result
from lostat.methods.smoothing.bandwidths import neighbor_count
from lostat.methods.smoothing.sums import SortedSample

Derivative: TypeAlias = Callable[[Any], ArrayLike] | ArrayLike | None

_MIN_STATES = 10
_BATCH = 2**16


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovResult(Result):
    """The exponent's `estimate`, which is the mean of the `log_derivatives` along the orbit.

    `n_neighbors` is the size of the local fits, if the derivative was estimated. `notes` says
    where the result is a limiting or a doubtful one.
    """

    estimate: float
    log_derivatives: FloatArray
    n_neighbors: int | None
    notes: tuple[str, ...]

    _shown: ClassVar[tuple[str, ...]] = ("estimate", "n_neighbors")


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovTestResult(LyapunovResult):
    """The exponent with its `pvalue`, and the null `weights` of the log derivatives, if any."""

    pvalue: float
    weights: FloatArray | None

    @property
    def statistic(self) -> float:
        return self.estimate

    _shown = ("estimate", "pvalue", "n_neighbors")


def exponent(
    series: ArrayLike, derivative: Derivative = None, *, n_neighbors: int | None = None
) -> LyapunovResult:
    """Estimate the Lyapunov exponent of the map that takes each value of a series to the next.

    Parameters
    ----------
    series : array_like, shape (n,)
        The orbit, in order of time.
    derivative : callable or array_like, optional
        The map's derivative, or its value at each point of the series. By default it is the slope
        of a local linear regression of each value on the one before.
    n_neighbors : int, optional
        The number of points in each local regression. By default it is cross-validated.

    Returns
    -------
    LyapunovResult
        With `estimate`, `log_derivatives`, `n_neighbors` and `notes`. A zero derivative gives −∞.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §6.2.

    Examples
    --------
    >>> from lostat import lyapunov
    >>> orbit = [0.3]
    >>> for _ in range(2000):
    ...     orbit.append(4 * orbit[-1] * (1 - orbit[-1]))
    >>> round(lyapunov.exponent(orbit, lambda y: 4 - 8 * y).estimate, 2)  # log 2
    0.69
    """
    return _estimate(series, derivative, n_neighbors)


def test(
    series: ArrayLike,
    derivative: Derivative = None,
    *,
    n_neighbors: int | None = None,
    alternative: str = "greater",
    bandwidth: float = 0.0,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> LyapunovTestResult:
    """Test that the Lyapunov exponent is zero, by default against chaos.

    The log derivatives are resampled with the empirical likelihood weights that give them mean
    zero. If they all have one sign there are no such weights, and the p-value is the limiting one.

    Parameters
    ----------
    series, derivative, n_neighbors
        As for `exponent`.
    alternative : {"greater", "less", "two-sided"}
        The sign of the exponent under the alternative.
    bandwidth : float
        The standard deviation of normal noise that is added to each resampled log derivative.
    n_resamples : int
        The number of bootstrap samples.
    rng : int or numpy.random.Generator, optional
        Their seed.

    Returns
    -------
    LyapunovTestResult
        With `estimate` (also called `statistic`), `pvalue`, `weights` and `notes`.

    References
    ----------
    Lecture notes on empirical likelihood, attributed to Q. Yao, §6.4, which follows Wolff, Yao and
    Tong (2004).

    Examples
    --------
    >>> from lostat import lyapunov
    >>> orbit = [0.3]
    >>> for _ in range(200):
    ...     orbit.append(4 * orbit[-1] * (1 - orbit[-1]))
    >>> lyapunov.test(orbit, rng=1).pvalue
    0.0001
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    size = check_count("n_resamples", n_resamples)
    if not isinstance(bandwidth, Real) or not 0 <= float(bandwidth) < math.inf:
        raise ValueError(f"bandwidth must be zero or a positive number; got {bandwidth!r}")
    generator = random_generator(rng)
    found = _estimate(series, derivative, n_neighbors)
    logs, notes = found.log_derivatives, found.notes

    weights = solver.solve(logs[None]).weights if found.estimate > -math.inf else None
    if weights is None:
        # As zero nears the edge of the data, the null law closes in on that one point.
        means = np.zeros(size)
        text = "no weights give the log derivatives mean zero; the p-value is the limiting one"
        notes += (note(text),)
    else:
        means = _resampled_means(logs, weights, size, generator)
    if bandwidth:
        means += generator.normal(0, bandwidth / math.sqrt(len(logs)), size)

    margin = 1e-12 * (1 + np.abs(logs[np.isfinite(logs)]).max(initial=0.0))
    greater = (np.count_nonzero(means >= found.estimate - margin) + 1) / (size + 1)
    less = (np.count_nonzero(means <= found.estimate + margin) + 1) / (size + 1)
    pvalue = {"greater": greater, "less": less, "two-sided": min(1.0, 2 * min(greater, less))}
    return LyapunovTestResult(
        found.estimate, logs, found.n_neighbors, notes, float(pvalue[alternative]), weights
    )


# Otherwise pytest collects it from any test module that imports it by name.
test.__test__ = False  # type: ignore[attr-defined]


def _estimate(series: ArrayLike, derivative: Derivative, n_neighbors: int | None) -> LyapunovResult:
    """Check the series, and return the mean log derivative with its notes."""
    orbit = finite_array("series", series)
    if len(orbit) < 2:
        raise ValueError("series must have at least 2 values")
    notes: tuple[str, ...] = ()
    if derivative is None:
        slopes, n_neighbors, notes = _fitted_slopes(orbit, n_neighbors)
    elif n_neighbors is not None:
        raise ValueError("n_neighbors applies only when the derivative is not given")
    else:
        slopes = _known_slopes(orbit, derivative)
    if not slopes.all():
        notes += (f"the derivative is zero at series[{np.argmin(slopes != 0)}], so λ is −∞",)
    for message in notes:
        note(message)
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(slopes))
    return LyapunovResult(float(logs.mean()), logs, n_neighbors, notes)


def _known_slopes(orbit: FloatArray, derivative: Any) -> FloatArray:
    """Return the given derivative at each value of the orbit."""
    values = derivative
    if callable(derivative):
        try:
            values = derivative(orbit.copy())
        except (TypeError, ValueError):  # written for one number at a time
            values = [derivative(value) for value in orbit.tolist()]
    slopes = finite_array("derivative", values, ndim=(0, 1))
    if slopes.ndim and len(slopes) != len(orbit):
        raise ValueError(f"series has {len(orbit)} values but derivative has {len(slopes)}")
    return np.broadcast_to(slopes, orbit.shape)


def _fitted_slopes(orbit: FloatArray, count: int | None) -> tuple[FloatArray, int, tuple[str, ...]]:
    """Return the map's estimated slope at each step, the number of neighbours, and notes.

    Each value is regressed on the one before, over the distinct states that the orbit visits.
    """
    outliers = _outliers(orbit)
    kept = ~(outliers[:-1] | outliers[1:])
    extent = np.ptp(orbit[~outliers]) or 1.0
    scaled = (orbit - orbit[~outliers].min()) / extent
    before, after = scaled[:-1][kept], scaled[1:][kept]
    # States that differ only by rounding say nothing about the slope, so they count as one.
    resolution = max(1e-9, 1e-12 * np.abs(orbit[~outliers]).max() / extent)
    order = np.argsort(before)
    labels = np.empty(len(order), dtype=np.int64)
    labels[order] = np.cumsum(np.diff(before[order], prepend=before[order[:1]]) > resolution)
    visits = np.bincount(labels)
    if len(visits) < _MIN_STATES:
        raise ValueError(
            f"the series visits only {len(visits)} distinct state(s), as a short or periodic orbit "
            f"does, and the map's slope needs at least {_MIN_STATES}; pass derivative"
        )
    states = (np.bincount(labels, before) / visits)[:, None]
    images = np.bincount(labels, after) / visits
    jumps = _jumps(states[:, 0], images)
    images, after = images - jumps, after - jumps[labels]
    scatter = SortedSample(states, images)
    if count is None:
        count = neighbor_count(scatter, linear=True)
    count = check_count("n_neighbors", count, 2)
    if count >= len(states):
        raise ValueError(
            f"n_neighbors must be below the {len(states)} distinct states; got {count}"
        )
    slopes = _slopes(scatter, states, count)[labels]
    predictions = scatter.neighbor_fits(states, count, True, np.arange(len(states)))[labels, 0]
    notes: tuple[str, ...] = ()
    if outliers.any():
        notes += (
            f"{outliers.sum()} value(s), first series[{np.argmax(outliers)}], lie far from the "
            "rest of the orbit; the steps to and from them are left out",
        )
    # Medians, since a corner in a perfectly good map is mispredicted at a few points.
    missed = np.median(np.abs(after - predictions))
    if missed > 0.1 * np.median(np.abs(images - np.median(images))):
        notes += (
            "each value predicts the next poorly, so the series is noisy, too short, or not from a "
            "one-dimensional map, and the exponent is unreliable",
        )
    return slopes, count, notes


def _jumps(states: FloatArray, images: FloatArray) -> FloatArray:
    """Return the sum of the map's discontinuities up to each of the sorted states.

    A line fitted across a jump is steep, and would make a mere rotation look chaotic. A jump is
    a step far larger and far steeper than the three on either side.
    """
    gaps, rises = np.diff(states), np.diff(images)

    def beside(values: FloatArray) -> FloatArray:
        """Return a row for each value, of its three neighbours on either side."""
        windows = sliding_window_view(np.pad(values, 3, constant_values=np.nan), 7)
        return np.delete(windows, 3, axis=1)

    slopes = beside(rises / gaps)
    steep = np.abs(rises / gaps) > 4 * np.nanmax(np.abs(slopes), axis=1)
    large = np.abs(rises) > 4 * np.nanmax(np.abs(beside(rises)), axis=1)
    found = steep & large
    excess = np.zeros(len(states))
    excess[1:][found] = rises[found] - gaps[found] * np.nanmean(slopes[found], axis=1)
    return np.cumsum(excess)


def _slopes(scatter: SortedSample, states: FloatArray, count: int) -> FloatArray:
    """Return local linear slopes, with wider windows where rounding makes them zero."""
    slopes = scatter.neighbor_fits(states, count, True)[:, 1]
    while (flat := np.abs(slopes) < 1e-10).any() and (count := 2 * count) <= len(states):
        slopes[flat] = scatter.neighbor_fits(states[flat], count, True)[:, 1]
    return slopes


def _outliers(orbit: FloatArray) -> NDArray[np.bool_]:
    """Mark the values beyond a gap that is wider than the bulk of the orbit."""
    values, places = np.unique(orbit, return_inverse=True)
    if len(values) < _MIN_STATES:
        return np.zeros(len(orbit), dtype=bool)
    outer = max(1, len(values) // 50)
    groups = np.cumsum(np.diff(values, prepend=values[0]) > values[-1 - outer] - values[outer])
    far = groups[places] != groups[len(values) // 2]
    # A start that closes in on the attractor step by step is no outlier.
    approach = np.logical_and.accumulate(far)
    return far & ~approach if approach.sum() > 1 else far


def _resampled_means(
    logs: FloatArray, weights: FloatArray, size: int, rng: np.random.Generator
) -> FloatArray:
    """Return the means of `size` resamples of `logs`, drawn with these probabilities."""
    n = len(logs)
    urn = DiscreteAliasUrn(weights, random_state=rng)
    rows = max(1, _BATCH // n)
    batches = (urn.rvs((min(rows, size - done), n)) for done in range(0, size, rows))
    return np.concatenate([logs[chosen].mean(axis=1) for chosen in batches])
