"""Coordinates for a mixed model's variances, in which every point of a box is a valid covariance.

As in lme4 they are a Cholesky factor of the effects' covariance over the residual variance. Its
signs are free, since a bound of zero would stop a search where a correlation has to change sign.
A variance that stands alone is log(1 + its ratio), which can be zero. Last is the log residual
variance. If the target is a variance, a covariance or a correlation, it replaces one coordinate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Coordinate

# Beyond this log ratio the residual variance is lost in rounding.
FURTHEST = 36.0
# A covariance is divided by a standard deviation. One this small changes no likelihood by 1e-6.
_LEAST_DEVIATION = 1e-4


@dataclass(frozen=True)
class Correlation(Coordinate):
    """The correlation whose covariance is at `index` in θ, and whose variances are at `pair`."""

    pair: tuple[int, int]

    def __call__(self, thetas: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.asarray(thetas)[..., self.pair].prod(axis=-1))
            return np.asarray(np.clip(super().__call__(thetas) / spread, -1, 1))


@dataclass(frozen=True)
class Chart:
    """A parametrization of a mixed model's variances: turns coordinates into them, and back.

    The variances are the effects' covariances row by row, then the components, then the residual
    variance.

    Attributes
    ----------
    whitening : ndarray
        The lower triangle that makes the effects' columns orthonormal in an average group.
    units : ndarray
        The variance of each component that is as large as an average level's sampling error.
    place : int or None
        The target's place among the variances.
    """

    whitening: FloatArray
    units: FloatArray
    place: int | None = None
    is_correlation: bool = False

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the effects' covariances, in θ's order."""
        return np.tril_indices(len(self.whitening))

    @cached_property
    def _count(self) -> int:
        """The number of the effects' variances and covariances."""
        return len(self._entries[0])

    @cached_property
    def _leading(self) -> list[int]:
        """The effects that the target is about, which come first in the factor."""
        if self.place is None or self.place >= self._count:
            return []
        return sorted({int(each[self.place]) for each in self._entries})

    @cached_property
    def _turn(self) -> FloatArray:
        """The rotation that gives the whitened effects in the factor's order."""
        rest = [j for j in range(len(self.whitening)) if j not in self._leading]
        turn, triangle = np.linalg.qr(self.whitening[self._leading + rest].T)
        return np.asarray(turn * np.sign(np.diag(triangle)))

    @cached_property
    def _sizes(self) -> FloatArray:
        """The leading effects' rows of the whitening, in the factor's order."""
        return self.whitening[self._leading] @ self._turn

    @property
    def slot(self) -> int | None:
        """The position of the coordinate that is the target, if one is."""
        return len(self._leading) - 1 if self._leading else self.place

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._count + len(self.units) + 1

    def box(self, scale: float) -> FloatArray:
        """Return the bounds and typical sizes, for a residual variance of about `scale`."""
        box = np.tile([[-np.inf], [np.inf], [1.0]], self.size)
        box[:2, max(self._count - 1, 0) : -1] = [[0.0], [FURTHEST]]
        if self.is_correlation:
            box[:2, :3] = [[0.0, -1.0, 0.0], [np.inf, 1.0, np.inf]]
        elif self.place is not None:
            lengths = np.linalg.norm(self.whitening, axis=1)
            units = [*np.outer(lengths, lengths)[self._entries], *self.units, 1.0]
            box[:, self.slot] = 0.0, np.inf, scale * units[self.place]
            if len(self._leading) == 2:
                box[0, :2] = _LEAST_DEVIATION, -np.inf
        return box

    def relative(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the whitened factors, the variance components and the residual variances.

        The first two are relative to the residual variance.
        """
        count, size, sizes = self._count, len(self.whitening), self._sizes
        scales = points[:, -1] if self.place == self.size - 1 else np.exp(points[:, -1])
        lower = np.zeros((len(points), size, size))
        lower[:, *self._entries] = points[:, :count]
        if size:
            lower[:, -1, -1] = np.sqrt(np.expm1(points[:, count - 1]))
        components = np.expm1(points[:, count:-1])
        if self.is_correlation:
            deviations = points[:, 2] * np.linalg.norm(sizes[1])
            lower[:, 1, 0] = (points[:, 1] * deviations - sizes[1, 0] * points[:, 0]) / sizes[1, 1]
            lower[:, 1, 1] = np.sqrt(1 - points[:, 1] ** 2) * deviations / sizes[1, 1]
        elif len(sizes) == 2:
            slopes = points[:, 1] / (scales * sizes[0, 0] * points[:, 0])
            lower[:, 1, 0] = (slopes - sizes[1, 0] * points[:, 0]) / sizes[1, 1]
        elif len(sizes) == 1:
            lower[:, 0, 0] = np.sqrt(points[:, 0] / scales) / sizes[0, 0]
        elif self.place is not None and self.place < self.size - 1:
            which = self.place - count
            components[:, which] = points[:, self.place] / (scales * self.units[which])
        return self._turn @ lower if self._leading else lower, components, scales

    def variances(self, points: FloatArray) -> FloatArray:
        """Return θ's variances and covariances at each point."""
        factors, components, scales = self.relative(points)
        factors = self.whitening @ factors
        ratios = [(factors @ factors.mT)[:, *self._entries], components * self.units]
        found = np.column_stack([*ratios, np.ones(len(points))]) * scales[:, None]
        if self.place is not None and not self.is_correlation:
            found[:, self.place] = points[:, self.slot]  # as it is, with no rounding
        return found

    def points(self, variances: FloatArray) -> FloatArray:
        """Return the coordinates of these variances. Covariances that are too large are clipped."""
        count, scales, sizes = self._count, variances[:, -1:], self._sizes
        inverse = self._turn.T @ np.linalg.inv(self.whitening)
        lower = cholesky(inverse @ self.matrices(variances / scales) @ inverse.T)
        components = np.log1p(variances[:, count:-1] / (scales * self.units))
        points = np.column_stack([lower[:, *self._entries], components, np.log(scales)])
        if count:
            points[:, count - 1] = np.log1p(points[:, count - 1] ** 2)
        if self.is_correlation:
            second = sizes[1] @ lower
            deviations = np.linalg.norm(second, axis=1)
            points[:, 1] = np.where(deviations == 0, 0.0, second[:, 0] / deviations)
            points[:, 2] = deviations / np.linalg.norm(sizes[1])
        elif self.place is not None:
            points[:, self.slot] = variances[:, self.place]
            if len(sizes) == 2:
                points[:, 0] = np.maximum(points[:, 0], _LEAST_DEVIATION)
        return points

    def matrices(self, variances: FloatArray) -> FloatArray:
        """Return the effects' covariance matrices."""
        matrices = np.empty((len(variances), *self.whitening.shape))
        matrices[:, *self._entries] = matrices.mT[:, *self._entries] = variances[:, : self._count]
        return matrices

    @cached_property
    def typical(self) -> FloatArray:
        """The variances at which each random effect is as large as its sampling error."""
        return np.array([*(self.whitening @ self.whitening.T)[self._entries], *self.units, 1.0])


def cholesky(matrices: FloatArray) -> FloatArray:
    """Return the lower factors of matrices that may be singular, or a little indefinite."""
    lower, left = np.zeros_like(matrices), matrices.copy()
    for j in range(matrices.shape[1]):
        reach = np.sqrt(np.maximum(np.diagonal(left, axis1=1, axis2=2)[:, j:], 0.0))
        column = left[:, j:, j] / np.where(reach[:, :1] == 0, np.inf, reach[:, :1])
        lower[:, j:, j] = np.clip(column, -reach, reach)
        lower[:, j, j] = reach[:, 0]
        left -= lower[:, :, j, None] * lower[:, None, :, j]
    return lower
