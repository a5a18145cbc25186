"""The Nadaraya–Watson smoother of `RegressionArgmin`, as matrices that depend on x alone."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.smoothing.kernels import KERNELS
from lostat.models.argmin.kernel import NoiseFactor

GRID_POINTS = 101
# With more distinct values than this, x is rounded to a tenth of the grid's step.
_MOST_GROUPS = 1001
# A window reaches this far past the second nearest x, so that a gap in the design empties none.
_LEAST_WINDOW = 1.25


@dataclass(frozen=True)
class Smoother:
    """Linear maps from the sums of y over groups of equal x."""

    grid: FloatArray
    windows: FloatArray  # the bandwidth at each grid point, in the units of x
    groups: NDArray[np.intp]  # of each observation
    order: NDArray[np.intp]  # of the observations, by group
    starts: NDArray[np.intp]  # of the groups, in that order
    to_grid: FloatArray
    to_groups: FloatArray
    errors: FloatArray  # of the fitted value at each observation, if sigma is 1
    residual_degrees: float  # n - 2 tr S + tr S'S
    noise_factor: NoiseFactor

    def sums(self, y: FloatArray) -> FloatArray:
        """Sum y less its first value over each group of equal x. The shift keeps precision."""
        return np.add.reduceat((y - y[..., :1]).take(self.order, axis=-1), self.starts, axis=-1)


@lru_cache(maxsize=8)
def smoother_for(
    x_bytes: bytes, domain: tuple[float, float] | None, bandwidth: float | None, kernel: str
) -> Smoother:
    """Build the smoother for this x. It is cached, as resamples and replications share x."""
    x = np.frombuffer(x_bytes)
    low, high = domain or (x.min(), x.max())
    width = high - low
    unit = (x - low) / width
    if len(np.unique(unit)) > _MOST_GROUPS:
        unit = np.round(unit * (_MOST_GROUPS - 1)) / (_MOST_GROUPS - 1)
    sites, groups, counts = np.unique(unit, return_inverse=True, return_counts=True)
    h = len(x) ** -0.2 / 5 if bandwidth is None else bandwidth / width

    def weights(places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the kernel weights, by place and group of x, and the bandwidth at each place."""
        distances = np.abs(places[:, None] - sites)
        windows = np.maximum(h, _LEAST_WINDOW * np.partition(distances, 1, axis=1)[:, 1])
        values = KERNELS[kernel](distances / windows[:, None])
        return values / (values @ counts)[:, None], windows

    to_grid, windows = weights(np.linspace(0, 1, GRID_POINTS))
    to_groups, _ = weights(sites)
    variances = to_groups**2 @ counts
    factor = to_grid * np.sqrt(counts)
    if len(sites) > GRID_POINTS:  # the same law from fewer normals
        values, vectors = np.linalg.eigh(factor @ factor.T)
        factor = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return Smoother(
        grid=np.linspace(low, high, GRID_POINTS),
        windows=windows * width,
        groups=groups,
        order=np.argsort(groups, kind="stable"),
        starts=np.cumsum(counts) - counts,
        to_grid=to_grid,
        to_groups=to_groups,
        errors=np.sqrt(variances)[groups],
        residual_degrees=float(len(x) - counts @ (2 * to_groups.diagonal() - variances)),
        noise_factor=NoiseFactor.of(factor),
    )
