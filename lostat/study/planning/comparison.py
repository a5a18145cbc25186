"""Deciding whether a study is the same as a cube's, for a run or a merge.

A study is the same as a cube's if it has the cube's dimensions, and if no result that the cube
holds depends on a fingerprint in which they differ.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from lostat.core.errors import DamagedCubeError
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import OK
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.definition import describe_input
from lostat.study.definition.design import Design
from lostat.study.definition.identity import NULL, inputs_behind, split_key, value_text
from lostat.study.planning.upgrade import changed_methods

UPGRADE = "the way in which lostat takes fingerprints"


class StudyRecord(NamedTuple):
    """A study as it is compared, whether it is about to run or known only from its cube."""

    fingerprints: dict[str, str]
    dimensions: dict[str, list[str]]  # the names of the factors, and of the scenarios' columns
    estimands: list[list[str]]  # each list under which a study's results go to the same places
    methods: list[str]
    lostats: Mapping[str, list[Any]] = {}

    @classmethod
    def of_design(cls, design: Design) -> Self:
        study = design.study
        values = {
            f"level:{name}={label}\nvalue:": value_text(value)
            for name, factor in study.factors.items()
            for label, value in factor.levels.items()
        }
        dimensions = _dimensions(study.factors, study.columns)
        found = design.fingerprints | values
        return cls(found, dimensions, [study.estimands or []], [*study.methods], design.lostats)

    @classmethod
    def of_cube(cls, manifest: Manifest) -> Self:
        columns = [column["name"] for column in manifest.columns if column["dim"] != "method"]
        read = estimands_read(manifest)
        estimands = [list(read)]
        # After an edit a study may have the new labels, unless one of them meant another estimand.
        if all(new == old or new not in read for old, new in read.items()):
            estimands.append([new for new in read.values() if new is not None])
        found = _implied(manifest, manifest.fingerprints) | manifest.fingerprints
        return cls(found, _dimensions(manifest.labels, columns), estimands, manifest.methods)


class Comparison(NamedTuple):
    """The fingerprints in which a study differs from a cube's. Each key has a description."""

    changed: dict[str, str]
    serious: dict[str, str]  # those on which stored results depend
    stale: np.ndarray  # by cell and method: at most failures are stored, and other code made them
    other_truth: np.ndarray  # by cell: the truth may have changed


def estimands_read(manifest: Manifest) -> dict[str, str | None]:
    """Map each of the study's estimands, in order, to its label in the cube; None if dropped."""
    if "imported" in manifest.about:  # each row has named its estimand, so no order counts
        return {label: label for label in sorted(manifest.estimands or ())}
    return manifest.study_estimands or {label: label for label in manifest.estimands or ()}


def estimand_positions(manifest: Manifest) -> list[int] | None:
    """Return the study's position of each of the cube's estimands; None if the same."""
    labels = list(estimands_read(manifest).values())
    stored = manifest.estimands or []
    return None if labels == stored else [labels.index(label) for label in stored]


def other_dimension(stored: StudyRecord, study: StudyRecord) -> tuple[str, Any, Any] | None:
    """Return (what, stored, new) for the first dimension in which two studies differ, or None."""
    for what, names in stored.dimensions.items():
        if names != study.dimensions[what]:
            return what, names, study.dimensions[what]
    if not any(labels in stored.estimands for labels in study.estimands):
        return "estimands", stored.estimands[0], study.estimands[0]
    return None


def compare(arrays: Arrays, study: StudyRecord, redo: Collection[str] = ()) -> Comparison:
    """Find the fingerprints that differ from a cube's, and the results that depend on them.

    The study must have the cube's dimensions. Results of the methods in `redo` are ignored.
    """
    manifest = arrays.manifest
    stored = StudyRecord.of_cube(manifest).fingerprints
    changed = differences(stored, study.fingerprints, study.lostats)
    stale = np.zeros((*manifest.cell_shape, len(manifest.methods)), dtype=bool)
    found = Comparison(changed, {}, stale, np.zeros(manifest.cell_shape, dtype=bool))
    if not changed:
        return found
    kept = _has_results(arrays) & ~np.isin(manifest.methods, list(redo))
    known = study.fingerprints | stored
    of_truth = inputs_behind(study.fingerprints, "input:truth") or set()
    for key, description in changed.items():
        kind, _, name = split_key(key)[0].partition(":")
        reach = _dependent_results(kind, name, manifest, study, known)
        stale |= reach & ~kept
        if (reach & kept).any():
            found.serious[key] = description
        is_truths = name in {"truth", *of_truth} if kind == "input" else kind != "method"
        if is_truths and kind != "version" and description != UPGRADE:
            found.other_truth[reach.any(axis=-1)] = True
    return found


def differences(
    stored: Mapping[str, str], now: Mapping[str, str], lostats: Mapping[str, list[Any]]
) -> dict[str, str]:
    """Describe each fingerprint that both have, with different values."""
    found = {}
    for key, value in now.items():
        if stored.get(key, value) == value or key == NULL:
            continue
        owner, detail = split_key(key)
        if detail and not detail.startswith("version:") and owner in found:
            continue  # it follows from the change to its owner
        if is_old(stored[key]) == is_old(value) or "none" in (stored[key], value):
            found[key] = _describe(key, stored[key], now)
        elif ours := changed_methods(lostats.get(key, ())):
            found[key] = f"the numbers of lostat's {' and '.join(ours)}, in {_part(key, now)}"
        elif is_old(stored.get("input:data", "")):  # else the upgrade has been accepted
            found[key] = UPGRADE
    return found


def updated(manifest: Manifest, now: Mapping[str, str]) -> dict[str, str]:
    """Return the fingerprints to store. A part that has changed loses its earlier details."""
    stored, present = manifest.fingerprints, {split_key(key)[0] for key in now}
    found = {
        key: value
        for key, value in stored.items()
        if (owner := split_key(key)[0]) not in present or now.get(owner) == stored.get(owner)
    } | dict(now)
    plain = _plain_levels(manifest, found)
    return {key: value for key, value in found.items() if plain.get(key) != value}


def joined_about(abouts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Join the descriptions of a study. Where two describe one part, the later counts."""
    found = {key: value for about in abouts for key, value in about.items()}
    for key in {"code", "meanings"} & found.keys():
        found[key] = {part: text for about in abouts for part, text in about.get(key, {}).items()}
    return found


def is_old(digest: str) -> bool:
    """Tell whether a code fingerprint is in the form that format-1 cubes used."""
    return re.fullmatch("[0-9a-f]{32}", digest) is not None


def other_settings(method: str, manifest: Manifest, methods: Collection[str]) -> list[str]:
    """Return the stored methods that share a `vary` with this one, and are not among `methods`."""
    family = manifest.families.get(method)
    return [name for name, x in manifest.families.items() if x == family and name not in methods]


def _dimensions(factors: Collection[str], columns: Collection[str]) -> dict[str, list[str]]:
    return {"factors": sorted(factors), "scenarios' columns": sorted(columns)}


def _implied(manifest: Manifest, fingerprints: Mapping[str, str]) -> dict[str, str]:
    """Return the fingerprints that a manifest's own fields imply. An imported cube needs these."""
    settings = {"name": manifest.study, "confidence_level": manifest.confidence_level}
    found = {f"setting:{name}": str(x) for name, x in settings.items() if x is not None}
    return found | _plain_levels(manifest, fingerprints)


def _plain_levels(manifest: Manifest, fingerprints: Mapping[str, str]) -> dict[str, str]:
    """Return a fingerprint for each level that is a plain value: its label before any renaming."""
    return {
        f"level:{name}={label}\nvalue:": manifest.stream_names.get(name, {}).get(label, label)
        for name, labels in manifest.labels.items()
        for label in labels
        if f"level:{name}={label}" not in fingerprints
    }


def _has_results(arrays: Arrays) -> np.ndarray:
    """Mark the cells and methods that have a successful result, or a damaged chunk."""
    found = np.zeros((*arrays.manifest.cell_shape, len(arrays.manifest.methods)), dtype=bool)
    for box in arrays.boxes():
        if not found[box[:-1]].all():
            try:
                found[box[:-1]] |= (arrays.read("status", box) == OK).any(axis=-1)
            except DamagedCubeError:
                found[box[:-1]] = True
    return found


def _dependent_results(
    kind: str, name: str, manifest: Manifest, study: StudyRecord, fingerprints: Mapping[str, str]
) -> np.ndarray:
    """Return the cells and methods whose results depend on one part of a study."""
    found = np.ones((*manifest.cell_shape, len(manifest.methods)), dtype=bool)
    if kind == "method":
        found &= np.isin(manifest.methods, [name, *other_settings(name, manifest, study.methods)])
    elif kind == "level":
        factor, _, label = name.partition("=")
        others = np.array(manifest.labels[factor]) != label
        np.moveaxis(found, list(manifest.labels).index(factor), 0)[others] = False
    elif kind == "input" and name not in ("data", "truth"):
        for index, method in enumerate(manifest.methods):
            used = inputs_behind(fingerprints, f"method:{method}", "input:data", "input:truth")
            found[..., index] = used is None or name in used
    return found


def _describe(key: str, before: str, fingerprints: Mapping[str, str]) -> str:
    """Say in words how one fingerprint has changed."""
    owner, detail = split_key(key)
    part, now = _part(owner, fingerprints), fingerprints[key]
    kind, _, name = (detail or owner).partition(":")
    if kind == "version":
        user = f", which {part} uses" if detail else ""
        return f"the version of {name}{user}, from {before} to {now}"
    return {
        "input": f"the code or captured values of {part}",
        "method": f"the code or captured values of {part}",
        "given": f"what {part} is given, from [{before}] to [{now}]",
        "level": part,
        "value": f"the level {owner.partition(':')[2]}, which was {before} and is {now}",
        "file": f"the file {name}",
        "setting": f"the {name}, from {before} to {now}",
        "through": f"a global that a string names, in {part}",
        "order": f"the order of a dict in {part}",
        "source": f"the file {name}, which {part} may import by a string",
    }[kind]


def _part(key: str, fingerprints: Mapping[str, str]) -> str:
    """Name the part of a study that a fingerprint's key belongs to."""
    kind, _, name = key.partition(":")
    if kind == "input":
        is_setup = any(f"{name} (setup)" in text.split(", ") for text in fingerprints.values())
        return f"the setup value {name!r}" if is_setup else describe_input(name)
    return f"the method {name!r}" if kind == "method" else f"the object behind {name}"
