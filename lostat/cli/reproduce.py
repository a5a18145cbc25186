"""Run the published studies, and judge our figures against the papers'."""

import argparse
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from lostat.cli.options import count, levels_by_factor
from lostat.cli.querying import emit
from lostat.core.errors import UsageError, unknown

if TYPE_CHECKING:
    import pandas as pd

    from lostat.report.tables import Table
    from lostat.study.definition.definition import Definition

_QUICK = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help="by default all that have figures to match")
    add("--out", default="reproduced", metavar="FOLDER", help="for the cubes (reproduced)")
    add("--set", action="append", metavar="FACTOR=A,B", help="only these levels, or method=A,B")
    add("--format", choices=("table", "csv", "json", "markdown", "latex"), default="table")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--quick", action="store_true", help=f"{_QUICK} replications in each cell")
    size("--replications", type=count, metavar="N", help="in place of each study's number")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=count, metavar="N", help="local processes (one a core)")
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or its file")


def execute(options: argparse.Namespace) -> None:
    import pandas as pd

    from lostat.report import formats
    from lostat.report.latex import as_latex
    from lostat.report.published import verdict_grid, verdicts

    found = []
    for study, reference, levels in _chosen(options):
        ours = _run(study, levels, options)
        judged = verdicts(ours, reference, study.replications)
        found.append(judged.assign(study=study.name))
        if options.format not in ("csv", "json"):
            layouts = {"table": formats.as_text, "markdown": formats.as_markdown, "latex": as_latex}
            layout = layouts[options.format]
            heading = {"markdown": f"## {study.name}\n\n", "latex": f"% {study.name}\n"}
            emit(heading.get(options.format, "") + layout(verdict_grid(ours, judged)) + "\n")
            sys.stdout.flush()
    if options.format in ("csv", "json"):
        rows = pd.concat([part.astype(object) for part in found], ignore_index=True)
        rows["theirs"] = rows["theirs"].astype(float)
        last = list(found[0].loc[:, "measure":"verdict"])
        rows = rows[["study", *(x for x in rows if x not in ("study", *last)), *last]]
        emit(getattr(formats, f"as_{options.format}")(rows))


def _chosen(
    options: argparse.Namespace,
) -> list[tuple["Definition", "pd.DataFrame", dict[str, list[str]]]]:
    """Return (study, published figures, levels and methods to run) for each chosen study."""
    from lostat.cube.selection import find_positions
    from lostat.flows.catalog import built_in, load_definition, reference_table

    references = {name: x for name in built_in() if (x := reference_table(name)) is not None}
    chosen, wanted = [], levels_by_factor(options.set)
    if wanted and len(options.studies) != 1:
        raise UsageError("--set needs one study to be named")
    for name in dict.fromkeys(options.studies or references):
        if name not in references:
            raise unknown("study with figures to match", name, references)
        study, reference = load_definition(name), references[name]
        levels = {dim: list(reference[dim].unique()) for dim in (*study.factors, "method")}
        for dim, labels in wanted.items():
            if dim not in levels:
                raise unknown("factor", dim, levels)
            levels[dim] = [levels[dim][i] for i in find_positions(dim, labels, levels[dim])]
        chosen.append((study, reference, levels))
    return chosen


def _run(study: "Definition", levels: dict[str, list[str]], options: argparse.Namespace) -> "Table":
    """Run a built-in study at these levels, and return its table."""
    from lostat.report.tables import table
    from lostat.study.stages import run

    out = f"{options.out.rstrip('/')}/{study.name}.zarr"
    print(f"lostat: running {study.name} into {out}", file=sys.stderr)
    with redirect_stdout(sys.stderr):
        cube = run(
            study,
            out,
            replications=_QUICK if options.quick else options.replications,
            factors=levels,
            workers=options.workers,
            scheduler=options.scheduler,
        )
    return table(cube.select(**levels))
