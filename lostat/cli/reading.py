"""The options of the commands that read a data file."""

import argparse
from typing import Any

from lostat.cli.options import count

FORMATS = "CSV, TSV, Excel, Parquet, Stata or R; - for stdin"


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a file that does not explain itself").add_argument
    add("--sheet", metavar="NAME")
    add("--header", type=count, metavar="ROW", help="the row of names; 0 for none")
    add(
        "--footer", type=count, metavar="N", help="the rows at the end that are no data; 0 for none"
    )
    add("--separator", metavar="CHARACTER", help="or tab, space or none")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME")
    add("--missing", action="append", metavar="TEXT", help="one more way to write a missing value")


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options for reading a file, as keyword arguments of `Hints`."""
    names = ("sheet", "header", "footer", "separator", "decimal", "encoding")
    return {name: getattr(options, name) for name in names} | {
        "missing": tuple(options.missing or ())
    }
