"""Show how far a cube is, and its failures and warnings."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from lostat.cli.querying import add_cube_arguments, emit, open_selection

if TYPE_CHECKING:
    from lostat.cube.reader import Cube

_MOST = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    parser.add_argument("--all", action="store_true", help=f"list more than {_MOST} of each thing")
    parser.add_argument("--verify", action="store_true", help="check every chunk first")


def execute(options: argparse.Namespace) -> None:
    from lostat.report.escaping import for_terminal

    cube, most = open_selection(options), None if options.all else _MOST
    for _, _, error in cube.view.arrays().damage() if options.verify else ():
        raise error
    lines = [*_progress(cube, most), *_problems(cube, most)]
    emit("".join(f"{for_terminal(line)}\n" for line in lines))


def _progress(cube: "Cube", most: int | None) -> Iterator[str]:
    from lostat.report.facts import describe_run, progress
    from lostat.report.tidy import tidy

    manifest, summary = cube.view.arrays().manifest, cube.summary()
    yield f"{manifest.study} in {cube.view.folder.location}, seed {manifest.seed}"
    yield progress(summary)
    if manifest.runs:
        yield f"Run {len(manifest.runs)}: {describe_run(manifest.runs[-1])}"
    for number, run in enumerate(manifest.runs, 1):
        for change in run.get("accepted_changes") or ():
            yield f"Run {number} kept earlier results despite a change to {change}"
    rows = tidy(summary).drop_duplicates([*manifest.labels, "method"])
    factors = list(manifest.labels)
    if factors and rows["n_pending"].any():
        cells = rows.groupby(factors, sort=False)["n_pending"].sum().reset_index()
        cells = cells[cells["n_pending"] > 0]
        yield from ("", f"Unfinished cells ({len(cells):,}):")
        for *levels, pending in cells.iloc[:most].itertuples(index=False):
            place = ", ".join(f"{f}={level}" for f, level in zip(factors, levels, strict=True))
            yield f"  {place}: {pending:,} pending"
        yield from _more(len(cells), most)


def _problems(cube: "Cube", most: int | None) -> Iterator[str]:
    from lostat.report.failures import problems

    found = problems(cube)
    for title, warning in (("Failures", False), ("Warnings", True)):
        chosen = [problem for problem in found if (problem.kind == "warning") == warning]
        if chosen:
            yield from ("", f"{title}, each with a command that replays one:")
        for problem in chosen[:most]:
            yield f"  {problem.replications:,} × {problem.method}: {problem.text}"
            yield from [f"      {problem.command}"] * bool(problem.command)
        yield from _more(len(chosen), most)


def _more(count: int, most: int | None) -> Iterator[str]:
    if most is not None and count > most:
        yield f"  and {count - most:,} more; --all lists them"
