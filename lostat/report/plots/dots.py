"""Measures as dots with their Monte Carlo intervals: lollipops, forests, and length by coverage."""

from typing import Any

import numpy as np

from lostat.report.plots.canvas import BARS, BLUE, NOMINAL, Canvas, Figure, key, style
from lostat.report.plots.facets import Facets, asked_for, divide
from lostat.report.plots.subject import Axis, Points, Subject

ALONE: dict[str, Any] = {"linestyle": "none"}
_USUAL = ("bias", "empirical_se", "model_se_relative_error", "coverage")
_ROW_HEIGHT, _MOST_HEIGHT = 0.2, 16  # inches


def lollipop(subject: Subject) -> Figure:
    """Draw a stick from each measure's target to its value (Morris, White and Crowther 2019)."""
    return forest(subject, sticks=True)


def forest(subject: Subject, drawn: list[Points] | None = None, sticks: bool = False) -> Figure:
    """List the methods, in a row of panels for each cell and a column for each measure."""
    drawn, y = drawn or _measures(subject), subject.request.y or "method"
    listed, count = subject.axis(y, asked_for(subject)), len(subject.tidy)
    names = [points.name for points in drawn]
    measures = Axis("measure", np.arange(len(drawn)).repeat(count), names, names)
    items = np.flatnonzero(np.concatenate([x.known & (listed.places >= 0) for x in drawn]))
    used = np.unique(listed.places[items % count])
    height = max(_ROW_HEIGHT * len(used) + 0.35, 0.95)
    most = min(max(int(_MOST_HEIGHT / height), 1), 12) * max(len(drawn), 3)
    several = measures if len(drawn) > 1 else None
    facets = divide(subject, items, [y], across="measure", measures=several, most=most)
    if several and not facets.across and len(facets.panels) == len(drawn) <= 5:
        facets = Facets(subject, facets.panels, names, [], len(drawn), len(drawn))
    size = (5.0, height + 0.3) if len(facets.panels) == 1 else (1.9, height)
    canvas = facets.canvas(size=size, sharey=True)
    first: dict[int, Any] = {}
    for panel, chosen in facets.drawn(canvas):
        number, rows = chosen[0] // count, chosen % count
        points, places = drawn[number], np.searchsorted(used, listed.places[rows])
        for row, place in zip(rows, places, strict=True):
            look = style(listed.places[row]) if y == "method" else style(0)
            _dot(panel, place, points, row, look, sticks)
        targets = points.reference[rows]
        for target in np.unique(targets[np.isfinite(targets)].round(12)):
            panel.axvline(target, **NOMINAL)
        if first.setdefault(number, panel) is not panel and canvas.is_ours:
            panel.sharex(first[number])
    for panel in canvas.panels:
        panel.autoscale(axis="x")
        panel.set_ylim(len(used) - 0.4, -0.6)
    canvas.levels_on_y(np.arange(len(used)), [listed.texts[i] for i in used])
    canvas.label("" if several else drawn[0].name, "" if y == "method" else listed.name)
    note = BARS.replace("Bars", "Thick bars" if sticks else "Bars")
    note *= any(np.isfinite(points.error).any() for points in drawn)
    legend = list({name: x for points in drawn for name, x in reference_key(points)}.items())
    if len(legend) > 1:
        legend = [("target", key(**NOMINAL))]
    return facets.finish(canvas, [y], [note, subject.caveat(*drawn)], legend)


def length(subject: Subject) -> Figure:
    """Plot each method's mean length or volume against its coverage, with the nominal level."""
    regions = subject.tidy.has_values("mean_volume") and not subject.tidy.has_values("mean_length")
    own = None if subject.measures else "mean_volume" if regions else "mean_length"
    coverage, size = subject.points("coverage"), subject.points(own)
    known = coverage.known & size.known
    facets = divide(subject, np.flatnonzero(known), ["method"])
    if facets.note and not asked_for(subject):
        title = [f"all {facets.total:,} cells"]
        facets = Facets(subject, [np.flatnonzero(known)], title, [], None, 1)
    canvas: Canvas = facets.canvas(sharex=True)
    lines, barred = subject.lines(known), max(map(len, facets.panels)) <= 200
    for panel, items in facets.drawn(canvas):
        for _, look, chosen in lines:
            rows = items[chosen[items]]
            x, y = coverage.value[rows], size.value[rows]
            bars: dict[str, Any] = {"color": look["color"], "linewidth": 0.8, "alpha": 0.6}
            if barred:
                panel.hlines(y, coverage.low[rows], coverage.high[rows], **bars)
                panel.vlines(x, size.low[rows], size.high[rows], **bars)
            faint = {"markersize": 5} if barred else {"markersize": 2, "alpha": 0.4, "mew": 0}
            panel.plot(x, y, **look | ALONE | faint)
        levels = np.unique(coverage.nominal[items])
        for level in levels[np.isfinite(levels)]:
            panel.axvline(level, **NOMINAL)
        panel.margins(0.08, 0.12)
    canvas.label(coverage.name, size.name)
    legend = [(line.name, key(**line.look | ALONE)) for line in lines] + reference_key(coverage)
    return facets.finish(canvas, [], [BARS * barred, subject.caveat(size)], legend)


def reference_key(points: Points) -> list[tuple[str, Any]]:
    """Return the legend's entry for the line that a measure is held against, if it has one."""
    named = points.reference_name and np.isfinite(points.reference).any()
    return [(points.reference_name, key(**NOMINAL))] if named else []


def _measures(subject: Subject) -> list[Points]:
    """Return the measures to draw: those asked for, or else the usual ones."""
    tidy, wanted = subject.tidy, subject.measures
    usual = [name for name in _USUAL if tidy.has_values(name)]
    if not wanted and len(usual) > 1 and not tidy.compared:
        wanted = usual + ["rejection_rate"] * bool(subject.request.alpha)
    found = []
    for name in wanted or tidy.main_measures()[:4]:
        columns = tidy.find_measures([name])
        by_level = tidy.column(columns[0]).level is not None
        found += [subject.points(x) for x in ([name] if by_level else columns)]
    return found or [subject.points()]


def _dot(panel: Any, place: int, points: Points, row: int, look: Any, stick: bool) -> None:
    """Draw one figure with its Monte Carlo interval, and a stick to its target if asked."""
    colour, value = look.get("color", BLUE), points.value[row]
    if stick:
        panel.hlines(place, np.nan_to_num(points.reference[row]), value, colour, linewidth=0.8)
    bar: dict[str, Any] = {"linewidth": 5, "alpha": 0.3} if stick else {"linewidth": 1.2}
    panel.hlines(place, points.low[row], points.high[row], colour, **bar)
    panel.plot(value, place, **look | ALONE | {"markersize": 4.5})
