"""Negative binomial and zero-inflated regressions, with a log link for the counts' mean."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from lostat.core.arguments import FloatArray
from lostat.core.kernels import helper, kernel
from lostat.methods.families.draws import count_quantiles
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.generalized import overdispersion
from lostat.methods.families.regressions.links import Link
from lostat.methods.families.regressions.predicted import (
    Predicted,
    PredictedLikelihood,
    Terms,
    shared,
)
from lostat.methods.families.squares import depends_on
from lostat.methods.likelihood.base import Likelihood, Target
from lostat.methods.numerics.differences import Rows

_SUMMED = 16  # terms of a sum; from here on Stirling's series is right to 1e-11
_LEAST_SHARE = 1e-10  # of extra zeros, which keeps its logit finite


class Counts(Predicted):
    """Negative binomial regression, with the variance mean + alpha × mean ** `power`.

    An `alpha` of 0 gives Poisson regression. If it is None, it is estimated as the last parameter.
    """

    def __init__(
        self,
        predictors: Predictors,
        offset: FloatArray,
        start: FloatArray,
        *,
        alpha: float | None,
        power: float = 2.0,
    ) -> None:
        extra = [shared("alpha", len(offset))] if alpha is None else []
        super().__init__([predictors, *extra], [offset, *[0.0] * len(extra)], start)
        self.alpha, self.power = alpha, power
        if alpha is None:
            self.bounds[0, -1] = 0.0
            self.start = np.clip(self.start, *self.bounds)

    def coerce_data(self, data: Any) -> FloatArray:
        return _whole(super().coerce_data(data))

    def terms(self, y: FloatArray, etas: list[FloatArray]) -> Terms:
        eta, tilt, means = etas[0], self.power - 2, np.exp(etas[0])
        if self.alpha == 0:
            return y * eta - means, [y - means], [[-means]]
        factor = np.exp(tilt * eta) if tilt else 1.0
        a = etas[1] * factor if self.alpha is None else np.full(eta.shape, self.alpha)
        found = np.empty((6, *eta.shape))
        _negative_binomial(y.ravel(), means.ravel(), a.ravel(), found.reshape(6, -1))
        value, by_eta, by_a, eta_eta, eta_a, a_a = found
        if tilt:  # the dispersion a moves with the mean
            cross = eta_a + tilt * (by_a + a * a_a)
            by_eta, eta_eta = by_eta + tilt * a * by_a, eta_eta + tilt * a * (eta_a + cross)
            by_a, eta_a, a_a = by_a * factor, cross * factor, a_a * factor**2
        count = len(etas)
        return value + y * eta, [by_eta, by_a][:count], [[eta_eta], [eta_a, a_a]][:count]

    def constant(self, stack: Any) -> FloatArray:
        return np.asarray(-special.gammaln(np.add(stack, 1)).sum(axis=1))

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        means = np.exp(etas[0])
        excess = (etas[1] if self.alpha is None else self.alpha) * means ** (self.power - 1)
        if not (means * (1 + excess) < 1e24).all():
            raise ValueError("the counts are too large to simulate")
        if excess.max() < 1e-6:
            return count_quantiles(stats.poisson, (means,), uniforms)
        excess = np.maximum(excess, 1e-9)
        sizes = np.maximum(means / excess, 1e-30)
        return count_quantiles(stats.nbinom, (sizes, 1 / (1 + excess)), uniforms)

    def guess(self, y: FloatArray) -> Sequence[FloatArray | float]:
        alpha = 0.3 * (y.mean() + 0.5) ** (2 - self.power)
        return [np.log(y + 0.5 + y.mean() / 4), alpha][: len(self.parts)]

    def misfit(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        if self.alpha is None:
            return ()
        means = np.exp(self.linear_predictor(theta) + self.offsets[0])
        counted = means > 0.5
        variances = (means * (1 + self.alpha * means))[counted]
        # Pearson's terms have longer tails than a χ²'s, so each is worth less than one degree.
        worth = 2 / (2 + 6 * self.alpha + 1 / variances)
        squares, degrees = (data - means)[counted] ** 2 / variances, 1 - len(theta) / len(data)
        law = f"negative binomial (alpha = {self.alpha:g})"
        return overdispersion(worth * squares, degrees * worth.sum(), law)


class ZeroInflated(Predicted):
    """Zero-inflated regression: zero with a chance set by `inflation`, or else from `counts`."""

    is_concave = False

    def __init__(
        self, inflation: Predictors, link: Link, counts: Counts, start: FloatArray
    ) -> None:
        super().__init__([inflation, *counts.parts], [0.0, *counts.offsets], start)
        self.link, self.counts = link, counts
        self.bounds[:, len(inflation.names) :] = counts.bounds
        self.start = np.clip(self.start, *self.bounds)

    def coerce_data(self, data: Any) -> FloatArray:
        return _whole(super().coerce_data(data))

    def terms(self, y: FloatArray, etas: list[FloatArray]) -> Terms:
        value, slopes, bends = self.counts.terms(y, etas[1:])
        extra, rest = self.link.log_mean(etas[0]), self.link.log_complement(etas[0])
        as_extra, as_count = np.where(y == 0, extra[0], -np.inf), rest[0] + value
        total = np.logaddexp(as_extra, as_count)
        is_extra, is_count = np.exp(as_extra - total), np.exp(as_count - total)
        doubt, gap = is_extra * is_count, rest[1] - extra[1]
        mixed = [[is_extra * extra[2] + is_count * rest[2] + doubt * gap**2]]
        for slope, row in zip(slopes, bends, strict=True):
            pull = doubt * slope
            pairs = zip(row, slopes, strict=False)
            mixed.append([pull * gap, *(is_count * bend + pull * other for bend, other in pairs)])
        first = is_extra * extra[1] + is_count * rest[1]
        return total, [first, *(is_count * slope for slope in slopes)], mixed

    def constant(self, stack: Any) -> FloatArray:
        return self.counts.constant(stack)

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        shares = np.exp(self.link.log_mean(etas[0])[0])
        rescaled = np.clip((uniforms - shares) / (1 - shares), 2.0**-54, 1 - 2.0**-53)
        return np.where(uniforms <= shares, 0.0, self.counts.quantiles(etas[1:], rescaled))

    def guess(self, y: FloatArray) -> Sequence[FloatArray | float]:
        filled = np.where(y > 0, y, y.mean())
        return [self.link(0.05 + (y == 0).mean() / 2), *self.counts.guess(filled)]

    def misfit(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        """Return a note if the positive counts are overdispersed, for a Poisson model only."""
        if self.counts.alpha != 0:
            return ()
        rates = np.exp(self.linear_predictors(theta @ self.to_coordinates)[1])
        counted = (data > 0) & (rates > 1)
        means = rates[counted] / -np.expm1(-rates[counted])
        squares = (data[counted] - means) ** 2 / (means * (1 + rates[counted] - means))
        return overdispersion(squares, counted.sum() - len(self.counts.names), "Poisson")

    def likelihood(self, stack: Any, target: Target | None = None) -> Likelihood:
        is_shared = self.predictors.matrix.shape[1] == 1 and (self.predictors.matrix == 1).all()
        if is_shared and not depends_on(target, self.start, slice(1)):
            return _ByShare(self, np.asarray(stack, dtype=float))
        return super().likelihood(stack)


class _ByShare(PredictedLikelihood):
    """A zero-inflated likelihood whose first coordinate is the probability of an extra zero.

    A share of zero is then a bound that a search can leave, where its logit is a plateau.
    """

    def __init__(self, family: ZeroInflated, stack: FloatArray) -> None:
        self._link, twin = family.link, copy.copy(family)
        twin.link = Link("power", 1.0)
        super().__init__(twin, stack)
        self.box[:, 0] = _LEAST_SHARE, 1 - _LEAST_SHARE, 0.2

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        thetas = super().thetas(points, rows)
        thetas[:, 0] = self._link(points[:, 0])
        return thetas

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        points = super().points(thetas, rows)
        points[:, 0] = np.clip(np.exp(self._link.log_mean(thetas[:, 0])[0]), *self.box[:2, 0])
        return points

    def normal(self, index: int) -> FloatArray | None:
        return super().normal(index) if index else None


def _whole(y: FloatArray) -> FloatArray:
    """Return the responses, or raise if one is not a count."""
    if (wrong := (y < 0) | (y != np.rint(y))).any():
        row = np.argmax(wrong)
        raise ValueError(f"each response must be a count; number {row} is {y[row]:g}")
    return y


@helper()
def _damped(x: float, a: float) -> tuple[float, float, float, float]:
    """Return log(1 + ax), then log(1 + ax)/a and its two derivatives in a, stable at a = 0."""
    z = a * x
    log = math.log1p(z)
    if abs(z) < 1e-3:
        value = 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
        slope, bend = -1 / 2 + z * (2 / 3 - z * (3 / 4 - z * 4 / 5)), 2 / 3 - z * (3 / 2 - z * 2.4)
        return log, x * value, x * x * slope, x * x * x * bend
    ratio = x / (1 + z)
    slope = (ratio - log / a) / a
    return log, log / a, slope, -(ratio * ratio + 2 * slope) / a


@helper()
def _stirling(x: float, a: float) -> tuple[float, float, float]:
    """Return Σ log(1 + aj) over j < x, less a function of a, with two derivatives in a."""
    log, value, slope, bend = _damped(x, a)
    v = 1 / (1 + a * x)
    u, ratio = a * v, x * v
    rest = u * (1 / 12 - u * u * (1 / 360 - u * u / 1260))
    first, second = 1 / 12 - u * u * (1 / 120 - u * u / 252), -u * (1 / 60 - u * u / 63)
    return (
        (x - 0.5) * log + value - x + rest,
        (x - 0.5) * ratio + slope + first * v * v,
        -(x - 0.5) * ratio * ratio + bend + v * v * (second * v * v - 2 * first * ratio),
    )


@kernel()
def _negative_binomial(
    counts: FloatArray, means: FloatArray, dispersions: FloatArray, out: FloatArray
) -> None:
    """Fill `out` with the negative binomial log likelihood's terms and their derivatives.

    The value is Σ log(1 + aj) − (y + 1/a) log(1 + aμ), over j < y. With η = log μ, the rows are the
    value and its derivatives in η, a, ηη, ηa and aa. That in η includes the term yη, which the
    value lacks.
    """
    for i in range(len(counts)):
        y, mean, a = counts[i], means[i], dispersions[i]
        product, by_a, a_a = 1.0, 0.0, 0.0
        for j in range(1, int(min(y, _SUMMED))):
            product *= 1 + a * j
            ratio = j / (1 + a * j)
            by_a += ratio
            a_a -= ratio * ratio
        total = math.log(product)
        if y > _SUMMED:
            last, first = _stirling(y, a), _stirling(float(_SUMMED), a)
            total += last[0] - first[0]
            by_a += last[1] - first[1]
            a_a += last[2] - first[2]
        log, value, slope, bend = _damped(mean, a)
        v = 1 / (1 + a * mean)
        ratio = mean * v
        out[0, i] = total - y * log - value
        out[1, i] = (y - mean) * v
        out[2, i] = by_a - y * ratio - slope
        out[3, i] = -(1 + a * y) * ratio * v
        out[4, i] = (mean - y) * v * ratio
        out[5, i] = a_a + y * ratio * ratio - bend
