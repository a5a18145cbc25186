"""Summaries as Dask tasks over the stored chunks, in memory that does not grow with them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lostat.cube.format.layout import SECONDS, coordinates
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK, PENDING, SIGNIFICANCE_LEVELS
from lostat.cube.measures import ranked
from lostat.cube.measures.formulas import Estimate, Moments, measures, series
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import map_windows, read_window
from lostat.cube.store.writer import CubeWriter

# Raise this when a measure is added or corrected: older stored summaries are then recomputed.
SUMMARY_VERSION = 3
COUNTS = {"n_ok": OK, "n_failed": FAILED, "n_pending": PENDING}


def summarize(
    arrays: Arrays, levels: Sequence[float] = SIGNIFICANCE_LEVELS, null: np.ndarray | None = None
) -> xr.Dataset:
    """Compute every measure from the stored results. `null` replaces the study's null cells."""
    manifest, dims = arrays.manifest, [*arrays.manifest.labels, "method"]
    shape = (*manifest.cell_shape, len(manifest.methods), len(manifest.estimands or "1"))
    moments: dict[str, Moments] = defaultdict(partial(Moments.empty, shape))
    nulls = null_variable(manifest) if null is None else {"is_null": (dims[:-1], null)}
    with np.errstate(all="ignore"):
        for window, tallies in map_windows(arrays, partial(_tally, arrays, levels)):
            for name, part in tallies.items():
                moments[name].absorb(window[:-1], part)
        further = dict(ranked.interval_measures(arrays, moments))
        tested = moments[f"rejected {levels[0]!r}"].n
        if nulls and tested.any():
            is_null = nulls["is_null"][1]
            further["adjusted_power"] = ranked.adjusted_power(arrays, tested, is_null, levels)
        first = measures(moments, manifest.variables, levels)
        found = [(name, further.pop(name, estimate)) for name, estimate in first]
        variables = label_measures(manifest, dims, [*found, *further.items()])
        covered, ok, failed = moments["covered"], moments["n_ok"].n, moments["n_failed"].n
        tried = np.where((covered.n > 0) | (ok == 0), covered.n + failed, 0)
        variables["coverage_with_failures"] = _labelled(manifest, dims, covered.total / tried)
        variables["seconds"] = dims, moments["seconds"].mean[..., 0]
    for name in COUNTS:
        variables[name] = dims, moments[name].n[..., 0].astype(np.int64)
    return as_dataset(manifest, variables | nulls, levels)


def store_summary(writer: CubeWriter) -> xr.Dataset:
    """Compute the summary and write the `summary` group, unless it is there and current."""
    stored = stored_summary(writer.arrays)
    if stored is not None:
        return stored
    writer.about_to_change()
    summary = summarize(writer.arrays)
    variables = {str(name): (x.dims, x.to_numpy()) for name, x in summary.data_vars.items()}
    writer.store_summary(variables, SUMMARY_VERSION)
    return summary


def stored_summary(arrays: Arrays) -> xr.Dataset | None:
    """Return the `summary` group, if this release would compute the same."""
    entry = arrays.manifest.summary
    if entry is None or entry["version"] != SUMMARY_VERSION:
        return None
    variables = {
        name: (dims, arrays.read(f"summary/{name}"))
        for name, (dims, _) in entry["variables"].items()
    }
    return as_dataset(arrays.manifest, variables, SIGNIFICANCE_LEVELS)


def describe(manifest: Manifest) -> dict[str, Any]:
    """Return the attributes that label a Dataset taken from a cube."""
    attributes = {"study": manifest.study, "seed": manifest.seed}
    if manifest.confidence_level is not None:
        attributes["confidence_level"] = manifest.confidence_level
    return attributes


def _tally(arrays: Arrays, levels: Sequence[float], window: Region) -> dict[str, Moments]:
    status, values = read_window(arrays, window)
    truth = values.pop("truth")
    seconds = np.where(np.isin(status, (OK, FAILED)), arrays.read(SECONDS, window), np.nan)
    with np.errstate(all="ignore"):
        found = {name: Moments.of(each) for name, each in series(values, truth, levels)}
        found["seconds"] = Moments.of(seconds[:, None].astype(np.float64))
    for name, code in COUNTS.items():
        count = (status == code).sum(axis=1)[:, None]
        found[name] = Moments(count, count, np.zeros_like(count))
    return found


def label_measures(
    manifest: Manifest, dims: list[str], found: Iterable[tuple[str, Estimate]]
) -> dict[str, Any]:
    """Name each measure and its error. Their axes are `dims`, estimands, and perhaps levels."""
    variables: dict[str, Any] = {}
    for name, (value, error) in found:
        while any(n in variables or n in dims for n in (name, f"{name}_mcse")):
            name += "_"  # the mean of a user's key, such as "length", gives way
        variables[name] = _labelled(manifest, dims, value)
        variables[f"{name}_mcse"] = _labelled(manifest, dims, error)
    return variables


def null_variable(manifest: Manifest) -> dict[str, Any]:
    """Return `is_null`, if the study says in which cells a rejection rate is a size."""
    if manifest.null_cells is None:
        return {}
    null = np.zeros(manifest.cell_shape, dtype=bool)
    for cell in manifest.null_cells:
        null[tuple(cell)] = True
    return {"is_null": (list(manifest.labels), null)}


def as_dataset(
    manifest: Manifest, variables: dict[str, Any], levels: Sequence[float]
) -> xr.Dataset:
    """Give variables their coordinates and the study's attributes."""
    values = coordinates(manifest) | {"significance_level": np.array(levels)}
    dims = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims)
    return xr.Dataset(variables, {dim: values[dim] for dim in dims}, describe(manifest))


def _labelled(
    manifest: Manifest, dims: list[str], values: np.ndarray
) -> tuple[list[str], np.ndarray]:
    last = ["significance_level"] * (values.ndim - len(dims) - 1)
    if manifest.estimands is None:
        return dims + last, np.asarray(values.take(0, axis=len(dims)))
    return [*dims, "estimand", *last], values
