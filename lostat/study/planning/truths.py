"""Storing what is known of each cell before it runs: its truth, and whether it is null."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.store import revision
from lostat.cube.store.writer import CubeWriter
from lostat.study.definition.calls import InputError, SetupValues
from lostat.study.definition.definition import Definition
from lostat.study.definition.design import CellDesign, Design, design_cells
from lostat.study.definition.labels import BadResult
from lostat.study.execution.attempts import Runner, running

Cells = Mapping[tuple[int, ...], CellDesign]


def places(manifest: Manifest, cells: list[CellDesign]) -> Cells:
    """Return the cells by their indices in the cube."""
    index = {f: {x: i for i, x in enumerate(labels)} for f, labels in manifest.labels.items()}
    return {tuple(found[cell.labels[f]] for f, found in index.items()): cell for cell in cells}


def store_truths(design: Design, writer: CubeWriter, cells: Cells, may_differ: bool) -> None:
    """Store each cell's truth. Workers bring one that needs setup, unless it `may_differ`."""
    if writer.manifest.truth_varies_by:
        return
    before = writer.arrays.read("truth")
    truth, setups = before.copy(), SetupValues()
    has_run = _has_run(writer) if design.study.truth_needs_setup and may_differ else None
    for place, cell in cells.items():
        if cell.wanted.any() and not design.study.truth_needs_setup:
            truth[place] = cell.stored_truth
        elif has_run is not None and has_run[place]:
            truth[place] = _through_setup(design, design.study, cell, writer.manifest, setups)
    if not np.array_equal(truth, before, equal_nan=True):
        writer.about_to_change()
        writer.arrays["truth"][...] = truth


def restore_lost(design: Design, writer: CubeWriter, tell: Callable[[str], None]) -> None:
    """Compute the lost truths of cells that have results, whichever cells this run is about."""
    manifest, study, setups = writer.manifest, design.study, SetupValues()
    if manifest.truth_varies_by or "truth" not in study.inputs:
        return
    truth = writer.arrays.read("truth")
    lost = _has_run(writer) & np.isnan(truth).reshape(*manifest.cell_shape, -1).all(axis=-1)
    for place in map(tuple, np.argwhere(lost)):
        with suppress(UsageError), design.unpacked.installed():  # the study may lack the level
            there = study.changed(factors=manifest.cell_labels(place))
            there.where = None
            (cell,) = design_cells(there)
            truth[place] = cell.stored_truth
            if study.truth_needs_setup:
                truth[place] = _through_setup(design, there, cell, manifest, setups)
            lost[place] = False
    for box in writer.arrays.boxes() if lost.any() else ():
        status = writer.arrays.read("status", box)
        revision.forget(
            writer, box, np.isin(status, (OK, FAILED)) & lost[box[:-2]][..., None, None]
        )
    if lost.any():
        tell(
            f"the truth of {lost.sum():,} cells is lost, and this run does not have their levels; "
            "their results are dropped, and a run with those levels recomputes them"
        )
    writer.arrays["truth"][...] = truth


def null_fields(study: Definition, manifest: Manifest, cells: Cells) -> dict[str, object]:
    """Return the manifest's record of where a rejection rate is a size."""
    if study.null is None:
        return {"null_cells": None, "null_by_estimand": False}
    null = np.zeros((*manifest.cell_shape, len(manifest.estimands or ["one"])), dtype=bool)
    if (stored := manifest.null_mask()) is not None:
        null[...] = stored if manifest.null_by_estimand else stored[..., None]
    for place, cell in cells.items():
        null[place] = cell.null
    by_estimand = manifest.null_by_estimand or any(np.ndim(x.null) for x in cells.values())
    found = np.argwhere(null if by_estimand else null[..., 0]).tolist()
    return {"null_cells": found, "null_by_estimand": by_estimand}


def _has_run(writer: CubeWriter) -> np.ndarray:
    found = np.zeros(writer.manifest.cell_shape, dtype=bool)
    for box in writer.arrays.boxes():
        found[box[:-2]] |= np.isin(writer.arrays.read("status", box), (OK, FAILED)).any((-2, -1))
    return found


def _through_setup(
    design: Design, study: Definition, cell: CellDesign, manifest: Manifest, setups: SetupValues
) -> object:
    with running(design.unpacked) as warned:
        runner = Runner(study, cell.labels, None, warned, setups, manifest.stream_names)
        with runner.streams(), suppress(InputError, BadResult):  # such a cell has only failures
            return runner.reader.truth(runner.replication(0).truth())
    return np.nan
