"""Figures that make room for their labels, in styles that survive print and colour blindness."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import figure
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from lostat.core.errors import UsageError
from lostat.report.escaping import for_terminal
from lostat.report.names import Names
from lostat.report.plots.kinds import Request
from lostat.report.plots.labels import FONT, Ticks, fitted, inches

MOST_PANELS = 24
BANDS, BARS = (f"{x} are 95% Monte Carlo intervals." for x in ("Bands", "Bars"))
# Okabe and Ito's colours, and three darker ones. Markers and dashes repeat with other periods, so
# few methods look alike.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#9A9A9A"
_COLOURS: tuple[str, ...] = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_COLOURS += ("#882255", "#999933", "#332288")
_MARKERS = "os^DvPX<>*h"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))
NOMINAL: dict[str, Any] = {"color": "#444444", "linewidth": 0.8, "zorder": 1.5}
_LINE = FONT * 1.25 / 72  # inches


class Figure(figure.Figure):
    """A matplotlib figure that shows in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def style(index: int) -> dict[str, Any]:
    """Return the look of one method."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 4,
        "linewidth": 1.3,
    }


def key(**look: Any) -> Line2D:
    """Return an empty line in this style, as a legend's handle."""
    return Line2D([], [], **look)


def span(values: np.ndarray, also: Any = ()) -> tuple[float, float]:
    """Return axis limits that hold `values`, apart from far outliers, and all of `also`."""
    ends = np.asarray(also, dtype=float)
    if len(values):
        low, high = np.quantile(values, [0.01, 0.99])
        near = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
        ends = np.append(ends, near if len(near) else values)
    low, high = (ends.min(), ends.max()) if len(ends) else (0, 0)
    margin = 0.05 * (high - low) or 0.05 * abs(low) or 1
    return low - margin, high + margin


class Canvas:
    """A grid of panels under a title, over a legend. It grows when its labels need the room.

    In the user's own axes it leaves the figure's size, title and layout alone.
    """

    def __init__(
        self,
        titles: Sequence[str],
        columns: int | None,
        request: Request,
        *,
        size: tuple[float, float] | None = None,
        row_titles: Sequence[str] = (),
        **sharing: Any,
    ) -> None:
        count, self._request, self.is_ours = len(titles), request, request.ax is None
        self.columns = columns or _columns(count)
        self.rows = math.ceil(count / self.columns)
        size = size or {1: (5.6, 3.4), 2: (3.2, 2.4)}.get(self.columns, (2.4, 1.9))
        self.width, self.height = max(size[0], 4.2 / self.columns), size[1]
        self._size = np.array([self.columns * self.width + 0.9, self.rows * self.height + 0.7])
        self.panels = self._new_panels(count, sharing) if self.is_ours else self._given(count)
        self.figure: Any = self.panels[0].get_figure(root=True)
        texts = [fitted(title, self.width - 0.4, 5) if title else "" for title in titles]
        starts = range(0, count, self.columns)
        self.grow(0, sum(max(map(_height, texts[i : i + self.columns])) for i in starts))
        for panel, text in zip(self.panels, texts, strict=True):
            if text or self.is_ours:
                panel.set_title(text, fontsize=FONT, y=1)
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=FONT - 1)
            panel.xaxis.set_major_locator(Ticks(self.width - 0.4))
            bins = max(int(self.height * 2.6), 2)
            panel.yaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3))
        sides = [fitted(title, 1.3, max(int(self.height / _LINE), 2)) for title in row_titles]
        self.grow(max(map(inches, sides), default=0), 0)
        for panel, text in zip(self.panels[self.columns - 1 :: self.columns], sides, strict=False):
            place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
            panel.annotate(text, (1, 0.5), (8, 0), va="center", fontsize=FONT, **place)
        self.lowest = self.panels[-self.columns :]
        for panel in self.lowest:
            panel.tick_params(labelbottom=True)

    def _new_panels(self, count: int, sharing: dict[str, Any]) -> list[Axes]:
        page = Figure(layout="constrained", facecolor="white")
        grid = page.subplots(self.rows, self.columns, squeeze=False, **sharing).ravel()
        for spare in grid[count:]:
            spare.remove()
        return list(grid[:count])

    def _given(self, count: int) -> list[Axes]:
        """Return the user's axes as the panels, or refuse them if they are too few."""
        panels = list(np.ravel(np.array(self._request.ax, dtype=object)))
        if not all(isinstance(panel, Axes) for panel in panels):
            raise UsageError(f"ax must be matplotlib axes; got {self._request.ax!r}")
        if len(panels) < count:
            raise UsageError(
                f"this plot has {count} panels, and ax holds {len(panels)}; give as many axes, or "
                "select fewer levels"
            )
        box = panels[0].get_window_extent()
        self.width, self.height = box.size / panels[0].figure.dpi + (0.45, 0.3)
        return panels[:count]

    def grow(self, width: float, height: float) -> None:
        """Enlarge the figure by so many inches."""
        self._size += (width, height)

    def words(self, option: str, default: str) -> str:
        """Return the user's `title`, `xlabel` or `ylabel`, as `option` says, or else `default`."""
        text = getattr(self._request, option)
        return default if text is None else Names(math=bool(self._request.math)).own(text)

    def label(self, x: str, y: str) -> None:
        """Name the axes that every panel shares."""
        x, y = self.words("xlabel", x), self.words("ylabel", y)
        for panel in self.lowest:
            panel.set_xlabel(fitted(x, self.width - 0.4, 2), fontsize=FONT)
        if self.rows == 1 or not self.is_ours:
            for panel in self.panels[:: self.columns]:
                panel.set_ylabel(fitted(y, self.height - 0.2, 2), fontsize=FONT)
        elif y:
            self.figure.supylabel(fitted(y, self.rows * self.height - 0.5, 2), fontsize=FONT)

    def numbers_on_x(self, at: np.ndarray, labels: Sequence[str]) -> bool:
        """Put ticks at numeric levels, on a log scale if that is more even. Return True if so."""

        def unevenness(values: np.ndarray) -> float:
            return float(np.ptp(values) / np.diff(values).min())

        logarithmic = at[0] > 0 and len(at) > 2 and unevenness(np.log(at)) < unevenness(at) / 1.3
        scaled = np.log(at) if logarithmic else at
        places = (scaled - scaled[0]) / np.ptp(scaled) * (self.width - 0.55)
        kept, texts, edge = [], [], -np.inf
        for i, label in enumerate(labels):
            label = f"{at[i]:.4g}" if len(label) > 7 and label[-1].isdigit() else label
            half = inches(label, FONT - 1) / 2 + 0.025
            if places[i] - half > edge:
                kept.append(i)
                texts.append(fitted(label, self.width, 1))
                edge = places[i] + half
        for panel in self.panels:
            if logarithmic:
                panel.set_xscale("log")
        for panel in self.panels if logarithmic or len(at) <= 12 else ():
            panel.set_xticks(at[kept], texts)
            panel.xaxis.set_minor_locator(NullLocator())
        return bool(logarithmic)

    def levels_on_x(
        self, positions: np.ndarray, labels: Sequence[str], panels: Sequence[Axes] = ()
    ) -> None:
        """Label the x axis with levels: horizontally if they fit, else rotated and thinned out."""
        room = (self.width - 0.45) / len(labels)
        words = [word for label in labels for word in for_terminal(label).split() or [""]]
        flat = room > 0.9 or max(map(inches, words)) < room - 0.04
        texts = [fitted(x, room - 0.04, 4, FONT - 1) for x in labels] if flat else []
        flat = flat and (room > 0.9 or not any("…" in text for text in texts))
        step = 1 if flat else math.ceil(_LINE / room)
        if not flat:
            lines = min(max(int(room / _LINE), 1), 3)
            texts = [fitted(label, 1.5, lines, FONT - 1) for label in labels[::step]]
        self.grow(0, max(map(_height if flat else inches, texts)) - _LINE)
        for panel in panels or self.panels:
            panel.set_xticks(positions[::step], texts, rotation=0 if flat else 90)
            panel.xaxis.set_minor_locator(NullLocator())

    def levels_on_y(self, positions: np.ndarray, labels: Sequence[str]) -> None:
        """Label levels down the vertical axis, as many as fit."""
        room = (self.height - 0.3) / len(labels)
        step, lines = math.ceil(_LINE / room - 1e-9), min(max(int(room / _LINE), 1), 3)
        texts = [fitted(label, 1.5, lines, FONT - 1) for label in labels[::step]]
        self.grow(max(map(inches, texts)), 0)
        for panel in self.panels:
            panel.set_yticks(positions[::step], texts)

    def finish(self, title: str, note: str, legend: Sequence[tuple[str, Any]] = ()) -> Figure:
        """Add the title, the note and the legend, set the limits, and return the figure."""
        for name in ("xlim", "ylim"):
            if (limits := getattr(self._request, name)) is not None:
                if np.shape(limits) != (2,) or any(isinstance(x, str) for x in limits):
                    raise UsageError(f"{name} must be a pair of numbers; got {limits!r}")
                for panel in self.panels:
                    panel.set(**{name: limits})
        title, note = self.words("title", title), note * (self._request.title != "")
        if not self.is_ours:
            return self._finish_given(title, legend)
        width = self._size[0] - 0.3
        heading = "\n".join(fitted(text, width, 4, FONT + 1) for text in (title, note) if text)
        if heading:
            self.figure.suptitle(heading, fontsize=FONT + 1)
            self.grow(0, _height(heading) + 0.1)
        if legend:
            texts = [fitted(name, min(width - 0.8, 3.5)) for name, _ in legend]
            most = max(int(width / (max(map(inches, texts)) + 0.65)), 1)
            rows = math.ceil(len(texts) / most)
            self.figure.legend(
                [handle for _, handle in legend],
                texts,
                loc="outside lower center",
                ncols=math.ceil(len(texts) / rows),
                frameon=False,
                fontsize=FONT,
                handlelength=2.6,
                columnspacing=1.4,
            )
            self.grow(0, sum(sorted(map(_height, texts))[-rows:]) + 0.06 * rows + 0.1)
        self.figure.set_size_inches(*self._size)
        return self.figure

    def _finish_given(self, title: str, legend: Sequence[tuple[str, Any]]) -> Figure:
        """Finish a plot in the user's own axes."""
        if self._request.title:
            self.panels[0].set_title(fitted(title, self.width), fontsize=FONT + 1)
        if legend:
            texts = [fitted(name, self.width - 0.8) for name, _ in legend]
            self.panels[0].legend([x for _, x in legend], texts, frameon=False, fontsize=FONT - 1)
        return self.figure


def _columns(count: int) -> int:
    """Return the number of columns for so many panels, leaving as few gaps as possible."""
    if count <= 4:
        return 2 if count == 4 else count
    return min((3, 4) if count <= 9 else (4, 3, 5), key=lambda columns: -count % columns)


def _height(text: str) -> float:
    """Return a text's height in inches."""
    return (text.count("\n") + 1) * _LINE if text else 0.0
