"""The zip plot (Morris, White and Crowther 2019): intervals, ranked by how nearly they miss."""

import numpy as np
from matplotlib.axes import Axes

from lostat.core.errors import UsageError
from lostat.cube.measures.formulas import interval_series
from lostat.cube.reader import Cube
from lostat.cube.store.windows import Values, read_method
from lostat.report.plots.canvas import MOST_PANELS, NOMINAL, Canvas, Figure, key
from lostat.report.plots.points import Points

_MOST_READ, _MOST_DRAWN = 100_000, 400
_COVERS, _MISSES = "#9ECAE1", "#A63603"  # light and dark, for print


def zip_plot(cube: Cube, coverage: Points, most: int = MOST_PANELS) -> Figure:
    """Draw a row of panels for each cell, with one for each method."""
    arrays = cube.view.arrays()
    manifest, cells, methods = arrays.manifest, coverage.panels(), coverage.drawn()
    stored = manifest.labels | {"estimand": manifest.estimands or []}
    shown, panels = cells[: max(most // len(methods), 1)], []
    for title, index in shown:
        at = {
            d: stored[d].index(coverage.labels[d][i])
            for d, i in zip(coverage.factors, index, strict=True)
        }
        cell = tuple(at[name] for name in manifest.labels)
        for i, method, _ in methods:
            _, values = read_method(arrays, cell, manifest.methods.index(method), slice(_MOST_READ))
            ranked = _ranked({name: x[at.get("estimand", 0)] for name, x in values.items()})
            level = coverage.nominal[(*index, i)]
            panels.append((", ".join(filter(None, [method, title])), ranked, level))
    if not any(ranked.size for _, ranked, _ in panels):
        raise UsageError("a zip plot needs intervals and a truth, and this study stores none")
    in_rows = len(shown) > 1 and 1 < len(methods) <= 6
    canvas = Canvas(
        [title for title, _, _ in panels],
        len(methods) if in_rows else None,
        size=(2.1, 1.6) if in_rows and len(methods) > 2 else None,
        sharex="row" if in_rows else len(shown) == 1,
        sharey=True,
    )
    spans = [
        _span([ranked for _, ranked, _ in panels[i : i + len(methods)]])
        for i in range(0, len(panels), len(methods))
    ]
    for number, (panel, (_, ranked, level)) in enumerate(zip(canvas.panels, panels, strict=True)):
        _draw(panel, ranked, level, spans[number // len(methods)])
    canvas.label("interval less the truth", "centile of distance from the truth")
    notes = [coverage.caveat]
    if len(shown) < len(cells):
        notes.append(f"The first {len(shown)} of {len(cells):,} cells; select to see others.")
    if manifest.replications > _MOST_READ:
        notes.append(f"The first {_MOST_READ:,} replications.")
    legend = [("covers", key(color=_COVERS, lw=4)), ("misses", key(color=_MISSES, lw=4))]
    legend.append(("nominal level", key(**NOMINAL, linestyle="--")))
    return canvas.finish(coverage.title, " ".join(notes).strip(), legend)


def _ranked(values: Values) -> np.ndarray:
    """Return rows of low, high and covered, evenly spaced in rank. The misses come last."""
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
