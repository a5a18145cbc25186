"""Checking that some cubes are of one study, and describing the cube that holds them all."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.layout import choose_chunks
from lostat.cube.format.manifest import FORMAT_VERSION, Manifest
from lostat.cube.format.names import common_kind
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.design import check_size
from lostat.study.planning.comparison import (
    UPGRADE,
    StudyRecord,
    compare,
    estimands_read,
    joined_about,
    other_dimension,
    updated,
)

_SETTINGS = {"setting:name": "their name: {0!r} and {1!r}", "setting:seed": "the seed: {0} and {1}"}


def check_one_study(cubes: Sequence[Arrays]) -> None:
    """Raise unless the cubes are of one study, so that each one's run could extend the others."""
    records = [StudyRecord.of_cube(cube.manifest) for cube in cubes]
    _check_storage(cubes)
    # Shards are all alike, so each is compared with one study only.
    studies = {repr(record): (record, cube) for record, cube in zip(records, cubes, strict=True)}
    for cube, stored in zip(cubes, records, strict=True):
        for study, other in studies.values():
            if misfit := other_dimension(stored, study):
                raise _refusal(cube, other, "the {}: {} and {}".format(*misfit))
            for key, text in compare(cube, study).serious.items():
                pair = stored.fingerprints[key], study.fingerprints[key]
                raise _refusal(cube, other, _SETTINGS.get(key, "{2}").format(*pair, text))
    _check_pairing(cubes)


def _check_storage(cubes: Sequence[Arrays]) -> None:
    """Refuse cubes that differ in anything that `_storage` lists."""
    seen: dict[str, tuple[Any, Arrays]] = {}
    for cube in cubes:
        for trait, value in _storage(cube.manifest).items():
            first, other = seen.setdefault(trait, (value, cube))
            if first != value:
                raise _refusal(other, cube, f"{trait}: {first!r} and {value!r}")


def _storage(manifest: Manifest) -> dict[str, Any]:
    """Return what merged cubes must share besides their study, each under a description."""
    traits = {
        "where they come from": "an import" if "imported" in manifest.about else "a run",
        "alpha": manifest.alpha,
        "the estimands": [label for label in estimands_read(manifest).values() if label],
    }
    for dim, labels in (manifest.labels | {"method": manifest.methods}).items():
        first = manifest.stream_names.get(dim, {})
        traits |= {f"what {dim}={x} was called at first": first.get(x, x) for x in labels}
    traits |= {f"what the key {key!r} holds": "numbers" for key in manifest.variables}
    return traits | {f"what the key {key!r} holds": "strings" for key in manifest.text_variables}


def _check_pairing(cubes: Sequence[Arrays]) -> None:
    """Refuse imports that share a cell, if the same replication there may have other ids."""
    numbered = [cube for cube in cubes if _numbering(cube.manifest)]
    for one, other in itertools.combinations(numbered, 2):
        ours, theirs = one.manifest.labels, other.manifest.labels
        if _numbering(one.manifest) != _numbering(other.manifest) and all(
            set(ours[name]) & set(theirs[name]) for name in ours
        ):
            raise UsageError(
                f"the replications of {one.folder.location} and {other.folder.location} have "
                "different ids, so they cannot be paired; import the tables together, as one"
            )


def _numbering(manifest: Manifest) -> str | None:
    """Return the record of an import's replication ids, if there is one."""
    return manifest.about.get("imported", {}).get("numbering")


def _refusal(one: Arrays, other: Arrays, difference: str) -> UsageError:
    """Return the error for two cubes that are not of one study."""
    if difference == UPGRADE:
        difference += "; first run its study once on the cube from the earlier lostat"
    return UsageError(
        f"{one.folder.location} and {other.folder.location} are not of one study: they differ in "
        + difference
    )


def joined(manifests: Sequence[Manifest]) -> Manifest:
    """Return the manifest of the cube with every level, method and replication of these.

    Where they may differ, as in the code of a method that has never worked, the first counts.
    """
    first = manifests[0]
    factors = []
    for name in first.labels:
        each = [factor for x in manifests for factor in x.factors if factor["name"] == name]
        kind = common_kind(factor["kind"] for factor in each)
        factors.append({"name": name, "kind": kind, "labels": _union(x["labels"] for x in each)})
    merged = replace(
        first,
        format_version=FORMAT_VERSION,
        factors=factors,
        methods=_union(x.methods for x in manifests),
        replications=max(x.replications for x in manifests),
        truth_varies_by=max((x.truth_varies_by for x in manifests), key=len),
        variables=_union(x.variables for x in manifests),
        text_variables=_union(x.text_variables for x in manifests),
        region=next((x.region for x in manifests if x.region), first.region),
        keep_trials=max(x.keep_trials for x in manifests),
        trials=_trials(manifests),
        columns=_columns(manifests),
        families=_together(x.families for x in manifests),
        stream_names={
            dim: _together(x.stream_names.get(dim, {}) for x in manifests)
            for dim in _union(x.stream_names for x in manifests)
        },
        fingerprints={},
        runs=_runs(manifests),
        about=_about(manifests),
        shard=_shards(manifests),
        null_cells=None,
        null_by_estimand=False,
        summary=None,
        folders={},
        staged=None,
    )
    check_size(int(np.prod(merged.cell_shape)), len(merged.methods), merged.replications, None)
    for manifest in reversed(manifests):
        own = StudyRecord.of_cube(manifest).fingerprints if manifest.fingerprints else {}
        merged = replace(merged, fingerprints=updated(merged, own))
    size = merged.cell_shape, len(merged.methods), merged.replications, merged.estimands
    return replace(merged, **choose_chunks(*size))


def _about(manifests: Sequence[Manifest]) -> dict[str, Any]:
    """Join the cubes' descriptions."""
    about = joined_about([x.about for x in manifests])
    if numberings := sorted({*filter(None, map(_numbering, manifests))}):
        about["imported"] = about["imported"] | {"numbering": ", ".join(numberings)}
    return about


def missing_shards(manifest: Manifest) -> list[int]:
    """Return the numbers of the shards that a cube does not hold."""
    shard = manifest.shard or {"count": 0, "indices": []}
    return sorted(set(range(1, shard["count"] + 1)) - set(shard["indices"]))


def _union(lists: Iterable[Iterable[Any]]) -> list[Any]:
    """Return the distinct items of some lists, in order of first appearance."""
    return list(dict.fromkeys(item for items in lists for item in items))


def _together(mappings: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Join mappings. For a repeated key, the last counts."""
    return {key: value for mapping in mappings for key, value in mapping.items()}


def _runs(manifests: Sequence[Manifest]) -> list[dict[str, Any]]:
    """Return every distinct run of these cubes, by its start."""
    runs = {repr(run): run for manifest in manifests for run in manifest.runs}
    return sorted(runs.values(), key=lambda run: str(run.get("started")))


def _trials(manifests: Sequence[Manifest]) -> dict[str, dict[str, Any]]:
    """Return the layout of trial points that has room for those of every cube."""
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
    """Join the cubes' scenario columns and method settings."""
    found: dict[tuple[str, str], dict[str, Any]] = {}
    for column in (column for manifest in manifests for column in manifest.columns):
        key = column["dim"], column.get("argument", column["name"])
        known = found.get(key, column)
        kind = common_kind([known["kind"], column["kind"]])
        found[key] = known | {"kind": kind, "labels": known["labels"] | column["labels"]}
    return list(found.values())


def _shards(manifests: Sequence[Manifest]) -> dict[str, Any] | None:
    """Return the merged cube's field `shard`; None unless these are some, not all, of one set."""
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
    """Return a shard's field "cells" or "left_out", each entry as labels by dimension."""
    dims = [*manifest.labels, "method"]
    return [dict(zip(dims, x, strict=False)) for x in (manifest.shard or {}).get(field) or ()]
