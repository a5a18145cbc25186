"""Whether a function's slope jumps, as that of a maximum or an absolute value does."""

from collections.abc import Callable

import numpy as np

from lostat.core.arguments import FloatArray

_POINTS, _ZOOMS = 33, 4


def has_kink(
    function: Callable[[FloatArray], FloatArray], starts: FloatArray, ends: FloatArray
) -> bool:
    """Tell whether a function of points has a kink on any of the segments from `starts` to `ends`.

    Each segment is narrowed around its sharpest bend. The change of slope across it then vanishes
    if the function is smooth, and grows at a pole or a step. Only at a kink does it stay the same.
    """
    rows, shares, changes = np.arange(len(starts)), np.linspace(0, 1, _POINTS)[:, None, None], []
    for zoom in range(_ZOOMS):
        points = starts + shares * (ends - starts)
        values = function(points.reshape(-1, starts.shape[1])).reshape(_POINTS, -1)
        slopes = np.diff(values, axis=0) * 8.0**zoom
        # A kink lies within one step, so the steps on either side of it have its two slopes.
        bends = np.nan_to_num(np.abs(slopes[2:] - slopes[:-2]), posinf=0.0)
        first = np.minimum(bends.argmax(axis=0), _POINTS - 5)
        changes.append(bends.max(axis=0))
        if not zoom:
            least = 0.01 * np.abs(slopes).max(axis=0)
        starts, ends = points[first, rows], points[first + 4, rows]
    stays = np.ptp(changes[1:], axis=0) < 0.05 * changes[-1]
    return bool((stays & (changes[-1] > least)).any())
