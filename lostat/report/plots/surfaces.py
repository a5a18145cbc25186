"""A measure over two factors as a heat map, with contours where the factors are numbers."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from lostat.core.errors import UsageError
from lostat.report.digits import decimals, rounded
from lostat.report.escaping import joined
from lostat.report.plots.canvas import Figure, key, style
from lostat.report.plots.facets import default_x, divide
from lostat.report.plots.labels import FONT, fitted, inches
from lostat.report.plots.subject import Axis, Points, Subject

_FRAME = "#E69F00"
_FINE = 10  # levels each way, from which a map is a surface and no longer a table
_HALO = [patheffects.withStroke(linewidth=2.6, foreground="white")]


def surface(subject: Subject) -> Figure:
    """Each tile shows its value and error where they fit, so the map reads without colour."""
    points = subject.points()
    x, y = _sides(subject, points)
    across, up = subject.axis(x, [y]), subject.axis(y, [x])
    items = np.flatnonzero(points.known & (across.places >= 0) & (up.places >= 0))
    facets = divide(subject, items, [x, y], across="method")
    shape = len(up.texts), len(across.texts)
    numeric = across.numbers is not None and up.numbers is not None
    fine = numeric and min(shape) >= _FINE
    contours = _contour_levels(subject, points, fine, numeric and min(shape) > 1)
    size = np.clip(0.6 * shape[1] + 0.3, 2.0, 4.0), np.clip(0.38 * shape[0] + 0.3, 1.4, 4.2)
    canvas = facets.canvas(size=(3.3, 3.0) if fine else size, sharex=True, sharey=True)
    shade, norm, colours, name, level = _colouring(subject, points)
    places = decimals(points.value, points.error, rate=points.is_rate)
    tile = (canvas.width - 0.25) / shape[1], (canvas.height - 0.2) / shape[0]
    null = subject.tidy.values("is_null")
    framed = (null[items] == 0).any() and (null[items] == 1).any() and not fine
    framed = framed and points.column.level is not None
    marked = False
    for panel, rows in facets.drawn(canvas):

        def grid(values: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            found = np.full(shape, np.nan)
            found[up.places[rows], across.places[rows]] = values[rows]
            return found

        panel.patch.set(hatch="////", edgecolor="#BBBBBB", linewidth=0)  # where a cell is absent
        edges = (np.arange(count + 1) - 0.5 for count in reversed(shape))
        mesh = panel.pcolormesh(*edges, grid(shade), cmap=colours, norm=norm, rasterized=fine)
        for row in () if fine else rows:
            at = across.places[row], up.places[row]
            light = np.dot(colours(norm(shade[row]))[:3], (0.299, 0.587, 0.114)) > 0.5
            look = {"ha": "center", "va": "center", "color": "black" if light else "white"}
            if text := _tile_text(points, row, places, tile):
                panel.text(*at, text, look, fontsize=FONT - 2, in_layout=False)
                marked |= bool(points.marks[row])
            if framed and null[row] == 1:
                corner = (at[0] - 0.5, at[1] - 0.5)
                panel.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=_FRAME, lw=1.5))
        for number, target in enumerate(contours):
            dash = style(number)["linestyle"]
            _contour(panel, target, dash, *map(grid, (points.value, points.low, points.high)))
        if up.numbers is None:  # a list reads downwards
            panel.set_ylim(shape[0] - 0.5, -0.5)
    canvas.levels_on_x(*_ticks(across, fine))
    canvas.levels_on_y(*_ticks(up, fine))
    canvas.label("" if x == "method" else across.name, "" if y == "method" else up.name)
    bar = canvas.figure.colorbar(mesh, ax=canvas.panels, aspect=15 * canvas.rows, pad=0.02)
    bar.set_label(fitted(name, canvas.rows * canvas.height - 0.2, 2), fontsize=FONT)
    bar.ax.tick_params(labelsize=FONT - 1)
    if level is not None:
        bar.ax.axhline(level, color=_FRAME if colours.name == "cividis" else "black")
    canvas.grow(0.9, 0)
    signs = "* Differs from zero" if subject.tidy.compared else "* Liberal, † conservative,"
    notes = [f"{signs} beyond Monte Carlo error." * marked, subject.caveat(points)]
    notes.append("The null hypothesis holds in framed cells." * bool(framed))
    legend = [
        (f"contour at {target:g}", key(color="black", lw=1.2, linestyle=style(i)["linestyle"]))
        for i, target in enumerate(contours)
    ]
    legend.append(("95% Monte Carlo band", key(color="black", alpha=0.22, lw=8)))
    return facets.finish(canvas, [x, y], notes, legend * bool(contours))


def _sides(subject: Subject, points: Points) -> tuple[str, str]:
    """Unasked, map two long numeric factors, or else list the methods over one factor."""
    x, y = subject.request.x, subject.request.y
    if y is None:
        x = x or default_x(subject, points)
        other = default_x(subject, points, but=x) if x else None
        axis = subject.axis(other) if other else None
        long = axis and axis.numbers is not None and len(axis.texts) >= 5
        one_method = len(subject.lines(points.known)) == 1
        y = other if other and (long or one_method or x == "method") else "method"
    x = x or default_x(subject, points, but=y) or "method"
    if x == y:
        raise UsageError(f"a surface needs two different factors; got only {y}")
    return x, y


def _ticks(axis: Axis, fine: bool) -> tuple[np.ndarray, list[str]]:
    """Name every level of a coarse map, and a few round numbers on a fine one."""
    places, numbers = np.arange(len(axis.texts)), axis.numbers
    if numbers is None or (not fine and max(map(len, axis.texts)) <= 8):
        return places, axis.texts
    if fine and np.diff(numbers).max() < 2.1 * np.diff(numbers).min():
        steps = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(numbers[0], numbers[-1])
        ticks = np.array([x for x in np.round(steps, 12) if numbers[0] <= x <= numbers[-1]])
        return np.interp(ticks, numbers, places), [f"{x:zg}" for x in ticks]
    places = places[:: -(-len(places) // 6) if fine else 1]
    return places, [f"{x:.3g}" for x in numbers[places]]


def _tile_text(points: Points, row: int, places: int, tile: tuple[float, float]) -> str:
    mark = str(points.marks[row])
    text = rounded(points.value[row], places) + mark
    if tile[1] > 0.3 and np.isfinite(points.error[row]):
        text += f"\n({rounded(points.error[row], places, significant=2)})"
    if tile[1] < 0.15 or inches(text, FONT - 2) > tile[0]:
        return mark if min(tile) > 0.12 else ""
    return text


def _contour_levels(subject: Subject, points: Points, fine: bool, possible: bool) -> list[float]:
    asked = subject.request.contour
    if asked is not None:
        levels = np.ravel(asked)
        if levels.dtype.kind not in "iuf" or not np.isfinite(levels).all():
            raise UsageError(f"contour must be a number or a list of numbers; got {asked!r}")
        if len(levels) and not possible:
            raise UsageError("a contour needs two numeric factors, each with two levels or more")
        return sorted(set(levels.tolist()))
    if not fine or not points.is_rate:
        return []
    nominal = points.nominal[points.known]
    if np.isnan(nominal).any():
        return [] if points.column.level is None else [0.8]
    if np.ptp(nominal) > 0:
        return []
    # Any nearer to the level, a sound method's contour would trace nothing but noise.
    counts = subject.tidy.counts(points.column.name)[points.known]
    alpha = min(nominal[0], 1 - nominal[0])
    off = float(
        f"{alpha + max(alpha / 2, 4.5 * np.sqrt(alpha * (1 - alpha) / np.median(counts))):.2g}"
    )
    return [round(1 - off, 12) if points.column.target == "confidence" else off]


def _contour(
    panel: Axes, target: float, dash: Any, value: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """The band holds the places whose Monte Carlo interval holds the target."""
    if (low <= target).any() and (high >= target).any():
        # On a finer grid, since a steep band can lie wholly between two levels.
        at = [np.linspace(0, count - 1, 8 * count - 7) for count in value.shape]
        margin = np.minimum(_refined(high, at) - target, target - _refined(low, at))
        if (margin > 0).any():
            shading: dict[str, Any] = {"levels": [0, np.inf], "colors": "black", "alpha": 0.22}
            panel.contourf(at[1], at[0], np.ma.masked_invalid(margin), **shading)
    if (value < target).any() and (value > target).any():
        line = panel.contour(np.ma.masked_invalid(value), [target], colors="black", linewidths=1.2)
        line.set(path_effects=_HALO, linestyle=[dash])


def _refined(values: np.ndarray, at: list[np.ndarray]) -> np.ndarray:
    for axis, places in enumerate(at):
        known = np.arange(values.shape[axis])
        values = np.apply_along_axis(partial(np.interp, places, known), axis, values)
    return values


def _colouring(subject: Subject, points: Points) -> tuple:
    """Return what is coloured, how, its name, and the nominal level on its scale."""
    alpha, levels = points.column.level, points.nominal[points.known]
    about_zero = subject.tidy.compared or points.column.target == "zero"
    if not about_zero and np.isnan(levels).any():
        scale = (0, 1) if alpha else (np.nanmin(points.value), np.nanmax(points.value))
        return points.value, Normalize(*scale), colormaps["cividis"], points.name, alpha
    shade, name, center = points.value, points.name, 0.0
    if not about_zero and len(set(levels)) == 1:
        center = levels[0]
    elif not about_zero:
        shade, name = points.value - points.nominal, joined(" ", [name, "less nominal"])
    # At least four errors each way, so that noise alone is never drawn in full colour.
    noise = np.where(np.isfinite(points.error), points.error, 0).max()
    reach = max(np.nanmax(np.abs(shade - center)), 4 * noise, 1e-12)
    low, high = center - reach, center + reach
    colours = colormaps["RdBu_r" if alpha else "RdBu"]
    if center:
        start, stop = ((np.clip(end, 0, 1) - low) / (high - low) for end in (low, high))
        colours = ListedColormap(colours(np.linspace(start, stop, 256)))
        low, high = max(low, 0), min(high, 1)
    return shade, Normalize(low, high), colours, name, center
