"""Measures as a labelled Dataset: their names, dimensions and coordinates."""

import json
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lostat.cube.format.layout import column_values, coordinates
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK, PENDING
from lostat.cube.measures.catalog import Measure
from lostat.cube.measures.sample import Box, Source

COUNTS = {"n_ok": OK, "n_failed": FAILED, "n_pending": PENDING}
DERIVED = {"interval": "derived_interval", "test": "derived_test"}

Variables = dict[str, tuple[Sequence[str], np.ndarray]]


class Found(NamedTuple):
    """A measure, its Monte Carlo error, and the number of replications behind it."""

    value: np.ndarray
    error: np.ndarray
    n: np.ndarray


def count_name(measure: str) -> str:
    """Return the name of the variable that counts a measure's replications."""
    return f"n_{measure}"


def free_name(name: str, taken: Container[str]) -> str:
    """Return a name for one of our variables, with underscores added until it is not taken."""
    while name in taken or f"{name}_mcse" in taken:
        name += "_"
    return name


class Builder:
    """Collects a summary's arrays box by box, and turns them into a Dataset."""

    def __init__(self, source: Source, measures: Sequence[Measure]) -> None:
        self._source, self._manifest = source, source.arrays.manifest
        results = source.arrays.specs["status"].shape[:-1]
        estimands = self._manifest.estimands
        self.shape = (*results, len(estimands) if estimands else 1)
        self._found = {measure: self._blank(measure) for measure in measures}
        self.plain: dict[str, np.ndarray] = {name: np.zeros(results, np.int64) for name in COUNTS}
        self.plain |= {name: np.zeros(self.shape, bool) for name in DERIVED.values()}
        self.shares: dict[str, tuple[list[str], Found]] = {}

    def add(self, measure: Measure, box: Box, found: Found) -> None:
        """Put one box of a measure in its place."""
        if measure not in self._found:
            self._found[measure] = self._blank(measure)
        for whole, part in zip(self._found[measure], found, strict=True):
            whole[box] = part

    def dataset(self, null: np.ndarray | None) -> xr.Dataset:
        """Return the measures with their errors and counts, as a labelled Dataset."""
        manifest = self._manifest
        dims = [*manifest.labels, "method"]
        taken = {*dims, *(column["name"] for column in manifest.columns), *COUNTS, *self.shares}
        variables: Variables = {}

        def put(name: str, values: np.ndarray, by_estimand: bool, last: Sequence[str] = ()) -> None:
            """Add a variable and reserve its name, dropping the estimand axis if it has none."""
            taken.add(name)
            if by_estimand and manifest.estimands is not None:
                variables[name] = [*dims, "estimand", *last], values
            else:
                variables[name] = [*dims, *last], values.take(0, axis=len(dims))

        counts, errorless = [], {x.name for x in self._found if not x.has_error}
        named = [
            (x.name, found, x.by_estimand, ["significance_level"] * x.by_level)
            for x, found in self._found.items()
        ]
        named += [(f"share_{key}", found, True, [key]) for key, (_, found) in self.shares.items()]
        for name, found, by_estimand, last in named:
            name = free_name(name, taken)
            put(name, found.value, by_estimand, last)
            if name not in errorless:
                put(f"{name}_mcse", found.error, by_estimand, last)
            counts.append((count_name(name), found.n, by_estimand))
        variables |= {name: (dims, self.plain[name]) for name in COUNTS}
        if null is not None:
            variables["is_null"] = [*dims[:-1], "estimand"][: null.ndim], null
        for name, n, by_estimand in counts:
            put(free_name(name, taken), n, by_estimand)
        for name in DERIVED.values():
            if "standard_error" in manifest.variables:
                put(free_name(name, taken), self.plain[name], True)
        for key, (texts, _) in self.shares.items():
            variables[key] = [key], np.array(texts, dtype=object)
        return as_dataset(self._source, variables)

    def _blank(self, measure: Measure) -> Found:
        shape = (*self.shape, *[len(self._source.levels)] * measure.by_level)
        return Found(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(self.shape, np.int64))


def as_dataset(source: Source, variables: Mapping[str, Any]) -> xr.Dataset:
    """Give variables their coordinates and the study's attributes."""
    manifest = source.arrays.manifest
    values = coordinates(manifest) | {"significance_level": np.array(source.levels)}
    dims = dict.fromkeys(dim for dims, _ in variables.values() for dim in dims)
    coords = {dim: values[dim] for dim in dims if dim in values}
    coords |= {name: x for name, x in column_values(manifest).items() if x[0] in dims}
    attributes = describe(manifest) | ({"without_warnings": 1} if source.without_warnings else {})
    return xr.Dataset(variables, coords, attributes)


def describe(manifest: Manifest) -> dict[str, Any]:
    """Return the attributes that label a Dataset taken from a cube."""
    attributes: dict[str, Any] = {"study": manifest.study, "seed": manifest.seed}
    if manifest.confidence_level is not None:
        attributes["confidence_level"] = manifest.confidence_level
    if manifest.alpha is not None:
        attributes["alpha"] = manifest.alpha
    if manifest.region:
        attributes["region"] = json.dumps(manifest.region)
    if manifest.families:  # as two lists, which netCDF can hold
        attributes["varied_methods"] = list(manifest.families)
        attributes["families"] = list(manifest.families.values())
    return attributes
