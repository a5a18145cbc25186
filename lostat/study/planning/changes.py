"""Refusing a run whose study has changed, with advice that can be followed."""

import re
import shlex
from collections.abc import Collection, Mapping

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.manifest import Manifest
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.design import Design
from lostat.study.definition.identity import split_key
from lostat.study.planning import comparison
from lostat.study.planning.comparison import UPGRADE, Comparison, StudyRecord, other_settings

_MOST_NAMED = 12


def check(design: Design, arrays: Arrays, redo: Collection[str], accept: bool) -> Comparison:
    """Return how a study differs from the stored one, and raise if it cannot extend the cube.

    With `accept`, a change on which stored results depend is allowed.
    """
    manifest, place, study = arrays.manifest, arrays.folder.location, StudyRecord.of_design(design)
    redo = to_redo(redo, design, manifest)
    if "imported" in manifest.about:
        raise UsageError(f"{place} holds imported results, which no run extends; use another --out")
    if misfit := comparison.other_dimension(StudyRecord.of_cube(manifest), study):
        what, stored, now = misfit
        raise UsageError(
            f"{place} holds the study {manifest.study!r} with the {what} {stored}, and this "
            f"study has {now}; use another --out"
        )
    found = comparison.compare(arrays, study, redo)
    if found.serious and not accept:
        raise UsageError(_refusal(place, found.serious, design, manifest))
    return found


def to_redo(names: Collection[str], design: Design, stored: Manifest | None) -> list[str]:
    """Return the methods that `names` select. A `vary`'s name selects its stored settings too."""
    families = {variant.family for variant in design.study.variants.values()}
    kin = [name for name, family in stored.families.items() if family in families] if stored else []
    return named_methods(names, list(dict.fromkeys([*design.study.methods, *kin])))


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
    """Describe each fingerprint of a study that is not the stored one."""
    return comparison.differences(stored, design.fingerprints, design.lostats)


def _refusal(place: str, serious: dict[str, str], design: Design, stored: Manifest) -> str:
    """Write the message that names what has changed, and the options that would go on."""
    known = {key: text for key, text in serious.items() if text != UPGRADE}
    owners = dict.fromkeys(split_key(key)[0] for key in known)
    methods = [key.removeprefix("method:") for key in owners if key.startswith("method:")]
    outside = [x for name in methods for x in other_settings(name, stored, design.study.methods)]
    redo = f"--redo {shlex.quote(','.join(dict.fromkeys([*methods, *outside])))}"
    texts = list(dict.fromkeys(known.values()))
    listed = "; ".join(texts[:_MOST_NAMED]) + "; and more" * (len(texts) > _MOST_NAMED)
    if comparison.is_old(stored.fingerprints.get("input:data", "")):
        return (
            f"{place} was written by an earlier lostat, so it cannot be checked for changes to "
            "the study's code. "
            + (f"These have changed: {listed}. " if listed else "")
            + "If you have not edited the study, extend it with --accept-changes, once"
            + (f", and add {redo} to replace the earlier numbers" if methods else "")
        )
    remedy = f"recompute with {redo}, " if len(methods) == len(owners) else ""
    if any(key.endswith("\nvalue:") for key in known):
        remedy = "write the level as a mapping from its label to its old value, "
    return (
        f"the study has changed since {place} was written: {listed}. Use another --out, start "
        f"again with --overwrite, {remedy}or keep the stored results with --accept-changes"
    )
