"""Telling the user how a run is going. All of it goes to stderr."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BEFORE_BAR = 1.5
_inside_a_run = ContextVar("inside_a_run", default=False)


@contextmanager
def without_progress() -> Iterator[None]:
    """Keep the methods called in this block from showing progress, as a run has its own."""
    token = _inside_a_run.set(True)
    try:
        yield
    finally:
        _inside_a_run.reset(token)


def is_watched() -> bool:
    """Tell whether to show progress: in the main thread, outside a study, and interactively."""
    if _inside_a_run.get() or threading.current_thread() is not threading.main_thread():
        return False
    isatty = getattr(sys.stderr, "isatty", None)
    return bool(isatty and isatty()) or "ipykernel" in sys.modules


class Progress(NamedTuple):
    """The results stored by this run and still due, and the time left if it is known."""

    finished: int
    undone: int
    seconds_left: float
    slots: int
    unit: str = "results"

    @property
    def fraction(self) -> float:
        return self.finished / max(self.finished + self.undone, 1) if self.undone else 1.0

    def __str__(self) -> str:
        text = f"{self.finished:,} of {self.finished + self.undone:,} {self.unit}"
        if self.undone and not math.isnan(self.seconds_left):
            text += f", about {duration(self.seconds_left)} left"
        return text


def duration(seconds: float) -> str:
    """Return a time in seconds, minutes or hours, as text."""
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Reporter:
    """Shows a run's progress: a bar at a terminal, or a line in a notebook or a log."""

    def __init__(self, name: str, show_progress: bool = True, *, transient: bool = False) -> None:
        self._name, self._show, self._transient = name, show_progress, transient
        self._bar: Any = None
        self._printed = time.monotonic()
        self.listeners: list[Callable[[Progress], None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def tell(self, message: str) -> None:
        """Print one message to stderr."""
        print(f"lostat: {message}", file=sys.stderr, flush=True)

    def update(self, progress: Progress) -> None:
        """Pass the progress to the listeners, and show it."""
        for listener in self.listeners:
            listener(progress)
        if not self._show:
            return
        if sys.stderr.isatty():
            self._draw(progress)
        elif "ipykernel" in sys.modules:
            end = "" if progress.undone else "\n"
            print(f"\r{self._name}: {progress!s:<60}", end=end, file=sys.stderr, flush=True)
        elif time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES:
            self._printed = time.monotonic()
            self.tell(f"{self._name}: {progress}")

    def _draw(self, progress: Progress) -> None:
        """Update the terminal's progress bar, starting it if need be."""
        if self._bar is None:
            from rich import console
            from rich import progress as bars

            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.TextColumn("{task.fields[text]}", markup=False),
                console=console.Console(stderr=True),
                redirect_stdout=False,
                transient=self._transient,
            )
            self._bar.add_task(self._name, total=1, text="")
            self._bar.start()
        self._bar.update(0, completed=progress.fraction, text=str(progress))


@contextmanager
def call_progress(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``show(done, total)``, which displays a method's progress once it has run a while."""
    if not is_watched():
        yield lambda done, total: None
        return
    started, last = time.monotonic(), None
    with Reporter("lostat", transient=True) as reporter:

        def show(done: int, total: int) -> None:
            nonlocal last
            seconds = time.monotonic() - started
            if seconds > _SECONDS_BEFORE_BAR and 0 < done < total:
                last = Progress(done, total - done, seconds * (total - done) / done, 1, unit)
                reporter.update(last)

        yield show
        if last is not None:
            reporter.update(Progress(last.finished + last.undone, 0, 0.0, 1, unit))
