"""A measure over two factors as a heat map, with contours where the factors are numbers."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from lostat.core.errors import UsageError
from lostat.report.digits import decimals, rounded
from lostat.report.escaping import joined
from lostat.report.plots.canvas import Canvas, Figure, key, style
from lostat.report.plots.facets import default_x, divide
from lostat.report.plots.labels import FONT, fitted, inches
from lostat.report.plots.subject import Axis, Points, Subject

_FRAME = "#E69F00"
_FINE = 10  # levels each way, from which a map is a surface and no longer a table
_HALO = [patheffects.withStroke(linewidth=2.6, foreground="white")]
_STEPS, _SPECK = 8, 3  # a band is found in so many steps to a level, and a speck has fewer cells


class Colouring(NamedTuple):
    """The values that colour a map, their scale, and the level that it is centred on."""

    shade: np.ndarray  # what is coloured, for each row
    norm: Normalize
    colours: Colormap
    name: str
    level: float | None  # the nominal one, on this scale


def surface(subject: Subject) -> Figure:
    """Draw a heat map of a measure over two factors.

    Each tile shows its value and error where they fit, so the map reads without colour.
    """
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
    colouring = colouring_of(subject, points)
    shade, norm, colours = colouring.shade, colouring.norm, colouring.colours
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
            # Contours have their bands for the error, and need the room.
            if text := _tile_text(points, row, places, tile, with_error=not contours):
                _write(panel, at, text, colours(norm(shade[row])), backed=bool(contours))
                marked |= bool(points.marks[row])
            if framed and null[row] == 1:
                corner = (at[0] - 0.5, at[1] - 0.5)
                panel.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=_FRAME, lw=1.5))
        for number, target in enumerate(contours):
            value, low, high = (grid(x - target) for x in (points.value, points.low, points.high))
            _band(panel, value, low, high, specks=not fine)
            draw_contour(panel, value, style(number)["linestyle"])
        if up.numbers is None:  # a list reads downwards
            panel.set_ylim(shape[0] - 0.5, -0.5)
    canvas.levels_on_x(*_ticks(across, fine))
    canvas.levels_on_y(*_ticks(up, fine))
    canvas.label("" if x == "method" else across.name, "" if y == "method" else up.name)
    colour_bar(canvas, mesh, colouring)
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
    """Return the factors for the x and y axes.

    By default they are two long numeric factors, or else one factor and the methods.
    """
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
    """Return tick positions and labels: every level of a coarse map, a few on a fine one."""
    places, numbers = np.arange(len(axis.texts)), axis.numbers
    if numbers is None or (not fine and max(map(len, axis.texts)) <= 8):
        return places, axis.texts
    if fine and _is_even(numbers):
        steps = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(numbers[0], numbers[-1])
        ticks = np.array([x for x in np.round(steps, 12) if numbers[0] <= x <= numbers[-1]])
        return np.interp(ticks, numbers, places), [f"{x:zg}" for x in ticks]
    if fine and numbers[0] > 0 and _is_even(np.log(numbers)):
        powers = 10.0 ** np.arange(np.floor(np.log10(numbers[0])), np.log10(numbers[-1]) + 1e-9)
        for digits in ([1, 2, 5], [1, 3], [1]):
            ticks = np.outer(powers, digits).ravel()
            at = np.interp(np.log(ticks), np.log(numbers), places)
            inside = (at > 0.12 * places[-1]) & (at < 0.88 * places[-1])  # clear of the two ends
            if 1 <= inside.sum() <= 5:
                texts = [f"{x:.3g}" for x in (numbers[0], *ticks[inside], numbers[-1])]
                return np.array([0, *at[inside], places[-1]]), texts
    places = places[:: -(-len(places) // 6) if fine else 1]
    return places, [f"{x:.3g}" for x in numbers[places]]


def _is_even(numbers: np.ndarray) -> bool:
    """Tell whether levels are evenly spaced, but for their rounding."""
    return bool(np.diff(numbers).max() < 2.1 * np.diff(numbers).min())


def _write(panel: Axes, at: tuple[int, int], text: str, colour: Any, backed: bool) -> None:
    """Write a text on a tile, in a colour that shows against it.

    A text that is `backed` lies on a patch of its tile's colour, behind which contours pass.
    """
    light = np.dot(colour[:3], (0.299, 0.587, 0.114)) > 0.5
    look = {"ha": "center", "va": "center", "color": "black" if light else "white"}
    patch = {"boxstyle": "round,pad=0.12", "facecolor": colour, "linewidth": 0} if backed else None
    panel.text(*at, text, look, fontsize=FONT - 2, in_layout=False, bbox=patch)


def _tile_text(
    points: Points, row: int, places: int, tile: tuple[float, float], with_error: bool
) -> str:
    """Return as much of a tile's value, error and mark as fits."""
    mark = str(points.marks[row])
    text = rounded(points.value[row], places) + mark
    if with_error and tile[1] > 0.3 and np.isfinite(points.error[row]):
        text += f"\n({rounded(points.error[row], places, significant=2)})"
    if tile[1] < 0.15 or inches(text, FONT - 2) > tile[0]:
        return mark if min(tile) > 0.12 else ""
    return text


def asked_contours(subject: Subject, possible: bool) -> list[float]:
    """Check the contour levels that the user gave, and return them in order."""
    asked = subject.request.contour
    levels = np.ravel([] if asked is None else asked)
    if levels.dtype.kind not in "iuf" or not np.isfinite(levels).all():
        raise UsageError(f"contour must be a number or a list of numbers; got {asked!r}")
    if len(levels) and not possible:
        raise UsageError("a contour needs two numeric factors, each with two levels or more")
    return sorted(set(levels.tolist()))


def _contour_levels(subject: Subject, points: Points, fine: bool, possible: bool) -> list[float]:
    """Return the levels of the contours: the user's, or the defaults of a `fine` map."""
    if subject.request.contour is not None:
        return asked_contours(subject, possible)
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
    reach = max(alpha / 2, 4.5 * np.sqrt(alpha * (1 - alpha) / np.median(counts)))
    levels = np.array([float(f"{x:.2g}") for x in (alpha + reach, alpha - reach) if x > 0])
    levels = (1 - levels).round(12) if points.column.target == "confidence" else levels
    # So it would too, unless some cells lie clearly on either side.
    return [x for x in levels.tolist() if (points.high < x).any() and (points.low > x).any()]


def draw_contour(panel: Axes, excess: np.ndarray, dash: Any, *axes: np.ndarray) -> None:
    """Draw where a measure's excess over its target is zero."""
    if (excess < 0).any() and (excess > 0).any():
        line = panel.contour(
            *axes, np.ma.masked_invalid(excess), [0], colors="black", linewidths=1.2
        )
        line.set(path_effects=_HALO, linestyle=[dash])


def _band(panel: Axes, excess: np.ndarray, low: np.ndarray, high: np.ndarray, specks: bool) -> None:
    """Shade where the Monte Carlo interval (`low`, `high`) of the excess over a target holds zero.

    Small patches away from any contour arise by chance, and are drawn only with `specks`.
    """
    if not ((low <= 0).any() and (high >= 0).any()):
        return
    # On a finer grid, since a steep band can lie wholly between two levels.
    at = [np.linspace(0, count - 1, _STEPS * (count - 1) + 1) for count in excess.shape]
    margin = np.minimum(_refined(high, at), -_refined(low, at))
    if not specks:
        patches, count = ndimage.label(margin > 0)
        kept = np.bincount(patches[::_STEPS, ::_STEPS].ravel(), minlength=count + 1) >= _SPECK
        above = _refined(excess, at) > 0
        kept[np.intersect1d(patches[above], patches[~above])] = kept[0] = True
        margin = np.where(kept[patches], margin, -margin)
    draw_band(panel, at[1], at[0], margin)


def draw_band(panel: Axes, across: np.ndarray, up: np.ndarray, margin: np.ndarray) -> None:
    """Shade where a margin is positive."""
    if (margin > 0).any():
        shading: dict[str, Any] = {"levels": [0, np.inf], "colors": "black", "alpha": 0.22}
        panel.contourf(across, up, np.ma.masked_invalid(margin), **shading)


def _refined(values: np.ndarray, at: list[np.ndarray]) -> np.ndarray:
    """Interpolate a grid of values linearly, at these positions along each axis."""
    for axis, places in enumerate(at):
        known = np.arange(values.shape[axis])
        values = np.apply_along_axis(partial(np.interp, places, known), axis, values)
    return values


def colouring_of(subject: Subject, points: Points) -> Colouring:
    """Choose a map's colours: diverging about a nominal level or zero, or else sequential."""
    alpha, levels = points.column.level, points.nominal[points.known]
    about_zero = subject.tidy.compared or points.column.target == "zero"
    if not about_zero and np.isnan(levels).any():
        scale = (0, 1) if alpha else (np.nanmin(points.value), np.nanmax(points.value))
        return Colouring(points.value, Normalize(*scale), colormaps["cividis"], points.name, alpha)
    shade, name, center = points.value, points.name, 0.0
    if not about_zero and len(set(levels)) == 1:
        center = levels[0]
    elif not about_zero:
        shade, name = points.value - points.nominal, joined(" ", [name, "less nominal"])
    colours = colormaps["RdBu_r" if alpha else "RdBu"]
    # At least four errors each way, so that noise alone is never drawn in full colour.
    if not center:
        noise = np.where(np.isfinite(points.error), points.error, 0).max()
        reach = max(np.nanmax(np.abs(shade)), 4 * noise, 1e-12)
        return Colouring(shade, Normalize(-reach, reach), colours, name, center)
    # As an angle, a rate has the same error everywhere. On a linear scale, a test that never
    # rejects would look nearly right.
    noise = 0.5 / np.sqrt(subject.tidy.counts(points.column.name)[points.known].min())
    middle = _angle(center)
    reach = max(np.nanmax(np.abs(_angle(shade) - middle)), 4 * noise)
    ends = np.clip([middle - reach, middle + reach], 0, np.pi / 2)
    start, stop = 0.5 + (ends - middle) / (2 * reach)
    colours = ListedColormap(colours(np.linspace(start, stop, 256)))
    return Colouring(shade, FuncNorm((_angle, _rate), *_rate(ends)), colours, name, center)


def _angle(rate: Any) -> Any:
    """Put a rate on the arcsine scale."""
    return np.arcsin(np.sqrt(np.clip(rate, 0, 1)))


def _rate(angle: Any) -> Any:
    """Undo `_angle`."""
    return np.sin(angle) ** 2


def _rate_ticks(norm: Normalize, level: float) -> list[float]:
    """Return a colour bar's ticks: `level`, and round rates well apart on the arcsine scale."""
    ticks = [level]
    low, high = norm.inverse(np.array([0.0, 1.0])).round(12)
    for steps in (1, 10, 20, 100, 1000):
        rates = np.arange(np.ceil(low * steps), np.floor(high * steps) + 1) / steps
        for rate in rates if steps <= 100 or len(ticks) < 4 else ():
            if np.abs(_angle(ticks) - _angle(rate)).min() > 0.12 * (_angle(high) - _angle(low)):
                ticks.append(rate)
    return sorted(ticks)


def colour_bar(canvas: Canvas, mesh: Any, colouring: Colouring) -> None:
    bar = canvas.figure.colorbar(mesh, ax=canvas.panels, aspect=15 * canvas.rows, pad=0.02)
    bar.set_label(fitted(colouring.name, canvas.rows * canvas.height - 0.2, 2), fontsize=FONT)
    bar.ax.tick_params(labelsize=FONT - 1)
    if isinstance(colouring.norm, FuncNorm) and colouring.level:
        bar.set_ticks(ticks := _rate_ticks(colouring.norm, colouring.level))
        bar.set_ticklabels([f"{x:g}" for x in ticks])
    if colouring.level is not None:
        colour = _FRAME if colouring.colours.name == "cividis" else "black"
        bar.ax.axhline(colouring.level, color=colour)
    canvas.grow(0.9, 0)
