"""Write every replication's results as tidy Parquet or CSV."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

from lostat.cli.querying import add_cube_arguments, open_selection
from lostat.core.errors import UsageError
from lostat.core.files import replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .parquet or .csv")


def execute(options: argparse.Namespace) -> None:
    from lostat.cube.export import frames

    if not options.out.lower().endswith((".parquet", ".csv")):
        raise UsageError(f"--out must end in .parquet or .csv; got {options.out}")
    cube = open_selection(options)
    if options.out.lower().endswith(".parquet"):
        cube.to_parquet(options.out)
        return
    with replacing(options.out) as file:
        for number, frame in enumerate(frames(*cube.view.source())):
            file.write("".join(_lines(frame, has_header=number == 0)).encode())


def _lines(frame: Any, *, has_header: bool) -> Iterator[str]:
    """Yield CSV lines with every digit. Strings are quoted, so that "0101" stays a string."""
    from lostat.report.escaping import for_spreadsheet
    from lostat.report.formats import as_csv

    def quoted(text: str) -> str:
        bare = text.lstrip("'")  # an import takes one apostrophe off such a text
        is_risky = re.match(r"\s*[-=+@]|[\t\r]", bare)
        text = f"'{text}" if is_risky and bare != text else for_spreadsheet(text)
        return '"' + text.replace('"', '""') + '"'

    def fields(name: str, column: Any) -> list[str]:
        if column.dtype.kind in "biuf" or name == "status":
            return [str(x) if x == x else "" for x in column.tolist()]
        written = {x: quoted(x) for x in column.unique()}
        return [written[x] for x in column.tolist()]

    if has_header:
        yield as_csv(frame[:0])
    for row in zip(*(fields(*item) for item in frame.items()), strict=True):
        yield ",".join(row) + "\n"
