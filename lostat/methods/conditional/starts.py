"""Starting points for integration in two dimensions or more."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity

_SUBSETS = 200


class Start(NamedTuple):
    """A value of the pivot T and of log S, with its log density and the errors' spread."""

    log: float
    pivot: FloatArray
    log_scale: float
    spread: float


def find_starts(configuration: Configuration, density: ErrorDensity) -> list[Start]:
    """Return starting points from several regression fits, the likeliest first."""
    design, a = configuration.design, configuration.residuals
    pivots = [np.zeros(design.X.shape[1])]
    # A kernel estimate is built around the estimator's own fit, so it needs no others.
    if density.bandwidth is None:
        for fit in (design.least_squares, design.median):
            pivots += [-fit(a[None])[0], -fit(a[None] - density.center)[0]]
        pivots += _resistant_fits(configuration)
        if density.support != (-np.inf, np.inf):
            pivots.insert(0, _inside_support(configuration, density))
    starts = sorted(
        (_start_at(configuration, density, value) for value in pivots), key=lambda start: -start.log
    )
    if starts[0].log == -np.inf:
        raise ValueError(pivot.IMPOSSIBLE)
    return starts


def _start_at(configuration: Configuration, density: ErrorDensity, value: FloatArray) -> Start:
    """Return the start at this value of T, with the likeliest scale if there is one."""
    sizes = np.abs(configuration.residuals + configuration.design.X @ value)
    if not configuration.scale or density.bandwidth is not None:
        log = pivot.log_density(configuration, density, value[None])[0]
        return Start(log, value, 0.0, 2 * np.median(sizes))
    lowest = np.log(density.width / sizes.max()) - 5
    highest = np.log(density.width / np.median(sizes[sizes > 1e-13 * sizes.max()])) + 8
    log_scales = np.arange(lowest, highest, 0.25)
    pivots = np.tile(value, (len(log_scales), 1))
    logs = pivot.log_density(configuration, density, pivots, log_scales) - len(value) * log_scales
    if logs[-1] > max(logs[-2] - 0.01, logs.max() - 10):
        raise ValueError(pivot.IMPROPER)
    best = int(np.argmax(logs))
    if best and logs[best + 1] == -np.inf and logs[best - 1] > -np.inf:
        best -= 1  # the last scale that a bounded support allows may lie in a corner of it
    log_scale = log_scales[best]
    return Start(logs[best], value, log_scale, 2 * np.exp(log_scale) * np.median(sizes))


def _resistant_fits(configuration: Configuration) -> list[FloatArray]:
    """Search small subsets for the fits that suit half of the data best (Rousseeuw 1984).

    Outliers with leverage can hold both least squares and the median at a minor peak.
    """
    design, a = configuration.design, configuration.residuals
    n, p = design.X.shape
    subsets = np.random.default_rng(0).integers(n, size=(_SUBSETS, p))
    fits = (np.linalg.pinv(design.basis[subsets], 1e-10) @ a[subsets, None])[..., 0]
    half = min((n + p) // 2, n - 1)
    losses = [np.partition(np.abs(a - design.basis @ fit), half)[half] for fit in fits]
    return list(-fits[np.argsort(losses)[:3]] @ design.to_coefficients.T)


def _inside_support(configuration: Configuration, density: ErrorDensity) -> FloatArray:
    """Return the T that keeps the errors farthest inside the support, up to a modest margin."""
    design, a = configuration.design, configuration.residuals / density.width
    n, p = design.X.shape
    sides = [
        (np.column_stack([sign * design.basis, np.ones(n)]), sign * (end / density.width - a))
        for sign, end in zip((-1, 1), density.support, strict=True)
        if np.isfinite(end)
    ]
    solution = optimize.linprog(
        np.append(np.zeros(p), -1.0),
        np.vstack([matrix for matrix, _ in sides]),
        np.concatenate([limits for _, limits in sides]),
        bounds=[(None, None)] * p + [(None, None if len(sides) == 2 else 1 / n)],
    )
    if not solution.success:
        raise ValueError(pivot.IMPOSSIBLE)
    return design.to_coefficients @ solution.x[:p] * density.width
