"""The results of some cells and methods, as measures see them: a window at a time, read lazily.

Arrays have an axis for each factor, then method, estimand and replication.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from lostat.cube.format.layout import SECONDS, column_values, coordinates
from lostat.cube.format.names import FAILED, NOT_WANTED, OK, REJECT
from lostat.cube.measures.formulas import Moments, Values, as_numbers
from lostat.cube.measures.order import order_statistics
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import window_length

Box = tuple[slice, ...]  # along each factor, and the methods
Series = Callable[[Any], Values]  # from a window to a value for each of its replications

BOX_VALUES = 2**17
_MOST_HELD = 2**19


@dataclass(frozen=True)
class Source:
    """A cube's results, and how they are to be summarized."""

    arrays: Arrays
    alpha: Sequence[float] | None = None
    without_warnings: bool = False

    @property
    def levels(self) -> Sequence[float]:
        """The significance levels: those asked for, or else the study's."""
        return self.alpha or self.arrays.manifest.significance_levels

    @cached_property
    def critical_values(self) -> np.ndarray:
        """The normal quantile of each cell's confidence level, for Wald intervals."""
        manifest = self.arrays.manifest
        known = {dim: (dim, x) for dim, x in coordinates(manifest).items()} | column_values(
            manifest
        )
        dim, levels = known.get("confidence_level", ("", [manifest.confidence_level]))
        found = [
            NormalDist().inv_cdf((1 + x) / 2) if isinstance(x, float) and 0 < x < 1 else np.nan
            for x in levels
        ]
        dims = [*manifest.labels, "method"]
        along = np.reshape(found, [-1 if name == dim else 1 for name in dims])
        return np.broadcast_to(along, self.arrays.specs["status"].shape[:-1])

    def boxes(self, positions: Sequence[Sequence[int]]) -> Iterator[Box]:
        """Yield boxes that cover these positions of each axis, and touch no other chunk."""
        manifest, chunks = self.arrays.manifest, self.arrays.specs["status"].chunks
        width = len(manifest.estimands) if manifest.estimands else 1
        each = width * min(max(manifest.replications, 1), window_length(self.arrays))
        room = max(BOX_VALUES // (each * math.prod(chunks[:-1])), 1)  # in chunks
        axes: list[list[slice]] = []
        for chosen, step in zip(reversed(positions), reversed(chunks[:-1]), strict=True):
            axes.insert(0, _runs(sorted(chosen), step, room))
            room //= max((x.stop - 1) // step - x.start // step + 1 for x in axes[0])
        return itertools.product(*axes)

    def boxes_of(self, where: np.ndarray) -> Iterator[Box]:
        """Yield boxes that cover exactly the marked cells and methods, which fill whole chunks."""
        if not where.any():
            return
        steps = self.arrays.specs["status"].chunks
        pending = list(self.boxes([np.unique(x).tolist() for x in np.nonzero(where)]))
        while pending:
            box = pending.pop()
            if where[box].all():
                yield box
            elif where[box].any():
                axis = next(i for i, x in enumerate(box) if x.stop - x.start > steps[i])
                start, stop, step = box[axis].start, box[axis].stop, steps[axis]
                middle = start + step * max((stop - start) // (2 * step), 1)
                halves = slice(start, middle), slice(middle, stop)
                pending += [(*box[:axis], half, *box[axis + 1 :]) for half in halves]


def _runs(positions: list[int], step: int, most: int) -> list[slice]:
    """Group sorted positions into slices, each over at most `most` adjacent chunks of `step`."""
    runs = [slice(positions[0], positions[0] + 1)]
    for position in positions[1:]:
        first, last = runs[-1].start // step, (runs[-1].stop - 1) // step
        if position // step <= min(last + 1, first + most - 1):
            runs[-1] = slice(runs[-1].start, position + 1)
        else:
            runs.append(slice(position, position + 1))
    return runs


class _ReadOnce(Arrays):
    """Arrays that keep what they have read, for the several measures and checks that want it."""

    def __init__(self, arrays: Arrays) -> None:
        vars(self).update(vars(arrays))
        self._read = arrays.read
        self._kept: dict[tuple[str, str], np.ndarray] = {}

    def read(self, path: str, region: Region = ()) -> np.ndarray:
        if (place := (path, repr(region))) not in self._kept:
            self._kept[place] = self._read(path, region)
        return self._kept[place]


class _Remembering:
    """A base for windows, which caches each series that is computed from one."""

    def __init__(self) -> None:
        self._found: dict[Any, Any] = {}

    def of(self, series: Callable[[Any], Any]) -> Any:
        """Return a series, which is computed once."""
        if series not in self._found:
            self._found[series] = series(self)
        return self._found[series]


class Window(_Remembering):
    """A run of replications. ``window[key]`` is NaN where a replication did not succeed."""

    def __init__(self, sample: "Sample", replications: slice) -> None:
        super().__init__()
        self._source, self._arrays = sample.source, sample.reader()
        self._region, self._presence = (*sample.box, replications), sample.presence
        self.levels = np.array(sample.source.levels)
        self.truth_varies = "replication" in self._arrays.manifest.truth_varies_by
        # Read before any value, since it is written after them.
        self._stored_status = self._arrays.read("status", self._region)
        self.status = self._stored_status[..., None, :]
        self.ran = (self.status == OK) | (self.status == FAILED)
        if sample.source.without_warnings:
            self.status = np.where(self.ran & self.warned, NOT_WANTED, self.status)
        self.ok, self.failed = self.status == OK, self.status == FAILED
        self._all_ok = self.ok.all()

    def __getitem__(self, key: str) -> np.ndarray:
        """Return a key's values, with Wald's limits and p-value where those are derived."""
        kind = {"low": "interval", "high": "interval", "pvalue": "test"}.get(key)
        if kind is None or not (derived := self._presence.derived(kind)).any():
            return self.stored(key)
        if ("wald", key) not in self._found:
            wald, own = self._wald(key), self.stored(key)  # reading it tells if any is lost
            self._found["wald", key] = wald if derived.all() else np.where(derived, wald, own)
        return self._found["wald", key]

    def get(self, key: str) -> np.ndarray | None:
        """Return a key's values, or None if the cube has no such key."""
        return self[key] if key in self._arrays.specs else None

    def stored(self, key: str) -> np.ndarray:
        """Return a key's values as they were stored, with none derived."""
        if key not in self._found:
            values = self._arranged(self._confirmed(key, self._arrays.read(key, self._region)))
            fill = self._arrays.specs[key].fill
            self._found[key] = values if self._all_ok else np.where(self.ok, values, fill)
        return self._found[key]

    @property
    def truth(self) -> np.ndarray:
        """The truth, with length 1 along the axes on which it is constant."""
        if "truth" not in self._found:
            truth = self._confirmed("truth", self._arrays.read_truth(self._region))
            self._found["truth"] = self._arranged(truth)
        return self._found["truth"]

    @property
    def warned(self) -> np.ndarray:
        if ("log", "warned") not in self._found:
            self._found["log", "warned"] = self._arrays.warned(self._region)[..., None, :]
        return self._found["log", "warned"]

    @property
    def seconds(self) -> np.ndarray:
        seconds = self._confirmed(SECONDS, self._arrays.read(SECONDS, self._region))
        return np.where(self.ok | self.failed, seconds[..., None, :].astype(float), np.nan)

    def ever_has(self, key: str) -> np.ndarray:
        """Tell which methods have a key, or a truth, in any replication of the cell."""
        return self._presence.has(key)

    @property
    def decides(self) -> np.ndarray:
        """Tell which methods give a yes or no under `reject`, and no p-value."""
        return self._presence.decides

    def _wald(self, key: str) -> np.ndarray:
        """Derive a p-value or a limit from the estimates and their standard errors."""
        estimate, error = self.stored("estimate"), self.stored("standard_error")
        if key == "pvalue":
            from scipy.special import ndtr

            # A coefficient that was set to zero has no error, and is no evidence against zero.
            z = np.where((estimate == 0) & (error == 0), 0, estimate / error)
            return np.asarray(2 * ndtr(-np.abs(z)))
        reach = self._source.critical_values[self._region[:-1]][..., None, None] * error
        return estimate - reach if key == "low" else estimate + reach

    def _confirmed(self, path: str, values: np.ndarray) -> np.ndarray:
        """Return the values, or raise if one is blank although the cube records it as written."""
        # Only a blank can be a value that a careless copy has lost.
        if values.dtype.hasobject or np.isnan(values).any():
            self._arrays.confirm(self._region, self._stored_status, {path: values})
        return values

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        """Put the axis of estimands before that of replications, adding it if need be."""
        if self._arrays.manifest.estimands is None:
            return values[..., None, :]
        return np.ascontiguousarray(np.moveaxis(values, -1, -2))


class Presence:
    """Which keys each method ever has in each cell, and so what is derived for it."""

    def __init__(self, arrays: Arrays, box: Box, parts: list[slice]) -> None:
        self._arrays, self._box, self._parts = arrays, box, parts
        self._found: dict[str, np.ndarray] = {}

    def has(self, key: str) -> np.ndarray:
        """Tell which methods ever have a key, in an array that broadcasts against a window."""
        if key not in self._found:
            found = np.zeros((*(x.stop - x.start for x in self._box), 1, 1), dtype=bool)
            for part in self._parts if key in (*self._arrays.manifest.variables, "truth") else ():
                found = found | self._within((*self._box, part), key)
                if found.all():
                    break
            self._found[key] = found
        return self._found[key]

    def derived(self, kind: str) -> np.ndarray:
        """Tell which methods need Wald's "interval" or "test", as `kind` says.

        They give an estimate and its standard error, but no such result of their own.
        """
        could = self.has("standard_error")
        if not could.any():
            return could
        own = self.has("pvalue") if kind == "test" else self.has("low") | self.has("covered")
        return could & self.has("estimate") & ~own

    @cached_property
    def decides(self) -> np.ndarray:
        """Tell which methods give no p-value, and nothing but yes or no under `reject`."""
        if not (found := self.has(REJECT)).any():
            return found
        found = found & ~self.has("pvalue") & ~self.derived("test")
        for part in self._parts if found.any() else ():
            found &= ~self._within((*self._box, part), REJECT, but=(0, 1))
        return found

    def _within(self, region: Box, key: str, but: Sequence[float] = ()) -> np.ndarray:
        """Tell which methods have, in a region, a value of a key other than those in `but`."""
        arrays = self._arrays
        values = arrays.read_truth(region) if key == "truth" else arrays.read(key, region)
        values = values if arrays.manifest.estimands else values[..., None]
        there = ~np.isnan(values)
        for value in but:
            there &= values != value
        if key != "truth" and there.any():
            there &= (arrays.read("status", region) == OK)[..., None]
        return np.asarray(there.any(axis=-2)[..., None])


class Reducible:
    """Windows over which series are reduced. Each pass over a long run reads it again."""

    def __init__(self) -> None:
        self._moments: dict[Series, Moments] = {}

    def windows(self) -> Iterable[Any]:
        raise NotImplementedError

    def gather(self, wanted: Iterable[Series]) -> None:
        """Compute and cache the moments of several series, in one pass."""
        wanted = [series for series in dict.fromkeys(wanted) if series not in self._moments]
        for window in self.windows() if wanted else ():
            for series in wanted:
                part, before = Moments.of(window.of(series)), self._moments.get(series)
                self._moments[series] = part if before is None else before.merged(part)

    def moments(self, series: Series) -> Moments:
        """Return a series' count, sum and sum of squared deviations."""
        self.gather([series])
        return self._moments[series]

    def ranked(self, series: Series, ranks: np.ndarray) -> np.ndarray:
        """Return a series' values at these ranks, which count from 0 along a last axis."""

        def pieces() -> Iterator[np.ndarray]:
            return (as_numbers(window.of(series)) for window in self.windows())

        return order_statistics(pieces, ranks, self.moments(series).n)


class Sample(Reducible):
    """All the replications of a box, or a run of them."""

    def __init__(self, source: Source, box: Box, replications: range | None = None) -> None:
        super().__init__()
        arrays, manifest = source.arrays, source.arrays.manifest
        run = range(manifest.replications) if replications is None else replications
        step = window_length(arrays)
        self.source, self.box = source, box
        self.parts = [slice(i, min(i + step, run.stop)) for i in run[::step]] or [slice(0, 0)]
        width = len(manifest.estimands) if manifest.estimands else 1
        self.shape = (*(x.stop - x.start for x in box), width)
        self._short = math.prod(self.shape) * len(run) <= _MOST_HELD
        self._held: list[Window] = []
        self._arrays = _ReadOnce(arrays) if self._short else arrays
        self.presence = Presence(self._arrays, box, self.parts)

    def reader(self) -> Arrays:
        """Return the arrays through which one window reads, with a cache of what it has read."""
        return self._arrays if self._short else _ReadOnce(self._arrays)

    def windows(self) -> Iterable[Window]:
        if not self._short:
            return (Window(self, part) for part in self.parts)
        self._held = self._held or [Window(self, part) for part in self.parts]
        return self._held

    def has_any(self, keys: Iterable[str]) -> bool:
        """Tell whether any method of the box has any of these keys."""
        return any(self.presence.has(key).any() for key in keys)

    def whole(self, read: Callable[[Window], np.ndarray]) -> np.ndarray:
        """Apply `read` to each window, and join the answers along the replications."""
        parts = [np.broadcast_to(read(w), (*self.shape, w.ok.shape[-1])) for w in self.windows()]
        return np.concatenate(parts, axis=-1)


class PairedWindow(_Remembering):
    """The same replications of some methods, and of the one that they are compared with."""

    def __init__(self, method: Window, reference: Window) -> None:
        super().__init__()
        self.method, self.reference = method, reference


class PairedSample(Reducible):
    """The same replications of some methods, and of their reference."""

    def __init__(self, method: Sample, reference: Sample) -> None:
        super().__init__()
        self.method, self.reference = method, reference

    def windows(self) -> Iterable[PairedWindow]:
        return map(PairedWindow, self.method.windows(), self.reference.windows())
