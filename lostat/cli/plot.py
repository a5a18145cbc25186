"""Draw a figure of a cube's results."""

import argparse
from pathlib import PurePath

from lostat.cli.options import count
from lostat.cli.querying import add_cube_arguments, add_query_arguments, open_selection, query
from lostat.core.errors import UsageError
from lostat.core.files import replacing
from lostat.report.plots import KINDS

_FORMATS = ("pdf", "png", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    add = parser.add_argument
    add("--kind", choices=KINDS, help="by default, curves of the study's first measure")
    add("--out", required=True, metavar="FILE", help="ending in .pdf, .png, .svg, .eps or .tiff")
    add("--x", metavar="FACTOR", help="the factor along the curves")
    add("--y", metavar="FACTOR", help="a second factor, for a surface")
    add("--measure", metavar="NAME", help="another measure, such as adjusted_power")
    add("--alpha", type=float, help="the significance level (0.05)")
    add("--replication", type=count, metavar="N", help="for --kind trials")
    add("--dpi", type=count, default=200, metavar="N", help="for an image of pixels (200)")
    add_query_arguments(parser)


def execute(options: argparse.Namespace) -> None:
    import matplotlib

    from lostat.report.nominal import split_level
    from lostat.report.plots import plot

    kind = PurePath(options.out).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise UsageError(f"--out must end in one of .{', .'.join(_FORMATS)}; got {options.out}")
    if not 30 <= options.dpi <= 1200:
        raise UsageError(f"--dpi must lie between 30 and 1200; got {options.dpi}")
    cube = open_selection(options)
    alpha = split_level(options.measure or "")[1] or options.alpha
    figure = plot(
        query(cube, options, alpha) if options.compare or options.null else cube,
        options.kind,
        **{name: getattr(options, name) for name in ("x", "y", "measure", "alpha", "replication")},
    )
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    fonts = matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with fonts, replacing(options.out) as file:
        figure.savefig(file, format=kind, dpi=options.dpi)
