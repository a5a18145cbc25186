"""Which arrays a manifest implies: their paths, dimensions, shapes and chunks."""

import hashlib
import itertools
import math
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote

import numpy as np

from lostat.cube.format.manifest import Manifest, extra_coordinates
from lostat.cube.format.names import PENDING, coordinate

MESSAGES, SECONDS = "log/messages", "log/seconds"
CONTENTS = "log/lostat_contents"
_COORDINATE_CHUNK = 2**18
# Beyond this many cells, small ones share a chunk of about this many values.
_FEW_CELLS, _SHARED_CHUNK = 32, 2**15


@dataclass(frozen=True)
class ArraySpec:
    """One array of a cube. A coordinate has its `values`; others are filled as results come."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"
    values: Any = field(default=None, compare=False)
    folder: str = ""  # where it differs from the path

    @property
    def place(self) -> str:
        """The array's folder in the store."""
        return self.folder or self.path

    @property
    def fill(self) -> Any:
        """The value that stands where there is no result."""
        if self.dtype.startswith("float"):
            return np.nan
        return {"int8": PENDING, "bool": False, "str": ""}.get(self.dtype, 0)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each dimension."""
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True))

    def positions(self) -> Iterator[tuple[int, ...]]:
        """Yield the index of every chunk."""
        return itertools.product(*map(range, self.grid))

    def key(self, position: Sequence[int]) -> str:
        """Return the file name of a chunk."""
        return ".".join([f"{self.place}/c", *map(str, position)])

    def beside(self, position: tuple[int, ...]) -> tuple[int, ...]:
        """Return the index of this array's chunk that matches a chunk of `status`."""
        return position + (0,) * (len(self.dims) - len(position))

    def region(self, position: Sequence[int]) -> tuple[slice, ...]:
        """Return the part of the array that a chunk holds."""
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(position, self.chunks, self.shape, strict=True)
        )


def new_manifest(
    study: str,
    factors: list[dict[str, Any]],
    methods: list[str],
    replications: int,
    estimands: list[str] | None = None,
    **fields: Any,
) -> Manifest:
    """Return the manifest of a new cube, with chunks that suit its size."""
    known: dict[str, Any] = {"seed": 0, "stream_version": 1, "confidence_level": None} | fields
    shape = [len(factor["labels"]) for factor in factors]
    return Manifest(
        study=study,
        factors=factors,
        methods=methods,
        replications=replications,
        estimands=estimands,
        **known | choose_chunks(shape, len(methods), replications, estimands),
    )


def choose_chunks(
    cell_shape: Sequence[int], methods: int, replications: int, estimands: list[str] | None
) -> dict[str, Any]:
    """Return the fields of a manifest that lay out its chunks."""
    width, methods = len(estimands) if estimands else 1, min(methods, 8)
    length = max(_power_of_two(replications), 16)
    room = _SHARED_CHUNK // (methods * length * width)
    if math.prod(cell_shape) <= _FEW_CELLS or room < 2:
        room, length = 1, max(length, 2048)
    return {
        "cell_chunks": share_chunks(cell_shape, room),
        "method_chunk": methods,
        "replication_chunk": min(length, longest_chunk(width)),
        "truth_chunks": list(cell_shape),
    }


def share_chunks(cell_shape: Sequence[int], room: int) -> list[int]:
    """Return a chunk's length along each factor, so that it holds `room` cells at most."""
    lengths: list[int] = []
    for size in reversed(cell_shape):  # cells are run with the last factor changing fastest
        lengths.insert(0, math.ceil(size / math.ceil(size / room)))
        room //= lengths[0]
    return lengths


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
    values["significance_level"] = np.array(manifest.significance_levels)
    values["trial_limit"] = coordinate("str", ["low", "high"])
    if manifest.estimands is not None:
        values["estimand"] = coordinate(manifest.estimand_kind, manifest.estimands)
    return values


def column_values(manifest: Manifest) -> dict[str, tuple[str, np.ndarray]]:
    """Return (dimension, values), by name, for each scenario column and method setting."""
    levels, found = manifest.all_labels, {}
    for column in manifest.columns:
        kind, labels = column["kind"], [column["labels"].get(x) for x in levels[column["dim"]]]
        if None in labels:
            kind, blank = ("float", "nan") if kind in ("int", "float") else ("str", "")
            labels = [blank if label is None else label for label in labels]
        found[column["name"]] = column["dim"], coordinate(kind, labels)
    return found


def array_specs(manifest: Manifest) -> dict[str, ArraySpec]:
    """Return every array of the cube, coordinates included, by path."""
    values, columns = coordinates(manifest), column_values(manifest)
    specs = [*_results(manifest), *_trials(manifest), *_summary(manifest, values)]
    found = {spec.path: spec for spec in specs}
    for spec in specs:
        group = spec.path[: spec.path.rfind("/") + 1]
        for dim, size in zip(spec.dims, spec.shape, strict=True):
            if dim in values and group + dim not in found:
                found[group + dim] = _coordinate(group + dim, dim, values[dim][:size])
    for group in ("", "summary/") if manifest.summary else ("",):
        for name, (dim, column) in columns.items():
            found.setdefault(group + name, _coordinate(group + name, dim, column))
    if not manifest.folders:
        return found
    return {
        path: spec
        if (folder := folder_of(manifest, path)) == path
        else replace(spec, folder=folder)
        for path, spec in found.items()
    }


def group_paths(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """Return the groups below the root, each with its attributes."""
    groups: dict[str, dict[str, Any]] = {"log": {}, "trials": {}}
    for method, trials in manifest.trials.items():
        groups[trials_group(method)] = {"method": method, "parameter_names": trials["names"]}
    return groups | ({"summary": extra_coordinates(manifest)} if manifest.summary else {})


def folder_of(manifest: Manifest, path: str) -> str:
    """Return where an array or a group lies in the store."""
    group, _, name = path.rpartition("/")
    name = manifest.folders.get(path, name)
    return f"{folder_of(manifest, group)}/{name}" if group else name


def kept_apart(new: Manifest, old: Manifest | None) -> Manifest:
    """Return `new` with a distinct folder for each path that differs from another only by case.

    A disk that ignores case would mix them up. What is stored already stays where it is.
    """
    specs = array_specs(new)
    labelled = [path for path, spec in specs.items() if spec.values is not None]
    paths = list(
        dict.fromkeys([*group_paths(new), "summary", "status", "truth", *labelled, *specs])
    )
    stored = {*group_paths(old), *array_specs(old)} & set(paths) if old else set()
    folders = {path: name for path, name in new.folders.items() if path in stored}
    taken = {_folded(path) for path in stored} | {"zarr.json"}
    for path in paths:
        if path not in stored and _folded(path) in taken:
            name = path.rpartition("/")[2]
            folders[path] = f"lostat_{name}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        taken.add(_folded(path))
    return replace(new, folders=folders)


def _folded(path: str) -> str:
    """Return a path as a disk that ignores case would see its last part."""
    group, slash, name = path.rpartition("/")
    return group + slash + unicodedata.normalize("NFD", name).casefold()


def _results(manifest: Manifest) -> Iterator[ArraySpec]:
    """Yield the arrays that have a value for each result, and the truth."""
    steps = manifest.cell_chunks or [1] * len(manifest.factors)
    cell = list(zip(manifest.labels, manifest.cell_shape, steps, strict=True))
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
    for name in manifest.text_variables:
        yield _spec(name, each + estimand, "str")
    if not manifest.truth_varies_by:
        cell = [(*axis[:2], step) for axis, step in zip(cell, manifest.truth_chunks, strict=True)]
    yield _spec("truth", [*cell, *(axes[dim] for dim in manifest.truth_varies_by), *estimand])
    yield _spec(SECONDS, each, "float32")
    yield _spec(MESSAGES, each, "str")
    if manifest.format_version > 1:
        yield _spec(CONTENTS, each, "int64")


def _trials(manifest: Manifest) -> Iterator[ArraySpec]:
    """Yield the arrays of each local method's trial points."""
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
    """Yield the arrays of the stored summary."""
    entry = manifest.summary or {}
    sizes = {dim: len(labels) for dim, labels in values.items()} | entry.get("sizes", {})
    for name, (dims, dtype) in entry.get("variables", {}).items():
        yield _spec(f"summary/{name}", [(d, sizes[d], max(sizes[d], 1)) for d in dims], dtype)


def _spec(path: str, axes: Sequence[tuple[str, int, int]], dtype: str = "float64") -> ArraySpec:
    """Describe an array from the name, length and chunk length of each axis."""
    dims, shape, chunks = zip(*axes, strict=True) if axes else ((), (), ())
    return ArraySpec(path, dims, shape, chunks, dtype)


def _coordinate(path: str, dim: str, values: Any) -> ArraySpec:
    """Describe the array that holds a coordinate's values."""
    dtype = "int64" if isinstance(values, range) else str(values.dtype).replace("object", "str")
    chunks = (min(len(values), _COORDINATE_CHUNK),)
    return ArraySpec(path, (dim,), (len(values),), chunks, dtype, values)


def _power_of_two(count: int) -> int:
    """Return the least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()
