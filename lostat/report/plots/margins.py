"""A measure against each factor in turn, for a study with too many cells to draw each."""

import numpy as np

from lostat.report.plots.canvas import NOMINAL, Canvas, Figure, key
from lostat.report.plots.dots import ALONE, reference_key
from lostat.report.plots.subject import Subject

_SPREAD = (0.1, 0.9)


def margins(subject: Subject) -> Figure:
    """Draw each method's mean over the cells that have a level, and the spread of those cells."""
    points = subject.points()
    axes = [axis for axis in map(subject.axis, subject.factors) if len(axis.texts) > 1]
    canvas = Canvas([axis.name for axis in axes], None, subject.request, sharey=True)
    lines, targets = subject.lines(points.known), np.unique(points.reference[points.known])
    for panel, axis in zip(canvas.panels, axes, strict=True):
        for rank, (_, look, rows) in enumerate(lines):
            places = np.unique(axis.places[rows & (axis.places >= 0)])
            groups = [points.value[rows & (axis.places == place)] for place in places]
            at = places + 0.6 * ((rank + 0.5) / len(lines) - 0.5)
            low, high = np.reshape([np.quantile(group, _SPREAD) for group in groups], (-1, 2)).T
            panel.vlines(at, low, high, color=look["color"], linewidth=0.9, alpha=0.5)
            unjoined = ALONE if axis.numbers is None else {}
            panel.plot(at, [group.mean() for group in groups], **look | unjoined)
        for target in targets[np.isfinite(targets)]:
            panel.axhline(target, **NOMINAL)
        panel.set_xlim(-0.5, len(axis.texts) - 0.5)
        canvas.levels_on_x(np.arange(len(axis.texts)), axis.texts, [panel])
    canvas.label("", points.name)
    legend = [(line.name, key(**line.look)) for line in lines] + reference_key(points)
    note = "Means over the cells with each level. Bars hold the middle 80% of those cells."
    return canvas.finish(subject.title(), f"{note} {subject.caveat(points)}".strip(), legend)
