"""Arguments that several commands share."""

import argparse
import csv
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from lostat.core.errors import UsageError

if TYPE_CHECKING:
    from lostat.study.options import Options


def count(text: str) -> int:
    """Read a whole number, which may be written 1e4 or 10_000."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def levels_by_factor(settings: Iterable[str] | None) -> dict[str, list[str]]:
    """Read each `FACTOR=A,B`. A label with a comma needs quotes, unless it is `m(a=1, b=2)`."""
    found: dict[str, list[str]] = {}
    for setting in settings or ():
        name, _, text = setting.partition("=")
        if '"' not in text:
            text = re.sub(r"[^,\s][^,(]*\(\w+=(?:[^()]|\([^()]*\))*\)", r'"\g<0>"', text)
        levels = [level.strip() for level in next(csv.reader([text], skipinitialspace=True), [])]
        if not levels or not all(levels):
            raise UsageError(f"expected FACTOR=A,B, and got {setting!r}")
        found.setdefault(name.strip(), []).extend(levels)
    return found


def add_study_arguments(parser: argparse.ArgumentParser, *, out_required: bool = True) -> None:
    """Add what `run` and `schedule` share."""
    add = parser.add_argument
    add("study", metavar="STUDY", help="a built-in name, file.py or file.py:name")
    add("--out", required=out_required, metavar="PATH", help="the cube: a folder or an fsspec URL")
    add("--replications", type=count, metavar="N", help="in place of the study's number")
    add("--seed", type=count, metavar="N", help="in place of the study's seed")
    add("--set", action="append", metavar="FACTOR=A,B", help="other levels, or method=A,B")
    add("--precision", type=float, metavar="SE", help="stop each cell at this standard error")
    add("--timeout", type=float, metavar="SECONDS", help="for one method on one replication")
    add("--keep-trials", type=count, metavar="N", help="store N replications' trial points (100)")
    add("--retry-failed", action="store_true", help="run failed replications again")
    add("--accept-changes", action="store_true", help="keep results of a study that has changed")
    add("--worker-wait", type=float, metavar="SECONDS", help="give up with no worker (300)")
    add(
        "--dashboard", type=count, nargs="?", const=8787, metavar="PORT", help="Dask's, on loopback"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=count, metavar="N", help="local processes (one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or its file")
    where.add_argument(
        "--slurm",
        nargs="+",
        metavar="KEY=VALUE",
        help="workers as SLURM jobs: jobs, cores, memory, walltime, queue, account, interface",
    )


def read_options(arguments: argparse.Namespace, **more: Any) -> "Options":
    """Return the options of a run, from the arguments that `add_study_arguments` sets."""
    from lostat.study.options import Options

    slurm = arguments.slurm and dict(setting.partition("=")[::2] for setting in arguments.slurm)
    factors = levels_by_factor(arguments.set)
    return Options.among(vars(arguments), factors=factors, slurm=slurm, **more)
