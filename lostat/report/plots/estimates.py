"""Plots of single replications' estimates: between methods, and against the truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lostat.core.errors import UsageError, unknown
from lostat.cube.measures.formulas import Z
from lostat.report.escaping import joined
from lostat.report.plots.canvas import GREY, NOMINAL, Canvas, Figure, key, span, style
from lostat.report.plots.facets import asked_for, divide
from lostat.report.plots.labels import FONT
from lostat.report.plots.subject import Subject

_MOST_DRAWN = 2000
_AGREEMENT: dict[str, Any] = {"color": "black", "linewidth": 1.1}
_MEAN: dict[str, Any] = {"marker": "D", "color": "black", "mfc": "white", "ms": 4, "ls": "none"}


def scatter(subject: Subject) -> Figure:
    """Draw each method's estimates against the reference's, from the same data."""

    def draw(panel: Axes, theirs: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw the line of equality and the correlation, and return the points' x and y."""
        panel.axline((theirs[0], theirs[0]), slope=1, **NOMINAL)
        if len(ours) > 2 and ours.std() and theirs.std():
            text = f"r = {np.corrcoef(theirs, ours)[0, 1]:.3f}"
            panel.text(0.04, 0.97, text, transform=panel.transAxes, va="top", fontsize=FONT - 1)
        return theirs, ours

    labels = ("{key}, {reference}", "{key}, {method}")
    return _pairs(subject, draw, labels, [("equality", key(**NOMINAL))], square=True)


def bland_altman(subject: Subject) -> Figure:
    """Draw each method's difference from the reference against the mean of the two."""

    def draw(panel: Axes, theirs: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        difference = ours - theirs
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.axhline(difference.mean(), **_AGREEMENT)
        for sign in (-1, 1) if len(ours) > 1 else ():
            limit = difference.mean() + sign * Z * difference.std(ddof=1)
            panel.axhline(limit, **_AGREEMENT, linestyle="--")
        return (ours + theirs) / 2, difference

    legend = [("mean difference", key(**_AGREEMENT))]
    legend.append(("95% limits of agreement", key(**_AGREEMENT, linestyle="--")))
    return _pairs(subject, draw, ("mean of the two", "{key}, {method} less {reference}"), legend)


def distribution(subject: Subject) -> Figure:
    """Draw each method's estimates, with their quartiles and mean, and the truth."""
    name, methods = _key(subject), subject.axis("method", asked_for(subject))
    facets = divide(subject, _rows_with(subject, name), ["method"])
    found = {
        row: subject.replications(row, [name, "truth"]) for rows in facets.panels for row in rows
    }
    truths = {row: _finite(x["truth"] if name == "estimate" else []) for row, x in found.items()}
    moving = any(len(truth) and np.ptp(truth) > 0 for truth in truths.values())
    values = {row: _finite(x[name] - (x["truth"] if moving else 0)) for row, x in found.items()}
    used = np.unique(methods.places[list(found)])
    height = 0.34 * len(used) + 0.5
    canvas = facets.canvas(size=(5.6 if len(facets.panels) == 1 else 3.0, height), sharey=True)
    jitter, outside = np.random.default_rng(0).uniform(-0.3, 0.3, _MOST_DRAWN), 0
    for panel, rows in facets.drawn(canvas):
        marked = np.concatenate([truths[row][:1] * (not moving) for row in rows])
        low, high = span(np.concatenate([values[row] for row in rows]), marked)
        for row in (row for row in rows if len(values[row])):
            place, shown = np.searchsorted(used, methods.places[row]), values[row][:_MOST_DRAWN]
            _cloud(panel, shown, place + jitter[: len(shown)], style(methods.places[row])["color"])
            first, middle, third = np.quantile(values[row], [0.25, 0.5, 0.75])
            panel.barh(place, third - first, 0.7, first, fill=False, linewidth=0.8, zorder=3)
            panel.vlines(middle, place - 0.35, place + 0.35, "black", linewidth=0.8, zorder=3)
            panel.plot(values[row].mean(), place, **_MEAN, zorder=4)
            outside += ((shown < low) | (shown > high)).sum()
        for truth in np.unique(marked):
            panel.axvline(truth, **_AGREEMENT, zorder=3.5)
        panel.set(xlim=(low, high), ylim=(len(used) - 0.4, -0.6))
    canvas.levels_on_y(np.arange(len(used)), [methods.texts[i] for i in used])
    canvas.label(joined("", [_spoken(subject, name), " less the truth" * moving]), "")
    legend = [("truth", key(**_AGREEMENT))] * any(map(len, truths.values()))
    notes = ["Boxes show the quartiles.", *_notes(subject, values.values(), outside)]
    return facets.finish(canvas, [], notes, [*legend, ("mean", key(**_MEAN))])


def _pairs(
    subject: Subject,
    draw: Callable[[Axes, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    labels: tuple[str, str],
    legend: list[Any],
    square: bool = False,
) -> Figure:
    """Make a panel for each method against the reference, and have `draw` fill each."""
    name, tidy = _key(subject), subject.tidy
    having, methods = _rows_with(subject, name), tidy.levels["method"]
    reference = subject.request.reference or methods[tidy.codes["method"][having].min()]
    if reference not in methods:
        raise unknown("method", reference, methods)
    cells = list(zip(*(tidy.codes[dim] for dim in subject.factors), strict=True)) or [()] * len(
        tidy
    )
    is_reference = tidy.codes["method"] == methods.index(reference)
    partner = {cells[row]: row for row in having if is_reference[row]}
    items = np.array([row for row in having if not is_reference[row] and cells[row] in partner])
    if not len(items):
        raise UsageError(
            f"the {subject.kind} plot needs {name} from {reference} and another method"
        )
    others = np.unique(tidy.codes["method"][items])
    facets = divide(subject, items, [], across="method" if len(others) > 1 else None)
    canvas: Canvas = facets.canvas(size=(3.6, 3.4) if len(facets.panels) == 1 else (2.1, 1.95))
    colours = subject.axis("method").places
    by_cell: dict[Any, list[tuple[Axes, np.ndarray, np.ndarray]]] = {}
    for panel, (row, *_) in facets.drawn(canvas):
        both = np.array([subject.replications(x, [name])[name] for x in (partner[cells[row]], row)])
        if (both := both[:, np.isfinite(both).all(axis=0)]).size:
            x, y = draw(panel, *both)
            _cloud(panel, x[:_MOST_DRAWN], y[:_MOST_DRAWN], style(colours[row])["color"])
            by_cell.setdefault(cells[row], []).append((panel, x, y))
    outside = 0
    for group in by_cell.values():  # the panels of one cell have the same limits
        across, up = (np.concatenate([found[i] for found in group]) for i in (1, 2))
        agreement = [y.mean() + sign * Z * y.std() for *_, y in group for sign in (-1, 1)]
        limits = (
            [span(np.append(across, up))] * 2 if square else [span(across), span(up, agreement)]
        )
        for panel, *pair in group:
            panel.set(xlim=limits[0], ylim=limits[1])
            beyond = [(v < low) | (v > high) for v, (low, high) in zip(pair, limits, strict=True)]
            outside += (beyond[0] | beyond[1])[:_MOST_DRAWN].sum()
    texts = subject.axis("method").texts
    words = {
        "{key}": _spoken(subject, name),
        "{reference}": texts[colours[next(iter(partner.values()))]],
        "{method}": texts[colours[items[0]]] if len(others) == 1 else "each method",
    }
    split = (text.replace("{", "\0{").replace("}", "}\0").split("\0") for text in labels)
    canvas.label(*(joined("", [words.get(part, part) for part in parts]) for parts in split))
    series = [x for group in by_cell.values() for _, x, _ in group]
    return facets.finish(canvas, [], _notes(subject, series, outside), legend)


def _key(subject: Subject) -> str:
    """Return the name of the stored value to plot, such as "estimate"."""
    if len(subject.measures) > 1:
        raise UsageError(f"the {subject.kind} plot takes one stored value")
    if subject.measures[0] not in subject.stored_keys:
        raise unknown("stored value", subject.measures[0], subject.stored_keys)
    return subject.measures[0]


def _rows_with(subject: Subject, name: str) -> np.ndarray:
    """Return the summary's rows whose method gave the result `name`. Raise if none did."""
    behind = {"standard_error": "model_se", "low": "mean_length", "high": "mean_length"}
    behind["pvalue"] = "rejection_rate"
    rows = np.flatnonzero(subject.tidy.counts(behind.get(name, f"mean_{name}")) > 0)
    if not len(rows):
        raise UsageError(f"the {subject.kind} plot needs a method that returns {name}")
    return rows


def _spoken(subject: Subject, name: str) -> str:
    """Return a stored value's name for a reader."""
    shown = subject.names.factor(name)
    return name.replace("_", " ") if shown == name else shown


def _finite(values: Any) -> np.ndarray:
    return np.asarray(values)[np.isfinite(values)]


def _cloud(panel: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Draw dots, fainter the more there are."""
    alpha = np.clip(12 / np.sqrt(len(x)), 0.25, 0.8)
    panel.plot(x, y, ".", color=colour, markersize=3.5, mew=0, alpha=alpha, rasterized=len(x) > 500)


def _notes(subject: Subject, series: Any, outside: int) -> list[str]:
    """Return the notes on which replications the figure leaves out."""
    many = any(len(values) > _MOST_DRAWN for values in series)
    return [
        subject.reading_note,
        f"The dots are the first {_MOST_DRAWN:,} replications." * many,
        f"Far outliers beyond the axes: {outside:,}." * bool(outside),
        subject.caveat(),
    ]
