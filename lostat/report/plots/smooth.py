"""Plots of a smooth surface: each variable's main effect, and slices through it."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import ndimage

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.names import label_of
from lostat.cube.format.region import Range
from lostat.cube.measures.formulas import Z
from lostat.cube.smoother import Smoother
from lostat.report.escaping import joined
from lostat.report.plots.canvas import BANDS, MOST_PANELS, NOMINAL, Canvas, Figure, key, style
from lostat.report.plots.dots import reference_key
from lostat.report.plots.labels import FONT, fitted
from lostat.report.plots.subject import Points, Subject
from lostat.report.plots.surfaces import (
    asked_contours,
    colour_bar,
    colouring_of,
    draw_band,
    draw_contour,
)

_CURVE, _MAP = np.linspace(0, 1, 41), np.linspace(0, 1, 48)
_BAND_STEPS = 8  # to a step of the map, since a steep band is narrower than that
_MOST_SHARES = 4  # methods whose importance fits in a panel's title


class _Fit(NamedTuple):
    """One fit of the surface, with the summary's rows behind it."""

    smoother: Smoother
    method: int  # its place among the methods that are drawn
    title: str  # of its other labels
    rows: np.ndarray


def effects(subject: Subject) -> Figure:
    """Draw the measure along each variable, averaged over the others, and the cells behind it."""
    return _curves(subject, list(range(len(subject.surface.region))), None)


def slices(subject: Subject) -> Figure:
    """Map the measure over two variables, or draw it along `x`, with the others held."""
    surface, request = subject.surface, subject.request
    for name in filter(None, [request.x, request.y]):
        if name not in surface.variables:
            raise unknown("variable of the surface", name, surface.variables)
    if request.x is not None and request.x == request.y:
        raise UsageError(f"a map needs two different variables; got only {request.y}")
    held = _held(surface.region, request.at)
    named = [surface.variables.index(x) for x in (request.x, request.y) if x]
    free = [j for j, x in enumerate(surface.variables) if x not in (request.at or {})]
    if not (free := [*named, *(j for j in free if j not in named)]):
        raise UsageError("at holds every variable, and leaves none to draw")
    if (request.x and not request.y) or len(free) == 1:
        asked_contours(subject, possible=False)
        return _curves(subject, free[:1], held)
    if len(named) < 2:
        shares = np.sum([x.smoother.importance() for x in _fits(subject, MOST_PANELS)[0]], axis=0)
        free = [*named, *sorted(free[len(named) :], key=lambda j: -shares[j])]
    x, y = free[:2] if len(named) == 2 else free[1::-1] if named else sorted(free[:2])
    return _maps(subject, x, y, held)


def _held(region: list[Range], at: Mapping[str, float] | None) -> dict[str, float]:
    """Return each variable's value in a slice: the user's, or else the middle of its range."""
    middles = {x.name: x.from_unit(np.array([0.5])).item() for x in region}
    for name, value in (at or {}).items():
        if name not in middles:
            raise unknown("variable of the surface", name, middles)
        x = region[list(middles).index(name)]
        if not isinstance(value, Real) or not x.low <= float(value) <= x.high:
            raise UsageError(f"at needs {name} from {x.low:g} to {x.high:g}; got {value!r}")
    return middles | dict(at or {})


def _fits(subject: Subject, most: int, by_method: bool = True) -> tuple[list[_Fit], str]:
    """Return the fits for the first `most` panels, and a note on omitted panels and poor fits."""
    surface, tidy, known = subject.surface, subject.tidy, subject.points().known
    methods, found, misfits = subject.axis("method"), [], []
    panels: set[Any] = set()
    for group in itertools.product(*(range(len(x)) for x in surface.groups.values())):
        labels = {
            x: label_of(surface.groups[x][i]) for x, i in zip(surface.groups, group, strict=True)
        }
        same = (tidy.codes[x] == tidy.levels[x].index(label) for x, label in labels.items())
        if not len(rows := np.flatnonzero(np.all([known, *same], axis=0))):
            continue
        shown = [x for x in labels if x != "method" and len(surface.groups[x]) > 1]
        title = joined(", ", [subject.names.setting(x, labels[x]) for x in shown])
        method = int(methods.places[rows[0]])
        panels.add((title, method * by_method))
        if len(panels) <= most and (smoother := surface.fit(group)) is not None:
            found.append(_Fit(smoother, method, title, rows))
            misfits += [methods.texts[method]] * (not smoother.fits)
    notes = [f"The first {most} of {len(panels):,} settings; select to see others."] * (
        len(panels) > most
    )
    if misfits:
        notes.append(f"The surface does not fit the cells of {', '.join(dict.fromkeys(misfits))}.")
    return found, " ".join(notes)


def _curves(subject: Subject, axes: list[int], held: dict[str, float] | None) -> Figure:
    """Draw the surface along each of these variables: a main effect, or a slice if `held`."""
    points, region = subject.points(), subject.surface.region
    fits, remark = _fits(subject, max(MOST_PANELS // len(axes), 1), by_method=False)
    settings = list(dict.fromkeys(x.title for x in fits))
    rows = [[x for x in fits if x.title == title] for title in settings]
    has_shares = held is None and len(axes) > 1 and max(map(len, rows)) <= _MOST_SHARES
    titles = [""] * (len(rows) * len(axes)) if len(axes) > 1 else settings
    if has_shares:
        shares = [np.transpose([x.smoother.importance() for x in row]) for row in rows]
        titles = [
            joined(": ", [subject.names.factor(x.name), ", ".join(map("{:.0%}".format, each))])
            for row in shares
            for x, each in zip(region, row, strict=True)
        ]
    is_grid = len(rows) > 1 < len(axes)
    canvas = Canvas(
        titles,
        len(axes) if is_grid else None,
        subject.request,
        row_titles=settings * is_grid,
        sharey=True,
    )
    canvas.label("", points.name)
    for panel, (row, j) in zip(canvas.panels, itertools.product(rows, axes), strict=True):
        for fit in row:
            _curve(panel, fit, region, j, held)
        for level in _references(points, row):
            panel.axhline(level, **NOMINAL)
        _scale(panel, "x", region[j])
        name = canvas.words("xlabel", subject.names.factor(region[j].name))
        panel.set_xlabel(fitted(name, canvas.width - 0.4, 2), fontsize=FONT)
    canvas.grow(0, 0.3 * (canvas.rows - 1))
    methods = subject.axis("method").texts
    legend = [
        (methods[i], key(**style(i) | {"marker": ""})) for i in sorted({x.method for x in fits})
    ]
    notes = [_held_note(subject, held, axes) if held else "Dots are cells.", BANDS]
    if held is None and len(axes) > 1:
        notes.insert(0, "Lines average a smooth fit over the other variables.")
    notes += ["Percentages are shares of the variation."] * has_shares
    note = " ".join(filter(None, [*notes, remark, subject.caveat(points)]))
    return canvas.finish(subject.title(), note, legend + reference_key(points))


def _curve(
    panel: Axes, fit: _Fit, region: list[Range], j: int, held: dict[str, float] | None
) -> None:
    """Draw one fit along variable j, with its band."""
    look: dict[str, Any] = style(fit.method) | {"marker": "", "linewidth": 1.8}
    smoother, at = fit.smoother, _along(region[j], _CURVE)
    if held is None:
        value, error = smoother.main_effect(j, _CURVE)
        cells, count = smoother.cells, len(smoother.cells.value)
        faint = {"s": 5, "alpha": np.clip(4 / np.sqrt(count), 0.06, 0.4), "linewidths": 0}
        where = _along(region[j], cells.unit[:, j])
        panel.scatter(where, cells.value, color=look["color"], rasterized=count > 500, **faint)
    else:
        value, error = smoother.predict(_through(region, held, {j: _CURVE}))
    panel.plot(at, value, **look)
    panel.fill_between(
        at, value - Z * error, value + Z * error, color=look["color"], alpha=0.25, lw=0
    )


def _maps(subject: Subject, x: int, y: int, held: dict[str, float]) -> Figure:
    """Draw each fit as a map over variables x and y, with the others `held`."""
    points, region = subject.points(), subject.surface.region
    (fits, remark), methods = _fits(subject, MOST_PANELS), subject.axis("method").texts
    titles = [joined(", ", filter(None, [fit.title, methods[fit.method]])) for fit in fits]
    size = (4.4, 3.6) if len(fits) == 1 else (3.0, 2.7)
    canvas = Canvas(titles, None, subject.request, size=size, sharex=True, sharey=True)
    colouring = colouring_of(subject, points)
    grid = dict(zip((x, y), map(np.ravel, np.meshgrid(_MAP, _MAP)), strict=True))
    across, up = _along(region[x], _MAP), _along(region[y], _MAP)
    contours = asked_contours(subject, possible=True)
    for panel, fit in zip(canvas.panels, fits, strict=True):
        found = fit.smoother.predict(_through(region, held, grid))
        value, error = np.reshape(found, (2, len(_MAP), len(_MAP)))
        offset = (colouring.shade - points.value)[fit.rows[0]]  # where the nominal levels differ
        look: dict[str, Any] = {
            "cmap": colouring.colours,
            "norm": colouring.norm,
            "rasterized": True,
        }
        mesh = panel.pcolormesh(across, up, value + offset, shading="gouraud", **look)
        _scale(panel, "x", region[x])
        _scale(panel, "y", region[y])
        for number, target in enumerate(contours):
            excess = value - target
            finer = [
                ndimage.zoom(part, _BAND_STEPS, order=1) for part in (across, up, error, excess)
            ]
            draw_band(panel, finer[0], finer[1], Z * finer[2] - np.abs(finer[3]))
            draw_contour(panel, excess, style(number)["linestyle"], across, up)
        if not contours and np.ptp(value) > 2 * Z * np.median(error):  # else they trace noise
            lines = panel.contour(across, up, value, 5, colors="#222222", linewidths=0.6)
            for artist in (lines, *panel.clabel(lines, fmt="{:g}".format, fontsize=FONT - 2)):
                artist.set_path_effects([withStroke(linewidth=1.5, foreground="white")])
    canvas.label(*(subject.names.factor(region[j].name) for j in (x, y)))
    colour_bar(canvas, mesh, colouring)
    legend = [
        (f"contour at {target:g}", key(color="black", lw=1.2, linestyle=style(i)["linestyle"]))
        for i, target in enumerate(contours)
    ]
    legend += [("95% band", key(color="black", alpha=0.22, lw=8))] * bool(contours)
    notes = ["A smooth fit.", _held_note(subject, held, [x, y]), remark, subject.caveat(points)]
    return canvas.finish(subject.title(), " ".join(filter(None, notes)), legend)


def _through(
    region: list[Range], held: dict[str, float], free: dict[int, np.ndarray]
) -> np.ndarray:
    """Return points of the unit cube, with every variable held but the `free` ones."""
    columns = (free.get(j, x.to_unit(np.array(held[x.name]))) for j, x in enumerate(region))
    return np.column_stack(np.broadcast_arrays(*columns))


def _along(variable: Range, unit: np.ndarray) -> np.ndarray:
    """Map numbers from 0 to 1 to a variable's values, without rounding."""
    if variable.scale == "log":
        return np.asarray(variable.low * (variable.high / variable.low) ** unit)
    return variable.low + unit * (variable.high - variable.low)


def _scale(panel: Axes, side: str, variable: Range) -> None:
    """Give a panel's axis a log scale with readable ticks, if the variable has one."""
    if variable.scale == "log":
        panel.set(**{f"{side}scale": "log"})
        axis, decades = getattr(panel, f"{side}axis"), np.log10(variable.high / variable.low)
        digits = (1, 2, 3, 5) if decades < 1 else (1, 2, 5) if decades < 1.5 else (1, 3)
        axis.set_major_locator(LogLocator(subs=digits if decades < 2.1 else (1,), numticks=5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _references(points: Points, fits: list[_Fit]) -> list[float]:
    """Return the fits' common reference value, such as a nominal level, in a list; else []."""
    levels = np.concatenate([points.reference[x.rows] for x in fits])
    levels = levels[np.isfinite(levels)]
    return [levels[0]] if len(levels) and np.allclose(levels, levels[0]) else []


def _held_note(subject: Subject, held: dict[str, float], drawn: list[int]) -> str:
    """Say at which values the variables that are not drawn are held."""
    others = [(name, x) for j, (name, x) in enumerate(held.items()) if j not in drawn]
    values = ", ".join(f"{subject.names.factor(name)} = {x:.4g}" for name, x in others)
    return f"At {values}." if others else ""
