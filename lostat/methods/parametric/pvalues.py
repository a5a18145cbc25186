"""Monte Carlo p-values: how often a resampled statistic reaches the observed one."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import finite_rows, successes

_SINGLE = float(np.finfo(np.float32).eps) ** 0.6


def check_statistic(statistic: Any) -> None:
    """Refuse a statistic that is not a function."""
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of the data; got {statistic!r}")


def observe_statistic(engine: Engine, statistic: Callable[..., Any]) -> float:
    """Return the statistic of the observed data."""
    value = float(engine.scalars("statistic", statistic, engine.observed)[0])
    if np.isnan(value):
        raise ValueError("the statistic is NaN for the data; look for NaN or a constant sample")
    return value


def monte_carlo_pvalue(reached: Any, count: Any) -> tuple[Any, Any]:
    """Return (k + 1) / (M + 1) and its standard error, if k of M resamples reach the statistic."""
    pvalue = (reached + 1) / (count + 1)
    return pvalue, np.sqrt(pvalue * (1 - pvalue) / count)


def data_rounding(data: Any) -> float:
    """Return the relative tolerance for ties if the data are under double precision, or else 0."""
    if isinstance(data, tuple | dict):
        items = data.values() if isinstance(data, dict) else data
        return max(map(data_rounding, items), default=0.0)
    kinds = data.dtypes if hasattr(data, "columns") else [getattr(data, "dtype", None)]
    short = [x for x in kinds if isinstance(x, np.dtype) and x.kind == "f" and x.itemsize < 8]
    return max((float(np.finfo(kind).eps) ** 0.6 for kind in short), default=0.0)


def reaches(values: FloatArray, observed: float, rounding: float = 0.0) -> NDArray[np.bool_]:
    """Tell which resampled statistics are at least the observed one, up to rounding."""
    if not math.isfinite(observed):
        return values >= observed
    # A statistic that should be zero is rounded on the scale of its other values.
    first = finite_rows(values[:64])
    sizes = np.abs(first[first.nonzero()])
    sizes.sort()
    typical = sizes.item(len(sizes) * 3 // 4) if len(sizes) else 0.0
    slack = max(1e-10 * abs(observed), 1e-13 * typical)
    # Whatever the data's type, a statistic that was computed in single precision shows it.
    if not rounding and _is_single(sizes):
        rounding = _SINGLE
    if rounding:  # no more than a sliver of the spread, for a statistic far from zero
        spread = np.ptp(first) if len(sizes) else 0.0
        slack = max(slack, min(rounding * max(abs(observed), typical), 10 * rounding * spread))
    return values >= observed - slack


def _is_single(values: FloatArray) -> bool:
    """Tell whether doubles use the last bits of single precision, and none beyond them."""
    used = int(np.bitwise_or.reduce(values.view(np.uint64)))
    return not used & (2**29 - 1) and bool(used & (2**32 - 1))


def tail_counts(
    engine: Engine,
    points: FloatArray,
    statistic: Callable[..., Any],
    observed: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """Return each point's counts of resamples that reach `observed`, and of usable resamples."""
    own = engine.model.tail_counts(
        points, engine.data, statistic, observed, n_resamples=count, rng=rng
    )
    usable = np.full(len(points), float(count))
    if own is not None:
        return np.asarray(own, np.float64), usable
    measure, rounding = partial(engine.scalars, "statistic", statistic), data_rounding(engine.data)
    reached = np.empty(len(points))
    for index, theta in enumerate(points):
        values = successes(engine.resample(measure, theta, count, copy.deepcopy(rng)))
        reached[index], usable[index] = reaches(values, observed, rounding).sum(), len(values)
    return reached, usable
