"""The part of a summary that comes from one box, which is a block of cells and methods.

The driver reads the store, and a worker reads either the store or the results that it has just
made. All go through `summarize_box`, so the bits are the same.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lostat.cube.format.folder import LocalFolder, open_folder
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import RESERVED
from lostat.cube.measures import catalog, shares
from lostat.cube.measures.catalog import Measure
from lostat.cube.measures.datasets import COUNTS, DERIVED, Found
from lostat.cube.measures.formulas import Events
from lostat.cube.measures.sample import Box, Reducible, Sample, Series, Source
from lostat.cube.store.arrays import Arrays, slices
from lostat.cube.store.windows import map_regions, window_length
from lostat.cube.view import View

# Runs tasks in other processes, and yields their answers in order. None stands for any trouble.
Spread = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]


class BoxSummary(NamedTuple):
    """The measures, status counts and tallies of strings for one box of cells and methods."""

    box: Box
    measures: dict[int, Found]  # by place in `measures_of`, since a measure cannot be pickled
    plain: dict[str, np.ndarray]  # the counts, and what is derived
    texts: dict[str, shares.Tally]
    layout: tuple[list[str], ...] = ()  # what the cube held, which decides the measures


def measures_of(arrays: Arrays, *, compared: bool = False) -> list[Measure]:
    """Return the measures that a cube can have. If two names clash, the earlier keeps its name.

    Those of the first release come first, then the means of users' keys, and then later ones.
    """
    declared = [
        x
        for x in catalog.MEASURES
        if (x.compared is not None if compared else x.compared != "only")
        and (x.needs != catalog.STANDARD_ERROR or "standard_error" in arrays.specs)
    ]
    later = [x for x in declared if x.name not in RESERVED]
    return [*(x for x in declared if x not in later), *catalog.key_means(arrays.manifest), *later]


def applicable(sample: Sample, measures: Sequence[Measure]) -> dict[int, Measure]:
    """Return the measures for which a sample has the results, by their index in `measures`."""
    return {
        i: x for i, x in enumerate(measures) if not x.needs.keys or sample.has_any(x.needs.keys)
    }


def evaluate(sample: Reducible, measures: dict[int, Measure]) -> dict[int, Found]:
    """Return each measure's value, error and count."""
    sample.gather(measure.series for measure in measures.values())
    found = {}
    for place, measure in measures.items():
        value, error, *own_count = measure.reduce(sample, measure.series)
        n = own_count[0] if own_count else sample.moments(measure.series).n
        found[place] = Found(value, error, n[..., 0] if measure.by_level else n)
    return found


def count_statuses(
    sample: Reducible, status: Callable[[Any], np.ndarray], measures: Iterable[Measure]
) -> dict[str, np.ndarray]:
    """Count the replications of each status, and cache the measures' moments in that pass."""

    def having(code: int) -> Series:
        return lambda w: Events(*[w.of(status) == code] * 2)

    series = {name: having(code) for name, code in COUNTS.items()}
    if isinstance(sample, Sample):
        series["n_ok"] = catalog.succeeded
    sample.gather([*series.values(), *(measure.series for measure in measures)])
    return {name: sample.moments(each).n[..., 0] for name, each in series.items()}


def summarize_box(source: Source, box: Box) -> BoxSummary:
    """Compute every measure of a box."""
    sample = Sample(source, box)
    with np.errstate(all="ignore"):
        measures = applicable(sample, measures_of(source.arrays))
        counts = count_statuses(sample, lambda w: w.status, measures.values())
        found = evaluate(sample, measures)
    derived = {name: sample.presence.derived(kind)[..., 0] for kind, name in DERIVED.items()}
    return BoxSummary(
        box, found, counts | derived, shares.tally(sample), _layout(source.arrays.manifest)
    )


def summarize_in_hand(arrays: Arrays, where: np.ndarray) -> list[BoxSummary]:
    """Summarize the cells and methods of which a worker holds every replication."""
    source = Source(arrays)
    return [summarize_box(source, box) for box in source.boxes_of(where)]


def summarize_here(source: Source, boxes: Iterable[Box]) -> Iterator[BoxSummary]:
    """Summarize boxes in this process."""
    return (part for _, part in map_regions(partial(summarize_box, source), boxes))


def summarize_all(
    source: Source, known: Iterable[BoxSummary], spread: Spread | None
) -> Iterator[BoxSummary]:
    """Yield the parts of a whole summary: those `known`, those from workers, then the rest."""
    arrays = source.arrays
    left = np.ones(arrays.specs["status"].shape[:-1], dtype=bool)
    for part in known:
        if part.layout == _layout(arrays.manifest):
            left[part.box] = False
            yield part
    boxes, answered = list(source.boxes_of(left)), 0
    folder = arrays.folder
    location = str(folder.path) if isinstance(folder, LocalFolder) else folder.location
    tasks = (_SummaryTask(location, box, _digest(arrays, box)) for box in boxes)
    for answer in spread(tasks) if spread else ():
        if answer is None:
            break
        answered += 1
        yield answer
    yield from summarize_here(source, boxes[answered:])


@dataclass(frozen=True)
class _SummaryTask:
    """A picklable task that summarizes one box of a stored cube in another process."""

    location: str
    box: Box
    digest: int  # of what the asker sees there

    def __call__(self) -> BoxSummary | None:
        """Return the part, or None if this process does not see the same cube."""
        arrays = View(open_folder(self.location)).arrays()
        is_same = _digest(arrays, self.box) == self.digest
        return summarize_box(Source(arrays), self.box) if is_same else None


def _digest(arrays: Arrays, box: Box) -> int:
    """Return a checksum of a box's statuses, to tell whether two processes see the same cube.

    Values are written before `status`, and checked against it, so it stands for them all.
    """
    manifest = arrays.manifest
    digest = zlib.crc32(json.dumps([manifest.runs[-1:], manifest.result_keys]).encode())
    for part in slices(manifest.replications, window_length(arrays)):
        digest = zlib.crc32(arrays.read("status", (*box, part)).tobytes(), digest)
    return digest


def _layout(manifest: Manifest) -> tuple[list[str], ...]:
    """Return the fields of a manifest that must not change while parts are summarized."""
    return manifest.variables, manifest.text_variables, manifest.truth_varies_by
