"""Storing what is known of each cell before it runs: its truth, and whether it is null.

Both belong to the study and not to a run, so a change reaches the cells outside the run too.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.core.signatures import Declared
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.store import revision
from lostat.cube.store.writer import CubeWriter
from lostat.study.definition.calls import InputError, SetupValues
from lostat.study.definition.definition import Definition
from lostat.study.definition.design import CellDesign, Design, design_cells
from lostat.study.definition.identity import NULL
from lostat.study.definition.labels import BadResult
from lostat.study.definition.scenarios import SCENARIO
from lostat.study.execution.attempts import Runner, running
from lostat.study.planning.comparison import estimand_positions

Place = tuple[int, ...]
Cells = Mapping[Place, CellDesign]


def places(manifest: Manifest, cells: list[CellDesign]) -> Cells:
    """Return the cells by their indices in the cube."""
    index = {f: {x: i for i, x in enumerate(labels)} for f, labels in manifest.labels.items()}
    return {tuple(found[cell.labels[f]] for f, found in index.items()): cell for cell in cells}


def store_truths(
    design: Design,
    writer: CubeWriter,
    cells: Cells,
    changed: np.ndarray,
    is_damaged: bool,
    tell: Callable[[str], None],
) -> None:
    """Compute and store each cell's truth, unless it varies by replication.

    A truth that needs setup is left to the workers, in cells that have not run. `changed` marks the
    cells whose stored truth may not be the study's.
    """
    manifest, study = writer.manifest, design.study
    if changed.any() and (manifest.truth_varies_by or "covered" in manifest.variables):
        what = "truth" if manifest.truth_varies_by else "`covered`"
        tell(f"the truth may have changed, and each stored replication keeps its own {what}")
    if manifest.truth_varies_by:
        return
    before = writer.arrays.read("truth")
    truth, setups = before.copy(), SetupValues()
    truth[changed] = np.nan
    is_blank = np.isnan(truth).reshape(*manifest.cell_shape, -1).all(axis=-1)
    due = np.array(changed | (is_blank & is_damaged))
    for place, cell in cells.items():
        if cell.wanted.any() and study.truth_needs_setup:
            due[place] = is_blank[place]
        elif cell.wanted.any():
            truth[place], due[place] = _in_cube_order(manifest, cell.stored_truth), False
    if "truth" in study.inputs and due.any():
        due &= _has_run(writer)
        for place in map(tuple, np.argwhere(due)):
            if found := _study_at(design, manifest, place, study.input_needs["truth"]):
                value = _truth_of(design, *found, manifest, setups)
                truth[place], due[place] = _in_cube_order(manifest, value), False
        if due.any():
            _report_unknown(writer, due, is_damaged, tell)
    if not np.array_equal(truth, before, equal_nan=True):
        writer.about_to_change()
        writer.arrays["truth"][...] = truth


def null_fields(design: Design, manifest: Manifest, cells: Cells) -> dict[str, object]:
    """Return the manifest's record of where a rejection rate is a size."""
    study, was = design.study, manifest.fingerprints.get(NULL)
    if study.null is None:
        return {"null_cells": None, "null_by_estimand": False}
    null = np.zeros((*manifest.cell_shape, len(manifest.estimands or ["one"])), dtype=bool)
    answers = {place: cell.null for place, cell in cells.items()}
    by_estimand = False
    # A cube from before there was such a fingerprint keeps what cannot be asked again.
    if was in (None, design.fingerprints[NULL]) and (stored := manifest.null_mask()) is not None:
        by_estimand = manifest.null_by_estimand
        null[...] = stored if by_estimand else stored[..., None]
    for place in np.ndindex(manifest.cell_shape) if was != design.fingerprints[NULL] else ():
        if place not in answers and (found := _study_at(design, manifest, place, study.null_needs)):
            answers[place] = found[1].null
    for place, answer in answers.items():
        null[place] = _in_cube_order(manifest, answer)
    by_estimand |= any(map(np.ndim, answers.values()))
    marked = np.argwhere(null if by_estimand else null[..., 0]).tolist()
    return {"null_cells": marked, "null_by_estimand": by_estimand}


def _in_cube_order(manifest: Manifest, values: Any) -> Any:
    """Reorder values from the study's order of estimands to the cube's."""
    positions = estimand_positions(manifest) if np.ndim(values) else None
    return values if positions is None else np.asarray(values)[positions]


def _study_at(
    design: Design, manifest: Manifest, place: Place, needs: Declared
) -> tuple[Definition, CellDesign] | None:
    """Return the study and the cell with which to evaluate a function at the cube's `place`.

    There is none if the function needs an object behind a label that this run does not have.
    """
    study, labels = design.study, manifest.cell_labels(place)
    declared = study.declared_through_setup(needs)
    declared |= {SCENARIO} if declared.intersection(study.columns) else set()
    for name, label in labels.items():
        if label in study.factors[name].levels:
            continue
        if name not in declared:
            labels[name] = next(iter(study.factors[name].levels))
        elif label in manifest.stream_names.get(name, ()) or any(
            f"level:{name}={label}{detail}" in manifest.fingerprints for detail in ("", "\nvalue:")
        ):
            return None
    with suppress(UsageError), design.unpacked.installed():
        there = study.changed(factors=labels)
        there.where = None
        return there, design_cells(there)[0]
    return None


def _truth_of(
    design: Design, study: Definition, cell: CellDesign, manifest: Manifest, setups: SetupValues
) -> object:
    """Return a cell's truth, with its setup computed if need be. NaN if that fails."""
    if not study.truth_needs_setup:
        return cell.stored_truth
    with running(design.unpacked) as warned:
        runner = Runner(study, cell.labels, None, warned, setups, manifest.stream_names)
        with runner.streams(), suppress(InputError, BadResult):  # such a cell has only failures
            return runner.reader.truth(runner.replication(0).truth())
    return np.nan


def _report_unknown(
    writer: CubeWriter, unknown: np.ndarray, is_damaged: bool, tell: Callable[[str], None]
) -> None:
    """Say how many truths could not be computed. If damage lost them, drop their cells' results."""
    start = f"the truth of {unknown.sum():,} cells"
    if not is_damaged:
        tell(f"{start} may have changed, and is blank until a run has their levels")
        return
    for box in writer.arrays.boxes():
        has_run = np.isin(writer.arrays.read("status", box), (OK, FAILED))
        revision.forget(writer, box, has_run & unknown[box[:-2]][..., None, None])
    tell(
        f"{start} is lost, and this run does not have their levels; their results are dropped, "
        "and a run with those levels recomputes them"
    )


def _has_run(writer: CubeWriter) -> np.ndarray:
    """Mark the cells that have any result."""
    found = np.zeros(writer.manifest.cell_shape, dtype=bool)
    for box in writer.arrays.boxes():
        found[box[:-2]] |= np.isin(writer.arrays.read("status", box), (OK, FAILED)).any((-2, -1))
    return found
