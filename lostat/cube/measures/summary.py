"""Summaries, box by box, in memory that does not grow with the replications."""

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from lostat.core.errors import DamagedCubeError
from lostat.cube.measures import adjusted, catalog, shares
from lostat.cube.measures.boxes import (
    BoxSummary,
    Spread,
    measures_of,
    summarize_all,
    summarize_here,
)
from lostat.cube.measures.catalog import Measure
from lostat.cube.measures.datasets import Builder, as_dataset
from lostat.cube.measures.sample import Box, Source
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.writer import CubeWriter

# Raise this when a measure is corrected: older stored summaries are then recomputed.
SUMMARY_VERSION = 5


def summarize(
    source: Source,
    selection: Selection,
    null: np.ndarray | None = None,
    parts: Iterable[BoxSummary] | None = None,
) -> xr.Dataset:
    """Compute every measure of a selection. `null` replaces the study's null cells."""
    null = source.arrays.manifest.null_mask() if null is None else null
    parts = summarize_here(source, source.boxes(selection.axes)) if parts is None else parts
    builder = collect(source, measures_of(source.arrays), parts)
    if null is not None:
        with np.errstate(all="ignore"):
            power = adjusted.adjusted_power(source, selection.axes, null)
        builder.add(catalog.ADJUSTED_POWER, (), power)
    return selection.apply(builder.dataset(null))


def store_summary(
    writer: CubeWriter, known: Iterable[BoxSummary] = (), spread: Spread | None = None
) -> xr.Dataset:
    """Return the summary, computing and storing it unless the stored one is current.

    `known` has the parts that are already computed. `spread` runs the rest on workers.
    """
    stored = stored_summary(writer.arrays)
    if stored is not None:
        return stored
    writer.about_to_change()
    source, everything = Source(writer.arrays), Selection(writer.manifest, {})
    summary = summarize(source, everything, parts=summarize_all(source, known, spread))
    texts = [dim for dim in summary.dims if dim in writer.manifest.text_variables]
    variables = {str(x): (summary[x].dims, summary[x].to_numpy()) for x in (*summary, *texts)}
    writer.store_summary(variables, SUMMARY_VERSION)
    return summary


def stored_summary(arrays: Arrays, only: Container[str] | None = None) -> xr.Dataset | None:
    """Return the `summary` group, or some of it, if this release would compute the same."""
    entry = arrays.manifest.summary
    if entry is None or entry["version"] != SUMMARY_VERSION:
        return None
    if any(x.name not in entry["variables"] for x in catalog.MEASURES if _in_every_summary(x)):
        return None
    try:
        variables = {
            name: (dims, arrays.read(f"summary/{name}"))
            for name, (dims, _) in entry["variables"].items()
            if only is None or name in only
        }
    except DamagedCubeError:  # a run that starts removes the group
        return None
    return as_dataset(Source(arrays), variables)


def _in_every_summary(measure: Measure) -> bool:
    """Tell whether a summary has a measure, even if no method gives what it needs."""
    return measure.compared != "only" and measure.needs != catalog.STANDARD_ERROR


def collect(source: Source, measures: Sequence[Measure], parts: Iterable[BoxSummary]) -> Builder:
    """Put the parts of a summary together."""
    builder = Builder(source, measures)
    texts: Mapping[str, list[tuple[Box, shares.Tally]]] = {
        key: [] for key in source.arrays.manifest.text_variables
    }
    for part in parts:
        for place, found in part.measures.items():
            builder.add(measures[place], part.box, found)
        for name, values in part.plain.items():
            builder.plain[name][part.box] = values
        for key, tally in part.texts.items():
            texts[key].append((part.box, tally))
    for key, tallies in texts.items():
        if joined := shares.joined(tallies, builder.shape):
            builder.shares[key] = joined
    return builder
