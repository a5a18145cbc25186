"""Resampling for a model with no likelihood. Every trial point uses the same random numbers."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.errors import LostatWarning
from lostat.core.progress import call_progress
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.failures import (
    are_finite,
    failed_rows,
    has_nan,
    mostly_failed,
    successes,
)
from lostat.methods.parametric.parallel import Mapper, Workers, side_by_side
from lostat.methods.parametric.stacks import Stack

# A stream serves this many resamples, so that workers can share one trial point.
_PLAIN_CHUNK, _VECTORIZED_CHUNK = 25, 1000
_MOST_CHUNKS = 16


class Draws(NamedTuple):
    """The data sets at one theta whose fit did not fail, a row for each.

    `extra` is the user's or the model's statistic, or else the model's standard error, if any.
    `kept` picks these data sets out of all that were drawn.
    """

    fits: FloatArray
    estimates: FloatArray
    extra: FloatArray | None
    failed_share: float = 0.0
    kept: Any = slice(None)


@dataclass(frozen=True)
class Sampler:
    """Simulates one chunk. It is what worker processes receive."""

    engine: Engine
    statistic: Callable[..., Any] | None
    seed: int
    _generators: dict[Any, tuple[Any, Any]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def signed(self) -> Callable[..., Any] | None:
        """The model's own statistic, if it has one and the user gave none."""
        model = self.engine.model
        return model.signed_statistic() if model.vectorized and self.statistic is None else None

    @cached_property
    def has_errors(self) -> bool:
        """Whether the model's own standard errors are computed for each resample."""
        chosen = self.statistic or self.signed
        return chosen is None and callable(self.engine.model.standard_error)

    @cached_property
    def has_extra(self) -> bool:
        """Whether each resample has a statistic or a standard error besides its fit."""
        return self.statistic is not None or self.signed is not None or self.has_errors

    def __call__(self, theta: FloatArray, stream: tuple[int, int], size: int) -> FloatArray | None:
        """Return the chunk's rows, as from `_measure`, or None if the model fails at theta."""
        try:
            return self.simulate(theta, stream, size)[0]
        except MemoryError:
            raise
        except Exception:  # the search has left the values at which the model works
            return None

    def simulate(
        self, theta: FloatArray, stream: tuple[int, int], size: int
    ) -> tuple[FloatArray, Exception | None]:
        """Return a chunk's rows, and the first error of any of its fits."""
        return self.engine.measured(self._measure, theta, size, self._rewound(stream))

    def _rewound(self, stream: tuple[int, int]) -> np.random.Generator:
        """Return a generator at the start of a stream. Seeding one costs more than rewinding it."""
        key = threading.get_ident(), stream
        rng, state = self._generators.get(key, (None, None))
        # Spawning changes a generator in a way that its state does not show.
        if rng is None or rng.bit_generator.seed_seq.n_children_spawned:
            rng = np.random.default_rng(stream)
            self._generators[key] = rng, rng.bit_generator.state
        else:
            rng.bit_generator.state = state
        return rng

    def _measure(self, stack: Stack) -> FloatArray:
        """Return a row for each data set: its fit, its estimate, and any extra value."""
        engine, own_estimate = self.engine, self.engine.model.estimate is not None
        stack = stack.kept() if own_estimate or self.has_extra else stack
        fits = engine.fits(stack)
        count = fits.shape[1]
        rows = np.empty((stack.size, count + 1 + self.has_extra), order="F")
        rows[:, :count] = fits
        rows[:, count] = engine.estimates(stack) if own_estimate else engine.targets(fits, stack)
        if self.has_extra:
            rows[:, -1] = self.extra(stack, stack.theta, fits)
            if self.has_errors:  # an estimate that has diverged needs no error
                rows[np.isinf(rows[:, count]), -1] = 1.0
        return rows

    def from_fits(self, theta: FloatArray, fits: FloatArray) -> FloatArray:
        """Return a chunk's rows, each a fit and its estimate, from fits that are already known."""
        source = Stack(fits, len(fits), self.engine.model.vectorized, theta)
        return np.vstack([fits.T, self.engine.targets(fits, source)]).T

    def extra(self, stack: Stack, theta: Any, fits: FloatArray) -> FloatArray:
        """Return a given statistic for theta's target, or the model's standard errors."""
        engine, statistic, signed = self.engine, self.statistic, self.signed
        if signed is not None:
            return engine.scalars("signed_statistic", lambda data: signed(data, theta, fits), stack)
        if statistic is None:
            return engine.scalars("standard_error", engine.model.standard_error, stack)
        value = engine.target(theta)
        return engine.scalars("statistic", lambda data: statistic(data, value), stack)


class Simulator:
    """Gives the draws at any thetas, and counts the data sets and their failures."""

    def __init__(self, sampler: Sampler, count: int) -> None:
        self.sampler, self.count = sampler, count
        self.simulated = self.failed = self.diverged = 0
        # How many data sets the call should take in all, for the progress bar.
        self.expected = self._begun = 0
        # The fits of each chunk of resamples at the fit, which another target need not repeat.
        self.known_fits: list[FloatArray] = []
        self._mapped: Mapper | None = None
        self._show: Callable[[int, int], None] | None = None

    @contextmanager
    def running(self, workers: Workers) -> Iterator[None]:
        """Keep the workers and the progress bar for the block."""
        self._begun = self.simulated
        threads = self.sampler.engine.model.releases_gil
        with (
            each_warning_once(),
            np.errstate(all="ignore"),  # the search meets poles and overflows, and allows for them
            side_by_side(self.sampler, workers, threads=threads) as self._mapped,
            call_progress("data sets") as self._show,
        ):
            try:
                yield
            finally:
                self._mapped = self._show = None

    def at(
        self, thetas: Sequence[FloatArray], count: int | None = None, seed: int | None = None
    ) -> list[Draws | None]:
        """Return the draws at each theta, or None where the model fails."""
        sizes = self._chunks(count or self.count)
        parts, step = self._parts(thetas, sizes, seed), len(sizes)
        return [self._joined(parts[i : i + step], sizes) for i in range(0, len(parts), step)]

    def _parts(
        self, thetas: Sequence[FloatArray], sizes: list[int], seed: int | None = None
    ) -> list[FloatArray | None]:
        """Simulate chunks of these sizes at each theta, and show the progress."""
        assert self._mapped is not None and self._show is not None
        seed = self.sampler.seed if seed is None else seed
        tasks = [(x, (seed, chunk), size) for x in thetas for chunk, size in enumerate(sizes)]
        parts = []
        for (_, _, size), part in zip(tasks, self._mapped(tasks), strict=True):
            parts.append(part)
            self.simulated += size
            total = max(self.expected, self.simulated + 2 * self.count)
            self._show(self.simulated - self._begun, total - self._begun)
        return parts

    def at_fit(self, theta: FloatArray) -> Draws:
        """Return the draws at the fit. Raise if more than half of them fail."""
        sizes = self._chunks(self.count)
        parts: list[FloatArray | None]
        # A statistic of the data themselves cannot be had from their fits.
        if self.known_fits and not self.sampler.has_extra:
            parts = [self.sampler.from_fits(theta, fits) for fits in self.known_fits]
            self.simulated += self.count
        else:
            parts = self._parts([theta], sizes)
            worked = [part[:, : len(theta)] for part in parts if part is not None]
            self.known_fits[:] = worked if len(worked) == len(parts) else []
        draws = self._joined(parts, sizes)
        if draws is None or draws.failed_share > 0.5:
            error = self.sampler.simulate(theta, (self.sampler.seed, 0), sizes[0])[1]
            failed = self.count - (0 if draws is None else len(draws.estimates))
            raise mostly_failed(theta, failed, self.count, error)
        return draws

    def _chunks(self, count: int) -> list[int]:
        """Return the sizes of the chunks into which `count` resamples are cut."""
        least = _VECTORIZED_CHUNK if self.sampler.engine.model.vectorized else _PLAIN_CHUNK
        chunks = min(max(count // least, 1), _MOST_CHUNKS)
        return [count // chunks + (index < count % chunks) for index in range(chunks)]

    def _joined(self, parts: list[FloatArray | None], sizes: list[int]) -> Draws | None:
        """Join one theta's chunks, and count and leave out the failures. None if all failed."""
        worked = [part for part in parts if part is not None]
        if not worked:
            return None
        rows = worked[0] if len(worked) == 1 else np.concatenate(worked)
        total, has_extra = sum(sizes), self.sampler.has_extra
        column = rows.shape[1] - 1 - has_extra
        kept: Any = slice(None)
        if len(rows) < total or has_nan(rows):
            pairs = zip(parts, sizes, strict=True)
            kept = ~np.concatenate(
                [np.ones(n, bool) if x is None else failed_rows(x) for x, n in pairs]
            )
        if not are_finite(rows):
            if not len(rows := successes(rows)):
                return None
            self.diverged += int(np.isinf(rows[:, column]).sum())
        self.failed += total - len(rows)
        extra = rows[:, -1] if has_extra else None
        return Draws(rows[:, :column], rows[:, column], extra, 1 - len(rows) / total, kept)


@contextmanager
def each_warning_once(most: int = 5) -> Iterator[None]:
    """Collect warnings, and reissue each distinct note and at most `most` others at the end."""
    if threading.current_thread() is not threading.main_thread():  # catching is not thread-safe
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        yield
    notes = {str(each.message): each for each in caught if each.category is LostatWarning}
    others = {
        (x.category, x.filename, x.lineno): x for x in caught if x.category is not LostatWarning
    }
    for each in [*list(others.values())[:most], *notes.values()]:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
