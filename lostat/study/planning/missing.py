"""How many of a study's results its cube lacks. Nothing is locked or written."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lostat.core.errors import DamagedCubeError
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.store.arrays import Arrays
from lostat.study.definition.design import CellDesign, Design
from lostat.study.options import Options
from lostat.study.planning import alignment, changes
from lostat.study.planning.precision import Checkpoints


class Missing(NamedTuple):
    """The size of a study, and how many results its cube lacks.

    A result is one method on one replication of one cell.
    """

    cells: int
    replications: int
    results: int
    missing: int


def count_missing(design: Design, stored: Arrays | None, options: Options) -> Missing:
    """Count what a run would compute, or raise what it would refuse.

    With a precision this is the most, since a cell may stop early.
    """
    compared = alignment.compare(design, stored, options)
    stored = None if options.overwrite else stored
    replications = _target(design, stored.manifest if stored else None, options)
    cells = [cell for cell in design.cells if cell.wanted.any()]
    ranges = [
        cell.replications or _share(number, replications, design.study.batch or 1, options)
        for number, cell in enumerate(cells)
    ]
    results = sum(len(x) * int(cell.wanted.sum()) for x, cell in zip(ranges, cells, strict=True))
    if stored is None or compared is None:
        return Missing(len(cells), replications, results, results)
    manifest, methods = stored.manifest, list(design.study.methods)
    redo = changes.to_redo(options.redo, design, manifest)
    rows = {name: row for row, name in enumerate(manifest.methods) if name not in redo}
    index = {name: {x: i for i, x in enumerate(xs)} for name, xs in manifest.labels.items()}
    # By cell and method of the cube, the replications that count if they are stored.
    starts, stops = np.zeros((2, *manifest.cell_shape, len(manifest.methods), 1), dtype=np.int64)
    spared = 0
    for cell, numbers in zip(cells, ranges, strict=True):
        if any(cell.labels[name] not in found for name, found in index.items()):
            continue
        place = tuple(found[cell.labels[name]] for name, found in index.items())
        kept = [
            rows[x] for x, wanted in zip(methods, cell.wanted, strict=True) if wanted and x in rows
        ]
        stop = numbers.stop
        if options.precision is not None and numbers and len(kept) == cell.wanted.sum():
            stop = _stopping_count(
                design, cell, place, kept, stored, options.precision, replications
            )
            spared += (numbers.stop - stop) * len(kept)
        starts[place][kept], stops[place][kept] = numbers.start, stop
    stops[compared.stale] = 0
    done = 0
    for *box, part in stored.boxes():
        with suppress(DamagedCubeError):  # a run computes those results again
            status, within = stored.read("status", (*box, part)), np.arange(part.start, part.stop)
            is_done = (status == OK) | ((status == FAILED) & (not options.retry_failed))
            done += int((is_done & (starts[*box] <= within) & (within < stops[*box])).sum())
    return Missing(len(cells), replications, results - spared, results - spared - done)


def _target(design: Design, manifest: Manifest | None, options: Options) -> int:
    """Return the number of replications that a run would end with."""
    if options.add_replications is None:
        return design.study.replications
    if manifest is None or not manifest.runs:
        return options.add_replications
    if not manifest.runs[-1]["finished"]:
        return int(manifest.runs[-1]["replications"])
    return manifest.replications + options.add_replications


def _share(number: int, replications: int, batch: int, options: Options) -> range:
    """Return the replications of a cell that fall to this run."""
    if (shard := options.share()) is None:
        return range(replications)
    if options.precision is None:
        return range(*shard.range_in(number, replications, batch))
    return range(replications * shard.has_whole(number))


def _stopping_count(
    design: Design,
    cell: CellDesign,
    place: tuple[int, ...],
    rows: list[int],
    stored: Arrays,
    precision: float,
    most: int,
) -> int:
    """Return the replications at which a cell met the precision, or `most` if it has not."""
    reached = min(most, stored.manifest.replications)
    rule = Checkpoints(
        precision, reached, place, rows, cell.significance_level, design.study.batch or 1
    )
    with suppress(DamagedCubeError):
        rule.advance(stored)
    return rule.limit if rule.stopped and rule.limit < reached else most
