"""Checking that some cubes are of one study, and describing the cube that holds them all."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.layout import new_manifest
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import common_kind
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.design import check_size
from lostat.study.planning.changes import describe_change, is_old


def check_one_study(cubes: Sequence[Arrays]) -> None:
    """Refuse cubes whose results do not belong together, and name the difference."""
    seen: dict[str, tuple[Any, str]] = {}
    for cube in cubes:
        place, prints = cube.folder.location, cube.manifest.fingerprints
        for key, value in (_traits(cube.manifest) | prints).items():
            first, where = seen.setdefault(key, (value, place))
            if first == value:
                continue
            if key not in prints:
                difference = f"they differ in {key}: {first!r} and {value!r}"
            elif is_old(first) != is_old(value) and "none" not in (first, value):
                difference = "one is from an earlier lostat; first run its study on it once"
            else:
                difference = f"they differ in {describe_change(key, first, value)}"
            raise UsageError(f"{where} and {place} are not of one study: {difference}")


def _traits(manifest: Manifest) -> dict[str, Any]:
    traits = {
        "their name": manifest.study,
        "the seed": manifest.seed,
        "the factors": sorted(manifest.labels),
        "the estimands": sorted(manifest.estimands or ()),
        "the scenarios' columns": sorted(
            x["name"] for x in manifest.columns if x["dim"] != "method"
        ),
        "the confidence level": manifest.confidence_level,
        "the version of the random streams": manifest.stream_version,
        "the size of a vectorized batch": manifest.batch,
    }
    for dim, labels in (manifest.labels | {"method": manifest.methods}).items():
        first = manifest.stream_names.get(dim, {})
        traits |= {f"what {dim}={x} was called at first": first.get(x, x) for x in labels}
    traits |= {f"what the key {key!r} holds": "numbers" for key in manifest.variables}
    return traits | {f"what the key {key!r} holds": "strings" for key in manifest.text_variables}


def joined(manifests: Sequence[Manifest]) -> Manifest:
    """Return the manifest of the cube with every level, method and replication of these."""
    first = manifests[0]
    factors = []
    for name in first.labels:
        each = [factor for x in manifests for factor in x.factors if factor["name"] == name]
        kind = common_kind(factor["kind"] for factor in each)
        factors.append({"name": name, "kind": kind, "labels": _union(x["labels"] for x in each)})
    merged = new_manifest(
        first.study,
        factors,
        _union(x.methods for x in manifests),
        max(x.replications for x in manifests),
        first.estimands,
        seed=first.seed,
        stream_version=first.stream_version,
        confidence_level=first.confidence_level,
        estimand_kind=first.estimand_kind,
        batch=first.batch,
        truth_varies_by=max((x.truth_varies_by for x in manifests), key=len),
        variables=_union(x.variables for x in manifests),
        text_variables=_union(x.text_variables for x in manifests),
        keep_trials=max(x.keep_trials for x in manifests),
        trials=_trials(manifests),
        columns=_columns(manifests),
        families=_together(x.families for x in manifests),
        stream_names={
            dim: _together(x.stream_names.get(dim, {}) for x in manifests)
            for dim in _union(x.stream_names for x in manifests)
        },
        fingerprints=_together(x.fingerprints for x in manifests),
        runs=_runs(manifests),
        about=_together(x.about for x in manifests)
        | {"code": _together(x.about.get("code", {}) for x in manifests)},
    )
    check_size(int(np.prod(merged.cell_shape)), len(merged.methods), merged.replications, None)
    return replace(merged, shard=_shards(manifests))


def missing_shards(manifest: Manifest) -> list[int]:
    shard = manifest.shard or {"count": 0, "indices": []}
    return sorted(set(range(1, shard["count"] + 1)) - set(shard["indices"]))


def _union(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(dict.fromkeys(item for items in lists for item in items))


def _together(mappings: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for mapping in mappings for key, value in mapping.items()}


def _runs(manifests: Sequence[Manifest]) -> list[dict[str, Any]]:
    runs = {repr(run): run for manifest in manifests for run in manifest.runs}
    return sorted(runs.values(), key=lambda run: str(run.get("started")))


def _trials(manifests: Sequence[Manifest]) -> dict[str, dict[str, Any]]:
    found = {}
    for method in _union(x.trials for x in manifests):
        each = [x.trials[method] for x in manifests if method in x.trials]
        found[method] = each[0] | {
            "points": max(x["points"] for x in each),
            "parameters": max(x["parameters"] for x in each),
            "variables": sorted(_union(x["variables"] for x in each)),
        }
    return found


def _columns(manifests: Sequence[Manifest]) -> list[dict[str, Any]]:
    found: dict[tuple[str, str], dict[str, Any]] = {}
    for column in (column for manifest in manifests for column in manifest.columns):
        key = column["dim"], column.get("argument", column["name"])
        known = found.get(key, column)
        kind = common_kind([known["kind"], column["kind"]])
        found[key] = known | {"kind": kind, "labels": known["labels"] | column["labels"]}
    return list(found.values())


def _shards(manifests: Sequence[Manifest]) -> dict[str, Any] | None:
    """Return the record of a set of shards that is not complete yet."""
    shards = [x.shard for x in manifests if x.shard is not None]
    if len(shards) < len(manifests) or len({shard["count"] for shard in shards}) > 1:
        return None
    indices = sorted(_union(shard["indices"] for shard in shards))
    if len(indices) == shards[0]["count"]:
        return None
    names = list(manifests[0].labels)

    def places(field: str) -> list[list[str]]:
        each = [labelled_places(manifest, field) for manifest in manifests]
        dims = [*names, "method"] if field == "left_out" else names
        return [*map(list, _union([tuple(x[dim] for dim in dims) for x in xs] for xs in each))]

    keeps_cells = any(shard["cells"] is not None for shard in shards)
    cells = places("cells") if keeps_cells else None
    return shards[0] | {"indices": indices, "cells": cells, "left_out": places("left_out")}


def labelled_places(manifest: Manifest, field: str) -> list[dict[str, str]]:
    """Return a shard's whole cells, or what its study leaves out, as labels by dimension."""
    dims = [*manifest.labels, "method"]
    return [dict(zip(dims, x, strict=False)) for x in (manifest.shard or {}).get(field) or ()]
