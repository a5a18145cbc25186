"""Where an unknown regression curve is lowest (Xiong 2017, §6.4)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray, check_positive
from lostat.methods.local.designs import LatinHypercube
from lostat.methods.local.neighborhoods import Neighborhood
from lostat.methods.model import Model
from lostat.methods.numerics.bounds import read_limits
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.pivots import quantile_ranks
from lostat.methods.parametric.space import Box
from lostat.methods.smoothing.kernels import check_kernel
from lostat.models.argmin.kernel import count_argmins, fixed_point_curves, standard_normal
from lostat.models.argmin.smoother import GRID_POINTS, Smoother, smoother_for
from lostat.models.regression import normal_log_density, read_pair

_LEAST_OBSERVATIONS = 5
# Noise is drawn and smoothed this many resamples at a time, which keeps it in cache.
_BATCH = 2048


@dataclass(frozen=True)
class _DefaultBox(Neighborhood):
    """The default neighborhood, which has no units.

    The argmin's side is its bootstrap spread plus a share of the bandwidth. The fitted values and
    log sigma get two standard errors.
    """

    spreads: float = 1.0
    windows: float = 0.25
    errors: float = 2.0
    relative_error = 0.03

    def box(self, engine: Engine, rng: np.random.Generator) -> Box:
        theta, data = engine.theta, engine.data
        model: Any = engine.model
        smoother = model.smoother(data[0])
        grid, sigma = smoother.grid, theta[-1]
        shares = _count_lowest(theta[None], smoother, 500, rng)[0] / 500
        spread = np.sqrt(shares @ (grid - theta[0]) ** 2)
        window = smoother.windows[np.abs(grid - theta[0]).argmin()]
        reach = self.spreads * spread + max(self.windows * window, grid[1] - grid[0])
        half = self.errors * sigma * smoother.errors
        ratio = np.exp(self.errors / np.sqrt(2 * max(smoother.residual_degrees, 1)))
        low = np.concatenate([[theta[0] - reach], theta[1:-1] - half, [sigma / ratio]])
        high = np.concatenate([[theta[0] + reach], theta[1:-1] + half, [sigma * ratio]])
        return low, high


class RegressionArgmin(Model):
    """The x at which a smooth curve is lowest, from data ``(x, y)`` with normal errors.

    The estimate is the lowest of 101 evenly spaced points of a Nadaraya–Watson smoother. The
    parameters are the argmin, the curve at each x, and sigma. For a maximum, negate y.

    Parameters
    ----------
    domain : (low, high), optional
        The range that holds x and the minimum; by default the range of x. Intervals are clipped
        to it.
    bandwidth : float, optional
        In the units of x; by default the domain's length times ``n ** -0.2 / 5``. It is widened
        where a window would hold fewer than two distinct x.
    kernel : {"epanechnikov", "gaussian", "tricube", "uniform"}

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §6.4.

    Examples
    --------
    >>> import numpy as np
    >>> import lostat
    >>> x = np.linspace(100, 200, 60)
    >>> y = ((x - 130) / 30) ** 2 + np.random.default_rng(1).normal(0, 0.2, 60)
    >>> low, high = lostat.loci((x, y), lostat.models.RegressionArgmin(), rng=1).confidence_interval
    >>> 100 < low < 130 < high < 150
    True
    """

    vectorized = True
    default_neighborhood = _DefaultBox()
    default_design = LatinHypercube(60)
    common_support = True
    releases_gil = True

    def __init__(
        self,
        *,
        domain: tuple[float, float] | None = None,
        bandwidth: float | None = None,
        kernel: str = "epanechnikov",
    ) -> None:
        super().__init__()
        self.domain = None if domain is None else read_limits("domain", domain)
        if self.domain and not 0 < self.domain[1] - self.domain[0] < np.inf:
            raise ValueError(f"domain must be finite, with low < high; got {domain!r}")
        self.bandwidth = None if bandwidth is None else check_positive("bandwidth", bandwidth)
        self.kernel = check_kernel(kernel).name

    def fit(self, data: tuple[Any, Any]) -> FloatArray:
        """Return the argmin, the fitted value at each x, and sigma."""
        smoother, y = self.smoother(data[0]), np.asarray(data[1], np.float64)
        sums = smoother.sums(y)
        argmin = smoother.grid[(sums @ smoother.to_grid.T).argmin(axis=-1)]
        fitted = (sums @ smoother.to_groups.T)[..., smoother.groups] + y[..., :1]
        sigma = np.sqrt(((y - fitted) ** 2).sum(axis=-1) / smoother.residual_degrees)
        return np.concatenate([argmin[..., None], fitted, sigma[..., None]], axis=-1)

    def simulate(
        self, theta: FloatArray, data: tuple[Any, Any], rng: np.random.Generator, size: int
    ) -> tuple[Any, FloatArray]:
        """Draw `size` responses: theta's fitted values plus normal errors."""
        return data[0], theta[1:-1] + theta[-1] * rng.standard_normal((size, len(theta) - 2))

    def target(self, theta: FloatArray) -> FloatArray:
        return theta[..., 0]

    def target_bounds(self, data: tuple[Any, Any]) -> tuple[float, float]:
        return self.domain or (np.min(data[0]), np.max(data[0]))

    def log_density(self, theta: FloatArray, data: tuple[Any, Any]) -> FloatArray:
        return normal_log_density(data[1], np.array(theta[1:-1], np.float64), theta[-1] ** 2)

    def pivot_quantiles(  # type: ignore[override]  # a fixed design has no smaller sample
        self,
        points: FloatArray,
        data: Any,
        probabilities: FloatArray,
        *,
        n_resamples: int,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Return the pivot's quantiles from one set of noise, smoothed once for all the points."""
        points, smoother = np.asarray(points, np.float64), self.smoother(data[0])
        # The pivot rises as the estimate falls, so count from the right.
        counts = _count_lowest(points, smoother, n_resamples, rng)[:, ::-1]
        # Each row sums to n_resamples, so one search of the running total serves all the rows.
        before = n_resamples * np.arange(len(points))[:, None]
        ranks = before + quantile_ranks(probabilities, n_resamples)
        places = counts.cumsum().searchsorted(ranks, "right") % GRID_POINTS
        return points[:, :1] - smoother.grid[::-1][places]

    def quantiles_are_exact(self, data: Any, n_resamples: int) -> bool:
        return False

    def smoother(self, x: Any) -> Smoother:
        """Return the smoother's matrices for this x."""
        x_bytes = np.asarray(x, np.float64).tobytes()
        return smoother_for(x_bytes, self.domain, self.bandwidth, self.kernel)

    def coerce_data(self, data: Any) -> tuple[FloatArray, FloatArray]:
        """Check the pair (x, y), and return it as arrays."""
        x, y = read_pair(data, "x", 1)
        low, high = x.min(), x.max()
        if len(x) < _LEAST_OBSERVATIONS or not ((low < x) & (x < high)).any():
            raise ValueError(
                f"the argmin needs at least {_LEAST_OBSERVATIONS} observations at 3 distinct x; "
                f"got {len(x)} at {len(np.unique(x))}"
            )
        if self.domain and not self.domain[0] <= low <= high <= self.domain[1]:
            raise ValueError(f"x runs from {low:g} to {high:g}, outside the domain {self.domain}")
        if y.min() == y.max():
            raise ValueError(f"y is constant at {y[0]:g}, so it has no lowest point")
        return x, y

    def names(self, data: Any) -> tuple[str, ...]:
        return _names_for(len(data[1]))

    def bounds(self, data: Any) -> FloatArray:
        """Keep the argmin within the domain, and sigma above zero."""
        bounds = np.full((len(data[1]) + 2, 2), [-np.inf, np.inf])
        bounds[0], bounds[-1, 0] = self.target_bounds(data), 0.0
        return bounds

    def works_at(self, theta: FloatArray) -> bool:
        return bool(theta[-1] > 0)


def _count_lowest(
    points: FloatArray, smoother: Smoother, n_resamples: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Count the resamples that are lowest at each grid point, for each trial point."""
    sigmas = np.ascontiguousarray(points[:, -1])
    if points.shape[1] != len(smoother.groups) + 2 or not np.isfinite(points).all():
        raise ValueError("a trial point must hold the argmin, a value for each x, and sigma")
    if sigmas.min() < 0:
        raise ValueError(f"sigma must not be negative; got {sigmas.min():g}")
    # A product for each point, since the last bits of one product depend on its shape.
    curves = np.matmul(smoother.to_grid, smoother.sums(points[:, 1:-1]).copy()[:, :, None])
    factor = smoother.noise_factor
    heights = fixed_point_curves(curves.reshape(-1, GRID_POINTS), sigmas, factor.largest)
    counts = np.zeros((len(points), GRID_POINTS), np.int64)
    for start in range(0, n_resamples, _BATCH):
        count = min(_BATCH, n_resamples - start)
        normals = standard_normal(rng, factor.weights.shape[1], (count + 1) // 2)
        count_argmins(heights, factor, normals, count, counts)
    return counts


@lru_cache(maxsize=8)
def _names_for(n: int) -> tuple[str, ...]:
    return ("argmin", *(f"fitted[{i}]" for i in range(n)), "sigma")
