"""The figures of the report: those that a study has, and that suit its number of cells."""

import base64
import io
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from lostat.core.errors import UsageError
from lostat.cube.reader import Cube
from lostat.report.plots import draw
from lostat.report.plots.kinds import Request
from lostat.report.plots.subject import Subject

_DPI, _FEW_CELLS, _MANY_LEVELS = 130, 6, 10


class Image(NamedTuple):
    caption: str
    width: int
    height: int
    data: str


def images(cube: Cube, summary: xr.Dataset, names: Any) -> Iterator[Image]:
    for caption, kind, options in _wanted(Subject(cube, "curves", Request(), summary)):
        file = io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure = draw(Subject(cube, kind, Request(names=names, **options), summary))
                figure.savefig(file, format="png", dpi=_DPI)
        except UsageError:  # the study has nothing of this kind
            continue
        width, height = (round(96 * inches) for inches in figure.get_size_inches())
        yield Image(caption, width, height, base64.b64encode(file.getvalue()).decode())


def _wanted(subject: Subject) -> Iterator[tuple[str, str, dict[str, Any]]]:
    tidy = subject.tidy
    axes = {dim: subject.axis(dim) for dim in subject.factors}
    cells = len(tidy.frame.drop_duplicates(subject.factors)) if axes else 1
    long = [
        dim for dim, x in axes.items() if x.numbers is not None and len(x.texts) >= _MANY_LEVELS
    ]
    surface = {"x": long[-1], "y": long[-2]} if len(long) > 1 else {}
    usual = [x for x in ("coverage", "rejection_rate_0.05", "bias") if tidy.has_values(x)]
    if cells <= _FEW_CELLS:
        yield "The main measures, with their Monte Carlo intervals.", "lollipop", {}
    for measure in usual or tidy.main_measures()[:2]:
        caption = f"The {subject.names.measure(tidy.column(measure))} of each method."
        if cells > 1 or measure not in ("coverage", "bias"):
            yield caption, "curves", {"measure": measure} | surface
    caption = "Size against coverage. The best method is the lowest of those that reach the line."
    yield caption, "length", {}
    if cells <= 4 * _FEW_CELLS:
        yield (
            "The intervals, ranked by how far they lie from the truth. The misses should begin at "
            "the dashed line.",
            "zip",
            {},
        )
    yield "A local method's trial points in one replication.", "trials", {}
