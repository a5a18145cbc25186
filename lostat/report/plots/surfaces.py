"""A measure over two factors, as a map for each method."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Rectangle

from lostat.core.errors import UsageError
from lostat.report.digits import decimals, rounded
from lostat.report.nominal import split_level
from lostat.report.plots.canvas import FONT, MOST_PANELS, Canvas, Figure, fitted, inches
from lostat.report.plots.points import Points


def surface(points: Points, x: str | None, y: str) -> Figure:
    """Each tile shows its value and error where they fit, so the map reads without colour."""
    x = x or next((dim for dim in reversed(points.factors) if dim != y), y)
    if x == y:
        raise UsageError(f"a surface needs two different factors; got only {y}")
    settings, methods = points.panels(x, y), points.drawn()
    shown = settings[: max(MOST_PANELS // len(methods), 1)]
    panels = [(title, (*at, i), method) for title, at in shown for i, method, _ in methods]
    across, up = len(points.labels[x]), len(points.labels[y])
    canvas = Canvas(
        [", ".join(filter(None, [method, title])) for title, _, method in panels],
        len(methods) if len(shown) > 1 and 1 < len(methods) <= 6 else None,
        size=(np.clip(0.6 * across + 0.3, 2.0, 4.0), np.clip(0.38 * up + 0.3, 1.4, 3.6)),
        sharex=True,
        sharey=True,
    )
    shade, norm, colours, name, level = _colouring(points)
    places = decimals(points.value, points.error, rate=points.is_rate)
    wide, tall = (canvas.width - 0.25) / across, (canvas.height - 0.2) / up
    for panel, (_, at, _) in zip(canvas.panels, panels, strict=True):
        flip = np.transpose if points.axis(x) < points.axis(y) else np.asarray
        tiles, value, error, marks, null = (
            flip(a[at]) for a in (shade, points.value, points.error, points.marks, points.null)
        )
        mesh = panel.pcolormesh(np.arange(across + 1) - 0.5, np.arange(up + 1) - 0.5, tiles)
        mesh.set(cmap=colours, norm=norm)
        for row, column in np.argwhere(np.isfinite(value)):
            mark = str(marks[row, column])
            text = rounded(value[row, column], places) + mark
            if tall > 0.3 and np.isfinite(error[row, column]):
                text += f"\n({rounded(error[row, column], places, significant=2)})"
            if tall < 0.15 or inches(text, FONT - 2) > wide:
                text = mark if min(wide, tall) > 0.12 else ""
            light = np.dot(colours(norm(tiles[row, column]))[:3], (0.299, 0.587, 0.114)) > 0.5
            look = {"ha": "center", "va": "center", "color": "black" if light else "white"}
            if text:
                panel.text(column, row, text, look, fontsize=FONT - 2, in_layout=False)
            if null[row, column] == 1 and (points.null == 0).any():
                corner = (column - 0.5, row - 0.5)
                panel.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor="#E69F00", lw=1.5))
    canvas.levels_on_x(np.arange(across), points.labels[x])
    canvas.levels_on_y(np.arange(up), points.labels[y])
    canvas.label(x, y)
    bar = canvas.figure.colorbar(mesh, ax=canvas.panels, aspect=15 * canvas.rows, pad=0.02)
    bar.set_label(fitted(name, canvas.rows * canvas.height - 0.2, 2), fontsize=FONT)
    bar.ax.tick_params(labelsize=FONT - 1)
    if level is not None:
        bar.ax.axhline(level, color="#E69F00" if colours.name == "cividis" else "black")
    canvas.grow(0.9, 0)
    notes = [points.caveat]
    if points.marks.any():
        legend = "* Liberal, † conservative," if not points.compared else "* Differs from zero"
        notes.insert(0, f"{legend} beyond Monte Carlo error.")
    if (points.null == 0).any() and (points.null == 1).any():
        notes.append("The null hypothesis holds in framed cells.")
    if len(shown) < len(settings):
        notes.append(f"The first {len(shown)} of {len(settings)} settings; select to see others.")
    return canvas.finish(points.title, " ".join(notes).strip())


def _colouring(points: Points) -> tuple:
    """Return what is coloured, how, its name, and the nominal level on its scale."""
    known, alpha = np.isfinite(points.value), split_level(points.measure)[1]
    levels = points.nominal[known]
    if not points.compared and np.isnan(levels).any():
        scale = (0, 1) if alpha else (np.nanmin(points.value), np.nanmax(points.value))
        return points.value, Normalize(*scale), colormaps["cividis"], points.name, alpha
    shade, name, center = points.value, points.name, 0.0
    if not points.compared and len(set(levels)) == 1:
        center = levels[0]
    elif not points.compared:
        shade, name = points.value - points.nominal, f"{name} less nominal"
    # At least four errors each way, so that noise alone is never drawn in full colour.
    reach = max(np.nanmax(np.abs(shade - center)), 4 * np.nan_to_num(points.error).max(), 1e-12)
    low, high = center - reach, center + reach
    colours = colormaps["RdBu_r" if alpha else "RdBu"]
    if center:
        start, stop = ((np.clip(end, 0, 1) - low) / (high - low) for end in (low, high))
        colours = ListedColormap(colours(np.linspace(start, stop, 256)))
        low, high = max(low, 0), min(high, 1)
    return shade, Normalize(low, high), colours, name, center
