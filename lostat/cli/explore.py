"""Write one interactive HTML page for cubes, which needs no server and no network."""

import argparse
import sys
from typing import TYPE_CHECKING

from lostat.cli.querying import add_selection_arguments, open_selection
from lostat.core.errors import UsageError

if TYPE_CHECKING:
    from lostat.cube.reader import Cube


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="CUBE", help="one cube, or several")
    parser.add_argument("--out", required=True, metavar="FILE.html", help="the page to write")
    add_selection_arguments(parser)


def execute(options: argparse.Namespace) -> None:
    from lostat.report.explorer import explore

    def selected(path: str) -> "Cube":
        try:
            return open_selection(options, path)
        except UsageError as error:
            raise UsageError(str(error) if path in str(error) else f"{path}: {error}") from None

    explore([selected(path) for path in options.paths], options.out)
    print(f"lostat: wrote {options.out}", file=sys.stderr)
