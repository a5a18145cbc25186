"""Dividing a summary's rows among panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.report.escaping import joined
from lostat.report.plots.canvas import MOST_PANELS, Canvas, Figure
from lostat.report.plots.subject import Axis, Points, Subject
from lostat.report.tables import several

_MOST_ACROSS, _MOST_ASKED = 6, 144


@dataclass(frozen=True)
class Facets:
    """The items in each panel, row by row. A grid has `across` columns, and may have gaps."""

    subject: Subject
    panels: list[np.ndarray]
    titles: list[str]
    row_titles: list[str]
    across: int | None
    total: int  # with the panels for which there was no room

    @property
    def note(self) -> str:
        """The note that not every panel is shown, if so."""
        cut = len(self.panels) < self.total
        return f"The first {len(self.panels)} of {self.total:,} panels; select to see others." * cut

    def canvas(self, **options: Any) -> Canvas:
        """Return a canvas with these panels. Empty ones have no ticks."""
        request = self.subject.request
        canvas = Canvas(self.titles, self.across, request, row_titles=self.row_titles, **options)
        for panel, items in zip(canvas.panels, self.panels, strict=True):
            if not len(items) and not options.get("sharex"):  # it has no scale to show
                panel.tick_params(bottom=False, labelbottom=False)
                if not options.get("sharey"):
                    panel.tick_params(left=False, labelleft=False)
        return canvas

    def drawn(self, canvas: Canvas) -> list[tuple[Any, np.ndarray]]:
        """Return each panel that has items, with its items."""
        return [pair for pair in zip(canvas.panels, self.panels, strict=True) if len(pair[1])]

    def finish(
        self, canvas: Canvas, shown: Sequence[str], notes: Sequence[str], legend: Sequence[Any] = ()
    ) -> Figure:
        """Finish the figure, with a title that omits the labels already `shown`."""
        note = " ".join(filter(None, [*notes, self.note]))
        return canvas.finish(self.subject.title(*shown), note, legend)


def asked_for(subject: Subject) -> list[str]:
    """Return the labels that the user has put on the panels' rows and columns."""
    return several(subject.request.rows) + several(subject.request.columns)


def default_x(subject: Subject, points: Points, but: str | None = None) -> str | None:
    """Choose the horizontal axis.

    It prefers a factor that leads away from the null, then a numeric one, then a long one.
    """
    tidy, null = subject.tidy, subject.tidy.values("is_null")[points.known]
    taken = subject.covered_by([*asked_for(subject), but or ""])
    free = [dim for dim in subject.factors if dim not in taken]

    def merit(factor: str) -> tuple[bool, bool, bool, int]:
        dims = [x for x in tidy.dims if x in (*subject.factors, "method") and x != factor]
        others = [tidy.codes[x] for x in dims] or [np.zeros(len(tidy))]
        curve = np.unique(np.column_stack(others)[points.known], axis=0, return_inverse=True)[1]
        curve = curve.ravel()
        effect = np.intersect1d(curve[null == 1], curve[null == 0]).size > 0
        longest = int(np.bincount(curve).max())
        return longest > 1, effect, subject.axis(factor).numbers is not None, longest

    merits = {factor: merit(factor) for factor in reversed(free)}
    best = max(merits, key=merits.__getitem__, default=None)
    if best is None or merits[best][0] or but:
        return best
    if tidy.scenario_columns and set(tidy.scenario_columns) <= set(free):
        return "scenario" if len(tidy.levels["scenario"]) > 1 else best
    return best


def divide(
    subject: Subject,
    items: np.ndarray,
    inside: Sequence[str],
    *,
    across: str | None = None,
    measures: Axis | None = None,
    most: int = MOST_PANELS,
) -> Facets:
    """Divide rows among panels: one for each combination of the factors that are not `inside`.

    `items` are rows of the summary; with `measures`, they count through the rows once for each
    measure. Unless the user says otherwise, `across` makes the columns if it has few levels.
    """
    down, along = several(subject.request.rows), several(subject.request.columns)
    asked = down + along
    for name in asked:
        if asked.count(name) > 1 or (name in inside and name != "method"):
            raise UsageError(f"{name} is named twice among the axes, rows and columns")
    count = len(subject.tidy)
    taken = subject.covered_by([*inside, *asked])
    extra = [x for x in ("method", *["measure"] * bool(measures)) if x not in taken]
    rest = [dim for dim in subject.factors if dim not in taken] + extra
    axes = {
        dim: measures if measures and dim == "measure" else subject.axis(dim, taken)
        for dim in asked + rest
    }
    places = {dim: x.places[items if x is measures else items % count] for dim, x in axes.items()}
    sizes = {dim: len(np.unique(found)) for dim, found in places.items()}
    rest = [dim for dim in rest if sizes[dim] > 1 or dim == across]
    if asked:
        down, along = (down, rest) if down and not along else (down + rest, along)
        most = _MOST_ASKED
    elif across in rest and len(rest) > 1 and 1 < sizes[across] <= _MOST_ACROSS:
        down, along = [dim for dim in rest if dim != across], [across]
    else:
        down, along = rest, []

    def side(dims: list[str]) -> tuple[list[str], np.ndarray]:
        """Return the titles of the panels' rows or columns, and each item's index among them."""
        table = np.column_stack([np.zeros(len(items), dtype=int), *(places[dim] for dim in dims)])
        keys, codes = np.unique(table, axis=0, return_inverse=True)
        titles = [
            joined(", ", map(_title, [axes[dim] for dim in dims], key[1:])) for key in keys[:most]
        ]
        return titles + [""] * (len(keys) - most), codes.ravel()

    (left, by_row), (top, by_column) = side(down), side(along)
    if len(top) > most:
        raise UsageError(f"there would be {len(top):,} columns of panels; select fewer levels")
    kept = left[: most // len(top)]
    panels = [
        items[(by_row == i) & (by_column == j)] for i in range(len(kept)) for j in range(len(top))
    ]
    if not asked and not along:
        return Facets(subject, panels, kept, [], None, len(left))
    titles = top + [""] * (len(panels) - len(top))
    return Facets(subject, panels, titles, kept, len(top), len(left) * len(top))


def _title(axis: Axis, place: int) -> str:
    return axis.titles[place] if place >= 0 else joined(" ", ["no", axis.name])
