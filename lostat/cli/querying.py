"""What the commands that read a cube share: choosing a part of it, and printing."""

import argparse
import re
import sys
from typing import TYPE_CHECKING, Any

from lostat.cli.options import levels_by_factor
from lostat.core.errors import UsageError
from lostat.core.files import replacing

if TYPE_CHECKING:
    import xarray as xr

    from lostat.cube.reader import Cube


def add_cube_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="the cube")
    add_selection_arguments(parser)


def add_selection_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--where", action="append", metavar="FACTOR=A,B", help="only these levels, or method=A,B")
    add("--without-warnings", action="store_true", help="leave out the replications that warned")


def add_query_arguments(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group().add_argument
    either("--null", action="append", metavar="FACTOR=A,B", help="where the null hypothesis holds")
    either("--compare", type=names, metavar="[A,]B", help="method A, or each, less method B")
    either("--against", metavar="CUBE", help="this cube less that one, method by method")


def add_name_arguments(parser: argparse.ArgumentParser, *, math: bool = True) -> None:
    add = parser.add_argument
    add("--name", action="append", metavar="LABEL:TEXT", help="show a label, or n=10, as TEXT")
    if math:
        add("--math", action="store_true", help="$…$ in names and titles is LaTeX mathematics")


def display_names(options: argparse.Namespace) -> dict[str, str]:
    """Read each `LABEL:TEXT`. A label with a colon goes in double quotes."""
    found = {}
    for setting in options.name or ():
        parts = re.fullmatch(r'(?:"(.+?)"|([^:]+)):(.*)', setting, re.S)
        if parts is None:
            raise UsageError(f"expected --name LABEL:TEXT, and got {setting!r}")
        found[parts[1] or parts[2]] = parts[3]
    return found


def names(text: str) -> list[str]:
    """Read `A,B`. A name with a comma goes in double quotes."""
    return levels_by_factor([f"names={text}"])["names"]


def numbers(text: str) -> list[float]:
    """Read `A,B` as numbers."""
    return [float(part) for part in text.split(",")]


def open_selection(options: argparse.Namespace, path: str | None = None) -> "Cube":
    """Open the cube, narrowed by --where and --without-warnings."""
    from lostat.cube.reader import Cube

    cube = Cube(options.path if path is None else path).select(**levels_by_factor(options.where))
    return cube.without_warnings() if options.without_warnings else cube


def query(cube: "Cube", options: argparse.Namespace, alpha: Any) -> "xr.Dataset":
    """Return the summary, or the comparison, that `add_query_arguments` asks for."""
    if options.against is not None:
        from lostat.cube.reader import Cube

        other = Cube(options.against)
        other = other.without_warnings() if options.without_warnings else other
        return cube.compare(other, alpha=alpha)
    if options.compare is None:
        return cube.summary(alpha, null=levels_by_factor(options.null) or None)
    if len(options.compare) > 2:
        return cube.compare(options.compare[:-1], options.compare[-1], alpha=alpha)
    return cube.compare(*options.compare, alpha=alpha)


def emit(text: str, out: str | None = None) -> None:
    """Write to the file `out` as UTF-8, or else to stdout, escaping what it cannot encode."""
    if out is not None:
        with replacing(out) as file:
            file.write(text.encode(errors="backslashreplace"))
        return
    stream: Any = sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
