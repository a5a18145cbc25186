"""A Gaussian process through cells whose Monte Carlo errors are known. It sees arrays only.

A rate is smoothed on the probit scale, and a positive measure on the log scale. What the cells
vary by beyond a smooth function and their own errors, as a binomial sawtooth does, is the nugget.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, spatial, special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from lostat.core.arguments import FloatArray
from lostat.cube.format.region import sobol

# The kernel's settings come from the likelihood of a few blocks of cells, and the fit is spanned by
# the kernel at some of them. So time and memory are linear in the cells, and exact for a few.
_BLOCK, _MOST_BLOCKS, _MOST_KNOTS = 200, 6, 512
_LARGEST_PROBIT = 5.0  # a rate of 3e-7
# A surface does not fit if it predicts held-out cells with so many times their own variance, and
# with an error above this share of the measure's spread.
_MISFIT, _NEGLIGIBLE = 2.0, 0.03
_ROWS_AT_ONCE = 4096
_SAMPLE = 512  # points over which the other variables are averaged


class Link(NamedTuple):
    """The scale on which a measure is smoothed. `slope` is that of `inverse`."""

    of: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


_PROBIT = Link(special.ndtri, special.ndtr, stats.norm.pdf)
_LOG = Link(np.log, np.exp, np.exp)
_IDENTITY = Link(np.positive, np.positive, np.ones_like)


class Cells(NamedTuple):
    """The data to smooth: points in the unit cube, with a value, its error and its count."""

    unit: FloatArray
    value: FloatArray
    error: FloatArray
    n: FloatArray


@dataclass(frozen=True)
class _Basis:
    """A low-rank Gaussian process: features whose weights are independent standard normals."""

    kernel: Any
    knots: FloatArray
    whitening: FloatArray
    scale: float

    @classmethod
    def of(cls, kernel: Any, knots: FloatArray, scale: float) -> "_Basis":
        """Return the basis of a kernel on these knots, by its eigenvectors."""
        values, vectors = linalg.eigh(kernel(knots))
        kept = values > 1e-13 * values[-1]
        return cls(kernel, knots, vectors[:, kept] / np.sqrt(values[kept]), scale)

    def __call__(self, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the features, with a constant, and the variance that they leave out."""
        features = self.kernel(unit, self.knots) @ self.whitening
        rest = np.maximum(self.kernel.diag(unit) - (features**2).sum(axis=1), 0)
        return self.scale * np.column_stack([features, np.ones(len(unit))]), self.scale**2 * rest


@dataclass(frozen=True)
class Smoother:
    """The fit. `at_cells` and `at_cells_sd` are on the link's scale, with each cell's nugget."""

    cells: Cells
    link: Link
    basis: _Basis
    centre: float
    weights: FloatArray
    root: FloatArray  # of the weights' covariance
    nugget: float
    at_cells: FloatArray
    at_cells_sd: FloatArray
    held_out: FloatArray  # each cell's measure, as all the others predict it
    shared: float  # the share of a cell's Monte Carlo variance that its neighbours have too

    @property
    def errors(self) -> tuple[float, float]:
        """The root mean square errors of the held-out predictions, and of the cells themselves."""
        squares = (self.held_out - self.cells.value) ** 2, self.cells.error**2
        return math.sqrt(squares[0].mean()), math.sqrt(squares[1].mean())

    @property
    def fits(self) -> bool:
        """Whether the held-out errors are no more than noise, or too small to matter."""
        value, own = self.cells.value, self.errors[1]
        # A few outermost cells are predicted badly by any fit, which has to extrapolate to them.
        squares = np.sort((self.held_out - value) ** 2)[: len(value) - len(value) // 32]
        held_out = math.sqrt(squares.mean())
        allowed = max(_MISFIT, stats.chi2.isf(1e-4, len(value)) / len(value)) * own**2
        spread = value.std() + 1e-6 * np.abs(value).max()
        return bool(held_out**2 <= allowed or held_out <= _NEGLIGIBLE * spread)

    def latent(self, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the posterior mean and standard deviation at these points, on the link's scale."""
        means, variances = [], []
        for start in range(0, max(len(unit), 1), _ROWS_AT_ONCE):
            features, rest = self.basis(unit[start : start + _ROWS_AT_ONCE])
            means.append(self.centre + features @ self.weights)
            variances.append(((features @ self.root) ** 2).sum(axis=1) + rest + self.nugget)
        return np.concatenate(means), np.sqrt(np.concatenate(variances))

    def predict(self, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the measure and its standard error."""
        mean, sd = self.latent(unit)
        error = self.link.slope(mean) * sd
        if self.shared:  # smoothing cannot average that part away
            nearest = spatial.KDTree(self.cells.unit).query(unit)[1]
            error = np.sqrt(error**2 + self.shared * self.cells.error[nearest] ** 2)
        return self.link.inverse(mean), error

    def draws(self, unit: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """Return a column for each surface that is drawn from the fit, on the link's scale."""
        features, rest = self.basis(unit)
        weights = self.weights[:, None] + self.root @ rng.normal(size=(len(self.weights), count))
        own = np.sqrt(rest + self.nugget)[:, None] * rng.normal(size=(len(unit), count))
        return np.asarray(self.centre + features @ weights + own)

    def main_effect(self, axis: int, grid: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the measure along one axis, averaged over the others, and its standard error."""
        dimensions, found = self.cells.unit.shape[1], []
        unit = sobol(dimensions, _SAMPLE // 4 if dimensions > 1 else 1)
        shared = self.shared * np.mean(self.cells.error**2)
        for place in grid:
            unit[:, axis] = place
            features, rest = self.basis(unit)
            mean = self.centre + features @ self.weights
            slope = self.link.slope(mean) / len(unit)
            variance = ((slope @ features @ self.root) ** 2).sum() + slope**2 @ (rest + self.nugget)
            found.append((self.link.inverse(mean).mean(), math.sqrt(variance + shared)))
        value, error = np.transpose(found)
        return value, error

    def importance(self) -> FloatArray:
        """Return Sobol's total effects as shares of their sum; zeros if the fit is flat."""
        dimensions = self.cells.unit.shape[1]
        first, second = np.hsplit(sobol(2 * dimensions, _SAMPLE), 2)
        mean = self.latent(first)[0]
        value, features = self.link.inverse(mean), self.basis(first)[0]
        moves = self.link.slope(mean)[:, None] * (features @ self.root)
        if value.var() <= 2 * moves.var(axis=0).sum():  # no more than its own error would show
            return np.zeros(dimensions)
        changed = (np.where(np.arange(dimensions) == j, second, first) for j in range(dimensions))
        totals = np.array([np.mean((self.predict(x)[0] - value) ** 2) for x in changed])
        return np.asarray(totals / totals.sum())


def smooth(cells: Cells, is_rate: bool) -> Smoother:
    """Fit a Gaussian process to the cells.

    A rate's variance comes from the fitted rate, so that an observed 0 or 1 is not taken as exact.
    """
    value, error = cells.value, np.nan_to_num(cells.error)
    cells = cells._replace(error=error)
    link = _PROBIT if is_rate else _LOG if (value > 4 * error).all() else _IDENTITY
    if not is_rate:
        response = link.of(value)
        noise = (error / link.slope(response)) ** 2
        return _condition(cells, link, response, noise, *_tune(cells.unit, response, noise))
    with np.errstate(all="ignore"):  # an adjusted power is less precise than its count says
        trials = np.fmin(cells.n, np.where(error > 0, value * (1 - value) / error**2, np.inf))
    latent, tuned = link.of((value * trials + 0.5) / (trials + 1)), None
    for step in range(6):  # Fisher scoring, as for a binomial GLM
        latent = np.clip(latent, -_LARGEST_PROBIT, _LARGEST_PROBIT)
        rate, slope = link.inverse(latent), link.slope(latent)
        response = latent + np.clip((value - rate) / slope, -3, 3)
        noise = rate * (1 - rate) / (trials * slope**2)
        if tuned is None or step == 3:
            tuned = _tune(cells.unit, response, noise, tuned)
        fit = _condition(cells, link, response, noise, *tuned)
        latent = fit.at_cells
    return fit


def _tune(
    unit: FloatArray, response: FloatArray, noise: FloatArray, start: Any = None
) -> tuple[_Basis, float]:
    """Return the basis and the nugget that maximize the marginal likelihood."""
    scale = math.sqrt(response.var() + np.median(noise)) or 1e-12 * (abs(response[0]) or 1)
    signal = ConstantKernel(1, (1e-4, 1e4)) * Matern(np.ones(unit.shape[1]), (0.02, 1e3), nu=2.5)
    kernel = signal + WhiteKernel(1e-3, (1e-9, 2))
    order = np.random.default_rng(0).permutation(len(unit))
    used = order[: _BLOCK * _MOST_BLOCKS]
    blocks = [
        GaussianProcessRegressor(kernel, alpha=noise[rows] / scale**2, optimizer=None).fit(
            unit[rows], (response[rows] - response.mean()) / scale
        )
        for rows in np.array_split(used, math.ceil(len(used) / _BLOCK))
    ]

    def loss(theta: FloatArray) -> tuple[Any, Any]:
        parts = [block.log_marginal_likelihood(theta, eval_gradient=True) for block in blocks]
        return -sum(x[0] for x in parts), -sum(x[1] for x in parts)

    first = kernel.theta
    if start is not None:
        first = np.append(start[0].kernel.theta, math.log(start[1] / start[0].scale ** 2))
    best = optimize.minimize(
        loss, np.clip(first, *kernel.bounds.T), jac=True, bounds=kernel.bounds, tol=1e-5
    )
    kernel = kernel.clone_with_theta(best.x)
    return _Basis.of(kernel.k1, unit[order[:_MOST_KNOTS]], scale), kernel.k2.noise_level * scale**2


def _condition(
    cells: Cells, link: Link, response: FloatArray, noise: FloatArray, basis: _Basis, nugget: float
) -> Smoother:
    """Return the posterior given the cells, with its leave-one-out predictions."""
    features, rest = basis(cells.unit)
    own, centre = rest + nugget, float(response.mean())
    total = own + noise
    scaled = features / np.sqrt(total)[:, None]
    factor = linalg.cholesky(scaled.T @ scaled + np.eye(scaled.shape[1]))
    root = linalg.solve_triangular(factor, np.eye(len(factor)))
    weights = root @ (root.T @ (features.T @ ((response - centre) / total)))
    residual = response - centre - features @ weights
    variance = ((features @ root) ** 2).sum(axis=1)
    free = np.maximum(1 - variance / total, 1e-12)  # one less the leverage
    kept = noise / total
    squares = (residual**2 / (total * free))[cells.error > 0]
    # Residuals far smaller than the errors show that the cells have their data in common.
    shares_data = squares.size and squares.sum() < stats.chi2.ppf(1e-4, squares.size)
    return Smoother(
        cells,
        link,
        basis,
        centre,
        weights,
        root,
        nugget,
        at_cells=response - kept * residual,
        at_cells_sd=np.sqrt(kept**2 * variance + kept * own),
        held_out=link.inverse(response - residual / free),
        shared=float(1 - squares.mean()) if shares_data else 0.0,
    )
