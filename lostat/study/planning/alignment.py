"""Bringing a cube in line with a study: checking, repairing and growing it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from lostat.cube.format.layout import choose_chunks, new_manifest
from lostat.cube.format.manifest import FORMAT_VERSION, Manifest
from lostat.cube.format.names import FAILED, common_kind, is_reserved
from lostat.cube.store import revision
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.writer import CubeWriter
from lostat.study.definition.definition import Definition
from lostat.study.definition.design import Design, check_size
from lostat.study.definition.scenarios import SCENARIO
from lostat.study.definition.streams import STREAM_VERSION
from lostat.study.options import Options
from lostat.study.planning import changes
from lostat.study.planning.comparison import Comparison, estimands_read

DEFAULT_KEEP_TRIALS = 100


class Aligned(NamedTuple):
    """What aligning found: accepted changes, and truths that must be stored again."""

    accepted: list[str]  # the changes on which stored results depend
    other_truth: np.ndarray  # by cell: the stored truth may not be the study's
    truth_is_damaged: bool


def compare(design: Design, stored: Arrays | None, options: Options) -> Comparison | None:
    """Return how a study differs from the stored one, or raise if it cannot extend that cube.

    It is None if nothing is stored, or the cube is to be overwritten. Nothing is written.
    """
    if stored is None or options.overwrite:
        changes.to_redo(options.redo, design, None)  # refuses a name that is no method's
        return None
    if (shard := options.share()) is not None:
        shard.check(stored.manifest, stored.folder.location)
    return changes.check(design, stored, options.redo, options.accept_changes)


def _renamed_level_warnings(study: Definition, manifest: Manifest) -> Iterator[str]:
    """Yield a warning for each level that was renamed in the cube, but not in the study."""
    stored = manifest.labels | {"method": manifest.methods}
    levels = {name: x.levels for name, x in study.factors.items()} | {"method": study.methods}
    for dim, renamed in manifest.stream_names.items():
        for new, old in renamed.items():
            if old in levels[dim] and old not in stored[dim] and new not in levels[dim]:
                yield (
                    f"{dim}={old} was renamed to {new} in the cube, and the study still has the "
                    f"old label, so it is computed again; label it {new!r} in the study, and "
                    f"remove the second with `lostat edit --drop {dim}={old}`"
                )


def align(
    design: Design,
    writer: CubeWriter,
    options: Options,
    replications: int,
    tell: Callable[[str], None],
) -> Aligned:
    """Create, repair or grow the cube, so that it has a place for each of the study's results."""
    study, found = design.study, compare(design, writer.stored, options)
    if found is None:
        new = _grown(_empty(study, options, replications), study, options, replications)
        writer.grow(new) if writer.stored is None else writer.replace(new, {})
        return Aligned([], np.zeros(new.cell_shape, dtype=bool), False)
    _grown(writer.manifest, study, options, replications)  # refuses it before anything is lost
    if writer.manifest.unfinished is not None:  # that command would now be a new one
        writer.update(unfinished=None)
    for text in _renamed_level_warnings(study, writer.manifest):
        tell(text)
    lost = set() if study.is_later_round else revision.repair(writer, tell)
    if options.redo:
        revision.forget_methods(writer, changes.to_redo(options.redo, design, writer.manifest))
    for box in writer.arrays.boxes() if found.stale.any() else ():
        forget_failures(writer, box, found.stale[box[:-1]])
    grown = _grown(writer.manifest, study, options, replications)
    if _needs_other_chunks(grown):
        _rechunk(writer, grown)
        grown = _grown(writer.manifest, study, options, replications)
    if grown != writer.manifest:
        writer.grow(grown)
    other_truth = np.zeros(grown.cell_shape, dtype=bool)
    other_truth[tuple(map(slice, found.other_truth.shape))] = found.other_truth
    return Aligned(list(dict.fromkeys(found.serious.values())), other_truth, "truth" in lost)


def forget_failures(writer: CubeWriter, box: tuple[slice, ...], chosen: np.ndarray) -> None:
    """Make failures pending again. `chosen` is by cell and method."""
    if chosen.any():
        failed = (writer.arrays.read("status", box) == FAILED) & chosen[..., None]
        if failed.any():
            revision.forget(writer, box, failed)


def _empty(study: Definition, options: Options, replications: int) -> Manifest:
    """Return the manifest of a new cube for a study."""
    factors = [
        {"name": name, "kind": factor.kind, "labels": list(factor.levels)}
        for name, factor in study.factors.items()
    ]
    return new_manifest(
        study.name,
        factors,
        list(study.methods),
        replications,
        study.estimands,
        stream_version=STREAM_VERSION,
        keep_trials=DEFAULT_KEEP_TRIALS if options.keep_trials is None else 0,
    )


def _grown(manifest: Manifest, study: Definition, options: Options, replications: int) -> Manifest:
    """Return a manifest with the study's levels, methods and replications added."""
    factors = [
        stored
        | {
            "kind": common_kind([stored["kind"], study.factors[stored["name"]].kind]),
            "labels": _union(stored["labels"], study.factors[stored["name"]].levels),
        }
        for stored in manifest.factors
    ]
    level_varies = "confidence_level" in (*study.factors, *study.columns)
    grown = replace(
        manifest,
        format_version=FORMAT_VERSION,
        study=study.name,
        seed=study.seed,
        batch=study.batch,
        confidence_level=None if level_varies else study.confidence_level,
        alpha=study.alpha,
        region=[asdict(x) for x in study.region],
        factors=factors,
        methods=_union(manifest.methods, study.methods),
        **_estimand_fields(manifest, study),
        columns=_columns(manifest, study),
        families=manifest.families | {name: x.family for name, x in study.variants.items()},
        replications=max(manifest.replications, replications),
        truth_varies_by=manifest.truth_varies_by or ["replication"] * study.truth_varies,
        keep_trials=max(manifest.keep_trials, int(options.keep_trials or 0)),
    )
    cells = int(np.prod(grown.cell_shape))
    check_size(cells, len(grown.methods), grown.replications, grown.estimands)
    return grown


def _estimand_fields(manifest: Manifest, study: Definition) -> dict[str, Any]:
    """Return the manifest's fields about the estimands.

    The labels and the order from an edit stay, whether the study has the old labels or the new.
    """
    if study.estimand_levels is None:
        return {}
    read, labels = estimands_read(manifest), list(study.estimand_levels.levels)
    if labels == list(read) and any(old != new for old, new in read.items()):
        return {}
    own = None if labels == manifest.estimands else {label: label for label in labels}
    return {"estimand_kind": study.estimand_levels.kind, "study_estimands": own}


def _columns(manifest: Manifest, study: Definition) -> list[dict[str, Any]]:
    """Return the stored columns, with the study's scenarios and settings added."""
    wanted: list[tuple[str, str, str, dict[str, str]]] = []
    if (table := study.scenarios) is not None:
        rows = {row: table.labels(row) for row in table.rows}
        for name in table.columns:
            labels = {row: found[name] for row, found in rows.items()}
            wanted.append((SCENARIO, name, table.column(name).kind, labels))
    for name in study.method_settings:
        having = {method: x for method, x in study.variants.items() if name in x.labels}
        kind = common_kind(x.varied.settings[name].kind for x in having.values())
        wanted.append(("method", name, kind, {k: x.labels[name] for k, x in having.items()}))
    columns = {(x["dim"], x.get("argument", x["name"])): x for x in manifest.columns}
    for dim, argument, kind, labels in wanted:
        name = argument
        taken = {*manifest.labels, *manifest.result_keys, *(x["name"] for x in columns.values())}
        while name in taken or is_reserved(name):
            name = name.removeprefix("lostat_") + "_"  # a setting may be called `method`, say
        first = {"name": name, "argument": argument, "dim": dim, "kind": kind, "labels": {}}
        stored = columns.get((dim, argument), first)
        kind = common_kind([stored["kind"], kind])
        columns[dim, argument] = stored | {"kind": kind, "labels": stored["labels"] | labels}
    return list(columns.values())


def _chunks_for(manifest: Manifest) -> dict[str, Any]:
    return choose_chunks(
        manifest.cell_shape, len(manifest.methods), manifest.replications, manifest.estimands
    )


def _needs_other_chunks(grown: Manifest) -> bool:
    """Tell whether a cube has outgrown the number of cells that share each of its chunks."""
    now, best = np.prod(grown.cell_chunks or 1), np.prod(_chunks_for(grown)["cell_chunks"])
    return bool(max(now / best, best / now) >= 16)


def _rechunk(writer: CubeWriter, grown: Manifest) -> None:
    """Rewrite a cube with the chunks that suit its new size."""
    arrays = writer.arrays
    sources = {path: arrays[path] for path in arrays.specs}
    writer.replace(replace(writer.manifest, **_chunks_for(grown)), sources)


def _union(stored: list[str], new: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*stored, *new]))
