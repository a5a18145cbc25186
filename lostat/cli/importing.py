"""Turn a table with a row for each replication and method into a cube."""

import argparse

from lostat.cli.options import levels_by_factor
from lostat.cli.querying import names
from lostat.cli.reading import FORMATS, add_reading_arguments, reading_options

_RESULTS = ("estimate", "standard_error", "low", "high", "pvalue")
_LABELS = ("method", "estimand", "replication")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=FORMATS)
    add("--out", required=True, metavar="PATH", help="the cube: a folder or an fsspec URL")
    add("--overwrite", action="store_true", help="replace a cube that is there")
    add("--confidence-level", type=float, metavar="LEVEL", help="of the intervals (0.95)")
    add("--null", action="append", metavar="FACTOR=A,B", help="where the null hypothesis holds")
    text = "A column that is named for its role, as in lostat's own export, need not be given."
    add = parser.add_argument_group("the columns", text).add_argument
    for role in _RESULTS + _LABELS:
        add(f"--{role.replace('_', '-')}", metavar="COLUMN")
    add("--truth", metavar="NUMBER|COLUMN")
    add("--factors", type=names, action="extend", metavar="A,B")
    add_reading_arguments(parser)


def execute(options: argparse.Namespace) -> None:
    from lostat.cli.summary import print_summary
    from lostat.importing.results import import_results

    given = (*_RESULTS, *_LABELS, "truth", "factors", "confidence_level", "overwrite")
    import_results(
        options.file,
        options.out,
        null=levels_by_factor(options.null) or None,
        **{name: getattr(options, name) for name in given},
        **reading_options(options),
    )
    print_summary(options.out)
