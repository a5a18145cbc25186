"""Join shards, or any cubes of one study, into one cube."""

import argparse
import sys
import warnings

from lostat.core.errors import LostatWarning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="PATH", help="the cubes, which are only read")
    parser.add_argument("--out", required=True, metavar="PATH", help="a new cube, or one of them")


def execute(options: argparse.Namespace) -> None:
    from lostat.cli.summary import print_summary
    from lostat.report.escaping import for_terminal
    from lostat.study.merging.merge import merge

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LostatWarning)
        merge(options.paths, options.out)
    print_summary(options.out)
    for warning in caught:
        print(f"lostat: {for_terminal(str(warning.message))}", file=sys.stderr)
