"""Dropping, renaming and ordering the levels and methods of a cube, without recomputing."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.contents import present
from lostat.cube.format.layout import choose_chunks, trials_group
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import ALWAYS_STORED, as_number, common_kind, kind_of, label_of
from lostat.cube.reader import Cube, as_cube
from lostat.cube.selection import find_positions
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.writer import writing
from lostat.cube.whole import command_name, finish, store_whole

# For each dimension, the levels that stay, in their new order: the new label of each old one.
Kept = dict[str, dict[str, str]]


def edit(
    path: Cube | str | os.PathLike[str],
    *,
    drop: Mapping[str, Any] | None = None,
    rename: Mapping[str, Mapping[Any, Any]] | None = None,
    order: Mapping[str, Any] | None = None,
) -> Cube:
    """Drop, rename and order the levels and methods of a cube, without recomputing.

    `method` and `estimand` count as factors. To drop and to order, so do the columns of the
    scenarios and the settings of methods. If the edit is killed, the cube is as it was before or
    as it is after, and the same edit finishes it.

    Parameters
    ----------
    path : Cube or path
    drop : mapping, optional
        The levels whose results are deleted, as in ``{"n": [10], "method": "wald"}``.
    rename : mapping, optional
        New labels, as in ``{"method": {"t": "Student"}}``. What is renamed keeps its random
        numbers, so a study that uses the new label extends the cube.
    order : mapping, optional
        The levels to put first, by their new labels. The others follow as they were.

    Returns
    -------
    Cube
    """
    location = as_cube(path).view.folder.location
    if not (drop or rename or order):
        raise UsageError("give something to drop, rename or order")
    changes = [_by_factor(given) for given in (drop, rename, order)]
    command = command_name("edit", repr(changes))
    with writing(location) as writer:
        arrays = writer.arrays
        if arrays.manifest.unfinished == command:
            finish(writer)
            return Cube(location)
        kept = _kept(arrays.manifest, *changes)
        for spec, _, error in arrays.damage():
            if not spec.path.startswith("summary/"):
                raise error
        edited = Arrays(arrays.folder, _edited(arrays.manifest, kept))
        sources = _sources(arrays, kept)
        store_whole(writer, command, _without_blank_keys(edited, sources), sources)
    return Cube(location)


def _by_factor(given: Any) -> Mapping[str, Any]:
    """Check that an argument is a mapping from factors, and return it."""
    if given is not None and not isinstance(given, Mapping):
        raise UsageError(f"expected a mapping from factors, such as {{'n': [10]}}; got {given!r}")
    return given or {}


def _kept(
    manifest: Manifest, drop: Mapping[str, Any], rename: Mapping[str, Any], order: Mapping[str, Any]
) -> Kept:
    """Return, by dimension, the new label of each old one that stays, in the new order."""
    kept = {dim: {x: x for x in labels} for dim, labels in manifest.all_labels.items()}
    for dim, labels in [_find(manifest, kept, name, levels) for name, levels in drop.items()]:
        kept[dim] = {old: new for old, new in kept[dim].items() if old not in labels}
        if not kept[dim]:
            raise UsageError(f"that would drop every level of {dim}; delete the cube instead")
    for dim, pairs in rename.items():
        if dim not in kept:
            raise unknown("factor", dim, kept)
        kept[dim] |= _renamed(manifest, kept, dim, pairs)
        if len(set(kept[dim].values())) < len(kept[dim]):
            raise UsageError(f"that would give two levels of {dim} the same label")
    for name, levels in order.items():
        dim, first = _find(manifest, kept, name, levels)
        kept[dim] = {old: kept[dim][old] for old in first} | kept[dim]
    return kept


def _find(manifest: Manifest, kept: Kept, name: str, levels: Any) -> tuple[str, list[str]]:
    """Return the dimension of a factor or a column, and the stored labels that `levels` select."""
    levels = [levels] if isinstance(levels, str) or not isinstance(levels, Iterable) else [*levels]
    columns = {column["name"]: column for column in manifest.columns}
    if name not in kept and name not in columns:
        raise unknown("factor", name, [*kept, *columns])
    dim = name if name in kept else columns[name]["dim"]
    meanings: dict[str, list[str]] = {}
    for old, new in kept[dim].items():
        if name in kept:
            meanings[new] = [old]
        elif old in columns[name]["labels"]:
            meanings.setdefault(columns[name]["labels"][old], []).append(old)
    for old, new in kept[dim].items() if name == "method" else ():
        if old in manifest.families and (family := new.partition("(")[0]) not in kept[dim].values():
            meanings.setdefault(family, []).append(old)
    known = list(meanings)
    return dim, [old for i in find_positions(name, levels, known) for old in meanings[known[i]]]


def _renamed(manifest: Manifest, kept: Kept, dim: str, pairs: Any) -> dict[str, str]:
    """Return the new label of each old one that `pairs` renames, a family's settings included."""
    if not isinstance(pairs, Mapping):
        raise UsageError(f"to rename levels of {dim}, map each old label to its new one")
    found = {}
    for level, new in pairs.items():
        if not label_of(new).strip():
            raise UsageError(f"the new label of {level} is empty")
        is_number = _kind(manifest, dim) in ("int", "float") and as_number(str(new)) is not None
        label = label_of(as_number(str(new)) if is_number else new)
        for old in _find(manifest, kept, dim, [level])[1]:
            is_family = dim == "method" and old != level and manifest.families.get(old) == level
            found[old] = label + old.removeprefix(level) if is_family else label
    return found


def _kind(manifest: Manifest, dim: str) -> str:
    """Return the type of a dimension's coordinate."""
    kinds = {factor["name"]: factor["kind"] for factor in manifest.factors}
    return str((kinds | {"method": "str", "estimand": manifest.estimand_kind})[dim])


def _new_kind(manifest: Manifest, dim: str, kept: Kept) -> str:
    """Return the type that a dimension's coordinate needs after renaming."""
    new = [label for old, label in kept[dim].items() if label != old]
    if _kind(manifest, dim) == "bool":
        return "bool" if set(new) <= {"True", "False"} else "str"
    return common_kind([_kind(manifest, dim), *(kind_of(as_number(label)) for label in new)])


def _edited(manifest: Manifest, kept: Kept) -> Manifest:
    """Return the manifest after an edit."""

    def moved(dim: str, by_label: Mapping[str, Any]) -> dict[str, Any]:
        return {new: by_label[old] for old, new in kept[dim].items() if old in by_label}

    factors = [
        {"name": name, "kind": _new_kind(manifest, name, kept), "labels": [*kept[name].values()]}
        for name in manifest.labels
    ]
    streams = {}
    for dim in (*manifest.labels, "method"):
        first = {old: old for old in kept[dim]} | manifest.stream_names.get(dim, {})
        streams[dim] = {new: old for new, old in moved(dim, first).items() if new != old}
    columns = [x | {"labels": moved(x["dim"], x["labels"])} for x in manifest.columns]
    edited = replace(
        manifest,
        factors=factors,
        methods=list(kept["method"].values()),
        trials=moved("method", manifest.trials),
        columns=[column for column in columns if column["labels"]],
        families={x: x.partition("(")[0] for x in moved("method", manifest.families)},
        stream_names={dim: names for dim, names in streams.items() if names},
        fingerprints=_by_part(manifest.fingerprints, manifest, kept),
        summary=None,
    )
    if "meanings" in manifest.about:
        meanings = _by_part(manifest.about["meanings"], manifest, kept)
        edited = replace(edited, about=manifest.about | {"meanings": meanings})
    if manifest.estimands is not None:
        kind = _new_kind(manifest, "estimand", kept)
        labels, read = kept["estimand"], manifest.study_estimands
        read = read or {label: label for label in manifest.estimands}
        edited = replace(
            edited,
            estimands=list(labels.values()),
            estimand_kind=kind,
            study_estimands={own: x and labels.get(x) for own, x in read.items()},
        )
    if (null := manifest.null_mask()) is not None:
        picks = _picks(manifest, kept)
        dims = [*manifest.labels, *["estimand"] * manifest.null_by_estimand]
        null = null[np.ix_(*(picks[dim] for dim in dims))]
        edited = replace(edited, null_cells=np.argwhere(null).tolist())
    size = (edited.cell_shape, len(edited.methods), edited.replications, edited.estimands)
    return replace(edited, **choose_chunks(*size))


def _by_part(entries: Mapping[str, str], manifest: Manifest, kept: Kept) -> dict[str, str]:
    """Return entries, such as fingerprints, with their keys renamed or dropped as in the edit."""
    parts: dict[str, str | None] = {}
    for dim, labels in (manifest.labels | {"method": manifest.methods}).items():
        prefix = "method:" if dim == "method" else f"level:{dim}="
        parts |= {prefix + x: prefix + kept[dim][x] if x in kept[dim] else None for x in labels}
    found = {}
    for key, value in entries.items():
        # A key names a part of the study, and may go on to a level that is passed to it.
        owner, newline, detail = (key, "", "") if key in parts else key.rpartition("\n")
        owner, detail = (owner, detail) if owner else (key, "")
        passed = detail.removeprefix("through:")
        new_owner, new_passed = parts.get(owner, owner), parts.get(passed, passed)
        if new_owner is not None and new_passed is not None:
            found[new_owner + newline + detail.removesuffix(passed) + new_passed] = value
    return found


def _picks(manifest: Manifest, kept: Kept) -> dict[str, np.ndarray]:
    """Return the old position of each level that stays."""
    return {
        dim: np.array([*map({x: i for i, x in enumerate(labels)}.get, kept[dim])])
        for dim, labels in manifest.all_labels.items()
    }


class _Picked:
    """A view of a stored array, with only the levels that an edit keeps, in their new order."""

    def __init__(self, arrays: Arrays, path: str, picks: Mapping[str, np.ndarray]) -> None:
        self._array, self._picks = arrays[path], [picks.get(x) for x in arrays.specs[path].dims]

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        pairs = zip(box, self._picks, strict=False)
        return self._array[tuple(part if pick is None else pick[part] for part, pick in pairs)]


def _sources(arrays: Arrays, kept: Kept) -> dict[str, _Picked]:
    """Return the stored arrays as the edited cube sees them, by their new paths."""
    picks = _picks(arrays.manifest, kept)
    groups = {trials_group(old): trials_group(new) for old, new in kept["method"].items()}
    sources = {}
    for path in arrays.specs:
        group, slash, name = path.rpartition("/")
        if not group.startswith("trials/") or group in groups:
            sources[groups.get(group, group) + slash + name] = _Picked(arrays, path, picks)
    return sources


def _without_blank_keys(edited: Arrays, sources: Mapping[str, _Picked]) -> Manifest:
    """Leave out the keys that only dropped methods gave."""

    def stays(key: str) -> bool:
        values = (sources[key][box].ravel() for box in edited.boxes())
        return key in ALWAYS_STORED or any(present(part, 1).any() for part in values)

    manifest = edited.manifest
    return replace(
        manifest,
        variables=list(filter(stays, manifest.variables)),
        text_variables=list(filter(stays, manifest.text_variables)),
    )
