"""A measure along one factor, or along all of them at once."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lostat.core.errors import UsageError
from lostat.report.escaping import joined
from lostat.report.plots import dots
from lostat.report.plots.canvas import BANDS, BARS, NOMINAL, Canvas, Figure, key
from lostat.report.plots.facets import asked_for, default_x, divide
from lostat.report.plots.labels import FONT, fitted
from lostat.report.plots.subject import Axis, Points, Subject
from lostat.report.plots.surfaces import surface

# More bands than this hide each other, as do a few wide ones. Bars then stand side by side.
_MOST_BANDS, _MOST_MARKERS = 3, 12


def curves(subject: Subject) -> Figure:
    """Draw a line for each method, in a panel for each setting of the other factors."""
    if subject.request.y is not None:
        return surface(subject)
    if subject.request.contour is not None:
        raise UsageError("a contour needs a heat map: give y as well")
    points = subject.points()
    x = subject.request.x or default_x(subject, points)
    if x is None:
        return dots.forest(subject, [points])
    axis = subject.axis(x)
    facets = divide(subject, np.flatnonzero(points.known), [x, "method"])
    if facets.note and x != "method" and x not in subject.tidy.settings and not asked_for(subject):
        return nested_loop(
            subject, f"There would be {facets.total:,} panels, so cells are in line."
        )
    canvas = facets.canvas(sharex=True, sharey=True)
    lines = subject.lines(points.known, [x, *asked_for(subject)])
    joins = axis.numbers is not None and len(axis.texts) > 1
    at = axis.numbers if joins and axis.numbers is not None else np.arange(len(axis.texts))
    logarithmic = joins and canvas.numbers_on_x(at, axis.texts)
    # Bars that are short beside the curves' rise stay in place, where a shift would mislead.
    widths = np.nan_to_num(points.high - points.low)[points.known]
    apart = not joins or np.median(widths) > 0.15 * np.ptp(points.value[points.known])
    crowded = len(lines) > _MOST_BANDS or (len(lines) > 1 and apart and len(at) <= _MOST_MARKERS)
    banded = joins and not crowded
    for panel, items in facets.drawn(canvas):
        for rank, line in enumerate(lines):
            rows = items[line.rows[items]]
            rows = rows[np.argsort(axis.places[rows])]
            offset = 0 if banded or x == "method" else (rank + 0.5) / len(lines) - 0.5
            if len(rows) and axis.places[rows[0]] < 0:
                _flat_line(panel, points, rows[0], line.look)
            elif joins:
                where = _shifted(at, offset * apart, logarithmic)[axis.places[rows]]
                _curve(panel, where, points, rows, line.look, None if banded else offset + 0.5)
            else:
                where = axis.places[rows] + 0.6 * offset
                panel.plot(where, points.value[rows], **line.look | dots.ALONE)
                _bars(panel, where, points, rows, line.look)
        placed = items[axis.places[items] >= 0]
        _reference(panel, at[axis.places[placed]], points.reference[placed])
    if not joins:
        canvas.levels_on_x(at, axis.texts)
        for panel in canvas.panels:
            panel.set_xlim(-0.5, len(at) - 0.5)
    canvas.label(axis.name, points.name)
    looks = [(line.name, key(**line.look | ({} if joins else dots.ALONE))) for line in lines]
    legend = looks * (x != "method") + dots.reference_key(points)
    note = (BANDS if banded else BARS) * bool(np.isfinite(points.error).any())
    return facets.finish(canvas, [x], [note, subject.caveat(points)], legend)


def nested_loop(subject: Subject, why: str = "") -> Figure:
    """Draw a nested-loop plot, with all the cells along one axis (Rücker and Schwarzer 2014)."""
    points = subject.points()
    axes = [axis for axis in map(subject.axis, subject.factors) if len(axis.texts) > 1]
    if not axes:
        return dots.forest(subject, [points])
    rows = np.flatnonzero(points.known)
    places = np.column_stack([axis.places for axis in axes])[rows]
    cells, cell_of = np.unique(places, axis=0, return_inverse=True)
    edges, ladder = np.arange(len(cells) + 1), 0.42 * len(axes)
    size, heights = (8.0, (3.4 + ladder) / 2), [3.4, ladder]
    canvas = Canvas(["", ""], 1, subject.request, size=size, sharex=True, height_ratios=heights)
    panel, below = canvas.panels
    steps, lines = edges.repeat(2)[1:-1], subject.lines(points.known)

    def in_line(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        found = np.full(len(cells), np.nan)
        found[cell_of.ravel()[chosen[rows]]] = values[chosen]
        return found

    banded = len(lines) <= _MOST_BANDS
    for rank, (_, look, chosen) in enumerate(lines):
        value, low, high = (in_line(x, chosen) for x in (points.value, points.low, points.high))
        thin: dict[str, Any] = {"linewidth": 0.5, "linestyle": "-"} if len(cells) > 200 else {}
        faint = {} if banded or thin else {"alpha": 0.3, "linewidth": 0.8}
        unmarked: dict[str, Any] = look | {"marker": ""} | thin | faint
        panel.plot(steps, value.repeat(2), **unmarked)
        every, offset = max(len(value) // (24 if banded else 12), 1), (rank + 0.5) / len(lines)
        marked = slice(int(offset * every), None, every)
        where = edges[:-1][marked] + (0.5 if banded else offset)
        panel.plot(where, value[marked], **look | dots.ALONE)
        if banded:
            _band(panel, steps, low.repeat(2), high.repeat(2), look)
        else:
            panel.vlines(where, low[marked], high[marked], color=look["color"], linewidth=0.8)
    _reference(panel, steps, in_line(points.reference, points.known).repeat(2), in_order=True)
    _ladder(below, axes, cells)
    canvas.panels = canvas.lowest = [panel]  # the ladder takes no labels and no limits
    panel.set_ylabel(fitted(canvas.words("ylabel", points.name), 3, 2), fontsize=FONT)
    panel.yaxis.get_major_locator().set_params(nbins=7)  # type: ignore[call-arg]
    legend = [(line.name, key(**line.look)) for line in lines] + dots.reference_key(points)
    note = (BANDS if banded else BARS) * bool(np.isfinite(points.error).any())
    notes = " ".join(filter(None, [why, note, subject.caveat(points)]))
    return canvas.finish(subject.title(), notes, legend)


def _ladder(panel: Axes, axes: list[Axis], cells: np.ndarray) -> None:
    """Draw the steps that show each factor's level, under a nested-loop plot."""
    for row, axis in enumerate(axes):
        height = -row - 0.92 + 0.4 * cells[:, row] / (len(axis.texts) - 1)
        panel.stairs(height, np.arange(len(cells) + 1), baseline=None, color="#555555", lw=0.9)
        text = fitted(joined(": ", [axis.name, joined(", ", axis.texts)]), 7.8, 1, FONT - 1)
        panel.text(0, -row - 0.44, text, fontsize=FONT - 1, va="bottom")
    panel.set(xlim=(0, len(cells)), ylim=(-len(axes), 0), xticks=[], yticks=[])
    panel.set_axis_off()


def _shifted(at: np.ndarray, offset: float, logarithmic: bool) -> np.ndarray:
    """Dodge one method's x values, so that error bars do not overlap, unless there are many."""
    if not offset or len(at) > _MOST_MARKERS:
        return at
    scaled = np.log(at) if logarithmic else at
    moved = scaled + offset * min(0.5 * np.diff(scaled).min(), 0.12 * np.ptp(scaled))
    return np.exp(moved) if logarithmic else moved


def _curve(
    panel: Axes, at: np.ndarray, points: Points, rows: np.ndarray, look: Any, turn: float | None
) -> None:
    """Draw one method's line, with its Monte Carlo band.

    With a `turn` between 0 and 1, draw bars at the markers in place of a band.
    """
    every = -(-len(rows) // _MOST_MARKERS) or 1
    marked = slice(int((turn or 0) * every), None, every)
    panel.plot(at, points.value[rows], **look, markevery=marked)
    if turn is None and len(rows) > 1:
        _band(panel, at, points.low[rows], points.high[rows], look)
    else:
        _bars(panel, at[marked], points, rows[marked], look)


def _flat_line(panel: Axes, points: Points, row: int, look: Any) -> None:
    """Draw a horizontal line and band, for a method that lacks the setting on the x axis."""
    panel.axhline(points.value[row], **look | {"marker": ""})
    if np.isfinite(points.low[row]):
        panel.axhspan(points.low[row], points.high[row], color=look["color"], alpha=0.08, lw=0)


def _bars(panel: Axes, at: np.ndarray, points: Points, rows: np.ndarray, look: Any) -> None:
    panel.vlines(at, points.low[rows], points.high[rows], color=look["color"], linewidth=0.9)


def _band(panel: Axes, at: np.ndarray, low: np.ndarray, high: np.ndarray, look: Any) -> None:
    panel.fill_between(at, low, high, color=look["color"], alpha=0.14, linewidth=0)


def _reference(panel: Axes, at: np.ndarray, levels: np.ndarray, in_order: bool = False) -> None:
    """Draw the measure's reference line, such as the nominal level."""
    at, levels = at[np.isfinite(levels)], levels[np.isfinite(levels)]
    if len(levels) and np.allclose(levels, levels[0], rtol=1e-9, atol=1e-12):
        panel.axhline(levels[0], **NOMINAL)
    elif len(levels):
        order = slice(None) if in_order else np.unique(at, return_index=True)[1]
        panel.plot(at[order], levels[order], **NOMINAL)
