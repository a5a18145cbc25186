"""The plot of a single result: its p-values, trial points, profile, or region's contours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.methods.results import IntervalResult
from lostat.report.plots.canvas import BLUE, NOMINAL, VERMILION, Canvas, Figure, key, style
from lostat.report.plots.kinds import Request
from lostat.report.plots.several import plot_several
from lostat.report.plots.trials import trial_points

_CONTOURS = (0.5, 0.9, 0.99)
_PVALUES = 41  # each costs a simulation


def plot_result(result: Any, request: Request) -> Figure:
    """Draw the plot that suits a result's class."""
    ours = [kind for kind in type(result).__mro__ if kind.__module__.startswith("lostat.")]
    for kind in ours:
        if kind.__name__ in _PLOTS:
            return _PLOTS[kind.__name__](result, request)
    raise UsageError(
        f"there is no plot for a {type(result).__name__}; give a cube, or one result that has "
        "p-values, trial points, a profile or a region"
    )


def _limits_at_trials(result: Any, request: Request) -> Figure:
    """Plot the limits that each trial point of a LOCI gives."""
    limits = result.estimate + result.trial_quantiles
    return trial_points(result.trial_points, limits, result.names, _title(result), request)


def _pvalues_at_trials(result: Any, request: Request) -> Figure:
    """Plot the p-value at each trial point of a LOT."""
    title = f"p-value {result.pvalue:.4g}"
    return trial_points(result.trial_points, result.trial_pvalues, result.names, title, request)


def _stored_pvalues(result: Any, request: Request) -> Figure:
    """Plot the p-value function, from the values that the result holds."""
    cut = 1 - result.confidence_level
    return _curve(result, result.values, result.pvalues, cut, "p-value", request)


def _simulated_pvalues(result: Any, request: Request) -> Figure:
    """Compute and plot the p-value function, with the bootstrap interval for comparison."""
    values = _grid_around(result, _PVALUES, request)
    cut = 1 - result.confidence_level
    heights = np.asarray(result.pvalues(values))
    return _curve(result, values, heights, cut, "p-value", request, result.bootstrap_interval)


def _likelihood(result: Any, request: Request) -> Figure:
    """Plot the profile of a likelihood interval."""
    return _profile(result, request, result.standard_error)


def _profile(result: Any, request: Request, error: float | None = None) -> Figure:
    """Plot the statistic against the target. It is Wald's if there is a standard `error`."""
    values = _grid_around(result, 161, request)
    name = "−2 log likelihood ratio" if error is None else "squared z score"
    top = result.threshold if 0 < result.threshold < np.inf else None
    return _curve(result, values, result.profile(values), result.threshold, name, request, top=top)


def _grid_around(result: Any, count: int, request: Request) -> np.ndarray:
    """Return a grid over a confidence set and a margin, which is wider on an unbounded side."""
    ends = np.array([result.estimate, *np.ravel(result.pieces)], dtype=float)
    ends = ends[np.isfinite(ends)]
    low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 0.0)
    width = (high - low) or abs(low) or 1.0
    margins = np.where(np.isinf(result.confidence_interval), 1.3, 0.3) * width
    asked = request.xlim or (None, None)
    start = low - margins[0] if asked[0] is None else asked[0]
    stop = high + margins[1] if asked[1] is None else asked[1]
    return np.union1d(np.linspace(start, stop, count), ends[(ends >= start) & (ends <= stop)])


def _title(result: IntervalResult) -> str:
    """Write a result's set, as a union of intervals."""

    def piece(low: float, high: float) -> str:
        text = f"{'(['[bool(np.isfinite(low))]}{low:.4g}, {high:.4g}{')]'[bool(np.isfinite(high))]}"
        return text.replace("inf", "∞")

    return " ∪ ".join(piece(*ends) for ends in result.pieces) or "The set is empty"


def _curve(
    result: IntervalResult,
    values: np.ndarray,
    heights: np.ndarray,
    cut: float,
    name: str,
    request: Request,
    bootstrap: Any = None,
    top: float | None = None,
) -> Figure:
    """Plot a curve over the target's values, with its threshold `cut` and the accepted set."""
    canvas = Canvas([""], None, request)
    panel = canvas.panels[0]
    shade: dict[str, Any] = {"color": BLUE, "alpha": 0.14, "linewidth": 0}
    known = np.isfinite(values)
    values, heights = values[known], heights[known]
    panel.plot(values, np.where(np.isfinite(heights), heights, np.nan), color=BLUE)
    panel.axhline(cut, **NOMINAL, linestyle="--")
    for piece in result.pieces:
        panel.axvspan(*np.clip(piece, values[0], values[-1]), **shade)
    legend = [("accepted", key(**shade | {"linewidth": 8}))]
    legend.append((f"threshold {cut:.3g}", key(**NOMINAL, linestyle="--")))
    if bootstrap is not None and not np.isnan(bootstrap).any():
        look: dict[str, Any] = {"color": VERMILION, "linewidth": 2.5, "solid_capstyle": "butt"}
        ends = np.where(np.isfinite(bootstrap), bootstrap, values[[0, -1]])
        panel.plot(ends, [-0.03, -0.03], **look)
        legend.append(("plain bootstrap", key(**look)))
    ends = np.array([end for piece in result.pieces for end in piece if np.isfinite(end)])
    if values[-1] > values[0]:  # so that a piece with no limit runs off the edge
        panel.set_xlim(values[0], values[-1])
    if len(ends) > 1 and np.ptp(ends) > 0:  # a search for the ends can stray very far
        left, right = panel.get_xlim()
        panel.set_xlim(max(ends.min() - np.ptp(ends), left), min(ends.max() + np.ptp(ends), right))
    if top is not None:
        panel.set_ylim(-0.05 * top, 2.5 * top)
    canvas.label("value of the target", name)
    return canvas.finish(_title(result), "", legend)


def _region_of(result: Any, request: Request) -> Figure:
    """Plot the contours of a result's region."""
    return _contours(result.region, request, result.estimate)


def _free_region(region: Any, request: Request) -> Figure:
    """Plot the contours of a restricted regression's region, in its free coefficients."""
    names = [name if isinstance(name, str) else f"β[{name}]" for name in region.free]
    return _contours(region, request, region.estimate, names)


def _contours(
    region: Any, request: Request, estimate: Any = None, free: list[str] | None = None
) -> Figure:
    """Plot a region of two dimensions, at several confidence levels."""
    own = region.boundary()
    axes = _free_columns(own) if free else [0, 1]
    canvas, legend = Canvas([""], None, request, size=(5.0, 4.0)), []
    panel = canvas.panels[0]
    for i, level in enumerate(sorted({*_CONTOURS, region.confidence_level})):
        main = level == region.confidence_level
        try:
            curve = own if main else region.boundary(confidence_level=level)
        except ValueError:  # unbounded at this level
            continue
        look: dict[str, Any] = style(i + 1) | {"marker": "", "linewidth": 1}
        if main:
            look |= {"color": BLUE, "linestyle": "-", "linewidth": 2}
            panel.fill(*curve[:, axes].T, color=BLUE, alpha=0.1, linewidth=0)
        panel.plot(*curve[:, axes].T, **look)
        legend.append((f"{100 * level:g}%", key(**look)))
    if estimate is not None:
        look = {"marker": "+", "color": "black", "markersize": 9, "linestyle": "none"}
        panel.plot(*np.asarray(estimate)[axes], **look)
        legend.append(("estimate", key(**look)))
    canvas.label(*free or ["first coordinate", "second coordinate"])
    return canvas.finish(f"{100 * region.confidence_level:g}% confidence region", "", legend)


def _free_columns(curve: np.ndarray) -> list[int]:
    """Return the two columns of a boundary curve that hold the region's `free` coefficients.

    They are the last column that varies, and the last that is not collinear with it.
    """
    spread = curve - curve.mean(axis=0)
    sizes = np.linalg.norm(spread, axis=0)
    varying = np.flatnonzero(sizes > 1e-12 * np.linalg.norm(curve, axis=0))
    unit = spread[:, varying] / sizes[varying]
    apart = np.linalg.norm(unit - np.outer(unit[:, -1], unit[:, -1] @ unit), axis=0) > 1e-8
    return [int(varying[apart][-1]), int(varying[-1])]


# By the name of the class, so that drawing one result loads no other family.
_PLOTS: dict[str, Callable[[Any, Request], Figure]] = {
    "IntervalTable": plot_several,
    "InversionResult": _simulated_pvalues,
    "LOCIResult": _limits_at_trials,
    "LOTResult": _pvalues_at_trials,
    "ConfidenceSet": _stored_pvalues,
    "LikelihoodResult": _likelihood,
    "ScalarResult": _profile,
    "EmpiricalResult": _region_of,
    "RegressionRegion": _free_region,
    "Region": _contours,
}
