"""The plot of a single result: its trial points, its profile, or its region's contours."""

from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.report.plots.canvas import BLUE, NOMINAL, Canvas, Figure, key, style
from lostat.report.plots.trials import trial_points

_CONTOURS = (0.5, 0.9, 0.99)


def plot_result(result: Any) -> Figure:
    """Choose the plot by what the result can tell."""
    if hasattr(result, "trial_quantiles"):
        limits = result.estimate + result.trial_quantiles
        return trial_points(result.trial_points, limits, result.names, _title(result))
    if hasattr(result, "trial_pvalues"):
        title = f"p-value {result.pvalue:.4g}"
        return trial_points(result.trial_points, result.trial_pvalues, result.names, title)
    if hasattr(result, "pvalues") and hasattr(result, "pieces"):
        return _curve(result, result.values, result.pvalues, 1 - result.confidence_level, "p-value")
    region = result if hasattr(result, "boundary") else getattr(result, "region", None)
    if region is not None:
        return _contours(region, getattr(result, "estimate", None))
    if hasattr(result, "profile"):
        return _profile(result)
    raise UsageError(
        f"there is no plot for a {type(result).__name__}; give a cube, or a result that has trial "
        "points, a profile or a region"
    )


def _title(result: Any) -> str:
    pieces = _pieces(result)
    return " ∪ ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces) or "The set is empty"


def _pieces(result: Any) -> list[tuple[float, float]]:
    return list(result.pieces if hasattr(result, "pieces") else [result.confidence_interval])


def _profile(result: Any) -> Figure:
    ends = np.array([result.estimate, *result.confidence_interval], dtype=float)
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    width = (high - low) or abs(low) or 1.0
    margins = np.where(np.isfinite(ends[1:]), 0.3, 1.3) * width
    values = np.linspace(low - margins[0], high + margins[1], 161)
    values = np.union1d(values, ends[np.isfinite(ends)])
    wald = getattr(result, "standard_error", None) is not None
    name = "squared z score" if wald else "−2 log likelihood ratio"
    figure = _curve(result, values, result.profile(values), result.threshold, name)
    if 0 < result.threshold < np.inf:
        figure.axes[0].set_ylim(-0.05 * result.threshold, 2.5 * result.threshold)
    return figure


def _curve(result: Any, values: np.ndarray, heights: np.ndarray, cut: float, name: str) -> Figure:
    canvas = Canvas([""])
    panel = canvas.panels[0]
    shade: dict[str, Any] = {"color": BLUE, "alpha": 0.14, "linewidth": 0}
    known = np.isfinite(values)
    values, heights = values[known], heights[known]
    panel.plot(values, np.where(np.isfinite(heights), heights, np.nan), color=BLUE)
    panel.axhline(cut, **NOMINAL, linestyle="--")
    for piece in _pieces(result):
        panel.axvspan(*np.clip(piece, values[0], values[-1]), **shade)
    ends = np.array([end for piece in _pieces(result) for end in piece if np.isfinite(end)])
    if len(ends) > 1 and np.ptp(ends) > 0:  # a search for the ends can stray very far
        reach = np.ptp(ends)
        panel.set_xlim(max(ends.min() - reach, values[0]), min(ends.max() + reach, values[-1]))
    canvas.label("value of the target", name)
    legend = [("accepted", key(**shade | {"linewidth": 8}))]
    legend.append((f"threshold {cut:.3g}", key(**NOMINAL, linestyle="--")))
    return canvas.finish(_title(result), "", legend)


def _contours(region: Any, estimate: Any) -> Figure:
    own = region.boundary()
    free = getattr(region, "free", None)
    axes, names = [0, 1], ["first coordinate", "second coordinate"]
    if free is not None:
        axes = _free_columns(own)
        names = [name if isinstance(name, str) else f"β[{name}]" for name in free]
    canvas, legend = Canvas([""], size=(5.0, 4.0)), []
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
    canvas.label(*names)
    return canvas.finish(f"{100 * region.confidence_level:g}% confidence region", "", legend)


def _free_columns(curve: np.ndarray) -> list[int]:
    """Find the last two coefficients that vary independently, which are the region's `free`."""
    spread = curve - curve.mean(axis=0)
    sizes = np.linalg.norm(spread, axis=0)
    varying = np.flatnonzero(sizes > 1e-12 * np.linalg.norm(curve, axis=0))
    unit = spread[:, varying] / sizes[varying]
    apart = np.linalg.norm(unit - np.outer(unit[:, -1], unit[:, -1] @ unit), axis=0) > 1e-8
    return [int(varying[apart][-1]), int(varying[-1])]
