"""Nonlinear least squares: a curve as `scipy.optimize.curve_fit` takes it, with normal errors."""

import inspect
from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np
from scipy import linalg

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.pairing import REORDERED, are_reordered, row_labels
from lostat.methods.families.base import Family, read_start
from lostat.methods.families.squares import LeastSquares, depends_on
from lostat.methods.likelihood.base import Target, box_around, in_blocks
from lostat.methods.likelihood.broadcasting import Layout, Stacked, presented
from lostat.methods.likelihood.maxima import Maxima
from lostat.methods.numerics.differences import Expansion, Rows, inset


class Curve(Family):
    """A curve with normal errors.

    θ is the curve's parameters, then the residual variance unless `sigma` is absolute.
    """

    draws_by_inversion = True

    def __init__(
        self,
        function: Callable[..., Any],
        x: Any,
        start: Any,
        bounds: Any,
        sigma: Any,
        absolute_sigma: bool,
    ) -> None:
        if not callable(function):
            raise TypeError(f"f must be a function of x and the parameters; got {function!r}")
        try:
            names, guess, limits = read_start(start, bounds, _parameter_names(function, start))
        except ValueError as error:
            if bounds is not None and "bound" in str(error):
                error.add_note("Unlike curve_fit's, bounds has one (low, high) for each parameter")
            raise
        self._labels = row_labels(x)
        self._function, self.x, self.has_scale = function, _read_x(x), not absolute_sigma
        self.box = box_around(guess, *limits)
        self.means = Stacked(self._call, guess, limits, ("columns", "hidden"))
        self.is_quick, (self.n,) = self.means.is_quick, self.means.sizes
        if self.n == 1 and np.ndim(self.x) == 1:
            raise ValueError(f"f must return a value for each of the {len(self.x)} values of x")
        with np.errstate(all="ignore"):
            first = self.means(guess[None], np.zeros(1, np.intp))[0][0]
        if not np.isfinite(first).all():
            shown = dict(zip(names, guess.tolist(), strict=True))
            row = np.argmin(np.isfinite(first))
            raise ValueError(f"value {row} of f is {first[row]} at the start, {shown}")
        if self.n < len(names) + self.has_scale:
            raise ValueError(
                f"{self.n} observations cannot settle {len(names)} parameters"
                + " and a residual variance" * self.has_scale
            )
        self._root = _read_sigma(sigma, self.n)
        self.names, self.start, self.bounds = names, guess, limits
        if self.has_scale:  # a parameter may itself be called "scale", and keeps that name
            self.names += ("scale_" if "scale" in names else "scale",)
            self.start, self.bounds = np.append(guess, 1.0), np.column_stack([limits, [0, np.inf]])

    def coerce_data(self, data: Any) -> FloatArray:
        if are_reordered(row_labels(data), self._labels):
            raise ValueError(REORDERED.format("x"))
        y = finite_array("y", data, ndim=(1, 2))
        if y.size != self.n:
            raise ValueError(f"the data must be y, with the {self.n} values of f; got {y.shape}")
        return y.ravel()

    def likelihood(self, stack: FloatArray, target: Target | None = None) -> "CurveLikelihood":
        needs_scale = self.has_scale and depends_on(target, self.start, slice(-1, None))
        return CurveLikelihood(self, self.whitened(np.asarray(stack, float)), needs_scale)

    def log_likelihood(self, stack: FloatArray, thetas: FloatArray) -> FloatArray:
        means, root = thetas[:, : self.box.shape[1]], self._root
        squares = self.likelihood(stack).squares(means, np.arange(len(thetas)))
        scales = thetas[:, -1] if self.has_scale else 1.0
        sizes = 1.0 if root is None else root if root.ndim == 1 else np.diag(root)
        deviances = self.n * np.log(2 * np.pi * scales) + squares / scales
        return np.asarray(-deviances / 2 - np.log(sizes).sum())

    def simulate(
        self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int
    ) -> FloatArray:
        errors = rng.standard_normal((size, self.n)) * np.sqrt(theta[-1] if self.has_scale else 1)
        if self._root is not None:
            errors = errors * self._root if self._root.ndim == 1 else errors @ self._root.T
        parameters = np.array([theta[: self.box.shape[1]]], float)
        return self.means(parameters, np.zeros(1, np.intp))[0] + errors

    def whitened(self, values: FloatArray) -> FloatArray:
        """Divide rows of values by `sigma`, or by its Cholesky factor if it is a matrix."""
        if self._root is None or self._root.ndim == 1:
            return values if self._root is None else values / self._root
        return np.asarray(
            linalg.solve_triangular(self._root, values.T, lower=True, check_finite=False).T
        )

    def maxima(self, data: FloatArray, target: Target | None = None) -> Maxima:
        try:
            return super().maxima(data, target)
        except RuntimeError as error:
            error.add_note("A curve that fits y exactly leaves no variance to estimate")
            raise

    def reported(self, thetas: FloatArray) -> FloatArray:
        if self.has_scale:
            thetas[..., -1] *= self.n / (self.n - self.box.shape[1])
        return thetas

    def _call(self, thetas: FloatArray, rows: Any, layout: Layout) -> tuple[Any]:
        """Call the user's curve at these parameters, in a layout of `broadcasting`."""
        return (self._function(self.x, *presented(thetas, layout, ())),)


class CurveLikelihood(LeastSquares):
    """The least-squares likelihood of a curve, for a stack of whitened responses."""

    is_users = True

    def __init__(self, curve: Curve, responses: FloatArray, needs_scale: bool) -> None:
        super().__init__(curve.n, curve.box, curve.has_scale, needs_scale)
        self._curve, self._responses = curve, responses

    def squares(self, means: FloatArray, rows: Rows) -> FloatArray:
        def of_block(means: FloatArray, rows: Rows) -> FloatArray:
            residuals = self._responses[rows] - self._means(means)
            return np.asarray(np.einsum("ij,ij->i", residuals, residuals))

        return in_blocks(of_block, means, rows, self._n)

    def expand_squares(self, means: FloatArray, rows: Rows, frames: FloatArray) -> Expansion:
        step = max(16, 2**18 // (self._n * frames.shape[2]))
        blocks = [slice(k, k + step) for k in range(0, len(rows), step)]
        parts = [self._expand_block(means[each], rows[each], frames[each]) for each in blocks]
        squares, pulls, products = map(np.concatenate, zip(*parts, strict=True))
        return squares, pulls, products

    def _expand_block(self, means: FloatArray, rows: Rows, frames: FloatArray) -> Expansion:
        """Do `expand_squares` for a block of rows, by forward differences."""
        count, size = means.shape
        box, columns = self.box[:, :size], np.flatnonzero(frames.any(axis=(0, 1)))
        # A millionth of a standard error, unless that would be lost in rounding.
        relative = (np.abs(frames) / np.maximum(np.abs(means), 1e-300)[:, :, None]).max(axis=1)
        widths = np.maximum(1e-6, 1e-8 / np.maximum(relative[:, columns], 1e-18))
        moves = frames[:, :, columns] * widths[:, None]
        centres = inset(means, moves, box)
        moved = np.flatnonzero((centres != means).any(axis=1))
        around = np.concatenate([centres[:, None], centres[:, None] + moves.mT], axis=1)
        found = self._means(np.concatenate([around.reshape(-1, size), means[moved]]))
        table = found[: len(found) - len(moved)].reshape(count, -1, self._n)
        residuals = self._responses[rows] - table[:, 0]
        residuals[moved] = self._responses[rows[moved]] - found[len(found) - len(moved) :]
        jacobians = np.zeros((count, frames.shape[2], self._n))
        jacobians[:, columns] = (table[:, 1:] - table[:, :1]) / widths[:, :, None]
        squares = np.einsum("ij,ij->i", residuals, residuals)
        return squares, np.einsum("rkn,rn->rk", jacobians, residuals), jacobians @ jacobians.mT

    def _means(self, parameters: FloatArray) -> FloatArray:
        rows = np.zeros(len(parameters), np.intp)
        return self._curve.whitened(self._curve.means(parameters, rows)[0])


def _parameter_names(function: Callable[..., Any], start: Any) -> Sequence[str] | None:
    """Return the positional parameters' names after x; None if the signature does not say.

    As in `curve_fit`, those beyond the start keep their defaults.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return None
    positional = [each for each in parameters if each.kind.name.startswith("POSITIONAL")]
    count = len(start) if isinstance(start, Sized) else 1
    return [x.name for j, x in enumerate(positional) if j < count or x.default is x.empty]


def _read_x(x: Any) -> Any:
    """Return numbers as an array, as `curve_fit` does, and anything else as it is."""
    if isinstance(x, list | tuple | range | np.ndarray) or hasattr(x, "to_frame"):
        return finite_array("x", x, ndim=range(1, 33)).copy()
    return x


def _read_sigma(sigma: Any, n: int) -> FloatArray | None:
    """Return the errors' standard deviations, or the Cholesky factor of their covariance."""
    if sigma is None:
        return None
    given = finite_array("sigma", sigma, ndim=(0, 1, 2))
    if given.shape == (n, n):
        try:
            return np.asarray(np.linalg.cholesky(given), float)
        except np.linalg.LinAlgError:
            raise ValueError("sigma is a matrix, so it must be positive definite") from None
    if given.shape not in ((), (1,), (n,)) or not (given > 0).all():
        raise ValueError(
            f"sigma must hold a positive number for each of the {n} observations, or be their "
            f"covariance matrix; got shape {given.shape}, and a least value of {given.min():g}"
        )
    return given + np.zeros(n)
