"""Write every replication's results as tidy Parquet or CSV."""

import argparse

from lostat.cli.querying import add_cube_arguments, open_selection
from lostat.core.errors import UsageError
from lostat.core.files import replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="ending in .parquet or .csv")


def execute(options: argparse.Namespace) -> None:
    from lostat.cube.export import frames
    from lostat.report.formats import as_csv

    if not options.out.lower().endswith((".parquet", ".csv")):
        raise UsageError(f"--out must end in .parquet or .csv; got {options.out}")
    cube = open_selection(options)
    if options.out.lower().endswith(".parquet"):
        cube.to_parquet(options.out)
        return
    with replacing(options.out) as file:
        for number, frame in enumerate(frames(*cube.view.source())):
            file.write(as_csv(frame, header=number == 0).encode())
