"""The arithmetic behind the measures. This module sees arrays only.

Most measures are functions of the count, sum and spread of a series over replications. Those
moments merge, so a cube is summarized a window at a time.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

ROUNDING = 1e-12
Z = 1.959963984540054  # standard errors, for 95% on two sides

Estimate = tuple[np.ndarray, np.ndarray]  # a measure and its Monte Carlo error


class Events(NamedTuple):
    """A Boolean series: `happened` counts only where `known` is true."""

    happened: np.ndarray
    known: np.ndarray


Values = np.ndarray | Events  # replications lie along the last axis; NaN is no value


def as_numbers(values: Values) -> np.ndarray:
    """Return events as 1 and 0, with NaN where unknown. Numbers are returned as they are."""
    return np.where(values.known, values.happened, np.nan) if isinstance(values, Events) else values


class Moments(NamedTuple):
    """The count, the sum and the sum of squared deviations of the values that are not NaN."""

    n: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, series: Values) -> "Moments":
        """Reduce the last axis. Each row's sum has the same bits whatever lies beside it."""
        if isinstance(series, Events):
            total = count(series.happened & series.known)
            n = np.broadcast_to(count(series.known), total.shape)
            return cls(n, total, total * (1 - total / np.maximum(n, 1)))
        series = np.ascontiguousarray(series)
        total = series.sum(axis=-1)
        if np.isnan(total).any():
            present = ~np.isnan(series)
            if not present.any():
                return cls(np.zeros(total.shape, np.int64), *np.zeros((2, *total.shape)))
            n, total = count(present), np.where(present, series, 0).sum(axis=-1)
            deviations = np.where(present, series - (total / n)[..., None], 0)
        else:
            n = np.full(total.shape, series.shape[-1])
            deviations = series - (total / n)[..., None]
        return cls(n, total, np.square(deviations, out=deviations).sum(axis=-1))

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments of two series together."""
        n = self.n + other.n
        between = (self.mean - other.mean) ** 2 * self.n * other.n / n
        between = np.where((self.n > 0) & (other.n > 0), between, 0)
        return Moments(n, self.total + other.total, self.squares + other.squares + between)

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.n

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.n > 1, self.n - 1, np.nan))

    def as_mean(self) -> Estimate:
        """Return the mean, and its standard error."""
        return self.mean, self.sd / np.sqrt(self.n)

    def as_rate(self) -> Estimate:
        """Return the mean of values that are 0 or 1, and its binomial error."""
        return self.mean, np.sqrt(self.mean * (1 - self.mean) / self.n)

    def as_sd(self) -> Estimate:
        """Return the standard deviation, and its error for normal values."""
        return self.sd, self.sd / np.sqrt(2 * (self.n - 1))

    def as_root_mean(self) -> Estimate:
        """The root of a mean square, with its error by the delta method."""
        mean, error = self.as_mean()
        return np.sqrt(mean), np.where(error == 0, 0, error / (2 * np.sqrt(mean)))


def count(flags: np.ndarray) -> np.ndarray:
    """Count the true values along the last axis, several times quicker than `sum`."""
    return np.bitwise_count(np.packbits(flags, axis=-1)).sum(axis=-1, dtype=np.int64)


class Placing(NamedTuple):
    """Whether the truth is covered by each set, below it or above it.

    A truth in a gap of a set, or missed by an empty set, is none of the three.
    """

    covered: Events
    below: Events
    above: Events


def placing(
    low: np.ndarray, high: np.ndarray, truth: np.ndarray, own: np.ndarray | None = None
) -> Placing:
    """Compare intervals with the truth. `own`, a stored `covered`, overrides them unless NaN."""
    below, above = truth < low, truth > high
    slack = ROUNDING * np.where(np.isfinite(truth), np.abs(truth), 0)
    if ((below & (truth + slack >= low)) | (above & (truth - slack <= high))).any():
        # Rounding is small beside the interval too, or else a few units in the last place.
        last_places = 4 * np.finfo(float).eps * np.abs(truth)
        slack = np.fmin(slack, np.fmax(last_places, 1e-9 * (high - low)))
        below, above = truth + slack < low, truth - slack > high
    known = ~(np.isnan(low) | np.isnan(high) | np.isnan(truth))
    covered = Events(~(below | above), known)
    if own is not None:
        absent = np.isnan(own)
        covered = Events(np.where(absent, covered.happened, own == 1), known | ~absent)
    one_side = ~covered.happened & (low <= high)
    return Placing(covered, Events(below & one_side, known), Events(above & one_side, known))


def interval_series(values: Mapping[str, np.ndarray], truth: np.ndarray) -> dict[str, np.ndarray]:
    """Return `covered`, `below` and `above` as 0 or 1, and NaN where they do not apply."""
    found = placing(values["low"], values["high"], truth, values.get("covered"))
    return dict(zip(Placing._fields, map(as_numbers, found), strict=True))


def lengths(low: np.ndarray, high: np.ndarray, pieces: np.ndarray | None) -> np.ndarray:
    """Return each set's length: 0 if it is empty, and that of its pieces if it has several."""
    spans = np.where(low >= high, 0, high - low)
    return spans if pieces is None else np.where(np.isnan(pieces), spans, pieces)


def rejected(pvalue: np.ndarray, level: float | np.ndarray) -> Events:
    return Events(pvalue <= level * (1 + ROUNDING), ~np.isnan(pvalue))


def rejections(pvalue: np.ndarray, level: float) -> np.ndarray:
    """Return 1 where p ≤ level, 0 where not, and NaN where there is no p-value."""
    return as_numbers(rejected(pvalue, level))
