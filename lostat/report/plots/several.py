"""The plot of several targets' intervals: a forest, or a band if their labels are numbers."""

from numbers import Real
from typing import Any

import numpy as np

from lostat.report.plots.canvas import BLUE, NOMINAL, VERMILION, Canvas, Figure, key
from lostat.report.plots.kinds import Request

_OURS: dict[str, Any] = {"color": BLUE, "linewidth": 2, "solid_capstyle": "butt"}
_SHADE: dict[str, Any] = {"color": BLUE, "alpha": 0.18}
_WALD: dict[str, Any] = {"color": VERMILION, "linewidth": 1.2, "linestyle": "--"}


def plot_several(table: Any, request: Request) -> Figure:
    is_band = len(table) > 2 and all(isinstance(label, Real) for label in table)
    return (_band if is_band else _forest)(table, request)


def _forest(table: Any, request: Request) -> Figure:
    canvas = Canvas([""], None, request, size=(5.6, 0.8 + 0.32 * len(table)))
    panel, reach = canvas.panels[0], _axis_limits(table)
    for row, (label, result) in enumerate(table.items()):
        for piece in result.pieces:
            panel.plot(np.clip(piece, *reach), [row, row], **_OURS)
            for end, edge, marker in zip(piece, reach, "<>", strict=True):
                if np.isinf(end):
                    panel.plot(edge, row, marker=marker, color=BLUE, clip_on=False)
        if np.isfinite(result.estimate):
            panel.plot(result.estimate, row, marker="o", color=BLUE, markersize=5)
        if label in table.wald:
            panel.plot(np.clip(table.wald[label], *reach), [row + 0.25] * 2, **_WALD)
    if reach[0] < 0 < reach[1]:
        panel.axvline(0, **NOMINAL)
    panel.set(xlim=reach, ylim=(len(table) - 0.4, -0.6))
    canvas.levels_on_y(np.arange(len(table)), [str(label) for label in table])
    canvas.label("value", "")
    legend = [("lostat", key(**_OURS)), ("Wald", key(**_WALD))] if table.wald else []
    return canvas.finish(table.title, "", legend)


def _band(table: Any, request: Request) -> Figure:
    canvas, reach, labels = Canvas([""], None, request), _axis_limits(table), sorted(table)
    panel = canvas.panels[0]
    limits = np.clip([table[label].confidence_interval for label in labels], *reach)
    panel.fill_between(labels, *limits.T, linewidth=0, **_SHADE)
    panel.plot(labels, np.clip([table[label].estimate for label in labels], *reach), **_OURS)
    legend = [("estimate", key(**_OURS)), ("band", key(linewidth=8, **_SHADE))]
    if table.wald:
        panel.plot(labels, np.clip([table.wald[label] for label in labels], *reach), **_WALD)
        legend.append(("Wald", key(**_WALD)))
    panel.set_ylim(reach)
    canvas.label("", "value")
    return canvas.finish(table.title, "", legend)


def _axis_limits(table: Any) -> tuple[float, float]:
    """Return axis limits around the finite estimates and limits, wider on an unbounded side."""
    values = np.concatenate([[x.estimate, *np.ravel(x.pieces)] for x in table.values()])
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    width = (high - low) or abs(low) or 1.0
    below, above = (0.25 if end in values else 0.05 for end in (-np.inf, np.inf))
    return float(low - below * width), float(high + above * width)
