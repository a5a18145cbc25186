"""The zip plot (Morris, White and Crowther 2019): intervals, ranked by how nearly they miss."""

import numpy as np
from matplotlib.axes import Axes

from lostat.core.errors import UsageError
from lostat.cube.measures.formulas import interval_series
from lostat.cube.store.windows import Values
from lostat.report.plots.canvas import NOMINAL, Figure, key
from lostat.report.plots.facets import divide
from lostat.report.plots.subject import Subject

_MOST_DRAWN = 400
_COVERS, _MISSES, _BAND = "#9ECAE1", "#A63603", "#E69F00"  # light and dark, for print


def zip_plot(subject: Subject) -> Figure:
    """Draw a row of panels for each cell, with one for each method."""
    keys = [key for key in ("low", "high", "covered") if key in subject.stored_keys]
    coverage = subject.points("coverage")
    facets = divide(subject, np.flatnonzero(coverage.known), [], across="method")
    ranked = {
        row: _ranked(subject.replications(row, [*keys, "truth"]))
        for rows in facets.panels
        for row in rows
    }
    if not any(found.size for found in ranked.values()):
        raise UsageError("a zip plot needs intervals and a truth, and this study stores none")
    cell = {row: [subject.tidy.codes[dim][row] for dim in subject.factors] for row in ranked}
    size = None if not facets.across else (2.1, 1.6) if facets.across > 2 else (2.8, 1.9)
    canvas = facets.canvas(size=size, sharey=True)
    for panel, (row, *_) in facets.drawn(canvas):
        limits = _span([ranked[other] for other in ranked if cell[other] == cell[row]])
        _draw(panel, ranked[row], coverage.nominal[row], limits)
        panel.axhspan(
            100 * coverage.low[row], 100 * coverage.high[row], color=_BAND, alpha=0.4, lw=0
        )
    canvas.label("interval less the truth", "centile of distance from the truth")
    legend = [("covers", key(color=_COVERS, lw=4)), ("misses", key(color=_MISSES, lw=4))]
    legend.append(("nominal level", key(**NOMINAL, linestyle="--")))
    legend.append(("coverage's 95% Monte Carlo interval", key(color=_BAND, alpha=0.4, lw=6)))
    return facets.finish(canvas, [], [subject.caveat(coverage), subject.reading_note], legend)


def _ranked(values: Values) -> np.ndarray:
    """Return rows of (low − truth, high − truth, covered), evenly spaced in rank, misses last."""
    with np.errstate(all="ignore"):
        covered = interval_series(values, values["truth"])["covered"]
        low, high = values["low"] - values["truth"], values["high"] - values["truth"]
        # For a symmetric interval this is |z| over its critical value.
        distance = np.where(
            np.isfinite(high - low), np.abs(low + high) / (high - low), np.fmax(low, -high)
        )
    known = np.flatnonzero(~np.isnan(covered))
    if np.isnan(low[known]).all():
        return np.empty((0, 3))
    order = known[np.lexsort((np.nan_to_num(distance[known]), -covered[known]))]
    count = min(len(order), _MOST_DRAWN)
    picked = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
    return np.column_stack([low, high, covered])[picked]


def _span(group: list[np.ndarray]) -> tuple[float, float]:
    """Return limits that hold nearly all of the intervals: a few can be enormous."""
    ends = np.concatenate([ranked[:, :2].ravel() for ranked in group])
    low, high = np.quantile(np.append(ends[np.isfinite(ends)], 0), [0.003, 0.997])
    margin = 0.08 * (max(high, 0) - min(low, 0)) or 1
    return min(low, 0) - margin, max(high, 0) + margin


def _draw(panel: Axes, ranked: np.ndarray, level: float, span: tuple[float, float]) -> None:
    """Draw one panel's ranked intervals, coloured by whether they cover."""
    edges = np.linspace(0, 100, len(ranked) + 1).repeat(2)[1:-1]
    low, high = ranked[:, :2].clip(*span).repeat(2, axis=0).T
    covered = ranked[:, 2].repeat(2)
    for colour, which in ((_COVERS, 1), (_MISSES, 0)):
        chosen = (covered == which) & (low <= high)
        panel.fill_betweenx(edges, low, high, where=chosen, color=colour, linewidth=0.2)
    panel.axvline(0, **NOMINAL)
    if np.isfinite(level):
        panel.axhline(100 * level, **NOMINAL, linestyle="--")
    panel.set(xlim=span, ylim=(0, 100), yticks=[0, 50, 100])
