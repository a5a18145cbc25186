"""Summaries and comparisons, box by box, in memory that does not grow with the replications."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lostat.core.errors import DamagedCubeError
from lostat.cube.format.folder import LocalFolder, open_folder
from lostat.cube.format.names import FAILED, NOT_WANTED, OK, PENDING, RESERVED
from lostat.cube.measures import adjusted, catalog, shares
from lostat.cube.measures.catalog import Measure
from lostat.cube.measures.datasets import COUNTS, DERIVED, Builder, Found, as_dataset
from lostat.cube.measures.formulas import Events, as_numbers
from lostat.cube.measures.sample import (
    Box,
    PairedSample,
    PairedWindow,
    Reducible,
    Sample,
    Series,
    Source,
)
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays, slices
from lostat.cube.store.windows import map_regions, window_length
from lostat.cube.store.writer import CubeWriter
from lostat.cube.view import View

# Raise this when a measure is corrected: older stored summaries are then recomputed.
SUMMARY_VERSION = 4


class _Part(NamedTuple):
    """What is found in one box."""

    measures: dict[Any, Found]  # by measure
    counts: dict[str, np.ndarray]
    derived: dict[str, np.ndarray]
    texts: dict[str, shares.Tally]


@dataclass(frozen=True)
class _Elsewhere:
    """Asks another process for a box's part of the stored summary."""

    location: str
    box: Box
    digest: int  # of what the asker sees there

    def __call__(self) -> _Part | None:
        """Return the part, or None if this process does not see the same cube."""
        arrays = View(open_folder(self.location)).arrays()
        if _digest(arrays, self.box) != self.digest:
            return None
        measures = _measures_of(arrays, compared=False)
        part = _summarize_box(Source(arrays), measures, self.box)
        # A measure holds functions, so it travels by its place in the list.
        return part._replace(
            measures={measures.index(x): found for x, found in part.measures.items()}
        )


# Runs tasks in other processes, and yields their answers in order. None stands for any trouble.
Spread = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]


def _digest(arrays: Arrays, box: Box) -> int:
    """Values are written before `status`, and checked against it, so it stands for them all."""
    manifest = arrays.manifest
    digest = zlib.crc32(json.dumps([manifest.runs[-1:], manifest.result_keys]).encode())
    for part in slices(manifest.replications, window_length(arrays)):
        digest = zlib.crc32(arrays.read("status", (*box, part)).tobytes(), digest)
    return digest


def _summarize_box(source: Source, measures: Sequence[Measure], box: Box) -> _Part:
    sample = Sample(source, box)
    with np.errstate(all="ignore"):
        counts = _counts(sample, lambda w: w.status, _applicable(sample, measures))
        found = evaluate(sample, _applicable(sample, measures))
    derived = {name: sample.presence.derived(kind)[..., 0] for kind, name in DERIVED.items()}
    return _Part(found, counts, derived, shares.tally(sample))


def _spread_parts(
    source: Source, measures: Sequence[Measure], boxes: list[Box], spread: Spread
) -> Iterator[tuple[Box, _Part]]:
    """Yield the parts that other processes find, and compute here those that they cannot."""
    folder = source.arrays.folder
    location = str(folder.path) if isinstance(folder, LocalFolder) else folder.location
    answers = spread(_Elsewhere(location, box, _digest(source.arrays, box)) for box in boxes)
    left = dict(enumerate(boxes))
    for index, part in enumerate(answers):
        if part is None:
            break
        yield (
            left.pop(index),
            part._replace(measures={measures[i]: x for i, x in part.measures.items()}),
        )
    yield from map_regions(partial(_summarize_box, source, measures), left.values())


def summarize(
    source: Source,
    selection: Selection,
    null: np.ndarray | None = None,
    spread: Spread | None = None,
) -> xr.Dataset:
    """Compute every measure of a selection. `null` replaces the study's null cells."""
    manifest = source.arrays.manifest
    null = manifest.null_mask() if null is None else null
    measures, boxes = _measures_of(source.arrays, compared=False), source.boxes(selection.axes)
    if spread is None:
        parts = map_regions(partial(_summarize_box, source, measures), boxes)
    else:
        parts = _spread_parts(source, measures, list(boxes), spread)
    builder = _collect(source, measures, parts)
    if null is not None:
        with np.errstate(all="ignore"):
            power = adjusted.adjusted_power(source, selection.axes, null)
        builder.add(catalog.ADJUSTED_POWER, (), power)
    return selection.apply(builder.dataset(null))


def compare(source: Source, selection: Selection, methods: list[int], reference: int) -> xr.Dataset:
    """Return these methods' measures less the reference's, where both have a value."""
    measures = [_paired(x) for x in _measures_of(source.arrays, compared=True)]

    def status(pair: PairedWindow) -> np.ndarray:
        """A pair has the first of these that either has."""
        codes = (NOT_WANTED, FAILED, PENDING)
        either = [(pair.method.status == x) | (pair.reference.status == x) for x in codes]
        return np.select(either, codes, OK)

    def task(box: Box) -> _Part:
        sides = Sample(source, box), Sample(source, (*box[:-1], slice(reference, reference + 1)))
        pair, wanted = PairedSample(*sides), _applicable(sides[0], measures)
        with np.errstate(all="ignore"):
            counts, found = _counts(pair, status, wanted), evaluate(pair, wanted)
        derived = {
            name: (sides[0].presence.derived(kind) | sides[1].presence.derived(kind))[..., 0]
            for kind, name in DERIVED.items()
        }
        return _Part(found, counts, derived, {})

    builder = _collect(
        source, measures, map_regions(task, source.boxes([*selection.axes[:-1], methods]))
    )
    dataset = builder.dataset(source.arrays.manifest.null_mask()).isel(method=methods)
    return selection.apply(dataset, but="method")


def evaluate(sample: Reducible, measures: Sequence[Measure]) -> dict[Measure, Found]:
    """Return each measure's value, error and count."""
    sample.gather(measure.series for measure in measures)
    found = {}
    for measure in measures:
        value, error, *own_count = measure.reduce(sample, measure.series)
        n = own_count[0] if own_count else sample.moments(measure.series).n
        found[measure] = Found(value, error, n[..., 0] if measure.by_level else n)
    return found


def measures_of_run(
    arrays: Arrays, cell: Sequence[int], replications: range, alpha: float
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the values and errors of one cell over some replications, as (method, estimand)."""
    box = (*(slice(i, i + 1) for i in cell), slice(0, len(arrays.manifest.methods)))
    sample = Sample(Source(arrays, [alpha]), box, replications)
    measures, shape = _measures_of(arrays, compared=False), sample.shape[-2:]
    with np.errstate(all="ignore"):
        found = evaluate(sample, _applicable(sample, measures))
    blank = Found(*np.full((3, shape[0]), np.nan))

    def shaped(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values.reshape(shape[0], -1), shape)

    parts = {measure.name: found.get(measure, blank) for measure in measures}
    return {name: (shaped(x.value), shaped(x.error)) for name, x in parts.items()}


def store_summary(writer: CubeWriter, spread: Spread | None = None) -> xr.Dataset:
    """Compute the summary and write the `summary` group, unless it is there and current."""
    stored = stored_summary(writer.arrays)
    if stored is not None:
        return stored
    writer.about_to_change()
    summary = summarize(Source(writer.arrays), Selection(writer.manifest, {}), spread=spread)
    texts = [dim for dim in summary.dims if dim in writer.manifest.text_variables]
    variables = {str(x): (summary[x].dims, summary[x].to_numpy()) for x in (*summary, *texts)}
    writer.store_summary(variables, SUMMARY_VERSION)
    return summary


def stored_summary(arrays: Arrays) -> xr.Dataset | None:
    """Return the `summary` group, if it is whole and this release would compute the same."""
    entry = arrays.manifest.summary
    if entry is None or entry["version"] != SUMMARY_VERSION:
        return None
    if any(x.name not in entry["variables"] for x in catalog.MEASURES if _in_every_summary(x)):
        return None
    try:
        variables = {
            name: (dims, arrays.read(f"summary/{name}"))
            for name, (dims, _) in entry["variables"].items()
        }
    except DamagedCubeError:  # a run that starts removes the group
        return None
    return as_dataset(Source(arrays), variables)


def _in_every_summary(measure: Measure) -> bool:
    return measure.compared != "only" and measure.needs != catalog.STANDARD_ERROR


def _measures_of(arrays: Arrays, *, compared: bool) -> list[Measure]:
    """The measures that were released come first, and those added later give way to users' keys."""
    declared = [
        x
        for x in catalog.MEASURES
        if (x.compared is not None if compared else x.compared != "only")
        and (x.needs != catalog.STANDARD_ERROR or "standard_error" in arrays.specs)
    ]
    later = [x for x in declared if x.name not in RESERVED]
    return [*(x for x in declared if x not in later), *catalog.key_means(arrays.manifest), *later]


def _applicable(sample: Sample, measures: Sequence[Measure]) -> list[Measure]:
    return [x for x in measures if not x.needs.keys or sample.has_any(x.needs.keys)]


def _paired(measure: Measure) -> Measure:
    def difference(pair: PairedWindow) -> np.ndarray:
        ours, theirs = (as_numbers(w.of(measure.series)) for w in (pair.method, pair.reference))
        return ours - theirs

    if measure.compared == "only":
        return measure
    return replace(measure, series=difference, reduce=catalog.mean)


def _counts(
    sample: Reducible, status: Callable[[Any], np.ndarray], measures: Sequence[Measure]
) -> dict[str, np.ndarray]:
    """Count each status, in the same pass that serves the measures."""

    def having(code: int) -> Series:
        return lambda w: Events(*[w.of(status) == code] * 2)

    series = {name: having(code) for name, code in COUNTS.items()}
    if isinstance(sample, Sample):
        series["n_ok"] = catalog.succeeded
    sample.gather([*series.values(), *(measure.series for measure in measures)])
    return {name: sample.moments(each).n[..., 0] for name, each in series.items()}


def _collect(
    source: Source, measures: Sequence[Measure], parts: Iterable[tuple[Box, _Part]]
) -> Builder:
    builder = Builder(source, measures)
    texts: Mapping[str, list[tuple[Box, shares.Tally]]] = {
        key: [] for key in source.arrays.manifest.text_variables
    }
    for box, part in parts:
        for measure, found in part.measures.items():
            builder.add(measure, box, found)
        for name, values in (part.counts | part.derived).items():
            builder.plain[name][box] = values
        for key, tally in part.texts.items():
            texts[key].append((box, tally))
    for key, tallies in texts.items():
        if joined := shares.joined(tallies, builder.shape):
            builder.shares[key] = joined
    return builder
