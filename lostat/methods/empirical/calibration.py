"""The law that a statistic is compared with, and Bartlett's factor for −2 log R."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lostat.core.arguments import FloatArray


class Calibration(Protocol):
    """The null law of a statistic that is large when the null is false.

    For a scalar target, a statistic may carry the sign of the estimate minus the null value.
    """

    def pvalue(self, signed: float, alternative: str) -> float: ...

    def threshold(self, level: float, alternative: str = "two-sided") -> float:
        """Return the largest statistic accepted. For one side, it is signed towards that side."""


@dataclass(frozen=True)
class Asymptotic:
    """`scale` times a χ² variable, or times an F variable if `residual_df` is given."""

    df: int
    scale: float = 1.0
    residual_df: int | None = None

    def pvalue(self, signed: float, alternative: str) -> float:
        size = abs(signed) / self.scale
        if self.df == 0:
            both = float(size == 0)
            if both:
                return 1.0
        elif self.residual_df is None and self.df == 1:
            both = math.erfc(math.sqrt(size / 2))  # chdtrc can cost more than the solver
        elif self.residual_df is None:
            both = float(special.chdtrc(self.df, size))
        else:
            both = float(special.fdtrc(self.df, self.residual_df, size))
        if alternative == "two-sided":
            return both
        return both / 2 if (signed > 0) == (alternative == "greater") else 1 - both / 2

    def threshold(self, level: float, alternative: str = "two-sided") -> float:
        if alternative != "two-sided":
            return math.copysign(self.threshold(abs(2 * level - 1)), level - 0.5)
        if self.df == 0:
            return 0.0
        if self.residual_df is None:
            return self.scale * float(special.chdtri(self.df, 1 - level))
        return self.scale * float(special.fdtri(self.df, self.residual_df, level))


@dataclass(frozen=True, eq=False)
class Resampled:
    """The law of resampled statistics, with p-values (k + 1)/(M + 1)."""

    signed: FloatArray

    def pvalue(self, signed: float, alternative: str) -> float:
        observed = float(_oriented(np.array(signed), alternative))
        if observed == math.inf:
            return 0.0
        ties = 1e-9 * (1 + abs(observed))
        beyond = np.count_nonzero(_oriented(self.signed, alternative) >= observed - ties)
        return float(beyond + 1) / (len(self.signed) + 1)

    def threshold(self, level: float, alternative: str = "two-sided") -> float:
        count = len(self.signed)
        rank = min(math.floor((1 - level) * (count + 1) + 1e-9), count)
        if rank < 1:
            raise ValueError(
                f"{count} resamples are too few for confidence_level={level}; "
                f"set n_resamples to at least {math.ceil(level / (1 - level) - 1e-9)}"
            )
        return float(np.sort(_oriented(self.signed, alternative))[-rank])


def _oriented(signed: FloatArray, alternative: str) -> FloatArray:
    """Return signed statistics so that large values favour the alternative."""
    if alternative == "two-sided":
        return np.abs(signed)
    return signed if alternative == "greater" else -signed


def draw_rows(rng: np.random.Generator, n: int, count: int) -> Iterator[NDArray[np.int64]]:
    """Draw `count` resamples of n observations, in batches that stay in the cache."""
    batch = max(2**15 // n, 1)
    for done in range(0, count, batch):
        yield rng.integers(n, size=(min(batch, count - done), n))


def bartlett_factor(white: FloatArray, *, distinct_pairs: bool = False) -> float:
    """Estimate a in E(−2 log R) = d(1 + a/n) from scores of unit covariance, shape (d, n).

    a = [E(z₁'z₁)²/2 − E(z₁'z₂)³/3]/d (Bai and Song, Theorem 3.3). The double sum over pairs
    is the squared norm of the tensor of third moments, which takes O(n d³).
    """
    d, n = white.shape
    squares = np.einsum("ji,ji->i", white, white)
    pairs = sum(float(np.sum(((white * row) @ white.T) ** 2)) for row in white)
    third = (pairs - np.sum(squares**3)) / (n * (n - 1)) if distinct_pairs else pairs / n**2
    return float(np.mean(squares**2) / 2 - third / 3) / d


def curvature_term(white: FloatArray, left: FloatArray, right: FloatArray) -> float:
    """Return what a target's curvature adds to Bartlett's factor.

    See DiCiccio, Hall and Romano (1991). Under weights w, component k of the target moves by E_w
    white[k] + (E_w left[k])'(E_w right), to second order. Only the part of `left` and `right` that
    is orthogonal to the standardized scores `white` counts.
    """
    d, n = white.shape

    def across(values: FloatArray) -> FloatArray:
        """Return each row's residuals from its regression on the whitened scores."""
        centered = values - values.mean(axis=1, keepdims=True)
        return centered - (centered @ white.T / n) @ white

    v = across(right)
    total = 0.0
    for scores, u in zip(white, map(across, left), strict=True):
        cross = u @ v.T / n
        total += np.trace(cross) ** 2 - np.sum(cross * cross.T)
        total -= np.sum((u @ u.T) * (v @ v.T)) / n**2 + 2 * np.sum(scores * u * v) / n
    return float(total) / d


def bartlett_calibration(df: int, factor: float, n: int) -> Asymptotic:
    """Return the χ² law multiplied by 1 + factor/n."""
    if not factor > -n:
        raise ValueError(
            f"the estimated Bartlett factor, {factor:.3g}, is unusable with {n} observations; "
            "calibrate by the bootstrap"
        )
    return Asymptotic(df, 1 + factor / n)
