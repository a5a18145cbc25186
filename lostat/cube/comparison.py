"""Differences of measures: between two methods of a cube, or between two cubes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lostat.core.errors import UsageError
from lostat.cube.format.folder import Folder, LocalFolder
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, NOT_WANTED, OK, PENDING
from lostat.cube.measures.boxes import BoxSummary, applicable, count_statuses, evaluate, measures_of
from lostat.cube.measures.catalog import Measure, mean
from lostat.cube.measures.datasets import DERIVED, count_name, free_name
from lostat.cube.measures.formulas import as_numbers
from lostat.cube.measures.sample import (
    Box,
    PairedSample,
    PairedWindow,
    Sample,
    Series,
    Source,
    Window,
)
from lostat.cube.measures.summary import collect, stored_summary, summarize
from lostat.cube.selection import Selection
from lostat.cube.store.windows import map_regions


class Side(NamedTuple):
    """A cube, and the part of it that is compared."""

    source: Source
    selection: Selection

    @property
    def manifest(self) -> Manifest:
        return self.source.arrays.manifest

    def summary(self) -> xr.Dataset:
        """Return the stored summary if it has the wanted significance levels, else compute one."""
        source, levels = self.source, list(self.source.levels)
        is_usual = {*levels} <= {*self.manifest.significance_levels} and not source.without_warnings
        if (stored := stored_summary(source.arrays) if is_usual else None) is None:
            return summarize(source, self.selection)
        if levels != list(self.manifest.significance_levels):
            stored = stored.sel(significance_level=levels)
        return self.selection.apply(stored)


def compare_methods(side: Side, methods: list[int], reference: int) -> xr.Dataset:
    """Return these methods' measures less the reference's, where both have a value."""
    source, selection = side
    measures = [_of_pair(x) for x in measures_of(source.arrays, compared=True)]

    def task(box: Box) -> BoxSummary:
        baseline = Sample(source, (*box[:-1], slice(reference, reference + 1)))
        return _differences(PairedSample(Sample(source, box), baseline), measures)

    boxes = source.boxes([*selection.axes[:-1], methods])
    builder = collect(source, measures, (part for _, part in map_regions(task, boxes)))
    dataset = builder.dataset(side.manifest.null_mask()).isel(method=methods)
    return selection.apply(dataset, but="method")


def compare_cubes(ours: Side, theirs: Side) -> xr.Dataset:
    """Return our measures less theirs, over the cells and methods that both have."""
    chosen = ours.selection
    ours, theirs = _in_common(
        ours, theirs._replace(source=replace(theirs.source, alpha=ours.source.levels))
    )
    same = _same_data(ours, theirs)
    found = _paired(ours, theirs, same)
    is_paired = found["n_ok"].variable > 0  # two shards have the same streams, and no pair
    if not is_paired.all():
        for name, values in _independent(found, ours.summary(), theirs.summary()):
            template = found[name].variable
            found[name] = template.where(is_paired, values).transpose(*template.dims)
    has_values = found["n_ok"].variable > 0
    found[free_name("is_paired", [*map(str, found.variables)])] = is_paired
    pairs, cases = int(is_paired.sum()), int(has_values.sum())
    if pairs in (0, cases):
        pairing = "paired by replication" if pairs else "with independent errors"
    else:
        pairing = f"paired by replication in {pairs:,} of {cases:,} cases, else independent"
    names = [side.source.arrays.folder.location for side in (ours, theirs)]
    remarks = " ".join(
        [*_remarks(ours, theirs, pairs, cases, same), *_cautions(ours, theirs, chosen)]
    )
    return found.assign_attrs(compared=names, pairing=pairing, remarks=remarks)


def _of_pair(measure: Measure) -> Measure:
    """Return a measure's paired form: the mean difference between method and reference.

    A measure that exists only for pairs is returned as it is.
    """

    def difference(pair: PairedWindow) -> np.ndarray:
        ours, theirs = (as_numbers(w.of(measure.series)) for w in (pair.method, pair.reference))
        return ours - theirs

    return (
        measure if measure.compared == "only" else replace(measure, series=difference, reduce=mean)
    )


def _differences(
    pair: PairedSample,
    measures: list[Measure],
    aligned: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> BoxSummary:
    """Compute the measures of a pair. `aligned` puts the reference on the method's axes."""

    def status(window: PairedWindow) -> np.ndarray:
        """Return each pair's status: not wanted, failed or pending if either is, else ok."""
        codes = (NOT_WANTED, FAILED, PENDING)
        either = [(window.method.status == x) | (window.reference.status == x) for x in codes]
        return np.select(either, codes, OK)

    wanted, sides = (
        applicable(pair.method, measures),
        (pair.method.presence, pair.reference.presence),
    )
    with np.errstate(all="ignore"):
        counts, found = count_statuses(pair, status, wanted.values()), evaluate(pair, wanted)
    derived = {
        name: (sides[0].derived(kind) | aligned(sides[1].derived(kind)))[..., 0]
        for kind, name in DERIVED.items()
    }
    return BoxSummary(pair.method.box, found, counts | derived, {})


def _in_common(ours: Side, theirs: Side) -> tuple[Side, Side]:
    """Narrow both sides to the labels that they share, in our order."""
    places = " and ".join(side.source.arrays.folder.location for side in (ours, theirs))
    dims, their_dims = (list(side.selection.positions) for side in (ours, theirs))
    if sorted(dims) != sorted(their_dims):
        raise UsageError(
            f"{places} cannot be compared: one has the dimensions {', '.join(dims)}, and the "
            f"other {', '.join(their_dims)}"
        )
    shared = {}
    for dim in dims:
        own, others = _levels(ours, dim), set(_levels(theirs, dim))
        shared[dim] = [level[0] for level in own if level in others]
        if not shared[dim]:
            what = dim if dim in ("method", "estimand", "scenario") else f"level of {dim}"
            raise UsageError(f"{places} have no {what} in common")
    first, second = (x._replace(selection=Selection(x.manifest, shared)) for x in (ours, theirs))
    return first, second


def _levels(side: Side, dim: str) -> list[tuple[str, frozenset[tuple[str, str]]]]:
    """Return each chosen label. A scenario's comes with its columns, since a name may be reused."""
    columns = [x for x in side.manifest.columns if x["dim"] == dim != "method"]
    return [
        (label, frozenset((x["name"], x["labels"].get(label, "")) for x in columns))
        for label in side.selection.labels(dim)
    ]


def _share_streams(ours: Manifest, theirs: Manifest) -> bool:
    """Tell whether two cubes have the same random streams. An import has none."""
    keys = [(x.seed, x.stream_version, x.batch) for x in (ours, theirs)]
    return keys[0] == keys[1] and not any("imported" in x.about for x in (ours, theirs))


def _same_data(ours: Side, theirs: Side) -> dict[str, list[bool]]:
    """Tell for each chosen level of each factor, and each method, whether the data are the same.

    They are if the streams, the code that makes the data and the objects behind the levels are.
    """
    first, second = ours.manifest, theirs.manifest
    is_itself = _location(ours.source.arrays.folder) == _location(theirs.source.arrays.folder)

    def agree(key: str) -> bool:
        return first.fingerprints.get(key) == second.fingerprints.get(key)

    def same_level(dim: str, label: str) -> bool:
        streams = {x.stream_names.get(dim, {}).get(label, label) for x in (first, second)}
        return len(streams) == 1 and agree(f"level:{dim}={label}")

    # A cube of release 0.2 does not say which setup and shared values its data depend on.
    inputs = [f"input:{name}" for name in first.about.get("data_inputs", ())] or [
        key for key in first.fingerprints if key.startswith("input:") and "\n" not in key
    ]
    whole = _share_streams(first, second) and all(map(agree, inputs))
    found = {
        dim: [same_level(dim, label) for label in ours.selection.labels(dim)]
        for dim in first.labels
    }
    return found | {"method": [whole or is_itself] * len(ours.selection.positions["method"])}


def _location(folder: Folder) -> Any:
    """Return a folder's location in a form that can be compared."""
    return folder.path.resolve() if isinstance(folder, LocalFolder) else folder.location.rstrip("/")


def _paired(ours: Side, theirs: Side, same: dict[str, list[bool]]) -> xr.Dataset:
    """Return the differences where the data are the same. The rest is blank."""
    measures = [
        _of_pair(x)
        for x in measures_of(ours.source.arrays, compared=True)
        if not {*x.needs.keys}.isdisjoint(theirs.manifest.variables)
    ]
    their_dims = [*theirs.manifest.labels, "method"]
    order = [their_dims.index(dim) for dim in same]
    replications = range(min(ours.manifest.replications, theirs.manifest.replications))
    estimands = np.zeros(len(ours.manifest.estimands or [0]), dtype=int)
    estimands[ours.selection.estimands] = theirs.selection.estimands

    def task(boxes: tuple[Box, Box]) -> BoxSummary:
        their_box = tuple(boxes[1][order.index(axis)] for axis in range(len(order)))
        first = Sample(ours.source, boxes[0], replications)
        second = Sample(theirs.source, their_box, replications)
        pair = _AcrossCubes(first, second, order, estimands)
        return _differences(pair, measures, pair.aligned)

    parts = (part for _, part in map_regions(task, _boxes(ours, theirs, same)))
    builder = collect(ours.source, measures, parts)
    return ours.selection.apply(builder.dataset(ours.manifest.null_mask()))


def _boxes(ours: Side, theirs: Side, same: dict[str, list[bool]]) -> Iterator[tuple[Box, Box]]:
    """Yield each box of ours that is paired, with the box of the same cells in the other cube."""
    axes = []
    for dim, flags in same.items():
        places = zip(ours.selection.positions[dim], theirs.selection.positions[dim], strict=True)
        pairs = enumerate(sorted(itertools.compress(places, flags)))
        # Within a run, both positions go up by one.
        runs = itertools.groupby(pairs, lambda x: (x[1][0] - x[0], x[1][1] - x[1][0]))
        axes.append([([x[1][0] for x in run], shift) for (_, shift), run in runs])
    for chosen in itertools.product(*axes):
        positions, shifts = zip(*chosen, strict=True)
        for box in ours.source.boxes(positions):
            moved = zip(box, shifts, strict=True)
            yield box, tuple(slice(x.start + shift, x.stop + shift) for x, shift in moved)


class _AcrossCubes(PairedSample):
    """A paired sample from two cubes, which may order their factors and estimands differently."""

    def __init__(
        self, method: Sample, reference: Sample, order: Sequence[int], estimands: np.ndarray
    ) -> None:
        super().__init__(method, reference)
        reference.parts = method.parts  # their chunks may differ too
        self._order, self._estimands = order, estimands

    def windows(self) -> Iterator[PairedWindow]:
        for pair in super().windows():
            yield PairedWindow(pair.method, _Aligned(pair.reference, self))  # type: ignore[arg-type]

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """Put the other cube's values on our axes."""
        axes = len(self._order)
        values = values.transpose(*self._order, *range(axes, values.ndim))
        return values.take(self._estimands, axes) if values.shape[axes] > 1 else values


class _Aligned:
    """A window of the second cube, with its status and series put on the first cube's axes."""

    def __init__(self, window: Window, pair: _AcrossCubes) -> None:
        self._window, self._aligned = window, pair.aligned
        self.status = pair.aligned(window.status)

    def of(self, series: Series) -> np.ndarray:
        return self._aligned(as_numbers(self._window.of(series)))


def _independent(
    template: xr.Dataset, ours: xr.Dataset, theirs: xr.Dataset
) -> Iterator[tuple[str, xr.Variable]]:
    """Yield the template's variables for two independent runs, whose variances add."""

    def both(name: str) -> tuple[Any, Any]:
        return ours[name].variable, theirs[name].variable

    for name in map(str, template):
        if f"{name}_mcse" in template and name in ours and name in theirs:
            (first, second), errors = both(name), both(f"{name}_mcse")
            yield name, first - second
            yield f"{name}_mcse", np.hypot(*errors)
            yield count_name(name), np.minimum(*both(count_name(name)))
    if "relative_precision_mcse" in template:
        (first, second), errors = both("empirical_se"), both("empirical_se_mcse")
        ratio = (second / first) ** 2
        yield "relative_precision", 100 * (ratio - 1)
        yield (
            "relative_precision_mcse",
            200 * ratio * np.hypot(errors[0] / first, errors[1] / second),
        )
        yield "n_relative_precision", np.minimum(*both("n_empirical_se"))
    wanted = np.minimum(
        *(x.n_ok.variable + x.n_failed.variable + x.n_pending.variable for x in (ours, theirs))
    )
    yield "n_ok", np.minimum(*both("n_ok"))
    for name in ("n_failed", "n_pending"):
        yield name, np.maximum(*both(name)) * (wanted > 0)
    for name in DERIVED.values():
        if name in template:
            yield name, np.logical_or(*both(name)) if name in theirs else ours[name].variable


def _remarks(
    ours: Side, theirs: Side, pairs: int, cases: int, same: dict[str, list[bool]]
) -> Iterator[str]:
    """Yield the sentences that say how the errors of a comparison were found."""
    first, second = ours.manifest, theirs.manifest
    if pairs:
        where = " where is_paired is true" * (pairs < cases)
        yield f"They saw the same data{where}, so errors are paired over the replications of both."
    if pairs < cases:
        yield f"{'Elsewhere t' if pairs else 'T'}hey saw different data, so errors are independent."
        if first.replications != second.replications:
            yield f"They hold {first.replications:,} and {second.replications:,} replications."
        if _share_streams(first, second) and not all(map(all, same.values())):
            yield (
                "That is approximate: the code or values behind the data differ, but the seed is "
                "the same, which can correlate them. Another seed makes it exact."
            )


def _cautions(ours: Side, theirs: Side, chosen: Selection) -> Iterator[str]:
    """Yield a sentence on each thing, other than the methods, in which two cubes differ."""
    first, second = ours.manifest, theirs.manifest
    for dim in chosen.positions:
        kept = set(ours.selection.labels(dim))
        if lost := [label for label in chosen.labels(dim) if label not in kept]:
            more = f" and {len(lost) - 3:,} more" * (len(lost) > 3)
            yield f"Left out, as not the same in both: {dim} = {', '.join(lost[:3])}{more}."
    if first.confidence_level != second.confidence_level:
        yield f"Their confidence levels are {first.confidence_level} and {second.confidence_level}."
    truths = {x.fingerprints.get("input:truth") for x in (first, second)}
    if len(truths - {None}) > 1 and first.format_version == second.format_version:
        yield "Their truths are defined differently, which can move bias and coverage."
    for side in (ours, theirs):
        if accepted := [x for run in side.manifest.runs for x in run.get("accepted_changes") or ()]:
            yield (
                f"{side.source.arrays.folder.location} keeps results from before a change to "
                f"{accepted[-1]}, so they may have seen other data than its study now makes."
            )
