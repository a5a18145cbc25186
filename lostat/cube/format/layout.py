"""Which arrays a manifest implies: their paths, dimensions, shapes and chunks."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import numpy as np

from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import PENDING, SIGNIFICANCE_LEVELS, coordinate

MESSAGES, SECONDS = "log/messages", "log/seconds"
_COORDINATE_CHUNK = 2**18


@dataclass(frozen=True)
class ArraySpec:
    """One array of a cube. A coordinate has its `values`; others are filled as results come."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"
    values: Any = field(default=None, compare=False)

    @property
    def fill(self) -> Any:
        return {"int8": PENDING, "int64": 0, "bool": False, "str": ""}.get(self.dtype, np.nan)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each dimension."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True))

    def positions(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.grid))

    def key(self, position: Sequence[int]) -> str:
        return ".".join([f"{self.path}/c", *map(str, position)])

    def region(self, position: Sequence[int]) -> tuple[slice, ...]:
        """Return the part of the array that a chunk holds."""
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(position, self.chunks, self.shape, strict=True)
        )


def choose_chunks(methods: int, replications: int, estimands: int) -> tuple[int, int]:
    """Return a new cube's chunk length along `method` and along `replication`."""
    return min(methods, 8), min(max(_power_of_two(replications), 2048), longest_chunk(estimands))


def longest_chunk(estimands: int) -> int:
    """Return the most replications that a chunk holds."""
    return max(16384 // _power_of_two(estimands), 64)


def choose_trial_chunks(points: int, parameters: int) -> list[int]:
    """Return the chunk lengths along `replication`, `trial_point` and `trial_parameter`."""
    points = _power_of_two(points)
    return [min(max(2**17 // (points * parameters), 1), 128), points, parameters]


def trials_group(method: str) -> str:
    """Return the path of a method's trial points. Any name becomes one harmless folder."""
    name = quote(method, safe="")
    if not name[0].isalnum() or name == "zarr.json" or len(name) > 100:
        name = "method-" + hashlib.sha256(method.encode()).hexdigest()[:16]
    return f"trials/{name}"


def coordinates(manifest: Manifest) -> dict[str, Any]:
    """Return the values along every labelled dimension."""
    values: dict[str, Any] = {
        factor["name"]: coordinate(factor["kind"], factor["labels"]) for factor in manifest.factors
    }
    values["method"] = coordinate("str", manifest.methods)
    values["replication"] = range(manifest.replications)
    values["significance_level"] = np.array(SIGNIFICANCE_LEVELS)
    values["trial_limit"] = coordinate("str", ["low", "high"])
    if manifest.estimands is not None:
        values["estimand"] = coordinate("str", manifest.estimands)
    return values


def array_specs(manifest: Manifest) -> dict[str, ArraySpec]:
    """Return every array of the cube, coordinates included, by path."""
    values = coordinates(manifest)
    specs = [*_results(manifest), *_trials(manifest), *_summary(manifest, values)]
    found = {spec.path: spec for spec in specs}
    for spec in specs:
        group = spec.path[: spec.path.rfind("/") + 1]
        for dim, size in zip(spec.dims, spec.shape, strict=True):
            if dim in values and group + dim not in found:
                found[group + dim] = _coordinate(group, dim, values[dim][:size])
    return found


def group_paths(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """Return the groups below the root, each with its attributes."""
    groups: dict[str, dict[str, Any]] = {"log": {}, "trials": {}}
    for method, trials in manifest.trials.items():
        groups[trials_group(method)] = {"method": method, "parameter_names": trials["names"]}
    return groups | ({"summary": {}} if manifest.summary else {})


def _results(manifest: Manifest) -> Iterator[ArraySpec]:
    cell = [(name, len(labels), 1) for name, labels in manifest.labels.items()]
    axes = {
        "method": ("method", len(manifest.methods), manifest.method_chunk),
        "replication": ("replication", manifest.replications, manifest.replication_chunk),
    }
    count = len(manifest.estimands or ())
    estimand = [("estimand", count, count)] if count else []
    each = [*cell, *axes.values()]
    yield _spec("status", each, "int8")
    for name in manifest.variables:
        yield _spec(name, each + estimand)
    if not manifest.truth_varies_by:
        cell = [(*axis[:2], step) for axis, step in zip(cell, manifest.truth_chunks, strict=True)]
    yield _spec("truth", [*cell, *(axes[dim] for dim in manifest.truth_varies_by), *estimand])
    yield _spec(SECONDS, each, "float32")
    yield _spec(MESSAGES, each, "str")


def _trials(manifest: Manifest) -> Iterator[ArraySpec]:
    for method, trials in manifest.trials.items():
        group, chunks = trials_group(method), trials["chunks"]
        each = [
            *((name, len(labels), 1) for name, labels in manifest.labels.items()),
            ("replication", min(manifest.keep_trials, manifest.replications), chunks[0]),
            ("trial_point", trials["points"], chunks[1]),
        ]
        last = {
            "trial_parameters": [("trial_parameter", trials["parameters"], chunks[2])],
            "trial_quantiles": [("trial_limit", 2, 2)],
            "trial_tail_probability": [],
        }
        for name in trials["variables"]:
            yield _spec(f"{group}/{name}", each + last[name])


def _summary(manifest: Manifest, values: dict[str, Any]) -> Iterator[ArraySpec]:
    for name, (dims, dtype) in (manifest.summary or {}).get("variables", {}).items():
        yield _spec(f"summary/{name}", [(d, len(values[d]), len(values[d])) for d in dims], dtype)


def _spec(path: str, axes: Sequence[tuple[str, int, int]], dtype: str = "float64") -> ArraySpec:
    dims, shape, chunks = zip(*axes, strict=True) if axes else ((), (), ())
    return ArraySpec(path, dims, shape, chunks, dtype)


def _coordinate(group: str, dim: str, values: Any) -> ArraySpec:
    dtype = "int64" if isinstance(values, range) else str(values.dtype).replace("object", "str")
    chunks = (min(len(values), _COORDINATE_CHUNK),)
    return ArraySpec(group + dim, (dim,), (len(values),), chunks, dtype, values)


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()
