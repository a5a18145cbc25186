"""From a kind of plot to the measures that it needs and the function that draws it."""

from typing import Any

import xarray as xr

from lostat.core.errors import UsageError
from lostat.cube.reader import as_cube
from lostat.report.measures import main_measures
from lostat.report.nominal import split_level
from lostat.report.plots.canvas import Figure
from lostat.report.plots.curves import curves, length, nested_loop
from lostat.report.plots.points import Points
from lostat.report.plots.surfaces import surface
from lostat.report.plots.trials import stored_trials
from lostat.report.plots.zipper import zip_plot
from lostat.report.tables import as_summary
from lostat.report.tidy import row_dims, tidy


def plot_study(
    source: Any,
    kind: str | None,
    x: str | None,
    y: str | None,
    measure: str | None,
    alpha: float | None,
    replication: int | None,
) -> Figure:
    is_summary = isinstance(source, xr.Dataset)
    if kind in ("zip", "trials") and is_summary:
        raise UsageError(f"the {kind} plot shows single replications: give the cube itself")
    if kind == "trials":
        return stored_trials(as_cube(source), replication)
    measure, level = split_level(measure or "")
    alpha = level or alpha
    summary = as_summary(source) if is_summary else as_cube(source).summary(alpha)
    if kind == "zip":
        return zip_plot(as_cube(source), Points(summary, "coverage"))
    if kind == "length":
        return length(
            Points(summary, "coverage"), Points(summary, measure or size_measure(summary))
        )
    measure = measure or {"coverage": "coverage", "power": "rejection_rate"}.get(kind or "", "")
    if not measure:
        measure = "rejection_rate" if alpha else split_level(first_measure(summary))[0]
    if alpha and measure not in ("rejection_rate", "adjusted_power"):
        raise UsageError(f"alpha applies to a rejection rate, and not to {measure}")
    points = Points(summary, f"{measure}_{alpha:.12g}" if alpha else measure)
    if kind == "nested-loop":
        return nested_loop(points)
    return curves(points, x) if y is None else surface(points, x, y)


def first_measure(summary: xr.Dataset) -> str:
    """Return the measure that a reader looks for first."""
    found = main_measures(tidy(summary), row_dims(summary))
    if not found:
        raise UsageError("there is nothing to plot: no replication has succeeded")
    return min(found, key=lambda name: (name != "coverage", split_level(name)[1] is None))


def size_measure(summary: xr.Dataset) -> str:
    """Regions have a volume in place of a length."""
    regions = "mean_volume" in summary and bool(summary["mean_length"].isnull().all())
    return "mean_volume" if regions else "mean_length"
