"""Drop, rename and order the levels and methods of a cube, without recomputing."""

import argparse
from collections.abc import Iterable

from lostat.cli.options import levels_by_factor
from lostat.core.errors import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="PATH", help="the cube")
    add("--drop", action="append", metavar="FACTOR=A,B", help="`method` counts as a factor")
    add("--rename", action="append", metavar="FACTOR=OLD:NEW", help="it keeps its random numbers")
    add("--order", action="append", metavar="FACTOR=A,B", help="put these first, by new labels")


def execute(options: argparse.Namespace) -> None:
    from lostat.cube.editing import edit
    from lostat.cube.reader import Cube
    from lostat.report.escaping import for_terminal

    if not (options.drop or options.rename or options.order):
        raise UsageError("give --drop, --rename or --order")
    known = Cube(options.path).view.arrays().manifest.all_labels
    rename = {
        dim: dict(_old_and_new(pair, known.get(dim, ())) for pair in pairs)
        for dim, pairs in levels_by_factor(options.rename).items()
    }
    drop, order = levels_by_factor(options.drop), levels_by_factor(options.order)
    cube = edit(options.path, drop=drop, rename=rename, order=order)
    for dim, labels in cube.view.arrays().manifest.all_labels.items():
        if labels != known[dim]:
            print(for_terminal(f"{dim}: {', '.join(labels)}"))


def _old_and_new(pair: str, labels: Iterable[str]) -> tuple[str, str]:
    """Split OLD:NEW, either of which may hold a colon of its own."""
    old = max((x for x in labels if pair.startswith(f"{x}:")), key=len, default=pair.split(":")[0])
    if old == pair:
        raise UsageError(f"expected --rename FACTOR=OLD:NEW, and got {pair!r}")
    return old, pair[len(old) + 1 :].strip()
