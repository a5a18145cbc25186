"""Comparing a study with the cube that it is to extend."""

import re
import shlex
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from lostat.core.errors import DamagedCubeError, UsageError, unknown
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import OK
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.definition import describe_input
from lostat.study.definition.design import Design
from lostat.study.definition.identity import RECIPE, split_key
from lostat.study.planning.upgrade import changed_methods

_UPGRADE = "the way in which lostat takes fingerprints"
_MOST_NAMED = 12


class Changes(NamedTuple):
    """What differs from the stored study, and what follows."""

    accepted: list[str]  # changes on which stored results depend
    stale: np.ndarray  # by cell and method: only failures are stored, and changed code made them


def compare(design: Design, arrays: Arrays | None, redo: Collection[str], accept: bool) -> Changes:
    """Refuse a study whose results would not be those of the stored one."""
    redo = to_redo(redo, design, None if arrays is None else arrays.manifest)
    if arrays is None:
        return Changes([], np.zeros(0, dtype=bool))
    manifest, study, place = arrays.manifest, design.study, arrays.folder.location
    if "imported" in manifest.about:
        raise UsageError(f"{place} holds imported results, which no run extends; use another --out")
    for what, stored, now in [
        ("factors", sorted(manifest.labels), sorted(study.factors)),
        ("estimands", manifest.estimands or [], study.estimands or []),
    ]:
        if stored != now:
            raise UsageError(
                f"{place} holds the study {manifest.study!r} with the {what} {stored}, and this "
                f"study has {now}; use another --out"
            )
    changed = differences(design, manifest.fingerprints)
    stale = np.zeros((*manifest.cell_shape, len(manifest.methods)), dtype=bool)
    if not changed:
        return Changes([], stale)
    kept = _has_results(arrays) & ~np.isin(manifest.methods, redo)
    serious: dict[str, str] = {}
    for key, description in changed.items():
        reach = _reach(key, design, arrays)
        stale |= reach & ~kept
        if (reach & kept).any():
            serious[key] = description
    described = list(dict.fromkeys(serious.values()))
    if serious and not accept:
        raise UsageError(_refusal(place, serious, design, manifest))
    return Changes(described, stale)


def to_redo(names: Collection[str], design: Design, stored: Manifest | None) -> list[str]:
    """Return the methods to drop. A `vary` has every stored setting, also outside this run."""
    outside = [
        x for method in design.study.methods for x in _other_settings(method, design, stored)
    ]
    return named_methods(names, list(dict.fromkeys([*design.study.methods, *outside])))


def _other_settings(method: str, design: Design, stored: Manifest | None) -> list[str]:
    """Return the stored methods that share a function with this one, and are not in this run."""
    variant = design.study.variants.get(method)
    if stored is None or variant is None:
        return []
    kin = [name for name, family in stored.families.items() if family == variant.family]
    return [name for name in kin if name not in design.study.methods]


def named_methods(names: Collection[str], methods: Collection[str]) -> list[str]:
    """Return the methods that names such as "a", "a,b" or "mi", for all of a `vary`, stand for."""
    found: list[str] = []
    for text in names:
        # A comma inside brackets belongs to a method's settings.
        for name in [text] if text in methods else re.split(r",\s*(?![^()]*\))", text):
            family = [method for method in methods if method.startswith(f"{name}(")]
            if name not in methods and not family:
                raise unknown("method", name, methods)
            found += [name] if name in methods else family
    return list(dict.fromkeys(found))


def differences(design: Design, stored: Mapping[str, str]) -> dict[str, str]:
    """Describe each fingerprint that is not the stored one."""
    found = {}
    for key, now in design.fingerprints.items():
        if stored.get(key, now) == now:
            continue
        owner, detail = split_key(key)
        if detail and not detail.startswith("version:") and owner in found:
            continue  # it follows from the change to its owner
        if not (is_old(stored[key]) and now.startswith(RECIPE)):
            found[key] = describe_change(key, stored[key], now)
        elif ours := changed_methods(design.lostats[key]):
            found[key] = f"the numbers of lostat's {' and '.join(ours)}, in {_part(key)}"
        elif is_old(stored.get("input:data", "")):  # else the upgrade has been accepted
            found[key] = _UPGRADE
    return found


def updated(stored: Mapping[str, str], now: Mapping[str, str]) -> dict[str, str]:
    """Return the fingerprints to store. A part that has changed loses its earlier details."""
    kept = {
        key: value
        for key, value in stored.items()
        if now.get(owner := split_key(key)[0], stored.get(owner)) == stored.get(owner)
    }
    return kept | dict(now)


def is_old(digest: str) -> bool:
    """Tell whether the digest of some code was taken as it was for format 1."""
    return re.fullmatch("[0-9a-f]{32}", digest) is not None


def _refusal(place: str, serious: dict[str, str], design: Design, stored: Manifest) -> str:
    is_upgrade = is_old(stored.fingerprints.get("input:data", ""))
    known = {key: text for key, text in serious.items() if text != _UPGRADE}
    owners = dict.fromkeys(split_key(key)[0] for key in known)
    methods = [key.removeprefix("method:") for key in owners if key.startswith("method:")]
    outside = dict.fromkeys(x for name in methods for x in _other_settings(name, design, stored))
    redo = f"--redo {shlex.quote(','.join([*methods, *outside]))}"
    texts = list(dict.fromkeys(known.values()))
    listed = "; ".join(texts[:_MOST_NAMED]) + "; and more" * (len(texts) > _MOST_NAMED)
    if is_upgrade:
        return (
            f"{place} was written by an earlier lostat, so it cannot be checked for changes to "
            "the study's code. "
            + (f"These have changed: {listed}. " if listed else "")
            + "If you have not edited the study, extend it with --accept-changes, once"
            + (f", and add {redo} to replace the earlier numbers" if methods else "")
        )
    remedy = f"recompute with {redo}, " if len(methods) == len(owners) else ""
    return (
        f"the study has changed since {place} was written: {listed}. Use another --out, start "
        f"again with --overwrite, {remedy}or keep the stored results with --accept-changes"
    )


def _has_results(arrays: Arrays) -> np.ndarray:
    found = np.zeros((*arrays.manifest.cell_shape, len(arrays.manifest.methods)), dtype=bool)
    for window in arrays.windows():
        if not found[window[:-1]].all():
            try:
                found[window[:-1]] |= (arrays.read("status", window) == OK).any(axis=1)
            except DamagedCubeError:
                found[window[:-1]] = True
    return found


def _reach(key: str, design: Design, arrays: Arrays) -> np.ndarray:
    """Return the cells and methods whose results depend on a fingerprint."""
    manifest, study = arrays.manifest, design.study
    reach = np.ones((*manifest.cell_shape, len(manifest.methods)), dtype=bool)
    kind, _, name = split_key(key)[0].partition(":")
    if kind == "method":
        reach &= np.isin(manifest.methods, [name, *_other_settings(name, design, manifest)])
    elif kind == "level":
        factor, _, label = name.partition("=")
        others = np.array(manifest.labels[factor]) != label
        np.moveaxis(reach, list(manifest.labels).index(factor), 0)[others] = False
    elif kind == "input":
        for index, method in enumerate(manifest.methods):
            if method in study.methods:
                reach[..., index] = name in study.inputs_used_by(method)
    return reach


def describe_change(key: str, before: str, now: str) -> str:
    """Say what it means that a fingerprint has another value."""
    owner, detail = split_key(key)
    kind, _, name = (detail or owner).partition(":")
    if kind == "version":
        user = f", which {_part(owner)} uses" if detail else ""
        return f"the version of {name}{user}, from {before} to {now}"
    return {
        "input": f"the code or captured values of {_part(owner)}",
        "method": f"the code or captured values of {_part(owner)}",
        "level": _part(owner),
        "file": f"the file {name}",
        "setting": f"the {name}, from {before} to {now}",
        "through": f"a global that a string names, in {_part(owner)}",
        "order": f"the order of a dict in {_part(owner)}",
        "source": f"the file {name}, which {_part(owner)} may import by a string",
    }[kind]


def _part(key: str) -> str:
    kind, _, name = key.partition(":")
    if kind == "input":
        return describe_input(name)
    return f"the method {name!r}" if kind == "method" else f"the object behind {name}"
