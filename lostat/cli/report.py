"""Write a cube's findings, design, tables, plots and failures as one HTML file."""

import argparse
import sys

from lostat.cli.querying import (
    add_cube_arguments,
    add_name_arguments,
    display_names,
    open_selection,
    published_figures,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="by default NAME.html beside NAME.zarr")
    parser.add_argument("--code", action="store_true", help="show the source of its functions")
    add_name_arguments(parser, math=False)


def execute(options: argparse.Namespace) -> None:
    from lostat.report.page import write_beside, write_page

    cube = open_selection(options)
    reference, chosen = published_figures(cube), {"code": options.code}
    chosen["names"] = display_names(options)
    if options.out is None:
        print(f"lostat: wrote {write_beside(cube, reference, **chosen)}", file=sys.stderr)
    else:
        write_page(cube, options.out, reference, **chosen)
