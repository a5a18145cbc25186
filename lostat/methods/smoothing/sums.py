"""Kernel sums and local fits: from a series where one applies, and otherwise by direct sums."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from lostat.core.arguments import FloatArray
from lostat.methods.smoothing import windows
from lostat.methods.smoothing.expansion import Expansion
from lostat.methods.smoothing.kernels import Kernel, gaussian


def log_density_function(
    x: FloatArray, bandwidth: FloatArray, kernel: Kernel
) -> Callable[[FloatArray], FloatArray]:
    """Return the log of the kernel density estimate. `x` and its points have d columns."""
    n, d = x.shape
    rows = np.ascontiguousarray(x[np.argsort(x[:, 0], kind="stable")].T)
    constant = d * np.log(kernel(0.0)) - np.log(n) - np.log(bandwidth).sum()
    expansion = Expansion(rows[0], bandwidth[0]) if d == 1 and kernel is gaussian else None

    def log_density(points: FloatArray) -> FloatArray:
        logs = expansion.log_sums(points[:, 0]) if expansion else np.full(len(points), np.nan)
        left = np.isnan(logs)
        if left.any():
            logs[left] = windows.log_sums(
                rows, np.ascontiguousarray(points[left]), bandwidth, windows.OF_KERNEL[kernel.name]
            )
        return logs + constant

    return log_density


class SortedSample:
    """Predictors and a response, sorted on the first predictor.

    A fit has a row for each point: the fitted value, then the slopes. `skips` gives, for each
    point, the index in the sorted sample of the observation there, which is then left out.
    """

    def __init__(self, x: FloatArray, y: FloatArray) -> None:
        order = np.argsort(x[:, 0], kind="stable")
        self.x, self.y = np.ascontiguousarray(x[order]), y[order]
        self._rows = np.ascontiguousarray(np.vstack([self.x.T, self.y]))
        self._level = float(np.median(y))

    def kernel_fits(
        self,
        points: FloatArray,
        bandwidth: FloatArray,
        kernel: Kernel,
        linear: bool,
        skips: NDArray[np.int64] | None = None,
    ) -> FloatArray:
        """Fit a constant or a line at each point, with kernel weights."""
        if self.is_expandable(kernel):
            y = self.y - self._level
            fits = Expansion(self._rows[0], bandwidth[0], y).local_fits(
                points[:, 0], linear, None if skips is None else y[skips]
            )
            fits[:, 0] += self._level
        else:
            fits = np.full((len(points), len(self._rows)), np.nan)
        left = np.isnan(fits[:, 0])
        if left.any():
            fits[left] = self._direct_fits(
                points[left],
                bandwidth,
                windows.OF_KERNEL[kernel.name],
                linear,
                None if skips is None else skips[left],
            )
        return fits

    def neighbor_fits(
        self, points: FloatArray, count: int, linear: bool, skips: NDArray[np.int64] | None = None
    ) -> FloatArray:
        """Fit a constant or a line at each point, to its `count` nearest observations."""
        rank = count + (skips is not None)
        if self.x.shape[1] == 1:
            radii = windows.neighbor_radii(self._rows[0], points[:, 0].copy(), rank)
        else:
            radii = self._tree.query(points, [rank])[0].ravel()
        widths = np.ones(points.shape[1])
        return self._direct_fits(points, widths, (radii, count), linear, skips)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.x)

    def is_expandable(self, kernel: Kernel) -> bool:
        """Say whether a fit at every observation takes time linear in their number."""
        return self.x.shape[1] == 1 and kernel is gaussian

    def _direct_fits(
        self,
        points: FloatArray,
        widths: FloatArray,
        window: windows.Window,
        linear: bool,
        skips: NDArray[np.int64] | None,
    ) -> FloatArray:
        """Fit a constant or a line at each point, by summing over its window."""
        places: slice | NDArray[np.int64] = slice(None)
        if skips is None:
            # Tied points share one fit.
            points, first, places = np.unique(
                points, return_index=True, return_inverse=True, axis=0
            )
            skips = np.full(len(points), -1)
            if len(window) == 2:  # neighbours, with a radius for each point
                window = window[0][first], window[1]
        points = np.array(points, order="C")
        fits = windows.local_fits(self._rows, points, widths, window, linear, skips)
        return fits[places].reshape(-1, fits.shape[1])
