"""The likelihood of least squares: normal errors whose variance is known up to one `scale`."""

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.likelihood.base import Coordinate, Likelihood, Target
from lostat.methods.numerics.differences import Expansion, Rows


class LeastSquares(Likelihood):
    """The likelihood of a model with normal errors. A subclass gives the sum of squares.

    A point is the mean's coordinates, then log(scale / ŝ), where ŝ is the best residual variance
    for that mean. The two parts can then be fitted separately. If the scale is known, a point has
    no last coordinate.
    """

    def __init__(self, n: int, box: FloatArray, has_scale: bool, needs_scale: bool) -> None:
        """`needs_scale` says whether the target depends on the scale, which is costly to find."""
        self._n, self._has_scale, self._needs_scale = n, has_scale, needs_scale
        self._size = box.shape[1]
        self.box = np.column_stack([box, [-np.inf, np.inf, 1.0]]) if has_scale else box

    def squares(self, means: FloatArray, rows: Rows) -> FloatArray:
        """Return each row's sum of squared residuals."""
        raise NotImplementedError

    def expand_squares(self, means: FloatArray, rows: Rows, frames: FloatArray) -> Expansion:
        """Return the sum of squares, and J′r and J′J for the Jacobian along the frames' columns."""
        raise NotImplementedError

    def to_parameters(self, means: FloatArray) -> FloatArray:
        """Turn the mean's coordinates into its parameters."""
        return means

    def to_coordinates(self, parameters: FloatArray) -> FloatArray:
        """Turn the mean's parameters into its coordinates."""
        return parameters

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return self._height(self.squares(points[:, : self._size], rows), points[:, -1])

    def expand(
        self, points: FloatArray, rows: Rows, frames: FloatArray, noise: FloatArray
    ) -> Expansion:
        """Return the log likelihood, its gradient and the Gauss–Newton Hessian, along `frames`."""
        size, last = self._size, points[:, -1]
        squares, pulls, products = self.expand_squares(points[:, :size], rows, frames[:, :size])
        if not self._has_scale:
            return -squares / 2, pulls, -products
        weights, ratios, moves = self._n / squares, np.exp(-last), frames[:, -1]
        gradients = weights[:, None] * pulls + (self._n / 2 * (ratios - 1))[:, None] * moves
        bends = (self._n / 2 * ratios)[:, None, None] * moves[:, :, None] * moves[:, None]
        return self._height(squares, last), gradients, -weights[:, None, None] * products - bends

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        means = points[:, : self._size]
        if not self._has_scale:
            return self.to_parameters(means)
        scales = self.squares(means, rows) / self._n * np.exp(points[:, -1])
        return np.column_stack([self.to_parameters(means), scales])

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        means = self.to_coordinates(thetas[:, : self._size])
        if not self._has_scale:
            return means
        logs = np.zeros(len(rows))
        if self._needs_scale:
            logs = np.log(thetas[:, -1] * self._n / self.squares(means, rows))
        return np.column_stack([means, logs])

    def targets(self, target: Target, points: FloatArray, rows: Rows) -> FloatArray:
        if self._needs_scale or not self._has_scale:
            return target(self.thetas(points, rows))
        return target(np.column_stack([self.to_parameters(points[:, :-1]), np.ones(len(rows))]))

    def normal(self, index: int) -> FloatArray | None:
        if index >= self._size:
            return None
        normal = self.to_parameters(np.eye(self._size))[:, index]
        return np.append(normal, [0.0] * self._has_scale)

    def _height(self, squares: FloatArray, last: FloatArray) -> FloatArray:
        """Return the log likelihood, from the sum of squares and the scale's coordinate."""
        if not self._has_scale:
            return -squares / 2
        return np.asarray(-self._n / 2 * (np.log(squares) + last + np.exp(-last)))


def depends_on(target: Target | None, theta: FloatArray, columns: slice) -> bool:
    """Tell whether a target changes with some parameters, by trying it around θ."""
    if target is None or isinstance(target, Coordinate):
        return target is not None and target.index in range(len(theta))[columns]
    thetas = theta * np.exp(0.1 * np.random.default_rng(0).standard_normal((4, len(theta))))
    thetas += 0.01 * (thetas == 0)
    moved = np.tile(thetas, (2, 1))
    moved[:, columns] *= np.repeat([1e-3, 1e3], len(thetas))[:, None]
    return not np.array_equal(np.tile(target(thetas), 2), target(moved), equal_nan=True)
