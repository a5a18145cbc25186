"""Comparing a study with the cube that it is to extend."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lostat.core.errors import DamagedCubeError, UsageError, unknown
from lostat.cube.format.names import OK
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.definition import describe_input
from lostat.study.definition.design import Design


class Changes(NamedTuple):
    """What differs from the stored study, and what follows."""

    accepted: list[str]  # changes on which stored results depend
    stale: np.ndarray  # by cell and method: only failures are stored, and changed code made them


def compare(design: Design, arrays: Arrays | None, redo: Collection[str], accept: bool) -> Changes:
    """Refuse a study whose results would not be those of the stored one."""
    for method in redo:
        if method not in design.study.methods:
            raise unknown("method", method, design.study.methods)
    if arrays is None:
        return Changes([], np.zeros(0, dtype=bool))
    manifest, study, place = arrays.manifest, design.study, arrays.folder.location
    for what, stored, now in [
        ("factors", sorted(manifest.labels), sorted(study.factors)),
        ("estimands", manifest.estimands or [], study.estimands or []),
    ]:
        if stored != now:
            raise UsageError(
                f"{place} holds the study {manifest.study!r} with the {what} {stored}, and this "
                f"study has {now}; use another --out"
            )
    stored_prints = manifest.fingerprints
    changed = [k for k, now in design.fingerprints.items() if stored_prints.get(k, now) != now]
    stale = np.zeros((*manifest.cell_shape, len(manifest.methods)), dtype=bool)
    if not changed:
        return Changes([], stale)
    kept = _has_results(arrays) & ~np.isin(manifest.methods, list(redo))
    serious = []
    for key in changed:
        reach = _reach(key, design, arrays)
        stale |= reach & ~kept
        if (reach & kept).any():
            serious.append(key)
    described = [_describe(key, stored_prints[key], design.fingerprints[key]) for key in serious]
    if serious and not accept:
        methods = [key.removeprefix("method:") for key in serious if key.startswith("method:")]
        remedy = f"recompute with --redo {methods[0]}, " if len(methods) == len(serious) else ""
        raise UsageError(
            f"the study has changed since {place} was written: {'; '.join(described)}. Use "
            f"another --out, {remedy}or keep the stored results with --accept-changes"
        )
    return Changes(described, stale)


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
    kind, _, name = key.partition(":")
    if kind == "method":
        reach &= np.array(manifest.methods) == name
    elif kind == "level":
        factor, _, label = name.partition("=")
        others = np.array(manifest.labels[factor]) != label
        np.moveaxis(reach, list(manifest.labels).index(factor), 0)[others] = False
    elif kind == "input":
        for index, method in enumerate(manifest.methods):
            if method in study.methods:
                reach[..., index] = name in study.inputs_used_by(method)
    return reach


def _describe(key: str, before: str, now: str) -> str:
    kind, _, name = key.partition(":")
    return {
        "input": f"the code or captured values of {describe_input(name)}",
        "method": f"the code or captured values of the method {name!r}",
        "level": f"the object behind {name}",
        "version": f"the version of {name}, from {before} to {now}",
        "setting": f"the {name}, from {before} to {now}",
    }[kind]
